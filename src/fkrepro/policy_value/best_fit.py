"""A policy's value function: the candidate fit that best predicts the costs of other paths."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from fkrepro.core.fitting.fit import Fitted
from fkrepro.core.fitting.value import ValueFunction
from fkrepro.core.interfaces import Policy
from fkrepro.core.paths import sample_batch
from fkrepro.core.probing.scales import extent
from fkrepro.core.problem import Problem
from fkrepro.core.rollout import roll_out
from fkrepro.errors import FkreproError
from fkrepro.policy_value.candidates import HELD_OUT_PATHS, candidate_fits, fitting_size
from fkrepro.policy_value.control_variate import remaining_costs
from fkrepro.runtime import seeds

# A fit is tested at this many steps, evenly spaced, since each test walks the rest of the paths.
_TESTED_STEPS = 4
# As a share of a state's range: enough for a slope, and too little to leave the policy's paths.
_MIN_SPREAD = 0.01
# As a share of one step's noise. A wider start would cost the fit its accuracy at x₀ itself.
_START_SPREAD = 0.25


def fitted_value(problem: Problem, policy: Policy, seed: int) -> ValueFunction:
    """Fit the policy's value with several bases and Taylor estimators, and return the best fit.

    The paths start at random points close to x₀, so that even Ṽ₀ has a slope along every state. If
    a function of the problem fails on those paths, we fit again from the problem's own start.
    """
    fitting_size(problem).require("A fit of the value", "Use fewer steps.")
    try:
        return _best_candidate(_with_spread_start(problem, policy, seed), policy, seed)
    except FkreproError:  # the start lies at the edge of where the problem is defined
        return _best_candidate(problem, policy, seed)


def _with_spread_start(problem: Problem, policy: Policy, seed: int) -> Problem:
    """Return a copy of the problem whose initial state is random along every component.

    The spread of the start has two parts. One is the problem's ``x0_spread`` or, if it has none, a
    share of the first step's Σ. That part may miss some components. So each component also gets
    independent noise, whose size is a small share of its range along the policy's paths.
    """
    paths = roll_out(problem, policy, HELD_OUT_PATHS, seed, keep=HELD_OUT_PATHS)
    spread = problem.x0_spread
    if spread is None:
        n = problem.state_dim
        # All paths have the same start, so the first one's state and control will do.
        # Both arrays are (step, path, component).
        sigma = problem.noise_matrix(0, paths.states[0, :1], paths.controls[0, :1])
        spread = _START_SPREAD * sigma.reshape(n, n)
    spread_of_each_state = np.diag(_MIN_SPREAD * extent(paths.states))
    widened = copy(problem)
    widened.x0_spread = np.hstack([spread, spread_of_each_state])  # a column is a source of noise
    return widened


def _best_candidate(problem: Problem, policy: Policy, seed: int) -> ValueFunction:
    """Return the one of the `candidate_fits` that best predicts the cost-to-go of fresh paths."""
    held_out_seed = seeds.derive_seed(seed, "held out")
    held_out = sample_batch(
        problem, policy, drift=None, samples=HELD_OUT_PATHS, trial_seeds=[held_out_seed]
    )
    steps = held_out.transitions
    # A few evenly spaced steps from 0 on. The set drops the repeats of a short horizon.
    tested_steps = {k * len(steps) // _TESTED_STEPS for k in range(_TESTED_STEPS)}

    def mean_squared_error(fits: Sequence[Fitted]) -> float:
        """Return how badly ``fits`` predict the held-out costs, which is infinite for a NaN."""
        value = ValueFunction(fits)
        errors = []
        for i in tested_steps:
            states = steps[i].x[0, 0]  # of the only trial and basis size
            errors.append(value(i, states) - remaining_costs(problem, steps[i:], fits))
        return float(np.nan_to_num(np.mean(np.square(errors)), nan=np.inf))

    with np.errstate(all="ignore"):
        return ValueFunction(min(candidate_fits(problem, policy, seed), key=mean_squared_error))
