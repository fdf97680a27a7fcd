"""Two settings that make NumPy faster on arrays of the backward pass's size."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np


@contextmanager
def short_buffers() -> Iterator[None]:
    """NumPy copies broadcast rows that are shorter than its buffer, which doubles their cost."""
    usual = np.setbufsize(256)
    try:
        yield
    finally:
        np.setbufsize(usual)


@cache
def keep_freed_memory() -> None:
    """Stop glibc from returning each step's arrays to the system, to fault them in again.

    Freeing one large block raises its threshold for that (see M_MMAP_THRESHOLD in mallopt(3)),
    and halves the time of a sweep. The block is never touched, so elsewhere this costs nothing.
    """
    np.empty(31 * 2**20, dtype=np.uint8)
