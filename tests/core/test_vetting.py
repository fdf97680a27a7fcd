"""Mistakes in a user's functions are named, and harmless habits are let through."""

import math
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import fit, rest, simple_problem

import fkrepro as fk
from fkrepro.core.fitting.space import Space
from fkrepro.core.problem import bookkeeping_of
from fkrepro.core.vetting.estimator import vet_estimator
from fkrepro.core.vetting.policy import vet_policy, vet_truth
from fkrepro.core.vetting.problem import vetted_problem
from fkrepro.plugins.bases.chebyshev import Chebyshev
from fkrepro.registry.plugins import Registry

pytestmark = pytest.mark.filterwarnings("error")


def sample(policy=rest, **changes):
    return fk.sample_paths(simple_problem(**changes), policy, samples=20)


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("running_cost", lambda t, x, u: x[..., 0] ** 2 + np.sum(u**2)),
        ("running_cost", lambda t, x, u: 1e4 * x[..., 0] ** 2 + 1e-3 * np.sum(u**2)),
        ("running_cost", lambda t, x, u: x[..., 0] ** 2 + (t > 0.7) * np.abs(u).max()),
        ("running_cost", lambda t, x, u: x[..., 0] ** 2 + np.any(x < 0)),
        ("drift", lambda t, x, u: u - x[0]),
        ("drift", lambda t, x, u: u - 0.02 * x[-1]),
        ("drift", lambda t, x, u: u - x / len(x)),
        ("diffusion", lambda t, x: (x / np.linalg.norm(x))[..., None]),
        ("terminal_cost", lambda x: np.sqrt(x[..., 0]) + np.sqrt(x).mean()),
    ],
)
@pytest.mark.parametrize("use", [fk.ground_truth, fk.solve, lambda p: fk.sample_paths(p, rest)])
def test_rows_that_depend_on_each_other_are_refused(name, function, use):
    with pytest.raises(fk.FkreproError, match=f"^{name} gives a point another result"):
        use(simple_problem(**{name: function}))


LAYER = np.linspace(-1, 1, 99, dtype=np.float32)


def bounded_table(t, x, u):
    if (np.abs(x - 1) > 1.5).any():
        raise ValueError("outside the table")
    return u - x


@pytest.mark.parametrize(
    "changes",
    [
        {"drift": bounded_table},
        {"drift": lambda t, x, u: u - x[:, :1]},
        {"drift": lambda t, x, u: u - 300 * np.sign(x - 1)},
        {"drift": lambda t, x, u: u + 30 * x},
        {"drift": lambda t, x, u: np.tanh(np.float32(x) * LAYER) @ LAYER[:, None] / 99},
        {"running_cost": lambda t, x, u: np.log(x[..., 0])},
        {"running_cost": lambda t, x, u: 1},
        {"terminal_cost": lambda x: np.log(np.exp(x - x.max()).sum(axis=-1)) + x.max()},
    ],
)
def test_sound_functions_pass_in_silence(changes):
    problem = simple_problem(**changes)
    vetted_problem(problem)
    assert bookkeeping_of(problem).is_vetted


def test_built_in_problems_pass_in_silence():
    entries = [e for e in Registry().entries if e.kind == "problem" and not e.required]
    for entry in entries:
        vetted_problem(entry.build({}))
    assert len(entries) >= 14


def test_a_problem_is_vetted_once():
    calls = []
    problem = simple_problem(terminal_cost=lambda x: calls.append(1) or x[..., 0])
    vetted_problem(problem)
    calls.clear()
    fk.sample_paths(problem, rest, samples=2)
    assert not calls


def doubles_u(t, x, u):
    u *= 2
    return u


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        (doubles_u, "modifies its input u"),
        (lambda t, x, u: u + np.random.default_rng().normal(), "not deterministic"),
        (lambda t, x, u: u - x + 1e-7 * x.max(), "tolerance of a solver"),
    ],
)
def test_what_could_be_right_gets_a_warning(drift, message):
    with pytest.warns(UserWarning, match=f"drift.*{message}"):
        vetted_problem(simple_problem(drift=drift))


