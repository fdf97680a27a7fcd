"""The default solver against the optimal policy and a neural peer, on shared held-out rollouts.

python benchmarks/solver.py [--problems NAME ...] [--seeds COUNT] [--first-seed SEED] [--workers 2]
"""

import argparse
import os
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import product

import numpy as np
import rotated_wells

import fkrepro as fk
from fkrepro.core.interfaces import Policy
from fkrepro.core.rollout import roll_out
from fkrepro.report.text import markdown_table
from fkrepro.runtime.seeds import derive_seed

ROLLOUTS, HELD_OUT = 20_000, derive_seed(0, "benchmark")
GIGABYTES = 2
PEER = np.nan
"""As a target: the peer's cost or less."""


@dataclass(frozen=True)
class Case:
    """``target`` limits the median gap in percent or, with no known optimum, the median cost."""

    name: str
    target: float
    dim: int | None = None
    seconds: float = 60
    has_optimum: bool = True
    has_peer: bool = True

    def __str__(self) -> str:
        return f"`{self.name}`" + (f", {self.dim}-D" if self.dim else "")

    def problem(self) -> fk.Problem:
        if self.name == "rotated_wells":
            return rotated_wells.problem()
        return fk.make_problem(self.name, **({"dim": self.dim} if self.dim else {}))


# The costs and the last five targets are what release 0.1.0 reached, but for the last one's.
CASES = [
    Case("hjb_log", 0.01, 100),
    Case("hjb_log", 0.05, 10),
    Case("shallow_wells", 0.02, 50),
    Case("coupled_wells", PEER, has_optimum=False),
    Case("metastable_wells", 0.3, 1),
    Case("metastable_wells", 0.5, 10),
    Case("symmetric_wells", 0.5, 10),
    Case("rotated_wells", 1.5),
    Case("mass_chain", 0.001, seconds=10),
    Case("obstacle", 0.1),
    Case("quadcopter", 2793, has_optimum=False),
    Case("cartpole_swingup", 25.34, has_optimum=False),
    Case("cartpole_lqr", 0.0005, seconds=15, has_peer=False),
    Case("scalar_nonlinear", 0.001, seconds=15, has_peer=False),
    Case("double_integrator_l1", 0.055, seconds=15, has_peer=False),
    Case("pendulum_l1", 0.699, seconds=15, has_peer=False),
    Case("double_pendulum_l1", 2.1, seconds=120, has_optimum=False, has_peer=False),
]
GROWTH = [Case("shallow_wells", np.inf, dim, has_peer=False) for dim in (10, 20, 50, 100)]


@dataclass(frozen=True)
class Run:
    cost: float
    peer_cost: float
    seconds: float
    gigabytes: float
    first_cost: float
    gains: dict[str, float]


def held_out_cost(problem: fk.Problem, policy: Policy) -> float:
    return roll_out(problem, policy, ROLLOUTS, HELD_OUT).mean


def optimum(case: Case) -> float:
    problem = case.problem()
    if case.name == "rotated_wells":
        return held_out_cost(problem, rotated_wells.optimal_policy())
    return held_out_cost(problem, fk.ground_truth(problem).policy) if case.has_optimum else np.nan


def run(case: Case, seed: int) -> Run:
    """In a process of its own, so that the peak memory is this solve's."""
    problem, start, cpu = case.problem(), time.perf_counter(), time.process_time()
    solution = fk.solve(problem, seed=seed, progress=False)
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    per_gigabyte = 1e9 if sys.platform == "darwin" else 1e6  # macOS counts bytes, Linux kilobytes
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / per_gigabyte
    gains, before = dict.fromkeys(solution.phases, 0.0), solution.initial_cost
    for phase, (_, best) in zip(solution.phases, solution.history, strict=True):
        gains[phase], before = gains[phase] + before - best, best
    cost, peer_cost = held_out_cost(problem, solution.policy), np.nan
    if case.has_peer:
        import peer

        peer_cost = held_out_cost(problem, peer.train(case.name, problem, cpu, seed))
    found = Run(cost, peer_cost, seconds, gigabytes, solution.initial_cost, gains)
    print(f"{case}, seed {seed}: {found}", file=sys.stderr, flush=True)
    return found


