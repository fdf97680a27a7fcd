"""From a study's arguments to its sweep, and from that to its errors.

`compare` and the commands ``compare``, ``fig2`` and ``fig3`` all come this way.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from fkrepro import validation
from fkrepro.core.accuracy import REGIONS, with_slopes, with_start
from fkrepro.core.fitting.basis import Basis, Regressor
from fkrepro.core.interfaces import GroundTruth, Policy, plain_signature
from fkrepro.core.measures import MEASURES, RAE, Measure
from fkrepro.core.problem import ON_POLICY, Problem
from fkrepro.core.region import Region, every_step, on_coarser_grid
from fkrepro.core.vetting.problem import vetted_problem
from fkrepro.errors import FkreproError
from fkrepro.execution.engine import Engine
from fkrepro.files import PathLike
from fkrepro.numerics.statistics import geometric_mean
from fkrepro.registry.catalogue import default_registry, ground_truth
from fkrepro.registry.problem_files import problem_of
from fkrepro.registry.schema import ByName
from fkrepro.report.labels import labels_of
from fkrepro.results import provenance
from fkrepro.results.columns import BEST_FIT, PAPER
from fkrepro.results.table import Table, joined
from fkrepro.runtime.process import one_blas_thread
from fkrepro.studies import arguments, reference
from fkrepro.studies.arguments import Bases, Estimators, Options
from fkrepro.studies.comparison import Comparison, require_measure
from fkrepro.studies.given_policy import policy_of
from fkrepro.studies.reference import ROLLOUTS, BestFit, measured_steps, rollout_region
from fkrepro.studies.scoring import run_sweep
from fkrepro.studies.sweep import Sweep
from fkrepro.studies.timing import pass_costs

if TYPE_CHECKING:
    from fkrepro.solvers import Solution


FindTruth = Callable[[Problem], GroundTruth]

# The best fit hardly varies between trials, so these few show the limit of a basis.
_LIMIT_TRIALS = 3


@plain_signature
def compare(
    problem: Problem | ByName | PathLike,
    estimators: Estimators | None = None,
    bases: Bases | None = None,
    samples: int | Sequence[int] = (256, 1024),
    trials: int = 20,
    drifts: Sequence[str] | None = None,
    seed: int = 0,
    workers: int | None = None,
    *,
    estimator: Options | None = None,
    basis: Basis | Regressor | ByName | None = None,
    degrees: int | Sequence[int] | None = None,
    region: str | None = None,
    region_paths: int | None = None,
    truth: GroundTruth | None = None,
    policy: Policy | Solution | PathLike | None = None,
    rollouts: int | None = None,
    scheduler: str | None = None,
    steps: int | Sequence[int] | None = None,
    measure: str | None = None,
) -> Comparison:
    """Rank estimators by the error of the value that they fit, on shared paths.

    The error is the RAE, Σ|Ṽᵢ - V*ᵢ| / Σ|mean V*ᵢ - V*ᵢ|, averaged over the steps 1…N. V* is
    the optimal value or, if you give a ``policy``, the mean cost of its rollouts. The numbers are
    the same for any number of workers.

    Args:
        problem: A `Problem`, its registered name, or the path of its YAML file.
        estimators: Names or estimators, or ``{label: estimator}``. By default, the paper's four.
            Wherever a name will do, so will ``{"name": NAME, OPTION: VALUE}``. The name
            ``"best_fit"`` gives the regression of the true value, which shows the basis's limit.
        bases: Names, bases or regressors of any kinds, or ``{label: basis}``. By default,
            Chebyshev's of degree 2 for a linear-quadratic problem and 4 for any other. Above four
            states, if that has more functions than there are samples, it is ``additive`` of degree
            4, or less if the samples are too few.
        samples: The numbers of paths in each fit.
        trials: Independent repeats of each fit.
        drifts: By default ``"optimal"``, which is on-policy, and all that the problem offers.
            On any problem, ``"kick_0.2"`` adds a random kick of that size to the policy's drift.
        seed: Fixes every random number.
        workers: Local processes. By default, one for each core.
        estimator: Options for the estimators that are given by name, as ``{NAME: options}``.
        basis: One kind of basis, in place of ``bases``.
        degrees: The degrees at which to run each basis that is given by name.
        region: Where errors are measured: on fresh optimal ``"paths"``, or on the paper's
            ``"box"``, whose size depends on your units. The default is ``"paths"``, except on the
            paper's two problems.
        region_paths: Optimal paths that make the region: 20,000 for a box, 250 with a
            ``policy``, and otherwise 2,000.
        truth: The optimal value and policy. By default, `ground_truth` finds them.
        policy: The policy whose value is to be fitted, so that no ground truth is needed. It is a
            function ``(i, x) -> u``, a solution or its file, ``"FILE.py:NAME"``, or ``"solve"``.
        rollouts: With a ``policy``, the rollouts from each state of the reference, 16 by default.
            Four times as many halve the result's ``noise_floor``.
        scheduler: The address of a Dask scheduler, to use in place of local workers.
        steps: Coarser time grids, each of which divides the problem's own. The reference stays that
            of the problem as given, so the errors include that of the time step.
        measure: The error that the ranking, the rates and the picture follow: ``"rae"`` by default,
            or ``"centred_rae"``, ``"gradient_rae"`` or ``"start_error"``.

    Returns:
        The errors and the ranking, which can be plotted and saved.

    Example:
        >>> problem = fk.make_problem("cartpole_lqr", steps=5, horizon=0.1)
        >>> result = fk.compare(problem, ["em_noisy", "taylor_noiseless"], samples=32, trials=3,
        ...                     drifts=["optimal"], workers=1, region_paths=50)
        >>> result.ranking["estimator"].tolist()
        ['taylor_noiseless', 'em_noisy']
    """
    if truth is not None and policy is not None:
        raise FkreproError("truth and policy each choose the reference. Give only one of them.")
    plan = plan_sweep(
        problem_of(problem),
        estimators=estimators,
        estimator=estimator,
        basis=basis,
        bases=bases,
        degrees=degrees,
        samples=samples,
        trials=trials,
        drifts=drifts,
        seed=seed,
        region=region,
        region_paths=region_paths,
        measures=MEASURES.values(),
        has_policy=policy is not None,
        rollouts=rollouts,
        steps=steps,
    )
    measure = "rae" if measure is None else measure
    require_measure(measure, has_policy=policy is not None)
    with Engine(workers, scheduler) as engine:
        given = None if policy is None else policy_of(plan.sweep.problem, policy, seed=seed)
        find_truth = ground_truth if truth is None else lambda _: truth
        errors, seconds = plan.compared(find_truth, given, engine)
    settings = {**_settings(plan.sweep), "region": plan.region, "region_paths": region_paths}
    settings |= {"steps": plan.steps or None, "measure": measure}
    if policy is not None:
        settings |= {"policy": policy, "rollouts": plan.rollouts}
    plugins = default_registry().records()
    record = provenance.record("compare", settings, plugins, plan.labels, engine.environments)
    return Comparison(errors, plan.labels, record, seconds, measure)


def _settings(sweep: Sweep) -> dict[str, Any]:
    return {
        "seed": sweep.seed,
        "problem": arguments.described(sweep.problem),
        "estimators": {name: arguments.described(e) for name, e in sweep.estimators.items()},
        "bases": [arguments.described(basis) for basis in sweep.bases],
        "drifts": sweep.drifts,
        "samples": sweep.samples,
        "trials": sweep.trials,
    }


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

    def errors(self, find_truth: FindTruth, engine: Engine) -> Table:
        """The RAE against the optimal value. The workers start while we find that."""
        self._start(engine)
        truth = find_truth(self.sweep.problem)
        return run_sweep(self.sweep, truth.policy, self._region_of(truth), engine)

    def compared(
        self, find_truth: FindTruth, policy: Policy | None, engine: Engine
    ) -> tuple[Table, Table]:
        """All errors and each cell's time, against the optimum or the rollouts of ``policy``."""
        self._start(engine)
        problem = self.sweep.problem
        if policy is None:
            truth = find_truth(problem)
            with one_blas_thread():
                region = with_slopes(self._region_of(truth), problem, truth)
                region = with_start(region, problem, truth)
            policy = truth.policy
        else:
            options = {"seed": self.sweep.seed, "grids": self.steps, **self._sizes}
            region = rollout_region(problem, policy, engine, with_start=True, **options)
        if not self.steps:
            return _measured(self.sweep, policy, region, engine, len(self.sweep.samples) > 1)
        tables = []
        for steps in self.steps:
            sweep = replace(self.sweep, problem=with_steps(problem, steps))
            ratio = problem.steps // steps
            own = region.coarsened(ratio, (measured_steps if self.rollouts else every_step)(steps))
            coarse = partial(on_coarser_grid, policy, ratio)
            errors, times = _measured(sweep, coarse, own, engine, has_orders=True)
            errors = errors.with_column("reference_steps", problem.steps)
            tables.append([t.with_column("steps", steps, after="samples") for t in (errors, times)])
        errors, times = map(joined, zip(*tables, strict=True))
        return errors, times

    def _start(self, engine: Engine) -> None:
        finest = with_steps(self.sweep.problem, max(self.steps, default=self.sweep.problem.steps))
        replace(self.sweep, problem=finest).require_memory(engine)
        engine.start()

    def _region_of(self, truth: GroundTruth) -> Region:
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
    return vetted_problem(changed)


