"""What the built-in estimators and bases share."""

import inspect

import numpy as np

from fkrepro.numerics.arrays import Array


class Shown:
    """Prints as the call that builds it. Each option is kept in an attribute of its own name."""

    def __repr__(self) -> str:
        names = inspect.signature(type(self)).parameters
        options = (f"{name}={getattr(self, name)!r}" for name in names if hasattr(self, name))
        return f"{type(self).__name__}({', '.join(options)})"


def ridge(penalty: float, size: int) -> Array | None:
    """``penalty`` times the sum of the squared coefficients, except the constant's."""
    return penalty * np.diag([0.0] + [1.0] * (size - 1)) if penalty else None
