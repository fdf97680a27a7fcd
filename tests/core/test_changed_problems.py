"""A change to a problem's attribute takes its full effect, or is refused."""

import gc
import pickle
import threading
import weakref
from collections import OrderedDict, namedtuple
from copy import copy, deepcopy
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from support import integrator

import fkrepro as fk
from fkrepro.core.vetting.problem import vetted_problem
from fkrepro.registry.problem_files import problem_of

MATRICES = {"x0": [1.0], "horizon": 1, "steps": 10, "A": 0, "B": 1, "sigma": 0.5, "Q": 1, "R": 1}


def lq(**changes):
    return fk.LinearQuadratic(**{**MATRICES, "Qf": 1, **changes})


def optimum(problem):
    return float(fk.ground_truth(problem).value(0, problem.x0))


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [("horizon", 3, 2.00404), ("steps", 40, 1.26261), ("sigma", np.array([[2.0]]), 5.15038)],
)
def test_the_truth_and_the_solver_follow(name, value, expected):
    problem = lq()
    assert (optimum(problem), problem.times[-1]) == pytest.approx((1.30079, 1), abs=1e-4)
    setattr(problem, name, value)
    assert optimum(problem) == pytest.approx(expected, abs=1e-5)
    assert problem.times.tolist() == lq(**{name: value}).times.tolist()
    solution = fk.solve(problem, rollouts=2000)
    assert abs(solution.cost - expected) < 4 * solution.standard_error


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("x0", [2]),
        ("A", -1),
        ("B", 2),
        ("Q", 3),
        ("R", 2),
        ("Qf", 0),
        ("N", 0.5),
        ("N", 1),
        ("substeps", 2),
    ],
)
def test_a_changed_copy_is_the_problem_built_that_way(name, value):
    original = lq(A=0.3)
    changed, built = copy(original), lq(**{"A": 0.3, name: value})
    setattr(changed, name, value)
    assert np.array_equal(changed.N, built.N)
    costs = [fk.evaluate(p, lambda i, x: -x, 10).cost for p in (changed, built, original)]
    assert costs[0] == costs[1] != costs[2]
    assert optimum(changed) == optimum(built) != optimum(original) == optimum(lq(A=0.3))


@pytest.mark.parametrize(
    "change",
    [
        {"control_bounds": ([-0.2], [0.2])},
        {"terminal_cost": lambda x: np.abs(x[..., 0])},
        {"diffusion": lambda t, x: 0.3 * x},
    ],
)
def test_a_problem_that_is_no_longer_linear_quadratic_goes_to_the_grid(change, monkeypatch):
    monkeypatch.setattr("fkrepro.plugins.truths.grid.verify._POINTS", {1: 301})
    problem = lq()
    setattr(problem, *next(iter(change.items())))
    assert optimum(problem) == pytest.approx(optimum(integrator(**change)), rel=1e-9)


@pytest.mark.parametrize("name", ["hjb_log", "shallow_wells"])
def test_a_special_truth_follows_or_steps_aside(name):
    problem = fk.make_problem(name, dim=3, steps=20)
    problem.steps, g = 10, problem.terminal_cost
    problem.terminal_cost = lambda x: g(x)
    assert optimum(problem) == optimum(fk.make_problem(name, dim=3, steps=10))
    problem.terminal_cost = lambda x: g(x) + (x[..., 0] > 3)
    with pytest.raises(fk.FkreproError, match="whose terminal_cost you have changed"):
        fk.ground_truth(problem)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("dt", 0.5, "Set horizon or steps"),
        ("state_dim", 2, "Build a new problem"),
        ("x0", [1, 2], r"the shape \(1,\)"),
        ("steps", 0, "steps=0"),
        ("R", -1, "not positive definite"),
        ("N", [[5.0]], "not positive semidefinite"),
        ("drift", lambda t, x, u: u - x.mean(), "another result alone"),
    ],
)
def test_what_cannot_take_effect_is_refused(name, value, message):
    problem = lq()
    optimum(problem)
    with pytest.raises(fk.FkreproError, match=message):  # noqa: PT012
        setattr(problem, name, value)
        optimum(problem)


def test_a_solution_remembers_the_problem_that_it_solved(tmp_path):
    problem = lq()
    solution = fk.solve(problem, rollouts=10)
    problem.Q = 5
    assert not solution.solves(problem)
    solution.save(tmp_path / "policy.npz")
    assert fk.load_solution(tmp_path / "policy.npz", lq()).cost == solution.cost


