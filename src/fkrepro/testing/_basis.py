"""`check_basis`."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from itertools import combinations, product
from typing import Any

import numpy as np

from fkrepro.core.backward import backward_pass
from fkrepro.core.fitting.basis import Basis, Offers
from fkrepro.core.fitting.evaluators import ByCombination
from fkrepro.core.fitting.space import Space
from fkrepro.core.paths import sample_paths
from fkrepro.numerics.arrays import ROUND_OFF, Array, dot
from fkrepro.numerics.differences import jacobian
from fkrepro.numerics.quadrature import gauss_hermite
from fkrepro.plugins.estimators.paper import EulerMaruyamaNoiseless
from fkrepro.plugins.truths.riccati import solve_riccati
from fkrepro.runtime import seeds
from fkrepro.testing._shared import (
    check_function,
    check_own_function,
    check_travels,
    close,
    failing_as_assertion,
    random_problem,
    require,
)

# Differences of this step have about ten digits, but only five beside a spline's knot.
_STEP, _BY_DIFFERENCES = 1e-6, 1e-5
# Estimators also ask a little outside [-1, 1], where the samples are.
_OUTSIDE = 1.2
# Enough for any regressor to learn something.
_SAMPLES = 100
# The deviation of the noise under which we check an expectation, and the share of that noise's
# effect by which it may miss. A quadrature is not exact on splines.
_NOISE, _BY_QUADRATURE = 0.05, 0.02


def check_basis(basis: Any, dims: Iterable[int] = (1, 2, 3)) -> None:
    """Check shapes, batching, determinism, untouched inputs and derivatives, in each of ``dims``.

    It also checks what the basis declares: ``exact_degree`` (it spans the polynomials of that
    total degree), ``nested``, ``differentiation``, ``penalty_matrix``, and the methods of a
    structured basis. A regressor must repeat itself under one seed, learn, and agree with its own
    derivatives.

    Args:
        basis: An instance.
        dims: The dimensions to try it in.

    Example:
        >>> from fkrepro.testing import check_basis
        >>> check_basis(fk.make_basis("additive", degree=3), dims=[2])
    """
    name, offers = type(basis).__name__, Offers.of(basis)
    for dim in dims:
        with failing_as_assertion(f"{name} in {dim}-D (dims= chooses the dimensions)"):
            if offers.regressor:
                _check_regressor(name, basis, dim)
                continue
            size = Space(basis, dim).basis_size
            rng = seeds.generator(0, "check_basis", dim)
            z = rng.uniform(-_OUTSIDE, _OUTSIDE, (4, 5, dim))
            corners = np.outer([-1.0, 0.0, 1.0], np.ones(dim))
            check_function(f"{name}.features", basis.features, corners, (size,))
            check_function(f"{name}.features", basis.features, z, (size,))
            _check_derivatives(name, basis, z, size)
            if offers.combination or offers.couplings:
                _check_structure(name, Space(basis, dim), z, rng.normal(size=(2, len(z), size)))
            _check_penalty(name, Space(basis, dim), rng.uniform(-1, 1, (20 * size, dim)))
            if offers.nested:
                _check_nested(name, basis, z)
            if offers.exact_degree is not None:
                _check_span(name, basis, offers.exact_degree, rng.uniform(-1, 1, (20 * size, dim)))
    check_travels(name, basis)


def _check_regressor(name: str, model: Any, dim: int) -> None:
    problem = random_problem(dim)
    paths = sample_paths(problem, solve_riccati(problem).policy, samples=_SAMPLES)
    value, again = (backward_pass(paths, EulerMaruyamaNoiseless(), model) for _ in range(2))
    x, g = paths.states[-1], paths.costs[-1]
    require(
        close(value(1, x), again(1, x)),
        f"{name} is not deterministic. Take its randomness from an attribute random_state that "
        "is None by default, which fkrepro then sets from the seed.",
    )
    require(
        np.abs(value(problem.steps, x) - g).mean() < np.abs(g - g.mean()).mean(),
        f"{name} fits a quadratic in {dim}-D no better than a constant does. Check that predict "
        "uses what fit has learnt, and that both work on X and y of about the size 1.",
    )
    check_own_function(f"{name}.predict", value, paths.states[1])


def _check_derivatives(name: str, basis: Any, z: Array, size: int) -> None:
    def table(axes: tuple[int, ...], z: Array) -> Array:
        return np.asarray(basis.derivative(z, axes) if axes else basis.features(z))

    dim = z.shape[-1]
    for axes in (*product(range(dim)), *product(range(dim), repeat=2)):
        label = f"{name}.derivative(z, {axes})"
        found = check_function(label, partial(table, axes), z, (size,))
        require(
            close(found, _slopes(partial(table, axes[:-1]), z)[..., axes[-1]], _BY_DIFFERENCES),
            f"{label} disagrees with finite differences in {dim}-D. Differentiate with respect "
            "to z: fkrepro applies the scaling from x itself.",
        )
        if len(axes) == 1 and Offers.of(basis).differentiation:
            matrix = np.asarray(basis.differentiation(dim))[axes[0]]
            require(
                close(table((), z)[..., : matrix.shape[1]] @ matrix.T, found),
                f"{name}.differentiation({dim}) disagrees with {label}. Entry [j, k, l] is the "
                "coefficient of function l in the derivative of function k along axis j.",
            )


def _check_structure(name: str, space: Space, z: Array, coefficients: Array) -> None:
    def from_table(*axes: int) -> Array:
        return (coefficients[..., None, :] @ space.tabulate(z, axes))[..., 0, :]

    structure = space.evaluator
    if not isinstance(structure, ByCombination):
        raise AssertionError(f"{name} has only one of couplings and combination. Add the other.")
    pattern = [(j, k) for j, k in structure.pattern.T.tolist()]
    others = set(combinations(range(space.dim), 2)) - set(pattern)
    require(
        len(pattern) + len(others) == space.dim * (space.dim + 1) // 2
        and not any(from_table(*pair).any() for pair in others),
        f"{name}.couplings({space.dim}) must list each pair j < k with a mixed derivative, once.",
    )
    gradient = np.stack([from_table(j) for j in range(space.dim)], axis=-1)
    expected = [from_table(), gradient, np.stack([from_table(*pair) for pair in pattern], axis=-1)]
    for order in range(3):
        found = structure.combination(z, coefficients, order)
        require(
            len(found) > order and all(map(close, found, expected)),
            f"{name}.combination(z, coefficients, {order}) disagrees with features and derivative "
            f"in {space.dim}-D. Return the value, the gradient, and the Hessian's diagonal "
            "followed by its entries at the couplings.",
        )
    v = z[::-1]
    require(
        close((coefficients[..., None, :] @ structure.slopes(z, v))[..., 0, :], dot(gradient, v)),
        f"{name}.slope(z, v) disagrees with derivative in {space.dim}-D. Return the sum over the "
        "axes j of v[..., j] times each function's derivative along j.",
    )
    if space.offers.expectation:
        _check_expectation(name, structure, z, coefficients)


def _check_expectation(name: str, structure: ByCombination, z: Array, coefficients: Array) -> None:
    """Against Gauss-Hermite, for small noise that comes from two sources."""
    spread = seeds.generator(0, "check_basis").uniform(-_NOISE, _NOISE, (z.shape[-1], 2))
    nodes, weights = gauss_hermite(2, 20)
    values = [structure.combination(z + spread @ w, coefficients, 0)[0] for w in nodes]
    here, (j, k) = structure.combination(z, coefficients, 0)[0], structure.pattern
    found = structure.expectation(z, coefficients, (spread @ spread.T)[None, j, k])
    change = np.tensordot(weights, values, axes=1) - here
    require(
        found.shape == here.shape
        and np.abs(found - here - change).max()
        <= _BY_QUADRATURE * np.abs(change).max() + ROUND_OFF,
        f"{name}.expectation disagrees with the mean of combination in {z.shape[-1]}-D. Its "
        "third argument holds the variances, followed by the covariances at the couplings.",
    )


def _slopes(table: Callable[[Array], Array], z: Array) -> Array:
    """``(..., K, n)``, by differences."""
    points = z.reshape(-1, z.shape[-1])
    slopes = jacobian(table, points, np.full_like(points, _STEP))
    return slopes.reshape(*z.shape[:-1], *slopes.shape[1:])


def _check_nested(name: str, basis: Any, z: Array) -> None:
    """Only a basis whose class takes ``degree`` alone can be built again at another degree."""
    try:
        larger = type(basis)(degree=basis.degree + 1).features(z)
        smaller = type(basis)(degree=basis.degree).features(z)
    except (TypeError, AttributeError):
        return
    require(
        close(larger[..., : smaller.shape[-1]], smaller),
        f"{name} declares nested, but the functions of one degree are not the first ones of the "
        "next. Order them by degree, or remove the declaration.",
    )


def _check_penalty(name: str, space: Space, z: Array) -> None:
    """A penalty on the constant would shrink the value at every step of a pass."""
    if space.penalty_root is None:
        return
    design, root = space.tabulate(z).T, space.penalty_root[: space.basis_size]
    rows = np.vstack([design, root.T / np.abs(root).max()])
    ones = np.concatenate([np.ones(len(z)), np.zeros(root.shape[1])])
    plain = design @ np.linalg.lstsq(design, ones[: len(z)], rcond=None)[0]
    require(
        close(rows @ np.linalg.lstsq(rows, ones, rcond=None)[0], ones, _BY_DIFFERENCES)
        or not close(plain, ones[: len(z)]),
        f"{name}.penalty_matrix({space.dim}) penalises the constant function, so every step would "
        "shrink the value. Make its row and its column zero.",
    )


def _check_span(name: str, basis: Basis, degree: int, z: Array) -> None:
    polynomial = (0.3 + z @ np.linspace(0.5, 1, z.shape[-1])) ** degree
    design = basis.features(z)
    require(
        close(design @ np.linalg.lstsq(design, polynomial, rcond=None)[0], polynomial),
        f"{name} declares exact_degree={degree}, but cannot fit a polynomial of that degree in "
        f"{z.shape[-1]}-D. Add the missing functions, or lower the declaration.",
    )
