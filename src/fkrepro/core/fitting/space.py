"""A basis in a given dimension, and its values at given points."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from fkrepro import validation
from fkrepro.core.fitting.terminal_cost import TerminalCost
from fkrepro.core.interfaces import Basis, StructuredBasis
from fkrepro.core.problem import Problem
from fkrepro.errors import FkreproError, describe
from fkrepro.numerics.arrays import Array, spread_points, transform

_LINE_POINTS = 96


class Space:
    """The span of ``basis`` in ``dim`` dimensions or, with ``sizes``, of its leading functions.

    If the basis asks for the terminal cost, that of ``problem`` is the last function.
    """

    def __init__(
        self,
        basis: Basis,
        dim: int,
        sizes: tuple[int, ...] | None = None,
        problem: Problem | None = None,
    ) -> None:
        self.size = basis_size(basis, dim)
        self.basis = basis
        self.dim = dim
        self.sizes = sizes or (self.size,)
        self.has_terminal_cost = _asks_for_terminal_cost(basis)
        self.basis_size = self.size - self.has_terminal_cost
        self.is_structured = hasattr(basis, "combination") and hasattr(basis, "couplings")
        self.problem = problem

    @cached_property
    def hessian_pattern(self) -> NDArray[np.intp]:
        """``(2, entries)``: where the entries that `combination` gives stand in the Hessian."""
        couplings = cast(StructuredBasis, self.basis).couplings(self.dim)
        return np.array([*((j, j) for j in range(self.dim)), *couplings], dtype=np.intp).T

    def combination(self, z: Array, coefficients: Array, order: int) -> Sequence[Array]:
        """That of a `StructuredBasis`. The terminal cost's coefficient is passed over."""
        basis = cast(StructuredBasis, self.basis)
        with _naming(f"{type(basis).__name__}.combination"):
            return basis.combination(z, coefficients[..., : self.basis_size], order)

    def expectation(self, z: Array, coefficients: Array, covariance: Array) -> Array:
        """That of a `StructuredBasis` which has one."""
        with _naming(f"{type(self.basis).__name__}.expectation"):
            return np.array(cast(Any, self.basis).expectation(z, coefficients, covariance))

    @cached_property
    def polynomial_degree(self) -> int | None:
        """The highest total degree if the functions are polynomials, as a generic line shows."""
        angles = np.pi * (np.arange(_LINE_POINTS) + 0.5) / _LINE_POINTS
        direction = 1.05 + spread_points(2, self.dim)[1] / 20
        with np.errstate(all="ignore"):
            table = self.tabulate(np.outer(np.cos(angles), direction)[None, None])[0, 0]
            table = table / (np.abs(table).max(axis=1, keepdims=True) + 1e-300)
        series = np.abs(table @ np.cos(np.outer(angles, np.arange(_LINE_POINTS)))).max(axis=0)
        # A polynomial's Chebyshev series stops dead, where another function's fades.
        tail = np.maximum.accumulate(series[::-1])[::-1] / _LINE_POINTS
        ends = np.flatnonzero((tail[1:] < 1e-12) & (tail[:-1] > 1e5 * tail[1:]))
        return int(ends[0]) if ends.size and ends[0] < _LINE_POINTS - 8 else None

    @cached_property
    def first_derivatives(self) -> Array | None:
        """``(K, n, K')``: each ∂φₖ/∂zⱼ in the first K' functions, if the basis can say."""
        if not hasattr(self.basis, "differentiation"):
            return None
        matrices = np.asarray(self.basis.differentiation(self.dim), dtype=float)
        return _trim(matrices.swapaxes(0, 1))

    @cached_property
    def second_derivatives(self) -> Array | None:
        """``(K, n, n, K'')``, like `first_derivatives`. For quadratics K'' is 1."""
        first = self.first_derivatives
        if first is None:
            return None
        return _trim(np.tensordot(first, _trim(first[: first.shape[-1]]), axes=1))

    @cached_property
    def starts_with_one(self) -> bool:
        """Whether φ₁ ≡ 1, for a basis that has `first_derivatives`."""
        first = self.first_derivatives
        if first is None or first[0].any():
            return False
        return bool(self.tabulate(np.zeros((1, self.dim)))[0, 0] == 1)

    def tabulate(self, z: Array, axes: tuple[int, ...] = ()) -> Array:
        """φ, or its derivative along ``axes``: ``(..., samples, n) -> (..., K, samples)``."""
        name = f"{type(self.basis).__name__}.{'derivative' if axes else 'features'}"
        copy = not axes and self._reuses_its_table  # asked first, since asking refills the table
        with _naming(name):
            table = np.asarray(self.basis.derivative(z, axes) if axes else self.basis.features(z))
        if table.shape != (*z.shape[:-1], self.basis_size):
            raise FkreproError(
                f"{name} returned the shape {table.shape} for z of the shape {z.shape}. "
                f"Make it return {(*z.shape[:-1], self.basis_size)}: one entry for each function."
            )
        return table.astype(float, copy=copy).swapaxes(-1, -2)

    @cached_property
    def _reuses_its_table(self) -> bool:
        """Whether ``features`` fills and returns one array each time. Copies are costly here."""
        z = np.zeros((1, 1, 2, self.dim))
        try:
            with np.errstate(all="ignore"):
                return np.may_share_memory(self.basis.features(z), self.basis.features(z + 0.5))
        except Exception:
            return True

    def require_defined(self, z: Array, i: int) -> None:
        """Name the basis if it gives NaN at these points."""
        first = [(j,) for j in range(self.dim)] if self.first_derivatives is None else []
        for axes in ((), *first, *(2 * axis for axis in first)):
            if np.isnan(self.tabulate(z, axes)).any():
                raise FkreproError(
                    f"{type(self.basis).__name__}.{'derivative' if axes else 'features'} returned "
                    f"NaN at step {i}. Make it finite everywhere, outside [-1, 1]ⁿ too."
                )


