"""The public functions that load a plugin, and build objects and ground truths by name."""

import os
from typing import cast

from fkrepro.core.estimator import Estimator
from fkrepro.core.fitting.basis import Basis
from fkrepro.core.interfaces import GroundTruth
from fkrepro.core.problem import Problem
from fkrepro.files import require_path
from fkrepro.registry.active import activate, active_files, active_registry
from fkrepro.registry.entry import PluginObject
from fkrepro.registry.loose_files import read_plugin
from fkrepro.registry.plugins import Registry
from fkrepro.registry.schema import Choice, Value, is_by_name


def built(kind: str, candidate: object) -> PluginObject:
    """Build the estimator or basis (``kind``) that ``candidate`` names.

    ``candidate`` is a name, or a name with options. Any other object is returned as it is.
    """
    if not is_by_name(candidate):
        return candidate
    choice = Choice.of(kind, candidate)
    return active_registry().make(kind, choice.name, choice.options)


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
    file = read_plugin(require_path(path))
    other_files = [other for other in active_files() if other.path != file.path]
    registry = Registry([*other_files, file])
    for entry in registry.entries:
        if entry.origin == file.path.name:
            registry.find(entry.kind, entry.name)  # called only to raise if a name is taken twice
    activate(registry)


def make_estimator(name: str, /, **options: Value) -> Estimator:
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
    return cast(Estimator, active_registry().make("estimator", name, options))


def make_basis(name: str, /, **options: Value) -> Basis:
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
    return cast(Basis, active_registry().make("basis", name, options))


def make_problem(name: str, /, **options: Value) -> Problem:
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
    return cast(Problem, active_registry().make("problem", name, options))


def ground_truth(problem: Problem) -> GroundTruth:
    """Return the optimal value and policy: a plugin's own, else Riccati's, else a grid solver's.

    Args:
        problem: The grid solver takes one state, or two if the problem has a ``domain``.

    Returns:
        An object with the methods ``value(i, x)`` and ``policy(i, x)``.

    Example:
        >>> problem = fk.make_problem("cartpole_lqr")
        >>> round(float(fk.ground_truth(problem).value(0, problem.x0)), 1)
        20.6
    """
    return active_registry().ground_truth(problem)
