from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import rest, simple_problem

import fkrepro as fk
from fkrepro.numerics.diagonal import Diagonal
from fkrepro.numerics.differences import gradient_and_hessian
from fkrepro.numerics.piecewise import cubic_splines, polynomials
from fkrepro.numerics.quadrature import gauss_hermite
from fkrepro.plugins.estimators._additive.axes import axes_of_drift, pursue_axes
from fkrepro.plugins.estimators._additive.regression import LinearSmoother, Samples, fit_additive
from fkrepro.testing import check_estimator

QUADRATICS = fk.make_basis("additive", degree=2)
SHEAR = np.array([[1, 0.4, 0], [-0.3, 1, 0.2], [0.1, 0.5, 1]])


def waves(x):
    return np.sin(x + np.arange(x.shape[-1])).sum(axis=-1)


def log_bowl(x):
    return np.log(1 + (x * x).sum(axis=-1))


def fitted(function, axes, family):
    x = np.random.default_rng(0).normal(size=(600, len(axes)))
    return fit_additive(Samples(x, function(x @ axes.T), np.ones(600)), axes, family).function


def on_any_axes(function, x):
    return function(x.reshape(-1, x.shape[-1])).reshape(x.shape[:-1])


def diffusion_problem(g, dim=3, **changes):
    """Brownian motion with the terminal cost g, and no other cost."""
    arguments = {
        "x0": np.zeros(dim),
        "x0_spread": 0.5,
        "steps": 3,
        "drift": lambda t, x, u: 0 * x,
        "diffusion": 0.6,
        "running_cost": lambda t, x, u: 0 * x[..., 0],
        "terminal_cost": g,
    }
    return simple_problem(**{**arguments, **changes})


def model_and_basis(problem, source="exact_expectation", samples=300, drift=None):
    """The values that the model fits to the source's targets, those of the basis, and the paths."""
    paths = fk.sample_paths(problem, rest, drift=drift, samples=samples)
    model = fk.backward_pass(paths, fk.make_estimator("additive_model", targets=source), QUADRATICS)
    alone = fk.make_estimator(source) if isinstance(source, str) else source
    return model, fk.backward_pass(paths, alone, QUADRATICS), paths.states


