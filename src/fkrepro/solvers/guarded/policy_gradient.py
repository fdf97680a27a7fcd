"""Newton steps on a correction to the plan, with the gradient of the cost along sampled paths.

They need no model of the value, so they serve where the states are many and tightly coupled.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fkrepro.core.control.probes import Probes
from fkrepro.core.control.scales import extent
from fkrepro.core.fitting.fit import Fit
from fkrepro.core.fitting.regression import Regression
from fkrepro.core.fitting.space import Space
from fkrepro.core.precision import difference_step
from fkrepro.core.problem import Problem
from fkrepro.core.rollout import roll_out
from fkrepro.core.transition import Transition
from fkrepro.numerics.arrays import Array, dot, matvec, transform
from fkrepro.numerics.differences import along_axes
from fkrepro.plugins.bases.chebyshev import Chebyshev
from fkrepro.solvers.actor import Actor
from fkrepro.solvers.ilqr.optimiser import Optimiser, Plans
from fkrepro.solvers.plain import on_policy_paths
from fkrepro.solvers.search import Search
from fkrepro.solvers.task import Rule

_MOST_FUNCTIONS = {1: np.inf, 2: 250, 3: 100}
_FEWEST_PATHS, _MOST_PATHS = 1024, 4096
_DIFFERENCE = 1e-5
_LENGTHS = np.array([1, 0.5, 0.2])


def policy_gradient(search: Search, rng: np.random.Generator) -> None:
    """Steps while they gain, on a linear correction and then on higher degrees."""
    if search.probes.l1_weights.any():  # the best controls then jump, and no polynomial does
        return
    record = search.judge(search.plan)
    for degree, most in _MOST_FUNCTIONS.items():
        space = Space(Chebyshev(degree), search.task.problem.state_dim)
        while space.size <= most:
            step = partial(_step, search, record.rule, space, int(rng.integers(2**62)))
            search.attempt("policy gradient", step)
            if not search.last.gains_on(record):
                break
            record = search.last


def _step(search: Search, rule: Rule, space: Space, seed: int) -> Actor:
    """The best of a few points along the regression of the Newton step on ``space``."""
    problem, plan = search.probes.problem, search.plan
    samples = max(_FEWEST_PATHS, min(128 * space.size, _MOST_PATHS, 2**16 // space.dim))
    steps = on_policy_paths(search.task, rule, samples, seed).transitions
    actor = rule if isinstance(rule, Actor) else Actor(plan)
    rows = Space(space.basis, space.dim, (space.size,) * problem.control_dim)
    fits: list[tuple[Fit, Fit]] = []
    for step, newton in _newton_steps(search.probes, actor, steps):
        regression = Regression(rows, step.index, step.x)
        present = actor.correction(step.index, step.x[0, 0])
        fits.insert(0, (regression.fit(present.T[None]), regression.fit(newton[None])))

    def moved(length: float) -> Actor:
        sums = [replace(a, coefficients=a.coefficients + length * b.coefficients) for a, b in fits]
        return Actor(plan, sums, is_held=True)

    def cost(candidate: Actor) -> float:
        return roll_out(problem, candidate, _FEWEST_PATHS, seed, antithetic=True).mean

    return min(map(moved, _LENGTHS), key=cost)


def _newton_steps(
    probes: Probes, actor: Actor, steps: Sequence[Transition]
) -> Iterator[tuple[Transition, Array]]:
    """-Q_uu⁻¹·Q_u on each path, as ``(m, count)``, from the last step to the first.

    Q_u comes from the costate λ, the gradient of a path's remaining cost. Q_uu is iLQR's.
    """
    problem, n = probes.problem, probes.problem.state_dim
    low, high = problem.control_bounds
    paths = np.array([steps[0].x[0, 0], *(step.x_next[0, 0] for step in steps)])
    controls = np.array([actor(i, x) for i, x in enumerate(paths[:-1])])
    mean = Plans(paths.mean(axis=1)[:, None], controls.mean(axis=1)[:, None], np.zeros(1))
    model = Optimiser(probes).update(mean, damping=np.array([1e-6]), blur=0.05)
    sizes = difference_step(problem, _DIFFERENCE, 1) * np.concatenate([extent(paths), probes.width])
    costate, _ = along_axes(problem.terminal_value, paths[-1], sizes[:n])
    for step in reversed(steps):
        i, u = step.index, controls[step.index]
        through_noise = _noise_slope(problem, step, costate, sizes[:n])
        # What this step's noise does to λ has mean zero. Taking it out is the paper's -Z̄ᵀW,
        # one derivative up.
        costate = costate - transform(model.value_hessians[i, 0], (step.x_next - step.x_mean)[0, 0])
        q_x, q_u = _hamiltonian_slopes(problem, i, np.hstack([paths[i], u]), costate, sizes)
        q_u = q_u * ((u > low) & (u < high))
        yield step, -np.linalg.solve(model.control_hessians[i, 0], q_u.T)
        costate = costate + q_x + through_noise + actor.pull_back(i, paths[i], q_u)


def _hamiltonian_slopes(
    problem: Problem, i: int, z: Array, costate: Array, sizes: Array
) -> list[Array]:
    """The gradients of L + λᵀF in x and in u, at z = (x, u)."""
    n, costate = problem.state_dim, np.asfortranarray(costate)

    def hamiltonian(z: Array) -> Array:
        x, u = z[:, :n], z[:, n:].clip(*problem.control_bounds)
        return problem.step_cost(i, x, u) + dot(costate, problem.displacement(i, x, u))

    return np.hsplit(along_axes(hamiltonian, np.asfortranarray(z), sizes)[0], [n])


def _noise_slope(problem: Problem, step: Transition, costate: Array, sizes: Array) -> Array | float:
    """The gradient of λᵀΣ(x)W. Its mean comes from what W does to λ, so it needs λ whole."""
    if step.sigma.ndim == 2:
        return 0.0

    def kick(x: Array) -> Array:
        return dot(costate, matvec(problem.noise_matrix(step.index, x), step.noise[0, 0]))

    return along_axes(kick, step.x[0, 0], sizes)[0]
