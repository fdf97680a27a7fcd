"""What every built-in ground truth has in common."""

from typing import Self

from numpy.typing import ArrayLike

from fkrepro.core.vetting.fair_play import require_truth_allowed
from fkrepro.numerics.arrays import Array


class BuiltInTruth:
    """No entrant of the leaderboard can make one or read its value, however it came by it."""

    def __new__(cls, *_: object, **__: object) -> Self:
        require_truth_allowed()
        return super().__new__(cls)

    def value(self, i: int, x: ArrayLike) -> Array:
        """V*ᵢ(x)."""
        require_truth_allowed()
        return self._value(i, x)

    def _value(self, i: int, x: ArrayLike) -> Array:
        raise NotImplementedError
