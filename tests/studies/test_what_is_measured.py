"""A study measures the problem and the policy that it was given, or says that it cannot."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from support import rows

import fkrepro as fk
from fkrepro.cli.job import Job

QUICK = {"samples": 30, "trials": 1, "workers": 1, "region_paths": 30}


class Tabulated(fk.Problem):
    """Its running cost is a table in time, with one entry for each of 8 steps."""

    def __init__(self, spacing=None):
        self.table = np.linspace(1, 9, 9)
        super().__init__(
            x0=[1.0],
            horizon=1.0,
            steps=8,
            drift=lambda t, x, u: -x,
            diffusion=0.5,
            running_cost=lambda t, x, u: self.table[round(t / (spacing or self.dt))] * x[..., 0],
            terminal_cost=lambda x: x[..., 0],
            control_bounds=([0.0], [0.0]),
        )


def test_a_function_that_reads_the_time_step_gets_a_warning_on_coarser_grids():
    def study(problem):
        fk.compare(problem, "em_noiseless", steps=[2, 4], policy=lambda i, x: 0 * x, **QUICK)

    with pytest.warns(UserWarning, match=r"steps=2, the problem's running_cost at t=0\.5 differs"):
        study(Tabulated())
    with warnings.catch_warnings(action="error"):
        study(Tabulated(spacing=1 / 8))


PLUGIN = """
import pathlib
import fkrepro as fk
import gains

GAIN = float(pathlib.Path("gain.txt").read_text(encoding="utf-8"))
WEIGHT = float(pathlib.Path("weight.txt").read_text(encoding="utf-8"))

def policy(i, x):
    return -GAIN * gains.FACTOR * x

@fk.hookimpl
def fkrepro_problems():
    matrices = dict(A=0.5, B=1, sigma=0.5, Q=WEIGHT, R=1, Qf=0.2)
    return {"mine": lambda: fk.LinearQuadratic(x0=[1], horizon=1, steps=3, **matrices)}
"""


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("edited", ["gains.py", "gain.txt", "weight.txt", None])
def test_a_run_resumes_only_with_the_policy_and_the_problem_that_it_began_with(cli, edited):
    files = {"mine.py": PLUGIN, "gains.py": "FACTOR = 1", "gain.txt": "1", "weight.txt": "1"}
    for name, text in files.items():
        Path(name).write_text(text, encoding="utf-8")
    run = ["compare", "plugins=[mine.py]", "problem=mine", "policy=mine.py", "estimators=em_noisy"]
    run += ["samples=30", "trials=2", "region_paths=20", "workers=1"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Job, "finish", lambda _: None)  # as after a kill, the pieces stay
        cli(*run, "out=resumed")
    if edited:
        Path(edited).write_text(files[edited].replace("1", "2"), encoding="utf-8")
    for name in [name for name in sys.modules if name.startswith("fkrepro_file_")]:
        del sys.modules[name]  # as in a new process

    printed = cli(*run, "out=resumed", "resume=true")[1]
    assert ("Resuming: 0 of" in printed) == bool(edited)
    cli(*run, "out=fresh")
    assert rows("resumed/data/compare.csv") == rows("fresh/data/compare.csv")
