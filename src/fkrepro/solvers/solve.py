"""`solve` and `load_solution`: the methods, with bases chosen by name."""

from __future__ import annotations

from copy import copy
from typing import Any

from fkrepro import validation
from fkrepro.core.control.forgiving import Forgiving
from fkrepro.core.estimator_run import require_estimator
from fkrepro.core.fitting.space import Space
from fkrepro.core.interfaces import Basis, Policy, plain_signature
from fkrepro.core.problem import Problem
from fkrepro.core.step import Estimator
from fkrepro.core.vetting.problem import require_problem
from fkrepro.errors import FkreproError
from fkrepro.registry.catalogue import Registry, default_registry
from fkrepro.solvers import solution
from fkrepro.solvers.guarded.method import POLYNOMIAL_STATES
from fkrepro.solvers.initial import initial_rule
from fkrepro.solvers.methods import METHODS, run_method
from fkrepro.solvers.pinned import restricted, without_pinned
from fkrepro.solvers.solution import BasisLabel, Solution
from fkrepro.solvers.storage.archive import PathLike
from fkrepro.solvers.storage.encoding import space_of
from fkrepro.solvers.task import Task

_ITERATIONS = 25
_ROLLOUTS = 20_000
_DEGREES = (2, 3, 4, 6, 8, 12)
_MOST_FUNCTIONS = 90


@plain_signature
def solve(
    problem: Problem,
    *,
    method: str = "guarded",
    seed: int = 0,
    iterations: int | None = None,
    basis: Basis | str | None = None,
    rollouts: int = _ROLLOUTS,
    progress: bool = True,
    initial: Policy | Solution | None = None,
    estimator: Estimator | str | None = None,
) -> Solution:
    """Search for the policy of least expected cost. Ctrl-C keeps the best one so far.

    Args:
        problem: The dynamics and costs.
        method: ``"guarded"``, or the paper's ``"plain"`` iteration or ``"two_phase"`` proposal.
        seed: Fixes the result on one machine. The solver never reads the clock.
        iterations: The most candidates to try, 25 by default. The search stops sooner when
            they no longer gain.
        basis: A registered name, whose degree the solver chooses, or a basis to use as it is.
            By default ``guarded`` chooses among splines and polynomials, and the others use
            ``"chebyshev"``.
        rollouts: How many fresh paths measure the reported cost.
        progress: Whether to show progress on a terminal.
        initial: A policy ``(i, x) -> u`` or an earlier solution to start from. The result costs
            no more than it, both on the rollouts that choose and on the fresh ones.
        estimator: For ``plain`` and ``two_phase``: a name or an estimator. The default is
            ``"taylor_noiseless"``.

    Returns:
        The best policy, with its cost and how the search went.

    Example:
        >>> problem = fk.make_problem("cartpole_lqr", steps=10, horizon=0.2)
        >>> solution = fk.solve(problem, rollouts=1000)
        >>> optimal = fk.ground_truth(problem).policy
        >>> np.allclose(solution.policy(0, problem.x0), optimal(0, problem.x0), rtol=1e-4)
        True
    """
    options = (rollouts, progress, initial, estimator)
    return solve_with(default_registry(), problem, method, seed, iterations, basis, *options)


def solve_with(
    names: Registry,
    problem: Problem,
    method: str,
    seed: int,
    iterations: int | None,
    basis: Basis | str | None,
    rollouts: int = _ROLLOUTS,
    progress: bool = True,
    initial: Policy | Solution | None = None,
    estimator: Estimator | str | None = None,
) -> Solution:
    """`solve` with the plugins of ``names``, which a command may have loaded from files."""
    require_problem(problem)
    problem = copy(problem)  # the solution keeps it, and the user may yet change theirs
    validation.one_of("method", method, METHODS)
    own_basis = basis is not None and not (isinstance(basis, str) and basis == "chebyshev")
    basis = "chebyshev" if basis is None else basis
    if isinstance(basis, str):
        labelled = _bases_by_size(names, basis, problem.state_dim, method, own_basis)
    else:
        labelled = [(basis, _label_of(names, basis))]
    part = without_pinned(problem)
    task = Task(
        part,
        spaces=[
            Space(sized, problem.state_dim, problem=Forgiving(problem)) for sized, _ in labelled
        ],
        own_basis=own_basis,
        estimator=_estimator(names, estimator, method),
        initial=None if initial is None else restricted(part, initial_rule(problem, initial)),
        seed=validation.count("seed", seed, minimum=0),
        iterations=_ITERATIONS
        if iterations is None
        else validation.count("iterations", iterations),
        rollouts=validation.count("rollouts", rollouts, minimum=2),
    )
    labels = {id(sized): label for sized, label in labelled}
    if isinstance(initial, Solution) and (space := space_of(initial.policy.rule)):
        labels[id(space.basis)] = initial._provenance.basis or {}
    return run_method(method, task, progress, lambda b: labels.get(id(b)) or _label_of(names, b))


def _estimator(names: Registry, estimator: Estimator | str | None, method: str) -> Estimator:
    if estimator is not None and method == "guarded":
        raise FkreproError(
            "estimator= has no effect on the method 'guarded', which calls none. Remove it, or "
            "choose method='plain' or 'two_phase'."
        )
    chosen: Any = "taylor_noiseless" if estimator is None else estimator
    built: Estimator = names.make("estimator", chosen, {}) if isinstance(chosen, str) else chosen
    require_estimator(built)
    return built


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
    require_problem(problem)

    def find_basis(label: BasisLabel) -> Basis:
        if basis is not None:
            return basis
        names = default_registry()
        if not any(e.kind == "basis" and e.name == label["name"] for e in names.entries):
            raise FkreproError(
                f"path={str(path)!r} was solved with the basis {label['class']}, which no "
                "installed plugin provides. Pass it again: load_solution(path, problem, basis=...)."
            )
        found: Basis = names.make("basis", label["name"], label["options"])
        return found

    return solution.load(path, copy(problem), find_basis)


def _bases_by_size(
    names: Registry, name: str, dim: int, method: str, own_basis: bool
) -> list[tuple[Basis, BasisLabel]]:
    """The sizes of a basis that a method uses, smallest first. The paper's methods use one."""
    entry = names.find("basis", name)
    degrees = _DEGREES if method == "guarded" else (4 if dim <= 2 else 2,)
    if method == "guarded" and not own_basis and dim > POLYNOMIAL_STATES:
        degrees = (1,)  # it will not use them, and quadratics would be too many to try
    sizes: list[tuple[Basis, BasisLabel]] = []
    for options in [{"degree": d} for d in degrees] if "degree" in entry.options else [{}]:
        sized = entry.build(options)
        if sizes and Space(sized, dim).size > _MOST_FUNCTIONS:
            break
        sizes.append((sized, _label(sized, name, options)))
    return sizes


def _label_of(names: Registry, basis: Basis) -> BasisLabel:
    """A name and options that rebuild ``basis``, if its attributes give its options away."""
    for entry in names.entries:
        if entry.kind == "basis" and entry.factory is type(basis):
            options = {key: getattr(basis, key, None) for key in entry.options}
            if all(isinstance(value, int | float | str | tuple) for value in options.values()):
                return _label(basis, entry.name, options)
    return _label(basis, None, {})


def _label(basis: Basis, name: str | None, options: dict[str, Any]) -> BasisLabel:
    return {"name": name, "options": options, "class": type(basis).__name__}
