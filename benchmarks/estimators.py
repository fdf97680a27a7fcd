"""Measures the penalty, other fits and the rollout reference. Name parts to run only those.

python benchmarks/estimators.py [penalty] [other_fits] [agreement] [no_truth]
"""

import csv
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from speed import command

import fkrepro as fk
from fkrepro.report.text import error_text, markdown_table, number
from fkrepro.results.columns import PAPER

Rows = Iterator[Sequence[str]]
SAMPLES, TRIALS = 2000, 5
SPLINES = {"name": "additive", "degree": 13, "splines": True}
# 0.01 beside the sum of 2,000 squared errors.
PENALISED = {**SPLINES, "penalty": 0.01 / SAMPLES}
ADDITIVE = {"name": "additive", "degree": 4}
SMALLER: dict[str, dict[str, Any]] = {
    "scalar_nonlinear": {"steps": 25, "x0_spread": 0.6},
    "obstacle": {"x0_spread": 0.1},
    "hjb_log": {"dim": 10, "steps": 5, "x0_spread": 0.35},
}


def errors(problem: str, estimators: Sequence[Any], basis: Any, drift: str) -> list[str]:
    """The RAE of each estimator, in the order given."""
    labelled = {str(k): estimator for k, estimator in enumerate(estimators)}
    settings: dict[str, Any] = {"samples": SAMPLES, "trials": TRIALS, "region_paths": 500}
    ranking = fk.compare(
        problem, labelled, basis=basis, drifts=[drift], region="paths", **settings
    ).ranking
    return [error_text(ranking["rae"][ranking["estimator"] == k][0]) for k in labelled]


def penalty() -> Rows:
    yield "Problem", "Basis", "Taylor noiseless", "Re-estimate", "λ = 1", "EM noiseless"
    estimators = [*PAPER[:2], {"name": "taylor_lambda", "lam": 1}, "em_noiseless"]
    bases = {"quartics": ADDITIVE, "splines": SPLINES, "penalised splines": PENALISED}
    for name in ("metastable_wells", "symmetric_wells"):
        for label, basis in bases.items():
            yield f"`{name}`", label, *errors(name, estimators, basis, "optimal")


def other_fits() -> Rows:
    """Taylor against EM when the fit is no linear regression, on entries of the leaderboard."""
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, WhiteKernel

    names = PAPER[:3]
    process = GaussianProcessRegressor(RBF() + WhiteKernel(1e-2, (1e-8, 1e1)))
    networks = {name: fk.make_estimator("network", targets=name) for name in names}
    quadratics = {"name": "additive", "degree": 2}
    yield "Fit", "Problem", "Drift", "Taylor noiseless", "Re-estimate", "EM noiseless"
    for fit, estimators, basis, samples, problems in (
        ("network", networks, quadratics, 1000, ("scalar_nonlinear", "obstacle", "hjb_log")),
        ("Gaussian process", names, process, 100, ("scalar_nonlinear", "obstacle")),
    ):
        for name in problems:
            problem = fk.make_problem(name, **SMALLER[name])
            drifts = ["optimal", "kick"]
            ranking = fk.compare(
                problem, estimators, [basis], samples, TRIALS, drifts, region="paths"
            ).ranking
            for drift in drifts:
                cells = (ranking["drift"] == drift) & (ranking["estimator"] == np.c_[[*names]])
                yield fit, f"`{name}`", f"`{drift}`", *(_ranked(ranking, c) for c in cells)


def _ranked(ranking: fk.Columns, row: Any) -> str:
    text = error_text(ranking["rae"][row][0])
    return f"**{text}**" if ranking["rank"][row][0] == 1 else text


def agreement() -> Rows:
    """Pairs of estimators whose true errors are both above three times the floor."""
    yield "Problem", "Noise floor", "Pairs", "Ranked alike", "Tied by one side", "Reversed"
    estimators = [*PAPER, "multi_step", "control_variate", "implicit"]
    for name, options in (
        ("scalar_nonlinear", {}),
        ("obstacle", {}),
        ("shallow_wells", {"dim": 20}),
    ):
        problem = fk.make_problem(name, **options)
        run = partial(fk.compare, problem, estimators, trials=10, drifts=["optimal", "kick"])
        true, found = run(region="paths"), run(policy=fk.ground_truth(problem).policy)
        orders = np.array(list(_orders(true.ranking, found.ranking, 3 * found.noise_floor)))
        alike, reversed_ = (orders[:, 0] == orders[:, 1]).sum(), (orders.prod(axis=1) < 0).sum()
        counts = (len(orders), alike, len(orders) - alike - reversed_, reversed_)
        yield f"`{name}`", number(found.noise_floor, 2), *map(str, counts)


def _orders(true: fk.Columns, found: fk.Columns, least: float) -> Iterator[list[int]]:
    def ranks(table: fk.Columns) -> dict[tuple[Any, ...], int]:
        keys = zip(table["drift"], table["samples"], table["estimator"], strict=True)
        return dict(zip(keys, table["rank"], strict=True))

    both = ranks(true), ranks(found)
    resolved = [key for key, rae in zip(both[0], true["rae"], strict=True) if rae > least]
    for one, other in combinations(resolved, 2):
        if one[:2] == other[:2]:
            yield [np.sign(rank[one] - rank[other]) for rank in both]


def no_truth() -> Rows:
    yield "Problem", "Time", "Memory", "Noise floor"
    for name in ("quadcopter", "coupled_wells"):
        with tempfile.TemporaryDirectory() as out:
            policy = Path(out, "solved.npz")
            fk.solve(name).save(policy)
            time, memory = command("compare", f"problem={name}", f"policy={policy}", f"out={out}")
            with Path(out, "data", "compare.csv").open(encoding="utf-8-sig", newline="") as file:
                floor = next(csv.DictReader(file))["noise_floor"]
        yield f"`{name}`", f"{time:.0f} s", f"{memory:.1f} GB", number(float(floor), 2)


PARTS: list[Callable[[], Rows]] = [penalty, other_fits, agreement, no_truth]

if __name__ == "__main__":
    for part in PARTS:
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            header, *rows = part()
            print(markdown_table(header, rows), flush=True)
