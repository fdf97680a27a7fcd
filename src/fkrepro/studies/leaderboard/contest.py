"""Measures the estimators on one entry of the leaderboard, with the sweep that `compare` runs.

An entry is a problem with its basis, sample counts and drifts. The estimators fit the value of the
optimal policy or, if the problem has no ground truth, of a policy that is stored with the edition.
An estimator's gap is how much more than the optimum it costs to follow the policy from its fit.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fkrepro.core import size
from fkrepro.core.accuracy import path_region
from fkrepro.core.estimator import AnyEstimator
from fkrepro.core.interfaces import GroundTruth, Policy
from fkrepro.core.problem import resting_control
from fkrepro.core.region import Region
from fkrepro.core.rollout import roll_out
from fkrepro.errors import FkreproError
from fkrepro.execution.engine import Engine
from fkrepro.numerics.arrays import Array
from fkrepro.registry.active import active_registry
from fkrepro.registry.catalogue import built
from fkrepro.results.columns import BEST_FIT
from fkrepro.results.table import DIVERGED, Table
from fkrepro.runtime.process import one_blas_thread
from fkrepro.studies import reference
from fkrepro.studies.given_policy import policy_of
from fkrepro.studies.leaderboard.edition import Edition
from fkrepro.studies.leaderboard.entries import EXACTNESS, Entry
from fkrepro.studies.leaderboard.gaps import INFINITE_GAP, UNKNOWN_GAP, Gap, Gaps, mean_over_trials
from fkrepro.studies.reference import BestFit, rollout_region
from fkrepro.studies.scoring import Scores, score_sweep
from fkrepro.studies.sweep import Piece, Sweep
from fkrepro.studies.timing import pass_times

# A search for the best control tries many at once for each state of a gap's rollouts.
_FLOATS_PER_STATE = 1024

# The paths on which the costs of a stored policy, and of doing nothing, are estimated.
_COST_ROLLOUTS = 4000

# With a ground truth, we measure the gap of doing nothing instead, which has far less noise.
_IDLE_GAP_ROLLOUTS = 256

Tables = dict[str, Table]
"""A leaderboard's tables, by the stems of their files."""


@dataclass(frozen=True)
class Programme:
    """All that a run of the leaderboard will do.

    Attributes:
        entries: The problems, each with its setting.
        entrants: The edition's estimators and then the user's, by name.
        added: The names of the user's estimators.
        rules: The edition's rules, with any changes.
        seed: Fixes every random number.
        labels: What the reports call each entrant.
        stored: The rows that ship with the edition, if this run may reuse them.
    """

    entries: Sequence[Entry]
    entrants: Mapping[str, AnyEstimator]
    added: tuple[str, ...]
    rules: Edition
    seed: int
    labels: dict[str, str]
    stored: Tables | None


class PolicyCosts(NamedTuple):
    """The expected cost of the policy that an entry evaluates, beside that of doing nothing."""

    cost: float
    standard_error: float
    idle_cost: float


@dataclass(frozen=True)
class EstimatorGap:
    """The gap of one estimator's policy under one drift, with the ``cause`` if it failed."""

    drift: str
    estimator: str
    gap: Gap
    optimum: float
    cause: str


