"""How much care the grid solver takes over the minimum and the mean in Bellman's equation."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Scheme:
    """The methods by which one step of Bellman's equation is solved.

    Attributes:
        scanned_controls: How many controls are tried at each node, beyond the minimiser's own few.
        resolves_jumps: Whether the mean over the noise must hold where the value jumps.
    """

    scanned_controls: int
    resolves_jumps: bool


FOR_SMOOTH_PROBLEMS = Scheme(scanned_controls=0, resolves_jumps=False)
"""The cheapest scheme. It suits a smooth value, and a Q-function with one wide basin in u."""
