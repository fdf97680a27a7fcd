"""The network's gradient, and what `solve` does under controlled noise and a random start."""

from dataclasses import replace

import numpy as np
import pytest
from control_problems import scalar_problem

import fkrepro as fk
from fkrepro.core.control.probes import Probes
from fkrepro.core.probing.scales import control_reach
from fkrepro.core.rollout import roll_out
from fkrepro.solvers.adjoint import Adjoint, controlled_noises, draw_batch
from fkrepro.solvers.ilqr import Feedback
from fkrepro.solvers.network import Weights
from fkrepro.solvers.training import Trainer, initial_network

UNBOUNDED = ([-np.inf], [np.inf])


def steering(**changes):
    """dx = u dt + u dW: a push is as likely to overshoot as it is strong."""
    settings = {
        "drift": lambda t, x, u: u,
        "diffusion": lambda t, x, u: 0.1 + 0.6 * u,
        "running_cost": lambda t, x, u: 0.01 * u[..., 0] ** 2,
        "terminal_cost": lambda x: np.sqrt(1 + 4 * x[..., 0] ** 2),
        "control_bounds": ([-3], [3]),
        "x0_spread": 0.3,
    }
    return scalar_problem(**settings | changes)


def test_the_adjoint_gives_the_slope_of_the_sampled_cost_in_every_weight():
    problem = fk.Problem(
        x0=[0.5, -1.0],
        x0_spread=0.2,
        horizon=1.0,
        steps=4,
        drift=lambda t, x, u: np.sin(x[..., ::-1]) + u * (1 + t),
        diffusion=lambda t, x: 0.3 * np.cos(x),
        running_cost=lambda t, x, u: ((u - x) ** 2).sum(axis=-1),
        terminal_cost=lambda x: (x**4).sum(axis=-1),
        control_bounds=([-np.inf] * 2, [np.inf] * 2),
    )
    rng = np.random.default_rng(0)
    plan = Feedback(problem, *(0.3 * rng.normal(size=(4, *s)) for s in ([2], [2], [2, 2])))
    paths = roll_out(problem, plan, 50, 0, keep=50).states
    policy = initial_network(Probes(problem, control_reach(problem)), plan, paths, 0.1, rng)
    weights = Weights(*(w + 0.02 * rng.normal(size=w.shape) for w in policy.weights))
    batch = draw_batch(problem, np.zeros((4, 2), dtype=bool), rng)

    def cost(weights):
        x, total = batch.start, 0
        for i, w in enumerate(batch.noise):
            u = replace(policy, weights=weights)(i, x)
            total += problem.step_cost(i, x, u)
            x = x + problem.displacement(i, x, u) + 0.3 * np.cos(x) * w.T * problem.dt**0.5
        return (total + problem.terminal_value(x)).mean()

    gradient = Adjoint(problem).gradient(replace(policy, weights=weights), batch, blur=1e-6)
    for name, weight in weights._asdict().items():
        change = 1e-7 * rng.normal(size=weight.shape)
        up, down = (cost(weights._replace(**{name: weight + s * change})) for s in (1, -1))
        assert (getattr(gradient, name) * change).sum() == pytest.approx((up - down) / 2, rel=1e-3)


def test_the_plan_is_exact_when_the_noise_is_linear_in_the_control():
    problem = fk.make_problem("reaching")
    solution, truth = fk.solve(problem, rollouts=100), fk.ground_truth(problem)
    assert solution.phases == ("plan",)
    assert abs(fk.evaluate(problem, solution, 2000, against=truth).gap) < 1e-4 * solution.cost


@pytest.mark.parametrize(
    "options", [{}, {"basis": "radial"}, {"method": "plain"}, {"method": "two_phase"}], ids=str
)
def test_every_method_handles_controlled_noise_and_a_random_start(options, tmp_path):
    problem = steering(steps=5)
    truth, solution = fk.ground_truth(problem), fk.solve(problem, iterations=3, **options)
    blind = fk.ground_truth(steering(steps=5, diffusion=0.1))
    ours, theirs = (fk.evaluate(problem, p, 4000, against=truth).gap for p in (solution, blind))
    assert abs(ours) < theirs / 4
    solution.save(tmp_path / "policy.npz")
    loaded = fk.load_solution(tmp_path / "policy.npz", problem)
    assert loaded.policy(2, [0.4]) == solution.policy(2, [0.4])


