"""Three ways to evaluate Σₖ cₖφₖ and its derivatives. The more a basis offers, the cheaper it is.

Coefficients are ``(trials, sizes, K)``, and points and results are shaped as in `Fitted`. The
matrix ``chain``, C ``(trials, 1, n, n)``, applies the chain rule: it turns a gradient in the local
coordinates z into the one that is wanted. Where the terminal cost is the last function, only
`value` counts it, and `Fit` adds its derivatives.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import combinations_with_replacement
from typing import cast

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.fitting.basis import Basis, FullBasis, Offers, Regressor
from fkrepro.core.fitting.features import Features
from fkrepro.errors import FkreproError, describe
from fkrepro.numerics.arrays import Array, transform


class TableEvaluator:
    """The evaluator for any basis, which tabulates each derivative of each function at each sample.

    ``size`` is the number of the basis's own functions in ``dim`` dimensions.
    """

    def __init__(self, basis: FullBasis, dim: int, size: int) -> None:
        """Keep a ``basis`` that has ``size`` functions in ``dim`` dimensions."""
        self._basis = basis
        self._dim = dim
        self._size = size

    def table(self, z: Array, axes: tuple[int, ...] = ()) -> Array:
        """Return φ(z) or its derivative along ``axes``: ``(..., count, n) -> (..., K, count)``.

        Raise an error that names the basis's method if that fails, or returns another shape.
        """
        # A basis may refill one array on each call of `features`, which we must then copy. Finding
        # that out calls `features` too, so it comes before the real call.
        needs_copy = not axes and self._reuses_its_table
        with self._naming_failures("derivative" if axes else "features") as name:
            table = np.asarray(self._basis.derivative(z, axes) if axes else self._basis.features(z))
        expected_shape = (*z.shape[:-1], self._size)
        if table.shape != expected_shape:
            raise FkreproError(
                f"{name} returned the shape {table.shape} for z of the shape {z.shape}. "
                f"Make it return {expected_shape}: one entry for each function."
            )
        return table.astype(float, copy=needs_copy).swapaxes(-1, -2)

    def slopes(self, z: Array, v: Array) -> Array:
        """Return vᵀ∇φ(z), as ``(..., K, samples)``, for one vector v at each of the points z."""
        terms = (self.table(z, (j,)) * v[..., None, :, j] for j in range(self._dim))
        return sum(terms, start=np.zeros(()))

    def value(self, coefficients: Array, at: Features) -> Array:
        """Return Σₖ cₖφₖ at every sample, with the terminal cost if that is the last function."""
        single_row = coefficients[:, :, None]  # (trials, sizes, 1, K), for just one combination
        return _combine(single_row, at.table)[..., 0, :]

    def gradient(self, coefficients: Array, at: Features, chain: Array) -> Array:
        """Return C·∇(Σₖ cₖφₖ) at every sample, where ∇ is in z and C is ``chain``."""
        partials = [self._partial_derivative(coefficients, at, (j,)) for j in range(self._dim)]
        # The gradient is (..., samples, n), but is stacked so that samples are adjacent in memory.
        gradient_in_z = np.stack(partials, axis=-2).swapaxes(-1, -2)
        return transform(chain, gradient_in_z)

    def hessian(self, coefficients: Array, at: Features, chain: Array) -> Array:
        """Return C·∇²(Σₖ cₖφₖ)·Cᵀ at every sample, where ∇ is in z and C is ``chain``.

        C ``(trials, 1, n, n)`` is the chain rule's matrix from the local coordinates z to the
        caller's variables. The result is ``(..., samples, n, n)``.
        """
        n = self._dim
        upper_triangle = {
            axes: self._partial_derivative(coefficients, at, axes)
            for axes in combinations_with_replacement(range(n), 2)
        }
        entries = [upper_triangle[min(j, k), max(j, k)] for j in range(n) for k in range(n)]
        in_z = np.stack(entries, axis=-2)  # (..., n², samples)
        flat = _transform_hessians(chain, in_z).swapaxes(-1, -2)  # (..., samples, n²)
        return flat.reshape(*flat.shape[:-1], n, n)

    def value_and_gradient(self, coefficients: Array, z: Array) -> tuple[Array, Array]:
        """Return the values ``(count,)`` and the gradients in z ``(n, count)`` of a single fit.

        Here the coefficients are ``(K,)``, and the points z are ``(count, n)``. If the fit has the
        terminal cost as a further function, that term is left out.
        """
        basis_coefficients = coefficients[: self._size]
        slope_tables = (self.table(z, (axis,)) for axis in range(self._dim))  # ∂φₖ/∂z, by axis
        gradient = np.array([basis_coefficients @ table for table in slope_tables])
        return basis_coefficients @ self.table(z), gradient

    def _partial_derivative(
        self, coefficients: Array, at: Features, axes: tuple[int, ...]
    ) -> Array:
        """Return the derivative of Σₖ cₖφₖ along the ``axes`` of z, at every sample."""
        single_row = coefficients[:, :, None, : self._size]  # without that of any terminal cost
        return _combine(single_row, self.table(at.z, axes))[..., 0, :]

    @cached_property
    def _reuses_its_table(self) -> bool:
        """Whether the basis's ``features`` overwrites and returns the same array at each call.

        We must then copy each result. We test for it, since to copy always would be too slow.
        """
        z = np.zeros((1, 1, 2, self._dim))  # any small batch of points will do
        try:
            with np.errstate(all="ignore"):
                return np.may_share_memory(self._basis.features(z), self._basis.features(z + 0.5))
        except Exception:  # a copy is always safe, and the real call reports any fault
            return True

    @contextmanager
    def _naming_failures(self, method: str) -> Iterator[str]:
        """Turn any exception in the block into an error that names the basis's ``method``.

        The block gets that name, such as "Chebyshev.features", for its own messages.
        """
        name = f"{type(self._basis).__name__}.{method}"
        try:
            yield name
        except Exception as error:
            raise FkreproError(
                f"{name} failed with {describe(error)}. Run fkrepro.testing.check_basis on it."
            ) from error


class DifferentiationEvaluator(TableEvaluator):
    """The evaluator for a basis that is closed under differentiation, as polynomials are.

    Coefficients are few and samples are many. So every constant linear map (differentiation, the
    frame, Σ) acts on the coefficients, and one matrix product then gives all the samples.
    """

    @cached_property
    def first_derivatives(self) -> Array:
        """The array D ``(K, n, K')`` with ∂φₖ/∂zⱼ = Σₗ D[k, j, l]·φₗ.

        The derivatives need only the first K' functions, as those of polynomials lose a degree.
        """
        matrices = np.asarray(self._basis.differentiation(self._dim), dtype=float)
        return _without_unused_functions(matrices.swapaxes(0, 1))

    @cached_property
    def second_derivatives(self) -> Array:
        """The array D ``(K, n, n, K'')`` with ∂²φₖ/∂zᵢ∂zⱼ = Σₗ D[k, i, j, l]·φₗ.

        The second derivatives need only the first K'' functions. For quadratics K'' is 1.
        """
        first = self.first_derivatives  # (K, n, K')
        # A first derivative is a combination of the first K' functions, so we differentiate those.
        used_count = first.shape[-1]  # K'
        of_used_functions = _without_unused_functions(first[:used_count])  # (K', n, K'')
        return _without_unused_functions(np.tensordot(first, of_used_functions, axes=1))

    def gradient(self, coefficients: Array, at: Features, chain: Array) -> Array:
        """Return C·∇(Σₖ cₖφₖ) at every sample, where ∇ is in z and C is ``chain``."""
        gradient_coefficients = chain @ _differentiate(coefficients, self.first_derivatives)
        return self._at_samples(gradient_coefficients, at)

    def hessian(self, coefficients: Array, at: Features, chain: Array) -> Array:
        """Return C·∇²(Σₖ cₖφₖ)·Cᵀ at every sample, where ∇ is in z and C is ``chain``.

        C ``(trials, 1, n, n)`` is the chain rule's matrix from the local coordinates z to the
        caller's variables. The result is ``(..., samples, n, n)``.
        """
        # Each of the Hessian's n² entries is itself a combination of the basis functions.
        hessian_coefficients = _differentiate(coefficients, self.second_derivatives)
        flat = self._at_samples(_transform_hessians(chain, hessian_coefficients), at)
        return flat.reshape(*flat.shape[:-1], self._dim, self._dim)

    def value_and_gradient(self, coefficients: Array, z: Array) -> tuple[Array, Array]:
        """Return the values ``(count,)`` and the gradients in z ``(n, count)`` of a single fit.

        Here the coefficients are ``(K,)``, and the points z are ``(count, n)``.
        """
        as_batch = coefficients[None, None]  # of one trial and one basis size
        gradient_coefficients = _differentiate(as_batch, self.first_derivatives)[0, 0]
        # The value and the gradient go through one matrix product, as the rows 0 and 1…n.
        rows = np.zeros((1 + self._dim, self._size))
        rows[0] = coefficients[: self._size]
        rows[1:, : gradient_coefficients.shape[-1]] = gradient_coefficients
        evaluated = rows @ self.table(z)
        return evaluated[0], evaluated[1:]

    def _at_samples(self, rows: Array, at: Features) -> Array:
        """Evaluate R linear combinations of the basis at the samples, as ``(..., samples, R)``.

        ``rows (trials, sizes, R, K')`` holds their coefficients, for the first K' functions only.
        """
        trials, sizes, count, function_count = rows.shape
        if function_count == 1 and self._first_function_is_one:
            # Only φ₁ = 1 is used, as in the Hessian of a quadratic. Each combination then equals
            # its coefficient at every sample, so a broadcast view will do.
            *leading, _, _, samples, _ = at.z.shape  # (..., trials, 1 or sizes, samples, n)
            shape = (*leading, trials, sizes, samples, count)
            return np.broadcast_to(rows.swapaxes(-1, -2), shape)
        return _combine(rows, at.table[..., :function_count, :]).swapaxes(-1, -2)

    @cached_property
    def _first_function_is_one(self) -> bool:
        """Whether φ₁ is the constant 1."""
        origin = np.zeros((1, self._dim))
        at_origin = self.table(origin)[0, 0]  # the first function, at the only point
        is_constant = not self.first_derivatives[0].any()
        return bool(at_origin == 1 and is_constant)


class StructuredEvaluator(TableEvaluator):
    """The evaluator for a structured basis, which sums its functions and has sparse Hessians."""

    @cached_property
    def pattern(self) -> NDArray[np.intp]:
        """The rows and columns, as ``(2, entries)``, of the Hessian's entries that may be nonzero.

        The diagonal comes first, and then the basis's couplings, which lie above it.
        """
        diagonal = [(j, j) for j in range(self._dim)]
        return np.array([*diagonal, *self._basis.couplings(self._dim)], dtype=np.intp).T

    def combination(self, z: Array, coefficients: Array, order: int) -> Sequence[Array]:
        """Return Σₖ cₖφₖ(z) and its derivatives up to ``order``, as the basis computes them.

        Entry k of the result is the derivative of the order k. The Hessian is sparse, and holds
        only the entries that `pattern` lists.
        """
        with self._naming_failures("combination"):
            return list(self._basis.combination(z, coefficients[..., : self._size], order))

    def expectation(self, z: Array, coefficients: Array, covariance: Array) -> Array:
        """Return the mean of Σₖ cₖφₖ under Gaussian noise around z, for a basis that offers it.

        ``covariance`` holds only those entries of the noise's covariance that `pattern` lists.
        """
        with self._naming_failures("expectation"):
            return np.array(self._basis.expectation(z, coefficients, covariance))

    def slopes(self, z: Array, v: Array) -> Array:
        """Return vᵀ∇φ(z), as ``(..., K, samples)``, for one vector v at each of the points z."""
        if not Offers.of(self._basis).slope:
            return super().slopes(z, v)
        with self._naming_failures("slope"):
            return np.array(self._basis.slope(*np.broadcast_arrays(z, v))).swapaxes(-1, -2)

    def value(self, coefficients: Array, at: Features) -> Array:
        """Return Σₖ cₖφₖ at every sample, with the terminal cost if that is the last function."""
        value = self.derivative(at.z, coefficients, order=0)
        if at.terminal_cost is None:
            return value
        return value + coefficients[..., -1:] * at.terminal_cost.value

    def gradient(self, coefficients: Array, at: Features, chain: Array) -> Array:
        """Return C·∇(Σₖ cₖφₖ) at every sample, where ∇ is in z and C is ``chain``."""
        return transform(chain, self.derivative(at.z, coefficients, order=1))

    def hessian(self, coefficients: Array, at: Features, chain: Array) -> Array:
        """Return C·∇²(Σₖ cₖφₖ)·Cᵀ at every sample, where ∇ is in z and C is ``chain``.

        C ``(trials, 1, n, n)`` is the chain rule's matrix from the local coordinates z to the
        caller's variables. The result is ``(..., samples, n, n)``.
        """
        entries = self.derivative(at.z, coefficients, order=2)
        rows, columns = self.pattern
        in_z = np.zeros((*entries.shape[:-1], self._dim, self._dim))
        in_z[..., rows, columns] = entries
        in_z[..., columns, rows] = entries
        c_for_each_sample = chain[:, :, None]  # (trials, 1, 1, n, n)
        return c_for_each_sample @ in_z @ c_for_each_sample.swapaxes(-1, -2)

    def derivative(self, z: Array, coefficients: Array, order: int) -> Array:
        """Return Σₖ cₖφₖ(z), its gradient, or its Hessian, for the ``order`` 0, 1 or 2.

        The Hessian is sparse, and holds only the entries that `pattern` lists.
        """
        return self.combination(z, coefficients, order)[order]

    def value_and_gradient(self, coefficients: Array, z: Array) -> tuple[Array, Array]:
        """Return the values ``(count,)`` and the gradients in z ``(n, count)`` of a single fit.

        Here the coefficients are ``(K,)``, and the points z are ``(count, n)``.
        """
        value, gradient, *_ = self.combination(z, coefficients, order=1)
        return value, gradient.T


def evaluator_of(basis: Basis | Regressor, dim: int, size: int) -> TableEvaluator:
    """Return the fastest evaluator of Σₖ cₖφₖ that the optional methods of ``basis`` allow.

    The basis has ``size`` functions. A regressor has none, so its evaluator is never called.
    """
    offers = Offers.of(basis)
    basis = cast("FullBasis", basis)  # each evaluator calls only the methods that `offers` found
    if offers.structure:
        return StructuredEvaluator(basis, dim, size)
    if offers.differentiation:
        return DifferentiationEvaluator(basis, dim, size)
    return TableEvaluator(basis, dim, size)


def _differentiate(coefficients: Array, derivatives: Array) -> Array:
    """Return the coefficients of R derivatives of Σₖ cₖφₖ, as ``(trials, sizes, R, K')``.

    The ``coefficients`` c are ``(trials, sizes, K)``, and any further one is ignored.
    ``derivatives (K, ..., K')`` writes each derivative of each φₖ as a combination of the first K'
    functions. Its middle axes list the R derivatives, and are flattened.
    """
    size = len(derivatives)
    flat = coefficients[..., :size] @ derivatives.reshape(size, -1)  # (trials, sizes, R·K')
    return flat.reshape(*flat.shape[:2], -1, derivatives.shape[-1])


def _combine(rows: Array, table: Array) -> Array:
    """Return R combinations of the functions in ``table``, as ``(..., trials, sizes, R, samples)``.

    Their coefficients are the ``rows (trials, sizes, R, K)``, and the table is
    ``(..., trials, 1 or sizes, K, samples)``.
    """
    has_table_for_each_size = table.shape[-3] != 1
    if has_table_for_each_size:
        return rows @ table
    trials, sizes, count, function_count = rows.shape
    # All sizes share the table, so they go through one large product instead of many small ones.
    product = rows.reshape(trials, 1, sizes * count, function_count) @ table
    return product.reshape(*product.shape[:-3], sizes, count, -1)


def _transform_hessians(chain: Array, flat: Array) -> Array:
    """Return C·H·Cᵀ for each Hessian H, which is the chain rule for a linear change of variables.

    C is ``chain (trials, 1, n, n)``. Each column of ``flat (..., trials, sizes, n², count)`` holds
    one H, row after row. The result has the same layout.
    """
    n = chain.shape[-1]
    if n == 1:  # the matrices are numbers, which need no matrix product
        return chain * chain * flat
    leading = flat.shape[:-2]
    side_by_side = flat.reshape(*leading, n, -1)  # (..., row, column·count)
    c_times_h = (chain @ side_by_side).reshape(*leading, n, n, -1)  # (..., row, column, count)
    # Each row of C·H·Cᵀ, as a vector, is C times that row of C·H.
    c_for_each_row = chain[:, :, None]  # (trials, 1, 1, n, n)
    return (c_for_each_row @ c_times_h).reshape(flat.shape)


def _without_unused_functions(coefficients: Array) -> Array:
    """Return ``coefficients (..., K)`` without the trailing functions whose entries are all zero.

    At least one function stays.
    """
    used = np.flatnonzero(coefficients.reshape(-1, coefficients.shape[-1]).any(axis=0))
    kept = used[-1] + 1 if used.size else 1
    return np.ascontiguousarray(coefficients[..., :kept])
