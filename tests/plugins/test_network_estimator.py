import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import rest, simple_problem

import fkrepro as fk
from fkrepro.numerics.differences import gradient_and_hessian
from fkrepro.numerics.quadrature import gauss_hermite
from fkrepro.testing import check_estimator

QUADRATICS = fk.make_basis("chebyshev", degree=2)
WAVY = simple_problem(
    x0=[0.5, 0.0],
    x0_spread=0.5,
    diffusion=lambda t, x: 0.4 + 0.1 * np.sin(x),
    running_cost=lambda t, x, u: np.sin(2 * x[..., 0] + x[..., 1]),
)
PATHS = fk.sample_paths(WAVY, rest, samples=300)


def test_its_derivatives_and_mean_agree_with_differences_and_quadrature():
    value, x = (
        fk.backward_pass(PATHS, fk.make_estimator("network"), QUADRATICS),
        PATHS.states[2, :9],
    )
    gradient, hessian = gradient_and_hessian(lambda x: value(2, x), x, np.full_like(x, 1e-4))
    assert np.ptp(hessian[:, 0, 0]) > 0.1  # so the layer is in use
    assert_allclose(value.gradient(2, x), gradient, atol=1e-6)
    assert_allclose(value.hessian(2, x), hessian, atol=1e-4)
    sigma = np.random.default_rng(0).normal(0, 0.2, (9, 2, 2))
    mean = sum(p * value(2, x + sigma @ w) for w, p in zip(*gauss_hermite(2, 40), strict=True))
    assert_allclose(value.at_step(2).expectation(x, sigma), mean, atol=1e-9)


def test_it_learns_what_the_basis_cannot():
    entered = ["network", "exact_expectation"]
    found = fk.compare(WAVY, entered, [QUADRATICS], 300, 2, workers=1, policy=rest, rollouts=64)
    network, alone = found.errors["rae"].reshape(2, 2)
    assert (network < alone / 4).all()


class Noise:
    """Nothing can be learnt from these targets. They build on the later ones, and have weights."""

    def targets(self, step):
        return step.later_targets / 100 + step.noise[..., 0]

    def weights(self, step):
        return 1 + step.x[..., 0] ** 2


def test_it_falls_back_on_the_basis_and_gives_its_source_the_step_that_it_would_have_had():
    network, alone = (
        fk.backward_pass(PATHS, estimator, QUADRATICS)
        for estimator in (fk.make_estimator("network", targets=Noise()), Noise())
    )
    for i, x in enumerate(PATHS.states):
        assert_allclose(network(i, x), alone(i, x), atol=1e-10)


class Unweighted:
    def targets(self, step):
        return step.cost + step.expected_value(step.x_mean)


def fitted_values(source):
    value = fk.backward_pass(PATHS, fk.make_estimator("network", targets=source), QUADRATICS)
    return value(1, PATHS.states[1])


def test_its_source_may_keep_an_array_under_the_name_weights():
    source = Unweighted()
    source.weights = np.array([0.25, 0.75])
    assert_array_equal(fitted_values(source), fitted_values(Unweighted()))


@pytest.mark.parametrize(
    ("method", "result", "message"),
    [
        ("targets", np.zeros(3), r"Unweighted.targets returned the shape \(3,\) at step 4"),
        ("weights", -1.0, "Unweighted.weights returned -1 at step 4"),
        ("weights", 0.0, "Unweighted.weights returned only zeros at step 4"),
        ("weights", np.nan, "Unweighted.weights returned NaN or infinity at step 4"),
    ],
)
def test_a_faulty_source_gets_the_error_that_it_would_get_alone(method, result, message):
    source = Unweighted()
    setattr(source, method, lambda step: result)
    with pytest.raises(fk.FkreproError, match=message):
        fk.backward_pass(PATHS, source, QUADRATICS)
    with pytest.raises(fk.FkreproError, match=message):
        fitted_values(source)


class ReadsCurvature(Unweighted):
    def targets(self, step):
        return super().targets(step) + 0 * step.trace_m_bar


def test_a_declaration_about_the_curvature_overrules_what_the_source_reads():
    def declaring(source, uses_curvature):
        source.uses_curvature = uses_curvature
        return source

    sharp = fitted_values(Unweighted())
    smooth = fitted_values(ReadsCurvature())
    assert np.abs(sharp - smooth).max() > 1e-6
    assert_array_equal(fitted_values(declaring(Unweighted(), True)), smooth)
    assert_array_equal(fitted_values(declaring(ReadsCurvature(), False)), sharp)


def test_an_estimator_without_targets_is_refused():
    with pytest.raises(fk.FkreproError, match="has no targets"):
        fk.make_estimator("network", targets="implicit")


def test_taylors_step_does_not_amplify_the_layer_at_a_kink():
    problem = fk.make_problem("scalar_nonlinear", steps=20)
    entered = [
        fk.make_estimator("network", targets={"name": "taylor_noiseless"}),
        "taylor_noiseless",
    ]
    found = fk.compare(problem, entered, None, 256, 2, "optimal", workers=1, region_paths=200)
    network, alone = found.errors["rae"].reshape(2, 2)
    assert (network < 1.5 * alone).all()


def test_its_default_targets_are_the_built_in_ones_even_if_a_plugin_takes_their_name(tmp_path):
    expected = fitted_values("exact_expectation")
    plugin = tmp_path / "namesake.py"
    plugin.write_text(
        "import fkrepro as fk\n"
        "@fk.hookimpl\n"
        "def fkrepro_estimators():\n"
        "    return {'exact_expectation': lambda: fk.make_estimator('em_noisy')}\n",
        encoding="utf-8",
    )
    with pytest.warns(UserWarning, match="in place of the built-in"):
        fk.load_plugin(plugin)
    assert_array_equal(fitted_values("exact_expectation"), expected)
    assert_array_equal(fitted_values({"name": "exact_expectation"}), fitted_values("em_noisy"))


def cone(x):
    return np.sqrt(0.05 + (x * x).sum(axis=-1))


def test_with_terminal_the_layer_fits_g_too():
    problem = simple_problem(x0=[0.5, 0.0], x0_spread=0.5, diffusion=0.5, terminal_cost=cone)
    paths = fk.sample_paths(problem, rest, samples=300)
    x = np.random.default_rng(0).normal(0, 0.4, (200, 2))
    with_g, without_g = (
        fk.backward_pass(paths, fk.make_estimator("network", terminal=terminal), QUADRATICS)(5, x)
        for terminal in (True, False)
    )
    assert np.abs(with_g - cone(x)).mean() < np.abs(without_g - cone(x)).mean() / 10


def test_with_terminal_it_keeps_the_fit_of_a_g_that_the_basis_spans():
    with_g, without_g = (
        fk.backward_pass(PATHS, fk.make_estimator("network", terminal=terminal), QUADRATICS)
        for terminal in (True, False)
    )
    assert_array_equal(with_g(5, PATHS.states[5]), without_g(5, PATHS.states[5]))


def test_with_terminal_it_conforms():
    check_estimator(fk.make_estimator("network", terminal=True))
