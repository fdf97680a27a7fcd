"""The default solver against the optimal policy, on held-out rollouts that both share.

python benchmarks/solver.py [--problems NAME ...] [--seeds COUNT] [--first-seed SEED]
"""

import argparse
import sys
import time
from dataclasses import dataclass

import numpy as np

import fkrepro as fk
from fkrepro.core.interfaces import Policy
from fkrepro.core.rollout import roll_out
from fkrepro.numerics.seeds import derive_seed
from fkrepro.numerics.threads import one_blas_thread

ROLLOUTS = 20_000
HELD_OUT = derive_seed(0, "benchmark")


@dataclass(frozen=True)
class Target:
    """Limits on the gap in percent or, for a problem with no known optimum, on the cost."""

    median: float
    worst: float = np.inf
    seconds: float = 30
    seeds: int = 10
    iterations: int | None = None
    has_optimum: bool = True


TARGETS = {
    "cartpole_lqr": Target(0.01, 0.1),
    "scalar_nonlinear": Target(0.2, 1),
    "double_integrator_l1": Target(0.3, 1),
    "pendulum_l1": Target(2, 5),
    "double_pendulum_l1": Target(4.0, seconds=300, seeds=5, iterations=60, has_optimum=False),
}


def measure(name: str, target: Target, seeds: range) -> tuple[list[float], list[float]]:
    """The gap or cost, and the seconds, of each seed."""
    problem = fk.make_problem(name)

    def cost(policy: Policy) -> float:
        with one_blas_thread():
            return roll_out(problem, policy, ROLLOUTS, HELD_OUT).mean

    optimum = cost(fk.ground_truth(problem).policy) if target.has_optimum else None
    scores, times = [], []
    for seed in seeds:
        start = time.perf_counter()
        solution = fk.solve(problem, seed=seed, iterations=target.iterations, progress=False)
        times.append(time.perf_counter() - start)
        found = cost(solution.policy)
        scores.append(found if optimum is None else 100 * (found / optimum - 1))
        print(f"{name}, seed {seed}: {scores[-1]:.4f} in {times[-1]:.1f} s", file=sys.stderr)
    return scores, times


def row(name: str, target: Target, scores: list[float], times: list[float]) -> str:
    def cell(value: float, limit: float, form: str, unit: str) -> str:
        return f"{value:{form}}{unit}" + (f" ({limit:g}{unit})" if limit < np.inf else "")

    unit = "%" if target.has_optimum else ""
    median, worst, slowest = float(np.median(scores)), max(scores), max(times)
    met = median <= target.median and worst <= target.worst and slowest <= target.seconds
    cells = [
        f"`{name}`" + ("" if target.has_optimum else f", cost at {target.iterations} iterations"),
        str(len(scores)),
        cell(median, target.median, "z.3f", unit),
        cell(worst, target.worst, "z.3f", unit),
        f"{np.median(times):.1f} s",
        cell(slowest, target.seconds, ".1f", " s"),
        "met" if met else "missed",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--seeds", type=int, help="how many: by default 10, or 5 for the slowest")
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.seeds is not None and arguments.seeds < 1:
        parser.error(f"--seeds {arguments.seeds} is not valid. Use 1 or more.")
    rows = []
    for name in arguments.problems:
        target, first = TARGETS[name], arguments.first_seed
        seeds = range(first, first + (arguments.seeds or target.seeds))
        rows.append(row(name, target, *measure(name, target, seeds)))
    print("| Problem | Seeds | Median gap | Worst gap | Median time | Longest time | Targets |")
    print("|---|---|---|---|---|---|---|")
    print("\n".join(rows))


if __name__ == "__main__":
    main()
