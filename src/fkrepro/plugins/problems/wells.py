"""Four published problems that steer a particle through double-well potentials U.

All have dX = (u - ∇U(X)) dt + dW and ℓ = ‖u‖²/2. Wells are independent if U is a sum over the axes.
Such wells can be rotated, and we call them upright before the rotation.
"""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core import size
from fkrepro.core.problem import Problem
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array, squared_distance, transform
from fkrepro.plugins.problems._shared import (
    ProblemFactory,
    configured,
    control_energy,
    offer_zero_control,
    unbounded,
)

# Zero control is offered if a step's noise needs this many deviations to reach an unstable state.
_SAFE_DEVIATIONS = 7


class Wells(Problem):
    """Independent wells, U = Σⱼ kⱼ(xⱼ² - 1)², with g = Σⱼ νⱼ(xⱼ - 1)² or Σⱼ νⱼ(xⱼ² - 1)².

    ``well_depths`` are k and ``terminal_weights`` ν. With ``either_well``, g rewards both wells and
    not only the one at +1. ``x0`` and the ``domain`` of the ground truth's grid are those of every
    state.
    """

    def __init__(
        self,
        well_depths: Array,
        terminal_weights: Array,
        *,
        either_well: bool,
        x0: float,
        domain: ArrayLike,
        **options: Any,
    ) -> None:
        """Build dX = (u - ∇U) dt + dW with U = Σⱼ kⱼ(xⱼ² - 1)², for the ``well_depths`` k.

        The terminal cost is zero at xⱼ = 1 or, with ``either_well``, at xⱼ = ±1. Every state has
        the same ``x0`` and ``domain``. Zero control is offered as a sampling drift if it is stable.
        """
        self._depths = well_depths
        self._weights = terminal_weights
        self._either_well = either_well
        n = len(well_depths)
        low, high = validation.array("domain", domain, (2,))
        if either_well:
            terminal_cost = partial(_cost_for_either_well, terminal_weights)
        else:
            terminal_cost = partial(squared_distance, terminal_weights, 1.0)
        stiffness = 4 * well_depths  # since ∂U/∂xⱼ = 4kⱼ·xⱼ(xⱼ² - 1)
        super().__init__(
            x0=np.full(n, validation.number("x0", x0)),
            drift=partial(_independent_drift, stiffness),
            diffusion=np.eye(n),
            running_cost=control_energy,
            terminal_cost=terminal_cost,
            control_bounds=unbounded(n),
            control_affine=True,
            domain=(np.full(n, low), np.full(n, high)),
            **options,
        )
        _offer_zero_control_if_stable(self, well_depths.max())

    @property
    def depths(self) -> Array:
        """The depth kⱼ of each axis's potential."""
        return self._depths

    @property
    def weights(self) -> Array:
        """The weight νⱼ of each axis in the terminal cost."""
        return self._weights

    @property
    def spreads(self) -> Array:
        """The standard deviation of each state at the start, which is zero for a fixed start."""
        if self.x0_spread is None:
            return np.zeros(self.state_dim)
        deviations: Array = np.linalg.norm(self.x0_spread, axis=1)
        return deviations

    def along(self, axis: int) -> Problem:
        """Return the problem of the single well on this ``axis``, which has one state."""
        # Indexing with the list [axis] keeps each array one-dimensional, with a single entry.
        alone = Wells(
            self._depths[[axis]],
            self._weights[[axis]],
            either_well=self._either_well,
            x0=self.x0[axis],
            horizon=self.horizon,
            steps=self.steps,
            integrator=self.integrator,
            substeps=self.substeps,
            domain=(0, 0),  # a placeholder, since the true domain may be None, which this refuses
        )
        if self.domain is None:
            alone.domain = None
        else:
            low, high = self.domain
            alone.domain = (low[[axis]], high[[axis]])
        if self.x0_spread is not None:
            alone.x0_spread = self.spreads[[axis]]
        return alone