@dataclass(frozen=True, eq=False)
class Frame:
    """Local coordinates z = matrix·(x - center), one set for each trial.

    ``center`` is ``(trials, 1, 1, n)`` and ``matrix`` is ``(trials, 1, n, n)``.
    """

    center: Array
    matrix: Array

    def local(self, x: Array) -> Array:
        """z for states ``(..., trials, 1 or sizes, samples, n)``."""
        return transform(self.matrix, x - self.center)

    def corners(self) -> Array:
        """The states at z = -1 and z = 1 in the first trial, as ``(2, n)``, if axes are kept."""
        scale = self.matrix[0, 0].diagonal()
        radius = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
        corners: Array = self.center[0, 0] + np.outer([-1, 1], radius)
        return corners


@dataclass(frozen=True, eq=False)
class Features:
    """A basis at the local points ``z``. Every function of one frame can share it."""

    space: Space
    z: Array
    terminal_cost: TerminalCost | None = None

    @cached_property
    def table(self) -> Array:
        """φ(z), with the shape ``(..., trials, 1 or sizes, K, samples)``."""
        table = self.space.tabulate(self.z)
        if self.terminal_cost is None:
            return table
        return np.concatenate([table, self.terminal_cost.value[..., None, :]], axis=-2)


def features_at(space: Space, frame: Frame, x: Array) -> Features:
    """The functions of ``space`` at the states ``x``."""
    if not space.has_terminal_cost:
        return Features(space, frame.local(x))
    assert space.problem is not None
    scale = np.abs(frame.matrix).max(axis=-2, keepdims=True)
    radius = np.divide(1, scale, out=1 + np.abs(frame.center), where=scale > 0)
    return Features(space, frame.local(x), TerminalCost(space.problem, x, radius))


def basis_size(basis: Any, dim: int) -> int:
    """The number of functions of ``basis``, after a check that it is one."""
    if isinstance(basis, type) or not all(
        callable(getattr(basis, method, None)) for method in ("size", "features")
    ):
        raise FkreproError(
            f"basis={basis!r} is not a basis. Use make_basis(name), or an object with the "
            "methods size(dim), features(z) and derivative(z, axes)."
        )
    name = f"{type(basis).__name__}.size({dim})"
    try:
        return validation.count(name, basis.size(dim)) + _asks_for_terminal_cost(basis)
    except TypeError as error:
        raise FkreproError(f"{name} failed: {error}. Define it as size(self, dim).") from error


def _asks_for_terminal_cost(basis: Basis) -> bool:
    return getattr(basis, "terminal_cost", False) is True


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise FkreproError(
            f"{name} failed with {describe(error)}. Run fkrepro.testing.check_basis on it."
        ) from error


def _trim(expansions: Array) -> Array:
    """Drop the trailing functions that no expansion uses."""
    used = np.flatnonzero(expansions.reshape(-1, expansions.shape[-1]).any(axis=0))
    return np.ascontiguousarray(expansions[..., : used[-1] + 1 if used.size else 1])
