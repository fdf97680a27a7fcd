"""The bases that a method gets for the argument ``basis=``, and how a policy file names them."""

from typing import TypedDict, cast

from fkrepro.core.fitting.basis import Basis, basis_size
from fkrepro.core.fitting.space import Space
from fkrepro.core.problem import Problem
from fkrepro.core.vetting.forgiving import Forgiving
from fkrepro.registry.active import active_registry
from fkrepro.registry.catalogue import built
from fkrepro.registry.description import Description
from fkrepro.registry.schema import ByName, Choice, is_by_name

BasisLabel = TypedDict(
    "BasisLabel", {"name": str | None, "options": dict[str, object], "class": str}
)
"""How to build a basis again. The name is ``None`` for a basis that is not registered."""

# Given only a name, the default method chooses among these degrees.
_GUARDED_DEGREES = (2, 3, 4, 6, 8, 12)
# It leaves out those with more functions than this, so that a pass takes only a few seconds.
_MAX_FUNCTIONS = 90
# The paper's methods take one degree. It is this one for one or two states.
_DEGREE_FOR_FEW_STATES = 4
# With more states they take this one, since the number of functions grows fast with the degree.
_DEGREE_FOR_MANY_STATES = 2


def labelled_spaces(
    method: str, basis: Basis | ByName | None, problem: Problem
) -> dict[Space, BasisLabel]:
    """Return the bases that ``method`` may fit on, smallest first, for the argument ``basis=``.

    Each is a `Space`, mapped to the label by which a saved file names it. For a basis that is given
    by its name alone, "guarded" gets several degrees, and the paper's methods get one. With no
    basis, "guarded" gets none, since it builds its own splines, and the others get chebyshev.
    """
    dim = problem.state_dim
    # A basis may include the terminal cost, which should give NaN where it fails, and not raise.
    forgiving = Forgiving(problem)
    if basis is None and method == "guarded":
        return {}
    if basis is not None and not is_by_name(basis):
        ready_made = cast(Basis, basis)
        return {Space(ready_made, dim, problem=forgiving): label_of(ready_made)}
    spaces: dict[Space, BasisLabel] = {}
    for choice in _with_degrees(Choice.of("basis", basis or "chebyshev"), method, dim):
        chosen = built("basis", choice)
        is_smallest = not spaces
        if not is_smallest and basis_size(chosen, dim) > _MAX_FUNCTIONS:
            break
        spaces[Space(chosen, dim, problem=forgiving)] = label_of(chosen, choice)
    return spaces


def _with_degrees(choice: Choice, method: str, dim: int) -> list[Choice]:
    """Return the ``choice`` of a basis at each degree that ``method`` tries in ``dim`` states.

    A choice that already has options, or whose basis has no degree, stays as it is.
    """
    if choice.options:
        return [choice]
    if "degree" not in active_registry().find("basis", choice.name).options:
        return [choice]
    if method == "guarded":
        return [Choice(choice.name, {"degree": degree}) for degree in _GUARDED_DEGREES]
    degree = _DEGREE_FOR_FEW_STATES if dim <= 2 else _DEGREE_FOR_MANY_STATES
    return [Choice(choice.name, {"degree": degree})]


def label_of(basis: object, choice: Choice | None = None) -> BasisLabel:
    """Return how a file names ``basis``: by the ``choice`` that built it, or by its description.

    A wrong label does no harm, since a file also holds values of the basis, which loading checks.
    """
    choice = choice or Description(basis).as_choice()
    if choice is None:
        return {"name": None, "options": {}, "class": type(basis).__name__}
    return {"name": choice.name, "options": choice.options, "class": type(basis).__name__}
