from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from support import contents, random_lq, rows

import fkrepro as fk
from fkrepro.studies.bases import default_basis
from fkrepro.studies.leaderboard.contest import Contest
from fkrepro.studies.leaderboard.edition import rules_of
from fkrepro.studies.leaderboard.entries import MOST_FUNCTIONS, entries_of
from fkrepro.studies.leaderboard.gaps import Gap, Gaps, mean_over_trials

TIMED = (
    "provenance.json",
    "README.md",
    "leaderboard_scores.csv",
    "leaderboard_scores.tex",
    "leaderboard_seconds.csv",
)

PLUGIN = """
import fkrepro as fk

class Picky:
    def targets(self, step):
        if step.x.shape[-1] > 2 and step.index == 1:
            raise ValueError("too many | states")
        return step.cost + step.y_next

@fk.hookimpl
def fkrepro_estimators():
    return {"picky": Picky}
"""


def test_every_basis_of_edition_1_follows_its_rule():
    for name, setting in rules_of(1).suite.items():
        assert setting.basis == default_basis(fk.make_problem(name), MOST_FUNCTIONS), name
        assert len(setting.samples) >= 3


def test_the_gap_is_the_cost_above_the_optimum():
    problem = random_lq(3, 2)
    truth = fk.ground_truth(problem)

    def timid(i, x):
        return 0.7 * truth.policy(i, x)

    gaps = Gaps(problem, truth, 2000, 0)
    gap, error, _ = gaps.of_policy(timid)
    paired = fk.evaluate(problem, timid, 100_000, against=truth)
    assert abs(gap - paired.gap) < 3 * np.hypot(error, paired.gap_error) < 0.1 * gap
    assert gaps.of_policy(truth.policy) == (0, 0, 0)
    assert gaps.of_policy(lambda i, x: timid(i, x) + 100)[:2] == (np.inf, np.inf)


def test_the_errors_are_those_of_compare_and_the_best_fit_is_a_plain_regression():
    problem = fk.make_problem("shallow_wells", dim=1, steps=3)
    board = fk.leaderboard(problems={"well": problem}, trials=1, workers=1)
    options = {"trials": 1, "workers": 1, "region": "paths", "region_paths": 1000}
    alone = fk.compare(problem, "multi_step", samples=[500, 1000, 2000], **options).errors["rae"]
    assert board.errors["rae"][board.errors["estimator"] == "multi_step"].tolist() == alone.tolist()

    truth, errors = fk.ground_truth(problem), []
    states = fk.sample_paths(problem, truth.policy, samples=2000).states
    for i, x in enumerate(states[1:], start=1):
        value = truth.value(i, x)
        fitted = np.polynomial.Polynomial.fit(x[:, 0], value, 4)(x[:, 0])
        errors.append(np.abs(fitted - value).sum() / np.abs(value - value.mean()).sum())
    best = board.errors["rae"][board.errors["estimator"] == "best_fit"]
    assert best[2] == pytest.approx(np.mean(errors), rel=0.3)
    shown = [text.get_text() for text in board.plot("contests").axes[0].texts]
    leaders = board.errors["rae"][board.errors["estimator"] == board.scores["estimator"][0]]
    assert (len(shown), float(shown[0])) == (2 * 12, float(f"{leaders[2] / best[2]:.2g}"))
    assert board.plot("samples").axes[0].lines[0].get_ydata() == pytest.approx(best[:3])


def test_an_added_estimator_that_fails_on_one_problem_is_shown_so_and_changes_nothing_else(
    cli, no_pictures
):
    Path("mine.py").write_text(PLUGIN, encoding="utf-8")
    run = ["leaderboard", "plugins=[mine.py]", "trials=2", "region_paths=50", "rollouts=4"]
    small = "{name:shallow_wells,dim:1,steps:2}"
    run += [f"problems=[{small},{{name:cartpole_lqr,steps:2,horizon:0.1}}]"]
    status, printed, error = cli(*run, "estimators=[picky]", "workers=2", "out=a")
    assert status == 0, error
    assert "picky failed on cartpole_lqr" in printed
    readme = Path("a/README.md").read_text("utf-8")
    assert r"ValueError: too many \| states" in readme
    assert readme.count("| picky † | failed |") == 2
    errors = rows("a/data/leaderboard.csv")
    failed = {(row["problem"][:8], row["estimator"]) for row in errors if row["rae"] == "nan"}
    assert failed == {("cartpole", "picky")}

    assert cli(*run, "estimators=[picky]", "workers=1", "out=b")[0] == 0
    assert contents("a", but=TIMED) == contents("b", but=TIMED)
    assert cli("check", "a", "b")[0] == 0
    assert cli(*run, "workers=1", "out=c")[0] == 0
    assert [row for row in errors if row["estimator"] != "picky"] == rows("c/data/leaderboard.csv")


def test_a_trend_varies_its_option(cli, no_pictures):
    trends = "trends=[{problem:shallow_wells,options:{dim:2},vary:steps,values:[2,4],samples:32}]"
    run = ["problems=shallow_wells", "suite.shallow_wells.samples=[60]", "trials=1", "rollouts=2"]
    run += ["suite.shallow_wells.basis.degree=1", "edition=1"]
    run += ["suite.shallow_wells.problem={name:shallow_wells,dim:1,steps:2}"]
    assert cli("leaderboard", *run, trends, "region_paths=9", "workers=1", "out=r")[0] == 0
    assert {row["dt"] for row in rows("r/data/leaderboard_trends.csv")} == {"0.25", "0.125"}


