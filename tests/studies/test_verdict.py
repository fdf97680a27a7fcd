"""Ranks and scores, on errors that are made up so that the answer is known."""

import numpy as np
import pytest
from scipy import stats

from fkrepro.results.columns import LEADERBOARD
from fkrepro.results.table import Table
from fkrepro.studies.leaderboard.verdict import PairedTest, Verdict

RNG = np.random.default_rng(0)
SHARED_LUCK = np.exp(RNG.normal(size=10))
NO_ROWS = Table(LEADERBOARD["leaderboard"].columns, [])
TEST = PairedTest(margin=0.1, rivals=9)


def errors(**contests):
    rows = [
        (problem, 1, "optimal", name, 3, 100, trial, rae, 0.0, 0.0, 0.0, "basis")
        for problem, own in contests.items()
        for name, raes in own.items()
        for trial, rae in enumerate(np.broadcast_to(raes, 10).tolist())
    ]
    return Table(LEADERBOARD["leaderboard"].columns, rows)


def test_a_win_needs_the_margin_and_is_judged_on_paired_trials():
    assert TEST.ranks(np.outer([1.2, 1, 1.05], SHARED_LUCK)) == [3, 1, 1]
    assert TEST.ranks(np.outer([1.2, 1], SHARED_LUCK), floor=1.0) == [1, 1]


def test_the_test_is_corrected_for_the_number_of_rivals():
    noise = stats.zscore(RNG.normal(size=10), ddof=1)
    pair = np.exp([np.zeros(10), noise + 2.6 / 10**0.5])
    assert 0.05 / 9 < stats.ttest_rel(*np.log(pair)).pvalue < 0.05
    assert PairedTest(0.1, rivals=1).ranks(pair) == [1, 2]
    assert TEST.ranks(pair) == [1, 1]


def test_an_estimator_is_seldom_said_to_beat_any_of_its_equals():
    boards = np.exp(np.random.default_rng(1).normal(size=(300, 10, 10)))
    assert np.mean([PairedTest(0.0, 9).beats(board).any(axis=1) for board in boards]) < 0.05


@pytest.mark.parametrize("level", [1.0, 8.0, 100.0])
def test_an_erratic_entrant_moves_only_those_that_it_passes(level):
    steady = np.outer([1.7, 2.4, 5.2, 14, 22], SHARED_LUCK)
    erratic = level * SHARED_LUCK * np.exp(3 * stats.zscore(RNG.normal(size=10)))
    assert TEST.ranks(steady) == TEST.ranks(np.vstack([steady, erratic]))[:5] == [1, 2, 3, 4, 5]
    assert TEST.ranks(np.vstack([steady, 8 * SHARED_LUCK])) == [1, 2, 3, 5, 6, 4]


def test_a_score_is_a_geometric_mean_and_a_divergence_counts_as_a_constant():
    table = errors(
        p={"best_fit": 0.01, "taylor_noiseless": 0.02, "wild": 1e9, "lost": 1e9},
        q={"best_fit": 0.1, "taylor_noiseless": 0.8, "wild": 0.1, "lost": np.inf},
        lq={"best_fit": 1e-14, "taylor_noiseless": 1e-13, "wild": 0.5, "lost": 1e9},
    )
    seconds = {"p": {"taylor_noiseless": 1, "wild": 2}, "q": {"taylor_noiseless": 3, "wild": 24}}
    scores = Verdict(table, TEST).scores(NO_ROWS, seconds)
    assert scores["estimator"].tolist() == ["taylor_noiseless", "wild", "lost"]
    assert scores["score"] == pytest.approx([4, 10, 1000**0.5])
    assert scores["cost"][:2] == pytest.approx([1, 4])
    assert scores["exact_on_lq"].tolist() == ["yes", "no", "no"]
    ranks = dict(
        Verdict(table, TEST).ranking(table).where(problem="p").select(["estimator", "rank"])
    )
    assert ranks["taylor_noiseless"] == 1
    assert np.isnan([ranks["wild"], ranks["lost"], scores.rows[2][4]]).all()


def test_the_interval_of_a_score_is_students():
    table = errors(p={"best_fit": 0.001, "a": 0.01 * SHARED_LUCK})
    ((_, _, low, high, *_),) = Verdict(table, TEST).scores(NO_ROWS, {}).rows
    expected = stats.ttest_1samp(np.log(10 * SHARED_LUCK), 0).confidence_interval()
    assert np.log([low, high]) == pytest.approx(expected)


def test_a_lead_on_the_suite_is_general_only_if_it_holds_across_problems():
    factors = np.exp(np.random.default_rng(2).normal(0, 1, 13))
    own = {"best_fit": 1e-4, "a": 1e-3 * SHARED_LUCK, "always": 3e-3 * SHARED_LUCK}
    factors *= 1.5 / stats.gmean(factors)
    table = errors(**{f"p{k}": own | {"mostly": f * own["a"]} for k, f in enumerate(factors)})
    verdict = Verdict(table, TEST)
    leads, scores = verdict.leads(), verdict.scores(NO_ROWS, {})
    assert {("a", "always"), ("a", "mostly")} <= leads.on_suite
    assert ("a", "always") in leads.across_problems
    assert ("a", "mostly") not in leads.across_problems
    logs = np.log(10 * factors * stats.gmean(SHARED_LUCK))
    ((low, high),) = scores.where(estimator="mostly").select(["problems_low", "problems_high"])
    assert np.log([low, high]) == pytest.approx(stats.ttest_1samp(logs, 0).confidence_interval())
    assert verdict.constant_score == pytest.approx(1e4)


