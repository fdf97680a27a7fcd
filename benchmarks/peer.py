"""The solver's peer: a neural policy, trained by backpropagation through the simulation.

It has two hidden SiLU layers of max(64, n + 10) units on (t, x), and a linear skip. Adam trains it
on 128 antithetic paths, with a rate that falls from 0.01 along a cosine and gradients clipped to
norm 1. Where the bounds of a control matter, a sigmoid keeps it within them. JAX cannot trace
NumPy, so the problems are written again here, and checked against ours.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import microgrid
import numpy as np
from microgrid import Tensor
from rotated_wells import DEPTHS, ROTATION, WEIGHTS

import fkrepro as fk
from fkrepro.core.interfaces import Policy
from fkrepro.numerics.arrays import matvec

AnyProblem: TypeAlias = Any
"""A problem whose class follows from its name, with the constants of that class as attributes."""

_PATHS = 128
_FIRST_RATE = 0.01

# The problems whose bounds on the control matter.
_BOUNDED = ("microgrid", "uncertain_volatility")

# The time constant of the muscle in `reaching`.
_MUSCLE_SECONDS = 0.04


class Model(NamedTuple):
    """A problem in JAX: its drift f(x, u), running cost ℓ(x, u) and terminal cost g(x)."""

    drift: Callable[[Tensor, Tensor], Tensor]
    running_cost: Callable[[Tensor, Tensor], Tensor]
    terminal_cost: Callable[[Tensor], Tensor]


class Layer(NamedTuple):
    """The affine map of one layer of the network."""

    matrix: Tensor
    bias: Tensor


class Weights(NamedTuple):
    """The network's parameters. ``skip`` is the matrix from its inputs straight to its outputs."""

    hidden: list[Layer]
    output: Layer
    skip: Tensor


class AdamState(NamedTuple):
    """The weights, and the running means of their gradients and of those gradients' squares."""

    weights: Weights
    first_moments: Weights
    second_moments: Weights


def _square(v: Tensor) -> Tensor:
    """Return ‖v‖² along the last axis."""
    return (v * v).sum(axis=-1)


def _no_cost(x: Tensor, u: Tensor = None) -> Tensor:
    """Return a cost of zero for each state."""
    return 0 * x[:, 0]


def _wells(depths: Tensor, weights: Tensor, power: int = 1) -> Model:
    """Return independent double wells, with the terminal cost Σⱼ weightⱼ (xⱼ^power − 1)²."""
    return Model(
        drift=lambda x, u: u - 4 * depths * x * (x * x - 1),
        running_cost=lambda x, u: _square(u) / 2,
        terminal_cost=lambda x: (x**power - 1) ** 2 @ weights,
    )


def _coupled_wells() -> Model:
    """Return twenty wells whose potential couples them by a fixed random matrix."""
    c = np.eye(20) + 0.1 * np.random.RandomState(42).randn(20, 20)
    independent = _wells(depths=0, weights=np.full(20, 0.5))
    return independent._replace(drift=lambda x, u: u - 2 * x * ((x * x - 1) @ (c + c.T)))


def _rotated_wells() -> Model:
    """Return the wells of `rotated_wells`, in their rotated coordinates."""
    upright = _wells(DEPTHS, WEIGHTS)
    return Model(
        drift=lambda x, u: upright.drift(x @ ROTATION, u @ ROTATION) @ ROTATION.T,
        running_cost=upright.running_cost,
        terminal_cost=lambda x: upright.terminal_cost(x @ ROTATION),
    )


def _quadcopter_drift(x: Tensor, u: Tensor) -> Tensor:
    """Return the rates of the position, the angles ψ, θ and φ, and then of their six speeds."""
    angles = x[:, 3:6].T
    sin_psi, sin_theta, sin_phi = jnp.sin(angles)
    cos_psi, cos_theta, cos_phi = jnp.cos(angles)
    thrust_direction = [
        sin_psi * sin_phi + cos_psi * sin_theta * cos_phi,
        -cos_psi * sin_phi + sin_psi * sin_theta * cos_phi,
        cos_theta * cos_phi,
    ]
    acceleration = u[:, :1] * jnp.stack(thrust_direction, axis=1) - jnp.array([0, 0, 9.81])
    return jnp.hstack([x[:, 6:], acceleration, u[:, 1:]])


def _swingup_drift(x: Tensor, u: Tensor) -> Tensor:
    """Return the rates of the cart's position, the pole's angle, and then of their speeds."""
    _, angle, speed, rate = x.T
    force = u[:, 0]
    sin = jnp.sin(angle)
    cos = jnp.cos(angle)
    mass = 1 + 0.01 * sin * sin
    cart = (force + 0.01 * sin * (0.5 * rate**2 + 9.81 * cos)) / mass
    pole = (-force * cos - 0.005 * rate**2 * cos * sin - 1.01 * 9.81 * sin) / (0.5 * mass)
    return jnp.stack([speed, rate, cart, pole], axis=1)