def writes_into_x(t, x, u):
    x -= u
    return -x


def table(t, x, u):
    return u - np.ones(5)[int(t * 5)] * x


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"terminal_cost": lambda x: None}, "^terminal_cost returned None.*return statement"),
        ({"drift": lambda x, u: u}, r"called with the arguments \(t, x, u\)"),
        ({"terminal_cost": lambda t, x: x}, r"called with the arguments \(x\)"),
        ({"drift": writes_into_x}, "drift modifies its input in place"),
        ({"drift": table, "integrator": "rk4"}, "works at t=0, but not at t=1.*rk4"),
        ({"drift": lambda t, x, u: u if x > 0 else -u}, r"np\.where for if"),
        ({"drift": lambda t, x, u: math.sin(x)}, r"np\.sin for math\.sin"),
        ({"drift": lambda t, x, u: {}["mass"]}, "KeyError: 'mass'. Correct it there"),
        ({"drift": lambda t, x, u: [x[..., 0], 1]}, r"np\.stack"),
        ({"drift": lambda t, x, u: np.emath.sqrt(-x)}, "Make it real"),
    ],
)
def test_advice_fits_the_error(changes, message):
    with pytest.raises(fk.FkreproError, match=message) as error:
        fk.ground_truth(simple_problem(**changes))
    assert "x[..., 0]" not in str(error.value)


def reusing(function):
    """``function``, filling and returning one array for each shape."""
    buffers = {}

    def filled(*arguments):
        result = function(*arguments)
        buffer = buffers.setdefault(result.shape, np.empty(result.shape))
        buffer[...] = result
        return buffer

    return filled


def test_functions_may_reuse_their_output_arrays():
    def results(wrap):
        problem = simple_problem(
            drift=wrap(lambda t, x, u: u - np.sin(x)),
            diffusion=wrap(lambda t, x: 1 + x[..., None] ** 2 / 9),
            running_cost=wrap(lambda t, x, u: (x * u)[..., 0]),
            terminal_cost=wrap(lambda x: np.cos(x[..., 0])),
            integrator="rk4",
        )
        paths = fk.sample_paths(problem, wrap(lambda i, x: -x), samples=9)
        basis = Chebyshev(3)
        basis.features = wrap(basis.features)
        estimator = fk.make_estimator("taylor_lambda")
        estimator.targets = wrap(estimator.targets)
        value = fk.backward_pass(paths, estimator, basis)
        return [paths.states, paths.controls, paths.costs, value(1, paths.states[1])]

    for found, expected in zip(results(reusing), results(lambda f: f), strict=True):
        assert_allclose(found, expected, rtol=1e-12)


def test_later_targets_outlive_an_array_that_the_estimator_fills_again():
    class Refills:
        buffer = np.empty((1, 1, 20))

        def targets(self, step):
            self.buffer[...] = step.cost
            self.buffer += step.later_targets
            return self.buffer

    paths = sample()
    assert fit(paths, Refills())(0, [1]) == pytest.approx(paths.costs.sum(axis=0).mean())


def stiff(a, **changes):
    eye = np.eye(2)
    options = {"x0": [1, 1], "horizon": 1, "steps": 100, "B": [[0], [1]], "sigma": eye} | changes
    return fk.LinearQuadratic(A=a, Q=eye, R=1, Qf=eye, **options)


@pytest.mark.parametrize(
    ("a", "integrator", "message"),
    [
        (np.diag([-300, -1]), "euler", "eigenvalue -300.*steps=200, or substeps=2"),
        (np.diag([-300, -1]), "rk4", "rk4 step is unstable.*substeps=2"),
        ([[0, 1], [-2500, -2]], "euler", "-1 ± 50i.*substeps=8"),
    ],
)
def test_an_unstable_step_of_a_stable_drift_gets_a_warning_with_a_cure(a, integrator, message):
    with pytest.warns(UserWarning, match=message):
        vetted_problem(stiff(a, integrator=integrator))
    cured = stiff(a, integrator=integrator, substeps=int(message[-1]))
    assert fk.ground_truth(cured).value(0, cured.x0) < 1e5


