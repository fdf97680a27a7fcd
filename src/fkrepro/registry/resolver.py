"""Reads a user's YAML file with those that it includes, to find the problem or basis it chooses.

`fkrepro.load_problem` and the commands both ask the `Resolver`, and Hydra gets only its answer.
There are two kinds of file:

- A *plain file* describes one problem or basis, as in ``{name: cartpole_lqr, steps: 5}``.
- A *command's config file* has such a description under the key ``problem`` or ``basis``, beside
  keys such as ``trials``.

Either may have a *defaults list*, the key ``defaults``, which names the files that it includes.
A file is read as a list of *layers*, of which a later one wins. They are the included files and
the file's own keys, which come last unless the entry ``_self_`` places them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import yaml

from fkrepro.errors import FkreproError
from fkrepro.registry.active import active_registry
from fkrepro.registry.schema import Settings, Value
from fkrepro.registry.yaml_files import SUFFIXES, ConfigFile, is_yaml_name, read_config

PLUGIN_GROUPS = ("problem", "basis")
"""The keys that choose a plugin. Each is also a config group of Hydra, and a folder of files."""

ROOT_GROUP = ""
"""The group of a command's own config file, which Hydra keeps in no subfolder."""

SELF = "_self_"
"""In a defaults list, this entry stands for the file's own keys."""

_PACKAGED_CONFIGS = Path(str(resources.files("fkrepro.conf")))

_SHARED_CONFIGS = ("common", "sweep")
"""The packaged configs that are parts of others. All the rest are named after their command."""


@dataclass(frozen=True)
class GroupEntry:
    """An entry ``[override] GROUP[@KEY]: CHOICE`` of a defaults list."""

    group: str
    key: str
    choice: str

    @classmethod
    def of(cls, entry: object) -> "GroupEntry | None":
        """Parse an entry ``[override] GROUP[@KEY]: CHOICE``, and return ``None`` for any other."""
        if not isinstance(entry, dict) or len(entry) != 1:
            return None
        [(target, choice)] = entry.items()
        group, _, key = str(target).removeprefix("override ").lstrip("/").partition("@")
        return cls(group=group, key=key or group, choice=str(choice))  # KEY defaults to GROUP

    @property
    def chooses_plugin(self) -> bool:
        """Whether the entry's group is "problem" or "basis", and not a folder of the user's."""
        return self.group in PLUGIN_GROUPS


@dataclass(frozen=True)
class Selection:
    """What a command's config file says under a key such as ``problem``.

    Attributes:
        plugin: The name and options of the plugin that it chooses. It is empty if there is none.
        changes: The options that it sets without a name. They also apply to a plugin that the
            command line chooses instead.
        reference: The user's file, or else the name, that stands for all of ``plugin``. It is
            ``None`` if the config file writes out options under a name.
    """

    plugin: Settings
    changes: Settings
    reference: Path | str | None

    @property
    def settings(self) -> Settings:
        """The chosen plugin's name and options, with the options in ``changes`` applied on top."""
        return merged(self.plugin, self.changes)


@dataclass(frozen=True)
class _Layer:
    """Some keys, and the file in which they stand."""

    file: Path
    content: Settings


