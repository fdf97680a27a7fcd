"""Hydra's own grammar and flags, and what we add to them."""

import argparse
import json
from pathlib import Path

import pytest
import yaml
from support import EXAMPLE

from fkrepro.registry.plugins import Registry


@pytest.fixture
def jobs(cli, monkeypatch):
    """The settings of each job of a command line, or its error. Nothing is computed."""

    def run(*arguments):
        seen = []
        monkeypatch.setattr("fkrepro.cli.launch._run_job", lambda *given: seen.append(given[-1]))
        status, _, error = cli(*arguments)
        assert error.count("\n") == (status == 2)
        return error if status else seen

    return run


def names(jobs, key="problem"):
    return [job[key]["name"] for job in jobs]


def test_a_glob_covers_plugins_and_the_users_files(jobs):
    Path("c/problem").mkdir(parents=True)
    Path("c/problem/double_mine.yaml").write_text("name: pendulum_l1\nsteps: 3", encoding="utf-8")
    found = jobs("fig1", "-m", "-cd=c", "problem=glob([double_m*,*_well])", f"plugins=[{EXAMPLE}]")
    assert names(found) == ["pendulum_l1", "double_well"]
    bases = [entry.name for entry in Registry().entries if entry.kind == "basis"]
    assert names(jobs("solve", "-m", "basis=glob(*)"), "basis") == sorted(bases)


def test_choices_ranges_and_deletions(jobs):
    found = jobs("fig1", "-m", "problem=choice(cartpole_lqr,mine)", "problem.steps=range(2,3)")
    assert (names(found), found[1]["problem"]["steps"]) == (["cartpole_lqr", "mine"], 2)
    [job] = jobs("fig1", "~problem.steps", "~problem.sigma=0.8", "seed=007")
    assert not {"steps", "sigma"} & set(job["problem"])
    assert job["seed"] == 7


def test_a_file_can_sweep_over_bases_and_their_options(jobs):
    sweeper = {"params": {"basis": "chebyshev,radial", "basis.degree": 3}}
    Path("s.yaml").write_text(yaml.safe_dump({"hydra": {"sweeper": sweeper}}), encoding="utf-8")
    found = [job["basis"] for job in jobs("solve", "-m", "-cn", "s")]
    assert found == [{"name": "chebyshev", "degree": 3}, {"name": "radial", "degree": 3}]


def test_parts_that_share_an_anchor_get_the_same_values(jobs):
    Path("s.yaml").write_text(
        "fig2: &same {basis: radial, trials: 3}\nfig3: *same", encoding="utf-8"
    )
    [job] = jobs("claims", "-cn", "s")
    assert job["fig2"]["basis"] == job["fig3"]["basis"] == {"name": "radial"}


def test_a_multirun_expands_home_and_keeps_a_foreign_file(jobs, monkeypatch, tmp_path):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    Path("home/x").mkdir(parents=True)
    Path("home/x/multirun.yaml").write_text("mine", encoding="utf-8")
    with pytest.warns(UserWarning, match="multirun.yaml was not written by fkrepro"):
        [job] = jobs("table1", "--multirun", "out=~/x")
    jobs("table1", "--multirun", "hydra.sweep.dir=~/x")
    assert Path(job["out"]).expanduser() == tmp_path / "home/x/0"
    assert [path.name for path in tmp_path.iterdir()] == ["home"]
    assert [path.read_text(encoding="utf-8") for path in Path("home/x").glob("*.bak")] == ["mine"]


def test_shell_completion(cli, monkeypatch):
    assert "hydra_bash_completion fkrepro" in cli("compare", "-sc", "install=bash")[1]
    for line, offered in {"fkrepro sol": "solve", "fkrepro solve basis=r": "basis=radial"}.items():
        monkeypatch.setenv("COMP_LINE", line)
        assert cli("-sc", "query=bash")[1].split() == [offered]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('out: "results/${seed"', "cannot be read"),
        ("seed: ${seed}", "cannot be read"),
        ("estimator: " + "{a: " * 100 + "1" + "}" * 100, "nested too deeply"),
        ("samples: " + "[" * 2000 + "]" * 2000, "nested too deeply"),
        ("samples: &loop [*loop]", "nested too deeply"),
        ("defaults: [[1]]", "cannot be read"),
        ("seed: !!bool maybe", "not YAML"),
        ("basis: [legendre, chebyshev]", "basis takes one name"),
    ],
    ids=lambda text: text[:20],
)
def test_a_broken_config_file_gets_one_line_that_names_it(jobs, content, message):
    Path("s.yaml").write_text(content, encoding="utf-8")
    error = jobs("fig3", "-cn", "s.yaml")
    assert message in error
    assert "s.yaml" in error


def test_a_list_of_bases_gets_advice_in_the_users_words(jobs):
    error = jobs("compare", "basis=[legendre,chebyshev]")
    assert "--multirun basis=legendre,chebyshev" in error
    assert "plugin_" not in error


def test_commands_run_where_argparse_checks_help_as_python_3_14_does(cli, monkeypatch):
    add_argument = argparse.ArgumentParser.add_argument

    def checking(parser, *flags, **options):
        action = add_argument(parser, *flags, **options)
        if action.help and "%" in action.help:  # a TypeError unless it is a string
            parser._get_formatter()._expand_help(action)
        return action

    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", checking)
    assert cli("table1", "out=r")[0] == 0
    assert json.loads(Path("r/provenance.json").read_text(encoding="utf-8"))["command"] == "table1"
    monkeypatch.setenv("COMP_LINE", "fkrepro solve basis=r")
    assert cli("-sc", "query=bash")[1].split() == ["basis=radial"]


@pytest.mark.filterwarnings("ignore:Experimental rerun")
def test_a_job_that_hydra_has_pickled_runs_again(jobs):
    callback = "hydra.experimental.callbacks.PickleJobInfoCallback"
    saving = [f"+hydra.callbacks.save._target_={callback}", "hydra.output_subdir=saved"]
    [first] = jobs("fig1", "paths=3", *saving)
    assert jobs("fig1", "--experimental-rerun", "saved/config.pickle") == [first]
    assert first["paths"] == 3
