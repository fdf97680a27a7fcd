"""Fitted value iteration: Vᵢ(x) = min over u of L + E Vᵢ₊₁(x + F + ΣW), backward in time.

At each step we fit Ṽᵢ₊₁, and from it the expectation E Ṽᵢ₊₁(X̄ + ΣW) as a function of the next
state's mean X̄ = x + F. The search for the best control then needs no average of its own. Powell's
Approximate Dynamic Programming calls that function the value of the post-decision state.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fkrepro.core.fitting.evaluators import StructuredEvaluator
from fkrepro.core.improvement import noise_term
from fkrepro.numerics.arrays import Array, matvec, quadratic_form
from fkrepro.solvers.guarded.boxes import Box
from fkrepro.solvers.guarded.greedy import GreedyPolicy, Minimiser
from fkrepro.solvers.guarded.path_samples import Ball
from fkrepro.solvers.guarded.trusted_fit import TrustedFit

# Up to this many states we can afford a Gauss-Hermite rule along each column of Σ.
_MAX_STATES_FOR_QUADRATURE = 4
# No noise has smoothed the terminal cost, and three nodes would miss most of a jump in it. So the
# noise of the last step is split into this many independent parts, and averaged over each in turn.
_PARTS_OF_LAST_STEP = 8
# The step before it meets a value that has been smoothed only once.
_PARTS_OF_STEP_BEFORE_LAST = 2


@dataclass(frozen=True, eq=False)
class _NextValue:
    """The fit Ṽᵢ₊₁, and its ``expectation`` under a typical Σ as a function of X̄.

    If the minimiser averages over the noise itself, the two are the same.
    """

    value: TrustedFit
    expectation: TrustedFit


def value_iteration(
    minimiser: Minimiser,
    samples_of_step: Callable[[int], Box | Ball],
    rng: np.random.Generator,
    *,
    min_ceiling: float = 0,
    has_jump: bool = False,
) -> GreedyPolicy:
    """Return the greedy policy of one backward pass of fitted value iteration.

    Args:
        minimiser: The way to the best control, which also holds the problem.
        samples_of_step: The states on which to fit the value, for each of the steps 1…N.
        rng: The source of the random directions that average the noise of many states.
        min_ceiling: The least upper limit at which to clip the values of a logarithmic fit. They
            are clipped to the range of the targets, or the fit's errors would grow at each step.
        has_jump: Whether a cost jumps. The value may then do so at any step, so the noise of each
            is averaged as finely as that of the last.
    """
    problem = minimiser.probes.problem
    expectations = []
    samples = samples_of_step(problem.steps)
    targets = problem.terminal_value(samples.x)
    for i in reversed(range(problem.steps)):
        # The step's noise is averaged as a sum of this many smaller noises, which is more accurate.
        parts = _PARTS_OF_LAST_STEP if has_jump else _noise_parts(steps_left=problem.steps - i)
        next_value = _fit_next_value(minimiser, i, samples, targets, parts=parts, rng=rng)
        expectations.append(next_value.expectation)
        if i == 0:
            break  # no control depends on Ṽ₀
        samples = samples_of_step(i)
        cost, expected_value = _bellman_terms(minimiser, next_value, i, samples.x, rng)
        if next_value.value.is_logarithmic:
            target_range = np.ptp(targets[np.isfinite(targets)])
            ceiling = max(target_range, min_ceiling)
            expected_value = expected_value.clip(0, ceiling)  # each fit has its lowest target at 0
        targets = cost + expected_value  # Bellman's equation, for the fit of Ṽᵢ
    return GreedyPolicy(minimiser, expectations[::-1])


def _noise_parts(steps_left: int) -> int:
    """Return into how many smaller, independent noises we split that of a step.

    Averaging over each in turn is more accurate. The last two steps get several, since the value
    there may still have the sharp features of the terminal cost. Any other step gets one.
    """
    if steps_left == 1:
        return _PARTS_OF_LAST_STEP
    return _PARTS_OF_STEP_BEFORE_LAST if steps_left == 2 else 1


def _fit_next_value(
    minimiser: Minimiser,
    i: int,
    samples: Box | Ball,
    targets: Array,
    *,
    parts: int,
    rng: np.random.Generator,
) -> _NextValue:
    """Return the fit Ṽᵢ₊₁ of ``targets``, and its expectation over the noise of step i.

    The noise is split into ``parts`` independent parts, and the fit is averaged over each in turn.
    If the minimiser averages over the noise itself, the fit also stands for its expectation.
    """
    problem = minimiser.probes.problem
    value, regress = samples.fit(targets)
    if problem.state_dim == 1 and callable(problem.diffusion):
        # Σ may depend on the state here. `_bellman_terms` or the minimiser then averages over each
        # state's own noise at once, so we refine that Gauss-Hermite rule by two nodes per part.
        value = replace(value, nodes=2 * parts + 1)
    if minimiser.averages_noise:
        return _NextValue(value, expectation=value)
    z = value.local(samples.x.T)
    sigma_of_part = _typical_sigma(problem.noise_matrix(i, samples.x)) / parts**0.5  # variances add
    expectation = value
    for _ in range(parts):
        rise = _added_by_noise(expectation, z, sigma_of_part, rng)
        expectation = expectation.raised_by(rise, z, regress)
    return _NextValue(value, expectation)


def _bellman_terms(
    minimiser: Minimiser, fits: _NextValue, i: int, x: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return L and E Ṽᵢ₊₁ at the states ``x``, under the control that minimises their sum.

    ``fits`` holds Ṽᵢ₊₁ and its expectation under one typical Σ, which chooses the control. If Σ
    varies with the state, the E Ṽᵢ₊₁ that is returned is computed anew with each state's own Σ.
    """
    problem = minimiser.probes.problem
    u = minimiser(fits.expectation, i, x)
    cost = problem.step_cost(i, x, u)
    if not minimiser.averages_noise:
        sigma = problem.noise_matrix(i, x)
        noise_varies = sigma.ndim > 2  # a constant Σ is one matrix for all states
        if noise_varies:
            z = fits.value.local((x + problem.displacement(i, x, u)).T)
            return cost, fits.value.value(z) + _added_by_noise(fits.value, z, sigma, rng)
    expected_value = minimiser.q(fits.expectation, i, x, u) - cost  # since Q = L + E Ṽᵢ₊₁
    return cost, expected_value


