"""The policy that is greedy for trusted fits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fkrepro.core.control.newton_steps import newton_steps
from fkrepro.core.control.probes import Probes
from fkrepro.core.precision import difference_step
from fkrepro.numerics.arrays import Array, dot
from fkrepro.numerics.differences import along_axes
from fkrepro.numerics.minimisers.line_search import Indices, line_search
from fkrepro.numerics.minimisers.newton import Composite, pulled_back
from fkrepro.numerics.minimisers.quadratic import Quadratic
from fkrepro.solvers.guarded.trust_region import rough_minimum
from fkrepro.solvers.guarded.trusted_fit import TrustedFit

# Stored policies depend on these three: a change would move their controls.
_STEPS = 3  # from a good start, more Newton steps change the cost by less than its noise
_TOLERANCE = 1e-3  # of the search for one control; the cost's error is of second order in it
_DIFFERENCE = 1e-4  # as a share of a control's range
# States go through in blocks of about this many numbers, which stay in the cache. A block has
# enough states to hide Python's overhead.
_BLOCK, _FEWEST_STATES = 2**15, 512


@dataclass(frozen=True, eq=False)
class Minimiser:
    """Finds the control that minimises L + fit(x + F), for states ``(count, n)``.

    Attributes:
        affine: Whether the problem has the form that ``control_affine`` declares.
        many: Whether to take the steps that suit many controls.
        meets_noise: Whether the fit is of the value itself, to be averaged over Σ(x, u)W here.
        fine: Whether the search for a single control looks closely near zero.
    """

    probes: Probes
    affine: bool
    many: bool
    meets_noise: bool = False
    fine: bool = False

    def __call__(self, fit: TrustedFit, i: int, x: Array) -> Array:
        method = self._closed_form_steps if self.affine else self._search
        blocks = np.array_split(x, max(1, min(x.size // _BLOCK, len(x) // _FEWEST_STATES)))
        return np.hstack([method(fit, i, block).T for block in blocks]).T

    def q(self, fit: TrustedFit, i: int, x: Array, u: Array) -> Array:
        """What is minimised, for controls ``(..., count, m)``."""
        problem = self.probes.problem

        def value(x: Array) -> Array:
            z = fit.local(np.moveaxis(x, -1, 0).reshape(x.shape[-1], -1))
            return fit.value_and_gradient(z)[0].reshape(x.shape[:-1])

        mean = x + problem.displacement(i, x, u)
        expected = centre = value(mean)
        if self.meets_noise:  # Gauss-Hermite's three points along each column of Σ
            for kick in np.moveaxis(3**0.5 * problem.noise_matrix(i, x, u), -1, 0):
                expected = expected + (value(mean + kick) + value(mean - kick) - 2 * centre) / 6
        return problem.step_cost(i, x, u) + expected

    def _closed_form_steps(self, fit: TrustedFit, i: int, x: Array) -> Array:
        """Newton steps, from the control that is best for the quadratic nearest to the fit."""
        return newton_steps(
            self.probes,
            i,
            x,
            fit.value_and_gradient,
            fit.curvature,
            steps=_STEPS,
            frame=(fit.center, fit.matrix),
            slope=fit.slope,
            learn_curvature=not self.many,
        )

    def _search(self, fit: TrustedFit, i: int, x: Array) -> Array:
        problem = self.probes.problem

        def q(u: Array, which: Indices = slice(None)) -> Array:
            return self.q(fit, i, x[which], u)

        if self.many:
            return self._differenced_steps(fit, i, x)
        if problem.control_dim > 1:
            return rough_minimum(q, self.probes, self.probes.l1_weights[i], len(x))

        def line(u: Array, which: Indices) -> Array:
            return np.fmin(q(u[..., None], which), np.inf)  # NaN counts as infinitely bad

        low, high = (bound.item() for bound in problem.control_bounds)
        with np.errstate(all="ignore"):
            u, _ = line_search(line, low, high, len(x), None, _TOLERANCE, fine=self.fine)
        return u[:, None]

    def _differenced_steps(self, fit: TrustedFit, i: int, x: Array) -> Array:
        """Newton steps from rest, with the slope of L + Fᵀ∇fit by differences."""
        probes, problem, matrix = self.probes, self.probes.problem, fit.matrix
        steps = difference_step(problem, _DIFFERENCE, 1) * probes.width
        l1_weight, (low, high) = probes.l1_weights[i], problem.control_bounds

        def cost(u: Array) -> Array:
            smooth: Array = problem.step_cost(i, x, u) - np.abs(u) @ l1_weight
            return smooth

        def smooth(u: Array) -> tuple[Array, Array]:
            mean = x + problem.displacement(i, x, u.T)
            value, gradient = fit.value_and_gradient(fit.local(mean.T))
            costate = gradient.T @ matrix
            slope, _ = along_axes(
                lambda u: cost(u) + dot(problem.displacement(i, x, u), costate),
                np.clip(u.T, low + steps, high - steps),
                steps,
            )
            return cost(u.T) + value, slope.T

        centre, none = fit.center[None], np.zeros((len(low), 1))
        effect = np.tensordot(matrix, probes.linearise(problem.displacement, i, centre)[1], 1)
        own = np.abs(probes.cost(i, centre).curvature) * np.eye(len(low))[..., None]
        fuel = Quadratic(none, 0 * own, l1_weight[:, None])
        q = Composite(fuel, smooth, low[:, None], high[:, None])
        rest = np.repeat(probes.rest[:, None], len(x), axis=1)
        return q.scaled_newton(rest, own + pulled_back(fit.curvature, effect), 2 * _STEPS).T


@dataclass(frozen=True, eq=False)
class GreedyPolicy:
    """``fits[i]`` is the expected value of step i + 1, given the mean X̄ of its state.

    If the minimiser meets the noise itself, it is that step's value.
    """

    minimiser: Minimiser
    fits: Sequence[TrustedFit]

    def __call__(self, i: int, x: Array) -> Array:
        return self.minimiser(self.fits[i], i, x)
