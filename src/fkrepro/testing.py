"""Conformance checks for a plugin's own test suite. The built-ins pass the same ones.

Each check raises an ``AssertionError`` that says what to fix.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import combinations, product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fkrepro.core.backward import backward_pass
from fkrepro.core.estimator import AnyEstimator, require_estimator
from fkrepro.core.fitting.basis import Basis, Offers, is_regressor
from fkrepro.core.fitting.evaluators import StructuredEvaluator
from fkrepro.core.fitting.functions import FunctionFit
from fkrepro.core.fitting.space import Space
from fkrepro.core.fitting.value import ValueFunction
from fkrepro.core.interfaces import GroundTruth, SamplingDrift
from fkrepro.core.linear_quadratic import LinearQuadratic
from fkrepro.core.paths import sample_paths
from fkrepro.core.problem import Problem
from fkrepro.core.rollout import optimum
from fkrepro.core.vetting.calls import in_place_message
from fkrepro.core.vetting.estimator import estimator_faults
from fkrepro.core.vetting.faults import Fault, probe_points, row_faults
from fkrepro.core.vetting.problem import problem_faults, require_defined, vetted_problem
from fkrepro.errors import describe
from fkrepro.numerics.arrays import ROUND_OFF, Array, dot
from fkrepro.numerics.differences import gradient_and_hessian, jacobian
from fkrepro.numerics.quadrature import gauss_hermite, mean_around
from fkrepro.plugins.bases.chebyshev import Chebyshev
from fkrepro.plugins.estimators.paper import EulerMaruyamaNoiseless
from fkrepro.plugins.problems.paper import linear_quadratic
from fkrepro.plugins.truths.riccati import solve_riccati
from fkrepro.runtime import pickling, seeds
from fkrepro.runtime.copies import copy_object

__all__ = ["check_basis", "check_estimator", "check_problem"]

# A prime, so that no other axis can be mistaken for that of the samples.
_SAMPLES = 67
# Enough for any regressor to learn something.
_MODEL_SAMPLES = 100
# Differences of this step have about ten digits, but only five beside a spline's knot.
_STEP, _BY_DIFFERENCES = 1e-6, 1e-5
# Estimators also ask a little outside [-1, 1], where the samples are.
_OUTSIDE = 1.2
# The deviation of the noise under which we check a basis's expectation, and the share of that
# noise's effect by which it may miss. A quadrature is not exact on splines.
_NOISE, _BY_QUADRATURE = 0.05, 0.02
# A fitted function of the user's own may compute in single precision. So its differences take a
# long step and may miss by this share, and its mean is checked under wider noise.
_OWN_POINTS, _OWN_PRECISION = 9, 1e-4
_LONG_STEP, _BY_LONG_STEPS, _WIDE_NOISE = 0.03, 0.05, 0.1
# A right value misses its rollouts' mean by this many standard errors once in a million checks.
_ROLLOUTS, _STANDARD_ERRORS = 4000, 5
_SINGLE_PRECISION = 1e-6


def check_estimator(estimator: AnyEstimator) -> None:
    """Check shapes, batching, determinism and untouched inputs, of each method of an estimator.

    The function that ``fit`` returns must agree with its own derivatives and expectation.
    If the estimator declares ``exact_on_lq = True``, it must also recover the Riccati value of
    linear-quadratic problems to round-off, on-policy and off-policy.

    Args:
        estimator: An instance.

    Example:
        >>> from fkrepro.testing import check_estimator
        >>> check_estimator(fk.make_estimator("multi_step"))
    """
    name = type(estimator).__name__
    with _failing_as_assertion(name):
        require_estimator(estimator)
        for attribute in ("label", "math_label", "formula"):
            text = getattr(estimator, attribute, None)
            _require(isinstance(text, str | None), f"{name}.{attribute} must be a string.")
        for dim, drift in ((1, None), (1, "suboptimal"), (3, None), (3, "suboptimal")):
            problem = _random_problem(dim)
            truth, basis = solve_riccati(problem), Chebyshev(2)
            space = Space(basis, dim)
            _require_none(estimator_faults(name, estimator, problem, truth.policy, space, drift))
            paths = sample_paths(problem, truth.policy, drift=drift, samples=_SAMPLES)
            x = paths.states[1]
            value = backward_pass(paths, copy_object(estimator), basis)
            found, exact = value(1, x), truth.value(1, x)
            _check_own_function(f"{name}.fit's function", value, x)
            is_finite = np.isfinite(found).all()
            _require(is_finite, f"{name} returned infinity. Look for a division by 0.")
            _require(
                _close(found, exact) or not getattr(estimator, "exact_on_lq", False),
                f"{name} declares exact_on_lq, but is off by {np.abs(found - exact).max():.2g} on "
                f"a {dim}-D linear-quadratic problem, {'off' if drift else 'on'}-policy. Check "
                "the signs, and Σ against its transpose, or remove the declaration.",
            )
    _check_travels(name, estimator)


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
        with _failing_as_assertion(f"{name} in {dim}-D (dims= chooses the dimensions)"):
            if is_regressor(basis):
                _check_regressor(name, basis, dim)
                continue
            size = Space(basis, dim).basis_size
            rng = seeds.generator(0, "check_basis", dim)
            z = rng.uniform(-_OUTSIDE, _OUTSIDE, (4, 5, dim))
            corners = np.outer([-1.0, 0.0, 1.0], np.ones(dim))
            _check_function(f"{name}.features", basis.features, corners, (size,))
            _check_function(f"{name}.features", basis.features, z, (size,))
            _check_derivatives(name, basis, z, size)
            if offers.combination or offers.couplings:
                _check_structure(name, Space(basis, dim), z, rng.normal(size=(2, len(z), size)))
            _check_penalty(name, Space(basis, dim), rng.uniform(-1, 1, (20 * size, dim)))
            if offers.nested:
                _check_nested(name, basis, z)
            if offers.exact_degree is not None:
                _check_span(name, basis, offers.exact_degree, rng.uniform(-1, 1, (20 * size, dim)))
    _check_travels(name, basis)


def _check_regressor(name: str, model: Any, dim: int) -> None:
    problem = _random_problem(dim)
    paths = sample_paths(problem, solve_riccati(problem).policy, samples=_MODEL_SAMPLES)
    value, again = (backward_pass(paths, EulerMaruyamaNoiseless(), model) for _ in range(2))
    x, g = paths.states[-1], paths.costs[-1]
    _require(
        _close(value(1, x), again(1, x)),
        f"{name} is not deterministic. Take its randomness from an attribute random_state that "
        "is None by default, which fkrepro then sets from the seed.",
    )
    _require(
        np.abs(value(problem.steps, x) - g).mean() < np.abs(g - g.mean()).mean(),
        f"{name} fits a quadratic in {dim}-D no better than a constant does. Check that predict "
        "uses what fit has learnt, and that both work on X and y of about the size 1.",
    )
    _check_own_function(f"{name}.predict", value, paths.states[1])


def _check_derivatives(name: str, basis: Any, z: Array, size: int) -> None:
    def table(axes: tuple[int, ...], z: Array) -> Array:
        return np.asarray(basis.derivative(z, axes) if axes else basis.features(z))

    dim = z.shape[-1]
    for axes in (*product(range(dim)), *product(range(dim), repeat=2)):
        label = f"{name}.derivative(z, {axes})"
        found = _check_function(label, partial(table, axes), z, (size,))
        _require(
            _close(found, _slopes(partial(table, axes[:-1]), z)[..., axes[-1]], _BY_DIFFERENCES),
            f"{label} disagrees with finite differences in {dim}-D. Differentiate with respect "
            "to z: fkrepro applies the scaling from x itself.",
        )
        if len(axes) == 1 and Offers.of(basis).differentiation:
            matrix = np.asarray(basis.differentiation(dim))[axes[0]]
            _require(
                _close(table((), z)[..., : matrix.shape[1]] @ matrix.T, found),
                f"{name}.differentiation({dim}) disagrees with {label}. Entry [j, k, l] is the "
                "coefficient of function l in the derivative of function k along axis j.",
            )


def _check_structure(name: str, space: Space, z: Array, coefficients: Array) -> None:
    def from_table(*axes: int) -> Array:
        return (coefficients[..., None, :] @ space.tabulate(z, axes))[..., 0, :]

    structure = space.evaluator
    if not isinstance(structure, StructuredEvaluator):
        raise AssertionError(f"{name} has only one of couplings and combination. Add the other.")
    pattern = [(j, k) for j, k in structure.pattern.T.tolist()]
    others = set(combinations(range(space.dim), 2)) - set(pattern)
    _require(
        len(pattern) + len(others) == space.dim * (space.dim + 1) // 2
        and not any(from_table(*pair).any() for pair in others),
        f"{name}.couplings({space.dim}) must list each pair j < k with a mixed derivative, once.",
    )
    gradient = np.stack([from_table(j) for j in range(space.dim)], axis=-1)
    expected = [from_table(), gradient, np.stack([from_table(*pair) for pair in pattern], axis=-1)]
    for order in range(3):
        found = structure.combination(z, coefficients, order)
        _require(
            len(found) > order and all(map(_close, found, expected)),
            f"{name}.combination(z, coefficients, {order}) disagrees with features and derivative "
            f"in {space.dim}-D. Return the value, the gradient, and the Hessian's diagonal "
            "followed by its entries at the couplings.",
        )
    v = z[::-1]
    _require(
        _close((coefficients[..., None, :] @ structure.slopes(z, v))[..., 0, :], dot(gradient, v)),
        f"{name}.slope(z, v) disagrees with derivative in {space.dim}-D. Return the sum over the "
        "axes j of v[..., j] times each function's derivative along j.",
    )
    if space.offers.expectation:
        _check_expectation(name, structure, z, coefficients)


def _check_expectation(
    name: str, structure: StructuredEvaluator, z: Array, coefficients: Array
) -> None:
    """Against Gauss-Hermite, for small noise that comes from two sources."""
    spread = seeds.generator(0, "check_basis").uniform(-_NOISE, _NOISE, (z.shape[-1], 2))
    nodes, weights = gauss_hermite(2, 20)
    values = [structure.combination(z + spread @ w, coefficients, 0)[0] for w in nodes]
    here, (j, k) = structure.combination(z, coefficients, 0)[0], structure.pattern
    found = structure.expectation(z, coefficients, (spread @ spread.T)[None, j, k])
    change = np.tensordot(weights, values, axes=1) - here
    _require(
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
    _require(
        _close(larger[..., : smaller.shape[-1]], smaller),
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
    _require(
        _close(rows @ np.linalg.lstsq(rows, ones, rcond=None)[0], ones, _BY_DIFFERENCES)
        or not _close(plain, ones[: len(z)]),
        f"{name}.penalty_matrix({space.dim}) penalises the constant function, so every step would "
        "shrink the value. Make its row and its column zero.",
    )


def _check_span(name: str, basis: Basis, degree: int, z: Array) -> None:
    polynomial = (0.3 + z @ np.linspace(0.5, 1, z.shape[-1])) ** degree
    design = basis.features(z)
    _require(
        _close(design @ np.linalg.lstsq(design, polynomial, rcond=None)[0], polynomial),
        f"{name} declares exact_degree={degree}, but cannot fit a polynomial of that degree in "
        f"{z.shape[-1]}-D. Add the missing functions, or lower the declaration.",
    )


def check_problem(
    problem: Problem, truth: GroundTruth | None = None, *, tolerance: float = 0.02
) -> None:
    """Check the shapes, batching, determinism and untouched inputs of the problem's functions.

    Every problem is vetted in this way on first use. Here, what would only warn there fails.

    Args:
        problem: The problem.
        truth: Its ground truth, if that is to be checked too: V_N must be g, and rollouts of
            the policy must cost V₀(x₀).
        tolerance: The relative gap allowed beyond sampling error. A value that is exact only
            in continuous time leaves one of order Δt.

    Example:
        >>> from fkrepro.testing import check_problem
        >>> check_problem(fk.make_problem("cartpole_swingup"))
    """
    with _failing_as_assertion("The problem"):
        problem = vetted_problem(problem)
        _require_none(problem_faults(problem))
        x, u = probe_points(problem, (5, 7), wide=False)
        for i in (0, problem.steps - 1):
            require_defined(problem, i, x, u)
        for name, drift in problem.sampling_drifts.items():
            _check_sampling_drift(name, drift, x[0])
        if truth is not None:
            _check_truth(problem, truth, x, tolerance)
    _check_travels("The problem", problem)


def _check_sampling_drift(name: str, drift: SamplingDrift, x: Array) -> None:
    x.setflags(write=False)
    with _failing_as_assertion(f"The sampling drift {name!r}"):
        first, second = (np.asarray(drift(0.0, x, seeds.generator(0))) for _ in range(2))
    _require(
        first.shape in (x.shape, x.shape[-1:]) and np.isfinite(first).all(),
        f"The sampling drift {name!r} must return finite rates of the shape of x.",
    )
    _require(
        np.array_equal(first, second),
        f"The sampling drift {name!r} is not deterministic. Draw only from its argument rng.",
    )


def _check_truth(problem: Problem, truth: GroundTruth, x: Array, tolerance: float) -> None:
    _check_function("truth.policy", partial(truth.policy, 0), x[:2, :2], (problem.control_dim,))
    final = _check_function("truth.value", partial(truth.value, problem.steps), x, ())
    _require(
        _close(final, problem.terminal_value(x), _SINGLE_PRECISION),
        "truth.value(N, x) is not the terminal cost. Its first argument is a step, not a time.",
    )
    costs = sample_paths(problem, truth.policy, samples=_ROLLOUTS).costs.sum(axis=0)
    value = optimum(problem, truth)
    _require(
        abs(costs.mean() - value)
        <= _STANDARD_ERRORS * costs.std() / _ROLLOUTS**0.5 + tolerance * abs(value),
        f"truth.value at the start is {value:.6g}, but rollouts of truth.policy cost "
        f"{costs.mean():.6g}. Check both against the problem, or raise tolerance if Δt is coarse.",
    )


def _require(condition: object, message: str) -> None:
    """An assertion that ``python -O`` keeps."""
    if not condition:
        raise AssertionError(message)


def _close(a: ArrayLike, b: ArrayLike, tolerance: float = 10 * ROUND_OFF) -> bool:
    """Whether the arrays agree, relative to the largest entry."""
    a, b = np.asarray(a), np.asarray(b)
    return a.shape == b.shape and bool(np.abs(a - b).max() <= tolerance * (1 + np.abs(b).max()))


@contextmanager
def _failing_as_assertion(name: str) -> Iterator[None]:
    """Report whatever goes wrong inside as a failed check."""
    try:
        yield
    except AssertionError:
        raise
    except Exception as error:
        if "read-only" in str(error):
            raise AssertionError(in_place_message(name)) from error
        raise AssertionError(f"{name}: {describe(error)}") from error


def _require_none(faults: Iterable[Fault]) -> None:
    """Here a fault fails even if first use would only warn of it."""
    for fault in faults:
        raise AssertionError(fault.message)


def _check_function(
    name: str, function: Callable[..., ArrayLike], points: Array, tail: tuple[int, ...]
) -> Array:
    """Check a function that gives the shape ``tail`` for each of ``points``. Returns its result."""

    def call(points: Array) -> Array:
        with _failing_as_assertion(f"{name}, on points of the shape {points.shape}"):
            result = np.array(function(points), dtype=float)
        shape = (*points.shape[:-1], *tail)
        _require(
            result.shape in (shape, tail),
            f"{name} returned the shape {result.shape} for points of the shape "
            f"{points.shape}. Make it return {shape}, and index with x[..., 0].",
        )
        _require(np.isfinite(result).all(), f"{name} returned NaN or infinity. Make it finite.")
        return np.broadcast_to(result, shape)

    _require_none(row_faults(name, call, [points]))
    return call(points.copy())


def _check_travels(name: str, plugin: object) -> None:
    """Worker processes get their plugins by pickle."""
    with _failing_as_assertion(f"{name} cannot be sent to workers. Keep files and locks out of it"):
        pickle.loads(pickling.dumps(plugin))


def _random_problem(dim: int) -> LinearQuadratic:
    rng, identity = seeds.generator(0, "check_estimator", dim), np.eye(dim)
    return linear_quadratic(
        x0=rng.normal(size=dim),
        horizon=0.4,
        steps=4,
        A=rng.normal(size=(dim, dim)),
        B=rng.normal(size=(dim, 2)),
        sigma=identity + rng.uniform(-0.3, 0.3, (dim, dim)),
        Q=identity,
        R=np.eye(2),
        Qf=np.diag(np.arange(1.0, dim + 1)),
        suboptimal_gain=rng.normal(size=(2, dim)),
    )


def _check_own_function(name: str, value: ValueFunction, x: Array) -> None:
    """If Ṽ₁ is a user's function, check it at the states ``x``, and all that it offers."""
    fit = value.fits[1]
    if not isinstance(fit, FunctionFit):
        return
    function, x = fit.functions[0, 0], x[:_OWN_POINTS]
    offers = {m for m in ("gradient", "hessian", "expectation") if getattr(function, m, None)}
    faults = row_faults(name, partial(value, 1), [x], tolerated=_OWN_PRECISION)
    _require_none(fault for fault in faults if fault.is_certain)
    gradient, hessian = gradient_and_hessian(partial(value, 1), x, np.full_like(x, _LONG_STEP))
    spread = _WIDE_NOISE * np.tri(x.shape[1])
    expected = {
        "gradient": (value.gradient(1, x), gradient),
        "hessian": (value.hessian(1, x), hessian),
        "expectation": (
            value.at_step(1).expectation(x, spread) - value(1, x),
            mean_around(partial(value, 1), x, spread) - value(1, x),
        ),
    }
    for method in sorted(offers):
        found, wanted = expected[method]
        _require(
            np.abs(found - wanted).max() <= _BY_LONG_STEPS * np.abs(wanted).max() + _OWN_PRECISION,
            f"The {method} of {name} disagrees with its values in {x.shape[1]}-D. It must be with "
            "respect to the very points that the function gets.",
        )
