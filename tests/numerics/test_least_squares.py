import numpy as np
import pytest
from numpy.testing import assert_allclose

from fkrepro.numerics.least_squares import LeastSquares


@pytest.mark.parametrize("degree", [9, 16, 22])
def test_least_squares_stays_accurate_when_ill_conditioned(degree):
    """Monomials on [0, 1] have condition numbers from 1e6 to 1e16."""
    x = np.linspace(0, 1, 300)
    design, y = x ** np.arange(degree + 1)[:, None], np.exp(x)
    [[quadratic, full]] = LeastSquares(design[None], (3, degree + 1)).solve(np.array([[y, y]]))
    assert_allclose(full @ design, y, atol=1e-11)
    assert_allclose(quadratic[:3], np.polyfit(x, y, 2)[::-1], rtol=1e-10)
    assert not quadratic[3:].any()


def test_a_diverged_trial_does_not_spoil_its_batch():
    rng = np.random.default_rng(0)
    solver, targets = LeastSquares(rng.normal(size=(2, 3, 20)), (2, 3)), rng.normal(size=(2, 2, 20))
    clean = solver.solve(targets)
    targets[0, 1, 5] = np.inf
    with np.errstate(all="ignore"):
        spoilt = solver.solve(targets)
    assert not np.isfinite(spoilt[0, 1]).any()
    assert np.array_equal(spoilt[0, 0], clean[0, 0])
    assert np.array_equal(spoilt[1], clean[1])
