"""The default method: backward passes around the best policy's paths, with varied settings."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from fkrepro.core.rollout import roll_out
from fkrepro.numerics import seeds
from fkrepro.solvers.guarded.greedy import GreedyPolicy, Minimiser
from fkrepro.solvers.guarded.sampling import Spread, sample_clouds
from fkrepro.solvers.guarded.value_iteration import Emphasis, value_iteration
from fkrepro.solvers.search import Search
from fkrepro.solvers.task import sample_count

Settings = dict[str, float]
"""The fields of `Spread` and `Emphasis`, and ``size``: the place of the basis among the sizes."""

# All are ratios, so none belongs to a particular problem. The first of each is the usual one.
_CHOICES: dict[str, tuple[float, ...]] = {
    "noise": (1, 1, 1.5, 2.5),
    "shake": (0, 0, 0, 0.1, 0.3),
    "jitter": (1.5, 0.5, 4),
    "scatter": (0.003, 1e-4, 1e-4, 0.03),
    "focus": (2, 1, 2, 3, 3),
    "wall": (3, 0, 3, 30),
}
_WIDE = {"noise": 2.5, "shake": 0.1, "scatter": 0.3, "focus": 1}
_WIDE_EVERY = 6


def guarded(search: Search) -> Iterator[GreedyPolicy | None]:
    """One candidate for each pass. Later passes vary the settings that last won."""
    task = search.task
    minimiser = Minimiser(search.probes, _is_control_affine(search))
    winner = {"size": len(task.spaces) - 1, **{key: row[0] for key, row in _CHOICES.items()}}
    for k in count():
        rng = seeds.generator(task.seed, "pass", k)
        settings = _settings(k, winner, len(task.spaces), rng)
        if search.repeats:
            # A pass gave back the best policy. If the widest samples and the largest basis do
            # so too, it is a fixed point, as on a linear-quadratic problem.
            settings = {**settings, **_WIDE, "size": len(task.spaces) - 1, "wall": 0}
        candidate = _candidate(search, minimiser, settings, rng)
        yield candidate
        if search.repeats == 2:
            return
        if search.best.rule is candidate and k > 1:
            winner = settings


def _settings(k: int, winner: Settings, sizes: int, rng: np.random.Generator) -> Settings:
    if k == 0:  # exact for a linear-quadratic problem
        return {**winner, "size": 0, "wall": 0}
    if k <= 2:
        return {**winner, "size": (sizes - 1) * k // 2}
    if k % _WIDE_EVERY == _WIDE_EVERY - 1:  # looks for better routes than the current one
        return {**winner, **_WIDE, "scatter": rng.choice([0.03, 0.1, 0.3]), "size": sizes - 1}
    drawn = {key: float(rng.choice(row)) for key, row in _CHOICES.items()}
    drawn["size"] = (sizes - int(rng.geometric(0.45))) % sizes
    return {key: winner[key] if rng.random() < 0.4 else value for key, value in drawn.items()}


def _candidate(
    search: Search, minimiser: Minimiser, settings: Settings, rng: np.random.Generator
) -> GreedyPolicy | None:
    space = search.task.spaces[int(settings["size"])]
    spread = Spread(*(settings[key] for key in ("noise", "shake", "jitter", "scatter")))
    emphasis = Emphasis(settings["focus"], settings["wall"])
    try:
        clouds = sample_clouds(search.probes, search.best.rule, spread, sample_count(space), rng)
        return value_iteration(minimiser, clouds, space, emphasis)
    except (FloatingPointError, np.linalg.LinAlgError):
        return None


def _is_control_affine(search: Search) -> bool:
    """Measured along the first policy's paths, so that plain functions get the fast steps too."""
    probes, problem = search.probes, search.task.problem
    seed = seeds.derive_seed(search.task.seed, "structure")
    states = roll_out(problem, search.plan, 32, seed, keep=32, noise=3).states
    states = np.where(np.isnan(states), problem.x0, states)
    return all(probes.is_control_affine(i, states[i]) for i in range(problem.steps))
