"""The table of error measures, and the formulas in it."""

import subprocess
import sys

import numpy as np
import pytest
from support import SMALL, random_lq, rows

import fkrepro as fk
from fkrepro.runtime import seeds

# The record is added before anything else is imported, just as if it stood in the source.
WITH_A_NEW_MEASURE = """
import sys
from pathlib import Path

from fkrepro.core.measures import MEASURES, Measure, Needs

def largest_error(step):
    return step.absolute_residuals.max(axis=-1) / step.reference.denominator

MEASURES["largest"] = Measure("largest", "largest error", Needs.VALUES, largest_error)

import fkrepro as fk
from fkrepro.cli import main

def run(*arguments):
    try:
        return main(list(arguments)) or 0
    except SystemExit as stop:
        return stop.code or 0

problem = fk.make_problem("cartpole_lqr", steps=4, horizon=0.1)
result = fk.compare(
    problem, ["em_noisy", "em_noiseless"], samples=[32, 128, 512], trials=3, drifts="optimal",
    workers=1, region_paths=50, measure="largest",
)
assert result.plot().axes[0].get_ylabel() == "largest error"
assert result.rates["order"].tolist() != result.by("rae").rates["order"].tolist()

assert run("compare", *sys.argv[1:], "measure=largest", "out=first") == 0
ranking = Path("first/compare_ranking.csv")
written = ranking.read_bytes()
ranking.unlink()
assert run("compare", "redraw=true", "out=first") == 0
assert ranking.read_bytes() == written

def copy_with_largest(folder, text):
    header, first_row, *others = Path("first/data/compare.csv").read_text("utf-8").splitlines()
    first_row = first_row.rpartition(",")[0] + "," + text
    Path(folder, "data").mkdir(parents=True)
    Path(folder, "data/compare.csv").write_text("\\n".join([header, first_row, *others]), "utf-8")
    return folder

assert run("check", "first", "first") == 0
assert run("check", copy_with_largest("moved", "5.0"), "first") == 1
assert run("check", copy_with_largest("negative", "-5.0"), "first") == 2
assert run("check", copy_with_largest("huge", "1e9"), copy_with_largest("alike", "2e9")) == 0
"""


def test_one_new_record_reaches_the_columns_ranks_orders_pictures_redraw_and_check(tmp_path):
    settings = [*SMALL, "estimators=[em_noisy,taylor_noiseless]", "drifts=[optimal]"]
    command = [sys.executable, "-c", WITH_A_NEW_MEASURE, *settings]
    process = subprocess.run(
        command, cwd=tmp_path, capture_output=True, encoding="utf-8", errors="replace", check=False
    )
    assert process.returncode == 0, process.stderr
    assert "largest moved from" in process.stdout + process.stderr

    errors = rows(tmp_path / "first/data/compare.csv")
    noisy = [float(row["largest"]) for row in errors if row["estimator"] == "em_noisy"]
    best, worst = rows(tmp_path / "first/compare_ranking.csv")
    assert (best["estimator"], worst["estimator"]) == ("taylor_noiseless", "em_noisy")
    assert float(worst["largest"]) == pytest.approx(np.exp(np.log(noisy).mean()))
    assert "largest error" in (tmp_path / "first/compare_ranking.tex").read_text(encoding="utf-8")


def test_the_rae_and_the_centred_rae_agree_with_a_plain_loop():
    problem = random_lq(0, 2, steps=3)
    truth = fk.ground_truth(problem)
    sizes = {"samples": 50, "trials": 1, "workers": 1, "region_paths": 100}
    errors = fk.compare(problem, "em_noisy", drifts="optimal", region="box", **sizes).errors

    seed = seeds.derive_seed(0, "optimal", 50, 0)
    paths = fk.sample_paths(problem, truth.policy, samples=50, seed=seed)
    value = fk.backward_pass(paths, fk.make_estimator("em_noisy"), fk.make_basis("chebyshev"))
    region = fk.confidence_region(problem, truth, paths=100)
    rae = []
    centred = []
    for i in (1, 2, 3):
        true = truth.value(i, region.points(i))
        residuals = value(i, region.points(i)) - true
        spread = np.abs(true - true.mean()).sum()
        rae.append(np.abs(residuals).sum() / spread)
        centred.append(np.abs(residuals - residuals.mean()).sum() / spread)
    assert errors["rae"] == pytest.approx(np.mean(rae))
    assert errors["centred_rae"] == pytest.approx(np.mean(centred))
    assert region.rae(value) == pytest.approx(rae, abs=1e-12)
