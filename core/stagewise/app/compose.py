"""Between Hydra and a request: schemas in, overrides tidied, and the composed config out."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib.resources import files
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from stagewise.app.launch import Launch
from stagewise.discovery.registry import KINDS, Registry, registry
from stagewise.discovery.schema import build, default_of, keys_of
from stagewise.model.errors import InputError, choices, require
from stagewise.model.settings import Settings
from stagewise.results.run import plain
from stagewise.tasks.request import DEFAULT_STRATEGIES, DEFAULTS, Spec

DEFAULT_EXPERIMENT = "robust_normal_2"
_LISTS = {"strategies": "strategy", "metrics": "metric"}
_GROUPS = {*DEFAULTS, *_LISTS, "experiment"}
# A key that describes another market or tree leaves the default experiment behind.
_OWN_WORLD = ("market", "tree", "market.mean", "market.covariance", "market.path")
_PLUGIN, _FOR = "_plugin_", "_for_"


def presets() -> dict[str, str]:
    """Each packaged experiment's description, which is its file's second line."""
    found = sorted((files("stagewise_conf") / "experiment").iterdir(), key=lambda file: file.name)
    return {
        file.name.removesuffix(".yaml"): file.read_text("utf-8").splitlines()[1].lstrip("# ")
        for file in found
        if file.name.endswith(".yaml")
    }


def _defaults(cls: type) -> dict[str, Any]:
    return {name: plain(default_of(field)) for name, field in keys_of(cls).items()}


def register(plugins: Registry) -> None:
    """Store each dataclass's fields and defaults. Types are checked by `schema.build`, since
    Hydra's own checks allow neither unions of lists nor `Literal`."""
    store = ConfigStore.instance()
    store.store("settings", _defaults(Launch) | _defaults(Settings), package="_global_")
    for kind, classes in plugins.classes.items():
        group = kind if kind in DEFAULTS else KINDS[kind][0]
        for name, cls in classes.items():
            package = group if kind in DEFAULTS else f"{group}.{name}"
            store.store(name, {_PLUGIN: name} | _defaults(cls), group, package)


def parse(text: str) -> Override:
    """A value that Hydra's grammar refuses, such as a file name with brackets, is taken as text."""
    key, equals, value = text.partition("=")
    quoted = value.replace("'", "\\'")
    for attempt in (text, f"{key}='{quoted}'"):
        try:
            return OverridesParser.create().parse_overrides([attempt])[0]
        except HydraException:
            if not equals or value.startswith(("[", "{")) or re.match(r"[a-z_]+\(.*\)$", value):
                break
    raise InputError(
        f"'{text}' is not understood. Write KEY=VALUE, and quote odd names in a list: "
        "\"market.assets=['A&B',C]\". `stagewise --help` lists the commands."
    )


def _named(override: Override) -> list[list[str]]:
    """The names that a group's override picks, for each job of a sweep."""
    picks = override.sweep_iterator() if override.is_sweep_override() else [override.value()]
    return [[str(n) for n in (p if isinstance(p, list) else [p]) if n is not None] for p in picks]


def complete(overrides: Sequence[Override], plugins: Registry, own_configs: bool) -> list[str]:
    """The overrides to hand to Hydra, with the default experiment or the neutral defaults."""
    keys = [override.get_key_element() for override in overrides]
    lines = []
    for key, override in zip(keys, overrides, strict=True):
        group, line = override.key_or_group, str(override.input_line)
        require(keys.count(key) == 1, f"{key} is given twice. Keep one.")
        if group in _GROUPS:
            _check_group(override, plugins, own_configs)
        elif not group.startswith("hydra") and line[0] not in "+~":
            # Added whether it exists or not, so that a typo gets our message and suggestions.
            line = f"++{line}"
            if not own_configs:  # sooner than composing would tell
                _check_key(re.split("[./@]", group)[0])
        lines.append(line)
    if "experiment" in keys:
        return lines
    if not set(keys) & set(_OWN_WORLD):
        return [f"experiment={DEFAULT_EXPERIMENT}", *lines]
    return (
        lines if "strategies" in keys else [f"strategies=[{','.join(DEFAULT_STRATEGIES)}]", *lines]
    )


def _check_key(key: str) -> None:
    known = [*keys_of(Launch), *sorted(_GROUPS), *keys_of(Settings)]
    if key not in known:
        raise InputError(f"{key} is not a key. {choices(key, known)}")


def _check_group(override: Override, plugins: Registry, own_configs: bool) -> None:
    group = override.key_or_group
    if override.is_delete() or (
        override.is_sweep_override() and "glob(" in str(override.input_line)
    ):
        return
    for names in _named(override):
        require(
            len(set(names)) == len(names),
            f"{group} lists one name twice. To run a strategy under a second label, add "
            "+strategies@strategies.LABEL=NAME.",
        )
        require(
            group in _LISTS or len(names) < 2, f"{group} takes one name. Sweep with -m {group}=a,b."
        )
        for name in names:
            if group == "experiment":
                known = presets()
                require(
                    own_configs or name in known,
                    f"There is no experiment '{name}'. {choices(name, known)}",
                )
            elif group == "strategies" and override.package is None:
                if name not in plugins.classes["strategy"]:
                    # It may be one of the preset's labels, which shows once the config is composed.
                    ConfigStore.instance().store(name, {}, group, f"{group}.{name}")
            elif not own_configs:
                plugins.find(_LISTS.get(group, group), name)