class Resolver:
    """Finds, reads and merges a user's files. ``config_dir`` is a command's ``--config-dir``."""

    def __init__(self, config_dir: Path | None = None) -> None:
        """Start with no file read."""
        self._config_dir = config_dir
        self._files: dict[Path, ConfigFile] = {}
        self._being_resolved: list[Path] = []  # a chain of files, of which each names the next

    @property
    def files(self) -> list[Path]:
        """The user's files that have been read."""
        return list(self._files)

    def read(self, path: Path) -> ConfigFile:
        """Return the parsed file. It is read only once, so leave its content unchanged."""
        if path not in self._files:
            self._files[path] = read_config(path)
        return self._files[path]

    def content(self, path: Path, group: str) -> Settings:
        """Return the keys of a file, merged with those of the files that it includes.

        ``group`` is "problem" or "basis". If the file's defaults list names a plugin of that kind,
        the plugin's name and options are merged in too.
        """
        return self._merged_layers(path, self.read(path).content, group)

    def selection(self, path: Path, key: str) -> Selection:
        """Return the problem or basis that a command's config file and its includes choose.

        ``key`` is where the choice stands, such as ``fig2.problem``. The files are taken in order,
        and each may set that key in one of three ways:

        - ``problem: NAME``, with the name of a plugin or a file, replaces the plugin so far.
        - ``problem: {name: NAME, steps: 5}`` does so too, but only adds options if the plugin so
          far has that name.
        - ``problem: {steps: 5}`` goes into ``changes``, which apply last, to the final plugin.
        """
        group = group_of(key)
        plugin: Settings = {}
        changes: Settings = {}
        reference: Path | str | None = None
        for layer in self._layers(path, self.read(path).content, ROOT_GROUP):
            value = value_at(layer.content, key)
            if isinstance(value, str):
                # The text is the name of a user's file if there is one, and else of a plugin.
                reference = self.find(group, value, named_in=layer.file) or value
                plugin = self._referenced_settings(group, reference)
            elif isinstance(value, dict):
                options = self._merged_layers(layer.file, value, group)
                if not plugin:
                    options = with_implied_name(group, options)
                if "name" in options:
                    is_same_plugin = options["name"] == plugin.get("name")
                    plugin = merged(plugin, options) if is_same_plugin else options
                    reference = None
                    # ``changes`` apply last, so an earlier file's {steps: 5} would beat this
                    # file's {name: NAME, steps: 9}. We prevent that by updating it to 9.
                    set_again = {name: options[name] for name in changes if name in options}
                    changes = merged(changes, set_again)
                else:
                    changes = merged(changes, options)
        return Selection(plugin=plugin, changes=changes, reference=reference)

    def file_settings(self, group: str, path: Path) -> Settings:
        """Return the name and options of the problem or basis that a file describes.

        ``group`` is ``"problem"`` or ``"basis"``. In a plain file, they are all of its keys. In a
        command's config file, they stand under the key ``group``. A plain file may also include a
        command's config file, and then adds its own keys to the options from there.
        """
        if not self._describes_under_key(group, path):
            return with_implied_name(group, self.content(path, group))
        settings = self.selection(path, group).settings
        is_config_of_command = bool(self.key_of_command(group, path))
        if is_config_of_command:
            return settings
        return merged(settings, self._added_options(group, path))

    def key_of_command(self, group: str, path: Path) -> str | None:
        """Return a key that shows ``path`` to be a command's config file, or ``None`` if none does.

        Say that ``group`` is "problem"; it may also be "basis". A file that has the key ``problem``
        is a command's, and that key is returned. A file that only includes such a file may still be
        a plain one, which adds options to the problem. It is a command's if it adds a key that a
        command takes and the problem does not, such as ``trials``. The first of those is returned.
        """
        if not self._describes_under_key(group, path):
            return None
        if group in self.read(path).content:
            return group
        added = self._added_options(group, path)
        plugin_name = self.selection(path, group).settings.get("name")
        command_only_keys = _keys_of_commands()
        for entry in active_registry().of_kind(group):
            if entry.name == plugin_name:
                command_only_keys -= entry.options.keys()
        if isinstance(added.get("steps"), list):  # both take steps, but only a command takes a list
            command_only_keys.add("steps")
        return next((key for key in added if key in command_only_keys), None)

    def _added_options(self, group: str, path: Path) -> Settings:
        """Return the keys of ``path`` and of the files that it includes, from plain files only.

        A command's config file is left out, with all that it includes. Such a file has the key
        ``group``, which is "problem" or "basis", or the header ``# @package _global_``.
        """
        file = self.read(path)
        if file.is_global or group in file.content:
            return {}
        options: Settings = {}
        for entry in defaults_of(path, file.content):
            if included := self._included_file(path, entry, group):
                options = merged(options, self._added_options(group, included))
        return merged(options, _without_defaults(file.content))

    def _describes_under_key(self, group: str, path: Path) -> bool:
        """Return whether a file describes its plugin under the key ``group``, such as ``problem``.

        That key may come from an included file. A plain file has the description at its top level.
        """
        if "name" in self.read(path).content:  # a plain file, where ``group`` could be an option
            return False
        return isinstance(self.content(path, group).get(group), str | dict)

    def find(self, group: str, name: str, named_in: Path) -> Path | None:
        """Return the user's file that ``name`` stands for within the file ``named_in``, if any.

        It is never ``named_in`` itself, so a file may build on the plugin whose name it has.
        """
        files = self.matching_files(group, name, beside=[named_in])
        return next((file for file in files if not file.samefile(named_in)), None)

    def matching_files(self, group: str, name: str, beside: Sequence[Path] = ()) -> list[Path]:
        """Return the user's files that ``name`` may stand for, with the one that wins first.

        ``group`` is Hydra's config group, such as "problem". We look in the config folder and near
        the files ``beside``, as `_search_folders` says. A name with a YAML suffix is a path, which
        may also start from ``./GROUP`` or from the current folder.
        """
        folders = self._search_folders(group, name, beside)
        if is_yaml_name(name):
            places = [folder / name for folder in [*folders, Path(group)]]
            places.append(Path(name).expanduser())
        else:
            is_config_of_command = group == ROOT_GROUP
            if is_config_of_command and not self._config_dir:
                folders.append(Path())  # the current folder
            # The file of a problem or basis may also have no suffix.
            endings = (*SUFFIXES, "") if group in PLUGIN_GROUPS else SUFFIXES
            places = [folder / f"{name}{ending}" for folder in folders for ending in endings]
        return [place for place in places if place.is_file()]

    def _search_folders(self, group: str, name: str, beside: Sequence[Path]) -> list[Path]:
        """Return the folders in which to look for the file ``name``, in the order of search.

        ``beside`` lists files near which to look. For the ``group`` "problem", the order is:

        1. ``problem/`` in the config folder.
        2. The ``problem/`` that holds each of those files, or else the one next to it.
        3. The folder of each of those files. This is left out if a plugin is called ``name``, so
           that a file there cannot hide the plugin.
        """
        folders = [self._config_dir / group] if self._config_dir else []
        for file in beside:
            folders.append(file.parent if file.parent.name == group else file.parent / group)
        is_plugin_name = group in PLUGIN_GROUPS and active_registry().has(group, name)
        if not is_plugin_name:
            folders += [file.parent for file in beside]
        return folders

    def _referenced_settings(self, group: str, reference: Path | str) -> Settings:
        """Return the name and options that a user's file or a plugin's name stands for."""
        if isinstance(reference, Path):
            # _being_resolved lists the files whose references led here, so a repeat is a cycle.
            if reference.resolve() in self._being_resolved:
                raise FkreproError(f"{reference} leads back to itself. Write out its {group}.")
            self._being_resolved.append(reference.resolve())
            settings = self.file_settings(group, reference)
            self._being_resolved.pop()
            return settings
        if packaged := packaged_file(group, reference.removesuffix(".yaml")):
            return read_config(packaged).content
        if is_yaml_name(reference):
            raise FkreproError(f"The {group} {reference} is not a file. Check the path.")
        return {"name": reference}

    def _merged_layers(self, path: Path, content: Settings, group: str) -> Settings:
        """Return ``content`` merged with all that its defaults list includes.

        ``content`` is all or part of the file ``path``, near which included files are looked for.
        """
        result: Settings = {}
        for layer in self._layers(path, content, group):
            result = merged(result, layer.content)
        return result

    def _layers(
        self, path: Path, content: Settings, group: str, including: tuple[Path, ...] = ()
    ) -> list[_Layer]:
        """Return the layers of ``content``, which stands in the file ``path``, earliest first.

        A layer is a set of keys with the file in which they stand. The layers follow the list
        ``defaults`` of ``content``, whose entries are included files, plugins to build on, and
        ``_self_`` for the keys of ``content`` itself. ``including`` holds the files whose defaults
        lists have led to this one, so that a cycle is noticed.
        """
        if path.resolve() in including:
            raise FkreproError(f"{path} includes itself. Remove it from its defaults.")
        including = (*including, path.resolve())
        entries = defaults_of(path, content)

        # An entry such as "problem: NAME" counts as a key of this file. Wherever it is listed, it
        # goes just before the file's other keys, so that those win.
        own_layers = []
        for entry in map(GroupEntry.of, entries):
            if entry and entry.chooses_plugin:
                own_layers.append(_Layer(path, _nested(entry.key, entry.choice)))
        own_layers.append(_Layer(path, _without_defaults(content)))

        layers = []
        for entry in entries:
            if entry == SELF:
                layers += own_layers
            elif included := self._included_file(path, entry, group):
                layers += self._layers(included, self.read(included).content, group, including)
            elif group != ROOT_GROUP and isinstance(entry, str):  # it names a plugin to build on
                plugin = self._referenced_settings(group, _plain_name(group, entry))
                layers.append(_Layer(path, plugin))
        return layers

    def _included_file(self, path: Path, entry: object, group: str) -> Path | None:
        """Return the user's file that an ``entry`` of the defaults list of ``path`` includes.

        Return ``None`` if the entry names no such file. An entry ``GROUP: NAME`` counts only if its
        file has the header ``# @package _global_``, since the keys of any other go under GROUP.
        """
        if isinstance(entry, str):
            if group == ROOT_GROUP and _is_command(entry):
                return None  # an entry such as fig2 always means our own config of that command
            return self.find(group, _plain_name(group, entry), named_in=path)
        choice = GroupEntry.of(entry)
        if choice is None or choice.chooses_plugin:
            return None
        file = self.find(choice.group, choice.choice, named_in=path)
        return file if file and self.read(file).is_global else None


