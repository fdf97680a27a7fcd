"""What a leaderboard's scores hide. Each caveat is given only if it applies to the run."""

import math
from collections.abc import Iterator

from fkrepro.report.leaderboard.standings import Development, Standings
from fkrepro.report.text import listed, markdown_text, number
from fkrepro.results.columns import BASIS, MANY_STATES, OPEN, USE_THE_LAW
from fkrepro.results.table import Row, records

_SYMMETRIC = "symmetric"
_ABOUT_SYMMETRIC = (
    "The contests on the symmetric wells mostly measure a constant offset. At the first step their "
    "value is about 2.28, and varies between states by about 0.005. The RAE divides by that "
    "variation, so a small offset gives a large error, although it does not change the policy."
)
_MAX_CALL = "max_call"
_ABOUT_MAX_CALL = (
    "The basis of the max-call option includes the payoff, which has kinks. A second-order "
    "expansion cannot see a kink that the noise will cross, so the Taylor estimators do badly "
    "there. Without the payoff in the basis, their error falls and that of Exact expectation "
    "rises, until they tie."
)
_ABOUT_SUMS = (
    "In most of the suite's large problems, the value is a sum with one term for each axis, or a "
    "function of such a sum. The additive model assumes that form, so it may gain far less on "
    "other problems. Edition 3 adds three that lack it: the rotated wells, tracking and the "
    "max-call option."
)


def caveats(standings: Standings) -> str:
    """Return a Markdown list of the caveats, each with its subject in bold."""
    return "\n".join(
        f"- **{markdown_text(subject)}.** {markdown_text(sentences)}"
        for subject, sentences in _subjects_and_sentences(standings)
    )


def _subjects_and_sentences(standings: Standings) -> Iterator[tuple[str, str]]:
    """Yield each caveat on the scores that applies to this run, as a heading and its sentences."""
    for row in records(standings.scores.where(track=OPEN)):
        if row["rank"] > 0:  # one that failed or diverged has no rank
            label = standings.labels[row["estimator"]]
            yield f"{label}: where it gains, and at what price", _about_gain(standings, row)

    for name, development in standings.development.items():
        if sentences := _about_development(standings, development):
            yield f"{standings.labels[name]}: what it was developed on", sentences

    if "additive_model" in standings.labels and standings.suite_problems:
        yield "Many of the values are sums", _ABOUT_SUMS
    if _SYMMETRIC in standings.suite_problems:
        yield "One problem measures little but an offset", _ABOUT_SYMMETRIC
    if _MAX_CALL in standings.suite_problems:
        yield "One basis is not smooth", _ABOUT_MAX_CALL

    yield (
        "Large errors are capped",
        "A trial whose RAE is above 1 counts as 1, so that one divergence cannot decide a score. "
        "This flatters the worst estimators. The worst possible score is "
        f"{number(standings.constant_score, 2)}, for an RAE of 1 in every trial.",
    )
    if standings.gaps.rows:
        yield (
            "A more accurate value need not give a better policy",
            "A policy depends on the derivatives of the fit, and the score only on its values. The "
            "tables of the single contests show both.",
        )
    # These estimators use the whole normal law of the noise, and not just its first two moments.
    if need_normal := [standings.labels[name] for name in USE_THE_LAW if name in standings.labels]:
        yield (
            "The noise is normal in every contest",
            f"That favours {listed(need_normal)}, whose formulas assume a normal density. The "
            "paper's estimators assume only the mean and covariance of the noise, so they would "
            "work with other noise too.",
        )


def _about_gain(standings: Standings, row: Row) -> str:
    """Return sentences on where an estimator of the open track gains, from its ``row`` of scores.

    They give its scores in few and in many dimensions, the number of contests in which it is
    clearly ahead of the basis track's best, and its time. Whatever is unknown is left out.
    """
    sentences = []
    if math.isfinite(row["few_states"]) and math.isfinite(row["many_states"]):
        sentences.append(
            f"It scores {number(row['few_states'], 2)} on the problems with under {MANY_STATES} "
            f"dimensions, and {number(row['many_states'], 2)} on the others."
        )
    contests = standings.inexact_contests
    basis_track = standings.scores.where(track=BASIS).levels("estimator")
    if contests and basis_track:
        leader = basis_track[0]
        # For each contest, these are the pairs of names in which the first beats the second.
        wins = [standings.leads.by_contest[contest.problem, contest.drift] for contest in contests]
        count = len([pairs for pairs in wins if (row["estimator"], leader) in pairs])
        sentences.append(
            f"It is clearly ahead of {standings.labels[leader]}, the best of the basis track, in "
            f"{count} of {len(contests)} contests."
        )
    if math.isfinite(row["cost"]):  # an estimator's "cost" is its time
        sentences.append(f"It takes {number(row['cost'], 2)} times as long as Taylor noiseless.")
    return " ".join(sentences)


def _about_development(standings: Standings, development: Development) -> str:
    """Return a caveat for an estimator whose constants were tuned on some of the run's problems.

    It has the note in ``development``, and then names the problems that are new to the estimator.
    If the estimator saw none of the run's problems, the result is "".
    """
    problems = standings.ranking.levels("problem")
    seen = set(development.problems) & set(standings.suite_problems)
    if not seen:
        return ""
    unseen = [standings.problem_title(problem) for problem in problems if problem not in seen]
    if not unseen:
        return f"{development.note} No problem here is new to it, so its score may flatter it."
    return (
        f"{development.note} The problems that are new to it are a fairer test: {listed(unseen)}."
    )
