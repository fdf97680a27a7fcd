"""The rules of a leaderboard: an edition's file, with the user's changes."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import yaml

from fkrepro import validation
from fkrepro.errors import FkreproError
from fkrepro.registry.schema import Choice, Count, Natural, fill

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
    """A change that is ``None`` keeps the edition's value. Those of ``suite`` are merged in."""
    settings = _read(edition)
    given = {key: value for key, value in changes.items() if value is not None}
    suite = given.pop("suite", {})
    if not isinstance(suite, Mapping):
        raise FkreproError(f"suite={suite!r} is not valid. Set suite.NAME.samples=[...] instead.")
    for name, own in suite.items():
        usual = settings["suite"].get(name) or _read(1)["suite"].get(name, {})
        settings["suite"][name] = _merged(usual, own)
    settings |= given
    return fill(Rules, settings | {"trends": settings["trends"] or None})


def _read(edition: int) -> dict[str, Any]:
    if validation.count("edition", edition) not in EDITIONS:
        raise FkreproError(f"edition={edition} does not exist. Use one of {list(EDITIONS)}.")
    return dict(yaml.safe_load((FOLDER / f"{int(edition)}.yaml").read_text("utf-8")))


def _merged(usual: Any, own: Any) -> Any:
    """A plugin that is named anew keeps none of the other's options."""
    if not (isinstance(usual, Mapping) and isinstance(own, Mapping)):
        return own
    if own.get("name", usual.get("name")) != usual.get("name"):
        return own
    return {**usual, **{key: _merged(usual.get(key), value) for key, value in own.items()}}
