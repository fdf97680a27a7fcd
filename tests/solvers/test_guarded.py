"""The default method, against the grid's optimal policies."""

from types import SimpleNamespace

import numpy as np
import pytest
from control_problems import scalar_problem
from numpy.random import default_rng
from numpy.testing import assert_allclose
from scipy.special import ndtr

import fkrepro as fk
from fkrepro.core.control.probes import Probes
from fkrepro.core.probing.scales import cheapest_state, control_reach
from fkrepro.core.rollout import roll_out
from fkrepro.solvers import METHODS
from fkrepro.solvers.first_plan import exact_plan
from fkrepro.solvers.guarded.axes import Axes
from fkrepro.solvers.guarded.boxes import Box
from fkrepro.solvers.guarded.designs import fine_design
from fkrepro.solvers.guarded.structure import is_linear_quadratic, structure_of
from fkrepro.solvers.guarded.trusted_fit import frame_of
from fkrepro.solvers.ilqr import Feedback

# A good solve stays quiet.
pytestmark = [pytest.mark.usefixtures("few_shared_rollouts"), pytest.mark.filterwarnings("error")]
UNBOUNDED = ([-np.inf], [np.inf])


def solve(problem, **options):
    return fk.solve(problem, **{"rollouts": 100, "iterations": 3, **options})


def gap(problem, solution, optimal=None):
    optimal = optimal or fk.ground_truth(problem).policy
    ours, best = (roll_out(problem, p, 2000, 99).mean for p in (solution.policy, optimal))
    return (ours - best) / abs(best)


def square(v):
    return (v * v).sum(axis=-1)


def rare_penalty(**changes):
    """Most of the cost comes from the few paths that end below zero."""
    settings = {
        "x0": [0.4],
        "steps": 6,
        "drift": lambda t, x, u: u,
        "diffusion": 0.4,
        "running_cost": lambda t, x, u: square(u),
        "terminal_cost": lambda x: 10 * (1 - np.tanh(25 * x[..., 0])),
    }
    return scalar_problem(**settings | changes)


NONLINEAR = {
    "fuel": scalar_problem(),
    "not affine": scalar_problem(drift=lambda t, x, u: np.sin(2 * x) + 3 * np.tanh(u)),
    "varying": scalar_problem(
        drift=lambda t, x, u: np.cos(3 * t) * x + (1 + t) * u,
        diffusion=lambda t, x: (0.3 + 0.2 * np.sin(x))[..., None],
    ),
    "negative": scalar_problem(
        running_cost=lambda t, x, u: u[..., 0] ** 2,
        terminal_cost=lambda x: -4 * np.exp(-(x[..., 0] ** 2)),
        control_bounds=UNBOUNDED,
    ),
    "two goals": scalar_problem(
        x0=[0.0],
        drift=lambda t, x, u: u,
        running_cost=lambda t, x, u: square(u),
        terminal_cost=lambda x: 10 * np.minimum(square(x - 1), square(x + 1.2)),
        control_bounds=UNBOUNDED,
    ),
    "dead zone in generous bounds": scalar_problem(
        drift=lambda t, x, u: 4 * u * (u > 0.05),
        running_cost=lambda t, x, u: 4 * u[..., 0] ** 2 * (u[..., 0] > 0.05),
        control_bounds=([0], [16]),
    ),
    "rare penalty": rare_penalty(),
    "escaping": scalar_problem(
        x0=[2.0],
        steps=25,
        drift=lambda t, x, u: x**2 + u,
        running_cost=lambda t, x, u: u[..., 0] ** 2,
        control_bounds=([-60], [60]),
    ),
}


@pytest.mark.parametrize("name", NONLINEAR)
def test_guarded_comes_near_the_optimum_of_the_grid(name):
    assert gap(NONLINEAR[name], solve(NONLINEAR[name])) < 0.005


