"""Random streams that depend on a seed and on labels, never on the order of the work."""

import hashlib

import numpy as np

from fkrepro import validation


def derive_seed(seed: int, *labels: str | int) -> int:
    """A seed of its own for the piece of work that ``labels`` name."""
    text = "\0".join(str(part) for part in (validation.count("seed", seed, minimum=0), *labels))
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:16])


def generator(seed: int, *labels: str | int) -> np.random.Generator:
    """The random stream of the piece of work that ``labels`` name."""
    return np.random.default_rng(derive_seed(seed, *labels))
