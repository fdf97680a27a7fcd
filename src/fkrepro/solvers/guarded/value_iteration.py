"""Fitted value iteration: Vᵢ(x) = min over u of L + E Vᵢ₊₁(x + F + ΣW), backward in time."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from fkrepro.core.fitting.evaluators import ByCombination
from fkrepro.core.improvement import noise_term
from fkrepro.numerics.arrays import Array, matvec, quadratic_form
from fkrepro.solvers.guarded.greedy import GreedyPolicy, Minimiser
from fkrepro.solvers.guarded.trusted_fit import TrustedFit

# Up to this many states we can afford three points along each column of Σ.
_MOST_FOR_QUADRATURE = 4


class Samples(Protocol):
    """The states ``x (count, n)`` of one step, and a regression on them."""

    @property
    def x(self) -> Array: ...

    def fit(self, targets: Array) -> tuple[TrustedFit, Callable[[Array], Array]]:
        """The fit of ``targets``, and the same regression from other targets to coefficients."""


def value_iteration(
    minimiser: Minimiser, samples_at: Callable[[int], Samples], rng: np.random.Generator
) -> GreedyPolicy:
    """One backward pass. At each step it fits Ṽᵢ, and from that E Ṽᵢ(X̄ + ΣW) as a function of X̄."""
    problem, expectations = minimiser.probes.problem, []
    samples = samples_at(problem.steps)
    targets = problem.terminal_value(samples.x)
    for i in reversed(range(problem.steps)):
        value, regress = samples.fit(targets)
        if minimiser.meets_noise:
            expectations.append(value)
        else:
            typical = _typical(problem.noise_matrix(i, samples.x))
            from_noise = _added_by_noise(value, value.local(samples.x.T), typical, rng)
            expectations.append(value.plus(regress(from_noise)))
        if i > 0:  # no control depends on Ṽ₀
            samples = samples_at(i)
            targets = _least_q(minimiser, value, expectations[-1], i, samples.x, rng)
    return GreedyPolicy(minimiser, expectations[::-1])


def _least_q(
    minimiser: Minimiser,
    value: TrustedFit,
    expectation: TrustedFit,
    i: int,
    x: Array,
    rng: np.random.Generator,
) -> Array:
    """``expectation`` is for a typical Σ. If Σ varies, it only chooses the control."""
    problem = minimiser.probes.problem
    u = minimiser(expectation, i, x)
    if minimiser.meets_noise or (sigma := problem.noise_matrix(i, x)).ndim == 2:
        return minimiser.q(expectation, i, x, u)
    cost, z = problem.step_cost(i, x, u), value.local((x + problem.displacement(i, x, u)).T)
    return cost + value.value_and_gradient(z)[0] + _added_by_noise(value, z, sigma, rng)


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
    if len(z) <= _MOST_FOR_QUADRATURE:  # Gauss-Hermite's three points along each column of Σ
        rest: Array = np.sum([remainder(w[:, None], 3**0.5) for w in np.eye(len(z))], axis=0)
        return taylor + rest
    # One antithetic pair. √3 matches each E Wⱼ⁴, which is all that a sum over the axes sees of
    # the fourth moments, and 1 matches each E Wⱼ²Wₖ².
    evaluator = value.inner.space.evaluator
    is_sum = isinstance(evaluator, ByCombination) and evaluator.pattern.shape[1] == len(z)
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