def test_the_on_and_off_policy_scores_show_a_reversal():
    on = errors(p={"best_fit": 0.01, "a": 0.02, "b": 0.04})
    off = errors(p={"best_fit": 0.01, "a": 0.08, "b": 0.01}).with_column("drift", "kick")
    scores = Verdict(Table(on.columns, on.rows + off.rows), TEST).scores(NO_ROWS, {})
    assert scores["estimator"].tolist() == ["b", "a"]
    found = scores.select(["score", "on_policy", "off_policy"])
    assert np.array(found) == pytest.approx(np.array([[2, 4, 1], [4, 2, 8]]))


@pytest.mark.parametrize(("floor", "wins"), [(0.005, True), (0.02, False)])
def test_a_lead_within_the_noise_of_the_reference_is_a_tie(floor, wins):
    table = errors(p={"best_fit": 0.001, "a": 0.01, "b": 0.02}).with_column("noise_floor", floor)
    verdict = Verdict(table, TEST)
    ranks = dict(verdict.ranking(table).select(["estimator", "rank"]))
    assert ranks == {"best_fit": 0, "a": 1, "b": 2 if wins else 1}
    assert (("a", "b") in verdict.leads().by_contest["p", "optimal"]) == wins


@pytest.mark.parametrize(("p_value", "ranks"), [(0.04 / 9, [1, 2]), (0.06 / 9, [1, 1])])
def test_a_win_is_significant_at_five_percent_over_all_rivals(p_value, ranks):
    t = stats.t.isf(p_value / 2, df=9)
    log_ratios = stats.zscore(np.arange(10), ddof=1) + t / 10**0.5
    assert stats.ttest_1samp(log_ratios, 0).pvalue == pytest.approx(p_value)
    assert TEST.ranks(np.exp([np.zeros(10), log_ratios])) == ranks


def test_only_the_largest_sample_count_is_scored():
    few = errors(p={"best_fit": 0.01, "a": 0.5}).with_column("samples", 10)
    many = errors(p={"best_fit": 0.01, "a": 0.03})
    scores = Verdict(Table(few.columns, few.rows + many.rows), TEST).scores(NO_ROWS, {})
    assert scores["score"] == pytest.approx([3])


def test_exact_means_exact_in_every_trial():
    nearly_exact = np.array([0.01] + [1e-8] * 9)
    table = errors(
        p={"best_fit": 0.01, "a": 0.02, "b": 0.02},
        q={"best_fit": nearly_exact, "a": 8 * nearly_exact, "b": 8 * nearly_exact},
        lq={"best_fit": 1e-14, "a": 1e-13, "b": nearly_exact},
    )
    scores = Verdict(table, TEST).scores(NO_ROWS, {})
    assert scores["score"] == pytest.approx([4, 4])  # so q counts, and lq does not
    assert dict(scores.select(["estimator", "exact_on_lq"])) == {"a": "yes", "b": "no"}


def test_a_failure_costs_an_estimator_its_rank_and_one_diverged_trial_does_not():
    table = errors(p={"best_fit": 0.01, "unlucky": [1e9] + [0.02] * 9, "broken": 0.02})
    scores = Verdict(table, TEST, failed=["broken"]).scores(NO_ROWS, {})
    assert scores["estimator"].tolist() == ["unlucky", "broken"]
    assert scores["rank"] == pytest.approx([1, np.nan], nan_ok=True)


def test_each_track_has_its_own_ranks():
    basis = errors(p={"best_fit": 0.01, "a": 0.02, "b": 0.08})
    open_track = errors(p={"c": 0.005, "d": 0.04}).with_column("track", "open")
    table = Table(basis.columns, basis.rows + open_track.rows)
    verdict = Verdict(table, TEST)
    for ranked in (verdict.scores(NO_ROWS, {}), verdict.ranking(table)):
        ranks = dict(ranked.without(estimator="best_fit").select(["estimator", "rank"]))
        assert ranks == {"a": 1, "b": 2, "c": 1, "d": 2}


def test_the_scores_for_few_and_many_states_show_a_reversal():
    few = errors(p={"best_fit": 0.01, "a": 0.02, "b": 0.04}).with_column("dim", 9)
    many = errors(q={"best_fit": 0.01, "a": 0.08, "b": 0.01}).with_column("dim", 10)
    scores = Verdict(Table(few.columns, few.rows + many.rows), TEST).scores(NO_ROWS, {})
    assert scores.columns[-2:] == ("few_states", "many_states")
    by_size = scores.select(["score", "few_states", "many_states"])
    assert np.array(by_size) == pytest.approx(np.array([[2, 4, 1], [4, 2, 8]]))
    assert np.isnan(Verdict(few, TEST).scores(NO_ROWS, {})["many_states"]).all()


def test_an_estimator_that_always_fails_is_on_no_track():
    table = errors(
        p={"best_fit": 0.01, "a": 0.02, "never": np.nan, "once": 0.1},
        q={"best_fit": 0.01, "a": 0.02, "never": np.nan, "once": np.nan},
    )
    tracks = dict(Verdict(table, TEST).scores(NO_ROWS, {}).select(["estimator", "track"]))
    assert tracks == {"a": "basis", "never": "none", "once": "basis"}
