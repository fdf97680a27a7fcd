"""Carries a user's objects, as they are in memory now, to a worker or into a copy.

A pickle holds a class or function either *by name*, so that loading imports it, or *by value*, with
its code. We store the user's own code by value.
"""

import builtins
import inspect
import io
import os
import pickle
import site
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from operator import itemgetter
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from fkrepro.errors import FkreproError

Reduction = Any
"""What ``__reduce__`` returns: a constructor, its arguments, and perhaps a state and its setter."""

Visitor = Callable[[object], None]
"""A function that is shown each object as it is pickled, except for numbers, text and the like."""

_INSTALLATION_FOLDERS = (
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
)
# Any environment keeps its packages in a folder of such a name. The second is Debian's.
_PACKAGE_FOLDER_NAMES = ("site-packages", "dist-packages")
# Workers import fkrepro, and cloudpickle stores a script's code without being asked.
_FKREPRO_AND_MAIN_SCRIPT = ("fkrepro", "__main__", "__mp_main__")
# What a relative import needs, or a search for a file beside the module.
_MODULE_LOCATION = ("__name__", "__package__", "__path__", "__file__")

# cloudpickle has one registry for the whole process.
_REGISTRY_LOCK = threading.Lock()


class UnknownCloudpickleError(FkreproError):
    """The installed cloudpickle rebuilds classes or functions in a way that we do not know."""


def dumps(value: object, visit: Visitor | None = None) -> bytes:
    """Return a pickle of ``value`` that holds the user's own code, and not just its name.

    A worker that imported that code would read the file, which may have been edited since. Only
    if a module holds something that cannot be pickled, such as a lock, is the code stored by name.
    ``visit`` is called with each object as it is pickled.
    """
    modules = own_modules()
    try:
        with _registered_by_value(modules):
            with_code = _pickle(value, modules.values(), visit)
        pickle.loads(with_code)  # some objects fail only as they load
    except UnknownCloudpickleError:
        raise
    except Exception:
        return _pickle(value, (), visit)
    return with_code


def holds_instance(value: object, classes: tuple[type, ...]) -> bool:
    """Return whether an instance of ``classes`` is reached when ``value`` is pickled.

    That covers its attributes at any depth, and the globals and closures of the user's functions.
    """
    types_seen: set[type] = set()
    dumps(value, visit=lambda part: types_seen.add(type(part)))
    return any(issubclass(seen, classes) for seen in types_seen)


def own_modules() -> dict[str, ModuleType]:
    """Return, by name, the loaded modules that the user wrote and may be editing.

    A module counts if no loaded module of its package is compiled or installed. fkrepro and the
    main script are left out.
    """
    excluded_packages = set(_FKREPRO_AND_MAIN_SCRIPT)
    candidates = {}
    for name, module in sys.modules.copy().items():
        package = _package_of(name)
        if package in excluded_packages:
            continue
        file = _file_of(module)
        if file is None:
            continue
        if file.endswith(".py") and not _is_installed(file):
            candidates[name] = module
        else:  # one such module rules out its whole package, even the modules seen earlier
            excluded_packages.add(package)
    return {
        name: module
        for name, module in candidates.items()
        if _package_of(name) not in excluded_packages
    }


def _package_of(module_name: str) -> str:
    """Return the name of the top-level package of a module."""
    return module_name.partition(".")[0]


def _file_of(module: object) -> str | None:
    """Return the path of a module's file, if it has one, without making a lazy module load."""
    if not isinstance(module, ModuleType):
        return None
    # A lazy module loads on any ordinary access to an attribute.
    file = object.__getattribute__(module, "__dict__").get("__file__")
    return file if isinstance(file, str) else None


def _is_installed(file: str) -> bool:
    """Return whether a file belongs to Python's own library, or to an installed package."""
    path = os.path.normcase(file)  # Windows spells one folder as Lib and as lib
    separator = os.path.sep
    if any(f"{separator}{name}{separator}" in path for name in _PACKAGE_FOLDER_NAMES):
        return True
    folders = (os.path.normcase(folder).rstrip(separator) for folder in _INSTALLATION_FOLDERS)
    return any(path.startswith(folder + separator) for folder in folders)


@contextmanager
def _registered_by_value(modules: Mapping[str, ModuleType]) -> Iterator[None]:
    """Make cloudpickle store the code of these modules, within the block only."""
    with _REGISTRY_LOCK:
        registered_by_user = cloudpickle.list_registry_pickle_by_value()
        # cloudpickle knows a module by its own name, so an alias in sys.modules is left out.
        added = {
            module
            for name, module in modules.items()
            if module.__name__ == name and name not in registered_by_user
        }
        for module in added:
            cloudpickle.register_pickle_by_value(module)
        try:
            yield
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)


