"""From each trial's error to ranks that a reader can rely on, and one score for each estimator."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fkrepro.numerics.arrays import ROUND_OFF, Array
from fkrepro.numerics.statistics import geometric_mean, mean_interval
from fkrepro.report.leaderboard.tables import EXACT
from fkrepro.results.columns import BEST_FIT, LABELS, YARDSTICK
from fkrepro.results.table import DIVERGED, Table, noise_floor
from fkrepro.studies.comparison import rank

# The chance that any two estimators are told apart when all are equal.
_FALSE_WIN = 0.05
_SCORES = ("estimator", "score", "low", "high", "rank", "cost", "exact_on_lq")


@dataclass(frozen=True)
class Bar:
    """What it takes to beat another estimator: a paired test, and a lead by the share ``margin``.

    The test is corrected for the ``pairs`` of the edition's estimators, whoever else enters.
    """

    margin: float | None
    pairs: int


def ranking_of(errors: Table, bar: Bar) -> Table:
    """As `rank` gives it, with the best fit at the rank 0, and without those that failed.

    With a margin, the ranks are those of `places`, and an entry that diverged has none.
    """
    ranked = [_ranked_cell(cell, bar) for _, cell in errors.groups(*_cell_columns(errors))]
    return Table(rank(Table(errors.columns, [])).columns, [row for rows in ranked for row in rows])


def places(errors: Array, bar: Bar, floor: float = 0.0) -> list[int]:
    """Ranks from ``(estimators, trials)``: one more than the number of estimators that are ahead.

    One is ahead of another if it beats that one, or any with a smaller error. So an entrant moves
    only those that it passes. A lead must also exceed the reference's ``floor``.
    """
    logs = np.log(errors)
    means = np.exp(logs.mean(axis=1))
    lead, width = mean_interval(logs[None] - logs[:, None], 1 - _FALSE_WIN / bar.pairs)
    is_clear = (lead > np.log1p(bar.margin or 0)) & (means[None] - means[:, None] > floor)
    beats = (lead > width) & is_clear
    return [1 + int(beats[:, means <= mean].any(axis=1).sum()) for mean in means]


def scores_of(
    errors: Table,
    exactness: Table,
    seconds: Mapping[str, Mapping[str, float]],
    bar: Bar,
) -> Table:
    """Each estimator's geometric mean over contests of its error over the best fit's, best first.

    A trial counts as no worse than a constant. One that failed anywhere, or diverged everywhere,
    has no rank. ``exactness`` holds more errors on linear-quadratic problems.
    """
    names = [name for name in errors.levels("estimator") if name != BEST_FIT]
    finals = np.array([_final(cell, names) for _, cell in errors.groups("problem", "drift")])
    is_exact = finals[:, 0].max(axis=-1) < EXACT
    scored = finals if is_exact.all() else finals[~is_exact]
    best = np.maximum(scored[:, :1], ROUND_OFF)
    by_trial = np.log(_capped(scored[:, 1:]) / best).mean(axis=0)
    means, widths = mean_interval(by_trial)
    has_failed = np.isnan(finals[:, 1:]).any(axis=(0, 2))
    has_rank = ~has_failed & (scored[:, 1:] <= DIVERGED).any(axis=(0, 2))
    ranks = np.full(len(names), np.nan, dtype=object)
    ranks[has_rank] = places(np.exp(by_trial[has_rank]), bar)
    on_lq = [
        *finals[is_exact],
        *(_final(c, names) for _, c in exactness.groups("problem", "drift")),
    ]
    rows = [
        (
            name,
            *np.exp(means[k] + np.array([0, -widths[k], widths[k]])).tolist(),
            ranks[k],
            _cost(seconds, name),
            _yes_or_no([(cell[k + 1] < EXACT).all() for cell in on_lq]),
        )
        for k, name in enumerate(names)
    ]
    return Table(_SCORES, sorted(rows, key=lambda row: (np.isnan(row[4]), round(row[1], 6))))


def _cell_columns(errors: Table) -> list[str]:
    return [c for c in errors.columns if c in LABELS - {"estimator", "trial"}]


def _ranked_cell(cell: Table, bar: Bar) -> list[tuple[object, ...]]:
    whole = {n: cell.where(estimator=n) for n in cell.levels("estimator")}
    whole = {n: own for n, own in whole.items() if not np.isnan(own["rae"]).any()}
    best = rank(whole.pop(BEST_FIT))
    ranked = rank(Table(cell.columns, [row for own in whole.values() for row in own.rows]))
    ranks: dict[str, float] = {BEST_FIT: 0}
    if bar.margin is None:
        ranks |= dict(ranked.select(["estimator", "rank"]))
    elif tame := [name for name, rae in ranked.select(["estimator", "rae"]) if rae <= DIVERGED]:
        errors = _capped(np.array([whole[name]["rae"] for name in tame]))
        ranks |= dict(zip(tame, places(errors, bar, noise_floor(cell)), strict=True))
    k = best.columns.index("rank")
    rows = [(*r[:k], ranks.get(r[k + 1], np.nan), *r[k + 1 :]) for r in best.rows + ranked.rows]
    return sorted(rows, key=lambda row: (np.isnan(row[k]), np.nan_to_num(row[k])))


def _final(cell: Table, names: list[str]) -> Array:
    """The best fit's and then each estimator's trials, at the largest sample count."""
    last = cell.where(samples=max(cell.levels("samples")))
    return np.array([last.where(estimator=name)["rae"] for name in (BEST_FIT, *names)])


def _capped(errors: Array) -> Array:
    """Between round-off and a constant's error. A failure counts as the latter."""
    return np.nan_to_num(errors, nan=1.0).clip(ROUND_OFF, 1.0)


def _cost(seconds: Mapping[str, Mapping[str, float]], name: str) -> float:
    ratios = [s[name] / s[YARDSTICK] for s in seconds.values() if {name, YARDSTICK} <= s.keys()]
    return geometric_mean(np.array(ratios)) if ratios else np.nan


def _yes_or_no(answers: list[bool]) -> str:
    return ("yes" if all(answers) else "no") if answers else "not run"
