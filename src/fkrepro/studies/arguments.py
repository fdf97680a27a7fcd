"""From what a user passes to a study, to lists of named things."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from fkrepro.core.interfaces import Basis
from fkrepro.core.step import Estimator
from fkrepro.errors import FkreproError
from fkrepro.registry.catalogue import default_registry, make_basis, make_estimator
from fkrepro.studies.names import settings_of, tell_apart

Estimators = Sequence[str | Estimator] | Mapping[str, str | Estimator]
Bases = Sequence[str | Basis] | Mapping[str, str | Basis]


def estimators(given: Any) -> tuple[dict[str, Estimator], dict[str, str]]:
    """Estimators by the names that tables give them, and the labels that the user chose."""
    entries = listed(given.values() if isinstance(given, Mapping) else given)
    built = [make_estimator(e) if isinstance(e, str) else e for e in entries]
    kinds = [_kind("estimator", entry) for entry in entries]
    if not isinstance(given, Mapping):
        hint = " To compare settings of one estimator, label them: {'a': first, 'b': second}."
        names = distinct("estimators", tell_apart(kinds, built), hint)
        return dict(zip(names, built, strict=True)), {}
    names = distinct("estimators", [label("estimators", key) for key in given])
    chosen = {name: name for name, kind in zip(names, kinds, strict=True) if name != kind}
    return dict(zip(names, built, strict=True)), chosen


def bases(given: Any) -> tuple[tuple[str, ...], tuple[Basis, ...]]:
    """What each basis is called, and the bases."""
    entries = listed(given.values() if isinstance(given, Mapping) else given)
    if not entries:
        raise FkreproError("bases is empty. Give at least one, or None for the default.")
    if isinstance(given, Mapping):
        kinds = tuple(label("bases", key) for key in given)
    else:
        kinds = tuple(_kind("basis", entry) for entry in entries)
    return kinds, tuple(make_basis(b) if isinstance(b, str) else b for b in entries)


def _kind(group: str, entry: object) -> str:
    """The registered name of an object's class, or else the class's own."""
    if isinstance(entry, str):
        return entry
    registered = (e for e in default_registry().entries if e.kind == group)
    return next((e.name for e in registered if e.factory is type(entry)), type(entry).__name__)


def label(key: str, text: object) -> str:
    """A key of a mapping, as it will read back from a CSV file."""
    if not str(text).strip():
        raise FkreproError(f"{key} has the blank label {text!r}. Give each entry a label.")
    return " ".join(str(text).split())


def listed(value: Any) -> list[Any]:
    """One thing stands for a list of one."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def distinct(key: str, items: Sequence[Any], hint: str = "") -> tuple[Any, ...]:
    """At least one item, and none twice."""
    if not items:
        raise FkreproError(f"{key} is empty. Give at least one entry.")
    if repeated := [item for item in items if items.count(item) > 1]:
        raise FkreproError(f"{key} repeats {repeated[0]!r}. Give each one once.{hint}")
    return tuple(items)


def described(part: object) -> dict[str, Any]:
    """An estimator, basis or problem, for provenance.json."""
    return {"class": type(part).__qualname__, **settings_of(part)}
