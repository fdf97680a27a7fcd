"""The claims have teeth: a wrong formula, or other data, changes their verdicts."""

import math
from functools import cache
from itertools import product

import numpy as np
import pytest
from support import ESTIMATORS, ROOT, rows

import fkrepro as fk
from fkrepro.core.fitting.fit import Fit
from fkrepro.core.paths import drift_correction
from fkrepro.results.reader import read_csv
from fkrepro.results.table import Table
from fkrepro.studies.claims import (
    choices,
    continuous,
    experiments,
    improvement,
    off_policy,
    on_policy,
)
from fkrepro.studies.claims.one_step import NOISE, QuadratureStep, mean
from fkrepro.studies.claims.verdicts import Evidence, Finding

THEOREMS = [on_policy.theorem_3_1, on_policy.theorem_3_2, off_policy.theorem_3_3]
FORM, CHAIN = fk.Step.m_bar_form, Fit._chain


def evidence(seed=0, **tables):
    return Evidence(seed, {name: fk.make_estimator(name) for name in ESTIMATORS}, tables)


@cache
def committed(name):
    return read_csv((ROOT / f"figures/data/{name}.csv").read_bytes(), name)


def fig2_rows(keep):
    fig2 = committed("fig2")
    return Table(fig2.columns, [row for row in fig2.rows if keep(*row[2:5])])


def one_cell(log_ratios):
    """Figure 2 with one cell, in which both Taylor errors are these multiples of EM's."""
    data = [
        ("optimal", name, 5, 64, trial, math.exp(ratio) if "taylor" in name else 1.0)
        for name in ESTIMATORS
        for trial, ratio in enumerate(log_ratios)
    ]
    return evidence(fig2=Table(committed("fig2").columns, data))


def verdicts(claims, seed=0):
    return [claim(evidence(seed)).verdict for claim in claims]


@pytest.mark.parametrize("seed", [1, 2])
def test_the_theorems_hold_at_other_seeds(seed):
    more = [on_policy.proposition_3_1, on_policy.proposition_3_2, on_policy.remark_3_1]
    more += [off_policy.lemma_3_2, off_policy.em_bias_formula]
    assert set(verdicts(THEOREMS + more, seed)) == {"reproduced"}
    assert verdicts([on_policy.all_differences_unbiased], seed) == ["refuted"]


def test_a_wrong_sign_on_the_trace_term_is_caught(monkeypatch):
    wrong = property(lambda step: -np.trace(step.m_bar, axis1=-2, axis2=-1))
    monkeypatch.setattr(fk.Step, "trace_m_bar", wrong)
    assert verdicts(THEOREMS) == ["refuted"] * 3


def test_a_dropped_outer_product_of_d_is_caught(monkeypatch):
    monkeypatch.setattr(fk.Step, "m_bar_form", lambda s, v: FORM(s, v) * (v is not s.correction))
    assert verdicts(THEOREMS) == ["reproduced", "reproduced", "refuted"]


def test_a_transposed_sigma_is_caught(monkeypatch):
    monkeypatch.setattr(
        Fit, "_chain", lambda s, sigma: CHAIN(s, None if sigma is None else sigma.T)
    )
    assert verdicts(THEOREMS) == ["refuted"] * 3


def test_a_transposed_sigma_in_d_is_caught(monkeypatch):
    def transposed(i, sigma, policy_drift, sampling_drift):
        return drift_correction(i, sigma.T, policy_drift, sampling_drift)

    monkeypatch.setattr("fkrepro.core.paths.drift_correction", transposed)
    claims = [continuous.feynman_kac_drifted, off_policy.lemma_3_1, off_policy.lemma_3_2]
    assert verdicts(claims) == ["refuted"] * 3


def test_verdicts_follow_the_data():
    stored = {row["id"]: row["verdict"] for row in rows(ROOT / "figures/data/claims.csv")}
    swap = dict(zip(ESTIMATORS, reversed(ESTIMATORS), strict=True))
    tables, swapped = {}, {}
    for name in ("fig2", "fig3"):
        tables[name] = table = committed(name)
        swapped[name] = Table(table.columns, [(r[0], swap[r[1]], *r[2:]) for r in table.rows])
    for claim in (
        experiments.taylor_never_worse,
        experiments.taylor_mostly_better,
        experiments.taylor_exact_on_lqr,
        experiments.em_mediocre_on_policy,
        experiments.em_diverges_off_policy,
    ):
        assert claim(evidence(**tables)).verdict == stored[claim.__name__] != "refuted"
        assert claim(evidence(**swapped)).verdict == "refuted"


@pytest.mark.parametrize(
    ("parts", "verdict"),
    [
        ([True, np.True_], "reproduced"),
        ([True, False, None], "partly"),
        ([False, np.False_], "refuted"),
        ([True, None], "inconclusive"),
        ([False, None], "inconclusive"),
        ([], "untestable"),
    ],
)
def test_a_verdict_follows_from_its_parts(parts, verdict):
    assert Finding({}, parts).verdict == verdict


def test_two_trials_decide_nothing():
    few = evidence(fig2=fig2_rows(lambda size, samples, trial: trial < 2))
    for claim in (
        experiments.taylor_never_worse,
        experiments.taylor_mostly_better,
        experiments.where_taylor_beats_em,
        experiments.noiseless_wins_with_few_samples,
        experiments.reestimate_wins_with_many_samples,
    ):
        assert claim(few).verdict == "inconclusive"


