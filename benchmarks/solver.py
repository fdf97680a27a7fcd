"""The default solver against simpler policies and a neural peer, on shared held-out rollouts.

python benchmarks/solver.py [--problems NAME ...] [--columns NAME ...] [--seeds 3] [--workers 2]
"""

import argparse
import os
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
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

ROLLOUTS, HELD_OUT = 20_000, derive_seed(0, "benchmark")
PEER_SECONDS = 60
FUNNEL_OPTIMUM = 0.0388
# A phase is listed if it saves this share of the cost.
EARNS = 1e-5
COLUMNS = {"zero": "Zero control", "plan": "First plan", "solve": "`solve`", "peer": "The peer"}
OWN_PROBLEMS = {
    "rotated_wells": rotated_wells.problem,
    "microgrid": microgrid.problem,
    **hard_problems.PROBLEMS,
}
OWN_OPTIMA = {"rotated_wells": rotated_wells.optimal_policy, **hard_problems.OPTIMA}


@dataclass(frozen=True)
class Case:
    """``measure`` names one of `MEASURES`. ``is_sum`` says that the value is a sum over axes."""

    name: str
    dim: int | None = None
    measure: str = "gap"
    is_sum: bool = False
    has_peer: bool = True

    def __str__(self) -> str:
        return f"`{self.name}`" + (f", {self.dim}-D" if self.dim else "") + " Σ" * self.is_sum

    def problem(self) -> fk.Problem:
        if self.name in OWN_PROBLEMS:
            return OWN_PROBLEMS[self.name]()
        return fk.make_problem(self.name, **({"dim": self.dim} if self.dim else {}))


CASES = [
    Case("metastable_wells", 1, is_sum=True),
    Case("metastable_wells", 10, is_sum=True),
    Case("symmetric_wells", 10, is_sum=True),
    Case("shallow_wells", 50, is_sum=True),
    Case("rotated_wells", is_sum=True),
    Case("scalar_nonlinear", is_sum=True, has_peer=False),
    Case("hjb_log", 10),
    Case("hjb_log", 100),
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
    return roll_out(case.problem(), policy, ROLLOUTS, HELD_OUT).mean


def optimal_policy(case: Case) -> Policy:
    if case.name in OWN_OPTIMA:
        return OWN_OPTIMA[case.name]()
    return fk.ground_truth(case.problem()).policy


def funnel_excess(case: Case, policy: Policy) -> float:
    """The cost above the known optimum. Σ uᵀΔW has the mean zero, and cancels most of the noise."""
    problem = case.problem()
    paths = roll_out(problem, policy, ROLLOUTS, HELD_OUT, keep=ROLLOUTS)
    steps = zip(paths.states, paths.states[1:], paths.controls, strict=False)
    kicks = ((u * (after - x - problem.displacement(0, x, u))).sum() for x, after, u in steps)
    sigma = problem.noise_matrix(0, problem.x0)[0, 0] / problem.dt**0.5
    return float(paths.mean + sum(kicks) / sigma / ROLLOUTS - FUNNEL_OPTIMUM)


def control_error(case: Case, policy: Policy) -> float:
    """The relative root mean square, on optimal paths. A sampled cost can miss a rare ruin."""
    paths = roll_out(case.problem(), optimal_policy(case), 2000, HELD_OUT, keep=2000)
    found = np.array([policy(i, x) for i, x in enumerate(paths.states[:-1])])
    return float(np.linalg.norm(found - paths.controls) / np.linalg.norm(paths.controls))


def percent(share: float) -> str:
    decimals = 3 if abs(share) < 0.01 else 1 if abs(share) < 1 else 0
    return f"{share:z,.{decimals}%}" if share < 100 else "over 10,000%"


MEASURES: dict[str, tuple[Callable[[Case, Policy], float], Callable[[float], str]]] = {
    "gap": (cost, percent),
    "cost": (cost, lambda cost: f"{cost:,.0f}" if cost > 1e4 else f"{cost:#.5g}"),
    "excess": (funnel_excess, "{:.3f}".format),
    "controls": (control_error, percent),
}


@dataclass(frozen=True)
class Run:
    """``gains`` is the share of the first plan's cost that each phase of `solve` saved."""

    measured: float
    seconds: float
    gigabytes: float
    gains: dict[str, float]
    warnings: list[str]


def run(case: Case, column: str, seed: int) -> Run:
    """In a process of its own, so that the peak memory is this run's."""
    problem, start, gains = case.problem(), time.process_time(), {}
    with warnings.catch_warnings(record=True, action="always") as said:
        if column == "solve":
            solution = fk.solve(problem, seed=seed, progress=False)
            policy: Policy = solution.policy
            gains = phase_gains(solution)
        else:
            policy = simpler_policy(case, problem, column, seed)
    seconds, messages = time.process_time() - start, [str(each.message) for each in said]
    gigabytes = peak_memory() / 1e9
    found = Run(MEASURES[case.measure][0](case, policy), seconds, gigabytes, gains, messages)
    print(f"{case}, {column}, seed {seed}: {found}", file=sys.stderr, flush=True)
    return found


def peak_memory() -> int:
    """Return the most bytes of memory that this process has used at one time."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource  # only POSIX has it

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak  # Linux counts kibibytes


def simpler_policy(case: Case, problem: fk.Problem, column: str, seed: int) -> Policy:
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
    gains, before = dict.fromkeys(solution.phases, 0.0), solution.initial_cost
    for phase, (_, best) in zip(solution.phases, solution.history, strict=True):
        gains[phase] += (before - best) / abs(solution.initial_cost)
        before = best
    return gains


def cell(case: Case, runs: dict[str, list[Run]], column: str) -> str:
    """The median over seeds. `solve` also shows its worst seed."""
    if column not in runs:
        return ""
    found = np.array([each.measured for each in runs[column]])
    if case.measure == "gap":
        optimum = runs["optimal"][0].measured
        found = (found - optimum) / abs(optimum)
    median, worst = (MEASURES[case.measure][1](float(f(found))) for f in (np.median, np.max))
    return f"{median} ({worst})" if column == "solve" else median


def row(case: Case, runs: dict[str, list[Run]]) -> list[str]:
    cells, solves = [cell(case, runs, column) for column in COLUMNS], runs.get("solve")
    if not solves:
        return [str(case), *cells, "", ""]
    phases = dict.fromkeys(phase for each in solves for phase in each.gains)
    gains = {phase: np.median([each.gains.get(phase, 0) for each in solves]) for phase in phases}
    earning = ", ".join(phase for phase, gain in gains.items() if gain > EARNS)
    if warned := sum(bool(each.warnings) for each in solves):
        earning += f" (warns on {warned} of {len(solves)} seeds)"
    return [str(case), *cells, f"{np.median([each.seconds for each in solves]):.0f} s", earning]


def main() -> None:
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
    with ProcessPoolExecutor(options.workers, max_tasks_per_child=1) as pool:
        pending = {
            case: {
                column: [
                    pool.submit(run, case, column, seed)
                    for seed in range(options.seeds if column == "solve" else 1)
                ]
                for column in [*options.columns, *["optimal"] * (case.measure == "gap")]
                if column != "peer" or case.has_peer
            }
            for case in CASES
            if case.name in options.problems
        }
    rows = [
        row(case, {column: [job.result() for job in jobs] for column, jobs in own.items()})
        for case, own in pending.items()
    ]
    print(markdown_table(["Problem", *COLUMNS.values(), "Time", "Phases that gain"], rows))


if __name__ == "__main__":
    main()
