"""From each trial's error to ranks that a reader can rely on, and one score for each estimator."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.problem import ON_POLICY
from fkrepro.numerics.arrays import ROUND_OFF, Array
from fkrepro.numerics.statistics import geometric_mean, mean_interval
from fkrepro.report.leaderboard.tables import PROBLEMS, SUITE, Leads
from fkrepro.results.columns import BASIS, BEST_FIT, EXACT, LABELS, OPEN, TRACKS, YARDSTICK
from fkrepro.results.table import DIVERGED, Table, joined, noise_floor
from fkrepro.studies.comparison import rank

# The chance that an estimator is said to beat any of its rivals when it beats none.
_FALSE_WIN = 0.05
_SCORES = (
    *("estimator", "score", "low", "high", "rank", "cost", "exact_on_lq"),
    *("on_policy", "off_policy", "problems_low", "problems_high", "model_calls", "track"),
)


@dataclass(frozen=True)
class Bar:
    """What it takes to beat another estimator: a paired test, and a lead by the share ``margin``.

    The test is corrected for the edition's number of ``rivals``, whoever else enters. The
    same one judges the trials of a contest, those of the score, and the entries of the suite.
    """

    margin: float | None
    rivals: int

    def beats(self, errors: Array, floor: float = 0.0) -> NDArray[np.bool_]:
        """Who beats whom, from ``(estimators, repeats)``. A lead must also exceed the ``floor``."""
        logs = np.log(errors)
        means = np.exp(logs.mean(axis=1))
        lead, width = mean_interval(logs[None] - logs[:, None], 1 - _FALSE_WIN / self.rivals)
        is_clear = (lead > np.log1p(self.margin or 0)) & (means[None] - means[:, None] > floor)
        return np.asarray((lead > width) & is_clear)

    def places(self, errors: Array, floor: float = 0.0) -> list[int]:
        """Each rank is one more than the number of estimators that are ahead.

        One is ahead of another if it beats that one, or any with a smaller error. So an entrant
        moves only those that it passes.
        """
        beats, means = self.beats(errors, floor), np.log(errors).mean(axis=1)
        return [1 + int(beats[:, means <= mean].any(axis=1).sum()) for mean in means]


@dataclass(frozen=True)
class Verdict:
    """What follows from the ``errors`` of the contests. Those that ``failed`` have no rank."""

    errors: Table
    bar: Bar
    failed: Collection[str] = ()

    @cached_property
    def names(self) -> list[str]:
        return [name for name in self.errors.levels("estimator") if name != BEST_FIT]

    @cached_property
    def tracks(self) -> dict[str, str]:
        """One call of the model, in any contest, makes an entrant open."""
        is_open = self.errors.where(track=OPEN) if "track" in self.errors.columns else None
        return {n: OPEN if is_open and n in is_open["estimator"] else BASIS for n in self.names}

    @property
    def constant(self) -> float:
        """The score of a constant, whose RAE is 1. No score is higher."""
        return float(np.exp(-np.log(self._best).mean()))

    def ranking(self, errors: Table) -> Table:
        """As `rank` gives it, but for each track, and without those that failed."""
        cells = errors.groups(*(c for c in errors.columns if c in LABELS - {"estimator", "trial"}))
        rows = [row for _, cell in cells for row in self._ranked_cell(cell)]
        return Table(rank(Table(errors.columns, [])).columns, rows)

    def leads(self) -> Leads:
        """Who beats whom: in each contest, in the score on this `SUITE`, and across `PROBLEMS`."""
        tested: dict[object, tuple[Array, float]] = {
            SUITE: (np.exp(self._logs.mean(axis=0)), 0.0),
            PROBLEMS: (np.exp(self._by_entry), 0.0),
        }
        for contest, cell in self._contests.items():
            tested[contest] = _bounded(_final(cell, self.names)[1:], DIVERGED), noise_floor(cell)
        return {
            key: {(self.names[a], self.names[b]) for a, b in np.argwhere(self.bar.beats(*each))}
            for key, each in tested.items()
        }

    def scores(self, exactness: Table, seconds: Mapping[str, Mapping[str, float]]) -> Table:
        """The geometric mean over contests of each error over the best fit's, best first.

        ``exactness`` holds more errors on linear-quadratic problems.
        """
        by_trial = self._logs.mean(axis=0)
        means, widths = mean_interval(by_trial)
        unknown, is_on = means * np.nan, np.array([drift == ON_POLICY for _, drift in self._scored])
        across = mean_interval(self._by_entry)[1] if self._by_entry.shape[1] > 1 else unknown
        on, off = (self._logs[c].mean(axis=(0, 2)) if c.any() else unknown for c in (is_on, ~is_on))
        cells = [*self._contests.values(), *(c for _, c in exactness.groups("problem", "drift"))]
        on_lq = [final for cell in cells if (final := _final(cell, self.names))[0].max() < EXACT]
        ranks, rows = self._ranks(np.exp(by_trial)), []
        for k, name in enumerate(self.names):
            score = np.exp(means[k] + np.array([0, -widths[k], widths[k]])).tolist()
            exact = "yes" if all((final[k + 1] < EXACT).all() for final in on_lq) else "no"
            further = np.exp([on[k], off[k], means[k] - across[k], means[k] + across[k]])
            standing = ranks.get(name, np.nan), _cost(seconds, name), exact if on_lq else "not run"
            work = self._model_calls(name), self.tracks[name]
            rows.append((name, *score, *standing, *further.tolist(), *work))
        return Table(_SCORES, sorted(rows, key=lambda row: (np.isnan(row[4]), round(row[1], 6))))

    @cached_property
    def _contests(self) -> dict[tuple[str, str], Table]:
        return {(*key.values(),): cell for key, cell in self.errors.groups("problem", "drift")}

    @cached_property
    def _scored(self) -> dict[tuple[str, str], Array]:
        """Each contest's `_final`. One that the basis fits exactly counts only if all are so."""
        finals = {contest: _final(cell, self.names) for contest, cell in self._contests.items()}
        return {contest: own for contest, own in finals.items() if own[0].max() >= EXACT} or finals

    @cached_property
    def _best(self) -> Array:
        return np.maximum([final[:1] for final in self._scored.values()], ROUND_OFF)

    @cached_property
    def _logs(self) -> Array:
        """``(contests, estimators, trials)``. A trial counts as no worse than a constant."""
        errors = np.array([final[1:] for final in self._scored.values()])
        return np.asarray(np.log(_bounded(errors, 1.0) / self._best))

    @cached_property
    def _by_entry(self) -> Array:
        """``(estimators, entries)``. One problem's two samplings count as one."""
        problems = np.array([problem for problem, _ in self._scored])
        means = [self._logs[problems == name].mean(axis=(0, 2)) for name in np.unique(problems)]
        return np.transpose(means)

    def _ranks(self, by_trial: Array) -> dict[str, float]:
        """Within each track. One that failed anywhere, or diverged everywhere, has none."""
        errors = np.array([final[1:] for final in self._scored.values()])
        is_sound = ~np.isnan(errors).any(axis=(0, 2)) & (errors <= DIVERGED).any(axis=(0, 2))
        sound = {n: own for n, own, ok in zip(self.names, by_trial, is_sound, strict=True) if ok}
        return self._places({name: own for name, own in sound.items() if name not in self.failed})

    def _places(self, errors: Mapping[str, Array], floor: float = 0.0) -> dict[str, float]:
        ranks: dict[str, float] = {}
        for track in TRACKS:
            if names := [name for name in errors if self.tracks[name] == track]:
                places = self.bar.places(np.array([errors[name] for name in names]), floor)
                ranks |= dict(zip(names, places, strict=True))
        return ranks

    def _ranked_cell(self, cell: Table) -> list[tuple[object, ...]]:
        """With a margin, the ranks are those of the `Bar`, and an entry that diverged has none."""
        whole = {key["estimator"]: own for key, own in cell.groups("estimator")}
        whole = {name: own for name, own in whole.items() if not np.isnan(own["rae"]).any()}
        ranked = rank(joined(list(whole.values())))
        if self.bar.margin is not None:
            tame = [n for n, rae in ranked.select(["estimator", "rae"]) if rae <= DIVERGED]
            errors = {n: _bounded(whole[n]["rae"], DIVERGED) for n in tame if n != BEST_FIT}
            ranks = {BEST_FIT: 0, **self._places(errors, noise_floor(cell))}
            ranked = ranked.with_column("rank", [ranks.get(n, np.nan) for n in ranked["estimator"]])
        return ranked.rows

    def _model_calls(self, name: str) -> float:
        if "model_calls" not in self.errors.columns:  # in a folder from before release 0.4
            return np.nan
        return float(self.errors.where(estimator=name)["model_calls"].mean())


def _final(cell: Table, names: list[str]) -> Array:
    """The best fit's and then each estimator's trials, at the largest sample count."""
    last = cell.where(samples=max(cell.levels("samples")))
    return np.array([last.where(estimator=name)["rae"] for name in (BEST_FIT, *names)])


def _bounded(errors: Array, cap: float) -> Array:
    """Between round-off and the ``cap``, at which a failure counts too."""
    return np.nan_to_num(errors, nan=cap).clip(ROUND_OFF, cap)


def _cost(seconds: Mapping[str, Mapping[str, float]], name: str) -> float:
    ratios = [s[name] / s[YARDSTICK] for s in seconds.values() if {name, YARDSTICK} <= s.keys()]
    return geometric_mean(np.array(ratios)) if ratios else np.nan
