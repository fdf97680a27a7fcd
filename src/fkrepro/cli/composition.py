"""Prepares a command line and the user's files, so that Hydra can compose the config.

Hydra reads only clean UTF-8, takes no path as a choice, passes over a user's file that has the
name of a packaged one, and refuses an option that no YAML file lists. So we read the user's files
ourselves, and hand Hydra their content. Which problem or basis a file chooses is decided by the
`Resolver`, as it is for `fkrepro.load_problem`. These are the terms that the module uses:

- An *override* is one ``key=value`` of the command line.
- A *group* is a folder of alternative configs, such as ``problem``. A *choice* picks one of them.
- A *sweep* is an override with several values, as in ``--multirun seed=1,2``.
- A *defaults list* is a file's key ``defaults``, which names the configs that the file includes.
- To *store* a config is to put it into Hydra's ``ConfigStore``, a table in memory. Overrides and
  defaults lists then refer to the config by its *stored name*, and no longer by its path.
"""

from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from copy import deepcopy
from pathlib import Path

from hydra.core.override_parser.types import Glob, Override

from fkrepro.cli import overrides
from fkrepro.cli.config_store import PRIMARY, store, store_all_plugins, store_plugin
from fkrepro.errors import FkreproError, unknown_name
from fkrepro.registry.active import activate, using
from fkrepro.registry.plugins import Registry
from fkrepro.registry.resolver import (
    PLUGIN_GROUPS,
    ROOT_GROUP,
    SELF,
    GroupEntry,
    Resolver,
    defaults_of,
    group_of,
    value_at,
)
from fkrepro.registry.schema import Settings, Value
from fkrepro.registry.yaml_files import REMOVED, SUFFIXES, is_yaml_name

_FIGURES = ("fig1", "fig2", "fig3")
"""The keys under which ``claims`` and ``reproduce`` hold the whole config of a figure."""

_CHOICE_KEYS = [
    *PLUGIN_GROUPS,
    *(f"{figure}.{group}" for figure in _FIGURES for group in PLUGIN_GROUPS),
]
"""Every key that chooses a problem or a basis."""


