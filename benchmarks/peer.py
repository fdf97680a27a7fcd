"""The solver's peer: a neural policy, trained by backpropagation through the simulation.

It has two hidden SiLU layers of max(64, n + 10) units on (t, x), and a linear skip. Adam trains it
on 128 antithetic paths, with a rate that falls from 0.01 along a cosine and gradients clipped to
norm 1. Where the bounds of a control matter, a sigmoid keeps it within them. JAX cannot trace
NumPy, so the problems are written again here, and checked against ours.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import microgrid
import numpy as np
from rotated_wells import DEPTHS, ROTATION, WEIGHTS

import fkrepro as fk
from fkrepro.core.interfaces import Policy
from fkrepro.numerics.arrays import matvec

Functions = tuple[Callable[..., Any], Callable[..., Any], Callable[..., Any]]
"""f(x, u), ℓ(x, u) and g(x)."""

_PATHS, _RATE = 128, 0.01
_BOUNDED = ("microgrid", "uncertain_volatility")
_MUSCLE = 0.04  # the time constant of `reaching`


def _square(v: Any) -> Any:
    return (v * v).sum(axis=-1)


def _wells(depths: Any, weights: Any, power: int = 1) -> Functions:
    return (
        lambda x, u: u - 4 * depths * x * (x * x - 1),
        lambda x, u: _square(u) / 2,
        lambda x: (x**power - 1) ** 2 @ weights,
    )


def _quadcopter(x: Any, u: Any) -> Any:
    (s_psi, s_theta, s_phi), (c_psi, c_theta, c_phi) = jnp.sin(x[:, 3:6].T), jnp.cos(x[:, 3:6].T)
    across = [s_psi * s_phi + c_psi * s_theta * c_phi, -c_psi * s_phi + s_psi * s_theta * c_phi]
    lift = u[:, :1] * jnp.stack([*across, c_theta * c_phi], axis=1) - jnp.array([0, 0, 9.81])
    return jnp.hstack([x[:, 6:], lift, u[:, 1:]])


def _swingup(x: Any, u: Any) -> Any:
    s, c, rate, force = jnp.sin(x[:, 1]), jnp.cos(x[:, 1]), x[:, 3], u[:, 0]
    mass = 1 + 0.01 * s * s
    cart = (force + 0.01 * s * (0.5 * rate**2 + 9.81 * c)) / mass
    pole = (-force * c - 0.005 * rate**2 * c * s - 1.01 * 9.81 * s) / (0.5 * mass)
    return jnp.stack([x[:, 2], rate, cart, pole], axis=1)


def _upright(x: Any) -> Any:
    return (x - jnp.array([0, np.pi, 0, 0])) ** 2 @ jnp.array([0, 9, 1, 0.5]) / 2


def _merton(problem: Any, x: Any, u: Any) -> Any:
    gain = (u * problem.constants.premiums * x[:, 1:]).sum(axis=1, keepdims=True)
    return jnp.hstack([gain, problem.constants.reversions * (problem.constants.means - x[:, 1:])])


def _nothing(x: Any, u: Any = None) -> Any:
    return 0 * x[:, 0]


def _kick(name: str, problem: Any, u: Any, w: Any) -> Any:
    """σW. No noise here depends on the state."""
    match name:
        case "reaching":
            return u * w * jnp.array([0, 0, 0, 0.1 * 10**-0.3 / _MUSCLE])
        case "uncertain_volatility":
            return u * w
        case "merton":
            wealth = jnp.sqrt(_square(u) + 1e-12)[:, None]  # a root has no slope at zero
            return jnp.hstack([wealth * w[:, :1], problem._volatilities * w[:, 1:]])
    return w @ problem.diffusion.T


def functions(name: str, problem: Any) -> Functions:  # noqa: C901
    """The problem of this name, in JAX."""
    match name:
        case "hjb_log":
            return (
                lambda x, u: 2 * u,
                lambda x, u: _square(u),
                lambda x: jnp.log((1 + _square(x)) / 2),
            )
        case "coupled_wells":
            c = np.eye(20) + 0.1 * np.random.RandomState(42).randn(20, 20)
            return lambda x, u: u - 2 * x * ((x * x - 1) @ (c + c.T)), *_wells(0, np.full(20, 0.5))[
                1:
            ]
        case "rotated_wells":
            f, cost, g = _wells(DEPTHS, WEIGHTS)
            return (
                lambda x, u: f(x @ ROTATION, u @ ROTATION) @ ROTATION.T,
                cost,
                lambda x: g(x @ ROTATION),
            )
        case "mass_chain":
            return (
                lambda x, u: x @ problem.A.T + u @ problem.B.T,
                lambda x, u: (_square(x) + _square(u)) / 2,
                lambda x: _square(x) / 2,
            )
        case "obstacle":
            return (
                lambda x, u: u,
                lambda x, u: _square(u) / 2 + 50 * jnp.exp(-_square(x) / 0.8) / (0.8 * np.pi),
                lambda x: 50 * _square(x - 1.5),
            )
        case "quadcopter":
            target = np.repeat([2, 0], [3, 9])
            return _quadcopter, lambda x, u: 2 + _square(u), lambda x: 2500 * _square(x - target)
        case "cartpole_swingup":
            return _swingup, lambda x, u: _upright(x) + 0.05 * _square(u), _upright
        case "funnel":
            return (
                lambda x, u: 0.2**0.5 * u,
                lambda x, u: _square(u) / 2,
                lambda x: 4.5 * x[:, 0] + _square(x[:, 1:]) * jnp.expm1(-x[:, 0]) / 2,
            )
        case "microgrid":
            return (
                lambda x, u: microgrid.step(x, u, jnp)[0],
                lambda x, u: microgrid.step(x, u, jnp)[1],
                _nothing,
            )
        case "reaching":
            return (
                lambda x, u: jnp.hstack([x[:, 1:3], jnp.diff(jnp.hstack([x[:, 2:], u])) / _MUSCLE]),
                lambda x, u: _square(u) / 30_000,
                lambda x: _square((x - jnp.array([0.1, 0, 0, 0])) * jnp.array([1, 0.2, 0.02, 0])),
            )
        case "uncertain_volatility":
            return (
                lambda x, u: -(u**2) / 2,
                _nothing,
                lambda x: -jnp.clip(100 * jnp.exp(x[:, 0]) - 90, 0, 20),
            )
        case "merton":
            return partial(_merton, problem), _nothing, lambda x: jnp.exp(-x[:, 0] / 2)
    return _wells(problem.depths, problem.weights, 2 if name == "symmetric_wells" else 1)


def _require_same(problem: fk.Problem, f: Any, cost: Any, g: Any, kick: Any) -> None:
    rng = np.random.default_rng(0)
    x, u = rng.normal(size=(9, problem.state_dim)), rng.normal(size=(9, problem.control_dim))
    ours = problem.drift(0, x, u), problem.running_cost(0, x, u), problem.terminal_cost(x)
    kicked = matvec(problem.noise_matrix(0, x, u), x) / problem.dt**0.5
    pairs = zip((f(x, u), cost(x, u), g(x), kick(u, x)), (*ours, kicked), strict=True)
    for theirs, expected in pairs:
        np.testing.assert_allclose(theirs, expected, rtol=1e-4, atol=1e-4)


def _network(weights: Any, t: Any, x: Any) -> Any:
    *layers, skip = weights
    hidden = inputs = jnp.hstack([jnp.full((len(x), 1), t), x])
    for matrix, bias in layers[:-1]:
        hidden = jax.nn.silu(hidden @ matrix + bias)
    return hidden @ layers[-1][0] + layers[-1][1] + inputs @ skip


def _first_weights(n: int, m: int, seed: int) -> Any:
    rng, width = np.random.default_rng(seed), max(64, n + 10)
    hidden = [(rng.normal(size=(k, width)) / k**0.5, np.zeros(width)) for k in (n + 1, width)]
    weights = [*hidden, (np.zeros((width, m)), np.zeros(m)), np.zeros((n + 1, m))]
    return jax.tree.map(jnp.asarray, weights)


def train(name: str, problem: fk.Problem, seconds: float, seed: int) -> Policy:
    """The policy after ``seconds`` of CPU time. Compiling is not counted."""
    f, cost, g = functions(name, problem)
    kick = partial(_kick, name, problem)
    _require_same(problem, f, cost, g, kick)
    n, dt, (low, high) = problem.state_dim, problem.dt, problem.control_bounds

    def control(weights: Any, t: Any, x: Any) -> Any:
        output = _network(weights, t, x)
        return low + (high - low) * jax.nn.sigmoid(output) if name in _BOUNDED else output

    def mean_cost(weights: Any, key: Any) -> Any:
        def step(x: Any, inputs: Any) -> Any:
            u = control(weights, inputs[0], x)
            return x + f(x, u) * dt + kick(u, inputs[1]) * dt**0.5, cost(x, u).mean() * dt

        half = jax.random.normal(key, (problem.steps, _PATHS // 2, n))
        inputs = jnp.arange(problem.steps) * dt, jnp.concatenate([half, -half], axis=1)
        x, costs = jax.lax.scan(step, jnp.tile(problem.x0, (_PATHS, 1)), inputs)
        return costs.sum() + g(x).mean()

    def adam(state: Any, k: Any, rate: Any) -> Any:
        weights, first, second = state
        slope = jax.grad(mean_cost)(weights, jax.random.fold_in(jax.random.key(seed), k))
        norm = jnp.sqrt(sum((part * part).sum() for part in jax.tree.leaves(slope)))
        slope = jax.tree.map(lambda s: jnp.nan_to_num(s / jnp.maximum(norm, 1)), slope)
        first = jax.tree.map(lambda a, s: 0.9 * a + 0.1 * s, first, slope)
        second = jax.tree.map(lambda b, s: 0.999 * b + 0.001 * s * s, second, slope)
        length = rate * jnp.sqrt(1 - 0.999**k) / (1 - 0.9**k)
        weights = jax.tree.map(
            lambda w, a, b: w - length * a / (jnp.sqrt(b) + 1e-8), weights, first, second
        )
        return weights, first, second

    weights, update = _first_weights(n, problem.control_dim, seed), jax.jit(adam)
    state = (weights, *[jax.tree.map(jnp.zeros_like, weights)] * 2)
    jax.block_until_ready(update(state, 1, 0.0))
    start, k = time.process_time(), 0
    while (done := (time.process_time() - start) / seconds) < 1:
        k += 1
        state = jax.block_until_ready(
            update(state, k, float(_RATE * (1 + np.cos(np.pi * done)) / 2))
        )
    network = jax.jit(control)
    return lambda i, x: np.asarray(network(state[0], i * dt, x), dtype=float)
