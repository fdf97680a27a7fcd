"""Two problems without a control, which are solved by wrapping an estimator's targets.

A target y estimates E V(i + 1, X'). A semilinear equation adds its driver to y, and optimal
stopping takes the larger of y and the payoff. Rollouts know nothing of either, so each problem
brings its own reference as ``truth=``. Do not use such an estimator with ``policy=`` or ``solve``.

Run it with ``python examples/wrapped_targets.py``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import CubicSpline
from scipy.special import roots_genlaguerre, roots_hermitenorm

import fkrepro as fk

Array = NDArray[np.float64]
Wrap = Callable[[Array, Array], Array]  # (states, E V(i + 1, X')) -> V(i, x)

ESTIMATORS = ("exact_expectation", "taylor_noiseless", "taylor_reestimate", "em_noiseless")

ABOUT_ALLEN_CAHN = """\
The published 0.052802 is the value in continuous time. Our reference has the estimators' own time
steps, so its gap to that number is the error of the time step, and halves when the steps double."""

ABOUT_BERMUDAN_PUT = """\
The value has a kink at the strike, and another where exercise begins. Taylor noiseless expands the
fit to second order over a whole step, which fails at a kink: its price can be anything from the
payoff, 4.0, to many times the true one. Use Taylor re-estimate or exact expectation there."""


@dataclass(frozen=True)
class Wrapped:
    """An estimator that applies ``wrap`` to the targets of an ``inner`` one."""

    inner: Any
    wrap: Wrap

    def targets(self, step: fk.Step) -> Array:
        """Return the inner estimator's targets, wrapped."""
        return self.wrap(step.x, self.inner.targets(step))


@dataclass(frozen=True)
class Reference:
    """A value that depends on one coordinate of the state, with one curve for each step."""

    curves: list[Callable[[Array], Array]]
    coordinate: Callable[[Array], Array]

    def value(self, i: int, x: ArrayLike) -> Array:
        """Return the value at step i."""
        return self.curves[i](self.coordinate(np.asarray(x)))

    def policy(self, i: int, x: ArrayLike) -> Array:
        """Return the only control that there is, which is zero."""
        return np.zeros((*np.shape(x)[:-1], 1))


@dataclass(frozen=True)
class Case:
    """A problem, with the ``wrap`` that solves it, its true value, and a basis that suits it."""

    problem: fk.Problem
    wrap: Wrap
    reference: Reference
    basis: fk.Basis

    def compare(self, samples: int = 2000, trials: int = 5) -> fk.Comparison:
        """Wrap each of the estimators, and rank them by their errors against the reference."""
        wrapped = {name: Wrapped(fk.make_estimator(name), self.wrap) for name in ESTIMATORS}
        return fk.compare(
            self.problem,
            wrapped,
            bases=[self.basis],
            samples=samples,
            trials=trials,
            truth=self.reference,
        )


def uncontrolled(drift: float, **settings: Any) -> fk.Problem:
    """Return a problem with a constant drift, no running cost, and a control pinned at zero."""
    return fk.Problem(
        drift=lambda t, x, u: np.full_like(x, drift),
        running_cost=lambda t, x, u: np.zeros(x.shape[:-1]),
        control_bounds=([0.0], [0.0]),
        **settings,
    )


def allen_cahn(dim: int = 100, horizon: float = 0.3, steps: int = 20) -> Case:
    """Return the equation ∂V/∂t + ΔV + V - V³ = 0, with the constants of Han, Jentzen and E."""
    dt = horizon / steps
    deviation = np.sqrt(2 * dt)

    def radius(x: Array) -> Array:
        return np.asarray(np.linalg.norm(x, axis=-1))

    def g(r: Array) -> Array:
        return 1 / (2 + 0.4 * r**2)

    def drive(x: Array, y: Array) -> Array:
        return y + dt * (y - y**3)

    # The noise has a normal part along the radius, and a χ² part with dim - 1 degrees across it.
    along, along_weights = roots_hermitenorm(20)
    half_chi2, across_weights = roots_genlaguerre(20, (dim - 3) / 2)
    weights = np.outer(along_weights / along_weights.sum(), across_weights / across_weights.sum())
    r = np.linspace(0, 20, 801)
    next_radius = np.sqrt(
        (r[:, None, None] + deviation * along[:, None]) ** 2 + 2 * deviation**2 * half_chi2
    )
    curves = [CubicSpline(r, g(r))]
    for _ in range(steps):
        expected = (curves[0](next_radius) * weights).sum(axis=(1, 2))
        curves.insert(0, CubicSpline(r, drive(r, expected)))

    problem = uncontrolled(
        0.0,
        x0=np.zeros(dim),
        horizon=horizon,
        steps=steps,
        diffusion=np.sqrt(2),
        terminal_cost=lambda x: g(radius(x)),
    )
    return Case(problem, drive, Reference([*curves], radius), fk.make_basis("additive", degree=2))


def bermudan_put(
    spot: float = 36, strike: float = 40, rate: float = 0.06, sigma: float = 0.2, dates: int = 50
) -> Case:
    """Return Longstaff and Schwartz's one-year put. The state is log S, so a step is exact."""
    dt = 1 / dates
    discount = math.exp(-rate * dt)
    log_drift = rate - sigma**2 / 2

    def payoff(log_price: Array) -> Array:
        return np.maximum(strike - np.exp(log_price), 0)

    def stop_or_go_on(x: Array, y: Array) -> Array:
        return np.maximum(payoff(x[..., 0]), discount * y)

    # A binomial tree, wide enough to have nodes all around the spot at every date.
    branchings = 100  # between two dates
    jump = sigma * np.sqrt(dt / branchings)
    up = (1 + log_drift * dt / branchings / jump) / 2
    nodes = np.log(spot) + jump * np.arange(-1000, 1001)
    values = payoff(nodes)
    curves = [CubicSpline(nodes, values)]
    for _ in range(dates):
        for _ in range(branchings):
            values = np.pad(up * values[2:] + (1 - up) * values[:-2], 1, mode="edge")
        values = stop_or_go_on(nodes[:, None], values)
        curves.insert(0, CubicSpline(nodes, values))

    problem = uncontrolled(
        log_drift,
        x0=[np.log(spot)],
        horizon=1.0,
        steps=dates,
        diffusion=sigma,
        terminal_cost=lambda x: payoff(x[..., 0]),
    )
    splines = fk.make_basis("additive", degree=20, splines=True, penalty=1e-7)
    return Case(problem, stop_or_go_on, Reference([*curves], lambda x: x[..., 0]), splines)


def report(name: str, case: Case, remark: str) -> None:
    """Print the reference at the start of a case, a ``remark`` on it, and two rankings."""
    result = case.compare()
    reference = case.reference.value(0, case.problem.x0)
    print(f"\n{name}: the reference is {reference:.5g}.\n{remark}\n\n{result}")
    print(f"\nThe relative error at the start:\n{result.by('start_error')}")


if __name__ == "__main__":
    report("Allen-Cahn", allen_cahn(), ABOUT_ALLEN_CAHN)
    report("Bermudan put", bermudan_put(), ABOUT_BERMUDAN_PUT)
