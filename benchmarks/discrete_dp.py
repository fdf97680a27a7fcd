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
"""From the next state's mean and deviation in cells, to the nodes that it reaches, with weights."""


def gaussian(mean: Array, deviation: float, states: int) -> tuple[Array, Array]:
    """The Gaussian's density at the nodes within five deviations. It adds no error of its own."""
    reach = round(5 * deviation)
    nodes = mean.round() + np.arange(-reach, reach + 1)
    density = np.exp(-(((nodes - mean) / deviation) ** 2) / 2)
    return nodes.clip(0, states - 1), density / density.sum(axis=1, keepdims=True)


def quadrature(mean: Array, deviation: float, states: int) -> tuple[Array, Array]:
    """Five Gauss-Hermite points, each shared between two nodes. Sparser, and less accurate."""
    noise, weights = gauss_hermite(1, 5)
    cells = mean + deviation * noise.T
    left = np.floor(cells.clip(0, states - 2))
    share = (cells - left).clip(0, 1)
    return np.hstack([left, left + 1]), np.hstack([(1 - share) * weights, share * weights])


def initial_value(problem: fk.Problem, states: int, controls: int, rule: Rule) -> float:
    """V₀(x₀) on a grid of states and controls."""
    assert problem.domain is not None
    x, u = np.linspace(*problem.domain, states), np.linspace(*problem.control_bounds, controls)
    state, control = (index.ravel() for index in np.indices((states, controls)))
    spacing = (x[1] - x[0]).item()
    means = (x[state] + problem.displacement(0, x[state], u[control]) - x[0]) / spacing
    blocks = []
    for block in np.split(means, states):
        nodes, weights = rule(block, problem.noise_matrix(0, x).item() / spacing, states)
        starts = np.arange(0, nodes.size + 1, nodes.shape[1])
        entries = (weights.ravel(), nodes.ravel().astype(np.int32), starts)
        blocks.append(csr_matrix(entries, shape=(controls, states)))
    rewards = -problem.step_cost(0, x[state], u[control])
    with warnings.catch_warnings(action="ignore"):  # about infinite horizons, with no discount
        process = DiscreteDP(rewards, vstack(blocks, format="csr"), 1, state, control)
    values, _ = backward_induction(process, problem.steps, -problem.terminal_value(x))
    return float(np.interp(problem.x0[0], x[:, 0], -values[0]))
