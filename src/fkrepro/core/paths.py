"""The forward pass: X' = X + K + ΣW, under a policy or under any other drift."""

from __future__ import annotations

import math
import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fkrepro import validation
from fkrepro.core.interfaces import Policy, SamplingDrift
from fkrepro.core.problem import ON_POLICY, Problem
from fkrepro.core.vetting import calls
from fkrepro.core.vetting.policy import bounds_violation, is_built_in, vet_policy
from fkrepro.core.vetting.problem import vetted_problem
from fkrepro.errors import DivergenceError, FkreproError, invalid, unknown_name
from fkrepro.numerics.arrays import ROUND_OFF, SINGULAR, Array, dot, empty_states, frozen, matvec
from fkrepro.numerics.limits import ESCAPED
from fkrepro.runtime import pickling, seeds
from fkrepro.runtime.copies import copy_object

KICK = "kick"
# Half of one step's noise: clearly off-policy, and yet the samples cover the policy's paths.
_USUAL_KICK = 0.5

Drift = str | SamplingDrift | None
"""What a user may give as the sampling drift: its name, its rate, or nothing for on-policy."""

Streams = Sequence[np.random.Generator]
Sampling = Callable[[int, Array, Array, Array, Streams], Array]
"""``(i, x, F, Σ, streams) -> K``, for states ``(trials, samples, n)``. Each trial has a stream."""


@dataclass(frozen=True, eq=False)
class Transition:
    """The samples of step ``index``, named as in `Step`. ``sigma`` is ``(n, n)`` if constant."""

    index: int
    x: Array
    x_next: Array
    policy_drift: Array
    sampling_drift: Array
    sigma: Array
    noise: Array
    cost: Array
    on_policy: bool
    control: Array

    def of_trial(self, trial: int) -> Transition:
        """For a batch of that trial alone."""
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{k: v[trial, None] for k, v in parts.items() if np.ndim(v) > 2})

    @cached_property
    def x_mean(self) -> Array:
        """X̄ = X + K."""
        return frozen(self.x + self.sampling_drift)

    @cached_property
    def correction(self) -> Array:
        """D = Σ⁻¹(F - K). Σ may be singular, if F - K lies in its range."""
        if self.on_policy:
            return frozen(np.zeros_like(self.x))
        gap = self.policy_drift - self.sampling_drift
        inverse = self._inverse_sigma()
        if inverse is None:
            return frozen(self._least_correction(gap))
        if inverse.ndim == 2:
            return frozen(matvec(inverse, gap))
        return frozen((inverse @ gap[..., None])[..., 0])

    def _inverse_sigma(self) -> Array | None:
        try:
            inverse: Array = np.linalg.inv(self.sigma).astype(float, copy=False)
        except np.linalg.LinAlgError:
            return None
        condition = np.abs(inverse * self._row_sizes.swapaxes(-1, -2)).max()
        return inverse if condition < SINGULAR else None

    def _least_correction(self, gap: Array) -> Array:
        """The shortest D with ΣD = F - K, which is all that Girsanov's theorem asks of D."""
        sizes = np.where(self._row_sizes > 0, self._row_sizes, 1)
        inverse = np.linalg.pinv(self.sigma / sizes, rcond=10 / SINGULAR) / sizes.swapaxes(-1, -2)
        correction = matvec(inverse, gap)
        scale = np.abs(self.policy_drift) + np.abs(self.sampling_drift)
        scale += self._row_sizes[..., 0] * np.abs(correction).max(axis=-1, keepdims=True)
        missed = np.abs(matvec(self.sigma, correction) - gap) > ROUND_OFF * scale
        if missed.any():
            raise FkreproError(
                f"The diffusion sigma is singular at step {self.index}, and the sampling drift "
                f"departs from the policy's along state {np.argwhere(missed)[0, -1]} in a way that "
                "no noise can, so D = Σ⁻¹(F - K) does not exist. Give every state some noise, "
                "sample on-policy, or use an estimator that needs no D, such as exact_expectation."
            )
        return correction

    @cached_property
    def _row_sizes(self) -> Array:
        """Rows are compared at unit size, so that the states' units do not matter."""
        sizes: Array = np.abs(self.sigma).max(axis=-1, keepdims=True)
        return sizes


def sampling_of(problem: Problem, drift: Drift) -> Sampling | None:
    """What a user means by ``drift``. It is ``None`` for on-policy paths."""
    if drift is None or (isinstance(drift, str) and drift == ON_POLICY):
        return None
    if isinstance(drift, str) and drift in problem.sampling_drifts:
        drift = problem.sampling_drifts[drift]
    if callable(drift):
        return partial(_at_rate, drift, problem.dt)
    if isinstance(drift, str) and drift.partition("_")[0] == KICK:
        return partial(_kicked, _kick_size(drift))
    hint = f"Use {ON_POLICY!r} for on-policy paths, and 'kick_0.2' for a random kick of that size."
    raise unknown_name("sampling drift", drift, [ON_POLICY, *problem.sampling_drifts, KICK], hint)


