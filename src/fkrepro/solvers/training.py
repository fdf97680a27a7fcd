"""Trains the network by stochastic gradient steps, in rounds that double in length.

The gradient comes from the adjoint of sampled paths: the costate λᵢ is the gradient of a path's
remaining cost in Xᵢ, and the problem's own derivatives are forward differences. A gradient costs a
whole simulation, so it pays to take Adam's steps along the principal axes of recent gradients, in
the manner of SOAP (Vyas and others).
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.control.probes import Probes
from fkrepro.core.paths import draw_starts
from fkrepro.core.probing.scales import extent
from fkrepro.core.problem import Problem, difference_step
from fkrepro.numerics.arrays import Array, dot, matvec
from fkrepro.numerics.limits import ESCAPED, HUGE, ROUND_OFF, TINY
from fkrepro.solvers.ilqr import Feedback, IterativeLQR
from fkrepro.solvers.network import Layers, NetworkPolicy, Weights, add_gradient

# The network sees the time as this many cosines, of which the first is the constant. Those above
# the frequency `_LOUD` fade as 1/frequency, or their noise would drown the slow part of a policy.
_CLOCK, _LOUD = 16, 2
# The first learning rate. It rises over `_WARM_UP` steps, while Adam learns its scales, and then
# falls as 1/√(1 + steps/`_SLOWING`). A round ends with this share of steps in which it falls to 0.
_RATE, _WARM_UP, _SLOWING, _COOLING = 0.03, 10, 200, 0.7
# Each step's own weights see only their part of the data, and so learn at this share of the rate.
_RATE_BY_STEP = 0.5
# The weight decay of the nonlinear part. Without it, that part keeps whatever noise it has picked
# up and the linear part cannot undo, which spoils the controls on rare paths.
_DECAY = 1.0
# Controls are differenced over this share of their size. It cools with the rate, but stays above 0.
_BLUR, _LEAST_BLUR = 0.1, 0.01
# A gradient is cut down to this multiple of the median of so many recent ones. Less would bias it.
_CLIP, _RECENT = 10, 20

# The shortest round that shows whether training gains.
_FIRST_ROUND = 40
# On a short horizon the budget would allow more gradient steps than still gain.
_MOST_STEPS = 2520
# Time steps that all rounds together may simulate and differentiate: about 45 s on one core.
# We count work and never read the clock, so that a seed fixes the result.
_BUDGET = 64_000
# With this many states and controls, a step's arithmetic takes as long as Python's overhead.
_WIDE = 50
# How much longer a step takes with four stages, and with a Σ for each path.
_RK4_WORK, _VARYING_NOISE_WORK = 3.5, 2

# Up to about this many pairs, a step's time is mostly Python's overhead.
_PAIRS = 64
# States of each step at which we look for controlled noise. To miss some adds variance, not bias.
_PROBES = 16

# As a share of a state's scale. Forward differences then have about six correct digits.
_DIFFERENCE = 1e-6
# The weight of the newest batch in the regression of λ on W, which must follow a changing policy.
_FORGETTING = 0.1

# The share of the running mean, and of the running squares, that survives a step.
_MOMENTUM, _MEMORY = 0.9, 0.99
# The axes turn slowly, so we find them anew only after this many steps.
_REFRESH = 10
# A direction whose gradients are below this share of the largest holds only round-off.
_NEGLIGIBLE = 1e-8
# Along a longer axis of the weights, such as one of many time steps, finding axes costs too much.
_MOST_ROTATED = 256


def round_lengths(problem: Problem, most: int) -> list[int]:
    """Gradient steps for each of at ``most`` so many rounds. The last takes what is left.

    Under controlled noise they make one long round. Sampled costs are too noisy there to tell
    which of two rounds is better.
    """
    work = 1 + ((problem.state_dim + problem.control_dim) / _WIDE) ** 2
    work *= _RK4_WORK if problem.integrator == "rk4" else 1
    work *= _VARYING_NOISE_WORK if callable(problem.diffusion) else 1
    left = int(np.clip(_BUDGET / (work * problem.steps), _FIRST_ROUND, _MOST_STEPS))
    lengths = [min(_FIRST_ROUND, left // 7)]
    while (left := left - lengths[-1]) > 0:
        lengths.append(2 * lengths[-1] if left >= 4 * lengths[-1] else left)
    return [sum(lengths[:most])] if problem.has_controlled_noise else lengths[:most]


def initial_network(
    probes: Probes, plan: Feedback, paths: Array, stake: float, rng: np.random.Generator
) -> NetworkPolicy:
    """The plan itself, with inputs and outputs scaled to its ``paths (N + 1, count, n)``.

    Each control's size is the error that, made by all of them, would cost about ``stake``.
    """
    problem, ranges = probes.problem, extent(paths)
    spreads = paths.std(axis=1).max(axis=0)
    scales = np.where(spreads > ROUND_OFF**0.5 * ranges, spreads, ranges)
    controls = np.array([plan(i, x).mean(axis=0) for i, x in enumerate(paths[:-1])])
    curvatures = IterativeLQR(probes).control_curvatures(paths.mean(axis=1), controls)
    sizes = np.fmin(2 * np.sqrt(stake / curvatures.size / (curvatures + TINY)), probes.width / 2)
    angles, waves = np.pi * (np.arange(problem.steps) + 0.5) / problem.steps, np.arange(_CLOCK)
    clock = np.cos(np.outer(angles, waves)) * _LOUD / waves.clip(min=_LOUD)
    squared = np.arange(problem.state_dim)
    if problem.has_controlled_noise:
        # The gradient is then too noisy to fix the weights of the squares, or each step's own. With
        # one size for all steps, the shared weights can at least express a steady feedback.
        squared, sizes[:] = squared[:0], np.median(sizes, axis=0)
    weights = Weights.first(problem, problem.state_dim + len(squared) + _CLOCK, rng)
    return NetworkPolicy(plan, paths[:-1].mean(axis=1), scales, squared, clock, sizes, weights)


class Trainer:
    """Holds the ``policy`` as it is after the latest step. ``pace`` multiplies every step."""

    def __init__(self, policy: NetworkPolicy, rng: np.random.Generator, pace: float = 1) -> None:
        self.policy, self._problem, self._rng, self.rate_factor = (
            policy,
            policy.plan.problem,
            rng,
            pace,
        )
        self._adjoint, self._steps = Adjoint(self._problem), 0
        self._optimisers = [RotatedAdam(weight.shape) for weight in policy.weights]
        self._controlled = controlled_noises(policy, rng)
        self._norms: deque[float] = deque(maxlen=_RECENT)
        # Under controlled noise a batch has hardly one pair for each step, too few to learn from.
        by_step = 0 if self._problem.has_controlled_noise else _RATE_BY_STEP
        self._rates = [by_step if name == "by_step" else 1 for name in Weights._fields]

    def step(self, done: float) -> None:
        """One gradient step, when the share ``done`` of its round has passed."""
        self._steps += 1
        warmth = min(1, (1 - done) / _COOLING)
        rate = _RATE * warmth * min(1, self._steps / _WARM_UP) / (1 + self._steps / _SLOWING) ** 0.5
        rate *= self.rate_factor
        gradient = self._clipped_gradient(max(_BLUR * warmth, _LEAST_BLUR))
        parts = zip(self.policy.weights, self._rates, self._optimisers, gradient, strict=True)
        moved = Weights(*(w - rate * own * adam.direction(slope) for w, own, adam, slope in parts))
        decayed = moved._replace(output=(1 - rate * _DECAY) * moved.output)
        self.policy = replace(self.policy, weights=decayed)

    def _clipped_gradient(self, blur: float) -> Weights:
        batch = draw_batch(self._problem, self._controlled, self._rng)
        gradient = self._adjoint.gradient(self.policy, batch, blur)
        norm = float(np.nan_to_num(np.sqrt(sum(np.square(part).sum() for part in gradient))))
        self._norms.append(norm)
        share = min(1, _CLIP * float(np.median(self._norms)) / (norm + TINY))
        return Weights(*(np.nan_to_num(share * part, posinf=0, neginf=0) for part in gradient))


@dataclass(frozen=True, eq=False)
class Batch:
    """X₀ is ``(paths, n)``, and W is ``(N, n, paths)``.

    Attributes:
        sides: ±1 for each step and path: the direction in which its controls are differenced.
        counted: The steps and paths that enter the gradient. ``None`` stands for all.
    """

    start: Array
    noise: Array
    sides: Array
    counted: NDArray[np.bool_] | None = None


def controlled_noises(policy: NetworkPolicy, rng: np.random.Generator) -> NDArray[np.bool_]:
    """``(N, n)``: the entries of W whose column of Σ changes with u, near the policy's paths."""
    problem, found = policy.plan.problem, []
    for i, center in enumerate(policy.centers):
        x = center + policy.scales * rng.normal(size=(_PROBES, problem.state_dim))
        changes = policy.sizes[i] * rng.normal(size=(2, _PROBES, problem.control_dim))
        controls = np.clip(policy(i, x) + changes, *problem.control_bounds)
        one, other = (problem.noise_matrix(i, x, u) for u in controls)
        differs = ~np.isclose(one, other, atol=0, equal_nan=True)
        found.append(differs.reshape(-1, problem.state_dim).any(axis=0))
    return np.array(found)


