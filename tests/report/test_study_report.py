"""The tables and the picture of a study of convergence."""

import re
import shutil
import subprocess
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pytest

from fkrepro.report.ranking import ranking_as_latex
from fkrepro.results.table import Table
from fkrepro.studies.comparison import Comparison, ranked

GRIDS = [4, 8, 16]
LABELS = {"first": "First & best", "second": "Second"}
CELL = ("drift", "estimator", "basis_size", "samples", "steps")


def measurements(labels=LABELS, scale=1.0, grids=GRIDS):
    """Return errors and times. Y has the order 1 and Z the order ½, and Y₀ is -2 ± 0.1."""
    cells = list(product(["optimal", "kick"], labels, [5], [64], grids))
    rows = []
    for cell, trial in product(cells, range(3)):
        drift, *_, steps = cell
        size = scale * (10 if drift == "kick" else 1)
        rows.append(
            (*cell, trial, size / 25 / steps, size / 25 / steps**0.5, np.inf, trial / 10 - 2.1)
        )
    columns = (*CELL, "trial", "rae", "gradient_rae", "reference_steps", "start_value")
    seconds_by_steps = {4: 0.02, 8: 0.01, 16: 0.04}  # the second was timed as the quickest
    seconds = [(*cell, seconds_by_steps.get(cell[-1], 1.0)) for cell in cells]
    return Table(columns, rows), Table((*CELL, "seconds"), seconds)


def study(scale=1.0):
    errors, seconds = measurements(scale=scale)
    return Comparison(errors, LABELS, seconds=seconds)


def latex(labels=LABELS):
    errors, seconds = measurements(labels)
    return ranking_as_latex(ranked(errors, labels, seconds, "rae"))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_the_main_table_comes_first_in_latex_and_in_a_notebook():
    first_tabular, *_ = latex().split(r"\end{tabular")
    header = "Steps & $Y_0$ & s.d. & Error of $Y$ & Order & Error of $Z$ & Order & Time (s)"
    row = r"16 & $-$2.00000 & $1.0{\cdot}10^{-1}$ & $2.50{\cdot}10^{-3}$ & 1.00 & "
    assert header in first_tabular
    assert row + r"$1.00{\cdot}10^{-2}$ & 0.50 & 0.040" in first_tabular

    first_table, *_ = study()._repr_html_().split("</table>")
    cells = re.findall(r"<td>(.*?)</td>", first_table)
    assert cells[:9] == [
        "First &amp; best",
        "4",
        "-2.00000",
        "1.0e-01",
        "1.00e-02",
        "-",
        "2.00e-02",
        "-",
        "0.020",
    ]


def test_a_deviation_that_is_only_round_off_is_shown_as_zero():
    errors, seconds = measurements()
    rows = [(*row[:-1], 3 + 1e-14 * row[-1]) for row in errors.rows]
    text = ranking_as_latex(ranked(Table(errors.columns, rows), LABELS, seconds, "rae"))
    assert "16 & 3.00000 & 0 & " in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_of_many_estimators_compiles_within_the_page(tmp_path):
    labels = {f"e{k}": f"Scheme_{k} at 5% & $1" for k in range(13)}
    document = rf"\documentclass{{article}}\begin{{document}}{latex(labels)}\end{{document}}"
    (tmp_path / "study.tex").write_text(document, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "study.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    assert b"Overfull" not in run.stdout


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_errors_of_any_size_on_any_number_of_grids_fit_the_line(tmp_path):
    tables = ""
    for scale, last_grid in product([0, 1e-11, 1e-4, 1, 1e9], [5, 6]):
        errors, seconds = measurements(scale=scale, grids=[2**k for k in range(2, last_grid + 1)])
        rae = errors.columns.index("rae")
        rows = [(*row, row[rae]) for row in errors.rows]
        errors = Table((*errors.columns, "centred_rae"), rows)
        tables += ranking_as_latex(ranked(errors, LABELS, seconds, "rae"))
    document = rf"\documentclass{{article}}\begin{{document}}{tables}\end{{document}}"
    (tmp_path / "study.tex").write_text(document, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "study.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    assert b"Overfull" not in run.stdout


def test_an_error_of_zero_is_printed_as_zero():
    assert re.search(r"First & best +0 +- +0/3", str(study(scale=0)))


def test_the_picture_has_true_positions_a_reference_slope_one_scale_and_no_caption():
    figure = study().plot(against="steps")
    assert not figure.texts
    on_policy, off_policy = figure.axes
    assert on_policy.get_ylim() == off_policy.get_ylim()
    *curves, slope = (line for line in on_policy.lines if len(line.get_xdata()))
    assert [list(curve.get_xdata()) for curve in curves] == [GRIDS, GRIDS]
    assert np.diff(np.log(slope.get_xydata()), axis=0)[0] == pytest.approx(np.log([4, 1 / 4]))
    assert [text.get_text() for text in on_policy.texts] == ["slope \N{MINUS SIGN}1"]
    assert on_policy.get_legend().texts[1].get_text() == "Second: 1.00 (1.00 to 1.00)"


def test_a_curve_against_time_shows_every_point_and_never_turns_back():
    line, lone_marker, *_ = study().plot(against="seconds").axes[0].lines
    assert list(line.get_xdata()) == [0.02, 0.04]
    assert (list(lone_marker.get_xdata()), lone_marker.get_linestyle()) == ([0.01], "None")


@pytest.mark.parametrize(("scale", "pattern"), [(1, r"[\d.]+"), (1e-3, r"\$.*10\^\{-?\d\}\$")])
def test_errors_and_times_have_one_format_of_ticks(scale, pattern):
    axes = study(scale).plot(against="seconds").axes[0]
    for tick in axes.get_xticklabels() + axes.get_yticklabels():
        assert re.fullmatch(pattern, tick.get_text())


@pytest.mark.parametrize("exact_grids", [GRIDS, [16]])
def test_exact_errors_lie_on_the_bottom_edge_and_do_not_stretch_the_axis(exact_grids):
    errors, seconds = measurements()
    is_exact = (errors["estimator"] == "second") & np.isin(errors["steps"], exact_grids)
    errors = errors.with_column("rae", np.where(is_exact, 1e-16, errors["rae"]).tolist())
    axes, *_ = Comparison(errors, LABELS, seconds=seconds).plot().axes

    bottom, top = axes.get_ylim()
    assert top / bottom < 1e3
    on_edge = [x for line in axes.lines for x, y in line.get_xydata() if y <= bottom]
    assert on_edge == exact_grids
    assert axes.get_legend().texts[-1].get_text() == "Markers on the x axis are exact"