def _kick_size(name: str) -> float:
    try:
        size = _USUAL_KICK if name == KICK else float(name.partition("_")[2])
    except ValueError:
        size = math.nan
    if not 0 < size < math.inf:
        raise FkreproError(
            f"The drift {name!r} is not valid. Give the kick a size above zero, as in 'kick_0.2'."
        )
    return size


def _kicked(
    size: float, i: int, x: Array, policy_drift: Array, sigma: Array, streams: Streams
) -> Array:
    """K = F - ΣD, where each component of D is normal with the deviation ``size``."""
    correction = np.empty_like(x)
    for stream, trial in zip(streams, correction, strict=True):
        stream.standard_normal(out=trial.T)
    return policy_drift - size * matvec(sigma, correction)


def _at_rate(
    rate: SamplingDrift, dt: float, i: int, x: Array, _: Array, __: Array, streams: Streams
) -> Array:
    name, rates = "The sampling drift", np.empty_like(x)
    for trial, stream in enumerate(streams):
        rates[trial] = calls.call(name, i, x[trial], x.shape[2:], rate, i * dt, x[trial], stream)
    return calls.require_finite(name, i, rates, x) * dt


@dataclass(frozen=True, eq=False, repr=False)
class PathBatch:
    """Independent trials side by side. Its arrays have the shape ``(trials, 1, samples, ...)``.

    The axis of length 1 is where the backward pass puts its basis sizes.
    """

    problem: Problem
    transitions: tuple[Transition, ...]
    policy: Policy
    seeds: tuple[int, ...]

    @property
    def samples(self) -> int:
        """The number of paths in each trial."""
        return int(self.transitions[0].x.shape[-2])


class Paths:
    """Sampled paths, as `sample_paths` returns them.

    Example:
        >>> problem = fk.make_problem("cartpole_lqr")
        >>> fk.sample_paths(problem, fk.ground_truth(problem).policy, samples=8)
        <Paths: 8 on-policy samples of 4 states, 200 steps to T=4>
    """

    def __init__(self, batch: PathBatch) -> None:
        self._batch = batch

    def __reduce__(self) -> tuple[Any, ...]:
        """Its policy is often a lambda, which only cloudpickle can store."""
        return _unpickled, (pickling.dumps(self._batch),)

    def __repr__(self) -> str:
        problem, first = self._batch.problem, self._batch.transitions[0]
        return (
            f"<Paths: {first.x.shape[-2]} {'on' if first.on_policy else 'off'}-policy samples of "
            f"{problem.state_dim} states, {problem.steps} steps to T={problem.horizon:g}>"
        )

    @property
    def times(self) -> Array:
        """t₀…t_N, with the shape ``(N + 1,)``."""
        return self._batch.problem.times

    @property
    def states(self) -> Array:
        """X₀…X_N, with the shape ``(N + 1, samples, n)``."""
        steps = self._batch.transitions
        return np.stack([steps[0].x[0, 0], *(step.x_next[0, 0] for step in steps)])

    @property
    def controls(self) -> Array:
        """The policy's μᵢ(Xᵢ) at each step, off-policy too, as ``(N, samples, m)``."""
        return np.stack([step.control[0, 0] for step in self._batch.transitions])

    @property
    def noise(self) -> Array:
        """The noise Wᵢ of each step, with the shape ``(N, samples, n)``."""
        return np.stack([step.noise[0, 0] for step in self._batch.transitions])

    @property
    def corrections(self) -> Array:
        """The drift correction Dᵢ of each step, with the shape ``(N, samples, n)``."""
        return np.stack([step.correction[0, 0] for step in self._batch.transitions])

    @property
    def costs(self) -> Array:
        """The policy's costs Lᵢ and then g(X_N), with the shape ``(N + 1, samples)``."""
        final = terminal_costs(self._batch)[0, 0]
        return np.stack([*(step.cost[0, 0] for step in self._batch.transitions), final])

    def girsanov_weights(self, *, log: bool = False) -> Array:
        """Θᵢ = exp Σ_{j<i} (DⱼᵀWⱼ - ½‖Dⱼ‖²) of Lemma 3.1, with the shape ``(N + 1, samples)``.

        The mean of Θᵢ·h(X₀…Xᵢ) over these paths estimates the on-policy mean of h. Far
        off-policy the weights underflow to zero; ``log=True`` gives their logarithms.
        """
        corrections = self.corrections
        increments = dot(corrections, self.noise - corrections / 2)
        logarithms = np.concatenate([np.zeros_like(increments[:1]), increments.cumsum(axis=0)])
        return logarithms if log else np.exp(logarithms)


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
    what = f"samples={samples} over steps={problem.steps}"
    validation.require_memory(path_bytes(problem, samples), what, "Use fewer samples or steps.")
    vet_policy(problem, policy)
    batch = sample_batch(problem, policy, drift, samples, [seed])
    return Paths(batch if is_built_in(policy) else replace(batch, policy=copy_object(policy)))


