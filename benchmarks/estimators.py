"""Measures the penalty, the rival schemes and the rollout reference. Name parts to run only those.

python benchmarks/estimators.py [penalty] [schemes] [kick] [agreement] [no_truth]
"""

import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from speed import command, paired

import fkrepro as fk
from fkrepro.report.text import error_text, markdown_table, number
from fkrepro.results.columns import PAPER

Rows = Iterator[Sequence[str]]
SAMPLES, TRIALS = 2000, 5
SPLINES = {"name": "additive", "degree": 13, "splines": True}
# 0.01 beside the sum of 2,000 squared errors.
PENALISED = {**SPLINES, "penalty": 0.01 / SAMPLES}
QUARTICS, ADDITIVE = {"name": "chebyshev", "degree": 4}, {"name": "additive", "degree": 4}


def errors(problem: str, estimators: Sequence[Any], basis: Any, drift: str) -> list[str]:
    """The RAE of each estimator, in the order given."""
    labelled = {str(k): estimator for k, estimator in enumerate(estimators)}
    settings: dict[str, Any] = {"samples": SAMPLES, "trials": TRIALS, "region_paths": 500}
    ranking = fk.compare(
        problem, labelled, basis=basis, drifts=[drift], region="paths", **settings
    ).ranking
    return [error_text(ranking["rae"][ranking["estimator"] == k][0]) for k in labelled]


def penalty() -> Rows:
    yield "Problem", "Basis", "Taylor noiseless", "Re-estimate", "λ = 1", "EM noiseless", "Time"
    estimators = [*PAPER[:2], {"name": "taylor_lambda", "lam": 1}, "em_noiseless"]
    bases = {"quartics": ADDITIVE, "splines": SPLINES, "penalised splines": PENALISED}
    for name in ("metastable_wells", "symmetric_wells"):
        for label, basis in bases.items():
            time = _time_of_penalty(name) if basis is PENALISED else ""
            yield f"`{name}`", label, *errors(name, estimators, basis, "optimal"), time


def _time_of_penalty(name: str) -> str:
    problem, taylor = fk.make_problem(name), fk.make_estimator("taylor_noiseless")
    paths = fk.sample_paths(problem, fk.ground_truth(problem).policy, samples=SAMPLES)
    bases = (fk.make_basis("additive", degree=13, splines=True, penalty=p) for p in (1e-5, 0))
    penalised, plain = (partial(fk.backward_pass, paths, taylor, basis) for basis in bases)
    return f"{paired(penalised, plain, 5)[2]:.2f} × that of splines"


def schemes() -> Rows:
    estimators = ["taylor_reestimate", "control_variate", "implicit", "z_regression", PAPER[2]]
    yield "Problem", "Drift", *(f"`{name}`" for name in estimators)
    for name, basis, drift in (
        ("scalar_nonlinear", QUARTICS, "optimal"),
        ("scalar_nonlinear", QUARTICS, "suboptimal"),
        ("shallow_wells", ADDITIVE, "optimal"),
        ("hjb_log", {**ADDITIVE, "degree": 2}, "optimal"),
    ):
        yield f"`{name}`", f"`{drift}`", *errors(name, estimators, basis, drift)


def kick() -> Rows:
    yield "Drift on `obstacle`", "Taylor noiseless", "EM noiseless"
    for drift in ("optimal", "kick", "zero_control"):
        yield f"`{drift}`", *errors("obstacle", PAPER[::2], QUARTICS, drift)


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
            floor = Path(out, "data", "compare.csv").read_text().split(",")[-1]
        yield f"`{name}`", f"{time:.0f} s", f"{memory:.1f} GB", number(float(floor), 2)


PARTS: list[Callable[[], Rows]] = [penalty, schemes, kick, agreement, no_truth]

if __name__ == "__main__":
    for part in PARTS:
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            header, *rows = part()
            print(markdown_table(header, rows), flush=True)
