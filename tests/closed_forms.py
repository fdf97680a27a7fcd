"""Problems without a control on [0, 1], and their values in continuous and in discrete time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import fkrepro as fk


def uncontrolled(drift, diffusion, terminal_cost, *, x0, steps):
    return fk.Problem(
        x0=x0,
        horizon=1.0,
        steps=steps,
        drift=lambda t, x, u: drift(x),
        diffusion=diffusion,
        running_cost=lambda t, x, u: np.zeros(x.shape[:-1]),
        terminal_cost=terminal_cost,
        control_bounds=([0.0], [0.0]),
    )


@dataclass
class ClosedForm:
    """The ground truth whose value at the time t is ``formula(t, x)``."""

    formula: Callable
    steps: int
    continuous_time: bool = True

    def value(self, i, x):
        return self.formula(i / self.steps, np.asarray(x))

    def policy(self, i, x):
        return np.zeros((*np.shape(x)[:-1], 1))


@dataclass
class Case:
    """``value(t, x)`` is that of continuous time, and ``euler(steps, t, x)`` that of a grid."""

    drift: Callable
    diffusion: object
    x0: list
    value: Callable
    euler: Callable = None

    def problem(self, steps):
        def terminal_cost(x):
            return self.value(1.0, x)

        return uncontrolled(self.drift, self.diffusion, terminal_cost, x0=self.x0, steps=steps)

    def compare(self, fine_steps, estimators="exact_expectation", **options):
        """Run a small comparison against the closed form, unless ``options`` name a reference."""
        if "policy" not in options:
            options.setdefault("truth", ClosedForm(self.value, fine_steps))
        small = {"samples": 256, "trials": 2, "workers": 1, "region_paths": 500}
        return fk.compare(self.problem(fine_steps), estimators, **small | options)


def _wave(x, decay, variance):
    """Return E cos(decay·x + ½ + ξ), for a normal ξ of this variance."""
    return np.cos(decay * x[..., 0] + 0.5) * np.exp(-variance / 2)


def _euler_wave(steps, t, x):
    decays = (1 - 1 / steps) ** np.arange(round((1 - t) * steps) + 1)
    return _wave(x, decays[-1], variance=0.64 / steps * (decays[:-1] ** 2).sum())


ORNSTEIN_UHLENBECK = Case(
    drift=lambda x: -x,
    diffusion=0.8,
    x0=[1.0],
    value=lambda t, x: _wave(x, np.exp(t - 1), variance=0.32 * (1 - np.exp(2 * t - 2))),
    euler=_euler_wave,
)

GEOMETRIC = Case(
    drift=lambda x: 0.3 * x,
    diffusion=lambda t, x: 0.3 * x,
    x0=[1.0],
    value=lambda t, x: x[..., 0] ** 2 * np.exp(0.69 * (1 - t)),
    euler=lambda n, t, x: x[..., 0] ** 2 * ((1 + 0.3 / n) ** 2 + 0.09 / n) ** (n * (1 - t)),
)

# The state turns about the origin, which keeps its length. Euler's steps lengthen it.
ROTATION = Case(
    drift=lambda x: x @ [[0, 1], [-1, 0]],
    diffusion=0.5,
    x0=[1.0, 0.0],
    value=lambda t, x: (x**2).sum(axis=-1) + 0.5 * (1 - t),
    euler=lambda n, t, x: ((x**2).sum(axis=-1) + n / 2) * (1 + n**-2) ** (n * (1 - t)) - n / 2,
)
