"""Fair play on the leaderboard: an estimator gets no ground truth, and pays only for its own calls.

The leaderboard counts how often an estimator calls the model, which means the problem's functions.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from fkrepro.errors import FkreproError

_REFUSAL = "It asked for the ground truth during a pass, which the leaderboard's rules forbid."
# The refused requests so far. It is None wherever the truth may be used.
_requests: ContextVar[list[str] | None] = ContextVar("requests", default=None)
_are_calls_counted: ContextVar[bool] = ContextVar("are_calls_counted", default=True)


@contextmanager
def truth_withheld() -> Iterator[None]:
    """Raise if the code in this block asks for a ground truth, even if it catches the refusal."""
    requests: list[str] = []  # `require_truth_allowed` adds to it each time that it refuses
    token = _requests.set(requests)
    try:
        yield
    finally:
        _requests.reset(token)
    if requests:
        raise FkreproError(_REFUSAL)


@contextmanager
def truth_allowed() -> Iterator[None]:
    """Let this block use the ground truth, even inside `truth_withheld`.

    The leaderboard needs this for its baseline "best fit", which regresses the true value itself.
    """
    token = _requests.set(None)  # with no list to note them in, requests are not refused
    try:
        yield
    finally:
        _requests.reset(token)


def require_truth_allowed() -> None:
    """Raise if the ground truth may not be used now, that is, inside `truth_withheld`.

    We also note the request, so that `truth_withheld` raises even if the caller catches our error.
    The registry calls this function, and so does every built-in truth when it is made or read.
    """
    requests = _requests.get()
    if requests is not None:
        requests.append(_REFUSAL)
        raise FkreproError(_REFUSAL)


@contextmanager
def calls_uncounted() -> Iterator[None]:
    """Do not count this block's calls of the problem's functions against any estimator.

    A function that an estimator has fitted may call them, for example if it adds the terminal cost.
    When we evaluate such a function to check or score it, the estimator should not pay for that.
    """
    token = _are_calls_counted.set(False)
    try:
        yield
    finally:
        _are_calls_counted.reset(token)


def are_calls_counted() -> bool:
    """Return whether a call of the problem's functions would now count against the estimator.

    It always does, except inside `calls_uncounted`.
    """
    return _are_calls_counted.get()
