"""Holds BLAS and OpenMP to one thread, since the order of their sums depends on the count."""

import os
import sys
import threading
from functools import lru_cache
from typing import Protocol

from threadpoolctl import ThreadpoolController

ONE_THREAD = {
    "BLIS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
}
"""The environment variables that limit a library as it loads. threadpoolctl reaches the others."""


class Library(Protocol):
    """The part of threadpoolctl's ``LibController`` that we use."""

    filepath: str
    prefix: str
    internal_api: str
    num_threads: int

    def set_num_threads(self, num_threads: int) -> None:
        """Set how many threads the library may use."""


class _ThreadState(threading.local):
    """How many blocks one Python thread has open, and the thread counts before its first."""

    def __init__(self) -> None:
        """Start with no block of `ThreadLimit` open. This runs once in each Python thread."""
        self.open_blocks = 0
        self.counts_before: dict[str, int] = {}


class ThreadLimit:
    """A context manager that limits every library to one thread. Blocks may nest and overlap.

    Some libraries keep a count for each Python thread, which gets it back when it leaves its
    outermost block. The others keep one for the whole process, which must stay at 1 until the last
    Python thread has left. ``threadpool_limits`` would restore that count when the first leaves.
    """

    def __init__(self) -> None:
        """Start with no ``with`` block open, and so with no limit in force."""
        self._lock = threading.RLock()
        self._this_thread = _ThreadState()
        self._blocks_in_process = 0
        # What to restore at the end: each library's thread count, and the user's variables.
        self._shared_thread_counts: dict[str, int] = {}
        self._users_environment: dict[str, str] = {}

    def __enter__(self) -> None:
        """Limit each BLAS and OpenMP library to one thread, even one that loads later.

        Some libraries keep a count for each Python thread, and others one for the whole process.
        So the counts to restore are noted twice: by each Python thread's outermost ``with`` block,
        and by the first block that opens in the process.
        """
        with self._lock:
            libraries = loaded_libraries()
            if self._this_thread.open_blocks == 0:
                self._this_thread.counts_before = {
                    lib.filepath: lib.num_threads for lib in libraries
                }
            if self._blocks_in_process == 0:
                self._shared_thread_counts = self._this_thread.counts_before
                self._limit_environment()
            self._this_thread.open_blocks += 1
            self._blocks_in_process += 1
            for library in libraries:
                _set_thread_count(library, 1)

    def __exit__(self, *_: object) -> None:
        """Leave a ``with`` block, and restore each thread count that no open block holds at 1.

        A library that counts for each Python thread is restored when this thread leaves its
        outermost block. Any other library, and the environment variables, are restored when the
        last block in the whole process ends.
        """
        with self._lock:
            self._this_thread.open_blocks -= 1
            self._blocks_in_process -= 1
            if self._this_thread.open_blocks > 0:
                return
            for library in loaded_libraries():
                if _has_count_for_each_thread(library):
                    self._restore_count(library, self._this_thread.counts_before)
                elif self._blocks_in_process == 0:
                    self._restore_count(library, self._shared_thread_counts)
            if self._blocks_in_process == 0:
                self._restore_environment()

    def _limit_environment(self) -> None:
        """Set variables such as OMP_NUM_THREADS to 1, and remember the user's values of them."""
        self._users_environment = {key: os.environ[key] for key in ONE_THREAD if key in os.environ}
        os.environ.update(ONE_THREAD)

    def _restore_environment(self) -> None:
        """Give variables such as OMP_NUM_THREADS the user's values again, or unset them."""
        for key in ONE_THREAD:
            os.environ.pop(key, None)
        os.environ.update(self._users_environment)

    def _restore_count(self, library: Library, counts_before: dict[str, int]) -> None:
        """Give a library the thread count that ``counts_before`` has for its file.

        A library that was loaded while the limit held has no earlier count, so we estimate what
        it would have started with.
        """
        if library.filepath in counts_before:
            count = counts_before[library.filepath]
        elif self._shared_thread_counts:  # as many as the other libraries had
            count = max(self._shared_thread_counts.values())
        elif self._users_environment:  # the user set OMP_NUM_THREADS or the like, so keep it low
            count = 1
        else:
            count = os.cpu_count() or 1
        _set_thread_count(library, count)


def _has_count_for_each_thread(library: Library) -> bool:
    """Return whether a library keeps a separate thread count for each Python thread.

    Otherwise it keeps one for the whole process, and a change reaches every thread.
    """
    if library.internal_api == "openmp":
        return library.prefix != "vcomp"  # Microsoft's keeps one count for the process
    if library.internal_api == "openblas":
        is_on_openmp = getattr(library, "threading_layer", None) == "openmp"
        return is_on_openmp and sys.platform != "win32"
    return library.internal_api == "mkl"


def _set_thread_count(library: Library, count: int) -> None:
    """Set how many threads a BLAS or OpenMP library may use, from any Python thread.

    For OpenBLAS, threadpoolctl makes the first Python thread that sets the count its *controlling
    thread*, and ignores all others. So we clear that role before and after.
    """
    if not hasattr(library, "clear_controlling_thread"):
        library.set_num_threads(count)
        return
    library.clear_controlling_thread(force=True)
    library.set_num_threads(count)
    library.clear_controlling_thread(force=True)


def loaded_libraries() -> list[Library]:
    """Return the BLAS and OpenMP libraries that threadpoolctl finds in this process."""
    return _search_libraries(module_count=len(sys.modules))  # it searches anew after an import


@lru_cache(maxsize=1)
def _search_libraries(module_count: int) -> list[Library]:
    """Return the loaded libraries, and search anew only if ``module_count`` has changed.

    The argument serves only as the key of this function's cache. The search takes longer than a
    small backward pass, and a new library comes with an import.
    """
    return list(ThreadpoolController().lib_controllers)
