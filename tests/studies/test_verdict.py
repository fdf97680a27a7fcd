"""Ranks and scores, on errors that are made up so that the answer is known."""

import numpy as np
import pytest
from scipy import stats

from fkrepro.results.table import Table
from fkrepro.studies.leaderboard.run import COLUMNS
from fkrepro.studies.leaderboard.verdict import Bar, places, ranking_of, scores_of

RNG = np.random.default_rng(0)
SHARED_LUCK = np.exp(RNG.normal(size=10))
NO_ROWS = Table(COLUMNS["leaderboard"], [])
BAR = Bar(margin=0.1, pairs=45)


def errors(**contests):
    rows = [
        (problem, 1, "optimal", name, 3, 100, trial, rae, 0.0, 0.0)
        for problem, own in contests.items()
        for name, raes in own.items()
        for trial, rae in enumerate(np.broadcast_to(raes, 10).tolist())
    ]
    return Table(COLUMNS["leaderboard"], rows)


def test_a_win_needs_the_margin_and_is_judged_on_paired_trials():
    assert places(np.outer([1.2, 1, 1.05], SHARED_LUCK), BAR) == [3, 1, 1]
    assert places(np.outer([1.2, 1], SHARED_LUCK), BAR, floor=1.0) == [1, 1]


def test_the_test_is_corrected_for_the_number_of_pairs():
    noise = stats.zscore(RNG.normal(size=10), ddof=1)
    pair = np.exp([np.zeros(10), noise + 2.6 / 10**0.5])
    assert 0.05 / 45 < stats.ttest_rel(*np.log(pair)).pvalue < 0.05
    assert places(pair, Bar(0.1, pairs=1)) == [1, 2]
    assert places(pair, BAR) == [1, 1]


def test_equal_estimators_are_seldom_separated():
    boards = np.exp(np.random.default_rng(1).normal(size=(1000, 10, 10)))
    assert np.mean([max(places(board, Bar(0.0, 45))) > 1 for board in boards]) < 0.05


@pytest.mark.parametrize("level", [1.0, 8.0, 100.0])
def test_an_erratic_entrant_moves_only_those_that_it_passes(level):
    steady = np.outer([1.7, 2.4, 5.2, 14, 22], SHARED_LUCK)
    erratic = level * SHARED_LUCK * np.exp(3 * stats.zscore(RNG.normal(size=10)))
    assert places(steady, BAR) == places(np.vstack([steady, erratic]), BAR)[:5] == [1, 2, 3, 4, 5]
    assert places(np.vstack([steady, 8 * SHARED_LUCK]), BAR) == [1, 2, 3, 5, 6, 4]


def test_a_score_is_a_geometric_mean_and_a_divergence_counts_as_a_constant():
    table = errors(
        p={"best_fit": 0.01, "taylor_noiseless": 0.02, "wild": 1e9, "lost": 1e9},
        q={"best_fit": 0.1, "taylor_noiseless": 0.8, "wild": 0.1, "lost": np.inf},
        lq={"best_fit": 1e-14, "taylor_noiseless": 1e-13, "wild": 0.5, "lost": 1e9},
    )
    seconds = {"p": {"taylor_noiseless": 1, "wild": 2}, "q": {"taylor_noiseless": 3, "wild": 24}}
    scores = scores_of(table, NO_ROWS, seconds, BAR)
    assert scores["estimator"].tolist() == ["taylor_noiseless", "wild", "lost"]
    assert scores["score"] == pytest.approx([4, 10, 1000**0.5])
    assert scores["cost"][:2] == pytest.approx([1, 4])
    assert scores["exact_on_lq"].tolist() == ["yes", "no", "no"]
    ranks = dict(ranking_of(table, BAR).where(problem="p").select(["estimator", "rank"]))
    assert ranks["taylor_noiseless"] == 1
    assert np.isnan([ranks["wild"], ranks["lost"], scores.rows[2][4]]).all()


def test_the_interval_of_a_score_is_students():
    table = errors(p={"best_fit": 0.001, "a": 0.01 * SHARED_LUCK})
    ((_, _, low, high, *_),) = scores_of(table, NO_ROWS, {}, BAR).rows
    expected = stats.ttest_1samp(np.log(10 * SHARED_LUCK), 0).confidence_interval()
    assert np.log([low, high]) == pytest.approx(expected)
