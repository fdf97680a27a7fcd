"""Programs, results and policies of release 0.3.0 keep working. Never write their files again."""

import json
import shutil
from pathlib import Path

import numpy as np
import program_0_3
import pytest
from support import contents, rows

import fkrepro as fk

STORED = Path(__file__).parent / "0.3.0"


def test_a_program_that_uses_every_new_name_runs(tmp_path):
    program_0_3.main(tmp_path)
    assert (tmp_path / "spring.npz").exists()


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("run", ["compare", "leaderboard"])
def test_a_new_run_has_the_stored_errors_against_a_ground_truth(cli, run):
    """A gap is no such error, and a later release may measure it in another way."""
    shutil.copytree(STORED / run, "old", ignore=shutil.ignore_patterns("*_gaps.csv"))
    assert cli(run, "-cn", STORED / f"{run}.yaml", "workers=1", "out=new")[0] == 0
    status, out, _ = cli("check", "new", "old")
    assert status == 0, out


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("run", ["compare", "compare_policy", "leaderboard"])
def test_a_stored_run_opens_whole_with_its_values(cli, run):
    command = run.partition("_")[0]
    shutil.copytree(STORED / run, "old", ignore=shutil.ignore_patterns("*_ranking.*", "*_scores.*"))
    status, _, err = cli(command, "-cn", STORED / f"{run}.yaml", "redraw=true", "out=old")
    assert status == 0, err
    assert contents("old/data") == contents(STORED / run / "data")
    assert cli("check", "old", STORED / run)[0] == 0
    keys = ("problem", "drift", "basis", "samples", "estimator")
    for file in [*(STORED / run).glob("*_ranking.csv"), *(STORED / run).glob("*_scores.csv")]:
        drawn = {tuple(map(row.get, keys)): row for row in rows(Path("old", file.name))}
        for row in rows(file):
            for column in row.keys() & {"rae", "score", "cost"}:
                found = float(drawn[tuple(map(row.get, keys))][column])
                assert found == pytest.approx(float(row[column]), rel=1e-9, nan_ok=True)


def test_the_policy_of_a_stored_comparison_serves_a_new_one():
    problem = fk.make_problem("hjb_log", dim=1, steps=3)
    file = STORED / "compare_policy" / "policy.npz"
    result = fk.compare(problem, "taylor_noiseless", policy=file, rollouts=4, **program_0_3.QUICK)
    assert 0 < result.noise_floor < 1


@pytest.mark.parametrize("kind", program_0_3.STORED_POLICIES)
def test_policy_files_of_format_3_keep_their_controls(kind):
    problem = program_0_3.STORED_POLICIES[kind]
    loaded = fk.load_solution(STORED / "policies" / f"{kind}.npz", problem)
    expected = json.loads((STORED / "policies" / "controls.json").read_text(encoding="utf-8"))[kind]
    controls = np.array([loaded.policy(i, expected["states"]) for i in range(2)])
    assert controls == pytest.approx(np.array(expected["controls"]), abs=1e-6)
    assert loaded.cost == expected["cost"]
