"""The forward pass: paths Xᵢ₊₁ = Xᵢ + Kᵢ + ΣᵢWᵢ, by equation (62) of the paper.

On-policy, the sampling drift K is the policy's drift F. Off-policy it is any other, and each step
also records the F, the control and the cost that the policy would have had. `walk` is the loop,
and `sample_paths` is how users call it.
"""

from __future__ import annotations

import math
import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fkrepro import validation
from fkrepro.core import size
from fkrepro.core.correction import drift_correction
from fkrepro.core.interfaces import Policy, SamplingDrift
from fkrepro.core.problem import ON_POLICY, Problem, compact_noise_matrix
from fkrepro.core.vetting import calls
from fkrepro.core.vetting.policy import bounds_violation, is_built_in, vet_policy
from fkrepro.core.vetting.problem import vetted_problem
from fkrepro.errors import DivergenceError, FkreproError, invalid, unknown_name
from fkrepro.numerics.arrays import Array, dot, empty_states, frozen, matvec
from fkrepro.numerics.diagonal import NoiseMatrix, broadcast, stored_rows
from fkrepro.numerics.limits import ESCAPED
from fkrepro.numerics.times import step_time
from fkrepro.runtime import pickling, seeds
from fkrepro.runtime.copies import copy_data, copy_object

KICK = "kick"
"""The name of the sampling drift that every problem has: the policy's, plus a random kick."""

# Half of one step's noise is clearly off-policy, and yet the samples cover the policy's paths.
_DEFAULT_KICK_SIZE = 0.5

Drift = str | SamplingDrift | None
"""What a user may give as the sampling drift: its name, its rate, or nothing for on-policy."""

Streams = Sequence[np.random.Generator]
"""One random generator for each trial."""

