"""Turns each trial's error into ranks, and into one score for each estimator.

A contest is one problem under one sampling drift. The best fit is the regression of the true value
on the contest's basis. An estimator's score is its RAE over the best fit's, in the geometric mean
over contests and trials. Estimators are ranked only within their track: `BASIS` for those that fit
the basis from the samples alone, and `OPEN` for the others.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.problem import ON_POLICY
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.numerics.statistics import geometric_mean, mean_interval
from fkrepro.report.leaderboard.standings import Leads, Wins
from fkrepro.results.columns import (
    BASIS,
    BEST_FIT,
    EXACT,
    LABELS,
    MANY_STATES,
    NO_TRACK,
    OPEN,
    TRACKS,
    YARDSTICK,
)
from fkrepro.results.table import DIVERGED, Table, joined, noise_floor
from fkrepro.studies.ranks import rank

# The chance that an estimator is said to beat any of its rivals when it beats none.
_SIGNIFICANCE = 0.05

# Scores that agree in so many decimals keep their order, or round-off would decide it.
_SORTED_DECIMALS = 6


class _Score(NamedTuple):
    """One row of the table of scores. `Leaderboard` documents these columns."""

    estimator: str
    score: float
    low: float
    high: float
    rank: float
    cost: float
    exact_on_lq: str
    on_policy: float
    off_policy: float
    problems_low: float
    problems_high: float
    model_calls: float
    track: str
    few_states: float
    many_states: float


@dataclass(frozen=True)
class _TrialErrors:
    """The RAEs of one contest at its largest sample count. They are NaN where an estimator failed.

    Attributes:
        best_fit: The best fit's, as ``(trials,)``.
        estimators: The estimators', as ``(estimators, trials)``.
    """

    best_fit: Array
    estimators: Array

    @classmethod
    def of(cls, contest: Table, names: Sequence[str]) -> "_TrialErrors":
        """Gather the errors of the best fit and of ``names`` at a contest's most samples."""
        largest = contest.where(samples=max(contest.levels("samples")))
        return cls(
            best_fit=largest.where(estimator=BEST_FIT)["rae"],
            estimators=np.array([largest.where(estimator=name)["rae"] for name in names]),
        )


@dataclass(frozen=True)
class PairedTest:
    """The test that an estimator must pass to beat another.

    It is Student's paired t-test on the logarithms of the errors, with Bonferroni's correction.

    Attributes:
        margin: The share by which the loser's mean error must also be the larger, if any.
        rivals: The number of comparisons that the correction allows for. It is fixed by the
            edition, so that a new entrant does not change the test between two others.
    """

    margin: float | None
    rivals: int

    def beats(self, errors: Array, floor: float = 0.0) -> NDArray[np.bool_]:
        """Return a matrix whose entry ``[a, b]`` says whether estimator ``a`` beats ``b``.

        ``errors`` is ``(estimators, repeats)``. The winner's geometric mean must be lower in a
        paired t-test with Bonferroni's correction, by more than the share ``margin``, and by more
        than ``floor``, which is the noise of the reference.
        """
        logs = np.log(errors)
        # The entry [a, b, r] is the logarithm of b's error over a's, in the repeat r.
        log_ratios = logs[None, :] - logs[:, None]
        confidence = 1 - _SIGNIFICANCE / self.rivals  # Bonferroni's correction
        mean_log_ratio, half_width = mean_interval(log_ratios, confidence)  # over the repeats
        geometric_means = np.exp(logs.mean(axis=1))
        margin = 0 if self.margin is None else self.margin  # an edition need not set one
        is_significant = mean_log_ratio > half_width
        exceeds_margin = mean_log_ratio > np.log1p(margin)
        exceeds_floor = geometric_means[None, :] - geometric_means[:, None] > floor
        return np.asarray(is_significant & exceeds_margin & exceeds_floor)

    def ranks(self, errors: Array, floor: float = 0.0) -> list[int]:
        """Return each estimator's rank, which is one more than the number that are ahead of it.

        A is ahead of B if A significantly beats B, or any estimator whose mean error is below B's.
        So a new estimator changes the ranks only of those that it is ahead of. ``errors`` is
        ``(estimators, repeats)``, and a difference below ``floor`` is a tie.
        """
        beats = self.beats(errors, floor)  # [a, b] says whether a beats b
        mean_log_errors = np.log(errors).mean(axis=1)
        ranks = []
        for mean_log_error in mean_log_errors:
            # Both masks run over all estimators, and compare them with the one being ranked.
            is_no_worse = mean_log_errors <= mean_log_error
            is_ahead = beats[:, is_no_worse].any(axis=1)
            ranks.append(1 + int(np.count_nonzero(is_ahead)))
        return ranks


