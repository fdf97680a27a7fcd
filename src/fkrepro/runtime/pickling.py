"""Carries a user's objects, as they are in memory now, to a worker or into a copy."""

import copy
import io
import pickle
import site
import sys
import sysconfig
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any, TypeVar

import cloudpickle

Thing = TypeVar("Thing")

_INSTALLED = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_REGISTERING = threading.Lock()


def dumps(thing: object) -> bytes:
    """A pickle that holds the user's own code, and not just its name.

    A worker that imported that code would read the file, which may have been edited since. Only
    if a module holds something that cannot travel, such as a lock, do we fall back on names.
    """
    try:
        with _by_value(own_modules()):
            whole = _dumps(thing)
        pickle.loads(whole)
    except Exception:
        return _dumps(thing)
    return whole


def spare_copy(thing: Thing) -> Thing:
    """A copy to try calls on, so that they reach none of the user's logs or generators."""
    try:
        copied: Thing = pickle.loads(dumps(thing))
    except Exception:  # it holds a file or a lock
        return copy.copy(thing)
    return copied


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


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """cloudpickle tags each class that it pickles whole. A process that knows the tag then loads
    the pickle into its own class, whose methods see frozen globals from then on. We drop the tag.
    """

    def reducer_override(self, thing: object) -> Any:
        reduced = super().reducer_override(thing)
        if isinstance(thing, type) and reduced is not NotImplemented and len(reduced) > 2:
            make, (*definition, _tag, extra), *state = reduced
            return make, (*definition, None, extra), *state
        return reduced


def _dumps(thing: object) -> bytes:
    file = io.BytesIO()
    _Pickler(file).dump(thing)
    return file.getvalue()