@pytest.mark.parametrize(
    ("log_ratios", "verdict"),
    [
        ([-0.1, 0.1] * 10, "reproduced"),
        ([-3.0, 3.0] * 10, "inconclusive"),  # no loss is found, and none is ruled out
        ([0.1, 0.2] * 10, "refuted"),
    ],
)
def test_never_worse_needs_evidence_of_it(log_ratios, verdict):
    assert experiments.taylor_never_worse(one_cell(log_ratios)).verdict == verdict


@pytest.mark.parametrize(("factor", "verdict"), [(1.5, "refuted"), (2.5, "reproduced")])
def test_a_sure_win_is_significant_only_from_a_factor_of_two(factor, verdict):
    log_ratios = -math.log(factor) + np.array([-0.01, 0.01] * 10)
    assert experiments.taylor_mostly_better(one_cell(log_ratios)).verdict == verdict


@pytest.mark.parametrize(("taylor_rae", "verdict"), [(1e-3, "refuted"), (1e-5, "reproduced")])
def test_a_mediocre_em_must_also_be_a_thousand_times_behind_taylor(taylor_rae, verdict):
    data = [("optimal", name, 0, 1, taylor_rae if "taylor" in name else 0.1) for name in ESTIMATORS]
    fig3 = Table(("drift", "estimator", "trial", "step", "rae"), data)
    assert experiments.em_mediocre_on_policy(evidence(fig3=fig3)).verdict == verdict


def test_one_failing_trial_takes_its_variant_out_of_the_count():
    def rae(variant, drift, name, trial):
        if "taylor" in name:
            return 0.5 if (variant, drift, trial) == ("b", "optimal", 1) else 1e-14
        return 0.1 if drift == "optimal" else 1e9

    cells = product("ab", ("optimal", "suboptimal"), ESTIMATORS, range(2))
    data = [("cartpole_lqr", *cell, rae(*cell)) for cell in cells]
    table = Table(("problem", "variant", "drift", "estimator", "trial", "rae"), data)
    finding = choices.robust_to_cartpole_constants(evidence(sensitivity=table))
    assert finding.verdict == "partly"
    counts = ["2 variants", "exact in 1.", "mediocre on-policy in 2,", "diverge off-policy in 2."]
    assert all(count in finding.remark for count in counts)


def test_the_bias_with_an_exact_fit_is_that_of_a_step_whose_fit_has_no_error():
    estimators = evidence().estimators
    table = off_policy.bias_variance_table(estimators, seed=0).where(distance=1.5)
    exact_step = QuadratureStep(0, distance=1.5, misfit=0)
    expected = [exact_step.bias(estimator) for estimator in estimators.values()]
    assert table["bias_with_exact_fit"] == pytest.approx(expected)


def test_the_limits_of_section_5_1_are_where_its_claims_stop():
    found = experiments.where_taylor_beats_em(evidence(fig2=committed("fig2"))).measured
    most, fewest = found["most functions"], found["fewest samples"]
    for keep, holds in [
        (lambda size, samples, trial: size <= most, True),
        (lambda size, samples, trial: size <= most + 1, False),
        (lambda size, samples, trial: samples >= fewest, True),
        (lambda size, samples, trial: samples >= fewest / 2, False),
    ]:
        part = evidence(fig2=fig2_rows(keep))
        both = {experiments.taylor_never_worse(part).verdict}
        both.add(experiments.taylor_mostly_better(part).verdict)
        assert (both == {"reproduced"}) == holds


def test_a_duel_reports_its_loss():
    fig2 = committed("fig2")
    found = experiments.reestimate_wins_with_many_samples(evidence(fig2=fig2))
    cells = [
        fig2.where(samples=4096, estimator=name)["rae"].reshape(-1, 20) for name in ESTIMATORS[:2]
    ]
    worst = np.exp(np.log(cells[1] / cells[0]).mean(axis=1)).max()
    assert found.measured["highest error ratio"] == pytest.approx(worst)
    assert f"{worst - 1:.0%} higher" in found.remark


def test_the_counterexample_to_lemma_3_1_has_its_closed_form():
    found = off_policy.lemma_3_1_as_printed(evidence()).measured
    exact = math.sqrt(2 / math.pi) * math.erf(1 / math.sqrt(2))
    assert found["weighted mean of W₀"] == pytest.approx(exact, abs=1e-12)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_reestimate_has_less_bias_unless_the_fit_cancels_half_the_remainder(seed):
    assert verdicts([on_policy.reestimate_has_less_bias], seed) == ["partly"]
    unit, estimators = QuadratureStep(seed, misfit=1), evidence().estimators
    equal = mean(unit.remainder(NOISE)) / mean(unit.fit_error(NOISE))
    for ratio in (-3, -0.51, -0.49, 0, 3):
        step = QuadratureStep(seed, misfit=ratio * equal)
        noiseless, reestimate = (abs(step.bias(estimators[name])) for name in ESTIMATORS[:2])
        assert (reestimate < noiseless) == (ratio > -0.5)


def test_an_exact_hamiltonian_policy_would_refute_its_claim():
    gaps = committed("policy_gaps")
    exact = Table(
        gaps.columns, [("hamiltonian", *r[1:]) for r in gaps.where(policy="taylor_q").rows]
    )
    claim = improvement.hamiltonian_policy_is_inexact
    assert [claim(evidence(policy_gaps=t)).verdict for t in (gaps, exact)] == [
        "reproduced",
        "refuted",
    ]
