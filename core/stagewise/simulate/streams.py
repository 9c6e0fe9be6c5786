"""Common random numbers: a path's shocks depend on the seed and its number, and nothing else."""

import hashlib

import numpy as np

from stagewise.model.arrays import Array

# Paths draw in fixed blocks, because a generator for each path would cost more than its draws.
_BLOCK = 125


def derive(seed: int, purpose: str) -> int:
    """A seed from which neither `seed` nor its other offspring can be read."""
    return int.from_bytes(hashlib.sha256(f"{seed}:{purpose}".encode()).digest()[:16])


def shocks(seed: int, period: int, paths: range, shape: tuple[int, ...]) -> Array:
    """Standard normal numbers, `(paths, *shape)`."""
    blocks = range(paths.start // _BLOCK, (paths.stop - 1) // _BLOCK + 1)
    drawn = [
        np.random.default_rng([seed, period, block]).standard_normal((_BLOCK, *shape))
        for block in blocks
    ]
    return np.concatenate(drawn)[paths.start % _BLOCK :][: len(paths)]