def defaults_of(path: Path, content: Settings) -> list[Value]:
    """Return the defaults list of ``content``, with `SELF` at the end unless it is listed."""
    entries = content.get("defaults", [])
    if not isinstance(entries, list):
        raise FkreproError(f"{path}: defaults={entries!r} is not a list. Start each with '- '.")
    return entries if SELF in entries else [*entries, SELF]


def packaged_file(group: str, name: str) -> Path | None:
    """Return the YAML file that ships with fkrepro for the built-in problem or basis ``name``.

    Return ``None`` if there is none, or if a user's plugin of that name replaces the built-in.
    """
    path = _PACKAGED_CONFIGS / group / f"{name}.yaml"
    is_replaced = active_registry().replaces_built_in(group, name)
    return path if path.is_file() and not is_replaced else None


def with_implied_name(group: str, options: Settings) -> Settings:
    """Return ``options``, with ``name: linear_quadratic`` added if they imply that problem.

    They do if ``group`` is "problem" and they hold ``A``, the matrix of a linear drift. A name that
    they have already is kept.
    """
    if group == "problem" and "A" in options:
        return {"name": "linear_quadratic", **options}
    return options


def group_of(key: str) -> str:
    """Return the config group that a dotted key chooses from: "problem" for ``fig2.problem``."""
    _, _, group = key.rpartition(".")
    return group


