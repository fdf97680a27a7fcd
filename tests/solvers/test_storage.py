"""A saved solution gives the same controls, and anything else is refused."""

import numpy as np
import pytest
from control_problems import Monomials, random_lq, scalar_problem, two_controls

import fkrepro as fk


def solve(problem, **options):
    return fk.solve(problem, iterations=2, rollouts=100, **options)


def assert_same_controls(problem, first, second):
    states = 2 * np.random.default_rng(0).normal(size=(20, problem.state_dim))
    for i in range(problem.steps):
        assert first.policy(i, states) == pytest.approx(second.policy(i, states), abs=1e-12)


@pytest.fixture(scope="module")
def solution():
    return solve(scalar_problem())


@pytest.fixture
def saved(solution, tmp_path):
    solution.save(tmp_path / "policy.npz")
    return tmp_path / "policy.npz"


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (scalar_problem(), {"method": "plain"}),
        (scalar_problem(), {"basis": "radial"}),
        (scalar_problem(), {"basis": fk.make_basis("radial", degree=5, width=3)}),
        (two_controls(0.5), {"method": "two_phase"}),
        (random_lq(2, 2), {}),
    ],
)
def test_a_solution_loads_back(problem, options, tmp_path):
    solution, path = solve(problem, **options), tmp_path / "new folder" / "é"
    solution.save(path)
    loaded = fk.load_solution(str(path), problem)
    assert_same_controls(problem, solution, loaded)
    assert (repr(loaded), loaded.history) == (repr(solution), solution.history)
    loaded.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == path.read_bytes()


def test_a_basis_that_is_not_registered_must_be_passed_again(tmp_path):
    problem, path = scalar_problem(), tmp_path / "policy.npz"
    solution = solve(problem, basis=Monomials(4))
    solution.save(path)
    assert_same_controls(problem, solution, fk.load_solution(path, problem, basis=Monomials(4)))
    with pytest.raises(fk.FkreproError, match="Monomials, which no installed plugin"):
        fk.load_solution(path, problem)
    with pytest.raises(fk.FkreproError, match="different basis"):
        fk.load_solution(path, problem, basis=fk.make_basis("chebyshev", degree=4))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"steps": 9}, "steps=8, not 9"),
        ({"x0": [-1.001]}, "differ in x0"),
        ({"diffusion": [[0.41]]}, "differ in diffusion"),
        ({"drift": lambda t, x, u: np.sin(2 * x) + 2.001 * u}, "differ in drift"),
        ({"running_cost": lambda t, x, u: np.abs(u[..., 0])}, "differ in running_cost"),
        ({"terminal_cost": lambda x: x[..., 0] ** 2}, "differ in terminal_cost"),
        ({"control_bounds": ([-1.5], [2])}, "differ in control_bounds"),
    ],
)
def test_another_problem_is_refused(saved, change, message):
    with pytest.raises(fk.FkreproError, match=message):
        fk.load_solution(saved, scalar_problem(**change))


def test_a_truncated_file_is_refused(saved):
    whole = saved.read_bytes()
    for length in (0, 3, 100, len(whole) // 2, len(whole) - 1):
        saved.write_bytes(whole[:length])
        with pytest.raises(fk.FkreproError, match="truncated"):
            fk.load_solution(saved, scalar_problem())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 5}, "version 5.*Upgrade"),
        ({"format": "weights"}, "not a saved solution"),
        ({"header": "{}"}, "damaged"),
        ({"policy.walls": np.zeros(3)}, "damaged"),
        ({"history": np.array([print], dtype=object)}, "damaged"),
    ],
)
def test_an_altered_file_is_refused(saved, change, message):
    with np.load(saved, allow_pickle=False) as stored:
        arrays = dict(stored)
    np.savez(saved, **{**arrays, **change})
    with pytest.raises(fk.FkreproError, match=message):
        fk.load_solution(saved, scalar_problem())


def test_a_failed_save_leaves_the_earlier_file_whole(solution, saved, monkeypatch):
    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    saved.write_bytes(b"earlier")
    monkeypatch.setattr("os.fsync", disk_full)
    with pytest.raises(fk.FkreproError, match="No space left"):
        solution.save(saved)
    assert [path.read_bytes() for path in saved.parent.iterdir()] == [b"earlier"]
