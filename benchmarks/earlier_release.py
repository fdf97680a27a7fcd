"""Runs small programs under this Python and under another, which has an earlier fkrepro.

The variable FKREPRO_EARLIER_PYTHON names the other one. The programs use only what release 0.4.0
offers, and each tempts fkrepro into work that the job does not need.
"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from statistics import median
from typing import NamedTuple

import psutil

RUNS = 3

# A program is ended at these limits, since an earlier release may hang or fill the memory.
MOST_SECONDS = 60
MOST_SECONDS_TO_REFUSE = 5
MOST_MEGABYTES = 2000

# Often enough to see the peak of a program that runs for a second.
POLL_SECONDS = 0.01

SLOW_FIT = """
import time
import fkrepro as fk

class Slow:
    def fit(self, step):
        end = time.process_time() + len(step.x) / 30_000
        while time.process_time() < end:
            pass
        return step.problem.terminal_cost

problem = fk.make_problem("cartpole_lqr", steps=10, horizon=0.2)
fk.compare(problem, [Slow()], samples=3000, trials=1, drifts=["optimal"], workers=1)
"""

LARGE_TABLE = """
import numpy as np
import fkrepro as fk

class WithTable(fk.Problem):
    def __init__(self):
        self.table = np.ones(50_000_000 // 8)
        super().__init__(
            x0=[0.0], horizon=1.0, steps=10, drift=lambda t, x, u: u, diffusion=1.0,
            running_cost=lambda t, x, u: self.table[0] * x[..., 0] ** 2,
            terminal_cost=lambda x: x[..., 0] ** 2, control_bounds=([-1.0], [1.0]),
        )

problem = WithTable()
results = [fk.sample_paths(problem, lambda i, x: 0 * x, samples=100) for _ in range(20)]
"""

FINE_REFERENCE = """
import fkrepro as fk

problem = fk.make_problem("mass_chain", masses=2, steps=6400)
fk.compare(problem, ["taylor_noiseless"], steps=[10, 20], trials=1, workers=1)
"""

ABSURD_COMMANDS = [
    "compare problem=hjb_log degrees=4",
    "compare problem=cartpole_lqr problem.steps=1e9 steps=[10,20]",
    "compare degrees=1e9",
    "compare problem=pendulum_l1 problem.substeps=1e9",
    "solve problem=pendulum_l1 paths=1e9",
]


class Program(NamedTuple):
    """Python's ``arguments`` for a program, and the CPU time after which we end it."""

    arguments: list[str]
    most_seconds: float = MOST_SECONDS


PROGRAMS = {
    "`compare`, one trial of a `fit` that takes 1 s a pass": Program(["-c", SLOW_FIT]),
    "twenty `sample_paths` of a problem with a 50 MB table": Program(["-c", LARGE_TABLE]),
    "`compare` on 10 and 20 steps, against a truth on 6,400": Program(["-c", FINE_REFERENCE]),
    **{
        f"refusing `{line}`": Program(["-m", "fkrepro", *line.split()], MOST_SECONDS_TO_REFUSE)
        for line in ABSURD_COMMANDS
    },
}
"""Each program, by what the table calls it."""


class Cost(NamedTuple):
    """The CPU time and peak resident memory of a process, and whether we had to end it."""

    seconds: float
    megabytes: float
    was_ended: bool

    def __str__(self) -> str:
        text = f"{self.seconds:.1f} s, {self.megabytes:.0f} MB"
        return f"ended at {text}" if self.was_ended else text


def cost_of(python: str, program: Program) -> Cost:
    """Run the ``program`` with ``python`` in an empty folder, and return what it took."""
    seconds = 0.0
    megabytes = 0.0
    with tempfile.TemporaryDirectory() as folder:
        command = [python, *program.arguments]
        process = psutil.Popen(command, cwd=folder, stderr=subprocess.PIPE)
        while process.poll() is None:
            with suppress(psutil.Error):  # it may end while we look at it
                times = process.cpu_times()
                seconds = times.user + times.system
                megabytes = max(megabytes, process.memory_info().rss / 1e6)
            if seconds > program.most_seconds or megabytes > MOST_MEGABYTES:
                process.kill()
                process.communicate()
                return Cost(seconds, megabytes, was_ended=True)
            time.sleep(POLL_SECONDS)
        _, errors = process.communicate()
    if b"Traceback" in errors:
        raise SystemExit(errors.decode(errors="replace"))
    return Cost(seconds, megabytes, was_ended=False)


def median_costs(program: Program) -> list[Cost]:
    """Return a program's median cost here and then under any earlier release, from paired runs."""
    pythons = [sys.executable]
    if earlier := os.environ.get("FKREPRO_EARLIER_PYTHON"):
        pythons.append(earlier)
    pairs = [[cost_of(python, program) for python in pythons] for _ in range(RUNS)]
    return [
        Cost(
            seconds=median(run.seconds for run in runs),
            megabytes=median(run.megabytes for run in runs),
            was_ended=any(run.was_ended for run in runs),
        )
        for runs in zip(*pairs, strict=True)
    ]
