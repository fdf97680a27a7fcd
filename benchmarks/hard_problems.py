"""Six problems with cliffs, jumps, saddles and traps, and independent optima for some of them."""

import numpy as np
from numpy.polynomial import Polynomial
from scipy.ndimage import gaussian_filter1d, map_coordinates

import fkrepro as fk
from fkrepro.core.interfaces import Policy
from fkrepro.numerics.arrays import Array, lattice

_TICK, _GUST = 0.05, 0.5
_AVERSION, _MEAN, _VOLATILITY, _CORRELATION = 0.5, 0.4, 0.4, -0.7


def _unbounded(m: int) -> tuple[Array, Array]:
    return np.full(m, -np.inf), np.full(m, np.inf)


def _square(v: Array) -> Array:
    return np.asarray((v * v).sum(axis=-1))


def gym_pendulum() -> fk.Problem:
    """The pendulum of github.com/Farama-Foundation/Gymnasium, with our own noise and start."""

    def drift(t: float, x: Array, u: Array) -> Array:
        speed = np.clip(x[..., 1] + _TICK * (15 * np.sin(x[..., 0]) + 3 * u[..., 0]), -8, 8)
        return np.stack([speed, (speed - x[..., 1]) / _TICK], axis=-1)

    def running_cost(t: float, x: Array, u: Array) -> Array:
        angle = (x[..., 0] + np.pi) % (2 * np.pi) - np.pi
        return (angle**2 + 0.1 * x[..., 1] ** 2 + 0.001 * u[..., 0] ** 2) / _TICK

    return fk.Problem(
        x0=[np.pi, 0],
        horizon=200 * _TICK,
        steps=200,
        drift=drift,
        diffusion=[0, _GUST],
        running_cost=running_cost,
        terminal_cost=lambda x: 0 * x[..., 0],
        control_bounds=([-2], [2]),
    )


def _gym_pendulum_optimum() -> Policy:
    """Dynamic programming on a grid that wraps around in the angle."""
    problem, size, torques = gym_pendulum(), 360, np.linspace(-2, 2, 17)[:, None, None]
    low, cell = np.array([0, -9]), np.array([2 * np.pi, 18]) / size
    grid = low + cell * lattice([np.arange(size, dtype=float)] * 2).reshape(-1, 2)

    def q(expected: Array, x: Array) -> Array:
        cells = np.moveaxis((x + problem.displacement(0, x, torques) - low) / cell, -1, 0)
        ahead = map_coordinates(expected, cells, order=1, mode="grid-wrap")
        return problem.step_cost(0, x, torques) + ahead

    expected = [np.zeros((size, size))]
    for _ in range(problem.steps - 1):
        value = q(expected[0], grid).min(axis=0).reshape(size, size)
        expected.insert(0, gaussian_filter1d(value, _GUST * _TICK**0.5 / cell[1], mode="nearest"))
    return lambda i, x: torques[q(expected[i], x).argmin(axis=0), 0]


def shifted_hjb() -> fk.Problem:
    """From github.com/EmoryMLIP/NeuralSOC: a narrow funnel whose sides are concave."""
    return fk.Problem(
        x0=np.zeros(50),
        horizon=1,
        steps=20,
        drift=lambda t, x, u: 2 * u,
        diffusion=0.4 * 2**0.5,
        running_cost=lambda t, x, u: _square(u),
        terminal_cost=lambda x: 1000 * np.log((1 + _square(x - 3)) / 2),
        control_bounds=_unbounded(50),
    )


def rare_penalty() -> fk.Problem:
    """Nearly all of the cost comes from the few paths that end below zero."""
    return fk.Problem(
        x0=[0.5],
        horizon=1,
        steps=10,
        drift=lambda t, x, u: u,
        diffusion=0.5,
        running_cost=lambda t, x, u: _square(u),
        terminal_cost=lambda x: 15 * (1 - np.tanh(20 * x[..., 0])),
        control_bounds=([-1.5], [1.5]),
        domain=([-4], [5]),
    )


def rare_penalty_controlled() -> fk.Problem:
    """The same in five steps, with noise that the control sets."""
    problem = rare_penalty()
    problem.steps, problem.diffusion = 5, lambda t, x, u: 0.5 * np.sqrt(1 + 0.01 * u**2)
    return problem


def selling() -> fk.Problem:
    """Sell a position q at a random price s. It is linear-quadratic, but its costs are saddles."""
    return fk.Problem(
        x0=[1, 100],
        horizon=1,
        steps=10,
        drift=lambda t, x, u: u * [-1, 0],
        diffusion=[0, 20],
        running_cost=lambda t, x, u: x[..., 0] ** 2 / 2 - u[..., 0] * (x[..., 1] - u[..., 0] / 10),
        terminal_cost=lambda x: 5 * x[..., 0] ** 2 - x[..., 0] * x[..., 1],
        control_bounds=_unbounded(1),
    )


def _selling_optimum() -> Policy:
    """The price is a martingale, so the value is pq² - qs, and p follows Riccati's recursion."""
    problem, p = selling(), 5.0
    gains: list[float] = []
    for _ in range(problem.steps):
        gains.insert(0, p / (0.1 + p * problem.dt))
        p = problem.dt / 2 + 0.1 * gains[0]
    return lambda i, x: gains[i] * x[:, :1]


def leverage() -> fk.Problem:
    """From github.com/MaxGermain/MultistepBSDE: `merton` with one asset and correlated noise."""
    of_factor = _VOLATILITY * np.array([[0, 0], [_CORRELATION, (1 - _CORRELATION**2) ** 0.5]])
    return fk.Problem(
        x0=[1, _MEAN],
        horizon=1,
        steps=120,
        drift=lambda t, x, u: np.stack([u[..., 0] * x[..., 1], _MEAN - x[..., 1]], axis=-1),
        diffusion=lambda t, x, u: of_factor + u[..., None] * [[1, 0], [0, 0]],
        running_cost=lambda t, x, u: 0 * x[..., 0],
        terminal_cost=lambda x: np.exp(-_AVERSION * x[..., 0]),
        control_bounds=_unbounded(1),
    )


def _leverage_optimum() -> Policy:
    """The value is exp(-ηX - aV² - bV - c). A stake y = ηu shifts the mean of V' by -ρνyΔt."""
    problem, v, a, b = leverage(), Polynomial([0, 1]), 0.0, 0.0
    stakes: list[Polynomial] = []
    dt = problem.dt
    mean, shift = v + (_MEAN - v) * dt, _CORRELATION * _VOLATILITY * dt
    for _ in range(problem.steps):
        a, b = np.array([a, b]) / (1 + 2 * a * _VOLATILITY**2 * dt)
        y = (v * dt - shift * (2 * a * mean + b)) / (dt - 2 * a * shift**2)
        _, b, a = (y * (v - y / 2) * dt + a * (mean - shift * y) ** 2 + b * (mean - shift * y)).coef
        stakes.insert(0, y / _AVERSION)
    return lambda i, x: stakes[i](x[:, 1:])


PROBLEMS = {
    problem.__name__: problem
    for problem in (
        gym_pendulum,
        shifted_hjb,
        rare_penalty,
        rare_penalty_controlled,
        selling,
        leverage,
    )
}
OPTIMA = {
    "gym_pendulum": _gym_pendulum_optimum,
    "selling": _selling_optimum,
    "leverage": _leverage_optimum,
}
