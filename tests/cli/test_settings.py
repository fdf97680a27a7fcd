"""A setting takes effect, or the user is told that it did not."""

import json
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
from support import SMALL, rows

import fkrepro as fk
from fkrepro.studies.leaderboard.edition import rules_of

pytestmark = pytest.mark.usefixtures("no_pictures")


@pytest.fixture
def rules(cli, monkeypatch):
    """The rules with which ``fkrepro leaderboard ...`` would start its work."""
    found = []

    def stop(programme, *_):
        found.append(programme.rules)
        raise fk.FkreproError("Far enough.")

    def run(*arguments):
        assert "Far enough." in cli("leaderboard", "problems=cartpole_lqr", *arguments)[2]
        return found.pop()

    monkeypatch.setattr("fkrepro.experiments.leaderboard.run_contests", stop)
    return run


def test_an_entry_or_an_option_of_the_suite_can_be_removed(rules):
    suite = rules("edition=1", "~suite.hjb_log", "~suite.obstacle.basis.degree").suite
    assert list(suite) == [name for name in rules_of(1).suite if name != "hjb_log"]
    assert suite["obstacle"].basis.options == {}
    with pytest.warns(UserWarning, match="This edition has no suite.hjb_log to remove"):
        assert rules("~suite.hjb_log") == rules_of(2)


@pytest.mark.parametrize("edition", [1, 2])
def test_one_item_of_an_editions_list_can_be_changed_or_removed(rules, edition):
    first, _, *others = rules_of(edition).trends
    changes = ["trends.0.samples=100", "trends.0.values.1=7", "~trends.1"]
    changed = replace(first, samples=100, values=(25, 7, *first.values[2:]))
    assert rules(f"edition={edition}", *changes).trends == (changed, *others)


def test_a_list_of_ones_own_can_be_changed_too_and_a_wrong_index_is_named(rules, cli):
    own = "trends=[{problem:a},{problem:b,vary:dim,values:[1],samples:9}]"
    [trend] = rules(own, "trends.1.samples=20", "~trends.0").trends
    assert (trend.problem, trend.samples) == ("b", 20)
    assert "trends.5 does not exist" in cli("leaderboard", "trends.5.samples=1")[2]


def test_a_basis_beside_bases_gets_a_warning_and_is_not_on_record(cli):
    with pytest.warns(UserWarning, match="basis=radial has no effect beside bases"):
        assert cli("compare", *SMALL, "bases=[chebyshev]", "basis=radial", "out=r")[0] == 0
    config = json.loads(Path("r/provenance.json").read_text("utf-8"))["config"]
    assert (config["basis"], config["bases"]) == (None, ["chebyshev"])
    assert "radial" not in str(config)


def test_a_stream_needs_only_write_and_flush(cli, monkeypatch):
    written = []
    adapter = SimpleNamespace(write=written.append, flush=lambda: None)
    with monkeypatch.context() as patch:
        patch.setattr("sys.stderr", adapter)
        patch.setattr("sys.stdout", adapter)
        assert cli("compare", *SMALL, "out=r")[0] == 0
        assert cli("list")[0] == 0
        assert cli("compare", "trials=0")[0] == 2
        problem = fk.make_problem("cartpole_lqr", steps=2, horizon=0.04)
        assert fk.solve(problem, rollouts=10).cost > 0
    assert rows("r/data/compare.csv")
    assert "error: trials=0" in "".join(written)