def _swingup_cost(x: Tensor) -> Tensor:
    """Return the cart-pole's weighted squared distance from standing upright at rest."""
    return (x - jnp.array([0, np.pi, 0, 0])) ** 2 @ jnp.array([0, 9, 1, 0.5]) / 2


def _merton_drift(problem: AnyProblem, x: Tensor, u: Tensor) -> Tensor:
    """Return the rates of the wealth and of the factors, which revert to their means."""
    factors = x[:, 1:]
    gain = (u * problem.constants.premiums * factors).sum(axis=1, keepdims=True)
    return jnp.hstack([gain, problem.constants.reversions * (problem.constants.means - factors)])


def _reaching_drift(x: Tensor, u: Tensor) -> Tensor:
    """Return the rates of the hand's position and speed, and of the muscle's two lagging stages."""
    lags = jnp.diff(jnp.hstack([x[:, 2:], u]))
    return jnp.hstack([x[:, 1:3], lags / _MUSCLE_SECONDS])


def _noise(name: str, problem: AnyProblem, u: Tensor, w: Tensor) -> Tensor:
    """Return σW for the problem of this ``name``. No σ here depends on the state."""
    match name:
        case "reaching":
            return u * w * jnp.array([0, 0, 0, 0.1 * 10**-0.3 / _MUSCLE_SECONDS])
        case "uncertain_volatility":
            return u * w
        case "merton":
            exposure = jnp.sqrt(_square(u) + 1e-12)[:, None]  # a root has no slope at zero
            return jnp.hstack([exposure * w[:, :1], problem.constants.volatilities * w[:, 1:]])
    return w @ problem.diffusion.T


def model_of(name: str, problem: AnyProblem) -> Model:
    """Return the problem of this ``name`` in JAX. It takes any constants from ``problem``."""
    if name in ("metastable_wells", "shallow_wells"):
        return _wells(problem.depths, problem.weights)
    if name == "symmetric_wells":
        return _wells(problem.depths, problem.weights, power=2)
    models = {
        "coupled_wells": _coupled_wells(),
        "rotated_wells": _rotated_wells(),
        "hjb_log": Model(
            drift=lambda x, u: 2 * u,
            running_cost=lambda x, u: _square(u),
            terminal_cost=lambda x: jnp.log((1 + _square(x)) / 2),
        ),
        "mass_chain": Model(
            drift=lambda x, u: x @ problem.A.T + u @ problem.B.T,
            running_cost=lambda x, u: (_square(x) + _square(u)) / 2,
            terminal_cost=lambda x: _square(x) / 2,
        ),
        "obstacle": Model(
            drift=lambda x, u: u,
            running_cost=lambda x, u: (
                _square(u) / 2 + 50 * jnp.exp(-_square(x) / 0.8) / (0.8 * np.pi)
            ),
            terminal_cost=lambda x: 50 * _square(x - 1.5),
        ),
        "quadcopter": Model(
            drift=_quadcopter_drift,
            running_cost=lambda x, u: 2 + _square(u),
            terminal_cost=lambda x: 2500 * _square(x - np.repeat([2, 0], [3, 9])),
        ),
        "cartpole_swingup": Model(
            drift=_swingup_drift,
            running_cost=lambda x, u: _swingup_cost(x) + 0.05 * _square(u),
            terminal_cost=_swingup_cost,
        ),
        "funnel": Model(
            drift=lambda x, u: 0.2**0.5 * u,
            running_cost=lambda x, u: _square(u) / 2,
            terminal_cost=lambda x: 4.5 * x[:, 0] + _square(x[:, 1:]) * jnp.expm1(-x[:, 0]) / 2,
        ),
        "microgrid": Model(
            drift=lambda x, u: microgrid.step(x, u, jnp).change,
            running_cost=lambda x, u: microgrid.step(x, u, jnp).cost,
            terminal_cost=_no_cost,
        ),
        "reaching": Model(
            drift=_reaching_drift,
            running_cost=lambda x, u: _square(u) / 30_000,
            terminal_cost=lambda x: _square(
                (x - jnp.array([0.1, 0, 0, 0])) * jnp.array([1, 0.2, 0.02, 0])
            ),
        ),
        "uncertain_volatility": Model(
            drift=lambda x, u: -(u**2) / 2,
            running_cost=_no_cost,
            terminal_cost=lambda x: -jnp.clip(100 * jnp.exp(x[:, 0]) - 90, 0, 20),
        ),
        "merton": Model(
            drift=partial(_merton_drift, problem),
            running_cost=_no_cost,
            terminal_cost=lambda x: jnp.exp(-x[:, 0] / 2),
        ),
    }
    return models[name]


