"""Fitted value iteration: Vᵢ(x) = min over u of L + E Vᵢ₊₁(x + F + ΣW), backward in time."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from fkrepro.core.fitting.evaluators import StructuredEvaluator
from fkrepro.core.improvement import noise_term
from fkrepro.numerics.arrays import Array, matvec, quadratic_form
from fkrepro.solvers.guarded.boxes import Box
from fkrepro.solvers.guarded.greedy import GreedyPolicy, Minimiser
from fkrepro.solvers.guarded.path_samples import Ball
from fkrepro.solvers.guarded.trusted_fit import TrustedFit

# Up to this many states we can afford three points along each column of Σ.
_MOST_FOR_QUADRATURE = 4
# No noise has smoothed the terminal cost, and three points would miss most of a jump in it. So the
# noise of the last step, and of the one before it, is taken in so many parts.
_PARTS = {1: 8, 2: 2}


def value_iteration(
    minimiser: Minimiser,
    draw: Callable[[int], Box | Ball],
    rng: np.random.Generator,
    top: float = 0,
    jumps: bool = False,
) -> GreedyPolicy:
    """One backward pass. At each step it fits Ṽᵢ, and from that E Ṽᵢ(X̄ + ΣW) as a function of X̄.

    Where there is a cliff, values stay within the range of their targets, or else below ``top``.
    If a cost ``jumps``, the value may do so at any step, so each is treated as the last.
    """
    problem, expectations = minimiser.probes.problem, []
    samples = draw(problem.steps)
    targets = problem.terminal_value(samples.x)
    for i in reversed(range(problem.steps)):
        value, regress = samples.fit(targets)
        parts = _PARTS.get(1 if jumps else problem.steps - i, 1)
        if problem.state_dim == 1 and callable(problem.diffusion):
            value = replace(value, nodes=2 * parts + 1)  # a Σ that varies cannot come in parts
        expectation, z = value, value.local(samples.x.T)
        for _ in range(0 if minimiser.meets_noise else parts):
            part = _typical(problem.noise_matrix(i, samples.x)) / parts**0.5
            expectation = expectation.plus(z, _added_by_noise(expectation, z, part, rng), regress)
        expectations.append(expectation)
        if i > 0:  # no control depends on Ṽ₀
            samples = draw(i)
            cost, ahead = _best_step(minimiser, (value, expectation), i, samples.x, rng)
            if value.knee < np.inf:  # its dips and its continuation would feed on themselves
                ahead = ahead.clip(0, max(np.ptp(targets[np.isfinite(targets)]), top))
            targets = cost + ahead
    return GreedyPolicy(minimiser, expectations[::-1])


def _best_step(
    minimiser: Minimiser, fits: Sequence[TrustedFit], i: int, x: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """L and E Ṽ. The second fit is for a typical Σ. If Σ varies, it only chooses the control."""
    problem, (value, expectation) = minimiser.probes.problem, fits
    cost = problem.step_cost(i, x, u := minimiser(expectation, i, x))
    if minimiser.meets_noise or (sigma := problem.noise_matrix(i, x)).ndim == 2:
        return cost, minimiser.q(expectation, i, x, u) - cost
    z = value.local((x + problem.displacement(i, x, u)).T)
    return cost, value.value_and_gradient(z)[0] + _added_by_noise(value, z, sigma, rng)


def _added_by_noise(value: TrustedFit, z: Array, sigma: Array, rng: np.random.Generator) -> Array:
    """E Ṽ(X̄ + ΣW) - Ṽ(X̄): Taylor's ½tr(M̄) for the nearest quadratic, and a rule for the rest.

    Taylor's term alone would be unstable for a fit that curves within one step's noise.
    """
    sigma, centre = value.matrix @ sigma, value.value_and_gradient(z)[0]

    if sigma.ndim == 2 and len(z) > _MOST_FOR_QUADRATURE:
        sigma = _root(sigma @ sigma.T)  # the same noise, with columns along the axes if it allows

    def remainder(w: Array, length: float) -> Array:
        kick = length * matvec(sigma, w.T)
        up, down = (value.value_and_gradient(z + side * kick.T)[0] for side in (1, -1))
        return (up + down - 2 * centre - quadratic_form(value.curvature, kick)) / (2 * length**2)

    taylor = noise_term(sigma @ sigma.swapaxes(-1, -2), value.curvature)
    if len(z) <= _MOST_FOR_QUADRATURE:  # Gauss-Hermite's points along each column of Σ
        rule = product(np.eye(len(z))[..., None], value.half_rule())
        return taylor + sum(2 * weight * node**2 * remainder(w, node) for w, (node, weight) in rule)
    # One antithetic pair. √3 matches each E Wⱼ⁴, which is all that a sum over the axes sees of
    # the fourth moments, and 1 matches each E Wⱼ²Wₖ².
    evaluator = value.inner.space.evaluator
    is_sum = isinstance(evaluator, StructuredEvaluator) and evaluator.pattern.shape[1] == len(z)
    signs = rng.choice(np.array([-1.0, 1.0]), z.shape)
    return taylor + remainder(signs, 3**0.5 if is_sum else 1)


def _typical(sigma: Array) -> Array:
    """A Σ whose covariance is the mean of those that are finite."""
    if sigma.ndim == 2:
        return sigma
    finite = sigma[np.isfinite(sigma.sum(axis=(1, 2)))]
    return _root(np.einsum("pjk,plk->jl", finite, finite) / len(finite))


def _root(covariance: Array) -> Array:
    """The symmetric square root."""
    variances, axes = np.linalg.eigh(covariance)
    root: Array = (axes * np.sqrt(variances.clip(min=0))) @ axes.T
    return root