def _measured(
    sweep: Sweep, policy: Policy, region: Region, engine: Engine, has_orders: bool
) -> tuple[Table, Table]:
    """The errors and the times. Where an order may be fitted, each row has its basis's limit."""
    title = f"{sweep.problem.steps} steps"
    errors = run_sweep(sweep, policy, region, engine, title)
    costs = pass_costs(sweep, policy, engine, f"{title}, times")
    times = Table(costs.columns[:-2], costs.select(costs.columns[:-2]))
    if has_orders:
        trials = min(sweep.trials, _LIMIT_TRIALS)
        best = replace(sweep, estimators={BEST_FIT: BestFit()}, trials=trials)
        # There may be no best fit: a user's truth need not be defined where off-policy paths go.
        with suppress(FkreproError):
            if region.has_rollouts:
                reference.require_best_fit(sweep.sizes, region.point_count)
            limits = run_sweep(best, policy, region, engine, f"{title}, best fit")
            cell = ["drift", *sweep.basis_columns, "samples"]
            means = {(*k.values(),): geometric_mean(own["rae"]) for k, own in limits.groups(*cell)}
            errors = errors.with_column("basis_limit", [means[key] for key in errors.select(cell)])
    return errors, times


def _grids(problem: Problem, steps: Any) -> tuple[int, ...]:
    counts = arguments.counts("steps", steps)
    if odd := [count for count in counts if problem.steps % count]:
        divisors = [count for count in range(1, problem.steps + 1) if problem.steps % count == 0]
        raise FkreproError(
            f"steps={odd[0]} does not divide the problem's own {problem.steps} steps. Choose from "
            f"{divisors}, or give the problem more steps."
        )
    return counts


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
    measures: Iterable[Measure] = (RAE,),
    has_policy: bool = False,
    rollouts: int | None = None,
    steps: Any = None,
) -> Study:
    """The arguments are those of `compare`, and ``None`` stands for a default."""
    counts = arguments.counts("samples", samples)
    named, chosen = arguments.estimators(PAPER if estimators is None else estimators, estimator)
    spans = arguments.chosen_bases(problem, basis, bases, degrees, min(counts))
    kinds, sized = zip(*spans, strict=True)
    drifts = (ON_POLICY, *problem.sampling_drifts) if drifts is None else drifts
    sweep = Sweep(
        problem,
        named,
        bases=sized,
        drifts=arguments.distinct("drifts", arguments.listed(drifts)),
        samples=counts,
        trials=validation.count("trials", trials),
        seed=validation.count("seed", seed, minimum=0),
        by_step=by_step,
        kinds=kinds,
        measures=tuple(measures),
    )
    usual = "paths" if has_policy else problem.bookkeeping.default_region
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
        if len(sweep.entrants) < len(named):
            reference.require_best_fit(sweep.sizes, region_paths or reference.REGION_PATHS)
    return plan
