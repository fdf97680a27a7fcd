"""Plugins in loose Python files, which workers cannot import by name and may not even see."""

import hashlib
import importlib.util
import os
import sys
import threading
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from fkrepro.errors import FkreproError
from fkrepro.files import read_bytes
from fkrepro.runtime.pickling import own_modules

_PREFIX = "fkrepro_file_"
_LOADING = threading.RLock()  # a worker's other threads must not see half a module
_helpers: dict[Path, dict[ModuleType, bytes]] = {}
"""For each folder of plugins: the modules that they imported from it, and the text of each then."""


@dataclass(frozen=True)
class LooseFile:
    """A file's text as it was when the run began. It travels to the workers with the work."""

    path: Path
    text: bytes

    @property
    def module_name(self) -> str:
        """It follows from the path and the text, so an edited file is a new module."""
        return _PREFIX + hashlib.sha256(os.fsencode(self.path) + self.text).hexdigest()[:12]

    def load(self) -> ModuleType:
        """Import it, unless that is done. Like a script, it may import the files beside it."""
        folder = self.path.parent
        with _LOADING:
            _put_first(folder)
            _reload_edited_helpers(folder)
            if self.module_name not in sys.modules:
                self._run()
            return sys.modules[self.module_name]

    def _run(self) -> None:
        folder, before = self.path.parent, set(sys.modules)
        module = sys.modules[self.module_name] = ModuleType(self.module_name)
        vars(module).update(__file__=str(self.path), __source__=self.text)
        sys.path.insert(0, str(folder))
        try:
            exec(compile(self.text, self.path, "exec"), vars(module))
        except BaseException:
            del sys.modules[self.module_name]
            raise
        finally:
            with suppress(ValueError):
                sys.path.remove(str(folder))
            for name, imported in own_modules().items():
                if name not in before and _is_from(folder, imported):
                    _helpers[folder][imported] = _file(imported).read_bytes()


def _put_first(folder: Path) -> None:
    """From now on, ``import helpers`` finds this folder's file, and not that of another plugin."""
    _helpers.setdefault(folder, {})
    others = {str(other) for other in _helpers if other != folder}
    position = next((k for k, entry in enumerate(sys.path) if entry in others), len(sys.path))
    if str(folder) not in sys.path[:position]:
        sys.path.insert(position, str(folder))
    importlib.invalidate_caches()
    for name, module in own_modules().items():
        beside = folder / name.partition(".")[0]
        is_here = beside.with_suffix(".py").is_file() or (beside / "__init__.py").is_file()
        if is_here and not _is_from(folder, module):
            del sys.modules[name]


def _reload_edited_helpers(folder: Path) -> None:
    """If one has been edited, run all of them again, and then the plugins that import them."""
    helpers = {module: text for module, text in _helpers[folder].items() if _file(module).exists()}
    if all(_file(module).read_bytes() == text for module, text in helpers.items()):
        return
    for name, module in own_modules().items():
        if name.startswith(_PREFIX) and _file(module).parent == folder:
            del sys.modules[name]
    for module in helpers:
        # Python trusts its bytecode after an edit of the same length within the same second.
        with suppress(OSError):
            Path(importlib.util.cache_from_source(str(_file(module)))).unlink()
        if sys.modules.get(module.__name__) is module:
            importlib.reload(module)
    _helpers[folder] = {module: _file(module).read_bytes() for module in helpers}


def _file(module: ModuleType) -> Path:
    return Path(str(module.__file__))


def _is_from(folder: Path, module: ModuleType) -> bool:
    """Whether it is ``folder/NAME.py``, or part of the package ``folder/NAME``."""
    top, file = folder / module.__name__.partition(".")[0], _file(module)
    place = file.parent.resolve() / file.name
    return place == top.with_suffix(".py") or top in place.parents


def named_in(pickled: bytes) -> list[LooseFile]:
    """The loaded files that a pickle refers to, earlier versions of an edited file included."""
    names = [name for name in list(sys.modules) if name.startswith(_PREFIX)]
    modules = [vars(sys.modules[name]) for name in names if name.encode() in pickled]
    return [LooseFile(Path(module["__file__"]), module["__source__"]) for module in modules]


def read_plugin(name: str | os.PathLike[str]) -> LooseFile:
    """The file that ``plugins=[...]`` or `load_plugin` names."""
    path = Path(name).expanduser()
    if not path.is_file() or path.suffix != ".py":
        raise FkreproError(
            f"plugins=[{name}] is not a Python file. Give the path of a .py file, "
            "absolute or from the folder in which you run the command."
        )
    return LooseFile(path.resolve(), read_bytes(path))
