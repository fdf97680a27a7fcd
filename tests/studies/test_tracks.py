"""Entrants that bend the rules get what they deserve, and the page says what was run."""

import time
from pathlib import Path

import numpy as np
import pytest
from support import random_lq, rest, simple_problem

import fkrepro as fk
from fkrepro.plugins.truths.radial import solve_radial
from fkrepro.runtime.seeds import derive_seed
from fkrepro.studies import passes
from fkrepro.studies.leaderboard.confined import Confined

TAYLOR = fk.make_estimator("taylor_noiseless")
SMALL = {"hjb_coarse": {"problem": {"dim": 1, "steps": 8}, "samples": [40], "gap_trials": 1}}
PROBLEM = fk.make_problem("hjb_log", dim=1, steps=8, x0_spread=0.35)
PAUSES = []
REMEMBERED = set()
FIRST_SEEDS = {derive_seed(0, drift, 40, 0) for drift in ("optimal", "kick_0.25")}


class Pausing:
    """It pauses in one step of eight, on a clock that we hold."""

    def targets(self, step):
        PAUSES.append(100.0 * (step.index == 0))
        return TAYLOR.targets(step)


class Rolling:
    """Only off-policy, it calls the policy and the drift at three points for each sample."""

    def targets(self, step):
        if not step.on_policy:
            x = np.stack([step.x] * 3)
            step.problem.drift(step.time, x, step.policy(x))
        return TAYLOR.targets(step)


class Remembering:
    """It calls the drift once for each sample, and never again on the same samples."""

    def targets(self, step):
        for x in step.x.reshape(-1, *step.x.shape[-2:]):
            if (step.index, x.tobytes()) not in REMEMBERED:
                REMEMBERED.add((step.index, x.tobytes()))
                step.problem.drift(step.time, x, x)
        return TAYLOR.targets(step)


class Late:
    """It calls the drift once for each sample, except in the trial that is timed."""

    needs_rng = True  # so that it sees one trial at a time

    def targets(self, step):
        is_first_trial = step._inputs.batch.seeds[0] in FIRST_SEEDS
        if not is_first_trial:
            step.problem.drift(step.time, step.x, step.x)
        return TAYLOR.targets(step)


class Broadcasting:
    def targets(self, step):
        step.problem.running_cost(step.time, step.x, u=np.stack([step.control] * 5))
        return TAYLOR.targets(step)


class Ending:
    """It takes g for the last value, and reads the later value once for each sample."""

    def fit_terminal(self, step):
        return step.problem.terminal_cost

    def fit(self, step):
        return step.function_of(step.least_squares(step.design, step.cost + step.y_next))


class Importing:
    def targets(self, step):
        try:
            return solve_radial(step.problem).value(step.index, step.x)
        except ValueError:
            return TAYLOR.targets(step)


class Prepared:
    truth = fk.ground_truth(PROBLEM)

    def targets(self, step):
        return self.truth.value(step.index, step.x)


@pytest.fixture(scope="module")
def board():
    with pytest.MonkeyPatch.context() as patch:
        clock = type("Clock", (), {"perf_counter": lambda: time.perf_counter() + sum(PAUSES)})
        patch.setattr(passes, "time", clock)
        entrants = [Pausing(), Rolling(), Importing(), Prepared()]
        entrants += [Remembering(), Late(), Broadcasting(), Ending()]
        sizes = {"trials": 2, "workers": 1, "region_paths": 50, "rollouts": 8}
        return fk.leaderboard(entrants, ["hjb_coarse"], suite=SMALL, **sizes)


def score(board, name):
    return {
        column: found[board.scores["estimator"] == name][0]
        for column, found in board.scores.items()
    }


def test_a_pause_in_any_step_counts(board):
    assert board.seconds["hjb_coarse"]["Pausing"] > 100
    assert score(board, "Pausing")["track"] == "basis"