def draw_batch(problem: Problem, controlled: NDArray[np.bool_], rng: np.random.Generator) -> Batch:
    """The two paths of a pair meet opposite noise, unless some of it is ``controlled``.

    In that case the gradient depends on the value's curvature. One path measures that so poorly
    that training drifts toward policies whose ruin is too rare to be drawn. So a pair shares all
    its noise but the controlled entries of one step, which are ±1. The difference of its costates
    then gives the curvature, and only that step counts.
    """
    start = np.tile(draw_starts(problem, _PAIRS, int(rng.integers(2**62))), (2, 1))
    w = rng.standard_normal((problem.steps, problem.state_dim, _PAIRS))
    sides = np.tile(rng.choice([-1.0, 1.0], (problem.steps, _PAIRS)), 2)
    if not controlled.any():
        return Batch(start, np.dstack([w, -w]), sides)
    differs = rng.integers(problem.steps, size=_PAIRS) == np.arange(problem.steps)[:, None]
    flipped = differs[:, None] & controlled[..., None]
    up, down = (np.where(flipped, side * np.sign(w), w) for side in (1, -1))
    return Batch(start, np.dstack([up, down]), sides, np.tile(differs, 2))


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
        if self._problem.has_controlled_noise:  # there the pairs of `draw_batch` do this job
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


