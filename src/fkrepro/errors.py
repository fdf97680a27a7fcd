"""The errors that we raise, and the wording that their messages share."""

import difflib
from collections.abc import Collection, Iterable


class FkreproError(ValueError):
    """Input that fkrepro cannot use. The message names the cause and the remedy.

    Example:
        >>> fk.make_problem("cartpole_lqr", steps=0)
        Traceback (most recent call last):
        fkrepro.errors.FkreproError: steps=0 is not valid. Use a whole number, 1 or more.
    """


class DivergenceError(FkreproError):
    """Sampled paths, or the costs along them, have stopped being finite.

    Example:
        >>> problem = fk.make_problem("scalar_nonlinear")
        >>> fk.sample_paths(problem, lambda i, x: 0 * x)  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        fkrepro.errors.DivergenceError: The paths escape to infinity: ...
    """


class WorkersDiedError(Exception):
    """Worker processes have died. ``suspects`` are the indices of the pieces they were running."""

    def __init__(self, cause: str, suspects: Collection[int]) -> None:
        super().__init__(cause)
        self.suspects = sorted(suspects)


def invalid(key: str, value: object, remedy: str) -> FkreproError:
    """Return the error for an argument or a setting whose value cannot be used."""
    return FkreproError(f"{key}={value!r} is not valid. {remedy}")


def unknown_name(kind: str, name: object, known: Iterable[str], hint: str = "") -> FkreproError:
    """Return the error for a name that is not among ``known``, with the nearest one that is."""
    choices = sorted(known)
    sentences = [f"Unknown {kind} {name!r}."]
    if nearest := difflib.get_close_matches(str(name), choices, n=1):
        sentences.append(f"Did you mean {nearest[0]!r}?")
    sentences.append(f"Choose from: {', '.join(choices)}." if choices else "There are none.")
    return FkreproError(" ".join([*sentences, hint]).strip())


def describe(error: BaseException) -> str:
    """Return an exception's message, after the name of its type unless it is one of ours."""
    return str(error) if isinstance(error, FkreproError) else f"{type(error).__name__}: {error}"
