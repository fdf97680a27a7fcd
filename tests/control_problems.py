"""Small problems for the tests of policy improvement and of the solvers."""

import numpy as np

import fkrepro as fk


def random_lq(n, m, *, seed=0, steps=6, scale=1.0, noise=0.3, **options):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(m, m))
    return fk.LinearQuadratic(
        x0=scale * rng.normal(size=n),
        horizon=1,
        steps=steps,
        A=rng.normal(size=(n, n)),
        B=rng.normal(size=(n, m)),
        sigma=scale * noise * rng.normal(size=(n, n)),
        Q=np.eye(n),
        R=root @ root.T + 0.1 * np.eye(m),
        Qf=5 * np.eye(n),
        **options,
    )


def scalar_problem(**changes):
    """A double well with a bounded control, given as plain functions."""
    arguments = {
        "x0": [-1.0],
        "horizon": 1.0,
        "steps": 8,
        "drift": lambda t, x, u: np.sin(2 * x) + 2 * u,
        "diffusion": [[0.4]],
        "running_cost": lambda t, x, u: np.abs(u[..., 0]) + 0.2 * u[..., 0] ** 2,
        "terminal_cost": lambda x: 3 * (x[..., 0] - 1) ** 2,
        "control_bounds": ([-1.5], [1.5]),
        "domain": ([-6], [6]),
    }
    return fk.Problem(**{**arguments, **changes})


def two_controls(mixing, **changes):
    """Fuel and energy on a lopsided box. ``mixing`` couples the controls."""
    matrix = np.array([[1, mixing], [0, 1]])
    arguments = {
        "x0": [1.0, -1.0],
        "horizon": 1.0,
        "steps": 4,
        "drift": lambda t, x, u: np.sin(x[..., ::-1]) + (1 + t) * u @ matrix.T,
        "diffusion": 0.3 * np.eye(2),
        "running_cost": lambda t, x, u: (np.abs(u) * [1, 0.5] + 0.2 * u**2 + 0.1 * x * u).sum(-1),
        "terminal_cost": lambda x: 3 * (x**2).sum(-1),
        "control_bounds": ([-1, -0.5], [1, 2]),
    }
    return fk.Problem(**{**arguments, **changes})


class Monomials:
    """A third party's basis in one dimension, which is not registered."""

    def __init__(self, degree):
        self.powers = np.arange(degree + 1)

    def size(self, dim):
        return len(self.powers)

    def features(self, z):
        return self.derivative(z, ())

    def derivative(self, z, axes):
        factors = np.prod([self.powers - k for k in range(len(axes))], axis=0)
        return factors * np.vander(z.ravel(), len(self.powers), increasing=True)[
            :, np.maximum(self.powers - len(axes), 0)
        ].reshape(*z.shape[:-1], -1)
