"""Results that do not depend on the number of cores."""

import os
import sys
import threading
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController

# threadpoolctl reaches only the libraries that are loaded. The others read these as they load.
_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def one_blas_thread() -> AbstractContextManager[object]:
    """Limit BLAS to one thread: with more, it sums in another order and the last bits change.

    The limit also holds for a library that is first loaded within it.
    """
    return _LIMIT


class _Limit:
    """It holds for the whole process, so it lasts until the last thread within it has left."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._depth = 0
        self._threads: dict[str, int] = {}
        self._variables: dict[str, str | None] = {}

    def __enter__(self) -> None:
        import numpy  # noqa: F401  (its BLAS is the one whose usual count we must know)

        with self._lock:
            libraries = _libraries(len(sys.modules))
            if not self._depth:
                self._threads = {library.filepath: library.num_threads for library in libraries}
                self._variables = {name: os.environ.get(name) for name in _VARIABLES}
                os.environ.update(dict.fromkeys(_VARIABLES, "1"))
            self._depth += 1
            for library in libraries:
                library.set_num_threads(1)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            if self._depth:
                return
            for name, value in self._variables.items():
                os.environ.pop(name, None)
                os.environ.update({} if value is None else {name: value})
            usual = max(self._threads.values(), default=1)
            for library in _libraries(len(sys.modules)):
                library.set_num_threads(self._threads.get(library.filepath, usual))


_LIMIT = _Limit()


@lru_cache(maxsize=1)
def _libraries(modules: int) -> list[Any]:
    """The search takes longer than a small backward pass, so only an import makes us repeat it."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)
