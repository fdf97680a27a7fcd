"""What the built-in estimators and bases share: their printed form, and the ridge penalty."""

import inspect

import numpy as np

from fkrepro.numerics.arrays import Array


class PrintsAsCall:
    """A plugin that prints as the call that builds it, as in ``Chebyshev(degree=2, penalty=0.0)``.

    A subclass keeps each argument of its constructor in an attribute of the same name.
    """

    def __repr__(self) -> str:
        """Return the call that would build this plugin, with the current value of each option."""
        names = inspect.signature(type(self)).parameters
        options = (f"{name}={getattr(self, name)!r}" for name in names if hasattr(self, name))
        return f"{type(self).__name__}({', '.join(options)})"


def ridge(penalty: float, size: int) -> Array | None:
    """Return the matrix P of a ridge penalty on ``size`` coefficients, or ``None`` if it is zero.

    cᵀPc is ``penalty`` times the sum of the squared coefficients, except the first, which is the
    constant's.
    """
    if not penalty:
        return None
    diagonal = np.ones(size)
    diagonal[0] = 0
    return penalty * np.diag(diagonal)
