"""Runs the contests, and gathers their outcomes into tables."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fkrepro.core.accuracy import path_region
from fkrepro.core.estimator import AnyEstimator
from fkrepro.core.problem import ON_POLICY
from fkrepro.errors import FkreproError
from fkrepro.execution.checkpoints import Checkpoints
from fkrepro.execution.engine import Engine
from fkrepro.execution.resuming import run_pieces
from fkrepro.registry.catalogue import default_registry, ground_truth
from fkrepro.results.names import BEST_FIT, PAPER
from fkrepro.results.table import Table
from fkrepro.studies.leaderboard.gaps import Gaps
from fkrepro.studies.leaderboard.heats import Heat, Judge, Outcome, outcomes_in
from fkrepro.studies.leaderboard.suite import Contest, Rules
from fkrepro.studies.sweep import Sweep

_LINE_UP = (*PAPER, "exact_expectation", "multi_step", "control_variate", "taylor_lambda")
_ERRORS = ("drift", "estimator", "basis_size", "samples", "trial", "rae")
_COLUMNS = {
    "leaderboard": ("problem", "dim", *_ERRORS),
    "leaderboard_trends": ("study", "problem", "dim", "steps", "dt", *_ERRORS),
    "leaderboard_gaps": ("problem", "drift", "estimator", "gap", "standard_error", "optimum"),
    "leaderboard_failures": ("problem", "estimator", "cause"),
}


@dataclass(frozen=True)
class Entrants:
    """The built-in estimators, the paper's first, and then those that the user ``added``."""

    estimators: Mapping[str, AnyEstimator]
    added: tuple[str, ...]

    @classmethod
    def with_added(cls, given: Mapping[str, AnyEstimator]) -> "Entrants":
        """A built-in that is given under its own name does not count as added."""
        if BEST_FIT in given:
            raise FkreproError(f"The leaderboard has its own {BEST_FIT}. Rename your estimator.")
        built_in = {e.name: e for e in default_registry().built_in if e.kind == "estimator"}
        ours = {name: built_in[name].build({}) for name in _LINE_UP}
        added = [n for n, e in given.items() if n not in ours or type(e) is not type(ours[n])]
        return cls({**ours, **given}, tuple(added))


@dataclass(frozen=True)
class Programme:
    """All that a run of the leaderboard will do, and what its figures call each estimator."""

    contests: Sequence[Contest]
    entrants: Entrants
    rules: Rules
    seed: int
    labels: dict[str, str]


@dataclass
class Results:
    """Each table by the name of its file in data/, and the seconds of a pass by problem."""

    tables: dict[str, Table] = field(
        default_factory=lambda: {name: Table(columns, []) for name, columns in _COLUMNS.items()}
    )
    seconds: dict[str, dict[str, float]] = field(default_factory=dict)


def run_contests(
    programme: Programme, engine: Engine, checkpoints: Checkpoints | None = None
) -> Results:
    """One contest at a time, so that the workers hold one problem's truth and region."""
    contests, rules, seed = programme.contests, programme.rules, programme.seed
    sweeps = [_sweep(contest, programme, engine) for contest in contests]
    engine.start()
    # A problem with no truth is refused before any long work.
    truths = [ground_truth(contest.problem) for contest in contests]
    results = Results()
    for contest, sweep, truth in zip(contests, sweeps, truths, strict=True):
        region = path_region(sweep.problem, truth, paths=rules.region_paths, seed=seed)
        sweep.vet(truth.policy)
        gaps = Gaps(sweep.problem, truth, rules.rollouts, seed)
        judge, heats = Judge(sweep, region, gaps, programme.entrants.added), _heats(contest, sweep)
        done = run_pieces(judge, heats, engine, checkpoints, str(contest))
        _record(results, contest, judge, {heat: outcomes_in(done[heat]) for heat in heats})
    return results


def _sweep(contest: Contest, programme: Programme, engine: Engine) -> Sweep:
    problem, drifts = contest.problem, (ON_POLICY, *contest.problem.sampling_drifts)
    try:
        sizes = (contest.samples, programme.rules.trials, programme.seed)
        sweep = Sweep(problem, programme.entrants.estimators, (contest.basis,), drifts, *sizes)
        sweep.require_memory(engine)
    except FkreproError as error:
        raise FkreproError(f"{error} (In {contest}.)") from error
    return sweep


def _heats(contest: Contest, sweep: Sweep) -> list[Heat]:
    """Those with policies take longest, and go first so that the workers finish together."""
    final = None if contest.varies else max(contest.samples)
    heats = [Heat(str(contest), p, p.samples == final and 0 in p.trials) for p in sweep.pieces()]
    return sorted(heats, key=lambda heat: not heat.policies)


def _record(
    results: Results, contest: Contest, judge: Judge, done: Mapping[Heat, Mapping[str, Outcome]]
) -> None:
    tables, problem = results.tables, contest.problem
    if contest.varies:
        errors = tables["leaderboard_trends"]
        key = [contest.varies, contest.name, problem.state_dim, problem.steps, problem.dt]
    else:
        errors, key = tables["leaderboard"], [contest.name, problem.state_dim]
    failures = tables["leaderboard_failures"]
    for heat, name, outcome in _in_order(judge.sweep, done):
        cell: tuple[Any, ...] = (heat.piece.drift, name, judge.sweep.sizes[0], heat.piece.samples)
        trials = zip(heat.piece.trials, outcome.errors, strict=True)
        errors.rows.extend((*key, *cell, trial, rae) for trial, rae in trials)
        if heat.policies:
            gap = (outcome.gap, outcome.gap_error, judge.gaps.optimum)
            tables["leaderboard_gaps"].rows.append((contest.name, *cell[:2], *gap))
        if np.isfinite(outcome.seconds):
            results.seconds.setdefault(contest.name, {})[name] = outcome.seconds
        if outcome.cause and not failures.where(problem=contest.name, estimator=name).rows:
            failures.rows.append((contest.name, name, f"{outcome.cause} (In {heat}.)"))


def _in_order(
    sweep: Sweep, done: Mapping[Heat, Mapping[str, Outcome]]
) -> Iterator[tuple[Heat, str, Outcome]]:
    heats = sorted(done, key=lambda heat: (heat.piece.samples, heat.piece.trials.start))
    for drift in sweep.drifts:
        for name in (BEST_FIT, *sweep.estimators):
            yield from ((h, name, done[h][name]) for h in heats if h.piece.drift == drift)
