"""What a solver is asked to do and with which bases, and the checks before any long work."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fkrepro import validation
from fkrepro.core.backward import working_bytes
from fkrepro.core.control.best_control import check_declaration
from fkrepro.core.estimator import AnyEstimator
from fkrepro.core.fitting.basis import Basis, basis_size
from fkrepro.core.fitting.space import Space
from fkrepro.core.paths import path_bytes
from fkrepro.core.problem import Problem
from fkrepro.core.vetting.forgiving import Forgiving
from fkrepro.core.vetting.problem import require_defined
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array, spread_points
from fkrepro.registry.catalogue import built, default_registry
from fkrepro.registry.schema import Choice, is_by_name

Rule = Callable[[int, Array], Array]
"""A policy for states ``(count, n)``."""

# A policy uses the slope of a fit, which needs more samples than its value does.
_FEWEST_SAMPLES, _SAMPLES_PER_FUNCTION = 1024, 32

ONLY_BASES = (
    "solve stores its policy as the coefficients of a basis. For a policy from any other fit, use "
    "backward_pass and then taylor_q_policy."
)

BasisLabel = Mapping[str, Any]
"""``name``, which is ``None`` for a basis that is not registered, ``options`` and ``class``."""

# Given only a name, the default method goes up these degrees while a pass takes a few seconds.
_DEGREES, _MOST_FUNCTIONS = (2, 3, 4, 6, 8, 12), 90


@dataclass(frozen=True, eq=False)
class Task:
    """What a method may use.

    Attributes:
        spaces: A basis at one size, or at several that grow. `guarded` has only a user's.
        estimator: For on-policy passes.
        initial: The user's first policy.
        rollouts: Fresh paths that measure the result.
        selection: Shared paths on which candidates are compared.
    """

    problem: Problem
    spaces: Sequence[Space]
    estimator: AnyEstimator
    initial: Rule | None
    seed: int
    iterations: int
    rollouts: int
    selection: int = 4096

    def __post_init__(self) -> None:
        _check_memory(self.problem, self.spaces, self.rollouts)
        with np.errstate(all="ignore"):
            _check_functions(self.problem)
            check_declaration(self.problem)
            for space in self.spaces:
                _check_basis(space)


def sample_count(space: Space) -> int:
    """How many samples a backward pass takes at each step."""
    return max(_FEWEST_SAMPLES, _SAMPLES_PER_FUNCTION * space.size)


def _check_memory(problem: Problem, spaces: Sequence[Space], rollouts: int) -> None:
    paths = path_bytes(problem, _FEWEST_SAMPLES)
    validation.require_memory(paths, f"steps={problem.steps}", "Use fewer steps.")
    for space in spaces:
        count, what = sample_count(space), f"A basis of {space.size} functions"
        needed = path_bytes(problem, count) + working_bytes(space, count)
        validation.require_memory(needed, what, "Use a smaller basis or fewer steps.")
    functions = max((space.size for space in spaces), default=0)
    for_each_path = 2 * functions + 16 * (problem.state_dim + problem.control_dim)
    validation.require_memory(8 * rollouts * for_each_path, f"rollouts={rollouts}", "Use fewer.")


def _check_basis(space: Space) -> None:
    if space.is_regressor:
        raise FkreproError(f"basis= is a regressor. {ONLY_BASES}")
    if not np.isfinite(space.tabulate(spread_points(16, space.dim))).all():
        raise FkreproError(
            f"{type(space.basis).__name__}.features returned NaN or infinity. "
            "Make it finite on [-1, 1]ⁿ."
        )


def _check_functions(problem: Problem) -> None:
    """Later on, NaN counts as an escape. At x₀ it can only be a mistake, so name it."""
    x, (low, high) = np.tile(problem.x0, (2, 1)), problem.control_bounds
    # The control stays clear of its bounds, where a cost may have a pole.
    span = np.where(np.isfinite(high - low), high - low, 2.0)
    u = np.clip(0.0, low + span / 4, high - span / 4)
    for i in range(problem.steps):
        require_defined(problem, i, x, u)


def spaces_for(method: str, given: Any, problem: Problem) -> dict[Space, BasisLabel]:
    """Given a name alone, we choose degrees that grow. The paper's methods use one."""
    dim, forgiving = problem.state_dim, Forgiving(problem)
    if method == "guarded" and given is None:
        return {}  # it builds its own splines
    if given is not None and not is_by_name(given):
        return {Space(given, dim, problem=forgiving): label_of(given)}
    choices = [named := Choice.of("basis", given or "chebyshev")]
    if not named.options and "degree" in default_registry().find("basis", named.name).options:
        degrees = _DEGREES if method == "guarded" else (4 if dim <= 2 else 2,)
        choices = [Choice(named.name, {"degree": degree}) for degree in degrees]
    spaces: dict[Space, BasisLabel] = {}
    for choice in choices:
        basis = built("basis", choice)
        if spaces and basis_size(basis, dim) > _MOST_FUNCTIONS:
            break
        spaces[Space(basis, dim, problem=forgiving)] = label_of(basis, choice)
    return spaces


def label_of(basis: Basis, choice: Choice | None = None) -> BasisLabel:
    """Without the ``choice`` that built it, its attributes may still give its options away."""
    for entry in default_registry().entries:
        if not choice and entry.kind == "basis" and entry.factory is type(basis):
            found = {key: getattr(basis, key, None) for key in entry.options}
            if all(isinstance(value, int | float | str | tuple) for value in found.values()):
                choice = Choice(entry.name, found)
    name, options = (choice.name, choice.options) if choice else (None, {})
    return {"name": name, "options": options, "class": type(basis).__name__}
