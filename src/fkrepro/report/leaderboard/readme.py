"""Who wins where, as Markdown and for a terminal. Every sentence follows from the tables."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from fkrepro.core.problem import ON_POLICY
from fkrepro.numerics.arrays import ROUND_OFF
from fkrepro.report.leaderboard import tables
from fkrepro.report.leaderboard.tables import Row, Standings
from fkrepro.report.numbers import error_text, number
from fkrepro.report.text import aligned, markdown_table, markdown_text
from fkrepro.results.names import BEST_FIT, EULER_MARUYAMA, TAYLOR
from fkrepro.results.table import DIVERGED

_TRENDS = {"steps": ("time_step", "the time step"), "dim": ("dimension", "the dimension")}
_WHO = ("Problem", "States", "Sampling", "Best fit", "Paper's Taylor", "Lowest", "Winner")


def readme(standings: Standings) -> str:
    """The README.md of a result folder."""
    header, *who = [[markdown_text(cell) for cell in row] for row in _who_wins(standings)]
    trends = (_TRENDS[study] for study in standings.trends.levels("study"))
    parts = [
        "# Leaderboard",
        "`fkrepro leaderboard` wrote this page from the files in `data/`. RAE is the relative "
        "absolute error of the fitted value on fresh optimal paths, averaged over the steps. "
        "An RAE of 1 is no better than a constant. The best fit is the regression of the true "
        "value on the same samples."
        + f" {tables.ADDED_MARK} marks an estimator that is not built in."
        * bool(standings.added),
        "![Every estimator's error on every problem](leaderboard_overview.png)",
        "## Who wins where",
        "\n".join(f"- {markdown_text(line)}" for line in _findings(standings)),
        "The RAE at each problem's largest sample count. Of the paper's two Taylor estimators, the "
        "better one is shown.",
        markdown_table(header, who),
        *_failures(standings),
        "## Curves",
        "![The error against the number of samples](leaderboard_samples.png)",
        *(f"![The error against {what}](leaderboard_{file}.png)" for file, what in trends),
        "## Each problem",
        _how_to_read(standings.trials),
        *_problems(standings),
    ]
    return "\n\n".join(part.rstrip("\n") for part in parts) + "\n"


def summary(standings: Standings) -> str:
    """Who wins where, and what failed."""
    failed = [f"{e} failed on {p}: {cause}" for p, e, cause in standings.failures.rows]
    return "\n".join([aligned(list(_who_wins(standings))), *failed])


def seconds_table(seconds: Mapping[str, Mapping[str, float]]) -> str:
    """Times differ from run to run, so they are printed and never stored."""
    names = dict.fromkeys(name for times in seconds.values() for name in times)
    rows = [[n, *(number(t[n], 2) if n in t else "-" for t in seconds.values())] for n in names]
    title = "seconds for one backward pass at the largest sample count, from its first few steps"
    return f"{title}\n{aligned([['', *seconds], *rows])}"


def _who_wins(standings: Standings) -> Iterator[list[str]]:
    """A header, and a row for each contest. Each added estimator has a column of its own."""
    yield [*_WHO[:-1], *(standings.labels[name] for name in standings.added), _WHO[-1]]
    for cell, rows in standings.finals():
        rivals = set(rows) - {BEST_FIT}
        yield [
            cell["problem"],
            str(cell["dim"]),
            _sampling(cell["drift"]),
            *(error_text(_least(rows, names)) for names in ([BEST_FIT], TAYLOR, rivals)),
            *(_place(rows.get(name)) for name in standings.added),
            _listed(standings, tables.winners(rows)) or "none beats a constant",
        ]


def _place(row: Row | None) -> str:
    return f"{error_text(row['rae'])}, rank {row['rank']}" if row else "failed"


def _findings(standings: Standings) -> Iterator[str]:
    finals = standings.finals()
    wins = Counter(name for _, rows in finals for name in tables.winners(rows))
    counts = ", ".join(f"{standings.labels[name]} in {count}" for name, count in wins.most_common())
    if wins:
        yield f"Of {len(finals)} contests, the lowest error, alone or shared, goes to: {counts}."
    won = [(cell, rows) for cell, rows in finals if tables.winners(rows)]
    ahead = sum(_least(rows, TAYLOR) < _least(rows, EULER_MARUYAMA) for _, rows in won)
    if won:
        yield (
            f"The better of the paper's Taylor estimators is ahead of both Euler-Maruyama ones in "
            f"{ahead} of the {len(won)} contests that have a winner."
        )
    for cell, rows in won:
        winners = tables.winners(rows)
        if not set(winners) & set(TAYLOR):
            tied = any(rows[name]["rank"] == 1 for name in TAYLOR if name in rows)
            who, where = _listed(standings, winners), _contest(cell)
            errors = f"{number(_least(rows, winners))} against {number(_least(rows, TAYLOR))}"
            verdict = "though they share the first rank" if tied else "and ranks above them"
            yield f"On {where}, {who} beats the paper's Taylor estimators, {errors}, {verdict}."
    if lost := [_contest(cell) for cell, rows in finals if not tables.winners(rows)]:
        yield f"No estimator beats a constant on: {'; '.join(lost)}."


def _failures(standings: Standings) -> list[str]:
    rows = [
        [markdown_text(text) for text in (standings.labels[name], problem, cause)]
        for problem, name, cause in standings.failures.rows
    ]
    return ["## Failures", markdown_table(("Estimator", "Failed on", "Cause"), rows)] * bool(rows)


def _how_to_read(trials: int) -> str:
    return (
        f"The RAE is the geometric mean over trials, of which there are {trials}, with its 95% "
        "interval. An estimator shares the rank above it unless a paired test tells it from one "
        "of that rank. "
        f"Diverged is the share of trials with an RAE above {DIVERGED:g}, at this sample count and "
        "then at all of them. The gap is what the Taylor Q-function policy of the first trial's "
        "fit costs above the optimum, with its standard error. The first steps' samples fix the "
        "curvature poorly, so a fit with a small error can still give a poor policy."
    )


def _problems(standings: Standings) -> Iterator[str]:
    header = ("Rank", "Estimator", "RAE", "95% interval", "Diverged", "At all counts", "Policy gap")
    for cell, rows in standings.finals():
        key = {"problem": cell["problem"], "drift": cell["drift"]}
        everywhere = standings.ranking.where(**key)
        gaps = {row["estimator"]: row for row in tables.records(standings.gaps.where(**key))}
        lines = []
        for name in {**rows, **standings.labels}:
            label, row = markdown_text(standings.labels[name]), rows.get(name)
            if row is None:
                lines.append(["", label, "failed", "", "", "", ""])
                continue
            counts = (row["diverged"], everywhere.where(estimator=name)["diverged"].mean())
            shares = [f"{count / standings.trials:.0%}" for count in counts]
            numbers = [error_text(row["rae"]), _interval(row), *shares, _gap(gaps[name])]
            lines.append([str(row["rank"] or ""), label, *numbers])
        yield f"### {markdown_text(_contest(cell))}"
        yield f"{cell['dim']}-D, {cell['basis_size']} basis functions, {cell['samples']} samples."
        yield markdown_table(header, lines)


def _interval(row: Row) -> str:
    if not ROUND_OFF <= row["rae"] <= DIVERGED or np.isinf(row["high"]):
        return ""
    return f"{number(row['low'], 2)} to {number(row['high'], 2)}"


def _gap(row: Row) -> str:
    if np.isinf(row["gap"]) or not row["optimum"]:
        return "over 100%"
    gap, error = (100 * row[column] / abs(row["optimum"]) for column in ("gap", "standard_error"))
    if abs(gap) < 100 * ROUND_OFF:
        return "none"
    decimals = max(0, 1 - math.floor(math.log10(abs(gap))))
    return f"{gap:.{decimals}f} ± {max(error, 10**-decimals):.{decimals}f} %"


def _least(rows: Mapping[str, Row], names: Iterable[str]) -> float:
    return float(min((rows[name]["rae"] for name in names if name in rows), default=np.inf))


def _contest(cell: Row) -> str:
    return f"{cell['problem']}, {_sampling(cell['drift'])}"


def _listed(standings: Standings, names: Iterable[str]) -> str:
    return ", ".join(standings.labels[name] for name in names)


def _sampling(drift: str) -> str:
    return "on-policy" if drift == ON_POLICY else f"off-policy ({drift})"
