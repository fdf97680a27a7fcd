"""What a solver is asked to do, and the checks that refuse a bad request before any long work."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fkrepro.core import size
from fkrepro.core.control.best_control import check_declaration
from fkrepro.core.estimator import AnyEstimator
from fkrepro.core.fitting.space import Space
from fkrepro.core.problem import Problem
from fkrepro.core.vetting.problem import require_defined
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array, spread_points

UncheckedPolicy = Callable[[int, Array], Array]
"""A policy ``(i, x) -> u`` that takes only states ``(count, n)``, and does not check them."""

WHY_ONLY_BASES = (
    "solve stores its policy as the coefficients of a basis. For a policy from any other fit, use "
    "backward_pass and then taylor_q_policy."
)
"""The reason and the remedy, for an error that refuses a regressor or an estimator's own fit."""

# A policy uses the slope of a fit, which needs more samples than its value does.
_SAMPLES_PER_FUNCTION = 32
# Even a small basis gets this many, since the samples must also cover where the paths go.
_MIN_SAMPLES = 1024
# A rollout holds this many tables of the basis at once.
_TABLES_PER_ROLLOUT = 2
# It also holds about this many arrays of states, and as many of controls.
_ARRAYS_PER_ROLLOUT = 8
# A basis is tested at this many points before the search begins.
_TESTED_POINTS = 16


@dataclass(frozen=True, eq=False)
class Task:
    """A checked request to find a policy.

    Attributes:
        problem: The problem, without any pinned controls.
        spaces: A basis at one size, or at several that grow. It is empty if the default method
            is to build its own splines.
        estimator: The estimator for the backward passes of the paper's methods.
        initial: The user's first policy, if there is one.
        seed: The seed from which all random numbers derive.
        iterations: The most candidates to try.
        rollouts: The number of fresh paths that measure the result.
        selection_rollouts: The number of shared paths on which candidates are compared.
    """

    problem: Problem
    spaces: Sequence[Space]
    estimator: AnyEstimator
    initial: UncheckedPolicy | None
    seed: int
    iterations: int
    rollouts: int
    selection_rollouts: int = 4096

    def __post_init__(self) -> None:
        """Refuse a request that needs too much memory, or whose problem or basis is faulty."""
        self._require_size()
        with np.errstate(all="ignore"):
            _check_functions(self.problem)
            check_declaration(self.problem)  # raises if control_affine=True is plainly false
            for space in self.spaces:
                _check_basis(space)

    def _require_size(self) -> None:
        """Raise if the paths, a backward pass or the rollouts would take too much memory or time.

        Each ``size.of_...`` estimates both, and its ``require`` raises with this cause and remedy.
        """
        problem = self.problem
        size.of_paths(problem, _MIN_SAMPLES).require(
            f"A search over steps={problem.steps} and {problem.state_dim} states",
            "Use fewer steps.",
        )
        for space in self.spaces:
            samples = sample_count(space)
            paths = size.of_paths(problem, samples)
            fit = size.of_backward_pass(problem, space, samples)
            (paths + fit).require(
                f"A basis of {space.size} functions", "Use a smaller basis or fewer steps."
            )

        functions = max((space.size for space in self.spaces), default=0)
        variables = problem.state_dim + problem.control_dim
        numbers_per_path = _TABLES_PER_ROLLOUT * functions + _ARRAYS_PER_ROLLOUT * variables
        policy = size.of_floats(self.rollouts * numbers_per_path)
        rollouts = size.of_walk(problem, self.rollouts)
        (rollouts + policy).require(f"rollouts={self.rollouts}", "Use fewer.")


def sample_count(space: Space) -> int:
    """Return how many samples a backward pass on this basis takes at each step."""
    return max(_MIN_SAMPLES, _SAMPLES_PER_FUNCTION * space.size)


def draw_seed(rng: np.random.Generator) -> int:
    """Draw a seed from ``rng``, for a function that takes a seed and not a generator."""
    return int(rng.integers(2**62))


def _check_basis(space: Space) -> None:
    """Refuse a regressor, and a basis whose functions are not finite on [-1, 1]ⁿ."""
    if space.is_regressor:
        raise FkreproError(f"basis= is a regressor. {WHY_ONLY_BASES}")
    if not np.isfinite(space.tabulate(spread_points(_TESTED_POINTS, space.dim))).all():
        raise FkreproError(
            f"{type(space.basis).__name__}.features returned NaN or infinity. "
            "Make it finite on [-1, 1]ⁿ."
        )


def _check_functions(problem: Problem) -> None:
    """Refuse a problem whose functions are not defined at x₀, at any of its steps.

    The search takes a NaN for a path that has gone too far out. At x₀ it can only be a mistake.
    """
    x = np.tile(problem.x0, (2, 1))  # two rows, since the search calls the functions on batches
    low, high = problem.control_bounds
    # A cost may have a pole at a bound, so the control stays a quarter of its span away. An
    # infinite span counts as that of [-1, 1].
    span = np.where(np.isfinite(high - low), high - low, 2.0)
    u = np.clip(0.0, low + span / 4, high - span / 4)
    for i in range(problem.steps):
        require_defined(problem, i, x, u)
