"""Sums of functions of one axis, and of chosen pairs of axes."""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from fkrepro import validation
from fkrepro.core.fitting.basis import Basis
from fkrepro.errors import FkreproError, invalid
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.piecewise import cubic_splines, polynomials
from fkrepro.numerics.quadrature import gauss_hermite
from fkrepro.plugins._shared import Shown, ridge

# Sums are taken in powers of z, which lose a digit for every three degrees.
_HIGHEST_POLYNOMIAL = 16
# Gauss-Hermite nodes along each axis, for the mean of splines.
_SPLINE_NODES = 7


class Additive(Shown):
    """A constant and ``degree`` functions along each axis, so its size grows linearly with n.

    Args:
        degree: The number of functions along each axis.
        splines: Cubic splines on degree - 2 equal cells, in place of Chebyshev's polynomials.
        pairs: Pairs of axes such as ``[(0, 1)]``, or ``"all"``. Each adds pair_degree² products.
        pair_degree: The number of functions along each axis of a pair.
        terminal_cost: Whether g(x) is one more function.
        penalty: The weight of the squared third differences of the splines' coefficients, which
            spare the quadratics. On polynomials it weighs the squared coefficients.
    """

    exact_degree = 1

    def __init__(
        self,
        degree: int = 4,
        splines: bool = False,
        pairs: Sequence[Sequence[int]] | str = (),
        pair_degree: int = 1,
        terminal_cost: bool = False,
        penalty: float = 0.0,
    ) -> None:
        self.degree = validation.count("degree", degree)
        self.pair_degree = validation.count("pair_degree", pair_degree)
        self.splines, self.terminal_cost = bool(splines), bool(terminal_cost)
        self.pairs = _checked_pairs(pairs)
        self.penalty = validation.not_negative("penalty", penalty)
        if not splines and max(self.degree, self.pair_degree) > _HIGHEST_POLYNOMIAL:
            raise FkreproError(
                f"degree={max(self.degree, self.pair_degree)} is too high for polynomials. "
                f"Use {_HIGHEST_POLYNOMIAL} or less, or splines=true."
            )
        family = cubic_splines if splines else polynomials
        self._single, self._paired = family(self.degree), family(self.pair_degree)

    def size(self, dim: int) -> int:
        return 1 + dim * self.degree + len(self.couplings(dim)) * self.pair_degree**2

    def couplings(self, dim: int) -> Sequence[tuple[int, int]]:
        if isinstance(self.pairs, str):
            return list(combinations(range(dim), 2))
        if any(k >= dim for _, k in self.pairs):
            raise FkreproError(
                f"pairs={list(self.pairs)} names an axis that {dim} states lack. Count from 0."
            )
        return self.pairs

    def penalty_matrix(self, dim: int) -> Array | None:
        if not (self.penalty and self.splines):
            return ridge(self.penalty, self.size(dim))
        from scipy.linalg import block_diag  # slow to import

        single, paired = self._single.beyond_quadratics(), self._paired.beyond_quadratics()
        along_one, identity = paired.T @ paired, np.eye(self.pair_degree)
        along_both = np.kron(along_one, identity) + np.kron(identity, along_one)
        blocks = [single.T @ single] * dim + [along_both] * len(self.couplings(dim))
        return self.penalty * block_diag(np.zeros((1, 1)), *blocks)

    def features(self, z: Array) -> Array:
        return self.derivative(z, ())

    def derivative(self, z: Array, axes: tuple[int, ...]) -> Array:
        dim, shape = z.shape[-1], z.shape[:-1]
        table = np.zeros((self.size(dim), *shape))
        table[0] = not axes
        singles = table[1 : 1 + dim * self.degree].reshape(dim, self.degree, *shape)
        for j in (j for j in range(dim) if set(axes) <= {j}):
            singles[j] = self._single.table(z[..., j], len(axes))
        couplings, count = self.couplings(dim), self.pair_degree
        products = table[1 + dim * self.degree :].reshape(len(couplings), count, count, *shape)
        used = {j for pair in couplings for j in pair}
        factors = {j: self._paired.table(z[..., j], axes.count(j)) for j in used}
        for product, (j, k) in zip(products, couplings, strict=True):
            if set(axes) <= {j, k}:
                np.multiply(factors[j][:, None], factors[k], out=product)
        return np.moveaxis(table, 0, -1)

    def slope(self, z: Array, v: Array) -> Array:
        rows, along = np.moveaxis(z, -1, 0), np.moveaxis(v, -1, 0)
        parts = [np.zeros((1, *z.shape[:-1]))]
        parts += [self._single.table(rows[j], 1) * along[j] for j in range(len(rows))]
        for j, k in self.couplings(len(rows)):
            first, second = self._paired.table(rows[j]), self._paired.table(rows[k])
            first_slope, second_slope = (self._paired.table(rows[a], 1) * along[a] for a in (j, k))
            product = first_slope[:, None] * second + first[:, None] * second_slope
            parts.append(product.reshape(-1, *z.shape[:-1]))
        return np.moveaxis(np.concatenate(parts), 0, -1)

    def combination(self, z: Array, coefficients: Array, order: int) -> list[Array]:
        dim, leading = z.shape[-1], coefficients.shape[:-1]
        rows, end = z.swapaxes(-1, -2), 1 + dim * self.degree
        singles = coefficients[..., 1:end].reshape(*leading, dim, self.degree)
        terms, *derivatives = self._single.sums(singles, rows, order)
        value = coefficients[..., :1] + terms.sum(axis=-2)
        if (couplings := self.couplings(dim)) and self.pair_degree == 1 and order < 2:
            matrix, (j, k) = np.zeros((*leading, dim, dim)), np.transpose(couplings)
            matrix[..., j, k] = matrix[..., k, j] = coefficients[..., end:]
            slopes = matrix @ rows  # the products zⱼzₖ make one quadratic form
            value += (rows * slopes).sum(axis=-2) / 2
            derivatives = [along_axes + slopes for along_axes in derivatives]
        elif couplings:
            j, k = np.transpose(couplings)
            products = coefficients[..., end:].reshape(*leading, len(j), -1, self.pair_degree)
            pair = self._paired.product_sums(products, rows[..., j, :], rows[..., k, :], order)
            value += pair[0][0].sum(axis=-2)
            for n, along_axes in enumerate(derivatives, start=1):
                along_axes += np.eye(dim)[:, j] @ pair[n][0] + np.eye(dim)[:, k] @ pair[0][n]
            if order == 2:
                derivatives[1] = np.concatenate([derivatives[1], pair[1][1]], axis=-2)
        return [value, *(part.swapaxes(-1, -2) for part in derivatives)]

    def expectation(self, z: Array, coefficients: Array, covariance: Array) -> Array:
        """Each term sees the noise of its own axes only, so a rule in 1-D or 2-D serves all."""
        dim, leading = z.shape[-1], coefficients.shape[:-1]
        rows, end = z.swapaxes(-1, -2), 1 + dim * self.degree
        deviations = np.sqrt(covariance[..., :dim]).swapaxes(-1, -2)
        singles = coefficients[..., 1:end].reshape(*leading, dim, self.degree)
        mean = coefficients[..., :1]
        order = _SPLINE_NODES if self._single.cells > 1 else self.degree // 2 + 1
        for (w,), weight in zip(*gauss_hermite(1, order), strict=True):
            terms = self._single.sums(singles, rows + w * deviations, 0)[0]
            mean = mean + weight * terms.sum(axis=-2)
        if couplings := self.couplings(dim):
            j, k = np.transpose(couplings)
            products = coefficients[..., end:].reshape(*leading, len(j), -1, self.pair_degree)
            # The Cholesky factor of each pair's covariance, which may be singular.
            first = deviations[..., j, :]
            shared = covariance[..., dim:].swapaxes(-1, -2) / np.where(first > 0, first, 1)
            own = np.sqrt(np.maximum(deviations[..., k, :] ** 2 - shared**2, 0))
            order = _SPLINE_NODES if self._paired.cells > 1 else self.pair_degree + 1
            for (v, w), weight in zip(*gauss_hermite(2, order), strict=True):
                points = rows[..., j, :] + v * first, rows[..., k, :] + (v * shared + w * own)
                terms = self._paired.product_sums(products, *points, 0)[0][0]
                mean += weight * terms.sum(axis=-2)
        return mean


def _checked_pairs(pairs: Sequence[Sequence[int]] | str) -> tuple[tuple[int, int], ...] | str:
    if isinstance(pairs, str) and pairs == "all":
        return pairs
    try:
        axes = [sorted(validation.count("pairs", j, minimum=0) for j in pair) for pair in pairs]
        checked = tuple(dict.fromkeys((j, k) for j, k in axes))
        if any(j == k for j, k in checked):
            raise ValueError
    except (TypeError, ValueError):
        raise invalid("pairs", pairs, "Use 'all', or pairs of different axes: [[0, 1]].") from None
    return checked


@hookimpl
def fkrepro_bases() -> dict[str, Callable[..., Basis]]:
    return {"additive": Additive}
