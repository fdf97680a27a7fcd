"""Finds the installed libraries that a user's code comes from, so that provenance can name them."""

import dis
import inspect
import sys
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from importlib import metadata
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType

from fkrepro.runtime.parts import parts_of
from fkrepro.runtime.pickling import own_modules

# Every record has the versions of these packages already.
_ALWAYS_ON_RECORD = frozenset(
    {"fkrepro", "hydra", "joblib", "matplotlib", "numpy", "omegaconf", "pluggy", "scipy"}
)


def library_versions(subjects: Iterable[object]) -> dict[str, str]:
    """Return the version of each library that ``subjects`` depend on, by its name on PyPI.

    A subject is an estimator, a model or a plugin. We find the modules that define it and the
    objects that it holds, and add the modules that those import. Python itself, fkrepro and
    fkrepro's own dependencies are left out.
    """
    defining_modules = {name for subject in subjects for name in _defining_modules(subject)}
    modules = _with_their_imports(defining_modules)
    packages = {name.partition(".")[0] for name in modules if _is_third_party(name)}
    libraries = {library for package in packages for library in _libraries_with(package)}
    return {library: metadata.version(library) for library in sorted(libraries)}


def _with_their_imports(module_names: set[str]) -> set[str]:
    """Return ``module_names`` together with the names of the modules that those import.

    If an imported module is the user's own, we add its imports too, and so on. We do not follow an
    imported library any further, and never search Python, fkrepro or fkrepro's dependencies.
    """
    users_modules = {"__main__", *own_modules()}
    modules = set(module_names)
    to_search = set(module_names)
    while to_search:
        name = to_search.pop()
        # The user's own modules count as third-party, and so are searched.
        if name not in sys.modules or not _is_third_party(name):
            continue
        # An import at the top of a module leaves an attribute there. One within a function does
        # not, and we look for those only in the user's code, since a library's are mostly optional.
        imported = set(_modules_of_attributes(sys.modules[name]))
        if name in users_modules:
            imported.update(_modules_imported_by(sys.modules[name]))
        newly_seen = imported - modules
        to_search |= newly_seen & users_modules
        modules |= newly_seen
    return modules


def _is_third_party(module_name: str) -> bool:
    """Return whether a module belongs neither to Python, nor to fkrepro or its dependencies."""
    package, _, _ = module_name.partition(".")
    return package not in _ALWAYS_ON_RECORD and package not in sys.stdlib_module_names


def _defining_modules(subject: object) -> Iterator[str]:
    """Yield the names of the modules whose code ``subject`` uses, or its own if it is a module.

    For ``subject`` and every object within it, those are the modules of its class and base classes,
    and of any function, class or module among its attributes.
    """
    if isinstance(subject, ModuleType):
        yield subject.__name__
        return
    for part in parts_of(subject):
        for cls in type(part.value).__mro__:
            yield str(cls.__module__)
        yield from _modules_of_attributes(part.value)


def _modules_of_attributes(holder: object) -> Iterator[str]:
    """Yield the module that each function, class or module among ``holder``'s attributes is from.

    The modules are given by their names. Other attributes are ignored.
    """
    for value in list(getattr(holder, "__dict__", {}).values()):
        # We avoid isinstance and getattr: they read an attribute, which makes a lazy module load.
        if issubclass(type(value), ModuleType):
            yield str(inspect.getattr_static(value, "__name__", ""))
        elif issubclass(type(value), type | FunctionType | BuiltinFunctionType):
            yield str(value.__module__)


def _modules_imported_by(module: ModuleType) -> Iterator[str]:
    """Yield the name of each module that a user's ``module`` imports, in its functions too.

    They are read from the bytecode, since an import in a function may run only on the workers.
    """
    try:
        # A file from plugins=[...] keeps the text with which it was loaded as __source__.
        source = vars(module).get("__source__") or inspect.getsource(module)
        codes = [compile(source, module.__name__, "exec")]
    except (OSError, TypeError, SyntaxError):  # a notebook has no file, and a file may be mid-edit
        codes = [function.__code__ for function in _functions_defined_in(module)]
    for code in codes:
        yield from _imports_in(code)


def _functions_defined_in(module: ModuleType) -> list[FunctionType]:
    """Return the functions of ``module`` and the methods of its classes, but no imported ones."""
    classes = [value for value in vars(module).values() if inspect.isclass(value)]
    members = [member for holder in (module, *classes) for member in vars(holder).values()]
    functions = filter(inspect.isfunction, members)
    return [function for function in functions if function.__globals__ is vars(module)]


def _imports_in(code: CodeType) -> Iterator[str]:
    """Yield the name of each module that ``code``, or a function within it, imports."""
    for instruction in dis.get_instructions(code):
        if instruction.opname == "IMPORT_NAME":
            yield instruction.argval
        elif isinstance(instruction.argval, CodeType):
            yield from _imports_in(instruction.argval)


def _libraries_with(package: str) -> list[str]:
    """Return the PyPI names of the installed libraries that provide a top-level ``package``.

    For example, "sklearn" gives ``["scikit-learn"]``.
    """
    libraries = _libraries_by_package(tuple(sys.path)).get(package, [])
    return [name for name in libraries if name]  # an install that was cut short may have no name


@cache
def _libraries_by_package(_search_path: tuple[str, ...]) -> Mapping[str, list[str]]:
    """Return, for each top-level package, the PyPI names of the installed libraries that have it.

    That is slow, so it is cached. The argument only renews the cache when ``sys.path`` changes.
    """
    return metadata.packages_distributions()
