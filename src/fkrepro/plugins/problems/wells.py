"""Four published problems that steer a particle through double-well potentials.

All have dX = (u - ∇U(X)) dt + dW and ℓ = ‖u‖²/2. conf/problem holds their constants and credits.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core.problem import Problem
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array, squared_distance, transform
from fkrepro.plugins.problems._shared import (
    control_energy,
    unbounded,
    with_defaults,
    with_zero_control,
)

# Zero control is offered if a step's noise needs this many deviations to reach an unstable state.
_SAFE_DEVIATIONS = 7


class Wells(Problem):
    """Independent wells, U = Σⱼ kⱼ(xⱼ² - 1)², with g = Σⱼ νⱼ(xⱼ - 1)² or Σⱼ νⱼ(xⱼ² - 1)².

    ``depths`` are k and ``weights`` ν. With ``either_well``, g rewards both wells and not only the
    one at +1. ``x0`` and the ``domain`` of the ground truth's grid are those of every state.
    """

    def __init__(
        self,
        depths: Array,
        weights: Array,
        *,
        either_well: bool,
        x0: float,
        domain: ArrayLike,
        **others: Any,
    ) -> None:
        self._depths, self._weights, self._either_well = depths, weights, either_well
        n = len(depths)
        low, high = validation.array("domain", domain, (2,))
        super().__init__(
            x0=np.full(n, validation.number("x0", x0)),
            diffusion=np.eye(n),
            running_cost=control_energy,
            terminal_cost=partial(_distance_to_wells, weights, either_well),
            domain=(np.full(n, low), np.full(n, high)),
            **unbounded(partial(_independent_drift, 4 * depths), n),
            **others,
        )
        _offer_zero_control_if_stable(self, depths.max())

    @property
    def spreads(self) -> Array:
        """The deviation of each state at the start."""
        spread = np.zeros((self.state_dim, 1)) if self.x0_spread is None else self.x0_spread
        deviations: Array = np.linalg.norm(spread, axis=1)
        return deviations

    def along(self, axis: int) -> Problem:
        """The problem of one state alone."""
        alone = Wells(
            self._depths[[axis]],
            self._weights[[axis]],
            either_well=self._either_well,
            x0=self.x0[axis],
            horizon=self.horizon,
            steps=self.steps,
            domain=(0, 0),
        )
        alone.domain = self.domain and (self.domain[0][[axis]], self.domain[1][[axis]])
        alone.integrator, alone.substeps = self.integrator, self.substeps
        alone.x0_spread = None if self.x0_spread is None else self.spreads[[axis]]
        return alone


def shallow_wells(*, dim: int, depth: float, weight: float, **others: Any) -> Wells:
    """Richter, Sallandt and Nüsken: equal shallow wells, to be left for those at +1."""
    ones = np.ones(validation.count("dim", dim))
    depth, weight = validation.positive("depth", depth), validation.positive("weight", weight)
    return Wells(depth * ones, weight * ones, either_well=False, **others)


def metastable_wells(**options: Any) -> Wells:
    """Nüsken and Richter: cross barriers that uncontrolled paths almost never cross."""
    return _deep_and_plain(either_well=False, **options)


def symmetric_wells(**options: Any) -> Wells:
    """Domingo-Enrich and others: from the top of each barrier, settle in either well."""
    return _deep_and_plain(either_well=True, **options)


def _deep_and_plain(*, dim: int, deep_states: int, **options: Any) -> Wells:
    """The first axes have ``deep_depth`` and ``deep_weight``, the rest ``depth`` and ``weight``."""
    deep = np.arange(validation.count("dim", dim)) < validation.count("deep_states", deep_states, 0)

    def by_axis(*keys: str) -> Array:
        of_deep, of_plain = (validation.positive(key, options.pop(key)) for key in keys)
        return np.where(deep, of_deep, of_plain)

    depths, weights = by_axis("deep_depth", "depth"), by_axis("deep_weight", "weight")
    return Wells(depths, weights, **options)


def coupled_wells(
    *, x0: float, coupling: float, coupling_seed: int, weight: float, **others: Any
) -> Problem:
    """Richter, Sallandt and Nüsken: 20 wells with U = Σⱼₖ Cⱼₖ(xⱼ² - 1)(xₖ² - 1)."""
    n = 20
    stream = np.random.RandomState(validation.count("coupling_seed", coupling_seed, minimum=0))
    c = np.eye(n) + validation.number("coupling", coupling) * stream.randn(n, n)
    weights = np.full(n, validation.positive("weight", weight))
    problem = Problem(
        x0=np.full(n, validation.number("x0", x0)),
        diffusion=np.eye(n),
        running_cost=control_energy,
        terminal_cost=partial(squared_distance, weights, 1.0),
        **unbounded(partial(_coupled_drift, 2 * (c + c.T)), n),
        **others,
    )
    _offer_zero_control_if_stable(problem, np.linalg.eigvalsh(c + c.T)[-1] / 2)
    return problem


def _offer_zero_control_if_stable(problem: Problem, depth: float) -> None:
    """With long steps, there is a state nearby from which each step overshoots further."""
    unstable = np.sqrt(1 + 1 / (2 * depth * problem.dt))
    if unstable - 1 >= _SAFE_DEVIATIONS * problem.dt**0.5:
        with_zero_control(problem)


def _independent_drift(stiffness: Array, t: float, x: Array, u: Array) -> Array:
    """u - 4k·x(x² - 1), in place: a solver calls this millions of times."""
    rate = x * x
    rate -= 1
    rate *= x
    rate *= -stiffness
    rate += u
    return rate


def _coupled_drift(stiffness: Array, t: float, x: Array, u: Array) -> Array:
    """u - 2x·(C + Cᵀ)(x² - 1)."""
    rate = transform(stiffness, 1 - x * x)
    rate *= x
    rate += u
    return rate


def _distance_to_wells(weights: Array, either_well: bool, x: Array) -> Array:
    return squared_distance(weights, 1.0, x * x if either_well else x)


@hookimpl
def fkrepro_problems() -> dict[str, Callable[..., Problem]]:
    factories = (shallow_wells, coupled_wells, metastable_wells, symmetric_wells)
    return {factory.__name__: with_defaults(factory) for factory in factories}
