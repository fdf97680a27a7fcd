"""Carries a user's objects, as they are in memory now, to a worker or into a copy."""

import builtins
import io
import pickle
import site
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from operator import itemgetter
from types import ModuleType
from typing import Any

import cloudpickle

_INSTALLED = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_REGISTERING = threading.Lock()


def dumps(thing: object) -> bytes:
    """A pickle that holds the user's own code, and not just its name.

    A worker that imported that code would read the file, which may have been edited since. Only
    if a module holds something that cannot travel, such as a lock, do we fall back on names.
    """
    try:
        with _by_value(modules := own_modules()):
            whole = _dumps(thing, modules.values())
        pickle.loads(whole)
    except Exception:
        return _dumps(thing)
    return whole


def own_modules() -> dict[str, ModuleType]:
    """The loaded modules that the user may be editing: plain Python, and not installed."""
    fixed, own = {"fkrepro", "__main__", "__mp_main__"}, {}
    for name, module in sys.modules.copy().items():
        package = name.partition(".")[0]
        if package in fixed or not isinstance(file := _file_of(module), str):
            continue
        if file.startswith(_INSTALLED) or "site-packages" in file or not file.endswith(".py"):
            fixed.add(package)
        own[name] = module
    return {name: module for name, module in own.items() if name.partition(".")[0] not in fixed}


def _file_of(module: object) -> object:
    """A lazy module would load itself on any ordinary look at its attributes."""
    if not isinstance(module, ModuleType):
        return None
    return object.__getattribute__(module, "__dict__").get("__file__")


@contextmanager
def _by_value(modules: dict[str, ModuleType]) -> Iterator[None]:
    with _REGISTERING:
        already = cloudpickle.list_registry_pickle_by_value()
        added = {m for name, m in modules.items() if m.__name__ == name and name not in already}
        for module in added:
            cloudpickle.register_pickle_by_value(module)
        try:
            yield
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)


@dataclass(frozen=True, eq=False)
class _Result:
    """It is unpickled as ``function(*arguments)``, which is called only once."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, self.arguments


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Mends two things that cloudpickle does to code that it pickles whole.

    It tags each class. A process that knows the tag then loads the pickle into its own class, whose
    methods see frozen globals from then on. We drop the tag.

    It gives a module and that module's functions separate globals, so that a function does not
    see ``module.NAME = value``. We let them share one empty module, which each fills.
    """

    def __init__(self, file: io.BytesIO, modules: Iterable[ModuleType]) -> None:
        super().__init__(file)
        self._blanks = {id(vars(m)): _Result(_blank_module, (_identity_of(m),)) for m in modules}

    def reducer_override(self, thing: object) -> Any:
        if isinstance(thing, ModuleType) and (blank := self._blanks.get(id(vars(thing)))):
            return itemgetter(0), ([blank],), {**vars(thing), "__builtins__": builtins}
        reduced = super().reducer_override(thing)
        if reduced is NotImplemented or len(reduced) <= 2:
            return reduced
        make, arguments, *state = reduced
        if isinstance(thing, type):
            *definition, _tag, extra = arguments
            arguments = (*definition, None, extra)
        elif blank := self._blanks.get(id(getattr(thing, "__globals__", None))):
            code, _globals, *rest = arguments
            arguments = (code, _Result(vars, (blank,)), *rest)
        return make, arguments, *state


def _identity_of(module: ModuleType) -> dict[str, Any]:
    """What a relative import, or a look for a file beside the module, needs."""
    keys = ("__name__", "__package__", "__path__", "__file__")
    return {key: vars(module)[key] for key in keys if key in vars(module)}


def _blank_module(identity: dict[str, Any]) -> ModuleType:
    module = ModuleType(identity["__name__"])
    vars(module).update(identity)
    return module


def _dumps(thing: object, modules: Iterable[ModuleType] = ()) -> bytes:
    file = io.BytesIO()
    _Pickler(file, modules).dump(thing)
    return file.getvalue()
