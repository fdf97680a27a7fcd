"""Registers each problem and basis as a choice in Hydra's config group of that name."""

import contextlib
import re
import warnings
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

from hydra.core.config_store import ConfigStore

from fkrepro.errors import FkreproError
from fkrepro.registry.plugins import Registry

GROUPS = ("problem", "basis")


def register_all(group: str, plugin_files: Sequence[str]) -> list[str]:
    """Register the plugins that need no options, and return their names."""
    entries = _registry(plugin_files).entries
    names = [entry.name for entry in entries if entry.kind == group and not entry.required]
    for name in set(names) - _packaged(group):
        store(group, name, {"name": name})
    return names


def register(group: str, name: str, plugin_files: Sequence[str]) -> str:
    """The choice that stands for a plugin. If there is none, the run says so and offers others."""
    if name not in _packaged(group):
        return store(group, name, {"name": name})
    if any((e.kind, e.name) == (group, name) for e in _registry(plugin_files).shadowed):
        return store(group, f"plugin_{name}", {"name": name})  # our file has the wrong options
    return name


def store(group: str, name: str, content: dict[str, Any], package: str | None = None) -> str:
    """Put a config in Hydra's store, which travels with the jobs of every launcher.

    Returns:
        Its name there, which needs no quotes in an override.
    """
    choice = re.sub(r"\W|^\d", lambda match: f"_{ord(match[0]):x}", name, flags=re.ASCII)
    ConfigStore.instance().store(choice, content, group or None, package)
    return choice


def _packaged(group: str) -> set[str]:
    return {file.name.removesuffix(".yaml") for file in (files("fkrepro.conf") / group).iterdir()}


def _registry(plugin_files: Sequence[str]) -> Registry:
    """Quietly: the run loads the plugins that the composed config names, and reports on those."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        with contextlib.suppress(FkreproError):
            return Registry(plugin_files)
        return Registry()
