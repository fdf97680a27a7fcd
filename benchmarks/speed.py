"""Measures fkrepro beside its baselines, in one run. Name parts to run only those.

python benchmarks/speed.py [fig2] [workers] [additive] [diagonal] [grid] [dimensions] [growth]
    [waste] [commands]
"""

import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import product
from timeit import timeit
from typing import Any, NamedTuple, TypeVar
from unittest.mock import patch

import discrete_dp
import earlier_release
import numpy as np
import plain_loop
import psutil
from threadpoolctl import threadpool_info

import fkrepro as fk
from fkrepro.core.accuracy import box_region
from fkrepro.core.paths import batch_of
from fkrepro.execution.engine import Engine
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.least_squares import LeastSquares
from fkrepro.results.columns import PAPER
from fkrepro.results.table import DIVERGED
from fkrepro.runtime.process import one_blas_thread
from fkrepro.studies.scoring import run_sweep
from fkrepro.studies.sweep import Piece, Sweep

Part = TypeVar("Part", bound=Callable[[], object])

# V₀(x₀) of the scalar problem: the limit of grids of 1,501 to 12,001 points, at second order.
SCALAR_VALUE = 402.1748


class Row(NamedTuple):
    """One row of the printed table: what was measured, its baseline, and how they compare."""

    work: str
    measured: str
    against: str = ""
    ratio: str = ""


class Paired(NamedTuple):
    """The median seconds of two pieces of work, and the median of the first's over the second's."""

    first: float
    second: float
    ratio: float


class Usage(NamedTuple):
    """The time of a process, and the peak memory of it and its workers together."""

    seconds: float
    gigabytes: float


