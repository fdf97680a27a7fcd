"""The result of a solver, and its way to and from a file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fkrepro.core.fitting.basis import Basis
from fkrepro.core.fitting.space import Space
from fkrepro.core.fitting.value import ValueFunction
from fkrepro.core.improvement import CheckedPolicy
from fkrepro.core.interfaces import plain_signature
from fkrepro.core.probing.fingerprint import agree, problem_difference, problem_fingerprint
from fkrepro.core.problem import Problem
from fkrepro.core.rollout import SHOWN_PATHS, roll_out
from fkrepro.core.vetting.forgiving import Forgiving
from fkrepro.errors import FkreproError
from fkrepro.files import PathLike
from fkrepro.numerics.arrays import Array, spread_points
from fkrepro.policy_value import fitted_value
from fkrepro.registry.catalogue import default_registry, make_basis
from fkrepro.registry.problem_files import problem_of
from fkrepro.report.console import Printable
from fkrepro.report.text import html_table
from fkrepro.runtime import seeds
from fkrepro.runtime.process import one_blas_thread
from fkrepro.solvers.search import Iteration
from fkrepro.solvers.storage import damaged, decode, encode, read, space_of, version_of, write
from fkrepro.solvers.task import BasisLabel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Provenance:
    """What a file needs to recognise the basis, and the problem at some of its states."""

    basis: BasisLabel | None
    states: Array
    controls: Array


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Printable):
    """The best policy that a solver found.

    Attributes:
        policy: ``(i, x) -> u`` for states ``(..., n)``.
        cost: The mean cost on fresh rollouts, which had no part in choosing the policy.
        standard_error: The standard error of ``cost``.
        history: ``(candidate, best)`` costs for each iteration, on the rollouts that chose.
        initial_cost: The cost of the first policy on those same rollouts. Compare it with
            ``history``, and not with ``cost``.
        method: The method's name.
        interrupted: Whether Ctrl-C ended the search.
        phases: The part of the method that made each candidate of ``history``.

    Example:
        >>> problem = fk.make_problem("cartpole_lqr", steps=10, horizon=0.2)
        >>> fk.solve(problem, rollouts=100).phases
        ('plan',)
    """

    policy: CheckedPolicy
    cost: float
    standard_error: float
    history: tuple[Iteration, ...]
    initial_cost: float
    method: str
    interrupted: bool
    _provenance: Provenance
    phases: tuple[str, ...] = ()
    _gain_error: float | None = None  # files of earlier releases have neither this nor the next
    _ending: str | None = None

    def __repr__(self) -> str:
        return f"<Solution: {'; '.join(f'{key} {text}' for key, text in self._summary().items())}>"

    def _repr_html_(self) -> str:
        return html_table([], list(self._summary().items()))

    def _summary(self) -> dict[str, str]:
        """The first policy was measured on other rollouts than ``cost``, so they stay apart."""
        best = self.history[-1].best if self.history else self.initial_cost
        search = f"from {self.initial_cost:.6g} to {best:.6g} on its own rollouts"
        if self._gain_error is not None:
            search += f", a gain of {self.initial_cost - best:.3g} ± {self._gain_error:.2g} (95%)"
        ending = "interrupted" if self.interrupted else self._ending
        return {
            "cost": f"{self.cost:.6g} ± {self.standard_error:.2g} on fresh rollouts",
            "method": f"{self.method}, {ending}" if ending else self.method,
            "search": search,
        }

    @cached_property
    def value(self) -> ValueFunction:
        """``value(i, x)`` is the policy's expected cost from step i on, near its own paths.

        The first use fits it with the paper's Taylor estimators, which takes a few seconds.
        """
        with one_blas_thread():
            return fitted_value(self.policy.problem, self.policy, seed=0)

    def plot(
        self,
        states: Sequence[int] | None = None,
        controls: Sequence[int] | None = None,
        *,
        state_names: Sequence[str] | None = None,
        control_names: Sequence[str] | None = None,
        policy_names: Sequence[str] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """The policy's states and controls over time. The arguments are those of `Evaluation.plot`.

        Returns:
            A matplotlib figure.
        """
        from fkrepro.report import rollouts  # matplotlib is slow to import

        problem, seed = self.policy.problem, seeds.derive_seed(0, "shown")
        paths = roll_out(problem, self.policy, SHOWN_PATHS, seed, keep=SHOWN_PATHS)
        shown = rollouts.chosen_quantities(problem, states, controls, state_names, control_names)
        policies = {"policy": rollouts.PolicyPaths(paths, self.cost, self.standard_error)}
        return rollouts.draw_rollouts(problem, policies, shown, policy_names, ax)

    def solves(self, problem: Problem) -> bool:
        """Whether ``problem`` computes what the solved one does, along the solution's paths."""
        x, u = self._provenance.states, self._provenance.controls
        marks = problem_fingerprint(self.policy.problem, x, u)
        return not problem_difference(problem, x, u, marks)

    def save(self, path: PathLike) -> None:
        """Write a ``.npz`` file for `fkrepro.load_solution`, whole or not at all."""
        problem, rule, source = self.policy.problem, self.policy.rule, self._provenance
        kind, arrays = encode(rule)
        marks = problem_fingerprint(problem, source.states, source.controls)
        stored = {
            "costs": np.array([self.cost, self.standard_error, self.initial_cost]),
            "history": np.array(self.history).reshape(-1, 2),
            **{f"policy.{name}": array for name, array in arrays.items()},
            "problem.states": source.states,
            "problem.controls": source.controls,
            **{f"problem.{name}": array for name, array in marks.items()},
        }
        if (space := space_of(rule)) is not None:
            stored["basis.points"] = z = spread_points(4, space.dim)
            stored["basis.features"] = space.tabulate(z).T
        header = {
            "method": self.method,
            "interrupted": self.interrupted,
            "policy": kind,
            "basis": source.basis,
            "phases": self.phases,
            "gain_error": self._gain_error,
            "ending": self._ending,
        }
        write(path, header, stored, version_of(kind))


