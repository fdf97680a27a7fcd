"""What the default method measures about a problem, in order to choose its phases.

Everything is found by finite differences along sampled paths, so a problem need declare nothing.
Throughout, ``paths`` are states with the shape ``(N + 1, count, n)``.
"""

from dataclasses import dataclass

import numpy as np

from fkrepro.core.control.best_control import FEW_CONTROLS
from fkrepro.core.control.probes import Probes
from fkrepro.core.probing.scales import cheapest_state, extent
from fkrepro.core.problem import Problem, has_controlled_noise
from fkrepro.core.round_off import round_off
from fkrepro.numerics.arrays import Array
from fkrepro.solvers.guarded.axes import Axes, find_axes
from fkrepro.solvers.guarded.greedy import Minimiser

# The problem's form is tested at this many states of each step.
_TESTED_STATES = 8
# A narrow penalty could hide between so few, so the terminal cost is tested this many times over.
_TERMINAL_TESTS = 64
# With this much coupling, splines along the axes do poorly. A position and its speed make 0.6.
_TIGHT_COUPLING = 0.4
# Up to this many states, splines on all pairs of axes come near any value.
_MAX_STATES_FOR_PAIRS = 3

# The lengths of five groups of test lines, as shares of the range of x and of u. They are short
# and long, and move x, u or both, so that no large part of a cost hides a small one.
_LINE_LENGTHS_IN_X = np.array([0.1, 2, 0, 0, 0.1])
_LINE_LENGTHS_IN_U = np.array([0, 0, 0.1, 2, 0.1])
# Four points on a line are enough for the third difference, which is zero for a quadratic.
_POSITIONS_ON_LINE = np.linspace(-1.5, 1.5, 4)
# A difference counts as zero below this share of how much its function varies.
_ZERO_DIFFERENCE = 1e-8


@dataclass(frozen=True, eq=False)
class Structure:
    """The facts about a problem that value iteration needs.

    Attributes:
        minimiser: The way to the best control that suits the problem.
        axes: The coordinates along which the splines lie.
        goal: The state at which it would be cheapest to stay.
        has_jump: Whether a cost was found to jump.
    """

    minimiser: Minimiser
    axes: Axes
    goal: Array
    has_jump: bool

    @property
    def splines_can_match(self) -> bool:
        """Whether our splines can represent the value function closely.

        They are sums of functions of one or two axes. So this needs `splines_can_approach`, and
        either at most two states or axes that are not coupled at all.
        """
        state_dim = len(self.goal)
        return self.splines_can_approach and (state_dim <= 2 or not self.axes.coupled_pairs)

    @property
    def splines_can_approach(self) -> bool:
        """Whether our splines can represent the value function at least roughly, and soon enough.

        That needs few states, or axes that are only weakly coupled. If the control sets the noise,
        it needs at most two states, and either few controls or a cost that jumps.
        """
        state_dim = len(self.goal)
        if self.minimiser.averages_noise:
            # Each control that the minimiser tries then costs an average over the noise, and it
            # tries about m² at a time. With many controls the network is far quicker, unless a cost
            # jumps, which its gradients hardly see.
            has_few_controls = self.minimiser.probes.problem.control_dim <= FEW_CONTROLS
            return state_dim <= 2 and (has_few_controls or self.has_jump)
        return state_dim <= _MAX_STATES_FOR_PAIRS or self.axes.coupling.sum() < _TIGHT_COUPLING


def structure_of(
    probes: Probes, paths: Array, rng: np.random.Generator, *, has_jump: bool
) -> Structure:
    """Measure what value iteration needs to know about the problem, near the sampled ``paths``.

    That is how to find the best control, the coordinates in which the states are coupled least, and
    the state in which it is cheapest to stay. ``probes`` holds the problem. ``has_jump`` says
    whether a cost jumps, and is only passed on to the result.
    """
    axes = find_axes(probes, paths, rng)
    # The coordinates are y = matrix·x, so column j of the inverse is the move of x that changes
    # only yⱼ. The search for the cheapest state takes these moves as rows.
    inverse = np.linalg.inv(axes.matrix).astype(float)  # the cast is for the type checker
    goal = cheapest_state(probes.problem, directions=inverse.T)
    minimiser = _suitable_minimiser(probes, paths)
    return Structure(minimiser=minimiser, axes=axes, goal=goal, has_jump=has_jump)


