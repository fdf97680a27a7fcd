"""Checks that apply to every kind of plugin."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fkrepro.core.fitting.functions import FunctionFit
from fkrepro.core.fitting.value import ValueFunction
from fkrepro.core.linear_quadratic import LinearQuadratic
from fkrepro.core.vetting.calls import in_place_message
from fkrepro.core.vetting.faults import Fault, row_faults
from fkrepro.errors import describe
from fkrepro.numerics.arrays import ROUND_OFF, Array
from fkrepro.numerics.differences import gradient_and_hessian
from fkrepro.numerics.quadrature import mean_around
from fkrepro.plugins.problems.paper import linear_quadratic
from fkrepro.runtime import pickling, seeds

# A user's function may compute in single precision. So its differences take a long step, and may
# miss by this share. Its mean is checked under noise of this deviation.
_POINTS, _STEP, _BY_DIFFERENCES, _NOISE = 9, 0.03, 0.05, 0.1
_SINGLE_PRECISION = 1e-4


def require(condition: object, message: str) -> None:
    """An assertion that ``python -O`` keeps."""
    if not condition:
        raise AssertionError(message)


def close(a: ArrayLike, b: ArrayLike, tolerance: float = 10 * ROUND_OFF) -> bool:
    """Whether the arrays agree, relative to the largest entry."""
    a, b = np.asarray(a), np.asarray(b)
    return a.shape == b.shape and bool(np.abs(a - b).max() <= tolerance * (1 + np.abs(b).max()))


@contextmanager
def failing_as_assertion(name: str) -> Iterator[None]:
    """Report whatever goes wrong inside as a failed check."""
    try:
        yield
    except AssertionError:
        raise
    except Exception as error:
        if "read-only" in str(error):
            raise AssertionError(in_place_message(name)) from error
        raise AssertionError(f"{name}: {describe(error)}") from error


def require_none(faults: Iterable[Fault]) -> None:
    """Here a fault fails even if first use would only warn of it."""
    for fault in faults:
        raise AssertionError(fault.message)


def check_function(
    name: str, function: Callable[..., ArrayLike], points: Array, tail: tuple[int, ...]
) -> Array:
    """Check a function that gives the shape ``tail`` for each of ``points``. Returns its result."""

    def call(points: Array) -> Array:
        with failing_as_assertion(f"{name}, on points of the shape {points.shape}"):
            result = np.array(function(points), dtype=float)
        shape = (*points.shape[:-1], *tail)
        require(
            result.shape in (shape, tail),
            f"{name} returned the shape {result.shape} for points of the shape "
            f"{points.shape}. Make it return {shape}, and index with x[..., 0].",
        )
        require(np.isfinite(result).all(), f"{name} returned NaN or infinity. Make it finite.")
        return np.broadcast_to(result, shape)

    require_none(row_faults(name, call, [points]))
    return call(points.copy())


def check_travels(name: str, plugin: object) -> None:
    """Worker processes get their plugins by pickle."""
    with failing_as_assertion(f"{name} cannot be sent to workers. Keep files and locks out of it"):
        pickle.loads(pickling.dumps(plugin))


def random_problem(dim: int) -> LinearQuadratic:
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


def check_own_function(name: str, value: ValueFunction, x: Array) -> None:
    """If Ṽ₁ is a user's function, check it at the states ``x``, and all that it offers."""
    fit = value._fits[1]
    if not isinstance(fit, FunctionFit):
        return
    function, x = fit.functions[0, 0], x[:_POINTS]
    offers = {m for m in ("gradient", "hessian", "expectation") if getattr(function, m, None)}
    faults = row_faults(name, partial(value, 1), [x], tolerated=_SINGLE_PRECISION)
    require_none(fault for fault in faults if fault.is_certain)
    gradient, hessian = gradient_and_hessian(partial(value, 1), x, np.full_like(x, _STEP))
    spread = _NOISE * np.tri(x.shape[1])
    expected = {
        "gradient": (value.gradient(1, x), gradient),
        "hessian": (value.hessian(1, x), hessian),
        "expectation": (
            value._of_step(1).expectation(x, spread) - value(1, x),
            mean_around(partial(value, 1), x, spread) - value(1, x),
        ),
    }
    for method in sorted(offers):
        found, wanted = expected[method]
        require(
            np.abs(found - wanted).max()
            <= _BY_DIFFERENCES * np.abs(wanted).max() + _SINGLE_PRECISION,
            f"The {method} of {name} disagrees with its values in {x.shape[1]}-D. It must be with "
            "respect to the very points that the function gets.",
        )
