"""The check that a job fits into this machine's memory."""

import psutil

from fkrepro.errors import FkreproError

_GIB = 2**30


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Raise if fewer than ``needed`` bytes of memory are free.

    The message starts with ``what``, which names the work, and ends with the ``remedy``.
    """
    free = psutil.virtual_memory().available
    if needed > free:
        raise FkreproError(
            f"{what} needs about {needed / _GIB:,.1f} GiB of memory, and "
            f"{free / _GIB:,.1f} GiB is free. {remedy}"
        )
