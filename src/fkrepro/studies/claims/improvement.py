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
from fkrepro.execution.engine import Engine
from fkrepro.numerics.arrays import Array, transform
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.plugins.bases.chebyshev import Chebyshev
from fkrepro.plugins.truths.riccati import RiccatiSolution, solve_riccati
from fkrepro.registry.catalogue import make_problem
from fkrepro.results.table import Table
from fkrepro.runtime import seeds
from fkrepro.studies.claims.on_policy import BY_QUADRATURE
from fkrepro.studies.claims.one_step import NOISE, QuadratureStep, mean
from fkrepro.studies.claims.verdicts import Evidence, Finding, claim, finding_of_identities

# The updates are compared on these grids. Each halves the time step of the one before.
_STEPS = (50, 100, 200, 400, 800, 1600)
_UPDATES = {"taylor_q": taylor_q_policy, "hamiltonian": hamiltonian_policy}


@claim("Proposition 4.1: the error of the Taylor Q-function is the mean of δ.", BY_QUADRATURE)
def proposition_4_1(evidence: Evidence) -> Finding:
    """Check that the Taylor Q-function's error, at one state and control, is the mean of δ.

    δ is the error of the fitted value plus the remainder of its Taylor expansion.
    """
    step = QuadratureStep(evidence.seed)
    problem = step.as_problem()
    # The Q-function of step 0 reads only Ṽ₁, so the same fit can stand in for Ṽ₀.
    value = ValueFunction([step.fit, step.fit])
    # This problem's control is the move itself, so the policy's drift serves as the control.
    estimate = taylor_q(problem, value, 0, problem.x0, step.policy_drift)
    gap = abs(step.true_value - estimate - mean(step.total_error(NOISE)))
    return finding_of_identities({"gap": gap})


@claim(
    "Section 4: on an LQR problem, minimising the Taylor Q-function gives the optimal policy.",
    "We fit the cart-pole's value in one off-policy backward pass, and derive the policy. At every "
    f"step, its gains must match Riccati's to within {ROUND_OFF:g} of the largest gain.",
)
def taylor_q_recovers_riccati(evidence: Evidence) -> Finding:
    """Compare the gains of the Taylor Q-function's policy with Riccati's, on the cart-pole."""
    problem = _cartpole()
    truth = solve_riccati(problem)
    seed = seeds.derive_seed(evidence.seed, "gains")
    paths = sample_paths(problem, truth.policy, drift="suboptimal", seed=seed)
    value = backward_pass(paths, evidence.estimators["taylor_noiseless"], Chebyshev(2))
    gains = _gains(problem, taylor_q_policy(problem, value))
    error = np.abs(gains - truth.gains).max() / np.abs(truth.gains).max()
    return finding_of_identities({"error": error})


@claim(
    "Section 4: the Hamiltonian policy is only an approximation, even from the exact value.",
    "We compute the policy's exact cost on the cart-pole. The gap is its excess over the optimal "
    "cost, as a share of that cost. It must exceed round-off at every Δt, and shrink with Δt.",
)
def hamiltonian_policy_is_inexact(evidence: Evidence) -> Finding:
    """Check that the Hamiltonian policy's gap to the optimal cost is positive, and shrinks."""
    gaps = evidence.tables["policy_gaps"].where(policy="hamiltonian")["gap"]
    measured = {f"gap at {n} steps": gaps[_STEPS.index(n)] for n in (50, 200, 1600)}
    is_inexact = (gaps > ROUND_OFF).all()
    shrinks = (np.diff(gaps) < 0).all()
    return Finding(measured, [is_inexact and shrinks])


def policy_gaps_table(engine: Engine) -> Table:
    """Tabulate what the Taylor Q-function and Hamiltonian policies cost on the cart-pole, by Δt.

    Both are derived from the exact value. A gap is the cost above the optimum, as a share of it.
    """
    # The finest grid takes longest. It goes first, so that the workers finish together.
    rows_by_grid = dict(engine.run(_gap_rows, _STEPS[::-1], "policy gaps"))
    rows = [row for steps in _STEPS for row in rows_by_grid[steps]]
    return Table(("policy", "steps", "dt", "cost", "gap"), rows)


def _gap_rows(steps: int) -> list[tuple[object, ...]]:
    """Return a row for each policy update, with its cost on the cart-pole with so many ``steps``.

    A row is the update's name, the steps, Δt, the exact cost, and that cost's relative excess over
    the optimum.
    """
    problem = _cartpole(steps=steps)
    value = _ExactValue(solve_riccati(problem))
    optimum = value(0, problem.x0)
    rows: list[tuple[object, ...]] = []
    for name, update in _UPDATES.items():
        gains = _gains(problem, update(problem, value))
        cost = _expected_cost(problem, gains)
        rows.append((name, steps, problem.dt, cost, float(cost / optimum - 1)))
    return rows


@dataclass(frozen=True)
class _ExactValue:
    """Riccati's value xᵀPᵢx + cᵢ, with the derivatives that a policy update asks of a fit."""

    truth: RiccatiSolution

    def __call__(self, i: int, x: Array) -> Array:
        """Return the exact value xᵀPᵢx + cᵢ of step i."""
        return self.truth.value(i, x)

    def gradient(self, i: int, x: Array) -> Array:
        """Return 2Pᵢx, the gradient of the exact value xᵀPᵢx + cᵢ."""
        return transform(2 * self.truth.curvatures[i], x)

    def hessian(self, i: int, x: Array) -> Array:
        """Return 2Pᵢ, the Hessian of the exact value xᵀPᵢx + cᵢ, once for each of the states."""
        return np.broadcast_to(2 * self.truth.curvatures[i], (*x.shape, x.shape[-1]))


def _cartpole(**options: int) -> LinearQuadratic:
    """Return the paper's linearised cart-pole, with these options."""
    # `make_problem` is declared to return any `Problem`, and our callers need the matrices.
    return cast(LinearQuadratic, make_problem("cartpole_lqr", **options))


def _gains(problem: LinearQuadratic, policy: Policy) -> Array:
    """Return the matrix G of a linear policy u = -Gx at each step, as ``(steps, m, n)``."""
    # At the unit state eⱼ, the policy gives minus column j of G. So all of them give -Gᵀ.
    unit_states = np.eye(problem.state_dim)
    return np.array([-np.transpose(policy(i, unit_states)) for i in range(problem.steps)])


def _expected_cost(problem: LinearQuadratic, gains: Array) -> float:
    """Return the exact expected cost of the policy u = -Gx, from the second moments E[xxᵀ].

    ``gains`` holds the matrix G of each step.
    """
    a, b = problem.discrete_dynamics()
    noise_covariance = problem.sigma @ problem.sigma.T * problem.dt
    moments = np.outer(problem.x0, problem.x0)
    cost = 0.0
    # For any weight M, E[xᵀMx] is the sum of the entries of M times those of E[xxᵀ].
    for gain in gains:
        cost += np.sum((problem.Q + gain.T @ problem.R @ gain) * moments) * problem.dt
        closed_loop = a - b @ gain
        moments = closed_loop @ moments @ closed_loop.T + noise_covariance
    return float(cost + np.sum(problem.Qf * moments))
