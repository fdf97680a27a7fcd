"""Runs each contest with the sweep that `compare` runs, and gathers the leaderboard's tables."""

import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fkrepro import validation
from fkrepro.core.accuracy import path_region
from fkrepro.core.estimator import AnyEstimator, main_method
from fkrepro.core.interfaces import GroundTruth, Policy
from fkrepro.core.region import Region
from fkrepro.core.rollout import roll_out
from fkrepro.errors import FkreproError
from fkrepro.execution.engine import Engine
from fkrepro.numerics.arrays import Array
from fkrepro.registry.catalogue import built, default_registry
from fkrepro.results.changes import changes
from fkrepro.results.columns import BASIS, BEST_FIT, LEADERBOARD, OPEN, YARDSTICK
from fkrepro.results.table import DIVERGED, Table
from fkrepro.runtime.process import one_blas_thread
from fkrepro.studies import reference
from fkrepro.studies.given_policy import policy_of
from fkrepro.studies.leaderboard.edition import Edition
from fkrepro.studies.leaderboard.entries import EXACTNESS, Entry
from fkrepro.studies.leaderboard.gaps import Gaps
from fkrepro.studies.leaderboard.stored import rows_of
from fkrepro.studies.reference import BestFit, rollout_region
from fkrepro.studies.scoring import run_sweep
from fkrepro.studies.sweep import Piece, Sweep
from fkrepro.studies.timing import pass_costs

# A search for the best control tries many at once for each state of a gap's rollouts.
_BYTES_PER_STATE = 2**13
# Paths for the cost of a stored policy, and for the gap of doing nothing, which has less noise.
_ROLLOUTS, _IDLE_ROLLOUTS = 4000, 256


Tables = dict[str, Table]
Seconds = dict[str, dict[str, float]]


@dataclass(frozen=True)
class Programme:
    """All that a run will do.

    ``entrants`` are the edition's estimators and then the user's, which are named in ``given``.
    ``stored`` has rows of the edition's own, if they may be used.
    """

    entries: Sequence[Entry]
    entrants: Mapping[str, AnyEstimator]
    given: tuple[str, ...]
    rules: Edition
    seed: int
    labels: dict[str, str]
    stored: Tables | None


