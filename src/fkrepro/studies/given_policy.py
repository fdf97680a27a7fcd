"""Turns whatever a user passes to a study as a policy into a checked function ``(i, x) -> u``."""

import os
import re
import warnings
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, cast

from fkrepro import validation
from fkrepro.core.improvement import CheckedPolicy
from fkrepro.core.interfaces import Policy
from fkrepro.core.problem import Problem
from fkrepro.core.vetting.policy import vet_policy
from fkrepro.errors import FkreproError, describe, unknown_name
from fkrepro.files import read_bytes
from fkrepro.registry.loose_files import LooseFile
from fkrepro.results.provenance import digest, source_digest

if TYPE_CHECKING:
    from fkrepro.solvers import Solution

SOLVE = "solve"
"""The word that stands for the policy which `solve` finds."""


def policy_of(problem: Problem, source: object, key: str = "policy", seed: int = 0) -> Policy:
    """Return the policy that ``source`` stands for, after checking that it suits ``problem``.

    Args:
        problem: Where the policy will run.
        source: A function, a solution or a ground truth, the path of a saved solution,
            ``"FILE.py:NAME"``, or `SOLVE`.
        key: The argument's name, for messages.
        seed: The solver's seed, if ``source`` is `SOLVE`.
    """
    if isinstance(source, str) and source == SOLVE:
        source = solved(problem, seed)
    elif location := _script_and_name(source):
        path, name = location
        source = _load_from_script(key, path, name)
    elif isinstance(source, str | os.PathLike):
        from fkrepro.solvers import saved_as  # most studies need no solver

        source = saved_as(key, source, problem)
    if not callable(source):  # a solution or a ground truth has its policy as an attribute
        source = getattr(source, "policy", source)
    validation.function(key, source, "(i, x) -> u, or the result of solve or ground_truth")
    policy = cast(Policy, source)
    _warn_of_other_time_grid(problem, key, policy)
    vet_policy(problem, policy, name=key)
    return policy


def policy_file_record(source: str) -> dict[str, str]:
    """Return the name and digest of a saved policy, or of ``FILE.py:NAME``, for provenance.json.

    A Python file is hashed as a plugin's is, together with the modules that it has imported.
    """
    location = _script_and_name(source)
    if location is None:
        path = Path(source).expanduser()
        return {"file": path.name, "sha256": digest(read_bytes(path))}
    path, name = location
    return {"file": f"{path.name}:{name}", "sha256": source_digest(_load_script(path))}


def _script_and_name(source: object) -> tuple[Path, str] | None:
    """Split ``FILE.py:NAME`` into the file and the name. Return ``None`` for any other ``source``.

    For a bare ``FILE.py``, the name is ``policy``.
    """
    if not isinstance(source, str | os.PathLike):
        return None
    match = re.fullmatch(r"(?P<file>.+\.py)(?::(?P<name>\w+))?", os.fspath(source))
    if match is None:
        return None
    return Path(match["file"]).expanduser(), match["name"] or "policy"


def solved(problem: Problem, seed: int) -> "Solution":
    """Solve ``problem`` with the default settings, and return the solution.

    After Ctrl-C the solver returns its best policy so far. We raise again, to end the whole study.
    """
    from fkrepro.solvers import solve  # most studies need no solver

    solution = solve(problem, seed=seed)
    if solution.interrupted:
        raise KeyboardInterrupt
    return solution


def _load_script(path: Path) -> ModuleType:
    """Return the module of a user's Python file, which runs only once unless it is edited."""
    return LooseFile(path.resolve(), read_bytes(path)).load()


def _load_from_script(key: str, path: Path, name: str) -> object:
    """Run the Python file that the argument ``key`` gives, and return what it calls ``name``."""
    try:
        module = _load_script(path)
    except Exception as error:
        raise FkreproError(f"{key}={str(path)!r} cannot be loaded: {describe(error)}") from error
    if not hasattr(module, name):
        functions = [attribute for attribute, value in vars(module).items() if callable(value)]
        raise unknown_name(f"function in {path}:", name, functions, f"Write {key}=FILE.py:NAME.")
    return getattr(module, name)


def _warn_of_other_time_grid(problem: Problem, key: str, policy: Policy) -> None:
    """Warn if ``policy`` was made for a problem with another number of steps or another horizon.

    Other dynamics or costs are a fair test of robustness, but another grid is most often a slip.
    ``key`` is the argument that gave the policy, for the message.
    """
    if not isinstance(policy, CheckedPolicy):  # a user's plain function records no problem
        return
    made_for = policy.problem
    if made_for.steps != problem.steps or made_for.horizon != problem.horizon:
        warnings.warn(
            f"{key} was made for {made_for!r}, and is used step by step on {problem!r}. If that "
            "is meant, pass a function (i, x) -> u that chooses its step.",
            stacklevel=2,
        )
