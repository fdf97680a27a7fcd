"""Measures estimators on one entry of the suite, with the sweep that `compare` runs."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np

from fkrepro import validation
from fkrepro.core.accuracy import ConfidenceRegion, batch_errors, path_region
from fkrepro.core.estimator import AnyEstimator
from fkrepro.core.fitting.regression import Regression
from fkrepro.core.fitting.space import Space
from fkrepro.core.interfaces import GroundTruth, Policy
from fkrepro.core.problem import ON_POLICY
from fkrepro.core.step import Step
from fkrepro.core.vetting.calls import on_rows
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
from fkrepro.studies.reference import rollout_region
from fkrepro.studies.sweep import Piece, Sweep, run_sweep, seconds_per_pass

# A search for the best control tries many at once for each state of a gap's rollouts.
_BYTES_PER_STATE = 2**13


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
        sweep, region = self._sweep(names), self._region
        title = f"{self.entry}, {len(names)} estimators"
        table = run_sweep(sweep, self._policy, region, self.engine, self.checkpoints, title)
        if BEST_FIT in names and self._truth is None:
            best = (best_fit_of_rollouts(region, sweep.space([0])), region._noise_floor, 0.0, "")
            cells = product(sweep.drifts, sweep.samples, range(sweep.trials))
            table.rows[:0] = [(d, BEST_FIT, sweep.sizes[0], m, t, *best) for d, m, t in cells]
        return table

    def gaps(self, names: Sequence[str], errors: Table) -> Iterator[tuple[Any, ...]]:
        """A row of gaps for each, and its cause of failure. ``errors`` tells who diverged."""
        trials = self.entry.setting.gap_trials
        trials = min(1 if trials is None else trials, self.rules.trials)
        if self._truth is None or not trials:
            return
        samples = max(self.entry.setting.samples)
        cube = errors.where(samples=samples).cube("rae", "drift", "estimator", "trial")
        first = cube[:, [errors.levels("estimator").index(name) for name in names], :trials]
        measure = Gaps(self.entry.problem, self._truth, self.rules.rollouts, self.seed)
        for drift, own in zip(errors.levels("drift"), first.max(axis=-1), strict=True):
            # A failure is NaN. A diverged fit's policy is chaotic, so its gap counts as infinite.
            gaps = {name: (rae * np.inf,) * 2 for name, rae in zip(names, own, strict=True)}
            sweep = self._sweep([n for n, rae in zip(names, own, strict=True) if rae <= DIVERGED])
            causes = dict.fromkeys(names, "")
            if sweep.estimators:
                pieces = [Piece(drift, samples, range(trial, trial + 1)) for trial in range(trials)]
                work, title = partial(measure.of_fits, sweep), f"{self.entry}, {len(names)} gaps"
                done = run_pieces(work, pieces, self.engine, self.checkpoints, title)
                by_trial = np.stack([arrays["gaps"] for arrays in done.values()], axis=1)
                gaps |= dict(zip(sweep.estimators, map(_mean_gap, by_trial), strict=True))
                own_causes = zip(
                    *(arrays["causes"].tolist() for arrays in done.values()), strict=True
                )
                causes |= dict(zip(sweep.estimators, map(max, own_causes), strict=True))
            yield from ((drift, n, *gap, measure.optimum, causes[n]) for n, gap in gaps.items())

    def seconds(self, names: Collection[str]) -> dict[str, float]:
        """The time of one backward pass of each."""
        return seconds_per_pass(self._sweep(names), self._policy)

    def _require_memory(self) -> None:
        problem, rollouts, size = self.entry.problem, self.rules.rollouts, self.rules.reference
        if self.entry.setting.policy:
            reference.require_memory(problem, size.paths, size.rollouts)
        needed = rollouts * problem.state_dim * _BYTES_PER_STATE
        validation.require_memory(needed, f"rollouts={rollouts}", "Use fewer rollouts.")

    def _sweep(self, names: Collection[str]) -> Sweep:
        problem, setting = self.entry.problem, self.entry.setting
        best = {BEST_FIT: BestFit(self._truth)} if BEST_FIT in names and self._truth else {}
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
            self.engine,
            self.checkpoints,
            paths=size.paths,
            rollouts=size.rollouts,
            seed=self.seed,
            title=f"{self.entry}, reference",
        )


def _mean_gap(by_trial: Any) -> tuple[float, float]:
    """From each trial's gap and standard error. With several trials, their spread is the error."""
    gaps, errors = by_trial.T
    if len(gaps) == 1 or not np.isfinite(gaps).all():
        return float(gaps.max()), float(errors.max())
    among_trials = gaps.var(ddof=1) / len(gaps)
    # All trials meet the same rollouts, so that part of the error does not average away.
    return float(gaps.mean()), float(np.sqrt(among_trials + np.mean(errors**2)))


@dataclass(frozen=True)
class BestFit:
    """Ŷ = V*ᵢ(Xᵢ), on the same samples as the estimators."""

    truth: GroundTruth

    def targets(self, step: Step) -> Array:
        return on_rows("The ground truth's value", self.truth.value, step.index, step.x, ())


def best_fit_of_rollouts(region: ConfidenceRegion, space: Space) -> float:
    """The RAE of the regression of rollouts' means, on their own states."""
    errors = []
    with one_blas_thread():
        for k, i in enumerate(region._steps):
            regression = Regression(space, i, region._points(k)[None, None])
            fit = regression.fit(region._values[k][None, None])
            errors.append(batch_errors(region, i, [fit])[0].item())
    return float(np.average(errors, weights=list(region._steps.values())))
