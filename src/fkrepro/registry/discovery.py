"""Finds the built-in and installed plugins, imports a plugin, and checks its hooks."""

import importlib
import inspect
import pkgutil
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib import metadata

import pluggy

from fkrepro import hooks
from fkrepro.errors import FkreproError, describe, unknown_name

FACTORY_HOOKS = {
    "estimator": "fkrepro_estimators",
    "basis": "fkrepro_bases",
    "problem": "fkrepro_problems",
}
"""For each kind of object that is built by name, the hook that returns its factories."""

_HOOKS = [name for name in vars(hooks) if name.startswith("fkrepro_")]
_BUILT_IN_FOLDERS = ("estimators", "bases", "problems", "truths")


@dataclass(frozen=True)
class Source:
    """A plugin before it is imported. ``origin`` is its package and version, or its file's name."""

    name: str
    origin: str
    load: Callable[[], object]


def built_in_sources() -> Iterator[Source]:
    """Yield a `Source` for each built-in plugin, which is a public module in `fkrepro.plugins`."""
    origin = f"fkrepro {metadata.version('fkrepro')}"
    for folder in _BUILT_IN_FOLDERS:
        package = importlib.import_module(f"fkrepro.plugins.{folder}")
        for module in pkgutil.iter_modules(package.__path__):
            if not module.name.startswith("_"):
                name = f"{package.__name__}.{module.name}"
                yield Source(name, origin, partial(importlib.import_module, name))


def installed_sources() -> Iterator[Source]:
    """Yield a `Source` for each plugin that an installed package announces as an entry point.

    They are sorted, so that their order is the same on every machine.
    """
    for entry in sorted(metadata.entry_points(group="fkrepro"), key=lambda entry: entry.value):
        origin = f"{entry.dist.name} {entry.dist.version}" if entry.dist else entry.name
        yield Source(entry.value, origin, entry.load)


def register(manager: pluggy.PluginManager, source: Source) -> None:
    """Import a plugin and add it to ``manager``, or raise an error that says what is wrong.

    The message is a clause, which the registry puts after "The plugin NAME is broken:".
    """
    try:
        plugin = source.load()
    except (Exception, SystemExit) as error:
        raise FkreproError(f"it cannot be imported ({describe(error)}).") from error
    _check_hooks(manager, plugin)
    if manager.is_registered(plugin):  # pluggy would refuse the same object under a second name
        return
    try:
        manager.register(plugin, source.name)
    except pluggy.PluginValidationError as error:
        raise FkreproError(f"a hook has the wrong arguments or options. {error}") from error


def _check_hooks(manager: pluggy.PluginManager, plugin: object) -> None:
    """Raise if a plugin has no hook, a misspelt one, or one that lacks ``@hookimpl``.

    pluggy would accept all three in silence.
    """
    has_hook = False
    for name in dir(plugin):
        if not inspect.isroutine(getattr(plugin, name, None)):
            continue
        options = manager.parse_hookimpl_opts(plugin, name)
        if options is not None:
            _check_marked_hook(name, options)
            has_hook = True
        elif name in _HOOKS:
            raise FkreproError(f"{name} is not marked as a hook. Put @fkrepro.hookimpl above it.")
        elif name.startswith("fkrepro_"):
            raise unknown_name("hook", name, _HOOKS)
    if not has_hook:
        raise FkreproError(
            f"it has no hook. Mark one of {', '.join(_HOOKS)} with @fkrepro.hookimpl."
        )


def _check_marked_hook(function_name: str, options: pluggy.HookimplOpts) -> None:
    """Check a function that is marked ``@hookimpl``, with these ``options`` of the marker.

    Raise if it names no hook of ours, unless it is marked optional. Warn if it is a pluggy wrapper
    around a hook that returns factories, since such a wrapper cannot see other plugins' answers.
    """
    hook = options.get("specname") or function_name
    if hook not in _HOOKS and not options.get("optionalhook"):
        raise unknown_name("hook", hook, _HOOKS)
    is_wrapper = options.get("wrapper") or options.get("hookwrapper")
    if is_wrapper and hook in FACTORY_HOOKS.values():
        warnings.warn(
            f"The wrapper of {hook} sees no other plugin's names, since results record the one "
            "plugin that each name comes from. Return {name: factory} under a new name, and let "
            "that factory build the object that you want to wrap.",
            stacklevel=1,
        )
