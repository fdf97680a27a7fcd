"""What the default method measures about a problem before it spends effort on it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from fkrepro.core.control.best_control import FEW_CONTROLS
from fkrepro.core.control.probes import Probes
from fkrepro.core.probing.scales import cheapest_state, extent
from fkrepro.core.problem import difference_step, round_off
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.differences import gradient_and_hessian, jacobian
from fkrepro.numerics.limits import TINY
from fkrepro.solvers.guarded.greedy import Minimiser
from fkrepro.solvers.guarded.trusted_fit import RIDGE

# States of each step at which we test the problem's form. A narrow penalty could hide between so
# few, so the terminal cost, which has only one step, is tested many times.
_POINTS, _TERMINAL_TESTS = 8, 64
# The share of a problem that lies off its axes. A position and its speed make about 0.6.
_TIGHT_COUPLING = 0.4
# Up to this many states, splines on all pairs of axes come near any value.
_PAIRS_SUFFICE = 3
# The lengths of the lines along which we test for a linear-quadratic problem, as shares of the
# range of x and of u.
_LINES = np.array([[0.1, 2, 0, 0, 0.1], [0, 0, 0.1, 2, 0.1]])
# A difference counts as zero below this share of how much its function varies.
_EXACT = 1e-8

# Derivatives are taken at so many times and paths, over this share of each state's range.
_TIMES, _PATHS, _DIFFERENCE = 3, 4, 1e-3
# Differences leave about this share where there is none.
_UNCOUPLED = 1e-10

# Jacobi's rounds end once no pair of axes turns by more than this angle, which is far below what
# a spline can tell. Matrices with no common axes never get there, so the rounds have a limit.
_SETTLED, _ROUNDS = 1e-5, 100
# Keeps the angle at zero for two axes between which round-off alone would choose.
_TIE = 1e-12


@dataclass(frozen=True, eq=False)
class Structure:
    """``goal`` is the `cheapest_state`."""

    minimiser: Minimiser
    axes: Axes
    goal: Array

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
    goal = cheapest_state(problem, np.linalg.inv(axes.matrix).T.astype(float))
    m, meets_noise = problem.control_dim, problem.has_controlled_noise
    is_affine = (probes.is_control_affine(i, x[:_POINTS]) for i, x in enumerate(paths[:-1]))
    affine, many = not meets_noise and all(is_affine), not meets_noise and m > FEW_CONTROLS
    minimiser = Minimiser(probes, affine, many, meets_noise, fine=m == 1 and not affine)
    return Structure(minimiser, axes, goal)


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
        degree = 2 if problem.has_controlled_noise else 0
        has_noise = sigma.ndim == 2 or has_degree(degree, sigma @ sigma.swapaxes(-1, -2))
        if not (has_degree(1, moves) and has_degree(2, costs) and has_noise):
            return False
    ends = (lines(paths[-1, :_POINTS], of_x * size) for _ in range(_TERMINAL_TESTS))
    return all(has_degree(2, problem.terminal_value(x)) for x in ends)


@dataclass(frozen=True, eq=False)
class Axes:
    """y = matrix·x. ``coupling[j, k]`` is the share of the problem that ties yⱼ to yₖ."""

    matrix: Array
    coupling: Array

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The axes j < k that are tied at all."""
        return [(j, k) for j, k in np.argwhere(np.triu(self.coupling) > _UNCOUPLED).tolist()]

    @property
    def is_sparse(self) -> bool:
        """Whether the pairs are few enough for each to have splines of its own."""
        return len(self.pairs) <= len(self.matrix)


def find_axes(probes: Probes, paths: Array, rng: np.random.Generator) -> Axes:
    """The problem's own axes, unless a rotation of the whitened noise fits it far better.

    Some rotation fits any few points, so we judge it on other points than those that chose it.
    """
    size = extent(paths)
    chosen, judged = (_derivatives(probes, part, size) for part in (paths, paths[:, _PATHS:]))
    best = np.diag(1 / size)
    variances, directions = np.linalg.eigh(best @ chosen[-1][0] @ best)
    if variances[0] > RIDGE * variances[-1]:
        whitening = (directions / np.sqrt(variances)).T @ best
        rotated = _joint_axes(_in_axes(chosen, whitening), rng).T @ whitening
        before, after = (_off_diagonal_share(_in_axes(judged, axes)) for axes in (best, rotated))
        best = rotated if after < before / 2 - _UNCOUPLED else best
    squares = np.square(_in_axes(judged, best)).mean(axis=0)
    return Axes(best, (squares + squares.T) * (1 - np.eye(len(best))))


