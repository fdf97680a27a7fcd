"""The conformance check of a problem, with its sampling drifts and its ground truth."""

from __future__ import annotations

from functools import partial

import numpy as np

from fkrepro.core.interfaces import GroundTruth, SamplingDrift
from fkrepro.core.paths import sample_paths
from fkrepro.core.problem import Problem
from fkrepro.core.rollout import optimum
from fkrepro.core.vetting.faults import probe_points
from fkrepro.core.vetting.problem import problem_faults, require_defined, vetted_problem
from fkrepro.numerics.arrays import Array
from fkrepro.runtime import seeds
from fkrepro.testing.assertions import (
    are_close,
    check_batched_function,
    check_can_be_pickled,
    failing_as_assertion,
    require,
    require_no_faults,
)

# The standard error of their mean is under 2% of the spread of the costs.
_ROLLOUTS = 4000
# A right value misses its rollouts' mean by this many standard errors once in a million checks.
_STANDARD_ERRORS = 5
# A ground truth may compute g in single precision.
_TERMINAL_TOLERANCE = 1e-6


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
        problem = vetted_problem(problem)
        require_no_faults(problem_faults(problem))
        batch_shape = (5, 7)  # two axes of different lengths, so that confusing them shows
        x, u = probe_points(problem, batch_shape, wide=False)  # the states stay near x₀
        for i in (0, problem.steps - 1):
            require_defined(problem, i, x, u)  # raises if one of its functions gives NaN here
        states_of_one_trial = x[0]  # (samples, n), as a sampling drift gets them
        for name, drift in problem.sampling_drifts.items():
            _check_sampling_drift(name, drift, states_of_one_trial)
        if truth is not None:
            _check_truths_functions(problem, truth, x)
            _check_truth_by_rollouts(problem, truth, tolerance)
    check_can_be_pickled("The problem", problem)


def _check_sampling_drift(name: str, drift: SamplingDrift, x: Array) -> None:
    """Check that a sampling drift gives finite rates at the states ``x``, the same for one seed.

    It makes ``x`` read-only, so that a drift that writes into it fails.
    """
    x.setflags(write=False)
    with failing_as_assertion(f"The sampling drift {name!r}"):
        rates = np.asarray(drift(0.0, x, seeds.generator(0)))
        repeated = np.asarray(drift(0.0, x, seeds.generator(0)))
    one_for_all_states = x.shape[-1:]
    require(
        rates.shape in (x.shape, one_for_all_states) and np.isfinite(rates).all(),
        f"The sampling drift {name!r} must return finite rates of the shape of x.",
    )
    require(
        np.array_equal(rates, repeated),
        f"The sampling drift {name!r} is not deterministic. Draw only from its argument rng.",
    )


def _check_truths_functions(problem: Problem, truth: GroundTruth, x: Array) -> None:
    """Check that a ground truth's policy and value work on the batch of states ``x``.

    Its value at the last step N must also equal the terminal cost g.
    """
    first_policy = partial(truth.policy, 0)
    few_states = x[:2, :2]  # a policy may be slow, if it searches for the best control at each
    check_batched_function("truth.policy", first_policy, few_states, (problem.control_dim,))
    last_value = partial(truth.value, problem.steps)
    last_values = check_batched_function("truth.value", last_value, x, point_shape=())
    require(
        are_close(last_values, problem.terminal_value(x), _TERMINAL_TOLERANCE),
        "truth.value(N, x) is not the terminal cost. Its first argument is a step, not a time.",
    )


def _check_truth_by_rollouts(problem: Problem, truth: GroundTruth, tolerance: float) -> None:
    """Check that the mean cost of simulating ``truth.policy`` equals ``truth.value`` at the start.

    They may differ by a few standard errors, plus the share ``tolerance`` of the value.
    """
    costs = sample_paths(problem, truth.policy, samples=_ROLLOUTS).costs.sum(axis=0)
    value = optimum(problem, truth)
    standard_error = costs.std() / _ROLLOUTS**0.5
    require(
        abs(costs.mean() - value) <= _STANDARD_ERRORS * standard_error + tolerance * abs(value),
        f"truth.value at the start is {value:.6g}, but rollouts of truth.policy cost "
        f"{costs.mean():.6g}. Check both against the problem, or raise tolerance if Δt is coarse.",
    )
