"""The additive basis: sums of functions of one axis, and of chosen pairs of axes."""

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
from fkrepro.plugins._shared import PrintsAsCall, ridge

# Sums of polynomials are taken in powers of z, which lose a digit for every three degrees.
_MAX_POLYNOMIAL_DEGREE = 16
# No Gauss-Hermite rule is exact for a spline, so its mean gets this many nodes along each axis.
_SPLINE_NODES = 7


class Additive(PrintsAsCall):
    """A constant and ``degree`` functions along each axis, so its size grows linearly with n.

    The constant comes first. Then come f₁(zⱼ)…f_degree(zⱼ) for each axis j, and last the products
    f_a(zⱼ)·f_b(zₖ) for each pair of axes (j, k). It is a `StructuredBasis`.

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

    def __init__(  # noqa: PLR0917 (a released signature)
        self,
        degree: int = 4,
        splines: bool = False,
        pairs: Sequence[Sequence[int]] | str = (),
        pair_degree: int = 1,
        terminal_cost: bool = False,
        penalty: float = 0.0,
    ) -> None:
        """Check the options, and build the polynomials or splines for the axes and the pairs."""
        self.degree = validation.count("degree", degree)
        self.pair_degree = validation.count("pair_degree", pair_degree)
        self.splines = bool(splines)
        self.terminal_cost = bool(terminal_cost)
        self.pairs = _checked_pairs(pairs)
        self.penalty = validation.not_negative("penalty", penalty)
        highest_degree = max(self.degree, self.pair_degree)
        if not splines and highest_degree > _MAX_POLYNOMIAL_DEGREE:
            raise FkreproError(
                f"degree={highest_degree} is too high for polynomials. "
                f"Use {_MAX_POLYNOMIAL_DEGREE} or less, or splines=true."
            )
        family = cubic_splines if splines else polynomials
        self._axis_family = family(self.degree)
        self._pair_family = family(self.pair_degree)

    def size(self, dim: int) -> int:
        """Return the number of functions K: the constant, those of each axis, and the products."""
        return 1 + dim * self.degree + len(self.couplings(dim)) * self.pair_degree**2

    def couplings(self, dim: int) -> Sequence[tuple[int, int]]:
        """Return the pairs of axes (j, k) for which the basis has products f(zⱼ)·f(zₖ).

        Each has j < k. Raise if the option ``pairs`` names an axis beyond the ``dim`` states.
        """
        if isinstance(self.pairs, str):  # which can only be "all"
            return list(combinations(range(dim), 2))
        if any(k >= dim for _, k in self.pairs):
            raise FkreproError(
                f"pairs={list(self.pairs)} names an axis that {dim} states lack. Count from 0."
            )
        return self.pairs

    def penalty_matrix(self, dim: int) -> Array | None:
        """Return the matrix ``(K, K)`` of the penalty cᵀPc, or ``None`` if there is no penalty.

        Splines get the difference penalty of Eilers and Marx's P-splines, of the third order.
        Polynomials get a ridge penalty.
        """
        if self.penalty == 0 or not self.splines:
            return ridge(self.penalty, self.size(dim))  # which is None for a penalty of zero
        from scipy.linalg import block_diag  # slow to import

        # Each matrix of differences D has Dc = 0 just for a quadratic, and we penalise ‖Dc‖².
        axis_differences = self._axis_family.beyond_quadratics()
        axis_block = axis_differences.T @ axis_differences

        pair_differences = self._pair_family.beyond_quadratics()
        along_one_axis = pair_differences.T @ pair_differences
        identity = np.eye(self.pair_degree)
        # A pair's coefficients form a square table, which is penalised along both of its axes.
        pair_block = np.kron(along_one_axis, identity) + np.kron(identity, along_one_axis)

        # The blocks follow the basis: the constant, which is free, then the axes, then the pairs.
        constant_block = np.zeros((1, 1))
        blocks = [axis_block] * dim + [pair_block] * len(self.couplings(dim))
        return self.penalty * block_diag(constant_block, *blocks)

    def features(self, z: Array) -> Array:
        """Return every function at the points ``z``: ``(..., n) -> (..., K)``."""
        return self.derivative(z, ())

    def derivative(self, z: Array, axes: tuple[int, ...]) -> Array:
        """Return every function's derivative along ``axes``: ``(..., n) -> (..., K)``.

        With no axes, it returns the functions themselves. They are the constant, then those of
        single axes, and then the products for pairs of axes.
        """
        *leading, dim = z.shape
        table = np.zeros((self.size(dim), *leading))  # the functions' axis moves last at the end
        if not axes:
            table[0] = 1

        # ``singles`` and ``products`` are views, so we fill the table through them. A function's
        # derivative along an axis that it does not depend on stays zero.
        first_product = 1 + dim * self.degree
        singles = table[1:first_product].reshape(dim, self.degree, *leading)
        for j in range(dim):
            if set(axes) <= {j}:  # every derivative is along j, so their number is the order
                singles[j] = self._axis_family.table(z[..., j], len(axes))

        couplings = self.couplings(dim)
        products = table[first_product:].reshape(
            len(couplings), self.pair_degree, self.pair_degree, *leading
        )
        paired_axes = {j for pair in couplings for j in pair}
        # Each axis's functions, differentiated as often as ``axes`` names it: (pair_degree, ...).
        factors = {j: self._pair_family.table(z[..., j], axes.count(j)) for j in paired_axes}
        for product, (j, k) in zip(products, couplings, strict=True):
            if set(axes) <= {j, k}:
                # Every function of zⱼ times every one of zₖ: (pair_degree, pair_degree, ...).
                np.multiply(factors[j][:, None], factors[k], out=product)
        return np.moveaxis(table, 0, -1)

    def slope(self, z: Array, v: Array) -> Array:
        """Return vᵀ∇φ(z) for every function φ, as ``(..., K)``. Both z and v are ``(..., n)``."""
        *leading, dim = z.shape
        # Each block is (functions, ...), in the order of the basis. The first is the constant's.
        slopes = [np.zeros((1, *leading))]
        for j in range(dim):
            slopes.append(self._axis_family.table(z[..., j], order=1) * v[..., j])
        for j, k in self.couplings(dim):
            first = self._pair_family.table(z[..., j])
            second = self._pair_family.table(z[..., k])
            first_slope = self._pair_family.table(z[..., j], order=1) * v[..., j]
            second_slope = self._pair_family.table(z[..., k], order=1) * v[..., k]
            # The product rule, for every function of zⱼ with every function of zₖ.
            product_slope = first_slope[:, None] * second + first[:, None] * second_slope
            slopes.append(product_slope.reshape(-1, *leading))
        return np.moveaxis(np.concatenate(slopes), 0, -1)

    def combination(self, z: Array, coefficients: Array, order: int) -> list[Array]:
        """Return Σₖ cₖφₖ(z) and its derivatives up to ``order``, which is at most 2.

        ``z`` is ``(..., samples, n)`` and ``coefficients`` ``(..., K)``. The list holds the value
        ``(..., samples)``, the gradient ``(..., samples, n)``, and the Hessian's diagonal followed
        by its entries at the `couplings`.
        """
        dim = z.shape[-1]
        by_axis = z.swapaxes(-1, -2)  # (..., n, samples), as are the derivatives until the end
        singles = self._axis_coefficients(coefficients, dim)
        # Each axis's own term fⱼ(zⱼ), and then its derivatives up to ``order``. The first
        # derivatives make the gradient, and the second ones the Hessian's diagonal.
        terms, *derivatives = self._axis_family.sums(singles, by_axis, order)
        constant_term = coefficients[..., :1]
        value = constant_term + terms.sum(axis=-2)  # that sum is over the n axes

        couplings = self.couplings(dim)
        if couplings:
            j, k = np.transpose(couplings)  # the first axis of every pair, and the second
            products = self._pair_coefficients(coefficients, dim)
            if self.pair_degree == 1 and order < 2:
                # The products zⱼzₖ make one quadratic form zᵀMz/2, which is faster to evaluate.
                matrix = np.zeros((*coefficients.shape[:-1], dim, dim))
                coefficient_by_pair = products[..., 0, 0]  # each pair has only one product
                matrix[..., j, k] = matrix[..., k, j] = coefficient_by_pair
                form_gradient = matrix @ by_axis  # Mz, as (..., n, samples)
                value += (by_axis * form_gradient).sum(axis=-2) / 2
                if order == 1:
                    derivatives[0] = derivatives[0] + form_gradient
            else:
                # partials[a][b] holds each pair's term, differentiated a times by zⱼ and b by zₖ.
                partials = self._pair_family.product_sums(
                    products, by_axis[..., j, :], by_axis[..., k, :], order
                )
                value += partials[0][0].sum(axis=-2)
                # eye[:, j] is (n, pairs), with a 1 at each pair's first axis. So a product with it
                # sums the pairs' derivatives (..., pairs, samples) by axis, into (..., n, samples).
                for times in range(1, order + 1):
                    along_j = np.eye(dim)[:, j] @ partials[times][0]
                    along_k = np.eye(dim)[:, k] @ partials[0][times]
                    derivatives[times - 1] += along_j + along_k
                if order == 2:  # the mixed derivatives follow the Hessian's diagonal
                    derivatives[1] = np.concatenate([derivatives[1], partials[1][1]], axis=-2)
        return [value, *(derivative.swapaxes(-1, -2) for derivative in derivatives)]

    def expectation(self, z: Array, coefficients: Array, covariance: Array) -> Array:
        """Return the mean of Σₖ cₖφₖ under Gaussian noise around ``z``, as ``(..., samples)``.

        The last axis of ``covariance`` holds the n variances, and then the covariances at the
        `couplings`. Each term sees the noise of its own axes only, so Gauss-Hermite quadrature in
        one or two dimensions serves any n. It is exact for polynomials.
        """
        dim = z.shape[-1]
        by_axis = z.swapaxes(-1, -2)  # below, the axis -2 runs over the n axes or over the pairs
        deviations = np.sqrt(covariance[..., :dim]).swapaxes(-1, -2)
        mean = coefficients[..., :1]  # the constant term

        singles = self._axis_coefficients(coefficients, dim)
        # First come the terms of single axes, each with the noise w·deviation of its own axis.
        node_count = _hermite_node_count(self._axis_family.cells, self.degree)
        for (w,), weight in zip(*gauss_hermite(1, node_count), strict=True):
            [terms] = self._axis_family.sums(singles, by_axis + w * deviations, order=0)
            mean = mean + weight * terms.sum(axis=-2)

        couplings = self.couplings(dim)
        if not couplings:
            return mean
        j, k = np.transpose(couplings)
        # [[l11, 0], [l21, l22]] is the Cholesky factor of each pair's covariance, singular or not.
        # Each entry is (..., pairs, samples). Where l11 is 0 so is the covariance, and l21 is 0.
        l11 = deviations[..., j, :]
        l21 = covariance[..., dim:].swapaxes(-1, -2) / np.where(l11 > 0, l11, 1)
        l22 = np.sqrt(np.maximum(deviations[..., k, :] ** 2 - l21**2, 0))
        products = self._pair_coefficients(coefficients, dim)
        product_degree = 2 * self.pair_degree  # in w1, which moves both factors
        node_count = _hermite_node_count(self._pair_family.cells, product_degree)
        for (w1, w2), weight in zip(*gauss_hermite(2, node_count), strict=True):
            z_j = by_axis[..., j, :] + w1 * l11
            z_k = by_axis[..., k, :] + (w1 * l21 + w2 * l22)
            partials = self._pair_family.product_sums(products, z_j, z_k, order=0)
            terms = partials[0][0]  # differentiated by neither zⱼ nor zₖ
            mean += weight * terms.sum(axis=-2)
        return mean

    def _axis_coefficients(self, coefficients: Array, dim: int) -> Array:
        """Pick the coefficients of the functions of one axis: ``(..., K) -> (..., n, degree)``."""
        singles = coefficients[..., 1 : 1 + dim * self.degree]  # they follow the constant's
        return singles.reshape(*coefficients.shape[:-1], dim, self.degree)

    def _pair_coefficients(self, coefficients: Array, dim: int) -> Array:
        """Pick the products' coefficients, as ``(..., pairs, pair_degree, pair_degree)``."""
        first_product = 1 + dim * self.degree  # after the constant and the functions of one axis
        products = coefficients[..., first_product:]
        return products.reshape(*coefficients.shape[:-1], -1, self.pair_degree, self.pair_degree)


