"""The leaderboard's page and pictures follow its tables, for any edition and any entrant."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from fkrepro.report.leaderboard.overview import draw_overview
from fkrepro.report.leaderboard.readme import _DESCRIPTIONS, readme
from fkrepro.report.leaderboard.scores import scores_as_text
from fkrepro.report.leaderboard.standings import marked_as_added
from fkrepro.report.names import problem_title
from fkrepro.results.columns import LEADERBOARD
from fkrepro.results.table import Table
from fkrepro.studies.leaderboard.edition import rules_of
from fkrepro.studies.leaderboard.result import LeaderboardRun

DIMS = {"scalar": 1, "symmetric": 10, "rotated": 10}
# Each estimator's error over the best fit's, in few dimensions and in many.
RATIOS = {
    "best_fit": (1, 1),
    "network": (0.25, 2),
    "exact_expectation": (1.5, 2),
    "taylor_noiseless": (3, 3),
    "taylor_reestimate": (4, 4),
    "em_noiseless": (20, 20),
    "em_noisy": (50, 50),
    "broken": (np.nan, np.nan),
}


def run_of(problems=tuple(DIMS), outside=()):
    """Return a run of edition 3 whose errors are RATIOS times a hundredth, with a little noise."""
    rng = np.random.default_rng(0)
    tables = {name: Table(layout.columns, []) for name, layout in LEADERBOARD.items()}
    for problem, drift, name, trial in product(problems, ["optimal", "kick_1"], RATIOS, range(4)):
        few, many = RATIOS[name]
        rae = (few if DIMS[problem] < 10 else many) * rng.uniform(0.00999, 0.01001)
        track = "open" if name == "network" else "basis"
        row = (problem, DIMS[problem], drift, name, 5, 100, trial, rae, 0.0, 0.0, 0.0, track)
        tables["leaderboard"].rows.append(row)
    tables["leaderboard_failures"].rows.append(("scalar", "broken", "a slip"))
    labels = {name: name for name in RATIOS}
    labels["broken"] = marked_as_added("An entrant with a very long label, at $5 a run")
    seconds = {problem: {"taylor_noiseless": 1.0, "network": 8.0} for problem in problems}
    return LeaderboardRun(tables, seconds, labels, rules_of(3), {"config": {"outside": outside}})


def test_the_page_says_where_an_estimator_gains_and_what_it_was_developed_on():
    page = readme(run_of().standings)
    assert "It scores 0.25 on the problems with under 10 dimensions, and 2.0 on the others" in page
    assert "the best of the basis track, in 2 of 6 contests. It takes 8.0 times as long" in page
    assert "a fairer test: Rotated wells." in page
    assert "constant offset" in page
    assert "has kinks" not in page  # that caveat is for a problem that this run leaves out
    assert "off-policy (kicks of 1)" in page.lower()


def test_a_users_problem_gets_no_title_or_caveat_of_the_suite_under_any_name():
    page = readme(run_of(["symmetric"], outside=["symmetric"]).standings)
    assert "<summary>symmetric</summary>" in page
    assert not any(words in page for words in ("wells", "developed", "makes it hard"))


def test_an_entrant_that_failed_everywhere_is_still_listed():
    standings = run_of().standings
    for text in (readme(standings), scores_as_text(standings)):
        assert "An entrant" in text.partition("No track")[2]


def test_the_overview_shows_few_and_many_dimensions_on_one_scale_and_clips_nothing():
    departures = {"outside": ["rotated"], "trials": 4, "region_paths": 9, "rollouts": 2}
    figure = replace(run_of(), record={"config": departures}).drawings["overview"](None)
    *scores, times = figure.axes
    assert [axes.texts[0].get_text() for axes in figure.axes] == ["1.0", "0.25", "2.0", "8.0"]
    assert len({axes.get_xlim() for axes in scores}) == 1
    FigureCanvasAgg(figure).draw()
    for text in [*figure.texts, *scores[0].get_yticklabels(), *times.texts, times.xaxis.label]:
        box = text.get_window_extent()
        assert 0 <= box.x0 < box.x1 <= figure.bbox.width


@pytest.mark.parametrize(
    ("low", "high", "arrowheads"),
    [(1, 9, {}), (1, 900, {">": 30}), (0.01, 900, {"<": 0.3, ">": 30})],
)
def test_the_overview_marks_each_end_at_which_it_cuts_an_interval(low, high, arrowheads):
    standings = run_of().standings
    scores = standings.scores.where(estimator="taylor_noiseless").with_column("score", 3.0)
    scores = scores.with_column("problems_low", low).with_column("problems_high", high)
    figure = draw_overview(replace(standings, scores=scores))
    lines = [line for axes in figure.axes for line in axes.lines]
    drawn = {line.get_marker(): line.get_xdata()[0] for line in lines if line.get_marker() in "<>"}
    assert drawn == pytest.approx(arrowheads)
    legend = [text.get_text() for text in figure.legends[0].texts]
    assert ("the interval goes further" in legend) == bool(arrowheads)


def test_the_overview_of_a_part_of_the_suite_repeats_no_panel():
    figure = run_of(["rotated"]).drawings["overview"](None)
    assert [axes.get_title() for axes in figure.axes] == ["All problems", "Time"]


def test_a_cells_number_and_its_colour_are_the_same_ratio():
    axes = run_of(["scalar"]).drawings["contests"](None).axes[0]
    texts = [text.get_text() for text in axes.texts]
    assert texts[:7] == ["0.25", "1.5", "3.0", "4.0", "20", "50", "failed"]
    red, _, blue, _ = axes.collections[0].get_array()[0, :6].T
    assert (red > blue).tolist() == [False, *[True] * 5]


def test_curves_are_drawn_only_for_the_leaders():
    run = run_of(["scalar"])
    leaders = ["network", "exact_expectation", "taylor_noiseless", "em_noiseless"]
    assert run.standings.featured == [*leaders, "broken"]
    keys = [text.get_text() for text in run.drawings["samples"](None).legends[0].get_texts()]
    assert keys[:-1] == ["best_fit", *leaders]
    assert keys[-1].endswith("4 trials")


@pytest.mark.parametrize("edition", [1, 2, 3])
def test_every_problem_and_estimator_of_an_edition_has_readable_words(edition):
    rules = rules_of(edition)
    assert all(problem_title(name) != name for name in rules.suite)
    assert set(rules.estimators) <= set(_DESCRIPTIONS)
