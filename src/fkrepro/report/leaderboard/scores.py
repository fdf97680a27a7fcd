"""The leaderboard's table of scores, for a terminal, a notebook, Markdown and LaTeX."""

import math
import textwrap
from typing import NamedTuple

from fkrepro.report import text
from fkrepro.report.latex import latex_label, latex_text
from fkrepro.report.leaderboard.standings import Standings
from fkrepro.report.text import markdown_text, number
from fkrepro.results.columns import BASIS, OPEN
from fkrepro.results.table import DIVERGED, Row, records


class _ScoreCells(NamedTuple):
    """One line of the table of scores, as plain text."""

    rank: str
    estimator: str
    score: str
    suite_interval: str
    problems_interval: str
    on_policy: str
    off_policy: str
    cost: str
    model_calls: str
    wins: str
    diverged: str
    exact_on_lq: str


_HEADER = _ScoreCells(
    rank="Rank",
    estimator="Estimator",
    score="Score",
    suite_interval="95% on this suite",
    problems_interval="95% over problems",
    on_policy="On-policy",
    off_policy="Off-policy",
    cost="Cost",
    model_calls="Model calls",
    wins="Wins",
    diverged="Diverged",
    exact_on_lq="Exact on LQ",
)

# A printed page has room only for these cells after the rank and the estimator.
_LATEX_HEADINGS = {
    "score": "Score",
    "suite_interval": "Suite",
    "problems_interval": "Problems",
    "on_policy": "On",
    "off_policy": "Off",
    "cost": "Cost",
    "model_calls": "Calls",
}

_TRACK_HEADINGS = {
    BASIS: "Basis track: these fit the contest's basis from the samples.",
    OPEN: "Open track: these bring their own function, or call the model.",
}


def scores_as_text(standings: Standings) -> str:
    """Return the title, each track's scores and the causes of any failures, for a terminal."""
    tables = [
        f"{_TRACK_HEADINGS[track]}\n{text.aligned([_HEADER, *lines])}"
        for track, lines in _lines_by_track(standings).items()
    ]
    explanation = textwrap.fill(about_scores(standings), width=90)
    notes = "\n".join([explanation, *_failure_notes(standings)])
    return "\n\n".join([standings.title, *tables, notes])


def scores_as_html(standings: Standings) -> str:
    """Return the scores of both tracks as one HTML table, for a notebook."""
    rows = []
    for track, lines in _lines_by_track(standings).items():
        rows += [[track.capitalize(), *line] for line in lines]
    notes = [f"{standings.title}.", about_scores(standings), *_failure_notes(standings)]
    return text.html_table(("Track", *_HEADER), rows, " ".join(notes))


def scores_as_markdown(standings: Standings) -> list[str]:
    """Return one Markdown table of scores for each track, under that track's heading."""
    tables = []
    for track, lines in _lines_by_track(standings).items():
        rows = [[markdown_text(cell) for cell in line] for line in lines]
        tables.append(f"**{_TRACK_HEADINGS[track]}**\n\n{text.markdown_table(_HEADER, rows)}")
    return tables


def scores_as_latex(standings: Standings) -> str:
    """Return the scores as one LaTeX tabular that needs no package, explained in a comment."""
    rows = []
    section_lengths = {}
    for track, lines in _lines_by_track(standings).items():
        rows += [_latex_cells(line) for line in lines]
        section_lengths[latex_text(f"{standings.title}. {_TRACK_HEADINGS[track]}")] = len(lines)
    header = (_HEADER.rank, _HEADER.estimator, *_LATEX_HEADINGS.values())
    note = "Suite and Problems are 95% intervals. On and Off are the on- and off-policy scores."
    explanation = textwrap.wrap(f"{about_scores(standings)} {note}", width=98)
    comment = "".join(f"% {line}\n" for line in explanation)
    return comment + text.tabular(header, rows, section_lengths, label_column=1)


def about_scores(standings: Standings) -> str:
    """Return the paragraph that tells a reader what the columns of the scores mean."""
    return (
        "A score is the estimator's error as a multiple of the best fit's, in the geometric mean "
        "over contests. Lower is better, and below 1 beats the best that the basis allows. Each "
        "error is capped at that of a constant, so no score exceeds a constant's, "
        f"{number(standings.constant_score, 2)}. A cost is the time of a whole pass, as a multiple "
        "of Taylor noiseless's. Model calls are for each sample and step. Wins and Diverged count "
        f"contests.{standings.note_on_mark}"
    )


def rank_text(rank: float) -> str:
    """Return a rank as text, or nothing for NaN and for the best fit's rank of 0."""
    return str(int(rank)) if rank > 0 else ""


def interval_text(low: float, high: float, digits: int) -> str:
    """Return "LOW to HIGH" with so many significant digits, or nothing if ``high`` is unknown."""
    return f"{number(low, digits)} to {number(high, digits)}" if math.isfinite(high) else ""


def _failure_notes(standings: Standings) -> list[str]:
    """Return one line for each estimator that failed on a problem, with the cause."""
    return [
        f"{row['estimator']} failed on {row['problem']}: {row['cause']}"
        for row in records(standings.failures)
    ]


def _lines_by_track(standings: Standings) -> dict[str, list[_ScoreCells]]:
    """Return the lines of the table of scores, best first, for each track that has an entrant."""
    lines = {}
    for track in _TRACK_HEADINGS:
        if rows := records(standings.scores.where(track=track)):
            lines[track] = [_score_cells(standings, row) for row in rows]
    return lines


def _score_cells(standings: Standings, row: Row) -> _ScoreCells:
    """Format one row of ``standings.scores``, and add its counts of wins and of divergences.

    Both count contests. Only the basis track has winners, so the open track's wins are blank.
    """
    name = row["estimator"]
    if name in standings.failures.levels("estimator"):
        rank = "failed"
    else:
        rank = rank_text(row["rank"]) or "diverged"  # the only other reason to have no rank
    winners = [contest.winner for contest in standings.contests]
    errors = [contest.rows[name]["rae"] for contest in standings.contests if name in contest.rows]
    diverged = [error for error in errors if error > DIVERGED]
    return _ScoreCells(
        rank=rank,
        estimator=standings.labels[name],
        score=number(row["score"]),
        suite_interval=interval_text(row["low"], row["high"], digits=3),
        problems_interval=interval_text(row["problems_low"], row["problems_high"], digits=2),
        on_policy=_number_or_blank(row["on_policy"]),
        off_policy=_number_or_blank(row["off_policy"]),
        cost=_number_or_blank(row["cost"]),
        model_calls=_number_or_blank(row["model_calls"]),
        wins=str(winners.count(name)) if row["track"] == BASIS else "",
        diverged=str(len(diverged)),
        exact_on_lq=row["exact_on_lq"],
    )


def _latex_cells(line: _ScoreCells) -> list[str]:
    """Return those cells of ``line`` that the LaTeX table shows, typeset."""
    numbers = [getattr(line, field).replace(" to ", "--") for field in _LATEX_HEADINGS]
    return [line.rank, latex_label(line.estimator), *map(text.latex_numbers, numbers)]


def _number_or_blank(value: float) -> str:
    """Return ``value`` with two significant digits, or nothing if it is NaN."""
    return "" if math.isnan(value) else number(value, 2)
