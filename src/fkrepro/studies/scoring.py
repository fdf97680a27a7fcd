"""Runs a sweep, and gathers the errors of its pieces into one table.

A piece is a batch of trials of one drift and sample count. A contest is a sweep under the
leaderboard's rules, where an estimator's failure is recorded as a ``cause`` and the run goes on.

The estimators normally share one backward pass. But a model such as a network is slow to train. So
in the first trial, an estimator that trains one runs alone, and is timed while it is scored.
`timing.py` times the others. In a contest, an estimator that may call the problem's functions runs
alone in every trial, so that those ``model_calls`` can be counted.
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
    """Run ``sweep``, and return the table of its errors on ``region``, with a column per measure.

    The table has a row for each drift, estimator, basis, sample count and trial. If the sweep is
    ``by_step``, it has one for each drift, estimator, trial and step. A sweep of the leaderboard
    adds the columns ``model_calls`` and ``cause``, which says why an estimator failed.
    """
    return score_sweep(sweep, policy, region, engine, title).errors


def score_sweep(sweep: Sweep, policy: Policy, region: Region, engine: Engine, title: str) -> Scores:
    """Run ``sweep``, and return its table of errors on ``region`` with the raw arrays behind it.

    The arrays are kept because they hold the time of each pass that ran alone, which `pass_times`
    reuses. The estimators are vetted first, which may warn or raise. ``title`` names the progress
    bar.
    """
    sweep.vet(policy)
    work = partial(_piece_errors, sweep, policy, region)
    results = engine.run_pieces(work, list(_pieces(sweep)), title)
    table = _error_table(sweep, region, results)
    if sweep.is_contest:
        table = _with_model_calls(table, sweep, results)
        table = _with_causes(table, sweep, results)
    return Scores(errors=table, pieces=results)


def trains_model(sweep: Sweep, name: str, position: int) -> bool:
    """Return whether the estimator ``name`` trains a model when run with ``sweep.bases[position]``.

    A model is a function such as a network, which is slower to fit than a basis. An estimator with
    the method ``fit`` trains one of its own, and every estimator trains one if the basis is a
    regressor. The caller uses the answer to time the pass. The best fit is never timed, so its
    answer is no.
    """
    is_best_fit = name not in sweep.entrants
    if is_best_fit:
        return False
    return main_method(sweep.estimators[name]) == "fit" or is_regressor(sweep.bases[position])


def _may_call_problem(estimator: AnyEstimator) -> bool:
    """Return whether an estimator may call the problem's functions or the policy.

    Any code of the user's may. Our own estimators make no such calls, but one with the method
    ``fit`` may take its targets from a user's estimator.
    """
    method = main_method(estimator)
    # We check the method as well as the object, since a user may have replaced it on one of ours.
    is_ours = is_built_in(specimen_of(estimator)) and is_built_in(getattr(estimator, method))
    return method == "fit" or not is_ours


def _pieces(sweep: Sweep) -> Iterator[Piece]:
    """Yield the sweep's batches of trials. If any estimator trains a model, trial 0 is on its own.

    Training a model again only to time it would take too long. So we time it while it is scored,
    and that needs a batch with a single trial.
    """
    pairs = product(sweep.estimators, range(len(sweep.bases)))
    has_models = any(trains_model(sweep, name, position) for name, position in pairs)
    for piece in sweep.pieces():
        if has_models and 0 in piece.trials and len(piece.trials) > 1:
            yield replace(piece, trials=piece.trials[1:])
            yield replace(piece, trials=FIRST_TRIAL)
        else:
            yield piece


def _piece_errors(sweep: Sweep, policy: Policy, region: Region, piece: Piece) -> Arrays:
    """Run every estimator with every basis on one batch of trials, and return the results by name.

    Each measure's errors are ``(estimators, trials, bases, errors_per_trial)``. The ``seconds`` and
    ``model_calls`` are ``(estimators, bases)``, and a time is NaN unless its pass ran alone.
    ``cause`` says why each estimator failed, or is empty. A failure leaves NaN in the other arrays.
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
    """Run the sweep's estimators on ``paths``, and yield the outcome of each backward pass.

    ``family`` has the positions in ``sweep.bases`` of nested bases, which one pass can fit
    together. The estimators share a pass too, except for those that must be timed or have their
    calls counted. An estimator's errors are the same whether it runs alone or with others.
    """
    space = sweep.space(family)
    runnable = with_truth(sweep.estimators, region.true_value)

    def alone(name: str, positions: Sequence[int]) -> _Outcome:
        """Run one estimator on the bases at these ``positions``, and return its outcome."""
        with _attempt(sweep, piece) as attempt:
            run = run_alone(
                sweep, name, runnable[name], paths, sweep.space(positions), region=region
            )
            return _Outcome(
                [name], positions, run.errors, seconds=run.seconds, model_calls=run.model_calls
            )
        # We get here only if the pass raised an error, and `_attempt` caught it.
        return _Outcome([name], positions, errors={}, cause=attempt.cause, model_calls=np.nan)

    together: dict[str, AnyEstimator] = {}
    for name in sweep.estimators:
        if name not in runnable:
            # This is the best fit. It cannot run without a ground truth to give its targets.
            yield _Outcome([name], family, _best_fit_of_rollouts(sweep, paths, space, region))
        elif piece.trials == FIRST_TRIAL and trains_model(sweep, name, family[0]):
            # The first trial is timed, which needs a pass of its own for each basis.
            yield from (alone(name, [position]) for position in family)
        elif sweep.is_contest and name in sweep.entrants and _may_call_problem(runnable[name]):
            yield alone(name, family)  # so that the calls that are counted are its own
        else:
            together[name] = runnable[name]
    if not together:
        return
    with _attempt(sweep, piece) as shared_pass:
        errors = run_together(sweep, together, paths, space, region)
    if shared_pass.cause:  # one failed, so each runs again alone, and the others get their errors
        yield from (alone(name, family) for name in together)
    else:
        yield _Outcome(list(together), family, errors)


