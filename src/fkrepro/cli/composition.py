"""What Hydra cannot do for itself when it composes a command's config.

It reads only clean UTF-8, takes no path as a choice, passes over a user's file that has the name
of a packaged one, and refuses an option that no YAML file lists. So we read the user's files
into its config store, and point the overrides at them.
"""

import contextlib
import re
import warnings
from collections.abc import Collection, Sequence
from importlib.resources import files
from itertools import product
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.types import Glob, Override

from fkrepro.cli import overrides
from fkrepro.errors import FkreproError, unknown_name
from fkrepro.registry.plugins import Registry
from fkrepro.registry.problem_files import named
from fkrepro.registry.yaml_files import REMOVED, SUFFIXES, read_config

PRIMARY = "fkrepro_run"
# Each registered problem and basis is a choice in Hydra's config group of that name.
_GROUPS = ("problem", "basis")
_PARTS = ("fig1", "fig2", "fig3")
_CHOICE_KEYS = {*_GROUPS, *map(".".join, product(_PARTS, _GROUPS))}


class Composition:
    """One command line's config, with the user's files in ``folder`` or the current one."""

    def __init__(self, command: str, keys: Collection[str], folder: str | None) -> None:
        self._command, self._keys = command, keys
        self._folder = None if folder is None else Path(folder).expanduser()
        self._stored: dict[Path, str] = {}
        self._configured: dict[tuple[str, str], str] = {}
        self._plugins: list[str] = []
        self._plugins_are_final = False
        if self._folder is not None and not self._folder.is_dir():
            raise FkreproError(f"--config-dir {self._folder} is not a folder. Check the path.")

    @property
    def files(self) -> list[Path]:
        """The user's files that were read."""
        return list(self._stored)

    def prepare(self, config_name: str | None, arguments: Sequence[str]) -> list[str]:
        """Store `PRIMARY` and all that it draws on, and return the overrides for Hydra."""
        parsed = [overrides.parse(argument) for argument in arguments]
        for override in (o for o in parsed if o.key_or_group == "plugins" and not o.is_delete()):
            lists = [value for value in overrides.names(override) if isinstance(value, list)]
            self._plugins = [str(getattr(file, "text", file)) for each in lists for file in each]
            self._plugins_are_final = True
        defaults = ["common", "invocation", self._command, *self._main_file(config_name), "_self_"]
        store("", PRIMARY, {"defaults": defaults})
        # Problems and bases come last, since any other file may name their plugins.
        order = sorted(range(len(parsed)), key=lambda k: parsed[k].key_or_group in _CHOICE_KEYS)
        lines = {k: self._line(parsed[k]) for k in order}
        for group in (group for group in _GROUPS if group in self._keys):
            _register_all(group, self._plugins)
        if self._folder is not None and not self._stored:
            raise FkreproError(
                f"No file in --config-dir {self._folder} is used. Name one with --config-name, "
                "or choose problem=NAME for its problem/NAME.yaml."
            )
        return [lines[k] for k in sorted(lines)]

    def _main_file(self, name: str | None) -> list[str]:
        path = self._find("", name or self._command) if name or self._folder else None
        if name and path is None:
            raise FkreproError(
                f"--config-name {name} is not a file in {self._folder or 'this folder'}. "
                "Check the name, and give its folder as --config-dir."
            )
        return [self._store_file("", path)] if path else []

    def _line(self, override: Override) -> str:
        key, line = override.key_or_group, str(override.input_line)
        head = key.partition(".")[0]
        if self._folder and (self._folder / key).is_dir() and key not in _GROUPS:
            found = [self._find(key, name) for name in self._names(key, override)]
            if found and all(found):
                stored = (self._store_file(key, path) for path in found if path)
                return f"{line.partition('=')[0]}={','.join(stored)}"
        if override.is_delete() and key.startswith(("suite.", "trends.")) and head in self._keys:
            return f"++{key}='{REMOVED}'"  # it is in an edition's file, which Hydra never sees
        if key.startswith("hydra") or override.is_delete():
            return line
        if head not in self._keys and not override.package:
            raise unknown_name(f"key of {self._command}:", head, self._keys)
        if key in _CHOICE_KEYS and not isinstance(override.value(), dict):
            return self._choice_line(override)
        # Options of plugins are in no YAML file. Their factories and our schema check them.
        return f"++{line.lstrip('+')}" if "." in key else line

    def _choice_line(self, override: Override) -> str:
        group, key = override.key_or_group.rpartition(".")[2], override.key_or_group
        key = override.package or key
        if not override.is_sweep_override() and isinstance(override.value(), list):
            raise self._one_only(key, override.value())
        # Naming the plugin that a file has configured keeps that file's options.
        chosen = [
            self._configured.get((key, name)) or self._choose(group, name)
            for name in self._names(group, override)
        ]
        if not chosen:
            raise FkreproError(f"{override.input_line} matches no {group}. See 'fkrepro list'.")
        return f"{group if key == group else f'{group}@{key}'}={','.join(chosen)}"

    def _one_only(self, key: str, values: Any) -> FkreproError:
        listed = ",".join(map(str, values))
        remedy = f"For a run with each, use --multirun {key}={listed}."
        if key == "basis" and "bases" in self._keys:
            remedy = f"To compare them in one run, use bases=[{listed}]. {remedy}"
        return FkreproError(f"{key}=[{listed}] is a list, and {key} takes one name. {remedy}")

    def _names(self, group: str, override: Override) -> list[str]:
        pattern = override.value()
        if not isinstance(pattern, Glob):
            return [str(name) for name in overrides.names(override)]
        offered = _register_all(group, self._plugins) if group in _GROUPS else []
        own = (self._folder / group).glob("*") if self._folder else []
        return pattern.filter(sorted({*offered, *(p.stem for p in own if p.suffix in SUFFIXES)}))

    def _choose(self, group: str, choice: str) -> str:
        """The name under which Hydra finds a problem or basis: a user's file, ours, or a plugin."""
        if path := self._find(group, choice):
            return self._store_file(group, path)
        if choice.lower().endswith(SUFFIXES):
            raise FkreproError(f"{group}={choice} is not a file. Check the path.")
        return _register(group, choice, self._plugins)

    def _find(self, group: str, name: str) -> Path | None:
        folder = (self._folder or Path()) / group
        if name.lower().endswith(SUFFIXES):
            beside = [path.parent / name for path in self._stored]
            places = [folder / name, *beside, Path(overrides.home(name))]
        elif self._folder or not group:
            places = [folder / f"{name}{suffix}" for suffix in SUFFIXES]
        else:
            places = []
        return next((place for place in places if place.is_file()), None)

    def _store_file(self, group: str, path: Path) -> str:
        if path not in self._stored:
            name = f"file{len(self._stored)}_{path.stem}"
            self._stored[path] = store(group, name, {})  # it may include itself
            file = read_config(path)
            content = file.content
            if not isinstance(listed := content.get("defaults", []), list):
                raise FkreproError(
                    f"{path}: defaults={listed!r} is not a list. Start each with '- '."
                )
            if (plugins := content.get("plugins")) and not self._plugins_are_final:
                self._plugins = [*map(str, plugins if isinstance(plugins, list) else [plugins])]
            if group not in _GROUPS:
                content = self._with_choices(path, content, group)
                self._adapt_hydra_keys(content.get("hydra"))
            elif listed:
                content["defaults"] = [self._default(path, group, entry) for entry in listed]
            elif group == "problem" and file.package is None:
                content = named(content)
            elif group == "problem" and isinstance(content.get(group), dict):
                content[group] = named(content[group])
            store(group, name, content, file.package)
        return self._stored[path]

    def _with_choices(self, path: Path, content: dict[str, Any], group: str) -> dict[str, Any]:
        """A problem or basis in the body replaces the default one, and does not merge with it."""
        listed = content.get("defaults", [])
        defaults = [self._default(path, group, d) for d in listed if d != self._command]
        parts = {f"{k}.": v for k, v in content.items() if k in _PARTS and isinstance(v, dict)}
        for (prefix, part), kind in product({"": content, **parts}.items(), _GROUPS):
            given, key = part.get(kind), prefix + kind
            if isinstance(given, list):
                raise self._one_only(key, given)
            if isinstance(given, dict) and kind == "problem":
                given = named(given)
            if isinstance(given, str):
                choice = self._choose(kind, given)
            elif isinstance(given, dict) and "name" in given:
                choice = store(kind, f"{self._stored[path]}_{key}", given)
                self._configured[key, str(given["name"])] = choice
            else:
                continue
            del part[kind]
            defaults.append({f"override /{kind}@{key}" if prefix else f"override /{kind}": choice})
        entries = defaults if "_self_" in defaults else [*defaults, "_self_"]
        return {**content, "defaults": sorted(entries, key=lambda d: "override " in str(d))}

    def _adapt_hydra_keys(self, settings: Any) -> None:
        """A file's ``hydra.sweeper.params`` are overrides too, and its folders may start with ~."""
        nodes = settings if isinstance(settings, dict) else {}
        for name, node in ((k, v) for k, v in nodes.items() if isinstance(v, dict)):
            if name in ("run", "sweep") and "dir" in node:
                node["dir"] = overrides.home(node["dir"])
            if name == "sweeper" and isinstance(node.get("params"), dict):
                given = (overrides.parse(f"{key}={value}") for key, value in node["params"].items())
                node["params"] = dict(self._line(override).split("=", 1) for override in given)

    def _default(self, path: Path, group: str, entry: Any) -> Any:
        """One entry of a defaults list, pointed at what we stored."""
        if isinstance(entry, dict) and len(entry) == 1:
            [(key, choice)] = entry.items()
            target = str(key).removeprefix("override ").lstrip("/")
            if (name := target.partition("@")[0]) in _GROUPS:
                return {f"override /{target}": self._choose(name, str(choice))}
            if found := self._find(name, str(choice)):
                return {key: self._store_file(name, found)}
        elif (found := self._find(group, str(entry))) and found != path:
            return self._store_file(group, found)
        return entry


def _register_all(group: str, plugin_files: Sequence[str]) -> list[str]:
    """Register the plugins that need no options, and return their names."""
    entries = _registry(plugin_files).entries
    names = [entry.name for entry in entries if entry.kind == group and not entry.required]
    for name in set(names) - _packaged(group):
        store(group, name, {"name": name})
    return names


def _register(group: str, name: str, plugin_files: Sequence[str]) -> str:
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
