"""The gradient of the expected cost in a network's weights, by the adjoint of sampled paths.

The costate λᵢ is the gradient of a path's remaining cost in Xᵢ. With the Hamiltonian
H = L + λᵢ₊₁ᵀ(F + ΣW), it runs backward from λ_N = ∇g as

    λᵢ = λᵢ₊₁ + ∂H/∂x + (∂u/∂x)ᵀ ∂H/∂u,

and each step adds (∂u/∂θ)ᵀ ∂H/∂u to the gradient in the weights θ. The problem's own derivatives
are forward differences. Unless a docstring says otherwise, arrays have the paths on the last axis.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.paths import draw_starts
from fkrepro.core.problem import Problem, has_controlled_noise
from fkrepro.core.round_off import difference_step
from fkrepro.numerics.arrays import Array, dot, matvec
from fkrepro.numerics.limits import ESCAPED, HUGE
from fkrepro.solvers.network import Layers, NetworkPolicy, Weights, add_weight_gradient
from fkrepro.solvers.task import draw_seed

# A batch has this many pairs of paths. Up to about here, a step's time is mostly Python's overhead.
_PAIRS = 64
# We look for controlled noise at so many states of each step. To miss some adds variance, not bias.
_PROBED_STATES = 16
# States are differenced over this share of their scale, which gives about six correct digits.
_STATE_STEP = 1e-6
# The weight of the newest batch in the regression of λ on W, which must follow a changing policy.
_FORGETTING = 0.1


@dataclass(frozen=True, eq=False)
class Batch:
    """The random numbers of the paths that give one gradient.

    Attributes:
        start: X₀, as ``(paths, n)``.
        noise: W, as ``(N, n, paths)``.
        difference_signs: ±1 for each step and path, the direction of its controls' differences.
        counted: The steps and paths that enter the gradient. ``None`` stands for all.
    """

    start: Array
    noise: Array
    difference_signs: Array
    counted: NDArray[np.bool_] | None = None


def controlled_noises(policy: NetworkPolicy, rng: np.random.Generator) -> NDArray[np.bool_]:
    """Return a mask ``(N, n)`` that is true where the control changes the effect of a noise Wⱼ.

    That effect is column j of Σ. We compare Σ under two random controls, at random states near the
    policy's paths.
    """
    problem = policy.plan.problem
    low, high = problem.control_bounds
    masks = []
    for i, center in enumerate(policy.centers):
        x = center + policy.scales * rng.normal(size=(_PROBED_STATES, problem.state_dim))
        usual_u = policy(i, x)
        shape = (_PROBED_STATES, problem.control_dim)
        u = np.clip(usual_u + policy.sizes[i] * rng.normal(size=shape), low, high)
        other_u = np.clip(usual_u + policy.sizes[i] * rng.normal(size=shape), low, high)
        sigma = problem.noise_matrix(i, x, u)
        other_sigma = problem.noise_matrix(i, x, other_u)
        differs = ~np.isclose(sigma, other_sigma, atol=0, equal_nan=True)
        # Σ is (..., n, n), so this looks down each column, at all the probed states.
        column_differs = differs.reshape(-1, problem.state_dim).any(axis=0)
        masks.append(column_differs)
    return np.array(masks)


def draw_batch(problem: Problem, controlled: NDArray[np.bool_], rng: np.random.Generator) -> Batch:
    """Draw the starts and the noise of the paths for one gradient, which come in pairs.

    The mask ``controlled (N, n)`` marks the entries of W whose effect depends on the control. If
    there are none, the two paths of a pair meet opposite noise throughout.

    Otherwise the gradient depends on the value's curvature, which a single path estimates poorly.
    Training would then drift toward policies with huge but rare losses. So the two paths share all
    their noise, except at one random step, where the controlled entries are +1 in one and -1 in the
    other. The difference between the two reveals the curvature, and only that step is ``counted``.
    """
    start_seed = draw_seed(rng)
    # The batch holds the first path of every pair, and then the second path of every pair.
    start = np.tile(draw_starts(problem, _PAIRS, start_seed), (2, 1))
    w = rng.standard_normal((problem.steps, problem.state_dim, _PAIRS))
    # These say whether a pair's controls are differenced upward or downward at each step.
    difference_signs = np.tile(rng.choice([-1.0, 1.0], (problem.steps, _PAIRS)), 2)
    if not controlled.any():
        return Batch(start=start, noise=np.dstack([w, -w]), difference_signs=difference_signs)

    chosen_steps = rng.integers(problem.steps, size=_PAIRS)
    is_chosen = chosen_steps == np.arange(problem.steps)[:, None]  # (step, pair)
    is_flipped = is_chosen[:, None, :] & controlled[:, :, None]  # (step, entry of W, pair)
    first_noise = np.where(is_flipped, np.sign(w), w)
    second_noise = np.where(is_flipped, -np.sign(w), w)
    return Batch(
        start=start,
        noise=np.dstack([first_noise, second_noise]),
        difference_signs=difference_signs,
        counted=np.tile(is_chosen, 2),
    )


class Adjoint:
    """Computes the gradients of one training run, with a control variate that it learns on the way.

    What one step's noise does to λ has the mean zero, so we take it out of the gradient. That is
    the paper's -Z̄ᵀW, one derivative higher. We predict it by a regression of λᵢ₊₁ on Wᵢ over
    earlier batches, so the gradient stays unbiased.
    """

    def __init__(self, problem: Problem) -> None:
        """Start with no knowledge of how the noise moves the costate."""
        self._problem = problem
        self._state_step = difference_step(problem, _STATE_STEP, order=1)
        # For each step i, this is the matrix of the regression of the costate λᵢ₊₁ on the noise Wᵢ.
        self._noise_responses = np.zeros((problem.steps, problem.state_dim, problem.state_dim))

    def gradient(self, policy: NetworkPolicy, batch: Batch, blur: float) -> Weights:
        """Return the gradient of the batch's mean cost in the policy's weights.

        The costate λ runs backward from λ_N = ∇g by λᵢ = λᵢ₊₁ + ∂H/∂x + (∂u/∂x)ᵀ∂H/∂u, where H is
        the Hamiltonian. Each step adds (∂u/∂θ)ᵀ∂H/∂u to the gradient in the weights θ.

        ``blur`` is the step of the finite differences in each control, as a share of its size. A
        wide step lets jumps in the cost show. A path that escapes adds nothing. Each call also
        updates the regression of λ on the noise, which serves to reduce the variance.
        """
        problem = self._problem
        n = problem.state_dim
        path_count = len(batch.start)
        low, high = (bound[:, None] for bound in problem.control_bounds)
        paths = _simulate(problem, policy, batch)
        total = Weights(*(np.zeros_like(weight) for weight in policy.weights))

        # The arrays in x (dx, costate, h_x) are (n, paths), and those in u (du, h_u) are (m,
        # paths).
        dx = np.outer(self._state_step * policy.scales, np.ones(path_count))
        terminal_costs = problem.terminal_value(_stencil(paths.states[-1], dx))
        costate = _forward_differences(terminal_costs, dx) * paths.survives
        for i in reversed(range(problem.steps)):
            layers = paths.layers[i]
            w = batch.noise[i]
            u = layers.control.clip(low, high)
            du = np.outer(blur * policy.sizes[i], batch.difference_signs[i])
            leaves_box = (u + du > high) | (u + du < low)  # these differences go the other way
            dx_and_du = np.vstack([dx, np.where(leaves_box, -du, du)])
            points = _stencil(np.vstack([paths.states[i], u]), dx_and_du)

            denoised = self._denoise(i, costate, w) * paths.survives
            hamiltonians = self._hamiltonian(i, points, w, costate=costate, denoised=denoised)
            slopes = _forward_differences(hamiltonians, dx_and_du) * paths.survives
            h_x, h_u = np.split(slopes, [n])

            # Where the control is clipped, its true slope is 0, and training could never free it.
            # So we keep ∂H/∂u there too, if descent would move the control back toward its bounds.
            is_inside = layers.control == u
            comes_back = (layers.control - u) * h_u > 0
            h_u = h_u * (is_inside | comes_back)
            gradients = policy.backpropagate(i, layers, h_u)
            counted = slice(None) if batch.counted is None else batch.counted[i]
            add_weight_gradient(total, i, layers, gradients, counted)

            # Such a kept slope is no true derivative, so its path passes none on to the costate.
            is_true_slope = ~comes_back.any(axis=0)
            through_policy = policy.state_gradient(i, layers, h_u, gradients) * is_true_slope
            costate = denoised + h_x + through_policy
        return Weights(*(part / path_count for part in total))

    def _denoise(self, i: int, costate: Array, w: Array) -> Array:
        """Return the costate λᵢ₊₁ less the part that a linear regression on the noise Wᵢ predicts.

        That regression was learnt on earlier batches, and is updated here with this one. If the
        control changes the noise, λ is returned unchanged, since the pairs of `draw_batch` already
        cancel that part.
        """
        if has_controlled_noise(self._problem):
            return costate
        denoised: Array = costate - self._noise_responses[i] @ w
        # The regression is λ ≈ R·W. As W has unit covariance, the mean of residual·Wᵀ over the
        # paths estimates the error in the n × n matrix R.
        self._noise_responses[i] += _FORGETTING * (denoised @ w.T) / w.shape[1]
        return denoised

    def _hamiltonian(
        self, i: int, points: Array, w: Array, *, costate: Array, denoised: Array
    ) -> Array:
        """Return H = L + λᵀ(F + ΣW) at ``points``, which hold x and then u on their last axis.

        The term λᵀF takes ``denoised``, which is λ less the part that W predicts. The term λᵀΣW
        takes the whole ``costate``, since its mean comes from that very part. If Σ is constant,
        this term has no slope in x or u, and is left out.

        ``points`` is ``(copies, paths, n + m)``, and the other arrays are ``(n, paths)``.
        """
        problem = self._problem
        x, u = np.split(points, [problem.state_dim], axis=-1)
        hamiltonian = problem.step_cost(i, x, u) + dot(denoised.T, problem.displacement(i, x, u))
        sigma = problem.noise_matrix(i, x, u)
        noise_is_constant = sigma.ndim == 2
        if noise_is_constant:
            return hamiltonian
        return hamiltonian + dot(costate.T, matvec(sigma, w.T))


@dataclass(frozen=True, eq=False)
class _Paths:
    """The states ``(n, paths)`` and the network's layers at each step, and which paths survive."""

    states: list[Array]
    layers: list[Layers]
    survives: NDArray[np.bool_]


