"""A policy's value by the paper's Taylor estimators, and rollouts whose noise such a fit cuts."""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy

import numpy as np

from fkrepro import validation
from fkrepro.core.backward import backward_steps, working_bytes
from fkrepro.core.estimator import Estimator
from fkrepro.core.fitting.basis import Basis
from fkrepro.core.fitting.fit import Fitted
from fkrepro.core.fitting.space import Space
from fkrepro.core.fitting.value import ValueFunction
from fkrepro.core.interfaces import Policy
from fkrepro.core.paths import Transition, draw_starts, path_bytes, sample_batch, walk
from fkrepro.core.probing.scales import extent
from fkrepro.core.problem import Problem
from fkrepro.core.rollout import roll_out
from fkrepro.core.vetting import calls
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array, dot
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.plugins.bases.additive import Additive
from fkrepro.plugins.bases.chebyshev import Chebyshev
from fkrepro.plugins.estimators.paper import TaylorNoiseless, TaylorReestimate
from fkrepro.runtime import seeds

# The paths that a fit is made on, and the other paths on which we choose among the fits.
_SAMPLES, _HELD_OUT = 2000, 250
# Of those, this many share a random start, which is enough to tell their noise.
_PER_START = 5
# Eight samples for each function keep a fit stable.
_MOST_FUNCTIONS = _SAMPLES // 8
# Splines that resolve a barrier, with the light penalty that keeps them from diverging.
_SPLINES, _PENALTY = 13, 1e-5
# A later candidate is dearer, so it must cut the noise to this share to be taken.
_CLEAR_GAIN = 0.8
# A fit of the value is tested at this many steps.
_TESTED = 4
# As a share of a state's range: enough for a slope, and too little to leave the policy's paths.
_LEAST_SPREAD = 0.01
# As a share of one step's noise. A wider start would cost the fit its accuracy at x₀ itself.
_START_SPREAD = 0.25

Fits = Sequence[Fitted] | None
"""Ṽ₀…Ṽ_N, or ``None`` for plain rollouts."""


def remaining_costs(problem: Problem, steps: Iterable[Transition], fits: Fits) -> Array:
    """What on-policy paths cost from their first step on, less Z̄ᵀW + ½(WᵀM̄W - tr M̄) of each.

    Those terms have the mean zero for any fit that does not depend on the paths. So the result
    is unbiased, and a poor fit only leaves more noise.
    """
    total = np.zeros(())
    with np.errstate(all="ignore"):
        for step in steps:
            total = total + step.cost
            if fits is not None:
                later, w = fits[step.index + 1], step.noise
                at_mean = later.at(step.x_mean)
                z_bar, m_bar = later.gradient(at_mean, step.sigma), later.m_bar(at_mean, step.sigma)
                total = total - dot(z_bar, w) - (m_bar.form(w) - m_bar.trace()) / 2
        x = step.x_next[0, 0]
        g = problem.terminal_value(x)
    costs: Array = total[0, 0] + calls.require_finite("terminal_cost", problem.steps, g, x)
    return costs


def quietest_fits(problem: Problem, policy: Policy, seed: int) -> Fits:
    """Of a few candidates, those that leave the least noise. Their paths are theirs alone."""
    # The cost varies with the start too, and that is no noise. So paths share their starts.
    starts = 1 if problem.x0_spread is None else _HELD_OUT // _PER_START
    start = np.tile(draw_starts(problem, starts, seed), (_HELD_OUT // starts, 1))
    stream = [seeds.derive_seed(seed, "held out")]
    held_out = list(walk(problem, policy, None, _HELD_OUT, stream, start=start))

    def noise_of(fits: Fits) -> float:
        with np.errstate(all="ignore"):
            costs = remaining_costs(problem, held_out, fits).reshape(-1, starts)
            return float(costs.var(axis=0).mean() ** 0.5)

    size = np.abs(remaining_costs(problem, held_out, None)).mean()
    best, least = None, noise_of(None)
    for fits in _candidates(problem, policy, seed):
        if (noise := noise_of(fits)) < _CLEAR_GAIN * least:
            best, least = fits, noise
        if least <= ROUND_OFF * size:
            break
    return best


def fitting_bytes(problem: Problem) -> int:
    """The memory that `quietest_fits` and `fitted_value` need."""
    spaces = (Space(basis, problem.state_dim) for basis in _bases(problem.state_dim))
    working = max(working_bytes(space, _SAMPLES) for space in spaces)
    return path_bytes(problem, _SAMPLES + _HELD_OUT) + working


def fitted_value(problem: Problem, policy: Policy, seed: int) -> ValueFunction:
    """The policy's value, with a slope at every step and along every state."""
    validation.require_memory(fitting_bytes(problem), "A fit of the value", "Use fewer steps.")
    try:
        return _best_value(_with_full_spread(problem, policy, seed), policy, seed)
    except FkreproError:  # the start lies at the edge of where the problem is defined
        return _best_value(problem, policy, seed)


def _with_full_spread(problem: Problem, policy: Policy, seed: int) -> Problem:
    """Its start is spread by a share of one step's noise, and a little where there is none."""
    paths = roll_out(problem, policy, _HELD_OUT, seed, keep=_HELD_OUT)
    spread, n = problem.x0_spread, problem.state_dim
    if spread is None:
        sigma = problem.noise_matrix(0, paths.states[0, :1], paths.controls[0, :1])
        spread = _START_SPREAD * sigma.reshape(n, n)
    wider = copy(problem)
    wider.x0_spread = np.hstack([spread, np.diag(_LEAST_SPREAD * extent(paths.states))])
    return wider


def _best_value(problem: Problem, policy: Policy, seed: int) -> ValueFunction:
    """Of a few candidates, the one that best predicts the remaining cost of other paths."""
    held_out = sample_batch(problem, policy, None, _HELD_OUT, [seeds.derive_seed(seed, "held out")])
    steps = held_out.transitions

    def error(fits: Sequence[Fitted]) -> float:
        value, starts = ValueFunction(fits), {k * len(steps) // _TESTED for k in range(_TESTED)}
        misses = [
            value(i, steps[i].x[0, 0]) - remaining_costs(problem, steps[i:], fits) for i in starts
        ]
        return float(np.nan_to_num(np.mean(np.square(misses)), nan=np.inf))

    with np.errstate(all="ignore"):
        return ValueFunction(min(_candidates(problem, policy, seed), key=error))


def _candidates(problem: Problem, policy: Policy, seed: int) -> Iterator[Sequence[Fitted]]:
    paths = sample_batch(problem, policy, None, _SAMPLES, [seeds.derive_seed(seed, "variate")])
    taylor: dict[str, Estimator] = {
        "reestimate": TaylorReestimate(),
        "noiseless": TaylorNoiseless(),
    }
    for basis in _bases(problem.state_dim):
        space = Space(basis, problem.state_dim, problem=problem)
        backward = [fits for _, fits in backward_steps(paths, taylor, space)]
        yield from zip(*reversed(backward), strict=True)


def _bases(dim: int) -> Iterator[Basis]:
    """The cheapest first. Which one suits a value function cannot be told in advance."""
    yield from (Chebyshev(d) for d in (2, 4) if Chebyshev(d).size(dim) <= _MOST_FUNCTIONS)
    degree = max(2, min(_SPLINES, _MOST_FUNCTIONS // dim))
    for terminal_cost in (False, True):
        yield Additive(degree, splines=True, terminal_cost=terminal_cost, penalty=_PENALTY)
