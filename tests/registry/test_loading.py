"""Plugin files and YAML problems from Python, and plugins whose names became built-ins."""

import json
from pathlib import Path

import pytest
from support import EXAMPLE

import fkrepro as fk
from fkrepro.execution.engine import Engine
from fkrepro.registry.catalogue import load_plugin
from fkrepro.registry.compat import FIRST_NAMES
from fkrepro.registry.problem_files import load_problem

PLUGIN = """
import fkrepro as fk

class Mine:
    label = {label!r}

@fk.hookimpl
def fkrepro_estimators():
    return {{{name!r}: Mine}}
"""
OLDER_PROBLEM = """
import fkrepro as fk

def mine(length=3):
    return fk.make_problem("scalar_nonlinear", steps=length, horizon=0.3)

@fk.hookimpl
def fkrepro_problems():
    return {"pendulum_l1": mine}
"""


def load(path, name="mine", label="First"):
    path.write_text(PLUGIN.format(name=name, label=label), encoding="utf-8")
    load_plugin(path)


def test_an_edited_file_replaces_its_earlier_version_and_both_reach_workers(tmp_path):
    load(tmp_path / "mine.py")
    first = fk.make_estimator("mine")
    load(tmp_path / "mine.py", label="Second")
    with pytest.raises(fk.FkreproError, match="'em_noisy' is defined by fkrepro"):
        load(tmp_path / "mine.py", name="em_noisy")
    both = [first, fk.make_estimator("mine")]
    assert Engine(2).map(lambda k: both[k].label, [0, 1], "") == ["First", "Second"]


def test_a_yaml_problem_may_use_a_loaded_plugin_another_file_and_options(tmp_path):
    load_plugin(EXAMPLE)
    (tmp_path / "well.yaml").write_text("name: double_well\nsteps: 1e1", encoding="utf-16")
    (tmp_path / "study.yaml").write_text("problem: well.yaml\ntrials: 3", encoding="utf-8")
    assert load_problem(tmp_path / "study.yaml").steps == 10
    assert load_problem(str(tmp_path / "well.yaml"), steps=4).steps == 4
    with pytest.raises(fk.FkreproError, match=r"Did you mean 'steps'.*well\.yaml"):
        load_problem(tmp_path / "well.yaml", stepz=4)


@pytest.mark.usefixtures("no_pictures")
def test_a_plugin_wins_over_a_newer_built_in_and_its_defaults_go_on_record(cli, monkeypatch):
    monkeypatch.setitem(FIRST_NAMES, "problem", ("scalar_nonlinear",))
    monkeypatch.setattr("fkrepro.plugins.truths.grid.verify._POINTS", {1: 301})
    Path("mine.py").write_text(OLDER_PROBLEM, encoding="utf-8")
    with pytest.warns(UserWarning, match="'pendulum_l1' of mine.py is used in place of"):
        status, _, error = cli("fig1", "problem=pendulum_l1", "plugins=[mine.py]", "out=r")
    assert status == 0, error
    config = json.loads(Path("r/provenance.json").read_text(encoding="utf-8"))["config"]
    assert config["problem"] == {"name": "pendulum_l1", "length": 3, "x0_spread": None}


HALVED = """
import fkrepro as fk

class Halved:
    def targets(self, step):
        return fk.make_estimator("em_noiseless").targets(step) / 2

@fk.hookimpl
def fkrepro_estimators():
    return {"halved": Halved}
"""
DELEGATING = """
import fkrepro as fk

AT_IMPORT = fk.make_estimator("halved")

class Delegating:
    def targets(self, step):
        return AT_IMPORT.targets(step) + fk.make_estimator("halved").targets(step)

@fk.hookimpl
def fkrepro_estimators():
    return {"delegating": Delegating}
"""


def test_the_names_of_loaded_plugins_mean_the_same_on_workers(tmp_path):
    for name, source in {"halved.py": HALVED, "delegating.py": DELEGATING}.items():
        (tmp_path / name).write_text(source, encoding="utf-8")
        load_plugin(tmp_path / name)
    problem = fk.make_problem("cartpole_lqr", steps=4, horizon=0.08)

    def errors(estimator, workers):
        result = fk.compare(problem, [estimator], samples=[50, 100], trials=2, workers=workers)
        return list(result.errors["rae"])

    assert errors("delegating", 2) == errors("delegating", 1) == errors("em_noiseless", 1)


@pytest.mark.usefixtures("no_pictures")
def test_a_file_has_one_digest_as_a_plugin_and_as_a_policy_and_its_helpers_count(cli):
    policy = "import gains\ndef policy(i, x):\n    return -gains.GAIN * x[..., 2:3]\n"
    Path("mine.py").write_text(PLUGIN.format(name="mine", label="Mine") + policy, encoding="utf-8")
    problem = ["problem=cartpole_lqr", "problem.steps=2", "problem.horizon=0.04"]
    sizes = ["samples=30", "trials=2", "region_paths=20", "estimators=em_noisy", "workers=1"]
    digests = set()
    for gain in (1, 2):
        Path("gains.py").write_text(f"GAIN = {gain}", encoding="utf-8")
        assert cli("compare", *problem, *sizes, "policy=mine.py", "plugins=[mine.py]")[0] == 0
        record = json.loads(Path("results/compare/provenance.json").read_text(encoding="utf-8"))
        digest = record["config"]["policy"]["sha256"]
        assert {"origin": "mine.py", "source_sha256": digest} in record["plugins"]
        digests.add(digest)
    assert len(digests) == 2
