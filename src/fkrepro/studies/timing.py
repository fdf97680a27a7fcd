"""What one backward pass of each estimator costs."""

import time
from contextlib import suppress

import numpy as np

from fkrepro.core.backward import backward_steps
from fkrepro.core.interfaces import Policy
from fkrepro.errors import FkreproError
from fkrepro.runtime.threads import one_blas_thread
from fkrepro.studies.sweep import Piece, Sweep

_TIMED_STEPS = 7


def seconds_per_pass(sweep: Sweep, policy: Policy) -> dict[str, float]:
    """For each estimator alone, in the sweep's largest cell, scaled up from a few steps.

    Inside the sweep they share work, and whichever came first would be charged for it. Here they
    take turns step by step, so that a slow moment of the machine falls on all of them.
    """
    space, steps = sweep.space([int(np.argmax(sweep.sizes))]), sweep.problem.steps
    seconds: dict[str, list[float]] = {name: [] for name in sweep.estimators}
    with one_blas_thread(), sweep.rules():
        paths = sweep.paths(policy, Piece(sweep.drifts[-1], max(sweep.samples), range(1)))
        # Each starts after the fit of g, which is the same for all.
        passes = {n: backward_steps(paths, {n: e}, space) for n, e in sweep.estimators.items()}
        for backward in passes.values():
            next(backward)
        for _ in range(min(steps, _TIMED_STEPS)):
            for name, backward in passes.items():
                start = time.perf_counter()
                with suppress(FkreproError, SystemExit, StopIteration):  # its errors are known
                    next(backward)
                    seconds[name].append(time.perf_counter() - start)
    return {name: float(np.median(times)) * steps for name, times in seconds.items() if times}
