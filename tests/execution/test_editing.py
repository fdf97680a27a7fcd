"""What runs is what the user sees now, with one worker or many."""

import importlib
import multiprocessing
import os
import signal
import subprocess
import sys
import time
import types
from functools import partial
from pathlib import Path

import joblib
import psutil
import pytest
from support import SMALL, integrator, rows

import fkrepro as fk
from fkrepro.execution.engine import Engine
from fkrepro.testing import check_estimator

CARTPOLE = fk.make_problem("cartpole_lqr", steps=3, horizon=0.06)
CELL = """
SCALE = {scale}

def scale():
    return SCALE

class Scaled:
    calls = []

    def targets(self, step):
        return step.cost + scale() * step.y_next

    def __call__(self, i, x):
        self.calls.append(i)
        return -scale() * x
"""
PLUGIN = """
import fkrepro as fk
import helpers

class Mine:
    def targets(self, step):
        return step.cost + helpers.SCALE * step.y_next

@fk.hookimpl
def fkrepro_estimators():
    return {"mine": Mine}
"""


def errors(estimator, workers=1):
    sizes = {"samples": 20, "trials": 1, "region_paths": 20}
    return fk.compare(CARTPOLE, [estimator], workers=workers, **sizes).errors["rae"].tolist()


def cell(scale):
    namespace = {"__name__": "__main__"}
    exec(CELL.format(scale=scale), namespace)
    return namespace


@pytest.fixture(autouse=True)
def _own_imports(monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    yield
    for name in ("helpers", "edited", "added"):
        sys.modules.pop(name, None)


def test_a_changed_global_or_helper_reaches_a_class_that_has_been_vetted():
    notebook = cell(1.0)
    mine, methods = notebook["Scaled"](), dict(vars(notebook["Scaled"]))
    check_estimator(mine)
    first = errors(mine), fk.evaluate(integrator(), mine, 10).cost
    assert vars(type(mine)).items() >= methods.items()
    assert mine.calls == list(range(10))
    notebook["SCALE"] = 0.5
    fresh = cell(0.5)["Scaled"]()
    assert errors(mine) == errors(fresh) != first[0]
    notebook["scale"] = lambda: 0.25
    cost = fk.evaluate(integrator(), lambda i, x: -0.25 * x, 10).cost
    assert fk.evaluate(integrator(), mine, 10).cost == cost != first[1]


def test_workers_run_the_module_that_is_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "edited.py").write_text(CELL.format(scale=1.0), encoding="utf-8")
    sys.path.append(str(tmp_path))
    edited = importlib.import_module("edited")
    (tmp_path / "edited.py").write_text(CELL.format(scale=0.5), encoding="utf-8")
    assert errors(edited.Scaled(), workers=2) == errors(cell(1.0)["Scaled"]())
    importlib.reload(edited)
    assert errors(edited.Scaled(), workers=2) == errors(cell(0.5)["Scaled"]())


def test_a_module_that_cannot_travel_is_imported_from_a_folder_that_was_added_late(tmp_path):
    with Engine(2) as engine:
        assert engine.map(abs, [-1, -2], "") == [1, 2]
    source = "import threading\nLOCK = threading.Lock()\ndef twice(k):\n    with LOCK: return 2 * k"
    (tmp_path / "added.py").write_text(source, encoding="utf-8")
    sys.path.append(str(tmp_path))
    with joblib.parallel_config(backend="multiprocessing"), Engine(2) as engine:
        assert engine.map(importlib.import_module("added").twice, [1, 2], "") == [2, 4]


def test_a_worker_of_the_users_own_pool_works_alone(monkeypatch):
    monkeypatch.setattr(
        multiprocessing, "current_process", lambda: types.SimpleNamespace(daemon=True)
    )
    assert Engine(2).map(lambda _: os.getpid(), [0, 1], "") == [os.getpid()] * 2


def write_plugin(folder, scale):
    Path(folder).mkdir(exist_ok=True)
    Path(folder, "est.py").write_text(PLUGIN, encoding="utf-8")
    Path(folder, "helpers.py").write_text(f"SCALE = {scale}", encoding="utf-8")
    return Path(folder, "est.py")


@pytest.mark.usefixtures("no_pictures")
def test_each_plugin_gets_the_helpers_beside_it(cli):
    plugins = f"plugins=[{write_plugin('a', 1.0)}],[{write_plugin('b', 0.5)}]"
    estimators = "estimators=[mine,em_noiseless]"
    assert cli("compare", "-m", *SMALL, plugins, estimators, "drifts=optimal", "out=r")[0] == 0
    a, b = ([row["rae"] for row in rows(f"r/{job}/data/compare.csv")] for job in (0, 1))
    assert a[:2] == a[2:] == b[2:] != b[:2]


def test_loading_a_plugin_again_reads_its_edited_helper(tmp_path):
    for scale in (1.0, 0.5):
        fk.load_plugin(write_plugin(tmp_path, scale))
        assert errors("mine") == errors(cell(scale)["Scaled"]())


@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
def test_ctrl_c_while_workers_start_ends_in_one_line(tmp_path):
    run = [sys.executable, "-m", "fkrepro", "fig2", "workers=2", f"out={tmp_path}"]
    # What a script starts with & ignores SIGINT, and its children inherit that.
    listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    options = {"stderr": subprocess.PIPE, "start_new_session": True, "preexec_fn": listen}
    with subprocess.Popen(run, **options) as process:
        deadline, children = time.monotonic() + 60, psutil.Process(process.pid).children
        while len(children()) < 4 and time.monotonic() < deadline:  # two track resources
            time.sleep(0.01)
        time.sleep(0.1)
        os.killpg(process.pid, signal.SIGINT)
        assert process.stderr.read().decode() == "Interrupted. Earlier results are untouched.\n"
    assert process.returncode == 130


def test_a_helper_sees_the_global_that_an_estimator_sets_on_a_worker(tmp_path):
    (tmp_path / "helpers.py").write_text(
        "GAIN = 9.0\ndef scaled(y):\n    return GAIN * y\n", encoding="utf-8"
    )
    sys.path.insert(0, str(tmp_path))
    helpers = importlib.import_module("helpers")

    class Setter:
        def targets(self, step):
            helpers.GAIN = 1.0
            return step.cost + helpers.scaled(step.y_next)

    assert errors(Setter(), workers=2) == errors(cell(1.0)["Scaled"]())
    assert helpers.GAIN == 9