FUNCTIONS = {
    "splines": lambda: fitted(waves, np.eye(3), cubic_splines(16)),
    "link": lambda: fitted(log_bowl, np.eye(3), polynomials(4)),
    "link and axes": lambda: fitted(lambda z: np.exp(waves(z) / 2), SHEAR, polynomials(6)),
    "two states": lambda: fitted(log_bowl, np.eye(2), polynomials(2)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_derivatives_agree_with_differences_within_the_samples_and_beyond(name):
    function = FUNCTIONS[name]()
    assert (function.link is None) == (name == "splines")
    x = np.random.default_rng(1).normal(0, 3, (30, len(function.coordinates.axes)))
    assert (np.abs(function.coordinates(x)) > 1).any()
    gradient, hessian = gradient_and_hessian(
        partial(on_any_axes, function), x, np.full_like(x, 1e-4)
    )
    assert_allclose(function.gradient(x), gradient, rtol=1e-5, atol=1e-6)
    assert_allclose(function.hessian(x), hessian, rtol=1e-4, atol=1e-4)


NOISES = {
    "diagonal": lambda rng, n: Diagonal(rng.uniform(0.1, 0.25, (9, n))),
    "full": lambda rng, n: rng.normal(0, 0.12, (n, n)),
    "of the state": lambda rng, n: rng.normal(0, 0.12, (9, n, n)),
    "singular": lambda rng, n: np.outer(np.arange(n) / 8, np.eye(n)[0]),
}


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_mean_under_noise_agrees_with_quadrature(name, noise):
    function = FUNCTIONS[name]()
    n = len(function.coordinates.axes)
    rng = np.random.default_rng(2)
    x = rng.normal(size=(9, n))
    sigma = NOISES[noise](rng, n)
    nodes, weights = gauss_hermite(n, 14)
    points = x + (np.asarray(sigma) @ nodes[:, None, :, None])[..., 0]
    mean = weights @ on_any_axes(function, points)
    effect_of_noise = np.abs(mean - function(x)).max()
    assert_allclose(function.expectation(x, sigma), mean, rtol=0, atol=0.01 * effect_of_noise)


def test_left_out_residuals_are_those_of_fits_without_each_sample():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(12, 4))
    y = rng.normal(size=12)
    weights = rng.uniform(0.5, 2, 12)
    penalty = np.diag([0, 0.1, 0.2, 0.3])
    residuals = LinearSmoother(design, weights, penalty).left_out_residuals(y)
    for k in range(12):
        rows = design.T * np.where(np.arange(12) == k, 0, weights) / 12
        coefficients = np.linalg.solve(rows @ design + penalty, rows @ y)
        assert residuals[k] == pytest.approx(y[k] - design[k] @ coefficients)


def misalignment(found, true):
    """How far the worst of the true axes is from its nearest found one, as 1 - cosine."""
    found, true = (axes / np.linalg.norm(axes, axis=1, keepdims=True) for axes in (found, true))
    return 1 - np.abs(found @ true.T).max(axis=0).min()


def test_projection_pursuit_finds_the_axes_of_the_targets():
    x = np.random.default_rng(0).normal(size=(400, 3))
    y = ((x @ SHEAR.T) ** 4).sum(axis=1)
    axes = pursue_axes(Samples(x, y, np.ones(400)), np.eye(3), polynomials(4), rounds=20)
    assert misalignment(axes, SHEAR) < 1e-8


def test_the_drift_shows_the_axes_in_which_it_is_uncoupled():
    rng = np.random.default_rng(0)
    mixing = np.eye(12) + rng.normal(0, 0.2, (12, 12))
    z = rng.normal(size=(600, 12))
    x = z @ mixing.T
    assert misalignment(axes_of_drift(x, (z - z**3) @ mixing.T), np.linalg.inv(mixing)) < 1e-6
    assert axes_of_drift(x, x @ mixing) is None
    assert axes_of_drift(x * np.arange(12), x**3) is None


@pytest.mark.parametrize("axes", [np.eye(3), SHEAR], ids=["upright", "sheared"])
@pytest.mark.parametrize(
    "sigma", [0.6 * np.eye(3), 0.5 * SHEAR.T, np.diag([0.6, 0.6, 0])], ids=["even", "full", "flat"]
)
def test_it_finds_a_value_that_has_a_closed_form(axes, sigma):
    problem = diffusion_problem(lambda x: np.sin(x @ axes.T + 1).sum(axis=-1), diffusion=sigma)
    model, basis, states = model_and_basis(problem)
    x = states[1]
    variances = ((axes @ sigma) ** 2).sum(axis=1) * 2 / 3  # of the noise that is still to come
    value = np.sin(x @ axes.T + 1) @ np.exp(-variances / 2)
    assert np.abs(model(1, x) - value).mean() < np.abs(basis(1, x) - value).mean() / 10


def test_the_link_fits_a_terminal_cost_that_is_no_sum():
    model, basis, states = model_and_basis(diffusion_problem(log_bowl, dim=10))
    x = states[-1] * 0.9
    error, basis_error = (np.abs(value(3, x) - log_bowl(x)).mean() for value in (model, basis))
    assert error < basis_error / 10


def test_terms_that_turn_sharply_beyond_the_samples_do_not_spoil_fresh_paths():
    """On these samples, the family of least left-out error would lose all gain over the basis."""

    def cosines(x):
        return np.cos(x).prod(axis=-1)

    problem = diffusion_problem(cosines, dim=4, steps=5, diffusion=0.4)
    paths = fk.sample_paths(problem, rest, samples=500, seed=3)
    fresh_states = fk.sample_paths(problem, rest, samples=4000, seed=999).states

    def error(name):
        value = fk.backward_pass(paths, fk.make_estimator(name), QUADRATICS)
        decays = np.exp(-4 * 0.4**2 / 2 * np.linspace(1, 0, 6))
        fitted_values = np.array([value(i, x) for i, x in enumerate(fresh_states)])
        return np.abs(fitted_values - decays[:, None] * cosines(fresh_states)).mean()

    assert error("additive_model") < error("exact_expectation") / 2


def test_taylors_targets_do_not_amplify_the_terms_at_a_kink():
    problem = fk.make_problem("scalar_nonlinear", steps=20)
    entered = [fk.make_estimator("additive_model", targets="taylor_noiseless"), "taylor_noiseless"]
    basis = fk.make_basis("chebyshev", degree=4)
    found = fk.compare(problem, entered, [basis], 1000, 1, drifts="optimal", workers=1)
    model, alone = found.errors["rae"]
    assert model < alone


class Noise:
    """Nothing can be learnt from these targets. They build on the later ones, and have weights."""

    def targets(self, step):
        return step.later_targets / 100 + step.noise[..., 0]

    def weights(self, step):
        return 1 + step.x[..., 0] ** 2


def bowl(x):
    return (x * x).sum(axis=-1)


def wavy_cost(t, x, u):
    return waves(2 * x)


FAR_AWAY = {"away": lambda t, x, rng: np.full_like(x, 5.0)}
FALLBACKS = {
    "noise": lambda: model_and_basis(diffusion_problem(bowl), Noise()),
    "an exact basis": lambda: model_and_basis(diffusion_problem(bowl)),
    "few samples": lambda: model_and_basis(diffusion_problem(waves), samples=30),
    "equal samples": lambda: model_and_basis(diffusion_problem(waves, diffusion=0, x0_spread=None)),
    "far off-policy": lambda: model_and_basis(
        diffusion_problem(bowl, running_cost=wavy_cost, sampling_drifts=FAR_AWAY), drift="away"
    ),
}


@pytest.mark.parametrize("case", FALLBACKS)
def test_it_falls_back_on_the_basis(case):
    model, basis, states = FALLBACKS[case]()
    for i, x in enumerate(states):
        assert_allclose(model(i, x), basis(i, x), atol=1e-9)


def test_it_falls_back_where_one_far_sample_cannot_be_predicted():
    def escape(t, x, rng):
        is_largest = x == x.max(axis=-2, keepdims=True)
        return np.where(is_largest, 3.0, 0.0) * [1, 0, 0]

    def g(x):
        return waves(x) + np.exp(x[..., 0] ** 2 / 4)

    problem = diffusion_problem(g, sampling_drifts={"escape": escape})
    model, basis, states = model_and_basis(problem, drift="escape")
    assert_allclose(model(3, states[3]), basis(3, states[3]))


def test_a_constant_state_and_a_fixed_start_get_no_slope():
    problem = diffusion_problem(waves, x0_spread=None, diffusion=np.diag([0.6, 0, 0.6]))
    model, _, states = model_and_basis(problem)
    assert_array_equal(model.at_step(2).gradient(states[2])[:, 1], 0)
    value = np.sin(1) + np.sin(2) * np.exp(-(0.6**2) / 2)
    assert model(0, problem.x0) == pytest.approx(value, abs=1e-3)


class Spoilt:
    def __init__(self, number):
        self.number = number

    def targets(self, step):
        return np.where(step.noise[..., 0] > 2, self.number, step.y_next)


def test_nan_targets_are_an_error_and_infinite_ones_diverge():
    with pytest.raises(fk.FkreproError, match=r"AdditiveModel\.fit returned NaN at step 2"):
        model_and_basis(diffusion_problem(waves), Spoilt(np.nan))
    model, basis, states = model_and_basis(diffusion_problem(waves), Spoilt(np.inf))
    assert not np.isfinite(basis(1, states[1])).any()
    assert not np.isfinite(model(1, states[1])).any()


def test_a_second_pass_forgets_the_first():
    estimator = fk.make_estimator("additive_model")
    paths = fk.sample_paths(diffusion_problem(lambda x: waves(x @ SHEAR)), rest, samples=200)
    first, second = (fk.backward_pass(paths, estimator, QUADRATICS) for _ in range(2))
    assert_array_equal(first(1, paths.states[1]), second(1, paths.states[1]))


def test_it_conforms_with_noisy_targets_too():
    check_estimator(fk.make_estimator("additive_model", targets="em_noisy"))
