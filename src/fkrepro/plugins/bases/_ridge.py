"""The penalty of a basis that has no better measure of roughness than its coefficients."""

import numpy as np

from fkrepro.numerics.arrays import Array


def ridge(penalty: float, size: int) -> Array | None:
    """``penalty`` times the sum of the squared coefficients, except the constant's."""
    return penalty * np.diag([0.0] + [1.0] * (size - 1)) if penalty else None
