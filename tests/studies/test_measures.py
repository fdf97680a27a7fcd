"""The table of error measures, and the formulas in it."""

import subprocess
import sys

import numpy as np
import pytest
from support import SMALL, random_lq, rows, simple_problem

import fkrepro as fk
from fkrepro.core.accuracy import path_region
from fkrepro.core.measures import MEASURES, FitsAtStep, jackknife_measures
from fkrepro.core.region import region_of, stored_points
from fkrepro.core.slopes import with_slopes
from fkrepro.runtime import seeds
from fkrepro.studies.passes import Scorecard
from fkrepro.studies.sweep import Sweep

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
    cells = first_row.split(",")
    cells[header.split(",").index("largest")] = text
    first_row = ",".join(cells)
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


class KnownFit:
    """A stand-in for a fit of one trial and one basis size, with these values at the points."""

    def __init__(self, values):
        self.values = np.asarray(values, dtype=float)

    def at(self, x):
        return x

    def value(self, features):
        return self.values[None, None]


def region_with(values, weights, noise=None):
    """Return a region of one state, whose points are its own true values."""
    values = np.array(values, dtype=float)
    return region_of([stored_points(row[:, None]) for row in values], values, weights, noise)


def mean_rae(region, fitted_values):
    """Return the RAE that a sweep gives to the ``fitted_values`` of the region's steps."""
    basis = fk.make_basis("chebyshev")
    sweep = Sweep(simple_problem(), {}, (basis,), ("optimal",), samples=(32,), trials=1, seed=0)
    scorecard = Scorecard(sweep, region, estimators=1, trials=1, sizes=1)
    for i, values in zip(region.steps, fitted_values, strict=True):
        scorecard.add(i, [KnownFit(values)])
    return scorecard.errors["rae"].item()


def test_each_measured_step_counts_with_its_weight_and_a_fit_with_nan_is_infinitely_wrong():
    region = region_with([[0, 2], [0, 2]], weights={1: 0.25, 3: 0.75})
    assert mean_rae(region, [[1, 3], [4, 6]]) == pytest.approx(0.25 * 1 + 0.75 * 4)
    assert mean_rae(region, [[0, 2], [np.nan, 2]]) == np.inf


def test_the_jackknife_takes_the_rae_of_the_remaining_points_alone():
    true, fitted = np.random.default_rng(0).normal(size=(2, 60))
    region = region_with([true], weights={1: 1.0}, noise=np.zeros(1))
    step = FitsAtStep([KnownFit(fitted)], region.steps[1])
    expected = []
    for group in range(20):
        kept = np.arange(60) % 20 != group
        spread = np.abs(true[kept] - true[kept].mean()).sum()
        expected.append(np.abs(fitted - true)[kept].sum() / spread)
    errors = [measure.compute(step).item() for measure in jackknife_measures(region)]
    assert errors == pytest.approx(expected)


def test_where_the_value_is_constant_the_error_of_z_is_relative_to_the_nearest_z():
    problem = fk.LinearQuadratic(x0=[1], horizon=1, steps=3, A=0, B=1, Q=1, R=1, Qf=0, sigma=0.5)
    truth = fk.ground_truth(problem)
    steps = with_slopes(path_region(problem, truth, paths=30), problem, truth).steps
    z = 2 * steps[2].points() * truth.curvatures[2] * 0.5 * problem.dt**0.5
    assert steps[3].slopes.denominator == pytest.approx(np.abs(z).sum())


def test_the_error_at_the_start_is_relative_to_the_size_of_a_negative_value():
    region = region_with([[1.0, 2.0]], weights={1: 1.0}).with_start(np.zeros(1), value=-4.0)
    step = FitsAtStep([KnownFit([-5.0])], region.start)
    assert MEASURES["start_error"].compute(step).item() == pytest.approx(0.25)
