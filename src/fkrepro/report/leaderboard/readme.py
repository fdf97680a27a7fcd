"""The README.md of a leaderboard's folder: the scores, the findings, and every contest.

The page is a list of blocks of Markdown, each a heading, a paragraph, a table or a picture. A
contest is one problem under one sampling drift.
"""

import math
from collections.abc import Iterator
from html import escape

from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.report import text
from fkrepro.report.leaderboard.caveats import caveats
from fkrepro.report.leaderboard.findings import findings
from fkrepro.report.leaderboard.scores import (
    details_as_markdown,
    interval_text,
    rank_text,
    scores_as_markdown,
)
from fkrepro.report.leaderboard.standings import ContestResult, Standings, sampling_text
from fkrepro.report.text import capitalised, folded, markdown_table, markdown_text, number
from fkrepro.results.columns import BEST_FIT, EULER_TYPE, MANY_STATES
from fkrepro.results.table import DIVERGED, Row, records

_INTRODUCTION = """\
How accurately does each estimator fit the value function of a given policy? We test that in
**contests**. A contest is one control problem with its policy, one basis of functions, and one way
to sample paths. All estimators fit from the same paths. We measure each fit on fresh paths, by its
relative absolute error (RAE), which is 0 for the true value and 1 for a constant.

The yardstick is the **best fit**: the least-squares fit of the true value, on the same paths and
basis. An estimator's **score** is its RAE divided by the best fit's, averaged geometrically over
all contests. Lower is better. Estimators on the **basis track** fit the contest's basis from the
samples alone, so they seldom score below 1. Those on the **open track** may fit a function of their
own, or evaluate the problem's dynamics and costs at new points."""

_DESCRIPTIONS = {
    "taylor_noiseless": "The mean of a second-order expansion of the later fit.",
    "taylor_reestimate": "The later fit at the next state, less its noise to second order.",
    "em_noiseless": "An Euler-Maruyama (EM) step, without its noise term.",
    "em_noisy": "An Euler-Maruyama (EM) step, with its noise term.",
    "exact_expectation": "The mean of the later fit over the noise, as in Bellman's equation.",
    "taylor_lambda": "A mix of Taylor re-estimate and the cost of the rest of the path.",
    "multi_step": "The cost of the rest of the path.",
    "control_variate": "The later fit at the next state, less its noise to first order.",
    "weighted_control_variate": "The control variate, with Girsanov's weights on the samples.",
    "z_regression": "An Euler step that finds the value's slope Z by a second regression.",
    "implicit": "An Euler step that takes the slope from the function that is being fitted.",
    "network": "The basis plus one hidden layer, fitted to the exact expectation.",
    "additive_model": "A function of a sum of curves, fitted to the exact expectation.",
}

_ABOUT_GAPS = (
    "Where the optimal policy is known, we also derive a policy from each fit, by minimising the "
    "paper's Taylor Q-function. The **policy gap** is what that policy costs above the optimum, "
    "with its standard error. **Paths outside** is the share of its paths that at some step leave "
    "the range of the fit's samples. If that share is large, the gap depends on how the fit is "
    "extrapolated, and says less about the estimator."
)

_CURVE_CAPTIONS = {
    "samples": ("The error against the number of samples", "Each panel is one contest."),
    "time_step": (
        "The error against the time step",
        "Each Δt gives a discrete problem of its own, and the error is measured against that "
        "problem's value. So this shows how an estimator copes with coarse steps, and not how it "
        "converges to continuous time.",
    ),
    "dimension": (
        "The error against the dimension",
        "The number of samples stays the same, while the basis grows with the dimension.",
    ),
}
"""The title and the caption of each picture of curves."""


def readme(standings: Standings) -> str:
    """Return the README.md of a leaderboard's result folder."""
    blocks = [
        f"# {standings.title}",
        _INTRODUCTION,
        *_section_on_scores(standings),
        "## What the scores hide",
        caveats(standings),
        *_section_on_estimators(standings),
        *findings(standings),
    ]
    if standings.failures.rows:
        blocks += ["## Failures", _table_of_failures(standings)]
    blocks += _section_on_curves(standings)
    blocks += _section_on_contests(standings)
    blocks.append("---\n\n`fkrepro leaderboard` wrote this page, from the tables in `data/`.")
    return "\n\n".join(block.rstrip("\n") for block in blocks) + "\n"