Sampling = Callable[[int, Array, Array, NoiseMatrix, Streams], Array]
"""A rule ``(i, x, F, Σ, streams) -> K``, for states ``(trials, samples, n)``."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Transition:
    """The samples of one step, in arrays whose leading axes are ``(trials, 1, samples)``.

    The axis of length 1 is where the backward pass puts its basis sizes.

    Attributes:
        index: The number i of the step.
        x: The state Xᵢ.
        x_next: The next state Xᵢ₊₁.
        policy_drift: F, the move that the policy would make.
        sampling_drift: K, the move that the paths made, without the noise.
        sigma: Σ. It has no leading axes if it is the same for all samples.
        noise: The standard normal W.
        cost: The policy's cost L of this step.
        on_policy: Whether K = F.
        control: The policy's control μᵢ(Xᵢ).
    """

    index: int
    x: Array
    x_next: Array
    policy_drift: Array
    sampling_drift: Array
    sigma: NoiseMatrix
    noise: Array
    cost: Array
    on_policy: bool
    control: Array

    def of_trial(self, trial: int) -> Transition:
        """Return the same step as a batch that holds only this ``trial``."""

        def select(array: Array) -> Array:
            """Keep one trial and its axis."""
            return array[trial, None]

        is_sigma_shared = self.sigma.ndim == 2  # one (n, n) matrix for all trials
        return replace(
            self,
            x=select(self.x),
            x_next=select(self.x_next),
            policy_drift=select(self.policy_drift),
            sampling_drift=select(self.sampling_drift),
            sigma=self.sigma if is_sigma_shared else self.sigma[trial, None],
            noise=select(self.noise),
            cost=select(self.cost),
            control=select(self.control),
        )

    @cached_property
    def x_mean(self) -> Array:
        """The next state without the noise, X̄ = Xᵢ + K, by equation (67)."""
        return frozen(self.x + self.sampling_drift)

    @cached_property
    def correction(self) -> Array:
        """The drift correction D = Σ⁻¹(F - K), by equation (63)."""
        if self.on_policy:
            return frozen(np.zeros_like(self.x))
        return frozen(
            drift_correction(self.index, self.sigma, self.policy_drift, self.sampling_drift)
        )


@dataclass(frozen=True, eq=False, repr=False)
class PathBatch:
    """The paths of several independent trials, side by side.

    Attributes:
        problem: The problem on which they were sampled.
        transitions: The steps, in order. The last is step N - 1.
        policy: The policy whose value a backward pass will estimate.
        seeds: The seed of each trial.
    """

    problem: Problem
    transitions: tuple[Transition, ...]
    policy: Policy
    seeds: tuple[int, ...]

    @property
    def samples(self) -> int:
        """The number of paths in each trial."""
        *_, samples, _state_dim = self.transitions[0].x.shape
        return int(samples)


class Paths:
    """Sampled paths, as `sample_paths` returns them.

    Example:
        >>> problem = fk.make_problem("cartpole_lqr")
        >>> fk.sample_paths(problem, fk.ground_truth(problem).policy, samples=8)
        <Paths: 8 on-policy samples of 4 states, 200 steps to T=4>
    """

    def __init__(self, batch: PathBatch) -> None:
        """Present a ``batch`` that holds the paths of a single trial to the user."""
        self.batch = batch

    def __reduce__(self) -> tuple[Callable[[bytes], Paths], tuple[bytes]]:
        """Pickle the paths with cloudpickle, since their policy is often a lambda."""
        return _unpickled, (pickling.dumps(self.batch),)

    def __copy__(self) -> Paths:
        """Return a shallow copy, which shares the samples, the problem and the policy.

        Python's default would use `__reduce__`, whose pickle duplicates a class that a user wrote.
        """
        return Paths(self.batch)

    def __deepcopy__(self, memo: dict[int, object]) -> Paths:
        """Return paths with their own problem and policy, which share the read-only samples."""
        problem = copy_data(self.batch.problem)
        policy = copy_object(self.batch.policy)
        return Paths(replace(self.batch, problem=problem, policy=policy))

    def __repr__(self) -> str:
        problem = self.batch.problem
        kind = "on-policy" if self.batch.transitions[0].on_policy else "off-policy"
        return (
            f"<Paths: {self.batch.samples} {kind} samples of "
            f"{problem.state_dim} states, {problem.steps} steps to T={problem.horizon:g}>"
        )

    @property
    def times(self) -> Array:
        """The times t₀…t_N, with the shape ``(N + 1,)``."""
        return self.batch.problem.times

    @property
    def states(self) -> Array:
        """The states X₀…X_N, with the shape ``(N + 1, samples, n)``."""
        steps = self.batch.transitions
        return _stack_over_time([steps[0].x] + [step.x_next for step in steps])

    @property
    def controls(self) -> Array:
        """The policy's controls μᵢ(Xᵢ), as ``(N, samples, m)``, whichever drift moved the paths."""
        return _stack_over_time([step.control for step in self.batch.transitions])

    @property
    def noise(self) -> Array:
        """The noise Wᵢ of each step, with the shape ``(N, samples, n)``."""
        return _stack_over_time([step.noise for step in self.batch.transitions])

    @property
    def corrections(self) -> Array:
        """The drift correction Dᵢ of each step, with the shape ``(N, samples, n)``."""
        return _stack_over_time([step.correction for step in self.batch.transitions])

    @property
    def costs(self) -> Array:
        """The policy's costs Lᵢ and then g(X_N), with the shape ``(N + 1, samples)``."""
        costs = [step.cost for step in self.batch.transitions]
        costs.append(terminal_costs(self.batch))
        return _stack_over_time(costs)

    def girsanov_weights(self, *, log: bool = False) -> Array:
        """Return Θᵢ = exp Σ_{j<i} (DⱼᵀWⱼ - ½‖Dⱼ‖²) of equation (65), as ``(N + 1, samples)``.

        By Lemma 3.1, the mean of Θᵢ·h(X₀…Xᵢ) over these paths estimates the on-policy mean of h.
        Far off-policy the weights underflow to zero; ``log=True`` gives their logarithms.
        """
        d = self.corrections
        increments = dot(d, self.noise - d / 2)
        at_start = np.zeros_like(increments[:1])  # Θ₀ = 1
        logarithms = np.concatenate([at_start, increments.cumsum(axis=0)])
        return logarithms if log else np.exp(logarithms)


