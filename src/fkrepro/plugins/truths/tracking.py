"""The ground truth of `tracking`, which solves Bellman's equation in closed form.

Each follower y, whose target has the phase θ, adds this to the value:

    P/2·(y - A·sin θ)² + α + β·cos 2θ.

At the end, P is the terminal weight, A is the targets' amplitude, and α = β = 0. One step adds
normal noise of the variance ω²Δt to θ, and so keeps that form.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core import size
from fkrepro.core.probing.fingerprint import is_as_built
from fkrepro.core.problem import Problem
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array
from fkrepro.plugins.problems.tracking import Tracking
from fkrepro.plugins.truths._shared import BuiltInTruth

# What one step's `_Coefficients` take in memory, with Python's overhead.
_FLOATS_PER_STEP = 32


@dataclass(frozen=True)
class _Coefficients:
    """The ``gain`` P, the ``amplitude`` A, and α and β, at one step."""

    gain: float
    amplitude: float
    alpha: float
    beta: float

    def one_step_earlier(self, dt: float, frequency: float) -> "_Coefficients":
        """Return the coefficients that Bellman's equation gives for the step before this one.

        Let ρ = exp(-ω²Δt/2), for the ``frequency`` ω. The next phase θ' has E sin θ' = ρ·sin θ,
        E cos 2θ' = ρ⁴·cos 2θ and Var sin θ' = (1 - ρ²)(1 + ρ²·cos 2θ)/2. The cost of that variance
        goes to α where it is constant, and to β where it follows cos 2θ. The follower's own noise
        adds PΔt/2 to α, and the gain P follows Riccati's recursion.
        """
        rho = math.exp(-(frequency**2) * dt / 2)
        mean_target_variance = self.amplitude**2 * (1 - rho**2) / 2
        return _Coefficients(
            gain=self.gain / (1 + self.gain * dt),
            amplitude=rho * self.amplitude,
            alpha=self.alpha + self.gain / 2 * (dt + mean_target_variance),
            beta=rho**4 * self.beta + self.gain / 2 * rho**2 * mean_target_variance,
        )


@dataclass(frozen=True, eq=False, repr=False)
class TrackingSolution(BuiltInTruth):
    """The optimal value and policy of `tracking`, with the ``coefficients`` of the steps 0…N."""

    problem: Tracking
    coefficients: tuple[_Coefficients, ...]

    def __repr__(self) -> str:
        return f"<TrackingSolution: a closed form in {self.problem.state_dim} dimensions>"

    def _value(self, i: int, x: ArrayLike) -> Array:
        """Return V*ᵢ(x) = Σⱼ [P/2·(yⱼ - A·sin θⱼ)² + α + β·cos 2θⱼ], a sum over the followers yⱼ.

        θⱼ is the phase of a follower's target. The gain P, the amplitude A, α and β are step i's.
        """
        step = self.coefficients[validation.step_index(i, self.problem.steps)]
        states = validation.states(x, self.problem.state_dim)
        misses = self.problem.targets.misses(states, step.amplitude)
        phases = self.problem.targets.phases(states)
        by_follower = step.gain / 2 * misses**2 + step.alpha + step.beta * np.cos(2 * phases)
        total: Array = by_follower.sum(axis=-1)
        return total

    def policy(self, i: int, x: ArrayLike) -> Array:
        """Return π*ᵢ(x), in which uⱼ = -P·(yⱼ - A·sin θⱼ): ``(..., n) -> (..., followers)``."""
        step = self.coefficients[validation.step_index(i, self.problem.steps - 1)]
        states = validation.states(x, self.problem.state_dim)
        return -step.gain * self.problem.targets.misses(states, step.amplitude)


def solve_tracking(problem: Tracking) -> TrackingSolution:
    """Solve `tracking` by a recursion for its four coefficients, backward from the last step."""
    size.require_truth(problem, _FLOATS_PER_STEP)
    targets = problem.targets
    backward = [
        _Coefficients(gain=problem.terminal_weight, amplitude=targets.amplitude, alpha=0, beta=0)
    ]
    for _ in range(problem.steps):
        backward.append(backward[-1].one_step_earlier(problem.dt, targets.frequency))
    return TrackingSolution(problem, tuple(reversed(backward)))


@hookimpl
def fkrepro_ground_truth(problem: Problem) -> TrackingSolution | None:
    """Solve a `tracking` problem whose functions are unchanged, or else return ``None``."""
    if isinstance(problem, Tracking) and is_as_built(problem):
        return solve_tracking(problem)
    return None
