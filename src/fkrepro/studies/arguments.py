"""From what a user passes to a study, to lists of named things."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from fkrepro.core.estimator import AnyEstimator
from fkrepro.core.interfaces import Basis
from fkrepro.errors import FkreproError, unknown_name
from fkrepro.registry.catalogue import default_registry
from fkrepro.registry.schema import ByName, Choice, is_by_name
from fkrepro.studies.names import settings_of, tell_apart, with_options

Estimators = Sequence[ByName | AnyEstimator] | Mapping[str, ByName | AnyEstimator]
Bases = Sequence[ByName | Basis] | Mapping[str, ByName | Basis]
Options = Mapping[str, Mapping[str, Any]]


def estimators(
    given: Any, options: Options | None
) -> tuple[dict[str, AnyEstimator], dict[str, str]]:
    """Estimators by the names that tables give them, and the labels that the user chose.

    ``options`` are for every entry of a name. An entry's own options show in its name.
    """
    entries = listed(given.values() if isinstance(given, Mapping) else given)
    # A bare name stays one, so that it is told apart from an object of the same kind.
    entries = [Choice.of("estimators", e) if isinstance(e, Mapping) else e for e in entries]
    named = [kind_of("estimator", entry) for entry in entries if is_by_name(entry)]
    for name in options or {}:
        if name not in named:
            hint = "To set its options, add it to estimators=[...]."
            raise unknown_name("key estimator.NAME:", name, named, hint)
    built = [_estimator(entry, options or {}) for entry in entries]
    kinds = [kind_of("estimator", entry) for entry in entries]
    if isinstance(given, Mapping):
        names = [label("estimators", key) for key in given]
        chosen = [name for name, kind in zip(names, kinds, strict=True) if name != kind]
    else:
        plain = tell_apart(kinds, built)
        names = [_own_name(entry) or name for entry, name in zip(entries, plain, strict=True)]
        chosen = [_own_label(entry) for entry in entries if _own_label(entry)]
    distinct("estimators", names, " To compare settings of one estimator, give each a label.")
    return dict(zip(names, built, strict=True)), {name: name for name in chosen}


def _estimator(entry: Any, options: Options) -> Any:
    if not is_by_name(entry):
        return entry
    choice = Choice.of("estimators", entry)
    shared = options.get(choice.name, {})
    return default_registry().make("estimator", choice.name, {**shared, **_own_options(choice)})


def _own_options(choice: Choice) -> dict[str, Any]:
    """``label`` is for our tables, unless the estimator has an option of that name too."""
    known = default_registry().find("estimator", choice.name).options
    return {key: value for key, value in choice.options.items() if key != "label" or key in known}


def _own_label(entry: object) -> str:
    text = entry.options.get("label", "") if isinstance(entry, Choice) else ""
    return " ".join(str(text).split())


def _own_name(entry: object) -> str:
    if not isinstance(entry, Choice):
        return ""
    return _own_label(entry) or with_options(entry.name, _own_options(entry))


def kind_of(group: str, entry: object) -> str:
    """The name by which an entry was chosen, or is registered, or else that of its class."""
    if is_by_name(entry):
        return Choice.of(group, entry).name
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
