"""Runs a sweep, and gathers the errors of its pieces into one table.

A model can be slow to fit. So in the first trial, each estimator that fits one runs alone, and is
timed as it is scored. `timing.py` times the others, whose passes cost little. In a contest, an
estimator that may call the model runs alone in every trial, so that its calls can be counted.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, product

import numpy as np

from fkrepro.core.backward import regression_at
from fkrepro.core.estimator import AnyEstimator, main_method
from fkrepro.core.fitting.basis import is_regressor
from fkrepro.core.fitting.space import Space
from fkrepro.core.interfaces import Policy
from fkrepro.core.measures import START_VALUE, Needs, jackknife_measures
from fkrepro.core.paths import PathBatch
from fkrepro.core.region import JACKKNIFE_GROUPS, Region
from fkrepro.core.vetting.policy import is_built_in
from fkrepro.execution.checkpoints import Arrays
from fkrepro.execution.engine import Engine
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.statistics import jackknife_error, log_errors, student_quantile
from fkrepro.results.table import Table
from fkrepro.runtime.factories import specimen_of
from fkrepro.studies.passes import Attempt, Errors, Scorecard, measures_on, run_alone, run_together
from fkrepro.studies.reference import with_truth
from fkrepro.studies.sweep import Piece, Sweep

_Results = Mapping[Piece, Arrays]
"""What `_piece_errors` returned for each piece."""


FIRST_TRIAL = range(1)
"""The trials of a piece on which passes are timed."""


@dataclass(frozen=True)
class Scores:
    """A sweep's table of ``errors``, and the arrays of the ``pieces`` from which it is made."""

    errors: Table
    pieces: _Results


@dataclass(frozen=True)
class _Outcome:
    """The errors of the named ``estimators`` on the bases at these ``positions``.

    After a failure there are no errors and no ``model_calls``, but a ``cause``. Only a pass that
    ran alone has ``seconds``.
    """

    estimators: Sequence[str]
    positions: Sequence[int]
    errors: Errors
    cause: str = ""
    seconds: float = np.nan
    model_calls: float = 0.0


def run_sweep(
    sweep: Sweep, policy: Policy, region: Region, engine: Engine, title: str = "sweep"
) -> Table:
    """Return the table of the sweep's errors on ``region``, with a column for each measure.

    It has a row for each drift, estimator, basis, sample count and trial or, in a sweep
    ``by_step``, for each drift, estimator, trial and step. A contest's rows end with the
    ``model_calls`` and a ``cause``.
    """
    return score_sweep(sweep, policy, region, engine, title).errors


def score_sweep(sweep: Sweep, policy: Policy, region: Region, engine: Engine, title: str) -> Scores:
    """Run ``sweep``, and return its table of errors on ``region`` with the arrays of each piece.

    Those arrays also hold the time of any pass that ran alone. The estimators
    are vetted first, which may warn or raise.
    """
    sweep.vet(policy)
    work = partial(_piece_errors, sweep, policy, region)
    results = engine.run_pieces(work, list(_pieces(sweep)), title)
    table = _error_table(sweep, region, results)
    if sweep.is_contest:
        table = _with_model_calls(table, sweep, results)
        table = _with_causes(table, sweep, results)
    return Scores(errors=table, pieces=results)


def fits_models(sweep: Sweep, name: str, position: int) -> bool:
    """Return whether the estimator ``name`` fits models, when its basis is that at ``position``.

    It does if it has a function of its own, or if that basis is a regressor.
    """
    is_best_fit = name not in sweep.entrants
    if is_best_fit:
        return False
    return main_method(sweep.estimators[name]) == "fit" or is_regressor(sweep.bases[position])


def _may_call_model(estimator: AnyEstimator) -> bool:
    """Return whether an estimator may run a user's code, and so call the problem or the policy.

    Ours make no such calls. But one with ``fit`` may take its targets from a user's estimator.
    """
    method = main_method(estimator)
    is_ours = is_built_in(specimen_of(estimator)) and is_built_in(getattr(estimator, method))
    return method == "fit" or not is_ours


