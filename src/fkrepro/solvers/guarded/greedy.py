"""The greedy policy of fitted values: at each state, the control that minimises L + E Ṽᵢ₊₁.

A stored policy finds its controls anew with this code. So a change to any constant here, other
than the sizes of the blocks, would move the controls of the policies that users have saved.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fkrepro.core.control.best_control import Algorithm, choose_algorithm, newton_steps
from fkrepro.core.control.probes import Probes
from fkrepro.core.round_off import difference_step
from fkrepro.numerics.arrays import Array, dot
from fkrepro.numerics.differences import along_axes, gradient_and_hessian
from fkrepro.numerics.limits import HUGE
from fkrepro.numerics.minimise import Indices, line_search
from fkrepro.numerics.quadratic import Composite, Quadratic, pulled_back, times
from fkrepro.solvers.guarded.trusted_fit import TrustedFit

# From a good start, more Newton steps change the cost by less than its noise.
_NEWTON_STEPS = 3
# Steps that start from the resting control have further to go.
_NEWTON_STEPS_FROM_REST = 6
# The search for a single control can be rough, since the cost's error is of second order in this.
_LINE_TOLERANCE = 1e-3
# The step of a finite difference, as a share of a control's range.
_DIFFERENCE_STEP = 1e-4

# States go through in blocks of about this many numbers, which stay in the cache.
_NUMBERS_PER_BLOCK = 2**15
# A block needs this many states to hide Python's overhead.
_MIN_STATES_PER_BLOCK = 512

# The trust-region method starts from the best of this many scattered points for each control.
_SCAN_PER_CONTROL = 6
# It then takes this many steps, since a near miss is good enough.
_TRUST_REGION_STEPS = 6
# Its first radius, as a share of each control's range.
_FIRST_RADIUS = 0.25
# It takes finite differences over this share of the radius, so that they shrink with it.
_DIFFERENCE_SHARE = 1 / 8
# A flat direction gets this share of the curvature that would end its step at the radius.
_MIN_CURVATURE = 1e-3


@dataclass(frozen=True, eq=False)
class Minimiser:
    """A way to find the control that minimises Q(x, u) = L + fit(x + F), for many states at once.

    Attributes:
        probes: The problem, with the range in which each control is worth trying.
        is_affine: Whether the problem has the form that ``control_affine`` declares.
        has_many_controls: Whether to take the cheaper steps that suit many controls.
        averages_noise: Whether Q averages the fit over the noise Σ(x, u)W, as it must if the
            control sets the noise. Otherwise the fit already holds that average.
        searches_near_zero: Whether the search for a single control also looks closely near zero.
    """

    probes: Probes
    is_affine: bool
    has_many_controls: bool
    averages_noise: bool = False
    searches_near_zero: bool = False

    def __call__(self, fit: TrustedFit, i: int, x: Array) -> Array:
        """Return the best controls ``(count, m)`` of step i at the states ``x (count, n)``."""
        methods: dict[Algorithm, Callable[[TrustedFit, int, Array], Array]] = {
            Algorithm.NEWTON: partial(self._by_newton_steps, quasi_newton=False),
            Algorithm.QUASI_NEWTON: partial(self._by_newton_steps, quasi_newton=True),
            Algorithm.LINE_SEARCH: self._by_line_search,
            Algorithm.TRUST_REGION: self._by_trust_region,
            Algorithm.DIFFERENCED_NEWTON: self._by_differenced_newton_steps,
        }
        algorithm = choose_algorithm(
            "greedy", self.probes.problem, affine=self.is_affine, many=self.has_many_controls
        )
        # We take the states in blocks, small enough for the CPU's cache, but not so small that
        # Python's overhead dominates.
        block_count = min(x.size // _NUMBERS_PER_BLOCK, len(x) // _MIN_STATES_PER_BLOCK)
        blocks = np.array_split(x, max(1, block_count))
        controls = [methods[algorithm](fit, i, block) for block in blocks]
        # The transposes keep the values of each control adjacent in memory.
        return np.hstack([u.T for u in controls]).T

    def q(self, fit: TrustedFit, i: int, x: Array, u: Array) -> Array:
        """Return Q(x, u), the cost of step i plus the value after it, for u ``(..., count, m)``."""
        problem = self.probes.problem

        def value(states: Array) -> Array:
            """Return the fit at ``states (..., n)``, which it takes as the columns of a matrix."""
            columns = np.moveaxis(states, -1, 0).reshape(states.shape[-1], -1)
            return fit.value(fit.local(columns)).reshape(states.shape[:-1])

        mean = x + problem.displacement(i, x, u)
        at_mean = value(mean)
        expected = at_mean
        if self.averages_noise:  # by a Gauss-Hermite rule along each column of Σ
            for column in np.moveaxis(problem.noise_matrix(i, x, u), -1, 0):
                for node, weight in fit.positive_nodes():
                    above = value(mean + node * column)
                    below = value(mean - node * column)
                    # The weights sum to 1, so the nodes ±node add only their change from the mean.
                    expected = expected + weight * (above + below - 2 * at_mean)
        return problem.step_cost(i, x, u) + expected

    def _by_newton_steps(self, fit: TrustedFit, i: int, x: Array, *, quasi_newton: bool) -> Array:
        """Minimise Q by Newton steps, for a control-affine problem, and return u as ``(count, m)``.

        The steps start from the control that is best for the quadratic approximation of ``fit``.
        """
        return newton_steps(
            self.probes,
            i,
            x,
            phi=fit.value_and_gradient,
            curvature=fit.curvature,
            steps=_NEWTON_STEPS,
            frame=(fit.center, fit.matrix),
            slope=fit.slope,
            quasi_newton=quasi_newton,
        )

    def _by_line_search(self, fit: TrustedFit, i: int, x: Array) -> Array:
        """Minimise Q by a search along the problem's only control."""

        def q_of_chosen(u: Array, chosen: Indices) -> Array:
            """Return Q at the ``chosen`` states for values ``u`` of the only control."""
            return _nan_as_infinity(self.q(fit, i, x[chosen], u[..., None]))

        low, high = self.probes.problem.control_bounds
        with np.errstate(all="ignore"):
            u, _ = line_search(
                q_of_chosen,
                low.item(),
                high.item(),
                count=len(x),
                tolerance=_LINE_TOLERANCE,
                fine=self.searches_near_zero,
            )
        return u[:, None]

    def _by_trust_region(self, fit: TrustedFit, i: int, x: Array) -> Array:
        """Minimise Q by a scan of the controls, and then Newton steps within a radius that adapts.

        A near miss is good enough here, and a search to full accuracy takes ten times as long.
        """
        q = partial(self.q, fit, i, x)
        width = self.probes.width
        u, value = self._best_of_scan(q, len(x))
        radius = np.full((len(x), 1), _FIRST_RADIUS)
        for _ in range(_TRUST_REGION_STEPS):
            tried = self._trust_region_step(q, i, u, reach=radius * width)
            tried_value = q(tried)
            is_better = (tried_value < value)[:, None]
            # Lengths and radii are shares of each control's width. After a gain the next step may
            # be longer than this one, and after a loss it must be shorter.
            length = (np.abs(tried - u) / width).max(axis=1, keepdims=True)
            wanted_radius = np.where(is_better, 2 * length, length / 3)
            radius = np.maximum(wanted_radius, radius / 8)  # one tiny step must not collapse it
            u = np.where(is_better, tried, u)
            value = np.fmin(tried_value, value)
        return u

    def _best_of_scan(self, q: Callable[[Array], Array], count: int) -> tuple[Array, Array]:
        """Return the best of a few scattered controls for each of ``count`` states, and its Q.

        ``q`` maps controls ``(tried, count, m)`` to values ``(tried, count)``. The resting control
        is tried too. The results are ``(count, m)`` and ``(count,)``.
        """
        probes = self.probes
        m = probes.problem.control_dim
        scan = np.vstack([probes.rest, probes.scattered(_SCAN_PER_CONTROL * m)])
        scan_at_each_state = np.broadcast_to(scan[:, None], (len(scan), count, m))
        values = _nan_as_infinity(q(scan_at_each_state))  # (scanned control, state)
        return scan[values.argmin(axis=0)], values.min(axis=0)

    def _trust_region_step(
        self, q: Callable[[Array], Array], i: int, u: Array, reach: Array
    ) -> Array:
        """Return the controls within ``reach`` of u that minimise a convex model of ``q``.

        The model is a quadratic from finite differences, plus the cost's own terms in |uⱼ|.
        """
        l1_weight = self.probes.l1_weights[i]
        low, high = self.probes.problem.control_bounds

        def smooth_part(controls: Array) -> Array:
            """Return Q less its terms in |uⱼ|, at the controls clipped to their bounds."""
            inside = np.clip(controls, low, high)
            return np.asarray(q(inside) - np.abs(inside) @ l1_weight)

        du = np.minimum(reach, self.probes.width) * _DIFFERENCE_SHARE
        center = np.clip(u, low + du, high - du)  # so that no difference leaves the bounds
        slope, hessian = gradient_and_hessian(smooth_part, center, du)

        # A `Quadratic` has the states on its last axis, which is the reason for each transpose.
        slope = slope.T  # (m, count)
        hessian = hessian.T  # (m, m, count)
        # With the curvature |slope|/reach, a Newton step would be exactly ``reach`` long. We add a
        # small share of that to the diagonal, so that a flat direction still has a minimum.
        least_curvature = _MIN_CURVATURE * np.abs(slope) / reach.T
        diagonal = np.einsum("jjp->jp", hessian)  # a view, so the next line changes the Hessian
        diagonal[:] = np.abs(diagonal) + least_curvature + 1 / HUGE  # positive even if Q is flat
        # A `Quadratic` is expanded about u = 0, and the differences were taken about `center`.
        slope_at_zero = slope - times(hessian, center.T)
        model = Quadratic(slope_at_zero, hessian, l1_weight[:, None])
        lowest = np.fmax(low, u - reach)
        highest = np.fmin(high, u + reach)
        best = model.convex_minimum(lowest.T, highest.T, start=u.T).T
        return np.where(np.isfinite(best), best, u)  # where the model fails, u stays

    def _by_differenced_newton_steps(self, fit: TrustedFit, i: int, x: Array) -> Array:
        """Minimise Q by Newton steps from the resting control, and return u as ``(count, m)``.

        Q is split into the cost's L1 term in u, which each step treats exactly, and a smooth part,
        whose slope comes from finite differences.
        """
        probes = self.probes
        problem = probes.problem
        du = difference_step(problem, _DIFFERENCE_STEP, order=1) * probes.width
        smooth_part = partial(self._smooth_q_and_slope, fit, i, x, du=du)
        cost_curvature, value_curvature = self._curvatures_at_center(fit, i)
        # `Composite` takes its L1 term as a `Quadratic`, so the other terms of that are zero. Both
        # classes have a column for each state, or one column that all states share.
        l1_term = Quadratic(
            slope=np.zeros((problem.control_dim, 1)),
            curvature=0 * cost_curvature,
            l1_weight=probes.l1_weights[i][:, None],
        )
        low, high = problem.control_bounds
        q = Composite(l1_term, smooth_part, low[:, None], high[:, None])
        start = np.repeat(probes.rest[:, None], len(x), axis=1)
        return q.scaled_newton(start, cost_curvature + value_curvature, _NEWTON_STEPS_FROM_REST).T

    def _smooth_q_and_slope(
        self, fit: TrustedFit, i: int, x: Array, u_columns: Array, *, du: Array
    ) -> tuple[Array, Array]:
        """Return Q less its L1 term in u, and its slope in u, at ``u_columns (m, count)``.

        The slope is ``(m, count)`` too. It comes from central differences over ±``du`` of the
        Hamiltonian L + Fᵀ∇fit, which has the same slope and needs no further values of the fit.
        """
        problem = self.probes.problem
        l1_weight = self.probes.l1_weights[i]
        u = u_columns.T
        next_mean = x + problem.displacement(i, x, u)
        next_value, gradient_in_z = fit.value_and_gradient(fit.local(next_mean.T))
        gradient_in_x = gradient_in_z.T @ fit.matrix  # the chain rule, as z = matrix·(x - center)

        def smooth_cost(controls: Array) -> Array:
            """Return the cost L of the step less its L1 term."""
            cost: Array = problem.step_cost(i, x, controls) - np.abs(controls) @ l1_weight
            return cost

        def hamiltonian(controls: Array) -> Array:
            """Return the smooth cost plus Fᵀ∇fit, with ∇fit held fixed."""
            return smooth_cost(controls) + dot(problem.displacement(i, x, controls), gradient_in_x)

        low, high = problem.control_bounds
        center = np.clip(u, low + du, high - du)  # so that no difference leaves the bounds
        slope, _ = along_axes(hamiltonian, center, du)
        return smooth_cost(u) + next_value, slope.T

    def _curvatures_at_center(self, fit: TrustedFit, i: int) -> tuple[Array, Array]:
        """Return convex guesses at the Hessians in u of L and of fit(x + F), as ``(m, m, 1)``.

        They are taken at one state, the centre of the fit's region. Of L's Hessian, only the
        magnitudes of the diagonal are kept.
        """
        problem = self.probes.problem
        center = fit.center[None]
        _, effect_on_x = self.probes.linearise(problem.displacement, i, center)
        # That is ∂F/∂u, and the fit's curvature is in the coordinates z = matrix·(x - center).
        effect_on_z = np.tensordot(fit.matrix, effect_on_x, axes=1)
        diagonal_mask = np.eye(problem.control_dim)[..., None]
        cost_curvature = np.abs(self.probes.cost(i, center).curvature) * diagonal_mask
        return cost_curvature, pulled_back(fit.curvature, effect_on_z)


def _nan_as_infinity(values: Array) -> Array:
    """Return ``values`` with infinity in place of NaN, so that a failure is never the minimum."""
    return np.fmin(values, np.inf)  # fmin ignores NaN


@dataclass(frozen=True, eq=False)
class GreedyPolicy:
    """The policy that minimises L + fits[i](x + F) at step i.

    ``fits[i]`` is E Ṽᵢ₊₁(X̄ + ΣW) as a function of the next state's mean X̄. If the minimiser
    averages over the noise, it is Ṽᵢ₊₁ itself.
    """

    minimiser: Minimiser
    fits: Sequence[TrustedFit]

    def __call__(self, i: int, x: Array) -> Array:
        """Return the controls of step i at the states ``x (count, n)``."""
        return self.minimiser(self.fits[i], i, x)
