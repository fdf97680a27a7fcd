"""An edition's rules, with the user's changes, and the entries that follow from them."""

import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import yaml

from fkrepro import validation
from fkrepro.core.problem import Problem
from fkrepro.core.vetting.faults import probe_points
from fkrepro.errors import FkreproError, invalid
from fkrepro.fingerprint import problem_difference, problem_fingerprint
from fkrepro.registry.catalogue import make_problem
from fkrepro.registry.problem_files import problem_of
from fkrepro.registry.schema import Choice, Count, Natural, fill
from fkrepro.registry.yaml_files import REMOVED
from fkrepro.studies.arguments import default_basis
from fkrepro.studies.compare import with_steps

FOLDER = Path(__file__).parent / "editions"
EDITIONS = (1, 2)

# For a problem that no suite lists: two samples for each function at the least.
MOST_FUNCTIONS, _SAMPLES = 250, (500, 1000, 2000)
_VARIED = ("steps", "dim")

EXACTNESS = "exact_on_lq"
"""The study that asks only whether an estimator is exact on a linear-quadratic problem."""


@dataclass(frozen=True)
class Setting:
    """One entry of a suite. It makes a contest of each of its ``drifts``.

    Attributes:
        problem: By default, the one that has the entry's name.
        drifts: By default, on-policy and all that the problem offers.
        policy: A policy file of the edition, whose rollouts are the reference. By default, the
            reference is the ground truth.
        gap_trials: The trials whose policies are measured, one by default.
        difficulty: What makes it hard, in a few words.
    """

    basis: Choice
    samples: tuple[Count, ...]
    problem: Choice | None = None
    drifts: tuple[str, ...] | None = None
    policy: str | None = None
    gap_trials: Natural | None = None
    difficulty: str | None = None


@dataclass(frozen=True)
class Trend:
    """A problem of the suite at several ``values`` of its option ``vary``."""

    problem: str
    options: dict[str, Any]
    vary: str
    values: tuple[Count, ...]
    samples: Count


@dataclass(frozen=True)
class Reference:
    """The size of a reference that comes from rollouts."""

    paths: Annotated[int, 2]
    rollouts: Annotated[int, 2]


@dataclass(frozen=True)
class Edition:
    """What an edition's file holds. The files say what each key means."""

    edition: Count
    estimators: tuple[str, ...]
    trials: Count
    margin: Any
    region_paths: Annotated[int, 2]
    rollouts: Annotated[int, 2]
    confined: bool | None
    reference: Reference
    suite: dict[str, Setting]
    linear_quadratic: dict[str, Setting]
    trends: tuple[Trend, ...] | None


def rules_of(edition: int, changes: Mapping[str, Any] = {}) -> Edition:
    """A change that is ``None`` keeps the edition's value. Others are merged into it."""
    settings = _read(edition)
    given = {key: value for key, value in changes.items() if value is not None}
    suite = given.pop("suite", {})
    if not isinstance(suite, Mapping):
        raise invalid("suite", suite, "Set suite.NAME.samples=[...] instead.")
    for name, own in suite.items():
        if name not in settings["suite"] and not _is_removed(own):
            settings["suite"][name] = _read(1)["suite"].get(name, {})
    settings = _pruned(_merged("", settings, {**given, "suite": suite}))
    return fill(Edition, settings | {"trends": settings["trends"] or None})


def _read(edition: int) -> dict[str, Any]:
    if validation.count("edition", edition) not in EDITIONS:
        raise FkreproError(f"edition={edition} does not exist. Use one of {list(EDITIONS)}.")
    return dict(yaml.safe_load((FOLDER / f"{int(edition)}.yaml").read_text("utf-8")))