def test_only_a_stiff_problem_of_many_states_pays_for_its_jacobian():
    n = 200
    batch_sizes = []

    def with_fastest_rate(fastest):
        rates = np.append(np.ones(n - 1), fastest)

        def drift(t, x, u):
            batch_sizes.append(len(x))
            return -rates * x

        return fk.Problem(
            x0=np.geomspace(1e-3, 1e3, n),
            horizon=1,
            steps=100,
            drift=drift,
            diffusion=1,
            running_cost=lambda t, x, u: u[..., 0] ** 2,
            terminal_cost=lambda x: x[..., 0],
            control_bounds=([-1], [1]),
        )

    vetted_problem(with_fastest_rate(5))
    assert max(batch_sizes) < n
    with pytest.warns(UserWarning, match="eigenvalue -210"):
        vetted_problem(with_fastest_rate(210))


def test_a_swing_that_its_steps_keep_exactly_is_not_called_unstable():
    """Symplectic Euler, written as a drift: its Jacobian looks damped, but each step is neutral."""
    h = 0.05
    with warnings.catch_warnings(action="error"):
        vetted_problem(stiff([[-15 * h, 1], [-15, 0]], horizon=200 * h, steps=200))


def test_a_policy_that_leaves_its_bounds_gets_one_warning():
    limited = {"x0": [3.0], "control_bounds": ([-0.3], [0.3])}
    with pytest.warns(
        UserWarning, match=r"leaves its bounds.*to -6, outside \[-0.3, 0.3\]"
    ) as said:
        sample(lambda i, x: -2 * x, **limited)
    assert len(said) == 1
    sample(lambda i, x: np.clip(np.float32(-2 * x), -0.3, 0.3), **limited)


def test_a_policy_whose_rows_depend_on_each_other_is_refused():
    with pytest.raises(fk.FkreproError, match=r"^policy gives a point another result"):
        sample(lambda i, x: -x / np.linalg.norm(x))
    with pytest.raises(fk.FkreproError, match=r"^policy gives a point another result"):
        vet_policy(simple_problem(), lambda i, x: np.clip(0 * x - 9 * x[-1], -1, 1))
    with pytest.raises(fk.FkreproError, match=r"^policy modifies its input"):
        vet_policy(simple_problem(), lambda i, x: np.negative(x, out=x))

    class Truth:
        policy = staticmethod(rest)

        def value(self, i, x):
            return x[..., 0] + np.sum(x**2)

    with pytest.raises(fk.FkreproError, match="ground truth's value gives a point"):
        vet_truth(simple_problem(), Truth())


def test_vetting_leaves_no_trace_in_a_policy():
    steps = []
    sample(lambda i, x: steps.append(i) or -x)
    assert steps == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"targets": lambda s: s.y_next - s.noise.mean()}, "alone than in a batch"),
        ({"targets": lambda s: s.cost + s.y_next[0]}, "alone than in a batch"),
        ({"targets": lambda s: s.cost + s.later_targets[:, -1:]}, "alone than in a batch"),
        (
            {"weights": lambda step: 1 + (step.x[..., 0] / step.x.max()) ** 2},
            "alone than in a batch",
        ),
        ({"targets": lambda s: s.y_next + np.random.default_rng().normal()}, "not deterministic"),
        ({"targets": lambda s: s.y_next - s.y_bar.mean(axis=-1, keepdims=True)}, None),
        ({"weights": lambda step: np.exp(step.x[..., 0] - step.x.max())}, None),
    ],
)
def test_an_estimator_that_mixes_trials_gets_a_warning(methods, message):
    methods = {"targets": lambda step: step.y_next} | methods
    estimator = type("Mine", (), {key: staticmethod(f) for key, f in methods.items()})()
    with warnings.catch_warnings(record=True, action="always") as caught:
        vet_estimator("mine", estimator, simple_problem(), rest, Space(Chebyshev(2), 1), drift=None)
    assert [message in str(warning.message) for warning in caught] == [True] * bool(message)
    assert np.isfinite(fit(sample(), estimator)(0, [1]))