def _stack_over_time(arrays: list[Array]) -> Array:
    """Stack one trial's arrays ``(1, 1, samples, ...)`` into ``(times, samples, ...)``."""
    return np.stack([array[0, 0] for array in arrays])


def _unpickled(batch: bytes) -> Paths:
    """Rebuild `Paths` from the pickled ``batch`` that `Paths.__reduce__` has written."""
    return Paths(pickle.loads(batch))


def sample_paths(
    problem: Problem,
    policy: Policy,
    *,
    drift: str | SamplingDrift | None = None,
    samples: int = 1024,
    seed: int = 0,
) -> Paths:
    """Sample Xᵢ₊₁ = Xᵢ + Kᵢ + ΣᵢWᵢ from X₀, and record what ``policy`` would do along the way.

    Args:
        problem: The dynamics and costs.
        policy: ``(i, x) -> u``, the policy whose value a backward pass will estimate.
        drift: ``None`` or ``"optimal"`` for on-policy paths (K = F), the name of one of the
            problem's ``sampling_drifts``, or ``(t, x, rng) -> rate`` for K = rate·Δt. On any
            problem, ``"kick_0.2"`` adds a random kick to the policy's drift, so that D is normal
            with the deviation 0.2. ``"kick"`` has the size 0.5.
        samples: The number of paths.
        seed: Fixes the noise W, which is the same under every drift, and ``rng``.

    Returns:
        The `Paths`, with their ``times``, ``states``, ``controls``, ``noise`` and ``costs``.

    Example:
        >>> problem = fk.make_problem("cartpole_lqr")
        >>> fk.sample_paths(problem, fk.ground_truth(problem).policy, samples=8).controls.shape
        (200, 8, 1)
    """
    problem = vetted_problem(problem)
    samples = validation.count("samples", samples)
    size.of_paths(problem, samples).require(
        f"samples={samples} over steps={problem.steps}",
        "Use fewer samples or steps.",
    )
    vet_policy(problem, policy)
    batch = sample_batch(problem, policy, drift, samples, [seed])
    if not is_built_in(policy):  # the user may change it before the backward pass reads it
        batch = replace(batch, policy=copy_object(policy))
    return Paths(batch)


def sample_batch(
    problem: Problem, policy: Policy, drift: Drift, samples: int, trial_seeds: Sequence[int]
) -> PathBatch:
    """Sample and keep the paths of one trial for each seed. No trial depends on another."""
    transitions = tuple(walk(problem, policy, drift, samples, trial_seeds))
    return PathBatch(problem, transitions, policy, tuple(trial_seeds))


