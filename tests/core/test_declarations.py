"""What an estimator declares decides how it is called, whatever its arguments are named."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import fit, rest, simple_problem

import fkrepro as fk
from fkrepro.core import compat
from fkrepro.core.backward import backward_steps
from fkrepro.core.estimator import declarations_of
from fkrepro.core.fitting.space import Space
from fkrepro.core.paths import sample_batch
from fkrepro.plugins.estimators import network, paper, rivals

PROBLEM = simple_problem()
PATHS = fk.sample_paths(PROBLEM, rest, drift="kick", samples=40)
BUILT_INS = paper.fkrepro_estimators() | rivals.fkrepro_estimators() | network.fkrepro_estimators()


def fitted_values(estimator):
    return fit(PATHS, estimator)(1, PATHS.states[1])


def first_values_of_two_trials(estimator):
    batch = sample_batch(PROBLEM, rest, None, 20, [0, 1])
    space = Space(fk.make_basis("chebyshev", degree=2), 1, problem=PROBLEM)
    [first_fit] = dict(backward_steps(batch, {"Mine": estimator}, space))[0]
    return first_fit.value(first_fit.at(batch.transitions[0].x))


def declaring(estimator, **declarations):
    vars(estimator).update(declarations)
    return estimator


class Plain:
    def targets(self, step):
        return step.cost + step.y_next


class WithAllMethods(Plain):
    def coefficients(self, step):
        return step.least_squares(step.design, np.full(len(step.x), 2.0))

    def fit(self, X):
        return lambda x: np.full(len(x), 3.0)


@pytest.mark.parametrize(("method", "constant"), [("coefficients", 2.0), ("fit", 3.0)])
def test_the_declared_main_method_is_called(method, constant):
    assert_allclose(fitted_values(declaring(WithAllMethods(), main_method=method)), constant)


def test_a_declared_main_method_needs_no_warning_about_the_others():
    declared = declaring(WithAllMethods(), main_method="targets")
    assert_array_equal(fitted_values(declared), fitted_values(Plain()))
    with pytest.warns(UserWarning, match="declare main_method = 'coefficients'"):
        fitted_values(WithAllMethods())


class BrokenWeights(Plain):
    def weights(self, s):
        return s.misspelt


def test_declared_weights_must_work_whatever_their_argument_is_named():
    with pytest.raises(fk.FkreproError, match=r"BrokenWeights\.weights failed at step 4"):
        fitted_values(declaring(BrokenWeights(), has_weights=True))


def test_weights_that_are_declared_absent_are_not_called():
    unweighted = declaring(BrokenWeights(), has_weights=False)
    assert_array_equal(fitted_values(unweighted), fitted_values(Plain()))


@pytest.mark.parametrize("weights", [lambda s: s.misspelt, lambda s: s.x, lambda s: 1 / 0])
def test_broken_weights_are_an_error_without_a_declaration_too(weights):
    with pytest.raises(fk.FkreproError, match=r"Plain\.weights .* step 4.*has_weights = False"):
        fitted_values(declaring(Plain(), weights=weights))


def test_a_helper_named_weights_is_known_by_the_calls_of_its_estimator():
    class WithHelper:
        def weights(self, x):
            return np.ones(x.shape[:-1])

        def targets(self, step):
            return step.cost + sum(self.weights(x) * step.y_next for x in [step.x])

    with pytest.warns(UserWarning, match="not weighted"):
        assert_array_equal(fitted_values(WithHelper()), fitted_values(Plain()))


def test_only_a_write_into_an_input_gets_the_advice_on_that():
    def adds_in_place(step):
        step.cost += 1

    def has_no_output(step):
        raise RuntimeError("the output layer is missing")

    with pytest.raises(fk.FkreproError, match=r"Write a = a \+ b"):
        fitted_values(declaring(Plain(), targets=adds_in_place))
    with pytest.raises(fk.FkreproError, match=r"the output layer is missing$"):
        fitted_values(declaring(Plain(), targets=has_no_output))


@pytest.mark.parametrize(
    "attributes",
    [
        {"main_method": "newton"},
        {"main_method": np.arange(3)},
        {"has_weights": 3},
        {"needs_rng": "often"},
        {"uses_curvature": 0.5},
    ],
)
def test_a_value_that_could_be_no_declaration_is_the_estimators_own(attributes):
    assert_array_equal(fitted_values(declaring(Plain(), **attributes)), fitted_values(Plain()))


@pytest.mark.parametrize(
    ("attributes", "method"),
    [({"main_method": "fit"}, "fit"), ({"has_weights": True, "weights": np.ones(3)}, "weights")],
)
def test_a_declaration_without_its_method_is_ignored_with_a_warning(attributes, method):
    with pytest.warns(UserWarning, match=rf"no method {method}\(step\)"):
        assert_array_equal(fitted_values(declaring(Plain(), **attributes)), fitted_values(Plain()))


class Dithered:
    def targets(self, step):
        return step.cost + step.y_next + step.rng.normal(size=step.cost.shape)


def test_declaring_random_numbers_changes_no_result():
    declared = first_values_of_two_trials(declaring(Dithered(), needs_rng=True))
    assert_array_equal(declared, first_values_of_two_trials(Dithered()))


def test_an_estimator_gets_random_numbers_though_it_has_needs_rng_false():
    denied = first_values_of_two_trials(declaring(Dithered(), needs_rng=False))
    assert_array_equal(denied, first_values_of_two_trials(Dithered()))


class DrawsLate:
    """It counts its calls, and reads ``step.rng`` only at step 0."""

    calls = 0

    def targets(self, step):
        self.calls += 1
        if step.index == 0:
            step.rng.normal()
        return np.full(step.cost.shape, float(self.calls))


def test_with_a_declaration_each_fit_has_its_own_memory_from_the_start():
    declared = declaring(DrawsLate(), needs_rng=True)
    assert_allclose(first_values_of_two_trials(declared), PROBLEM.steps)
    with pytest.raises(fk.FkreproError, match="remembers later steps"):
        first_values_of_two_trials(DrawsLate())


@pytest.mark.parametrize("name", BUILT_INS)
def test_a_built_in_declares_what_would_have_been_guessed(name):
    estimator = fk.make_estimator(name)
    for attribute in ("main_method", "has_weights", "needs_rng", "uses_curvature"):
        assert compat.declaration(estimator, attribute) is not None
    declared = declarations_of(estimator)
    assert declared.main_method == compat.guess_main_method(estimator)
    assert declared.has_weights == compat.guess_has_weights(estimator)

    class Watcher:
        def targets(self, step):
            watch = compat.CurvatureWatch(step)
            targets = estimator.targets(watch)
            assert watch.curvature_was_read == declared.uses_curvature
            return targets

    if declared.main_method == "targets":
        fitted_values(Watcher())


def test_a_subclass_of_a_built_in_may_add_weights_without_declaring_them():
    class Weighted(paper.EulerMaruyamaNoisy):
        def weights(self, step):
            return np.exp(step.noise[..., 0])

    weighted = fitted_values(Weighted())
    assert_array_equal(weighted, fitted_values(declaring(Weighted(), has_weights=True)))
    assert np.abs(weighted - fitted_values("em_noisy")).max() > 1e-3