def _attempt(sweep: Sweep, piece: Piece) -> AbstractContextManager[Attempt]:
    """Return a context manager that catches an estimator's failure if the sweep is a contest.

    It gives an `Attempt`, whose ``cause`` then holds the error's message. In any other sweep the
    error is raised as usual, and ends the run.
    """
    attempt = Attempt(piece)
    return attempt if sweep.is_contest else nullcontext(attempt)


def _best_fit_of_rollouts(sweep: Sweep, paths: PathBatch, space: Space, region: Region) -> Errors:
    """Return the best fit's errors where the true values are known only at the region's points.

    That is so when they come from rollouts. We regress those values on the same points, and measure
    the error there. No sampled path plays a part, so the result has one trial, which serves for
    all.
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
    # At the single point x₀, the best fit equals the reference. So Ṽ₀(x₀), which START_VALUE
    # records, is the reference's value, and the error there is the reference's own noise.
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
    """Return the labels along each axis of the array of errors, from the first axis to the last.

    An axis is given as ``{column: labels}``, such as ``{"samples": (256, 1024)}``. The axis of the
    bases can have two columns, for their names and their sizes.
    """
    drifts = {"drift": sweep.drifts}
    estimators = {"estimator": list(sweep.estimators)}
    trials = {"trial": range(sweep.trials)}
    if sweep.by_step:  # such a sweep has one basis and one sample count, which need no labels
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
    """Return the standard error of each mean log RAE that comes from sampling the region's states.

    The mean is over the trials of one drift, estimator, basis and sample count. The error is
    estimated by a jackknife over groups of states, and is 0 for a ground truth. The result
    broadcasts against the errors that `_gathered` returns.
    """
    if not region.subsets:
        return np.zeros(())
    # Each subset is the region without one group of points, and has its RAE as a measure.
    on_subsets = [_gathered(sweep, results, measure.name) for measure in jackknife_measures(region)]
    logs = log_errors(np.array(on_subsets))  # (subsets, ..., trials, errors_per_trial)
    mean_over_trials = logs.mean(axis=-2, keepdims=True)
    # The ranking multiplies this error by Student's quantile for JACKKNIFE_GROUPS. A small region
    # has fewer groups, and needs a larger quantile, so we put the ratio of the two in here.
    widening = student_quantile(len(region.subsets)) / student_quantile(JACKKNIFE_GROUPS)
    return widening * jackknife_error(mean_over_trials)


def _with_model_calls(table: Table, sweep: Sweep, results: _Results) -> Table:
    """Return ``table`` with a column ``model_calls``, of calls per sample and time step.

    It counts the states at which the row's estimator called the problem's functions or the policy.
    The number is the mean over all of that estimator's passes under the row's drift, or NaN if all
    failed.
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