def walk(
    problem: Problem,
    policy: Policy,
    drift: Drift,
    samples: int,
    trial_seeds: Sequence[int],
    *,
    first: int = 0,
    start: Array | None = None,
) -> Iterator[Transition]:
    """Sample paths, and yield their steps one at a time, so that none need be kept.

    Warn once if the policy leaves its bounds, and raise if a path escapes to infinity.

    Args:
        problem: The dynamics and costs.
        policy: The policy μ.
        drift: The sampling drift, in any form that `sample_paths` takes.
        samples: The number of paths in each trial.
        trial_seeds: One seed for each trial.
        first: The step at which the paths begin.
        start: Their states at that step. By default they are drawn as X₀.
    """
    validation.function("policy", policy, "(i, x) -> u, such as ground_truth(problem).policy")
    checks_bounds = bool(np.isfinite(problem.control_bounds).any())
    sampling = sampling_of(problem, drift)
    # The drift has streams of its own, so that W is the same under every drift.
    noise_streams = [seeds.generator(seed, "noise") for seed in trial_seeds]
    drift_streams = [seeds.generator(seed, "drift") for seed in trial_seeds]

    x = empty_states(len(trial_seeds), samples, problem.state_dim)
    for trial, seed in enumerate(trial_seeds):
        x[trial] = draw_starts(problem, samples, seed) if start is None else start
    x = frozen(x)

    for i in range(first, problem.steps):
        noise = _standard_normal_like(x, noise_streams)
        with np.errstate(all="ignore"):
            step = _take_step(
                problem, policy, i, x, noise=noise, sampling=sampling, drift_streams=drift_streams
            )
        if checks_bounds and (violation := bounds_violation(problem, i, step.control)):
            warnings.warn(f"{violation} As it is, it may beat the optimum.", stacklevel=3)
            checks_bounds = False  # one warning is enough
        yield step
        x = step.x_next[:, 0]  # without the axis for the basis sizes


def _take_step(
    problem: Problem,
    policy: Policy,
    i: int,
    x: Array,
    *,
    noise: Array,
    sampling: Sampling | None,
    drift_streams: Streams,
) -> Transition:
    """Move the states ``(trials, samples, n)`` to Xᵢ₊₁ = Xᵢ + K + ΣW, and record the step.

    Raise if a user's function gives a number that is not finite, or if a path escapes.
    """

    def finite(name: str, result: Array) -> Array:
        """Return the ``result`` of the user's function ``name``, or raise if it is not finite."""
        return calls.require_finite(name, i, result, x)

    u = finite("policy", calls.control("policy", policy, i, x, problem.control_dim))
    policy_drift = finite("drift", problem.displacement(i, x, u))
    cost = finite("running_cost", problem.step_cost(i, x, u))
    sigma = compact_noise_matrix(problem, i, x, u)
    if not np.isfinite(stored_rows(sigma)).all():
        sigma_of_each_state = broadcast(sigma, x.shape[:-1])
        finite("diffusion", stored_rows(sigma_of_each_state))  # raises, and names the state

    if sampling is None:
        sampling_drift = policy_drift
    else:
        sampling_drift = sampling(i, x, policy_drift, sigma, drift_streams)
    x_next = np.add(x, sampling_drift, out=np.empty_like(x))  # keeps the memory layout of x
    x_next += matvec(sigma, noise)
    if not np.abs(x_next).max() < ESCAPED:  # NaN fails this test too
        raise DivergenceError(
            f"The paths escape to infinity: a state passes {ESCAPED:g} at step {i + 1}. Sample "
            "with a policy or drift that holds them, or use more steps or a shorter horizon."
        )
    is_sigma_shared = sigma.ndim == 2
    # Each array gets an axis of length 1, where the backward pass puts its basis sizes.
    return Transition(
        index=i,
        x=frozen(x[:, None]),
        x_next=frozen(x_next[:, None]),
        policy_drift=frozen(policy_drift[:, None]),
        sampling_drift=frozen(sampling_drift[:, None]),
        sigma=sigma if is_sigma_shared else sigma[:, None],
        noise=frozen(noise[:, None]),
        cost=frozen(cost[:, None]),
        on_policy=sampling is None,
        control=frozen(u[:, None]),
    )


def draw_starts(problem: Problem, count: int, seed: int) -> Array:
    """Return ``count`` initial states X₀, as ``(count, n)``.

    A random start has a stream of its own, so that it does not change the noise of the steps.
    """
    shape = (count, problem.state_dim)
    if problem.x0_spread is None:
        return np.broadcast_to(problem.x0, shape)
    draws = seeds.generator(seed, "start").normal(size=shape)
    return problem.x0 + matvec(problem.x0_spread, draws)


