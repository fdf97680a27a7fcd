"""What follows from a leaderboard's paired tests: which leads hold, and who wins the contests."""

from collections.abc import Sequence

from fkrepro.report.leaderboard.standings import Standings
from fkrepro.report.text import capitalised, listed, markdown_table, markdown_text, number
from fkrepro.results.columns import BASIS, EULER_TYPE, MANY_STATES, OPEN, TAYLOR
from fkrepro.results.table import Row, records

_ABOUT_LEADS = (
    "We compare the best estimators of each kind in two paired t-tests. A lead that is significant "
    "over the trials would show again with other random paths. A lead that is significant over the "
    "problems is also consistent from one problem to the next. We chose the problems ourselves, so "
    "even that does not prove it for yours."
)

_PARTS_OF_SUITE = {
    "on_policy": "on-policy",
    "off_policy": "off-policy",
    "few_states": f"under {MANY_STATES} dimensions",
    "many_states": f"in {MANY_STATES} or more dimensions",
}
"""The columns of the scores that cover a part of the contests, each with the words for it."""


def findings(standings: Standings) -> list[str]:
    """Return the Markdown blocks of two sections of the leaderboard's README.

    The first says which differences between the best scores are significant. The second counts the
    contests that the Taylor estimators win against those of Euler type. A section is left out if
    the run lacks the estimators for it.
    """
    # An estimator that failed or diverged has no rank, and is left out.
    scores = {row["estimator"]: row for row in records(standings.scores) if row["rank"] > 0}
    blocks = []
    if pairs := _pairs_of_leaders(scores):
        header = ("Ahead", "Behind", "Significant over the trials", "Over the problems", "But")
        rows = []
        for pair in pairs:
            better, worse = sorted((scores[name] for name in pair), key=lambda row: row["score"])
            rows.append(_lead_cells(standings, better, worse))
        blocks += ["## Which leads are significant?", _ABOUT_LEADS, markdown_table(header, rows)]

    taylor = [name for name in scores if name in TAYLOR]
    has_euler_type = any(name in scores for name in EULER_TYPE)
    if standings.inexact_contests and taylor and has_euler_type:
        rows = [_record_against_euler(standings, standings.labels[name], [name]) for name in taylor]
        if len(taylor) > 1:
            rows.append(_record_against_euler(standings, "The better of the two", taylor))
        blocks += [
            "## Does the paper's result carry over?",
            "The paper finds that its Taylor estimators beat two estimators of Euler type. Here we "
            f"set them, in each of {len(standings.inexact_contests)} contests, against whichever "
            "estimator of Euler type does best there. A tie means that neither is clearly ahead.",
            markdown_table(("Estimator", "Wins", "Ties", "Losses", "Contests lost"), rows),
        ]
    return blocks


def _pairs_of_leaders(scores: dict[str, Row]) -> list[tuple[str, str]]:
    """Return the pairs of estimators' names whose scores the README compares.

    ``scores`` has the row of each ranked estimator by its name, best first. A pair holds the best
    of each of two groups, such as the open track and the basis track. A pair is left out if a group
    is empty, if one estimator leads both groups, or if the pair is listed already.
    """
    open_track = [name for name, row in scores.items() if row["track"] == OPEN]
    basis_track = [name for name, row in scores.items() if row["track"] == BASIS]
    taylor = [name for name in scores if name in TAYLOR]
    other_taylor = taylor[1:]  # all but the best of them
    euler = [name for name in scores if name in EULER_TYPE]
    pairs = []
    for group, rivals in [
        (open_track, basis_track),
        (basis_track, taylor),
        (taylor, other_taylor),
        (taylor, euler),
        (other_taylor, euler),
    ]:
        if group and rivals and group[0] != rivals[0]:
            pairs.append((group[0], rivals[0]))
    return list(dict.fromkeys(pairs))


def _lead_cells(standings: Standings, better: Row, worse: Row) -> list[str]:
    """Return a row of Markdown cells that compares the ``better`` estimator with the ``worse``.

    The cells name both with their scores, and say whether the difference is significant over the
    trials and over the problems. The last names any kinds of contest on which the order reverses.
    """
    estimators = [
        f"{markdown_text(standings.labels[row['estimator']])} ({number(row['score'], 2)})"
        for row in (better, worse)
    ]
    pair = (better["estimator"], worse["estimator"])
    holds_over_trials = pair in standings.leads.on_suite
    holds_over_problems = holds_over_trials and pair in standings.leads.across_problems
    answers = ["yes" if holds else "no" for holds in (holds_over_trials, holds_over_problems)]
    # We compare the scores as they are printed, so that we name no reversal that rounding hides.
    reversals = [
        words
        for column, words in _PARTS_OF_SUITE.items()
        if float(number(better[column], 2)) > float(number(worse[column], 2))
    ]
    exception = f"{capitalised(listed(reversals))}, the order is reversed." if reversals else ""
    return [*estimators, *answers, exception]


def _record_against_euler(standings: Standings, subject: str, names: Sequence[str]) -> list[str]:
    """Return a table's row that counts the wins, ties and losses of ``names`` in the contests.

    In each contest, the best of ``names`` meets the best estimator of Euler type. It is a tie
    unless one is clearly ahead. The first cell is ``subject``, and the last lists the losses.
    """
    contests = standings.inexact_contests
    won = []
    lost = []
    for contest in contests:
        contender = contest.best_of(names)
        rival = contest.best_of(EULER_TYPE)
        winner_loser_pairs = standings.leads.by_contest[contest.problem, contest.drift]
        if (contender, rival) in winner_loser_pairs:
            won.append(contest)
        elif (rival, contender) in winner_loser_pairs:
            lost.append(contest)
    counts = (len(won), len(contests) - len(won) - len(lost), len(lost))
    where_lost = "<br>".join(markdown_text(standings.contest_title(contest)) for contest in lost)
    return [markdown_text(subject), *map(str, counts), where_lost]
