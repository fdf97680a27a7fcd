"""Programs, results and policies of release 0.1.0 keep working. Never write their files again."""

import json
import shutil
from pathlib import Path

import numpy as np
import program
import pytest
from control_problems import two_controls
from support import contents

import fkrepro as fk

HERE = Path(__file__).parent


def test_a_program_that_uses_every_public_name_runs(tmp_path):
    program.main(tmp_path)
    assert (tmp_path / "policy.npz").exists()


@pytest.mark.usefixtures("no_pictures")
def test_its_hooks_and_the_config_keys_work_from_the_command_line(cli):
    keys = [f"plugins=[{program.__file__}]", "problem=mine", "problem.limit=40", "basis=powers"]
    keys += ["estimators=[reader,em_noisy]", "estimator.reader.scale=1.0", "drifts=[optimal,wild]"]
    keys += ["trials=2", "region_paths=50", "redraw=false", "seed=1", "workers=1", "scheduler=null"]
    assert cli("compare", *keys, "degrees=[2]", "samples=[20]", "resume=false")[0] == 0
    assert cli("fig2", *keys, "basis_sizes=[3]", "samples=[20]", "resume=false")[0] == 0
    assert cli("fig3", *keys, "samples=20", "paths=2")[0] == 0
    assert cli("fig1", *keys[:2], "paths=2", "redraw=false")[0] == 0
    assert cli("solve", *keys[:4], "method=plain", "iterations=1", "gap=true", "paths=2")[0] == 0
    assert "reader" in cli("list", keys[0])[1]


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("run", [["compare", "-cn", HERE / "compare.yaml"], ["table1"]])
def test_a_new_run_passes_the_check_against_a_stored_one(cli, run):
    assert cli(*run, "workers=1", "out=new")[0] == 0
    status, out, _ = cli("check", "new", HERE / run[0])
    assert status == 0, out


def test_the_check_against_a_stored_run_fails_when_a_result_moves(cli, no_pictures):
    cli("compare", "-cn", HERE / "compare.yaml", "workers=1", "seed=8", "out=new")
    assert cli("check", "new", HERE / "compare")[0] == 1


def test_a_stored_run_can_be_drawn_again(cli):
    shutil.copytree(HERE / "compare", "old")
    Path("old/compare.png").unlink()
    assert cli("compare", "-cn", HERE / "compare.yaml", "redraw=true", "out=old")[0] == 0
    assert "compare.png" in contents("old")
    assert contents("old")["data/compare.csv"] == contents(HERE / "compare")["data/compare.csv"]


@pytest.mark.parametrize("kind", ["plan", "greedy_affine", "greedy", "taylor_q", "actor"])
def test_policy_files_of_format_1_keep_their_controls(kind):
    changes = {"drift": lambda t, x, u: np.sin(u)} if kind == "greedy" else {}
    problem = two_controls(0.5, steps=2, **changes)
    loaded = fk.load_solution(HERE / "policies" / f"{kind}.npz", problem)
    expected = json.loads((HERE / "policies" / "controls.json").read_text(encoding="utf-8"))
    controls = np.array([loaded.policy(i, expected["states"]) for i in range(2)])
    assert controls == pytest.approx(np.array(expected[kind]), abs=1e-5)