def _standard_normal_like(x: Array, streams: Streams) -> Array:
    """Draw standard normals in the shape of ``x``, ``(trials, samples, n)``, trial by trial."""
    draws = np.empty_like(x)
    for stream, draws_of_trial in zip(streams, draws, strict=True):
        # `out` is filled in the order of memory, where the samples of one component are adjacent.
        stream.standard_normal(out=draws_of_trial.T)
    return draws


def sampling_of(problem: Problem, drift: Drift) -> Sampling | None:
    """Turn a user's ``drift``, a name or a rate function, into a function that gives the move K.

    Return ``None`` for on-policy paths, where K = F. Raise if the name is unknown.
    """
    if drift is None:
        return None
    if callable(drift):
        return _sampling_at_rate(drift, problem)
    if isinstance(drift, str):
        if drift == ON_POLICY:
            return None
        if drift in problem.sampling_drifts:
            return _sampling_at_rate(problem.sampling_drifts[drift], problem)
        if drift == KICK or drift.startswith(f"{KICK}_"):
            return _sampling_with_kicks(kick_size(drift))
    hint = f"Use {ON_POLICY!r} for on-policy paths, and 'kick_0.2' for a random kick of that size."
    raise unknown_name("sampling drift", drift, [ON_POLICY, *problem.sampling_drifts, KICK], hint)


def _sampling_at_rate(rate: SamplingDrift, problem: Problem) -> Sampling:
    """Return the rule K = rate(tᵢ, x, rng)·Δt, which calls ``rate`` once for each trial."""
    name = "The sampling drift"

    def sampling(
        i: int, x: Array, _policy_drift: Array, _sigma: NoiseMatrix, streams: Streams
    ) -> Array:
        """Return K = rate(tᵢ, x, rng)·Δt at the states ``x``, with each trial's own stream."""
        t = step_time(i, problem.horizon, problem.steps)
        rates = np.empty_like(x)
        state_shape = x.shape[2:]  # x is (trials, samples, n)
        for trial, rng in enumerate(streams):
            rates[trial] = calls.call(name, i, x[trial], state_shape, rate, t, x[trial], rng)
        return calls.require_finite(name, i, rates, x) * problem.dt

    return sampling


def _sampling_with_kicks(size: float) -> Sampling:
    """Return the rule K = F - ΣD, where each component of D is normal with deviation ``size``."""

    def sampling(
        _i: int, x: Array, policy_drift: Array, sigma: NoiseMatrix, streams: Streams
    ) -> Array:
        """Return K = F - ΣD at the states ``x``, with a new normal kick D for each sample."""
        return policy_drift - size * matvec(sigma, _standard_normal_like(x, streams))

    return sampling


def kick_size(name: str) -> float:
    """Return the number in a drift's name such as "kick_0.2", or the default for "kick" alone."""
    if name == KICK:
        return _DEFAULT_KICK_SIZE
    try:
        size = float(name.removeprefix(f"{KICK}_"))
    except ValueError:
        size = math.nan  # which is refused below
    if not 0 < size < math.inf:
        raise FkreproError(
            f"The drift {name!r} is not valid. Give the kick a size above zero, as in 'kick_0.2'."
        )
    return size


def batch_of(paths: Paths) -> PathBatch:
    """Return the batch of one trial that a user's ``paths`` hold. Raise if they are no `Paths`."""
    if not isinstance(paths, Paths):
        raise invalid("paths", paths, "Use the result of sample_paths.")
    return paths.batch


def terminal_costs(batch: PathBatch) -> Array:
    """Return g(X_N) as ``(trials, 1, samples)``. Raise if it is not finite."""
    problem = batch.problem
    final_states = batch.transitions[-1].x_next  # (trials, 1, samples, n)
    with np.errstate(all="ignore"):
        costs_by_trial = problem.terminal_value(final_states.squeeze(axis=1))
    costs = np.expand_dims(costs_by_trial, axis=1)
    return calls.require_finite("terminal_cost", problem.steps, costs, final_states)
