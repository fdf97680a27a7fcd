"""Random streams that depend on a seed and on labels, and never on the order of the work."""

import hashlib

import numpy as np

from fkrepro import validation

# NumPy seeds its generators from a pool of 128 bits.
_SEED_BYTES = 16


def derive_seed(seed: int, *labels: str | int) -> int:
    """Return a separate seed for the piece of work that ``labels`` name, by hashing them all."""
    seed = validation.count("seed", seed, minimum=0)
    text = "\0".join(str(part) for part in (seed, *labels))
    digest = hashlib.sha256(text.encode()).digest()
    return int.from_bytes(digest[:_SEED_BYTES])


def generator(seed: int, *labels: str | int) -> np.random.Generator:
    """Return a new random generator for the piece of work that ``labels`` name."""
    return np.random.default_rng(derive_seed(seed, *labels))
