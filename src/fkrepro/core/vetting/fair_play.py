"""Fair play in a contest: an estimator gets no ground truth, and pays only for its own calls."""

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

    The best fit, a reference that regresses the true value itself, needs that on the leaderboard.
    """
    token = _requests.set(None)  # with no list to note them in, requests are not refused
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


@contextmanager
def calls_uncounted() -> Iterator[None]:
    """Charge no estimator for the calls of the model in this block.

    A fitted function may call the model, as g itself does. We evaluate such functions to check and
    to score them, and those calls are ours.
    """
    token = _are_calls_counted.set(False)
    try:
        yield
    finally:
        _are_calls_counted.reset(token)


def are_calls_counted() -> bool:
    """Return whether a call of the model is now the estimator's, as it is by default."""
    return _are_calls_counted.get()
