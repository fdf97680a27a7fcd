"""Coarser grids, the fitted orders, the other measures, and each cell's time."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import SMALL, integrator, rest, rows

import fkrepro as fk
from fkrepro.core.measures import RAE
from fkrepro.results.table import Table, records
from fkrepro.runtime import seeds
from fkrepro.studies.rates import rates

MATRICES = {"A": [[0, 1], [-1, 0]], "B": [[0], [1]], "Q": np.eye(2), "R": 1, "Qf": np.eye(2)}
QUICK = {"trials": 3, "workers": 1, "region_paths": 100, "drifts": "optimal"}


def spring(steps, **options):
    return fk.LinearQuadratic(
        x0=[1, 0], horizon=1, steps=steps, sigma=[0.5, 0.3], **MATRICES, **options
    )


def rate(result, name, varied):
    chosen = (result.rates["estimator"] == name) & (result.rates["varied"] == varied)
    return {column: values[chosen][0] for column, values in result.rates.items()}


@pytest.fixture(scope="module")
def study():
    entered = ["taylor_noiseless", "em_noiseless", "best_fit"]
    sizes = {"steps": [10, 20, 40], "samples": [64, 256, 1024], "trials": 8}
    return fk.compare(spring(640), entered, **QUICK | sizes)


def test_taylor_has_the_order_one_in_the_steps_and_em_one_half_in_the_samples(study):
    taylor, em = rate(study, "taylor_noiseless", "steps"), rate(study, "em_noiseless", "samples")
    assert taylor["order"] == pytest.approx(1, abs=0.2)
    assert em["order"] == pytest.approx(0.5, abs=0.1)
    assert em["low"] < 0.5 < em["high"]
    assert rate(study.by("start_error"), "taylor_noiseless", "steps")["order"] == pytest.approx(
        1, abs=0.1
    )


def test_an_error_that_is_exact_or_does_not_fall_has_no_order(study):
    assert "is exact at 10, 20, 40 steps" in rate(study, "best_fit", "steps")["note"]
    level = rate(study, "taylor_noiseless", "samples")
    assert np.isnan(level["order"])
    assert "does not fall" in level["note"]
    assert study.ranking["rank"][study.ranking["estimator"] == "best_fit"].tolist() == [0] * 9


def test_the_limit_of_the_basis_and_the_noise_floor_give_no_order():
    problem = fk.make_problem("hjb_log", dim=1, steps=4)
    sizes = {"samples": [256, 1024, 4096], **QUICK}
    limited = fk.compare(problem, ["exact_expectation", "em_noisy"], degrees=2, **sizes)
    noisy = fk.compare(problem, "exact_expectation", degrees=8, policy=rest, rollouts=2, **sizes)
    for result, why in ((limited, "basis's limit"), (noisy, "noise floor")):
        found = rate(result, "exact_expectation", "samples")
        assert np.isnan(found["order"])
        assert f"reaches the {why} at 256, 1024, 4096 samples" in found["note"]
        assert found["note"] in repr(result)


def test_a_coarse_grid_has_the_fine_policy_and_the_fine_reference():
    """Taylor is exact for the coarse steps, whose value follows from Lyapunov's recursion."""
    fine, coarse = spring(12), spring(3)
    truth, (a, b) = fk.ground_truth(fine), coarse.discrete_dynamics()
    curvature, offset = np.eye(2), 0.0
    for gain in truth.gains[8::-4]:
        offset += np.trace(coarse.sigma.T @ curvature @ coarse.sigma) / 3
        curvature = (np.eye(2) + gain.T @ gain) / 3 + (a - b @ gain).T @ curvature @ (a - b @ gain)
    expected = abs((curvature[0, 0] + offset) / truth.value(0, fine.x0) - 1)
    sizes = {"samples": 32, "steps": [3, 12], **QUICK}
    true, rolled = (fk.compare(fine, "taylor_noiseless", policy=p, **sizes) for p in (None, truth))
    for result in (true, rolled):
        assert result.errors["steps"].tolist() == [3] * 3 + [12] * 3
        assert result.errors["start_error"] == pytest.approx([expected] * 3 + [0] * 3, abs=1e-9)
    assert rolled.errors["rae"] == pytest.approx(true.errors["rae"], abs=1e-9)


def test_the_problems_own_grid_gives_the_numbers_of_a_plain_call():
    plain, own = (fk.compare(spring(4), steps=steps, **QUICK).errors for steps in (None, [4]))
    assert all(np.array_equal(own[column], plain[column]) for column in plain)
    assert list(plain)[:7] == [
        "drift",
        "estimator",
        "basis_size",
        "samples",
        "trial",
        "rae",
        "centred_rae",
    ]


