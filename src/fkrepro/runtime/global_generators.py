"""Seeds the global random generators while a user's model runs, and then puts them back.

These are the generators of Python, NumPy and PyTorch. A model draws from them when it has no seed
of its own, as for its first weights, its batches or its dropout.
"""

import pickle
import random
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

TorchObject = Any
"""A generator or a tensor of PyTorch, which is no dependency of ours."""

SEED_LIMIT = 2**32
"""NumPy's global generator and scikit-learn refuse a seed that is not below this."""

# All threads of a process share the generators, so only the thread that holds this seeds them.
# No thread waits for it, since a model's own threads may call us while that model holds it.
_RIGHT_TO_SEED = threading.RLock()


@dataclass
class GeneratorUse:
    """What a block of `seeded_globally` did. ``has_drawn`` is known once the block has ended."""

    has_drawn: bool = False


@dataclass(frozen=True, eq=False)
class _GlobalState:
    """The states of the global generators. That of PyTorch is ``None`` if it is not imported."""

    of_python: tuple[Any, ...]
    of_numpy: dict[str, Any]
    of_torch: TorchObject

    @classmethod
    def now(cls) -> Self:
        """Return the present states of the global random generators of Python, NumPy and torch."""
        torch_generator = _torch_generator()
        return cls(
            of_python=random.getstate(),
            of_numpy=dict(np.random.get_state(legacy=False)),  # noqa: NPY002
            of_torch=None if torch_generator is None else torch_generator.get_state(),
        )

    def restore(self) -> None:
        """Put the global random generators back into these saved states."""
        random.setstate(self.of_python)
        np.random.set_state(self.of_numpy)  # noqa: NPY002
        if self.of_torch is not None:
            _torch_generator().set_state(self.of_torch)

    def as_bytes(self) -> bytes:
        """Return the states as bytes, which are equal whenever the states are."""
        # The pickle of a tensor holds its address in memory, and that of an array does not.
        of_torch = None if self.of_torch is None else self.of_torch.numpy()
        return pickle.dumps((self.of_python, self.of_numpy, of_torch))


@contextmanager
def seeded_globally(seed: int) -> Iterator[GeneratorUse]:
    """Seed the global random generators within the block, and restore their states afterwards.

    These are the generators of Python, NumPy and PyTorch. After the block, ``has_drawn`` of the
    yielded object says whether the block drew from them.

    The seed cannot take effect if the block is the first to import PyTorch, or if another thread is
    within such a block. The first case gets a warning, and so does the second if the block draws.
    """
    may_seed = _RIGHT_TO_SEED.acquire(blocking=False)  # False while another thread has seeded them
    users_state = _GlobalState.now()
    use = GeneratorUse()
    try:
        if may_seed:
            _seed_all(seed % SEED_LIMIT)
        state_at_start = _GlobalState.now().as_bytes()
        yield use
        use.has_drawn = _GlobalState.now().as_bytes() != state_at_start
    finally:
        if may_seed:
            users_state.restore()
            _RIGHT_TO_SEED.release()
    # Both of these are None until something has imported PyTorch.
    block_imported_torch = users_state.of_torch is None and _torch_generator() is not None
    if block_imported_torch:
        warnings.warn(
            "A model has imported PyTorch as it ran, which is too late for the seed to reach "
            "that call. Import torch at the top of your file.",
            stacklevel=1,
        )
    elif use.has_drawn and not may_seed:
        warnings.warn(
            "Models in several threads share the global random generators, so no seed fixes what "
            "they draw from those. Give each worker one thread, or each model its own generator.",
            stacklevel=1,
        )


def _seed_all(seed: int) -> None:
    """Seed the global random generators of Python, NumPy and, if it is imported, PyTorch."""
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    if (torch_generator := _torch_generator()) is not None:
        torch_generator.manual_seed(seed)


def _torch_generator() -> TorchObject:
    """Return PyTorch's generator on the CPU, or ``None`` if no model has imported PyTorch."""
    return getattr(sys.modules.get("torch"), "default_generator", None)
