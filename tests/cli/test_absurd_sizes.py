"""An absurd job is refused before any work, and a large one that is meant is not."""

import contextlib
import json
import re
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import psutil
import pytest
from support import rest, simple_problem

import fkrepro as fk
from fkrepro.cli import main

# Far beyond what the script needs anywhere. They only keep a fault from taking the suite down.
MOST_BYTES = 2 * 2**30
MOST_SECONDS = 600

# These cost nothing: seeds, limits that a job need not reach, and paths that claims does not draw.
NOT_A_SIZE = re.compile(r"(seed|deep_states|gap_trials|^solve iterations|^claims fig3.paths)=1e9$")


def run_guarded(script, folder):
    """Returns the lines that the script prints, and ends it if it grows or lasts too much."""
    log = folder / "log"
    deadline = time.monotonic() + MOST_SECONDS
    with log.open("wb") as output:
        process = psutil.Popen([sys.executable, str(script)], cwd=folder, stdout=output)
        try:
            while process.poll() is None and time.monotonic() < deadline:
                with contextlib.suppress(psutil.NoSuchProcess):
                    # On Windows, an environment's python.exe only starts the real one.
                    family = [process, *process.children()]
                    if sum(member.memory_info().rss for member in family) > MOST_BYTES:
                        break
                time.sleep(0.2)
        finally:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
            status = process.wait()
    lines = log.read_text(encoding="utf-8").splitlines()
    assert status == 0, f"It did not get past {lines[-1:]}"
    return lines


def test_1e9_is_refused_for_every_key_that_is_a_size(tmp_path):
    lines = run_guarded(Path(__file__).with_name("absurd_sizes.py"), tmp_path)
    outcomes = {outcome["case"]: outcome for outcome in map(json.loads, lines)}
    one_of_each_kind = [
        "reproduce fig3.paths=1e9",
        "solve problem.steps=1e9",
        "mass_chain masses=1e9",
        "radial degree=1e9",
    ]
    assert set(one_of_each_kind) < set(outcomes)
    for case, outcome in outcomes.items():
        refusal = outcome["refusal"]
        if outcome["is_count"] and not NOT_A_SIZE.search(case):
            assert refusal, case
            assert re.search("Use|Choose|Give|Remove|Set", refusal), (case, refusal)
        assert "MemoryError" not in (refusal or ""), case


@pytest.fixture
def free_gib(monkeypatch):
    def pretend(gib):
        monkeypatch.setattr(
            "psutil.virtual_memory",
            lambda: SimpleNamespace(available=gib * 2**30, total=gib * 2**30),
        )

    return pretend


@pytest.mark.parametrize(
    "name", ["cartpole_lqr", "reaching", "hjb_log", "obstacle", "shallow_wells"]
)
def test_a_ground_truth_counts_its_steps(free_gib, name):
    free_gib(0.01)
    with pytest.raises(fk.FkreproError, match=r"ground truth .* steps=100000 needs"):
        fk.ground_truth(fk.make_problem(name, steps=100_000))


@pytest.mark.parametrize(
    ("name", "options"), [("hjb_log", {"dim": 1000}), ("mass_chain", {"masses": 500})]
)
def test_a_problem_that_could_be_built_but_not_vetted_is_refused_first(free_gib, name, options):
    free_gib(0.04)  # five matrices of 1,000 states
    with pytest.raises(fk.FkreproError, match=r"A problem with .* needs about"):
        fk.make_problem(name, **options)


def test_too_few_samples_are_refused_before_the_problem_is_vetted(monkeypatch, tmp_path, capsys):
    vetting = Mock(side_effect=AssertionError)
    monkeypatch.setattr("fkrepro.core.vetting.problem.problem_faults", vetting)
    with pytest.raises(fk.FkreproError, match="samples=256 is fewer than the 401 basis"):
        fk.compare(fk.make_problem("mass_chain", masses=100))
    with pytest.raises(SystemExit):
        main(["compare", "problem=hjb_log", "problem.dim=200", f"out={tmp_path}"])
    assert "samples=256 is fewer than the 401 basis" in capsys.readouterr().err


class Started(BaseException):
    pass


@pytest.fixture
def sweep(monkeypatch):
    """Checks a sweep of a million samples, and raises Started in place of any work."""
    monkeypatch.setattr("fkrepro.execution.engine.Engine.start", Mock(side_effect=Started))
    return partial(fk.compare, simple_problem(steps=200), samples=10**6, workers=1)


def test_time_is_counted_where_memory_is_no_limit(free_gib, sweep):
    free_gib(10**6)
    with pytest.raises(fk.FkreproError, match=r"trials=1000000.* would take more than .* days"):
        sweep(trials=10**6)
    with pytest.raises(Started):  # some days of real work
        sweep(trials=10**4)


def test_a_cluster_is_not_held_to_this_machines_memory_or_cores(free_gib, sweep):
    free_gib(4)
    with pytest.raises(fk.FkreproError, match="GiB"):
        sweep(trials=1)
    with pytest.raises(Started):
        sweep(trials=10**6, scheduler="never.connected")
    with pytest.raises(fk.FkreproError, match="any cluster"):
        sweep(trials=10**9, scheduler="never.connected")


def test_noise_that_is_wider_than_a_grid_is_refused_before_it_is_tabulated():
    with pytest.raises(fk.FkreproError, match="leave the grid: the noise of one step"):
        fk.ground_truth(fk.make_problem("obstacle", horizon=1e9))


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="needs a limit on the address space")
def test_a_limit_on_the_process_counts():
    program = (
        "import psutil, fkrepro as fk; from types import SimpleNamespace; fk.sample_paths\n"
        "psutil.virtual_memory = lambda: SimpleNamespace(available=2**40)\n"
        "process = psutil.Process()\n"
        "process.rlimit(psutil.RLIMIT_AS, [process.memory_info().vms + 2**30] * 2)\n"
        "fk.sample_paths(fk.make_problem('cartpole_lqr'), lambda i, x: x[:, :1], samples=500_000)"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, check=False)
    assert b"samples=500000 over steps=200 needs about" in run.stderr


def test_a_lack_of_memory_in_a_users_function_is_named():
    def drift(t, x, u):
        return np.empty(2**55) if len(x) == 77 else u

    with pytest.raises(fk.FkreproError, match=r"out of memory.*shape.*Use fewer samples"):
        fk.sample_paths(simple_problem(drift=drift), rest, samples=77)
