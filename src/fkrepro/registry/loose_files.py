"""Plugins in loose Python files, which workers cannot import by name and may not even see.

A loose file may import the modules in its own folder, which we call its *helpers*.
"""

import importlib.util
import os
import sys
import threading
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from fkrepro.errors import FkreproError
from fkrepro.files import read_bytes
from fkrepro.results.provenance import digest
from fkrepro.runtime.pickling import own_modules

_MODULE_PREFIX = "fkrepro_file_"

_DIGITS_IN_MODULE_NAME = 12
"""So many hexadecimal digits of a digest tell the files of one process apart."""

_LOADING = threading.RLock()
"""Held while a file runs, so that a worker's other threads never see half a module."""

_helper_texts: dict[Path, dict[ModuleType, bytes]] = defaultdict(dict)
"""For each folder of loose files: its imported helpers, and the text of each at its import."""


@dataclass(frozen=True)
class LooseFile:
    """A file's text as it was when the run began. It travels to the workers with the work."""

    path: Path
    text: bytes

    @property
    def module_name(self) -> str:
        """The name of this file's module in ``sys.modules``.

        It holds a digest of the path and the text, so an edited file becomes a new module.
        """
        path_and_text = os.fsencode(self.path) + self.text
        return _MODULE_PREFIX + digest(path_and_text)[:_DIGITS_IN_MODULE_NAME]

    def load(self) -> ModuleType:
        """Return the file's module, and run the file first if that is not yet done.

        Its folder joins ``sys.path``, and any modules from there that were edited are reloaded.
        """
        folder = self.path.parent
        with _LOADING:
            _prefer_helpers_in(folder)
            _reload_edited_helpers(folder)
            if self.module_name not in sys.modules:
                self._run()
            return sys.modules[self.module_name]

    def _run(self) -> None:
        """Execute the file's text as a new module in ``sys.modules``, and remove it if that fails.

        Any module that it imports from its own folder is a *helper*. The source of each is kept in
        `_helper_texts`, so that `_reload_edited_helpers` can notice a later edit.
        """
        folder = self.path.parent
        imported_before = set(sys.modules)
        module = ModuleType(self.module_name)
        # __source__ is our own attribute. It keeps the text that ran, whatever becomes of the file.
        vars(module).update(__file__=str(self.path), __source__=self.text)
        sys.modules[self.module_name] = module
        sys.path.insert(0, str(folder))  # as for a script, its own folder comes first
        try:
            exec(compile(self.text, self.path, "exec"), vars(module))
        except BaseException:
            del sys.modules[self.module_name]
            raise
        finally:
            with suppress(ValueError):  # the file may have changed sys.path itself
                sys.path.remove(str(folder))
            for name, imported in own_modules().items():
                if name not in imported_before and _is_in_folder(imported, folder):
                    _helper_texts[folder][imported] = _file_of(imported).read_bytes()


def read_plugin(name: str | os.PathLike[str]) -> LooseFile:
    """Return the path and present text of a user's plugin file. Raise unless it is a .py file."""
    path = Path(name).expanduser()
    if not path.is_file() or path.suffix != ".py":
        raise FkreproError(
            f"plugins=[{name}] is not a Python file. Give the path of a .py file, "
            "absolute or from the folder in which you run the command."
        )
    return LooseFile(path.resolve(), read_bytes(path))


def named_in(pickled: bytes) -> list[LooseFile]:
    """Return the plugin files that a pickle refers to, even earlier versions of an edited one."""
    # A pickle spells out the module name of each class and function, so we search its bytes.
    return [
        LooseFile(_file_of(module), module.__source__)  # `LooseFile._run` has set that attribute
        for name, module in list(sys.modules.items())
        if name.startswith(_MODULE_PREFIX) and name.encode() in pickled
    ]


def _prefer_helpers_in(folder: Path) -> None:
    """Make ``import NAME`` find the module in ``folder``, even if another plugin has a NAME too.

    A helper is a module that a plugin file imports from its own folder. ``folder`` goes before the
    folders of other plugins in ``sys.path``. Any module of the user's that was loaded from
    elsewhere is unloaded if ``folder`` has one of the same name.
    """
    plugin_folders = _helper_texts.keys()  # the folder of each plugin file that has been loaded
    other_folders = {str(other) for other in plugin_folders if other != folder}
    positions = [index for index, entry in enumerate(sys.path) if entry in other_folders]
    first_other = min(positions, default=len(sys.path))
    if str(folder) not in sys.path[:first_other]:
        sys.path.insert(first_other, str(folder))
    importlib.invalidate_caches()

    # An import takes what sys.modules holds, so a namesake from another folder must leave it.
    for name, module in own_modules().items():
        top_level_name, _, _ = name.partition(".")
        namesake = folder / top_level_name
        has_namesake = namesake.with_suffix(".py").is_file() or (namesake / "__init__.py").is_file()
        if has_namesake and not _is_in_folder(module, folder):
            del sys.modules[name]


def _reload_edited_helpers(folder: Path) -> None:
    """Reload the modules that plugin files have imported from ``folder``, if any was edited.

    The folder's plugin files are then unloaded, so that they run again with the new code.
    """
    text_at_import = _helper_texts[folder]
    helpers = [module for module in text_at_import if _file_of(module).exists()]
    if all(_file_of(module).read_bytes() == text_at_import[module] for module in helpers):
        return
    for name, module in own_modules().items():
        is_plugin_file = name.startswith(_MODULE_PREFIX)
        if is_plugin_file and _file_of(module).parent == folder:
            del sys.modules[name]
    for module in helpers:
        # Delete the cached bytecode, which hides an edit of the same length within the same second.
        with suppress(OSError):
            Path(importlib.util.cache_from_source(str(_file_of(module)))).unlink()
        # Another plugin's helper of the same name may have taken its place, and reload would fail.
        if sys.modules.get(module.__name__) is module:
            importlib.reload(module)
    _helper_texts[folder] = {module: _file_of(module).read_bytes() for module in helpers}


def _file_of(module: ModuleType) -> Path:
    """Return the path of the file from which ``module`` was loaded."""
    return Path(str(module.__file__))


def _is_in_folder(module: ModuleType, folder: Path) -> bool:
    """Return whether ``module`` is ``folder/NAME.py``, or part of the package ``folder/NAME``."""
    top_level = folder / module.__name__.partition(".")[0]
    file = _file_of(module)
    # We resolve only the folder, so that a file that is a symbolic link is not followed elsewhere.
    path = file.parent.resolve() / file.name
    return path == top_level.with_suffix(".py") or top_level in path.parents