def test_no_result_follows_a_later_edit():
    problem = fk.make_problem("cartpole_lqr", steps=10, horizon=0.2)
    truth = fk.ground_truth(problem)
    paths = fk.sample_paths(problem, truth.policy, samples=64)
    basis = fk.make_basis("additive", degree=2, terminal_cost=True)
    value = fk.backward_pass(paths, fk.make_estimator("taylor_noiseless"), basis)
    evaluation = fk.evaluate(problem, truth, 10)
    before = paths.costs.sum(), value(3, problem.x0)
    problem.Qf, problem.steps, basis.degree = 100 * np.eye(4), 20, 3
    assert (paths.costs.sum(), value(3, problem.x0)) == before
    assert len(evaluation.plot().axes[0].lines[0].get_xdata()) == 11


def test_the_problem_of_a_result_is_frozen_and_its_copy_is_not():
    kept = fk.solve(lq(), rollouts=10).policy.problem
    with pytest.raises(fk.FkreproError, match=r"belongs to a result.*copy\.copy"):
        kept.Q = 2
    changed = copy(kept)
    changed.Q = 2
    assert optimum(changed) == optimum(lq(Q=2))


class Slotted(fk.Problem):
    """It sets an attribute before its parent does, and holds a lock, which cannot be copied."""

    __slots__ = ("rates",)

    def __init__(self):
        self.diffusion, self.rates, self.lock = 0.5, np.array([1.0]), threading.Lock()
        shared = {key: MATRICES[key] for key in ("x0", "horizon", "steps")}
        super().__init__(
            **shared,
            drift=self.move,
            diffusion=self.diffusion,
            running_cost=lambda t, x, u: (self.rates * x**2 + u**2)[..., 0],
            terminal_cost=lambda x: x[..., 0] ** 2,
            control_bounds=([-np.inf], [np.inf]),
        )

    def move(self, t, x, u):
        return self.rates * u


def test_a_subclass_keeps_its_own_attributes_in_every_copy():
    problem = Slotted()
    solution = fk.solve(problem, rollouts=2000)
    assert abs(solution.cost - 1.30079) < 4 * solution.standard_error
    problem.rates *= 3
    assert solution.solves(integrator())
    assert not solution.solves(problem)
    assert copy(problem).rates.tolist() == [3]


def test_a_hook_may_know_its_problem_by_identity(tmp_path):
    (tmp_path / "own.py").write_text(
        "import fkrepro as fk\n"
        "MINE = fk.make_problem('funnel', dim=3)\n"
        "TRUTH = fk.ground_truth(fk.make_problem('hjb_log', dim=3))\n"
        "@fk.hookimpl\n"
        "def fkrepro_problems(): return {'mine': lambda: MINE}\n"
        "@fk.hookimpl\n"
        "def fkrepro_ground_truth(problem): return TRUTH if problem is MINE else None\n",
        encoding="utf-8",
    )
    fk.load_plugin(tmp_path / "own.py")
    assert "RadialSolution" in repr(fk.ground_truth(problem_of("mine")))


@pytest.mark.parametrize(
    ("name", "option"),
    [("scalar_nonlinear", "sigma"), ("cartpole_lqr", "cart_mass"), ("hjb_log", "dim")],
)
def test_an_option_that_was_used_up_gets_a_warning(name, option):
    problem = fk.make_problem(name, steps=10)
    with pytest.warns(UserWarning, match=rf"no effect.*make_problem\(NAME, {option}=\.\.\.\)"):
        setattr(problem, option, 2)


@pytest.mark.parametrize(
    ("name", "drift"),
    [("obstacle", "zero_control"), ("mass_chain", "zero_control"), ("cartpole_lqr", "suboptimal")],
)
def test_a_sampling_drift_follows_a_new_drift(name, drift):
    problem = fk.make_problem(name, steps=3, horizon=0.03)
    problem.drift = lambda t, x, u: -7 * x
    paths = fk.sample_paths(
        problem, lambda i, x: np.ones(problem.control_dim), drift=drift, samples=4
    )
    assert not paths.corrections.any()


