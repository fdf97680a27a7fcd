"""The report follows the tables, and the README's headlines follow the committed results."""

import re

import pytest
from support import ROOT

from fkrepro.report.paper import readme
from fkrepro.report.paper.policy_study import draw_policy_study
from fkrepro.report.paper.readme import report, summary
from fkrepro.report.policies import draw_solution, outcome
from fkrepro.report.text import with_error
from fkrepro.results.reader import read_csv
from fkrepro.results.table import Table
from fkrepro.studies.claims.choices import variant_options

README = " ".join((ROOT / "README.md").read_text("utf-8").split())
NAMES = ("claims", "fig2", "fig3", "bias_variance", "sensitivity")
INF = float("inf")


@pytest.fixture(scope="module")
def tables():
    names = (*NAMES, "policy_study", "policy_study_final")
    return {n: read_csv((ROOT / f"figures/data/{n}.csv").read_bytes(), n) for n in names}


def history(costs, problem="p", method="plain"):
    rows = [(problem, method, k, cost, min(costs[: k + 1])) for k, cost in enumerate(costs)]
    return Table(("problem", "method", "iteration", "cost", "best"), rows)


def test_the_readmes_verdicts_are_those_of_the_claims(tables):
    """Each row of the README's tables names its claims in a comment."""
    claims = tables["claims"]
    stored = dict(zip(claims["id"], claims["verdict"], strict=True))
    rows = re.findall(r"\| \**(\w+)[^|]*<!-- (.*?) --> \|", README)
    headlines = [(name, verdict.lower()) for verdict, names in rows for name in names.split()]
    assert len(rows) == README.count("<!--")
    assert headlines == [(name, stored[name]) for name, _ in headlines]
    theirs = claims.without(section="Ours")["id"]
    assert {name for name in theirs if stored[name] != "reproduced"} <= set(dict(headlines))
    assert len(rows) <= 6


def test_the_readmes_figures_are_those_of_the_report(tables):
    paper = tables["claims"].without(section="Ours")
    assert f"Of its {len(paper.rows)} claims, we found {readme.verdict_counts(paper)}." in README
    limits = tables["claims"].where(id="where_taylor_beats_em")["remark"][0]
    page = (ROOT / "docs/paper.md").read_text("utf-8")
    assert all(limit in page for limit in re.findall(r"at \w+ [\d,]+ \w+", limits))
    ending = summary(tables).rpartition("iterated policy update")[2].strip()
    assert ending in README.replace("usually ", "")


def test_the_report_counts_the_papers_claims_apart_from_ours(tables):
    claims, text = tables["claims"], report(tables, "", variant_options(), {"em_noisy": "Noisy"})
    ours = sum(statement.startswith("Ours") for statement in claims["statement"])
    opening, theirs, own = re.split(r"\n## (?:Verdicts|Our own findings)\n", text)
    assert f"We examined {len(claims.rows) - ours} of the paper's claims" in opening
    assert "<li>Noisy bias: " in theirs
    assert (theirs.count("<code>"), own.count("<code>")) == (len(claims.rows) - ours, ours)
    assert not re.search(r"\de[+-]\d{3}|\de\+", text)


def test_the_summary_says_whether_the_result_needs_our_reading_of_the_drift(tables):
    assert "holds only after one change" in summary(tables)
    sensitivity = tables["sensitivity"]
    accurate = sensitivity.with_column("rae", list(sensitivity["rae"] / 1000))
    assert "holds only after" not in summary({**tables, "sensitivity": accurate})


def test_the_summary_follows_the_policy_study(tables):
    runs = {"plain (degree 2)": [9, INF], "plain (degree 5)": [9, *[5] * 8]}
    rows = [row for method, costs in runs.items() for row in history(costs, method=method).rows]
    text = summary({**tables, "policy_study": Table(history([]).columns, rows)})
    assert "diverges with a basis of degree 2 and settles with a basis of degree 5." in text
    assert "does not iterate" in summary(
        {**tables, "policy_study": history([2, 1], "p", "guarded")}
    )


