"""The scalar problem as a finite Markov decision process, solved by QuantEcon."""

import warnings
from collections.abc import Callable

import numpy as np
from quantecon.markov import DiscreteDP, backward_induction
from scipy.sparse import csr_matrix, vstack

import fkrepro as fk
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.quadrature import gauss_hermite

Rule = Callable[[Array, float, int], tuple[Array, Array]]
"""A way to spread the next state over a grid. It takes the means and the deviation, in cells, and
the number of nodes. It returns the nodes that each mean reaches, and their probabilities."""


def gaussian(mean: Array, deviation: float, states: int) -> tuple[Array, Array]:
    """Return the nodes within five deviations of each mean, weighted by the normal density."""
    reach = round(5 * deviation)
    nodes = mean.round() + np.arange(-reach, reach + 1)
    density = np.exp(-(((nodes - mean) / deviation) ** 2) / 2)
    return nodes.clip(0, states - 1), density / density.sum(axis=1, keepdims=True)


def quadrature(mean: Array, deviation: float, states: int) -> tuple[Array, Array]:
    """Return the two nodes around each of five Gauss-Hermite points, with their weights.

    This is sparser than `gaussian`, and less accurate.
    """
    noise, weights = gauss_hermite(1, 5)
    cells = mean + deviation * noise.T
    left = np.floor(cells.clip(0, states - 2))
    share = (cells - left).clip(0, 1)
    return np.hstack([left, left + 1]), np.hstack([(1 - share) * weights, share * weights])


def initial_value(problem: fk.Problem, states: int, controls: int, rule: Rule) -> float:
    """Return V₀(x₀) by backward induction, on grids of so many ``states`` and ``controls``."""
    assert problem.domain is not None
    x = np.linspace(*problem.domain, states)
    u = np.linspace(*problem.control_bounds, controls)
    # QuantEcon takes a list of all pairs of a state and a control, by their indices.
    state, control = np.indices((states, controls)).reshape(2, -1)
    spacing = (x[1] - x[0]).item()
    means = (x[state] + problem.displacement(0, x[state], u[control]) - x[0]) / spacing
    deviation = problem.noise_matrix(0, x).item() / spacing
    blocks = []
    for means_from_state in np.split(means, states):
        nodes, weights = rule(means_from_state, deviation, states)
        starts = np.arange(0, nodes.size + 1, nodes.shape[1])
        entries = (weights.ravel(), nodes.ravel().astype(np.int32), starts)
        blocks.append(csr_matrix(entries, shape=(controls, states)))
    rewards = -problem.step_cost(0, x[state], u[control])
    with warnings.catch_warnings(action="ignore"):  # about infinite horizons, with no discount
        process = DiscreteDP(rewards, vstack(blocks, format="csr"), 1, state, control)
    values, _ = backward_induction(process, problem.steps, -problem.terminal_value(x))
    return float(np.interp(problem.x0[0], x[:, 0], -values[0]))
