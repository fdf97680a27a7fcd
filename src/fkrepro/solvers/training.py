"""Trains the network by stochastic gradient steps, in rounds that double in length.

The gradient comes from `adjoint`. It costs a whole simulation, so it pays to make the most of each
one, by taking Adam's steps along the principal axes of recent gradients.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from fkrepro.core.control.probes import Probes
from fkrepro.core.probing.scales import extent
from fkrepro.core.problem import Problem, has_controlled_noise
from fkrepro.numerics.adam import RotatedAdam
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import HUGE, ROUND_OFF, TINY
from fkrepro.solvers.adjoint import Adjoint, controlled_noises, draw_batch
from fkrepro.solvers.ilqr import Feedback, IterativeLQR
from fkrepro.solvers.network import NetworkPolicy, Weights

# The network sees the time as this many cosines, of which the first is the constant.
_COSINES = 16
# Cosines up to this frequency keep their full size.
_CORNER_FREQUENCY = 2

# The learning rate at its highest. The network's inputs and outputs are scaled to about 1.
_RATE = 0.03
# The rate rises over this many steps, while Adam learns its scales.
_WARM_UP_STEPS = 10
# It then falls as 1/√(1 + steps/`_SLOWING_STEPS`), so that the noise of the gradients averages out.
_SLOWING_STEPS = 200
# In this last share of each round the rate falls to 0, so that the round's policy has settled.
_ANNEALED_SHARE = 0.7
# Each step's own weights see only their part of the data, and so learn at this share of the rate.
_RATE_BY_STEP = 0.5
# The weight decay of the nonlinear part. Without it, that part keeps whatever noise it has picked
# up and the linear part cannot undo, which spoils the controls on rare paths.
_DECAY = 1.0
# Controls are differenced over this share of their size, so that a jump in the cost shows.
_BLUR = 0.1
# That share is annealed with the rate, but no further than this.
_LEAST_BLUR = 0.01
# A gradient is cut down to this multiple of the median of recent norms. Less would bias it.
_MOST_NORM_RATIO = 10
# That median is of so many gradients.
_RECENT_NORMS = 20

# This is the shortest round that shows whether training gains.
_FIRST_ROUND = 40
# On a short horizon the budget would allow more gradient steps than still gain.
_MOST_STEPS = 2520
# Time steps that all rounds together may simulate and differentiate: about 45 s on one core.
# We count work and never read the clock, so that a seed fixes the result.
_BUDGET = 64_000
# With this many states and controls, a step's arithmetic takes as long as Python's overhead.
_BREAK_EVEN_SIZE = 50
# A time step takes this much longer with the four stages of Runge and Kutta.
_RK4_WORK = 3.5
# It takes this much longer with a Σ for each path.
_VARYING_NOISE_WORK = 2


def round_lengths(problem: Problem, most_rounds: int) -> list[int]:
    """Return the number of gradient steps in each round, for at most ``most_rounds`` rounds.

    Each round is twice as long as the one before, and the last takes what is left of the budget.
    If the control sets the noise, all are joined into one round, since the sampled costs are then
    too noisy to tell which of two rounds did better.
    """
    remaining = _affordable_steps(problem)
    # Even the smallest budget holds three rounds, whose lengths are as 1, 2 and 4.
    length = min(_FIRST_ROUND, remaining // (1 + 2 + 4))
    lengths = []
    while remaining > 0:
        lengths.append(length)
        remaining -= length
        doubled = 2 * length
        has_room_for_two_more = remaining >= 2 * doubled
        length = doubled if has_room_for_two_more else remaining
    lengths = lengths[:most_rounds]
    return [sum(lengths)] if has_controlled_noise(problem) else lengths


def _affordable_steps(problem: Problem) -> int:
    """Return how many gradient steps the budget of work allows on this problem."""
    work_per_time_step = 1 + ((problem.state_dim + problem.control_dim) / _BREAK_EVEN_SIZE) ** 2
    if problem.integrator == "rk4":
        work_per_time_step *= _RK4_WORK
    noise_may_vary = callable(problem.diffusion)
    if noise_may_vary:
        work_per_time_step *= _VARYING_NOISE_WORK
    steps = _BUDGET / (work_per_time_step * problem.steps)
    return int(np.clip(steps, _FIRST_ROUND, _MOST_STEPS))


def initial_network(
    probes: Probes, plan: Feedback, paths: Array, cost_scale: float, rng: np.random.Generator
) -> NetworkPolicy:
    """Return an untrained network policy, which acts as ``plan`` does.

    Its inputs are standardised along the plan's ``paths (N + 1, count, n)``. Its outputs are scaled
    by ``sizes``, such that an output of 1 for every control and step would add about ``cost_scale``
    to the cost.
    """
    problem = probes.problem
    ranges = extent(paths)
    spreads = paths.std(axis=1).max(axis=0)  # (n,), each state's largest deviation at any step
    is_reached_by_noise = spreads > ROUND_OFF**0.5 * ranges
    scales = np.where(is_reached_by_noise, spreads, ranges)

    mean_controls = np.array([plan(i, x).mean(axis=0) for i, x in enumerate(paths[:-1])])
    curvatures = IterativeLQR(probes).control_curvatures(paths.mean(axis=1), mean_controls)
    share_of_cost = cost_scale / curvatures.size  # for one control at one step
    # An error δ in one control at one step adds ½·curvature·δ² to the cost. The δ below, which is
    # (N, m), adds 2·share_of_cost. Only its order of magnitude matters.
    errors = 2 * np.sqrt(share_of_cost / (curvatures + TINY))
    sizes = np.fmin(errors, probes.width / 2)  # at most half of each control's range

    if has_controlled_noise(problem):
        # The gradient is then too noisy to learn many weights, so the network gets no squared
        # inputs. With one size for all steps, its shared weights can express a constant feedback.
        squared_states = np.array([], dtype=np.intp)
        sizes[:] = np.median(sizes, axis=0)
    else:
        squared_states = np.arange(problem.state_dim)
    input_count = problem.state_dim + len(squared_states) + _COSINES
    return NetworkPolicy(
        plan=plan,
        centers=paths[:-1].mean(axis=1),
        scales=scales,
        squared=squared_states,
        clock=_time_features(problem.steps),
        sizes=sizes,
        weights=Weights.initial(problem, input_count, rng),
    )


def _time_features(steps: int) -> Array:
    """Return the inputs that tell the network the time, as cosines ``(steps, frequencies)``."""
    angles = np.pi * (np.arange(steps) + 0.5) / steps  # as in the discrete cosine transform
    frequencies = np.arange(_COSINES)
    cosines = np.cos(np.outer(angles, frequencies))
    # The fast cosines shrink as 1/frequency, or their noise would hide the slow ones.
    features: Array = cosines * _CORNER_FREQUENCY / frequencies.clip(min=_CORNER_FREQUENCY)
    return features


class Trainer:
    """Improves a network policy by one gradient step at a time.

    Attributes:
        policy: The policy as it is after the latest step.
        rate_factor: A factor on the learning rate, to try again more gently after a divergence.
    """

    def __init__(
        self, policy: NetworkPolicy, rng: np.random.Generator, rate_factor: float = 1
    ) -> None:
        """Prepare to train from ``policy``, with a fresh Adam optimiser for each of its weights."""
        self.policy = policy
        self.rate_factor = rate_factor
        self._problem = policy.plan.problem
        self._rng = rng
        self._steps = 0
        self._adjoint = Adjoint(self._problem)
        self._controlled = controlled_noises(policy, rng)
        self._recent_norms: deque[float] = deque(maxlen=_RECENT_NORMS)
        self._optimisers = {
            name: RotatedAdam(weight.shape) for name, weight in policy.weights._asdict().items()
        }
        # If the control sets the noise, each pair of paths counts at one time step only. That is
        # too little data for the weights of a single step, so those are not trained.
        self._rate_by_step = 0 if has_controlled_noise(self._problem) else _RATE_BY_STEP

    def step(self, done: float) -> None:
        """Replace `policy` by the result of one gradient step of Adam, on a fresh batch of paths.

        ``done`` is the share of the round that has passed. The rate falls to 0 as it nears 1.
        """
        self._steps += 1
        annealing = min(1, (1 - done) / _ANNEALED_SHARE)
        warm_up = min(1, self._steps / _WARM_UP_STEPS)
        slowing = (1 + self._steps / _SLOWING_STEPS) ** 0.5
        rate = _RATE * annealing * warm_up / slowing * self.rate_factor
        # The finite differences in the controls start wide, so that a jump in the cost shows, and
        # narrow as the rate falls.
        gradient = self._clipped_gradient(blur=max(_BLUR * annealing, _LEAST_BLUR))

        weights = self.policy.weights._asdict()
        for name, slope in gradient._asdict().items():
            # The weights of a single time step see less data than the others, so they learn slower.
            layer_rate = rate * self._rate_by_step if name == "by_step" else rate
            weights[name] = weights[name] - layer_rate * self._optimisers[name].direction(slope)
        # Weight decay keeps the nonlinear part from holding on to noise.
        weights["output"] = (1 - rate * _DECAY) * weights["output"]
        self.policy = replace(self.policy, weights=Weights(**weights))

    def _clipped_gradient(self, blur: float) -> Weights:
        """Return the gradient of the mean cost on a fresh batch of paths, with its norm clipped.

        The limit is a fixed multiple of the median of recent norms, among which this one is noted.
        ``blur`` is the step of the finite differences in each control, as a share of its size.
        """
        batch = draw_batch(self._problem, self._controlled, self._rng)
        raw_gradient = self._adjoint.gradient(self.policy, batch, blur)
        # An entry that is NaN or about to overflow gives no direction, so it becomes 0.
        gradient = [np.where(np.abs(part) < HUGE, part, 0) for part in raw_gradient]
        norm = float(np.sqrt(sum(np.square(part).sum() for part in gradient)))
        self._recent_norms.append(norm)
        max_norm = _MOST_NORM_RATIO * float(np.median(self._recent_norms))
        shrink_factor = min(1, max_norm / (norm + TINY))
        return Weights(*(shrink_factor * part for part in gradient))
