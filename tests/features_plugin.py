"""A user's plugin with every kind of problem and estimator that test_features.py draws from."""

from dataclasses import dataclass

import numpy as np

import fkrepro as fk

NOISES = ("constant", "singular", "of_time", "of_control")
A, B = np.array([[0.0, 1.0], [-1.0, -0.5]]), np.array([0.0, 1.0])


class Drawn(fk.Problem):
    """Linear-quadratic in y = x/units, under every kind of noise. Its functions read ``self``."""

    def __init__(self, noise="constant", spread=False, unit=1.0):
        self.noise, self.units, self.weight = noise, np.array([unit, 1 / unit]), 2.0
        sigma = {
            "constant": self.sigma(0.0, None),
            "singular": self.sigma(0.0, None),
            "of_time": lambda t, x: self.sigma(t, None),
            "of_control": lambda t, x, u: self.sigma(t, u),
        }
        super().__init__(
            x0=self.units * [1.0, -0.5],
            horizon=0.8,
            steps=4,
            drift=lambda t, x, u: self.units * (x / self.units @ A.T + u * B),
            diffusion=sigma[noise],
            running_cost=lambda t, x, u: ((x / self.units) ** 2).sum(axis=1) + u[:, 0] ** 2,
            terminal_cost=lambda x: self.weight * ((x / self.units) ** 2).sum(axis=1),
            control_bounds=([-np.inf], [np.inf]),
            sampling_drifts={"still": lambda t, x, rng: self.drift(t, x, 0 * x[:, :1])},
            x0_spread=0.3 * self.units if spread else None,
        )

    def sigma(self, t, u):
        """Three sources of noise. The control scales the third."""
        fixed = np.array([[0.3 * (self.noise != "singular"), 0, 0], [0.1, 0.4, 0]])
        fixed = fixed * (1 + t * (self.noise == "of_time"))
        controlled = 0 if u is None else u[:, :, None] * [[0, 0, 0], [0, 0, 0.5]]
        return self.units[:, None] * (fixed + controlled)


@dataclass
class Truth:
    """Riccati's recursion in y, where controlled noise adds to the price of the control."""

    problem: Drawn

    def stage(self, i):
        p = self.problem
        a, b = np.eye(2) + p.dt * A, p.dt * B
        curvature, offset, gain = p.weight * np.eye(2), 0.0, None
        for k in reversed(range(i, p.steps)):
            sigma = p.sigma(k * p.dt, None) / p.units[:, None]
            offset += p.dt * np.trace(sigma.T @ curvature @ sigma)
            price = p.dt * (1 + (p.noise == "of_control") * 0.25 * curvature[1, 1])
            gain = b @ curvature @ a / (price + b @ curvature @ b)
            curvature = p.dt * np.eye(2) + a.T @ curvature @ (a - np.outer(b, gain))
        return curvature, offset, gain

    def value(self, i, x):
        (curvature, offset, _), y = self.stage(i), np.asarray(x) / self.problem.units
        return (y @ curvature * y).sum(axis=-1) + offset

    def policy(self, i, x):
        return -(np.asarray(x) / self.problem.units @ self.stage(i)[2])[..., None]


def policy_for(problem):
    """A linear feedback that is written for rows, as a regressor's would be."""
    gains = np.array([0.5, 1.0]) / problem.units
    return lambda i, x: -(x * gains).sum(axis=1, keepdims=True)


class Weighted:
    def targets(self, step):
        return step.cost + step.y_next

    def weights(self, step):
        return 1 / (1 + step.control[..., 0] ** 2)


class Remembering:
    """It sums the realised cost on itself, and never resets."""

    total = None

    def coefficients(self, step):
        self.total = step.cost + (step.y_next if self.total is None else self.total)
        return step.least_squares(step.design, self.total)


class Drawing:
    def targets(self, step):
        return step.cost + step.y_next + step.rng.normal(size=step.cost.shape)


class QuadraticModel:
    """A regressor that needs no library, so that workers start quickly."""

    def fit(self, X, y, sample_weight=1.0):
        roots = np.sqrt(sample_weight * np.ones(len(y)))
        self.c = np.linalg.lstsq(self.products(X) * roots[:, None], y * roots, rcond=1e-10)[0]
        return self

    def predict(self, X):
        return self.products(X) @ self.c

    def products(self, X):
        z = np.column_stack([np.ones(len(X)), X])
        return (z[:, :, None] * z[:, None]).reshape(len(z), -1)


class Quadratics:
    """Its own function, with no derivatives, on Taylor's targets."""

    def fit(self, step):
        targets = fk.make_estimator("taylor_reestimate").targets(step)
        size = np.abs(step.x).max(axis=0)
        model = QuadraticModel().fit(step.x / size, targets)
        return lambda x: model.predict(x / size)


ESTIMATORS = {
    "weighted": Weighted,
    "remembering": Remembering,
    "drawing": Drawing,
    "own": Quadratics,
}


@fk.hookimpl
def fkrepro_estimators():
    return ESTIMATORS


@fk.hookimpl
def fkrepro_bases():
    return {"model": lambda penalty=0.0: QuadraticModel()}


@fk.hookimpl
def fkrepro_problems():
    return {"drawn": Drawn}


@fk.hookimpl
def fkrepro_ground_truth(problem):
    return Truth(problem) if isinstance(problem, Drawn) else None
