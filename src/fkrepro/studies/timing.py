"""What one backward pass of each estimator costs: its time, and its calls of the model."""

from functools import partial
from itertools import product

import numpy as np

from fkrepro.core.interfaces import Policy
from fkrepro.execution.checkpoints import Arrays
from fkrepro.execution.engine import Engine
from fkrepro.results.table import Table
from fkrepro.studies.passes import Attempt, run_alone
from fkrepro.studies.scoring import FIRST_TRIAL, Scores, fits_models
from fkrepro.studies.sweep import Piece, Sweep

# One hiccup of the machine would decide a time of fewer seconds than this.
_SHORT_SECONDS = 0.03
# So a pass that short runs this many times in all, and the median counts.
_SHORT_REPEATS = 3

_COST_COLUMNS = ("seconds", "model_calls", "cause")


def pass_costs(sweep: Sweep, policy: Policy, scores: Scores, engine: Engine, title: str) -> Table:
    """Return a table of the ``seconds``, ``model_calls`` and ``cause`` of failure of each cell.

    The calls are for each sample and step. Each estimator runs alone, on the first trial: inside
    the sweep they share work, and whichever came first would be charged for it. One that fits
    models has already run alone for the sweep's ``scores``, and does not run again.
    """
    pieces = [
        Piece(drift, samples, trials=FIRST_TRIAL)
        for drift, samples in product(sweep.drifts, sweep.samples)
    ]
    timed = engine.run_pieces(partial(_piece_costs, sweep, policy), pieces, title)
    basis_labels = list(zip(*sweep.basis_columns.values(), strict=True))
    rows = []
    for piece, name in product(pieces, sweep.entrants):
        row = list(sweep.estimators).index(name)
        for position, basis in enumerate(basis_labels):
            if fits_models(sweep, name, position):
                arrays = scores.pieces[piece]
                cause = arrays["cause"][row].item()
            else:
                arrays = timed[piece]
                cause = arrays["cause"][row, position].item()
            seconds = arrays["seconds"][row, position].item()
            calls = arrays["model_calls"][row, position].item()
            calls_per_state = calls / (piece.samples * sweep.problem.steps)
            rows.append((piece.drift, name, *basis, piece.samples, seconds, calls_per_state, cause))
    return Table(("drift", "estimator", *sweep.basis_columns, "samples", *_COST_COLUMNS), rows)


def _piece_costs(sweep: Sweep, policy: Policy, piece: Piece) -> Arrays:
    """Return the ``seconds``, ``model_calls`` and ``cause`` on a piece, as ``(estimators, bases)``.

    Both numbers are NaN for a pass that fails, and for one that is not timed here.
    """
    paths = sweep.paths(policy, piece)
    shape = (len(sweep.estimators), len(sweep.bases))
    seconds = np.full(shape, np.nan)
    model_calls = np.full(shape, np.nan)
    causes = np.full(shape, "", dtype=object)
    for row, (name, estimator) in enumerate(sweep.estimators.items()):
        for position in range(len(sweep.bases)):
            if name not in sweep.entrants or fits_models(sweep, name, position):
                continue
            with Attempt(piece) as attempt:
                passes = [run_alone(sweep, name, estimator, paths, sweep.space([position]))]
                while passes[0].seconds < _SHORT_SECONDS and len(passes) < _SHORT_REPEATS:
                    passes.append(run_alone(sweep, name, estimator, paths, sweep.space([position])))
                seconds[row, position] = np.median([run.seconds for run in passes])
                model_calls[row, position] = np.median([run.model_calls for run in passes])
            causes[row, position] = attempt.cause
    return {"seconds": seconds, "model_calls": model_calls, "cause": causes.astype(str)}