def _picture(name: str, title: str, caption: str) -> str:
    """Return Markdown for the picture ``name``, above a caption that starts with its ``title``."""
    file = f"leaderboard_{name}"
    return f"![{title}]({file}.png)\n\n**{title}.** {caption} ([PDF]({file}.pdf))"


def _section_on_scores(standings: Standings) -> list[str]:
    """Return the Markdown blocks on the scores: their picture, tables, and how to read them."""
    margin = ""
    if standings.margin:
        margin = f", and the other's error is at least {standings.margin:.0%} larger"
    return [
        "## Scores",
        _picture(
            "overview",
            "Each estimator's score and time",
            "Each point has its number printed beside it. The dashed line is the best fit, "
            "whose score is 1. The time is that of one backward pass, as a multiple of Taylor "
            f"noiseless's.{standings.note_on_mark}",
        ),
        *scores_as_markdown(standings),
        f"Each contest ran {_trials_text(standings)}, on independent paths. The interval over "
        "trials says how far a score could move with other random paths. The interval over "
        "problems says how far it could move with other problems like these. The next two columns "
        f"are the scores on the problems with under {MANY_STATES} dimensions, and on the others.",
        "One estimator is **clearly ahead** of another if a paired t-test finds its error lower, "
        f"at the 5% level with Bonferroni's correction{margin}. A **rank** is 1 plus the number of "
        "estimators on the same track that are clearly ahead. So estimators that tie share a rank.",
        folded("More about each estimator's results", details_as_markdown(standings)),
    ]


def _trials_text(standings: Standings) -> str:
    """Return the number of trials in words, as in "10 trials" or "one trial"."""
    return f"{standings.trials} trials" if standings.trials > 1 else "one trial"


def _section_on_estimators(standings: Standings) -> list[str]:
    """Return the Markdown blocks with a table of what each built-in estimator of the run fits."""
    rows = []
    for name, description in _DESCRIPTIONS.items():
        if name in standings.labels:
            is_euler_type = "yes" if name in EULER_TYPE else ""
            label = markdown_text(standings.labels[name])
            rows.append((label, f"`{name}`", description, is_euler_type))
    return [
        "## The estimators",
        "The first four are the paper's. Each estimator works backward in time, so it makes a "
        "step's fit from the **later fit**, which is that of the next step. An estimator is "
        "**of Euler type** if it rests on an Euler step of the backward equation, and so ignores "
        "the value's curvature. The manual's page `docs/estimators.md` has the equations.",
        markdown_table(("Estimator", "Name", "What it fits", "Euler type"), rows),
    ]


def _section_on_curves(standings: Standings) -> list[str]:
    """Return the Markdown blocks with the pictures of error curves, or none if the run has none."""
    if not standings.curves:
        return []
    return [
        "## How the errors scale",
        "These pictures show the best fit and a few estimators: the best of each track, the better "
        "Taylor estimator, the best of Euler type, and any that was added to this run. The data "
        "files have them all.",
        *(_picture(curve, *_CURVE_CAPTIONS[curve]) for curve in standings.curves),
    ]


def _section_on_contests(standings: Standings) -> list[str]:
    """Return the Markdown blocks on the single contests.

    A picture shows them all. Each problem then has a part that opens on a click, with a table for
    each of its contests.
    """
    blocks = [
        "## Each contest",
        "**On-policy** paths follow the policy that is evaluated. **Off-policy** paths follow "
        "another drift: a suboptimal one that comes with the problem, that of no control, or the "
        "policy's own plus random **kicks**. Kicks of 0.5 have half the standard deviation of the "
        "noise in each step.",
        _picture(
            "contests",
            "The error in each contest",
            "A row has its problem on the left, and its sampling on the right. Blue is better than "
            'the best fit, and red is worse. "div." means that the RAE has diverged to over '
            f"{DIVERGED:,.0f}.",
        ),
        "Click on a problem for its tables. They give the geometric mean of the RAE over "
        f"{_trials_text(standings)}, and the number of trials that diverged. The manual's page "
        "`docs/leaderboard.md` says how each of the edition's problems is set up.",
    ]
    if standings.gaps.rows:
        blocks.append(_ABOUT_GAPS)
    for problem in standings.ranking.levels("problem"):
        contests = [contest for contest in standings.contests if contest.problem == problem]
        parts = [" ".join(_about_problem(standings, contests[0])) + "\n"]
        for contest in contests:
            parts.append(f"**{markdown_text(capitalised(sampling_text(contest.drift)))}**\n")
            parts.append(_table_of_contest(standings, contest))
        title = escape(standings.problem_title(problem), quote=False)
        if problem in standings.suite_problems:  # we add the name that the option `problems` takes
            title += f" (<code>{escape(problem, quote=False)}</code>)"
        blocks.append(folded(title, "\n".join(parts)))
    return blocks