class RotatedWells(Problem):
    """Independent wells in the states y and controls v, seen in x = Ry and u = Rv.

    R is a random orthogonal matrix. It changes neither ‖u‖ nor the law of the noise, so the optimum
    is that of the upright wells. But the value is no longer a sum over the axes of x.
    """

    def __init__(self, upright: Wells, seed: int) -> None:
        """Build the ``upright`` wells as seen after a random rotation R, drawn from ``seed``."""
        n = upright.state_dim
        rng = np.random.default_rng(validation.count("rotation", seed, minimum=0))
        self._rotation = np.linalg.qr(rng.normal(size=(n, n))).Q
        self._upright = upright
        super().__init__(
            x0=self._rotation @ upright.x0,
            horizon=upright.horizon,
            steps=upright.steps,
            drift=partial(_rotated_drift, self._rotation, upright.drift),
            diffusion=np.eye(n),
            running_cost=control_energy,
            terminal_cost=partial(_rotated_cost, self._rotation, upright.terminal_cost),
            control_bounds=unbounded(n),
            control_affine=True,
        )
        _offer_zero_control_if_stable(self, upright.depths.max())

    @property
    def rotation_matrix(self) -> Array:
        """The orthogonal matrix R, whose columns are the axes of the wells."""
        return self._rotation

    def upright(self) -> Wells:
        """Return this problem without its rotation, as independent wells in the states y = Rᵀx.

        We copy the start and the time steps anew, since a user may have assigned other ones.
        """
        wells = copy(self._upright)
        wells.x0 = self._rotation.T @ self.x0
        wells.x0_spread = None if self.x0_spread is None else self._rotation.T @ self.x0_spread
        wells.horizon = self.horizon
        wells.steps = self.steps
        wells.integrator = self.integrator
        wells.substeps = self.substeps
        return wells


def shallow_wells(*, dim: int, depth: float, weight: float, **options: Any) -> Problem:
    """Richter, Sallandt and Nüsken: equal shallow wells, to be left for those at +1.

    Build the problem dX = (u - ∇U) dt + dW with U = depth·Σⱼ(xⱼ² - 1)², ℓ = ‖u‖²/2 and
    g = weight·Σⱼ(xⱼ - 1)². The constants are those of github.com/lorenzrichter/PDE-backward-solver.
    """
    n = size.state_count("dim", dim)
    depths = np.full(n, validation.positive("depth", depth))
    weights = np.full(n, validation.positive("weight", weight))
    return _independent_wells(depths, weights, either_well=False, **options)


def metastable_wells(**options: Any) -> Problem:
    """Nüsken and Richter: cross barriers that uncontrolled paths almost never cross.

    Build the problem dX = (u - ∇U) dt + dW with U = Σⱼ kⱼ(xⱼ² - 1)², ℓ = ‖u‖²/2 and
    g = Σⱼ νⱼ(xⱼ - 1)². The first ``deep_states`` axes have their own k and ν. The constants are
    those of github.com/lorenzrichter/path-space-PDE-solver.
    """
    return _wells_of_two_depths(either_well=False, **options)


def symmetric_wells(**options: Any) -> Problem:
    """Domingo-Enrich and others: from the top of each barrier, settle in either well.

    Build the problem dX = (u - ∇U) dt + dW with U = Σⱼ kⱼ(xⱼ² - 1)², ℓ = ‖u‖²/2 and
    g = Σⱼ νⱼ(xⱼ² - 1)². The first ``deep_states`` axes have their own k and ν. The constants are
    those of github.com/facebookresearch/SOC-matching.
    """
    return _wells_of_two_depths(either_well=True, **options)


def _wells_of_two_depths(
    *,
    dim: int,
    deep_states: int,
    deep_depth: float,
    deep_weight: float,
    depth: float,
    weight: float,
    **options: Any,
) -> Problem:
    """Build ``dim`` independent wells, of which the first ``deep_states`` are deep.

    Those have ``deep_depth`` and ``deep_weight``, and the others ``depth`` and ``weight``.
    """
    n = size.state_count("dim", dim)
    deep_states = validation.count("deep_states", deep_states, minimum=0)
    depths = np.full(n, validation.positive("depth", depth))
    depths[:deep_states] = validation.positive("deep_depth", deep_depth)
    weights = np.full(n, validation.positive("weight", weight))
    weights[:deep_states] = validation.positive("deep_weight", deep_weight)
    return _independent_wells(depths, weights, **options)


def _independent_wells(
    depths: Array, weights: Array, *, rotation: int | None, **options: Any
) -> Problem:
    """Build independent wells, and rotate them if ``rotation`` gives a seed."""
    wells = Wells(depths, weights, **options)
    return wells if rotation is None else RotatedWells(wells, seed=rotation)