def _added_by_noise(fit: TrustedFit, z: Array, sigma: Array, rng: np.random.Generator) -> Array:
    """Return E Ṽ(X̄ + ΣW) - Ṽ(X̄), for the means X̄ that have the local coordinates ``z``.

    Taylor's term ½tr(ΣᵀHΣ) is exact for the quadratic nearest to the fit, and a quadrature rule
    adds the remainder. Taylor's term for the fit itself would be unstable where the fit curves
    within one step's noise.

    ``z`` is ``(n, count)``. ``sigma`` is ``(n, n)`` if it is constant, and else ``(count, n, n)``.
    """
    n = len(z)
    sigma = fit.matrix @ sigma  # from here on, Σ moves z and not x
    noise_is_constant = sigma.ndim == 2
    if noise_is_constant and n > _MAX_STATES_FOR_QUADRATURE:
        # The symmetric root has the same covariance, and is diagonal if the covariance is.
        sigma = _symmetric_root(sigma @ sigma.T)
    at_mean = fit.value(z)

    def remainder(direction: Array, length: float) -> Array:
        """Return half the second derivative, along Σ·direction, of the fit less its quadratic.

        It is a central difference whose step is ``length``. The ``direction`` has a column for
        each point of ``z``, or one for all.
        """
        move = length * matvec(sigma, direction.T)
        above = fit.value(z + move.T)
        below = fit.value(z - move.T)
        return (above + below - 2 * at_mean - quadratic_form(fit.curvature, move)) / (2 * length**2)

    taylor = noise_term(sigma @ sigma.swapaxes(-1, -2), fit.curvature)
    if n <= _MAX_STATES_FOR_QUADRATURE:
        # This is a Gauss-Hermite rule along each column of Σ. The factor 2 adds the negative of
        # each node, and node² undoes the division in `remainder`.
        return taylor + sum(
            2 * weight * node**2 * remainder(axis[:, None], node)
            for axis in np.eye(n)
            for node, weight in fit.positive_nodes()
        )
    # With many states, each point gets one difference along a direction of random signs. Its step
    # decides which fourth moments of W are exact: √3 gives E Wⱼ⁴ = 3, the only ones that matter to
    # a sum of functions of one axis each, and 1 gives the mixed moments E Wⱼ²Wₖ² = 1.
    signs = rng.choice(np.array([-1.0, 1.0]), z.shape)
    return taylor + remainder(signs, 3**0.5 if _is_additive(fit) else 1)


def _is_additive(fit: TrustedFit) -> bool:
    """Return whether the fit's basis has no function of more than one axis."""
    space = fit.inner.space
    if not isinstance(space.evaluator, StructuredEvaluator):
        return False
    # The pattern lists the Hessian's diagonal, and each other entry that can be nonzero.
    entry_rows, _ = space.evaluator.pattern
    return len(entry_rows) == space.dim


def _typical_sigma(sigma: Array) -> Array:
    """Return one Σ whose covariance is the mean of those of the finite matrices in ``sigma``."""
    noise_is_constant = sigma.ndim == 2
    if noise_is_constant:
        return sigma
    finite = sigma[np.isfinite(sigma.sum(axis=(1, 2)))]  # (count, n, n)
    mean_covariance = np.einsum("pjk,plk->jl", finite, finite) / len(finite)  # the mean of ΣΣᵀ
    return _symmetric_root(mean_covariance)


def _symmetric_root(covariance: Array) -> Array:
    """Return the symmetric square root of a covariance matrix."""
    variances, axes = np.linalg.eigh(covariance)
    root: Array = (axes * np.sqrt(variances.clip(min=0))) @ axes.T
    return root
