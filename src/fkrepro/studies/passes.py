"""Runs and observes the backward passes of a sweep.

Estimators that `run_together` share the work of each step, so only their errors can be told apart.
One that is `run_alone` also gives its time, its fits, and its model calls, which are its calls of
the problem's functions and of the policy. `Attempt` catches an estimator's failure and records the
cause, so that the others can go on.

A region holds the states at which errors are measured, with the true values there.
"""

import math
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import wraps
from types import TracebackType
from typing import Any, Self

import numpy as np

from fkrepro.core.backward import backward_steps
from fkrepro.core.estimator import AnyEstimator
from fkrepro.core.fitting.fit import Fitted
from fkrepro.core.fitting.functions import FunctionFit
from fkrepro.core.fitting.space import Space
from fkrepro.core.measures import FitsAtStep, Measure, Needs, jackknife_measures
from fkrepro.core.paths import PathBatch
from fkrepro.core.problem import bookkeeping_of, set_bookkeeping
from fkrepro.core.region import Region
from fkrepro.core.vetting.fair_play import are_calls_counted, calls_uncounted
from fkrepro.errors import describe
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import DIVERGED_VALUE
from fkrepro.studies.sweep import Piece, Sweep

# The problem's functions whose calls count, each with the position of x among its arguments.
_MODEL_FUNCTIONS = {"drift": 1, "diffusion": 1, "running_cost": 1, "terminal_cost": 0}

Errors = dict[str, Array]
"""The errors by each measure's name, as ``(estimators, trials, sizes, errors_per_trial)``."""


def measures_on(region: Region, sweep: Sweep) -> list[Measure]:
    """Return the error measures to compute on ``region``.

    They are the sweep's measures, except any whose true values the region lacks. If those values
    come from rollouts, we add the RAE on each subset of the region's points, for a jackknife's
    estimate of the region's own error.
    """
    available = [measure for measure in sweep.measures if measure.is_available_on(region)]
    return available + jackknife_measures(region)


class Scorecard:
    """The errors of one backward pass on a region, which are gathered step by step.

    Attributes:
        errors: The weighted sums over the steps so far or, in a sweep ``by_step``, each step's.
    """

    def __init__(
        self, sweep: Sweep, region: Region, *, estimators: int, trials: int, sizes: int
    ) -> None:
        """Start each measure's errors at zero, for so many estimators, trials and basis sizes."""
        self._region = region
        self._by_step = sweep.by_step
        measures = measures_on(region, sweep)
        self._at_start = [measure for measure in measures if measure.needs is Needs.START]
        self._at_steps = [measure for measure in measures if measure.needs is not Needs.START]
        shape = (estimators, trials, sizes, sweep.errors_per_trial)
        self.errors: Errors = {measure.name: np.zeros(shape) for measure in measures}

    def add(self, i: int, fits: Sequence[Fitted]) -> None:
        """Measure the error of each estimator's fit of step i, and add it to `errors`.

        A sweep ``by_step`` keeps each step's errors apart, and any other sums them with the
        region's weights. Step 0 gives the errors at x₀. A step at which the region has no true
        values is skipped.
        """
        if i == 0 and self._region.start is not None:
            self._add(self._at_start, FitsAtStep(fits, self._region.start), weight=1.0, column=0)
        elif i in self._region.steps:
            step = FitsAtStep(fits, self._region.steps[i])
            if self._by_step:
                self._add(self._at_steps, step, weight=1.0, column=i - 1)  # step 1 comes first
            else:
                for measure in self._at_steps:
                    weight = measure.weights_on(self._region).get(i, 0.0)
                    if weight:  # the error of Z leaves out the steps that have no Z
                        self._add([measure], step, weight=weight, column=0)  # the sum over steps

    def _add(
        self, measures: Sequence[Measure], step: FitsAtStep, weight: float, column: int
    ) -> None:
        """Compute each measure of one step's fits, and add it to `errors` with a ``weight``.

        The errors are ``(estimators, trials, sizes, columns)``, and ``column`` is the index to add
        at. A sweep ``by_step`` has a column for each step 1…N, and any other has one for their
        weighted sum. An error of NaN counts as infinite, with a warning if a user's function or its
        slope is undefined.
        """
        with np.errstate(all="ignore"):  # a diverged fit may overflow
            for measure in measures:
                error = measure.compute(step)
                if np.isnan(error).any():
                    _warn_of_undefined_functions(step)
                    if measure.needs is Needs.SLOPES:
                        _warn_of_undefined_slopes(step, error)
                error = np.where(np.isnan(error), np.inf, error)  # so it counts as diverged
                self.errors[measure.name][..., column] += weight * error


