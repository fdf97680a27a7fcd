"""The base class of the built-in ground truths, which keeps them from leaderboard entrants."""

from typing import Self

from numpy.typing import ArrayLike

from fkrepro.core.vetting.fair_play import require_truth_allowed
from fkrepro.numerics.arrays import Array


class BuiltInTruth:
    """A ground truth that no entrant of the leaderboard can build, or read a value from.

    A subclass implements ``_value`` and ``policy``.
    """

    def __new__(cls, *args: object, **options: object) -> Self:
        """Create the ground truth, or raise while a method competes on the leaderboard.

        The check is here because subclasses are dataclasses, which write their own ``__init__``.
        """
        require_truth_allowed()
        return super().__new__(cls)

    def value(self, i: int, x: ArrayLike) -> Array:
        """Return the optimal value V*ᵢ(x) for i in 0…N: ``(..., n) -> (...)``.

        Raise if a method that competes on the leaderboard is running, since it could otherwise
        copy the answer.
        """
        require_truth_allowed()
        return self._value(i, x)

    def _value(self, i: int, x: ArrayLike) -> Array:
        """Return the optimal value V*ᵢ(x). Each subclass implements this method for `value`."""
        raise NotImplementedError