def _simulate(problem: Problem, policy: NetworkPolicy, batch: Batch) -> _Paths:
    """Follow the policy under the batch's noise. A path that escapes is put back at its start.

    The result has a column for each path, while the problem's functions take a row for each.
    """
    start = np.ascontiguousarray(batch.start.T)
    states = [start]
    layers_by_step = []
    survives = np.ones(len(batch.start), dtype=bool)
    for i, w in enumerate(batch.noise):
        x = states[-1].T
        layers = policy.layers(i, x)
        u = layers.control.T.clip(*problem.control_bounds)
        x_next = x + problem.displacement(i, x, u) + matvec(problem.noise_matrix(i, x, u), w.T)
        has_stayed = np.abs(x_next.T).max(axis=0) < ESCAPED
        survives &= has_stayed
        states.append(np.where(has_stayed, x_next.T, start))
        layers_by_step.append(layers)
    return _Paths(states=states, layers=layers_by_step, survives=survives)


def _stencil(points: Array, increments: Array) -> Array:
    """Return the ``points (d, paths)``, and then d copies, each moved along one of the axes.

    Copy 1 + j is moved by ``increments[j]`` along axis j. The result is ``(1 + d, paths, d)``, as
    the problem's functions take it.
    """
    d = len(points)
    copies = np.repeat(points[:, None], 1 + d, axis=1)  # (axis, copy, path)
    axes = np.arange(d)
    copies[axes, 1 + axes] += increments
    return copies.transpose(1, 2, 0)


def _forward_differences(values: Array, increments: Array) -> Array:
    """Return the slopes ``(d, paths)`` by forward differences, with 0 for NaN or any overflow.

    ``values (1 + d, paths)`` holds a function at the points, and then after a step along each axis.
    """
    slopes = (values[1:] - values[0]) / increments
    return np.where(np.abs(slopes) < HUGE, slopes, 0)
