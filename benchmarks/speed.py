"""Measures fkrepro beside its baselines, in one run. Name parts to run only those.

python benchmarks/speed.py [fig2] [workers] [additive] [grid] [dimensions] [growth] [commands]
"""

import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import product
from timeit import timeit
from typing import Any
from unittest.mock import patch

import discrete_dp
import numpy as np
import plain_loop
import psutil
from threadpoolctl import threadpool_info

import fkrepro as fk
from fkrepro.core.accuracy import box_region
from fkrepro.core.paths import batch_of
from fkrepro.execution.engine import Engine
from fkrepro.numerics.least_squares import LeastSquares
from fkrepro.results.columns import PAPER
from fkrepro.results.table import DIVERGED
from fkrepro.runtime.process import one_blas_thread
from fkrepro.studies.scoring import run_sweep
from fkrepro.studies.sweep import Piece, Sweep

Rows = Iterator[tuple[str, str, str, str]]
# The limit of grids of 1,501 to 12,001 points, which converge at second order.
SCALAR_VALUE = 402.1748


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def paired(first: Callable[[], object], second: Callable[[], object], pairs: int) -> list[float]:
    """The median seconds of each, and their median ratio. Turns even out a noisy machine."""
    times = np.array([(seconds(first), seconds(second)) for _ in range(pairs)])
    return [*np.median(times, axis=0), np.median(times[:, 0] / times[:, 1])]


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


def fig2() -> Rows:
    """Both sides sample, fit and measure errors, in this process. The loop does one trial."""
    problem = fk.make_problem("scalar_nonlinear")
    truth = fk.ground_truth(problem)
    region = box_region(problem, truth)
    estimators = {name: fk.make_estimator(name) for name in PAPER}
    bases = tuple(fk.make_basis("chebyshev", degree=degree) for degree in range(2, 10))
    samples = tuple(2**k for k in range(4, 13))
    sweep = Sweep(problem, estimators, bases, ("optimal", "suboptimal"), samples, 20, seed=0)
    arrays = plain_loop.region_arrays(truth, fk.ConfidenceRegion(region), problem.steps)
    ours, theirs = {}, {}

    def batched() -> None:
        rows = run_sweep(sweep, truth.policy, region, Engine(progress=False)).rows
        ours.update({row[:5]: row[5] for row in rows})

    def loop() -> None:
        for drift, count in product(sweep.drifts, samples):
            paths = plain_loop.plain_steps(sweep.paths(truth.policy, Piece(drift, count, range(1))))
            for name, size in product(PAPER, sweep.sizes):
                with np.errstate(all="ignore"):
                    theirs[drift, name, size, count, 0] = plain_loop.mean_rae(
                        *paths, name, size, arrays
                    )

    one_trial, whole, ratio = paired(loop, batched, 3)
    distance = max(abs(rae / ours[cell] - 1) for cell, rae in theirs.items() if rae < DIVERGED)
    against = f"a plain loop, {one_trial * sweep.trials:.0f} s; results within {distance:.0e}"
    yield "Figure 2's sweep", f"{whole:.1f} s", against, f"{ratio * sweep.trials:.1f}× faster"


def workers() -> Rows:
    with tempfile.TemporaryDirectory() as out:
        runs = [partial(command, "fig2", f"workers={count}", f"out={out}") for count in (1, 2)]
        one, two, ratio = paired(runs[0], runs[1], 3)
    yield "`fig2 workers=2`", f"{two:.1f} s", f"1 worker, {one:.1f} s", f"{ratio:.2f}× faster"


