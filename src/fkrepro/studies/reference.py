"""What errors are compared with: the best fit and, where there is no ground truth, rollouts.

The reference gives the true values on a region, which is a set of states at each measured step.
Without a ground truth, the true value of a state is the mean cost of a policy's rollouts from it.
The best fit regresses the true values on the basis, so its error is that of the basis alone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fkrepro.core import size
from fkrepro.core.accuracy import visited_states
from fkrepro.core.estimator import AnyEstimator
from fkrepro.core.fitting.basis import REGRESSOR_SIZE
from fkrepro.core.interfaces import Policy
from fkrepro.core.paths import walk
from fkrepro.core.problem import Problem
from fkrepro.core.region import (
    Region,
    TrueValue,
    equal_weights,
    every_step,
    region_of,
    stored_points,
)
from fkrepro.core.step import Step
from fkrepro.core.vetting.calls import true_value
from fkrepro.core.vetting.fair_play import truth_allowed
from fkrepro.errors import DivergenceError, FkreproError
from fkrepro.execution.checkpoints import Arrays
from fkrepro.execution.engine import Engine
from fkrepro.numerics.arrays import Array
from fkrepro.policy_value import Fits, fitting_size, quietest_fits, remaining_costs
from fkrepro.runtime import seeds
from fkrepro.runtime.process import one_blas_thread

REGION_PATHS = 250
"""The default number of states at each measured step."""

ROLLOUTS = 16
"""The default number of rollouts from each of those states."""

FEWEST_PATHS = 3
"""The jackknife leaves out a state, and the RAE of the others needs two to have a spread."""

# An error changes slowly from step to step, so this many steps stand for all.
_MEASURED_STEPS = 8
# A least-squares fit on this many states for each function flatters itself by up to 30%.
_STATES_PER_FUNCTION = 2
# Paths in one piece of work: enough to hide Python's overhead.
_BLOCK_PATHS = 2000


@dataclass(frozen=True)
class Block:
    """One piece of work: the ``rollouts`` with these numbers, from each state of one ``step``."""

    step: int
    rollouts: range

    def __str__(self) -> str:
        return f"the rollouts {self.rollouts[0]}..{self.rollouts[-1]} from step {self.step}"


def rollout_region(
    problem: Problem,
    policy: Policy,
    engine: Engine,
    *,
    paths: int = REGION_PATHS,
    rollouts: int = ROLLOUTS,
    seed: int = 0,
    title: str = "reference",
    steps: Sequence[int] | None = None,
    with_start: bool = False,
) -> Region:
    """Return a region on the policy's own paths, whose true values are mean costs of rollouts.

    Args:
        problem: The dynamics and the costs.
        policy: The policy whose value is the reference.
        engine: Where the rollouts run.
        paths: The number of states at each measured step.
        rollouts: The number of rollouts from each state.
        seed: Fixes the states and the rollouts.
        title: What the progress bar and the checkpoints call this work.
        steps: The steps to measure, in rising order. By default, those of `measured_steps`.
        with_start: Whether the region is to know V₀(x₀) too.
    """
    weights = measured_steps(problem.steps) if steps is None else equal_weights(steps)
    with one_blas_thread():
        visited = visited_states(problem, policy, list(weights), paths=paths, seed=seed)
        states = dict(zip(weights, visited, strict=True))
        # A fit of the policy's value, which lowers the rollouts' noise as a control variate.
        fits = quietest_fits(problem, policy, seed)
    if with_start:
        # Step 0 is rolled out like the others, with x₀ as the state of every path.
        states[0] = np.tile(problem.x0, (paths, 1))

    # A piece of work is one range of the rollouts, from all states of one step.
    rollouts_per_block = max(1, _BLOCK_PATHS // paths)
    all_rollouts = range(rollouts)
    ranges = [
        all_rollouts[first : first + rollouts_per_block]
        for first in all_rollouts[::rollouts_per_block]
    ]
    blocks = [Block(i, rollout_range) for i in states for rollout_range in ranges]
    work = partial(_block_costs, problem, policy, fits, states, seed=seed)
    results = engine.run_pieces(work, blocks, title)

    def costs_from(i: int) -> Array:
        """Return the costs from the states of step i, as ``(rollouts, paths)``."""
        blocks_of_step = [block for block in blocks if block.step == i]
        return np.concatenate([results[block]["costs"] for block in blocks_of_step])

    costs = np.array([costs_from(i) for i in weights])  # (steps, rollouts, paths)
    points = [stored_points(states[i]) for i in weights]
    values = costs.mean(axis=1)  # over the rollouts
    region = region_of(points, values, weights, noise=_error_of_means(costs))
    if not with_start:
        return region
    from_x0 = costs_from(0)
    two_standard_errors = 2 * from_x0.std() / from_x0.size**0.5
    return region.with_start(problem.x0, from_x0.mean(), two_standard_errors)


def require_size(problem: Problem, engine: Engine, *, paths: int, rollouts: int) -> None:
    """Raise if ``rollouts`` from each of ``paths`` states at each measured step would not fit.

    The limits are on memory and on time. The estimate includes the fit of the control variate.
    """
    # `rollout_region` holds the costs by block, then in one array, and then split into halves.
    copies = 3
    costs = size.of_floats(copies * _MEASURED_STEPS * paths * rollouts)
    # A walk is one simulation of all the paths over the whole horizon. Each measured step needs
    # ``rollouts`` of them, one after another, but they cover only half of the horizon on average.
    measured_step_count = min(_MEASURED_STEPS, problem.steps)
    whole_walks = rollouts * measured_step_count // 2
    walks = size.of_walk(problem, paths).repeated(whole_walks)
    (costs + walks + fitting_size(problem)).require(
        f"A reference of rollouts={rollouts} from region_paths={paths} over steps={problem.steps}",
        "Use fewer of one of these.",
        processes=engine.most_processes,
    )


def require_enough_states_for_best_fit(basis_sizes: Sequence[int], state_count: int) -> None:
    """Raise if a basis of one of these sizes would overfit a reference with so few states.

    Where the true values come from rollouts, the estimator ``best_fit`` is fitted and scored on the
    same states, so its error could be too low. A basis needs a few states for each function. A
    regressor can memorise any number of them, and is always refused.
    """
    enough_states = _STATES_PER_FUNCTION * max(basis_sizes)
    has_regressor = REGRESSOR_SIZE in basis_sizes
    if has_regressor or state_count < enough_states:
        alternative = "" if has_regressor else f", or use region_paths={enough_states}"
        raise FkreproError(
            f"With policy=, best_fit is a regression on the reference's {state_count} states, "
            "which a regressor or so large a basis would memorise. "
            f"Leave best_fit out{alternative}."
        )


def measured_steps(steps: int) -> dict[int, float]:
    """Choose a few of the steps 1…``steps`` at which to measure an error, and return their weights.

    The weighted sum of the errors at these steps approximates the mean over all steps. We cut
    1…``steps`` into parts, which are shortest at both ends, where an error changes fastest. The
    middle step of each part is measured, and its weight is that part's share of all steps.
    """
    if steps <= _MEASURED_STEPS:
        return every_step(steps)
    # Each part gets one step, and the spare steps are divided at Chebyshev's points in (0, 1).
    angles = np.linspace(0, np.pi, _MEASURED_STEPS + 1)[1:-1]
    cuts = (1 - np.cos(angles)) / 2
    spare_steps = steps - _MEASURED_STEPS
    # The middle cut falls on a whole or a half step, where round-off could tip a plain floor or a
    # rounding either way. So we add a quarter, and then round down.
    spare_before_cuts = np.floor(cuts * spare_steps + 0.25)
    parts_before_cuts = np.arange(1, _MEASURED_STEPS)
    ends = parts_before_cuts + spare_before_cuts  # the last step of each part but the final one
    parts = np.split(np.arange(1, steps + 1), ends.astype(int))
    weights = {}
    for part in parts:
        middle_step = int(part[(len(part) - 1) // 2])
        weights[middle_step] = len(part) / steps
    return weights


def _block_costs(
    problem: Problem,
    policy: Policy,
    fits: Fits,
    states: Mapping[int, Array],
    block: Block,
    *,
    seed: int,
) -> Arrays:
    """Roll out ``policy`` from every state of one time step to the horizon, and return the costs.

    ``block`` gives that step and the numbers of the rollouts, and ``states`` the states at each
    step. ``fits`` of the policy's value lower the noise as a control variate. The result has the
    one array ``costs``, as ``(rollouts, states)``. Raise if a cost is not finite.
    """
    i = block.step
    starts = np.tile(states[i], (len(block.rollouts), 1))  # (rollouts·states, n)
    if i == problem.steps:
        costs = problem.terminal_value(starts)
    else:
        noise_seed = seeds.derive_seed(seed, "reference", i, block.rollouts[0])
        transitions = walk(
            problem,
            policy,
            drift=None,
            samples=len(starts),
            trial_seeds=[noise_seed],
            first=i,
            start=starts,
        )
        costs = remaining_costs(problem, transitions, fits)
    if not np.isfinite(costs).all():
        raise DivergenceError("A rollout's cost is not finite. Give a policy that holds the paths.")
    return {"costs": costs.reshape(len(block.rollouts), -1)}


def _error_of_means(costs: Array) -> Array:
    """Estimate the error of each state's mean cost, and return its absolute sum at each step.

    ``costs`` is ``(steps, rollouts, states)``. We split the rollouts into halves of a and b. The
    means of the halves differ with the variance σ²(a + b)/ab, and the mean of all has the variance
    σ²/(a + b). So the error of that mean is √(ab)/(a + b) times the distance between the two.
    """
    first_half, second_half = np.array_split(costs, 2, axis=1)
    a = first_half.shape[1]
    b = second_half.shape[1]
    difference = first_half.mean(axis=1) - second_half.mean(axis=1)  # (steps, states)
    distance = np.abs(difference).sum(axis=1)  # Σ over the states
    error: Array = distance * np.sqrt(a * b) / (a + b)
    return error


@dataclass(frozen=True)
class BestFit:
    """The estimator whose targets are the true values, Ŷᵢ = V*ᵢ(Xᵢ), so that only the basis errs.

    It is listed among the estimators without a ``truth``, and `with_truth` supplies that.
    """

    truth: TrueValue | None = None
    label = "Best fit"

    def __deepcopy__(self, _: object) -> "BestFit":
        """Return this very object, since it never changes and its truth can be large."""
        return self

    def targets(self, step: Step) -> Array:
        """Return the true values V*ᵢ at the step's samples, as the targets of the regression."""
        assert self.truth is not None  # `with_truth` supplies it before any pass
        with truth_allowed():  # the leaderboard forbids the ground truth to all other estimators
            return true_value(self.truth, step.index, step.x)


def with_truth(
    estimators: Mapping[str, AnyEstimator], truth: TrueValue | None
) -> dict[str, AnyEstimator]:
    """Return the ``estimators``, with any `BestFit` among them given the true value to regress.

    If ``truth`` is ``None``, the best fit cannot run, and is left out.
    """
    runnable: dict[str, AnyEstimator] = {}
    for name, estimator in estimators.items():
        if not isinstance(estimator, BestFit):
            runnable[name] = estimator
        elif truth is not None:
            runnable[name] = BestFit(truth)
    return runnable
