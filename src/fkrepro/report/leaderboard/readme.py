"""The leaderboard as Markdown, and for a terminal."""

import math
import textwrap
from collections.abc import Iterator

import numpy as np

from fkrepro.numerics.arrays import ROUND_OFF
from fkrepro.report.leaderboard.tables import EXACT, Final, Row, Standings, records
from fkrepro.report.text import (
    aligned,
    error_text,
    html_table,
    listed,
    markdown_table,
    markdown_text,
    number,
)
from fkrepro.results.columns import BEST_FIT, EULER_TYPE, TAYLOR
from fkrepro.results.table import DIVERGED

_TRENDS = {"steps": ("time_step", "the time step"), "dim": ("dimension", "the dimension")}
_SCORES = ("Rank", "Estimator", "Score", "95% interval", "Cost", "Wins", "Diverged", "Exact on LQ")
_ABOUT_SCORES = (
    "A score is the estimator's error as a multiple of the best fit's, in the geometric mean over "
    "contests. Lower is better. A cost is its time as a multiple of Taylor noiseless's. Wins and "
    "Diverged count contests."
)

# There is room for a better estimator where the lowest error is this multiple of the best fit's.
_ROOM = 1.5


def readme(standings: Standings) -> str:
    """The README.md of a result folder."""
    header, *scores = [[markdown_text(cell) for cell in row] for row in _score_rows(standings)]
    curves = [_TRENDS[study] for study in standings.trends.levels("study")]
    if any(len(own.levels("samples")) > 1 for _, own in standings.ranking.groups("problem")):
        curves.insert(0, ("samples", "the number of samples"))
    parts = [
        f"# Leaderboard, edition {standings.edition}",
        "The task is to evaluate a given policy. Each estimator fits that policy's value from the "
        "same paths, and we measure its relative absolute error (RAE) on fresh ones. An RAE of 1 "
        "is no better than a constant. The best fit is a regression of the true value, so it shows "
        "what the basis allows. `fkrepro leaderboard` wrote this page." + standings.about_added,
        "![Score against cost, and every error in every contest](leaderboard_overview.png)",
        "## Scores",
        markdown_table(header, scores),
        f"{_ABOUT_SCORES} {_about_ranks(standings)}",
        "## Findings",
        "\n".join(f"- {markdown_text(line)}" for line in findings(standings)),
        *_failures(standings),
        *["## Curves"] * bool(curves),
        *(f"![The error against {what}](leaderboard_{file}.png)" for file, what in curves),
        "## Each contest",
        f"The RAE is the geometric mean over trials, of which there are {standings.trials}. A "
        f"trial has diverged if its RAE is above {DIVERGED:g}. The policy gap is what the fit's "
        "Taylor Q-function policy costs above the optimum, with its standard error.",
        *(part for final in standings.finals() for part in _contest(standings, final)),
    ]
    return "\n\n".join(part.rstrip("\n") for part in parts) + "\n"


def summary(standings: Standings) -> str:
    """The scores, and what failed."""
    return "\n".join([aligned(list(_score_rows(standings))), "", *_notes(standings)])


def summary_as_html(standings: Standings) -> str:
    """The scores, for a notebook."""
    header, *rows = _score_rows(standings)
    return html_table(header, rows, " ".join(_notes(standings)))


def _notes(standings: Standings) -> list[str]:
    failed = [f"{e} failed on {p}: {cause}" for p, e, cause in standings.failures.rows]
    return [textwrap.fill(_ABOUT_SCORES + standings.about_added, 90), *failed]


def _score_rows(standings: Standings) -> Iterator[list[str]]:
    """A header, and a row for each estimator."""
    yield list(_SCORES)
    finals, failed = standings.finals(), standings.failures.levels("estimator")
    for row in records(standings.scores):
        name = row["estimator"]
        own = [final.rows[name]["rae"] for final in finals if name in final.rows]
        yield [
            "failed" if name in failed and math.isnan(row["rank"]) else _rank(row),
            standings.labels[name],
            number(row["score"]),
            f"{number(row['low'])} to {number(row['high'])}" if standings.trials > 1 else "",
            "" if math.isnan(row["cost"]) else f"{row['cost']:.1f}",
            str(sum(final.winner == name for final in finals)),
            str(sum(rae > DIVERGED for rae in own)),
            row["exact_on_lq"],
        ]


def _about_ranks(standings: Standings) -> str:
    margin = f", and by at least {standings.margin:.0%}" if standings.margin else ""
    return (
        "A rank is one more than the number of estimators that are ahead in a paired test, which "
        f"is corrected for the number of pairs{margin}."
    )


def _failures(standings: Standings) -> list[str]:
    rows = [
        [markdown_text(text) for text in (standings.labels[name], problem, cause)]
        for problem, name, cause in standings.failures.rows
    ]
    return ["## Failures", markdown_table(("Estimator", "Failed on", "Cause"), rows)] * bool(rows)


