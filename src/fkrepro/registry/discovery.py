"""Finds plugins: the built-ins, installed packages and loose files."""

import importlib
import inspect
import pkgutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib import metadata

import pluggy

from fkrepro import hooks
from fkrepro.errors import FkreproError, describe, unknown_name
from fkrepro.registry.loose_files import LooseFile

_FOLDERS = ("estimators", "bases", "problems", "truths")
_HOOKS = [name for name in vars(hooks) if name.startswith("fkrepro_")]


@dataclass(frozen=True)
class Source:
    """A plugin before it is imported. ``origin`` is its package and version, or its file's name."""

    name: str
    origin: str
    load: Callable[[], object]


def built_in_sources() -> Iterator[Source]:
    """The plugins that ship with fkrepro: each module in `_FOLDERS` whose name has no leading _."""
    origin = f"fkrepro {metadata.version('fkrepro')}"
    for folder in _FOLDERS:
        package = importlib.import_module(f"fkrepro.plugins.{folder}")
        for _, module, _ in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
            if "._" not in module:
                yield Source(module, origin, partial(importlib.import_module, module))


def installed_sources() -> Iterator[Source]:
    """The entry points of the group ``fkrepro``, in an order that is the same everywhere."""
    for entry in sorted(metadata.entry_points(group="fkrepro"), key=lambda entry: entry.value):
        origin = f"{entry.dist.name} {entry.dist.version}" if entry.dist else entry.name
        yield Source(entry.value, origin, entry.load)


def file_source(file: LooseFile) -> Source:
    """A plugin in a loose Python file."""
    return Source(str(file.path), file.path.name, file.load)


def register(manager: pluggy.PluginManager, source: Source) -> None:
    """Import a plugin and add it to ``manager``, or say why that is not possible."""
    try:
        plugin = source.load()
    except (Exception, SystemExit) as error:
        raise FkreproError(f"it cannot be imported ({describe(error)}).") from error
    _check_hooks(manager, plugin)
    if manager.is_registered(plugin):
        return
    try:
        manager.register(plugin, source.name)
    except pluggy.PluginValidationError as error:
        raise FkreproError(f"a hook has the wrong arguments. {error}") from error


def _check_hooks(manager: pluggy.PluginManager, plugin: object) -> None:
    """pluggy passes over a misspelt or unmarked hook in silence."""
    functions = [name for name in dir(plugin) if inspect.isroutine(getattr(plugin, name, None))]
    marked = {name: manager.parse_hookimpl_opts(plugin, name) for name in functions}
    for name, options in marked.items():
        if options is None and not name.startswith("fkrepro_"):
            continue
        hook = (options and options.get("specname")) or name
        if hook not in _HOOKS:
            raise unknown_name("hook", hook, _HOOKS)
        if options is None:
            raise FkreproError(f"{name} is not marked as a hook. Put @fkrepro.hookimpl above it.")
    if not any(marked.values()):
        raise FkreproError(
            f"it has no hook. Mark one of {', '.join(_HOOKS)} with @fkrepro.hookimpl."
        )
