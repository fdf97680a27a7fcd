import json
import re
from pathlib import Path

import pytest
from support import contents, rows

import fkrepro as fk

SHORT = ["problem.steps=8", "problem.horizon=0.4", "iterations=2", "paths=3", "out=r"]


def test_solve_reports_the_gap_and_leaves_a_policy_that_loads(cli):
    status, out, _ = cli("solve", "problem=cartpole_lqr", *SHORT)
    assert status == 0
    assert abs(float(re.search(r"shared rollouts: (\S+)%", out)[1])) < 0.01
    assert {"policy.npz", "solve.png", "data/solve_history.csv"} < set(contents("r"))
    problem = fk.make_problem("cartpole_lqr", steps=8, horizon=0.4)
    control = fk.load_solution("r/policy.npz", problem).policy(0, problem.x0)
    assert control == pytest.approx(fk.ground_truth(problem).policy(0, problem.x0), rel=1e-4)
    assert float(rows("r/data/solve_paths.csv")[0]["u1"]) == pytest.approx(control[0], rel=1e-6)


@pytest.mark.usefixtures("no_pictures")
def test_a_ground_truth_that_fails_does_not_cost_the_policy(cli):
    with pytest.warns(UserWarning, match="The gap is unknown.*outside the grid"):
        status, _, _ = cli("solve", "problem.domain=[8,9]", *SHORT)
    assert status == 0
    assert "policy.npz" in contents("r")


@pytest.mark.filterwarnings("ignore:Found no policy")
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("diffusion=lambda t, x: 0.3 * np.sqrt(x)", "diffusion returned NaN at step"),
        ("diffusion=[[1.5]], drift=lambda t, x, u: x**5", "no policy"),
    ],
)
def test_no_finite_cost_is_a_failure(cli, tmp_path, change, message):
    (tmp_path / "mine.py").write_text(
        "import numpy as np, fkrepro as fk\nfrom support import simple_problem\n@fk.hookimpl\n"
        "def fkrepro_problems():\n"
        f"    return dict(mine=lambda: simple_problem(x0=[0.02], steps=10, {change}))",
        encoding="utf-8",
    )
    status, _, error = cli("solve", "plugins=[mine.py]", "problem=mine", "iterations=1", "out=r")
    assert status == 2
    assert message in error
    assert not contents("r")


def interrupt(*_):
    raise KeyboardInterrupt


@pytest.mark.usefixtures("no_pictures")
def test_ctrl_c_leaves_a_finished_policy_in_its_place(cli, monkeypatch):
    run = ["solve", *SHORT, "gap=false", "rollouts=100", "method=plain"]
    cli(*run)
    finished = contents("r")
    monkeypatch.setattr("fkrepro.solvers.search.Search.offer", interrupt)
    with pytest.warns(UserWarning, match="Interrupted"):
        status, out, _ = cli(*run)
    assert status == 0
    assert str(Path("r/interrupted-1")) in out
    assert finished.items() < contents("r").items()

    record = json.loads(Path("r/provenance.json").read_text(encoding="utf-8"))
    assert record["interrupted"] is True
    assert "interrupted-1/policy.npz" in record["files"]
    assert set(record["earlier_runs"][0]["files"]) == set(finished)

    problem = fk.make_problem("scalar_nonlinear", steps=8, horizon=0.4)
    unfinished = fk.load_solution("r/interrupted-1/policy.npz", problem)
    with pytest.warns(UserWarning, match="policy.npz.1.bak"):
        unfinished.save("r/policy.npz")
    assert contents("r")["policy.npz.1.bak"] == finished["policy.npz"]


def test_ctrl_c_while_drawing_does_not_cost_the_policy(cli, monkeypatch):
    monkeypatch.setattr("fkrepro.report.canvas.render", interrupt)
    with pytest.warns(UserWarning, match="without its picture"):
        cli("solve", *SHORT, "gap=false", "rollouts=100", "method=plain")
    assert "policy.npz" in contents("r")


@pytest.mark.usefixtures("no_pictures")
def test_ctrl_c_saves_the_job_and_ends_a_multirun(cli, monkeypatch):
    monkeypatch.setattr("fkrepro.solvers.search.Search.offer", interrupt)
    with pytest.warns(UserWarning, match="Interrupted"):
        assert cli("solve", "-m", "seed=0,1", "problem=cartpole_lqr", *SHORT)[0] == 130
    assert [name for name in contents("r") if name.endswith(".npz")] == ["0/policy.npz"]


@pytest.mark.usefixtures("no_pictures")
def test_the_command_takes_an_estimator_and_a_saved_policy(cli):
    run = ["solve", *SHORT, "method=plain", "rollouts=50", "gap=false", "progress=false"]
    assert cli(*run, "estimator={name:taylor_lambda,lam:0.2}", "out=mes é")[0] == 0
    assert cli(*run, "initial=mes é/policy.npz", "estimator=em_noiseless")[0] == 0
    problem = {"name": "scalar_nonlinear", "steps": 8, "horizon": 0.4}
    options = {"method": "plain", "iterations": 2, "rollouts": 50}
    first = fk.solve(problem, estimator=fk.make_estimator("taylor_lambda", lam=0.2), **options)
    second = fk.solve(problem, initial=first, estimator="em_noiseless", **options)
    assert fk.load_solution("r/policy.npz", problem).history == second.history


@pytest.mark.parametrize("key", ["basis=chebyshev", "basis.degree=2"])
def test_the_default_kind_of_basis_is_used_once_it_is_asked_for(cli, no_pictures, key):
    small = ["problem.steps=4", "problem.horizon=0.2", "iterations=1", "rollouts=10", "gap=false"]
    assert cli("solve", *small, key, "out=a")[0] == 0
    problem = fk.make_problem("scalar_nonlinear", steps=4, horizon=0.2)
    assert fk.load_solution("a/policy.npz", problem).phases == ("basis",)
