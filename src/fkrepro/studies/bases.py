"""Builds the bases that a study's arguments choose, and the default one if they choose none.

An entry is what the user gave for one basis: a basis, a regressor, or the name of a plugin that
builds either. A `Choice` is such a name together with options. A regressor is a model with the
methods ``fit`` and ``predict``, as in scikit-learn, which takes the place of a basis.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

from fkrepro.core.fitting.basis import REGRESSOR_SIZE, Basis, Regressor, basis_size, is_regressor
from fkrepro.core.linear_quadratic import LinearQuadratic
from fkrepro.core.problem import Problem
from fkrepro.core.size import require_basis
from fkrepro.core.vetting.regressor import vetted_basis
from fkrepro.errors import FkreproError
from fkrepro.registry.active import active_registry
from fkrepro.registry.catalogue import built
from fkrepro.registry.schema import ByName, Choice, is_by_name
from fkrepro.runtime.factories import Factory, with_factory
from fkrepro.studies import compat
from fkrepro.studies.arguments import counts, listed
from fkrepro.studies.naming import checked_label, kind_of

BasisEntry = ByName | Basis | Regressor
Bases = Sequence[BasisEntry] | Mapping[str, BasisEntry]

# With up to this many states the quartics are at most 70 functions, and we never offer fewer.
_MOST_STATES_FOR_QUARTICS = 4


@dataclass(frozen=True)
class NamedBasis:
    """A basis or a regressor, with the user's label for it or else the name of its kind."""

    name: str
    basis: Basis


def default_degree(problem: Problem) -> int:
    """Return 2 for a linear-quadratic problem, whose value is quadratic, and 4 for any other."""
    return 2 if isinstance(problem, LinearQuadratic) else 4


def default_basis(problem: Problem, most_functions: int) -> Choice:
    """Return the name and the degree of the basis to use on ``problem`` if the user chooses none.

    That is Chebyshev's, of the `default_degree`. But with more than four states, it is used only if
    it has at most ``most_functions`` functions. Otherwise the choice is the additive basis of the
    highest degree that keeps to this limit, or of degree 2 if none does.
    """
    polynomials = Choice("chebyshev", {"degree": default_degree(problem)})
    if problem.state_dim <= _MOST_STATES_FOR_QUARTICS:
        return polynomials
    additive = [Choice("additive", {"degree": degree}) for degree in (4, 3, 2)]
    for choice in (polynomials, *additive):
        if basis_size(built("basis", choice), problem.state_dim) <= most_functions:
            return choice
    return additive[-1]


def chosen_bases(
    problem: Problem,
    basis: BasisEntry | None,
    bases: Bases | None,
    degrees: int | Sequence[int] | None,
    fewest_samples: int,
) -> list[NamedBasis]:
    """Build the bases that the arguments ``basis``, ``bases`` and ``degrees`` of `compare` choose.

    If they choose none, it is the `default_basis` for ``fewest_samples``, the study's smallest
    sample count. Each regressor is then vetted, which raises if all time steps would share one
    model.
    """
    chosen = _unvetted_bases(problem, basis, bases, degrees, fewest_samples)
    vetted = partial(vetted_basis, dim=problem.state_dim, samples=fewest_samples)
    return [NamedBasis(named.name, vetted(named.basis)) for named in chosen]


def _unvetted_bases(
    problem: Problem,
    basis: BasisEntry | None,
    bases: Bases | None,
    degrees: int | Sequence[int] | None,
    fewest_samples: int,
) -> list[NamedBasis]:
    """Build and name the bases that a study's arguments choose. `chosen_bases` then vets them.

    The user gives one ``basis`` or several ``bases``, and those given by name are built at each of
    the ``degrees``. With neither, the basis is Chebyshev's if there are ``degrees``, and otherwise
    the `default_basis` for ``fewest_samples``.

    A result is named by its key if ``bases`` is a mapping, and otherwise by its plugin or class.
    Raise if both ``basis`` and ``bases`` are given, or if ``bases`` is empty.
    """
    if degrees is not None:
        degrees = counts("degrees", degrees, minimum=0)
    if bases is None:
        if basis is None:
            # The default comes with a degree of its own, so it cannot take the user's.
            basis = "chebyshev" if degrees else default_basis(problem, fewest_samples)
        # `with_factory` wraps a class or a function that builds a basis, and changes nothing else.
        return _bases_of_only_entry(problem, with_factory(basis), degrees)
    if basis is not None:
        raise FkreproError(
            "basis has no effect beside bases. Give each of bases its options, as in "
            "bases=[{name:radial,width:3}]."
        )
    entries = listed(bases.values() if isinstance(bases, Mapping) else bases)
    entries = [with_factory(entry) for entry in entries]
    if not entries:
        raise FkreproError("bases is empty. Give at least one, or None for the default.")
    if isinstance(bases, Mapping):
        names = [checked_label("bases", key) for key in bases]
    else:
        names = [kind_of("basis", entry) for entry in entries]
    return [
        NamedBasis(name, built_at_degree)
        for name, entry in zip(names, entries, strict=True)
        for built_at_degree in _bases_of_entry(problem, entry, degrees)
    ]


