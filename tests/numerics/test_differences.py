import numpy as np
import pytest
from numpy.testing import assert_allclose

from fkrepro.numerics.differences import along_axes, gradient_and_hessian

MATRIX = np.random.default_rng(0).normal(size=(9, 9))


@pytest.mark.parametrize("guess", [None, np.zeros(1), MATRIX + MATRIX.T, np.ones((9, 9))])
def test_a_guess_saves_evaluations_only_if_it_is_right(guess):
    x, steps, sizes = np.random.default_rng(1).normal(size=(2, 9)), np.full((2, 9), 1e-3), []

    def function(z):
        sizes.append(z.size // x.size)
        return (np.sin(z) + z * (z @ MATRIX)).sum(axis=-1)

    gradient, hessian = gradient_and_hessian(function, x, steps, guess)
    assert (sum(sizes) < 81) == np.array_equal(guess, MATRIX + MATRIX.T)
    assert_allclose(gradient, np.cos(x) + x @ (MATRIX + MATRIX.T), atol=1e-6)
    assert_allclose(hessian, MATRIX + MATRIX.T - np.sin(x)[..., None] * np.eye(9), atol=1e-5)
    assert_allclose(
        along_axes(function, x, steps), [gradient, np.einsum("pjj->pj", hessian)], atol=1e-7
    )
