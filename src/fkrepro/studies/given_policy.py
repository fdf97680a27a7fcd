"""The policy that a user hands to a study."""

import os
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fkrepro import validation
from fkrepro.core.improvement import CheckedPolicy
from fkrepro.core.interfaces import Policy
from fkrepro.core.problem import Problem
from fkrepro.core.vetting.policy import vet_policy
from fkrepro.errors import FkreproError, describe, unknown_name
from fkrepro.files import read_bytes
from fkrepro.registry.loose_files import LooseFile

if TYPE_CHECKING:
    from fkrepro.solvers import Solution

SOLVE = "solve"
"""Stands for the policy that `solve` finds."""


def policy_of(problem: Problem, given: Any, key: str = "policy", seed: int = 0) -> Policy:
    """From a function, a solution or ground truth, a saved solution, a Python file, or `SOLVE`."""
    if isinstance(given, str) and given == SOLVE:
        given = solved(problem, seed)
    elif written := written_in(given):
        given = _written(key, *written)
    elif isinstance(given, str | os.PathLike):
        from fkrepro.solvers import saved_as  # most studies need no solver

        given = saved_as(key, given, problem)
    policy: Policy = given if callable(given) else getattr(given, "policy", given)
    validation.function(key, policy, "(i, x) -> u, or the result of solve or ground_truth")
    _warn_of_other_times(problem, key, policy)
    vet_policy(problem, policy, name=key)
    return policy


def written_in(given: object) -> tuple[Path, str] | None:
    """The file and the name in ``FILE.py:NAME``. Without a name, it is ``policy``."""
    text = os.fspath(given) if isinstance(given, str | os.PathLike) else ""
    found = re.fullmatch(r"(.+\.py)(?::(\w+))?", text)
    return found and (Path(found[1]).expanduser(), found[2] or "policy")


def _written(key: str, path: Path, name: str) -> Any:
    try:
        module = LooseFile(path.resolve(), read_bytes(path)).load()
    except Exception as error:
        raise FkreproError(f"{key}={str(path)!r} cannot be loaded: {describe(error)}") from error
    if not hasattr(module, name):
        functions = [own for own, found in vars(module).items() if callable(found)]
        raise unknown_name(f"function in {path}:", name, functions, f"Write {key}=FILE.py:NAME.")
    return getattr(module, name)


def solved(problem: Problem, seed: int) -> "Solution":
    """Ctrl-C ends the whole study here, and not just the search."""
    from fkrepro.solvers import solve

    solution = solve(problem, seed=seed)
    if solution.interrupted:
        raise KeyboardInterrupt
    return solution


def _warn_of_other_times(problem: Problem, key: str, policy: Policy) -> None:
    """Other dynamics or costs are a fair test of robustness. Another clock is most often a slip."""
    if not isinstance(policy, CheckedPolicy):
        return
    made_for = policy.problem
    if (made_for.steps, made_for.horizon) != (problem.steps, problem.horizon):
        warnings.warn(
            f"{key} was made for {made_for!r}, and is used step by step on {problem!r}. If that "
            "is meant, pass a function (i, x) -> u that chooses its step.",
            stacklevel=2,
        )
