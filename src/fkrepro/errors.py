"""The errors that we raise, and the wording that their messages share."""

import difflib
from collections.abc import Collection, Iterable

LESS_MEMORY = "Use fewer samples, paths, steps or workers, or a smaller basis."
"""The remedy for a run that has run out of memory."""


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
        """Keep why the workers died, and the indices of the pieces of work that they had begun."""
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
    if isinstance(error, FkreproError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"MemoryError: out of memory. {error}".strip()
    return f"{type(error).__name__}: {error}"


def is_out_of_memory(error: BaseException | None) -> bool:
    """Return whether ``error`` is a `MemoryError`, or was raised from one."""
    if error is None:
        return False
    return isinstance(error, MemoryError) or is_out_of_memory(error.__cause__)