def _pickle(value: object, modules: Iterable[ModuleType], visit: Visitor | None) -> bytes:
    """Return the pickle of ``value``, which holds the code of ``modules`` and not only their names.

    ``visit``, if it is given, is called with each object as it is pickled.
    """
    file = io.BytesIO()
    _Pickler(file, modules, visit).dump(value)
    return file.getvalue()


@dataclass(frozen=True, eq=False)
class _CallOnLoad:
    """A placeholder that loads as ``function(*arguments)``, called once however often it occurs."""

    function: Callable[..., object]
    arguments: tuple[object, ...]

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        """Tell pickle to load this object as the result of ``function(*arguments)``."""
        return self.function, self.arguments


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """cloudpickle's pickler, with two changes for code that it stores by value.

    cloudpickle gives each class a tracking id. A process that knows the id loads the pickle into
    its existing class, whose methods see frozen globals from then on. We drop the id.

    cloudpickle gives a module and that module's functions separate globals, so that a function
    does not see ``module.NAME = value``. We let them share one empty module, which each fills.

    Both changes rest on private parts of cloudpickle, so pyproject.toml bounds its version.
    """

    def __init__(
        self, file: io.BytesIO, modules: Iterable[ModuleType], visit: Visitor | None
    ) -> None:
        """Prepare to pickle into ``file``, and to call ``visit`` with each object on the way.

        ``modules`` are those whose code goes into the pickle. Each gets a placeholder, which loads
        as an empty module. `reducer_override` makes that the globals of the module's functions.
        """
        super().__init__(file)
        self._visit = visit
        # The key is the id of a module's globals, since a function knows those, but not its module.
        self._placeholders = {id(vars(module)): _blank_on_load(module) for module in modules}

    def reducer_override(self, value: object) -> Reduction:
        """Return how to rebuild ``value`` on loading, or ``NotImplemented`` for the usual way.

        pickle calls this for each object. We return cloudpickle's answer, with two changes for code
        that is stored by value. A module and its functions share one dictionary of globals, that of
        the module's placeholder. A class loads as a new class, even where the original exists.
        """
        if self._visit is not None:
            self._visit(value)
        if isinstance(value, ModuleType) and id(vars(value)) in self._placeholders:
            placeholder = self._placeholders[id(vars(value))]
            contents = {**vars(value), "__builtins__": builtins}
            # The module must load as its placeholder, filled with these contents. pickle wants
            # (function, arguments, state), so we give a function that only returns the placeholder.
            return itemgetter(0), ([placeholder],), contents
        reduction = super().reducer_override(value)
        if not _has_state(reduction):  # only the name of value goes into the pickle
            return reduction
        if isinstance(value, type):  # with a tracker id, loading would reuse the existing class
            return _with_argument(reduction, "class_tracker_id", None)
        if isinstance(value, FunctionType) and id(value.__globals__) in self._placeholders:
            placeholder = self._placeholders[id(value.__globals__)]
            globals_of_placeholder = _CallOnLoad(vars, (placeholder,))
            return _with_argument(reduction, "globals", globals_of_placeholder)
        return reduction


def _has_state(reduction: Reduction) -> bool:
    """Return whether a ``reduction`` has a third entry, the state, as code stored by value does.

    A reduction is what ``__reduce__`` returns: a constructor, its arguments, and perhaps a state.
    """
    return reduction is not NotImplemented and len(reduction) > 2


def _with_argument(reduction: Reduction, name: str, value: object) -> Reduction:
    """Return cloudpickle's ``reduction``, with the constructor's argument ``name`` replaced.

    A reduction is what ``__reduce__`` returns: a constructor, its arguments, and perhaps a state.
    Raise if the installed cloudpickle passes no argument of that name.
    """
    constructor, arguments, *state = reduction
    names = _parameter_names(constructor)
    if name not in names[: len(arguments)]:
        raise UnknownCloudpickleError(
            f"fkrepro cannot work with cloudpickle {cloudpickle.__version__}, which stores code "
            "in a new way. Run pip check, and install a version that fkrepro asks for."
        )
    changed = list(arguments)
    changed[names.index(name)] = value
    return constructor, tuple(changed), *state


@cache
def _parameter_names(function: Callable[..., object]) -> tuple[str, ...]:
    """Return the names of a function's parameters, in order."""
    return tuple(inspect.signature(function).parameters)


def _blank_on_load(module: ModuleType) -> _CallOnLoad:
    """Return an object that unpickles as an empty module with the name and path of ``module``."""
    location = {key: vars(module)[key] for key in _MODULE_LOCATION if key in vars(module)}
    return _CallOnLoad(_blank_module, (location,))


def _blank_module(location: dict[str, Any]) -> ModuleType:
    """Return a new, empty module with the attributes in ``location``, such as ``__name__``.

    Saved pickles refer to this function by its name, so it must not be renamed or moved.
    """
    module = ModuleType(location["__name__"])
    vars(module).update(location)
    return module