def test_the_errors_of_z_and_at_the_start_agree_with_a_plain_loop():
    problem = spring(4)
    problem.sigma = [[3.0, 0.0], [1.0, 2.0]]
    truth, sizes = fk.ground_truth(problem), QUICK | {"samples": 50, "trials": 1, "region": "box"}
    errors = fk.compare(problem, "em_noiseless", **sizes).errors
    paths = fk.sample_paths(
        problem, truth.policy, samples=50, seed=seeds.derive_seed(0, "optimal", 50, 0)
    )
    value = fk.backward_pass(paths, fk.make_estimator("em_noiseless"), fk.make_basis("chebyshev"))
    region, by_step = fk.confidence_region(problem, truth, paths=100), []
    for i in range(1, 5):
        x = region.points(i)
        z, fitted = (
            2 * x @ truth.curvatures[i] @ problem.sigma,
            value.gradient(i, x) @ problem.sigma,
        )
        by_step.append(sum(map(np.linalg.norm, fitted - z)) / sum(map(np.linalg.norm, z)))
    assert errors["gradient_rae"] == pytest.approx(np.mean(by_step))
    assert errors["start_error"] == pytest.approx(
        abs(value(0, [1, 0]) / truth.value(0, [1, 0]) - 1)
    )


def test_ranks_follow_the_chosen_measure():
    class Shifted:
        def targets(self, step):
            return fk.make_estimator("taylor_noiseless").targets(step) + 9

    result = fk.compare(spring(4), [Shifted(), "em_noiseless"], samples=32, **QUICK)
    by_slope = result.by("gradient_rae")
    assert [r.ranking["estimator"][0] for r in (result, by_slope)] == ["em_noiseless", "Shifted"]
    assert by_slope.ranking["gradient_rae"][0] < 1e-9
    assert by_slope.plot().axes[0].get_xlabel() == "error of Z"


