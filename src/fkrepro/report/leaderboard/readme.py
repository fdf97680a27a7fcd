"""The README.md of a leaderboard's folder: the scores, the findings, and every contest."""

import math
from collections.abc import Iterator

from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.report import text
from fkrepro.report.leaderboard.findings import findings
from fkrepro.report.leaderboard.scores import (
    about_scores,
    interval_text,
    rank_text,
    scores_as_markdown,
)
from fkrepro.report.leaderboard.standings import ContestResult, Standings
from fkrepro.report.text import markdown_table, markdown_text, number
from fkrepro.results.columns import BEST_FIT
from fkrepro.results.table import DIVERGED, Row, records

_CURVE_AXES = {"samples": "number of samples", "time_step": "time step", "dimension": "dimension"}


def readme(standings: Standings) -> str:
    """Return the README.md of a leaderboard's result folder."""
    margin = f", and by at least {standings.margin:.0%}" if standings.margin else ""
    blocks = [
        f"# {standings.title}",
        "The task is to evaluate a given policy. Each estimator fits that policy's value from the "
        "same paths, and we measure its relative absolute error (RAE) on fresh ones. The best fit "
        "is a regression of the true value, so it shows what the basis allows. `fkrepro "
        "leaderboard` wrote this page.",
        "## Scores",
        about_scores(standings),
        *scores_as_markdown(standings),
        "A rank is one more than the number of estimators of its track that are ahead, in a paired "
        f"test that is corrected for the number of rivals{margin}. It holds for this suite. We "
        "call a lead general only if it passes the same test over the problems.",
        "## Findings",
        "\n".join(f"- {markdown_text(finding)}" for finding in findings(standings)),
        "![Score against time, and every error in every contest](leaderboard_overview.png)",
    ]
    if standings.failures.rows:
        blocks += ["## Failures", _table_of_failures(standings)]
    if standings.curves:
        blocks.append("## Curves")
    for curve in standings.curves:
        blocks.append(f"![The error against the {_CURVE_AXES[curve]}](leaderboard_{curve}.png)")
    blocks += [
        "## Each contest",
        f"The RAE is the geometric mean over trials, of which there are {standings.trials}. A "
        f"trial has diverged if its RAE is above {DIVERGED:g}. The policy gap is what the fit's "
        "Taylor Q-function policy costs above the optimum, with its standard error. Left is the "
        "share of that policy's paths that were outside the samples at some step.",
    ]
    for contest in standings.contests:
        blocks.append(f"### {markdown_text(contest.title)}")
        blocks.append(" ".join(_about_contest(standings, contest)))
        blocks.append(_table_of_contest(standings, contest))
    return "\n\n".join(block.rstrip("\n") for block in blocks) + "\n"


def _table_of_failures(standings: Standings) -> str:
    """Return a Markdown table of which estimator failed on which problem, and why."""
    rows = []
    for failure in records(standings.failures):
        cells = (standings.labels[failure["estimator"]], failure["problem"], failure["cause"])
        rows.append([markdown_text(cell) for cell in cells])
    return markdown_table(("Estimator", "Failed on", "Cause"), rows)


def _about_contest(standings: Standings, contest: ContestResult) -> Iterator[str]:
    """Yield the sentences that introduce a contest: its size, its reference and its policy.

    A contest is one problem under one sampling drift. Its reference is what the errors are measured
    against, and its policy is the one whose value is fitted.
    """
    yield f"{contest.dim}-D, {contest.basis_size} basis functions, {contest.samples} samples."
    if difficulty := standings.difficulties.get(contest.problem):
        yield f"It tests {markdown_text(difficulty)}."
    noise_floor = contest.rows[BEST_FIT].get("noise_floor")
    # Only a reference from rollouts has a noise floor. It is used where no optimum is known.
    if noise_floor:
        yield f"The reference comes from rollouts, with a noise floor of {number(noise_floor, 2)}."
        yield "The best fit is one regression of their means, on their own states."
    for policy in records(standings.policies.where(problem=contest.problem)):
        cost = policy["cost"]
        idle_cost = policy["idle_cost"]
        if noise_floor:  # a stored policy is evaluated in place of the optimal one
            stored = text.with_error(cost, policy["standard_error"], 3)
            yield f"The stored policy costs {stored}, and doing nothing costs {number(idle_cost)}."
            if cost > idle_cost:
                yield "So it is a poor policy, but as fair a one to evaluate as any."
        else:  # the policy is optimal, so its cost is the optimum
            yield f"The gap of doing nothing is {_gap_text(idle_cost - cost, optimum=cost)}."


