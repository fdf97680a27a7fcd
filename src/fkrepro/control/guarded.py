"""The default method: backward passes around the best policy's paths, with varied settings."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from fkrepro.control.clouds import Spread, sample_clouds
from fkrepro.control.greedy import GreedyPolicy, Minimiser, greedy_pass
from fkrepro.control.search import Search
from fkrepro.core import seeds


@dataclass(frozen=True)
class Settings:
    """One backward pass. ``rung`` picks its basis; the rest are as in `GuardedRegression`."""

    rung: int
    spread: Spread
    focus: float
    wall: float


def guarded(search: Search) -> Iterator[GreedyPolicy | None]:
    """One candidate for each pass."""
    task, probes = search.task, search.probes
    minimiser = Minimiser(probes, _is_control_affine(search))
    for k in count():
        rng = seeds.generator(task.seed, "pass", k)
        settings = _draw(k, len(task.spaces), rng)
        space = task.spaces[settings.rung]
        samples = max(1500, 20 * space.size)
        try:
            clouds = sample_clouds(probes, search.best.rule, settings.spread, samples, rng)
            yield greedy_pass(minimiser, clouds, space, settings.focus, settings.wall)
        except (FloatingPointError, np.linalg.LinAlgError):
            yield None


def _draw(k: int, rungs: int, rng: np.random.Generator) -> Settings:
    rung = min(k, rungs - 1) if k < rungs else int(rng.integers(rungs))
    spread = Spread(rng.choice([1, 1.5]), rng.choice([0, 0, 0.1, 0.3]), rng.choice([0.5, 1.5, 4]))
    return Settings(rung, spread, rng.choice([1, 2, 2]), rng.choice([0, 3, 30, 30]) if k else 0)


def _is_control_affine(search: Search) -> bool:
    """Measured along the first policy's paths, so that plain functions get the fast steps too."""
    probes, problem = search.probes, search.task.problem
    rng = seeds.generator(search.task.seed, "structure")
    clouds = sample_clouds(probes, search.plan, Spread(1.5, 0.3, 2), 32, rng)
    return all(probes.is_control_affine(i, clouds[i]) for i in range(problem.steps))
