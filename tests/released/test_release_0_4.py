"""Programs, results and policies of release 0.4.0 keep working. Never write their files again."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import program_0_4
import pytest
from support import contents, rows

import fkrepro as fk

STORED = Path(__file__).parent / "0.4.0"
RUNS = {
    "compare_steps": ["compare"],
    "compare_policy": ["compare", f"policy={program_0_4.__file__}:damped"],
    "leaderboard": ["leaderboard"],
    "solve": ["solve"],
}


def test_a_program_that_uses_every_new_name_runs(tmp_path):
    program_0_4.main(tmp_path)
    assert (tmp_path / "study" / "compare_rates.csv").exists()


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("run", RUNS)
def test_a_new_run_passes_the_check_against_a_stored_one(cli, run):
    status, _, err = cli(*RUNS[run], "-cn", STORED / f"{run}.yaml", "workers=1", "out=new")
    assert status == 0, err
    status, out, _ = cli("check", "new", STORED / run)
    assert status == 0, out


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("run", ["compare_steps", "compare_policy", "leaderboard"])
def test_a_stored_run_opens_whole_with_its_values(cli, run):
    derived = ("*_ranking.csv", "*_scores.csv", "*_rates.csv")
    shutil.copytree(STORED / run, "old", ignore=shutil.ignore_patterns(*derived))
    status, _, err = cli(*RUNS[run], "-cn", STORED / f"{run}.yaml", "redraw=true", "out=old")
    assert status == 0, err
    assert contents("old/data") == contents(STORED / run / "data")
    files = [file for pattern in derived for file in (STORED / run).glob(pattern)]
    assert files
    for file in files:
        for drawn, stored in zip(rows(Path("old", file.name)), rows(file), strict=True):
            assert drawn["estimator"] == stored["estimator"]
            for column in stored.keys() & {"rank", "rae", "gradient_rae", "start_error", "score"}:
                expected = pytest.approx(float(stored[column]), rel=1e-9, nan_ok=True)
                assert float(drawn[column]) == expected


def test_the_policy_of_a_stored_solve_is_optimal():
    problem = fk.make_problem("cartpole_lqr", steps=4, horizon=0.08)
    loaded = fk.load_solution(STORED / "solve" / "policy.npz", problem)
    assert loaded.policy(1, problem.x0) == pytest.approx(
        fk.ground_truth(problem).policy(1, problem.x0), rel=1e-4
    )


@pytest.mark.parametrize("name", program_0_4.STORED_POLICIES)
def test_policy_files_of_format_4_keep_their_controls(name):
    file = STORED / "policies" / f"{name}.npz"
    with np.load(file) as entries:
        assert entries["format_version"] == 4
    loaded = fk.load_solution(file, program_0_4.STORED_POLICIES[name])
    expected = json.loads((STORED / "policies" / "controls.json").read_text("utf-8"))[name]
    controls = np.array([loaded.policy(i, expected["states"]) for i in range(2)])
    # A search by differences finds the control under tanh, and magnifies another system's last bit.
    tolerance = 1e-4 if name == "bent" and sys.platform != "linux" else 1e-6
    assert controls == pytest.approx(np.array(expected["controls"]), abs=tolerance)
    assert loaded.cost == expected["cost"]
    assert repr(loaded) == expected["summary"]
