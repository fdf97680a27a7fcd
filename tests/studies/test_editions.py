"""The frozen suites, the rows that ship with them, and how an edition is added."""

import hashlib
import itertools
import json
import shutil
import tomllib
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from support import ROOT, contents

import fkrepro as fk
from fkrepro.registry.yaml_files import REMOVED
from fkrepro.results.changes import changes
from fkrepro.results.reader import read_csv
from fkrepro.studies import passes
from fkrepro.studies.leaderboard import contest
from fkrepro.studies.leaderboard.api import plan_leaderboard
from fkrepro.studies.leaderboard.edition import EDITIONS_FOLDER, config_of, editions, rules_of
from fkrepro.studies.leaderboard.entries import count_contests, entries_of
from fkrepro.studies.leaderboard.overrides import changed_rules
from fkrepro.studies.leaderboard.stored import rows_of, store, stored_rows

COMMITTED = ROOT / "figures/leaderboard"
FROZEN = {1: "351ca570fe32", 2: "970c940fe3a9", 3: "2e8af9acc5c3"}


@pytest.fixture
def measured(monkeypatch):
    """The names that each contest was asked to measure."""
    asked = []
    scores = contest.Contest.scores

    def spy(self, names):
        asked.append(list(names))
        return scores(self, names)

    monkeypatch.setattr(contest.Contest, "scores", spy)
    return asked


@pytest.mark.parametrize("edition", FROZEN)
def test_an_editions_contests_are_frozen(edition):
    policies = [file.read_bytes() for file in sorted(rules_of(edition).folder.glob("*.npz"))]
    rules = config_of(edition)
    rules = {key: rules[key] for key in rules if key not in ("estimators", "confined")}
    digest = hashlib.sha256(b"".join([json.dumps(rules).encode(), *policies]))
    assert digest.hexdigest()[:12] == FROZEN[edition]


def test_edition_3_is_edition_2_and_three_more_entries():
    old = rules_of(2)
    new = rules_of(3)
    assert list(new.suite) == [*old.suite, "rotated", "tracking", "max_call"]
    assert {name: new.suite[name] for name in old.suite} == old.suite
    assert (
        replace(new, edition=2, estimators=old.estimators, estimator_options={}, suite=old.suite)
        == old
    )
    for policy in old.folder.glob("*.npz"):
        assert policy.read_bytes() == (new.folder / policy.name).read_bytes()


@pytest.mark.parametrize(("edition", "fits_g"), [(2, False), (3, True)])
def test_the_network_fits_g_from_edition_3_on_and_a_users_own_is_then_marked(edition, fits_g):
    plan = partial(
        plan_leaderboard,
        rules_of(edition),
        options=None,
        problems=["tracking"],
        seed=0,
        reuse=False,
    )
    assert callable(plan(estimators=None).entrants["network"].fit_terminal) == fits_g
    assert plan(estimators=["network"]).labels["network"].endswith("†") == fits_g


@pytest.mark.parametrize("edition", editions())
def test_the_record_of_development_names_problems_of_the_suite(edition):
    rules = rules_of(edition)
    seen = {name for record in rules.development().values() for name in record.problems}
    assert rules.suite.keys() - seen == ({"tracking", "max_call"} if edition == 3 else set())
    assert seen <= rules.suite.keys()


def test_every_contest_keeps_the_rule_on_the_best_fit():
    errors = read_csv((COMMITTED / "data/leaderboard.csv").read_bytes(), "leaderboard.csv")
    contests = list(errors.where(estimator="best_fit").groups("problem", "drift"))
    assert len(contests) == sum(len(setting.drifts) for setting in rules_of(3).suite.values()) >= 12
    for key, trials in contests:
        assert 1e-7 < np.exp(np.log(trials["rae"]).mean()) < 0.25, key


@pytest.mark.parametrize("edition", [2, 3])
def test_the_rows_that_ship_are_those_of_this_version(edition):
    assert stored_rows(rules_of(edition), seed=0), "Run: nox -s rows"


