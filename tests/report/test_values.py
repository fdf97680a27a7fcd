import matplotlib
import numpy as np
import pytest
from support import random_lq

import fkrepro as fk
from fkrepro.report.values import draw_value


def drawing(dim, value=None, **options):
    problem = random_lq(0, dim)
    truth = fk.ground_truth(problem)
    states = fk.sample_paths(problem, truth.policy, samples=20).states
    value = value or (lambda i, x: truth.value(i, x) + i)
    return draw_value(value, truth, states, np.arange(7) * problem.dt, **options), states


def test_the_error_is_drawn_over_the_samples_of_its_step():
    figure, states = drawing(1, steps=[2, 5])
    for axes, i in zip(figure.axes[2:], (2, 5), strict=True):
        x, error = axes.lines[-1].get_data()
        assert (x[0], x[-1]) == (states[i].min(), states[i].max())
        assert np.asarray(error) == pytest.approx(i)


def test_a_figure_keeps_our_style_in_a_notebook_and_leaves_the_users_alone():
    with matplotlib.rc_context({"font.size": 30, "xtick.labelsize": 30}):
        figure, _ = drawing(2, steps=3)
        assert figure._repr_png_().startswith(b"\x89PNG")
        assert matplotlib.rcParams["font.size"] == 30
    assert np.asarray(figure.axes[1].collections[0].get_array()) == pytest.approx(3)
    assert {tick.get_fontsize() for tick in figure.axes[1].get_xticklabels()} == {7}


@pytest.mark.parametrize("dim", [1, 2])
def test_an_overflowed_fit_is_said_to_be_one(dim):
    figure, _ = drawing(dim, lambda i, x: np.full(x.shape[:-1], np.inf), steps=[1])
    assert "the fit overflowed" in [text.get_text() for text in figure.axes[0].texts]


def test_three_states_and_step_zero_are_refused():
    with pytest.raises(fk.FkreproError, match="3 states cannot be drawn"):
        drawing(3)
    with pytest.raises(fk.FkreproError, match="from 1 to 6"):
        drawing(1, steps=[0])