plain_signature(Solution.__init__)


def load_solution(path: PathLike, problem: Problem, *, basis: Basis | None = None) -> Solution:
    """The solution of ``problem`` that ``solution.save(path)`` wrote, with the same controls.

    A file holds no code. So if the solver's basis is not from an installed plugin, pass it again.

    Args:
        path: The file.
        problem: The problem that was solved. Any other is refused.
        basis: The basis, if it is not registered.

    Returns:
        The solution, as it was saved.

    Example:
        >>> problem = fk.make_problem("cartpole_lqr", steps=10, horizon=0.2)
        >>> fk.solve(problem, rollouts=1000).save("policy.npz")
        >>> fk.load_solution("policy.npz", problem).method
        'guarded'
    """
    problem = problem_of(problem)
    header, stored = read(path)
    try:
        source = Provenance(header["basis"], stored["problem.states"], stored["problem.controls"])
        marks = _group(stored, "problem")
        if difference := problem_difference(problem, source.states, source.controls, marks):
            raise FkreproError(
                f"path={str(path)!r} holds the solution of a different problem than {problem!r}: "
                f"{difference}. Pass the problem that was solved, with the same options."
            )
        space = None
        if source.basis is not None:
            basis = _installed(path, source.basis) if basis is None else basis
            space = Space(basis, problem.state_dim, problem=Forgiving(problem))
            _require_same_basis(path, space, source.basis, _group(stored, "basis"))
        rule = decode(header["policy"], _group(stored, "policy"), problem, space)
        policy = CheckedPolicy(problem, rule)
        policy(problem.steps - 1, source.states[-2])  # fails here, not later, on missing rows
        cost, error, initial = stored["costs"].tolist()
        history = tuple(Iteration(*row) for row in stored["history"].tolist())
        method, interrupted = header["method"], header["interrupted"]
        phases = tuple(header.get("phases", [method] * len(history)))
        went = phases, header.get("gain_error"), header.get("ending")
        return Solution(policy, cost, error, history, initial, method, interrupted, source, *went)
    except FkreproError:
        raise
    except (LookupError, TypeError, ValueError) as cause:
        raise damaged(path, cause) from cause


def saved_as(key: str, path: PathLike, problem: Problem) -> Solution:
    """`load_solution` for a file that was given as the argument ``key``, which an error names."""
    try:
        return load_solution(path, problem)
    except FkreproError as error:
        raise FkreproError(f"{key}={str(path)!r} cannot be used: {error}") from error


def _installed(path: PathLike, label: BasisLabel) -> Basis:
    if not any(e.kind == "basis" and e.name == label["name"] for e in default_registry().entries):
        raise FkreproError(
            f"path={str(path)!r} was solved with the basis {label['class']}, which no "
            "installed plugin provides. Pass it again: load_solution(path, problem, basis=...)."
        )
    return make_basis(label["name"], **label["options"])


def _require_same_basis(
    path: PathLike, space: Space, label: BasisLabel, marks: Mapping[str, Array]
) -> None:
    if not agree(space.tabulate(marks["points"]).T, marks["features"]):
        raise FkreproError(
            f"path={str(path)!r} was solved with a different basis: a {label['class']} of "
            f"{marks['features'].shape[-1]} functions. Pass that one as basis=."
        )


def _group(stored: Mapping[str, Array], group: str) -> dict[str, Array]:
    prefix = f"{group}."
    return {k.removeprefix(prefix): array for k, array in stored.items() if k.startswith(prefix)}
