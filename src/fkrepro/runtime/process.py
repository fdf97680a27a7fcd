"""The process that we run in: its BLAS threads, its memory, and whether anyone is watching it."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache, lru_cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
"""threadpoolctl reaches only the libraries that are loaded. The others read these as they load."""


def one_blas_thread() -> AbstractContextManager[object]:
    """Limit BLAS to one thread: with more, it sums in another order and the last bits change.

    The limit also holds for a library that is first loaded within it.
    """
    return _LIMIT


class _Limit:
    """It holds for the whole process, so it lasts until the last thread within it has left.

    ``threadpool_limits`` would end with the first, and does nothing in a second thread.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._depth = 0
        self._threads: dict[str, int] = {}
        self._variables: dict[str, str] = {}

    def __enter__(self) -> None:
        with self._lock:
            libraries = _libraries(len(sys.modules))
            if not self._depth:
                self._threads = {library.filepath: library.num_threads for library in libraries}
                self._variables = {key: os.environ[key] for key in ONE_THREAD if key in os.environ}
                os.environ.update(ONE_THREAD)
            self._depth += 1
            for library in libraries:
                _set_threads(library, 1)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            if self._depth:
                return
            for key in ONE_THREAD:
                os.environ.pop(key, None)
            os.environ.update(self._variables)
            usual = max(self._threads.values(), default=1)
            for library in _libraries(len(sys.modules)):
                _set_threads(library, self._threads.get(library.filepath, usual))


_LIMIT = _Limit()


def _set_threads(library: Any, count: int) -> None:
    """Since threadpoolctl 3.8, the first thread to set a limit owns it, and others are ignored."""
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)


@lru_cache(maxsize=1)
def _libraries(modules: int) -> list[Any]:
    """The search takes longer than a small backward pass, so only an import makes us repeat it."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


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


def is_watched() -> bool:
    """True in a terminal and in a notebook, and false where the output goes to a file or a log."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    isatty = getattr(sys.stderr, "isatty", None)  # an adapter to `logging` has none
    return hasattr(shell, "kernel") or bool(isatty and isatty())
