"""Settings of the process that we run in: its threads, its memory, and whether it is watched."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache

import numpy as np

from fkrepro.runtime.threads import ThreadLimit

_THREAD_LIMIT = ThreadLimit()

# In elements. It is below the usual number of samples, which is the length of our rows.
_SHORT_BUFFER = 256
# Just below 32 MiB, the largest block that still moves glibc's threshold.
_LARGE_BLOCK_BYTES = 31 * 2**20


def one_blas_thread() -> AbstractContextManager[None]:
    """Return a context in which BLAS and OpenMP use one thread, so that the last bits repeat.

    The limit also holds for a library that is first loaded within the context.
    """
    return _THREAD_LIMIT


@contextmanager
def short_buffers() -> Iterator[None]:
    """Shorten NumPy's buffer within the block, to speed up broadcasting.

    NumPy copies broadcast rows that are shorter than its buffer, which doubles their cost.
    """
    usual_size = np.setbufsize(_SHORT_BUFFER)
    try:
        yield
    finally:
        np.setbufsize(usual_size)


@cache
def keep_freed_memory() -> None:
    """Stop glibc from returning each step's arrays to the system, only to fault them in again.

    Freeing one large block raises its threshold for that (see M_MMAP_THRESHOLD in mallopt(3)),
    and halves the time of a sweep. The block is never touched, so elsewhere this costs nothing.
    """
    np.empty(_LARGE_BLOCK_BYTES, dtype=np.uint8)


def is_watched() -> bool:
    """Return whether the output goes to a terminal or a notebook, and not to a file or a log."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    is_notebook = hasattr(shell, "kernel")
    if is_notebook:
        return True
    isatty = getattr(sys.stderr, "isatty", None)  # an adapter to `logging` has none
    return isatty is not None and bool(isatty())
