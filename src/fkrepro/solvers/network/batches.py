"""The noise of one batch of training paths, in pairs that cancel much of each other's luck."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.paths import draw_starts
from fkrepro.core.problem import Problem
from fkrepro.numerics.arrays import Array
from fkrepro.solvers.network.policy import NetworkPolicy

# Up to about this many pairs, a step's time is mostly Python's overhead.
_PAIRS = 64
# States of each step at which we look for controlled noise. To miss some adds variance, not bias.
_PROBES = 16


@dataclass(frozen=True, eq=False)
class Batch:
    """X₀ is ``(paths, n)``, and W is ``(N, n, paths)``.

    Attributes:
        sides: ±1 for each step and path: the direction in which its controls are differenced.
        counted: The steps and paths that enter the gradient. ``None`` stands for all.
    """

    start: Array
    noise: Array
    sides: Array
    counted: NDArray[np.bool_] | None = None


def controlled_noises(policy: NetworkPolicy, rng: np.random.Generator) -> NDArray[np.bool_]:
    """``(N, n)``: the entries of W whose column of Σ changes with u, near the policy's paths."""
    problem, found = policy.plan.problem, []
    for i, center in enumerate(policy.centers):
        x = center + policy.scales * rng.normal(size=(_PROBES, problem.state_dim))
        changes = policy.sizes[i] * rng.normal(size=(2, _PROBES, problem.control_dim))
        controls = np.clip(policy(i, x) + changes, *problem.control_bounds)
        one, other = (problem.noise_matrix(i, x, u) for u in controls)
        differs = ~np.isclose(one, other, atol=0, equal_nan=True)
        found.append(differs.reshape(-1, problem.state_dim).any(axis=0))
    return np.array(found)


def draw_batch(problem: Problem, controlled: NDArray[np.bool_], rng: np.random.Generator) -> Batch:
    """The two paths of a pair meet opposite noise, unless some of it is ``controlled``.

    In that case the gradient depends on the value's curvature. One path measures that so poorly
    that training drifts toward policies whose ruin is too rare to be drawn. So a pair shares all
    its noise but the controlled entries of one step, which are ±1. The difference of its costates
    then gives the curvature, and only that step counts.
    """
    start = np.tile(draw_starts(problem, _PAIRS, int(rng.integers(2**62))), (2, 1))
    w = rng.standard_normal((problem.steps, problem.state_dim, _PAIRS))
    sides = np.tile(rng.choice([-1.0, 1.0], (problem.steps, _PAIRS)), 2)
    if not controlled.any():
        return Batch(start, np.dstack([w, -w]), sides)
    differs = rng.integers(problem.steps, size=_PAIRS) == np.arange(problem.steps)[:, None]
    flipped = differs[:, None] & controlled[..., None]
    up, down = (np.where(flipped, side * np.sign(w), w) for side in (1, -1))
    return Batch(start, np.dstack([up, down]), sides, np.tile(differs, 2))
