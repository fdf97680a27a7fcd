"""What the built-in problems are made of. They take their defaults from ``conf/problem``."""

from collections.abc import Callable, Sequence
from functools import cache, partial, update_wrapper
from importlib.resources import files
from inspect import Parameter, Signature
from typing import Any, TypeVar

import numpy as np
import yaml
from numpy.typing import ArrayLike

from fkrepro.core.problem import Problem
from fkrepro.numerics.arrays import Array, dot, transform

Drift = Callable[[float, Array, Array], Array]
Factory = Callable[..., Problem]
AnyProblem = TypeVar("AnyProblem", bound=Problem)


@cache  # every registry asks again, and YAML is slow to parse
def with_defaults(factory: Factory) -> Factory:
    """``factory`` with the options of the config file that has its name."""
    path = files("fkrepro.conf") / "problem" / f"{factory.__name__}.yaml"
    options = yaml.safe_load(path.read_text(encoding="utf-8"))
    del options["name"]
    return with_options(factory, options)


def with_options(factory: Factory, defaults: dict[str, Any], needed: Sequence[str] = ()) -> Factory:
    """A factory names the options that it uses, and passes the ``others`` on. This lists all."""
    options = dict.fromkeys(needed, Parameter.empty) | defaults
    listed = [Parameter(key, Parameter.KEYWORD_ONLY, default=d) for key, d in options.items()]
    bound = update_wrapper(partial(factory, **defaults), factory)
    vars(bound)["__signature__"] = Signature(listed)
    return bound


def unbounded(drift: Drift, controls: int) -> dict[str, Any]:
    """The arguments of `Problem` for a control-affine ``drift`` with unbounded controls."""
    high = np.full(controls, np.inf)
    return {"drift": drift, "control_bounds": (-high, high), "control_affine": True}


def with_zero_control(problem: AnyProblem) -> AnyProblem:
    """``problem``, which now offers the sampling drift f(t, x, 0)."""
    problem.sampling_drifts["zero_control"] = partial(under_feedback, problem, None)
    return problem


def under_feedback(
    problem: Problem, gain: Array | None, t: float, x: Array, _: np.random.Generator
) -> ArrayLike:
    """f(t, x, gain·x). It asks the problem each time, so that it follows a new drift."""
    u = np.zeros_like(x, shape=(*x.shape[:-1], problem.control_dim))
    u = u if gain is None else transform(gain, x)
    rate: ArrayLike = problem.drift(t, x, u)
    return rate


def control_energy(t: float, x: Array, u: Array) -> Array:
    """ℓ = ‖u‖²/2."""
    return dot(u, u) / 2
