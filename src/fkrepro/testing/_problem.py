"""`check_problem`."""

from __future__ import annotations

from functools import partial

import numpy as np

from fkrepro.core.interfaces import GroundTruth, SamplingDrift
from fkrepro.core.paths import sample_paths
from fkrepro.core.problem import Problem
from fkrepro.core.rollout import optimum
from fkrepro.core.vetting.faults import probe_points
from fkrepro.core.vetting.problem import problem_faults, require_defined, snapshot
from fkrepro.numerics.arrays import Array
from fkrepro.runtime import seeds
from fkrepro.testing._shared import (
    check_function,
    check_travels,
    close,
    failing_as_assertion,
    require,
    require_none,
)

_ROLLOUTS = 4000
# A right value misses its rollouts' mean by this many standard errors once in a million checks.
_STANDARD_ERRORS = 5
_SINGLE_PRECISION = 1e-6


def check_problem(
    problem: Problem, truth: GroundTruth | None = None, *, tolerance: float = 0.02
) -> None:
    """Check the shapes, batching, determinism and untouched inputs of the problem's functions.

    Every problem is vetted in this way on first use. Here, what would only warn there fails.

    Args:
        problem: The problem.
        truth: Its ground truth, if that is to be checked too: V_N must be g, and rollouts of
            the policy must cost V₀(x₀).
        tolerance: The relative gap allowed beyond sampling error. A value that is exact only
            in continuous time leaves one of order Δt.

    Example:
        >>> from fkrepro.testing import check_problem
        >>> check_problem(fk.make_problem("cartpole_swingup"))
    """
    with failing_as_assertion("The problem"):
        problem = snapshot(problem)
        require_none(problem_faults(problem))
        x, u = probe_points(problem, (5, 7), wide=False)
        for i in (0, problem.steps - 1):
            require_defined(problem, i, x, u)
        for name, drift in problem.sampling_drifts.items():
            _check_sampling_drift(name, drift, x[0])
        if truth is not None:
            _check_truth(problem, truth, x, tolerance)
    check_travels("The problem", problem)


def _check_sampling_drift(name: str, drift: SamplingDrift, x: Array) -> None:
    x.setflags(write=False)
    with failing_as_assertion(f"The sampling drift {name!r}"):
        first, second = (np.asarray(drift(0.0, x, seeds.generator(0))) for _ in range(2))
    require(
        first.shape in (x.shape, x.shape[-1:]) and np.isfinite(first).all(),
        f"The sampling drift {name!r} must return finite rates of the shape of x.",
    )
    require(
        np.array_equal(first, second),
        f"The sampling drift {name!r} is not deterministic. Draw only from its argument rng.",
    )


def _check_truth(problem: Problem, truth: GroundTruth, x: Array, tolerance: float) -> None:
    check_function("truth.policy", partial(truth.policy, 0), x[:2, :2], (problem.control_dim,))
    final = check_function("truth.value", partial(truth.value, problem.steps), x, ())
    require(
        close(final, problem.terminal_value(x), _SINGLE_PRECISION),
        "truth.value(N, x) is not the terminal cost. Its first argument is a step, not a time.",
    )
    costs = sample_paths(problem, truth.policy, samples=_ROLLOUTS).costs.sum(axis=0)
    value = optimum(problem, truth)
    require(
        abs(costs.mean() - value)
        <= _STANDARD_ERRORS * costs.std() / _ROLLOUTS**0.5 + tolerance * abs(value),
        f"truth.value at the start is {value:.6g}, but rollouts of truth.policy cost "
        f"{costs.mean():.6g}. Check both against the problem, or raise tolerance if Δt is coarse.",
    )
