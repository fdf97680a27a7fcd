"""Plugins in loose Python files, which workers cannot import by name and may not even see."""

import hashlib
import os
import sys
import threading
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from fkrepro.errors import FkreproError
from fkrepro.files import read_bytes

_LOADING = threading.RLock()  # a worker's other threads must not see half a module


@dataclass(frozen=True)
class LooseFile:
    """A file's text as it was when the run began. It travels to the workers with the work."""

    path: Path
    text: bytes

    @property
    def module_name(self) -> str:
        """It follows from the text, so an edited file is a new module."""
        return f"fkrepro_file_{hashlib.sha256(self.text).hexdigest()[:12]}"

    def load(self) -> ModuleType:
        """Import it, once in each process. Like a script, it may import the files beside it."""
        name = self.module_name
        if str(self.path.parent) not in sys.path:
            sys.path.append(str(self.path.parent))
        with _LOADING:
            if name not in sys.modules:
                module = sys.modules[name] = ModuleType(name)
                vars(module).update(__file__=str(self.path), __source__=self.text)
                try:
                    exec(compile(self.text, self.path, "exec"), vars(module))
                except BaseException:
                    del sys.modules[name]
                    raise
        return sys.modules[name]


def named_in(pickled: bytes) -> list[LooseFile]:
    """The loaded files that a pickle refers to, earlier versions of an edited file included."""
    names = [name for name in list(sys.modules) if name.startswith("fkrepro_file_")]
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