def test_a_snapshot_reaches_functions_within_functions_and_keeps_a_marker():
    marker, problem = object(), lq()
    problem.mode, problem.weight, g = marker, 2.0, problem.terminal_cost

    def weighted(x, *, own):
        return own.weight * g(x) * (own.mode is marker)

    problem.terminal_cost = partial(weighted, own=problem)
    paths = fk.sample_paths(problem, lambda i, x: -x, samples=4)
    problem.Qf, problem.weight = 100, 7.0
    assert pickle.loads(pickle.dumps(paths)).costs[-1] == pytest.approx(
        2 * paths.states[-1, :, 0] ** 2
    )


@pytest.mark.parametrize(
    ("store", "fetch"),
    [
        (lambda term: [term], lambda terms: terms[0]),
        (lambda term: (term,), lambda terms: terms[0]),
        (lambda term: [threading.Lock(), {"g": (term,)}], lambda terms: terms[1]["g"][0]),
        (lambda term: (term, [2.0]), lambda terms: terms[0]),
        (namedtuple("Terms", "g"), lambda terms: terms.g),
        (lambda term: OrderedDict(g=term), lambda terms: terms["g"]),
        (lambda term: SimpleNamespace(g=term), lambda terms: terms.g),
    ],
)
@pytest.mark.parametrize("is_attribute", [True, False])
def test_a_function_in_any_container_reads_the_copy(store, fetch, is_attribute):
    problem = lq()
    problem.w = 1.0
    terms = store(lambda x: problem.w * x[..., 0] ** 2)
    if is_attribute or type(terms) not in (list, tuple):
        problem.terms = terms
    problem.terminal_cost = lambda x: fetch(terms)(x)
    paths = fk.sample_paths(problem, lambda i, x: -x, samples=4)
    changed = copy(problem)
    changed.w = 3.0
    problem.w = 10.0
    assert paths.costs[-1] == pytest.approx(paths.states[-1, :, 0] ** 2)
    assert changed.terminal_cost(np.ones((1, 1))) == 3


def test_a_count_named_n_is_no_cross_weight():
    class Counting(fk.LinearQuadratic):
        def __init__(self):
            super().__init__(**MATRICES, Qf=1)
            self.N = 1

    counting = Counting()
    assert (counting.N, optimum(counting)) == (1, optimum(lq()))
    counting.N = 2
    plain = lq()
    plain.N = plain.steps
    assert optimum(counting) == optimum(plain) == optimum(lq())


def test_a_snapshot_equals_only_the_problem_that_it_was_taken_of():
    problem = lq()
    twin = deepcopy(problem)
    first = vetted_problem(problem)
    second = vetted_problem(problem)
    assert {twin: "twin", copy(problem): "copy", problem: "problem"}[first] == "problem"
    assert first != second
    assert problem != twin


class WithTables(fk.Problem):
    """Its terminal cost is the last entry of one large table, plus that of a nested one."""

    def __init__(self):
        self.table = np.full(300_000, np.nan)
        self.table[-1] = 1.0
        self.nested = [np.zeros((500, 600), order="F")]
        super().__init__(
            x0=[0.0],
            horizon=1.0,
            steps=2,
            drift=lambda t, x, u: u,
            diffusion=1.0,
            running_cost=lambda t, x, u: 0 * x[..., 0],
            terminal_cost=lambda x: 0 * x[..., 0] + self.table[-1] + self.nested[0][-1, 0],
            control_bounds=([0.0], [0.0]),
        )


def snapshot_in_a_result(problem):
    return fk.sample_paths(problem, lambda i, x: 0 * x, samples=2).batch.problem


def test_results_share_a_large_table_until_it_changes():
    problem = WithTables()
    first, second, third = [snapshot_in_a_result(problem) for _ in range(3)]
    assert first.table is second.table is third.table
    assert not np.shares_memory(first.table, problem.table)

    problem.table[-1] = 2.0
    changed = snapshot_in_a_result(problem)
    assert changed.nested[0] is first.nested[0]
    problem.nested[0][-1, 0] = 10.0
    snapshots = [first, changed, snapshot_in_a_result(problem)]
    assert [snapshot.terminal_cost(np.zeros(1)) for snapshot in snapshots] == [1.0, 2.0, 12.0]


def test_a_shared_table_goes_with_its_results_and_never_reaches_a_users_copy():
    problem = WithTables()
    snapshot = snapshot_in_a_result(problem)
    for source in (problem, snapshot):
        assert not np.shares_memory(copy(source).table, snapshot.table)
    table = weakref.ref(snapshot.table)
    del snapshot, source
    gc.collect()
    assert table() is None
