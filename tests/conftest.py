import gc
import os
import sys
from functools import cache, partial
from importlib import metadata

import matplotlib
import pytest
from hydra.core.config_store import ConfigStore
from hypothesis import settings

import fkrepro as fk
from fkrepro.cli import main
from fkrepro.registry.active import active_registry, using
from fkrepro.runtime.process import one_blas_thread
from fkrepro.solvers.task import Task

settings.register_profile("quick", max_examples=20, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
# Many tests start Python anew. Without cached bytecode, each start would compile the package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# The tests already fill the cores, so only those that ask for workers start any.
os.environ["LOKY_MAX_CPU_COUNT"] = "1"
# On a desktop, pyplot would open a window for each plot, here and in the programs that tests start.
os.environ["MPLBACKEND"] = "Agg"
matplotlib.use("Agg")


@pytest.fixture(autouse=True, scope="session")
def _one_thread():
    """Test processes run side by side, and idle BLAS threads would spin against each other."""
    with one_blas_thread():
        yield


@pytest.fixture(autouse=True, scope="session")
def _quick_bookkeeping():
    """Spares hundreds of small runs some work that a user's single run does not notice."""
    gc.freeze()  # the collector would walk through every imported library again and again
    gc.set_threshold(50_000)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(metadata, "version", cache(metadata.version))
        # Hydra copies its whole store for each config that it composes, and never changes the copy.
        patch.setattr(ConfigStore, "__deepcopy__", lambda store, _: store, raising=False)
        yield


@pytest.fixture(autouse=True)
def _own_plugins():
    """A plugin that one test installs or loads does not reach the next."""
    with using(active_registry()):
        yield


@pytest.fixture(autouse=True)
def _closed_figures():
    """pyplot keeps every figure, and warns when there are many."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def scalar():
    problem = fk.make_problem("scalar_nonlinear")
    return problem, fk.ground_truth(problem)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs `fkrepro ...` in this process and an empty folder. Returns (status, stdout, stderr)."""
    monkeypatch.chdir(tmp_path)
    # Hydra composes each config twice, first only to see whether a file asks for a multirun.
    monkeypatch.setattr("hydra._internal.hydra.Hydra.get_mode", lambda *_, **__: None)

    def run(*arguments):
        status = 0
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code or 0
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def few_shared_rollouts(monkeypatch):
    """Judging its candidates takes much of a small solve's time."""
    monkeypatch.setattr("fkrepro.solvers.api.Task", partial(Task, selection_rollouts=1024))


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes most of a small run's time, and most tests look only at the data."""
    monkeypatch.setattr("fkrepro.report.canvas.render", lambda *_: {})
