"""Measures fkrepro beside its baselines, in one run. Name parts to run only those.

python benchmarks/speed.py [fig2] [grid] [dimensions] [growth] [reproduce]
"""

import csv
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from timeit import timeit
from typing import Any
from unittest.mock import patch

import discrete_dp
import numpy as np
import plain_loop
import psutil

import fkrepro as fk
from fkrepro.execution.engine import Engine
from fkrepro.numerics.least_squares import LeastSquares
from fkrepro.numerics.threads import one_blas_thread
from fkrepro.results.table import DIVERGED
from fkrepro.studies.sweep import Piece, Sweep, run_sweep

Rows = Iterator[tuple[str, str, str, str]]
ESTIMATORS = ("taylor_noiseless", "taylor_reestimate", "em_noiseless", "em_noisy")
# The limit of grids of 1,501 to 12,001 points, which converge at second order.
SCALAR_VALUE = 402.1748


def best_time(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def command(*arguments: str) -> tuple[float, float]:
    """The seconds of a whole fkrepro process, and the peak GB of it and its workers together."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen([sys.executable, "-m", "fkrepro", *arguments], stdout=subprocess.DEVNULL)
    while True:
        with suppress(psutil.Error):
            peak = max(peak, sum(p.memory_info().rss for p in [process, *process.children(True)]))
        with suppress(psutil.TimeoutExpired):
            if process.wait(0.25):
                raise SystemExit(f"fkrepro {' '.join(arguments)} failed")
            return time.perf_counter() - start, peak / 1e9


def plain_trial(cells: list[dict[str, str]]) -> tuple[float, float]:
    """The plain loop's seconds for trial 0, and its largest relative distance from ``cells``."""
    problem = fk.make_problem("scalar_nonlinear")
    truth = fk.ground_truth(problem)
    region = plain_loop.region_arrays(truth, fk.confidence_region(problem, truth), problem.steps)
    sweep = Sweep(problem, {}, (fk.make_basis("chebyshev"),), ("optimal",), (16,), 1, seed=0)
    pieces = {(cell["drift"], cell["samples"]) for cell in cells}
    start, distance = time.perf_counter(), 0.0
    paths = {(d, m): sweep.paths(truth.policy, Piece(d, int(m), range(1))) for d, m in pieces}
    for cell in cells:
        batch, size = paths[cell["drift"], cell["samples"]], int(cell["basis_size"])
        with np.errstate(all="ignore"):
            rae = plain_loop.mean_rae(batch, cell["estimator"], size, *region)
        if rae < DIVERGED:
            distance = max(distance, abs(rae / float(cell["rae"]) - 1))
    return time.perf_counter() - start, distance


def fig2() -> Rows:
    with tempfile.TemporaryDirectory() as out:
        runs = [
            [command("fig2", f"workers={w}", f"out={out}")[0] for w in (1, 2)] for _ in range(3)
        ]
        cells = list(csv.DictReader(Path(out, "data", "fig2.csv").read_text().splitlines()))
    one, two = np.min(runs, axis=0)
    first = [cell for cell in cells if cell["trial"] == "0"]
    seconds, distance = plain_trial(first)
    plain = seconds * len(cells) / len(first)
    against = f"plain loop, {plain:.0f} s; results within {distance:.0e}"
    yield "`fig2 workers=1`", f"{one:.1f} s", against, f"{plain / one:.0f}× faster"
    yield "`fig2 workers=2`", f"{two:.1f} s", "1 worker", f"{one / two:.2f}× faster"


def grid() -> Rows:
    problem = fk.make_problem("scalar_nonlinear")

    def measure(solve: Callable[[], float], repeats: int) -> tuple[float, str]:
        values = []
        seconds = best_time(lambda: values.append(solve()), repeats)
        return seconds, f"{seconds:.2g} s, error {abs(values[0] / SCALAR_VALUE - 1):.0e}"

    ours, measured = measure(lambda: float(fk.ground_truth(problem).value(0, problem.x0)), 3)
    for rule in (discrete_dp.gaussian, discrete_dp.quadrature):
        discrete_dp.initial_value(problem, 201, 5, rule)  # compiles QuantEcon's loops
        theirs, against = measure(partial(discrete_dp.initial_value, problem, 2001, 401, rule), 2)
        against = f"`DiscreteDP` with {rule.__name__} transitions, {against}"
        yield "scalar ground truth", measured, against, f"{theirs / ours:.0f}× faster"


def random_problem(n: int, steps: int) -> fk.Problem:
    rng, eye = np.random.default_rng(n), np.eye(n)
    a, b, mixing = (rng.normal(size=(n, k)) / n**0.5 for k in (n, 2, n))
    costs = {"Q": eye, "R": np.eye(2), "Qf": eye}
    options = {"x0": np.ones(n), "horizon": 1, "steps": steps, "sigma": eye + mixing / 4, **costs}
    return fk.make_problem("linear_quadratic", A=a, B=b, suboptimal_gain=-b.T, **options)


def pass_and_solves(work: Callable[[], object]) -> tuple[float, float]:
    """The seconds of a pass, and of its factorisations and solves."""
    spent = []

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*arguments: Any) -> Any:
            start, result = time.perf_counter(), method(*arguments)
            spent.append(time.perf_counter() - start)
            return result

        return wrapper

    methods: Any = {name: timed(getattr(LeastSquares, name)) for name in ("__init__", "solve")}
    with patch.multiple(LeastSquares, **methods):
        return best_time(work, 1), sum(spent)


