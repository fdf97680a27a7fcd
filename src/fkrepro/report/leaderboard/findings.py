"""What a leaderboard shows, in sentences. Each follows from the tables."""

import math
from collections.abc import Iterator

from fkrepro.report.leaderboard.tables import EXACT, Final, Row, Standings, records
from fkrepro.report.numbers import error_text
from fkrepro.report.text import listed
from fkrepro.results.names import BEST_FIT, EULER_TYPE, TAYLOR

# There is room for a better estimator where the lowest error is this multiple of the best fit's.
_ROOM = 1.5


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