def test_a_rare_penalty_under_controlled_noise_is_no_ruin(tmp_path):
    problem = rare_penalty(diffusion=lambda t, x, u: 0.4 * np.sqrt(1 + 0.02 * u**2))
    solution = solve(problem)
    assert gap(problem, solution) < 0.03

    solution.save(tmp_path / "policy.npz")
    loaded, x = fk.load_solution(tmp_path / "policy.npz", problem), np.linspace(-1, 2, 9)[:, None]
    assert loaded.policy(5, x).tolist() == solution.policy(5, x).tolist()
    assert repr(loaded) == repr(solution)


def test_a_fit_keeps_the_shape_of_a_valley_beside_a_cliff():
    design = fine_design(Axes(np.eye(1), np.zeros((1, 1))), default_rng(0))
    x = design.z.T
    fit, _ = Box(design, frame_of(np.zeros(1), np.eye(1)), x).fit(square(x) + 1e3 * (x[:, 0] > 0.5))
    valley = np.linspace(-0.3, 0.1, 50)
    assert_allclose(fit.value_and_gradient(valley[None])[0], valley**2, atol=0.01)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_narrow_penalty_is_seen_and_avoided_by_an_unbounded_control(seed):
    """A grid of 4,000 nodes gives the optimum 0.036, and the quadratic part's own policy 1.2."""
    problem = fk.Problem(
        x0=[0],
        horizon=1,
        steps=10,
        drift=lambda t, x, u: u,
        diffusion=0.5,
        running_cost=lambda t, x, u: square(u) / 2,
        terminal_cost=lambda x: square(x) / 10 + 300 * (abs(x[..., 0] - 1.35) < 0.15),
        control_bounds=([-np.inf], [np.inf]),
    )
    assert fk.solve(problem, seed=seed, rollouts=50_000).cost < 0.06


def test_a_jump_is_avoided_where_the_control_sets_the_noise():
    """Rest costs -1, and its paths never near the jump. The reference is dynamic programming."""
    problem = scalar_problem(
        x0=[1.0],
        steps=4,
        drift=lambda t, x, u: 0.3 * u,
        diffusion=lambda t, x, u: 0.02 + 0.4 * u,
        running_cost=lambda t, x, u: 0 * u[..., 0],
        terminal_cost=lambda x: 30 * (x[..., 0] < 0.4) - x[..., 0],
        control_bounds=([0], [2]),
    )
    edges, u = np.linspace(-1.6, 5.4, 701), np.linspace(0, 2, 21)[:, None, None]
    x = (edges[1:] + edges[:-1]) / 2
    below = ndtr((edges[1:-1] - x[:, None] - 0.3 * u / 4) / ((0.02 + 0.4 * u) / 2))
    moves, value = np.diff(below, prepend=0, append=1), problem.terminal_value(x[:, None])
    for _ in range(4):
        value = (moves @ value).min(axis=0)
    with pytest.warns(UserWarning, match="The cost jumps and the control sets the noise"):
        found = solve(problem, rollouts=10_000)
    assert found.cost == pytest.approx(np.interp(1, x, value), abs=3 * found.standard_error + 0.03)


def selling(bound):
    """The price is a martingale, so the best rate of selling is a multiple of what is left."""
    return fk.Problem(
        x0=[2, 50],
        horizon=1,
        steps=6,
        drift=lambda t, x, u: u * [-1, 0],
        diffusion=[0, 15],
        running_cost=lambda t, x, u: x[..., 0] ** 2 - u[..., 0] * (x[..., 1] - u[..., 0] / 5),
        terminal_cost=lambda x: 3 * x[..., 0] ** 2 - x[..., 0] * x[..., 1],
        control_bounds=([-bound], [bound]),
    )


@pytest.mark.parametrize("bound", [np.inf, 20])
def test_the_plan_is_exact_where_the_costs_are_saddles(bound):
    problem, p = selling(bound), 3
    solution = solve(problem, iterations=1)
    for i in reversed(range(6)):
        gain = p / (1 / 5 + p / 6)
        p = 1 / 6 + gain / 5
        assert solution.policy(i, [0.5, 70]) == pytest.approx(0.5 * gain, rel=1e-3)


