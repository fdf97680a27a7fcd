"""The value of a given policy from its rollouts: a reference where there is no ground truth."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from fkrepro import validation
from fkrepro.core.accuracy import ConfidenceRegion, region_of, visited_states
from fkrepro.core.interfaces import Policy
from fkrepro.core.paths import walk
from fkrepro.core.problem import Problem
from fkrepro.errors import DivergenceError
from fkrepro.execution.checkpoints import Arrays, Checkpoints, run_pieces
from fkrepro.execution.engine import Engine
from fkrepro.numerics.arrays import Array
from fkrepro.policy_value import Fits, fitting_bytes, quietest_fits, remaining_costs
from fkrepro.runtime import seeds
from fkrepro.runtime.process import one_blas_thread

REGION_PATHS, ROLLOUTS = 250, 16
"""The default number of states at each step, and of rollouts from each state."""

# An error changes slowly from step to step, so this many steps stand for all.
_MEASURED_STEPS = 8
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
    checkpoints: Checkpoints | None = None,
    *,
    paths: int = REGION_PATHS,
    rollouts: int = ROLLOUTS,
    seed: int = 0,
    title: str = "reference",
) -> ConfidenceRegion:
    """The states of the policy's own paths at a few steps, and the mean cost from each on."""
    steps = measured_steps(problem.steps)
    with one_blas_thread():
        visited = visited_states(problem, policy, paths, seed, kept=len(steps))
        states = {i: x for i, x in enumerate(visited, start=1) if i in steps}
        fits = quietest_fits(problem, policy, seed)
    width = max(1, _BLOCK_PATHS // paths)
    shares = [range(first, min(first + width, rollouts)) for first in range(0, rollouts, width)]
    blocks = [Block(i, share) for i in steps for share in shares]
    work = partial(_costs, problem, policy, fits, states, seed)
    done = run_pieces(work, blocks, engine, checkpoints, title)
    costs = np.concatenate([arrays["costs"] for arrays in done.values()])
    costs = costs.reshape(len(steps), rollouts, paths)
    return region_of(list(states.values()).__getitem__, costs.mean(axis=1), steps, _noise(costs))


def require_memory(problem: Problem, paths: int = REGION_PATHS, rollouts: int = ROLLOUTS) -> None:
    """Refuse a reference that cannot fit, before any work."""
    costs = 3 * 8 * _MEASURED_STEPS * paths * rollouts  # in pieces, joined, and in two halves
    validation.require_memory(
        costs + fitting_bytes(problem),
        f"A reference of rollouts={rollouts} from region_paths={paths} over steps={problem.steps}",
        "Use fewer of one of these.",
    )


def measured_steps(steps: int) -> dict[int, float]:
    """The middle step of each of a few parts of 1…N, and that part's share of all steps.

    The parts are shortest at the ends, where an error changes fastest.
    """
    if steps <= _MEASURED_STEPS:
        return dict.fromkeys(range(1, steps + 1), 1 / steps)
    shares = (1 - np.cos(np.linspace(0, np.pi, _MEASURED_STEPS + 1)[1:-1])) / 2
    # One step for each part, and the rest by these shares.
    ends = np.arange(1, _MEASURED_STEPS) + np.floor(shares * (steps - _MEASURED_STEPS) + 0.25)
    parts = np.split(np.arange(1, steps + 1), ends.astype(int))
    return {int(part[(len(part) - 1) // 2]): len(part) / steps for part in parts}


def _costs(
    problem: Problem,
    policy: Policy,
    fits: Fits,
    states: Mapping[int, Array],
    seed: int,
    block: Block,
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
