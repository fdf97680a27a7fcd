"""Measures the default solver against simpler policies and a neural peer, on shared rollouts.

python benchmarks/solver.py [--problems NAME ...] [--columns NAME ...] [--seeds 3] [--workers 2]
"""

import argparse
import os
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor
from dataclasses import dataclass
from unittest.mock import patch

import hard_problems
import microgrid
import numpy as np
import psutil
import rotated_wells

import fkrepro as fk
from fkrepro.core.interfaces import Policy
from fkrepro.core.rollout import roll_out
from fkrepro.report.text import markdown_table
from fkrepro.runtime.seeds import derive_seed
from fkrepro.solvers import METHODS

# Every policy is measured on the same rollouts, whose seed no solver has seen.
ROLLOUTS = 20_000
HELD_OUT_SEED = derive_seed(0, "benchmark")

# The CPU time for which the peer trains.
PEER_SECONDS = 60

# The least cost of `funnel`, which has no ground truth to measure a gap against.
FUNNEL_OPTIMUM = 0.0388

# A phase of the solver is listed if it saves this share of the cost.
LEAST_GAIN = 1e-5

COLUMNS = {"zero": "Doing nothing", "plan": "First plan", "solve": "`solve`", "peer": "The peer"}
EXTRA_PROBLEMS = {
    "rotated_wells": rotated_wells.problem,
    "microgrid": microgrid.problem,
    **hard_problems.PROBLEMS,
}
EXTRA_OPTIMA = {"rotated_wells": rotated_wells.optimal_policy, **hard_problems.OPTIMA}


@dataclass(frozen=True)
class Case:
    """One row of the table: a problem, and how policies are measured on it.

    Attributes:
        name: A built-in problem, or one of `EXTRA_PROBLEMS`.
        dim: Its number of states, if that is not the default.
        measure: One of `MEASURES`.
        is_sum: Whether its value is a sum over axes, which the table marks with †.
        has_peer: Whether the peer can run on it.
    """

    name: str
    dim: int | None = None
    measure: str = "gap"
    is_sum: bool = False
    has_peer: bool = True

    def __str__(self) -> str:
        size = f", {self.dim}-D" if self.dim else ""
        mark = " †" if self.is_sum else ""
        return f"`{self.name}`{size}{mark}"

    def problem(self) -> fk.Problem:
        """Build the problem."""
        if self.name in EXTRA_PROBLEMS:
            return EXTRA_PROBLEMS[self.name]()
        if self.dim:
            return fk.make_problem(self.name, dim=self.dim)
        return fk.make_problem(self.name)


CASES = [
    Case("metastable_wells", dim=1, is_sum=True),
    Case("metastable_wells", dim=10, is_sum=True),
    Case("symmetric_wells", dim=10, is_sum=True),
    Case("shallow_wells", dim=50, is_sum=True),
    Case("rotated_wells", is_sum=True),
    Case("scalar_nonlinear", is_sum=True, has_peer=False),
    Case("hjb_log", dim=10),
    Case("hjb_log", dim=100),
    Case("mass_chain"),
    Case("cartpole_lqr", has_peer=False),
    Case("obstacle"),
    Case("double_integrator_l1", has_peer=False),
    Case("pendulum_l1", has_peer=False),
    Case("reaching"),
    Case("uncertain_volatility", is_sum=True),
    Case("gym_pendulum", has_peer=False),
    Case("rare_penalty", is_sum=True, has_peer=False),
    Case("rare_penalty_controlled", is_sum=True, has_peer=False),
    Case("selling", has_peer=False),
    Case("leverage", has_peer=False),
    Case("merton", measure="controls"),
    Case("funnel", measure="excess"),
    Case("coupled_wells", measure="cost"),
    Case("quadcopter", measure="cost"),
    Case("cartpole_swingup", measure="cost"),
    Case("double_pendulum_l1", measure="cost", has_peer=False),
    Case("microgrid", measure="cost"),
    Case("shifted_hjb", measure="cost", has_peer=False),
]


def cost(case: Case, policy: Policy) -> float:
    """Return the mean cost of ``policy`` on the held-out rollouts."""
    return roll_out(case.problem(), policy, ROLLOUTS, HELD_OUT_SEED).mean


