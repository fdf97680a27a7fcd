"""A policy's value by the paper's Taylor estimators, and rollouts whose noise such a fit cuts."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from fkrepro.core import user_functions
from fkrepro.core.backward import backward_steps
from fkrepro.core.estimator import Estimator
from fkrepro.core.fitting.fit import Fit
from fkrepro.core.fitting.space import Space
from fkrepro.core.fitting.value import ValueFunction
from fkrepro.core.interfaces import Basis, Policy
from fkrepro.core.paths import sample_batch
from fkrepro.core.problem import Problem
from fkrepro.core.transition import Transition
from fkrepro.numerics.arrays import ROUND_OFF, Array, dot
from fkrepro.plugins.bases.additive import Additive
from fkrepro.plugins.bases.chebyshev import Chebyshev
from fkrepro.plugins.estimators.paper import TaylorNoiseless, TaylorReestimate
from fkrepro.runtime import seeds

# The paths that a fit is made on, and the other paths on which we choose among the fits.
_SAMPLES, _HELD_OUT = 2000, 250
# Eight samples for each function keep a fit stable.
_MOST_FUNCTIONS = _SAMPLES // 8
# Splines that resolve a barrier, with the light penalty that keeps them from diverging.
_SPLINES, _PENALTY = 13, 1e-5
# A later candidate is dearer, so it must cut the noise to this share to be taken.
_CLEAR_GAIN = 0.8
# A fit of the value is tested at this many steps.
_TESTED = 4

Fits = Sequence[Fit] | None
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
    costs: Array = total[0, 0] + user_functions.require_finite("terminal_cost", problem.steps, g, x)
    return costs


def quietest_fits(problem: Problem, policy: Policy, seed: int) -> Fits:
    """Of a few candidates, those that leave the least noise. Their paths are theirs alone."""
    held_out = sample_batch(problem, policy, None, _HELD_OUT, [seeds.derive_seed(seed, "held out")])
    plain = remaining_costs(problem, held_out.transitions, None)
    best, least = None, plain.std()
    for fits in _candidates(problem, policy, seed):
        with np.errstate(all="ignore"):
            noise = remaining_costs(problem, held_out.transitions, fits).std()
        if noise < _CLEAR_GAIN * least:
            best, least = fits, noise
        if least <= ROUND_OFF * np.abs(plain).mean():
            break
    return best


def fitted_value(problem: Problem, policy: Policy, seed: int) -> ValueFunction:
    """Of a few candidates, the one that best predicts the remaining cost of other paths."""
    held_out = sample_batch(problem, policy, None, _HELD_OUT, [seeds.derive_seed(seed, "held out")])
    steps = held_out.transitions

    def error(fits: Sequence[Fit]) -> float:
        value, starts = ValueFunction(fits), {k * len(steps) // _TESTED for k in range(_TESTED)}
        misses = [
            value(i, steps[i].x[0, 0]) - remaining_costs(problem, steps[i:], fits) for i in starts
        ]
        return float(np.nan_to_num(np.mean(np.square(misses)), nan=np.inf))

    with np.errstate(all="ignore"):
        return ValueFunction(min(_candidates(problem, policy, seed), key=error))


def _candidates(problem: Problem, policy: Policy, seed: int) -> Iterator[Sequence[Fit]]:
    paths = sample_batch(problem, policy, None, _SAMPLES, [seeds.derive_seed(seed, "variate")])
    taylor: dict[str, Estimator] = {
        "re-estimate": TaylorReestimate(),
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
