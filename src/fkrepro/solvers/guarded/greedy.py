"""The policy that is greedy for guarded fits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.probes import Probes
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.line_search import Indices
from fkrepro.numerics.minimise import minimise
from fkrepro.numerics.quadratic import times
from fkrepro.solvers.guarded.trust_region import rough_minimum
from fkrepro.solvers.guarded.trusted_fit import TrustedFit

_SECANT_STEPS = 3


@dataclass(frozen=True, eq=False)
class Minimiser:
    """Finds the control that minimises L + Ṽ(x + F), for states ``(count, n)``."""

    probes: Probes
    affine: bool

    def __call__(self, fit: TrustedFit, i: int, x: Array) -> Array:
        return self._by_secants(fit, i, x) if self.affine else self._by_search(fit, i, x)

    def _by_secants(self, fit: TrustedFit, i: int, x: Array) -> Array:
        """Closed-form steps on a quadratic model of Ṽ, whose curvature learns from each step."""
        problem = self.probes.problem
        low, high = (bound[:, None] for bound in problem.control_bounds)
        cost = self.probes.cost(i, x)
        offset, effect = self.probes.linearise(problem.displacement, i, x)
        drifted = fit.local(x.T + offset)
        effect = _apply(fit.frame.matrix[0, 0], effect)
        across = effect.swapaxes(0, 1)
        hessian = (effect[:, :, None] * _apply(fit.curvature, effect)[:, None]).sum(axis=0)
        slope = times(across, fit.slope[:, None] + fit.curvature @ drifted)
        hessian += np.eye(len(low))[..., None] * (1e-9 * np.einsum("jjp->jp", hessian) + 1e-100)
        u = cost.plus(slope, hessian).convex_minimum(low, high, np.zeros_like(slope))
        value, gradient = fit.value_and_gradient(drifted + times(effect, u))
        q, slope = cost(u) + value, times(across, gradient)
        for left in reversed(range(_SECANT_STEPS)):
            trial = cost.plus(slope - times(hessian, u), hessian).convex_minimum(low, high, u)
            value, gradient = fit.value_and_gradient(drifted + times(effect, trial))
            trial_q, trial_slope = cost(trial) + value, times(across, gradient)
            better = trial_q <= q
            if left:
                hessian = _secant_update(hessian, trial - u, trial_slope - slope, better)
                q, slope = np.where(better, trial_q, q), np.where(better, trial_slope, slope)
            u = np.where(better, trial, u)
        return u.T

    def _by_search(self, fit: TrustedFit, i: int, x: Array) -> Array:
        problem = self.probes.problem

        def q(u: Array, which: Indices = slice(None)) -> Array:
            mean = x[which] + problem.displacement(i, x[which], u)
            z = fit.local(np.moveaxis(mean, -1, 0).reshape(x.shape[1], -1))
            value = fit.value_and_gradient(z)[0].reshape(u.shape[:-1])
            return problem.step_cost(i, x[which], u) + value

        if problem.control_dim > 1:  # where the full search takes ten times as long
            return rough_minimum(q, self.probes, self.probes.l1_weights[i], len(x))
        return minimise(q, *problem.control_bounds, len(x), tolerance=1e-3)[0]


@dataclass(frozen=True, eq=False)
class GreedyPolicy:
    """``fits[i]`` is the expected value of step i + 1, given the mean X̄ of its state."""

    minimiser: Minimiser
    fits: Sequence[TrustedFit]

    def __call__(self, i: int, x: Array) -> Array:
        return self.minimiser(self.fits[i], i, x)


def _apply(matrix: Array, stack: Array) -> Array:
    """One matrix times ``(n, m, count)``."""
    return (matrix @ stack.reshape(len(stack), -1)).reshape(stack.shape)


def _secant_update(hessian: Array, step: Array, change: Array, gained: NDArray[np.bool_]) -> Array:
    """BFGS, with a floor under the curvature along the step. A failed step raises the floor."""
    predicted = times(hessian, step)
    expected, found = (step * predicted).sum(axis=0), (step * change).sum(axis=0)
    floor = np.where(gained, 0.1, 2.0)
    change = np.where(found < floor * expected, floor * predicted, change)
    learnt = change * change[:, None] / np.maximum(found, floor * expected)
    return np.where(
        expected > 1e-200, hessian + learnt - predicted * predicted[:, None] / expected, hessian
    )
