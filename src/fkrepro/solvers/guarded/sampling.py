"""Where a guarded pass puts its samples."""

from dataclasses import dataclass

import numpy as np

from fkrepro.core.probes import Probes
from fkrepro.core.rollout import roll_out
from fkrepro.numerics.arrays import Array, empty_states, matvec
from fkrepro.solvers.guarded.trusted_fit import whitening
from fkrepro.solvers.search import Rule

_FILLING = 0.4


@dataclass(frozen=True)
class Spread:
    """How far the samples stray from the policy's own paths.

    Attributes:
        noise: Multiplies Σ along the paths.
        shake: The deviation of a noise on the controls, as a share of their reach.
        jitter: The size of one more kick to each sample, in multiples of Σ.
        scatter: The size of a last kick, as a share of each state's range along the paths. It
            reaches the directions that Σ does not.
    """

    noise: float
    shake: float
    jitter: float
    scatter: float


def sample_clouds(
    probes: Probes, rule: Rule, spread: Spread, count: int, rng: np.random.Generator
) -> Array:
    """Samples ``(N + 1, count, n)`` around the paths of ``rule``."""
    problem, filling = probes.problem, int(_FILLING * count)
    paths = _surviving_paths(probes, rule, spread, count - filling, rng)
    clouds = empty_states(problem.steps + 1, count, problem.state_dim)
    extent = np.ptp(paths.mean(axis=1), axis=0) + paths.std(axis=1).max(axis=0)
    scatter = spread.scatter * np.where(
        extent > 1e-9 * np.abs(problem.x0), extent, 1 + np.abs(problem.x0)
    )
    for i, (cloud, x) in enumerate(zip(clouds, paths, strict=True)):
        sigma = problem.noise_matrix(max(i - 1, 0), paths[max(i - 1, 0)])
        kicks = rng.standard_normal((2, *x.T.shape)).swapaxes(1, 2)
        x = x + spread.jitter * matvec(sigma, kicks[0]) + scatter * kicks[1]
        cloud[: len(x)], cloud[len(x) :] = x, _fill(x, filling, rng)
    # The terminal cost need not be defined where no path goes.
    undefined = ~np.isfinite(problem.terminal_value(clouds[-1]))
    clouds[-1, undefined] = np.resize(paths[-1], clouds[-1].shape)[undefined]
    return clouds


def _surviving_paths(
    probes: Probes, rule: Rule, spread: Spread, count: int, rng: np.random.Generator
) -> Array:
    """Paths under extra noise, less the dearest few. The noise is calmed until most survive."""
    problem = probes.problem
    for calm in (1, 0.5, 0.1, 0):
        sizes = calm * spread.shake * probes.width * rng.random((count, 1))

        def shaken(i: int, x: Array, sizes: Array = sizes) -> Array:
            u = rule(i, x) + sizes * rng.standard_normal(sizes.T.shape).T
            return np.clip(u, *problem.control_bounds)

        seed = int(rng.integers(2**62))
        paths = roll_out(problem, shaken, count, seed, keep=count, noise=calm * spread.noise)
        kept = min(int(0.98 * count), np.isfinite(paths.costs).sum())
        if kept > count / 2:
            chosen = np.resize(np.sort(paths.costs.argsort()[:kept]), count)
            return paths.states.swapaxes(1, 2).take(chosen, axis=2).swapaxes(1, 2)
    raise FloatingPointError("the paths escape even without noise")


def _fill(x: Array, count: int, rng: np.random.Generator) -> Array:
    """Points all over the ellipsoid of ``x``, of which a bent cloud leaves parts empty."""
    frame, n = whitening(x), x.shape[1]
    z = rng.standard_normal((n, count))
    z *= rng.random(count) ** (1 / n) / np.sqrt((z * z).sum(axis=0))
    points: Array = frame.center[0, 0] + (np.linalg.inv(frame.matrix[0, 0]) @ z).T
    return points
