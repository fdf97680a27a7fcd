"""Finds the coordinates in which a problem comes nearest to a sum of problems in one state."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from fkrepro.core.control.probes import Probes
from fkrepro.core.control.scales import extent
from fkrepro.core.precision import difference_step
from fkrepro.numerics.arrays import TINY, Array
from fkrepro.numerics.differences import gradient_and_hessian, jacobian
from fkrepro.numerics.joint_diagonal import joint_axes, off_diagonal_share
from fkrepro.solvers.guarded.designs import RIDGE

# Derivatives are taken at so many times and paths, over this share of each state's range.
_TIMES, _POINTS, _DIFFERENCE = 3, 4, 1e-3
# Differences leave about this share where there is none.
_UNCOUPLED = 1e-10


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


@dataclass(frozen=True, eq=False)
class _Derivatives:
    """Stacks of matrices: Jacobians of F, Hessians of the costs, and ΣΣᵀ with BR⁻¹Bᵀ."""

    flows: Array
    forms: Array
    covariances: Array

    def in_axes(self, matrix: Array) -> Array:
        """All of them in the coordinates matrix·x, each scaled to unit size."""
        inverse = np.linalg.inv(matrix)
        parts = [matrix @ self.flows @ inverse, inverse.T @ self.forms @ inverse]
        every = np.concatenate([*parts, matrix @ self.covariances @ matrix.T])
        scaled: Array = every / np.linalg.norm(every, axis=(1, 2), keepdims=True).clip(min=TINY)
        return scaled


def find_axes(probes: Probes, paths: Array, rng: np.random.Generator) -> Axes:
    """The problem's own axes, unless a rotation of the whitened noise fits it far better.

    Some rotation fits any few points, so we judge it on other points than those that chose it.
    """
    size = extent(paths)
    chosen, judged = (_derivatives(probes, part, size) for part in (paths, paths[:, _POINTS:]))
    best = np.diag(1 / size)
    variances, directions = np.linalg.eigh(best @ chosen.covariances[0] @ best)
    if variances[0] > RIDGE * variances[-1]:
        whitening = (directions / np.sqrt(variances)).T @ best
        rotated = joint_axes(chosen.in_axes(whitening), rng).T @ whitening
        before, after = (off_diagonal_share(judged.in_axes(axes)) for axes in (best, rotated))
        best = rotated if after < before / 2 - _UNCOUPLED else best
    squares = np.square(judged.in_axes(best)).mean(axis=0)
    return Axes(best, (squares + squares.T) * (1 - np.eye(len(best))))


def _derivatives(probes: Probes, paths: Array, size: Array) -> _Derivatives:
    """At a few times along the first few paths."""
    problem, rest, n = probes.problem, probes.rest, probes.problem.state_dim
    steps = np.tile(difference_step(problem, _DIFFERENCE, 2) * size, (_POINTS, 1))
    none = np.zeros((_POINTS, n, n))
    flows, covariances = [], []
    forms = [gradient_and_hessian(problem.terminal_value, paths[-1, :_POINTS], steps, none)[1]]
    for i in np.linspace(problem.steps - 1, 0, _TIMES, endpoint=False).astype(int).tolist():
        x = paths[i, :_POINTS]
        flows.append(jacobian(partial(problem.euler_displacement, i, u=rest), x, steps))
        forms.append(gradient_and_hessian(partial(problem.step_cost, i, u=rest), x, steps, none)[1])
        sigma = problem.noise_matrix(i, x[0], rest)
        effect = probes.linearise(problem.euler_displacement, i, x[:1])[1][..., 0]
        price = np.nan_to_num(probes.cost(i, x[:1]).curvature[..., 0])
        covariances.append(np.array([sigma @ sigma.T, effect @ np.linalg.pinv(price) @ effect.T]))
    return _Derivatives(_finite(flows), _finite(forms), _finite(covariances))


def _finite(stacks: list[Array]) -> Array:
    return np.nan_to_num(np.concatenate(stacks), posinf=0, neginf=0)
