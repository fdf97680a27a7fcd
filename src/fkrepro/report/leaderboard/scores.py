"""The leaderboard's table of scores, for a terminal, a notebook, Markdown and LaTeX."""

import math
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from fkrepro.report import text
from fkrepro.report.latex import latex_label, latex_text
from fkrepro.report.leaderboard.standings import Standings
from fkrepro.report.text import markdown_text, number
from fkrepro.results.columns import BASIS, MANY_STATES, NO_TRACK, OPEN
from fkrepro.results.table import DIVERGED, Row, records


class _ScoreCells(NamedTuple):
    """One line of the table of scores, as plain text."""

    rank: str
    estimator: str
    score: str
    suite_interval: str
    problems_interval: str
    few_dimensions: str
    many_dimensions: str
    time: str
    on_policy: str
    off_policy: str
    model_calls: str
    wins: str
    diverged: str
    exact_on_lq: str


_HEADER = _ScoreCells(
    rank="Rank",
    estimator="Estimator",
    score="Score",
    suite_interval="95% interval over trials",
    problems_interval="95% interval over problems",
    few_dimensions=f"Under {MANY_STATES}-D",
    many_dimensions=f"{MANY_STATES}-D or more",
    time="Time",
    on_policy="On-policy",
    off_policy="Off-policy",
    model_calls="Model calls",
    wins="Wins",
    diverged="Diverged",
    exact_on_lq="Exact on LQ",
)

# All cells would make a line too long to read, so they are split between two tables.
_FIRST_DETAIL = _ScoreCells._fields.index("on_policy")
_MAIN_FIELDS = _ScoreCells._fields[:_FIRST_DETAIL]
_DETAIL_FIELDS = ("estimator", *_ScoreCells._fields[_FIRST_DETAIL:])

# A printed page has room only for these cells after the rank and the estimator.
_LATEX_HEADINGS = {
    "score": "Score",
    "suite_interval": "Trials",
    "problems_interval": "Problems",
    "few_dimensions": "Few",
    "many_dimensions": "Many",
    "time": "Time",
    "model_calls": "Calls",
}

TRACK_TITLES = {OPEN: "Open track", BASIS: "Basis track", NO_TRACK: "No track"}
"""The title of each track, in the order in which they are shown."""

_TRACK_HEADINGS = {
    OPEN: "Open track: estimators that fit a function of their own, or call the problem's model.",
    BASIS: "Basis track: estimators that fit the contest's basis from the samples alone.",
    NO_TRACK: "No track: estimators that failed in every trial.",
}

_ABOUT_DETAILS = (
    "On-policy and Off-policy are the scores on those contests alone. Model calls counts the "
    "evaluations of the problem's functions or the policy, for each sample and step. Wins counts "
    "the contests in which an estimator alone is first on the basis track. Diverged counts those "
    f"in which its RAE is above {DIVERGED:,.0f}. Exact on LQ says whether its error on "
    "linear-quadratic problems is only round-off."
)


def scores_as_text(standings: Standings) -> str:
    """Return the title, the tables of scores and the causes of any failures, for a terminal."""
    lines_by_track = _lines_by_track(standings)
    blocks = [standings.title]
    for track, lines in lines_by_track.items():
        blocks.append(f"{_TRACK_HEADINGS[track]}\n{text.aligned(_cells(lines, _MAIN_FIELDS))}")
    all_lines = [line for lines in lines_by_track.values() for line in lines]
    blocks += [
        textwrap.fill(about_scores(standings), width=90),
        text.aligned(_cells(all_lines, _DETAIL_FIELDS)),
        "\n".join([textwrap.fill(_ABOUT_DETAILS, width=90), *_failure_notes(standings)]),
    ]
    return "\n\n".join(blocks)


def scores_as_html(standings: Standings) -> str:
    """Return the scores of both tracks as one HTML table, for a notebook."""
    rows = []
    for track, lines in _lines_by_track(standings).items():
        rows += [[track.capitalize(), *line] for line in lines]
    notes = [f"{standings.title}.", about_scores(standings), _ABOUT_DETAILS]
    caption = " ".join([*notes, *_failure_notes(standings)])
    return text.html_table(("Track", *_HEADER), rows, caption)