def _table_of_failures(standings: Standings) -> str:
    """Return a Markdown table of which estimator failed on which problem, and why."""
    rows = []
    for failure in records(standings.failures):
        cells = (standings.labels[failure["estimator"]], failure["problem"], failure["cause"])
        rows.append([markdown_text(cell) for cell in cells])
    return markdown_table(("Estimator", "Failed on", "Cause"), rows)


def _about_problem(standings: Standings, contest: ContestResult) -> Iterator[str]:
    """Yield sentences on the problem of a ``contest``: its size, its reference and its policy.

    The reference is what the errors are measured against, and the policy is the one whose value is
    fitted.
    """
    yield (
        f"The state is {contest.dim}-dimensional. Each fit has {contest.basis_size} basis "
        f"functions and {contest.samples:,} samples."
    )
    difficulty = standings.difficulties.get(contest.problem)
    if difficulty and contest.problem in standings.suite_problems:
        yield f"What makes it hard: {markdown_text(difficulty)}."
    noise_floor = contest.rows[BEST_FIT].get("noise_floor")
    # Only a reference from rollouts has a noise floor. It is used where no optimum is known.
    if noise_floor:
        yield (
            "The optimal policy is unknown, so we evaluate a stored one, and estimate its value by "
            f"simulation. That estimate has an RAE of about {number(noise_floor, 2)} itself, so "
            "smaller errors cannot be told apart. The best fit is one regression of that estimate, "
            "and has no interval."
        )
    for policy in records(standings.policies.where(problem=contest.problem)):  # at most one
        cost = policy["cost"]
        idle_cost = policy["idle_cost"]
        if noise_floor:  # a stored policy is evaluated in place of the optimal one
            stored = text.with_error(cost, policy["standard_error"], 3)
            yield f"The stored policy costs {stored}. Using no control costs {number(idle_cost)}."
            if cost > idle_cost:
                yield "So it is a poor policy, and results for a good one could differ."
        else:  # the policy is optimal, so its cost is the optimum
            gap = _gap_text(idle_cost - cost, optimum=cost)
            yield f"For comparison, the policy gap of using no control is {gap}."


def _table_of_contest(standings: Standings, contest: ContestResult) -> str:
    """Return a Markdown table of one contest's ranks, errors and any policy gaps.

    Estimators that failed come last.
    """
    gaps = standings.gaps.where(problem=contest.problem, drift=contest.drift)
    header = ["Track", "Rank", "Estimator", "RAE", "95% interval", "Diverged"]
    if gaps.rows:
        header.append("Policy gap")
        if "left" in gaps.columns:  # the share of a policy's paths that left the samples of its fit
            header.append("Paths outside")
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

    An error that is round-off or has diverged gets no interval, nor does a best fit to rollouts.
    """
    name = row["estimator"]
    track_of = dict(standings.scores.select(["estimator", "track"]))  # the best fit has none
    cells = {
        "Track": track_of.get(name, ""),
        "Rank": rank_text(row["rank"]),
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

    A second cell, "Paths outside", has the share of the policy's paths that left the region in
    which its value was fitted. A number that is unknown gets no cell.
    """
    cells = {}
    if not math.isnan(row["gap"]):
        cells["Policy gap"] = _gap_text(row["gap"], row["optimum"], row["standard_error"])
    if not math.isnan(row.get("left", math.nan)):
        cells["Paths outside"] = f"{row['left']:.0%}"
    return cells


def _gap_text(gap: float, optimum: float, standard_error: float | None = None) -> str:
    """Return a gap in cost as a percentage of the ``optimum``, such as ``1.2 ± 0.3%``.

    It is "0%" for round-off, and "over 100%" if the gap is infinite or the optimum is 0.
    """
    if math.isinf(gap) or not optimum:
        return "over 100%"
    percent = 100 * gap / abs(optimum)
    if abs(percent) < 100 * ROUND_OFF:
        return "0%"
    decimals = max(0, 1 - math.floor(math.log10(abs(percent))))  # for two significant digits
    if standard_error is None:
        return f"{percent:.{decimals}f}%"
    # An error that rounded to zero would claim that the gap is exact.
    percent_error = max(100 * standard_error / abs(optimum), 10**-decimals)
    return f"{percent:.{decimals}f} ± {percent_error:.{decimals}f}%"