def dimensions() -> Rows:
    basis = fk.make_basis("chebyshev", degree=2)
    for n in (4, 8, 16):
        problem = random_problem(n, steps=50)
        policy = fk.ground_truth(problem).policy
        paths = fk.sample_paths(problem, policy, drift="suboptimal", samples=4096)
        passes = [partial(fk.backward_pass, paths, fk.make_estimator(e), basis) for e in ESTIMATORS]
        whole, solves = max(min(pass_and_solves(work) for _ in range(5)) for work in passes)
        work = f"slowest estimator's pass, {n}-D, 50 steps"
        yield (
            work,
            f"{whole:.3f} s",
            f"its solves, {solves:.3f} s",
            f"{whole / solves:.1f}× as long",
        )


def sweep_of(samples: int = 8192, steps: int = 20, trials: int = 2) -> Callable[[], object]:
    problem = random_problem(2, steps)
    truth = fk.ground_truth(problem)
    region = fk.confidence_region(problem, truth, paths=100)
    estimators = {name: fk.make_estimator(name) for name in ESTIMATORS}
    bases = (fk.make_basis("chebyshev", degree=3),)
    sweep = Sweep(problem, estimators, bases, ("suboptimal",), (samples,), trials, seed=0)
    return partial(run_sweep, sweep, truth.policy, region, Engine(progress=False))


def peak_megabytes(work: Callable[[], object]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def growth() -> Rows:
    small = sweep_of()
    for key, size in (("samples", 81_920), ("steps", 200), ("trials", 20)):
        large = sweep_of(**{key: size})
        # Ten small runs take turns with one large one, so that a noisy machine slows both alike.
        turns = [(timeit(small, number=10) / 10, timeit(large, number=1)) for _ in range(7)]
        seconds, more_seconds = np.median(turns, axis=0)
        memory, more_memory = peak_megabytes(small), peak_megabytes(large)
        yield (
            f"a sweep with 10× the {key}",
            f"{more_seconds:.2f} s, {more_memory:.0f} MB",
            f"{seconds:.2f} s, {memory:.0f} MB",
            f"time {more_seconds / seconds:.1f}×, memory {more_memory / memory:.1f}×",
        )


def reproduce() -> Rows:
    with tempfile.TemporaryDirectory() as out:
        runs = [command(name, f"out={out}") for name in ("table1", "fig1", "fig2", "fig3")]
        seconds, memory = sum(run[0] for run in runs), max(run[1] for run in runs)
        yield "Table 1 and Figures 1 to 3", f"{seconds:.0f} s, {memory:.2f} GB", "", ""
        seconds, memory = command("reproduce", f"out={out}")
        yield "`reproduce`", f"{seconds:.0f} s, {memory:.2f} GB", "", ""


if __name__ == "__main__":
    parts = {part.__name__: part for part in (fig2, grid, dimensions, growth, reproduce)}
    if unknown := set(sys.argv[1:]) - set(parts):
        raise SystemExit(f"Unknown parts {sorted(unknown)}. Choose from: {', '.join(parts)}.")
    print("| Work | Measured | Against | Ratio |\n|---|---|---|---|")
    with one_blas_thread():
        for name in sys.argv[1:] or parts:
            for row in parts[name]():
                print(f"| {' | '.join(row)} |", flush=True)
