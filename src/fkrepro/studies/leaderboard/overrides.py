"""Applies a user's changes, such as ``suite.funnel.samples=[100]``, to an edition's rules."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

from fkrepro.errors import FkreproError, invalid
from fkrepro.registry.yaml_files import REMOVED
from fkrepro.studies.leaderboard import compat
from fkrepro.studies.leaderboard.edition import Edition, config_of


def changed_rules(edition: int, changes: Mapping[str, object]) -> Edition:
    """Return the rules of ``edition`` with ``changes`` merged into them.

    The changes are laid out as ``rules.yaml`` is. One that is ``None`` keeps the edition's value,
    and the marker `REMOVED` deletes a key or an item of a list.
    """
    config = config_of(edition)
    changes = {key: change for key, change in changes.items() if change is not None}
    suite_changes = changes.get("suite", {})
    if not isinstance(suite_changes, Mapping):
        raise invalid("suite", suite_changes, "Set suite.NAME.samples=[...] instead.")
    for name, change in suite_changes.items():
        adds_entry = name not in config["suite"] and not _is_removal(change)
        if adds_entry:  # it starts empty, or with the settings that release 0.2.0 had for it
            config["suite"][name] = compat.fallback_config(config["edition"], name)
    for key, change in changes.items():
        config[key] = _merged(key, config.get(key), change)
    kept = {key: _without_removed(value) for key, value in config.items() if not _is_removal(value)}
    return Edition.from_config(kept)


def _merged(key: str, original: object, change: object) -> object:
    """Return the setting ``original`` with the user's ``change`` applied to it.

    A change that is a mapping is merged into a mapping key by key, and into a list index by index.
    Any other change replaces the original. So does a mapping with another plugin's ``name``, since
    the old options would not suit that plugin.

    The marker `REMOVED` is returned like any value, and `_without_removed` acts on it later. We
    warn if there is nothing to remove. ``key`` is the setting's path, such as ``suite.funnel``, for
    messages.
    """
    if _is_removal(change) and original is None:
        warnings.warn(f"This edition has no {key} to remove.", stacklevel=1)
    if not isinstance(change, Mapping):
        return change
    if isinstance(original, list) and _is_keyed_by_index(change):
        return _merged_by_index(key, original, change)
    if not isinstance(original, Mapping):
        return change
    names_other_plugin = "name" in change and change["name"] != original.get("name")
    if names_other_plugin:
        return change
    merged = dict(original)
    for name, part in change.items():
        merged[name] = _merged(f"{key}.{name}", original.get(name), part)
    return merged


def _is_keyed_by_index(change: Mapping[Any, object]) -> bool:
    """Return whether ``change`` has keys and all are whole numbers, as in ``trends.0``."""
    return bool(change) and all(re.fullmatch(r"-?\d+", str(index)) for index in change)


def _merged_by_index(
    key: str, original: list[object], changes: Mapping[str | int, object]
) -> list[object]:
    """Return a copy of the list at ``key``, with each change applied to the item at its index."""
    merged = list(original)
    for index, change in changes.items():
        position = int(index)
        if not -len(original) <= position < len(original):
            raise FkreproError(
                f"{key}.{index} does not exist. Use an index from 0 to {len(original) - 1}, or "
                "give the whole list."
            )
        merged[position] = _merged(f"{key}.{index}", original[position], change)
    return merged


def _without_removed(value: object) -> object:
    """Return ``value`` without the keys and items, at any depth, that are marked `REMOVED`."""
    if isinstance(value, Mapping):
        return {key: _without_removed(item) for key, item in value.items() if not _is_removal(item)}
    if isinstance(value, list):
        return [_without_removed(item) for item in value if not _is_removal(item)]
    return value


def _is_removal(change: object) -> bool:
    """Return whether ``change`` is the marker that ``~key`` leaves on the command line."""
    return isinstance(change, str) and change == REMOVED
