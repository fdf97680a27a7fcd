"""What a notebook shows, and what a script's plots accept."""

import itertools
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgb

import fkrepro as fk
from fkrepro.report import style

SETUP = """
import fkrepro as fk
problem = fk.make_problem("cartpole_lqr", steps=5, horizon=0.1)
labels = {"<b>mine</b>": "taylor_noiseless", "theirs": "em_noisy"}
result = fk.compare(problem, labels, drifts="optimal", trials=2, workers=1, region_paths=50)
"""
PICTURES = [
    "result.plot()",
    "figure = result.plot()",
    "import matplotlib.pyplot as plt\nresult.plot()\nplt.show()",
    "_, ax = plt.subplots()\nresult.plot(ax=ax)",
]
SOLVE = "fk.solve(problem, rollouts=50)"


@pytest.fixture(autouse=True)
def _no_open_figures():
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    scope = {}
    exec(SETUP, scope)
    return scope["result"]


def test_a_notebook_shows_progress_one_table_and_each_picture_once(monkeypatch):
    # Jupyter has compiled parts that do not load everywhere, as under Wine.
    nbformat = pytest.importorskip("nbformat", exc_type=ImportError)
    nbclient = pytest.importorskip("nbclient", exc_type=ImportError)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    sources = [SETUP, "result", SOLVE, *PICTURES]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    nbclient.NotebookClient(notebook, timeout=120).execute()
    setup, table, solve, *pictures = (cell.outputs for cell in notebook.cells)
    assert "piece" in "".join(output.text for output in setup)
    assert "planning" in "".join(output.get("text", "") for output in solve)
    for outputs in (table, solve):
        assert outputs[-1].data["text/html"].count("<table") == 1
    assert "&lt;b&gt;mine" in table[0].data["text/html"]
    for outputs in pictures:
        assert sum("image/png" in output.get("data", {}) for output in outputs) == 1


def test_pyplot_knows_a_plot_but_not_a_saved_figure(result, tmp_path):
    result.save(tmp_path)
    assert plt.get_fignums() == []
    assert result.plot() is plt.gcf()


def test_one_panel_goes_into_the_users_axes_with_their_names():
    problem = fk.make_problem("cartpole_lqr", steps=5, horizon=0.1)
    solution, (figure, ax) = fk.solve(problem, rollouts=50), plt.subplots()
    names = {"state_names": ["p", "v", "$5 or $6", "w"], "policy_names": ["ours"]}
    assert solution.plot(states=[2], controls=[], ax=ax, **names) is figure
    assert (figure.axes, ax.get_title()) == ([ax], r"\$5 or \$6")
    assert ax.get_legend().texts[0].get_text().startswith("ours: cost")
    with pytest.raises(fk.FkreproError, match="this picture has 5"):
        solution.plot(ax=ax)
    with pytest.raises(fk.FkreproError, match="has 2 names"):
        solution.plot(state_names=["p", "v"])


def test_added_estimators_get_colours_far_from_all_others():
    names = ["taylor_noiseless", "em_noisy", "exact_expectation", *(f"e{k}" for k in range(9))]
    colours = [np.array(to_rgb(look["color"])) for look in style.looks(names).values()]
    assert min(np.abs(a - b).max() for a, b in itertools.combinations(colours, 2)) > 0.25


@pytest.mark.parametrize("samples", [32, [32, 64]])
def test_a_diverged_point_says_how_large_it_was(samples):
    keys = {"drifts": "suboptimal", "trials": 2, "workers": 1, "region_paths": 50}
    result = fk.compare("cartpole_lqr", ["em_noisy"], samples=samples, **keys)
    texts = " ".join(text.get_text() for text in result.plot().axes[0].texts)
    shown = sorted(map(float, re.findall(r"\de\d+", texts)))
    assert shown == pytest.approx(sorted(result.ranking["rae"]), rel=0.5)
