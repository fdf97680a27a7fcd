import copy
import pydoc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from support import fit, random_lq, rest, simple_problem

import fkrepro as fk


def test_paths_follow_the_forward_equation_under_a_randomised_drift():
    problem, rates = random_lq(0, 3), []

    def drift(t, x, rng):
        rates.append(t - x + rng.normal(size=x.shape))
        return rates[-1]

    paths = fk.sample_paths(problem, fk.ground_truth(problem).policy, drift=drift, samples=7)
    moves = np.array(rates) * problem.dt + paths.noise @ problem.sigma.T * problem.dt**0.5
    assert_allclose(np.diff(paths.states, axis=0), moves, atol=1e-14)


def test_a_seed_fixes_the_noise_under_every_drift():
    def noise(seed, drift):
        return fk.sample_paths(simple_problem(), rest, drift=drift, samples=5, seed=seed).noise

    assert np.array_equal(noise(1, None), noise(1, lambda t, x, rng: rng.normal(size=x.shape)))
    assert not np.array_equal(noise(1, None), noise(2, None))


def test_girsanov_weights_are_the_ratio_of_the_transition_densities():
    problem = simple_problem()
    paths = fk.sample_paths(problem, rest, drift=lambda t, x, rng: np.sin(x), samples=9)
    x, dt = paths.states[..., 0], problem.dt
    on, off = (
        norm.logpdf(x[1:], x[:-1] + k * dt, 0.5 * dt**0.5) for k in (-x[:-1], np.sin(x[:-1]))
    )
    assert_allclose(paths.girsanov_weights()[1:], np.exp((on - off).cumsum(axis=0)))
    assert_allclose(np.exp(paths.girsanov_weights(log=True)), paths.girsanov_weights())


def test_rk4_is_of_fourth_order():
    def error(substeps):
        problem = simple_problem(steps=2, integrator="rk4", substeps=substeps)
        return problem.displacement(0, np.ones(1), np.zeros(1))[0] - np.expm1(-0.5)

    assert np.log2(error(4) / error(8)) == pytest.approx(4, abs=0.1)


def test_rae_and_its_region_follow_the_paper():
    problem = random_lq(2, 1, steps=1)
    truth = fk.ground_truth(problem)
    region = fk.confidence_region(problem, truth)
    mean = problem.x0 + problem.displacement(0, problem.x0, truth.policy(0, problem.x0))
    assert_allclose(region.points(1)[[0, -1]], [mean - 1, mean + 1], atol=0.06)
    average = truth.value(1, region.points(1)).mean()
    assert region.rae(lambda i, x: np.full(len(x), average)) == pytest.approx([1])
    assert region.rae(lambda i, x: np.full(len(x), np.nan)) == [np.inf]


def test_the_rae_is_defined_without_a_terminal_cost():
    problem = lq(Qf=np.zeros((2, 2)))
    truth = fk.ground_truth(problem)
    value = fit(fk.sample_paths(problem, truth.policy, samples=20))
    assert fk.confidence_region(problem, truth, paths=50).rae(value).max() < 1e-9


def test_a_basis_that_is_undefined_outside_its_box_is_named():
    class Arccos:
        def size(self, dim):
            return 3

        def features(self, z):
            return np.cos(np.arange(3) * np.arccos(z.round(12)))

        def derivative(self, z, axes):
            return self.features(z)

    paths = fk.sample_paths(simple_problem(steps=20), rest, samples=3)
    with pytest.raises(fk.FkreproError, match=r"Arccos\.features returned NaN at step"):
        fk.backward_pass(paths, fk.make_estimator("taylor_noiseless"), Arccos())


def sample(**changes):
    return fk.sample_paths(simple_problem(**changes), rest, samples=20)


def lq(**changes):
    eye = np.eye(2)
    good = {"x0": [1, 0], "horizon": 1, "steps": 2, "A": eye, "B": eye, "sigma": eye}
    return fk.LinearQuadratic(**{**good, "Q": eye, "R": eye, "Qf": eye, **changes})