def seconds(work: Callable[[], object]) -> float:
    """Return the time on the clock that one call of ``work`` takes."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def paired(first: Callable[[], object], second: Callable[[], object], pairs: int) -> Paired:
    """Time two pieces of work in turn, ``pairs`` times each, which evens out a noisy machine."""
    first_times, second_times = np.transpose(
        [(seconds(first), seconds(second)) for _ in range(pairs)]
    )
    return Paired(
        first=float(np.median(first_times)),
        second=float(np.median(second_times)),
        ratio=float(np.median(first_times / second_times)),
    )


def peak_megabytes(work: Callable[[], object]) -> float:
    """Return the most memory that Python and NumPy hold at one time for a call of ``work``."""
    tracemalloc.start()
    work()
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak_bytes / 1e6


def time_and_memory(
    title: str,
    work: Callable[[], object],
    baseline: Callable[[], object],
    baseline_repeats: int = 1,
) -> Row:
    """Return the row that compares the time and the memory of ``work`` with a ``baseline``'s.

    A short baseline is timed over ``baseline_repeats`` calls, so that both sides last as long.
    """
    times = paired(work, partial(timeit, baseline, number=baseline_repeats), pairs=7)
    memory = peak_megabytes(work)
    baseline_memory = peak_megabytes(baseline)
    return Row(
        work=title,
        measured=f"{times.first:.2f} s, {memory:.0f} MB",
        against=f"{times.second / baseline_repeats:.2f} s, {baseline_memory:.0f} MB",
        ratio=f"time {times.ratio * baseline_repeats:.1f}×, memory {memory / baseline_memory:.1f}×",
    )


def run_command(*arguments: str) -> Usage:
    """Run ``fkrepro`` with these arguments in a new process, and return its time and memory."""
    start = time.perf_counter()
    peak_bytes = 0
    process = psutil.Popen([sys.executable, "-m", "fkrepro", *arguments], stdout=subprocess.DEVNULL)
    while True:
        with suppress(psutil.Error):  # a worker may end while we look at it
            family = [process, *process.children(recursive=True)]
            peak_bytes = max(peak_bytes, sum(member.memory_info().rss for member in family))
        with suppress(psutil.TimeoutExpired):
            if process.wait(timeout=0.25) != 0:
                raise SystemExit(f"fkrepro {' '.join(arguments)} failed")
            return Usage(seconds=time.perf_counter() - start, gigabytes=peak_bytes / 1e9)


def fig2() -> Iterator[Row]:
    """Yield the time of Figure 2's sweep, against that of a plain loop.

    Both sides sample, fit and measure errors, in this process. The loop does only one trial.
    """
    problem = fk.make_problem("scalar_nonlinear")
    truth = fk.ground_truth(problem)
    region = box_region(problem, truth)
    estimators = {name: fk.make_estimator(name) for name in PAPER}
    bases = tuple(fk.make_basis("chebyshev", degree=degree) for degree in range(2, 10))
    samples = tuple(2**k for k in range(4, 13))
    drifts = ("optimal", "suboptimal")
    sweep = Sweep(problem, estimators, bases, drifts=drifts, samples=samples, trials=20, seed=0)
    reference = plain_loop.region_arrays(truth, fk.ConfidenceRegion(region), problem.steps)
    # Both sides' errors in the first trial, by drift, estimator, basis size and sample count.
    batched_errors: dict[tuple[object, ...], float] = {}
    loop_errors = {}

    def batched() -> None:
        table = run_sweep(sweep, truth.policy, region, Engine(progress=False)).where(trial=0)
        cells = table.select(["drift", "estimator", "basis_size", "samples"])
        batched_errors.update(zip(cells, table["rae"], strict=True))

    def loop() -> None:
        for drift, count in product(drifts, samples):
            paths = sweep.paths(truth.policy, Piece(drift, count, trials=range(1)))
            steps, terminal_costs = plain_loop.plain_steps(paths)
            for name, size in product(PAPER, sweep.sizes):
                with np.errstate(all="ignore"):
                    rae = plain_loop.mean_rae(steps, terminal_costs, name, size, reference)
                loop_errors[drift, name, size, count] = rae

    times = paired(loop, batched, pairs=3)
    distance = max(
        abs(rae / batched_errors[cell] - 1) for cell, rae in loop_errors.items() if rae < DIVERGED
    )
    yield Row(
        work="Figure 2's sweep",
        measured=f"{times.second:.1f} s",
        against=f"a plain loop, {times.first * sweep.trials:.0f} s; results within {distance:.0e}",
        ratio=f"{times.ratio * sweep.trials:.1f}× faster",
    )


def workers() -> Iterator[Row]:
    """Yield the time of the command ``fig2`` with two workers, against that with one."""
    with tempfile.TemporaryDirectory() as out:
        run = partial(run_command, "fig2", f"out={out}")
        times = paired(partial(run, "workers=1"), partial(run, "workers=2"), pairs=3)
    yield Row(
        work="`fig2 workers=2`",
        measured=f"{times.second:.1f} s",
        against=f"1 worker, {times.first:.1f} s",
        ratio=f"{times.ratio:.2f}× faster",
    )


def additive() -> Iterator[Row]:
    """Yield the time of a pass on the additive basis against a plain loop's, and its memory."""
    basis = fk.make_basis("additive", degree=4)
    taylor = fk.make_estimator("taylor_noiseless")

    def sample(problem: fk.Problem) -> fk.Paths:
        policy = fk.ground_truth(problem).policy
        return fk.sample_paths(problem, policy, drift="zero_control", samples=2000)

    problem = fk.make_problem("shallow_wells", dim=50)
    paths = sample(problem)

    def ours() -> float:
        return float(fk.backward_pass(paths, taylor, basis)(0, problem.x0))

    def loop() -> float:
        steps, terminal_costs = plain_loop.plain_steps(batch_of(paths))
        return plain_loop.additive_value(steps, terminal_costs, degree=4)

    distance = abs(ours() / loop() - 1)
    times = paired(ours, loop, pairs=7)
    yield Row(
        work="`additive` pass, 50-D",
        measured=f"{times.first:.2f} s",
        against=f"a plain loop that uses the structure, {times.second:.2f} s; "
        f"results within {distance:.0e}",
        ratio=f"{times.ratio:.2f}× as long",
    )
    larger = fk.make_problem("shallow_wells", dim=100)
    memory = peak_megabytes(lambda: fk.backward_pass(sample(larger), taylor, basis))
    yield Row(work="the same in 100-D, with its paths", measured=f"{memory:.0f} MB")


