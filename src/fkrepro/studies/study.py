"""Turns a study's arguments into a checked plan, and runs that plan against its reference.

`compare` and the commands ``compare``, ``fig2`` and ``fig3`` all come this way.

The reference gives the true values. It is a ground truth, or else the mean costs of a policy's
rollouts. A region holds the states at which errors are measured, with the true values there. A grid
is a number of time steps. The best fit is the regression of the true values on the basis.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

from fkrepro import validation
from fkrepro.core import size
from fkrepro.core.accuracy import REGIONS, with_declared_error, with_start
from fkrepro.core.interfaces import GroundTruth, Policy
from fkrepro.core.measures import RAE, START_VALUE, Measure
from fkrepro.core.probing.time_grids import warn_if_grid_matters
from fkrepro.core.problem import ON_POLICY, Problem, bookkeeping_of
from fkrepro.core.region import Region, every_step, on_coarser_grid
from fkrepro.core.slopes import with_slopes
from fkrepro.core.vetting.problem import vetted_problem
from fkrepro.errors import FkreproError
from fkrepro.execution.engine import Engine
from fkrepro.numerics.statistics import geometric_mean
from fkrepro.report.labels import labels_of
from fkrepro.results.columns import BEST_FIT, LIMITS, PAPER
from fkrepro.results.table import TRUTH_FLOOR, Table, joined
from fkrepro.runtime.process import one_blas_thread
from fkrepro.studies import arguments, reference
from fkrepro.studies.arguments import Estimators, Options
from fkrepro.studies.bases import Bases, BasisEntry, chosen_bases
from fkrepro.studies.reference import BestFit, measured_steps, rollout_region
from fkrepro.studies.scoring import run_sweep, score_sweep
from fkrepro.studies.sweep import Sweep
from fkrepro.studies.timing import pass_times

FindTruth = Callable[[Problem], GroundTruth]

# The best fit hardly varies between trials, so these few show the limit of a basis.
_LIMIT_TRIALS = 3
# A ground truth's own error is left out if it is below this share of the least error measured.
_NEGLIGIBLE_FLOOR = 0.01
# These come last in the table of errors, so that the columns of release 0.4.0 keep their places.
_NEWEST_COLUMNS = (*(LIMITS[name] for name in LIMITS if name != RAE.name), START_VALUE.name)


@dataclass(frozen=True)
class Measurements:
    """The table of each trial's ``errors``, and the table of each backward pass's ``seconds``."""

    errors: Table
    seconds: Table


@dataclass(frozen=True)
class Study:
    """A sweep, and how its errors are to be measured.

    Attributes:
        sweep: What is run.
        region: Where errors are measured, as a key of `REGIONS`.
        region_paths: The number of paths that make the region, or ``None`` for its default.
        rollouts: The rollouts from each state, or ``None`` if the reference is a ground truth.
        labels: What figures call each estimator.
        steps: The time grids on which the sweep runs. If empty, it runs on the problem's own.
    """

    sweep: Sweep
    region: str
    region_paths: int | None
    rollouts: int | None
    labels: dict[str, str]
    steps: tuple[int, ...]

    def require_size(self, engine: Engine) -> None:
        """Raise if the sweep or its reference needs more memory or time than ``engine`` has."""
        problem = self.sweep.problem
        most_steps = max(self.steps, default=problem.steps)
        on_finest_grid = replace(self.sweep, problem=with_steps(problem, most_steps))
        on_finest_grid.require_size(engine)
        # Each kind of region has its own default number of paths. We assume the smallest, that of
        # rollouts, so that we never refuse a job that would fit.
        paths = self.region_paths or reference.REGION_PATHS
        if self.rollouts is not None:
            reference.require_size(problem, engine, paths=paths, rollouts=self.rollouts)
        elif self.region == "box":  # a box keeps none of its paths' states
            size.require_region(problem, paths, kept_steps=0)
        else:
            # Coarser grids are measured at the times that they share, which are gcd(steps) many.
            kept_steps = math.gcd(*self.steps) if self.steps else problem.steps
            size.require_region(problem, paths, kept_steps)

    def errors(self, find_truth: FindTruth, engine: Engine) -> Table:
        """Run the sweep, and return its errors against the ground truth that ``find_truth`` gives.

        Raise first if the work is too large for ``engine``.
        """
        self.require_size(engine)
        engine.start()
        truth = find_truth(self.sweep.problem)
        return run_sweep(self.sweep, truth.policy, self._region_of(truth), engine)

    def errors_and_times(
        self, find_truth: FindTruth, policy: Policy | None, engine: Engine
    ) -> Measurements:
        """Run the sweep on each time grid, and return its errors and the times of its passes.

        With a ``policy``, the true values are the mean costs of its rollouts. With ``None``, they
        come from the ground truth that ``find_truth`` returns for the problem. Unlike `errors`,
        this does not check the size of the work, so call `require_size` first.
        """
        engine.start()
        _warn_if_no_time_is_shared(self.steps)
        problem = self.sweep.problem
        # The reference's own number of time steps, which is infinite for one in continuous time.
        reference_steps: float = problem.steps
        if policy is None:
            truth = find_truth(problem)
            if _is_in_continuous_time(truth):
                reference_steps = math.inf
            # The region gets the true values and Z, then V₀(x₀), and then the truth's own error.
            with one_blas_thread():
                region = with_slopes(self._region_of(truth), problem, truth)
                region = with_start(region, problem, truth)
            region = with_declared_error(region, problem, truth)
            policy = truth.policy
        else:
            region = rollout_region(
                problem,
                policy,
                engine,
                paths=self.region_paths or reference.REGION_PATHS,
                rollouts=self.rollouts or reference.ROLLOUTS,
                seed=self.sweep.seed,
                steps=self._steps_of_reference(),
                with_start=True,
            )
        has_coarser_grids = bool(self.steps)
        if has_coarser_grids:
            grids = [self._measure_on_grid(steps, policy, region, engine) for steps in self.steps]
            errors = joined([grid.errors for grid in grids])
            errors = errors.with_column("reference_steps", reference_steps)
            seconds = joined([grid.seconds for grid in grids])
        else:
            # The best fit's errors serve only to fit an order, which needs several sample counts.
            samples_vary = len(self.sweep.samples) > 1
            measured = _measure(self.sweep, policy, region, engine, with_limits=samples_vary)
            errors = measured.errors
            seconds = measured.seconds
        errors = errors.ending_with(_NEWEST_COLUMNS)  # so that older columns keep their positions
        if not region.has_rollouts:
            errors = _without_negligible_floor(errors)
        return Measurements(errors=errors, seconds=seconds)

    def _measure_on_grid(
        self, steps: int, policy: Policy, region: Region, engine: Engine
    ) -> Measurements:
        """Run the sweep on a coarser grid of ``steps`` time steps, and return its errors and times.

        ``policy`` and ``region`` belong to the problem's own, finer grid. Step i of the coarse grid
        uses their step that falls at the same time. Both tables get a column ``steps``.
        """
        problem = self.sweep.problem
        ratio = problem.steps // steps
        try:
            coarse = _measure(
                replace(self.sweep, problem=with_steps(problem, steps)),
                partial(on_coarser_grid, policy, ratio),
                region.coarsened(ratio, self._weights_on_grid(steps)),
                engine,
                with_limits=True,
            )
        except FkreproError as error:
            # The new error keeps the class of the old one, which may be `DivergenceError`.
            raise type(error)(f"On the grid with steps={steps}: {error}") from error
        return Measurements(
            errors=coarse.errors.with_column("steps", steps, after="samples"),
            seconds=coarse.seconds.with_column("steps", steps, after="samples"),
        )

    def _weights_on_grid(self, steps: int) -> dict[int, float]:
        """Return the steps at which errors are measured on a grid of ``steps``, with their weights.

        An error changes with the time, so all of the study's grids are measured at the times that
        they share. If they share only the horizon, each grid uses its own times. Rollouts are slow,
        so with them only a few of the times are measured. The weights are those of the mean over
        time.
        """
        shared_time_count = math.gcd(*self.steps)  # grids of 20 and 30 steps share 10 times
        time_count = shared_time_count if shared_time_count > 1 else steps
        has_rollouts = self.rollouts is not None
        weights = measured_steps(time_count) if has_rollouts else every_step(time_count)
        # The keys of weights count the times from 1, and the i-th time is the grid's step stride·i.
        stride = steps // time_count
        return {stride * i: weight for i, weight in weights.items()}

    def _steps_of_reference(self) -> list[int] | None:
        """Return the steps of the problem's own time grid at which the true values are needed.

        They fall at the times at which the coarser grids are measured. For example, step i of a
        grid with a quarter of the steps is the problem's step 4i. Return ``None`` if there are no
        coarser grids.
        """
        if not self.steps:
            return None
        finest = self.sweep.problem.steps
        used: set[int] = set()
        for steps in self.steps:
            ratio = finest // steps
            used.update(ratio * i for i in self._weights_on_grid(steps))
        return sorted(used)

    def _region_of(self, truth: GroundTruth) -> Region:
        """Return the states at which to measure errors, with the values of ``truth`` at them.

        They lie on optimal paths or in a box around those, as the attribute ``region`` says.
        """
        steps = self._steps_of_reference()
        problem = self.sweep.problem
        build = partial(REGIONS[self.region], problem, truth, seed=self.sweep.seed, steps=steps)
        if self.region_paths is None:  # each kind of region has its own default
            return build()
        return build(paths=self.region_paths)


def _is_in_continuous_time(truth: GroundTruth) -> bool:
    """Return whether ``truth`` declares that it has no error of the time step."""
    return validation.flag("The truth's continuous_time", getattr(truth, "continuous_time", False))


def _warn_if_no_time_is_shared(grids: Sequence[int]) -> None:
    """Warn if several time grids have no time in common between the start and the horizon."""
    if len(grids) > 1 and math.gcd(*grids) == 1:
        warnings.warn(
            f"The grids steps={list(grids)} share no time between the start and the horizon. So "
            "each is measured at its own times, which biases every order but that of start_error. "
            "Choose numbers with a common factor, such as [4, 8, 16].",
            stacklevel=4,  # past `Study.errors_and_times` and `compare`, to the user's call
        )


def with_steps(problem: Problem, steps: int) -> Problem:
    """Return the same problem on a time grid of ``steps`` steps."""
    if steps == problem.steps:
        return problem
    changed = copy(problem)
    changed.steps = steps
    return vetted_problem(changed)


def _measure(
    sweep: Sweep, policy: Policy, region: Region, engine: Engine, *, with_limits: bool
) -> Measurements:
    """Run a sweep on one time grid, and return its errors and times.

    The table of errors also gets the fitted value at x₀ and, against a ground truth, that truth's
    own errors. ``with_limits`` adds columns with the best fit's errors, if the best fit can be run.
    They show where the basis limits the error, and such points are left out of an order of
    convergence.
    """
    sweep = replace(sweep, measures=(*sweep.measures, START_VALUE))
    title = f"{sweep.problem.steps} steps"
    scores = score_sweep(sweep, policy, region, engine, title)
    errors = scores.errors
    times = pass_times(sweep, policy, scores, engine, f"{title}, timing")
    time_columns = ("drift", "estimator", *sweep.basis_columns, "samples", "seconds")
    seconds = Table(time_columns, times.select(time_columns))
    if with_limits:
        # If the best fit fails, we go on without its columns. A user's truth need not be defined
        # where off-policy paths go, and a region of rollouts may have too few states.
        with suppress(FkreproError):
            best_errors = _best_fit_errors(sweep, policy, region, engine, f"{title}, best fit")
            errors = _with_basis_limits(errors, best_errors, sweep)
    if not region.has_rollouts and region.start is not None:
        errors = errors.with_column(TRUTH_FLOOR, region.noise_floor)
        errors = errors.with_column("start_noise", float(region.start.noise))
    return Measurements(errors=errors, seconds=seconds)


def _without_negligible_floor(errors: Table) -> Table:
    """Return ``errors`` without the columns of a ground truth's own error, if that is negligible.

    `TRUTH_FLOOR` holds the truth's own RAE, and ``start_noise`` its error at x₀. Each is dropped if
    it is far below every estimator's error of that kind, or if that kind was not measured. A column
    that stays is moved to the end.
    """
    measure_by_floor = {TRUTH_FLOOR: RAE.name, "start_noise": "start_error"}
    for floor, measure in measure_by_floor.items():
        is_measured = measure in errors.columns
        if not is_measured or errors[floor].max() <= _NEGLIGIBLE_FLOOR * errors[measure].min():
            errors = errors.without_column(floor)
    return errors.ending_with([TRUTH_FLOOR, "start_noise"])


def _best_fit_errors(
    sweep: Sweep, policy: Policy, region: Region, engine: Engine, title: str
) -> Table:
    """Run only the best fit on the first few trials of ``sweep``, and return its errors.

    Raise if the region's values come from rollouts, at too few states for the sweep's bases.
    """
    if region.has_rollouts:
        reference.require_enough_states_for_best_fit(sweep.sizes, region.point_count)
    trials = min(sweep.trials, _LIMIT_TRIALS)
    best_fit_alone = replace(sweep, estimators={BEST_FIT: BestFit()}, trials=trials)
    return run_sweep(best_fit_alone, policy, region, engine, title)


def _with_basis_limits(errors: Table, best_errors: Table, sweep: Sweep) -> Table:
    """Return ``errors`` with one more column for each measure, which holds the best fit's error.

    That error is called the basis's limit. In each row, it is the geometric mean of ``best_errors``
    over the trials that have the row's drift, basis and sample count.
    """
    # A cell is one combination of the values in these columns.
    cell_columns = ["drift", *sweep.basis_columns, "samples"]
    best_trials = {
        tuple(cell.values()): trials for cell, trials in best_errors.groups(*cell_columns)
    }
    cell_of_each_row = errors.select(cell_columns)
    for measure, limit_column in LIMITS.items():
        if measure in errors.columns:
            limits = {cell: geometric_mean(trials[measure]) for cell, trials in best_trials.items()}
            limit_of_each_row = [limits[cell] for cell in cell_of_each_row]
            errors = errors.with_column(limit_column, limit_of_each_row)
    return errors


def plan_sweep(
    problem: Problem,
    *,
    estimators: Estimators | None,
    estimator: Options | None,
    samples: int | Sequence[int],
    trials: int,
    drifts: Sequence[str] | None,
    seed: int,
    region: str | None,
    region_paths: int | None,
    basis: BasisEntry | None = None,
    bases: Bases | None = None,
    degrees: int | Sequence[int] | None = None,
    by_step: bool = False,
    measures: Iterable[Measure] = (RAE,),
    has_policy: bool = False,
    rollouts: int | None = None,
    steps: int | Sequence[int] | None = None,
) -> Study:
    """Check a study's arguments, and return its plan without running anything.

    ``by_step`` and ``measures`` are those of `Sweep`, and ``has_policy`` says that the reference is
    made of rollouts. The other arguments are those of `compare`, with ``None`` for a default. As
    there, ``estimators`` chooses the estimators and ``estimator`` holds their options by name.

    The problem is vetted after the other arguments, since with thousands of states that is slow.
    """
    sample_counts = arguments.counts("samples", samples)
    if estimators is None:
        estimators = PAPER
    named_estimators, chosen_labels = arguments.estimators(estimators, estimator)
    named_bases = chosen_bases(problem, basis, bases, degrees, min(sample_counts))
    if drifts is None:
        drifts = (ON_POLICY, *problem.sampling_drifts)
    sweep = Sweep(
        problem=problem,
        estimators=named_estimators,
        bases=tuple(named.basis for named in named_bases),
        drifts=arguments.distinct("drifts", arguments.listed(drifts)),
        samples=sample_counts,
        trials=validation.count("trials", trials),
        seed=validation.count("seed", seed, minimum=0),
        by_step=by_step,
        kinds=tuple(named.name for named in named_bases),
        measures=tuple(measures),
    )
    region = _checked_region(problem, region, has_policy=has_policy)
    rollouts = _checked_rollouts(rollouts, has_policy=has_policy)
    if region_paths is not None:
        # The RAE divides by the spread of the true values, which needs two states.
        fewest = reference.FEWEST_PATHS if has_policy else 2
        region_paths = validation.count("region_paths", region_paths, minimum=fewest)
    grids = () if steps is None else _checked_grids(problem, steps)
    has_best_fit = any(isinstance(chosen, BestFit) for chosen in named_estimators.values())
    if has_policy and has_best_fit:
        state_count = region_paths or reference.REGION_PATHS
        reference.require_enough_states_for_best_fit(sweep.sizes, state_count)
    snapshot = vetted_problem(problem)  # a frozen copy, which the user's later changes do not reach
    warn_if_grid_matters(snapshot, [with_steps(snapshot, grid) for grid in grids])
    return Study(
        sweep=replace(sweep, problem=snapshot),
        region=region,
        region_paths=region_paths,
        rollouts=rollouts,
        labels=labels_of(named_estimators, chosen_labels),
        steps=grids,
    )


def _checked_region(problem: Problem, region: str | None, *, has_policy: bool) -> str:
    """Return where errors are measured, "paths" or "box". Raise for a box if there is a policy.

    A ``region`` of ``None`` stands for "paths" with a policy, and else for the problem's own
    default.
    """
    if region is None:
        region = "paths" if has_policy else bookkeeping_of(problem).default_region
    region = validation.one_of("region", region, REGIONS)
    if has_policy and region != "paths":
        raise FkreproError(
            f"region={region!r} needs a ground truth. With policy=, errors are measured on that "
            "policy's paths. Remove one of the two."
        )
    return region


def _checked_rollouts(rollouts: int | None, *, has_policy: bool) -> int | None:
    """Return the checked number of rollouts from each state, or ``None`` if there is no policy.

    With a policy, ``rollouts=None`` gives the default number. Raise if fewer than two are asked
    for, or if a number is given without a policy.
    """
    if not has_policy:
        if rollouts is not None:
            raise FkreproError(
                "rollouts has no effect against a ground truth. Remove it, or give a policy= too."
            )
        return None
    if rollouts is None:
        return reference.ROLLOUTS
    return validation.count("rollouts", rollouts, minimum=2)


def _checked_grids(problem: Problem, steps: int | Sequence[int]) -> tuple[int, ...]:
    """Return the numbers of ``steps`` as a tuple. Raise unless each divides the problem's own."""
    grids = arguments.counts("steps", steps)
    for grid in grids:
        if problem.steps % grid != 0:
            up_to_root = range(1, math.isqrt(problem.steps) + 1)
            small_divisors = [n for n in up_to_root if problem.steps % n == 0]
            large_divisors = [problem.steps // n for n in small_divisors]
            divisors = sorted(set(small_divisors + large_divisors))
            raise FkreproError(
                f"steps={grid} does not divide the problem's own {problem.steps} steps. Choose "
                f"from {divisors}, or give the problem more steps."
            )
    return grids