@dataclass(frozen=True)
class Contest:
    """One entry of a programme, under all its drifts, with the engine that runs its work.

    The ``names`` that its methods take are those of entrants, or of the best fit.
    """

    entry: Entry
    programme: Programme
    engine: Engine

    def require_size(self) -> None:
        """Raise if the fits, the true values or the policies' gaps need too much memory or time."""
        problem = self.entry.problem
        rules = self.programme.rules
        self._sweep(self.programme.entrants).require_size(self.engine)
        if self._has_stored_policy:
            paths = rules.reference.paths
            rollouts = rules.reference.rollouts
            reference.require_size(problem, self.engine, paths=paths, rollouts=rollouts)
        else:
            size.require_region(problem, rules.region_paths, kept_steps=problem.steps)
        # To measure a policy's gap, we search for the best control at all its rollouts at once.
        search_size = size.of_floats(rules.rollouts * problem.state_dim * _FLOATS_PER_STATE)
        search_size.require(f"rollouts={rules.rollouts}", "Use fewer rollouts.")

    def prepare(self) -> None:
        """Find the ground truth or load the stored policy now, so that any error shows early."""
        _ = self._policy  # reading this cached property computes it

    def scores(self, names: Collection[str]) -> Scores:
        """Run the estimators ``names``, and return each one's RAE in every trial.

        The table also counts each one's calls of the problem's functions, and says why any failed.
        """
        title = f"{self.entry}, {len(names)} estimators"
        return score_sweep(self._sweep(names), self._policy, self._region, self.engine, title)

    def pass_times(self, names: Collection[str], scores: Scores) -> Table:
        """Time a backward pass of each of the estimators ``names``, at the largest sample count.

        Return a table with a row for each drift and estimator. ``scores`` is the result of the
        method `scores` for the same names. A pass that was already timed there is not run again.
        """
        sweep = replace(self._sweep(names), samples=(self._most_samples,))
        progress_title = f"{self.entry}, timing {len(names)} estimators"
        return pass_times(sweep, self._policy, scores, self.engine, progress_title)

    def policy_costs(self) -> PolicyCosts:
        """Return the expected cost of the policy whose value is fitted, and of applying no control.

        With a ground truth that policy is the optimal one, whose cost is known without error.
        Otherwise it is the entry's stored policy, and both costs are estimated by rollouts.
        """
        problem = self.entry.problem
        seed = self.programme.seed

        def idle(i: int, x: Array) -> Array:
            """Return the control that is nearest to zero within the problem's bounds."""
            return resting_control(problem)

        with one_blas_thread():
            if self._truth is not None:
                # The optimum plus a policy's gap is its cost, with less noise than a plain mean.
                gaps = Gaps(problem, self._truth, rollouts=_IDLE_GAP_ROLLOUTS, seed=seed)
                idle_cost = gaps.optimum + gaps.of_policy(idle).mean
                return PolicyCosts(cost=gaps.optimum, standard_error=0.0, idle_cost=idle_cost)
            stored = roll_out(problem, self._policy, _COST_ROLLOUTS, seed)
            idle_cost = roll_out(problem, idle, _COST_ROLLOUTS, seed).mean
        return PolicyCosts(stored.mean, stored.standard_error, idle_cost)

    def gaps(self, names: Sequence[str], errors: Table) -> list[EstimatorGap]:
        """Return what the policy from each estimator's fit costs above the optimum, by drift.

        ``errors`` shows which of the estimators ``names`` failed or diverged, and those are not
        fitted again. The list is empty without a ground truth, or if the entry asks for no gaps.
        """
        if self._truth is None or self._gap_trials == 0:
            return []
        rules = self.programme.rules
        # A confined policy is steered back towards the samples of its fit. That needs a random
        # start. From a fixed one, the first steps' samples cover too little for any policy.
        confined = bool(rules.confined) and self.entry.problem.x0_spread is not None
        gap_meter = Gaps(
            problem=self.entry.problem,
            truth=self._truth,
            rollouts=rules.rollouts,
            seed=self.programme.seed,
            confined=confined,
        )
        gaps = []
        # Gaps are measured only at the largest sample count, and only in the first trials.
        for labels, rows in errors.where(samples=self._most_samples).groups("drift"):
            worst_errors = {}
            for name in names:
                rae_by_trial = rows.where(estimator=name)["rae"]
                worst_errors[name] = rae_by_trial[: self._gap_trials].max()
            gaps += self._gaps_under(labels["drift"], gap_meter, worst_errors)
        return gaps

    def _gaps_under(
        self, drift: str, gap_meter: Gaps, worst_errors: Mapping[str, float]
    ) -> list[EstimatorGap]:
        """Return what the policy from each estimator's fit costs above the optimum, under a drift.

        That gap is a mean over the first few trials, and ``worst_errors`` has each estimator's
        largest RAE in them. If the RAE is NaN, the estimator failed and its gap is unknown. If it
        diverged, its gap is infinite. Each of the others is fitted again, and ``gap_meter``
        measures its policy.
        """
        # A NaN fails this comparison too, so failed estimators are left out with diverged ones.
        sweep = self._sweep([name for name, rae in worst_errors.items() if rae <= DIVERGED])
        measured_names = list(sweep.estimators)
        trials = []
        if measured_names:
            # The engine gets one piece of work for each trial.
            pieces = [
                Piece(drift, self._most_samples, trials=range(trial, trial + 1))
                for trial in range(self._gap_trials)
            ]
            title = f"{self.entry}, {len(worst_errors)} gaps"
            work = partial(gap_meter.of_fits, sweep)
            # Each trial gives a gap and a cause of failure for each of the measured names.
            trials = list(self.engine.run_pieces(work, pieces, title).values())

        gaps = []
        for name, rae in worst_errors.items():
            cause = ""
            if name in measured_names:
                k = measured_names.index(name)
                gap = mean_over_trials(np.array([trial["gaps"][k] for trial in trials]))
                causes = [str(trial["causes"][k]) for trial in trials]
                cause = max(causes)  # a success has the cause "", so any failure's is larger
            elif np.isnan(rae):
                gap = UNKNOWN_GAP
            else:
                gap = INFINITE_GAP  # the fit diverged, and its policy's cost would be chaotic
            gaps.append(
                EstimatorGap(
                    drift=drift, estimator=name, gap=gap, optimum=gap_meter.optimum, cause=cause
                )
            )
        return gaps

    def _sweep(self, names: Collection[str]) -> Sweep:
        """Return the plan for running the estimators ``names`` on this entry's problem.

        It has the entry's basis, drifts and sample counts, and the edition's number of trials. An
        entry that only tests whether an estimator is exact needs just one trial.
        """
        setting = self.entry.setting
        everyone: dict[str, AnyEstimator] = {BEST_FIT: BestFit(), **self.programme.entrants}
        return Sweep(
            problem=self.entry.problem,
            estimators={name: estimator for name, estimator in everyone.items() if name in names},
            bases=(built("basis", setting.basis),),
            drifts=self.entry.drifts,
            samples=tuple(sorted(setting.samples)),
            trials=1 if self.entry.study == EXACTNESS else self.programme.rules.trials,
            seed=self.programme.seed,
            is_contest=True,
        )

    @property
    def _has_stored_policy(self) -> bool:
        """Whether the entry evaluates a policy from a file, and so has no ground truth."""
        return bool(self.entry.setting.policy)

    @property
    def _most_samples(self) -> int:
        """The entry's largest sample count, at which times and gaps are measured."""
        return max(self.entry.setting.samples)

    @property
    def _gap_trials(self) -> int:
        """The number of trials in which policies' gaps are measured. By default it is one."""
        wanted = self.entry.setting.gap_trials
        return 1 if wanted is None else min(wanted, self.programme.rules.trials)

    @cached_property
    def _truth(self) -> GroundTruth | None:
        """The problem's ground truth, or ``None`` if the entry evaluates a stored policy.

        It raises if the entry needs a ground truth and no plugin has one.
        """
        if self._has_stored_policy:
            return None
        truth = active_registry().find_ground_truth(self.entry.problem)
        if truth is None:
            raise FkreproError(
                "The leaderboard needs a ground truth, and no plugin has one. With one or two "
                "states, give the problem domain=(low, high). Otherwise supply one through the "
                "hook fkrepro_ground_truth, or rank the estimators with compare and its policy=."
            )
        return truth

    @cached_property
    def _policy(self) -> Policy:
        """The policy whose value is to be fitted: the optimal one, or the entry's stored one."""
        if self._truth is not None:
            return self._truth.policy
        file = self.programme.rules.folder / str(self.entry.setting.policy)
        return policy_of(self.entry.problem, file)

    @cached_property
    def _region(self) -> Region:
        """The states at which errors are measured, with the policy's true value at each.

        They lie on that policy's paths. The values come from the ground truth, or else from
        rollouts.
        """
        problem = self.entry.problem
        rules = self.programme.rules
        seed = self.programme.seed
        if self._truth is not None:
            return path_region(problem, self._truth, paths=rules.region_paths, seed=seed)
        return rollout_region(
            problem,
            self._policy,
            self.engine,
            paths=rules.reference.paths,
            rollouts=rules.reference.rollouts,
            seed=seed,
            title=f"{self.entry}, reference",
        )
