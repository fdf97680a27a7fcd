"""Measures the penalty, other fits and the rollout reference. Name parts to run only those.

python benchmarks/estimators.py [penalty] [other_fits] [agreement] [no_truth]
"""

import csv
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from speed import chosen_parts, run_command

import fkrepro as fk
from fkrepro.plugins.estimators import network
from fkrepro.report.text import error_text, markdown_table, number
from fkrepro.results import provenance
from fkrepro.results.columns import PAPER, TAYLOR
from fkrepro.results.folder import save
from fkrepro.results.models import NamedModel
from fkrepro.results.table import Table

Rows = Iterator[Sequence[str]]
"""The header of a table, and then its rows."""

OTHER_FITS_FOLDER = Path(__file__).parent / "other_fits"

SAMPLES = 2000
TRIALS = 5

QUARTICS = {"name": "additive", "degree": 4}
SPLINES = {"name": "additive", "degree": 13, "splines": True}
# The penalty is 0.01 beside the sum of the squared errors, and the option is one for their mean.
PENALISED_SPLINES = {**SPLINES, "penalty": 0.01 / SAMPLES}

# These options make the problems small enough for a Gaussian process or a network.
SMALLER: dict[str, dict[str, Any]] = {
    "scalar_nonlinear": {"steps": 25, "x0_spread": 0.6},
    "obstacle": {"x0_spread": 0.1},
    "hjb_log": {"dim": 10, "steps": 5, "x0_spread": 0.35},
}


def penalty() -> Rows:
    """Yield the errors on the wells with quartics, with splines, and with penalised splines."""
    estimators: dict[str, Any] = {
        "Taylor noiseless": "taylor_noiseless",
        "Re-estimate": "taylor_reestimate",
        "λ = 1": {"name": "taylor_lambda", "lam": 1},
        "EM noiseless": "em_noiseless",
    }
    bases = {"quartics": QUARTICS, "splines": SPLINES, "penalised splines": PENALISED_SPLINES}
    yield "Problem", "Basis", *estimators
    for name in ("metastable_wells", "symmetric_wells"):
        for basis_label, basis in bases.items():
            ranking = fk.compare(
                name,
                estimators,
                basis=basis,
                samples=SAMPLES,
                trials=TRIALS,
                drifts=["optimal"],
                region="paths",
                region_paths=500,
            ).ranking
            errors = dict(zip(ranking["estimator"], ranking["rae"], strict=True))
            yield f"`{name}`", basis_label, *(error_text(errors[label]) for label in estimators)


def other_fits() -> Rows:
    """Yield the errors of Taylor and of EM when the fit is a network or a Gaussian process.

    Within a row only the targets differ. Each trial's error and the ranking are saved in
    `OTHER_FITS_FOLDER`, with their provenance.
    """
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, WhiteKernel

    names = [*TAYLOR, "em_noiseless"]
    networks = {name: _NetworkWithLayer(name) for name in names}
    quadratics = {"name": "additive", "degree": 2}
    process = GaussianProcessRegressor(RBF() + WhiteKernel(1e-2, (1e-8, 1e1)))
    samples = {"network": 1000, "Gaussian process": 100}
    settings: dict[str, Any] = {
        "seed": 0,
        "trials": TRIALS,
        "drifts": ["optimal", "kick"],
        "region": "paths",
    }
    comparisons = {
        "network": partial(fk.compare, estimators=networks, bases=[quadratics]),
        "Gaussian process": partial(fk.compare, estimators=names, bases=[process]),
    }
    problems = {"network": list(SMALLER), "Gaussian process": ["scalar_nonlinear", "obstacle"]}
    errors = Table(("fit", "problem", "drift", "estimator", "trial", "rae"), [])
    ranking = Table(("fit", "problem", "drift", "estimator", "rae", "rank"), [])
    yield "Fit", "Problem", "Drift", "Taylor noiseless", "Re-estimate", "EM noiseless"
    for fit, compare in comparisons.items():
        for name in problems[fit]:
            problem = fk.make_problem(name, **SMALLER[name])
            result = compare(problem, samples=samples[fit], **settings)
            for table, columns in ((errors, result.errors), (ranking, result.ranking)):
                cells = [columns[column].tolist() for column in table.columns if column in columns]
                table.rows.extend((fit, name, *row) for row in zip(*cells, strict=True))
            for drift in settings["drifts"]:
                texts = [_error_cell(result.ranking, drift, estimator) for estimator in names]
                yield fit, f"`{name}`", f"`{drift}`", *texts

    config = {**settings, "samples": samples, "problems": SMALLER, "network_basis": quadratics}
    models = [NamedModel("basis", "Gaussian process", process)]
    record = provenance.record("benchmarks/estimators.py other_fits", config, models=models)
    files = {"errors.csv": errors.to_csv(), "ranking.csv": ranking.to_csv()}
    save(OTHER_FITS_FOLDER, files, record)