class Returns:
    def __init__(self, function):
        self.targets = function


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: sample(running_cost=lambda t, x, u: np.sum(x**2)), "running_cost.*axis=-1"),
        (lambda: sample(x0=[True]), "x0=.*not an array of numbers"),
        (lambda: sample(x0=np.ones(9, bool)), r"x0=\[(True, ){6}\.\.\.\] is not an array"),
        (lambda: fk.confidence_region(simple_problem(), None), "truth=None"),
        (lambda: fk.make_estimator("taylor_noisless"), "Did you mean 'taylor_noiseless'"),
        (lambda: fk.make_basis("chebyshev", degre=3), "'degre'. Did you mean 'degree'"),
        (lambda: fk.make_basis("chebyshev", degree="two"), "degree='two'.*number"),
        (lambda: fk.make_basis("chebyshev", degree=-1), "degree=-1.*0 or more"),
        (lambda: fk.make_problem("linear_quadratic", x0=[1]), "lacks options.*horizon"),
        (lambda: sample(steps=0), "steps=0.*1 or more"),
        (lambda: sample(horizon=np.nan), "horizon=nan.*finite"),
        (lambda: sample(x0=[np.nan]), "x0=.*NaN"),
        (lambda: sample(x0=["a"]), "x0=.*not an array of numbers"),
        (lambda: sample(control_bounds=([1], [-1])), "control_bounds=.*is empty"),
        (lambda: sample(diffusion=np.eye(2)), r"diffusion=.*shape \(1, k\)"),
        (lambda: lq(B=[[1], [2], [3]]), r"B=.*shape \(3, 1\)"),
        (lambda: lq(R=[[1, 0], [0, -1]]), "R=.*not positive definite"),
        (lambda: sample(running_cost=lambda t, x, u: x), "running_cost returned the shape.*step 0"),
        (
            lambda: sample(drift=lambda t, x, u: x * (np.nan if t > 0.5 else 1)),
            "drift.*NaN at step 3",
        ),
        (lambda: sample(diffusion=lambda t, x: np.sqrt(-x)[..., None]), "diffusion returned NaN"),
        (lambda: sample(drift=lambda t, x, u: x[5]), "drift failed at step 0 with IndexError"),
        (lambda: fit(sample(terminal_cost=lambda x: np.nan)), "terminal_cost.*NaN at step 5"),
        (lambda: fk.sample_paths(fk.make_problem("scalar_nonlinear"), rest), "escape to infinity"),
        (lambda: fk.sample_paths(simple_problem(), lambda i, x: x.T), "policy returned"),
        (lambda: fk.sample_paths(simple_problem(), rest, drift="best"), "Unknown sampling drift"),
        (lambda: fk.sample_paths(simple_problem(), rest, samples=10**13), "GiB of memory"),
        (lambda: fk.sample_paths(simple_problem(), rest, seed=-1), "seed=-1"),
        (lambda: fk.sample_paths("cartpole_lqr", rest), "make_problem"),
        (lambda: fit(sample(), degree=25), "samples=20 is fewer than the 26"),
        (lambda: fit(sample(), Returns(lambda step: step.x)), "targets returned the shape"),
        (lambda: fit(sample(), Returns(lambda step: step.cost * np.nan)), "NaN at step 4"),
        (lambda: fit(sample())(6, [1]), "i=6.*0 to 5"),
        (lambda: fit(sample())(1, [1, 2]), r"shape \(\.\.\., 1\)"),
    ],
)
def test_bad_input_is_named(action, message):
    with pytest.raises(fk.FkreproError, match=message):
        action()


def test_results_say_what_they_are():
    paths, steps = sample(), []
    value = fit(paths, Returns(lambda step: steps.append(repr(step)) or step.cost))
    assert "20 on-policy samples" in repr(paths)
    assert "3 functions of 1 states from Chebyshev(degree=2, penalty=0.0)" in repr(value)
    assert steps[0].startswith("<Step 4, on-policy")
    assert repr(fk.make_estimator("taylor_lambda", lam=0.5)) == "TaylorLambda(lam=0.5)"
    assert "2 states" in repr(fk.ground_truth(lq()))


@pytest.mark.parametrize("name", ["Problem", "LinearQuadratic", "Step", "Paths", "ValueFunction"])
def test_help_is_readable(name):
    text = pydoc.render_doc(getattr(fk, name), renderer=pydoc.plaintext)
    assert max(map(len, text.splitlines())) <= 220


def test_a_value_plots_itself_over_its_samples():
    paths = sample()
    value = fit(paths)
    [axes] = value.plot(steps=[3]).axes
    x, y = axes.lines[0].get_data()
    assert_allclose(x[[0, -1]], [paths.states[3].min(), paths.states[3].max()])
    assert_allclose(y, value(3, x[:, None]))


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_of_paths_keeps_the_class_of_a_problem_from_a_script(duplicate):
    script = {"__name__": "__main__", "fk": fk}
    exec("class MyProblem(fk.Problem): pass", script)
    problem = script["MyProblem"](
        x0=[1.0],
        horizon=1.0,
        steps=2,
        drift=lambda t, x, u: u - x,
        diffusion=0.5,
        running_cost=lambda t, x, u: x[..., 0] ** 2,
        terminal_cost=lambda x: x[..., 0] ** 2,
        control_bounds=([-1.0], [1.0]),
    )
    classes_seen = set()

    class Recorder:
        def targets(self, step):
            classes_seen.add(type(step.problem))
            return step.cost + step.y_next

    paths = fk.sample_paths(problem, rest, samples=20)
    fit(duplicate(paths), Recorder())
    assert classes_seen == {script["MyProblem"]}
    assert np.array_equal(duplicate(paths).costs, paths.costs)
