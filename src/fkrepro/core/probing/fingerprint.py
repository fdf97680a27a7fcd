"""Recognises a problem by what it computes, since functions cannot be stored or compared."""

from collections.abc import Mapping
from copy import copy

import numpy as np

from fkrepro.core.problem import Problem, round_off
from fkrepro.core.vetting.faults import probe_points
from fkrepro.core.vetting.forgiving import Forgiving
from fkrepro.core.vetting.problem import functions_of
from fkrepro.numerics.arrays import Array

# Wide enough for another processor's round-off.
_TOLERANCE = 1e-9

_POINTS = 1000


def problem_fingerprint(problem: Problem, x: Array, u: Array) -> dict[str, Array]:
    """The constants, and the functions at ``x (N + 1, P, n)`` and ``u (N, P, m)``."""
    steps, shape = range(problem.steps), (*x.shape[1:], problem.state_dim)
    problem, spread = Forgiving(problem), problem.x0_spread
    with np.errstate(all="ignore"):
        sigmas = [np.broadcast_to(problem.noise_matrix(i, x[i], u[i]), shape) for i in steps]
        return {
            "x0": problem.x0,
            **({} if spread is None else {"x0_spread": spread @ spread.T}),
            "horizon": np.array(problem.horizon),
            "control_bounds": np.array(problem.control_bounds),
            "drift": np.array([problem.displacement(i, x[i], u[i]) for i in steps]),
            "diffusion": np.array(sigmas),
            "running_cost": np.array([problem.step_cost(i, x[i], u[i]) for i in steps]),
            "terminal_cost": problem.terminal_value(x[-1]),
        }


def problem_difference(problem: Problem, x: Array, u: Array, stored: Mapping[str, Array]) -> str:
    """How ``problem`` differs from the one with the fingerprint ``stored``, if it does."""
    sizes = {"steps": len(u), "state_dim": x.shape[-1], "control_dim": u.shape[-1]}
    for name, size in sizes.items():
        if getattr(problem, name) != size:
            return f"it has {name}={size}, not {getattr(problem, name)}"
    found = problem_fingerprint(problem, x, u)
    tolerance = max(_TOLERANCE, round_off(problem))
    # Only a random start has an entry for its spread.
    fixed = {"x0_spread": np.zeros((problem.state_dim,) * 2)}
    found, stored = fixed | found, fixed | dict(stored)
    different = [name for name in found if not agree(found[name], stored[name], tolerance)]
    return f"they differ in {', '.join(different)}" if different else ""


def agree(found: Array, stored: Array, tolerance: float = _TOLERANCE) -> bool:
    """Whether two parts of a fingerprint are equal, up to round-off."""
    size = np.abs(stored).max(initial=0.0, where=np.isfinite(stored))
    return found.shape == stored.shape and np.allclose(
        found, stored, rtol=tolerance, atol=1e-4 * tolerance * size, equal_nan=True
    )


def is_as_built(problem: Problem, but: str = "") -> bool:
    """Whether its functions and bounds, ``but`` for one, are the first ones or their equals.

    A new function may only wrap the old one. So we compare the two, near x₀ and far from it.
    """
    replaced = {name: first for name, first in problem.as_built.items() if name != but}
    if not replaced:
        return True
    original = copy(problem)
    for name, first in replaced.items():
        setattr(original, name, first)
    constants = (name for name in replaced if not callable(replaced[name]))
    if not all(np.array_equal(getattr(problem, name), replaced[name]) for name in constants):
        return False
    x, u = probe_points(problem, (_POINTS,), wide=True)
    sizes = np.geomspace(0.01, 100, _POINTS)[:, None]
    x, u = problem.x0 + sizes * (x - problem.x0), np.clip(sizes * u, *problem.control_bounds)
    now, before = functions_of(Forgiving(problem)), functions_of(Forgiving(original))
    with np.errstate(all="ignore"):
        return now.keys() == before.keys() and all(
            np.allclose(now[name](i, x, u), before[name](i, x, u), rtol=1e-12, atol=0)
            for name in now
            for i in range(problem.steps)
        )
