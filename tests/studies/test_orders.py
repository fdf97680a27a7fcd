"""Orders of convergence against closed forms, and the floors and scales of their errors."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from closed_forms import GEOMETRIC, ORNSTEIN_UHLENBECK, ROTATION, Case, ClosedForm, uncontrolled
from scipy.stats import t as student
from support import ROOT, rest

import fkrepro as fk
from fkrepro.core.measures import GRADIENT_RAE, RAE
from fkrepro.results.reader import read_csv
from fkrepro.results.table import Table, records
from fkrepro.studies import scoring
from fkrepro.studies.rates import rates

GRIDS = [4, 8, 16]
RELEASED_STUDY = ROOT / "tests" / "released" / "0.4.0" / "compare_steps"
SINE = Case(np.zeros_like, 1.0, [0.0], lambda t, x: np.sin(x[..., 0]) * np.exp((t - 1) / 2))


def plain_errors(case):
    """Return the RAE of Euler's scheme on each grid, at the times ¼, ½, ¾ and 1."""
    problem = case.problem(32)
    states = fk.sample_paths(problem, rest, samples=20_000, seed=1).states
    errors = np.zeros(len(GRIDS))
    for t, x in zip([0.25, 0.5, 0.75, 1], states[8::8], strict=True):
        true = case.value(t, x)
        for k, steps in enumerate(GRIDS):
            errors[k] += abs(case.euler(steps, t, x) - true).sum() / abs(true - true.mean()).sum()
    return errors / 4


@pytest.mark.parametrize("case", [ORNSTEIN_UHLENBECK, GEOMETRIC, ROTATION])
def test_the_errors_and_the_order_are_those_of_a_plain_loop(case):
    expected = plain_errors(case)
    order = -np.polyfit(np.log(GRIDS), np.log(expected), deg=1)[0]
    for seed in range(2):
        study = case.compare(32, steps=GRIDS, degrees=6 if len(case.x0) == 1 else 2, seed=seed)
        assert study.convergence["error"] == pytest.approx(expected, rel=0.1)
        assert study.rates["order"] == pytest.approx([order], abs=0.01)
        assert study.rates["low"] < order < study.rates["high"] < study.rates["low"] + 0.1


def test_the_table_of_convergence_has_each_grid_in_rising_order_with_its_start_value():
    study = GEOMETRIC.compare(16, steps=[16, 4, 8], measure="start_error")
    values = np.array([GEOMETRIC.euler(steps, 0, np.ones(1)) for steps in GRIDS])
    errors = 1 - values / np.exp(0.69)
    table = study.convergence
    assert list(table)[:6] == ["estimator", "drift", "varied", "value", "error", "order"]
    assert table["value"].tolist() == GRIDS
    assert table["start_value"] == pytest.approx(values)
    assert table["error"] == pytest.approx(errors)
    assert table["order"] == pytest.approx([np.nan, *-np.diff(np.log2(errors))], nan_ok=True)
    assert study.rates["note"].tolist() == [""]


def test_the_start_value_is_the_last_column_and_keeps_its_sign_and_its_scatter():
    falling = replace(GEOMETRIC, value=lambda t, x: -GEOMETRIC.value(t, x))
    study = falling.compare(4, "em_noiseless", samples=[32, 64], trials=4)
    assert list(study.errors)[-1] == "start_value"
    values = study.errors["start_value"]
    assert abs(values / -np.exp(0.69) - 1) == pytest.approx(study.errors["start_error"])
    assert study.convergence["start_deviation"] == pytest.approx(
        values.reshape(2, 4).std(1, ddof=1)
    )
    with pytest.raises(fk.FkreproError, match="Unknown measure"):
        study.by("start_value")


def test_a_truth_that_does_not_declare_continuous_time_loses_its_own_grid_and_is_told():
    truth = ClosedForm(GEOMETRIC.value, 16, continuous_time=False)
    [note] = GEOMETRIC.compare(16, steps=GRIDS, truth=truth).rates["note"]
    assert "reference's own grid at 16 steps" in note
    assert "declare continuous_time" in note
    with pytest.raises(fk.FkreproError, match="continuous_time='yes' is not valid"):
        GEOMETRIC.compare(16, truth=replace(truth, continuous_time="yes"))


def test_grids_that_share_no_time_are_measured_at_their_own_and_say_so():
    with pytest.warns(UserWarning, match=r"steps=\[3, 7\] share no time"):
        study = GEOMETRIC.compare(21, steps=[3, 7])
    alone = [GEOMETRIC.compare(21, steps=[steps]).errors["rae"] for steps in (3, 7)]
    assert study.errors["rae"] == pytest.approx(np.concatenate(alone))
    assert "is biased" in study.rates["note"][0]
    assert study.by("start_error").rates["note"][0] == ""


@pytest.mark.parametrize("region", ["paths", "box"])
@pytest.mark.filterwarnings("ignore:The paper's box")
def test_the_reference_is_measured_only_at_the_times_that_are_used(region):
    times = set()

    def formula(t, x):
        if len(x) > 100:  # the probes that vet a truth have fewer points
            times.add(t)
        return GEOMETRIC.value(t, x)

    truth = ClosedForm(formula, 60)
    GEOMETRIC.compare(60, steps=[4, 6], samples=50, truth=truth, region=region)
    assert times == {0.5, 1.0}


