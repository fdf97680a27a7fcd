"""The bases that a method may use, and the labels by which a policy file finds them again."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fkrepro.core.control.forgiving import Forgiving
from fkrepro.core.fitting.space import Space, basis_size
from fkrepro.core.interfaces import Basis
from fkrepro.core.problem import Problem
from fkrepro.registry.catalogue import built, default_registry
from fkrepro.registry.schema import Choice, is_by_name

BasisLabel = Mapping[str, Any]
"""``name``, which is ``None`` for a basis that is not registered, ``options`` and ``class``."""

# Given only a name, the default method goes up these degrees while a pass takes a few seconds.
_DEGREES, _MOST_FUNCTIONS = (2, 3, 4, 6, 8, 12), 90


@dataclass(frozen=True)
class Bases:
    """One basis, or several that grow. ``is_users`` says that no other may be used."""

    sized: list[tuple[Basis, Choice | None]]
    is_users: bool

    def spaces(self, problem: Problem) -> list[Space]:
        """Each of them, for this problem."""
        return [Space(b, problem.state_dim, problem=Forgiving(problem)) for b, _ in self.sized]

    def label(self, basis: Basis) -> BasisLabel:
        """Of one of these, or of one that a method has built for itself."""
        choices = (choice for own, choice in self.sized if own is basis)
        choice = next(choices, None) or _from_attributes(basis)
        name, options = (choice.name, choice.options) if choice else (None, {})
        return {"name": name, "options": options, "class": type(basis).__name__}


def bases_for(method: str, given: Any, dim: int) -> Bases:
    """Given a name alone, we choose the degrees. The paper's methods use one."""
    if given is not None and not is_by_name(given):
        return Bases([(given, None)], is_users=True)
    choice, is_users = Choice.of("basis", given or "chebyshev"), given is not None
    if choice.options or "degree" not in default_registry().find("basis", choice.name).options:
        return Bases([(built("basis", choice), choice)], is_users)
    if method != "guarded":
        degrees: tuple[int, ...] = (4 if dim <= 2 else 2,)
    elif is_users:
        degrees = _DEGREES
    else:
        return Bases([], is_users)  # it builds its own splines
    sized: list[tuple[Basis, Choice | None]] = []
    for degree in degrees:
        of_degree = Choice(choice.name, {"degree": degree})
        basis = built("basis", of_degree)
        if sized and basis_size(basis, dim) > _MOST_FUNCTIONS:
            break
        sized.append((basis, of_degree))
    return Bases(sized, is_users)


def _from_attributes(basis: Basis) -> Choice | None:
    """A name and options that rebuild ``basis``, if its attributes give its options away."""
    for entry in default_registry().entries:
        if entry.kind == "basis" and entry.factory is type(basis):
            options = {key: getattr(basis, key, None) for key in entry.options}
            if all(isinstance(value, int | float | str | tuple) for value in options.values()):
                return Choice(entry.name, options)
    return None
