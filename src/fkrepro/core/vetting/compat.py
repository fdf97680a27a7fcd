"""Guesses about the functions of a user's problem, on which programs for earlier releases rely."""

from fkrepro.core.vetting.advice import accepts


def takes_control(diffusion: object) -> bool:
    """Return whether ``diffusion`` is a function that cannot be called without the control u.

    Since 0.3.0, programs say that σ depends on the control only by writing ``sigma(t, x, u)``. Up
    to 0.2.0, σ always got ``(t, x)``, so a third argument that has a default must not get u.
    """
    if not callable(diffusion):
        return False
    return accepts(diffusion, 3) and not accepts(diffusion, 2)