def test_edition_3_repeats_the_errors_of_edition_2_where_nothing_differs():
    old, new = (stored_rows(rules_of(edition), seed=0)["leaderboard"] for edition in (2, 3))
    shared = old.without(estimator="network")  # which fits g only in edition 3
    found = changes({"leaderboard": new}, {"leaderboard": shared})
    assert not found.moved


def test_the_rows_that_ship_are_the_committed_results():
    files = list(rules_of(3).folder.glob("rows/*.csv"))
    assert len(files) == 4
    for file in files:
        assert file.read_bytes() == next(COMMITTED.rglob(file.name)).read_bytes()


def test_stored_rows_serve_no_other_seed_rules_or_version(monkeypatch):
    assert stored_rows(rules_of(2), seed=1) is None
    assert stored_rows(rules_of(1), seed=0) is None
    assert stored_rows(changed_rules(2, {"trials": 9}), seed=0) is None
    (mine, *_) = entries_of(rules_of(2), {"scalar": fk.make_problem("scalar_nonlinear")})
    assert rows_of(mine, stored_rows(rules_of(2), seed=0)) is None
    monkeypatch.setattr("importlib.metadata.version", lambda _: "9.0")
    assert stored_rows(rules_of(2), seed=0) is None


@pytest.mark.parametrize(
    ("overrides", "computed"),
    [
        ({"suite": {"hjb_100": REMOVED}}, set()),
        ({"suite": {"scalar": {"samples": [9]}}}, {("scalar", None), ("scalar", "steps")}),
        ({"suite": {"hjb_log": {"samples": [9]}}}, {("hjb_log", None)}),
        ({"trends": {"0": REMOVED}}, set()),
        ({"trends": {"0": {"samples": 9}}}, {("scalar", "steps"), ("shallow", "dim")}),
    ],
)
def test_a_change_to_one_entry_keeps_the_stored_rows_of_the_others(overrides, computed):
    rules = changed_rules(2, overrides)
    stored = stored_rows(rules, seed=0)
    entries = entries_of(rules, None)
    assert {(e.name, e.study) for e in entries if rows_of(e, stored) is None} == computed


def test_a_newcomer_gets_the_same_board_without_running_the_built_ins(measured):
    twin = {"mine": fk.make_estimator("taylor_lambda")}
    board = fk.leaderboard(twin, ["scalar_coarse"], workers=1)
    assert measured == [["taylor_noiseless", "mine"]]
    assert len(board.scores["estimator"]) == 13
    for table, column in ((board.errors, "rae"), (board.gaps, "gap"), (board.scores, "score")):
        fresh, stored = (table[column][table["estimator"] == n] for n in ("mine", "taylor_lambda"))
        assert fresh == pytest.approx(stored, rel=1e-3)


def test_stored_times_are_rescaled_to_this_machine(monkeypatch):
    # Every step takes 1,000 s by this clock, since it is read once at each end.
    ticks = itertools.count(step=1000.0)
    monkeypatch.setattr(passes, "time", SimpleNamespace(perf_counter=lambda: next(ticks)))
    board = fk.leaderboard({"mine": fk.make_estimator("em_noisy")}, ["scalar_coarse"], workers=1)
    times = stored_rows(rules_of(2), seed=0)["leaderboard_seconds"].where(problem="scalar_coarse")
    stored = dict(times.select(["estimator", "seconds"]))
    here = 1000 * (25 + 1)  # the problem's steps, and the fit of g
    expected = {name: here * time / stored["taylor_noiseless"] for name, time in stored.items()}
    assert board.seconds["scalar_coarse"] == pytest.approx(expected | {"mine": here})


def test_only_a_whole_run_is_stored():
    with pytest.raises(fk.FkreproError, match="does not hold a run"):
        store(ROOT / "tests/released/0.2.0/leaderboard")