@dataclass(frozen=True)
class Verdict:
    """The scores, ranks and leads that follow from the errors of a leaderboard's contests.

    Attributes:
        errors: Each trial's RAE, in the columns of data/leaderboard.csv.
        test: What it takes to beat another estimator.
        failed: The estimators that failed somewhere, and so get no rank in the scores.
    """

    errors: Table
    test: PairedTest
    failed: Collection[str] = ()

    def scores(self, exactness: Table, seconds: Mapping[str, Mapping[str, float]]) -> Table:
        """Return one row for each estimator, best first, with those that have no rank last.

        A score is the geometric mean, over contests and trials, of the estimator's RAE divided by
        the best fit's. ``exactness`` holds further errors on linear-quadratic problems, and
        ``seconds`` the time of a pass by problem and estimator.
        """
        # There are two 95% intervals: over the trials on this suite, and over its problems. Each
        # width is a half-width on the log scale. All these arrays have one entry per estimator.
        log_score, suite_width = mean_interval(self._log_ratios_by_trial)
        problem_count = self._log_ratios_by_problem.shape[1]
        if problem_count > 1:
            _, problems_width = mean_interval(self._log_ratios_by_problem)
        else:
            problems_width = np.full_like(log_score, np.nan)  # one problem shows no spread
        is_on_policy = np.array([drift == ON_POLICY for _, drift in self._scored])
        on_policy = self._scores_within(is_on_policy)
        off_policy = self._scores_within(~is_on_policy)
        dims = np.array([self._contests[key]["dim"].max() for key in self._scored])
        few_states = self._scores_within(dims < MANY_STATES)
        many_states = self._scores_within(dims >= MANY_STATES)
        ranks = self._overall_ranks()
        exact_on_lq = self._exact_on_lq(exactness)
        rows = [
            _Score(
                estimator=name,
                score=float(np.exp(log_score[k])),
                low=float(np.exp(log_score[k] - suite_width[k])),
                high=float(np.exp(log_score[k] + suite_width[k])),
                rank=ranks.get(name, np.nan),
                cost=_relative_cost(seconds, name),
                exact_on_lq=exact_on_lq[k],
                on_policy=float(on_policy[k]),
                off_policy=float(off_policy[k]),
                problems_low=float(np.exp(log_score[k] - problems_width[k])),
                problems_high=float(np.exp(log_score[k] + problems_width[k])),
                model_calls=float(self.errors.where(estimator=name)["model_calls"].mean()),
                track=self._tracks[name],
                few_states=float(few_states[k]),
                many_states=float(many_states[k]),
            )
            for k, name in enumerate(self._names)
        ]
        rows.sort(key=lambda row: (np.isnan(row.rank), round(row.score, _SORTED_DECIMALS)))
        return Table(_Score._fields, [tuple(row) for row in rows])

    @property
    def constant_score(self) -> float:
        """The score of a constant fit: the geometric mean of its RAE, 1, over the best fit's."""
        return float(np.exp(-np.log(self._best_fit_errors).mean()))

    def ranking(self, errors: Table) -> Table:
        """Rank the estimators in ``errors``, for each problem, drift and size on its own.

        The columns are those that `rank` gives. An estimator has no row where it failed.
        """
        # LABELS are the columns that identify a row. A cell is the rows that are ranked together.
        cell_labels = LABELS - {"estimator", "trial"}
        cell_columns = [name for name in errors.columns if name in cell_labels]
        rows = []
        for _, cell in errors.groups(*cell_columns):
            rows += self._rank_cell(cell).rows
        empty_ranking = rank(Table(errors.columns, []))  # it has the columns even if no cell does
        return Table(empty_ranking.columns, rows)

    def leads(self) -> Leads:
        """Return the pairs (winner, loser) in which one estimator significantly beats another.

        There are three tests: in each contest over its trials, in the score over the trials, and in
        the score over the problems. Within a contest, all fits that failed or diverged count as
        equally bad, and a difference below the reference's own error is a tie.
        """
        by_contest = {}
        for key, contest in self._contests.items():
            errors = _clipped(_TrialErrors.of(contest, self._names).estimators, DIVERGED)
            by_contest[key] = self._wins(errors, noise_floor(contest))
        return Leads(
            by_contest=by_contest,
            on_suite=self._wins(np.exp(self._log_ratios_by_trial)),
            across_problems=self._wins(np.exp(self._log_ratios_by_problem)),
        )

    @cached_property
    def _names(self) -> list[str]:
        """The names of the estimators, in the order that all arrays here have."""
        return [name for name in self.errors.levels("estimator") if name != BEST_FIT]

    @cached_property
    def _tracks(self) -> dict[str, str]:
        """The group within which each estimator is ranked: `OPEN`, `BASIS` or `NO_TRACK`.

        One that was on the open track in any contest is on it overall. One that failed in every
        trial is on no track.
        """
        tracks = {}
        for name in self._names:
            rows = self.errors.where(estimator=name)
            if np.isnan(rows["rae"]).all():
                tracks[name] = NO_TRACK
            else:
                tracks[name] = OPEN if OPEN in rows.levels("track") else BASIS
        return tracks

    @cached_property
    def _contests(self) -> dict[tuple[str, str], Table]:
        """The rows of each contest, by its problem and drift."""
        groups = self.errors.groups("problem", "drift")
        return {(key["problem"], key["drift"]): rows for key, rows in groups}

    @cached_property
    def _scored(self) -> dict[tuple[str, str], _TrialErrors]:
        """The errors of the contests that count towards the score, by problem and drift.

        A contest is left out if its best fit is exact, since a ratio to that error would measure
        only round-off. But if that would leave out every contest, all are kept.
        """
        contests = {key: _TrialErrors.of(rows, self._names) for key, rows in self._contests.items()}
        inexact = {
            key: errors for key, errors in contests.items() if errors.best_fit.max() >= EXACT
        }
        return inexact or contests

    @cached_property
    def _estimator_errors(self) -> Array:
        """The RAEs in the scored contests, as ``(contests, estimators, trials)``."""
        return np.array([errors.estimators for errors in self._scored.values()])

    @cached_property
    def _best_fit_errors(self) -> Array:
        """The best fit's RAEs in the scored contests, as ``(contests, trials)``, never zero."""
        return np.maximum([errors.best_fit for errors in self._scored.values()], ROUND_OFF)

    @cached_property
    def _log_ratios(self) -> Array:
        """The logarithm of each RAE over the best fit's, as ``(contests, estimators, trials)``.

        An RAE is capped at 1, that of a constant fit, so that one divergence cannot decide a score.
        """
        capped = _clipped(self._estimator_errors, 1.0)
        return np.asarray(np.log(capped / self._best_fit_errors[:, None, :]))

    @cached_property
    def _log_ratios_by_trial(self) -> Array:
        """The logarithm of the score in each trial, as ``(estimators, trials)``."""
        return np.asarray(self._log_ratios.mean(axis=0))

    @cached_property
    def _log_ratios_by_problem(self) -> Array:
        """The logarithm of the score on each problem's contests, as ``(estimators, problems)``."""
        problems = np.array([problem for problem, _ in self._scored])
        means = [self._log_scores_within(problems == name) for name in np.unique(problems)]
        return np.transpose(means)

    def _scores_within(self, is_chosen: NDArray[np.bool_]) -> Array:
        """Return each estimator's score on the chosen contests, or NaN if none is chosen."""
        if not is_chosen.any():
            return np.full(len(self._names), np.nan)
        return np.exp(self._log_scores_within(is_chosen))

    def _log_scores_within(self, is_chosen: NDArray[np.bool_]) -> Array:
        """Return the logarithm of each estimator's score on the chosen contests."""
        log_ratios = self._log_ratios[is_chosen]  # (contests, estimators, trials)
        return np.asarray(log_ratios.mean(axis=(0, 2)))

    def _exact_on_lq(self, exactness: Table) -> list[str]:
        """Return "yes" or "no" for each estimator: is it exact wherever the best fit is exact?

        That happens on linear-quadratic problems. We look at the leaderboard's own contests, and at
        the further ones whose errors are in ``exactness``. If the best fit is exact in none of
        them, every answer is "not run".
        """
        tables = list(self._contests.values())
        tables += [rows for _, rows in exactness.groups("problem", "drift")]
        contests = [_TrialErrors.of(rows, self._names) for rows in tables]
        where_exact = [errors.estimators for errors in contests if errors.best_fit.max() < EXACT]
        if not where_exact:
            return ["not run"] * len(self._names)
        errors_by_estimator = np.hstack(where_exact)  # (estimators, trials of all those contests)
        worst_errors = errors_by_estimator.max(axis=1)
        return ["yes" if error < EXACT else "no" for error in worst_errors]

    def _overall_ranks(self) -> dict[str, int]:
        """Return each estimator's rank by its score, among the estimators of its track.

        An estimator gets no rank if it failed in any trial, or diverged in all of them.
        """
        scores_by_trial = np.exp(self._log_ratios_by_trial)  # (estimators, trials)
        eligible = {}
        for k, name in enumerate(self._names):
            errors = self._estimator_errors[:, k]  # (contests, trials)
            has_failed = name in self.failed or np.isnan(errors).any()
            always_diverged = (errors > DIVERGED).all()
            if not has_failed and not always_diverged:
                eligible[name] = scores_by_trial[k]
        return self._ranks_within_tracks(eligible)

    def _rank_cell(self, cell: Table) -> Table:
        """Rank the estimators on one problem, drift and size, whose errors are in ``cell``.

        Those that failed are left out. If the edition sets no margin by which a winner must lead,
        the ranks are those of `compare`. Otherwise they follow from the `PairedTest` within each
        track. The best fit then has the rank 0, and an estimator that diverged has the rank NaN.
        """
        finished = [rows for _, rows in cell.groups("estimator") if not np.isnan(rows["rae"]).any()]
        ranking = rank(joined(finished))
        if self.test.margin is None:
            return ranking
        errors = {
            name: _clipped(cell.where(estimator=name)["rae"], DIVERGED)
            for name, mean_error in ranking.select(["estimator", "rae"])
            if name != BEST_FIT and mean_error <= DIVERGED
        }
        ranks = {BEST_FIT: 0} | self._ranks_within_tracks(errors, noise_floor(cell))
        return ranking.with_column(
            "rank", [ranks.get(name, np.nan) for name in ranking["estimator"]]
        )

    def _ranks_within_tracks(
        self, errors: Mapping[str, Array], floor: float = 0.0
    ) -> dict[str, int]:
        """Return each estimator's rank among those of its track, from its repeated ``errors``.

        A track is a group of estimators that are ranked only against each other. A difference in
        error below ``floor`` is a tie.
        """
        ranks: dict[str, int] = {}
        for track in TRACKS:
            names = [name for name in errors if self._tracks[name] == track]
            if names:
                track_errors = np.array([errors[name] for name in names])
                ranks.update(zip(names, self.test.ranks(track_errors, floor), strict=True))
        return ranks

    def _wins(self, errors: Array, floor: float = 0.0) -> Wins:
        """Return the names (winner, loser) of all pairs in which one estimator beats another.

        ``errors`` is ``(estimators, repeats)``, and a difference below ``floor`` is a tie.
        """
        pairs = np.argwhere(self.test.beats(errors, floor))
        return {(self._names[winner], self._names[loser]) for winner, loser in pairs}


def _clipped(errors: Array, cap: float) -> Array:
    """Return ``errors`` clipped to lie between round-off and ``cap``, with each NaN at the cap."""
    return np.nan_to_num(errors, nan=cap).clip(ROUND_OFF, cap)


def _relative_cost(seconds: Mapping[str, Mapping[str, float]], name: str) -> float:
    """Return the time of the estimator ``name``, as a multiple of Taylor noiseless's (`YARDSTICK`).

    ``seconds`` goes by problem and then by estimator. The result is the geometric mean over the
    problems that have both times, or NaN if none has.
    """
    ratios = [
        times[name] / times[YARDSTICK]
        for times in seconds.values()
        if name in times and YARDSTICK in times
    ]
    return geometric_mean(np.array(ratios)) if ratios else np.nan
