"""The frozen suites, and the rows that ship with the newest."""

import hashlib
import json

import numpy as np
import pytest
import yaml
from support import ROOT

import fkrepro as fk
from fkrepro.results.reader import read_csv
from fkrepro.studies.leaderboard import contest
from fkrepro.studies.leaderboard.edition import FOLDER, entries_of, rules_of
from fkrepro.studies.leaderboard.stored import ROWS, rows_of, store, stored_rows

COMMITTED = ROOT / "figures/leaderboard"
FROZEN = {1: "351ca570fe32", 2: "970c940fe3a9"}


@pytest.fixture
def measured(monkeypatch):
    """The names that each contest was asked to measure."""
    asked, errors = [], contest.Contest.errors

    def spy(self, names):
        asked.append(list(names))
        return errors(self, names)

    monkeypatch.setattr(contest.Contest, "errors", spy)
    return asked


@pytest.mark.parametrize("edition", FROZEN)
def test_an_editions_contests_are_frozen(edition):
    policies = [file.read_bytes() for file in sorted(FOLDER.glob(f"{edition}-*.npz"))]
    rules = yaml.safe_load((FOLDER / f"{edition}.yaml").read_text("utf-8"))
    rules = {key: rules[key] for key in rules if key not in ("estimators", "confined")}
    digest = hashlib.sha256(b"".join([json.dumps(rules).encode(), *policies]))
    assert digest.hexdigest()[:12] == FROZEN[edition]


def test_every_contest_keeps_the_rule_on_the_best_fit():
    errors = read_csv((COMMITTED / "data/leaderboard.csv").read_bytes(), "leaderboard.csv")
    contests = list(errors.where(estimator="best_fit").groups("problem", "drift"))
    assert len(contests) == sum(len(setting.drifts) for setting in rules_of(2).suite.values()) >= 12
    for key, trials in contests:
        assert 1e-7 < np.exp(np.log(trials["rae"]).mean()) < 0.25, key


def test_the_rows_that_ship_are_the_committed_results():
    assert stored_rows(rules_of(2), seed=0), "Run: nox -s leaderboard"
    files = list(ROWS.glob("*.csv"))
    assert len(files) == 4
    for file in files:
        assert file.read_bytes() == next(COMMITTED.rglob(file.name)).read_bytes()


def test_stored_rows_serve_no_other_seed_suite_or_version(monkeypatch):
    assert stored_rows(rules_of(2), seed=1) is None
    assert stored_rows(rules_of(1), seed=0) is None
    assert stored_rows(rules_of(2, {"suite": {"scalar": {"samples": [9]}}}), 0) is None
    (mine, *_) = entries_of(rules_of(2), {"scalar": fk.make_problem("scalar_nonlinear")})
    assert rows_of(mine, stored_rows(rules_of(2), seed=0)) is None
    monkeypatch.setattr("importlib.metadata.version", lambda _: "9.0")
    assert stored_rows(rules_of(2), seed=0) is None


def test_a_newcomer_gets_the_same_board_without_running_the_built_ins(measured):
    twin = {"mine": fk.make_estimator("taylor_lambda")}
    board = fk.leaderboard(twin, ["scalar_coarse"], workers=1)
    assert measured == [["taylor_noiseless", "mine"]]
    assert len(board.scores["estimator"]) == 13
    for table, column in ((board.errors, "rae"), (board.gaps, "gap"), (board.scores, "score")):
        fresh, stored = (table[column][table["estimator"] == n] for n in ("mine", "taylor_lambda"))
        assert fresh == pytest.approx(stored, rel=1e-3)


def test_only_a_whole_run_is_stored():
    with pytest.raises(fk.FkreproError, match="does not hold a run"):
        store(ROOT / "tests/released/0.2.0/leaderboard")
