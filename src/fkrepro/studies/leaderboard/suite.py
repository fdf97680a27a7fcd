"""What the leaderboard runs: one sweep for each problem, and for each point of a trend."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from typing import Annotated, Any

from fkrepro import validation
from fkrepro.core.interfaces import Basis
from fkrepro.core.problem import Problem
from fkrepro.core.vetting.points import probe_points
from fkrepro.registry.catalogue import built, make_problem
from fkrepro.registry.problem_files import problem_of
from fkrepro.registry.schema import Choice, Count
from fkrepro.solvers.storage.fingerprint import problem_difference, problem_fingerprint
from fkrepro.studies.bases import default_basis

# For a problem that the suite does not list: two samples for each function at the least.
MOST_FUNCTIONS, _SAMPLES = 250, (500, 1000, 2000)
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
class Setting:
    """How a problem of the suite is run."""

    basis: Choice
    samples: tuple[Count, ...]


@dataclass(frozen=True)
class Trend:
    """A problem of the suite at several ``values`` of its option ``vary``."""

    problem: str
    options: dict[str, Any]
    vary: str
    values: tuple[Count, ...]
    samples: Count


@dataclass(frozen=True)
class Rules:
    """The keys of conf/leaderboard.yaml that are the same for every estimator and problem."""

    trials: Count
    region_paths: Annotated[int, 2]
    rollouts: Annotated[int, 2]
    suite: dict[str, Setting]
    trends: tuple[Trend, ...] | None

    def contests(self, problems: Mapping[str, Problem] | None) -> list[Contest]:
        """Those of ``problems``, or of the whole suite, and then the points of their trends."""
        if problems is None:
            problems = {name: problem_of(name) for name in self.suite}
        contests = {name: self._contest(name, problem) for name, problem in problems.items()}
        trends = (trend for trend in self.trends or () if trend.problem in contests)
        points = [point for trend in trends for point in _points(trend, contests[trend.problem])]
        return [*contests.values(), *points]

    def _contest(self, name: str, problem: Problem) -> Contest:
        setting = self.suite.get(name) or Setting(default_basis(problem, MOST_FUNCTIONS), _SAMPLES)
        return Contest(name, problem, built("basis", setting.basis), tuple(sorted(setting.samples)))


def _points(trend: Trend, contest: Contest) -> list[Contest]:
    """A user's own problem under a built-in name has only ``steps`` that we know how to vary."""
    validation.one_of("trends.vary", trend.vary, _VARIED)
    if _are_alike(contest.problem, make_problem(trend.problem)):
        settings = ({**trend.options, trend.vary: value} for value in trend.values)
        problems = [make_problem(trend.problem, **options) for options in settings]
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
