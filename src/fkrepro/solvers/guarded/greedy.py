"""The policy that is greedy for trusted fits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fkrepro.core.control.best_control import Algorithm, choose_algorithm, newton_steps
from fkrepro.core.control.probes import Probes
from fkrepro.core.problem import difference_step
from fkrepro.numerics.arrays import Array, dot
from fkrepro.numerics.differences import along_axes, gradient_and_hessian
from fkrepro.numerics.limits import HUGE
from fkrepro.numerics.minimise import Indices, line_search
from fkrepro.numerics.quadratic import Composite, Quadratic, pulled_back, times
from fkrepro.solvers.guarded.trusted_fit import TrustedFit

# Stored policies depend on these three: a change would move their controls.
_STEPS = 3  # from a good start, more Newton steps change the cost by less than its noise
_TOLERANCE = 1e-3  # of the search for one control; the cost's error is of second order in it
_DIFFERENCE = 1e-4  # as a share of a control's range
# States go through in blocks of about this many numbers, which stay in the cache. A block has
# enough states to hide Python's overhead.
_BLOCK, _FEWEST_STATES = 2**15, 512

# Stored policies depend on every number of `_trust_region` too.
_SCAN_PER_CONTROL, _ROUNDS = 6, 6
# The first radius, as a share of each control's range, and differences as a share of the radius.
_FIRST_RADIUS, _OF_RADIUS = 0.25, 1 / 8
# A flat direction gets this share of the curvature that would end its step at the radius.
_LEAST_CURVATURE = 1e-3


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
        methods: dict[Algorithm, Callable[[TrustedFit, int, Array], Array]] = {
            Algorithm.NEWTON: partial(self._newton_steps, quasi=False),
            Algorithm.QUASI_NEWTON: partial(self._newton_steps, quasi=True),
            Algorithm.LINE_SEARCH: self._line_search,
            Algorithm.TRUST_REGION: self._trust_region,
            Algorithm.DIFFERENCED_NEWTON: self._differenced_steps,
        }
        method = methods[
            choose_algorithm("greedy", self.probes.problem, affine=self.affine, many=self.many)
        ]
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
        if self.meets_noise:  # Gauss-Hermite's points along each column of Σ
            for column in np.moveaxis(problem.noise_matrix(i, x, u), -1, 0):
                for node, weight in fit.half_rule():
                    up, down = value(mean + node * column), value(mean - node * column)
                    expected = expected + weight * (up + down - 2 * centre)
        return problem.step_cost(i, x, u) + expected

    def _newton_steps(self, fit: TrustedFit, i: int, x: Array, *, quasi: bool) -> Array:
        """Newton steps, from the control that is best for the quadratic nearest to the fit."""
        phi, frame = fit.value_and_gradient, (fit.center, fit.matrix)
        return newton_steps(
            self.probes,
            i,
            x,
            phi=phi,
            curvature=fit.curvature,
            steps=_STEPS,
            frame=frame,
            slope=fit.slope,
            quasi_newton=quasi,
        )

    def _trust_region(self, fit: TrustedFit, i: int, x: Array) -> Array:
        """Scan the controls' reach, and then take Newton steps within a radius that adapts.

        A near miss is good enough here, and `minimise` takes ten times as long.
        """
        probes, count, objective = self.probes, len(x), partial(self.q, fit, i, x)
        l1_weight, (low, high) = probes.l1_weights[i], probes.problem.control_bounds

        def smooth(u: Array) -> Array:
            inside = np.clip(u, low, high)
            return np.asarray(objective(inside) - np.abs(inside) @ l1_weight)

        scan = np.vstack([probes.rest, probes.scattered(_SCAN_PER_CONTROL * len(low))])
        everywhere = np.broadcast_to(scan[:, None], (len(scan), count, len(low)))
        values = np.fmin(objective(everywhere), np.inf)
        u: Array = scan[values.argmin(axis=0)]
        value = values.min(axis=0)
        radius = np.full((count, 1), _FIRST_RADIUS)
        for _ in range(_ROUNDS):
            reach = radius * probes.width
            steps = np.minimum(reach, probes.width) * _OF_RADIUS
            center = np.clip(u, low + steps, high - steps)
            slope, hessian = (part.T for part in gradient_and_hessian(smooth, center, steps))
            diagonal = np.einsum("jjp->jp", hessian)
            diagonal[:] = np.abs(diagonal) + _LEAST_CURVATURE * np.abs(slope) / reach.T + 1 / HUGE
            model = Quadratic(slope - times(hessian, center.T), hessian, l1_weight[:, None])
            region = np.fmax(low, u - reach).T, np.fmin(high, u + reach).T
            tried = model.convex_minimum(*region, u.T).T
            tried = np.where(np.isfinite(tried), tried, u)
            tried_value = objective(tried)
            length = (np.abs(tried - u) / probes.width).max(axis=1, keepdims=True)
            better = (tried_value < value)[:, None]
            # The radius grows after a gain, and shrinks after a loss, but never by more than 8.
            radius = np.maximum(np.where(better, 2 * length, length / 3), radius / 8)
            u, value = np.where(better, tried, u), np.fmin(tried_value, value)
        return u

    def _line_search(self, fit: TrustedFit, i: int, x: Array) -> Array:
        def line(u: Array, which: Indices) -> Array:
            return np.fmin(self.q(fit, i, x[which], u[..., None]), np.inf)  # NaN is infinitely bad

        low, high = (bound.item() for bound in self.probes.problem.control_bounds)
        with np.errstate(all="ignore"):
            u, _ = line_search(line, low, high, count=len(x), tolerance=_TOLERANCE, fine=self.fine)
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
