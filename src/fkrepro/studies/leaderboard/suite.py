"""What the leaderboard runs: one sweep for each problem, and for each point of a trend."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any

from fkrepro import validation
from fkrepro.core.fitting.space import basis_size
from fkrepro.core.interfaces import Basis
from fkrepro.core.linear_quadratic import LinearQuadratic
from fkrepro.core.problem import Problem
from fkrepro.core.vetting.points import probe_points
from fkrepro.core.vetting.problem import require_problem
from fkrepro.registry.catalogue import Registry
from fkrepro.solvers.storage.fingerprint import problem_difference, problem_fingerprint

_MOST_FUNCTIONS = 250
_SAMPLES = (500, 1000, 2000)
_VARIED = ("steps", "dim")


@dataclass(frozen=True)
class Contest:
    """One problem with its basis. A point of a trend names the option that it ``varies``."""

    name: str
    problem: Problem
    basis: Basis
    samples: tuple[int, ...]
    varies: str | None = None

    def __str__(self) -> str:
        size = f", dim={self.problem.state_dim}, steps={self.problem.steps}"
        return f"problem={self.name}{size if self.varies else ''}"


@dataclass(frozen=True)
class Trend:
    """A problem of the suite at several ``values`` of its option ``vary``."""

    problem: str
    vary: str
    values: Sequence[int]
    samples: int
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Suite:
    """The keys ``suite`` and ``trends`` of conf/leaderboard.yaml."""

    bases: Mapping[str, tuple[str, Mapping[str, Any]]]
    samples: Mapping[str, Sequence[int]]
    trends: Sequence[Trend]

    def contests(self, problems: Mapping[str, Problem] | None, registry: Registry) -> list[Contest]:
        """Those of ``problems``, or of the whole suite, and then the points of their trends."""
        if problems is None:
            problems = {name: registry.make("problem", name, {}) for name in self.bases}
        contests = {name: self._contest(name, p, registry) for name, p in problems.items()}
        points = [
            point
            for trend in self.trends
            if trend.problem in contests
            for point in _points(trend, contests[trend.problem], registry)
        ]
        return [*contests.values(), *points]

    def _contest(self, name: str, problem: Problem, registry: Registry) -> Contest:
        require_problem(problem)
        kind, options = self.bases.get(name) or basis_by_rule(problem, registry)
        basis = registry.make("basis", kind, options)
        return Contest(name, problem, basis, tuple(sorted(self.samples.get(name, _SAMPLES))))


def basis_by_rule(problem: Problem, registry: Registry) -> tuple[str, Mapping[str, Any]]:
    """The rule of conf/leaderboard.yaml, for a problem that the suite does not list."""
    full = ("chebyshev", {"degree": 2 if isinstance(problem, LinearQuadratic) else 4})
    choices = [full, *(("additive", {"degree": degree}) for degree in (4, 3, 2))]
    sizes = (basis_size(registry.make("basis", *choice), problem.state_dim) for choice in choices)
    fitting = (c for c, size in zip(choices, sizes, strict=True) if size <= _MOST_FUNCTIONS)
    return next(fitting, choices[-1])


def _points(trend: Trend, contest: Contest, registry: Registry) -> list[Contest]:
    """A user's own problem under a built-in name has only ``steps`` that we know how to vary."""
    validation.one_of("trends.vary", trend.vary, _VARIED)
    if _are_alike(contest.problem, registry.make("problem", trend.problem, {})):
        settings = ({**trend.options, trend.vary: value} for value in trend.values)
        problems = [registry.make("problem", trend.problem, options) for options in settings]
    elif trend.vary == "steps":
        problems = [_with_steps(contest.problem, steps) for steps in trend.values]
    else:
        problems = []
    return [
        Contest(trend.problem, p, contest.basis, (trend.samples,), trend.vary) for p in problems
    ]


def _are_alike(problem: Problem, other: Problem) -> bool:
    x, u = probe_points(other, (other.steps + 1, 4), wide=True)
    marks = problem_fingerprint(other, x, u[1:])
    same_drifts = problem.sampling_drifts.keys() == other.sampling_drifts.keys()
    return same_drifts and not problem_difference(problem, x, u[1:], marks)


def _with_steps(problem: Problem, steps: int) -> Problem:
    changed = copy(problem)
    changed.steps = steps
    return changed
