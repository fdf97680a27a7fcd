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
from fkrepro.registry.active import active_registry
from fkrepro.registry.catalogue import make_basis
from fkrepro.registry.problem_files import problem_of
from fkrepro.report.console import Printable
from fkrepro.report.text import html_table
from fkrepro.runtime import seeds
from fkrepro.runtime.process import one_blas_thread
from fkrepro.solvers import archive
from fkrepro.solvers.bases import BasisLabel
from fkrepro.solvers.compat import with_current_keys
from fkrepro.solvers.search import Iteration
from fkrepro.solvers.storage import decode, encode, space_of, version_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A file holds the basis functions at this many points, which is enough to tell bases apart.
_BASIS_POINTS = 4


@dataclass(frozen=True, eq=False)
class FileRecord:
    """What a policy file needs in order to recognise its basis and its problem.

    Attributes:
        basis: How to build the policy's basis again, if it has one.
        states: The states ``(N + 1, paths, n)`` at which the problem's functions are stored.
        controls: The controls ``(N, paths, m)`` that go with them.
    """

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
    file_record: FileRecord
    phases: tuple[str, ...] = ()
    _gain_error: float | None = None
    _ending: str | None = None

    def __repr__(self) -> str:
        """Return the summary in one line."""
        summary = "; ".join(f"{key} {text}" for key, text in self.summary_lines().items())
        return f"<Solution: {summary}>"

    def _repr_html_(self) -> str:
        """Return the summary as an HTML table, which a notebook shows."""
        return html_table([], list(self.summary_lines().items()))  # with no header

    def summary_lines(self) -> dict[str, str]:
        """Return the lines of the printed summary, by their headings: cost, method and search.

        The cost comes from fresh rollouts. The line "search" gives the gain over the first policy,
        on the other rollouts that served to compare the candidates.
        """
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
        """Draw the policy's states and controls over time, as `Evaluation.plot` does.

        The arguments are those of that method.

        Returns:
            A matplotlib figure.
        """
        from fkrepro.report import rollouts  # matplotlib is slow to import

        problem = self.policy.problem
        seed = seeds.derive_seed(0, "shown")
        paths = roll_out(problem, self.policy, SHOWN_PATHS, seed, keep=SHOWN_PATHS)
        quantities = rollouts.chosen_quantities(
            problem, states, controls, state_names, control_names
        )
        policies = {"policy": rollouts.PolicyPaths(paths, self.cost, self.standard_error)}
        return rollouts.draw_rollouts(problem, policies, quantities, policy_names, ax)

    def solves(self, problem: Problem) -> bool:
        """Return whether this is a solution of ``problem``.

        That is so if its settings are those of the solved problem, and its functions give the same
        values along a few stored paths.
        """
        x = self.file_record.states
        u = self.file_record.controls
        fingerprint = problem_fingerprint(self.policy.problem, x, u)
        return not problem_difference(problem, x, u, fingerprint)

    def save(self, path: PathLike) -> None:
        """Write a ``.npz`` file for `fkrepro.load_solution`, whole or not at all.

        If the search was interrupted, an existing file at ``path`` is kept as ``NAME.1.bak``.
        """
        record = self.file_record
        kind, policy_arrays = encode(self.policy.rule)
        fingerprint = problem_fingerprint(self.policy.problem, record.states, record.controls)
        arrays = {
            "costs": np.array([self.cost, self.standard_error, self.initial_cost]),
            "history": np.array(self.history).reshape(-1, 2),  # two columns, even if it is empty
            **{f"policy.{name}": array for name, array in policy_arrays.items()},
            "problem.states": record.states,
            "problem.controls": record.controls,
            **{f"problem.{name}": array for name, array in fingerprint.items()},
        }
        space = space_of(self.policy.rule)
        if space is not None:
            points = spread_points(_BASIS_POINTS, space.dim)
            arrays["basis.points"] = points
            arrays["basis.features"] = space.tabulate(points).T
        header = {
            "method": self.method,
            "interrupted": self.interrupted,
            "policy": kind,
            "basis": record.basis,
            "phases": self.phases,
            "gain_error": self._gain_error,
            "ending": self._ending,
        }
        archive.write(path, header, arrays, version_of(kind))


