"""The result of a solver, and its way to and from a file."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fkrepro.core.control.checked_policy import CheckedPolicy
from fkrepro.core.control.forgiving import Forgiving
from fkrepro.core.fitting.space import Space
from fkrepro.core.interfaces import Basis, plain_signature
from fkrepro.core.problem import Problem
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array, spread_points
from fkrepro.solvers.search import Iteration
from fkrepro.solvers.storage import archive, encoding, fingerprint

BasisLabel = Mapping[str, Any]
"""``name``, which is ``None`` for a basis that is not registered, ``options`` and ``class``."""


@dataclass(frozen=True, eq=False)
class Provenance:
    """What a file needs to recognise the basis, and the problem at some of its states."""

    basis: BasisLabel | None
    states: Array
    controls: Array


@dataclass(frozen=True, eq=False)
class Solution:
    """The best policy that a solver found.

    Attributes:
        policy: ``(i, x) -> u`` for states ``(..., n)``.
        cost: The mean cost on fresh rollouts, which had no part in choosing the policy.
        standard_error: The standard error of ``cost``.
        history: ``(candidate, best)`` costs for each iteration, on the rollouts that chose.
        initial_cost: The cost of the first policy on those same rollouts.
        method: The method's name.
        interrupted: Whether Ctrl-C ended the search.
        phases: The part of the method that made each candidate of ``history``.
    """

    policy: CheckedPolicy = field(repr=False)
    cost: float
    standard_error: float
    history: tuple[Iteration, ...] = field(repr=False)
    initial_cost: float
    method: str
    interrupted: bool
    _provenance: Provenance = field(repr=False)
    phases: tuple[str, ...] = field(default=(), repr=False)

    def solves(self, problem: Problem) -> bool:
        """Whether ``problem`` computes what the solved one does, along the solution's paths."""
        x, u = self._provenance.states, self._provenance.controls
        marks = fingerprint.problem_fingerprint(self.policy.problem, x, u)
        return not fingerprint.problem_difference(problem, x, u, marks)

    def save(self, path: archive.PathLike) -> None:
        """Write a ``.npz`` file for `fkrepro.load_solution`, whole or not at all."""
        problem, rule, source = self.policy.problem, self.policy.rule, self._provenance
        kind, arrays = encoding.encode(rule)
        marks = fingerprint.problem_fingerprint(problem, source.states, source.controls)
        stored = {
            "costs": np.array([self.cost, self.standard_error, self.initial_cost]),
            "history": np.array(self.history).reshape(-1, 2),
            **{f"policy.{name}": array for name, array in arrays.items()},
            "problem.states": source.states,
            "problem.controls": source.controls,
            **{f"problem.{name}": array for name, array in marks.items()},
        }
        if (space := encoding.space_of(rule)) is not None:
            stored["basis.points"] = z = spread_points(4, space.dim)
            stored["basis.features"] = fingerprint.basis_fingerprint(space, z)
        header = {
            "method": self.method,
            "interrupted": self.interrupted,
            "policy": kind,
            "basis": source.basis,
            "phases": self.phases,
        }
        archive.write(path, header, stored, encoding.version_of(kind))


plain_signature(Solution.__init__)


def load(
    path: archive.PathLike, problem: Problem, find_basis: Callable[[BasisLabel], Basis]
) -> Solution:
    """The solution in ``path``, if it is one of ``problem``."""
    header, stored = archive.read(path)
    try:
        source = Provenance(header["basis"], stored["problem.states"], stored["problem.controls"])
        marks = _group(stored, "problem")
        if difference := fingerprint.problem_difference(
            problem, source.states, source.controls, marks
        ):
            raise FkreproError(
                f"path={str(path)!r} holds the solution of a different problem than {problem!r}: "
                f"{difference}. Pass the problem that was solved, with the same options."
            )
        space = None
        if source.basis is not None:
            space = Space(find_basis(source.basis), problem.state_dim, problem=Forgiving(problem))
            _require_same_basis(path, space, source.basis, _group(stored, "basis"))
        rule = encoding.decode(header["policy"], _group(stored, "policy"), problem, space)
        policy = CheckedPolicy(problem, rule)
        policy(problem.steps - 1, source.states[-2])  # fails here, not later, on missing rows
        cost, error, initial = stored["costs"].tolist()
        history = tuple(Iteration(*row) for row in stored["history"].tolist())
        method, interrupted = header["method"], header["interrupted"]
        phases = tuple(header.get("phases", [method] * len(history)))
        return Solution(policy, cost, error, history, initial, method, interrupted, source, phases)
    except FkreproError:
        raise
    except (LookupError, TypeError, ValueError) as cause:
        raise archive.damaged(path, cause) from cause


def _require_same_basis(
    path: archive.PathLike, space: Space, label: BasisLabel, marks: Mapping[str, Array]
) -> None:
    found = fingerprint.basis_fingerprint(space, marks["points"])
    if not fingerprint.agree(found, marks["features"]):
        raise FkreproError(
            f"path={str(path)!r} was solved with a different basis: a {label['class']} of "
            f"{marks['features'].shape[-1]} functions. Pass that one as basis=."
        )


def _group(stored: Mapping[str, Array], group: str) -> dict[str, Array]:
    prefix = f"{group}."
    return {k.removeprefix(prefix): array for k, array in stored.items() if k.startswith(prefix)}
