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
    """Return a context manager within which BLAS and OpenMP use one thread.

    Results then repeat to the last bit, whatever the number of cores. The limit also holds for a
    library that is first loaded within the block.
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
    """Make the C allocator keep freed arrays for reuse, which halves the time of a sweep.

    glibc returns each block above a threshold to the system, and must fetch it again at the next
    step. Allocating and freeing one large block raises that threshold (see M_MMAP_THRESHOLD in
    mallopt(3)). The block is never written, so this costs nothing with other allocators.
    """
    np.empty(_LARGE_BLOCK_BYTES, dtype=np.uint8)  # nothing keeps it, so it is freed at once


def is_watched() -> bool:
    """Return whether the output goes to a terminal or a notebook, and not to a file or a log."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    is_notebook = hasattr(shell, "kernel")
    if is_notebook:
        return True
    isatty = getattr(sys.stderr, "isatty", None)  # a program's substitute for stderr may lack it
    return isatty is not None and bool(isatty())
