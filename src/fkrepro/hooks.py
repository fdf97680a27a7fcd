"""The hooks that a plugin may implement. Its entry-point group is ``fkrepro``."""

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
    """``{name: factory}``. A factory takes its options as keywords."""


@hookspec
def fkrepro_bases() -> Mapping[str, Callable[..., Basis | Regressor]] | None:
    """``{name: factory}``. Sweeps set the size of a basis through its option ``degree``."""


@hookspec
def fkrepro_problems() -> Mapping[str, Callable[..., Problem]] | None:
    """``{name: factory}``. A factory takes its options as keywords."""


@hookspec(firstresult=True)
def fkrepro_ground_truth(problem: Problem) -> GroundTruth | None:
    """The optimal value and policy of ``problem``, or ``None`` to pass.

    The first answer wins: third parties are asked first, then Riccati, then the grid.
    """