def _table_of_contest(standings: Standings, contest: ContestResult) -> str:
    """Return a Markdown table of one contest's ranks, errors and any policy gaps.

    The column Left has the share of a policy's paths that left the samples of its fit. Estimators
    that failed come last.
    """
    gaps = standings.gaps.where(problem=contest.problem, drift=contest.drift)
    header = ["Rank", "Estimator", "RAE", "95% interval", "Diverged"]
    if gaps.rows:
        header.append("Policy gap")
        if "left" in gaps.columns:
            header.append("Left")
    gap_of = {row["estimator"]: row for row in records(gaps)}

    cells_of_rows = []
    for name, row in contest.rows.items():
        cells = _ranking_cells(standings, row)
        if name in gap_of:
            cells |= _gap_cells(gap_of[name])
        cells_of_rows.append(cells)
    for name, label in standings.labels.items():
        if name not in contest.rows:
            cells_of_rows.append({"Estimator": markdown_text(label), "RAE": "failed"})
    rows = [[cells.get(heading, "") for heading in header] for cells in cells_of_rows]
    return markdown_table(header, rows)


def _ranking_cells(standings: Standings, row: Row) -> dict[str, str]:
    """Return one row of a contest's ranking as Markdown cells, by their headings.

    The open track is ranked apart, so its ranks read "open 1" and so on. An error that is round-off
    or has diverged gets no interval.
    """
    name = row["estimator"]
    rank = rank_text(row["rank"])
    cells = {
        "Rank": f"open {rank}" if name in standings.open_track else rank,
        "Estimator": markdown_text(standings.labels[name]),
        "RAE": text.error_text(row["rae"]),
        "Diverged": f"{row['diverged']}/{standings.trials}",
    }
    reference_is_rollouts = bool(row.get("noise_floor"))  # a ground truth has no noise floor
    # The best fit to rollouts is one regression, the same in every trial, so it has no interval.
    is_single_fit = name == BEST_FIT and reference_is_rollouts
    if ROUND_OFF <= row["rae"] <= DIVERGED and not is_single_fit:
        cells["95% interval"] = interval_text(row["low"], row["high"], digits=2)
    return cells


def _gap_cells(row: Row) -> dict[str, str]:
    """Return a policy's gap to the optimal cost as Markdown cells, by their headings.

    Left is the share of its paths that left the samples of its fit. Unknown numbers get no cell.
    """
    cells = {}
    if not math.isnan(row["gap"]):
        cells["Policy gap"] = _gap_text(row["gap"], row["optimum"], row["standard_error"])
    if not math.isnan(row.get("left", math.nan)):
        cells["Left"] = f"{row['left']:.0%}"
    return cells


def _gap_text(gap: float, optimum: float, standard_error: float | None = None) -> str:
    """Return a gap in cost as a percentage of the ``optimum``, such as ``1.2 ± 0.3%``.

    It is "none" for round-off, and "over 100%" if the gap is infinite or the optimum is 0.
    """
    if math.isinf(gap) or not optimum:
        return "over 100%"
    percent = 100 * gap / abs(optimum)
    if abs(percent) < 100 * ROUND_OFF:
        return "none"
    decimals = max(0, 1 - math.floor(math.log10(abs(percent))))  # for two significant digits
    if standard_error is None:
        return f"{percent:.{decimals}f}%"
    # An error that rounded to zero would claim that the gap is exact.
    percent_error = max(100 * standard_error / abs(optimum), 10**-decimals)
    return f"{percent:.{decimals}f} ± {percent_error:.{decimals}f}%"