plain_signature(Solution.__init__)


def load_solution(path: PathLike, problem: Problem, *, basis: Basis | None = None) -> Solution:
    """Load the solution of ``problem`` that ``solution.save(path)`` wrote, with the same controls.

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
    header, arrays = archive.read(path)
    try:
        header = with_current_keys(header, iterations=len(arrays["history"]))
        record = FileRecord(header["basis"], arrays["problem.states"], arrays["problem.controls"])
        _require_same_problem(path, problem, record, _with_prefix(arrays, "problem."))
        space = None
        if record.basis is not None:
            basis = _installed_basis(path, record.basis) if basis is None else basis
            space = Space(basis, problem.state_dim, problem=Forgiving(problem))
            _require_same_basis(path, space, record.basis, _with_prefix(arrays, "basis."))
        unchecked = decode(header["policy"], _with_prefix(arrays, "policy."), problem, space)
        policy = CheckedPolicy(problem, unchecked)
        last_step = problem.steps - 1
        # A trial call, so that a file whose arrays have too few steps fails here, and not in use.
        policy(last_step, record.states[last_step])
        cost, standard_error, initial_cost = arrays["costs"].tolist()
        return Solution(
            policy=policy,
            cost=cost,
            standard_error=standard_error,
            history=tuple(Iteration(*row) for row in arrays["history"].tolist()),
            initial_cost=initial_cost,
            method=header["method"],
            interrupted=header["interrupted"],
            file_record=record,
            phases=tuple(header["phases"]),
            _gain_error=header["gain_error"],
            _ending=header["ending"],
        )
    except FkreproError:
        raise
    except (LookupError, TypeError, ValueError) as cause:
        raise archive.damaged(path, cause) from cause


def saved_as(key: str, path: PathLike, problem: Problem) -> Solution:
    """Load the solution of ``problem`` from ``path``, which the user gave as the argument ``key``.

    This is `load_solution`, with an error that names that argument, such as ``initial=``.
    """
    try:
        return load_solution(path, problem)
    except FkreproError as error:
        raise FkreproError(f"{key}={str(path)!r} cannot be used: {error}") from error


def _require_same_problem(
    path: PathLike, problem: Problem, record: FileRecord, fingerprint: Mapping[str, Array]
) -> None:
    """Refuse a problem whose settings or functions differ from the file's ``fingerprint``."""
    difference = problem_difference(problem, record.states, record.controls, fingerprint)
    if difference:
        raise FkreproError(
            f"path={str(path)!r} holds the solution of a different problem than {problem!r}: "
            f"{difference}. Pass the problem that was solved, with the same options."
        )


def _installed_basis(path: PathLike, label: BasisLabel) -> Basis:
    """Build the basis that a file's ``label`` names, or refuse if no plugin provides it."""
    name = label["name"]
    installed = [entry.name for entry in active_registry().entries if entry.kind == "basis"]
    if name is None or name not in installed:
        raise FkreproError(
            f"path={str(path)!r} was solved with the basis {label['class']}, which no "
            "installed plugin provides. Pass it again: load_solution(path, problem, basis=...)."
        )
    return make_basis(name, **label["options"])


def _require_same_basis(
    path: PathLike, space: Space, label: BasisLabel, stored: Mapping[str, Array]
) -> None:
    """Refuse a basis whose functions differ from the ``stored`` features at the stored points."""
    if not agree(space.tabulate(stored["points"]).T, stored["features"]):
        raise FkreproError(
            f"path={str(path)!r} was solved with a different basis: a {label['class']} of "
            f"{stored['features'].shape[-1]} functions. Pass that one as basis=."
        )


def _with_prefix(arrays: Mapping[str, Array], prefix: str) -> dict[str, Array]:
    """Return the arrays whose names start with ``prefix``, under their names without it."""
    return {
        name.removeprefix(prefix): array
        for name, array in arrays.items()
        if name.startswith(prefix)
    }
