"""Measures estimators on one entry of the suite, with the sweep that `compare` runs."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fkrepro import validation
from fkrepro.core.accuracy import ConfidenceRegion, path_region
from fkrepro.core.estimator import AnyEstimator
from fkrepro.core.interfaces import GroundTruth, Policy
from fkrepro.core.problem import ON_POLICY
from fkrepro.core.rollout import roll_out
from fkrepro.errors import FkreproError
from fkrepro.execution.checkpoints import Checkpoints, run_pieces
from fkrepro.execution.engine import Engine
from fkrepro.numerics.arrays import Array
from fkrepro.registry.catalogue import built, default_registry
from fkrepro.results.columns import BEST_FIT
from fkrepro.results.table import DIVERGED, Table
from fkrepro.runtime.process import one_blas_thread
from fkrepro.studies import reference
from fkrepro.studies.given_policy import policy_of
from fkrepro.studies.leaderboard.edition import EXACTNESS, FOLDER, Edition, Entry
from fkrepro.studies.leaderboard.gaps import Gaps
from fkrepro.studies.reference import BestFit, rollout_region
from fkrepro.studies.sweep import Piece, Sweep, run_sweep
from fkrepro.studies.timing import pass_costs

# A search for the best control tries many at once for each state of a gap's rollouts.
_BYTES_PER_STATE = 2**13
# Paths for the cost of a stored policy, and for the gap of doing nothing, which has less noise.
_ROLLOUTS, _IDLE_ROLLOUTS = 4000, 256


@dataclass(frozen=True)
class Contest:
    """An entry under the rules, and where its work runs. Its methods take names of entrants."""

    entry: Entry
    entrants: Mapping[str, AnyEstimator]
    rules: Edition
    seed: int
    engine: Engine
    checkpoints: Checkpoints | None = None

    def prepare(self) -> None:
        """Refuse now what would fail after long work on other contests."""
        try:
            self._sweep(self.entrants).require_memory(self.engine)
            self._require_memory()
            _ = self._policy
        except FkreproError as error:
            raise FkreproError(f"{error} (In {self.entry}.)") from error

    def errors(self, names: Collection[str]) -> Table:
        """A sweep's table, in which each row ends with its ``cause`` of failure."""
        title = f"{self.entry}, {len(names)} estimators"
        return run_sweep(self._sweep(names), self._policy, self._region, *self._where, title)

    def costs(self, names: Collection[str]) -> Table:
        """The time and the calls of the model in a whole pass of each, under each drift."""
        sweep = replace(self._sweep(names), samples=(max(self.entry.setting.samples),))
        return pass_costs(sweep, self._policy, *self._where, f"{self.entry}, {len(names)} times")

    def policy_costs(self) -> tuple[float, float, float]:
        """What the evaluated policy costs, its standard error, and what doing nothing costs."""
        problem = self.entry.problem

        def idle(i: int, x: Array) -> Array:
            return problem._rest

        with one_blas_thread():
            if self._truth is not None:
                gaps = Gaps(problem, self._truth, _IDLE_ROLLOUTS, self.seed)
                return gaps.optimum, 0.0, gaps.optimum + gaps.of_policy(idle)[0]
            own, other = (
                roll_out(problem, each, _ROLLOUTS, self.seed) for each in (self._policy, idle)
            )
        return own.mean, own.standard_error, other.mean

    def gaps(self, names: Sequence[str], errors: Table) -> Iterator[tuple[Any, ...]]:
        """A row of gaps for each, and its cause of failure. ``errors`` tells who diverged."""
        trials = self.entry.setting.gap_trials
        trials = min(1 if trials is None else trials, self.rules.trials)
        if self._truth is None or not trials:
            return
        samples = max(self.entry.setting.samples)
        cube = errors.where(samples=samples).cube("rae", "drift", "estimator", "trial")
        first = cube[:, [errors.levels("estimator").index(name) for name in names], :trials]
        # From a fixed start the first samples nearly coincide, and no policy could stay there.
        confined = bool(self.rules.confined) and self.entry.problem.x0_spread is not None
        measure = Gaps(self.entry.problem, self._truth, self.rules.rollouts, self.seed, confined)
        for drift, own in zip(errors.levels("drift"), first.max(axis=-1), strict=True):
            # A failure is NaN. A diverged fit's policy is chaotic, so its gap counts as infinite.
            gaps = {
                name: (rae * np.inf, rae * np.inf, np.nan)
                for name, rae in zip(names, own, strict=True)
            }
            sweep = self._sweep([n for n, rae in zip(names, own, strict=True) if rae <= DIVERGED])
            causes = dict.fromkeys(names, "")
            if sweep.estimators:
                pieces = [Piece(drift, samples, range(trial, trial + 1)) for trial in range(trials)]
                work, title = partial(measure.of_fits, sweep), f"{self.entry}, {len(names)} gaps"
                done = run_pieces(work, pieces, *self._where, title)
                by_trial = np.stack([arrays["gaps"] for arrays in done.values()], axis=1)
                gaps |= dict(zip(sweep.estimators, map(_mean_gap, by_trial), strict=True))
                own_causes = zip(
                    *(arrays["causes"].tolist() for arrays in done.values()), strict=True
                )
                causes |= dict(zip(sweep.estimators, map(max, own_causes), strict=True))
            for name, (gap, error, left) in gaps.items():
                yield drift, name, gap, error, measure.optimum, left, causes[name]

    @property
    def _where(self) -> tuple[Engine, Checkpoints | None]:
        return self.engine, self.checkpoints

    def _require_memory(self) -> None:
        problem, rollouts, size = self.entry.problem, self.rules.rollouts, self.rules.reference
        if self.entry.setting.policy:
            reference.require_memory(problem, size.paths, size.rollouts)
        needed = rollouts * problem.state_dim * _BYTES_PER_STATE
        validation.require_memory(needed, f"rollouts={rollouts}", "Use fewer rollouts.")

    def _sweep(self, names: Collection[str]) -> Sweep:
        problem, setting = self.entry.problem, self.entry.setting
        best = {BEST_FIT: BestFit()} if BEST_FIT in names else {}
        return Sweep(
            problem,
            {**best, **{name: e for name, e in self.entrants.items() if name in names}},
            bases=(built("basis", setting.basis),),
            drifts=setting.drifts or (ON_POLICY, *problem.sampling_drifts),
            samples=tuple(sorted(setting.samples)),
            trials=1 if self.entry.study == EXACTNESS else self.rules.trials,
            seed=self.seed,
            is_contest=True,
        )

    @cached_property
    def _truth(self) -> GroundTruth | None:
        if self.entry.setting.policy:
            return None
        truth = default_registry().find_ground_truth(self.entry.problem)
        if truth is None:
            raise FkreproError(
                "The leaderboard needs a ground truth, and no plugin has one. With one or two "
                "states, give the problem domain=(low, high). Otherwise supply one through the "
                "hook fkrepro_ground_truth, or rank the estimators with compare and its policy=."
            )
        return truth

    @cached_property
    def _policy(self) -> Policy:
        if self._truth is not None:
            return self._truth.policy
        return policy_of(self.entry.problem, FOLDER / str(self.entry.setting.policy))

    @cached_property
    def _region(self) -> ConfidenceRegion:
        problem, size = self.entry.problem, self.rules.reference
        if self._truth is not None:
            return path_region(problem, self._truth, paths=self.rules.region_paths, seed=self.seed)
        return rollout_region(
            problem,
            self._policy,
            *self._where,
            paths=size.paths,
            rollouts=size.rollouts,
            seed=self.seed,
            title=f"{self.entry}, reference",
        )


def _mean_gap(by_trial: Any) -> tuple[float, float, float]:
    """From those of each trial. With several trials, their spread is part of the error."""
    gaps, errors, left = by_trial.T
    if len(gaps) == 1 or not np.isfinite(gaps).all():
        return float(gaps.max()), float(errors.max()), float(left.max())
    among_trials = gaps.var(ddof=1) / len(gaps)
    # All trials meet the same rollouts, so that part of the error does not average away.
    error = np.sqrt(among_trials + np.mean(errors**2))
    return float(gaps.mean()), float(error), float(left.mean())