def _pieces(sweep: Sweep) -> Iterator[Piece]:
    """Yield the sweep's pieces of work, with each first trial split off if any model is trained.

    A piece is a batch of trials. Training a model again only to time it would take too long, so the
    first trial becomes a piece of its own, which is timed while it is scored.
    """
    pairs = product(sweep.estimators, range(len(sweep.bases)))
    has_models = any(fits_models(sweep, name, position) for name, position in pairs)
    for piece in sweep.pieces():
        if has_models and 0 in piece.trials and len(piece.trials) > 1:
            yield replace(piece, trials=piece.trials[1:])
            yield replace(piece, trials=FIRST_TRIAL)
        else:
            yield piece


def _piece_errors(sweep: Sweep, policy: Policy, region: Region, piece: Piece) -> Arrays:
    """Return a piece's errors by each measure's name, and each estimator's ``cause`` of failure.

    The errors are ``(estimators, trials, bases, errors_per_trial)``, and NaN after a failure. The
    ``seconds`` and ``model_calls`` are ``(estimators, bases)``. A time is NaN unless its pass ran
    alone, and the calls are NaN after a failure.

    A piece is a batch of trials of one drift and sample count.
    """
    paths = sweep.paths(policy, piece)
    shape = (len(sweep.estimators), len(piece.trials), len(sweep.bases), sweep.errors_per_trial)
    errors = {measure.name: np.full(shape, np.nan) for measure in measures_on(region, sweep)}
    seconds = np.full((len(sweep.estimators), len(sweep.bases)), np.nan)
    model_calls = np.full_like(seconds, np.nan)
    causes = dict.fromkeys(sweep.estimators, "")
    for family in sweep.families:  # the positions of nested bases, which one pass fits together
        for outcome in _outcomes(sweep, region, piece, paths, family):
            estimator_rows = [list(sweep.estimators).index(name) for name in outcome.estimators]
            all_trials = range(len(piece.trials))
            # An outcome covers some estimators and some bases, so it fills a block of each array.
            error_block = np.ix_(estimator_rows, all_trials, outcome.positions)
            for measure_name, values in outcome.errors.items():
                errors[measure_name][error_block] = values
            cost_block = np.ix_(estimator_rows, outcome.positions)
            seconds[cost_block] = outcome.seconds
            model_calls[cost_block] = outcome.model_calls
            if outcome.cause:
                causes |= dict.fromkeys(outcome.estimators, outcome.cause)
    costs = {"seconds": seconds, "model_calls": model_calls}
    return {**errors, **costs, "cause": np.array(list(causes.values()))}


def _outcomes(
    sweep: Sweep, region: Region, piece: Piece, paths: PathBatch, family: Sequence[int]
) -> Iterator[_Outcome]:
    """Score each of the sweep's estimators on a piece's ``paths``, with one ``family`` of bases.

    A family is the positions of nested bases. The estimators share one backward pass, except that
    one which trains models runs alone on the first trial, so that it can be timed. In a contest,
    one that may call the model always runs alone. So do all if their shared pass fails there, so
    that one failure costs the others nothing. An estimator's errors are the same either way.
    """
    space = sweep.space(family)
    runnable = with_truth(sweep.estimators, region.true_value)

    def alone(name: str, positions: Sequence[int]) -> _Outcome:
        """Return the errors and the cost of one estimator on the bases at these ``positions``."""
        with _attempt(sweep, piece) as attempt:
            run = run_alone(
                sweep, name, runnable[name], paths, sweep.space(positions), region=region
            )
            return _Outcome(
                [name], positions, run.errors, seconds=run.seconds, model_calls=run.model_calls
            )
        # We get here only if the attempt has suppressed a failure.
        return _Outcome([name], positions, errors={}, cause=attempt.cause, model_calls=np.nan)

    together: dict[str, AnyEstimator] = {}
    for name in sweep.estimators:
        if name not in runnable:  # the best fit, where rollouts stand for the true value
            yield _Outcome([name], family, _best_fit_of_rollouts(sweep, paths, space, region))
        elif piece.trials == FIRST_TRIAL and fits_models(sweep, name, family[0]):
            yield from (alone(name, [position]) for position in family)
        elif sweep.is_contest and name in sweep.entrants and _may_call_model(runnable[name]):
            yield alone(name, family)
        else:
            together[name] = runnable[name]
    if not together:
        return
    with _attempt(sweep, piece) as shared_pass:
        errors = run_together(sweep, together, paths, space, region)
    if shared_pass.cause:
        yield from (alone(name, family) for name in together)
    else:
        yield _Outcome(list(together), family, errors)