def test_a_quadratic_cost_without_a_minimum_has_no_exact_plan():
    problem = scalar_problem(
        drift=lambda t, x, u: u,
        running_cost=lambda t, x, u: square(u),
        terminal_cost=lambda x: -5 * square(x),
        control_bounds=UNBOUNDED,
    )
    rest = Feedback(problem, *(np.zeros((problem.steps, *shape)) for shape in ([1], [1], [1, 1])))
    assert exact_plan(measured(problem)[0], rest) is None


@pytest.mark.parametrize(("n", "goal"), [(40, 2), (12, 25)])
def test_the_plan_finds_the_bottom_of_a_concave_funnel(n, goal, monkeypatch):
    monkeypatch.setitem(METHODS, "guarded", lambda search: None)
    problem = fk.Problem(
        x0=np.zeros(n),
        horizon=1,
        steps=10,
        drift=lambda t, x, u: 2 * u,
        diffusion=0.4,
        running_cost=lambda t, x, u: square(u),
        terminal_cost=lambda x: 800 * np.log1p(square(x - goal)),
        control_bounds=(np.full(n, -np.inf), np.full(n, np.inf)),
    )
    assert gap(problem, solve(problem), lambda i, x: (goal - x) / (2 - i / 5)) < 0.01


def wells(n, steering=lambda u: u, mixing=None, shift=0.0):
    """n equal wells with a barrier that the noise does not cross, seen as x = mixing·y + shift."""
    mixing = np.eye(n) if mixing is None else mixing
    inverse = np.linalg.inv(mixing)

    def own(x):
        return (x - shift) @ inverse.T

    return fk.Problem(
        x0=shift - mixing.sum(axis=1),
        horizon=1.0,
        steps=16,
        drift=lambda t, x, u: (steering(u) + 3 * own(x) * (1 - own(x) ** 2)) @ mixing.T,
        diffusion=0.3 * mixing,
        running_cost=lambda t, x, u: square(u) / 2,
        terminal_cost=lambda x: 1.5 * square(own(x) - 1),
        control_bounds=(np.full(n, -6), np.full(n, 6)),
    ), own


@pytest.mark.parametrize(
    ("n", "steering"),
    [(2, np.positive), (3, np.positive), (5, np.positive), (5, lambda u: 6 * np.tanh(u / 6))],
    ids=["plane", "few controls", "many controls", "not affine"],
)
def test_it_crosses_barriers_in_any_coordinates_and_the_policy_can_be_stored(n, steering, tmp_path):
    rng = np.random.default_rng(n)
    problem, own = wells(n, steering, 100 * rng.normal(size=(n, n)), 1e4 * rng.normal(size=n))
    one = fk.ground_truth(wells(1, steering)[0]).policy
    solution = solve(problem, iterations=1)
    assert solution.phases == ("exploration",)
    assert gap(problem, solution, lambda i, x: one(i, own(x)[..., None])[..., 0]) < 0.005

    solution.save(tmp_path / "policy.npz")
    assert np.load(tmp_path / "policy.npz")["format_version"] == (4 if n == 2 else 2)
    loaded, x = fk.load_solution(tmp_path / "policy.npz", problem), problem.x0 + rng.normal(size=n)
    assert_allclose(loaded.policy(3, x), solution.policy(3, x), rtol=1e-12)
    assert loaded.phases == solution.phases


def test_the_way_that_the_noise_is_written_does_not_matter():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
    problem, own = wells(5, mixing=rotation)
    alone = wells(1)[0]
    problem.diffusion, alone.diffusion = np.eye(5), np.eye(1)  # I has the law of the rotation
    one = fk.ground_truth(alone).policy
    solution = solve(problem, iterations=1)
    assert gap(problem, solution, lambda i, x: one(i, own(x)[..., None])[..., 0]) < 0.002


