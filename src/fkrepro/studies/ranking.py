"""Ranks the estimators of a sweep."""

import time
from itertools import product

import numpy as np

from fkrepro.core.backward import backward_steps
from fkrepro.core.fitting.space import Space
from fkrepro.core.interfaces import Policy
from fkrepro.numerics.statistics import log_errors, mean_interval
from fkrepro.numerics.threads import one_blas_thread
from fkrepro.results.table import DIVERGED, ROUND_OFF, Table
from fkrepro.studies.sweep import Piece, Sweep

_COLUMNS = ("drift", "basis_size", "samples", "rank", "estimator", "rae", "low", "high", "diverged")


def rank(errors: Table) -> Table:
    """In each cell, the estimators by the geometric mean of their RAE, with its 95% interval.

    An estimator shares the rank of the one above it unless a paired test on the shared paths
    tells them apart. Diverged trials are counted, and stay in the mean.
    """
    axes = ("drift", "basis_size", "samples")
    names = errors.levels("estimator")
    cube = errors.cube("rae", *axes, "estimator", "trial")
    cells = product(*(errors.levels(axis) for axis in axes))
    rows = []
    for labels, cell in zip(cells, cube.reshape(-1, *cube.shape[-2:]), strict=True):
        logs, resolved = log_errors(cell), log_errors(np.maximum(cell, ROUND_OFF))
        means, widths = mean_interval(logs)
        order, place = np.argsort(means, kind="stable"), 1
        for position, e in enumerate(order):
            gap, width = mean_interval(resolved[e] - resolved[order[max(position - 1, 0)]])
            place = position + 1 if gap > width else place
            with np.errstate(over="ignore"):
                estimates = np.exp(means[e] + np.array([0, -widths[e], widths[e]])).tolist()
            rows.append((*labels, place, names[e], *estimates, int((cell[e] > DIVERGED).sum())))
    return Table(_COLUMNS, rows)


def seconds_per_pass(sweep: Sweep, policy: Policy) -> dict[str, float]:
    """The time of one backward pass of each estimator alone, in the sweep's largest cell.

    Inside the sweep they share work, and whichever came first would be charged for it.
    """
    largest = sweep.bases[int(np.argmax(sweep.sizes))]
    space, seconds = Space(largest, sweep.problem.state_dim), {}
    with one_blas_thread():
        paths = sweep.paths(policy, Piece(sweep.drifts[-1], max(sweep.samples), range(1)))
        for name, estimator in sweep.estimators.items():
            start = time.perf_counter()
            for _ in backward_steps(paths, {name: estimator}, space):
                pass
            seconds[name] = time.perf_counter() - start
    return seconds