def test_a_value_of_zero_at_the_start_has_one_scale_for_every_kind_of_reference():
    spread = abs(np.sin(np.random.default_rng(0).normal(size=100_000))).mean()
    for reference in ({}, {"truth": None}, {"policy": rest}):
        with pytest.warns(UserWarning, match="too near 0 to divide by"):
            errors = SINE.compare(4, "em_noiseless", samples=32, **reference).errors
        expected = abs(errors["start_value"]) / spread
        assert errors["start_error"] == pytest.approx(expected, rel=0.1, abs=0.005)


def test_each_measure_is_held_against_its_own_limit_of_the_basis():
    study = ORNSTEIN_UHLENBECK.compare(8, ["exact_expectation", "best_fit"], steps=[2, 4, 8])
    is_best = study.errors["estimator"] == "best_fit"
    best_fits = study.by("gradient_rae").convergence["error"][3:]
    assert study.errors["gradient_rae_limit"][is_best] == pytest.approx(np.repeat(best_fits, 2))

    rows = [("e", samples, 0, 1 / samples, 0.1 + 1 / samples) for samples in (16, 32, 64)]
    errors = Table(("estimator", "samples", "trial", "rae", "gradient_rae"), rows)
    errors = errors.with_column("basis_limit", 1e-9).with_column("gradient_rae_limit", 0.1)
    assert rates(errors, RAE)["order"] == pytest.approx([1])
    [of_slope] = records(rates(errors, GRADIENT_RAE))
    assert np.isnan(of_slope["order"])
    assert of_slope["note"] == "reaches the basis's limit at 16, 32, 64 samples"


def test_the_interval_reaches_the_order_that_lies_above_a_floor():
    rows = [("e", n, trial, 0.01 + 1 / n) for n in (16, 32, 64) for trial in range(2)]
    errors = Table(("estimator", "samples", "trial", "rae"), rows).with_column("basis_limit", 0.01)
    [rate] = records(rates(errors, RAE))
    assert rate["order"] < 0.8
    assert rate["high"] == pytest.approx(1)
    assert "flattened by the basis's limit" in rate["note"]


def test_a_jackknife_of_few_states_has_its_own_quantile_and_two_states_are_refused(monkeypatch):
    with pytest.raises(fk.FkreproError, match=r"region_paths=2 is not valid.*3 or more"):
        GEOMETRIC.compare(2, policy=rest, region_paths=2)
    monkeypatch.setattr(scoring, "jackknife_error", lambda left_out: np.ones(()))
    errors = GEOMETRIC.compare(2, policy=rest, region_paths=4).errors
    assert errors["reference_error"] * student(19).ppf(0.975) == pytest.approx(
        student(3).ppf(0.975)
    )


@pytest.mark.filterwarnings("ignore:The euler step is unstable")
def test_a_grid_whose_paths_escape_is_named():
    problem = uncontrolled(lambda x: -(x**3), 0.1, lambda x: x[..., 0], x0=[6.0], steps=80)
    truth = ClosedForm(lambda t, x: x[..., 0], 80)
    with pytest.raises(fk.DivergenceError, match="On the grid with steps=8: The paths escape"):
        fk.compare(problem, steps=[40, 8], truth=truth, samples=16, trials=1, workers=1)


@pytest.fixture
def stored_study(cli):
    """The lines of a study's data, in a folder ``old`` from which they can be redrawn."""
    shutil.copytree(RELEASED_STUDY, "old")
    return Path("old/data/compare.csv").read_text("utf-8").splitlines()


def redraw(cli, lines):
    Path("old/data/compare.csv").write_text("\n".join(lines), "utf-8")
    return cli("compare", "redraw=true", "out=old")


@pytest.mark.usefixtures("no_pictures")
def test_a_redraw_reads_a_reworded_header_and_says_that_an_older_study_is_biased(cli, stored_study):
    header, *lines = stored_study
    status, out, _ = redraw(cli, [header.replace("_", " ").title(), *lines])
    assert status == 0
    assert "each grid was measured at its own times" in out


@pytest.mark.parametrize("cell", ["optimal,best_fit,6,80,4,", "kick_0.2,taylor_noiseless,"])
def test_a_redraw_refuses_a_study_that_lacks_a_cell(cli, stored_study, cell):
    status, _, error = redraw(cli, [line for line in stored_study if not line.startswith(cell)])
    assert status == 2
    assert "lacks the row" in error


@pytest.mark.parametrize(
    ("column", "steps", "status"), [("rae", 8, 0), ("rae", 2, 1), ("start_error", 8, 1)]
)
def test_a_check_against_an_older_study_holds_all_that_means_the_same(cli, column, steps, status):
    old = read_csv((RELEASED_STUDY / "data" / "compare.csv").read_bytes(), "compare.csv")
    moved = old[column] * np.where(old["steps"] == steps, 1.2, 1)
    new = old.with_column(column, moved.tolist()).with_column("start_value", 1.0)
    Path("new/data").mkdir(parents=True)
    Path("new/data/compare.csv").write_bytes(new.to_csv())
    exit_status, out, _ = cli("check", "new", RELEASED_STUDY)
    assert exit_status == status
    assert "on the grids steps=[4, 8], only the error at the start is compared" in out
