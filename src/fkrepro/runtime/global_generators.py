"""Seeds the global random generators while a user's model runs, and then puts them back.

These are the generators of Python, NumPy and PyTorch. A model draws from them when it has no seed
of its own, as for its first weights, its batches or its dropout.
"""

import random
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

SEED_LIMIT = 2**32
"""NumPy's global generator and scikit-learn refuse a seed that is not below this."""

# All threads of a process share the generators, so only one may seed them at a time.
_LOCK = threading.RLock()


@contextmanager
def seeded_globally(seed: int) -> Iterator[None]:
    """Make the global generators follow ``seed`` within the block, and leave no trace in them."""
    seed %= SEED_LIMIT
    torch = sys.modules.get("torch")  # a model that uses it has imported it
    with _LOCK, ExitStack() as restoring:
        restoring.callback(random.setstate, random.getstate())
        random.seed(seed)
        restoring.callback(np.random.set_state, np.random.get_state(legacy=False))  # noqa: NPY002
        np.random.seed(seed)  # noqa: NPY002
        if generator := getattr(torch, "default_generator", None):
            restoring.callback(generator.set_state, generator.get_state())
            generator.manual_seed(seed)
        yield
    if torch is None and "torch" in sys.modules:
        warnings.warn(
            "A model has imported PyTorch as it ran, which is too late for the seed to reach "
            "that call. Import torch at the top of your file.",
            stacklevel=1,
        )
