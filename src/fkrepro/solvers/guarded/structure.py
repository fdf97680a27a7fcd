"""What the default method measures about a problem before it spends effort on it."""

from dataclasses import dataclass

import numpy as np

from fkrepro.core.control.probes import Probes
from fkrepro.core.control.scales import cheapest_state, extent
from fkrepro.core.control.shortcuts import FEW_CONTROLS
from fkrepro.core.precision import round_off
from fkrepro.numerics.arrays import Array
from fkrepro.solvers.guarded.axes import Axes, find_axes
from fkrepro.solvers.guarded.greedy import Minimiser

# States of each step at which we test the problem's form.
_POINTS = 8
# The share of a problem that lies off its axes. A position and its speed make about 0.6.
_TIGHT_COUPLING = 0.4
# Up to this many states, splines on all pairs of axes come near any value.
_PAIRS_SUFFICE = 3
# The lengths of the lines along which we test for a linear-quadratic problem, as shares of the
# range of x and of u.
_LINES = np.array([[0.1, 2, 0, 0, 0.1], [0, 0, 0.1, 2, 0.1]])
# A difference counts as zero below this share of how much its function varies.
_EXACT = 1e-8


@dataclass(frozen=True, eq=False)
class Structure:
    """``goal`` is the `cheapest_state`, and ``least_cost`` the cost of resting there throughout."""

    minimiser: Minimiser
    axes: Axes
    goal: Array
    least_cost: float

    @property
    def is_matched(self) -> bool:
        """Whether splines can match the value: they span the plane, and any sum over the axes."""
        return len(self.goal) <= 2 or (self.suits_splines and not self.axes.pairs)

    @property
    def suits_splines(self) -> bool:
        """Whether they can come near it. Under controlled noise they are slow beyond the plane."""
        if self.minimiser.meets_noise:
            return len(self.goal) <= 2
        return len(self.goal) <= _PAIRS_SUFFICE or self.axes.coupling.sum() < _TIGHT_COUPLING


def structure_of(probes: Probes, paths: Array, rng: np.random.Generator) -> Structure:
    """Measured along ``paths (N + 1, count, n)``, so that a problem need declare nothing."""
    problem, axes = probes.problem, find_axes(probes, paths, rng)
    goal = cheapest_state(problem, np.linalg.inv(axes.matrix).T.astype(float))[None]
    running = sum(problem.step_cost(i, goal, probes.rest) for i in range(problem.steps))
    least_cost = (running + problem.terminal_value(goal)).item()
    return Structure(_minimiser(probes, paths), axes, goal[0], least_cost)


def _minimiser(probes: Probes, paths: Array) -> Minimiser:
    m = probes.problem.control_dim
    if probes.problem._has_controlled_noise:
        return Minimiser(probes, affine=False, many=False, meets_noise=True, fine=m == 1)
    affine = all(probes.is_control_affine(i, x[:_POINTS]) for i, x in enumerate(paths[:-1]))
    return Minimiser(probes, affine, many=m > FEW_CONTROLS, fine=m == 1 and not affine)


def is_linear_quadratic(probes: Probes, paths: Array, rng: np.random.Generator) -> bool:
    """Whether differences along random lines show a problem on which the plan is exact.

    Lines are short and long, and move x, u or both, so that no part of a cost drowns another.
    """
    problem, size = probes.problem, extent(paths)
    if np.isfinite(problem.control_bounds).any():
        return False
    along = np.linspace(-1.5, 1.5, 4)[:, None, None, None]
    of_x, of_u = _LINES[..., None, None]

    def lines(centre: Array, sizes: Array) -> Array:
        start, direction = sizes * rng.normal(size=(2, len(sizes), _POINTS, sizes.shape[-1]))
        points: Array = centre + start + along * direction
        return points

    def has_degree(degree: int, values: Array) -> bool:
        groups = np.moveaxis(values, 1, 0).reshape(len(of_x), len(along), -1)
        error = np.abs(np.diff(groups, degree + 1, axis=1)).max(axis=(1, 2))
        allowed = _EXACT * np.ptp(groups, axis=1).max(axis=1)
        allowed += 10 * round_off(problem) * np.abs(groups).max(axis=(1, 2))
        return bool(np.isfinite(values).all() and (error <= allowed).all())

    for i in range(problem.steps):
        x, u = lines(paths[i, :_POINTS], of_x * size), lines(probes.rest, of_u * probes.width)
        sigma = problem.noise_matrix(i, x, u) / size[:, None]
        moves, costs = problem.displacement(i, x, u) / size, problem.step_cost(i, x, u)
        # The plan prices noise only if the control sets it. Any other noise must be constant.
        degree = 2 if problem._has_controlled_noise else 0
        has_noise = sigma.ndim == 2 or has_degree(degree, sigma @ sigma.swapaxes(-1, -2))
        if not (has_degree(1, moves) and has_degree(2, costs) and has_noise):
            return False
    return has_degree(2, problem.terminal_value(lines(paths[-1, :_POINTS], of_x * size)))
