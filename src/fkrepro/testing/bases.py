"""The conformance check of a basis: its functions, their derivatives, and what it declares."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from fkrepro.core.fitting.basis import Basis, Offers, is_regressor
from fkrepro.core.fitting.space import Space
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.differences import jacobian
from fkrepro.runtime import seeds
from fkrepro.runtime.factories import specimen_of, with_factory
from fkrepro.testing.assertions import (
    are_close,
    check_batched_function,
    check_can_be_pickled,
    failing_as_assertion,
    require,
)
from fkrepro.testing.regressors import check_regressor
from fkrepro.testing.structured_bases import check_structure

UsersBasis = Any
"""A basis or a regressor, with any of the optional attributes that `Offers` lists."""

# Estimators also ask a little outside [-1, 1], where the samples are.
_WIDEST_POINT = 1.2
# Central differences of this step have about ten digits.
_DIFFERENCE_STEP = 1e-6
# Beside a spline's knot they have only five.
_DERIVATIVE_TOLERANCE = 1e-5
# A penalty that spares the constant moves its fit only by the round-off of the penalty's root.
_PENALTY_TOLERANCE = 1e-5
# Enough points that a least-squares fit is exact only if the basis spans the target.
_POINTS_PER_FUNCTION = 20


def check_basis(basis: UsersBasis, dims: Iterable[int] = (1, 2, 3)) -> None:
    """Check shapes, batching, determinism, untouched inputs and derivatives, in each of ``dims``.

    It also checks what the basis declares: ``exact_degree`` (it spans the polynomials of that
    total degree), ``nested``, ``differentiation``, ``penalty_matrix``, and the methods of a
    structured basis. A regressor must repeat itself under one seed, learn, and agree with its own
    derivatives.

    Args:
        basis: An instance, or a function that builds a regressor.
        dims: The dimensions to try it in.

    Example:
        >>> from fkrepro.testing import check_basis
        >>> check_basis(fk.make_basis("additive", degree=3), dims=[2])
    """
    basis = with_factory(basis)
    name = type(specimen_of(basis)).__name__
    offers = Offers.of(basis)
    for dim in dims:
        with failing_as_assertion(f"{name} in {dim}-D (dims= chooses the dimensions)"):
            if is_regressor(basis):
                check_regressor(name, basis, dim)
            else:
                _check_linear_basis(name, basis, offers, dim)
    check_can_be_pickled(name, basis)


def _check_linear_basis(name: str, basis: UsersBasis, offers: Offers, dim: int) -> None:
    """Check a basis's functions, derivatives and penalty for ``dim`` states.

    It also checks each optional method and declaration that the basis ``offers``.
    """
    space = Space(basis, dim)
    size = space.basis_size
    rng = seeds.generator(0, "check_basis", dim)
    batch_shape = (4, 5)  # two axes of different lengths, so that confusing them shows
    z = rng.uniform(-_WIDEST_POINT, _WIDEST_POINT, (*batch_shape, dim))
    # The points (-1, …, -1), (0, …, 0) and (1, …, 1), which random draws would never hit.
    corners_and_centre = np.outer([-1.0, 0.0, 1.0], np.ones(dim))
    check_batched_function(f"{name}.features", basis.features, corners_and_centre, (size,))
    check_batched_function(f"{name}.features", basis.features, z, (size,))
    for order in (1, 2):
        for axes in product(range(dim), repeat=order):
            _check_derivative(name, basis, z, axes, size)
    if offers.combination or offers.couplings:
        coefficients = rng.normal(size=(2, len(z), size))  # two random functions for each row of z
        check_structure(name, space, z, coefficients)
    regression_shape = (_POINTS_PER_FUNCTION * size, dim)  # more points than functions
    _check_penalty(name, space, rng.uniform(-1, 1, regression_shape))
    if offers.nested:
        _check_nested(name, basis, z)
    if offers.exact_degree is not None:
        _check_span(name, basis, offers.exact_degree, rng.uniform(-1, 1, regression_shape))


def _check_derivative(
    name: str, basis: UsersBasis, z: Array, axes: tuple[int, ...], size: int
) -> None:
    """Check the derivative along ``axes`` against differences of the one an order lower.

    A first derivative must also agree with the basis's ``differentiation``, if it has one.
    """
    dim = z.shape[-1]
    label = f"{name}.derivative(z, {axes})"
    derivative = check_batched_function(label, partial(_tabulate, basis, axes), z, (size,))
    one_order_lower = partial(_tabulate, basis, axes[:-1])
    slopes = _slopes_by_differences(one_order_lower, z)  # (..., K, n)
    require(
        are_close(derivative, slopes[..., axes[-1]], _DERIVATIVE_TOLERANCE),
        f"{label} disagrees with finite differences in {dim}-D. Differentiate with respect "
        "to z: fkrepro applies the scaling from x itself.",
    )
    if len(axes) == 1 and Offers.of(basis).differentiation:
        # This matrix (K, K') writes each derivative as a combination of the first K' functions.
        matrix = np.asarray(basis.differentiation(dim))[axes[0]]
        leading_features = _tabulate(basis, (), z)[..., : matrix.shape[1]]
        require(
            are_close(leading_features @ matrix.T, derivative),
            f"{name}.differentiation({dim}) disagrees with {label}. Entry [j, k, l] is the "
            "coefficient of function l in the derivative of function k along axis j.",
        )


def _tabulate(basis: Basis, axes: tuple[int, ...], z: Array) -> Array:
    """Return the derivative of each basis function at ``z`` along ``axes``, as ``(..., K)``.

    ``axes=(0, 1)`` gives ∂²φ/∂z₀∂z₁, and ``axes=()`` gives the values φ(z).
    """
    return np.asarray(basis.derivative(z, axes) if axes else basis.features(z))


def _slopes_by_differences(functions: Callable[[Array], Array], z: Array) -> Array:
    """Return the gradients of K ``functions`` at the points ``z``, as ``(..., K, n)``."""
    points = z.reshape(-1, z.shape[-1])
    slopes = jacobian(functions, points, np.full_like(points, _DIFFERENCE_STEP))
    return slopes.reshape(*z.shape[:-1], *slopes.shape[1:])


def _check_nested(name: str, basis: UsersBasis, z: Array) -> None:
    """Check that raising the basis's degree by one only appends functions to those it has.

    Nothing is checked if its class cannot be built from a degree alone.
    """
    try:
        larger = type(basis)(degree=basis.degree + 1).features(z)
        smaller = type(basis)(degree=basis.degree).features(z)
    except (TypeError, AttributeError):
        return
    require(
        are_close(larger[..., : smaller.shape[-1]], smaller),
        f"{name} declares nested, but the functions of one degree are not the first ones of the "
        "next. Order them by degree, or remove the declaration.",
    )


def _check_penalty(name: str, space: Space, z: Array) -> None:
    """Check that a basis that can fit a constant still fits it exactly under its own penalty."""
    if space.penalty_root is None:
        return
    design = space.tabulate(z).T  # (points, functions)
    ones = np.ones(len(z))
    can_fit_constant = are_close(_projection(design, ones), ones)
    if not can_fit_constant:
        return
    # The penalty matrix is RRᵀ. Adding ‖Rᵀc‖² to a least-squares loss is the same as adding the
    # rows Rᵀ to the design, with targets of zero. We scale R to 1, so that a light penalty shows.
    root = space.penalty_root[: space.basis_size]  # R may end in a row for the terminal cost
    penalised_design = np.vstack([design, root.T / np.abs(root).max()])
    targets = np.concatenate([ones, np.zeros(root.shape[1])])
    require(
        are_close(_projection(penalised_design, targets), targets, _PENALTY_TOLERANCE),
        f"{name}.penalty_matrix({space.dim}) penalises the constant function, so every step would "
        "shrink the value. Make its row and its column zero.",
    )


def _check_span(name: str, basis: Basis, degree: int, z: Array) -> None:
    """Check that the basis fits a polynomial that has every monomial up to ``degree``."""
    dim = z.shape[-1]
    # A power of an affine function has every monomial, as long as none of its coefficients is zero.
    polynomial = (0.3 + z @ np.linspace(0.5, 1, dim)) ** degree
    require(
        are_close(_projection(basis.features(z), polynomial), polynomial),
        f"{name} declares exact_degree={degree}, but cannot fit a polynomial of that degree in "
        f"{dim}-D. Add the missing functions, or lower the declaration.",
    )


def _projection(design: Array, targets: Array) -> Array:
    """Return the least-squares fit of ``targets`` by the columns of ``design``, at each row."""
    coefficients, *_ = np.linalg.lstsq(design, targets, rcond=None)
    fitted: Array = design @ coefficients
    return fitted
