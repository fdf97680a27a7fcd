"""The guard that keeps the ground truth from an estimator that is being judged against it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from fkrepro.errors import FkreproError

_REFUSAL = "It asked for the ground truth during a pass, which the leaderboard's rules forbid."
# The refused requests so far. It is None wherever the truth may be used.
_requests: ContextVar[list[str] | None] = ContextVar("requests", default=None)


@contextmanager
def truth_withheld() -> Iterator[None]:
    """Raise if the code in this block asks for a ground truth, even if it catches the refusal."""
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
    """Lift `truth_withheld` for this block, as the best fit needs when it runs among entrants."""
    token = _requests.set(None)
    try:
        yield
    finally:
        _requests.reset(token)


def require_truth_allowed() -> None:
    """Raise, and note the request, if this is called inside `truth_withheld`.

    The registry calls it, and so does every built-in truth when it is made or read.
    """
    requests = _requests.get()
    if requests is not None:
        requests.append(_REFUSAL)
        raise FkreproError(_REFUSAL)