def test_the_terminal_cost_joins_the_basis_where_the_value_follows_it(tmp_path):
    problem = fk.make_problem("hjb_log", dim=8, steps=5)
    solution = solve(problem)
    assert gap(problem, solution) < 0.003
    solution.save(tmp_path / "policy.npz")
    again = fk.load_solution(tmp_path / "policy.npz", problem)
    assert_allclose(again.policy(2, np.ones(8)), solution.policy(2, np.ones(8)), rtol=1e-12)


def test_the_network_learns_what_noise_that_grows_with_the_state_does(tmp_path):
    """iLQR ignores this noise. The reference is the Riccati recursion that allows for it."""
    n, dt, level = 8, 0.2, 0.7
    a = 1.5 * (np.eye(n, k=1) - np.eye(n, k=-1))
    problem = fk.Problem(
        x0=np.ones(n),
        horizon=1.0,
        steps=5,
        drift=lambda t, x, u: x @ a.T + u,
        diffusion=lambda t, x: level * x[..., None] * np.eye(n),
        running_cost=lambda t, x, u: square(u),
        terminal_cost=square,
        control_bounds=(np.full(n, -np.inf), np.full(n, np.inf)),
    )
    p, step, gains = np.eye(n), np.eye(n) + dt * a, []
    for _ in range(5):
        gains.insert(0, np.linalg.solve(np.eye(n) + dt * p, p @ step))
        closed = step - dt * gains[0]
        p = (
            dt * gains[0].T @ gains[0]
            + closed.T @ p @ closed
            + level**2 * dt * np.diag(p.diagonal())
        )
    solution = solve(problem)
    assert set(solution.phases) == {"network"}
    plan = SimpleNamespace(policy=solution.policy.rule.plan)
    before, after = (gap(problem, s, lambda i, x: -x @ gains[i].T) for s in (plan, solution))
    assert abs(after) < before / 3

    solution.save(tmp_path / "policy.npz")
    loaded, far = fk.load_solution(tmp_path / "policy.npz", problem), np.full((1, n), 1e6)
    assert_allclose(loaded.policy(2, far), solution.policy(2, far), rtol=1e-12)
    assert np.abs(loaded.policy(2, far) - plan.policy(2, far)).max() < 1000


def measured(problem):
    probes, rng = Probes(problem, control_reach(problem)), np.random.default_rng(0)
    return probes, roll_out(problem, lambda i, x: probes.rest, 32, 0, keep=32).states, rng


def test_it_finds_the_hidden_axes_and_the_goal():
    mixing = np.random.default_rng(0).normal(size=(6, 6))
    problem, own = wells(6, mixing=mixing, shift=50.0)
    found = structure_of(*measured(problem), has_jump=False)
    recovered = np.abs(found.axes.matrix @ mixing)
    assert_allclose(np.sort(recovered, axis=1)[:, :-1], 0, atol=1e-4 * recovered.max())
    assert found.splines_can_match
    assert_allclose(own(found.goal), 1, atol=0.05)


def test_a_cost_that_falls_without_end_has_no_cheapest_state():
    assert cheapest_state(scalar_problem(terminal_cost=lambda x: -x[..., 0])) == [-1]


@pytest.mark.parametrize(
    "change",
    [
        {"drift": lambda t, x, u: u + 1e-3 * x * u},
        {"running_cost": lambda t, x, u: 1e9 * square(u) + np.exp(-square(x))},
        {"running_cost": lambda t, x, u: square(u) + (t > 0.8) * np.abs(u[..., 0])},
        {"terminal_cost": lambda x: square(square(x)[..., None])},
        {"diffusion": lambda t, x: x[..., None]},
        {"diffusion": lambda t, x, u: np.cos(u)},
        {"control_bounds": ([0], [np.inf])},
    ],
)
def test_only_a_linear_quadratic_problem_is_taken_for_one(change):
    plain = {
        "drift": lambda t, x, u: t * x + u + 1,
        "running_cost": lambda t, x, u: square(u - x),
        "control_bounds": UNBOUNDED,
    }
    assert is_linear_quadratic(*measured(scalar_problem(**plain)))
    assert not is_linear_quadratic(*measured(scalar_problem(**plain | change)))
