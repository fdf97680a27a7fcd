"""Which bases a study runs on."""

from collections.abc import Mapping, Sequence
from typing import Any

from fkrepro import validation
from fkrepro.core.fitting.space import basis_size
from fkrepro.core.interfaces import Basis
from fkrepro.core.linear_quadratic import LinearQuadratic
from fkrepro.core.problem import Problem
from fkrepro.errors import FkreproError
from fkrepro.registry.catalogue import built, default_registry
from fkrepro.registry.schema import Choice, is_by_name
from fkrepro.studies import arguments

# Up to here the quartics are at most 70 functions, so too few samples are the user's slip.
_ALWAYS_POLYNOMIALS = 4


def default_degree(problem: Problem) -> int:
    """The degree of a basis for which none is given."""
    return 2 if isinstance(problem, LinearQuadratic) else 4


def default_basis(problem: Problem, most_functions: int) -> Choice:
    """All polynomials of the default degree or, if those are too many, sums over the axes."""
    full = Choice("chebyshev", {"degree": default_degree(problem)})
    if problem.state_dim <= _ALWAYS_POLYNOMIALS:
        return full
    choices = [full, *(Choice("additive", {"degree": degree}) for degree in (4, 3, 2))]
    for choice in choices:
        if basis_size(built("basis", choice), problem.state_dim) <= most_functions:
            return choice
    return choices[-1]


def chosen_bases(
    problem: Problem, basis: Any, bases: Any, degrees: Any, samples: int
) -> list[tuple[str, Basis]]:
    """What each basis is called, and the basis, from the arguments of `compare`."""
    if degrees is not None:
        counts = [validation.count("degrees", d, minimum=0) for d in arguments.listed(degrees)]
        degrees = arguments.distinct("degrees", counts)
    if bases is not None and basis is not None:
        raise FkreproError(
            "basis has no effect beside bases. Give each of bases its options, as in "
            "bases=[{name:radial,width:3}]."
        )
    if bases is None:
        return _one_kind(problem, basis, degrees, samples)
    entries = arguments.listed(bases.values() if isinstance(bases, Mapping) else bases)
    if not entries:
        raise FkreproError("bases is empty. Give at least one, or None for the default.")
    names = [arguments.kind_of("basis", entry) for entry in entries]
    if isinstance(bases, Mapping):
        names = [arguments.label("bases", key) for key in bases]
    return [
        (name, sized)
        for name, entry in zip(names, entries, strict=True)
        for sized in _at_each_degree(problem, entry, degrees)
    ]


def basis_of_size(problem: Problem, choice: Choice, size: int) -> Basis:
    """A plugin chooses how degrees map to sizes, and may refuse low degrees. So we search."""
    _require_no_degree(choice, "basis_sizes")
    offered, refusal = [], None
    for degree in range(size + 2):
        try:
            basis = _of_degree(choice, degree)
        except FkreproError as error:
            refusal = error
            continue
        offered.append(basis_size(basis, problem.state_dim))
        if offered[-1] == size:
            return basis
        if offered[-1] > size:
            break
    if refusal and not offered:
        raise refusal
    raise FkreproError(
        f"basis_sizes={size} is not a size of the basis {choice.name!r} in {problem.state_dim} "
        f"dimensions. Use one of its sizes, such as {offered[-3:]}."
    )


def _one_kind(
    problem: Problem, basis: Any, degrees: Sequence[int] | None, samples: int
) -> list[tuple[str, Basis]]:
    if basis is None:
        basis = "chebyshev" if degrees else default_basis(problem, samples)
    if is_by_name(basis):
        basis = Choice.of("basis", basis)
    name = arguments.kind_of("basis", basis)
    if not degrees:
        return [(name, sized) for sized in _at_each_degree(problem, basis, None)]
    _require_no_degree(basis, "degrees")
    return [(name, sized) for sized in _of_degrees(problem, basis, degrees)]


def _at_each_degree(problem: Problem, entry: Any, degrees: Sequence[int] | None) -> list[Basis]:
    """A basis that is built already, has a degree of its own, or takes none, stays as it is."""
    # In Python, a bare name among `bases` has always meant make_basis(name).
    if not is_by_name(entry) or (isinstance(entry, str) and not degrees):
        return [built("basis", entry)]
    choice = Choice.of("bases", entry)
    takes_degree = "degree" in default_registry().find("basis", choice.name).options
    if "degree" in choice.options or not takes_degree:
        return [built("basis", choice)]
    return _of_degrees(problem, choice, degrees or [default_degree(problem)])


def _of_degrees(problem: Problem, choice: Choice, degrees: Sequence[int]) -> list[Basis]:
    bases = [_of_degree(choice, degree) for degree in degrees]
    sizes = [basis_size(basis, problem.state_dim) for basis in bases]
    if len(set(sizes)) < len(sizes):
        raise FkreproError(
            f"The degrees give the basis sizes {sizes}. Use degrees whose sizes differ."
        )
    return bases


def _require_no_degree(basis: object, key: str) -> None:
    if not isinstance(basis, Choice) or "degree" in basis.options:
        raise FkreproError(
            f"The degree of basis has no effect beside {key}. Give basis as a name with no "
            f"degree, and set {key}=[...]."
        )


def _of_degree(choice: Choice, degree: int) -> Basis:
    basis: Basis = built("basis", Choice(choice.name, {**choice.options, "degree": degree}))
    return basis