def optimal_policy(case: Case) -> Policy:
    """Return the optimal policy, from the ground truth or from a benchmark's own solution."""
    if case.name in EXTRA_OPTIMA:
        return EXTRA_OPTIMA[case.name]()
    return fk.ground_truth(case.problem()).policy


def funnel_excess(case: Case, policy: Policy) -> float:
    """Return the cost of ``policy`` above the funnel's known optimum.

    The control variate Σ uᵀΔW has the mean zero, and cancels most of the noise.
    """
    problem = case.problem()
    paths = roll_out(problem, policy, ROLLOUTS, HELD_OUT_SEED, keep=ROLLOUTS)
    total = 0.0
    for i, u in enumerate(paths.controls):
        x = paths.states[i]
        noise = paths.states[i + 1] - x - problem.displacement(0, x, u)
        total += (u * noise).sum()
    sigma = problem.noise_matrix(0, problem.x0)[0, 0] / problem.dt**0.5
    return float(paths.mean + total / sigma / ROLLOUTS - FUNNEL_OPTIMUM)


def control_error(case: Case, policy: Policy) -> float:
    """Return the relative root mean square error of the controls of ``policy``, on optimal paths.

    It serves where a sampled cost could miss a rare ruin.
    """
    paths = roll_out(case.problem(), optimal_policy(case), 2000, HELD_OUT_SEED, keep=2000)
    controls = np.array([policy(i, x) for i, x in enumerate(paths.states[:-1])])
    return float(np.linalg.norm(controls - paths.controls) / np.linalg.norm(paths.controls))


def percent_text(share: float) -> str:
    """Return ``share`` as a percentage, with more decimals the smaller it is."""
    if not share < 100:
        return "over 10,000%"
    if abs(share) < 0.01:
        return f"{share:z.3%}"
    if abs(share) < 1:
        return f"{share:z.1%}"
    return f"{share:z,.0%}"


def cost_text(mean: float) -> str:
    """Return a cost with five significant digits, or as a whole number if it is large."""
    return f"{mean:,.0f}" if mean > 1e4 else f"{mean:#.5g}"


@dataclass(frozen=True)
class Measure:
    """How to ``compute`` the quality of a policy, and how to show it as ``text``."""

    compute: Callable[[Case, Policy], float]
    text: Callable[[float], str]


MEASURES = {
    "gap": Measure(cost, percent_text),  # `cell` turns the cost into a gap
    "cost": Measure(cost, cost_text),
    "excess": Measure(funnel_excess, "{:.3f}".format),
    "controls": Measure(control_error, percent_text),
}


@dataclass(frozen=True)
class Run:
    """What finding one policy gave, and what it took.

    Attributes:
        measured: The policy's quality, in the case's measure.
        seconds: The CPU time of finding it.
        gigabytes: The peak memory of finding it.
        gains: The share of the first plan's cost that each phase of `solve` saved.
        warnings: The messages of any warnings.
    """

    measured: float
    seconds: float
    gigabytes: float
    gains: dict[str, float]
    warnings: list[str]


def run(case: Case, column: str, seed: int) -> Run:
    """Find and measure the policy of one ``column``. Its peak memory needs a new process."""
    problem = case.problem()
    start = time.process_time()
    gains = {}
    with warnings.catch_warnings(record=True, action="always") as caught:
        if column == "solve":
            solution = fk.solve(problem, seed=seed, progress=False)
            policy: Policy = solution.policy
            gains = phase_gains(solution)
        else:
            policy = baseline_policy(case, problem, column, seed)
    seconds = time.process_time() - start
    gigabytes = peak_memory() / 1e9
    result = Run(
        measured=MEASURES[case.measure].compute(case, policy),
        seconds=seconds,
        gigabytes=gigabytes,
        gains=gains,
        warnings=[str(warning.message) for warning in caught],
    )
    print(f"{case}, {column}, seed {seed}: {result}", file=sys.stderr, flush=True)
    return result


