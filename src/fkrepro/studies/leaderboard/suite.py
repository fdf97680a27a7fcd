"""What the leaderboard runs: one sweep for each entry of the suite, and each point of a trend."""

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import dataclass, replace

from fkrepro import validation
from fkrepro.core.problem import Problem
from fkrepro.core.vetting.points import probe_points
from fkrepro.registry.catalogue import make_problem
from fkrepro.registry.problem_files import problem_of
from fkrepro.registry.schema import Choice
from fkrepro.solvers.storage.fingerprint import problem_difference, problem_fingerprint
from fkrepro.studies.bases import default_basis
from fkrepro.studies.leaderboard.edition import Rules, Setting, Trend, rules_of

# For a problem that no suite lists: two samples for each function at the least.
MOST_FUNCTIONS, _SAMPLES = 250, (500, 1000, 2000)
_VARIED = ("steps", "dim")

EXACTNESS = "exact_on_lq"
"""The study that asks only whether an estimator is exact on a linear-quadratic problem."""


@dataclass(frozen=True)
class Entry:
    """A problem with its setting. One with a ``study`` stands outside the score.

    That study is `EXACTNESS`, or the option that a trend varies.
    """

    name: str
    problem: Problem
    setting: Setting
    is_from_suite: bool
    study: str | None = None

    def __str__(self) -> str:
        size = f", dim={self.problem.state_dim}, steps={self.problem.steps}"
        return f"problem={self.name}{size if self.study else ''}"


def entries_of(rules: Rules, chosen: Mapping[str, Problem | str] | None) -> list[Entry]:
    """Those of the ``chosen`` problems or of the whole suite, and then the points of trends."""
    if chosen is None:
        entries = [_listed(name, setting) for name, setting in rules.suite.items()]
        exact = [_listed(name, s, EXACTNESS) for name, s in rules.linear_quadratic.items()]
    else:
        found = (entry for name, given in chosen.items() for entry in _chosen(rules, name, given))
        entries, exact = list({entry.name: entry for entry in found}.values()), []
    points = (p for entry in entries for t in _trends(rules, entry) for p in _points(t, entry))
    return [*entries, *exact, *points]


def _trends(rules: Rules, entry: Entry) -> list[Trend]:
    """Unless the user gave trends, a problem from outside the suite has those of edition 1."""
    is_as_shipped = rules.trends == rules_of(rules.edition).trends
    trends = rules_of(1).trends if is_as_shipped and not entry.is_from_suite else rules.trends
    names = (entry.name, entry.setting.problem and entry.setting.problem.name)
    return [trend for trend in trends or () if trend.problem in names]


def _listed(name: str, setting: Setting, study: str | None = None) -> Entry:
    return Entry(name, problem_of(setting.problem or name), setting, True, study)


def _chosen(rules: Rules, name: str, given: Problem | str) -> Iterator[Entry]:
    """A bare name picks the suite's entries of that name or problem.

    Any other problem runs as it does in edition 1, so that a stored check of it keeps passing.
    """
    listed = [
        _listed(key, setting)
        for key, setting in rules.suite.items()
        if given in (key, setting.problem and setting.problem.name)
    ]
    yield from listed
    if not listed:
        problem, setting = problem_of(given), rules.suite.get(name)
        if setting is None or setting.problem:
            setting = rules_of(1).suite.get(name)
        setting = setting or Setting(default_basis(problem, MOST_FUNCTIONS), _SAMPLES)
        yield Entry(name, problem, setting, is_from_suite=False)


def _points(trend: Trend, entry: Entry) -> list[Entry]:
    """A user's own problem under a built-in name has only ``steps`` that we know how to vary."""
    validation.one_of("trends.vary", trend.vary, _VARIED)
    name = entry.setting.problem.name if entry.setting.problem else entry.name
    if entry.is_from_suite or _are_alike(entry.problem, make_problem(name)):
        own = entry.setting.problem.options if entry.setting.problem else {}
        settings = ({**own, **trend.options, trend.vary: value} for value in trend.values)
        problems = [problem_of(Choice(name, options)) for options in settings]
    elif trend.vary == "steps":
        problems = [_with_steps(entry.problem, steps) for steps in trend.values]
    else:
        problems = []
    setting = replace(entry.setting, samples=(trend.samples,))
    return [replace(entry, problem=p, setting=setting, study=trend.vary) for p in problems]


def _are_alike(problem: Problem, other: Problem) -> bool:
    x, u = probe_points(other, (other.steps + 1, 4), wide=True)
    marks = problem_fingerprint(other, x, u[1:])
    same_drifts = problem.sampling_drifts.keys() == other.sampling_drifts.keys()
    return same_drifts and not problem_difference(problem, x, u[1:], marks)


def _with_steps(problem: Problem, steps: int) -> Problem:
    changed = copy(problem)
    changed.steps = steps
    return problem_of(changed)
