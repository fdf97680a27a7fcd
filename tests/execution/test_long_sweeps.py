"""Resuming, crashes and multiruns, with real processes."""

import importlib.util
import subprocess
import sys
import time
import traceback
from pathlib import Path

import pytest
from support import EXAMPLE, SMALL, contents, rows

import fkrepro as fk

PLUGIN = """
import os, pathlib, time
import fkrepro as fk

class Trouble:
    '''Makes the trouble that the file `trouble` names, in the cells of 32 samples.'''

    def __init__(self):
        self.switch = pathlib.Path("trouble").resolve()

    def targets(self, step):
        if step.x.shape[-2] == 32 and self.switch.exists():
            kind = self.switch.read_text()
            if kind == "raise":
                raise RuntimeError("out of luck")
            if kind == "die":
                os._exit(7)
            self.switch.write_text("stalled")
            time.sleep(60)
        return step.y_next + step.cost

@fk.hookimpl
def fkrepro_estimators():
    return {"trouble": Trouble}
"""
FAILING = """
import fkrepro as fk

def failing():
    raise RuntimeError("out of luck")

@fk.hookimpl
def fkrepro_estimators():
    return {"failing": failing}
"""
RUN = ["compare", *SMALL, "samples=[32,48]", "plugins=[trouble.py]", "estimators=[trouble]"]


@pytest.fixture
def trouble(cli, tmp_path):
    (tmp_path / "trouble.py").write_text(PLUGIN, encoding="utf-8")
    return tmp_path / "trouble"


@pytest.fixture
def start():
    """Starts Python modules, and ends them after the test."""
    started = []

    def start(*arguments):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        started.append(subprocess.Popen([sys.executable, "-m", *arguments], **quiet))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def needs(module):
    return pytest.mark.skipif(not importlib.util.find_spec(module), reason=f"needs {module}")


not_on_windows = pytest.mark.skipif(sys.platform == "win32", reason="submitit needs POSIX signals")


@pytest.mark.usefixtures("no_pictures")
def test_a_killed_run_resumes_from_the_pieces_that_it_can_trust(cli, trouble, start):
    cli(*RUN, "out=unbroken")
    trouble.write_text("stall", encoding="utf-8")
    process = start("fkrepro", *RUN, "out=r")
    wait_for(lambda: trouble.read_text(encoding="utf-8") == "stalled")
    process.kill()
    process.wait()
    trouble.unlink()
    pieces = {path: path.read_bytes() for path in Path("r/.compare-pieces").iterdir()}

    def resume(*arguments, damage=lambda data: data):
        for number, (path, data) in enumerate(pieces.items()):
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(damage(data) if number == 0 else data)
        return cli(*RUN, "out=r", "resume=true", *arguments)[1]

    assert "2 of 4 pieces" in resume()
    assert contents("r") == contents("unbroken")
    for damage in (lambda data: data[:-8], lambda data: data[:-1] + b"?", lambda data: b""):
        assert "1 of 4 pieces" in resume(damage=damage)
        assert contents("r") == contents("unbroken")
    assert "0 of 4 pieces" in resume("seed=1")
    assert "0 of 4 pieces" in resume("problem.gravity=9.7")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("importlib.metadata.version", lambda name: "99")
        assert "0 of 4 pieces" in resume()
    Path("trouble.py").write_text(PLUGIN + "# edited\n", encoding="utf-8")
    assert "0 of 4 pieces" in resume()


@pytest.mark.usefixtures("no_pictures")
def test_a_run_neither_replaces_nor_removes_the_pieces_of_another(cli, trouble):
    trouble.write_text("raise", encoding="utf-8")
    assert cli(*RUN, "out=r")[0] == 2
    trouble.unlink()
    assert "pieces of an unfinished run" in cli(*RUN, "seed=1", "out=r")[1]
    assert "2 of 4 pieces" in cli(*RUN, "resume=true", "out=r")[1]
    assert not Path("r/.compare-pieces").exists()


@pytest.mark.usefixtures("no_pictures", "trouble")
def test_a_run_that_cannot_write_its_results_says_how_to_keep_its_work(cli):
    def held_open(*_):
        raise PermissionError("Access denied")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Path, "replace", held_open)
        status, _, error = cli(*RUN, "out=r")
    assert status == 2
    assert "resume=true reuses the work" in error
    assert "4 of 4 pieces" in cli(*RUN, "resume=true", "out=r")[1]


@pytest.mark.parametrize(("kind", "cause"), [("raise", "out of luck"), ("die", "worker died")])
def test_trouble_in_a_worker_ends_the_run_and_names_the_cell(cli, trouble, kind, cause):
    trouble.write_text(kind, encoding="utf-8")
    status, _, error = cli(*RUN, "workers=2", "out=r")
    assert status == 2
    assert cause in error
    assert "samples=32, trial=0..1" in error
    assert not Path("r/data").exists()


@pytest.mark.parametrize(
    "launcher",
    [
        "basic",
        pytest.param("joblib", marks=needs("hydra_plugins")),
        pytest.param("submitit_local", marks=[needs("submitit"), not_on_windows]),
    ],
)
def test_each_job_has_its_own_folder_and_a_failing_plugin_shows_its_line(
    cli, tmp_path, launcher, monkeypatch
):
    (tmp_path / "failing.py").write_text(FAILING, encoding="utf-8")
    (tmp_path / "mine.yaml").write_text(f"plugins: ['{EXAMPLE}', failing.py]", "utf-8")
    monkeypatch.setenv("FKREPRO_TRACEBACK", "1")
    run = ["table1", "-cn", "mine", "--multirun", f"hydra/launcher={launcher}", "out=r"]
    with pytest.raises(fk.FkreproError, match="out of luck") as caught:
        cli(*run, "estimators=sigma_point,failing")
    assert 'failing.py", line 5, in failing' in "".join(traceback.format_exception(caught.value))
    assert "Sigma point" in Path("r/0/table1_estimators.md").read_text(encoding="utf-8")


@needs("hydra_plugins")
def test_a_job_that_dies_is_not_blamed_on_the_settings(cli, trouble):
    trouble.write_text("die", "utf-8")
    launcher = ["--multirun", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "seed=0,1"]
    status, _, error = cli(*RUN, *launcher, "out=r")
    assert status == 2
    assert "The launcher could not finish a job" in error


@pytest.mark.usefixtures("no_pictures")
def test_a_multirun_can_sweep_over_plugins(cli):
    run = ["compare", "-m", *SMALL, "samples=80", "basis=chebyshev,radial", "out=r"]
    assert cli(*run)[0] == 0
    assert rows("r/0/data/compare.csv") != rows("r/1/data/compare.csv")