def scores_as_markdown(standings: Standings) -> list[str]:
    """Return a Markdown table of scores for each track, under that track's heading."""
    return [
        f"**{_TRACK_HEADINGS[track]}**\n\n{_markdown_table(lines, _MAIN_FIELDS)}"
        for track, lines in _lines_by_track(standings).items()
    ]


def details_as_markdown(standings: Standings) -> str:
    """Return the columns that `scores_as_markdown` leaves out, as a table with a note above it."""
    all_lines = [line for lines in _lines_by_track(standings).values() for line in lines]
    return f"{_ABOUT_DETAILS}\n\n{_markdown_table(all_lines, _DETAIL_FIELDS)}"


def scores_as_latex(standings: Standings) -> str:
    """Return the scores as one LaTeX tabular that needs no package, explained in a comment."""
    rows = []
    section_lengths = {}
    for track, lines in _lines_by_track(standings).items():
        rows += [_latex_cells(line) for line in lines]
        section_lengths[latex_text(f"{standings.title}. {_TRACK_HEADINGS[track]}")] = len(lines)
    header = (_HEADER.rank, _HEADER.estimator, *_LATEX_HEADINGS.values())
    note = (
        "Trials and Problems are 95% intervals over those. Few and Many are the scores under "
        f"{MANY_STATES} dimensions and from there on. Calls are evaluations of the problem's "
        "functions or the policy, for each sample and step."
    )
    explanation = textwrap.wrap(f"{about_scores(standings)} {note}", width=98)
    comment = "".join(f"% {line}\n" for line in explanation)
    return comment + text.tabular(header, rows, section_lengths, label_column=1)


def about_scores(standings: Standings) -> str:
    """Return the paragraph that tells a reader what a score and a time mean."""
    return (
        "A score is an estimator's error as a multiple of the best fit's, averaged geometrically "
        "over contests and trials. Lower is better. The best fit is the least-squares fit of the "
        "true value on the contest's basis, so a score below 1 is possible. The time is that of "
        f"one backward pass, as a multiple of Taylor noiseless's.{standings.note_on_mark}"
    )


def rank_text(rank: float) -> str:
    """Return a rank as text, or "" for NaN (no rank) and for 0 (the best fit, which has none)."""
    return str(int(rank)) if rank > 0 else ""


def interval_text(low: float, high: float, digits: int) -> str:
    """Return "LOW to HIGH" with so many significant digits, or nothing if ``high`` is unknown."""
    return f"{number(low, digits)} to {number(high, digits)}" if math.isfinite(high) else ""


def _cells(lines: Sequence[_ScoreCells], fields: Sequence[str]) -> list[list[str]]:
    """Return the header and the ``lines`` as rows of text, with only these ``fields``."""
    return [[getattr(line, field) for field in fields] for line in (_HEADER, *lines)]


def _markdown_table(lines: Sequence[_ScoreCells], fields: Sequence[str]) -> str:
    """Return these ``fields`` of the ``lines`` as a Markdown table."""
    header, *rows = ([markdown_text(cell) for cell in row] for row in _cells(lines, fields))
    return text.markdown_table(header, rows)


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
    """Return one estimator's line in the table of scores, from its ``row`` of ``standings.scores``.

    We also count the contests that it won, and those in which it diverged. Only the basis track has
    winners, so the wins of any other estimator are blank.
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
        few_dimensions=_number_or_blank(row["few_states"]),
        many_dimensions=_number_or_blank(row["many_states"]),
        time=_number_or_blank(row["cost"]),
        on_policy=_number_or_blank(row["on_policy"]),
        off_policy=_number_or_blank(row["off_policy"]),
        model_calls=_number_or_blank(row["model_calls"]),
        wins=str(winners.count(name)) if row["track"] == BASIS else "",
        diverged=str(len(diverged)),
        exact_on_lq=row["exact_on_lq"],
    )


def _latex_cells(line: _ScoreCells) -> list[str]:
    """Return those cells of ``line`` that the LaTeX table shows, typeset."""
    # An interval "1.1 to 1.3" gets a dash instead, which is narrower.
    numbers = [getattr(line, field).replace(" to ", "--") for field in _LATEX_HEADINGS]
    return [line.rank, latex_label(line.estimator), *map(text.latex_numbers, numbers)]


def _number_or_blank(value: float) -> str:
    """Return ``value`` with two significant digits, or nothing if it is NaN."""
    return "" if math.isnan(value) else number(value, 2)