def _require_same(problem: fk.Problem, model: Model, noise: Callable[..., Tensor]) -> None:
    """Raise unless ``model`` and ``noise`` agree with ``problem`` at some random points."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(9, problem.state_dim))
    u = rng.normal(size=(9, problem.control_dim))
    w = rng.normal(size=x.shape)
    require_close = partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-4)  # single precision
    require_close(model.drift(x, u), problem.drift(0, x, u))
    require_close(model.running_cost(x, u), problem.running_cost(0, x, u))
    require_close(model.terminal_cost(x), problem.terminal_cost(x))
    require_close(noise(u, w), matvec(problem.noise_matrix(0, x, u), w) / problem.dt**0.5)


def _network(weights: Weights, t: Tensor, x: Tensor) -> Tensor:
    """Return the network's output at the time ``t``, for each of the states ``x``."""
    inputs = jnp.hstack([jnp.full((len(x), 1), t), x])
    activations = inputs
    for layer in weights.hidden:
        activations = jax.nn.silu(activations @ layer.matrix + layer.bias)
    return activations @ weights.output.matrix + weights.output.bias + inputs @ weights.skip


def _first_weights(n: int, m: int, seed: int) -> Weights:
    """Return random weights for ``n`` states and ``m`` controls, whose output is zero."""
    rng = np.random.default_rng(seed)
    width = max(64, n + 10)
    hidden = [
        Layer(rng.normal(size=(inputs, width)) / inputs**0.5, bias=np.zeros(width))
        for inputs in (n + 1, width)
    ]
    output = Layer(np.zeros((width, m)), bias=np.zeros(m))
    weights: Weights = jax.tree.map(jnp.asarray, Weights(hidden, output, skip=np.zeros((n + 1, m))))
    return weights


def _adam_step(state: AdamState, gradient: Weights, k: Tensor, rate: Tensor) -> AdamState:
    """Return the state after the k-th step of Adam (Kingma and Ba, 2015), at its usual constants.

    The ``gradient`` is first clipped to the norm 1.
    """
    norm = jnp.sqrt(sum((part * part).sum() for part in jax.tree.leaves(gradient)))
    clipped = jax.tree.map(lambda g: jnp.nan_to_num(g / jnp.maximum(norm, 1)), gradient)
    first = jax.tree.map(lambda m, g: 0.9 * m + 0.1 * g, state.first_moments, clipped)
    second = jax.tree.map(lambda v, g: 0.999 * v + 0.001 * g * g, state.second_moments, clipped)
    length = rate * jnp.sqrt(1 - 0.999**k) / (1 - 0.9**k)
    weights = jax.tree.map(
        lambda w, m, v: w - length * m / (jnp.sqrt(v) + 1e-8), state.weights, first, second
    )
    return AdamState(weights, first, second)


def train(name: str, problem: fk.Problem, seconds: float, seed: int) -> Policy:
    """Return the peer's policy after ``seconds`` of CPU time, which do not include compiling."""
    model = model_of(name, problem)
    noise = partial(_noise, name, problem)
    _require_same(problem, model, noise)
    dt = problem.dt
    low, high = problem.control_bounds

    def control(weights: Weights, t: Tensor, x: Tensor) -> Tensor:
        output = _network(weights, t, x)
        return low + (high - low) * jax.nn.sigmoid(output) if name in _BOUNDED else output

    def mean_cost(weights: Weights, key: Tensor) -> Tensor:
        def step(x: Tensor, inputs: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
            t, w = inputs
            u = control(weights, t, x)
            x_next = x + model.drift(x, u) * dt + noise(u, w) * dt**0.5
            return x_next, model.running_cost(x, u).mean() * dt

        times = jnp.arange(problem.steps) * dt
        half = jax.random.normal(key, (problem.steps, _PATHS // 2, problem.state_dim))
        antithetic = jnp.concatenate([half, -half], axis=1)
        x, costs = jax.lax.scan(step, jnp.tile(problem.x0, (_PATHS, 1)), (times, antithetic))
        return costs.sum() + model.terminal_cost(x).mean()

    def descend(state: AdamState, k: Tensor, rate: Tensor) -> AdamState:
        key = jax.random.fold_in(jax.random.key(seed), k)
        return _adam_step(state, jax.grad(mean_cost)(state.weights, key), k, rate)

    weights = _first_weights(problem.state_dim, problem.control_dim, seed)
    zeros = jax.tree.map(jnp.zeros_like, weights)
    state = AdamState(weights, first_moments=zeros, second_moments=zeros)
    update = jax.jit(descend)
    jax.block_until_ready(update(state, 1, 0.0))  # compiles it before the clock starts
    start = time.process_time()
    k = 0
    while (progress := (time.process_time() - start) / seconds) < 1:
        k += 1
        rate = float(_FIRST_RATE * (1 + np.cos(np.pi * progress)) / 2)
        state = jax.block_until_ready(update(state, k, rate))
    compiled_control = jax.jit(control)
    return lambda i, x: np.asarray(compiled_control(state.weights, i * dt, x), dtype=float)