def test_the_network_finds_mertons_rule_and_not_a_doubling_strategy():
    two = {"premiums": [1.5, 2], "means": [0.3, 0.4], "volatilities": [0.3, 0.2]}
    problem = fk.make_problem("merton", steps=8, reversions=[1, 1], **two)
    solution = fk.solve(problem, iterations=3, rollouts=100)
    optimal = roll_out(problem, fk.ground_truth(problem).policy, 200, 0, keep=200)
    found = [solution.policy(i, x) for i, x in enumerate(optimal.states[:-1])]
    assert solution.phases == ("network",)
    assert np.linalg.norm(found - optimal.controls) < 0.1 * np.linalg.norm(optimal.controls)


def test_the_paths_of_a_pair_differ_only_in_the_noise_that_the_control_sets():
    problem, rng = fk.make_problem("merton", steps=3), np.random.default_rng(0)
    plan = Feedback(problem, np.zeros((3, 10)), np.ones((3, 9)), np.zeros((3, 9, 10)))
    paths = roll_out(problem, plan, 50, 0, keep=50).states
    policy = initial_network(Probes(problem, control_reach(problem)), plan, paths, 0.1, rng)
    batch = draw_batch(problem, controlled_noises(policy, rng), rng)
    differs = np.not_equal(*np.split(batch.noise, 2, axis=-1))
    assert (differs[:, 0].sum(axis=0) == 1).all()  # the wealth, at one step
    assert not differs[:, 1:].any()


def coupled():
    """Four states that only the network can improve on."""
    return fk.Problem(
        x0=np.ones(4),
        horizon=1.0,
        steps=4,
        substeps=2,
        drift=lambda t, x, u: 1.5 * (np.roll(x, 1, axis=-1) - np.roll(x, -1, axis=-1)) + u,
        diffusion=lambda t, x: 0.8 * x,
        running_cost=lambda t, x, u: (u * u).sum(axis=-1),
        terminal_cost=lambda x: (x * x).sum(axis=-1),
        control_bounds=(np.full(4, -np.inf), np.full(4, np.inf)),
    )


def test_a_network_that_diverges_starts_again_with_a_smaller_step(monkeypatch):
    monkeypatch.setattr("fkrepro.solvers.training._RATE", 1.0)
    solution = fk.solve(coupled(), iterations=4, rollouts=100)
    assert solution.history[0].candidate > 2 * solution.initial_cost
    assert solution.history[-1].best < solution.initial_cost


def test_a_network_that_always_diverges_says_so(monkeypatch):
    monkeypatch.setattr("fkrepro.solvers.training._RATE", 100.0)
    with pytest.warns(UserWarning, match="Every candidate of 'network' diverged"):
        solution = fk.solve(coupled(), rollouts=100)
    assert solution.phases == ("network",) * 3
    assert "guarded, diverged" in repr(solution)


def test_a_network_that_gains_nothing_stops_after_one_round():
    problem = coupled()
    problem.diffusion, problem.control_bounds = 0.1, (np.full(4, -50), np.full(4, 50))
    solution = fk.solve(problem, rollouts=100)  # the bounds are never met, so the plan is optimal
    assert solution.phases.count("network") == 1
    assert "guarded, converged" in repr(solution)


def test_ctrl_c_keeps_what_the_network_has_learnt(monkeypatch):
    def step(self, done, real=Trainer.step):
        if done > 0.3:
            raise KeyboardInterrupt
        real(self, done)

    monkeypatch.setattr(Trainer, "step", step)
    with pytest.warns(UserWarning, match="Interrupted"):
        solution = fk.solve(fk.make_problem("merton", steps=4), iterations=3)
    assert solution.history[-1].best < solution.initial_cost


def test_a_gradient_with_a_nan_is_clipped_like_any_other(monkeypatch):
    problem, rng = coupled(), np.random.default_rng(0)
    plan = Feedback(problem, np.zeros((4, 4)), np.zeros((4, 4)), np.zeros((4, 4, 4)))
    paths = roll_out(problem, plan, 50, 0, keep=50).states
    policy = initial_network(Probes(problem, control_reach(problem)), plan, paths, 0.1, rng)
    ordinary = Weights(*(np.ones_like(weight) for weight in policy.weights))
    spoilt = Weights(*(1e9 * part for part in ordinary))
    spoilt.output.flat[:2] = [np.nan, np.inf]
    gradients = iter([ordinary, ordinary, spoilt])
    monkeypatch.setattr(Adjoint, "gradient", lambda *_: next(gradients))

    trainer = Trainer(policy, rng)
    *_, clipped = (trainer._clipped_gradient(blur=0.1) for _ in range(3))
    assert clipped.output.flat[:2].tolist() == [0, 0]
    for part in clipped._replace(output=clipped.output.flat[2:]):
        assert part == pytest.approx(10, rel=0.01)  # ten times the median of the recent ones
