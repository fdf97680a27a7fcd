"""Value function estimators for Feynman-Kac FBSDEs: a replication of arXiv 2103.14246.

The public names are those in ``__all__`` and in `fkrepro.testing`. Other modules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fkrepro.core.accuracy import confidence_region
    from fkrepro.core.backward import backward_pass
    from fkrepro.core.hookspecs import hookimpl
    from fkrepro.core.improvement import hamiltonian_policy, taylor_q_policy
    from fkrepro.core.linear_quadratic import LinearQuadratic
    from fkrepro.core.paths import sample_paths
    from fkrepro.core.problem import Problem
    from fkrepro.core.step import Step
    from fkrepro.errors import FkreproError
    from fkrepro.registry.catalogue import ground_truth, make_basis, make_estimator, make_problem
    from fkrepro.solvers.solve import load_solution, solve

__all__ = [
    "FkreproError",
    "LinearQuadratic",
    "Problem",
    "Step",
    "backward_pass",
    "confidence_region",
    "ground_truth",
    "hamiltonian_policy",
    "hookimpl",
    "load_solution",
    "make_basis",
    "make_estimator",
    "make_problem",
    "sample_paths",
    "solve",
    "taylor_q_policy",
]

# Names load on first use, so that `fkrepro --help` does not wait for NumPy.
_HOMES = {
    "FkreproError": "errors",
    "LinearQuadratic": "core.linear_quadratic",
    "Problem": "core.problem",
    "Step": "core.step",
    "backward_pass": "core.backward",
    "confidence_region": "core.accuracy",
    "ground_truth": "registry.catalogue",
    "hamiltonian_policy": "core.improvement",
    "hookimpl": "core.hookspecs",
    "load_solution": "solvers.solve",
    "make_basis": "registry.catalogue",
    "make_estimator": "registry.catalogue",
    "make_problem": "registry.catalogue",
    "sample_paths": "core.paths",
    "solve": "solvers.solve",
    "taylor_q_policy": "core.improvement",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("fkrepro")
    if name not in _HOMES:
        raise AttributeError(f"module 'fkrepro' has no attribute {name!r}")
    return getattr(import_module(f"fkrepro.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