def test_every_file_of_every_edition_is_package_data():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    patterns = project["tool"]["setuptools"]["package-data"]["fkrepro"]
    package = Path(fk.__file__).parent
    shipped = {file for pattern in patterns for file in package.glob(pattern)}
    assert rules_of(2).folder / "rows/key.txt" in shipped
    assert set(EDITIONS_FOLDER.rglob("*")) <= shipped


@pytest.mark.parametrize(("edition", "contests"), [(1, 16), (2, 26), (3, 32)])
def test_an_entry_makes_a_contest_of_each_drift(edition, contests):
    assert count_contests(rules_of(edition)) == contests


def test_edition_2_runs_the_problems_of_release_0_2_as_edition_1_does():
    old = rules_of(1)
    entry, *points = entries_of(
        rules_of(2), {"scalar_nonlinear": fk.make_problem("scalar_nonlinear")}
    )
    assert entry.setting == old.suite["scalar_nonlinear"]
    assert tuple(point.problem.steps for point in points) == old.trends[0].values
    changed = changed_rules(2, {"suite": {"hjb_log": {"samples": [9]}}})
    assert changed.suite["hjb_log"].basis == old.suite["hjb_log"].basis


WELL = {"name": "shallow_wells", "dim": 1, "steps": 2}
SMALL = {"problem": WELL, "basis": {"name": "chebyshev", "degree": 2}, "samples": [30]}
NEW_RULES = {
    "estimators": ["taylor_noiseless", "em_noisy"],
    "trials": 2,
    "margin": 0.1,
    "region_paths": 20,
    "rollouts": 2,
    "reference": {"paths": 8, "rollouts": 4},
    "suite": {"well": SMALL, "steered": SMALL | {"policy": "well.npz", "drifts": ["optimal"]}},
}


@pytest.fixture
def new_edition(tmp_path, monkeypatch):
    """The number of a small edition, whose folder is added to a copy of the shipped ones."""
    number = editions()[-1] + 1
    copied = shutil.copytree(EDITIONS_FOLDER, tmp_path / "editions")
    monkeypatch.setattr("fkrepro.studies.leaderboard.edition.EDITIONS_FOLDER", copied)
    folder = copied / str(number)
    folder.mkdir()
    (folder / "rules.yaml").write_text(yaml.safe_dump({"edition": number, **NEW_RULES}), "utf-8")
    return number


def test_a_new_edition_is_just_a_new_folder(new_edition, measured, cli, no_pictures):
    folder = rules_of(new_edition).folder
    problem = fk.make_problem("shallow_wells", dim=1, steps=2)
    fk.solve(problem, iterations=1).save(folder / "well.npz")
    status, printed, error = cli("leaderboard", f"edition={new_edition}", "workers=1", "out=whole")
    assert status == 0, error
    assert f"Leaderboard, edition {new_edition}\n" in printed

    store(Path("whole"))
    assert (folder / "rows/leaderboard.csv").read_bytes() == Path(
        "whole/data/leaderboard.csv"
    ).read_bytes()
    assert contents(rules_of(2).folder) == contents(EDITIONS_FOLDER / "2")

    measured.clear()
    board = fk.leaderboard(["multi_step"], edition=new_edition, workers=1)
    assert measured == [["taylor_noiseless", "multi_step"]] * 2
    assert set(board.scores["estimator"]) == {"taylor_noiseless", "em_noisy", "multi_step"}


def test_a_new_edition_takes_nothing_from_edition_1(new_edition):
    (entry,) = entries_of(rules_of(new_edition), {"scalar_nonlinear": "scalar_nonlinear"})
    assert entry.setting.samples == (500, 1000, 2000)
    with pytest.raises(fk.FkreproError, match=r"suite\.hjb_log\.basis"):
        changed_rules(new_edition, {"suite": {"hjb_log": {"samples": [9]}}})


def test_a_copied_folder_must_name_its_own_edition(new_edition):
    shutil.copy(rules_of(2).folder / "rules.yaml", rules_of(new_edition).folder)
    with pytest.raises(fk.FkreproError, match=f"Write 'edition: {new_edition}'"):
        rules_of(new_edition)
