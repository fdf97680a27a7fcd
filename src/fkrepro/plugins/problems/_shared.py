"""What the built-in problems share: defaults from ``conf/problem``, and their common parts."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial, update_wrapper
from importlib.resources import files
from inspect import Parameter, Signature

import numpy as np
import yaml
from numpy.typing import ArrayLike

from fkrepro.core.problem import Problem
from fkrepro.numerics.arrays import Array, dot, transform

ProblemFactory = Callable[..., Problem]


def configured(*factories: ProblemFactory) -> dict[str, ProblemFactory]:
    """Return the ``factories`` by name, each with the defaults in its ``conf/problem`` file."""
    return {factory.__name__: _with_config_defaults(factory) for factory in factories}


@cache  # every registry asks again, and YAML is slow to parse
def _with_config_defaults(factory: ProblemFactory) -> ProblemFactory:
    """Return ``factory`` with the options and defaults of the config file that has its name."""
    path = files("fkrepro.conf") / "problem" / f"{factory.__name__}.yaml"
    defaults = yaml.safe_load(path.read_text(encoding="utf-8"))
    del defaults["name"]  # this key says which problem to build, and is no option of the factory
    return with_options(factory, defaults)


def with_options(
    factory: ProblemFactory, defaults: Mapping[str, object], required: Sequence[str] = ()
) -> ProblemFactory:
    """Return ``factory`` with ``defaults`` filled in, and a signature that lists every option.

    The registry reads a plugin's options from its signature, and cannot see those that ``factory``
    takes as ``**options``. So the new signature names each of ``required`` and ``defaults``.
    """
    parameters = [Parameter(name, Parameter.KEYWORD_ONLY) for name in required]
    for name, default in defaults.items():
        parameters.append(Parameter(name, Parameter.KEYWORD_ONLY, default=default))
    with_defaults = update_wrapper(partial(factory, **defaults), factory)
    # `inspect.signature` reads this attribute. Type checkers would refuse a plain assignment.
    vars(with_defaults)["__signature__"] = Signature(parameters)
    return with_defaults


def unbounded(control_dim: int) -> tuple[Array, Array]:
    """Return the ``control_bounds`` from -∞ to ∞, for each of ``control_dim`` controls."""
    high = np.full(control_dim, np.inf)
    return -high, high


def offer_zero_control(problem: Problem) -> None:
    """Give ``problem`` the sampling drift ``zero_control``, which is f(t, x, 0)."""
    problem.sampling_drifts["zero_control"] = partial(drift_under_feedback, problem, None)


def drift_under_feedback(
    problem: Problem, gain: Array | None, t: float, x: Array, rng: np.random.Generator
) -> ArrayLike:
    """Return f(t, x, u) for the feedback u = gain·x, or for u = 0 if ``gain`` is ``None``.

    With the first two arguments bound, this is a sampling drift. Every sampling drift is passed an
    ``rng``, which this one does not need. We look up ``problem.drift`` at each call, since the user
    may assign a new drift to the problem.
    """
    if gain is None:
        u = np.zeros_like(x, shape=(*x.shape[:-1], problem.control_dim))  # in x's memory layout
    else:
        u = transform(gain, x)
    rate: ArrayLike = problem.drift(t, x, u)
    return rate


def control_energy(t: float, x: Array, u: Array) -> Array:
    """Return the running cost ℓ = ‖u‖²/2."""
    return dot(u, u) / 2
