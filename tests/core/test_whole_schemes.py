"""An estimator that brings its own terminal value, by fit_terminal, and its own Z, by z."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from support import fit, integrator, rest, simple_problem

import fkrepro as fk
from fkrepro.testing import check_estimator

QUICK = {"samples": 80, "trials": 2, "workers": 1, "region_paths": 50}


def wave_problem(dim=10, steps=5, sigma=None):
    """dX = σ dW with no control, and g = cos(½Σx)."""
    return fk.Problem(
        x0=np.zeros(dim),
        horizon=1.0,
        steps=steps,
        drift=lambda t, x, u: np.zeros_like(x),
        diffusion=np.eye(dim) if sigma is None else sigma,
        running_cost=lambda t, x, u: 0.0,
        terminal_cost=lambda x: np.cos(x.sum(axis=-1) / 2),
        control_bounds=([0.0], [0.0]),
    )


class Wave:
    """The value of `wave_problem` at time t: exp(-|k|²(1 - t)/2)·cos(½Σx), where k = ½σᵀ1."""

    def __init__(self, problem, t):
        self.k = problem.diffusion.sum(axis=0) / 2
        self.amplitude = np.exp(-(self.k @ self.k) * (1 - t) / 2)

    def __call__(self, x):
        return self.amplitude * np.cos(x.sum(axis=-1) / 2)


class WaveWithZ(Wave):
    """The same, with ``factor`` times the true Z = σᵀ∇V."""

    def __init__(self, problem, t, factor):
        super().__init__(problem, t)
        self.factor = factor

    def z(self, x):
        return -self.factor * self.amplitude * np.sin(x.sum(axis=-1, keepdims=True) / 2) * self.k


class WaveTruth:
    def __init__(self, problem):
        self.problem = problem

    def value(self, i, x):
        return Wave(self.problem, i * self.problem.dt)(x)

    def policy(self, i, x):
        return rest(i, x)


class Exact:
    def fit(self, step):
        return Wave(step.problem, step.time)


class ExactFromG(Exact):
    def fit_terminal(self, step):
        return step.problem.terminal_cost


class ExactWithZ:
    def __init__(self, factor):
        self.factor = factor

    def fit(self, step):
        return WaveWithZ(step.problem, step.time, self.factor)

    def fit_terminal(self, step):
        return WaveWithZ(step.problem, step.problem.horizon, self.factor)


class Regressing:
    """Exact expectations, fitted on the basis."""

    def fit(self, step):
        targets = step.cost + step.expected_value(step.x + step.policy_drift)
        return step.function_of(step.least_squares(step.design, targets))


class Ending(Regressing):
    """`Regressing`, with Ṽ_N = make(step)."""

    def __init__(self, make):
        self.make = make

    def fit_terminal(self, step):
        return self.make(step)


class RandomEnd:
    """Its fit needs what its fit_terminal drew, and adds a draw of its own."""

    def fit_terminal(self, step):
        self.offset = step.rng.normal()
        return self.shifted(step.problem.terminal_cost, self.offset)

    def fit(self, step):
        return self.shifted(step.problem.terminal_cost, self.offset + step.rng.normal())

    @staticmethod
    def shifted(function, offset):
        return lambda x: function(x) + offset


def wave_errors(estimators, problem, **options):
    options = {**QUICK, "truth": WaveTruth(problem), **options}
    return fk.compare(problem, estimators, **options).errors


def column(errors, name, **labels):
    [(label, value)] = labels.items()
    return errors[name][errors[label] == value]


def paths_at_rest(problem=None):
    return fk.sample_paths(problem or integrator(), rest, samples=40)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bases": [{"name": "chebyshev", "degree": 1}, {"name": "chebyshev", "degree": 2}]},
        {"basis": LinearRegression()},
    ],
)
def test_the_exact_value_has_no_error_only_with_fit_terminal(options):
    errors = wave_errors({"ours": Exact(), "own": ExactFromG()}, wave_problem(), **options)
    assert column(errors, "rae", estimator="ours").min() > 0.1
    assert column(errors, "rae", estimator="own").max() < 1e-14


def test_fit_terminal_sees_our_regression_and_then_fit_sees_its_function():
    seen = {}

    class Watching:
        def fit_terminal(self, step):
            seen["terminal"] = step
            return lambda x: np.sin(x[:, 0])

        def fit(self, step):
            seen[step.index] = step
            return lambda x: x[:, 0]

    paths = paths_at_rest(integrator(terminal_cost=lambda x: x[..., 0] ** 4))
    value = fit(paths, Watching())
    final = paths.states[10]
    assert seen["terminal"].index == 9
    assert_allclose(seen["terminal"].later_targets, final[:, 0] ** 4)
    parabola = np.polyval(np.polyfit(final[:, 0], final[:, 0] ** 4, 2), final[:, 0])
    assert_allclose(seen["terminal"].y_next, parabola)
    assert_allclose(seen[9].later_targets, final[:, 0] ** 4)
    assert_allclose(seen[9].y_next, np.sin(final[:, 0]))
    assert_allclose(value(10, final), np.sin(final[:, 0]))
    draws = {step.rng.random() for step in seen.values()}
    assert len(draws) == 11


def test_fit_terminal_changes_neither_the_draws_of_fit_nor_the_other_estimators():
    class Drawing:
        def fit(self, step):
            slope = step.rng.normal()
            return lambda x: slope * x[:, 0]

    class DrawingTwice(Drawing):
        def fit_terminal(self, step):
            return self.fit(step)

    paths = paths_at_rest()
    assert fit(paths, Drawing())(9, [1.0]) == fit(paths, DrawingTwice())(9, [1.0])
    problem = wave_problem(dim=2)
    alone = wave_errors(["em_noisy"], problem)
    beside = wave_errors([ExactFromG(), "em_noisy"], problem)
    assert list(alone["rae"]) == list(column(beside, "rae", estimator="em_noisy"))


def test_g_may_be_returned_even_if_it_gives_one_number_for_all_states():
    paths = paths_at_rest(integrator(terminal_cost=lambda x: 3.0))
    value = fit(paths, Ending(lambda step: step.problem.terminal_cost))
    assert_allclose(value(10, paths.states[10]), 3.0)
    assert_allclose(value(0, [1.0]), fit(paths, "exact_expectation")(0, [1.0]))


def test_each_trial_has_its_own_terminal_value_on_any_number_of_workers():
    problem = wave_problem(dim=2, steps=4)
    options = {**QUICK, "truth": WaveTruth(problem), "steps": [2, 4]}
    one = fk.compare(problem, [RandomEnd()], **options)
    two = fk.compare(problem, [RandomEnd()], **{**options, "workers": 2})
    first_trial = fk.compare(problem, [RandomEnd()], **{**options, "trials": 1})
    assert len(set(one.errors["rae"])) == 4
    assert list(first_trial.errors["rae"]) == list(column(one.errors, "rae", trial=0))
    assert list(two.errors["rae"]) == list(one.errors["rae"])


def test_rollouts_of_a_policy_score_the_terminal_value_too():
    problem = wave_problem(steps=1)
    result = fk.compare(problem, {"ours": Exact(), "own": ExactFromG()}, policy=rest, **QUICK)
    assert column(result.errors, "rae", estimator="ours").min() > 0.05
    assert column(result.errors, "rae", estimator="own").max() < 1e-14


def test_the_leaderboard_counts_the_calls_of_fit_terminal_and_later_calls_of_g():
    def calling_g_twice(step):
        step.problem.terminal_cost(np.tile(step.x_next, (2, 1)))
        return step.value

    entrants = {
        "none": Ending(lambda step: step.value),
        "twice": Ending(calling_g_twice),
        "g": Ending(lambda step: step.problem.terminal_cost),
    }
    problem = simple_problem(domain=([-4], [4]))
    board = fk.leaderboard(entrants, problems={"mine": problem}, trials=1, workers=1)
    calls = {name: set(column(board.errors, "model_calls", estimator=name)) for name in entrants}
    assert calls["none"] == {0}
    assert calls["twice"] == {2 / problem.steps}
    assert min(calls["g"]) > 2 / problem.steps  # each node of the first expectation calls g


def test_check_estimator_calls_fit_terminal_first():
    check_estimator(RandomEnd())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda step: None, r"Ending.fit_terminal returned None at step 9"),
        (lambda step: 1 / 0, r"Ending.fit_terminal failed at step 9: ZeroDivisionError"),
        (lambda step: lambda x: x[:3], r"fit_terminal's function returned the shape \(3, 1\)"),
        (lambda step: lambda x: np.sqrt(-(x[:, 0] ** 2)), r"fit_terminal's function returned NaN"),
        (lambda step: lambda x: step.rng.random(len(x)), r"of step 10 gives other values now"),
    ],
)
def test_a_faulty_fit_terminal_is_named(make, message):
    with pytest.raises(fk.FkreproError, match=message):
        fit(paths_at_rest(), Ending(make))


def test_fit_terminal_without_fit_is_refused():
    class WithTargets:
        def targets(self, step):
            return step.cost + step.y_next

        def fit_terminal(self, step):
            return step.problem.terminal_cost

    with pytest.raises(fk.FkreproError, match=r"works only beside fit\(step\)"):
        fk.compare(wave_problem(), [WithTargets()], **QUICK)


@pytest.mark.parametrize("attribute", [True, lambda x, y: None])
def test_an_option_or_a_helper_named_fit_terminal_is_passed_over_with_a_warning(attribute):
    paths = paths_at_rest()
    estimator = Regressing()
    estimator.fit_terminal = None
    expected = fit(paths, estimator)(0, [1.0])
    estimator.fit_terminal = attribute
    with pytest.warns(UserWarning, match="cannot be called with a step"):
        assert fit(paths, estimator)(0, [1.0]) == expected


SKEWED = [[1.0, 0.7], [-0.2, 0.4]]


@pytest.mark.parametrize("options", [{}, {"steps": [2, 4, 8]}])
def test_a_z_that_is_twice_the_true_one_has_the_error_one(options):
    estimators = {"true": ExactWithZ(1), "twice": ExactWithZ(2)}
    errors = wave_errors(estimators, wave_problem(dim=2, steps=8, sigma=SKEWED), **options)
    assert_allclose(column(errors, "gradient_rae", estimator="true"), 0, atol=1e-5)
    assert_allclose(column(errors, "gradient_rae", estimator="twice"), 1, atol=1e-5)
    assert_allclose(errors["rae"], 0, atol=1e-14)


def test_a_function_without_z_is_measured_by_its_gradient_beside_others_that_have_one():
    class Tossing(ExactWithZ):
        def fit_terminal(self, step):
            has_z = step.rng.random() < 0.5
            return super().fit_terminal(step) if has_z else step.problem.terminal_cost

    problem = wave_problem(dim=2, steps=1, sigma=SKEWED)
    errors = wave_errors({"toss": Tossing(3), "g": ExactFromG()}, problem, trials=8)
    of_gradient = column(errors, "gradient_rae", estimator="g")[0]
    tossed = column(errors, "gradient_rae", estimator="toss")
    assert_allclose([tossed.min(), tossed.max()], [of_gradient, 2], atol=1e-5)


def with_z(z):
    def function(x):
        return x[:, 0]

    function.z = z
    return function


def test_a_z_of_the_wrong_shape_is_named():
    with pytest.raises(fk.FkreproError, match=r"function's z returned the shape \(50,\) at step 5"):
        wave_errors([Ending(lambda step: with_z(lambda x: x[:, 0]))], wave_problem(dim=2))


class WithUndefinedSlope:
    """The exact value times ``factor``, with a ``method`` that is NaN wherever x₁ is positive."""

    def __init__(self, method, factor=1.0):
        self.method = method
        self.factor = factor

    def fit(self, step):
        function = Wave(step.problem, step.time)
        function.amplitude *= self.factor
        setattr(function, self.method, lambda x: np.where(x[:, :1] > 0, np.nan, x))
        return function

    def fit_terminal(self, step):
        return step.problem.terminal_cost


@pytest.mark.parametrize("method", ["z", "gradient"])
def test_a_slope_that_is_nan_is_named_and_only_the_error_of_z_counts_as_diverged(method):
    with pytest.warns(UserWarning, match=rf"Slope\.fit's function .* its {method} is NaN"):
        errors = wave_errors([WithUndefinedSlope(method)], wave_problem(dim=2))
    assert np.isinf(errors["gradient_rae"]).all()
    assert_allclose(errors["rae"], 0, atol=1e-14)


@pytest.mark.filterwarnings("error:.*is NaN")
@pytest.mark.parametrize("factor", [1e40, np.inf])
def test_the_slope_of_a_function_that_has_diverged_is_not_blamed(factor):
    errors = wave_errors([WithUndefinedSlope("gradient", factor)], wave_problem(dim=2))
    assert np.isinf(errors["gradient_rae"]).all()
    assert (errors["rae"] > 1e30).all()


def test_check_estimator_takes_a_z_that_disagrees_with_the_values():
    check_estimator(Ending(lambda step: with_z(np.cos)))


@pytest.mark.parametrize(
    ("z", "message"),
    [
        (lambda x: x[:, :1], "z returned the shape"),
        (lambda x: x * np.nan, "returned NaN"),
        (lambda x: x - x.mean(axis=0), "z of Ending.fit_terminal's function"),
    ],
)
def test_check_estimator_finds_a_faulty_z(z, message):
    with pytest.raises(AssertionError, match=message):
        check_estimator(Ending(lambda step: with_z(z)))


def test_a_z_that_is_trained_in_place_is_scored_as_it_was_at_its_step_in_every_trial():
    class InPlace(ExactWithZ):
        def fit_terminal(self, step):
            self.latest = super().fit_terminal(step)
            return self.latest

        def fit(self, step):
            self.latest.factor = 0
            self.latest = super().fit(step)
            return self.latest

    errors = wave_errors([InPlace(2)], wave_problem(dim=2))
    assert_allclose(errors["gradient_rae"], 1, atol=1e-5)


def test_a_helper_named_z_is_passed_over_with_a_warning():
    problem = wave_problem(dim=2)
    expected = wave_errors([Ending(lambda step: with_z(None))], problem)
    with pytest.warns(UserWarning, match="z cannot be called with the states alone"):
        errors = wave_errors([Ending(lambda step: with_z(lambda x, scale: x))], problem)
    assert list(errors["gradient_rae"]) == list(expected["gradient_rae"])