def _hermite_node_count(cells: int, degree: int) -> int:
    """Return how many Gauss-Hermite nodes each axis gets, for the mean of a piecewise polynomial.

    With one cell it is a plain polynomial of this total ``degree``, and the count makes the mean
    exact, since k nodes are exact up to the degree 2k - 1. A spline gets a fixed count.
    """
    return degree // 2 + 1 if cells == 1 else _SPLINE_NODES


def _checked_pairs(pairs: Sequence[Sequence[int]] | str) -> tuple[tuple[int, int], ...] | str:
    """Return the option ``pairs`` as "all" or as distinct pairs j < k. Raise if it is neither."""
    if isinstance(pairs, str) and pairs == "all":
        return pairs
    # Anything but a list of pairs fails below, when it is iterated or unpacked.
    refusal = invalid("pairs", pairs, "Use 'all', or pairs of different axes: [[0, 1]].")
    ordered_pairs = []
    try:
        for pair in pairs:
            j, k = sorted(validation.count("pairs", axis, minimum=0) for axis in pair)
            ordered_pairs.append((j, k))
    except (TypeError, ValueError):
        raise refusal from None
    if any(j == k for j, k in ordered_pairs):
        raise refusal
    return tuple(dict.fromkeys(ordered_pairs))  # this drops repeats, and keeps the order


@hookimpl
def fkrepro_bases() -> dict[str, Callable[..., Basis]]:
    """Offer the additive basis."""
    return {"additive": Additive}
