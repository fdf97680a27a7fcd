"""The manual's table of Taylor and EM under other fits follows from the stored errors."""

import re

import pytest
from scipy.stats import gmean
from support import ROOT, rows

ESTIMATORS = ("taylor_noiseless", "taylor_reestimate", "em_noiseless")


def test_both_taylor_estimators_lead_em_by_the_errors_that_the_manual_shows():
    trials = {}
    for row in rows(ROOT / "benchmarks/other_fits/errors.csv"):
        case = trials.setdefault((row["fit"], row["problem"], row["drift"]), {})
        case.setdefault(row["estimator"], []).append(float(row["rae"]))
    page = (ROOT / "docs/performance.md").read_text("utf-8")
    shown = re.findall(r"`(?:optimal|kick)` \| (.*) \|$", page.replace("*", ""), re.MULTILINE)
    assert len(shown) == 10
    for cells, case in zip(shown, trials.values(), strict=True):
        *taylor, em = errors = [gmean(case[name]) for name in ESTIMATORS]
        assert [float(cell) for cell in cells.split("|")] == pytest.approx(errors, rel=0.05)
        assert max(taylor) < em