def value_at(content: Settings, key: str) -> Value:
    """Return the value of a dotted key such as ``fig2.problem``, or ``None`` if it has none."""
    value: Value = content
    for part in key.split("."):
        value = value.get(part) if isinstance(value, dict) else None
    return value


def merged(earlier: Settings, later: Settings) -> Settings:
    """Return the keys of both. The later value wins, except that two mappings are merged."""
    result = dict(earlier)
    for key, value in later.items():
        if isinstance(value, dict) and isinstance(earlier.get(key), dict):
            result[key] = merged(earlier[key], value)
        else:
            result[key] = value
    return result


def _is_command(name: str) -> bool:
    """Return whether ``name`` is that of a command, as our packaged config files show."""
    return name not in _SHARED_CONFIGS and (_PACKAGED_CONFIGS / f"{name}.yaml").is_file()


def _keys_of_commands() -> set[str]:
    """Return the top-level keys that any command takes, as our packaged config files list them."""
    keys = {"out", *PLUGIN_GROUPS}  # these come from the command line or from a defaults list
    for path in _PACKAGED_CONFIGS.glob("*.yaml"):
        keys.update(yaml.safe_load(path.read_text(encoding="utf-8")))
    return keys


def _without_defaults(content: Settings) -> Settings:
    """Return the keys of a file other than its defaults list."""
    return {key: value for key, value in content.items() if key != "defaults"}


def _nested(key: str, value: object) -> Settings:
    """Return nested mappings for a dotted ``key``: ``{"a": {"b": value}}`` for "a.b"."""
    head, _, rest = key.partition(".")
    return {head: _nested(rest, value) if rest else value}


def _plain_name(group: str, entry: str) -> str:
    """Return NAME for a defaults entry that is NAME, or Hydra's long ``/GROUP/NAME@_here_``."""
    return entry.removeprefix(f"/{group}/").removesuffix("@_here_")
