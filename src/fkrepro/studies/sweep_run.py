"""Runs a sweep piece by piece, and gathers its errors into a table."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain, product
from typing import Any

import numpy as np

from fkrepro.core.accuracy import MEASURES, ConfidenceRegion, batch_errors
from fkrepro.core.backward import backward_steps
from fkrepro.core.estimator import AnyEstimator
from fkrepro.core.interfaces import Policy
from fkrepro.core.paths import PathBatch
from fkrepro.errors import describe
from fkrepro.execution.checkpoints import Arrays, Checkpoints
from fkrepro.execution.engine import Engine
from fkrepro.execution.resuming import run_pieces
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.statistics import jackknife_error, log_errors
from fkrepro.results.table import Table
from fkrepro.studies.sweep import Piece, Sweep


def run_sweep(
    sweep: Sweep,
    policy: Policy,
    region: ConfidenceRegion,
    engine: Engine,
    checkpoints: Checkpoints | None = None,
    title: str = "sweep",
) -> Table:
    """The errors of every cell: their mean over the steps or, with ``by_step``, each step's."""
    sweep.vet(policy)
    work = partial(_errors, sweep, policy, region)
    done = run_pieces(work, list(sweep.pieces()), engine, checkpoints, title)
    return _tabulate(sweep, region, done)


def cause_of(error: BaseException, piece: Piece) -> str:
    """Why an entrant failed, on one line. A lack of memory is not its fault, and ends the run."""
    if isinstance(error, MemoryError):
        raise error
    return " ".join(f"{describe(error)} (In {piece}.)".split())


def _errors(sweep: Sweep, policy: Policy, region: ConfidenceRegion, piece: Piece) -> Arrays:
    """The ``errors`` as `_measured` gives them, and each estimator's ``causes`` of failure."""
    measure = partial(_measured, sweep, sweep.paths(policy, piece), region)
    causes = [""] * len(sweep.estimators)
    try:
        errors = measure(sweep.estimators)
    except (Exception, SystemExit) as error:
        if not sweep.is_contest or isinstance(error, MemoryError):
            raise
        # Fits never mix, so each estimator gives the same numbers alone.
        shape = (len(sweep.estimators), len(piece.trials), len(sweep.bases))
        errors = np.full((_count(region), *shape, sweep.errors_per_trial), np.nan)
        for k, (name, estimator) in enumerate(sweep.estimators.items()):
            try:
                errors[:, [k]] = measure({name: estimator})
            except (Exception, SystemExit) as own:
                causes[k] = cause_of(own, piece)
    return {"errors": errors, "causes": np.array(causes)}


def _count(region: ConfidenceRegion) -> int:
    return len(MEASURES) + len(region._subsets)


def _measured(
    sweep: Sweep, paths: PathBatch, region: ConfidenceRegion, estimators: Mapping[str, AnyEstimator]
) -> Array:
    """``(measures, estimators, trials, sizes, errors_per_trial)``."""
    errors, steps = [], region._steps
    with sweep.rules():
        for space in sweep.spaces():
            shape = (_count(region), len(estimators), len(paths.transitions[0].x), len(space.sizes))
            errors.append(np.zeros((*shape, sweep.errors_per_trial)))
            for i, fits in backward_steps(paths, estimators, space):
                if i in steps and sweep.by_step:
                    errors[-1][..., i - 1] = batch_errors(region, i, fits)
                elif i in steps:
                    errors[-1][..., 0] += batch_errors(region, i, fits) * steps[i]
    return np.concatenate(errors, axis=3)[:, :, :, np.argsort(np.concatenate(sweep.families))]


def _tabulate(sweep: Sweep, region: ConfidenceRegion, done: Mapping[Piece, Arrays]) -> Table:
    axes: list[Mapping[str, Sequence[Any]]] = [
        {"drift": sweep.drifts},
        {"estimator": list(sweep.estimators)},
        sweep.basis_columns,
        {"samples": sweep.samples},
        {"trial": range(sweep.trials)},
        {"step": range(1, sweep.errors_per_trial + 1)},
    ]
    cube = np.empty([_count(region), *(len(next(iter(axis.values()))) for axis in axes)])
    for piece, arrays in done.items():
        drift, samples = sweep.drifts.index(piece.drift), sweep.samples.index(piece.samples)
        trials = slice(piece.trials.start, piece.trials.stop)
        cube[:, drift, :, :, samples, trials] = arrays["errors"].swapaxes(2, 3)
    columns = {measure: cube[MEASURES.index(measure)] for measure in sweep.measures}
    if region._subsets or sweep.is_contest:
        columns["noise_floor"] = np.array(region._noise_floor)
        by_subset = log_errors(cube[len(MEASURES) :]).mean(axis=-2, keepdims=True)
        columns["reference_error"] = jackknife_error(by_subset)
    axes = [*axes[:2], *axes[4:]] if sweep.by_step else axes[:5]
    labels = product(*(zip(*axis.values(), strict=True) for axis in axes))
    numbers = np.stack(np.broadcast_arrays(*columns.values()), axis=-1).reshape(-1, len(columns))
    rows = [(*chain(*cell), *errors) for cell, errors in zip(labels, numbers.tolist(), strict=True)]
    table = Table((*chain(*axes), *columns), rows)
    return _with_causes(sweep, table, done) if sweep.is_contest else table


def _with_causes(sweep: Sweep, table: Table, done: Mapping[Piece, Arrays]) -> Table:
    causes = {
        (piece.drift, piece.samples, trial, name): str(cause)
        for piece, arrays in done.items()
        for name, cause in zip(sweep.estimators, arrays["causes"], strict=True)
        for trial in piece.trials
    }
    keys = table.select(["drift", "samples", "trial", "estimator"])
    rows = [(*row, causes[key]) for row, key in zip(table.rows, keys, strict=True)]
    return Table((*table.columns, "cause"), rows)
