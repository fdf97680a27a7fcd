"""Estimates the memory and time of a job before it starts, and refuses one that is absurd.

A job is made of a few kinds of work, and each has a function here that returns its `Size`. An entry
point adds up those that it will do, and calls `Size.require` before its first large allocation.

Memory is estimated closely. Time is a lower bound for a fast core, so that we never refuse a job
that could end. Both are whole numbers, which cannot overflow however absurd the job is.
"""

from __future__ import annotations

import sys
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import psutil

from fkrepro import validation
from fkrepro.core.fitting.evaluators import StructuredEvaluator
from fkrepro.core.fitting.space import Space
from fkrepro.core.problem import Problem, compact_noise_matrix, resting_control
from fkrepro.errors import FkreproError
from fkrepro.numerics.diagonal import Diagonal

_FLOAT_BYTES = 8
_GIB = 2**30
_DAY_NANOSECONDS = 24 * 3600 * 10**9

# A job that takes this long on a fast core, by our lower bound, takes months in practice.
_MOST_DAYS = 7
# Along even one path, so many calls of the drift take a quarter of an hour, and jobs need many.
_TOO_MANY_DRIFT_CALLS = 10**8
# A message gives no figure above this one, which says no less.
_LARGEST_SHOWN = 10**12

# Python's overhead in one checked call of a user's function.
_CALL_NANOSECONDS = 2000
# Drawing one normal number, and moving one state by it.
_DRAW_NANOSECONDS = 5
# Python's overhead in one step of a backward pass.
_FIT_NANOSECONDS = 50_000
# Sampling, fitting and judging one policy, on the smallest of problems.
_ITERATION_NANOSECONDS = 10**6
# A fast core does no more multiplications than this in a nanosecond, within a matrix product.
_PRODUCTS_PER_NANOSECOND = 50

# A step of a rollout holds about this many arrays of floats for each state and each control.
_ROLLOUT_ARRAYS = 8
# Factorising a regression holds about this many matrices of the basis's size squared.
_FACTORISATION_MATRICES = 8
# Building and vetting a problem holds at least this many matrices of the number of states squared.
_PROBLEM_MATRICES = 12
# We cannot know a model's memory. This many numbers for each sample is what `network` needs.
_MODEL_NUMBERS_PER_SAMPLE = 1000
# One cell of a table takes this much, as a Python object and then as text.
_CELL_BYTES = 75
# A worker takes this much that it cannot share, once it has imported NumPy and fkrepro.
_WORKER_BYTES = 30 * 2**20


