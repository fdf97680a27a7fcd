"""Finds the plugins (built in, installed or in loose files), and knows what each offers."""

from __future__ import annotations

import importlib
import inspect
import pkgutil
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any, cast

import pluggy

from fkrepro import hooks
from fkrepro.core.interfaces import GroundTruth
from fkrepro.core.problem import Problem
from fkrepro.core.vetting.fair_play import require_truth_allowed
from fkrepro.core.vetting.problem import vetted_problem
from fkrepro.errors import FkreproError, describe, unknown_name
from fkrepro.registry.entry import Registered
from fkrepro.registry.loose_files import LooseFile, read_plugin
from fkrepro.results.columns import PAPER
from fkrepro.results.provenance import plugin_records
from fkrepro.runtime.process import one_blas_thread

KINDS = {"estimator": "fkrepro_estimators", "basis": "fkrepro_bases", "problem": "fkrepro_problems"}

FIRST_NAMES = {
    "estimator": PAPER,
    "basis": ("chebyshev", "radial"),
    "problem": (
        *("scalar_nonlinear", "cartpole_lqr", "linear_quadratic"),
        *("double_integrator_l1", "pendulum_l1", "double_pendulum_l1"),
    ),
}
"""The built-ins of release 0.1.0. No plugin can ever have had these names, so none may."""

_FOLDERS = ("estimators", "bases", "problems", "truths")
_HOOKS = [name for name in vars(hooks) if name.startswith("fkrepro_")]


@dataclass(frozen=True)
class Source:
    """A plugin before it is imported. ``origin`` is its package and version, or its file's name."""

    name: str
    origin: str
    load: Callable[[], object]


