"""The rules of a leaderboard: an edition's file, with the user's changes."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import yaml

from fkrepro import validation
from fkrepro.errors import FkreproError
from fkrepro.registry.schema import Choice, Count, Natural, fill
from fkrepro.registry.yaml_files import REMOVED

FOLDER = Path(__file__).parent / "editions"
EDITIONS = (1, 2)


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
class Rules:
    """What an edition's file holds. The files say what each key means."""

    edition: Count
    estimators: tuple[str, ...]
    trials: Count
    margin: Any
    region_paths: Annotated[int, 2]
    rollouts: Annotated[int, 2]
    reference: Reference
    suite: dict[str, Setting]
    linear_quadratic: dict[str, Setting]
    trends: tuple[Trend, ...] | None


def rules_of(edition: int, changes: Mapping[str, Any] = {}) -> Rules:
    """A change that is ``None`` keeps the edition's value. Others are merged into it."""
    settings = _read(edition)
    given = {key: value for key, value in changes.items() if value is not None}
    suite = given.pop("suite", {})
    if not isinstance(suite, Mapping):
        raise FkreproError(f"suite={suite!r} is not valid. Set suite.NAME.samples=[...] instead.")
    for name, own in suite.items():
        if name not in settings["suite"] and not _is_removed(own):
            settings["suite"][name] = _read(1)["suite"].get(name, {})
    settings = _pruned(_merged("", settings, {**given, "suite": suite}))
    return fill(Rules, settings | {"trends": settings["trends"] or None})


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