@dataclass(frozen=True)
class Size:
    """What some work needs: the bytes of ``memory`` at its peak, and at least ``nanoseconds``."""

    memory: int = 0
    nanoseconds: int = 0

    def __add__(self, other: Size) -> Size:
        """Return the sum of both memories and of both times, as for work that frees nothing."""
        return Size(self.memory + other.memory, self.nanoseconds + other.nanoseconds)

    def repeated(self, times: int) -> Size:
        """Return the size of this work done ``times`` times in a row, in the same memory."""
        return Size(self.memory, self.nanoseconds * times)

    def fits_in_memory(self) -> bool:
        """Return whether this process can get the memory for the work."""
        return self.memory <= _free_bytes(processes=1)

    def require(self, what: str, remedy: str, *, processes: int = 1) -> None:
        """Raise unless this machine can do the work, when it is shared among ``processes``.

        The error starts with ``what``, which names the work and its settings, and ends with the
        ``remedy``.
        """
        free = _free_bytes(processes)
        if self.memory > free:
            raise FkreproError(
                f"{what} needs {_roughly(self.memory, _GIB)} GiB of memory, and "
                f"{free / _GIB:,.1f} GiB is free. {remedy}"
            )
        elapsed = self.nanoseconds // processes
        if elapsed > _MOST_DAYS * _DAY_NANOSECONDS:
            days = min(elapsed // _DAY_NANOSECONDS, _LARGEST_SHOWN)
            raise FkreproError(f"{what} would take more than {days:,} days. {remedy}")


def largest(sizes: Iterable[Size]) -> Size:
    """Return that one of ``sizes`` which needs the most memory."""
    return max(sizes, key=lambda size: size.memory)


def of_walk(problem: Problem, paths: int) -> Size:
    """Return the memory and time needed to simulate ``paths`` paths, without storing them."""
    numbers = paths * problem.state_dim
    per_call = _CALL_NANOSECONDS + numbers  # we count one nanosecond for each number
    per_step = _drift_calls_per_step(problem) * per_call + _DRAW_NANOSECONDS * numbers
    components = problem.state_dim + problem.control_dim
    return Size(
        memory=_FLOAT_BYTES * _ROLLOUT_ARRAYS * paths * components,
        nanoseconds=problem.steps * per_step,
    )


def of_floats(count: int) -> Size:
    """Return the memory needed to store ``count`` floats in arrays."""
    return Size(memory=_FLOAT_BYTES * count)


def of_paths(problem: Problem, samples: int) -> Size:
    """Return the memory and time needed to sample and store the paths of one trial."""
    n = problem.state_dim
    numbers_per_step = 4 * n + problem.control_dim + 1  # X, W, F and K, then u, then L
    numbers_per_step += _noise_numbers(problem)
    stored = of_floats(samples * (problem.steps + 1) * numbers_per_step)
    return Size(stored.memory, of_walk(problem, samples).nanoseconds)


def of_region(problem: Problem, paths: int, kept_steps: int) -> Size:
    """Return the memory and time to simulate ``paths`` paths, and store ``kept_steps`` steps."""
    return of_walk(problem, paths) + of_floats(paths * problem.state_dim * kept_steps)


def of_factorisation(functions: int) -> Size:
    """Return the memory needed to factorise a regression on this number of basis ``functions``."""
    return of_floats(_FACTORISATION_MATRICES * functions**2)


def of_backward_pass(
    problem: Problem, space: Space, samples: int, *, own_fit: bool = False
) -> Size:
    """Return the memory and time that one trial's backward pass needs, apart from its paths.

    ``own_fit`` says that an estimator has the method ``fit``, and so may keep a model of its own.
    """
    # The factors 6, 16, 3 and 4 below count the arrays of each shape that are in memory at once.
    n = space.dim
    functions = space.size  # the number of basis functions
    basis_values = 6 * functions * samples
    if isinstance(space.evaluator, StructuredEvaluator):
        hessian_entries = space.evaluator.pattern.shape[1]  # those that can be other than zero
        derivatives = 16 * samples * hessian_entries
    else:
        per_fit_and_sample = (n + 1) ** 2  # room for a value, a gradient and a Hessian
        differentiation_matrices = n * functions**2
        derivatives = 3 * samples * len(space.sizes) * per_fit_and_sample + differentiation_matrices
    floats = basis_values + derivatives
    if space.is_regressor or own_fit:
        whole_hessians = 4 * n * n
        kept_by_models = problem.steps * (n + 2)  # each step's model may keep its samples
        floats += samples * (whole_hessians + _MODEL_NUMBERS_PER_SAMPLE + kept_by_models)

    products = samples * functions**2  # the multiplications of a least-squares fit
    # In nanoseconds: a fixed overhead, one for each value of the basis, and the multiplications.
    per_step = _FIT_NANOSECONDS + samples * functions + products // _PRODUCTS_PER_NANOSECOND
    time = Size(nanoseconds=problem.steps * per_step)
    return of_floats(floats) + of_factorisation(functions) + time


def of_table(rows: int, columns: int) -> Size:
    """Return the memory needed for a table of results with so many ``rows`` and ``columns``."""
    return Size(memory=_CELL_BYTES * rows * columns)


def require_steps(problem: Problem) -> None:
    """Raise if the problem has so many steps and substeps that even one path takes too long."""
    calls = problem.steps * _drift_calls_per_step(problem)
    if calls >= _TOO_MANY_DRIFT_CALLS:
        raise FkreproError(
            f"steps={problem.steps} with substeps={problem.substeps} calls the drift {calls:,} "
            "times along each path, and no job could end in a sensible time. Use fewer of them."
        )


def state_count(key: str, value: object, minimum: int = 1, *, states_each: int = 1) -> int:
    """Return the checked ``value`` of the option ``key``, which sets a problem's number of states.

    Raise unless it is a whole number of at least ``minimum``, and the problem's n × n matrices fit
    in memory. n is ``states_each`` times the value: a chain of masses has two states for each mass.
    """
    count = validation.count(key, value, minimum)
    n = states_each * count
    of_floats(_PROBLEM_MATRICES * n**2).require(f"A problem with {key}={count}", "Use fewer.")
    return count


def require_basis(functions: int) -> None:
    """Raise unless memory can hold even one square matrix of a basis of so many ``functions``."""
    of_floats(functions**2).require(
        f"A basis of {functions:,} functions",
        "Use a lower degree or, in many dimensions, the basis 'additive'.",
    )


def require_region(problem: Problem, paths: int, kept_steps: int) -> None:
    """Raise if memory or time is too short to simulate ``paths`` paths and store ``kept_steps``."""
    of_region(problem, paths, kept_steps).require(
        f"A region from region_paths={paths} over steps={problem.steps}", "Use fewer of them."
    )


def require_truth(problem: Problem, floats_per_step: int) -> None:
    """Raise if a ground truth that holds so many floats for each step cannot fit in memory."""
    of_floats(problem.steps * floats_per_step).require(
        f"The ground truth of {problem.state_dim} states over steps={problem.steps}",
        "Use fewer steps.",
    )


def require_shown_paths(problem: Problem, paths: int, drifts: int = 1) -> None:
    """Raise if memory cannot hold the table behind a picture of paths.

    The picture shows ``paths`` paths under each of so many sampling ``drifts``.
    """
    rows = drifts * paths * (problem.steps + 1)
    columns = len(("path", "step", "time", "value")) + problem.state_dim
    of_table(rows, columns).require(
        f"Drawing paths={paths} over steps={problem.steps}", "Use fewer of them."
    )


def require_iterations(problem: Problem, iterations: int) -> None:
    """Raise if so many ``iterations`` of the solver would take longer than `_MOST_DAYS` days."""
    one_iteration = Size(nanoseconds=_ITERATION_NANOSECONDS + problem.steps * _FIT_NANOSECONDS)
    one_iteration.repeated(iterations).require(f"iterations={iterations}", "Use fewer.")


def require_workers(workers: int) -> None:
    """Raise if memory is too small even to start so many worker processes."""
    Size(memory=workers * _WORKER_BYTES).require(
        f"workers={workers}", "Use one for each core, which is the default.", processes=workers
    )


def _drift_calls_per_step(problem: Problem) -> int:
    """Return how often the integrator calls the drift in one step."""
    stages = 4 if problem.integrator == "rk4" else 1
    return stages * problem.substeps


def _noise_numbers(problem: Problem) -> int:
    """Return how many floats we store for the Σ of one sample: n if it is diagonal, and else n².

    We call σ at x₀ to see its form. A constant σ needs none, since all samples share it.
    """
    if not callable(problem.diffusion):
        return 0
    n = problem.state_dim
    starts = np.tile(problem.x0, (2, 1))  # one state alone would seem to have a shared σ
    # If σ raises at this trial control, we assume a full matrix.
    with suppress(FkreproError), np.errstate(all="ignore"):
        if isinstance(compact_noise_matrix(problem, 0, starts, resting_control(problem)), Diagonal):
            return n
    return n * n


def _free_bytes(processes: int) -> int:
    """Return the memory that so many processes like this one can still take between them.

    It is what the machine has available, or less under a limit such as that of ``ulimit -v``.
    """
    memory = psutil.virtual_memory()
    # macOS reports little memory as available, but makes room on demand. So we count all of it.
    free = int(memory.total if sys.platform == "darwin" else memory.available)
    if not hasattr(psutil, "RLIMIT_AS"):  # only Linux and FreeBSD tell that limit
        return free
    process = psutil.Process()
    limit, _ = process.rlimit(psutil.RLIMIT_AS)
    if limit == psutil.RLIM_INFINITY:
        return free
    return min(free, processes * max(0, int(limit - process.memory_info().vms)))


def _roughly(amount: int, unit: int) -> str:
    """Return ``amount`` in this ``unit`` as words such as ``about 1,024.5``."""
    if amount > _LARGEST_SHOWN * unit:
        return f"more than {_LARGEST_SHOWN:,}"
    return f"about {amount / unit:,.1f}"