def _suitable_minimiser(probes: Probes, paths: Array) -> Minimiser:
    """Return the fastest way to find the best control whose assumptions hold along ``paths``.

    It depends on the number of controls, on whether they set the noise, and on whether the problem
    is control-affine. We test the last at each step, on a few of the ``paths (N + 1, count, n)``.
    """
    m = probes.problem.control_dim
    is_noise_controlled = has_controlled_noise(probes.problem)
    is_affine = not is_noise_controlled and all(
        probes.is_control_affine(i, x[:_TESTED_STATES]) for i, x in enumerate(paths[:-1])
    )
    return Minimiser(
        probes,
        is_affine=is_affine,
        has_many_controls=m > FEW_CONTROLS and not is_noise_controlled,
        averages_noise=is_noise_controlled,
        searches_near_zero=m == 1 and not is_affine,
    )


def is_linear_quadratic(probes: Probes, paths: Array, rng: np.random.Generator) -> bool:
    """Return whether the problem is one that iLQR solves exactly, as far as random lines show.

    It must have no bounds, a linear drift and quadratic costs. Its noise must be constant, or set
    by the control with a quadratic ΣΣᵀ, since iLQR takes account of no other noise.
    """
    problem = probes.problem
    if np.isfinite(problem.control_bounds).any():
        return False
    ranges = extent(paths)
    x_lengths = np.outer(_LINE_LENGTHS_IN_X, ranges)
    u_lengths = np.outer(_LINE_LENGTHS_IN_U, probes.width)
    noise_degree = 2 if has_controlled_noise(problem) else 0  # of ΣΣᵀ, where 0 means constant
    for i in range(problem.steps):
        x = _random_lines(paths[i, :_TESTED_STATES], x_lengths, rng)
        u = _random_lines(probes.rest, u_lengths, rng)
        if not _is_polynomial(problem, problem.displacement(i, x, u) / ranges, degree=1):
            return False
        if not _is_polynomial(problem, problem.step_cost(i, x, u), degree=2):
            return False
        sigma = problem.noise_matrix(i, x, u) / ranges[:, None]
        noise_varies = sigma.ndim > 2
        covariance = sigma @ sigma.swapaxes(-1, -2)
        if noise_varies and not _is_polynomial(problem, covariance, degree=noise_degree):
            return False
    for _ in range(_TERMINAL_TESTS):
        x = _random_lines(paths[-1, :_TESTED_STATES], x_lengths, rng)
        if not _is_polynomial(problem, problem.terminal_value(x), degree=2):
            return False
    return True


def _random_lines(center: Array, lengths: Array, rng: np.random.Generator) -> Array:
    """Return evenly spaced points on random lines, as ``(position on line, group, line, dim)``.

    Each row of ``lengths (groups, dim)`` gives one group of lines its typical extent along each
    axis. The lines pass near ``center``, which is one point or has a row for each line of a group.
    """
    group_count, dim = lengths.shape
    lines_per_group = _TESTED_STATES  # one line near each state that is tested
    shape = (group_count, lines_per_group, dim)
    midpoints = center + lengths[:, None] * rng.normal(size=shape)
    directions = lengths[:, None] * rng.normal(size=shape)
    return np.array([midpoints + position * directions for position in _POSITIONS_ON_LINE])


def _is_polynomial(problem: Problem, values: Array, degree: int) -> bool:
    """Return whether a function is finite, and a polynomial of at most ``degree``, on each line.

    ``values`` is ``(position on line, group of lines, ...)``, at evenly spaced positions. The
    differences of order degree + 1 must vanish, up to round-off in the problem's functions. Each
    group has its own tolerance, so that long lines hide nothing on short ones.
    """
    position_count, group_count = values.shape[:2]
    by_group = np.moveaxis(values, 1, 0).reshape(group_count, position_count, -1)
    differences = np.abs(np.diff(by_group, degree + 1, axis=1)).max(axis=(1, 2))
    allowed = _ZERO_DIFFERENCE * np.ptp(by_group, axis=1).max(axis=1)
    # A difference sums several values, and so their errors too.
    allowed += 10 * round_off(problem) * np.abs(by_group).max(axis=(1, 2))
    return bool(np.isfinite(values).all() and (differences <= allowed).all())