def score_row(case: Case, runs: list[Run], best: float) -> list[str]:
    def scores(costs: list[float]) -> list[float]:
        return [100 * (cost / best - 1) if case.has_optimum else cost for cost in costs]

    def shown(score: float) -> str:
        return f"{score:+z.4f}%" if case.has_optimum else f"{score:#.6g}"

    def both(found: list[float]) -> str:
        return f"{shown(float(np.median(found)))} ({shown(max(found))})"

    ours, theirs = scores([r.cost for r in runs]), scores([r.peer_cost for r in runs])
    seconds, gigabytes = [r.seconds for r in runs], max(r.gigabytes for r in runs)
    limit = np.median(theirs) if np.isnan(case.target) else case.target
    met = np.median(ours) <= limit and max(seconds) <= case.seconds and gigabytes <= GIGABYTES
    target = "the peer's" if np.isnan(case.target) else f"{case.target:g}{'%' * case.has_optimum}"
    return [
        str(case),
        both(ours),
        both(theirs) if case.has_peer else "",
        f"{np.median(seconds):.0f} s ({max(seconds):.0f} s)",
        f"{gigabytes:.1f} GB",
        f"{target} in {case.seconds:g} s: {'met' if met else '**missed**'}",
    ]


def print_tables(
    runs: dict[Case, list[Run]], optima: dict[Case, float], growth: list[list[Run]]
) -> None:
    header = ["Problem", "Gap or cost", "The peer's", "Time", "Memory", "Target"]
    print(markdown_table(header, [score_row(c, found, optima[c]) for c, found in runs.items()]))
    phases = ["exploration", "splines", "policy gradient", "clouds"]

    def gain(found: list[Run], phase: str) -> str:
        gains = [100 * r.gains.get(phase, 0) / r.first_cost for r in found]
        return f"{np.median(gains):.3f}%" if any(phase in r.gains for r in found) else ""

    rows = [
        [
            str(case),
            f"{np.median([r.first_cost for r in found]):#.5g}",
            *(gain(found, p) for p in phases),
        ]
        for case, found in runs.items()
    ]
    print(markdown_table(["Problem", "First plan", *phases], rows))
    if growth:
        times = [f"{np.median([r.seconds for r in found]):.0f} s" for found in growth]
        memory = [f"{max(r.gigabytes for r in found):.1f} GB" for found in growth]
        print(
            markdown_table(
                ["States", *(str(c.dim) for c in GROWTH)], [["Time", *times], ["Memory", *memory]]
            )
        )


def main() -> None:
    names = [*dict.fromkeys(case.name for case in CASES), "growth"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", nargs="+", choices=names, default=names)
    parser.add_argument("--seeds", type=int, default=3, help="how many")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=2, help="runs side by side, on a core each")
    options = parser.parse_args()
    if min(options.seeds, options.workers) < 1:
        parser.error("--seeds and --workers must be 1 or more.")
    # Both sides get one thread, since idle threads would use up the peer's CPU time.
    flags = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    os.environ.update(OPENBLAS_NUM_THREADS="1", XLA_FLAGS=flags, NPROC="1")
    cases = [case for case in CASES if case.name in options.problems]
    growth = GROWTH if "growth" in options.problems else []
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    with ProcessPoolExecutor(options.workers, max_tasks_per_child=1) as pool:
        pending = {key: pool.submit(run, *key) for key in product([*cases, *growth], seeds)}
        optima = dict(zip(cases, pool.map(optimum, cases), strict=True))
    runs = {case: [pending[case, seed].result() for seed in seeds] for case in [*cases, *growth]}
    print_tables({case: runs[case] for case in cases}, optima, [runs[case] for case in growth])


if __name__ == "__main__":
    main()
