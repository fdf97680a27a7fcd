"""Guesses about the functions of a user's problem, on which programs for earlier releases rely."""

from fkrepro.core.vetting.advice import accepts


def takes_control(diffusion: object) -> bool:
    """Return whether ``diffusion`` is a function that cannot be called without the control u.

    A user says that σ depends on the control by writing ``sigma(t, x, u)``. A third argument that
    has a default does not count, since up to release 0.2.0 σ was always called with ``(t, x)``.
    """
    if not callable(diffusion):  # a constant matrix
        return False
    return accepts(diffusion, 3) and not accepts(diffusion, 2)
