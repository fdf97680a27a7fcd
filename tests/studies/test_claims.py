"""The claims have teeth: a wrong formula, or other data, changes their verdicts."""

import numpy as np
import pytest
from support import ESTIMATORS, ROOT, rows

import fkrepro as fk
from fkrepro.core.fitting.fit import Fit
from fkrepro.core.transition import Transition
from fkrepro.results.reader import read_csv
from fkrepro.results.table import Table
from fkrepro.studies.claims import continuous, experiments, off_policy, on_policy
from fkrepro.studies.claims.verdicts import Evidence

THEOREMS = [on_policy.theorem_3_1, on_policy.theorem_3_2, off_policy.theorem_3_3]
FORM, CHAIN = fk.Step.m_bar_form, Fit._chain


def evidence(seed=0, **tables):
    return Evidence(seed, {name: fk.make_estimator(name) for name in ESTIMATORS}, tables)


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
    monkeypatch.setattr(Transition, "_inverse_sigma", lambda self: np.linalg.inv(self.sigma.T))
    claims = [continuous.feynman_kac_drifted, off_policy.lemma_3_1, off_policy.lemma_3_2]
    assert verdicts(claims) == ["refuted"] * 3


def test_verdicts_follow_the_data():
    committed = {row["id"]: row["verdict"] for row in rows(ROOT / "figures/data/claims.csv")}
    swap = dict(zip(ESTIMATORS, reversed(ESTIMATORS), strict=True))
    tables, swapped = {}, {}
    for name in ("fig2", "fig3"):
        tables[name] = table = read_csv((ROOT / f"figures/data/{name}.csv").read_bytes(), name)
        swapped[name] = Table(table.columns, [(r[0], swap[r[1]], *r[2:]) for r in table.rows])
    for claim in (
        experiments.taylor_never_worse,
        experiments.taylor_mostly_better,
        experiments.taylor_exact_on_lqr,
        experiments.em_mediocre_on_policy,
        experiments.em_diverges_off_policy,
    ):
        assert claim(evidence(**tables)).verdict == committed[claim.__name__] != "refuted"
        assert claim(evidence(**swapped)).verdict == "refuted"
