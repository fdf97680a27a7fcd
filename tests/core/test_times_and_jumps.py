"""The times that a problem's functions get, and functions that jump in time or at random."""

from functools import partial

import numpy as np
import pytest
from support import rest, simple_problem

import fkrepro as fk
from fkrepro.core.probing.fingerprint import problem_difference, problem_fingerprint
from fkrepro.core.vetting.problem import vetted_problem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def with_rate(rate, horizon, steps):
    return simple_problem(
        horizon=horizon,
        steps=steps,
        running_cost=lambda t, x, u: rate(t),
        terminal_cost=lambda x: 0.0,
    )


@pytest.mark.parametrize(
    ("rate", "horizon", "steps", "cost"),
    [
        (lambda t: 12.0 * (int(12 * t) == 7), 1, 12, 1),
        (lambda t: float(t >= 0.9), 3, 10, 2.1),
        (lambda t: float(t >= 0.1), 0.3, 3, 0.2),
        (lambda t: float(t > 0.5), 1, 4, 0.25),
        (lambda t: float(round(252 * t)), 1, 252, 125.5),
        (lambda t: np.sin(10 * np.pi * t) + (t - 0.3), 1, 10, 0.15),
    ],
)
def test_a_cost_that_changes_at_a_step_is_read_on_the_right_side(rate, horizon, steps, cost):
    problem = with_rate(rate, horizon, steps)
    assert fk.evaluate(problem, rest, rollouts=2).cost == pytest.approx(cost)


@pytest.mark.parametrize(
    ("rate", "steps"), [(lambda t: float(int(t / 0.1)), 10), (lambda t: float(int(49 * t)), 49)]
)
def test_a_table_that_round_off_misreads_gets_a_warning(rate, steps):
    with pytest.warns(UserWarning, match="running_cost jumps within round-off"):
        vetted_problem(with_rate(rate, 1, steps))


def test_a_sampling_drift_gets_the_times_of_the_problem():
    problem = simple_problem(horizon=3, steps=10)
    times = []

    def drift(t, x, rng):
        times.append(t)
        return 0 * x

    fk.sample_paths(problem, rest, drift=drift, samples=2)
    assert problem.times[3] == 0.9
    assert set(times) == set(problem.times[:-1])


def test_a_fingerprint_taken_at_the_times_of_release_0_4_still_fits():
    x = np.ones((11, 2, 1))
    u = np.zeros((10, 2, 1))
    # That release gave step 3 the time 0.8999…, as if the threshold were later.
    stored = problem_fingerprint(with_rate(lambda t: float(t >= 1), 3, 10), x, u)
    assert not problem_difference(with_rate(lambda t: float(t >= 0.9), 3, 10), x, u, stored)
    assert problem_difference(with_rate(lambda t: float(t >= 0.5), 3, 10), x, u, stored)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("one_for_all_paths", [False, True])
def test_a_drift_that_rarely_draws_a_jump_is_called_random(seed, one_for_all_paths):
    rng = np.random.default_rng(seed)

    def drift(t, x, u):
        return 0 * x + rng.poisson(0.1 / 50, None if one_for_all_paths else x.shape) * 50

    with pytest.warns(UserWarning, match="drift is not deterministic") as caught:
        vetted_problem(simple_problem(steps=50, drift=drift))
    assert len(caught) == 1


def test_a_partial_of_a_rarely_random_drift_is_called_random():
    def drift(rng, t, x, u):
        return 0 * x + rng.poisson(1e-3, x.shape)

    with pytest.warns(UserWarning, match="drift is not deterministic"):
        vetted_problem(simple_problem(drift=partial(drift, np.random.default_rng(0))))


def test_a_function_as_a_bound_is_told_how_to_bound_by_the_state():
    for bounds in (lambda t, x: (0, x), ([0], [lambda t, x: x])):
        with pytest.raises(fk.FkreproError, match=r"clip u inside the drift"):
            simple_problem(control_bounds=bounds)
