"""Batched least squares, with one factorisation for many targets and for nested bases.

With the design Φ = QR, the coefficients of the targets y are c = R⁻¹Qᵀy. R⁻¹ is upper triangular,
so the fit on the first k functions needs only the first k entries of Qᵀy, and no new factors.

We find Q and R by Cholesky QR, twice (CholeskyQR2 of Fukaya and others, 2014): R₁ is the Cholesky
factor of ΦᵀΦ, and R₂ that of Q₁ᵀQ₁ for Q₁ = ΦR₁⁻¹. That takes only matrix products, and is as
accurate as Householder QR when Q₁ comes out nearly orthogonal, which we check. A design that fails
the check gets Householder QR and a rank-revealing solve.

The code holds Φᵀ and Qᵀ, with one row for each function, so that the samples are adjacent.
"""

from functools import cache

import numpy as np

from fkrepro.numerics.arrays import Array, frozen

# This share, added to the diagonal, keeps R₁ defined for any design. R₁ only preconditions, so
# the shift does not reach the solution.
_SHIFT = 1e-12
# Q₁ᵀQ₁ may be this far from the identity, in the Frobenius norm.
_NEARLY_ORTHOGONAL = 0.5
# Up to this many rows, a general matrix product is faster than the symmetric one.
_FEW_ROWS = 15
_EPSILON = float(np.finfo(float).eps)


class LeastSquares:
    """A solver that fits targets with the first ``sizes[s]`` rows of ``design``, for every s.

    Args:
        design: The functions at the samples, as finite numbers ``(trials, K, samples)``. A row of
            zeros gets the coefficient zero.
        sizes: The nested basis sizes, each at most K.
        penalty: A matrix ``(trials, K, R)``. The fit then minimises Σ error² + ‖cᵀ·penalty‖².
    """

    def __init__(self, design: Array, sizes: tuple[int, ...], penalty: Array | None = None) -> None:
        """Factorise each trial's design as Φ = QR, once for all the targets that `solve` gets.

        Cholesky QR is applied twice: Φ = Q₁R₁, and then Q₁ = QR₂. A trial whose Q₁ comes out far
        from orthogonal gets Householder QR instead.

        ``design`` holds Φᵀ, as ``(trials, K, samples)``. For each of ``sizes`` there will be a fit
        by only that many of the first functions. A ``penalty`` P ``(trials, K, rank)`` adds ‖Pᵀc‖²
        to the sum of squared errors, where c are the coefficients.
        """
        _, function_count, samples = design.shape
        self._sizes = sizes
        self._sample_count = samples
        self._is_in_size = _prefix_mask(sizes, function_count)
        if penalty is not None:  # it enters as further samples, whose targets are zero
            design = np.concatenate([design, penalty], axis=2)
        missing_samples = function_count - design.shape[2]
        if missing_samples > 0:  # R must be square
            design = np.pad(design, [(0, 0), (0, 0), (0, missing_samples)])

        identity = np.eye(function_count)
        gram = _gram(design)
        # A function that is zero at every sample has a zero on the diagonal. A one in its place
        # keeps both Gram matrices definite.
        filler = identity * (gram == 0)
        # A slightly raised diagonal lets Cholesky's method succeed even for dependent functions.
        r1_inverse = _inverse_cholesky(gram * (1 + _SHIFT * identity) + filler)
        self._q1_rows = r1_inverse.swapaxes(1, 2) @ design

        gram = _gram(self._q1_rows) + filler
        # Q₁ is orthogonal just when this second Gram matrix, Q₁ᵀQ₁, is the identity.
        squared_distances = ((gram - identity) ** 2).sum(axis=(1, 2))
        ill_conditioned = np.flatnonzero(squared_distances > _NEARLY_ORTHOGONAL**2)
        gram[ill_conditioned] = identity  # so that Cholesky's method cannot fail on them
        self._r2_inverse = _inverse_cholesky(gram)
        self._r_inverse_transposed = (r1_inverse @ self._r2_inverse).swapaxes(1, 2)

        # In the ill-conditioned trials R₂ is now the identity, so Householder's Q can stand for Q₁.
        self._householder_r = {}
        for trial in ill_conditioned:
            q, r = np.linalg.qr(design[trial].T)
            self._q1_rows[trial] = q.T
            self._householder_r[trial] = r

    def solve(self, targets: Array) -> Array:
        """Return the coefficients that fit ``targets (trials, len(sizes), ..., samples)``.

        The targets at position s of the second axis are fitted by the first ``sizes[s]`` functions.
        The result is ``(trials, len(sizes), ..., K)``, with zeros for the other functions. Targets
        that are not finite spoil their own coefficients and no others.
        """
        trials, size_count = targets.shape[:2]
        function_count = self._q1_rows.shape[1]
        # All the targets of a trial go through each matrix product together.
        y = targets.reshape(trials, -1, self._sample_count)
        # With Q = Q₁R₂⁻¹, the coefficients are R⁻¹Qᵀy. Each size keeps its first entries of Qᵀy.
        # Targets are rows here, so each product is transposed. A penalty's targets are zero.
        q1 = self._q1_rows[..., : self._sample_count].swapaxes(1, 2)
        y_times_q = (y @ q1) @ self._r2_inverse
        projections = y_times_q.reshape(trials, size_count, -1, function_count)
        truncated = (projections * self._is_in_size[:, None]).reshape(trials, -1, function_count)
        coefficients: Array = (truncated @ self._r_inverse_transposed).reshape(projections.shape)
        for trial, r in self._householder_r.items():
            self._solve_ill_conditioned(r, projections[trial], out=coefficients[trial])
        return coefficients.reshape(*targets.shape[:-1], -1)

    def _solve_ill_conditioned(self, r: Array, projections: Array, *, out: Array) -> None:
        """Write the solutions of Rc = Qᵀy of least norm into ``out``, for one trial and all sizes.

        The ``projections`` Qᵀy and ``out`` are ``(len(sizes), targets, K)``. For a target whose
        projections are not finite, ``out`` stays as it is.
        """
        # Singular values below this share of the largest are round-off, and count as zero.
        equation_count = self._q1_rows.shape[2]  # the samples, and any penalty or padding
        cutoff = _EPSILON * equation_count
        for s, size in enumerate(self._sizes):
            right_sides = projections[s, :, :size]
            finite = np.isfinite(right_sides).all(axis=1)
            if finite.any():
                solution, *_ = np.linalg.lstsq(r[:size, :size], right_sides[finite].T, cutoff)
                out[s, finite, :size] = solution.T


