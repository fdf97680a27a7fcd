"""The registry: the plugins that are loaded, and the estimators, bases and problems they offer."""

import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

import pluggy

from fkrepro import hooks
from fkrepro.core.interfaces import GroundTruth
from fkrepro.core.problem import Problem, parts_as_built
from fkrepro.core.vetting.fair_play import require_truth_allowed
from fkrepro.core.vetting.problem import vetted_problem
from fkrepro.errors import FkreproError, describe, unknown_name
from fkrepro.registry import compat, discovery
from fkrepro.registry.discovery import FACTORY_HOOKS, Source
from fkrepro.registry.entry import PluginObject, Registered
from fkrepro.registry.loose_files import LooseFile, read_plugin
from fkrepro.registry.truth_hooks import ask_for_truth
from fkrepro.results.provenance import Record, plugin_records
from fkrepro.runtime.process import one_blas_thread


class Registry:
    """The built-in and installed plugins, and those in ``files``.

    An installed plugin that is broken is left out, with a warning unless ``quiet`` is set. A
    broken file is an error, since the user asked for it by name.

    Attributes:
        files: The loose files, as they were when they were read.
        origins: The package and version, or the file's name, of each plugin by its name.
        entries: Every factory that can be chosen by name.
        built_in: The factories that ship with fkrepro.
        shadowed: Those of them that a plugin has replaced by using the same name.
    """

    def __init__(
        self, files: Iterable[str | Path | LooseFile] = (), *, quiet: bool = False
    ) -> None:
        """Import the built-in plugins, the installed ones and ``files``, and list what they offer.

        ``quiet`` turns off the warnings about a broken installed plugin or a replaced built-in.
        """
        self._manager = pluggy.PluginManager("fkrepro")
        self._manager.add_hookspecs(hooks)
        self._quiet = quiet
        self._failures: list[str] = []  # a message for each installed plugin that is broken
        self.origins: dict[str, str] = {}  # the package or file of each plugin, by its name
        self.entries: list[Registered] = []

        for source in discovery.built_in_sources():
            self._add(source)
        self.built_in = tuple(self.entries)

        for source in discovery.installed_sources():
            try:
                self._add(source)
            except FkreproError as error:
                failure = f"{error} Fix or uninstall it."
                self._failures.append(failure)
                self._warn(failure)

        self.files = tuple(
            file if isinstance(file, LooseFile) else read_plugin(file) for file in files
        )
        for file in self.files:
            self._add(Source(name=str(file.path), origin=file.path.name, load=file.load))
        # The built-in entries that a user's plugin replaces, by taking the same name.
        self.shadowed = self._remove_shadowed_built_ins()

    def of_kind(self, kind: str) -> list[Registered]:
        """Return the entries of all estimators, all bases or all problems."""
        return [entry for entry in self.entries if entry.kind == kind]

    def has(self, kind: str, name: object) -> bool:
        """Return whether a plugin offers an estimator, basis or problem of this name."""
        return any(entry.name == name for entry in self.of_kind(kind))

    def replaces_built_in(self, kind: str, name: str) -> bool:
        """Return whether a user's plugin has taken the place of the built-in of this name."""
        return any(entry.kind == kind and entry.name == name for entry in self.shadowed)

    def find(self, kind: str, name: str) -> Registered:
        """Return the entry of this kind and name. Raise if no plugin has it, or if several do."""
        matches = [entry for entry in self.of_kind(kind) if entry.name == name]
        if not matches:
            names = {entry.name for entry in self.of_kind(kind)}
            # The name may belong to an installed plugin that failed to load, so those are listed.
            raise unknown_name(kind, name, names, hint=" ".join(self._failures))
        if len(matches) > 1:
            origins = " and by ".join(entry.origin for entry in matches)
            raise FkreproError(
                f"The {kind} {name!r} is defined by {origins}. "
                "Rename one of them, or remove one of the plugins."
            )
        return matches[0]

    def make(self, kind: str, name: str, options: Mapping[str, object]) -> PluginObject:
        """Build the estimator, basis or problem of this name."""
        return self.find(kind, name).build(options)

    def find_ground_truth(self, problem: Problem) -> GroundTruth | None:
        """Return the first ground truth that a plugin offers, or ``None`` if none has one."""
        # This raises if the caller is an estimator on the leaderboard, which may not see the truth.
        require_truth_allowed()
        problem = vetted_problem(problem)
        with one_blas_thread():
            return ask_for_truth(self._truth_hooks(), problem)

    def ground_truth(self, problem: Problem) -> GroundTruth:
        """Return the first ground truth that a plugin offers, and raise an error if none does."""
        truth = self.find_ground_truth(problem)
        if truth is None:
            # A problem may have lost its truth because the user replaced a function or a bound.
            replaced_parts = parts_as_built(problem).keys()
            changed = ", ".join(replaced_parts)
            remark = f", whose {changed} you have changed" if changed else ""
            raise FkreproError(
                f"No plugin has a ground truth for {problem!r}{remark}. compare needs none if you "
                "give it a policy: pass policy=YOURS, or policy='solve' to find one first. For a "
                "ground truth in one or two dimensions, give the problem domain=(low, high). "
                "Otherwise supply one through the hook fkrepro_ground_truth."
            )
        return truth

    def ground_truth_plugins(self) -> list[str]:
        """Return the names of the plugins that have a ground-truth hook, in the order of asking."""
        return [hook.plugin_name for hook in self._truth_hooks()]

    def records(self) -> list[Record]:
        """Return each plugin's origin, source digest and libraries, for provenance.json."""
        return plugin_records(dict(self._manager.list_name_plugin()), self.origins)

    def _truth_hooks(self) -> list[pluggy.HookImpl]:
        """Return the ground-truth hooks in the order of asking. pluggy lists them in reverse."""
        return list(reversed(self._manager.hook.fkrepro_ground_truth.get_hookimpls()))

    def _add(self, source: Source) -> None:
        """Load a plugin and add its entries, unless it is loaded already.

        If the plugin is broken, raise an error that names it, and leave the registry unchanged.
        """
        if source.name in self.origins:
            return
        try:
            discovery.register(self._manager, source)
            entries = [entry for kind in FACTORY_HOOKS for entry in self._entries_of(source, kind)]
        except FkreproError as error:
            if self._manager.has_plugin(source.name):
                self._manager.unregister(name=source.name)
            name_shows_origin = source.name.endswith(source.origin)  # as a file's path does
            package = "" if name_shows_origin else f" of {source.origin}"
            raise FkreproError(f"The plugin {source.name}{package} is broken: {error}") from error
        self.entries += entries
        self.origins[source.name] = source.origin

    def _entries_of(self, source: Source, kind: str) -> list[Registered]:
        """Ask one plugin for its factories of this kind, and return an entry for each."""
        hook = FACTORY_HOOKS[kind]
        plugins = self._manager.list_name_plugin()
        other_plugins = [plugin for name, plugin in plugins if name != source.name]
        try:
            call_hook = self._manager.subset_hook_caller(hook, remove_plugins=other_plugins)
            answers = call_hook()  # a list, which is empty if the plugin lacks the hook
        except Exception as error:
            raise FkreproError(f"{hook} raised {describe(error)}.") from error
        entries = []
        for factories in answers:
            if not _maps_names_to_factories(factories):
                raise FkreproError(
                    f"{hook} returned {factories!r}. Return {{name: factory}}, where a factory is "
                    "a class or function, not an instance."
                )
            for name, factory in factories.items():
                entries.append(Registered(kind, name, factory=factory, origin=source.origin))
        return entries

    def _remove_shadowed_built_ins(self) -> list[Registered]:
        """Remove and return each built-in entry whose name a user's plugin takes, with a warning.

        A built-in of release 0.1.0 is never removed, so `find` refuses its name as taken twice.
        """
        added = self.entries[len(self.built_in) :]  # the built-in entries come first
        origins = {(entry.kind, entry.name): entry.origin for entry in added}
        shadowed = []
        for entry in self.built_in:
            origin = origins.get((entry.kind, entry.name))
            if origin is not None and compat.may_be_replaced(entry):
                self.entries.remove(entry)
                shadowed.append(entry)
                self._warn(
                    f"The {entry.kind} {entry.name!r} of {origin} is used in place of the "
                    "built-in one of that name. Rename it to have both."
                )
        return shadowed

    def _warn(self, message: str) -> None:
        """Give ``message`` as a warning, unless this registry was built to be quiet."""
        if not self._quiet:
            warnings.warn(message, stacklevel=3)  # skips this method and the one that called it


def _maps_names_to_factories(answer: object) -> bool:
    """Return whether a hook's ``answer`` is a mapping from strings to callables."""
    if not isinstance(answer, Mapping):
        return False
    return all(isinstance(name, str) and callable(factory) for name, factory in answer.items())
