"""What errors are held against: the best fit and, where there is no ground truth, rollouts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fkrepro import validation
from fkrepro.core.accuracy import ConfidenceRegion, Start, every_step, region_of, visited_states
from fkrepro.core.estimator import AnyEstimator
from fkrepro.core.interfaces import Policy
from fkrepro.core.paths import walk
from fkrepro.core.problem import Problem
from fkrepro.core.step import Step
from fkrepro.core.vetting.calls import true_value
from fkrepro.core.vetting.fair_play import truth_allowed
from fkrepro.errors import DivergenceError, FkreproError
from fkrepro.execution.checkpoints import Arrays
from fkrepro.execution.engine import Engine
from fkrepro.numerics.arrays import Array
from fkrepro.policy_value import Fits, fitting_bytes, quietest_fits, remaining_costs
from fkrepro.runtime import seeds
from fkrepro.runtime.process import one_blas_thread

REGION_PATHS, ROLLOUTS = 250, 16
"""The default number of states at each step, and of rollouts from each state."""

# An error changes slowly from step to step, so this many steps stand for all.
_MEASURED_STEPS = 8
# A least-squares fit on this many states for each function flatters itself by up to 30%.
_STATES_PER_FUNCTION = 2
# Paths in one piece of work: enough to hide Python's overhead.
_BLOCK_PATHS = 2000


@dataclass(frozen=True)
class Block:
    """These ``rollouts`` from each state of one step."""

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
    grids: Sequence[int] = (),
    with_start: bool = False,
) -> ConfidenceRegion:
    """The states of the policy's own paths at a few steps, and the mean cost from each on.

    It also knows the steps that each of the coarser ``grids`` needs and, ``with_start``, V₀(x₀).
    """
    coarse = {problem.steps // grid * i for grid in grids for i in measured_steps(grid)}
    steps = dict.fromkeys(sorted(coarse), 0.0) or measured_steps(problem.steps)
    with one_blas_thread():
        visited = visited_states(problem, policy, paths, seed, kept=len(steps))
        states = {i: x for i, x in enumerate(visited, start=1) if i in steps}
        fits = quietest_fits(problem, policy, seed)
    width = max(1, _BLOCK_PATHS // paths)
    shares = [range(first, min(first + width, rollouts)) for first in range(0, rollouts, width)]
    starts = states | ({0: np.tile(problem.x0, (paths, 1))} if with_start else {})
    blocks = [Block(i, share) for i in starts for share in shares]
    work = partial(_costs, problem, policy, fits, starts, seed)
    done = engine.run_pieces(work, blocks, title)
    costs = np.concatenate([arrays["costs"] for arrays in done.values()])
    later, from_x0 = np.split(costs.reshape(len(starts), rollouts, paths), [len(steps)])
    region = region_of(list(states.values()).__getitem__, later.mean(axis=1), steps, _noise(later))
    if not with_start:
        return region
    two_errors = 2 * from_x0.std() / from_x0.size**0.5 / (abs(from_x0.mean()) or 1)
    return replace(region, _start=Start(problem.x0, from_x0.mean(), two_errors))


def require_memory(problem: Problem, paths: int = REGION_PATHS, rollouts: int = ROLLOUTS) -> None:
    """Refuse a reference that cannot fit, before any work."""
    costs = 3 * 8 * _MEASURED_STEPS * paths * rollouts  # in pieces, joined, and in two halves
    validation.require_memory(
        costs + fitting_bytes(problem),
        f"A reference of rollouts={rollouts} from region_paths={paths} over steps={problem.steps}",
        "Use fewer of one of these.",
    )


def require_best_fit(sizes: Sequence[int], paths: int = REGION_PATHS) -> None:
    """With rollouts, the best fit is scored on its own states. So it must not memorise them."""
    if 0 in sizes or paths < _STATES_PER_FUNCTION * max(sizes):
        more = "" if 0 in sizes else f", or use region_paths={_STATES_PER_FUNCTION * max(sizes)}"
        raise FkreproError(
            f"With policy=, best_fit is a regression on the reference's {paths} states, which a "
            f"regressor or so large a basis would memorise. Leave best_fit out{more}."
        )


def measured_steps(steps: int) -> dict[int, float]:
    """The middle step of each of a few parts of 1…N, and that part's share of all steps.

    The parts are shortest at the ends, where an error changes fastest.
    """
    if steps <= _MEASURED_STEPS:
        return every_step(steps)
    shares = (1 - np.cos(np.linspace(0, np.pi, _MEASURED_STEPS + 1)[1:-1])) / 2
    # One step for each part, and the rest by these shares.
    ends = np.arange(1, _MEASURED_STEPS) + np.floor(shares * (steps - _MEASURED_STEPS) + 0.25)
    parts = np.split(np.arange(1, steps + 1), ends.astype(int))
    return {int(part[(len(part) - 1) // 2]): len(part) / steps for part in parts}


def _costs(
    problem: Problem, policy: Policy, fits: Fits, states: dict[int, Array], seed: int, block: Block
) -> Arrays:
    """``(rollouts, states)``."""
    i, start = block.step, np.tile(states[block.step], (len(block.rollouts), 1))
    if i == problem.steps:
        costs = problem.terminal_value(start)
    else:
        noise = [seeds.derive_seed(seed, "reference", i, block.rollouts[0])]
        steps = walk(problem, policy, None, len(start), noise, i, start)
        costs = remaining_costs(problem, steps, fits)
    if not np.isfinite(costs).all():
        raise DivergenceError("A rollout's cost is not finite. Give a policy that holds the paths.")
    return {"costs": costs.reshape(len(block.rollouts), -1)}


def _noise(costs: Array) -> Array:
    """Σ|error of the mean| at each step, judged by how far two halves of the rollouts differ."""
    one, other = np.array_split(costs, 2, axis=1)
    apart = np.abs(one.mean(axis=1) - other.mean(axis=1)).sum(axis=1)
    noise: Array = apart * np.sqrt(one.shape[1] * other.shape[1]) / costs.shape[1]
    return noise


@dataclass(frozen=True)
class BestFit:
    """Ŷ = V*ᵢ(Xᵢ): an error that owes nothing to an estimator. `with_truth` completes it."""

    truth: Callable[[int, Array], Array] | None = None
    label = "Best fit"

    def __deepcopy__(self, _: object) -> "BestFit":
        return self  # it remembers nothing, and a truth can be large

    def targets(self, step: Step) -> Array:
        assert self.truth is not None
        with truth_allowed():
            return true_value(self.truth, step.index, step.x)


def with_truth(
    estimators: Mapping[str, AnyEstimator], truth: Callable[[int, Array], Array] | None
) -> dict[str, AnyEstimator]:
    """Those that can run a backward pass. The best fit needs the ``truth`` for that."""
    best = {name for name, estimator in estimators.items() if isinstance(estimator, BestFit)}
    if truth is None:
        return {name: e for name, e in estimators.items() if name not in best}
    return {name: BestFit(truth) if name in best else e for name, e in estimators.items()}
