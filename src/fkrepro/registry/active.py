"""The active registry, in which every name of an estimator, basis or problem is looked up.

It is the process's own, to which `fkrepro.load_plugin` adds, except within a block of `using`.
A command runs in such a block, and so does each piece of work on a worker.

A *loose file* is a plugin in a user's .py file, which is not installed. A worker needs only the
loose files to build the same registry, since it finds the other plugins for itself.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import takewhile

from fkrepro.registry.loose_files import LooseFile
from fkrepro.registry.plugins import Registry


@dataclass
class _Scope:
    """Some loose files, and their registry once something has needed it."""

    files: tuple[LooseFile, ...]
    registry: Registry | None = None
    quiet: bool = False


# All threads share the default, so they all see what `load_plugin` has added.
_PROCESS_SCOPE = _Scope(files=())
_scope = ContextVar("fkrepro_registry", default=_PROCESS_SCOPE)


def active_registry() -> Registry:
    """Return the registry that names refer to at present. The first call imports its plugins."""
    scope = _scope.get()
    if scope.registry is None:
        # The files run before the registry is built, since one may look up a name as it runs.
        for file in scope.files:
            load_file(file)
        scope.registry = Registry(scope.files, quiet=scope.quiet)
    return scope.registry


def active_files() -> tuple[LooseFile, ...]:
    """Return the user's plugin files in the active registry, which a worker needs to rebuild it."""
    return _scope.get().files


def activate(registry: Registry) -> None:
    """Make ``registry`` the active one, in which all names are looked up from now on.

    Within a block of `using`, the change ends with that block.
    """
    scope = _scope.get()
    scope.files = registry.files
    scope.registry = registry


@contextmanager
def using(plugins: Registry | Sequence[LooseFile]) -> Iterator[None]:
    """Make a registry the active one within this block, and restore the earlier one afterwards.

    ``plugins`` is that registry, or only the user's plugin files for it, as a worker gets them.
    From files, the registry is built when a name is first looked up. It then gives no warnings,
    since the process that sent the files has given them.
    """
    if isinstance(plugins, Registry):
        scope = _Scope(files=plugins.files, registry=plugins)
    else:
        scope = _Scope(files=tuple(plugins), quiet=True)
    token = _scope.set(scope)
    try:
        yield
    finally:
        _scope.reset(token)


def load_file(file: LooseFile) -> None:
    """Import a user's plugin file, with only the plugin files that come before it active.

    Its code may then look up their names, just as it could when the user first loaded it.
    """
    earlier_files = takewhile(lambda other: other.path != file.path, active_files())
    with using(list(earlier_files)):
        file.load()
