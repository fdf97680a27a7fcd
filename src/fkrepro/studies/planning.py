"""From a study's arguments to its sweep, and from that to its errors.

`compare` and the commands ``compare``, ``fig2`` and ``fig3`` all come this way.
"""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from fkrepro import validation
from fkrepro.core.accuracy import MEASURES, REGIONS, ConfidenceRegion, on_coarser_grid, with_slopes
from fkrepro.core.interfaces import GroundTruth, Policy
from fkrepro.core.problem import ON_POLICY, Problem
from fkrepro.core.vetting.problem import snapshot
from fkrepro.errors import FkreproError
from fkrepro.execution.checkpoints import Checkpoints
from fkrepro.execution.engine import Engine
from fkrepro.numerics.statistics import geometric_mean
from fkrepro.report.labels import labels_of
from fkrepro.results.columns import BEST_FIT, PAPER
from fkrepro.results.table import Table, joined
from fkrepro.runtime.process import one_blas_thread
from fkrepro.studies import arguments, reference
from fkrepro.studies.arguments import chosen_bases
from fkrepro.studies.reference import ROLLOUTS, BestFit, measured_steps, rollout_region
from fkrepro.studies.sweep import Sweep, run_sweep
from fkrepro.studies.timing import pass_costs

FindTruth = Callable[[Problem], GroundTruth]

# The best fit hardly varies between trials, so these few show the limit of a basis.
_LIMIT_TRIALS = 3


@dataclass(frozen=True)
class Study:
    """A sweep, where its errors are measured, and what figures call its estimators.

    ``rollouts`` is ``None`` if the reference is a ground truth. ``steps`` are coarser time grids.
    """

    sweep: Sweep
    region: str
    region_paths: int | None
    rollouts: int | None
    labels: dict[str, str]
    steps: tuple[int, ...]

    def errors(
        self, find_truth: FindTruth, engine: Engine, checkpoints: Checkpoints | None = None
    ) -> Table:
        """The RAE against the optimal value. The workers start while we find that."""
        self._start(engine)
        truth = find_truth(self.sweep.problem)
        return run_sweep(self.sweep, truth.policy, self._region_of(truth), engine, checkpoints)

    def compared(
        self,
        find_truth: FindTruth,
        policy: Policy | None,
        engine: Engine,
        checkpoints: Checkpoints | None = None,
    ) -> tuple[Table, Table]:
        """All errors and each cell's time, against the optimum or the rollouts of ``policy``."""
        self._start(engine)
        problem = self.sweep.problem
        if policy is None:
            truth = find_truth(problem)
            with one_blas_thread():
                region, policy = with_slopes(self._region_of(truth), problem, truth), truth.policy
        else:
            options = {"seed": self.sweep.seed, "grids": self.steps, **self._sizes}
            region = rollout_region(
                problem, policy, engine, checkpoints, with_start=True, **options
            )
        if not self.steps:
            return _measured(
                self.sweep, policy, region, engine, checkpoints, len(self.sweep.samples) > 1
            )
        tables = []
        for steps in self.steps:
            sweep = replace(self.sweep, problem=with_steps(problem, steps))
            ratio = problem.steps // steps
            every = dict.fromkeys(range(1, steps + 1), 1 / steps)
            own = region._coarsened(ratio, measured_steps(steps) if self.rollouts else every)
            coarse = partial(on_coarser_grid, policy, ratio)
            errors, times = _measured(sweep, coarse, own, engine, checkpoints, has_orders=True)
            errors = errors.with_column("reference_steps", problem.steps)
            tables.append(
                [table.with_column("steps", steps, after="samples") for table in (errors, times)]
            )
        errors, times = map(joined, zip(*tables, strict=True))
        return errors, times

    def _start(self, engine: Engine) -> None:
        finest = with_steps(self.sweep.problem, max(self.steps, default=self.sweep.problem.steps))
        replace(self.sweep, problem=finest).require_memory(engine)
        engine.start()

    def _region_of(self, truth: GroundTruth) -> ConfidenceRegion:
        return REGIONS[self.region](self.sweep.problem, truth, seed=self.sweep.seed, **self._sizes)

    @property
    def _sizes(self) -> dict[str, Any]:
        given = {"paths": self.region_paths, "rollouts": self.rollouts}
        return {key: size for key, size in given.items() if size is not None}


def with_steps(problem: Problem, steps: int) -> Problem:
    """The same problem on another time grid."""
    if steps == problem.steps:
        return problem
    changed = copy(problem)
    changed.steps = steps
    return snapshot(changed)


