"""The gradient of the mean cost in a network's weights, by the adjoint of sampled paths.

The costate λᵢ is the gradient of a path's remaining cost in Xᵢ. The problem's own derivatives come
from forward differences, so it needs none.
"""

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.paths import ESCAPED
from fkrepro.core.precision import difference_step
from fkrepro.core.problem import Problem
from fkrepro.numerics.arrays import HUGE, Array, dot, matvec
from fkrepro.solvers.network.batches import Batch
from fkrepro.solvers.network.policy import Layers, NetworkPolicy, Weights, add_gradient

# As a share of a state's scale. Forward differences then have about six correct digits.
_DIFFERENCE = 1e-6
# The weight of the newest batch in the regression of λ on W, which must follow a changing policy.
_FORGETTING = 0.1


class Adjoint:
    """What one step's noise does to λ has the mean zero, so we take it out of the gradient.

    That is the paper's -Z̄ᵀW, one derivative higher. We predict it by a regression of λᵢ₊₁ on Wᵢ
    over earlier batches, so the gradient stays unbiased.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._share = problem, difference_step(problem, _DIFFERENCE, 1)
        self._responses = np.zeros((problem.steps, problem.state_dim, problem.state_dim))

    def gradient(self, policy: NetworkPolicy, batch: Batch, blur: float) -> Weights:
        """Controls are differenced over the share ``blur`` of their size, so that jumps show."""
        problem, n = self._problem, self._problem.state_dim
        low, high = (bound[:, None] for bound in problem.control_bounds)
        states, layers, survives = _simulate(problem, policy, batch)
        total = Weights(*map(np.zeros_like, policy.weights))
        dx = np.outer(self._share * policy.scales, np.ones(len(survives)))
        costate = _slopes(problem.terminal_value(_shifted(states[-1], dx)), dx) * survives
        for i in reversed(range(problem.steps)):
            at, w = layers[i], batch.noise[i]
            u, du = at.control.clip(low, high), np.outer(blur * policy.sizes[i], batch.sides[i])
            steps = np.vstack([dx, np.where((u + du > high) | (u + du < low), -du, du)])
            points = _shifted(np.vstack([states[i], u]), steps)
            quiet = self._without_noise(i, costate, w) * survives
            slopes = _slopes(self._hamiltonian(i, points, quiet, costate, w), steps) * survives
            # A control beyond its bound has no effect, but it should come back if that would gain.
            comes_back = (at.control - u) * slopes[n:] > 0
            q_x, q_u = slopes[:n], slopes[n:] * ((at.control == u) | comes_back)
            of = policy.pull_back(i, at, q_u)
            counted = slice(None) if batch.counted is None else batch.counted[i]
            add_gradient(total, i, at.of(counted), of.of(counted))
            costate = quiet + q_x + policy.state_gradient(i, at, q_u, of) * ~comes_back.any(axis=0)
        return Weights(*(part / len(survives) for part in total))

    def _without_noise(self, i: int, costate: Array, w: Array) -> Array:
        if self._problem._has_controlled_noise:  # there the pairs of `draw_batch` do this job
            return costate
        quiet: Array = costate - self._responses[i] @ w
        self._responses[i] += _FORGETTING * (quiet @ w.T) / w.shape[1]
        return quiet

    def _hamiltonian(self, i: int, points: Array, quiet: Array, costate: Array, w: Array) -> Array:
        """L + λᵀ(F + ΣW). The mean of λᵀΣW comes from what W does to λ, so it needs λ whole."""
        problem, n = self._problem, self._problem.state_dim
        x, u = points[..., :n], points[..., n:]
        value = problem.step_cost(i, x, u) + dot(quiet.T, problem.displacement(i, x, u))
        sigma = problem.noise_matrix(i, x, u)
        return value if sigma.ndim == 2 else value + dot(costate.T, matvec(sigma, w.T))


def _simulate(
    problem: Problem, policy: NetworkPolicy, batch: Batch
) -> tuple[list[Array], list[Layers], NDArray[np.bool_]]:
    """The states ``(n, paths)`` of each step, the network's layers, and which paths survive."""
    states, layers = [np.ascontiguousarray(batch.start.T)], []
    survives = np.ones(len(batch.start), dtype=bool)
    for i, w in enumerate(batch.noise):
        x = states[-1].T
        layers.append(policy.layers(i, x))
        u = layers[-1].control.T.clip(*problem.control_bounds)
        moved = (x + problem.displacement(i, x, u) + matvec(problem.noise_matrix(i, x, u), w.T)).T
        is_near = np.abs(moved).max(axis=0) < ESCAPED
        survives &= is_near
        states.append(np.where(is_near, moved, states[0]))
    return states, layers, survives


def _shifted(points: Array, steps: Array) -> Array:
    """``(1 + d, paths, d)``: the ``points (d, paths)``, and then with each axis moved in turn."""
    d = len(points)
    copies = np.repeat(points[:, None], 1 + d, axis=1)
    copies[np.arange(d), 1 + np.arange(d)] += steps
    return copies.transpose(1, 2, 0)


def _slopes(values: Array, steps: Array) -> Array:
    """``(d, paths)`` from the values at `_shifted` points. What is not finite teaches nothing."""
    slopes = (values[1:] - values[0]) / steps
    return np.where(np.abs(slopes) < HUGE, slopes, 0)