class RotatedAdam:
    """The state of the optimiser for one array of weights."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._count, self._mean, self._square = 0, np.zeros(shape), np.zeros(shape)
        self._axes = {k: np.eye(size) for k, size in enumerate(shape) if size <= _MOST_ROTATED}
        self._moments = {k: 0 * axes for k, axes in self._axes.items()}

    def direction(self, gradient: Array) -> Array:
        """Uphill, with entries of about 1 where recent gradients agree."""
        self._count += 1
        self._mean += (1 - _MOMENTUM) * (gradient - self._mean)
        self._square += (1 - _MEMORY) * (_rotated(gradient, self._axes) ** 2 - self._square)
        mean = _rotated(self._mean, self._axes) / (1 - _MOMENTUM**self._count)
        size = np.sqrt(self._square / (1 - _MEMORY**self._count))
        scaled = mean / (size + _NEGLIGIBLE * size.max() + TINY)
        direction = _rotated(scaled, {k: axes.T for k, axes in self._axes.items()})
        self._learn_axes(gradient)
        return direction

    def _learn_axes(self, gradient: Array) -> None:
        for k, moment in self._moments.items():
            rows = np.moveaxis(gradient, k, 0).reshape(len(moment), -1)
            moment += (1 - _MEMORY) * (rows @ rows.T - moment)
        if self._count % _REFRESH == 0:
            axes = {k: np.linalg.eigh(moment)[1] for k, moment in self._moments.items()}
            turns = {k: np.square(self._axes[k].T @ new) for k, new in axes.items()}
            self._axes, self._square = axes, _rotated(self._square, turns)


def _rotated(array: Array, axes: Mapping[int, Array]) -> Array:
    """The index k of ``array`` in the columns of ``axes[k]``."""
    for k, matrix in axes.items():
        array = (array.swapaxes(k, -1) @ matrix).swapaxes(k, -1)
    return array
