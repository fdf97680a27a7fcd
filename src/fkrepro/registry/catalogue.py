"""Builds estimators, bases, problems and ground truths by name."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, cast

from fkrepro.core.estimator import Estimator
from fkrepro.core.fitting.basis import Basis
from fkrepro.core.interfaces import GroundTruth
from fkrepro.core.problem import Problem
from fkrepro.files import require_path
from fkrepro.registry.loose_files import read_plugin
from fkrepro.registry.plugins import Registry
from fkrepro.registry.schema import Choice, is_by_name

_default: Registry | None = None
_of_command: ContextVar[Registry | None] = ContextVar("plugins", default=None)


def default_registry() -> Registry:
    """The built-in and installed plugins, and those of `load_plugin` or of the running command."""
    global _default
    if own := _of_command.get():
        return own
    _default = _default or Registry()
    return _default


@contextmanager
def using(registry: Registry) -> Iterator[None]:
    """Let names mean the plugins of a command, for as long as it runs."""
    token = _of_command.set(registry)
    try:
        yield
    finally:
        _of_command.reset(token)


def built(kind: str, given: Any) -> Any:
    """The estimator or basis that ``given`` names, or else ``given`` itself."""
    if not is_by_name(given):
        return given
    choice = Choice.of(kind, given)
    return default_registry().make(kind, choice.name, choice.options)


def load_plugin(path: str | os.PathLike[str]) -> None:
    """Make the estimators, bases, problems and ground truths of a Python file known by name.

    This is ``plugins=[path]`` for Python. Loading a file again replaces its earlier version,
    unless the new one is broken. The file travels to workers with their work.

    Args:
        path: A ``.py`` file with at least one `hookimpl`.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("mine.py").write_text('''
        ... import fkrepro as fk
        ... @fk.hookimpl
        ... def fkrepro_problems():
        ...     return {"short": lambda: fk.make_problem("cartpole_lqr", steps=5)}
        ... ''')
        >>> fk.load_plugin("mine.py")
        >>> fk.make_problem("short").steps
        5
    """
    global _default
    file = read_plugin(require_path(path))
    others = [other for other in default_registry().files if other.path != file.path]
    registry = Registry([*others, file])
    for entry in (entry for entry in registry.entries if entry.origin == file.path.name):
        registry.find(entry.kind, entry.name)  # refuses a name that is taken twice
    _default = registry


def make_estimator(name: str, /, **options: Any) -> Estimator:
    """Build a registered estimator.

    Args:
        name: Its name. ``fkrepro list`` shows the names and their options.
        **options: Those that differ from its defaults.

    Returns:
        An object whose ``targets(step)`` gives the regression targets Ŷᵢ.

    Example:
        >>> fk.make_estimator("taylor_noiseless").label
        'Taylor noiseless'
    """
    return cast(Estimator, default_registry().make("estimator", name, options))


def make_basis(name: str, /, **options: Any) -> Basis:
    """Build a registered basis.

    Args:
        name: Its name. ``fkrepro list`` shows the names and their options.
        **options: Those that differ from its defaults.

    Returns:
        The functions onto which `backward_pass` regresses.

    Example:
        >>> fk.make_basis("chebyshev", degree=2).size(4)
        15
    """
    return cast(Basis, default_registry().make("basis", name, options))


def make_problem(name: str, /, **options: Any) -> Problem:
    """Build a registered problem.

    Args:
        name: Its name. ``fkrepro list`` shows the names and their options.
        **options: Those that differ from its defaults.

    Returns:
        The `Problem`.

    Example:
        >>> fk.make_problem("cartpole_lqr", steps=50).steps
        50
    """
    return cast(Problem, default_registry().make("problem", name, options))


def ground_truth(problem: Problem) -> GroundTruth:
    """The optimal value and policy: a plugin's own, else Riccati's, else a grid solver's.

    Args:
        problem: The grid solver takes one state, or two if the problem has a ``domain``.

    Returns:
        An object with the methods ``value(i, x)`` and ``policy(i, x)``.

    Example:
        >>> problem = fk.make_problem("cartpole_lqr")
        >>> round(float(fk.ground_truth(problem).value(0, problem.x0)), 1)
        20.6
    """
    return default_registry().ground_truth(problem)
