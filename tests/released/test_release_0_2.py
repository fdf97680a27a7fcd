"""Programs, results and policies of release 0.2.0 keep working. Never write their files again."""

import json
import shutil
from pathlib import Path

import numpy as np
import program_0_2
import pytest
from support import contents

import fkrepro as fk

STORED = Path(__file__).parent / "0.2.0"
RUNS = {"compare_box": "compare", "compare_paths": "compare", "leaderboard": "leaderboard"}


def test_a_program_that_uses_every_new_name_runs(tmp_path):
    program_0_2.main(tmp_path)
    assert (tmp_path / "compare" / "data" / "compare.csv").exists()


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("run", RUNS)
def test_a_new_run_passes_the_check_against_a_stored_one(cli, run):
    assert cli(RUNS[run], "-cn", STORED / f"{run}.yaml", "workers=1", "out=new")[0] == 0
    status, out, _ = cli("check", "new", STORED / run)
    assert status == 0, out


def test_a_stored_comparison_can_be_drawn_again(cli):
    shutil.copytree(STORED / "compare_box", "old")
    Path("old/compare.png").unlink()
    status, out, _ = cli("compare", "-cn", STORED / "compare_box.yaml", "redraw=true", "out=old")
    assert status == 0
    assert "mine" in out
    assert "compare.png" in contents("old")
    stored = contents(STORED / "compare_box")
    assert contents("old")["data/compare.csv"] == stored["data/compare.csv"]


@pytest.mark.parametrize("name", program_0_2.STORED_POLICIES)
def test_policy_files_keep_their_controls(name):
    problem = program_0_2.ring(*program_0_2.STORED_POLICIES[name])
    loaded = fk.load_solution(STORED / "policies" / f"{name}.npz", problem)
    expected = json.loads((STORED / "policies" / "controls.json").read_text(encoding="utf-8"))[name]
    controls = np.array([loaded.policy(i, expected["states"]) for i in range(2)])
    assert controls == pytest.approx(np.array(expected["controls"]), abs=1e-6)