def _attempt(sweep: Sweep, piece: Piece) -> AbstractContextManager[Attempt]:
    """Return a block in which a failure becomes a cause in a contest, and else ends the run."""
    attempt = Attempt(piece)
    return attempt if sweep.is_contest else nullcontext(attempt)


def _best_fit_of_rollouts(sweep: Sweep, paths: PathBatch, space: Space, region: Region) -> Errors:
    """Return the best fit's errors on a region of rollouts, as one trial that stands for all.

    The true value is unknown at the samples, so the region's values are fitted on its own points.
    """
    scorecard = Scorecard(sweep, region, estimators=1, trials=1, sizes=len(space.sizes))
    # `regression_at` asks for paths and a noise matrix. Only a regressor reads them, for its seed
    # and for the width of its finite differences, so stand-ins will do.
    one_trial = replace(paths, seeds=(0,))
    no_noise = np.zeros((space.dim, space.dim))
    for i, step in region.steps.items():
        points = step.points()[None, None]  # (1 trial, 1 for all sizes, points, n)
        regression = regression_at(one_trial, space, i, points, no_noise)
        targets = np.tile(step.values, (1, len(space.sizes), 1))  # (1 trial, sizes, points)
        scorecard.add(i, [regression.refit(targets, weights=None, later=None)])
    # At x₀ the best fit is the reference itself. So START_VALUE, which records Ṽ₀(x₀) and is no
    # error, gets the reference's value, and an error at x₀ gets the reference's noise.
    for measure in sweep.measures:
        if measure.needs is Needs.START and region.start is not None:
            at_start = region.start.values if measure is START_VALUE else region.start.noise
            scorecard.errors[measure.name][...] = at_start
    return scorecard.errors


def _error_table(sweep: Sweep, region: Region, results: _Results) -> Table:
    """Return the errors of all pieces as rows, beside estimates of the reference's own error.

    ``noise_floor`` is the RAE of the reference itself, ``reference_error`` the jackknife's standard
    error of the mean log RAE, and ``start_noise`` the reference's noise at x₀. A column is left out
    where it does not apply.
    """
    columns: dict[str, Array] = {
        measure.name: _gathered(sweep, results, measure.name)
        for measure in sweep.measures
        if measure.is_available_on(region)
    }
    if region.has_rollouts or sweep.is_contest:
        columns["noise_floor"] = np.array(region.noise_floor)
        columns["reference_error"] = _reference_error(sweep, region, results)
    if region.has_rollouts and region.start is not None:
        columns["start_noise"] = np.array(region.start.noise)

    # There is a row for each combination of labels, in the order in which the arrays flatten.
    axes = _label_axes(sweep)
    label_columns = [name for axis in axes for name in axis]
    # One axis can have several columns, such as basis and basis_size, so its labels are tuples.
    labels_by_axis = [zip(*axis.values(), strict=True) for axis in axes]
    label_rows = [tuple(chain.from_iterable(labels)) for labels in product(*labels_by_axis)]

    # The errors are (drifts, estimators, bases, sample counts, trials, errors_per_trial). The
    # reference's columns lack some or all of those axes, and are repeated along them.
    full_columns = np.broadcast_arrays(*columns.values())
    number_rows = np.stack(full_columns, axis=-1).reshape(-1, len(columns)).tolist()
    rows = [(*labels, *numbers) for labels, numbers in zip(label_rows, number_rows, strict=True)]
    return Table((*label_columns, *columns), rows)