def test_the_picture_has_three_panels_with_orders_and_the_latex_a_table_by_samples(study, tmp_path):
    samples, steps, seconds = study.plot().axes
    labels = [axes.get_xlabel() for axes in (samples, steps, seconds)]
    assert labels == ["samples", "time steps", "seconds for one pass"]
    key = "EM noiseless: {order:.2f} ({low:.2f} to {high:.2f})".format(
        **rate(study, "em_noiseless", "samples")
    )
    keys = [text.get_text().rstrip("*") for text in samples.get_legend().texts]
    assert keys == ["Taylor noiseless", key, "Best fit (exact)", "Markers on the x axis are exact"]
    assert len(study.seconds["seconds"]) == 2 * 9
    assert (study.seconds["seconds"] > 0).all()
    latex = (study.save(tmp_path) / "compare_ranking.tex").read_text("utf-8")
    assert "Estimator & 64 & 256 & 1024 & Order" in latex
    assert "Estimator & 10 & 20 & 40 & Order" in latex
    assert steps.get_ylim()[0] > 1e-3  # the best fit is exact, and would flatten the other curves


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"steps": [3]}, r"steps=3 does not divide.*\[1, 2, 5, 10\]"),
        ({"steps": [5, 5]}, "repeats 5"),
        ({"measure": "slope"}, "Unknown measure"),
        ({"measure": "gradient_rae", "policy": rest}, "needs a ground truth"),
        ({"policy": "gone.py:mine"}, "gone.py"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(fk.FkreproError, match=message):
        fk.compare(integrator(), workers=1, **arguments)


@pytest.mark.usefixtures("no_pictures")
def test_the_command_takes_a_written_policy_and_its_times_stay_out_of_the_check(cli):
    Path("mine.py").write_text("def brake(i, x):\n    return -x[:, 1]\n", encoding="utf-8")
    run = [
        "compare",
        *SMALL,
        "steps=[5,10]",
        "samples=[32,64]",
        "estimators=[em_noisy,best_fit]",
        "measure=start_error",
    ]
    for out in ("a", "b"):
        assert cli(*run, "policy=mine.py:brake", f"out={out}")[0] == 0
    assert rows("a/compare_seconds.csv") != rows("b/compare_seconds.csv")
    assert cli("check", "a", "b")[0] == 0
    derived = [Path("a", f"compare_{name}") for name in ("ranking.txt", "rates.csv")]
    before = [file.read_bytes() for file in derived]
    assert cli("compare", "redraw=true", "out=a")[0] == 0
    assert [file.read_bytes() for file in derived] == before
    status, _, error = cli(*run, "policy=mine.py:break_", "out=c")
    assert (status, "Did you mean 'brake'" in error) == (2, True)


def test_an_order_from_fits_that_are_worse_than_a_constant_says_so(tmp_path):
    problem = fk.make_problem("mass_chain", masses=1, steps=160)
    result = fk.compare(
        problem, ["taylor_noiseless"], samples=32, trials=2, drifts="optimal", steps=[10, 16]
    )
    assert (result.errors["rae"][result.errors["steps"] == 10] > 1).all()
    assert "worse than a constant at 10 steps" in result.rates["note"][0]
    assert result.plot().axes[0].get_legend().texts[0].get_text().endswith(")*")
    latex = (result.save(tmp_path) / "compare_ranking.tex").read_text("utf-8")
    assert "worse than a constant at 10 steps" in latex


def errors_with(curve, steps, reference):
    """Three trials, whose error at n steps is ``curve(n, trial)``."""
    rows = [("e", "optimal", n, t, curve(n, t), reference) for n in steps for t in range(3)]
    return Table(("estimator", "drift", "steps", "trial", "rae", "reference_steps"), rows)


@pytest.mark.parametrize("order", [0.5, 1, 2])
@pytest.mark.parametrize("has_a_step", [True, False])
def test_the_interval_holds_the_order_whether_or_not_the_reference_has_a_step(order, has_a_step):
    errors = errors_with(lambda n, _: n**-order - has_a_step * 40**-order, [5, 10, 20], 40)
    found = rates(errors, RAE)
    assert found["low"][0] - 0.01 < order < found["high"][0] + 0.01


def test_an_order_that_the_trials_cannot_tell_from_zero_is_not_given():
    errors = errors_with(lambda n, t: 0.01 * n ** (0.5 - t), [5, 10], 1000)
    found = rates(errors, RAE)
    assert np.isnan(found["order"][0])
    assert "too noisy" in found["note"][0]


def test_a_slope_near_zero_with_a_wide_interval_is_too_noisy_and_a_rising_error_has_no_order():
    noisy = rates(errors_with(lambda n, t: 0.01 * n ** (1 - t), [5, 10], 1000), RAE)
    rising = rates(errors_with(lambda n, _: 0.01 * n, [5, 10], 1000), RAE)
    assert np.isnan([noisy["order"][0], rising["order"][0]]).all()
    assert "too noisy" in noisy["note"][0]
    assert "does not fall" in rising["note"][0]


def rate_in_the_samples(errors):
    """Fit three trials without scatter, whose error at each sample count is given."""
    rows = [("e", samples, trial, rae) for samples, rae in errors.items() for trial in range(3)]
    return records(rates(Table(("estimator", "samples", "trial", "rae"), rows), RAE))[0]


def test_fits_that_have_blown_up_stay_in_and_show_in_the_interval_and_the_note():
    fitted = rate_in_the_samples({16: 819.2, 32: 51.2, 64: 0.4, 256: 0.2, 1024: 0.1})
    assert (fitted["low"], fitted["high"]) == pytest.approx((0.5, 7))
    assert fitted["note"] == "is worse than a constant at 16, 32 samples"


def test_an_error_that_levels_off_stays_in_and_shows_in_the_interval():
    fitted = rate_in_the_samples({16: 0.4, 64: 0.2, 256: 0.1, 1024: 0.1})
    assert (fitted["low"], fitted["order"], fitted["high"]) == pytest.approx((0, 0.35, 0.5))


def test_sampling_error_does_not_pass_for_a_low_order_in_the_steps():
    def rate_with(counts):
        rows = [
            ("e", n, m, t, np.hypot(1 / n, (t + 1) / 2 / m**0.5), 10**6)
            for n in (4, 8, 16, 32, 64)
            for m in counts
            for t in range(3)
        ]
        columns = ("estimator", "steps", "samples", "trial", "rae", "reference_steps")
        return rates(Table(columns, rows).with_column("start_value", 1.0), RAE)

    assert "may be flattened by sampling error" in rate_with([1024])["note"][0]
    found = rate_with([256, 1024])
    assert found["note"][0] == "is limited by the samples at 32, 64 steps"
    assert found["order"][0] == pytest.approx(1, abs=0.1)
    assert "flattened by the error of the time step" in rate_with([256, 4096])["note"][1]


def test_the_error_of_z_passes_over_steps_without_noise_and_is_refused_if_none_has_any():
    reaching = fk.make_problem("reaching", steps=10, horizon=0.1)
    result = fk.compare(reaching, "exact_expectation", samples=99, measure="gradient_rae", **QUICK)
    assert np.isfinite(result.ranking["gradient_rae"]).all()
    still = spring(2)
    still.sigma = 0
    with pytest.warns(UserWarning, match="no noise"):
        result = fk.compare(still, "exact_expectation", samples=8, **QUICK)
    with pytest.raises(fk.FkreproError, match="has no gradient_rae, since its problem has no"):
        result.by("gradient_rae")


def test_a_best_fit_that_could_memorise_the_rollouts_is_neither_shown_nor_a_limit():
    problem = fk.make_problem("hjb_log", dim=1, steps=2)
    sizes = QUICK | {"samples": [64, 128], "policy": rest, "region_paths": 8}
    with pytest.raises(fk.FkreproError, match=r"would memorise.*region_paths=10"):
        fk.compare(problem, ["exact_expectation", "best_fit"], **sizes)
    assert "basis_limit" not in fk.compare(problem, "exact_expectation", **sizes).errors


def test_the_best_fit_has_no_rank_under_any_label_and_is_not_exact_on_rollouts(tmp_path):
    problem = fk.make_problem("hjb_log", dim=1, steps=4)
    entered = {"ours": "taylor_noiseless", "limit": "best_fit"}
    result = fk.compare(problem, entered, samples=64, policy=rest, **QUICK)
    assert result.ranking["rank"].tolist() == [0, 1]
    assert "limit" in repr(result)
    assert result.errors["start_error"].min() > 1e-9
    record = json.loads(
        (result.by("start_error").save(tmp_path) / "provenance.json").read_text(encoding="utf-8")
    )
    assert record["config"]["measure"] == "start_error"