def sample_batch(
    problem: Problem, policy: Policy, drift: Drift, samples: int, trial_seeds: Sequence[int]
) -> PathBatch:
    """One trial for each seed. A trial's paths do not depend on the other trials."""
    steps = tuple(walk(problem, policy, drift, samples, trial_seeds))
    return PathBatch(problem, steps, policy, tuple(trial_seeds))


def _unpickled(batch: bytes) -> Paths:
    return Paths(pickle.loads(batch))


def batch_of(paths: Paths) -> PathBatch:
    """The batch of one trial that ``paths`` holds."""
    if not isinstance(paths, Paths):
        raise invalid("paths", paths, "Use the result of sample_paths.")
    return paths._batch


def terminal_costs(batch: PathBatch) -> Array:
    """g(X_N)."""
    problem, x = batch.problem, batch.transitions[-1].x_next
    with np.errstate(all="ignore"):
        costs = problem.terminal_value(x[:, 0])[:, None]
    return calls.require_finite("terminal_cost", problem.steps, costs, x)


def path_bytes(problem: Problem, samples: int) -> int:
    """The memory of stored paths: X, W, F, K, u and L, and Σ if it varies, at each step."""
    n, m = problem.state_dim, problem.control_dim
    return 8 * samples * (problem.steps + 1) * (4 * n + m + 1 + n * n * callable(problem.diffusion))


def draw_starts(problem: Problem, count: int, seed: int) -> Array:
    """X₀, as ``(count, n)``. It has a stream of its own, so a spread leaves W as it was."""
    shape = (count, problem.state_dim)
    if problem.x0_spread is None:
        return np.broadcast_to(problem.x0, shape)
    return problem.x0 + matvec(problem.x0_spread, seeds.generator(seed, "start").normal(size=shape))


def walk(
    problem: Problem,
    policy: Policy,
    drift: Drift,
    samples: int,
    trial_seeds: Sequence[int],
    first: int = 0,
    start: Array | None = None,
) -> Iterator[Transition]:
    """The steps of `sample_batch` one at a time, from ``start``, or X₀, at the step ``first``."""
    validation.function("policy", policy, "(i, x) -> u, such as ground_truth(problem).policy")
    watch_bounds = bool(np.isfinite(problem.control_bounds).any())
    sampling = sampling_of(problem, drift)
    noise_streams = [seeds.generator(seed, "noise") for seed in trial_seeds]
    drift_streams = [seeds.generator(seed, "drift") for seed in trial_seeds]
    x = empty_states(len(trial_seeds), samples, problem.state_dim)
    for seed, trial in zip(trial_seeds, x, strict=True):
        trial[:] = draw_starts(problem, samples, seed) if start is None else start
    for i in range(first, problem.steps):
        noise = np.empty_like(frozen(x))
        for stream, trial in zip(noise_streams, noise, strict=True):
            stream.standard_normal(out=trial.T)
        with np.errstate(all="ignore"):
            step = _advance(problem, policy, i, x, noise, sampling, drift_streams)
        if watch_bounds and (violation := bounds_violation(problem, i, step.control)):
            warnings.warn(f"{violation} As it is, it may beat the optimum.", stacklevel=3)
            watch_bounds = False
        yield step
        x = step.x_next[:, 0]


def _advance(
    problem: Problem,
    policy: Policy,
    i: int,
    x: Array,
    noise: Array,
    sampling: Sampling | None,
    streams: Streams,
) -> Transition:
    def finite(name: str, result: Array) -> Array:
        return calls.require_finite(name, i, result, x)

    u = finite("policy", calls.control("policy", policy, i, x, problem.control_dim))
    policy_drift = finite("drift", problem.displacement(i, x, u))
    cost = finite("running_cost", problem.step_cost(i, x, u))
    sigma = problem.noise_matrix(i, x, u)
    if not np.isfinite(sigma).all():
        finite("diffusion", np.broadcast_to(sigma, (*x.shape, problem.state_dim)))
    moved = policy_drift if sampling is None else sampling(i, x, policy_drift, sigma, streams)
    x_next = np.add(x, moved, out=np.empty_like(x))
    x_next += matvec(sigma, noise)
    if not np.abs(x_next).max() < ESCAPED:
        raise DivergenceError(
            f"The paths escape to infinity: a state passes {ESCAPED:g} at step {i + 1}. Sample "
            "with a policy or drift that holds them, or use more steps or a shorter horizon."
        )
    return Transition(
        index=i,
        x=frozen(x[:, None]),
        x_next=frozen(x_next[:, None]),
        policy_drift=frozen(policy_drift[:, None]),
        sampling_drift=frozen(moved[:, None]),
        sigma=sigma if sigma.ndim == 2 else sigma[:, None],
        noise=frozen(noise[:, None]),
        cost=frozen(cost[:, None]),
        on_policy=sampling is None,
        control=frozen(u[:, None]),
    )
