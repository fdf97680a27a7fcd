from itertools import combinations, product

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import fkrepro as fk
from fkrepro.report import canvas, style
from fkrepro.report.labels import labels_of
from fkrepro.report.paper.headline import draw_headline
from fkrepro.report.paper.heatmaps import draw_heatmaps
from fkrepro.results.table import Table
from fkrepro.studies.comparison import Comparison

LONG = {f"e{k}": f"An estimator with a very long label, at $5 a run, setting {k}" for k in range(8)}


def errors(names, sizes=(3, 4, 5), samples=(16, 64, 256)):
    cells = product(["optimal", "wild"], names, sizes, samples, range(2))
    rows = [(*cell, (1 + cell[4]) / cell[3]) for cell in cells]
    return Table(("drift", "estimator", "basis_size", "samples", "trial", "rae"), rows)


def test_several_sample_counts_give_curves_of_the_geometric_mean_on_one_page():
    figure = Comparison(errors(LONG), LONG).plot()
    assert figure.get_figheight() < 7
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx(2**0.5 / np.array([16, 64, 256]))
    FigureCanvasAgg(figure).draw()
    legend = figure.legends[0].get_window_extent()
    assert 0 <= legend.x0 < legend.x1 <= figure.bbox.width


def test_an_estimator_keeps_its_look_whatever_else_is_in_the_run():
    def looks(names):
        legend = Comparison(errors(names, sizes=[3], samples=[16, 64]), {}).plot().legends[0]
        keys = zip(legend.get_texts(), legend.legend_handles, strict=True)
        by_text = {text.get_text(): (key.get_color(), key.get_marker()) for text, key in keys}
        return {name: by_text[name] for name in names}

    few, many = looks(["mine", "em_noisy"]), looks(["em_noisy", "multi_step", "other", "mine"])
    assert few.items() < many.items()
    assert len(set(many.values())) == 4


def test_long_labels_do_not_collide_in_figure_2():
    figure = canvas.styled(draw_heatmaps)(errors(list(LONG)[:3], [3], [16]), LONG)
    FigureCanvasAgg(figure).draw()
    texts = [*figure.texts, *(axes._left_title for axes in figure.axes)]
    boxes = [text.get_window_extent() for text in texts if text.get_text()]
    assert len(boxes) == 5
    assert all(0 <= box.x0 < box.x1 <= figure.bbox.width for box in boxes)
    boxes += [axes.bbox for axes in figure.axes]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_a_diverged_cell_of_figure_2_says_only_that_it_diverged():
    table = errors(["em_noisy"], [3], [16])
    wild = [(*row[:-1], 4e17) if row[0] == "wild" else row for row in table.rows]
    figure = draw_heatmaps(Table(table.columns, wild), {})
    assert [axes.texts[0].get_text() for axes in figure.axes[:2]] == [".094", "div."]


def test_the_headline_is_the_median_over_every_basis_size_and_trial_in_order_of_samples():
    table = errors(["mine"], sizes=[3, 4, 50], samples=[64, 16])
    by_size = [(*row[:-1], row[-1] * row[2]) for row in table.rows]
    figure = draw_headline(Table(table.columns, by_size), {})
    [line] = figure.axes[0].lines
    assert list(line.get_xdata()) == [16, 64]
    assert line.get_ydata() == pytest.approx([7 / 16, 7 / 64])  # of 3, 4, 6, 8, 50 and 100


def test_mathematics_is_by_choice_and_is_checked_at_once():
    class Mine:
        label = r"$\alpha$"

    assert style.plain(labels_of({"a": Mine()})["a"]) == r"\$\alpha\$"
    Mine.math_label = r"rate $\alpha = 1 + \beta$"
    assert style.plain(labels_of({"a": Mine()})["a"], 5) == "rate\n$\\alpha = 1 + \\beta$"
    Mine.math_label = r"$\alhpa$"
    with pytest.raises(fk.FkreproError, match="math_label of a"):
        labels_of({"a": Mine()})