def peak_memory() -> int:
    """Return the most bytes of memory that this process has used at one time."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource  # only POSIX has it

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak  # Linux counts kibibytes


def baseline_policy(case: Case, problem: fk.Problem, column: str, seed: int) -> Policy:
    """Return the optimal policy, zero control, the solver's first plan, or the peer's policy."""
    match column:
        case "optimal":
            return optimal_policy(case)
        case "zero":
            zero = np.clip(0, *problem.control_bounds)
            return lambda i, x: np.tile(zero, (len(x), 1))
        case "plan":
            with patch.dict(METHODS, guarded=lambda search: None):
                return fk.solve(problem, seed=seed, rollouts=2, progress=False).policy
    import peer  # JAX is slow to import, and takes memory

    return peer.train(case.name, problem, PEER_SECONDS, seed)


def phase_gains(solution: fk.Solution) -> dict[str, float]:
    """Return the share of the first plan's cost that each phase of the solver saved."""
    gains = dict.fromkeys(solution.phases, 0.0)
    before = solution.initial_cost
    for phase, (_, best) in zip(solution.phases, solution.history, strict=True):
        gains[phase] += (before - best) / abs(solution.initial_cost)
        before = best
    return gains


def cell(case: Case, runs: dict[str, list[Run]], column: str) -> str:
    """Return one ``column``'s median over the seeds as text. `solve` also shows its worst seed."""
    if column not in runs:
        return ""
    values = np.array([result.measured for result in runs[column]])
    if case.measure == "gap":
        optimum = runs["optimal"][0].measured
        values = (values - optimum) / abs(optimum)
    text = MEASURES[case.measure].text
    median = text(float(np.median(values)))
    return f"{median} ({text(float(values.max()))})" if column == "solve" else median


def row(case: Case, runs: dict[str, list[Run]]) -> list[str]:
    """Return the table's row for ``case``, from its ``runs`` by column."""
    cells = [cell(case, runs, column) for column in COLUMNS]
    solves = runs.get("solve")
    if not solves:
        return [str(case), *cells, "", ""]
    seconds = np.median([result.seconds for result in solves])
    phases = dict.fromkeys(phase for result in solves for phase in result.gains)
    remark = ", ".join(
        phase
        for phase in phases
        if np.median([result.gains.get(phase, 0) for result in solves]) > LEAST_GAIN
    )
    if warned := [result for result in solves if result.warnings]:
        remark += f" (warns on {len(warned)} of {len(solves)} seeds)"
    return [str(case), *cells, f"{seconds:.0f} s", remark]


def seeds_by_column(case: Case, columns: list[str], seeds: int) -> dict[str, range]:
    """Return the runs that ``case`` needs to fill ``columns``. Only `solve` gets several seeds."""
    needed = [column for column in columns if column != "peer" or case.has_peer]
    if case.measure == "gap":
        needed.append("optimal")
    return {column: range(seeds if column == "solve" else 1) for column in needed}


def main() -> None:
    """Run the cases and columns that the command line names, and print a Markdown table."""
    names = list(dict.fromkeys(case.name for case in CASES))
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", nargs="+", choices=names, default=names)
    parser.add_argument("--columns", nargs="+", choices=COLUMNS, default=list(COLUMNS))
    parser.add_argument("--seeds", type=int, default=3, help="how many, for solve")
    parser.add_argument("--workers", type=int, default=2, help="runs side by side, on a core each")
    options = parser.parse_args()
    if min(options.seeds, options.workers) < 1:
        parser.error("--seeds and --workers must be 1 or more.")
    # Both sides get one thread, since idle threads would use up the peer's CPU time.
    flags = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    os.environ.update(OPENBLAS_NUM_THREADS="1", XLA_FLAGS=flags, NPROC="1")
    cases = [case for case in CASES if case.name in options.problems]
    jobs: dict[Case, dict[str, list[Future[Run]]]] = {case: {} for case in cases}
    with ProcessPoolExecutor(options.workers, max_tasks_per_child=1) as pool:
        for case in cases:
            for column, seeds in seeds_by_column(case, options.columns, options.seeds).items():
                jobs[case][column] = [pool.submit(run, case, column, seed) for seed in seeds]
    rows = []
    for case in cases:
        runs = {column: [job.result() for job in batch] for column, batch in jobs[case].items()}
        rows.append(row(case, runs))
    print(markdown_table(["Problem", *COLUMNS.values(), "Time", "Phases that gain"], rows))


if __name__ == "__main__":
    main()
