"""`solve` and `load_solution`: the methods, with bases chosen by name."""

from typing import Any

from fkrepro.core.fitting.space import Space
from fkrepro.core.interfaces import Basis
from fkrepro.core.problem import Problem, require_problem
from fkrepro.errors import FkreproError, unknown_name
from fkrepro.numerics import validation
from fkrepro.registry.catalogue import Registry, default_registry
from fkrepro.solvers import solution
from fkrepro.solvers.methods import METHODS, run_method
from fkrepro.solvers.solution import BasisLabel, Solution
from fkrepro.solvers.storage.archive import PathLike
from fkrepro.solvers.task import Task

_ITERATIONS = 25
_ROLLOUTS = 20_000
_DEGREES = (2, 3, 4, 6, 8, 12)
_MOST_FUNCTIONS = 90


def solve(
    problem: Problem,
    *,
    method: str = "guarded",
    seed: int = 0,
    iterations: int | None = None,
    basis: Basis | str | None = None,
    rollouts: int = _ROLLOUTS,
    progress: bool = True,
) -> Solution:
    """Search for the policy of least expected cost. Ctrl-C keeps the best one so far.

    Args:
        problem: The dynamics and costs.
        method: ``"guarded"``, or the paper's ``"plain"`` iteration or ``"two_phase"`` proposal.
        seed: Fixes the result.
        iterations: The most candidates to try, 25 by default. The search stops sooner when
            they no longer gain.
        basis: A registered name, whose degree the solver chooses, or a basis to use as it is.
            The default is ``"chebyshev"``.
        rollouts: How many fresh paths measure the reported cost.
        progress: Whether to show a progress bar on a terminal.
    """
    return solve_with(
        default_registry(), problem, method, seed, iterations, basis, rollouts, progress
    )


def solve_with(
    names: Registry,
    problem: Problem,
    method: str,
    seed: int,
    iterations: int | None,
    basis: Basis | str | None,
    rollouts: int = _ROLLOUTS,
    progress: bool = True,
) -> Solution:
    """`solve` with the plugins of ``names``, which a command may have loaded from files."""
    require_problem(problem)
    if not isinstance(method, str) or method not in METHODS:
        raise unknown_name("method", method, METHODS)
    seed = validation.count("seed", seed, minimum=0)
    budget = _ITERATIONS if iterations is None else validation.count("iterations", iterations)
    rollouts = validation.count("rollouts", rollouts, minimum=2)
    basis = "chebyshev" if basis is None else basis
    if isinstance(basis, str):
        labelled = _bases_by_size(names, basis, problem.state_dim, method)
    else:
        labelled = [(basis, _label_of(names, basis))]
    spaces = [Space(sized, problem.state_dim) for sized, _ in labelled]
    estimator = names.make("estimator", "taylor_noiseless", {})
    task = Task(problem, spaces, estimator, seed, budget, rollouts)
    labels = {id(sized): label for sized, label in labelled}
    return run_method(method, task, progress, lambda sized: labels[id(sized)])


def load_solution(path: PathLike, problem: Problem, *, basis: Basis | None = None) -> Solution:
    """The solution of ``problem`` that ``solution.save(path)`` wrote, with the same controls.

    A file holds no code. So if the solver's basis is not from an installed plugin, pass it again.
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

    return solution.load(path, problem, find_basis)


def _bases_by_size(
    names: Registry, name: str, dim: int, method: str
) -> list[tuple[Basis, BasisLabel]]:
    """The sizes of a basis that a method uses, smallest first. The paper's methods use one."""
    entry = names.find("basis", name)
    degrees = _DEGREES if method == "guarded" else (4 if dim <= 2 else 2,)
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
            if all(isinstance(value, int | float | str) for value in options.values()):
                return _label(basis, entry.name, options)
    return _label(basis, None, {})


def _label(basis: Basis, name: str | None, options: dict[str, Any]) -> BasisLabel:
    return {"name": name, "options": options, "class": type(basis).__name__}