def _label_axes(sweep: Sweep) -> list[Mapping[str, Sequence[object]]]:
    """Return the columns that label each axis of the table of errors, the slowest axis first."""
    drifts = {"drift": sweep.drifts}
    estimators = {"estimator": list(sweep.estimators)}
    trials = {"trial": range(sweep.trials)}
    if sweep.by_step:  # it has only one basis and one sample count
        return [drifts, estimators, trials, {"step": range(1, sweep.problem.steps + 1)}]
    return [drifts, estimators, sweep.basis_columns, {"samples": sweep.samples}, trials]


def _gathered(sweep: Sweep, results: _Results, measure: str) -> Array:
    """Join the errors in one ``measure`` from all pieces of the sweep into a single array.

    The shape is ``(drifts, estimators, bases, sample counts, trials, errors_per_trial)``.
    """
    cells = (len(sweep.drifts), len(sweep.estimators), len(sweep.bases), len(sweep.samples))
    errors = np.empty((*cells, sweep.trials, sweep.errors_per_trial))
    for piece, arrays in results.items():
        drift = sweep.drifts.index(piece.drift)
        samples = sweep.samples.index(piece.samples)
        trials = slice(piece.trials.start, piece.trials.stop)
        # A piece's errors are (estimators, trials, bases, errors_per_trial).
        bases_before_trials = arrays[measure].swapaxes(1, 2)
        errors[drift, :, :, samples, trials] = bases_before_trials
    return errors


def _reference_error(sweep: Sweep, region: Region, results: _Results) -> Array:
    """Return the standard error that the region's points leave in each cell's mean log RAE.

    It is a jackknife over groups of points, and broadcasts against what `_gathered` returns. It is
    0 for a ground truth. With fewer groups than `JACKKNIFE_GROUPS` it is itself less certain, and
    is raised by the ratio of Student's quantiles, so that one quantile serves every table.
    """
    if not region.subsets:
        return np.zeros(())
    # Each subset is the region without one group of points, and has its RAE as a measure.
    on_subsets = [_gathered(sweep, results, measure.name) for measure in jackknife_measures(region)]
    logs = log_errors(np.array(on_subsets))  # (subsets, ..., trials, errors_per_trial)
    mean_over_trials = logs.mean(axis=-2, keepdims=True)
    widening = student_quantile(len(region.subsets)) / student_quantile(JACKKNIFE_GROUPS)
    return widening * jackknife_error(mean_over_trials)


def _with_model_calls(table: Table, sweep: Sweep, results: _Results) -> Table:
    """Return a contest's ``table`` with each estimator's ``model_calls`` for each sample and step.

    That is the mean over all its scored passes under the row's drift. It is NaN if they all failed.
    """
    mean_calls = {}
    for drift, (row, name) in product(sweep.drifts, enumerate(sweep.estimators)):
        calls = 0.0
        sample_steps = 0
        for piece, arrays in results.items():
            (piece_calls,) = arrays["model_calls"][row]  # a contest has one basis
            if piece.drift == drift and not np.isnan(piece_calls):
                calls += float(piece_calls)
                sample_steps += len(piece.trials) * piece.samples * sweep.problem.steps
        mean_calls[drift, name] = calls / sample_steps if sample_steps else np.nan
    keys = table.select(["drift", "estimator"])
    return table.with_column("model_calls", [mean_calls[key] for key in keys])


def _with_causes(table: Table, sweep: Sweep, results: _Results) -> Table:
    """Return ``table`` with a column ``cause``, which says why a row's estimator failed."""
    causes = {}
    for piece, arrays in results.items():
        for name, cause in zip(sweep.estimators, arrays["cause"].tolist(), strict=True):
            for trial in piece.trials:
                causes[piece.drift, piece.samples, trial, name] = cause
    keys = table.select(["drift", "samples", "trial", "estimator"])
    return table.with_column("cause", [causes[key] for key in keys])
