"""The minimum-fuel problems, against their equations of motion."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fkrepro as fk


def double_pendulum(x, u):
    alpha, beta, omega, psi = x
    c, s = np.cos(beta), np.sin(beta)
    mass = [[5 / 12 + c / 4, 1 / 12 + c / 8], [1 / 12 + c / 8, 1 / 12]]
    outer = 2.4525 * np.sin(alpha + beta)
    torques = [
        7.3575 * np.sin(alpha) + outer + s * (2 * omega * psi + psi**2) / 8 - 0.05 * omega + 5 * u,
        outer - s * omega**2 / 8 - 0.05 * psi,
    ]
    return [omega, psi, *np.linalg.solve(mass, torques)]


EQUATIONS = {
    "double_integrator_l1": lambda x, u: [x[1], u],
    "pendulum_l1": lambda x, u: [x[1], -0.1 * x[1] + 9.81 * np.sin(x[0]) + 4 * u],
    "double_pendulum_l1": double_pendulum,
}


@pytest.mark.parametrize("name", EQUATIONS)
def test_a_step_is_the_flow_with_the_control_held(name):
    problem, rng = fk.make_problem(name), np.random.default_rng(0)
    states = np.vstack([problem.x0, rng.uniform(-4, 4, (4, problem.state_dim))])
    controls = rng.uniform(-1, 1, (5, 1))
    rates = problem.drift(0.0, states, controls)
    moved = states + problem.displacement(0, states, controls)
    for x, (u,), rate, found in zip(states, controls, rates, moved, strict=True):
        assert rate == pytest.approx(EQUATIONS[name](x, u), abs=1e-11)
        flow = solve_ivp(
            lambda t, x, u: EQUATIONS[name](x, u), (0, problem.dt), x, args=(u,), rtol=1e-10
        )
        assert found == pytest.approx(flow.y[:, -1], abs=2e-5)


def test_the_cost_is_fuel_plus_a_weighted_miss():
    problem = fk.make_problem("pendulum_l1", terminal_weights=[3, 2])
    x = np.array([[1.0, -2.0]])
    assert problem.step_cost(0, x, np.array([[-0.5]])) == pytest.approx([0.5 * 4 / 64])
    assert problem.terminal_value(x) == pytest.approx([11])


@pytest.mark.parametrize("option", [{"sigma": [1, 2]}, {"length": 0}, {"control_limit": -1}])
def test_a_bad_option_is_named(option):
    with pytest.raises(fk.FkreproError, match=f"{next(iter(option))}="):
        fk.make_problem("double_pendulum_l1", **option)
