"""A problem of our own whose value has a closed form, yet is no sum over any choice of axes."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fkrepro import validation
from fkrepro.core import size
from fkrepro.core.problem import Problem
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array, dot, transform
from fkrepro.plugins.problems._shared import (
    ProblemFactory,
    configured,
    control_energy,
    offer_zero_control,
    unbounded,
)


@dataclass(frozen=True, eq=False)
class Targets:
    """The targets a·sin θⱼ of the followers yⱼ, where θⱼ = ω·dⱼᵀz for the factors z.

    A state x holds first the followers y and then the factors z.

    Attributes:
        amplitude: a.
        frequency: ω.
        directions: The unit vectors dⱼ, as ``(followers, factors)``.
    """

    amplitude: float
    frequency: float
    directions: Array

    def phases(self, x: Array) -> Array:
        """Return each target's phase θⱼ = ω·dⱼᵀz at the states ``x``, as ``(..., followers)``."""
        factors = x[..., len(self.directions) :]  # z, which comes after the followers
        return self.frequency * transform(self.directions, factors)

    def misses(self, x: Array, amplitude: float) -> Array:
        """Return by how much each follower misses its target, yⱼ - amplitude·sin θⱼ.

        The result is ``(..., followers)``. The ``amplitude`` is an argument because the optimal
        value uses a smaller one than the terminal cost does.
        """
        followers = x[..., : len(self.directions)]
        return followers - amplitude * np.sin(self.phases(x))


class Tracking(Problem):
    """The problem that `tracking` builds. Its ground truth recognises it by this type."""

    def __init__(self, targets: Targets, weight: float, **options: Any) -> None:
        """Build the problem of followers dy = u dt + dW and factors dz = dW, which start at 0.

        The costs are ℓ = ‖u‖²/2 and g = weight/2·Σⱼ(yⱼ - a·sin θⱼ)², for the ``targets`` a·sin θⱼ.
        """
        self._targets = targets
        self._weight = weight
        followers, factors = targets.directions.shape
        super().__init__(
            x0=np.zeros(followers + factors),
            drift=partial(_drift, np.eye(followers + factors, followers)),
            diffusion=1.0,
            running_cost=control_energy,
            terminal_cost=partial(_terminal_cost, targets, weight),
            control_bounds=unbounded(followers),
            control_affine=True,
            **options,
        )
        offer_zero_control(self)

    @property
    def targets(self) -> Targets:
        """The targets that the followers are to reach at the end."""
        return self._targets

    @property
    def terminal_weight(self) -> float:
        """The weight ν of the terminal cost."""
        return self._weight


def tracking(
    *,
    followers: int,
    factors: int,
    weight: float,
    amplitude: float,
    frequency: float,
    direction_seed: int,
    **options: Any,
) -> Tracking:
    """Steer several followers to targets that random factors keep moving.

    The followers have dy = u dt + dW, and the factors dz = dW. The costs are ℓ = ‖u‖²/2 and
    g = weight/2·Σⱼ(yⱼ - amplitude·sin(frequency·dⱼᵀz))², for fixed random unit vectors dⱼ.
    """
    followers = size.state_count("followers", followers)
    factors = size.state_count("factors", factors)
    rng = np.random.default_rng(validation.count("direction_seed", direction_seed, minimum=0))
    draws = rng.normal(size=(followers, factors))
    targets = Targets(
        amplitude=validation.number("amplitude", amplitude),
        frequency=validation.number("frequency", frequency),
        directions=draws / np.linalg.norm(draws, axis=1, keepdims=True),
    )
    return Tracking(targets, validation.positive("weight", weight), **options)


def _drift(control_matrix: Array, t: float, x: Array, u: Array) -> Array:
    """Return f = Bu, where the ``control_matrix`` B moves the followers and not the factors."""
    return transform(control_matrix, u)


def _terminal_cost(targets: Targets, weight: float, x: Array) -> Array:
    """Return g = weight/2·Σⱼ(yⱼ - a·sin θⱼ)²."""
    misses = targets.misses(x, targets.amplitude)
    return weight / 2 * dot(misses, misses)


@hookimpl
def fkrepro_problems() -> dict[str, ProblemFactory]:
    """Offer the problem of this module."""
    return configured(tracking)