def _gram(rows: Array) -> Array:
    """Return the inner products ``(trials, K, K)`` of ``rows (trials, K, samples)``."""
    trials, count, _ = rows.shape
    if count <= 1 or count > _FEW_ROWS:
        return rows @ rows.swapaxes(1, 2)
    # NumPy gives a product with its own transpose to BLAS's syrk, which is slow for a few long
    # rows. Without the first row, it sees a general product.
    gram = np.empty((trials, count, count))
    gram[:, 1:] = rows[:, 1:] @ rows.swapaxes(1, 2)
    gram[:, 0, 1:] = gram[:, 1:, 0]  # the first row follows by symmetry, but for its corner
    gram[:, :1, :1] = rows[:, :1] @ rows[:, :1].swapaxes(1, 2)
    return gram


def _inverse_cholesky(gram: Array) -> Array:
    """Return R⁻¹ for the upper triangular R with RᵀR = ``gram``, for a stack of matrices."""
    r = np.linalg.cholesky(gram).swapaxes(1, 2)
    return np.linalg.inv(r).astype(float, copy=False)


@cache
def _prefix_mask(sizes: tuple[int, ...], length: int) -> Array:
    """Return ``(len(sizes), length)``, whose row s has ``sizes[s]`` ones and then zeros."""
    is_within_size = np.arange(length) < np.array(sizes)[:, None]
    return frozen(is_within_size.astype(float))