def _warn_of_undefined_functions(step: FitsAtStep) -> None:
    """Warn if a function that an estimator fitted is NaN at a point where errors are measured.

    A function that has diverged gives no warning, since its NaN is only an overflow.
    """
    for fit, residuals in zip(step.fits, step.residuals, strict=True):
        if not isinstance(fit, FunctionFit):  # it is a fit on a basis, and no function of its own
            continue
        # A magnitude is a function's largest absolute value on its samples, as (trials, sizes).
        not_diverged = fit.magnitudes < DIVERGED_VALUE
        if np.isnan(residuals[not_diverged]).any():
            warnings.warn(
                f"{fit.name} is finite on its samples, but NaN at some points where errors are "
                "measured, so it counts as diverged. Define it away from its samples too.",
                stacklevel=1,
            )


def _warn_of_undefined_slopes(step: FitsAtStep, errors_of_z: Array) -> None:
    """Warn of a function whose error of Z is NaN, although its values have not diverged.

    ``errors_of_z`` is ``(estimators, trials, sizes)``.
    """
    for fit, errors, distances in zip(step.fits, errors_of_z, step.absolute_residuals, strict=True):
        if not isinstance(fit, FunctionFit):
            continue
        # The slope of a fit that has diverged may overflow to NaN, which is no fault of its code.
        largest_values = np.maximum(fit.magnitudes, distances.max(axis=-1))  # (trials, sizes)
        is_undefined = np.isnan(errors) & (largest_values < DIVERGED_VALUE)
        if is_undefined.any():
            slope = "z" if fit.has_z[is_undefined].any() else "gradient"
            warnings.warn(
                f"{fit.name} is finite, but its {slope} is NaN at some points where errors are "
                "measured, so its error of Z counts as diverged. Look for 0/0, for a training that "
                "has diverged, or for states at which it is not defined.",
                stacklevel=1,
            )


def run_together(
    sweep: Sweep,
    estimators: Mapping[str, AnyEstimator],
    paths: PathBatch,
    space: Space,
    region: Region,
) -> Errors:
    """Run one backward pass of all the ``estimators``, and return their errors on ``region``."""
    scorecard = Scorecard(
        sweep, region, estimators=len(estimators), trials=len(paths.seeds), sizes=len(space.sizes)
    )
    with sweep.rules():  # on the leaderboard, this forbids the use of the ground truth
        for i, fits in backward_steps(paths, estimators, space):
            scorecard.add(i, fits)
    return scorecard.errors


@dataclass(frozen=True, eq=False)
class SoloPass:
    """What one estimator's backward pass gave, and what it cost.

    Attributes:
        fits: Ṽ₀…Ṽ_N.
        errors: Their errors, if a region was given.
        seconds: The time of the pass, without that of measuring the errors.
        model_calls: The number of states at which the estimator called the problem's functions or
            the policy, over all steps and trials. It is 0 outside a contest.
    """

    fits: list[Fitted]
    errors: Errors
    seconds: float
    model_calls: int


def run_alone(
    sweep: Sweep,
    name: str,
    estimator: AnyEstimator,
    paths: PathBatch,
    space: Space,
    *,
    region: Region | None = None,
) -> SoloPass:
    """Run one estimator's backward pass, and return its fits, errors, time and model calls.

    The fits go from step 0 to step N. Errors are measured only if a ``region`` is given. The model
    calls are the estimator's calls of the problem's functions and of the policy. They are counted
    only in a contest of the leaderboard, and are otherwise 0.
    """
    counter = CallCounter(paths) if sweep.is_contest else None
    # The counter's paths are the same, but their problem and policy count each call.
    observed = paths if counter is None else counter.paths
    scorecard = None
    if region is not None:
        scorecard = Scorecard(
            sweep, region, estimators=1, trials=len(paths.seeds), sizes=len(space.sizes)
        )
    fits: list[Fitted] = []
    seconds = 0.0
    with sweep.rules():  # on the leaderboard, this forbids the use of the ground truth
        started = time.perf_counter()
        for i, (fit,) in backward_steps(observed, {name: estimator}, space):
            seconds += time.perf_counter() - started
            fits.append(fit)
            # We measure the errors now, since the next step may go on training this fit's model of
            # Z in place. That work counts towards neither the time nor the calls.
            if scorecard is not None:
                with calls_uncounted():
                    scorecard.add(i, [fit])
            started = time.perf_counter()
    # The pass itself calls the terminal cost once for each path, which is no call of the estimator.
    terminal_cost_calls = len(paths.seeds) * paths.samples
    return SoloPass(
        fits=fits[::-1],
        errors={} if scorecard is None else scorecard.errors,
        seconds=seconds,
        model_calls=0 if counter is None else counter.states - terminal_cost_calls,
    )


