"""Packaged experiments from Python. Hydra is loaded only when one is asked for."""

from typing import Any


def preset(name: str, *overrides: str) -> dict[str, Any]:
    """A packaged experiment as arguments: `compare(**preset("robust_normal_2", "paths=100"))`."""
    from stagewise.app.compose import preset_arguments

    return preset_arguments(name, overrides)