def basis_of_size(problem: Problem, choice: Choice, size: int) -> Basis:
    """Return the chosen basis at the degree at which it has ``size`` functions, or raise.

    A plugin decides how degrees map to sizes, and may refuse low degrees, so we try each in turn.
    """
    _choice_without_degree(choice, "basis_sizes")  # called only to raise
    require_basis(size)
    offered_sizes = []
    refusal = None
    highest_degree = size + 1  # enough to pass the size, if each degree adds a function
    for degree in range(highest_degree + 1):
        try:
            basis = _at_degree(choice, degree)
        except FkreproError as error:
            refusal = error
            continue
        offered_size = basis_size(basis, problem.state_dim)
        if offered_size == size:
            return basis
        offered_sizes.append(offered_size)
        if offered_size > size:
            break
    # If the plugin refused every degree, its own error says best what is wrong.
    if refusal and not offered_sizes:
        raise refusal
    raise FkreproError(
        f"basis_sizes={size} is not a size of the basis {choice.name!r} in {problem.state_dim} "
        f"dimensions. Use one of its sizes, such as {offered_sizes[-3:]}."
    )


def built_basis(entry: BasisEntry) -> Basis:
    """Return the basis or regressor that ``entry`` names, or ``entry`` itself if it is built.

    A named regressor is returned as a `Factory`, which builds a new one whenever a fit needs it.
    """
    # The casts are there because a sweep keeps regressors among its bases, under the same type.
    if not is_by_name(entry):
        return cast(Basis, entry)
    choice = Choice.of("basis", entry)
    build = partial(active_registry().find("basis", choice.name).build, choice.options)
    # With starts_warm, the training at step i starts from a copy of the model of step i + 1.
    factory = Factory(build, starts_warm=True)
    if is_regressor(factory):  # a factory has the attributes of what it builds
        return cast(Basis, factory)
    # A basis is never trained, so the first object that the factory builds serves every fit.
    return cast(Basis, factory.specimen)


def _bases_of_only_entry(
    problem: Problem, entry: BasisEntry, degrees: Sequence[int] | None
) -> list[NamedBasis]:
    """Build the study's only basis, ``entry``, at each of the ``degrees``, or once without any.

    Each result is named by the entry's plugin or class. If there are ``degrees``, raise unless the
    entry is a name that sets no degree of its own.
    """
    if is_by_name(entry):
        # As a `Choice`, a bare name gets the problem's default degree, and not its plugin's.
        entry = Choice.of("basis", entry)
    if degrees:
        bases = _at_degrees(problem, _choice_without_degree(entry, "degrees"), degrees)
    else:
        bases = _bases_of_entry(problem, entry, degrees=None)
    return [NamedBasis(kind_of("basis", entry), basis) for basis in bases]


def _bases_of_entry(
    problem: Problem, entry: BasisEntry, degrees: Sequence[int] | None
) -> list[Basis]:
    """Return the bases that one ``entry`` gives, which is one for each of the ``degrees``.

    Without ``degrees`` there is one basis. It has the problem's default degree, or its plugin's if
    the entry is a bare name. There is also just one if the entry is already built, sets its own
    degree, or names a plugin that takes no degree.
    """
    if not is_by_name(entry) or compat.keeps_degree_of_plugin(entry, degrees):
        return [built_basis(entry)]
    choice = Choice.of("bases", entry)
    takes_degree = "degree" in active_registry().find("basis", choice.name).options
    if "degree" in choice.options or not takes_degree:
        return [built_basis(choice)]
    return _at_degrees(problem, choice, degrees or [default_degree(problem)])


def _at_degrees(problem: Problem, choice: Choice, degrees: Sequence[int]) -> list[Basis]:
    """Build the chosen basis at each of the ``degrees``.

    Raise if two have the same number of functions, since tables tell them apart by that number.
    """
    bases = [_at_degree(choice, degree) for degree in degrees]
    sizes = [basis_size(basis, problem.state_dim) for basis in bases]
    # A regressor has no count of functions, and reports one stand-in size at every degree.
    are_regressors = all(size == REGRESSOR_SIZE for size in sizes)
    if len(set(sizes)) < len(sizes) and not are_regressors:
        raise FkreproError(f"The degrees give the basis sizes {sizes}. Use degrees of other sizes.")
    return bases


def _at_degree(choice: Choice, degree: int) -> Basis:
    """Build the chosen basis with this ``degree``."""
    return built_basis(Choice(choice.name, {**choice.options, "degree": degree}))


def _choice_without_degree(entry: BasisEntry, key: str) -> Choice:
    """Return ``entry`` if it chooses a basis by name and gives no degree, and otherwise raise.

    ``key`` is the argument that is to set the degree, for the message.
    """
    if not isinstance(entry, Choice) or "degree" in entry.options:
        raise FkreproError(
            f"The degree of basis has no effect beside {key}. Give basis as a name with no "
            f"degree, and set {key}=[...]."
        )
    return entry
