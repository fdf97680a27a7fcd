"""Fitted functions Ṽ(x) = Σₖ cₖφₖ(z) and their derivatives, for a batch of fits at once.

Coefficients are few and samples are many. So every constant linear map (differentiation, the
frame, Σ) acts on the coefficients, and one matrix product then gives all the samples.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from fkrepro.core.fitting.curvature import Curvature, DenseCurvature, SparseCurvature
from fkrepro.core.fitting.space import Features, Frame, Space, features_at
from fkrepro.numerics.arrays import Array, matvec, transform


@dataclass(frozen=True, eq=False)
class Fit:
    """One function for each trial and basis size: ``coefficients`` is ``(trials, sizes, K)``.

    Points have the shape ``(..., trials, 1 or sizes, samples, n)``, and results begin with
    ``(..., trials, sizes, samples)``. ``sigma`` is ``(n, n)``, or one matrix for each point.
    """

    space: Space
    frame: Frame
    coefficients: Array

    def at(self, x: Array) -> Features:
        """The basis at the states ``x``, for the methods below."""
        return features_at(self.space, self.frame, x)

    def value(self, at: Features) -> Array:
        """Ṽ."""
        if not self.space.is_structured:
            return _combine(self.coefficients[:, :, None], at.table)[..., 0, :]
        value = self.space.combination(at.z, self.coefficients, 0)[0]
        return value + self._of_g(0) * at.terminal_cost.value if at.terminal_cost else value

    def gradient(self, at: Features, sigma: Array | None = None) -> Array:
        """∇Ṽ, or Σᵀ∇Ṽ."""
        if sigma is None or (sigma.ndim == 2 and not at.terminal_cost):
            gradient = self._basis_gradient(at, self._chain(sigma))
            g = at.terminal_cost
            return gradient + self._of_g(1) * g.gradient if g else gradient
        return matvec(sigma.swapaxes(-1, -2), self.gradient(at))

    def hessian(self, at: Features, sigma: Array | None = None) -> Array:
        """∇²Ṽ, or Σᵀ∇²Ṽ Σ."""
        if sigma is None or (sigma.ndim == 2 and not at.terminal_cost):
            hessian = self._basis_hessian(at, self._chain(sigma))
            g = at.terminal_cost
            return hessian + self._of_g(2) * g.hessian() if g else hessian
        return sigma.swapaxes(-1, -2) @ self.hessian(at) @ sigma

    def m_bar(self, at: Features, sigma: Array) -> Curvature:
        """Σᵀ∇²Ṽ Σ for its trace and its forms, which a structured basis gives more cheaply."""
        if not self.space.is_structured:
            return DenseCurvature(self.hessian(at, sigma))
        entries = self.space.combination(at.z, self.coefficients, 2)[2]
        pattern, matrix = self.space.hessian_pattern, self.frame.matrix
        return SparseCurvature(entries, pattern, matrix, sigma, at.terminal_cost, self._of_g(0))

    def _of_g(self, axes: int) -> Array:
        """The terminal cost's coefficient, ready for the samples and ``axes`` more axes."""
        return self.coefficients[(..., -1) + (None,) * (1 + axes)]

    def _basis_gradient(self, at: Features, chain: Array) -> Array:
        if self.space.is_structured:
            return transform(chain, self.space.combination(at.z, self.coefficients, 1)[1])
        operator = self.space.first_derivatives
        if operator is None:
            local = [self._partial(at, (j,)) for j in range(self.space.dim)]
            return transform(chain, np.stack(local, axis=-2).swapaxes(-1, -2))
        return self._evaluate(chain @ self._apply(operator), at)

    def _basis_hessian(self, at: Features, chain: Array) -> Array:
        n = self.space.dim
        if self.space.is_structured:
            entries = self.space.combination(at.z, self.coefficients, 2)[2]
            local, (j, k) = np.zeros((*entries.shape[:-1], n, n)), self.space.hessian_pattern
            local[..., j, k] = local[..., k, j] = entries
            return chain[:, :, None] @ local @ chain[:, :, None].swapaxes(-1, -2)
        operator = self.space.second_derivatives
        if operator is None:
            pairs = combinations_with_replacement(range(n), 2)
            upper = {pair: self._partial(at, pair) for pair in pairs}
            rows = [upper[min(j, k), max(j, k)] for j in range(n) for k in range(n)]
            flat = _sandwich(chain, np.stack(rows, axis=-2)).swapaxes(-1, -2)
        else:
            flat = self._evaluate(_sandwich(chain, self._apply(operator)), at)
        return flat.reshape(*flat.shape[:-1], n, n)

    def _chain(self, sigma: Array | None) -> Array:
        """The matrix that turns a gradient in z into ∇Ṽ, or into Σᵀ∇Ṽ."""
        matrix = self.frame.matrix
        return (matrix if sigma is None else matrix @ sigma).swapaxes(-1, -2)

    def _apply(self, operator: Array) -> Array:
        """The coefficients of derivatives, as ``(trials, sizes, derivatives, K')``."""
        flat = self.coefficients[..., : len(operator)] @ operator.reshape(len(operator), -1)
        return flat.reshape(*flat.shape[:2], -1, operator.shape[-1])

    def _partial(self, at: Features, axes: tuple[int, ...]) -> Array:
        table = self.space.tabulate(at.z, axes)
        return _combine(self.coefficients[:, :, None, : table.shape[-2]], table)[..., 0, :]

    def _evaluate(self, rows: Array, at: Features) -> Array:
        """Functions ``(trials, sizes, R, K')`` at every point, as ``(..., samples, R)``."""
        if rows.shape[-1] == 1 and self.space.starts_with_one:
            # The Hessian of a quadratic: one matrix, seen from every sample without a copy.
            shape = (*at.z.shape[:-4], *rows.shape[:2], at.z.shape[-2], rows.shape[2])
            return np.broadcast_to(rows.swapaxes(-1, -2), shape)
        return _combine(rows, at.table[..., : rows.shape[-1], :]).swapaxes(-1, -2)


def _combine(rows: Array, table: Array) -> Array:
    """``(trials, sizes, R, K) @ (..., trials, 1 or sizes, K, samples)``."""
    if table.shape[-3] != 1:
        return rows @ table
    trials, sizes, count, length = rows.shape
    # All sizes share the table, so they go through one large product instead of many small ones.
    product = rows.reshape(trials, 1, sizes * count, length) @ table
    return product.reshape(*product.shape[:-3], sizes, count, -1)


def _sandwich(chain: Array, flat: Array) -> Array:
    """chain·H·chainᵀ for matrices H that are flattened into the rows of ``(..., n², P)``."""
    n, leading = chain.shape[-1], flat.shape[:-2]
    if n == 1:
        return chain * chain * flat
    left = (chain @ flat.reshape(*leading, n, -1)).reshape(*leading, n, n, -1)
    return (chain[:, :, None] @ left).reshape(flat.shape)