@pytest.mark.parametrize(
    ("costs", "ending"),
    [
        ([10, 9, 8, 8, 8, 7.01, 7, 7.02, 7], "settles"),
        ([-5, *[-7] * 8], "settles"),
        ([10, 9, 8, 8, 8, 7.03, 7.02, 7.01, 7], "still improves"),
        ([10, 7, 7, 7, 7], "stops after iteration 4"),
        ([10, 9, 9, 9, 9, 8, 7, 7, 7], "does not settle"),
        ([10, 7, 7, 7, 7, 9, 9, 9, 9], "does not settle"),
        ([10, 7, 50, 30, 90, 40], "diverges"),
        ([10, *[7] * 7, 50], "does not settle"),
        ([10, 7, INF], "diverges"),
    ],
)
def test_how_an_iteration_ends(costs, ending):
    assert outcome(history(costs)) == ending


def test_the_policy_studys_lines_end_at_the_costs_of_its_table(tables):
    finals = tables["policy_study_final"]
    for key, run in tables["policy_study"].groups("problem", "method"):
        assert run["best"][-1] == finals.where(**key)["cost"][0]


def test_a_solves_picture_shows_the_kept_costs_and_no_control_at_the_horizon():
    rows = [(0, step, step / 2, 1.0, 0.5) for step in range(3)]
    paths = Table(("path", "step", "time", "x1", "u1"), rows)
    costs, state, control = draw_solution(history([2, 1.5, 60, INF]), paths, optimum=1).axes
    kept, optimum = costs.lines
    assert kept.get_ydata().tolist() == [2, 1.5, 1.5, 1.5]
    assert optimum.get_ydata() == [1, 1]
    assert costs.get_ylim()[1] < 3
    assert state.lines[0].get_xdata().tolist() == [0, 0.5, 1]
    assert control.lines[0].get_xdata().tolist() == [0, 0.5]


def test_a_solves_picture_says_why_an_iteration_has_no_point():
    paths = Table(("path", "step", "time", "x1"), [(0, 0, 0.0, 1.0), (0, 1, 1.0, 1.0)])
    costs = draw_solution(history([INF, INF]), paths, optimum=None).axes[0]
    assert "no policy of finite cost" in costs.get_title()


@pytest.mark.parametrize(("optimum", "excess"), [(2, [50, 25]), (-2, [250, 225]), (0, [3, 2.5])])
def test_the_policy_study_shows_the_excess_over_the_optimum_until_it_diverges(optimum, excess):
    axes = draw_policy_study(history([3, 2.5, INF, INF]), {"p": optimum}).axes[0]
    assert axes.lines[0].get_ydata()[:2] == pytest.approx(excess)
    assert ("%" in axes.get_ylabel()) == (optimum != 0)
    assert [(text.get_text(), text.xyann[0]) for text in axes.texts] == [("diverged", 2)]


@pytest.mark.parametrize(
    ("mean", "error", "text"),
    [(0.58247, 0.00123, "0.5825 ± 0.0012"), (1234.5678, 21.3, "1235 ± 21"), (2.29598, 0, "2.296")],
)
def test_a_mean_ends_at_the_last_digit_of_its_standard_error(mean, error, text):
    assert with_error(mean, error) == text


@pytest.mark.parametrize(
    ("states", "controls", "note"),
    [
        (10, 2, ""),
        (12, 1, "Showing only the first 11 of 12 states"),
        (100, 100, "Showing only the first 8 of 100 states and the first 4 of 100 controls"),
    ],
)
def test_a_large_solution_shows_its_first_panels_and_says_so(states, controls, note):
    names = [*(f"x{k + 1}" for k in range(states)), *(f"u{k + 1}" for k in range(controls))]
    rows = [(0, step, step / 2, *[1.0] * len(names)) for step in range(3)]
    figure = draw_solution(history([2, 1]), Table(("path", "step", "time", *names), rows), None)
    panels = figure.subfigs[1]
    assert len(panels.axes) == 12
    assert panels.get_suptitle().partition(". ")[2] == note