class Registry:
    """The built-in and installed plugins, and those in ``files``.

    An installed plugin that is broken is reported with a warning and left out. A broken file
    is an error, since the user asked for it by name.
    """

    def __init__(self, files: Iterable[str | Path | LooseFile] = ()) -> None:
        self._manager = pluggy.PluginManager("fkrepro")
        self._manager.add_hookspecs(hooks)
        self.origins: dict[str, str] = {}
        self.entries: list[Registered] = []
        self.failures: list[str] = []
        for source in _built_in_sources():
            self._add(source)
        self.built_in = tuple(self.entries)
        for source in _installed_sources():
            try:
                self._add(source)
            except FkreproError as error:
                self.failures.append(f"{error} Fix or uninstall it.")
                warnings.warn(self.failures[-1], stacklevel=2)
        self.files = tuple(f if isinstance(f, LooseFile) else read_plugin(f) for f in files)
        for file in self.files:
            self._add(Source(str(file.path), file.path.name, file.load))
        self.shadowed = self._yield_names()

    def __reduce__(self) -> tuple[type[Registry], tuple[object, ...]]:
        """A worker finds the installed plugins for itself."""
        return Registry, (self.files,)

    def find(self, kind: str, name: str) -> Registered:
        """The one entry of this kind and name."""
        entries = [entry for entry in self.entries if entry.kind == kind]
        found = [entry for entry in entries if entry.name == name]
        if not found:
            raise unknown_name(kind, name, {e.name for e in entries}, " ".join(self.failures))
        if len(found) > 1:
            raise FkreproError(
                f"The {kind} {name!r} is defined by {' and by '.join(e.origin for e in found)}. "
                "Rename one of them, or remove one of the plugins."
            )
        return found[0]

    def make(self, kind: str, name: str, options: Mapping[str, Any]) -> Any:
        """Build the estimator, basis or problem of this name."""
        return self.find(kind, name).build(options)

    def find_ground_truth(self, problem: Problem) -> GroundTruth | None:
        """The first plugin's answer, or ``None`` if all pass."""
        require_truth_allowed()
        problem = vetted_problem(problem)
        for name in self.ground_truth_plugins():
            truth, original = self._ask_for_truth(name, problem), problem.bookkeeping.original
            # A user's hook may know its problem by identity, and so not know the snapshot.
            if truth is None and original is not None and not name.startswith("fkrepro."):
                truth = self._ask_for_truth(name, original)
            if truth is not None:
                return truth
        return None

    def ground_truth(self, problem: Problem) -> GroundTruth:
        """The first plugin's answer."""
        truth = self.find_ground_truth(problem)
        if truth is None:
            changed = ", ".join(problem.as_built)
            since = f", whose {changed} you have changed" if changed else ""
            raise FkreproError(
                f"No plugin has a ground truth for {problem!r}{since}. compare needs none if you "
                "give it a policy: pass policy=YOURS, or policy='solve' to find one first. For a "
                "ground truth in one or two dimensions, give the problem domain=(low, high). "
                "Otherwise supply one through the hook fkrepro_ground_truth."
            )
        return truth

    def modules(self) -> dict[str, object]:
        """Every plugin that loaded, by the name that `origins` uses."""
        return dict(self._manager.list_name_plugin())

    def records(self) -> list[Any]:
        """The plugins, as provenance.json lists them."""
        return plugin_records(self.modules(), self.origins)

    def ground_truth_plugins(self) -> list[str]:
        """The plugins that are asked for a ground truth, in the order of asking."""
        asked = self._manager.hook.fkrepro_ground_truth.get_hookimpls()
        return [hook.plugin_name for hook in reversed(asked)]

    def _yield_names(self) -> list[Registered]:
        """Drop each newer built-in whose name a plugin uses, since the plugin may be older."""
        theirs = {(e.kind, e.name): e for e in self.entries[len(self.built_in) :]}
        newer = (e for e in self.built_in if e.name not in FIRST_NAMES[e.kind])
        shadowed = [e for e in newer if (e.kind, e.name) in theirs]
        for ours in shadowed:
            self.entries.remove(ours)
            warnings.warn(
                f"The {ours.kind} {ours.name!r} of {theirs[ours.kind, ours.name].origin} is used "
                "in place of the built-in one of that name. Rename it to have both.",
                stacklevel=3,
            )
        return shadowed

    def _call(self, plugin: str, hook: str, **arguments: object) -> Any:
        """Call one plugin alone, so that an error can name it."""
        others = [module for name, module in self.modules().items() if name != plugin]
        return self._manager.subset_hook_caller(hook, others)(**arguments)

    def _ask_for_truth(self, plugin: str, problem: Problem) -> GroundTruth | None:
        hook = f"fkrepro_ground_truth of the plugin {plugin}"
        try:
            with one_blas_thread():
                truth = self._call(plugin, "fkrepro_ground_truth", problem=problem)
        except FkreproError:
            raise
        except Exception as error:
            raise FkreproError(
                f"{hook} raised {describe(error)}. It is asked about every problem, so make it "
                "return None for those that are not its own."
            ) from error
        if truth is not None and not (hasattr(truth, "value") and hasattr(truth, "policy")):
            raise FkreproError(
                f"{hook} returned {truth!r}. Return None, or an object with the methods "
                "value(i, x) and policy(i, x)."
            )
        return cast(GroundTruth | None, truth)

    def _add(self, source: Source) -> None:
        if source.name in self.origins:
            return
        try:
            _register(self._manager, source)
            self.entries += [entry for kind in KINDS for entry in self._entries(source, kind)]
        except FkreproError as error:
            if self._manager.has_plugin(source.name):
                self._manager.unregister(name=source.name)
            where = "" if source.name.endswith(source.origin) else f" of {source.origin}"
            raise FkreproError(f"The plugin {source.name}{where} is broken: {error}") from error
        self.origins[source.name] = source.origin

    def _entries(self, source: Source, kind: str) -> list[Registered]:
        hook = KINDS[kind]
        try:
            answers = self._call(source.name, hook)
        except Exception as error:
            raise FkreproError(f"{hook} raised {describe(error)}.") from error
        for answer in answers:
            if not isinstance(answer, Mapping) or not all(
                isinstance(name, str) and callable(factory) for name, factory in answer.items()
            ):
                raise FkreproError(
                    f"{hook} returned {answer!r}. Return {{name: factory}}, where a factory is "
                    "a class or function, not an instance."
                )
        return [Registered(kind, n, own[n], source.origin) for own in answers for n in own]


def _built_in_sources() -> Iterator[Source]:
    """The plugins that ship with fkrepro: each module in `_FOLDERS` whose name has no leading _."""
    origin = f"fkrepro {metadata.version('fkrepro')}"
    for folder in _FOLDERS:
        package = importlib.import_module(f"fkrepro.plugins.{folder}")
        for _, module, _ in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
            if "._" not in module:
                yield Source(module, origin, partial(importlib.import_module, module))


def _installed_sources() -> Iterator[Source]:
    """The entry points of the group ``fkrepro``, in an order that is the same everywhere."""
    for entry in sorted(metadata.entry_points(group="fkrepro"), key=lambda entry: entry.value):
        origin = f"{entry.dist.name} {entry.dist.version}" if entry.dist else entry.name
        yield Source(entry.value, origin, entry.load)


def _register(manager: pluggy.PluginManager, source: Source) -> None:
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