def _merged(key: str, usual: Any, own: Any) -> Any:
    """A plugin that is named anew keeps none of the other's options. A list changes by index."""
    if _is_removed(own) and usual is None:
        warnings.warn(f"This edition has no {key[1:]} to remove.", stacklevel=1)
    if not (isinstance(own, Mapping) and isinstance(usual, Mapping | list)):
        return own
    if isinstance(usual, list):
        is_by_index = own and all(re.fullmatch(r"-?\d+", str(index)) for index in own)
        return _merged_by_index(key, usual, own) if is_by_index else own
    if own.get("name", usual.get("name")) != usual.get("name"):
        return own
    return {**usual, **{k: _merged(f"{key}.{k}", usual.get(k), own[k]) for k in own}}


def _merged_by_index(key: str, usual: list[Any], own: Mapping[Any, Any]) -> list[Any]:
    merged = list(usual)
    for index, change in own.items():
        if not -len(usual) <= int(index) < len(usual):
            raise FkreproError(
                f"{key[1:]}.{index} does not exist. Use an index from 0 to {len(usual) - 1}, or "
                "give the whole list."
            )
        merged[int(index)] = _merged(f"{key}.{index}", usual[int(index)], change)
    return merged


def _pruned(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _pruned(item) for key, item in value.items() if not _is_removed(item)}
    if isinstance(value, list):
        return [_pruned(item) for item in value if not _is_removed(item)]
    return value


def _is_removed(value: object) -> bool:
    return isinstance(value, str) and value == REMOVED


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


def entries_of(rules: Edition, chosen: Mapping[str, Problem | str] | None) -> list[Entry]:
    """Those of the ``chosen`` problems or of the whole suite, and then the points of trends."""
    if chosen is None:
        entries = [_listed(name, setting) for name, setting in rules.suite.items()]
        exact = [_listed(name, s, EXACTNESS) for name, s in rules.linear_quadratic.items()]
    else:
        found = (entry for name, given in chosen.items() for entry in _chosen(rules, name, given))
        entries, exact = list({entry.name: entry for entry in found}.values()), []
    points = (p for entry in entries for t in _trends(rules, entry) for p in _points(t, entry))
    return [*entries, *exact, *points]


def _trends(rules: Edition, entry: Entry) -> list[Trend]:
    """Unless the user gave trends, a problem from outside the suite has those of edition 1."""
    is_as_shipped = rules.trends == rules_of(rules.edition).trends
    trends = rules_of(1).trends if is_as_shipped and not entry.is_from_suite else rules.trends
    names = (entry.name, entry.setting.problem and entry.setting.problem.name)
    return [trend for trend in trends or () if trend.problem in names]


def _listed(name: str, setting: Setting, study: str | None = None) -> Entry:
    return Entry(name, problem_of(setting.problem or name), setting, True, study)


def _chosen(rules: Edition, name: str, given: Problem | str) -> Iterator[Entry]:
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
    """A built-in problem is built again, since the drifts that it offers can depend on its steps.

    Any other has only ``steps`` that we know how to vary, and changes its grid as in `compare`.
    """
    validation.one_of("trends.vary", trend.vary, _VARIED)
    choice = entry.setting.problem or Choice(entry.name, {})
    if entry.is_from_suite or _are_alike(entry.problem, make_problem(choice.name)):
        settings = (choice.options | trend.options | {trend.vary: value} for value in trend.values)
        problems = [problem_of(Choice(choice.name, options)) for options in settings]
    else:
        problems = [with_steps(entry.problem, n) for n in trend.values if trend.vary == "steps"]
    setting = replace(entry.setting, samples=(trend.samples,))
    return [replace(entry, problem=p, setting=setting, study=trend.vary) for p in problems]


def _are_alike(problem: Problem, other: Problem) -> bool:
    x, u = probe_points(other, (other.steps + 1, 4), wide=True)
    marks = problem_fingerprint(other, x, u[1:])
    same_drifts = problem.sampling_drifts.keys() == other.sampling_drifts.keys()
    return same_drifts and not problem_difference(problem, x, u[1:], marks)
