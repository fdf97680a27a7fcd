"""Results that do not depend on the number of cores."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


def one_blas_thread() -> AbstractContextManager[object]:
    """Limit BLAS to one thread: with more, it sums in another order and the last bits change."""
    limit: AbstractContextManager[object] = _controller().limit(limits=1, user_api="blas")
    return limit


@cache
def _controller() -> Any:
    """Cached, because the search for loaded libraries takes longer than a small backward pass."""
    import numpy  # noqa: F401  (the controller sees only libraries that are already loaded)

    return ThreadpoolController()