def coupled_wells(
    *, x0: float, coupling: float, coupling_seed: int, weight: float, **options: Any
) -> Problem:
    """Richter, Sallandt and Nüsken: 20 wells with U = Σⱼₖ Cⱼₖ(xⱼ² - 1)(xₖ² - 1).

    Build the problem dX = (u - ∇U) dt + dW with ℓ = ‖u‖²/2 and g = weight·Σⱼ(xⱼ - 1)². C is the
    identity plus ``coupling`` times a matrix of standard normal draws. The constants are those of
    github.com/lorenzrichter/PDE-backward-solver.
    """
    n = 20
    # Only NumPy's legacy generator gives the authors' matrix from their seed.
    rng = np.random.RandomState(validation.count("coupling_seed", coupling_seed, minimum=0))
    c = np.eye(n) + validation.number("coupling", coupling) * rng.randn(n, n)
    weights = np.full(n, validation.positive("weight", weight))
    stiffness = 2 * (c + c.T)  # since ∂U/∂xⱼ = 2xⱼ·Σₖ(Cⱼₖ + Cₖⱼ)(xₖ² - 1)
    problem = Problem(
        x0=np.full(n, validation.number("x0", x0)),
        drift=partial(_coupled_drift, stiffness),
        diffusion=np.eye(n),
        running_cost=control_energy,
        terminal_cost=partial(squared_distance, weights, 1.0),
        control_bounds=unbounded(n),
        control_affine=True,
        **options,
    )
    # The eigenvalues of C's symmetric part play the role of the depths k of independent wells.
    greatest_depth = np.linalg.eigvalsh(c + c.T).max() / 2
    _offer_zero_control_if_stable(problem, greatest_depth)
    return problem


def _offer_zero_control_if_stable(problem: Problem, depth: float) -> None:
    """Give ``problem`` the sampling drift ``zero_control``, unless its paths would escape.

    In a well of this ``depth`` k, an uncontrolled Euler step takes x to x - 4kx(x² - 1)Δt. Beyond
    x² = 1 + 1/(2kΔt), each step overshoots further than the last. We offer the drift only if that
    state lies many deviations of one step's noise away from the bottom of the well, at x = 1.
    """
    unstable_state = np.sqrt(1 + 1 / (2 * depth * problem.dt))
    step_deviation = problem.dt**0.5  # since σ = I
    if unstable_state - 1 >= _SAFE_DEVIATIONS * step_deviation:
        offer_zero_control(problem)


def _independent_drift(stiffness: Array, t: float, x: Array, u: Array) -> Array:
    """Return f = u - 4k·x(x² - 1) for independent wells, where ``stiffness`` is 4k."""
    # We compute in place, since a solver calls this function millions of times.
    rate = x * x
    rate -= 1
    rate *= x
    rate *= -stiffness
    rate += u
    return rate


def _rotated_drift(
    rotation: Array, drift: Callable[..., Array], t: float, x: Array, u: Array
) -> Array:
    """Return R·f(t, Rᵀx, Rᵀu), for the ``rotation`` R and the unrotated wells' ``drift`` f."""
    upright_rate = drift(t, transform(rotation.T, x), transform(rotation.T, u))
    return transform(rotation, upright_rate)


def _rotated_cost(rotation: Array, terminal_cost: Callable[..., Array], x: Array) -> Array:
    """Return g(Rᵀx), for the ``rotation`` R and the unrotated wells' ``terminal_cost`` g."""
    return terminal_cost(transform(rotation.T, x))


def _coupled_drift(stiffness: Array, t: float, x: Array, u: Array) -> Array:
    """Return f = u - 2x·(C + Cᵀ)(x² - 1) for coupled wells, where ``stiffness`` is 2(C + Cᵀ)."""
    rate = transform(stiffness, 1 - x * x)
    rate *= x
    rate += u
    return rate


def _cost_for_either_well(weights: Array, x: Array) -> Array:
    """Return g = Σⱼ νⱼ(xⱼ² - 1)², which is zero at the bottom of either well."""
    return squared_distance(weights, 1.0, x * x)


@hookimpl
def fkrepro_problems() -> dict[str, ProblemFactory]:
    """Offer the problems of this module."""
    return configured(shallow_wells, coupled_wells, metastable_wells, symmetric_wells)