def _derivatives(probes: Probes, paths: Array, size: Array) -> list[Array]:
    """Jacobians of F, Hessians of the costs, and ΣΣᵀ with BR⁻¹Bᵀ, at a few times and paths."""
    problem, rest, n = probes.problem, probes.rest, probes.problem.state_dim
    steps = np.tile(difference_step(problem, _DIFFERENCE, 2) * size, (_PATHS, 1))
    none = np.zeros((_PATHS, n, n))
    flows, covariances = [], []
    forms = [gradient_and_hessian(problem.terminal_value, paths[-1, :_PATHS], steps, none)[1]]
    for i in np.linspace(problem.steps - 1, 0, _TIMES, endpoint=False).astype(int).tolist():
        x = paths[i, :_PATHS]
        flows.append(jacobian(partial(problem.euler_displacement, i, u=rest), x, steps))
        forms.append(gradient_and_hessian(partial(problem.step_cost, i, u=rest), x, steps, none)[1])
        sigma = problem.noise_matrix(i, x[0], rest)
        effect = probes.linearise(problem.euler_displacement, i, x[:1])[1][..., 0]
        price = np.nan_to_num(probes.cost(i, x[:1]).curvature[..., 0])
        covariances.append(np.array([sigma @ sigma.T, effect @ np.linalg.pinv(price) @ effect.T]))
    stacks = flows, forms, covariances
    return [np.nan_to_num(np.concatenate(part), posinf=0, neginf=0) for part in stacks]


def _in_axes(derivatives: list[Array], matrix: Array) -> Array:
    """All of them in the coordinates matrix·x, each scaled to unit size."""
    (flows, forms, covariances), inverse = derivatives, np.linalg.inv(matrix)
    parts = matrix @ flows @ inverse, inverse.T @ forms @ inverse, matrix @ covariances @ matrix.T
    every = np.concatenate(parts)
    scaled: Array = every / np.linalg.norm(every, axis=(1, 2), keepdims=True).clip(min=TINY)
    return scaled


def _joint_axes(matrices: Array, rng: np.random.Generator) -> Array:
    """Orthonormal columns that make the symmetric parts of all ``matrices`` nearly diagonal.

    If the matrices commute, a random sum of them has their common eigenvectors. Otherwise we go
    on from there with Jacobi's small rotations, of all pairs of axes together.
    """
    matrices = matrices + matrices.swapaxes(1, 2)
    axes: Array = np.linalg.eigh(np.tensordot(rng.normal(size=len(matrices)), matrices, 1))[1]
    identity = np.eye(len(axes))
    for _ in range(_ROUNDS):
        turned = axes.T @ matrices @ axes
        diagonals = np.einsum("kjj->kj", turned)
        gaps, twice = diagonals[:, None] - diagonals[..., None], 2 * turned * (1 - identity)
        along, across = (gaps**2 - twice**2).sum(axis=0), 2 * (gaps * twice).sum(axis=0)
        angles = np.triu(np.arctan2(across, along + _TIE) / 4, 1)
        angles -= angles.T
        if np.abs(angles).max() < _SETTLED:
            break
        # Cayley's transform makes a rotation of the angles, which are shortened if they are large.
        half = angles / max(2, 2 * np.linalg.norm(angles, 2))
        axes = axes @ np.linalg.solve(identity - half, identity + half)
    return axes


def _off_diagonal_share(matrices: Array) -> float:
    """The share of the sum of squares that lies off the diagonals."""
    squares = np.square(matrices).sum(axis=0)
    return float(1 - squares.trace() / squares.sum()) if squares.any() else 0.0
