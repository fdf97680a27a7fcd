import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from fkrepro.numerics.minimise import minimise


@given(st.integers(0, 10**6), st.integers(1, 3), st.sampled_from([1.0, np.inf]))
def test_the_minimiser_matches_a_convex_solver(seed, m, limit):
    rng = np.random.default_rng(seed)
    root, slopes = rng.normal(size=(m, m)), 2 * rng.normal(size=(4, m))
    curvature = root @ root.T + 0.05 * np.eye(m)

    def objective(u, which):
        return ((u @ curvature + slopes[which]) * u + 0.5 * abs(u)).sum(axis=-1)

    _, values = minimise(objective, np.full(m, -limit), np.full(m, limit), 4)
    for slope, value in zip(slopes, values, strict=True):

        def smooth(z, slope=slope):  # u = z₊ - z₋ removes the kink
            u = z[:m] - z[m:]
            return (u @ curvature + slope) @ u + 0.5 * z.sum()

        best = minimize(smooth, np.zeros(2 * m), bounds=[(0, limit)] * 2 * m, tol=1e-14).fun
        assert value <= best + 1e-7


def test_the_minimiser_finds_the_deeper_of_two_wells():
    tilt = np.array([-0.2, 0.2])
    u, _ = minimise(
        lambda u, which: (u[..., 0] ** 2 - 1) ** 2 + tilt[which] * u[..., 0],
        *np.array([[-2], [2]]),
        2,
    )
    assert u[:, 0] == pytest.approx([1.0241, -1.0241], abs=1e-4)


@pytest.mark.parametrize("m", [2, 3])
def test_a_pinned_control_stays_and_the_others_answer_it(m):
    curvature, low, high = 1 + np.eye(m), np.full(m, -9.0), np.full(m, 9.0)
    low[0] = high[0] = 0.7
    u, _ = minimise(lambda u, which: (u @ curvature * u).sum(axis=-1), low, high, 1)
    assert u[0, 0] == 0.7
    assert u[0, 1:] == pytest.approx(-0.7 / m, abs=1e-5)
