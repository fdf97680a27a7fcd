"""The coordinates in which a problem comes closest to independent problems of one state each.

In such coordinates the derivatives of its dynamics and costs are diagonal matrices, and its value
is a sum of functions of one coordinate each. So we take those derivatives at a few points, and
diagonalise them jointly.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from fkrepro.core.control.probes import Probes
from fkrepro.core.probing.scales import extent
from fkrepro.core.round_off import difference_step
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.differences import gradient_and_hessian, jacobian
from fkrepro.numerics.limits import TINY
from fkrepro.solvers.guarded.trusted_fit import RIDGE

# Derivatives are taken at this many time steps, since a problem may change over its horizon.
_PROBED_STEPS = 3
# At each of those steps they are taken on this many paths.
_PROBED_PATHS = 4
# The step of a finite difference, as a share of each state's range.
_DIFFERENCE_STEP = 1e-3
# Finite differences show about this much coupling where there is none.
_MAX_SPURIOUS_COUPLING = 1e-10

# Jacobi's rotations end once none exceeds this angle, which is far below what a spline can tell.
_SETTLED_ANGLE = 1e-5
# Matrices with no common axes never settle, so the rotations have a limit.
_MAX_ROTATIONS = 100
# This keeps the angle at zero for two axes between which round-off alone would choose.
_TIE_BREAK = 1e-12


@dataclass(frozen=True, eq=False)
class Axes:
    """The coordinates y = matrix·x, and how strongly the problem ties them to each other.

    ``coupling[j, k]`` is the share of the problem's squared derivatives that ties yⱼ to yₖ.
    """

    matrix: Array
    coupling: Array

    @property
    def coupled_pairs(self) -> list[tuple[int, int]]:
        """The pairs of axes j < k that are coupled at all."""
        is_coupled = np.triu(self.coupling) > _MAX_SPURIOUS_COUPLING
        return [(j, k) for j, k in np.argwhere(is_coupled).tolist()]

    @property
    def is_sparse(self) -> bool:
        """Whether the coupled pairs are few enough for each to have splines of its own."""
        return len(self.coupled_pairs) <= len(self.matrix)


@dataclass(frozen=True, eq=False)
class _Derivatives:
    """Stacks of n × n matrices that describe a problem, grouped by how they change with the axes.

    Attributes:
        jacobians: The Jacobians of the displacement F in x.
        hessians: The Hessians of the running and terminal costs in x.
        covariances: ΣΣᵀ and BR⁻¹Bᵀ in turn, which tell where the noise and the control move the
            state. B is the Jacobian of F in u, and R is the Hessian of the cost in u.
    """

    jacobians: Array
    hessians: Array
    covariances: Array

    def in_axes(self, matrix: Array) -> Array:
        """Return all the matrices in the coordinates matrix·x, each scaled to unit norm.

        With M for ``matrix``, a Jacobian J becomes MJM⁻¹, a Hessian H becomes M⁻ᵀHM⁻¹, and a
        covariance C becomes MCMᵀ. The result stacks them as ``(count, n, n)``.
        """
        inverse = np.linalg.inv(matrix)
        stack = np.concatenate(
            [
                matrix @ self.jacobians @ inverse,
                inverse.T @ self.hessians @ inverse,
                matrix @ self.covariances @ matrix.T,
            ]
        )
        scaled: Array = stack / np.linalg.norm(stack, axis=(1, 2), keepdims=True).clip(min=TINY)
        return scaled


def find_axes(probes: Probes, paths: Array, rng: np.random.Generator) -> Axes:
    """Return linear coordinates in which the problem's states are coupled least.

    Coupling is the share of the problem's derivative matrices that lies off their diagonals. By
    default the coordinates are the states, each divided by its range along ``paths``. We also try
    whitening the noise and then rotating, and take that if it at least halves the coupling.

    A rotation can overfit the few paths that chose it, so we judge it on other paths.
    """
    ranges = extent(paths)
    training = _derivatives_along(probes, paths, ranges)  # which uses only the first few paths
    held_out = _derivatives_along(probes, paths[:, _PROBED_PATHS:], ranges)
    matrix = np.diag(1 / ranges)
    noise_covariance = training.covariances[0]  # ΣΣᵀ of the first step that was probed
    # These are the noise's principal axes, with each state measured in its range.
    variances, directions = np.linalg.eigh(matrix @ noise_covariance @ matrix)
    if variances.min() > RIDGE * variances.max():  # noise that misses a direction has no whitening
        whitening = (directions / np.sqrt(variances)).T @ matrix
        rotated = _joint_eigenvectors(training.in_axes(whitening), rng).T @ whitening
        coupling_before = _off_diagonal_share(held_out.in_axes(matrix))
        coupling_after = _off_diagonal_share(held_out.in_axes(rotated))
        if coupling_after < coupling_before / 2 - _MAX_SPURIOUS_COUPLING:
            matrix = rotated
    # Each derivative matrix has unit norm, so this (n, n) mean holds each entry's share.
    squares = np.square(held_out.in_axes(matrix)).mean(axis=0)
    off_diagonal = 1 - np.eye(len(matrix))
    # The entries (j, k) and (k, j) both tie the same two axes.
    return Axes(matrix, coupling=(squares + squares.T) * off_diagonal)


def _derivatives_along(probes: Probes, paths: Array, ranges: Array) -> _Derivatives:
    """Return the problem's derivatives under the resting control, on the first few ``paths``.

    They are the Hessians in x of both costs, the Jacobians in x of the Euler displacement, and the
    covariances of noise and control, at a few steps. The finite differences in each state take a
    fixed share of its entry in ``ranges (n,)``.
    """
    problem = probes.problem
    n = problem.state_dim
    relative_dx = difference_step(problem, _DIFFERENCE_STEP, order=2)
    dx = np.tile(relative_dx * ranges, (_PROBED_PATHS, 1))
    # `gradient_and_hessian` tests this guess at the mixed derivatives. If it holds, it skips them.
    zero_guess = np.zeros((_PROBED_PATHS, n, n))
    final_states = paths[-1, :_PROBED_PATHS]
    _, hessian = gradient_and_hessian(problem.terminal_value, final_states, dx, zero_guess)
    hessians = [hessian]
    jacobians = []
    covariances = []
    probed_steps = np.linspace(problem.steps - 1, 0, _PROBED_STEPS, endpoint=False).astype(int)
    for i in probed_steps.tolist():
        x = paths[i, :_PROBED_PATHS]
        jacobians.append(jacobian(partial(problem.euler_displacement, i, u=probes.rest), x, dx))
        cost = partial(problem.step_cost, i, u=probes.rest)
        _, hessian = gradient_and_hessian(cost, x, dx, zero_guess)
        hessians.append(hessian)
        covariances.append(_noise_and_control_covariances(probes, i, x[0]))
    return _Derivatives(
        jacobians=_finite_stack(jacobians),
        hessians=_finite_stack(hessians),
        covariances=_finite_stack(covariances),
    )


def _noise_and_control_covariances(probes: Probes, i: int, x: Array) -> Array:
    """Return ΣΣᵀ and BR⁻¹Bᵀ of step i at the one state ``x``, as ``(2, n, n)``.

    They tell where the noise and the control move the state. B is the Jacobian of the move in u,
    and R is the Hessian of the cost in u.
    """
    sigma = probes.problem.noise_matrix(i, x, probes.rest)
    _, effects = probes.linearise(probes.problem.euler_displacement, i, x[None])
    # The probes' results have a last axis for the samples, of which x is the only one.
    b = effects[..., 0]  # (n, m)
    r = np.nan_to_num(probes.cost(i, x[None]).curvature[..., 0])  # (m, m), with NaN as 0
    return np.array([sigma @ sigma.T, b @ np.linalg.pinv(r) @ b.T])


def _finite_stack(stacks: list[Array]) -> Array:
    """Return the ``stacks`` of matrices as one, with zero for each entry that is not finite."""
    return np.nan_to_num(np.concatenate(stacks), posinf=0, neginf=0)


def _joint_eigenvectors(matrices: Array, rng: np.random.Generator) -> Array:
    """Return orthonormal columns that make the symmetric parts of ``matrices`` nearly diagonal.

    If the matrices commute, a random sum of them has their common eigenvectors. Otherwise we go on
    from there with the Jacobi angles of Cardoso and Souloumiac (1996), for all pairs at once.
    """
    matrices = matrices + matrices.swapaxes(1, 2)
    random_sum = np.tensordot(rng.normal(size=len(matrices)), matrices, 1)
    vectors: Array = np.linalg.eigh(random_sum).eigenvectors
    identity = np.eye(len(vectors))
    for _ in range(_MAX_ROTATIONS):
        angles = _jacobi_angles(vectors.T @ matrices @ vectors)
        if np.abs(angles).max() < _SETTLED_ANGLE:
            break
        largest_angle = float(np.linalg.norm(angles, ord=2))
        # Cayley's transform (I - A/2)⁻¹(I + A/2) is a rotation by about the angles A, which are
        # first shortened to at most one radian.
        half_angles = angles / (2 * max(1, largest_angle))
        vectors = vectors @ np.linalg.solve(identity - half_angles, identity + half_angles)
    return vectors


def _jacobi_angles(matrices: Array) -> Array:
    """Return the angle for each pair of axes that best diagonalises all symmetric ``matrices``.

    With g = Aₖₖ - Aⱼⱼ and h = 2Aⱼₖ, the angle θ has tan 4θ = 2∑gh / ∑(g² - h²), where the sums run
    over the matrices. The result is an antisymmetric matrix.
    """
    diagonals = np.diagonal(matrices, axis1=1, axis2=2)
    g = diagonals[:, None, :] - diagonals[:, :, None]  # (matrix, j, k)
    h = 2 * matrices * (1 - np.eye(matrices.shape[-1]))
    numerator = 2 * (g * h).sum(axis=0)
    denominator = (g**2 - h**2).sum(axis=0)
    upper = np.triu(np.arctan2(numerator, denominator + _TIE_BREAK) / 4, 1)
    angles: Array = upper - upper.T
    return angles


def _off_diagonal_share(matrices: Array) -> float:
    """Return the share of the sum of squares of ``matrices`` that lies off their diagonals."""
    squares = np.square(matrices).sum(axis=0)
    return float(1 - squares.trace() / squares.sum()) if squares.any() else 0.0
