"""The costs of rollouts, with the paper's Taylor expansion of a fitted value as control variate."""

from collections.abc import Iterable, Sequence

import numpy as np

from fkrepro.core.fitting.fit import Fitted
from fkrepro.core.interfaces import Policy
from fkrepro.core.paths import Transition, draw_starts, walk
from fkrepro.core.problem import Problem
from fkrepro.core.vetting import calls
from fkrepro.numerics.arrays import Array, dot
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.policy_value.candidates import HELD_OUT_PATHS, candidate_fits
from fkrepro.runtime import seeds

Fits = Sequence[Fitted] | None
"""Ṽ₀…Ṽ_N, or ``None`` for plain rollouts."""

# This many paths share a random start, which is enough to tell their noise.
_PATHS_PER_START = 5
# A later candidate is dearer, so it must cut the noise to this share to be taken.
_REQUIRED_NOISE_RATIO = 0.8


def remaining_costs(problem: Problem, steps: Iterable[Transition], fits: Fits) -> Array:
    """Return what each on-policy path costs from the first of ``steps`` on, less a control variate.

    The result is g(X_N) + Σᵢ [Lᵢ - Z̄ᵀW - ½(WᵀM̄W - tr M̄)], with Z̄ and M̄ from ``fits``. The terms
    in W have the mean zero for any fit that does not depend on the paths. So the result is
    unbiased, and a poor fit only leaves more noise. If ``fits`` is ``None``, it is the plain cost.

    Here Z̄ = Σᵀ∇Ṽ and M̄ = Σᵀ∇²ṼΣ, for the next step's fit Ṽ at the mean of the next state.
    """
    total = np.zeros(())
    with np.errstate(all="ignore"):
        for step in steps:
            total = total + step.cost
            if fits is not None:
                later_fit = fits[step.index + 1]
                at_mean = later_fit.at(step.x_mean)
                z_bar = later_fit.gradient(at_mean, step.sigma)
                m_bar = later_fit.m_bar(at_mean, step.sigma)
                w = step.noise
                second_order_term = (m_bar.form(w) - m_bar.trace()) / 2  # form(w) is WᵀM̄W
                total = total - dot(z_bar, w) - second_order_term
        # `step` is now the last one. Its arrays start with axes for one trial and one basis size.
        final_states = step.x_next[0, 0]
        g = problem.terminal_value(final_states)
    calls.require_finite("terminal_cost", problem.steps, g, final_states)
    costs: Array = total[0, 0] + g  # of the only trial and basis size
    return costs


def quietest_fits(problem: Problem, policy: Policy, seed: int) -> Fits:
    """Return the fit of the policy's value that makes the best control variate for its rollouts.

    We go through the `candidate_fits` from the cheapest on, and take one if it clearly lowers the
    standard deviation of `remaining_costs`. Return ``None`` if none beats the plain costs. The
    candidates are fitted and chosen on paths of their own, so they bias no other rollouts.
    """
    # No control variate removes the scatter that a random start causes. So several paths share
    # each start, and we measure only the scatter among those.
    start_count = 1 if problem.x0_spread is None else HELD_OUT_PATHS // _PATHS_PER_START
    starts = np.tile(draw_starts(problem, start_count, seed), (HELD_OUT_PATHS // start_count, 1))
    held_out_seed = seeds.derive_seed(seed, "held out")
    steps = walk(
        problem,
        policy,
        drift=None,
        samples=HELD_OUT_PATHS,
        trial_seeds=[held_out_seed],
        start=starts,
    )
    held_out = list(steps)

    def noise_left_by(fits: Fits) -> float:
        """Return the deviation of the costs among paths that share a start, with this variate."""
        with np.errstate(all="ignore"):
            # The paths cycle through the starts, so each column holds the costs of one start.
            costs_by_start = remaining_costs(problem, held_out, fits).reshape(-1, start_count)
            return float(costs_by_start.var(axis=0).mean() ** 0.5)

    typical_cost = np.abs(remaining_costs(problem, held_out, fits=None)).mean()
    best_fits: Fits = None
    least_noise = noise_left_by(fits=None)
    for fits in candidate_fits(problem, policy, seed):
        noise = noise_left_by(fits)
        if noise < _REQUIRED_NOISE_RATIO * least_noise:
            best_fits = fits
            least_noise = noise
        if least_noise <= ROUND_OFF * typical_cost:  # no noise is left for a later fit to remove
            break
    return best_fits