class _NetworkWithLayer:
    """The estimator ``network``, made to treat the targets of every estimator alike.

    As it ships, it drops its hidden layer where held-out samples show no gain, which under EM's
    noisy targets is nearly always. It also widens the units only for targets that use the
    curvature. Here every step has the layer, and the units are always widened.
    """

    needs_design = True

    def __init__(self, targets: str) -> None:
        """Build the network that fits the targets of the estimator named ``targets``."""
        source: Any = fk.make_estimator(targets)
        source.uses_curvature = True
        self.network: Any = fk.make_estimator("network", targets=source)

    def fit(self, step: fk.Step) -> network.NetworkFunction:
        """Return the network's fit with its hidden layer, or raise if it has none."""
        with mock.patch.object(network, "_layer_helps", return_value=True):
            function = self.network.fit(step)
        if not isinstance(function, network.NetworkFunction):
            raise RuntimeError(f"The hidden layer is off at step {step.index}.")
        return function


def _error_cell(ranking: fk.Columns, drift: str, estimator: str) -> str:
    """Return an estimator's RAE under one drift as Markdown, in bold if it has the first rank."""
    (row,) = np.flatnonzero((ranking["drift"] == drift) & (ranking["estimator"] == estimator))
    text = error_text(ranking["rae"][row])
    return f"**{text}**" if ranking["rank"][row] == 1 else text


def agreement() -> Rows:
    """Yield how often rollouts rank two estimators as the ground truth does.

    A pair counts only if both true errors are above three times the rollouts' noise floor.
    """
    estimators = [*PAPER, "multi_step", "control_variate", "implicit"]
    problems: dict[str, dict[str, Any]] = {
        "scalar_nonlinear": {},
        "obstacle": {},
        "shallow_wells": {"dim": 20},
    }
    outcomes = ("Ranked alike", "Tied by one side", "Reversed")
    yield "Problem", "Noise floor", "Pairs", *outcomes
    for name, options in problems.items():
        problem = fk.make_problem(name, **options)
        run = partial(fk.compare, problem, estimators, trials=10, drifts=["optimal", "kick"])
        by_truth = run(region="paths")
        by_rollouts = run(policy=fk.ground_truth(problem).policy)
        floor = by_rollouts.noise_floor
        counts = Counter(_pair_outcomes(by_truth.ranking, by_rollouts.ranking, least_rae=3 * floor))
        cells = [str(counts[outcome]) for outcome in outcomes]
        yield f"`{name}`", number(floor, 2), str(counts.total()), *cells


class _Entry(NamedTuple):
    """What tells one row of a ranking from the others."""

    drift: str
    samples: int
    estimator: str


def _ranks(ranking: fk.Columns) -> dict[_Entry, int]:
    """Return the rank in each row of ``ranking``, in the order of the rows."""
    entries = map(_Entry, ranking["drift"], ranking["samples"], ranking["estimator"])
    return dict(zip(entries, ranking["rank"], strict=True))


def _pair_outcomes(
    by_truth: fk.Columns, by_rollouts: fk.Columns, least_rae: float
) -> Iterator[str]:
    """Yield whether two rankings agree, for each pair with true errors above ``least_rae``."""
    true_ranks = _ranks(by_truth)
    rollout_ranks = _ranks(by_rollouts)
    errors = dict(zip(true_ranks, by_truth["rae"], strict=True))
    resolved = [entry for entry, rae in errors.items() if rae > least_rae]
    for first, second in combinations(resolved, 2):
        if first.drift != second.drift or first.samples != second.samples:
            continue
        true_order = np.sign(true_ranks[first] - true_ranks[second])
        rollout_order = np.sign(rollout_ranks[first] - rollout_ranks[second])
        if true_order == rollout_order:
            yield "Ranked alike"
        elif true_order == -rollout_order:
            yield "Reversed"
        else:
            yield "Tied by one side"


def no_truth() -> Rows:
    """Yield the time, memory and noise floor of a comparison on the rollouts of a solved policy."""
    yield "Problem", "Time", "Memory", "Noise floor"
    for name in ("quadcopter", "coupled_wells"):
        with tempfile.TemporaryDirectory() as out:
            policy = Path(out, "solved.npz")
            fk.solve(name).save(policy)
            usage = run_command("compare", f"problem={name}", f"policy={policy}", f"out={out}")
            with Path(out, "data", "compare.csv").open(encoding="utf-8-sig", newline="") as file:
                floor = float(next(csv.DictReader(file))["noise_floor"])
        yield f"`{name}`", f"{usage.seconds:.0f} s", f"{usage.gigabytes:.1f} GB", number(floor, 2)


if __name__ == "__main__":
    for part in chosen_parts([penalty, other_fits, agreement, no_truth]):
        header, *rows = part()
        print(markdown_table(header, rows), flush=True)
