"""No result of a comparison depends on the units of the state."""

import numpy as np
import pytest
from support import integrator, rest

import fkrepro as fk

QUICK = {"samples": 64, "trials": 2, "workers": 1, "region_paths": 200}
pytestmark = pytest.mark.filterwarnings("error")


def harvest(unit):
    return fk.Problem(
        x0=[0.5 * unit],
        horizon=2,
        steps=20,
        drift=lambda t, x, u: x * (1 - x / unit) - u * x,
        diffusion=lambda t, x: 0.2 * x,
        running_cost=lambda t, x, u: (u * u / 2 - u * x / unit)[..., 0],
        terminal_cost=lambda x: 2 * (x[..., 0] / unit - 0.7) ** 2,
        control_bounds=([0], [1]),
    )


def double_integrator(sigma):
    matrices = {"A": [[0, 1], [0, 0]], "B": [[0], [1]], "Q": np.eye(2), "R": 1, "Qf": np.eye(2)}
    return fk.LinearQuadratic(x0=[1, 0], horizon=1, steps=10, sigma=sigma, **matrices)


def test_thousandths_give_the_same_errors(monkeypatch):
    monkeypatch.setattr("fkrepro.plugins.truths.grid.verify._POINTS", {1: 401})
    ones, thousandths = (fk.compare(harvest(unit), **QUICK).errors["rae"] for unit in (1, 1000))
    assert ones == pytest.approx(thousandths, rel=1e-2)


def test_taylor_is_exact_with_noise_on_the_speed_alone_and_the_box_gets_a_warning():
    problem = double_integrator([0, 0.3])
    assert fk.compare(problem, "taylor_noiseless", **QUICK).errors["rae"].max() < 1e-12
    with pytest.warns(UserWarning, match="Along state 0 that reaches far past.*region='paths'"):
        boxed = fk.compare(problem, "taylor_noiseless", region="box", **QUICK)
    assert boxed.errors["rae"] == pytest.approx(0.0898, abs=1e-3)
    fk.compare(double_integrator(2), "taylor_noiseless", region="box", **QUICK)


@pytest.mark.parametrize("name", ["scalar_nonlinear", "cartpole_lqr"])
def test_the_papers_problems_keep_its_box(name):
    problem = fk.make_problem(name, steps=3, horizon=0.1)
    default, box = (fk.compare(problem, region=region, **QUICK) for region in (None, "box"))
    assert default.errors["rae"].tolist() == box.errors["rae"].tolist()


def test_a_problem_without_noise_is_measured_on_its_one_path():
    problem = double_integrator(0)
    with pytest.warns(UserWarning, match="no noise, so all optimal paths coincide"):
        assert fk.compare(problem, **QUICK).errors["rae"].max() < 1e-12
    with pytest.warns(UserWarning, match="no noise"):
        board = fk.leaderboard(problems={"still": problem}, trials=1, workers=1)
    assert board.errors["rae"].max() < 1e-12


def test_a_value_that_is_constant_has_no_relative_error():
    problem = integrator(running_cost=lambda t, x, u: u[..., 0] ** 2, terminal_cost=lambda x: 0.0)
    with pytest.raises(fk.FkreproError, match="does not depend on the state"):
        fk.compare(problem, **QUICK)


def test_steps_whose_value_has_forgotten_the_state_do_not_decide_the_mean(monkeypatch):
    monkeypatch.setattr("fkrepro.plugins.truths.grid.verify._POINTS", {1: 401})
    shared = {"x0": [1.0], "horizon": 2, "steps": 40, "sigma": 1, "B": 1, "Q": 0, "R": 1, "Qf": 1}
    exact, smooth = fk.LinearQuadratic(A=-8, **shared), fk.LinearQuadratic(A=-4, **shared)
    smooth.terminal_cost = lambda x: np.log1p(x[..., 0] ** 2)
    for problem, limit in ((exact, 1e-12), (smooth, 0.3)):
        with pytest.warns(UserWarning, match=r"At 3\d of 40 measured steps .* hardly varies"):
            found = fk.compare(problem, "taylor_reestimate", degrees=4, **QUICK | {"samples": 500})
        assert found.errors["rae"].max() < limit
    with pytest.warns(UserWarning, match="hardly varies"):
        found = fk.compare(smooth, "taylor_reestimate", degrees=4, policy=rest, **QUICK)
    assert found.noise_floor < 0.1
