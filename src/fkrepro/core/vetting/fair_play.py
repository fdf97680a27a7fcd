"""Keeps the ground truth from an estimator that is being judged against it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from fkrepro.errors import FkreproError

_REFUSAL = "It asked for the ground truth during a pass, which the leaderboard's rules forbid."
_requests: ContextVar[list[str] | None] = ContextVar("requests", default=None)


@contextmanager
def truth_withheld() -> Iterator[None]:
    """Fail if anything inside asks for a ground truth, even if it catches the refusal."""
    requests: list[str] = []
    token = _requests.set(requests)
    try:
        yield
    finally:
        _requests.reset(token)
    if requests:
        raise FkreproError(_REFUSAL)


@contextmanager
def truth_allowed() -> Iterator[None]:
    """For the best fit, which runs among the entrants."""
    token = _requests.set(None)
    try:
        yield
    finally:
        _requests.reset(token)


def require_truth_allowed() -> None:
    """Called by the registry, and by every built-in truth when it is made or read."""
    if (requests := _requests.get()) is not None:
        requests.append(_REFUSAL)
        raise FkreproError(_REFUSAL)