@contextmanager
def resolving() -> Iterator[None]:
    try:
        yield
    except OmegaConfBaseException as error:
        raise InputError(
            f"{error.full_key}: {str(error).splitlines()[0]}. Write \\${{ for a plain ${{."
        ) from None


def resolved(cfg: DictConfig) -> Any:
    with resolving():
        return OmegaConf.to_container(cfg, resolve=True)


def swept_key(override: Override) -> str:
    return override.get_key_element().lstrip("+")


def swept_value(override: Override) -> Any:
    """Of an override with one value, as it labels a job."""
    value = override.value()
    return value if isinstance(value, int | float | str) else override.get_value_element_as_str()


def split(
    config: dict[str, Any], lines: Iterable[str], plugins: Registry, sweeping: bool = False
) -> tuple[Launch, dict[str, Any]]:
    """What to do, and the arguments of the task. `lines` are the job's overrides."""
    overrides = [parse(line) for line in lines]
    typed = {override.key_or_group for override in overrides}
    launch = build(Launch, {key: config.pop(key) for key in keys_of(Launch) if key in config}, "")
    for kind in DEFAULTS:
        if (section := config.get(kind)) is not None:
            config[kind] = _spec(kind, _without_leftovers(kind, section, typed), plugins)
    config["strategies"] = _strategies(config.get("strategies", {}), overrides, plugins, sweeping)
    metrics = {n: {_PLUGIN: n} | dict(s) for n, s in config.get("metrics", {}).items()}
    if "metrics" not in typed:
        metrics = {name: {_PLUGIN: name} for name in plugins.classes["metric"]} | metrics
    config["metrics"] = [_spec("metric", section, plugins) for section in metrics.values()]
    for key in config:
        _check_key(key)
    return launch, config


def _without_leftovers(kind: str, section: dict[str, Any], typed: set[str]) -> dict[str, Any]:
    """A preset's fields are for its own plugin, not for another that the user chose."""
    if kind == "market" and _PLUGIN not in section and "path" in section:
        section[_PLUGIN] = "history"
    if section.pop(_FOR, section.get(_PLUGIN)) == section.get(_PLUGIN) or kind not in typed:
        return section
    given = {key.split(".")[1] for key in typed if key.startswith(f"{kind}.")}
    return {key: value for key, value in section.items() if key in {_PLUGIN, *given}}


def _spec(kind: str, section: dict[str, Any], plugins: Registry) -> Spec:
    """Values that equal the stored defaults are dropped, so the class's own objects are used."""
    fields = dict(section)
    name = fields.pop(_PLUGIN, None)
    stored = {} if name is None else _defaults(plugins.find(kind, name))
    return Spec(name, {k: v for k, v in fields.items() if k not in stored or stored[k] != v})


def _strategies(
    sections: dict[str, Any], overrides: list[Override], plugins: Registry, sweeping: bool
) -> dict[str, Spec]:
    for label, section in sections.items():
        require(isinstance(section, dict), f"Set fields as strategies.{label}.FIELD=VALUE.")
    labels = available = [label for label, section in sections.items() if _PLUGIN in section]
    chosen = [o for o in overrides if o.key_or_group == "strategies" and not o.is_delete()]
    if any(o.package is None for o in chosen):
        labels = [
            label
            for o in chosen
            for label in (_named(o)[0] if o.package is None else [o.package.split(".", 1)[-1]])
        ]
    for label in (label for label in labels if label not in available):
        known = dict.fromkeys([*sorted(plugins.classes["strategy"]), *available])
        hint = " ".join([choices(label, known), *plugins.failures])
        raise InputError(f"There is no strategy '{label}'. {hint}")
    for key in (o.key_or_group for o in overrides if o.key_or_group.startswith("strategies.")):
        name = key.split(".")[1]
        if name in labels or name not in sections:
            continue
        # A plugin's name also addresses the labels that it runs under.
        alike = [label for label in labels if sections[label][_PLUGIN] == name]
        require(
            alike or (sweeping and (name in available or name in plugins.classes["strategy"])),
            f"{key}: '{name}' is not among the strategies of this run. {choices(name, labels)}",
        )
        for label in alike:
            sections[label] |= sections[name]
    return {label: _spec("strategy", sections[label], plugins) for label in labels}


def preset_arguments(name: str, lines: Sequence[str]) -> dict[str, Any]:
    plugins = registry()
    register(plugins)
    completed = complete([parse(line) for line in (f"experiment={name}", *lines)], plugins, False)
    try:
        with hydra.initialize_config_module("stagewise_conf", version_base="1.3"):
            cfg = hydra.compose("config", completed)
    except HydraException as error:
        raise InputError(str(error)) from None

    def as_dict(value: Any) -> Any:
        if isinstance(value, Spec):
            return {"name": value.name, **value.fields}
        if isinstance(value, list):
            return list(map(as_dict, value))
        return {k: as_dict(v) for k, v in value.items()} if isinstance(value, dict) else value

    return dict(as_dict(split(resolved(cfg), completed, plugins)[1]))