def test_one_that_calls_the_model_or_has_a_function_is_in_the_open_track(board):
    assert (score(board, "Rolling")["model_calls"], score(board, "Rolling")["track"]) == (3, "open")
    assert (score(board, "network")["model_calls"], score(board, "network")["track"]) == (0, "open")
    # It takes the mean of g, but only because the basis holds that function.
    assert score(board, "exact_expectation")["track"] == "basis"
    assert min(board.scores["rank"][board.scores["track"] == "open"]) == 1


@pytest.mark.parametrize(
    ("name", "calls"), [("Remembering", 1), ("Late", 1 / 2), ("Broadcasting", 5), ("Ending", 1 / 8)]
)
def test_every_call_of_an_entrant_in_a_scored_pass_counts_and_none_of_ours(board, name, calls):
    assert (score(board, name)["model_calls"], score(board, name)["track"]) == (calls, "open")


def test_one_that_always_fails_is_on_no_track_and_its_folder_can_be_redrawn(
    board, cli, no_pictures
):
    assert score(board, "Prepared")["track"] == "none"
    assert set(board.errors["track"][board.errors["estimator"] == "Prepared"]) == {"none"}
    board.save("board")
    status, printed, error = cli("leaderboard", "redraw=true", "out=board")
    assert status == 0, error
    assert "Prepared failed on hjb_coarse" in printed


@pytest.mark.parametrize("name", ["Importing", "Prepared"])
def test_one_that_reads_a_built_in_truth_fails_however_it_came_by_it(board, name):
    assert np.isnan(score(board, name)["rank"])
    assert "ground truth" in board.failures["cause"][board.failures["estimator"] == name][0]


def test_a_part_of_the_suite_and_changed_rules_are_in_the_first_line_everywhere(board, cli):
    title = "Leaderboard, edition 2: 2 of 26 contests, changed rules "
    title += "(trials, region_paths, rollouts, suite)"
    assert repr(board).startswith(title)
    assert board.plot("scores").axes[0].get_title().replace("\n", " ") == title
    board.save("board")
    page = Path("board/README.md").read_text("utf-8")
    assert page.startswith(f"# {title}\n")
    assert "the policy gap of using no control is" in page
    assert "2 of 26 contests" in Path("board/leaderboard_scores.tex").read_text("utf-8")
    assert not Path("board/leaderboard_samples.png").exists()


def test_a_problem_of_ones_own_is_no_part_of_the_suite_under_any_name():
    board = fk.leaderboard(problems={"shallow": random_lq(0, 1, steps=1)}, trials=1, workers=1)
    assert "0 of 26 contests, 1 from outside the suite" in repr(board)


def test_a_confined_policy_stays_where_a_falling_fit_has_samples():
    class Falling:
        def targets(self, step):
            return step.x[..., 0] ** 2 - 0.02 * step.x[..., 0] ** 4

    problem = simple_problem(x0=[0.0], x0_spread=1, control_bounds=([-200], [200]))
    paths = fk.sample_paths(problem, rest, samples=200)
    value = fk.backward_pass(paths, Falling(), fk.make_basis("chebyshev", degree=4))
    confined, x = Confined(value.fits, paths.states), paths.states[1, :9]
    assert confined(2, paths.states[2]) == pytest.approx(value(2, paths.states[2]))
    free, held = (fk.taylor_q_policy(problem, each)(1, x) for each in (value, confined))
    assert np.abs(free).min() == 200
    assert np.abs(held).max() < 5
    assert (np.sign(held) == -np.sign(x)).all()


def test_a_confined_value_rises_outside_its_samples_as_its_gradient_says():
    problem = simple_problem(x0=[0.0], x0_spread=1)
    paths = fk.sample_paths(problem, rest, samples=50)
    value = fk.backward_pass(paths, TAYLOR, fk.make_basis("chebyshev", degree=2))
    confined = Confined(value.fits, paths.states)
    x = np.array([[-20.0], [0.1], [30.0]])
    differences = (confined(1, x + 1e-4) - confined(1, x - 1e-4)) / 2e-4
    assert confined.gradient(1, x)[:, 0] == pytest.approx(differences, rel=1e-6)
    assert differences[0] < 0 < differences[2]
    assert confined.is_outside(1, x).tolist() == [True, False, True]
