"""The rival estimators, and the parts of `Step` that they stand on."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import fit, random_lq, rest, simple_problem

import fkrepro as fk
from fkrepro.core.backward import backward_steps
from fkrepro.core.fitting.space import Space
from fkrepro.core.paths import sample_batch
from fkrepro.numerics import quadrature
from fkrepro.numerics.quadrature import gauss_hermite
from fkrepro.plugins.bases.chebyshev import Chebyshev
from fkrepro.testing import check_estimator


class Spy:
    """Keeps each step, and what ``estimator`` made of it."""

    def __init__(self, estimator="em_noiseless"):
        self.estimator, self.steps, self.returned = fk.make_estimator(estimator), {}, {}

    def targets(self, step):
        self.steps[step.index], self.returned[step.index] = step, self.estimator.targets(step)
        return self.returned[step.index]


class Undeclared:
    """Polynomials that do not say so."""

    def __init__(self, basis):
        self.size, self.features, self.derivative = basis.size, basis.features, basis.derivative


def wavy(n, diffusion):
    return simple_problem(
        x0=np.linspace(0.5, 1, n),
        steps=3,
        drift=lambda t, x, u: u + np.roll(x, 1, axis=-1),
        diffusion=diffusion,
        terminal_cost=lambda x: np.cos(x.sum(axis=-1)) + x[..., 0] ** 4,
    )


def test_a_step_knows_its_time_control_and_later_targets():
    problem, spies = random_lq(0, 2), {"a": Spy(), "b": Spy("em_noisy")}
    policy = fk.ground_truth(problem).policy
    batch = sample_batch(problem, policy, lambda t, x, rng: -x, 20, [0, 1])
    list(backward_steps(batch, spies, Space(Chebyshev(2), 2, (3, 6)), in_place=True))
    for spy in spies.values():
        step, last = spy.steps[2], spy.steps[5]
        assert (step.problem, step.time, step.dt) == (problem, 2 * problem.dt, problem.dt)
        assert_allclose(step.control, policy(2, step.x))
        assert np.array_equal(step.later_targets, spy.returned[3])
        assert_allclose(last.later_targets[:, 1:], problem.terminal_value(last.x_next))
        assert not step.later_targets.flags.writeable


@pytest.mark.filterwarnings("ignore:policy is random")
def test_paths_keep_the_controls_that_were_used():
    rng = np.random.default_rng(0)
    paths = fk.sample_paths(simple_problem(), lambda i, x: rng.normal(size=x.shape), samples=4)
    assert_allclose(paths.times, np.arange(6) / 5)
    assert_allclose(paths.costs[:-1], (paths.states[:-1] ** 2 + paths.controls**2)[..., 0] / 5)


def test_multi_step_gives_the_mean_cost_of_on_policy_paths():
    paths = fk.sample_paths(wavy(2, np.eye(2)), rest, samples=50)
    mean = paths.costs.sum(axis=0).mean()
    assert fit(paths, "multi_step")(0, [0.5, 1]) == pytest.approx(mean, rel=1e-13)


def test_taylor_lambda_and_the_control_variate_follow_their_formulas():
    paths = fk.sample_paths(wavy(1, [[0.5]]), rest, drift=lambda t, x, rng: -x, samples=30)
    mixed, variate = Spy("taylor_lambda"), Spy("control_variate")
    for spy in (mixed, variate):
        fit(paths, spy, degree=3)
        s = spy.steps[1]
        z, m, d, w = s.z_bar[..., 0], s.m_bar[..., 0, 0], s.correction[..., 0], s.noise[..., 0]
        expected = s.y_next + s.cost + z * (d - w)
        if spy is mixed:
            expected += 0.7 * (spy.returned[2] - s.y_next) + m * (1 + d**2 - w**2) / 2
        assert_allclose(spy.returned[1], expected)


def test_exact_expectation_is_exact_on_a_quartic_value_and_taylor_is_not():
    problem = simple_problem(drift=lambda t, x, u: u, terminal_cost=lambda x: x[..., 0] ** 4)
    paths = fk.sample_paths(problem, rest, drift=lambda t, x, rng: -x, samples=40)
    running = sum(0.2 * (1 + 0.25 * t) for t in paths.times[:-1])
    exact = 1 + 6 * 0.25 + 3 * 0.25**2 + running
    assert fit(paths, "exact_expectation", 4)(0, [1]) == pytest.approx(exact, rel=1e-11)
    assert fit(paths, "taylor_noiseless", 4)(0, [1]) != pytest.approx(exact, rel=1e-2)


DENSE = np.array([[0.5, 0.2, 0], [-0.1, 0.4, 0.3], [0.2, 0, 0.6]])


@pytest.mark.parametrize(
    "diffusion",
    [DENSE, DENSE * [1, 0, 1], lambda t, x: DENSE * (1 + np.sin(x)[..., None] / 2)],
    ids=["constant", "singular", "state-dependent"],
)
@pytest.mark.parametrize(
    ("basis", "tolerance"),
    [
        (Chebyshev(3), 1e-10),
        (Chebyshev(6), 1e-10),
        (Undeclared(Chebyshev(5)), 1e-10),
        (fk.make_basis("additive", degree=6, pairs="all", pair_degree=3), 1e-10),
        (fk.make_basis("additive", degree=6, splines=True, pairs=[(0, 2)]), 1e-2),
        (fk.make_basis("additive", terminal_cost=True), 1e-5),
        (fk.make_basis("radial", degree=2), 1e-4),
    ],
)
def test_the_expected_value_agrees_with_a_fine_product_rule(basis, tolerance, diffusion):
    spy = Spy("exact_expectation")
    fk.backward_pass(fk.sample_paths(wavy(3, diffusion), rest, samples=120), spy, basis)
    step, (nodes, weights) = spy.steps[2], gauss_hermite(3, 7)
    mean = step.value(step.x + np.einsum("...jk,qk->q...j", step.diffusion, nodes)).T @ weights
    assert_allclose(step.expected_value(step.x), mean.T, atol=tolerance * np.abs(mean).max())


@pytest.mark.parametrize(("dim", "degree"), [(1, 9), (2, 6), (6, 7), (12, 4)])
def test_rules_for_polynomials_give_the_moments_of_a_normal_law(dim, degree):
    nodes, weights = quadrature.for_polynomials(dim, degree, 1024)
    direction = np.random.default_rng(0).normal(size=dim)
    moments = (nodes @ direction / np.linalg.norm(direction)) ** np.arange(degree + 1)[:, None]
    assert_allclose(moments @ weights, [1, 0, 1, 0, 3, 0, 15, 0, 105, 0][: degree + 1], atol=1e-9)


def test_rules_stay_small_in_100_dimensions():
    nodes, weights = quadrature.for_polynomials(100, 4, 1024)
    assert len(nodes) == 201
    assert_allclose(weights @ nodes**4, 3)
    nodes, weights = quadrature.for_smooth_functions(100)
    assert len(nodes) == 400
    assert_allclose(nodes.T * weights @ nodes, np.eye(100), atol=1e-14)


class Weighted(Spy):
    def __init__(self, weights):
        super().__init__()
        self.weights = weights


@pytest.mark.parametrize(
    "weights", [lambda step: np.exp(step.x[..., 0]), lambda step: 1 / (1 + step.y_next**2)]
)
def test_weights_give_the_weighted_regression_of_each_trial_and_size(weights):
    estimator, batch = Weighted(weights), sample_batch(wavy(1, [[0.5]]), rest, None, 30, [0, 1])
    space = Space(Chebyshev(3), 1, (2, 4))
    [found] = dict(backward_steps(batch, {"w": estimator}, space, in_place=True))[1]
    step = estimator.steps[1]
    roots = np.sqrt(np.broadcast_to(weights(step), step.cost.shape))
    for at in np.ndindex(2, 2):
        x = step.x[at[0], 0, :, 0]
        expected = np.polyfit(x, estimator.returned[1][at], 1 + 2 * at[1], w=roots[at])
        assert_allclose(found.value(found.at(step.x))[at], np.polyval(expected, x))
    check_estimator(Weighted(weights))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (lambda step: -step.cost, "weights returned -.*zero or more"),
        (lambda step: 0 * step.cost, "weights returned only zeros at step 4"),
        (lambda step: step.cost / 0, "weights returned NaN or infinity"),
        (lambda step: step.x, "weights returned the shape"),
        (lambda step: step.y_next**2 + step.y_next.mean() ** 2, None),
    ],
)
def test_bad_weights_are_named(weights, message):
    if message:
        with pytest.raises(fk.FkreproError, match=message):
            fit(fk.sample_paths(simple_problem(), rest, samples=9), Weighted(weights))
    with pytest.raises(AssertionError, match="weights"):
        check_estimator(Weighted(weights))


def test_an_estimator_may_use_the_name_weights_for_something_else():
    paths = fk.sample_paths(simple_problem(), rest, samples=9)
    plain = fit(paths, "em_noiseless")(1, [1])
    assert fit(paths, Weighted(np.ones(3)))(1, [1]) == plain
    assert fit(paths, Weighted(lambda: np.ones(3)))(1, [1]) == plain
    with pytest.warns(UserWarning, match="not weighted"):
        assert fit(paths, Weighted(lambda dim: np.ones(dim)))(1, [1]) == plain


def test_likelihood_weights_remove_the_control_variates_bias_off_policy():
    problem = random_lq(0, 1, steps=3)
    entered = ["control_variate", "weighted_control_variate"]
    sizes = {"samples": 20_000, "trials": 1, "workers": 1, "region_paths": 100}
    on, off = (fk.compare(problem, entered, drifts=d, **sizes).errors for d in ("optimal", "kick"))
    assert on["rae"][0] == on["rae"][1]
    assert off["start_error"][1] < off["start_error"][0] / 10
