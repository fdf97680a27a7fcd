"""Trains the network by stochastic gradient steps, in rounds that double in length."""

from collections import deque
from dataclasses import replace

import numpy as np

from fkrepro.core.control.probes import Probes
from fkrepro.core.control.scales import extent
from fkrepro.core.problem import Problem
from fkrepro.numerics.arrays import ROUND_OFF, TINY, Array
from fkrepro.solvers.ilqr.feedback import Feedback
from fkrepro.solvers.ilqr.optimiser import Optimiser
from fkrepro.solvers.network.adam import RotatedAdam
from fkrepro.solvers.network.adjoint import Adjoint
from fkrepro.solvers.network.batches import controlled_noises, draw_batch
from fkrepro.solvers.network.policy import NetworkPolicy, Weights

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
    return [sum(lengths[:most])] if problem._has_controlled_noise else lengths[:most]


def untrained(
    probes: Probes, plan: Feedback, paths: Array, stake: float, rng: np.random.Generator
) -> NetworkPolicy:
    """The plan itself, with inputs and outputs scaled to its ``paths (N + 1, count, n)``.

    Each control's size is the error that, made by all of them, would cost about ``stake``.
    """
    problem, ranges = probes.problem, extent(paths)
    spreads = paths.std(axis=1).max(axis=0)
    scales = np.where(spreads > ROUND_OFF**0.5 * ranges, spreads, ranges)
    controls = np.array([plan(i, x).mean(axis=0) for i, x in enumerate(paths[:-1])])
    curvatures = Optimiser(probes).control_curvatures(paths.mean(axis=1), controls)
    sizes = np.fmin(2 * np.sqrt(stake / curvatures.size / (curvatures + TINY)), probes.width / 2)
    clock = _clock(problem.steps)
    squared = np.arange(problem.state_dim)
    if problem._has_controlled_noise:
        # The gradient is then too noisy to fix the weights of the squares, or each step's own. With
        # one size for all steps, the shared weights can at least express a steady feedback.
        squared, sizes[:] = squared[:0], np.median(sizes, axis=0)
    weights = Weights.first(problem, problem.state_dim + len(squared) + _CLOCK, rng)
    return NetworkPolicy(plan, paths[:-1].mean(axis=1), scales, squared, clock, sizes, weights)


def _clock(steps: int) -> Array:
    angles, frequencies = np.pi * (np.arange(steps) + 0.5) / steps, np.arange(_CLOCK)
    return np.asarray(np.cos(np.outer(angles, frequencies)) * _LOUD / frequencies.clip(min=_LOUD))


class Trainer:
    """Holds the ``policy`` as it is after the latest step."""

    def __init__(self, policy: NetworkPolicy, rng: np.random.Generator) -> None:
        self.policy, self._problem, self._rng = policy, policy.plan.problem, rng
        self._adjoint, self._steps = Adjoint(self._problem), 0
        self._optimisers = [RotatedAdam(weight.shape) for weight in policy.weights]
        self._controlled = controlled_noises(policy, rng)
        self._norms: deque[float] = deque(maxlen=_RECENT)
        # Under controlled noise a batch has hardly one pair for each step, too few to learn from.
        by_step = 0 if self._problem._has_controlled_noise else _RATE_BY_STEP
        self._rates = [by_step if name == "by_step" else 1 for name in Weights._fields]

    def step(self, done: float) -> None:
        """One gradient step, when the share ``done`` of its round has passed."""
        self._steps += 1
        warmth = min(1, (1 - done) / _COOLING)
        rate = _RATE * warmth * min(1, self._steps / _WARM_UP) / (1 + self._steps / _SLOWING) ** 0.5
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
