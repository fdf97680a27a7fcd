"""Section 4: the two policy updates."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from fkrepro.core.backward import backward_pass
from fkrepro.core.fitting.value import ValueFunction
from fkrepro.core.improvement import hamiltonian_policy, taylor_q, taylor_q_policy
from fkrepro.core.interfaces import Policy
from fkrepro.core.linear_quadratic import LinearQuadratic
from fkrepro.core.paths import sample_paths
from fkrepro.numerics.arrays import ROUND_OFF, Array, transform
from fkrepro.plugins.bases.chebyshev import Chebyshev
from fkrepro.plugins.truths.riccati import RiccatiSolution, solve_riccati
from fkrepro.registry.catalogue import make_problem
from fkrepro.results.table import Table
from fkrepro.runtime import seeds
from fkrepro.studies.claims.on_policy import BY_QUADRATURE
from fkrepro.studies.claims.one_step import NOISE, Specimen, mean
from fkrepro.studies.claims.verdicts import Evidence, Finding, claim, identities

_STEPS = (50, 100, 200, 400, 800, 1600)


@claim("Proposition 4.1: the error of the Taylor Q-function is the mean of δ.", BY_QUADRATURE)
def proposition_4_1(evidence: Evidence) -> Finding:
    step = Specimen(evidence.seed)
    problem, control = step.as_problem()
    estimate = taylor_q(problem, ValueFunction([step.fit] * 2), 0, problem.x0, control)
    return identities({"gap": abs(step.true_value - estimate - mean(step.total_error(NOISE)))})


@claim(
    "Section 4: on an LQR problem, minimising the Taylor Q-function gives the optimal policy.",
    "On the cart-pole, from one off-policy backward pass, the gains at every step are Riccati's "
    f"within {ROUND_OFF:g}, relative to the largest.",
)
def taylor_q_recovers_riccati(evidence: Evidence) -> Finding:
    problem = _cartpole()
    truth, seed = solve_riccati(problem), seeds.derive_seed(evidence.seed, "gains")
    paths = sample_paths(problem, truth.policy, drift="suboptimal", seed=seed)
    value = backward_pass(paths, evidence.estimators["taylor_noiseless"], Chebyshev(2))
    gains = _gains(problem, taylor_q_policy(problem, value))
    return identities({"error": np.abs(gains - truth.gains).max() / np.abs(truth.gains).max()})


@claim(
    "Section 4: the Hamiltonian policy is only an approximation, even from the exact value.",
    "On the cart-pole, by exact evaluation, its cost is above the optimum by more than round-off "
    "at every Δt, and the gap shrinks with Δt.",
)
def hamiltonian_policy_is_inexact(evidence: Evidence) -> Finding:
    gaps = evidence.tables["policy_gaps"].where(policy="hamiltonian")["gap"]
    measured = {f"gap at {n} steps": gaps[_STEPS.index(n)] for n in (50, 200, 1600)}
    return Finding(measured, [(gaps > ROUND_OFF).all() and (np.diff(gaps) < 0).all()])


def policy_gaps_table() -> Table:
    """The exact cost of each update on the cart-pole, when it is given the exact value."""
    rows = []
    for steps in _STEPS:
        problem = _cartpole(steps=steps)
        value = _ExactValue(solve_riccati(problem))
        for name, update in (("taylor_q", taylor_q_policy), ("hamiltonian", hamiltonian_policy)):
            cost = _cost(problem, _gains(problem, update(problem, value)))
            rows.append((name, steps, problem.dt, cost, float(cost / value(0, problem.x0) - 1)))
    return Table(("policy", "steps", "dt", "cost", "gap"), rows)


@dataclass(frozen=True)
class _ExactValue:
    truth: RiccatiSolution

    def __call__(self, i: int, x: Array) -> Array:
        return self.truth.value(i, x)

    def gradient(self, i: int, x: Array) -> Array:
        return transform(2 * self.truth.curvatures[i], x)

    def hessian(self, i: int, x: Array) -> Array:
        return np.broadcast_to(2 * self.truth.curvatures[i], (*x.shape, x.shape[-1]))


def _cartpole(**options: int) -> LinearQuadratic:
    return cast(LinearQuadratic, make_problem("cartpole_lqr", **options))


def _gains(problem: LinearQuadratic, policy: Policy) -> Array:
    """The G of u = -Gx at each step."""
    units = np.eye(problem.state_dim)
    return np.array([-np.transpose(policy(i, units)) for i in range(problem.steps)])


def _cost(problem: LinearQuadratic, gains: Array) -> float:
    """The expected cost of a linear policy, from the second moments of the state."""
    a, b = problem.discrete_dynamics()
    moments, cost = np.outer(problem.x0, problem.x0), 0.0
    noise = problem.sigma @ problem.sigma.T * problem.dt
    for gain in gains:
        cost += np.sum((problem.Q + gain.T @ problem.R @ gain) * moments) * problem.dt
        closed_loop = a - b @ gain
        moments = closed_loop @ moments @ closed_loop.T + noise
    return float(cost + np.sum(problem.Qf * moments))
