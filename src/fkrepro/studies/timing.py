"""The time that one backward pass of each estimator takes."""

from functools import partial
from itertools import product

import numpy as np

from fkrepro.core.interfaces import Policy
from fkrepro.execution.checkpoints import Arrays
from fkrepro.execution.engine import Engine
from fkrepro.results.table import Table
from fkrepro.studies.passes import Attempt, run_alone
from fkrepro.studies.scoring import FIRST_TRIAL, Scores, trains_model
from fkrepro.studies.sweep import Piece, Sweep

# One hiccup of the machine would decide a time of fewer seconds than this.
_SHORT_SECONDS = 0.03
# So a pass that short runs this many times in all, and the median counts.
_SHORT_REPEATS = 3


def pass_times(sweep: Sweep, policy: Policy, scores: Scores, engine: Engine, title: str) -> Table:
    """Time one backward pass for each drift, estimator, basis and sample count of ``sweep``.

    Return a table of the ``seconds``, and the ``cause`` of any failure. Each estimator runs alone
    on the first trial, since in a shared pass the first estimator would be charged for the work of
    all. A pass that trains a model was timed when the sweep ran, so its time is taken from
    ``scores``.
    """
    pieces = [
        Piece(drift, samples, trials=FIRST_TRIAL)
        for drift, samples in product(sweep.drifts, sweep.samples)
    ]
    timed = engine.run_pieces(partial(_piece_times, sweep, policy), pieces, title)
    basis_labels = list(zip(*sweep.basis_columns.values(), strict=True))
    rows = []
    # The entrants are the estimators other than the best fit, which is not timed.
    for piece, name in product(pieces, sweep.entrants):
        row = list(sweep.estimators).index(name)  # the arrays are (estimators, bases)
        for position, basis_label in enumerate(basis_labels):
            if trains_model(sweep, name, position):
                arrays = scores.pieces[piece]
                cause = arrays["cause"][row].item()  # the scores keep one cause for all bases
            else:
                arrays = timed[piece]
                cause = arrays["cause"][row, position].item()
            seconds = arrays["seconds"][row, position].item()
            rows.append((piece.drift, name, *basis_label, piece.samples, seconds, cause))
    return Table(("drift", "estimator", *sweep.basis_columns, "samples", "seconds", "cause"), rows)


def _piece_times(sweep: Sweep, policy: Policy, piece: Piece) -> Arrays:
    """Time each estimator's backward pass with each basis, on the paths of ``piece``.

    Return the arrays ``seconds`` and ``cause`` of failure, each ``(estimators, bases)``. A very
    short pass is repeated, and the median counts. The time is NaN if the pass fails or is skipped.
    We skip the best fit, and any pass that trains a model, since `score_sweep` has already timed
    that.
    """
    paths = sweep.paths(policy, piece)
    shape = (len(sweep.estimators), len(sweep.bases))
    seconds = np.full(shape, np.nan)
    causes = np.full(shape, "", dtype=object)
    for row, (name, estimator) in enumerate(sweep.estimators.items()):
        for position in range(len(sweep.bases)):
            is_best_fit = name not in sweep.entrants
            if is_best_fit or trains_model(sweep, name, position):
                continue
            with Attempt(piece) as attempt:  # it catches a failure, and keeps it as its cause
                passes = [run_alone(sweep, name, estimator, paths, sweep.space([position]))]
                while passes[0].seconds < _SHORT_SECONDS and len(passes) < _SHORT_REPEATS:
                    passes.append(run_alone(sweep, name, estimator, paths, sweep.space([position])))
                seconds[row, position] = np.median([run.seconds for run in passes])
            causes[row, position] = attempt.cause
    return {"seconds": seconds, "cause": causes.astype(str)}