def diagonal() -> Iterator[Row]:
    """Yield the time and memory of paths and a pass with σ(x) = 0.2x, against a constant σ."""
    basis = fk.make_basis("additive", degree=2)

    def sample_and_fit(diffusion: float | Callable[..., Array], estimator: str) -> None:
        basket = fk.Problem(
            x0=np.ones(100),
            horizon=1,
            steps=10,
            drift=lambda t, x, u: u * x,
            diffusion=diffusion,
            running_cost=lambda t, x, u: u[..., 0] ** 2,
            terminal_cost=lambda x: np.square(x).sum(axis=-1),
            control_bounds=([-1], [1]),
        )
        paths = fk.sample_paths(basket, lambda i, x: np.zeros((len(x), 1)), samples=1000)
        fk.backward_pass(paths, fk.make_estimator(estimator), basis)

    for estimator in ("taylor_noiseless", "exact_expectation"):
        proportional = partial(sample_and_fit, lambda t, x: 0.2 * x, estimator)
        constant = partial(sample_and_fit, 0.2, estimator)
        title = f"`{estimator}` in 100-D with its paths, σ(x) = 0.2x against a constant σ"
        yield time_and_memory(title, proportional, baseline=constant)


def grid() -> Iterator[Row]:
    """Yield the time and error of the scalar problem's ground truth, against QuantEcon's."""
    problem = fk.make_problem("scalar_nonlinear")
    values = {}

    def ours() -> None:
        values["ours"] = float(fk.ground_truth(problem).value(0, problem.x0))

    def theirs(rule: discrete_dp.Rule) -> None:
        values["theirs"] = discrete_dp.initial_value(problem, states=2001, controls=401, rule=rule)

    for rule in (discrete_dp.gaussian, discrete_dp.quadrature):
        discrete_dp.initial_value(problem, states=201, controls=5, rule=rule)  # compiles its loops
        times = paired(partial(theirs, rule), ours, pairs=3)
        errors = {side: abs(value / SCALAR_VALUE - 1) for side, value in values.items()}
        yield Row(
            work="scalar ground truth",
            measured=f"{times.second:.2g} s, error {errors['ours']:.0e}",
            against=f"`DiscreteDP` with {rule.__name__} transitions, {times.first:.2g} s, "
            f"error {errors['theirs']:.0e}",
            ratio=f"{times.ratio:.1f}× faster",
        )


def random_problem(n: int, steps: int) -> fk.Problem:
    """Return a linear-quadratic problem with ``n`` states, two controls and random matrices."""
    rng = np.random.default_rng(n)
    a = rng.normal(size=(n, n)) / n**0.5
    b = rng.normal(size=(n, 2)) / n**0.5
    mixing = rng.normal(size=(n, n)) / n**0.5
    return fk.make_problem(
        "linear_quadratic",
        x0=np.ones(n),
        horizon=1,
        steps=steps,
        A=a,
        B=b,
        sigma=np.eye(n) + mixing / 4,
        Q=np.eye(n),
        R=np.eye(2),
        Qf=np.eye(n),
        suboptimal_gain=-b.T,
    )


def pass_and_solves(work: Callable[[], object]) -> tuple[float, float]:
    """Return the seconds that ``work`` takes, and those that it spends in least squares."""
    durations = []

    def timed(method: Callable[..., object]) -> Callable[..., object]:
        def wrapper(*arguments: Any, **keywords: Any) -> object:
            start = time.perf_counter()
            result = method(*arguments, **keywords)
            durations.append(time.perf_counter() - start)
            return result

        return wrapper

    with (
        patch.object(LeastSquares, "__init__", timed(LeastSquares.__init__)),
        patch.object(LeastSquares, "solve", timed(LeastSquares.solve)),
    ):
        total = seconds(work)
    return total, sum(durations)