def _measured(
    sweep: Sweep,
    policy: Policy,
    region: ConfidenceRegion,
    engine: Engine,
    checkpoints: Checkpoints | None,
    has_orders: bool,
) -> tuple[Table, Table]:
    """The errors and the times. Where an order may be fitted, each row has its basis's limit."""
    title = f"{sweep.problem.steps} steps"
    errors = run_sweep(sweep, policy, region, engine, checkpoints, title)
    costs = pass_costs(sweep, policy, engine, checkpoints, f"{title}, times")
    times = Table(costs.columns[:-2], costs.select(costs.columns[:-2]))
    if has_orders:
        best = replace(
            sweep, estimators={BEST_FIT: BestFit()}, trials=min(sweep.trials, _LIMIT_TRIALS)
        )
        with suppress(FkreproError):  # a user's truth need not be defined where off-policy paths go
            limits = run_sweep(best, policy, region, engine, checkpoints, f"{title}, best fit")
            cell = ["drift", *sweep.basis_columns, "samples"]
            means = {
                tuple(key.values()): geometric_mean(own["rae"]) for key, own in limits.groups(*cell)
            }
            errors = errors.with_column("basis_limit", [means[key] for key in errors.select(cell)])
    return errors, times


def require_measure(measure: str, *, has_policy: bool) -> None:
    """Refuse, before any work, a measure that the result will not have."""
    if validation.one_of("measure", measure, MEASURES) == "gradient_rae" and has_policy:
        raise FkreproError(
            "measure='gradient_rae' needs a ground truth, since rollouts give no slope. Choose "
            "another measure, or remove policy=."
        )


def _grids(problem: Problem, steps: Any) -> tuple[int, ...]:
    counts = [validation.count("steps", count) for count in arguments.listed(steps)]
    if odd := [count for count in counts if problem.steps % count]:
        divisors = [count for count in range(1, problem.steps + 1) if problem.steps % count == 0]
        raise FkreproError(
            f"steps={odd[0]} does not divide the problem's own {problem.steps} steps. Choose from "
            f"{divisors}, or give the problem more steps."
        )
    return arguments.distinct("steps", counts)


def plan_sweep(
    problem: Problem,
    *,
    estimators: Any,
    estimator: arguments.Options | None,
    samples: Any,
    trials: int,
    drifts: Any,
    seed: int,
    region: str | None,
    region_paths: int | None,
    basis: Any = None,
    bases: Any = None,
    degrees: Any = None,
    by_step: bool = False,
    measures: tuple[str, ...] = ("rae",),
    has_policy: bool = False,
    rollouts: int | None = None,
    steps: Any = None,
) -> Study:
    """The arguments are those of `compare`, and ``None`` stands for a default."""
    counts = [validation.count("samples", count) for count in arguments.listed(samples)]
    counts = list(arguments.distinct("samples", counts))
    named, chosen = arguments.estimators(PAPER if estimators is None else estimators, estimator)
    kinds, sized = zip(*chosen_bases(problem, basis, bases, degrees, min(counts)), strict=True)
    drifts = (ON_POLICY, *problem.sampling_drifts) if drifts is None else drifts
    sweep = Sweep(
        problem,
        named,
        bases=sized,
        drifts=arguments.distinct("drifts", arguments.listed(drifts)),
        samples=tuple(counts),
        trials=validation.count("trials", trials),
        seed=validation.count("seed", seed, minimum=0),
        by_step=by_step,
        kinds=kinds,
        measures=measures,
    )
    usual = "paths" if has_policy else problem._region
    region = validation.one_of("region", usual if region is None else region, REGIONS)
    if has_policy and region != "paths":
        raise FkreproError(
            f"region={region!r} needs a ground truth. With policy=, errors are measured on that "
            "policy's paths. Remove one of the two."
        )
    if has_policy:
        rollouts = validation.count("rollouts", ROLLOUTS if rollouts is None else rollouts, 2)
    elif rollouts is not None:
        raise FkreproError(
            "rollouts has no effect against a ground truth. Remove it, or give a policy= too."
        )
    if region_paths is not None:
        region_paths = validation.count("region_paths", region_paths, minimum=2)
    grids = () if steps is None else _grids(problem, steps)
    plan = Study(sweep, region, region_paths, rollouts, labels_of(named, chosen), grids)
    if has_policy:
        reference.require_memory(problem, **plan._sizes)
    return plan
