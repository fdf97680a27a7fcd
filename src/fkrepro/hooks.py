"""The four hooks through which a plugin adds estimators, bases, problems and ground truths.

A plugin is a module that defines some of these functions and marks each with `hookimpl`. The
built-in ones in `fkrepro.plugins` do just the same. An installed package announces its plugin
in the entry-point group ``fkrepro``, and a loose file is loaded with `fkrepro.load_plugin`.

A *factory* is a class or function. Its keyword arguments are the options that users may set.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import pluggy

from fkrepro.core.estimator import AnyEstimator
from fkrepro.core.fitting.basis import Basis, Regressor
from fkrepro.core.interfaces import GroundTruth
from fkrepro.core.problem import Problem

hookspec = pluggy.HookspecMarker("fkrepro")
hookimpl = pluggy.HookimplMarker("fkrepro")


@hookspec
def fkrepro_estimators() -> Mapping[str, Callable[..., AnyEstimator]] | None:
    """Return the plugin's estimators, as a mapping from each one's name to its factory."""


@hookspec
def fkrepro_bases() -> Mapping[str, Callable[..., Basis | Regressor]] | None:
    """Return the factories of the plugin's bases and regressors, by name.

    A sweep sets the size of a basis through its option ``degree``.
    """


@hookspec
def fkrepro_problems() -> Mapping[str, Callable[..., Problem]] | None:
    """Return the factories of the plugin's problems, by name."""


@hookspec(firstresult=True)
def fkrepro_ground_truth(problem: Problem) -> GroundTruth | None:
    """Return the optimal value and policy of ``problem``, or ``None`` if they are not known.

    The first answer wins, and users' plugins are asked before the built-in ones. A hook that is
    marked with ``wrapper=True`` receives that answer from its ``yield``, and may replace it.
    """
