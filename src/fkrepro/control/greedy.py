"""The policy that is greedy for guarded fits, and the backward pass that makes them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fkrepro.control.guard import GuardedFit, GuardedRegression, nearest_inside
from fkrepro.control.improvement import noise_term
from fkrepro.control.quadratic import times
from fkrepro.control.structure import Probes
from fkrepro.core.arrays import Array
from fkrepro.core.backward import backward_steps
from fkrepro.core.line_search import Indices
from fkrepro.core.minimise import minimise_partial
from fkrepro.core.paths import PathBatch
from fkrepro.core.space import Features, Space
from fkrepro.core.step import Step
from fkrepro.core.transition import Transition

_SECANT_STEPS = 2
_LEAST_BEND = 0.1


@dataclass(frozen=True, eq=False)
class Minimiser:
    """Finds the control that minimises L + Ṽ(x + F), for states ``(count, n)``."""

    probes: Probes
    affine: bool

    def __call__(self, fit: GuardedFit, i: int, x: Array) -> Array:
        return self._by_secants(fit, i, x) if self.affine else self._by_search(fit, i, x)

    def _by_secants(self, fit: GuardedFit, i: int, x: Array) -> Array:
        """Closed-form steps on a quadratic model of Ṽ, whose curvature learns from each step."""
        problem = self.probes.problem
        low, high = problem.control_bounds
        cost = self.probes.cost(i, x)
        offset, effect = self.probes.linearise(problem.displacement, i, x)
        drifted = fit.local(x.T + offset)
        effect = _apply(fit.frame.matrix[0, 0], effect)
        across = effect.swapaxes(0, 1)
        bend = (effect[:, :, None] * _apply(fit.curvature, effect)[:, None]).sum(axis=0)
        slope = times(across, fit.slope[:, None] + fit.curvature @ drifted)
        bend += np.eye(len(low))[..., None] * (1e-9 * np.einsum("jjp->jp", bend) + 1e-100)
        u = cost.plus(slope, bend).convex_minimum(low, high, np.zeros_like(slope))
        value, gradient = fit.value_and_gradient(drifted + times(effect, u))
        q, slope = cost(u) + value, times(across, gradient)
        for k in range(_SECANT_STEPS + 1):
            trial = cost.plus(slope - times(bend, u), bend).convex_minimum(low, high, u)
            if k == _SECANT_STEPS:
                break
            value, gradient = fit.value_and_gradient(drifted + times(effect, trial))
            trial_q, trial_slope = cost(trial) + value, times(across, gradient)
            bend = _secant_update(bend, trial - u, trial_slope - slope)
            better = trial_q <= q
            u, q = np.where(better, trial, u), np.where(better, trial_q, q)
            slope = np.where(better, trial_slope, slope)
        return trial.T

    def _by_search(self, fit: GuardedFit, i: int, x: Array) -> Array:
        problem = self.probes.problem

        def q(u: Array, which: Indices) -> Array:
            mean = x[which] + problem.displacement(i, x[which], u)
            value = fit.value_and_gradient(fit.local(mean.reshape(-1, x.shape[1]).T))[0]
            return problem.step_cost(i, x[which], u) + value.reshape(u.shape[:-1])

        return minimise_partial(q, *problem.control_bounds, len(x), tolerance=1e-3)[0]


@dataclass(frozen=True, eq=False)
class GreedyPolicy:
    """``fits[i]`` is Ṽᵢ₊₁."""

    minimiser: Minimiser
    fits: Sequence[GuardedFit]

    def __call__(self, i: int, x: Array) -> Array:
        return self.minimiser(self.fits[i], i, x)


class MinimumQ:
    """The estimator whose target is the least value of the Taylor Q-function."""

    def __init__(self, minimiser: Minimiser) -> None:
        self.minimiser = minimiser
        self.fits: list[GuardedFit] = []

    def targets(self, step: Step) -> Array:
        problem, fit = self.minimiser.probes.problem, self.fits[-1]
        i, x = step.index, step.x[0, 0]
        u = self.minimiser(fit, i, x)
        z = fit.local((x + problem.displacement(i, x, u)).T)
        hessian = fit.hessian(Features(fit.space, nearest_inside(z).T[None, None]))[0, 0]
        noise = noise_term(problem.noise_matrix(i, x), hessian)
        # A ripple at the edge of the fit would dig a hole that deepens with every step.
        noise = np.maximum(noise, min(0.0, 2 * np.nanquantile(noise, 0.25)))
        q = fit.value_and_gradient(z)[0] + noise
        return (problem.step_cost(i, x, u) + q)[None, None]


def greedy_pass(
    minimiser: Minimiser, clouds: Array, space: Space, focus: float, wall: float
) -> GreedyPolicy:
    """Fit the optimal value backward in time on the samples ``clouds (N + 1, count, n)``."""
    problem, estimator = minimiser.probes.problem, MinimumQ(minimiser)
    x = clouds[:, None, None]
    nothing = np.broadcast_to(0.0, x[0].shape)
    sigma = np.zeros((problem.state_dim,) * 2)
    transitions = tuple(
        Transition(
            i, x[i], x[i + 1], nothing, x[i + 1] - x[i], sigma, nothing, nothing[..., 0], False
        )
        for i in range(problem.steps)
    )

    def regress(space: Space, i: int, x: Array) -> GuardedRegression:
        return GuardedRegression(space, i, x, focus=focus, wall=wall)

    for i, (fit,) in backward_steps(
        PathBatch(problem, transitions), {"MinimumQ": estimator}, space, regress
    ):
        assert isinstance(fit, GuardedFit)
        estimator.fits.append(fit)
        if i == 1:
            break
    return GreedyPolicy(minimiser, estimator.fits[::-1])


def _apply(matrix: Array, stack: Array) -> Array:
    """One matrix times ``(n, m, count)``."""
    return (matrix @ stack.reshape(len(stack), -1)).reshape(stack.shape)


def _secant_update(bend: Array, step: Array, change: Array) -> Array:
    """BFGS, with Powell's damping to keep the curvature positive."""
    predicted = times(bend, step)
    expected, found = (step * predicted).sum(axis=0), (step * change).sum(axis=0)
    least = _LEAST_BEND * expected
    change = np.where(found < least, _LEAST_BEND * predicted, change)
    updated = (
        bend
        + change * change[:, None] / np.maximum(found, least)
        - predicted * predicted[:, None] / expected
    )
    return np.where(expected > 1e-200, updated, bend)
