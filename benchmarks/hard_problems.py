"""Six problems with cliffs, jumps, saddles and traps, and independent optima for some of them."""

import numpy as np
from numpy.polynomial import Polynomial
from scipy.ndimage import gaussian_filter1d, map_coordinates

import fkrepro as fk
from fkrepro.core.interfaces import Policy
from fkrepro.numerics.arrays import Array, lattice

# The pendulum's time step, which is Gymnasium's, and the noise that we add to its speed.
_PENDULUM_DT = 0.05
_PENDULUM_NOISE = 0.5

# The constants of `leverage`: the risk aversion η, and the mean, the volatility ν and the
# correlation ρ with the asset of the factor V.
_AVERSION = 0.5
_MEAN = 0.4
_VOLATILITY = 0.4
_CORRELATION = -0.7


def _unbounded(m: int) -> tuple[Array, Array]:
    """Return the bounds of ``m`` controls that may take any value."""
    return np.full(m, -np.inf), np.full(m, np.inf)


def _square(v: Array) -> Array:
    """Return ‖v‖² along the last axis."""
    return np.asarray((v * v).sum(axis=-1))


def gym_pendulum() -> fk.Problem:
    """Return the pendulum of github.com/Farama-Foundation/Gymnasium, with our noise and start."""

    def drift(t: float, x: Array, u: Array) -> Array:
        speed = np.clip(x[..., 1] + _PENDULUM_DT * (15 * np.sin(x[..., 0]) + 3 * u[..., 0]), -8, 8)
        return np.stack([speed, (speed - x[..., 1]) / _PENDULUM_DT], axis=-1)

    def running_cost(t: float, x: Array, u: Array) -> Array:
        angle = (x[..., 0] + np.pi) % (2 * np.pi) - np.pi
        return (angle**2 + 0.1 * x[..., 1] ** 2 + 0.001 * u[..., 0] ** 2) / _PENDULUM_DT

    return fk.Problem(
        x0=[np.pi, 0],
        horizon=200 * _PENDULUM_DT,
        steps=200,
        drift=drift,
        diffusion=[0, _PENDULUM_NOISE],
        running_cost=running_cost,
        terminal_cost=lambda x: 0 * x[..., 0],
        control_bounds=([-2], [2]),
    )


def _gym_pendulum_optimum() -> Policy:
    """Return the optimal policy by dynamic programming, on a grid that wraps around in angle."""
    problem = gym_pendulum()
    size = 360
    torques = np.linspace(-2, 2, 17)[:, None, None]
    low = np.array([0, -9])
    cell = np.array([2 * np.pi, 18]) / size
    grid = low + cell * lattice([np.arange(size, dtype=float)] * 2).reshape(-1, 2)
    noise_in_cells = _PENDULUM_NOISE * _PENDULUM_DT**0.5 / cell[1]

    def q(expected: Array, x: Array) -> Array:
        """Return Q(x, u) for each torque, from the ``expected`` next value on the grid."""
        cells = np.moveaxis((x + problem.displacement(0, x, torques) - low) / cell, -1, 0)
        ahead = map_coordinates(expected, cells, order=1, mode="grid-wrap")
        return problem.step_cost(0, x, torques) + ahead

    expected = [np.zeros((size, size))]
    for _ in range(problem.steps - 1):
        value = q(expected[0], grid).min(axis=0).reshape(size, size)
        expected.insert(0, gaussian_filter1d(value, noise_in_cells, mode="nearest"))
    return lambda i, x: torques[q(expected[i], x).argmin(axis=0), 0]


def shifted_hjb() -> fk.Problem:
    """Return the problem of github.com/EmoryMLIP/NeuralSOC: a narrow funnel with concave sides."""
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
    """Return a problem whose cost nearly all comes from the few paths that end below zero."""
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
    """Return `rare_penalty` in five steps, with noise that depends on the control."""
    problem = rare_penalty()
    problem.steps = 5
    problem.diffusion = lambda t, x, u: 0.5 * np.sqrt(1 + 0.01 * u**2)
    return problem


def selling() -> fk.Problem:
    """Return the problem of selling a position q at a random price s.

    It is linear-quadratic, but its costs are saddles.
    """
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
    """Return the optimal policy of `selling`, in closed form.

    The price is a martingale, so the value is pq² − qs, and p follows Riccati's recursion.
    """
    problem = selling()
    p = 5.0
    gains: list[float] = []
    for _ in range(problem.steps):
        gains.insert(0, p / (0.1 + p * problem.dt))
        p = problem.dt / 2 + 0.1 * gains[0]
    return lambda i, x: gains[i] * x[:, :1]


def leverage() -> fk.Problem:
    """Return `merton` with one asset and correlated noise.

    The constants are those of github.com/MaxGermain/MultistepBSDE.
    """
    factor_noise = _VOLATILITY * np.array([[0, 0], [_CORRELATION, (1 - _CORRELATION**2) ** 0.5]])
    return fk.Problem(
        x0=[1, _MEAN],
        horizon=1,
        steps=120,
        drift=lambda t, x, u: np.stack([u[..., 0] * x[..., 1], _MEAN - x[..., 1]], axis=-1),
        diffusion=lambda t, x, u: factor_noise + u[..., None] * [[1, 0], [0, 0]],
        running_cost=lambda t, x, u: 0 * x[..., 0],
        terminal_cost=lambda x: np.exp(-_AVERSION * x[..., 0]),
        control_bounds=_unbounded(1),
    )


def _leverage_optimum() -> Policy:
    """Return the optimal policy of `leverage`, in closed form.

    The value is exp(−ηX − aV² − bV − c). A stake y = ηu shifts the mean of V' by −ρνyΔt.
    """
    problem = leverage()
    dt = problem.dt
    v = Polynomial([0, 1])
    mean = v + (_MEAN - v) * dt
    shift = _CORRELATION * _VOLATILITY * dt
    a = 0.0
    b = 0.0
    stakes: list[Polynomial] = []
    for _ in range(problem.steps):
        smoothing = 1 + 2 * a * _VOLATILITY**2 * dt  # from the mean over the factor's noise
        a /= smoothing
        b /= smoothing
        y = (v * dt - shift * (2 * a * mean + b)) / (dt - 2 * a * shift**2)
        shifted_mean = mean - shift * y
        exponent = y * (v - y / 2) * dt + a * shifted_mean**2 + b * shifted_mean
        _, b, a = np.asarray(exponent.coef, dtype=float)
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