def dimensions() -> Iterator[Row]:
    """Yield the time of the slowest estimator's pass against that of its solves, in 4 to 16-D."""
    basis = fk.make_basis("chebyshev", degree=2)
    for n in (4, 8, 16):
        problem = random_problem(n, steps=50)
        policy = fk.ground_truth(problem).policy
        paths = fk.sample_paths(problem, policy, drift="suboptimal", samples=4096)
        medians = []
        for name in PAPER:
            work = partial(fk.backward_pass, paths, fk.make_estimator(name), basis)
            medians.append(tuple(np.median([pass_and_solves(work) for _ in range(5)], axis=0)))
        whole, solves = max(medians)
        yield Row(
            work=f"slowest estimator's pass, {n}-D, 50 steps",
            measured=f"{whole:.3f} s",
            against=f"its solves, {solves:.3f} s",
            ratio=f"{whole / solves:.1f}× as long",
        )


def sweep_of(samples: int = 8192, steps: int = 20, trials: int = 2) -> Callable[[], object]:
    """Return a function that runs the paper's estimators on a 2-D problem, at these sizes."""
    problem = random_problem(2, steps)
    truth = fk.ground_truth(problem)
    region = box_region(problem, truth, paths=100)
    sweep = Sweep(
        problem=problem,
        estimators={name: fk.make_estimator(name) for name in PAPER},
        bases=(fk.make_basis("chebyshev", degree=3),),
        drifts=("suboptimal",),
        samples=(samples,),
        trials=trials,
        seed=0,
    )
    return partial(run_sweep, sweep, truth.policy, region, Engine(progress=False))


def growth() -> Iterator[Row]:
    """Yield how a sweep's time and memory grow with ten times the samples, steps or trials."""
    small = sweep_of()
    for key, size in {"samples": 81_920, "steps": 200, "trials": 20}.items():
        large = sweep_of(**{key: size})
        yield time_and_memory(f"a sweep with 10× the {key}", large, small, baseline_repeats=10)


def waste() -> Iterator[Row]:
    """Yield the cost of jobs that invite needless work, here and in another release."""
    for work, program in earlier_release.PROGRAMS.items():
        now, *earlier = earlier_release.median_costs(program)
        yield Row(work=work, measured=str(now), against="".join(map(str, earlier)))


def commands() -> Iterator[Row]:
    """Yield the time and memory of the commands ``reproduce`` and ``leaderboard``."""
    with tempfile.TemporaryDirectory() as out:
        for command in ("reproduce", "leaderboard edition=3"):
            name, *settings = command.split()
            usage = run_command(name, *settings, f"out={out}/{name}")
            measured = f"{usage.seconds:.0f} s, {usage.gigabytes:.2f} GB"
            yield Row(work=f"`{command}`, two cores", measured=measured)


def chosen_parts(parts: Sequence[Part]) -> list[Part]:
    """Return those of the functions ``parts`` that the command line names, or else all of them."""
    by_name = {part.__name__: part for part in parts}
    names = sys.argv[1:] or list(by_name)
    if unknown := set(names) - set(by_name):
        raise SystemExit(f"Unknown parts {sorted(unknown)}. Choose from: {', '.join(by_name)}.")
    return [by_name[name] for name in names]


def main() -> None:
    """Run the chosen parts on one thread, and print their rows as a Markdown table."""
    parts = chosen_parts(
        [fig2, workers, additive, diagonal, grid, dimensions, growth, waste, commands]
    )
    blas = next(pool for pool in threadpool_info() if pool["user_api"] == "blas")
    print(f"BLAS: {blas['internal_api']} {blas['version']}, kernel {blas.get('architecture')}\n")
    print("| Work | Measured | Against | Ratio |\n|---|---|---|---|")
    with one_blas_thread():
        for part in parts:
            for row in part():
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