def _contest(standings: Standings, final: Final) -> Iterator[str]:
    cell, lines = final.cell, []
    own_gaps = standings.gaps.where(problem=cell["problem"], drift=cell["drift"])
    gaps = {row["estimator"]: _gap(row) for row in records(own_gaps)}
    for name in {**final.rows, **standings.labels}:
        label, row = markdown_text(standings.labels[name]), final.rows.get(name)
        if row is None:
            lines.append(["", label, "failed", "", "", ""])
            continue
        numbers = [error_text(row["rae"]), _interval(row), f"{row['diverged']}/{standings.trials}"]
        lines.append([_rank(row), label, *numbers, gaps.get(name, "")])
    about = [f"{cell['dim']}-D, {cell['basis_size']} basis functions, {cell['samples']} samples."]
    if difficulty := standings.difficulties.get(cell["problem"]):
        about.append(f"It tests {markdown_text(difficulty)}.")
    if floor := next(iter(final.rows.values())).get("noise_floor"):
        about.append(
            f"The reference comes from rollouts, with a noise floor of {number(floor, 2)}."
        )
    yield f"### {markdown_text(final.title)}"
    yield " ".join(about)
    header = ["Rank", "Estimator", "RAE", "95% interval", "Diverged", "Policy gap"]
    shown = len(header) if gaps else -1
    yield markdown_table(header[:shown], [line[:shown] for line in lines])


def _rank(row: Row) -> str:
    return str(int(row["rank"])) if row["rank"] > 0 else ""


def _interval(row: Row) -> str:
    if not ROUND_OFF <= row["rae"] <= DIVERGED or np.isinf(row["high"]):
        return ""
    return f"{number(row['low'], 2)} to {number(row['high'], 2)}"


def _gap(row: Row) -> str:
    if np.isnan(row["gap"]):
        return ""
    if np.isinf(row["gap"]) or not row["optimum"]:
        return "over 100%"
    gap, error = (100 * row[column] / abs(row["optimum"]) for column in ("gap", "standard_error"))
    if abs(gap) < 100 * ROUND_OFF:
        return "none"
    decimals = max(0, 1 - math.floor(math.log10(abs(gap))))
    return f"{gap:.{decimals}f} ± {max(error, 10**-decimals):.{decimals}f} %"


def findings(standings: Standings) -> Iterator[str]:
    """Who leads, how Taylor fares against its rivals, and how much is left to gain."""
    finals = [final for final in standings.finals() if final.rows[BEST_FIT]["rae"] >= EXACT]
    first = [standings.labels[r["estimator"]] for r in records(standings.scores) if r["rank"] == 1]
    if first:
        verb = "alone has" if len(first) == 1 else "share"
        yield f"{listed(first)} {verb} the first rank."
    if not finals:
        return
    verdicts = [_verdict(final.best_of(TAYLOR), final.best_of(EULER_TYPE)) for final in finals]
    ahead, level, behind = (verdicts.count(verdict) for verdict in (1, 0, -1))
    yield (
        "Take the better of the paper's two Taylor estimators, and the strongest estimator of "
        f"Euler type in each contest. Taylor ranks higher in {ahead} of the {len(finals)} "
        f"contests, shares the rank in {level}, and ranks lower in {behind}."
    )
    for name in (name for name in TAYLOR if name in standings.labels):
        lost = [f.title for f in finals if _verdict(f.best_of([name]), f.best_of(EULER_TYPE)) < 0]
        if lost:
            label, where = standings.labels[name], "; ".join(lost)
            yield f"Taken alone, {label} loses to an estimator of Euler type here: {where}."
    for final in finals:
        yield from _defeat(standings, final)
    leaders = ((final.best_of(final.rows), final.rows[BEST_FIT]["rae"]) for final in finals)
    roomy = sum(leader is None or leader["rae"] >= _ROOM * best for leader, best in leaders)
    yield (
        f"In {roomy} of the {len(finals)} contests, even the lowest error is at least {_ROOM} "
        "times the best fit's, so a better estimator has room to win."
    )


def _defeat(standings: Standings, final: Final) -> Iterator[str]:
    taylor = final.best_of(TAYLOR)
    above = [row for name in final.rows if _verdict(row := final.best_of([name]), taylor) == 1]
    if taylor and above:
        rivals = (
            f"{standings.labels[r['estimator']]} ({error_text(r['rae'])})" for r in above if r
        )
        yield f"On {final.title}, Taylor ({error_text(taylor['rae'])}) loses to {listed(rivals)}."


def _verdict(one: Row | None, other: Row | None) -> int:
    """1 if ``one`` ranks higher, -1 if it ranks lower, and otherwise 0. No rank is the lowest."""
    ours, theirs = (
        math.inf if row is None or math.isnan(row["rank"]) else row["rank"] for row in (one, other)
    )
    return int(ours < theirs) - int(theirs < ours)