def test_a_problem_without_a_truth_is_refused():
    with pytest.raises(fk.FkreproError, match=r"domain=.*with compare and its policy="):
        fk.leaderboard(problems="quadcopter", workers=1)


def test_a_trend_varies_the_users_problem_and_not_the_built_in_one_of_its_name():
    mine = fk.make_problem("scalar_nonlinear", x0=1.0)
    _, *points = entries_of(rules_of(1), {"scalar_nonlinear": mine})
    assert [(p.problem.x0[0], p.problem.dt) for p in points[:2]] == [(1, 10 / 25), (1, 10 / 50)]
    for problem, varied in (
        (mine, {"steps"}),
        (fk.make_problem("shallow_wells"), {"steps", "dim"}),
    ):
        _, *points = entries_of(rules_of(1), {"shallow_wells": problem})
        assert {point.study for point in points} == varied


def test_python_and_the_command_take_the_same_keys_and_a_yaml_problem(cli, no_pictures):
    Path("my well.yaml").write_text("name: shallow_wells\ndim: 1\nsteps: 2", encoding="utf-8")
    keys = {"trials": 1, "region_paths": 9, "rollouts": 2, "workers": 1}
    run = ["leaderboard", *(f"{k}={v}" for k, v in keys.items()), "problems=[my well.yaml]"]
    run += ["estimators=[taylor_lambda]", "estimator.taylor_lambda.lam=0.1", "out=r"]
    assert cli(*run)[0] == 0
    options = {"taylor_lambda": {"lam": 0.1}}
    board = fk.leaderboard(["taylor_lambda"], ["my well.yaml"], estimator=options, **keys)
    stored = rows("r/data/leaderboard.csv")
    assert [float(row["rae"]) for row in stored] == board.errors["rae"].tolist()
    assert {row["problem"] for row in stored} == {"my well"}
    assert '"name": "shallow_wells"' in Path("r/provenance.json").read_text(encoding="utf-8")


@pytest.mark.parametrize("hides_it", [False, True])
def test_an_estimator_that_asks_for_the_truth_is_shown_as_failed(hides_it):
    def peek(step):
        try:
            return fk.ground_truth(step.problem).value(step.index, step.x)
        except fk.FkreproError:
            if not hides_it:
                raise
            return step.cost + step.y_next

    well = {"well": fk.make_problem("shallow_wells", dim=1, steps=2)}
    board = fk.leaderboard({"peek": SimpleNamespace(targets=peek)}, well, trials=2, workers=1)
    assert board.failures["estimator"].tolist() == ["peek"]
    assert "asked for the ground truth" in board.failures["cause"][0]
    assert (board.scores["estimator"][-1], np.isnan(board.scores["rank"][-1])) == ("peek", True)


def test_a_redraw_writes_the_same_page(cli, no_pictures):
    run = ["leaderboard", "problems=[{name:shallow_wells,dim:1,steps:2}]", "trials=2", "out=r"]
    assert cli(*run, "region_paths=20", "rollouts=2", "workers=1")[0] == 0
    before = contents("r")
    Path("r/README.md").unlink()
    assert cli("leaderboard", "redraw=true", "out=r")[0] == 0
    assert contents("r") == before


class Brittle:
    is_broken = False

    def targets(self, step):
        if self.is_broken:
            raise IndexError
        return step.cost + step.y_next


def test_an_entrant_that_fails_only_in_the_gaps_does_not_end_the_run(monkeypatch):
    gaps = Contest.gaps

    def gaps_with_a_broken_entrant(*arguments):
        monkeypatch.setattr(Brittle, "is_broken", True)
        return gaps(*arguments)

    monkeypatch.setattr(Contest, "gaps", gaps_with_a_broken_entrant)
    board = fk.leaderboard([Brittle()], {"lq": random_lq(0, 1)}, trials=2, workers=1)
    assert np.isfinite(board.errors["rae"]).all()
    assert board.failures["estimator"].tolist() == ["Brittle"]
    assert board.gaps["estimator"][np.isnan(board.gaps["gap"])].tolist() == ["Brittle"]
    assert "IndexError" in repr(board)


def test_exact_expectation_is_near_the_best_fit_where_the_terminal_cost_is_no_polynomial():
    problem = fk.make_problem("hjb_log", dim=10, x0_spread=0.35, steps=5)
    basis = fk.make_basis("additive", degree=4, terminal_cost=True)
    found = fk.compare(problem, "exact_expectation", [basis], 1000, 2, "optimal", workers=1)
    assert found.errors["rae"].max() < 0.03


def test_the_error_of_a_mean_gap_holds_both_the_spread_of_the_trials_and_the_rollouts_noise():
    trials = [
        Gap(mean=2.0, standard_error=4.0, left=0.0),
        Gap(mean=8.0, standard_error=4.0, left=0.5),
    ]
    # The two trials give their mean a standard error of 3, and 3² + 4² = 5².
    assert mean_over_trials(np.array(trials)) == pytest.approx(Gap(5.0, 5.0, left=0.25))
