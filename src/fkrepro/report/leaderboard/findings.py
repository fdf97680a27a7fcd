"""The sentences that sum up a leaderboard. Each follows from its tables and its paired tests."""

from collections.abc import Iterator, Sequence

from fkrepro.report.leaderboard.standings import ContestResult, Standings
from fkrepro.report.text import listed, number
from fkrepro.results.columns import BASIS, BEST_FIT, EULER_TYPE, EXACT, OPEN, TAYLOR, USE_THE_LAW
from fkrepro.results.table import Row, records


def findings(standings: Standings) -> Iterator[str]:
    """Yield the findings, each as a sentence or two of plain text.

    They say which leads in the score hold, how the Taylor estimators fare against those of Euler
    type in the single contests, and which estimators use the whole law of the noise.
    """
    # An estimator that failed or diverged has no rank, and is left out.
    scores = {row["estimator"]: row for row in records(standings.scores) if row["rank"] > 0}
    for pair in _pairs_of_leaders(scores):
        better, worse = sorted((scores[name] for name in pair), key=lambda row: row["score"])
        yield _about_lead(standings, better, worse)

    # Where the basis is exact, the errors are round-off and a win would mean nothing.
    contests = [contest for contest in standings.contests if contest.rows[BEST_FIT]["rae"] >= EXACT]
    if contests and any(name in scores for name in EULER_TYPE):
        yield _record_against_euler(standings, contests, "the better Taylor estimator", TAYLOR)
        for name in scores:
            if name in TAYLOR:
                yield _record_against_euler(standings, contests, standings.labels[name], [name])

    users_of_law = [standings.labels[name] for name in USE_THE_LAW if name in standings.labels]
    if users_of_law:
        yield (
            "Of the built-in estimators, these use the whole law of the noise: "
            f"{listed(users_of_law)}. The others use at most its mean and covariance."
        )


def _pairs_of_leaders(scores: dict[str, Row]) -> list[tuple[str, str]]:
    """Return the pairs of estimators to set against each other, each the best of its group.

    ``scores`` has the row of each ranked estimator by its name, best first. A pair holds the
    best of each of two groups. It is left out if a group is empty, or if both are one estimator.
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


def _about_lead(standings: Standings, better: Row, worse: Row) -> str:
    """Say whether the lead of one row of the scores over another holds, and where it reverses.

    A lead holds on this suite if it passes a paired test over the trials, and is general if it also
    passes one over the problems.
    """
    first = f"{standings.labels[better['estimator']]} ({number(better['score'], 2)})"
    second = f"{standings.labels[worse['estimator']]} ({number(worse['score'], 2)})"
    pair = (better["estimator"], worse["estimator"])
    if pair not in standings.leads.on_suite:
        sentence = f"{first} and {second} cannot be told apart."
    elif pair in standings.leads.across_problems:
        sentence = f"{first} leads {second}, and that lead is general."
    else:
        sentence = f"{first} leads {second} on this suite, but that is not shown to be general."
    for column, sampling in (("on_policy", "On-policy"), ("off_policy", "Off-policy")):
        # The scores are compared as they are printed, so that a reversal can be seen.
        leaders_score = number(better[column], 2)
        rivals_score = number(worse[column], 2)
        if float(leaders_score) > float(rivals_score):  # a lower score is better
            scores = f"{leaders_score} against {rivals_score}"
            sentence += f" {sampling} the order is reversed, with {scores}."
    return sentence


def _record_against_euler(
    standings: Standings, contests: Sequence[ContestResult], subject: str, names: Sequence[str]
) -> str:
    """Say how often the best of ``names`` beats, ties with and loses to the best of Euler type.

    The best on each side is chosen anew in each of the ``contests``. ``subject`` is what the
    sentence calls the side of ``names``.
    """
    won = []
    lost = []
    for contest in contests:
        contender = contest.best_of(names)
        rival = contest.best_of(EULER_TYPE)
        winner_loser_pairs = standings.leads.by_contest[contest.problem, contest.drift]
        if (contender, rival) in winner_loser_pairs:
            won.append(contest.title)
        elif (rival, contender) in winner_loser_pairs:
            lost.append(contest.title)
    ties = len(contests) - len(won) - len(lost)
    where_lost = f": {'; '.join(lost)}" if lost else ""
    return (
        f"Against the strongest estimator of Euler type in each contest, {subject} wins {len(won)} "
        f"of {len(contests)}, ties {ties} and loses {len(lost)}{where_lost}."
    )
