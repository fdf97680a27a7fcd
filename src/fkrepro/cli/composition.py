"""Turns a command line into what Hydra can compose without surprises.

Hydra needs a YAML file for each choice in a group, passes over a user's file that has the name
of a packaged one, reads only clean UTF-8, and rejects unquoted accents. So we read the user's
files ourselves and put them, and a stub for each plugin name, in its config store. The store
travels with the jobs of every launcher.
"""

import argparse
import re
from collections.abc import Collection
from importlib.resources import files
from itertools import product
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore

from fkrepro.errors import FkreproError, unknown_name
from fkrepro.registry.yaml_files import read_config

PRIMARY = "fkrepro_run"
_PLUGIN_GROUPS = ("problem", "basis")
_PARTS = ("fig1", "fig2", "fig3")
_SUFFIXES = (".yaml", ".yml")
_OVERRIDE = re.compile(r"(\+{0,2}|~)([^=\s-][^=]*)=(.*)", flags=re.DOTALL)
_QUOTED_OR_BARE = re.compile(r"""\s*('[^']*'|"[^"]*"|[^,]+)""")


class Composition:
    """The arguments for Hydra, and the user's files that they draw on."""

    def __init__(self, command: str, keys: Collection[str], arguments: list[str]) -> None:
        parser = argparse.ArgumentParser(f"fkrepro {command}", add_help=False, allow_abbrev=False)
        parser.add_argument("--config-dir", "-cd", "--config-path", "-cp", type=Path)
        parser.add_argument("--config-name", "-cn")
        flags, rest = parser.parse_known_args(arguments)
        self._command, self._keys, self._folder = command, keys, flags.config_dir
        self._stored: dict[Path, str] = {}
        self._configured: dict[tuple[str, str], str] = {}
        if self._folder is not None and not self._folder.is_dir():
            raise FkreproError(f"--config-dir {self._folder} is not a folder. Check the path.")
        defaults = ["common", "invocation", command, *self._main_file(flags.config_name), "_self_"]
        ConfigStore.instance().store(PRIMARY, {"defaults": defaults})
        overrides = [self._override(*m.groups()) for a in rest if (m := _OVERRIDE.fullmatch(a))]
        # argparse wants the overrides side by side, and some of Hydra's flags take a value.
        self.arguments = overrides + [a for a in rest if not _OVERRIDE.fullmatch(a)]
        if self._folder is not None and not self._stored:
            raise FkreproError(
                f"No file in --config-dir {self._folder} is used. Name one with --config-name, "
                "or choose problem=NAME for its problem/NAME.yaml."
            )

    @property
    def files(self) -> list[Path]:
        """The user's files that were read."""
        return list(self._stored)

    def _main_file(self, name: str | None) -> list[str]:
        path = self._find("", name or self._command) if name or self._folder else None
        if name and path is None:
            raise FkreproError(
                f"--config-name {name} is not a file in {self._folder or 'this folder'}. "
                "Check the name, and give its folder as --config-dir."
            )
        return [self._store_file("", path)] if path else []

    def _override(self, prefix: str, key: str, value: str) -> str:
        *parents, last = parts = key.split(".")
        if last in _PLUGIN_GROUPS and not value.startswith("{"):
            # Naming the plugin that a file has configured keeps that file's options.
            chosen = (
                self._configured.get((key, v)) or self._choose(last, v) for v in _split(value)
            )
            choices = ",".join(chosen)
            return f"{last}@{key}={choices}" if parents else f"{last}={choices}"
        if self._folder and (path := self._find(key, value)) and (self._folder / key).is_dir():
            return f"{prefix}{key}={self._store_file(key, path)}"
        if parts[0] not in self._keys and not key.startswith("hydra"):
            raise unknown_name(f"key of {self._command}:", parts[0], self._keys)
        if key in ("out", "scheduler") and value != "null":
            value = _quote(_unquote(value))
        elif key == "plugins":
            value = f"[{','.join(map(_quote, split_list(value)))}]"
        elif re.fullmatch(r"0\d+", value):
            value = str(int(value))
        elif not value.isascii():
            value = re.sub(r"[^\[\],]+", lambda item: _quote_accents(item[0]), value)
        # Options of plugins are in no YAML file. Their factories and our schema check them.
        return f"{'++' if parents and parts[0] != 'hydra' else prefix}{key}={value}"

    def _choose(self, group: str, choice: str) -> str:
        """The name under which Hydra finds a problem or basis: a user's file, ours, or a plugin."""
        if path := self._find(group, choice):
            return self._store_file(group, path)
        if choice.lower().endswith(_SUFFIXES):
            raise FkreproError(f"{group}={choice} is not a file. Check the path.")
        if choice in {
            f.name.removesuffix(".yaml") for f in (files("fkrepro.conf") / group).iterdir()
        }:
            return choice
        return _store(group, f"plugin_{choice}", {"name": choice})

    def _find(self, group: str, name: str) -> Path | None:
        folder = (self._folder or Path()) / group
        if name.lower().endswith(_SUFFIXES):
            beside = [path.parent / name for path in self._stored]
            places = [folder / name, *beside, Path(name).expanduser()]
        elif self._folder or not group:
            places = [folder / f"{name}{suffix}" for suffix in _SUFFIXES]
        else:
            places = []
        return next((place for place in places if place.is_file()), None)

    def _store_file(self, group: str, path: Path) -> str:
        if path not in self._stored:
            self._stored[path] = name = _identifier(f"file{len(self._stored)}_{path.stem}")
            file = read_config(path)
            content = file.content
            if group not in _PLUGIN_GROUPS:
                content = self._with_choices(path, content, group)
            elif "defaults" in content:
                content["defaults"] = [self._default(path, group, d) for d in content["defaults"]]
            elif file.package is None:
                content = _named(group, content)
            elif isinstance(content.get(group), dict):
                content[group] = _named(group, content[group])
            ConfigStore.instance().store(name, content, group or None, file.package)
        return self._stored[path]

    def _with_choices(self, path: Path, content: dict[str, Any], group: str) -> dict[str, Any]:
        """A problem or basis in the body replaces the default one, and does not merge with it."""
        listed = content.get("defaults", [])
        if not isinstance(listed, list):
            raise FkreproError(f"{path}: defaults={listed!r} is not a list. Start each with '- '.")
        defaults = [self._default(path, group, d) for d in listed if d != self._command]
        parts = {f"{k}.": v for k, v in content.items() if k in _PARTS and isinstance(v, dict)}
        for (prefix, part), kind in product({"": content, **parts}.items(), _PLUGIN_GROUPS):
            given, key = part.get(kind), prefix + kind
            if isinstance(given, str):
                choice = self._choose(kind, given)
            elif isinstance(given, dict) and "name" in (named := _named(kind, given)):
                choice = _store(kind, f"{self._stored[path]}_{key}", named)
                self._configured[key, str(named["name"])] = choice
            else:
                continue
            del part[kind]
            defaults.append({f"override /{kind}@{key}" if prefix else f"override /{kind}": choice})
        entries = defaults if "_self_" in defaults else [*defaults, "_self_"]
        return {**content, "defaults": sorted(entries, key=lambda d: "override " in str(d))}

    def _default(self, path: Path, group: str, entry: Any) -> Any:
        """One entry of a defaults list, pointed at what we stored."""
        if isinstance(entry, dict) and len(entry) == 1:
            [(key, choice)] = entry.items()
            if (name := str(key).removeprefix("override ").lstrip("/")) in _PLUGIN_GROUPS:
                return {f"override /{name}": self._choose(name, str(choice))}
            if found := self._find(name, str(choice)):
                return {key: self._store_file(name, found)}
        elif (found := self._find(group, str(entry))) and found != path:
            return self._store_file(group, found)
        return entry


def split_list(value: str) -> list[str]:
    """The items of ``[a, 'b, c']``, which may hold spaces and accents."""
    return _split(value.strip().removeprefix("[").removesuffix("]"))


def _named(group: str, options: dict[str, Any]) -> dict[str, Any]:
    """Matrices with no name can only be a linear-quadratic problem."""
    if group == "problem" and "A" in options:
        return {"name": "linear_quadratic", **options}
    return options


def _store(group: str, name: str, content: dict[str, Any]) -> str:
    ConfigStore.instance().store(_identifier(name), content, group)
    return _identifier(name)


def _identifier(name: str) -> str:
    return re.sub(r"\W", lambda match: f"_{ord(match[0]):x}", name, flags=re.ASCII)


def _split(value: str) -> list[str]:
    if value.lower().endswith((*_SUFFIXES, ".py")) and Path(value).is_file():
        return [value]
    return [_unquote(item.strip()) for item in _QUOTED_OR_BARE.findall(value)]


def _unquote(value: str) -> str:
    return value[1:-1] if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"" else value


def _quote(text: str) -> str:
    escaped = re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), text)
    return f"'{escaped}'"


def _quote_accents(item: str) -> str:
    return item if item.isascii() else _quote(_unquote(item.strip()))
