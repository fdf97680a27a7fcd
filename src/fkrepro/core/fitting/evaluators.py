"""Three ways to evaluate Σₖ cₖφₖ and its derivatives. The more a basis offers, the cheaper.

Coefficients are ``(trials, sizes, K)``, and points are as in `Fit`. ``chain`` is the matrix that
turns a gradient in z into the one that is wanted. Only `value` counts the terminal cost, where
that is the last function.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.fitting.basis import Offers
from fkrepro.core.fitting.features import Features
from fkrepro.errors import FkreproError, describe
from fkrepro.numerics.arrays import Array, transform


class TableEvaluator:
    """For any basis: a table of each derivative at every sample."""

    def __init__(self, basis: Any, dim: int, size: int) -> None:
        self._basis, self._dim, self._size = basis, dim, size

    def table(self, z: Array, axes: tuple[int, ...] = ()) -> Array:
        """φ, or its derivative along ``axes``: ``(..., samples, n) -> (..., K, samples)``."""
        basis = self._basis
        copy = not axes and self._reuses_its_table  # asked first, since asking refills the table
        with self._naming("derivative" if axes else "features") as name:
            table = np.asarray(basis.derivative(z, axes) if axes else basis.features(z))
        if table.shape != (*z.shape[:-1], self._size):
            raise FkreproError(
                f"{name} returned the shape {table.shape} for z of the shape {z.shape}. "
                f"Make it return {(*z.shape[:-1], self._size)}: one entry for each function."
            )
        return table.astype(float, copy=copy).swapaxes(-1, -2)

    def slopes(self, z: Array, v: Array) -> Array:
        """vᵀ∇φ for one vector at each point, laid out as `table` is."""
        terms = (self.table(z, (j,)) * v[..., None, :, j] for j in range(self._dim))
        return sum(terms, start=np.zeros(()))

    def value(self, coefficients: Array, at: Features) -> Array:
        return _combine(coefficients[:, :, None], at.table)[..., 0, :]

    def gradient(self, coefficients: Array, at: Features, chain: Array) -> Array:
        local = [self._partial(coefficients, at, (j,)) for j in range(self._dim)]
        return transform(chain, np.stack(local, axis=-2).swapaxes(-1, -2))

    def hessian(self, coefficients: Array, at: Features, chain: Array) -> Array:
        n = self._dim
        pairs = combinations_with_replacement(range(n), 2)
        upper = {pair: self._partial(coefficients, at, pair) for pair in pairs}
        rows = [upper[min(j, k), max(j, k)] for j in range(n) for k in range(n)]
        flat = _sandwich(chain, np.stack(rows, axis=-2)).swapaxes(-1, -2)
        return flat.reshape(*flat.shape[:-1], n, n)

    def value_and_gradient(self, coefficients: Array, z: Array) -> tuple[Array, Array]:
        """Of one function ``(K,)`` at points ``(count, n)``, as ``(count,)`` and ``(n, count)``."""
        own = coefficients[: self._size]
        gradient = np.array([own @ self.table(z, (j,)) for j in range(self._dim)])
        return own @ self.table(z), gradient

    def _partial(self, coefficients: Array, at: Features, axes: tuple[int, ...]) -> Array:
        return _combine(coefficients[:, :, None, : self._size], self.table(at.z, axes))[..., 0, :]

    @cached_property
    def _reuses_its_table(self) -> bool:
        """Whether ``features`` fills and returns one array each time. Copies are costly here."""
        z = np.zeros((1, 1, 2, self._dim))
        try:
            with np.errstate(all="ignore"):
                return np.may_share_memory(self._basis.features(z), self._basis.features(z + 0.5))
        except Exception:
            return True

    @contextmanager
    def _naming(self, method: str) -> Iterator[str]:
        name = f"{type(self._basis).__name__}.{method}"
        try:
            yield name
        except Exception as error:
            raise FkreproError(
                f"{name} failed with {describe(error)}. Run fkrepro.testing.check_basis on it."
            ) from error


class DifferentiationEvaluator(TableEvaluator):
    """For a basis that is closed under differentiation.

    Coefficients are few and samples are many. So every constant linear map (differentiation, the
    frame, Σ) acts on the coefficients, and one matrix product then gives all the samples.
    """

    @cached_property
    def first_derivatives(self) -> Array:
        """``(K, n, K')``: each ∂φₖ/∂zⱼ in the first K' functions."""
        matrices = np.asarray(self._basis.differentiation(self._dim), dtype=float)
        return _trim(matrices.swapaxes(0, 1))

    @cached_property
    def second_derivatives(self) -> Array:
        """``(K, n, n, K'')``, like `first_derivatives`. For quadratics K'' is 1."""
        first = self.first_derivatives
        return _trim(np.tensordot(first, _trim(first[: first.shape[-1]]), axes=1))

    def gradient(self, coefficients: Array, at: Features, chain: Array) -> Array:
        return self._at_points(chain @ _apply(self.first_derivatives, coefficients), at)

    def hessian(self, coefficients: Array, at: Features, chain: Array) -> Array:
        flat = self._at_points(_sandwich(chain, _apply(self.second_derivatives, coefficients)), at)
        return flat.reshape(*flat.shape[:-1], self._dim, self._dim)

    def value_and_gradient(self, coefficients: Array, z: Array) -> tuple[Array, Array]:
        slopes = _apply(self.first_derivatives, coefficients[None, None])[0, 0]
        rows = np.zeros((1 + self._dim, self._size))
        rows[0], rows[1:, : slopes.shape[-1]] = coefficients[: self._size], slopes
        both = rows @ self.table(z)
        return both[0], both[1:]

    def _at_points(self, rows: Array, at: Features) -> Array:
        """Functions ``(trials, sizes, R, K')`` at every point, as ``(..., samples, R)``."""
        if rows.shape[-1] == 1 and self._starts_with_one:
            # The Hessian of a quadratic: one matrix, seen from every sample without a copy.
            shape = (*at.z.shape[:-4], *rows.shape[:2], at.z.shape[-2], rows.shape[2])
            return np.broadcast_to(rows.swapaxes(-1, -2), shape)
        return _combine(rows, at.table[..., : rows.shape[-1], :]).swapaxes(-1, -2)

    @cached_property
    def _starts_with_one(self) -> bool:
        """Whether φ₁ ≡ 1."""
        at_origin = self.table(np.zeros((1, self._dim)))[0, 0]
        return bool(at_origin == 1 and not self.first_derivatives[0].any())


class StructuredEvaluator(TableEvaluator):
    """For a `StructuredBasis`, which sums its own functions and has a sparse Hessian."""

    @cached_property
    def pattern(self) -> NDArray[np.intp]:
        """``(2, entries)``: where the entries that `combination` gives stand in the Hessian."""
        diagonal = [(j, j) for j in range(self._dim)]
        return np.array([*diagonal, *self._basis.couplings(self._dim)], dtype=np.intp).T

    def combination(self, z: Array, coefficients: Array, order: int) -> Sequence[Array]:
        """The basis's own."""
        with self._naming("combination"):
            return list(self._basis.combination(z, coefficients[..., : self._size], order))

    def expectation(self, z: Array, coefficients: Array, covariance: Array) -> Array:
        """The basis's own, if it has one."""
        with self._naming("expectation"):
            return np.array(self._basis.expectation(z, coefficients, covariance))

    def slopes(self, z: Array, v: Array) -> Array:
        if not Offers.of(self._basis).slope:
            return super().slopes(z, v)
        with self._naming("slope"):
            return np.array(self._basis.slope(*np.broadcast_arrays(z, v))).swapaxes(-1, -2)

    def value(self, coefficients: Array, at: Features) -> Array:
        value, g = self.combination(at.z, coefficients, 0)[0], at.terminal_cost
        return value + coefficients[..., -1:] * g.value if g else value

    def gradient(self, coefficients: Array, at: Features, chain: Array) -> Array:
        return transform(chain, self.combination(at.z, coefficients, 1)[1])

    def hessian(self, coefficients: Array, at: Features, chain: Array) -> Array:
        entries, (j, k) = self.combination(at.z, coefficients, 2)[2], self.pattern
        local = np.zeros((*entries.shape[:-1], self._dim, self._dim))
        local[..., j, k] = local[..., k, j] = entries
        return chain[:, :, None] @ local @ chain[:, :, None].swapaxes(-1, -2)

    def value_and_gradient(self, coefficients: Array, z: Array) -> tuple[Array, Array]:
        value, gradient = self.combination(z, coefficients, 1)[:2]
        return value, gradient.T


def evaluator_of(basis: Any, dim: int, size: int) -> TableEvaluator:
    """The cheapest that ``basis`` allows."""
    offers = Offers.of(basis)
    if offers.structure:
        return StructuredEvaluator(basis, dim, size)
    if offers.differentiation:
        return DifferentiationEvaluator(basis, dim, size)
    return TableEvaluator(basis, dim, size)


def _apply(operator: Array, coefficients: Array) -> Array:
    """The coefficients of derivatives, as ``(trials, sizes, derivatives, K')``."""
    flat = coefficients[..., : len(operator)] @ operator.reshape(len(operator), -1)
    return flat.reshape(*flat.shape[:2], -1, operator.shape[-1])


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


def _trim(expansions: Array) -> Array:
    """Drop the trailing functions that no expansion uses."""
    used = np.flatnonzero(expansions.reshape(-1, expansions.shape[-1]).any(axis=0))
    return np.ascontiguousarray(expansions[..., : used[-1] + 1 if used.size else 1])