class Composition:
    """The config of one command line.

    Args:
        command: The name of the command.
        keys: The top-level keys that its config has.
        config_dir: The folder of the user's files, if the command line names one.
    """

    def __init__(self, command: str, keys: Collection[str], config_dir: str | None) -> None:
        """Start with no files read, and refuse a ``config_dir`` that is not a folder."""
        self._command = command
        self._keys = keys
        self._config_dir = None if config_dir is None else Path(config_dir).expanduser()
        if self._config_dir is not None and not self._config_dir.is_dir():
            raise FkreproError(f"--config-dir {self._config_dir} is not a folder. Check the path.")
        self._resolver = Resolver(self._config_dir)
        # The name under which Hydra's store holds each of the user's files.
        self._stored_names: dict[Path, str] = {}
        # The stored name of each plugin that a file gives options for. It is found by the config
        # key and the plugin's name, such as ("fig2.problem", "cartpole_lqr").
        self._configured: dict[tuple[str, str], str] = {}
        self._command_line_names_plugins = False

    @property
    def files(self) -> list[Path]:
        """The user's files that have been read."""
        return self._resolver.files

    def prepare(self, config_name: str | None, arguments: Sequence[str]) -> list[str]:
        """Put the command's config and the user's files into Hydra's store, and return overrides.

        The overrides are the ``arguments`` in Hydra's grammar, with each file under its stored
        name. Any plugin files that are named are imported, so that their problems and bases can be
        chosen. A ``--config-dir`` of which no file is used is refused.
        """
        parsed = [overrides.parse(argument) for argument in arguments]
        # Plugin files that are loaded within this block are active only until it ends.
        with using(plugins=()):
            self._load_command_line_plugins(parsed)
            self._store_primary(config_name)
            lines = self._override_lines(parsed)
            for group in PLUGIN_GROUPS:
                if group in self._keys:
                    store_all_plugins(group)  # for --help and for completion in a shell
        if self._config_dir is not None and not self.files:
            raise FkreproError(
                f"No file in --config-dir {self._config_dir} is used. Name one with --config-name, "
                "or choose problem=NAME for its problem/NAME.yaml."
            )
        return lines

    def _load_command_line_plugins(self, parsed: Sequence[Override]) -> None:
        """Load the plugin files that an override ``plugins=[...]`` names, if there is one.

        A sweep such as ``plugins=[a.py],[b.py]`` loads the files of all its lists.
        """
        for override in parsed:
            if override.key_or_group == "plugins" and not override.is_delete():
                _load_plugins(overrides.listed_paths(override))
                self._command_line_names_plugins = True  # so a config file's list is not loaded

    def _store_primary(self, config_name: str | None) -> None:
        """Store the primary config, from which Hydra starts to compose.

        It includes our defaults for the command, and then the user's main file, if there is one.
        That file is ``--config-name``, or else the command's own name in ``--config-dir``.
        """
        # "common" holds the keys of all commands, and "invocation" the result folder and the help.
        defaults = ["common", "invocation", self._command]
        if config_name or self._config_dir:
            path = self._find(ROOT_GROUP, config_name or self._command)
            if path is not None:
                defaults.append(self._store_file(ROOT_GROUP, path))
            elif config_name:
                folder = self._config_dir or "this folder"
                raise FkreproError(
                    f"--config-name {config_name} is not a file in {folder}. "
                    "Check the name, and give its folder as --config-dir."
                )
        store(ROOT_GROUP, PRIMARY, {"defaults": [*defaults, SELF]})

    # The command line

    def _override_lines(self, parsed: Sequence[Override]) -> list[str]:
        """Return each override as the text that Hydra will get, in the order of ``parsed``."""
        lines = {}
        # The choices of a problem or basis are rewritten last. Another override may name a config
        # file that loads plugins, and a choice may need one of those.
        for position, override in enumerate(parsed):
            if override.key_or_group not in _CHOICE_KEYS:
                lines[position] = self._override_line(override)
        for position, override in enumerate(parsed):
            if override.key_or_group in _CHOICE_KEYS:
                lines[position] = self._override_line(override)
        return [lines[position] for position in sorted(lines)]

    def _override_line(self, override: Override) -> str:
        """Return an override as the text that Hydra will get, and store the files that it names.

        In that text, a file or a plugin has its stored name, and a dotted key has the prefix
        ``++``. A key that the command does not have is refused.
        """
        key = override.key_or_group
        top_key = key.partition(".")[0]
        line = str(override.input_line)
        if files := self._files_of_users_group(override):  # such as +study=a, for study/a.yaml
            stored_names = [self._store_file(key, path) for path in files]
            left_side, _, _ = line.partition("=")
            return f"{left_side}={','.join(stored_names)}"
        is_leaderboard_rule = key.startswith(("suite.", "trends.")) and top_key in self._keys
        if override.is_delete() and is_leaderboard_rule:
            # The leaderboard's rules come from a file that Hydra never reads, so ~key would find
            # nothing to delete. We set the key to a marker, and the leaderboard removes that rule.
            return f"++{key}='{REMOVED}'"
        if key.startswith("hydra") or override.is_delete():
            return line
        names_own_destination = bool(override.package)  # as in GROUP@KEY=NAME
        if top_key not in self._keys and not names_own_destination:
            raise unknown_name(f"key of {self._command}:", top_key, self._keys)
        if key in _CHOICE_KEYS and not isinstance(override.value(), dict):
            return self._choice_line(override)
        if "." in key:
            # With ++, Hydra accepts a key that no YAML file lists, such as a plugin's option. The
            # factories and our schema check those.
            return f"++{line.lstrip('+')}"
        return line

    def _files_of_users_group(self, override: Override) -> list[Path]:
        """Return the files that ``+study=a`` chooses from ``study/`` in the config folder.

        The list is empty unless the key is such a folder, and has a file for each of the values.
        It is also empty for ``problem`` and ``basis``, whose values may name plugins.
        """
        group = override.key_or_group
        has_folder = self._config_dir is not None and (self._config_dir / group).is_dir()
        if group in PLUGIN_GROUPS or not has_folder:
            return []
        paths = [self._find(group, name) for name in self._chosen_names(group, override)]
        files = [path for path in paths if path is not None]
        return files if len(files) == len(paths) else []

    def _choice_line(self, override: Override) -> str:
        """Return an override such as ``problem=NAME``, with a stored name in place of each NAME.

        A NAME is that of a plugin or of a user's file, which is stored here if need be.
        """
        group = group_of(override.key_or_group)
        key = override.package or override.key_or_group  # the package is KEY in GROUP@KEY=NAME
        value = override.value()
        if isinstance(value, list) and not override.is_sweep_override():
            raise self._list_error(key, value)
        # If a config file gave options to the plugin NAME, we reuse the config that holds them.
        stored_names = [
            self._configured.get((key, name)) or self._store_choice(group, name)
            for name in self._chosen_names(group, override)
        ]
        if not stored_names:
            raise FkreproError(f"{override.input_line} matches no {group}. See 'fkrepro list'.")
        return f"{_group_at(key, group)}={','.join(stored_names)}"

    def _chosen_names(self, group: str, override: Override) -> list[str]:
        """Return the names in ``GROUP=a`` or ``GROUP=a,b``, or those that ``GROUP=glob(a*)`` fits.

        A glob is matched against the user's files in the folder of ``group``, and against the
        plugins that need no options. All those plugins are stored on the way.
        """
        pattern = override.value()
        if not isinstance(pattern, Glob):
            return [str(name) for name in overrides.values(override)]
        names = set(store_all_plugins(group)) if group in PLUGIN_GROUPS else set()
        if self._config_dir:
            paths = (self._config_dir / group).glob("*")
            names |= {path.stem for path in paths if path.suffix in SUFFIXES}
        return pattern.filter(sorted(names))

    def _store_choice(self, group: str, name: str) -> str:
        """Store the file or plugin ``name`` from the command line, and return its stored name."""
        if path := self._find(group, name):
            return self._store_file(group, path)
        if is_yaml_name(name):
            raise FkreproError(f"{group}={name} is not a file. Check the path.")
        return store_plugin(group, name)

    def _find(self, group: str, name: str) -> Path | None:
        """Return the user's file that the command line calls ``name``, if there is one."""
        # A path may also start from the folder of a file that has been read.
        beside = self.files if is_yaml_name(name) else []
        files = self._resolver.matching_files(group, name, beside)
        return files[0] if files else None

    def _list_error(self, key: str, names: Iterable[object]) -> FkreproError:
        """Return the error for a list where ``key`` takes one problem or basis."""
        listed = ",".join(map(str, names))
        remedy = f"For a run with each, use --multirun {key}={listed}."
        if key == "basis" and "bases" in self._keys:
            remedy = f"To compare them in one run, use bases=[{listed}]. {remedy}"
        return FkreproError(f"{key}=[{listed}] is a list, and {key} takes one name. {remedy}")

    # The user's files

    def _store_file(self, group: str, path: Path) -> str:
        """Store a user's file and those that it includes, and return the file's stored name.

        If the file has the key ``plugins``, those Python files are loaded, unless the command line
        has that key too.
        """
        if path in self._stored_names:
            return self._stored_names[path]
        name = f"file{len(self._stored_names)}_{path.stem}"
        # An empty config reserves the name, or a file that includes itself would recurse forever.
        self._stored_names[path] = store(group, name, content={})
        file = self._resolver.read(path)
        plugins = file.content.get("plugins")
        if plugins and not self._command_line_names_plugins:
            _load_plugins(plugins if isinstance(plugins, list) else [plugins])
        is_problem_or_basis = group in PLUGIN_GROUPS
        if is_problem_or_basis:
            content = self._plugin_file_content(group, path)
        else:
            content = self._config_file_content(group, path)
        return store(group, name, content, file.package)

    def _plugin_file_content(self, group: str, path: Path) -> Settings:
        """Return the config to store for a file that describes one problem or one basis.

        It holds the plugin's name and options, with those of the included files merged in. A
        command's config file is refused here, unless it has the header ``# @package _global_``.
        """
        file = self._resolver.read(path)
        settings = self._resolver.file_settings(group, path)
        if file.is_global:  # its keys go to the top level, so the settings need their own key
            content = {**self._resolver.content(path, group), group: settings}
        elif key := self._resolver.key_of_command(group, path):
            raise FkreproError(
                f"{path} has the key {key}, as a command's config file does. Give it after "
                "--config-name, or start it with the line '# @package _global_'."
            )
        else:
            content = dict(settings)
        # The included files are merged in already, so they leave the defaults list. What stays is
        # any choice of a plugin for another key, as when a problem's file chooses a basis.
        defaults: list[Value] = [SELF]
        for entry in map(GroupEntry.of, defaults_of(path, file.content)):
            if entry and entry.chooses_plugin and entry.key != group:
                content.pop(entry.key, None)  # the entry of the defaults list takes its place
                defaults.append(self._override_entry(path, entry.key))
        return {**content, "defaults": defaults}

    def _config_file_content(self, group: str, path: Path) -> Settings:
        """Return the config to store for a command's config file: its keys, adapted for Hydra.

        Each problem or basis that the file chooses moves to its defaults list, as an entry
        ``override /GROUP: NAME``. Such a choice replaces the command's default plugin, where a
        plain key would merge with it. The included files are stored too, in the same ``group``.
        """
        content = deepcopy(self._resolver.read(path).content)
        chosen_keys = []  # such as "problem" or "fig2.basis"
        defaults = []
        for entry in defaults_of(path, content):
            choice = GroupEntry.of(entry)
            if choice and choice.chooses_plugin:
                chosen_keys.append(choice.key)
            elif entry != self._command:  # `_store_primary` includes our defaults for the command
                defaults.append(self._stored_entry(path, group, entry))
        for key in _CHOICE_KEYS:
            if self._take_choice(path, content, key):
                chosen_keys.append(key)
        distinct_keys = dict.fromkeys(chosen_keys)  # unlike a set, this keeps their order
        defaults += [self._override_entry(path, key) for key in distinct_keys]
        self._adapt_hydra_settings(content)
        # Hydra wants the overrides at the end of the list. True sorts last, and the sort is stable.
        content["defaults"] = sorted(defaults, key=lambda entry: "override " in str(entry))
        return content

    def _stored_entry(self, path: Path, group: str, entry: Value) -> Value:
        """Return an ``entry`` of a defaults list, with a stored name in place of a file's name.

        ``path`` is the file that has the list. The user's file that ``entry`` names is stored
        here. An entry that names no file of the user's is returned unchanged.
        """
        choice = GroupEntry.of(entry)
        if choice is None:  # the entry is a bare NAME, and not GROUP: NAME
            included = self._resolver.find(group, str(entry), named_in=path)
            return self._store_file(group, included) if included else entry
        included = self._resolver.find(choice.group, choice.choice, named_in=path)
        if included is None:
            return entry
        [group_as_written] = entry.keys()  # with any "override" or @KEY
        return {group_as_written: self._store_file(choice.group, included)}

    def _take_choice(self, path: Path, content: Settings, key: str) -> bool:
        """Remove the choice of a plugin from ``content[key]``, and return whether there was one.

        ``content`` holds the keys of the file ``path``, and is changed in place. The value may be:

        - A name, as in ``problem: NAME``. That is a choice, and the key is deleted.
        - A mapping with a name, as in ``problem: {name: NAME, steps: 5}``. That is a choice too. It
          goes into Hydra's store, so that ``problem=NAME`` on the command line keeps its options.
        - A mapping with no name, as in ``problem: {steps: 5}``. That is no choice. These options
          stay in ``content``, and apply to whichever plugin is chosen.
        """
        value = value_at(content, key)
        if isinstance(value, list):
            raise self._list_error(key, value)
        if not isinstance(value, str | dict):
            return False
        figure, _, group = key.rpartition(".")  # the key is such as "fig2.problem", or "problem"
        parent = content[figure] if figure else content
        if isinstance(value, str):
            del parent[group]
            return True

        # The value is a mapping, of which only the options that belong to no named plugin stay.
        selection = self._resolver.selection(path, key)
        nameless_options = selection.changes  # those of this file, and of the files it includes
        if "defaults" in value:  # Hydra ignores a nested defaults list, so we copy its options in
            parent[group] = dict(nameless_options)
        else:  # the included files will bring their own options
            parent[group] = {name: item for name, item in nameless_options.items() if name in value}

        # The selected plugin may be an included file's choice, to which this file only adds.
        has_only_nameless_options = value.keys() <= nameless_options.keys()
        if not selection.plugin or has_only_nameless_options:
            return False
        plugin_name = str(selection.plugin["name"])
        self._configured[key, plugin_name] = self._store_selection(path, key)
        return True

    def _override_entry(self, path: Path, key: str) -> dict[str, str]:
        """Return the entry ``override /GROUP: NAME`` for the plugin that ``path`` has at ``key``.

        The entry goes into a defaults list. The plugin is stored here, and NAME is its stored name.
        """
        group = group_of(key)
        return {f"override /{_group_at(key, group)}": self._store_selection(path, key)}

    def _store_selection(self, path: Path, key: str) -> str:
        """Store the plugin that ``path`` chooses for ``key``, and return its stored name."""
        group = group_of(key)
        selection = self._resolver.selection(path, key)
        if isinstance(selection.reference, Path):  # the choice is another file of the user's
            return self._store_file(group, selection.reference)
        if isinstance(selection.reference, str):  # the choice is a plugin's bare name
            return store_plugin(group, selection.reference.removesuffix(".yaml"))
        # The file itself writes out the plugin's name and options.
        return store(group, f"{self._stored_names[path]}_{key}", selection.plugin)

    def _adapt_hydra_settings(self, content: Settings) -> None:
        """Rewrite the paths under the key ``hydra`` of a file's ``content``, in place.

        ``~`` is expanded in the output folders. ``hydra.sweeper.params`` holds the overrides of a
        multirun, so each goes through `_override_line`, which stores any file that it names.
        """
        for mode in ("run", "sweep"):
            folder = value_at(content, f"hydra.{mode}.dir")
            if folder is not None:
                content["hydra"][mode]["dir"] = overrides.expand_home(folder)
        params = value_at(content, "hydra.sweeper.params")
        if isinstance(params, dict):
            parsed = [overrides.parse(f"{key}={value}") for key, value in params.items()]
            lines = [self._override_line(override) for override in parsed]
            content["hydra"]["sweeper"]["params"] = dict(line.split("=", 1) for line in lines)


def _group_at(key: str, group: str) -> str:
    """Return ``GROUP@KEY``, by which Hydra puts a choice from ``group`` under ``key``.

    If the two are the same, the result is just ``GROUP``.
    """
    return group if key == group else f"{group}@{key}"


def _load_plugins(files: Iterable[object]) -> None:
    """Activate a registry with the plugins in ``files``, so that their names can be chosen.

    Errors and warnings are suppressed here. The job loads the same files again, and reports them.
    """
    with suppress(FkreproError):
        activate(Registry([str(file) for file in files], quiet=True))
