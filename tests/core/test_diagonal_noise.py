"""Noise that is given as deviations stays diagonal, and acts as the same full matrices do."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fkrepro as fk
from fkrepro.core import size

pytestmark = pytest.mark.filterwarnings("error")

ESTIMATORS = [
    "taylor_noiseless",
    "taylor_reestimate",
    "em_noisy",
    "exact_expectation",
    "weighted_control_variate",
    "network",
]
BASES = {
    "quadratics": fk.make_basis("chebyshev", degree=2),
    "quartics": fk.make_basis("chebyshev", degree=4),
    "additive": fk.make_basis("additive", degree=3, pairs=[(0, 2)]),
    "with g": fk.make_basis("additive", degree=2, terminal_cost=True),
}


def deviations(t, x):
    return x * np.linspace(0.1, 0.3, x.shape[-1])


def as_matrices(diffusion):
    return lambda t, x: diffusion(t, x)[..., None] * np.eye(x.shape[-1])


def basket(diffusion, n=3, kind=fk.Problem):
    return kind(
        x0=np.linspace(1, 2, n),
        x0_spread=0.1,
        horizon=1,
        steps=3,
        drift=lambda t, x, u: u * x,
        diffusion=diffusion,
        running_cost=lambda t, x, u: u[..., 0] ** 2,
        terminal_cost=lambda x: np.sqrt(1 + (x.sum(axis=-1) - 1.5 * n) ** 2),
        control_bounds=([-1], [1]),
    )


def policy(i, x):
    return -0.1 * x[..., :1]


def value_of(diffusion, estimator, basis):
    paths = fk.sample_paths(basket(diffusion), policy, drift="kick_0.2", samples=200)
    return fk.backward_pass(paths, estimator, basis)


def assert_same_value_in_both_forms(estimator, basis, rtol):
    diagonal = value_of(deviations, estimator, basis)
    full = value_of(as_matrices(deviations), estimator, basis)
    x = np.random.default_rng(0).normal([1, 1.5, 2], 0.1, (5, 3))
    assert_allclose(diagonal(0, x), full(0, x), rtol=rtol)


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_estimators_agree_with_full_matrices(name, basis):
    # The derivatives of g are differences, and training magnifies round-off.
    rtol = 1e-5 if basis == "with g" or name == "network" else 1e-10
    assert_same_value_in_both_forms(fk.make_estimator(name), BASES[basis], rtol)


class ByDifferences:
    """Fits a function without derivatives, to targets that need all of them."""

    def fit(self, step):
        curvature = step.trace_m_bar + step.m_bar_form(step.noise) + step.m_bar.sum(axis=(1, 2))
        slopes = (step.z_bar + step.gradient(step.x)).sum(axis=-1)
        targets = step.expected_value(step.x) + (curvature + slopes) / 10
        function = step.function_of(step.least_squares(step.design, targets))
        return lambda x: function(x)


def test_differences_agree_with_full_matrices():
    assert_same_value_in_both_forms(ByDifferences(), BASES["quadratics"], rtol=1e-9)


def test_users_get_full_matrices():
    shapes = []

    class Constant:
        def __call__(self, x):
            return np.ones(len(x))

        def expectation(self, x, sigma):
            assert type(sigma) is np.ndarray
            assert_allclose(sigma, as_matrices(deviations)(0, x) / 3**0.5)
            shapes.append(sigma.shape)
            return self(x)

    class Reader:
        def fit(self, step):
            assert_allclose(step.diffusion, as_matrices(deviations)(0, step.x) * step.dt**0.5)
            assert not step.diffusion.flags.writeable
            step.expected_value(step.x)
            return Constant()

    value_of(deviations, Reader(), BASES["quadratics"])
    assert (200, 3, 3) in shapes
    assert type(basket(deviations).noise_matrix(0, np.ones((5, 3)))) is np.ndarray


def test_comparisons_policies_and_rollouts_agree_with_full_matrices():
    def results(diffusion):
        problem = basket(diffusion)
        errors = fk.compare(
            problem, ["taylor_reestimate"], policy=policy, samples=64, trials=2, rollouts=8
        ).errors
        value = value_of(diffusion, fk.make_estimator("taylor_noiseless"), BASES["additive"])
        control = fk.taylor_q_policy(problem, value)(1, problem.x0)
        return [*errors["rae"], *control, fk.evaluate(problem, policy, rollouts=50).cost]

    assert_allclose(results(deviations), results(as_matrices(deviations)), rtol=1e-6)


def test_a_state_without_noise_has_no_correction_and_cannot_be_pushed():
    def two_of_three(t, x):
        return x * [0.2, 0.0, 0.3]

    diagonal = fk.sample_paths(basket(two_of_three), policy, drift="kick", samples=9)
    full = fk.sample_paths(basket(as_matrices(two_of_three)), policy, drift="kick", samples=9)
    assert_array_equal(diagonal.states, full.states)
    assert_allclose(diagonal.corrections, full.corrections, atol=1e-13)

    pushed = fk.sample_paths(basket(two_of_three), policy, drift=lambda t, x, rng: x, samples=9)
    with pytest.raises(fk.FkreproError, match=r"singular at step 0.*along state 1"):
        pushed.girsanov_weights()


def test_a_subclass_may_replace_the_noise_matrix():
    class Doubled(fk.Problem):
        def noise_matrix(self, i, x, u=None):
            return 2 * super().noise_matrix(i, x, u)

    replaced = fk.sample_paths(basket(deviations, kind=Doubled), policy, samples=9)
    written_out = fk.sample_paths(basket(lambda t, x: 2 * deviations(t, x)), policy, samples=9)
    assert_allclose(replaced.states, written_out.states)


@pytest.mark.parametrize("name", ["taylor_reestimate", "exact_expectation", "network"])
def test_memory_is_near_that_of_constant_noise(name):
    def peak_bytes(diffusion):
        problem = basket(diffusion, n=60)
        basis = fk.make_basis("additive", degree=1)
        tracemalloc.start()
        paths = fk.sample_paths(problem, policy, drift="kick_0.1", samples=500)
        fk.backward_pass(paths, fk.make_estimator(name), basis)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return peak

    peak_bytes(0.2)  # the first pass of a process also imports, and sets up its allocator
    assert peak_bytes(deviations) < 2 * peak_bytes(0.2)


@pytest.mark.parametrize("diffusion", [0.2, deviations, as_matrices(deviations)])
def test_the_estimate_of_memory_follows_the_form_of_the_noise(diffusion):
    problem = basket(diffusion, n=30)
    tracemalloc.start()
    paths = fk.sample_paths(problem, policy, drift="kick", samples=500)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < size.of_paths(problem, len(paths.states[0])).memory < 1.5 * held