@dataclass(frozen=True)
class Contest:
    """An entry of the programme, and where its work runs. Its methods take names of entrants."""

    entry: Entry
    programme: Programme
    engine: Engine

    def prepare(self) -> None:
        """Refuse now what would fail after long work on other contests."""
        try:
            self._sweep(self.programme.entrants).require_memory(self.engine)
            self._require_memory()
            _ = self._policy
        except FkreproError as error:
            raise FkreproError(f"{error} (In {self.entry}.)") from error

    def errors(self, names: Collection[str]) -> Table:
        """A sweep's table, in which each row ends with its ``cause`` of failure."""
        title = f"{self.entry}, {len(names)} estimators"
        return run_sweep(self._sweep(names), self._policy, self._region, self.engine, title)

    def costs(self, names: Collection[str]) -> Table:
        """The time and the calls of the model in a whole pass of each, under each drift."""
        sweep = replace(self._sweep(names), samples=(max(self.entry.setting.samples),))
        return pass_costs(sweep, self._policy, self.engine, f"{self.entry}, {len(names)} times")

    def policy_costs(self) -> tuple[float, float, float]:
        """What the evaluated policy costs, its standard error, and what doing nothing costs."""
        problem, seed = self.entry.problem, self.programme.seed

        def idle(i: int, x: Array) -> Array:
            return problem.resting_control

        with one_blas_thread():
            if self._truth is not None:
                gaps = Gaps(problem, self._truth, _IDLE_ROLLOUTS, seed)
                return gaps.optimum, 0.0, gaps.optimum + gaps.of_policy(idle)[0]
            own, other = (roll_out(problem, p, _ROLLOUTS, seed) for p in (self._policy, idle))
        return own.mean, own.standard_error, other.mean

    def gaps(self, names: Sequence[str], errors: Table) -> Iterator[tuple[Any, ...]]:
        """A row of gaps for each, and its cause of failure. ``errors`` tells who diverged."""
        problem, setting, rules = self.entry.problem, self.entry.setting, self.programme.rules
        trials = min(1 if setting.gap_trials is None else setting.gap_trials, rules.trials)
        if self._truth is None or not trials:
            return
        # From a fixed start the first samples nearly coincide, and no policy could stay there.
        confined = bool(rules.confined) and problem.x0_spread is not None
        measure = Gaps(problem, self._truth, rules.rollouts, self.programme.seed, confined)
        samples, title = max(setting.samples), f"{self.entry}, {len(names)} gaps"
        for key, own in errors.where(samples=samples).groups("drift"):
            worst = {name: own.where(estimator=name)["rae"][:trials].max() for name in names}
            # A failure is NaN. A diverged fit's policy is chaotic, so its gap counts as infinite.
            gaps = {name: (rae * np.inf, rae * np.inf, np.nan, "") for name, rae in worst.items()}
            sweep = self._sweep([name for name, rae in worst.items() if rae <= DIVERGED])
            pieces = [Piece(key["drift"], samples, range(k, k + 1)) for k in range(trials)]
            if sweep.estimators:
                done = self.engine.run_pieces(partial(measure.of_fits, sweep), pieces, title)
                for k, name in enumerate(sweep.estimators):
                    cause = max(str(arrays["causes"][k]) for arrays in done.values())
                    gaps[name] = *_mean_gap([arrays["gaps"][k] for arrays in done.values()]), cause
            for name, (gap, error, left, cause) in gaps.items():
                yield key["drift"], name, gap, error, measure.optimum, left, cause

    def _require_memory(self) -> None:
        problem, rules = self.entry.problem, self.programme.rules
        if self.entry.setting.policy:
            reference.require_memory(problem, **asdict(rules.reference))
        needed = rules.rollouts * problem.state_dim * _BYTES_PER_STATE
        validation.require_memory(needed, f"rollouts={rules.rollouts}", "Use fewer rollouts.")

    def _sweep(self, names: Collection[str]) -> Sweep:
        problem, setting = self.entry.problem, self.entry.setting
        everyone: dict[str, AnyEstimator] = {BEST_FIT: BestFit(), **self.programme.entrants}
        return Sweep(
            problem,
            {name: estimator for name, estimator in everyone.items() if name in names},
            bases=(built("basis", setting.basis),),
            drifts=self.entry.drifts,
            samples=tuple(sorted(setting.samples)),
            trials=1 if self.entry.study == EXACTNESS else self.programme.rules.trials,
            seed=self.programme.seed,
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
        file = self.programme.rules.folder / str(self.entry.setting.policy)
        return policy_of(self.entry.problem, file)

    @cached_property
    def _region(self) -> Region:
        problem, rules, seed = self.entry.problem, self.programme.rules, self.programme.seed
        if self._truth is not None:
            return path_region(problem, self._truth, paths=rules.region_paths, seed=seed)
        options = {**asdict(rules.reference), "seed": seed, "title": f"{self.entry}, reference"}
        return rollout_region(problem, self._policy, self.engine, **options)


def _mean_gap(by_trial: list[Array]) -> tuple[float, float, float]:
    """From those of each trial. With several trials, their spread is part of the error."""
    gaps, errors, left = np.transpose(by_trial)
    if len(gaps) == 1 or not np.isfinite(gaps).all():
        return float(gaps.max()), float(errors.max()), float(left.max())
    among_trials = gaps.var(ddof=1) / len(gaps)
    # All trials meet the same rollouts, so that part of the error does not average away.
    error = np.sqrt(among_trials + np.mean(errors**2))
    return float(gaps.mean()), float(error), float(left.mean())


def run_contests(programme: Programme, engine: Engine) -> tuple[Tables, Seconds]:
    """One contest at a time, so that the workers hold one problem's reference."""
    pending = [Contest(entry, programme, engine) for entry in programme.entries]
    engine.start()
    for contest in pending:
        contest.prepare()
    tables, seconds = _empty_tables(), {}
    while pending:
        contest = pending.pop(0)  # so that its reference is freed
        found, times = _with_stored_rows(contest) or _rows(contest, [BEST_FIT, *programme.entrants])
        for name, table in found.items():
            tables[name].rows.extend(table.rows)
        if not contest.entry.study:
            name = contest.entry.name
            seconds[name] = times
            tables["leaderboard_policies"].rows.append((name, *contest.policy_costs()))
    return tables, seconds


def _empty_tables() -> Tables:
    return {name: Table(layout.columns, []) for name, layout in LEADERBOARD.items()}


def _rows(contest: Contest, names: Sequence[str], *witness: str) -> tuple[Tables, dict[str, float]]:
    """This contest's part of each table, and the times. A ``witness`` needs no gap."""
    entry, problem = contest.entry, contest.entry.problem
    errors = contest.errors([*witness, *names])
    found = _empty_tables()
    causes, times = errors.select(["estimator", "cause"]), dict[str, float]()
    if not entry.study:
        costs = contest.costs([*witness, *names])
        errors = _with_tracks(errors, costs, contest.programme.entrants)
        for key, own in costs.groups("estimator"):
            times[key["estimator"]] = own["seconds"].mean().item()
        causes += costs.select(["estimator", "cause"])
        for drift, name, *numbers, cause in contest.gaps(names, errors):
            found["leaderboard_gaps"].rows.append((entry.name, drift, name, *numbers))
            causes.append((name, cause))
    key = {"study": entry.study, "problem": entry.name, "dim": problem.state_dim}
    for column, value in (key | {"steps": problem.steps, "dt": problem.dt}).items():
        errors = errors.with_column(column, value)
    table = found["leaderboard_trends" if entry.study else "leaderboard"]
    table.rows.extend(errors.select(table.columns))
    firsts = sorted({name: cause for name, cause in reversed(causes) if cause}.items())
    found["leaderboard_failures"].rows.extend((entry.name, *each) for each in firsts)
    return found, {name: time for name, time in times.items() if time > 0}


def _with_tracks(errors: Table, costs: Table, entrants: Mapping[str, AnyEstimator]) -> Table:
    """Each row gains its ``model_calls``, and the ``track`` that follows from what it did."""
    cell = ["drift", "estimator"]
    calls = dict(zip(costs.select(cell), costs["model_calls"].tolist(), strict=True))
    counts = [calls.get(key, 0.0) for key in errors.select(cell)]
    has_function = {name for name, estimator in entrants.items() if main_method(estimator) == "fit"}
    pairs = zip(counts, errors["estimator"], strict=True)
    tracks = [OPEN if count > 0 or name in has_function else BASIS for count, name in pairs]
    return errors.with_column("model_calls", counts).with_column("track", tracks)


def _with_stored_rows(contest: Contest) -> tuple[Tables, dict[str, float]] | None:
    """Only the user's estimators run, and one of ours that shows whether the stored rows hold.

    That witness also shows how much faster this machine is than the one that stored the times.
    """
    programme = contest.programme
    if not (stored := rows_of(contest.entry, programme.stored)):
        return None
    witness = next(n for n in (YARDSTICK, *programme.entrants) if n not in programme.given)
    found, times = _rows(contest, programme.given, witness)
    name = "leaderboard_trends" if contest.entry.study else "leaderboard"
    now, before = (tables[name].where(estimator=witness) for tables in (found, stored))
    if len(now.rows) != len(before.rows) or changes({name: now}, {name: before}).moved:
        warnings.warn(
            f"{witness} does not give its stored errors on {contest.entry}, so all estimators run "
            "there. A plugin may have replaced that problem, its basis or its ground truth.",
            stacklevel=2,
        )
        return None
    if witness in times:
        then = dict(stored["leaderboard_seconds"].select(["estimator", "seconds"]))
        speed = times[witness] / then[witness]
        times = {n: speed * time for n, time in then.items() if n not in programme.given} | times
    order = [BEST_FIT, *programme.entrants]
    found |= {n: _joined(found[n], stored[n], order, programme.given) for n in found if n in stored}
    return found, times


def _joined(found: Table, stored: Table, order: list[str], given: Sequence[str]) -> Table:
    """The ``given`` estimators' rows from ``found`` and the others' from ``stored``, in order."""
    sources = {name: found if name in given else stored for name in order}
    rows = [row for name, source in sources.items() for row in source.where(estimator=name).rows]
    joined = Table(found.columns, rows)
    return Table(found.columns, [row for _, part in joined.groups("drift") for row in part.rows])