class CallCounter:
    """Counts the states at which the problem and the policy of some paths are called.

    Attributes:
        paths: The same paths, with a problem and a policy whose calls are counted.
        states: The count so far.
    """

    def __init__(self, paths: PathBatch) -> None:
        """Make a copy of ``paths`` whose problem and policy count the states they are called at."""
        self.states = 0
        self._state_dim = paths.problem.state_dim
        problem = copy(paths.problem)
        for name, x_position in _MODEL_FUNCTIONS.items():
            function = getattr(problem, name)
            if callable(function):  # the diffusion may be a matrix
                # A plain assignment would have the problem vetted again.
                object.__setattr__(problem, name, self._counted(function, x_position))
        # `copy` gave the problem a new identity in its `Bookkeeping`. We restore the original's,
        # so that other code still takes the two for the same problem.
        copy_of_record = replace(bookkeeping_of(paths.problem))
        set_bookkeeping(problem, copy_of_record)
        policy = self._counted(paths.policy, x_position=1)  # a policy takes (i, x)
        self.paths = replace(paths, problem=problem, policy=policy)

    def _counted(self, function: Callable[..., Any], x_position: int) -> Callable[..., Any]:
        """Return ``function``, wrapped so that each call counts the points that it is made at.

        Its arguments broadcast, so one state with five controls makes five points.
        """

        @wraps(function, updated=())  # keeps its signature, without copying its attributes
        def count_and_call(*arguments: Any, **keywords: Any) -> object:
            """Call the function, and count its points unless we are within `calls_uncounted`."""
            if are_calls_counted():
                is_positional = x_position < len(arguments)
                x = arguments[x_position] if is_positional else keywords.get("x", ())
                # If the state is a scalar, x may be a flat array of points. `_point_count` would
                # take that for a single point, so we also count by the size of x.
                state_count = np.size(x) // self._state_dim
                self.states += max(state_count, _point_count([*arguments, *keywords.values()]))
            return function(*arguments, **keywords)

        return count_and_call


def _point_count(arguments: Sequence[Any]) -> int:
    """Return the number of points to which the ``arguments`` t, x and u of a call broadcast.

    The last axis of each holds its components. If they do not broadcast, the largest counts.
    """
    leading_shapes = [np.shape(argument)[:-1] for argument in arguments]
    try:
        return math.prod(np.broadcast_shapes(*leading_shapes))
    except ValueError:  # the function may ignore one of them
        return max(math.prod(shape) for shape in leading_shapes)


class Attempt:
    """A ``with`` block of work on a piece, in which an estimator may fail without ending the run.

    A lack of memory is not the estimator's fault, and still ends the run.

    Attributes:
        cause: Why the block failed, on one line. It is empty if the block succeeded.
    """

    def __init__(self, piece: Piece) -> None:
        """Start with no failure. A failure's message will name the trials of ``piece``."""
        self._location = str(piece)
        self.cause = ""

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> bool:
        """Suppress an estimator's failure in the ``with`` block, and record it as ``cause``.

        A failure is any exception, or a call of ``sys.exit``. But a lack of memory and Ctrl-C are
        not the estimator's fault, so they still end the run.
        """
        if error is None or isinstance(error, MemoryError):
            return False
        is_failure = isinstance(error, Exception | SystemExit)
        if not is_failure:
            return False
        message = f"{describe(error)} (In {self._location}.)"
        self.cause = " ".join(message.split())  # on one line, for a table
        return True