def additive() -> Rows:
    def passes(dim: int) -> tuple[Callable[[], float], Callable[[], float]]:
        problem = fk.make_problem("shallow_wells", dim=dim)
        policy, basis = fk.ground_truth(problem).policy, fk.make_basis("additive", degree=4)
        paths = fk.sample_paths(problem, policy, drift="zero_control", samples=2000)
        taylor = fk.make_estimator("taylor_noiseless")
        return (
            lambda: float(fk.backward_pass(paths, taylor, basis)(0, problem.x0)),
            lambda: plain_loop.additive_value(*plain_loop.plain_steps(batch_of(paths)), degree=4),
        )

    ours, loop = passes(50)
    distance = abs(ours() / loop() - 1)
    whole, plain, ratio = paired(ours, loop, 7)
    against = f"a plain loop that uses the structure, {plain:.2f} s; results within {distance:.0e}"
    yield "`additive` pass, 50-D", f"{whole:.2f} s", against, f"{ratio:.2f}× as long"
    memory = peak_megabytes(lambda: passes(100)[0]())
    yield "the same in 100-D, with its paths", f"{memory:.0f} MB", "", ""


def grid() -> Rows:
    problem = fk.make_problem("scalar_nonlinear")
    errors = {}

    def solve(name: str, method: Callable[[], float]) -> None:
        errors[name] = f"error {abs(method() / SCALAR_VALUE - 1):.0e}"

    ours = partial(solve, "ours", lambda: float(fk.ground_truth(problem).value(0, problem.x0)))
    for rule in (discrete_dp.gaussian, discrete_dp.quadrature):
        discrete_dp.initial_value(problem, 201, 5, rule)  # compiles QuantEcon's loops
        theirs = partial(discrete_dp.initial_value, problem, 2001, 401, rule)
        slow, fast, ratio = paired(partial(solve, "theirs", theirs), ours, 3)
        against = f"`DiscreteDP` with {rule.__name__} transitions, {slow:.2g} s, {errors['theirs']}"
        yield (
            "scalar ground truth",
            f"{fast:.2g} s, {errors['ours']}",
            against,
            f"{ratio:.1f}× faster",
        )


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
        return seconds(work), sum(spent)


def dimensions() -> Rows:
    basis = fk.make_basis("chebyshev", degree=2)
    for n in (4, 8, 16):
        problem = random_problem(n, steps=50)
        policy = fk.ground_truth(problem).policy
        paths = fk.sample_paths(problem, policy, drift="suboptimal", samples=4096)
        passes = [partial(fk.backward_pass, paths, fk.make_estimator(e), basis) for e in PAPER]
        medians = (np.median([pass_and_solves(work) for _ in range(5)], axis=0) for work in passes)
        whole, solves = max(map(tuple, medians))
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
    region = box_region(problem, truth, paths=100)
    estimators = {name: fk.make_estimator(name) for name in PAPER}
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
        # Ten small runs take turns with one large one, so that both sides last as long.
        slow, ten, ratio = paired(large, partial(timeit, small, number=10), 7)
        memory, more_memory = peak_megabytes(small), peak_megabytes(large)
        yield (
            f"a sweep with 10× the {key}",
            f"{slow:.2f} s, {more_memory:.0f} MB",
            f"{ten / 10:.2f} s, {memory:.0f} MB",
            f"time {10 * ratio:.1f}×, memory {more_memory / memory:.1f}×",
        )


def commands() -> Rows:
    with tempfile.TemporaryDirectory() as out:
        for name in ("reproduce", "leaderboard"):
            took, memory = command(name, f"out={out}/{name}")
            yield f"`{name}`, two cores", f"{took:.0f} s, {memory:.2f} GB", "", ""


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (fig2, workers, additive, grid, dimensions, growth, commands)
    }
    if unknown := set(sys.argv[1:]) - set(parts):
        raise SystemExit(f"Unknown parts {sorted(unknown)}. Choose from: {', '.join(parts)}.")
    blas = next(pool for pool in threadpool_info() if pool["user_api"] == "blas")
    print(f"BLAS: {blas['internal_api']} {blas['version']}, kernel {blas.get('architecture')}\n")
    print("| Work | Measured | Against | Ratio |\n|---|---|---|---|")
    with one_blas_thread():
        for name in sys.argv[1:] or parts:
            for row in parts[name]():
                print(f"| {' | '.join(row)} |", flush=True)
