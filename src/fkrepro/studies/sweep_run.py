"""Runs a sweep piece by piece, and gathers its errors into a table."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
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
    return _tabulate(sweep, run_pieces(work, list(sweep.pieces()), engine, checkpoints, title))


def _errors(sweep: Sweep, policy: Policy, region: ConfidenceRegion, piece: Piece) -> Arrays:
    """Each of the measures as ``(estimators, trials, sizes, errors_per_trial)``, and ``causes``."""
    measure = partial(_measured, sweep, sweep.paths(policy, piece), region)
    try:
        errors, causes = measure(sweep.estimators), [""] * len(sweep.estimators)
    except (Exception, SystemExit) as error:
        if not sweep.is_contest or isinstance(error, MemoryError):
            raise
        # Fits never mix, so each estimator gives the same numbers alone.
        shape = (len(MEASURES), len(sweep.estimators), len(piece.trials), len(sweep.bases))
        errors, causes = np.full((*shape, sweep.errors_per_trial), np.nan), []
        for k, (name, estimator) in enumerate(sweep.estimators.items()):
            try:
                errors[:, [k]] = measure({name: estimator})
                causes.append("")
            except (Exception, SystemExit) as own:
                causes.append(" ".join(f"{describe(own)} (In {piece}.)".split()))
    return {**dict(zip(MEASURES, errors, strict=True)), "causes": np.array(causes)}


def _measured(
    sweep: Sweep, paths: PathBatch, region: ConfidenceRegion, estimators: Mapping[str, AnyEstimator]
) -> Array:
    """``(measures, estimators, trials, sizes, errors_per_trial)``."""
    errors, steps = [], region._steps
    with sweep.rules():
        estimators = fresh(estimators)
        for space in sweep.spaces():
            shape = (len(MEASURES), len(estimators), len(paths.transitions[0].x), len(space.sizes))
            errors.append(np.zeros((*shape, sweep.errors_per_trial)))
            for i, fits in backward_steps(paths, estimators, space):
                if i in steps and sweep.by_step:
                    errors[-1][..., i - 1] = batch_errors(region, i, fits)
                elif i in steps:
                    errors[-1][..., 0] += batch_errors(region, i, fits) * steps[i]
    return np.concatenate(errors, axis=3)[:, :, :, np.argsort(np.concatenate(sweep.families))]


def fresh(estimators: Mapping[str, AnyEstimator]) -> Mapping[str, AnyEstimator]:
    """Workers get copies. So must a serial run, or an estimator with state would differ there."""
    try:
        return deepcopy(estimators)
    except Exception:  # it holds a file or a lock, and so can only run serially
        return estimators


def _tabulate(sweep: Sweep, done: Mapping[Piece, Arrays]) -> Table:
    axes: list[Mapping[str, Sequence[Any]]] = [
        {"drift": sweep.drifts},
        {"estimator": list(sweep.estimators)},
        sweep.basis_columns,
        {"samples": sweep.samples},
        {"trial": range(sweep.trials)},
        {"step": range(1, sweep.errors_per_trial + 1)},
    ]
    cube = np.empty([*(len(next(iter(axis.values()))) for axis in axes), len(sweep.measures)])
    for piece, arrays in done.items():
        drift, samples = sweep.drifts.index(piece.drift), sweep.samples.index(piece.samples)
        errors = np.stack([arrays[measure] for measure in sweep.measures], axis=-1)
        cube[drift, :, :, samples, piece.trials.start : piece.trials.stop] = errors.swapaxes(1, 2)
    axes = [*axes[:2], *axes[4:]] if sweep.by_step else axes[:5]
    labels = product(*(zip(*axis.values(), strict=True) for axis in axes))
    numbers = cube.reshape(-1, len(sweep.measures)).tolist()
    rows = [(*chain(*cell), *errors) for cell, errors in zip(labels, numbers, strict=True)]
    table = Table((*chain(*axes), *sweep.measures), rows)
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
