"""From what a user passes to a study, to named estimators and bases."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from fkrepro import validation
from fkrepro.core.estimator import AnyEstimator
from fkrepro.core.fitting.basis import Basis, Regressor, basis_size, is_regressor
from fkrepro.core.linear_quadratic import LinearQuadratic
from fkrepro.core.problem import Problem
from fkrepro.errors import FkreproError, unknown_name
from fkrepro.registry.catalogue import built, default_registry
from fkrepro.registry.schema import ByName, Choice, is_by_name
from fkrepro.results import provenance
from fkrepro.results.columns import BEST_FIT
from fkrepro.studies.reference import BestFit

Estimators = Sequence[ByName | AnyEstimator] | Mapping[str, ByName | AnyEstimator]
Bases = Sequence[ByName | Basis | Regressor] | Mapping[str, ByName | Basis | Regressor]
Options = Mapping[str, Mapping[str, Any]]

# Up to here the quartics are at most 70 functions, so too few samples are the user's slip.
_ALWAYS_POLYNOMIALS = 4

_PLAIN = (int, float, str, tuple)


def estimators(
    given: Any, options: Options | None
) -> tuple[dict[str, AnyEstimator], dict[str, str]]:
    """Estimators by the names that tables give them, and the labels that the user chose.

    ``options`` are for every entry of a name. An entry's own options show in its name.
    """
    entries = listed(given.values() if isinstance(given, Mapping) else given)
    # A bare name stays one, so that it is told apart from an object of the same kind.
    entries = [Choice.of("estimators", e) if isinstance(e, Mapping) else e for e in entries]
    named = [kind_of("estimator", entry) for entry in entries if is_by_name(entry)]
    for name in options or {}:
        if name not in named:
            hint = "To set its options, add it to estimators=[...]."
            raise unknown_name("key estimator.NAME:", name, named, hint)
    made = [_estimator(entry, options or {}) for entry in entries]
    kinds = [kind_of("estimator", entry) for entry in entries]
    if isinstance(given, Mapping):
        texts = [label("estimators", key) for key in given]
        chosen = {text for text, kind in zip(texts, kinds, strict=True) if text != kind}
    else:
        plain = tell_apart(kinds, made)
        texts = [_own_name(entry) or name for entry, name in zip(entries, plain, strict=True)]
        chosen = set(map(_own_label, entries))
    # Tables know the best fit by its name, whatever its label.
    names = [BEST_FIT if isinstance(e, BestFit) else t for t, e in zip(texts, made, strict=True)]
    distinct("estimators", names, " To compare settings of one estimator, give each a label.")
    labels = {name: text for name, text in zip(names, texts, strict=True) if text in chosen}
    return dict(zip(names, made, strict=True)), labels


def _estimator(entry: Any, options: Options) -> Any:
    if not is_by_name(entry):
        return entry
    choice = Choice.of("estimators", entry)
    if _is_best_fit(choice):
        return BestFit()
    shared = options.get(choice.name, {})
    return default_registry().make("estimator", choice.name, {**shared, **_own_options(choice)})


def _is_best_fit(choice: Choice) -> bool:
    """An older plugin may have that name, and keeps it."""
    taken = any((e.kind, e.name) == ("estimator", BEST_FIT) for e in default_registry().entries)
    return choice.name == BEST_FIT and not taken


def _own_options(choice: Choice) -> dict[str, Any]:
    """``label`` is for our tables, unless the estimator has an option of that name too."""
    is_known = not _is_best_fit(choice)
    known = default_registry().find("estimator", choice.name).options if is_known else {}
    return {key: value for key, value in choice.options.items() if key != "label" or key in known}


def _own_label(entry: object) -> str:
    text = entry.options.get("label", "") if isinstance(entry, Choice) else ""
    return " ".join(str(text).split())


def _own_name(entry: object) -> str:
    if not isinstance(entry, Choice):
        return ""
    return _own_label(entry) or with_options(entry.name, _own_options(entry))


def kind_of(group: str, entry: object) -> str:
    """The name by which an entry was chosen, or is registered, or else that of its class."""
    if is_by_name(entry):
        return Choice.of(group, entry).name
    registered = (e for e in default_registry().entries if e.kind == group)
    return next((e.name for e in registered if e.factory is type(entry)), type(entry).__name__)


def label(key: str, text: object) -> str:
    """A key of a mapping, as it will read back from a CSV file."""
    if not str(text).strip():
        raise FkreproError(f"{key} has the blank label {text!r}. Give each entry a label.")
    return " ".join(str(text).split())


def listed(value: Any) -> list[Any]:
    """One thing stands for a list of one."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    is_one = isinstance(value, str) or is_regressor(value)  # a forest lists its trees
    return list(value) if isinstance(value, Iterable) and not is_one else [value]


def distinct(key: str, items: Sequence[Any], hint: str = "") -> tuple[Any, ...]:
    """At least one item, and none twice."""
    if not items:
        raise FkreproError(f"{key} is empty. Give at least one entry.")
    if repeated := [item for item in items if items.count(item) > 1]:
        raise FkreproError(f"{key} repeats {repeated[0]!r}. Give each one once.{hint}")
    return tuple(items)


def counts(key: str, given: Any, minimum: int = 1) -> tuple[int, ...]:
    """One whole number, or several different ones."""
    return distinct(key, [validation.count(key, count, minimum) for count in listed(given)])


def described(part: object) -> dict[str, Any]:
    """An estimator, basis or problem, for provenance.json."""
    own = {k: described(v) if hasattr(v, "targets") else v for k, v in settings_of(part).items()}
    return {"class": type(part).__qualname__, **own, **provenance.source_of(type(part))}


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
    degrees = None if degrees is None else counts("degrees", degrees, minimum=0)
    if bases is not None and basis is not None:
        raise FkreproError(
            "basis has no effect beside bases. Give each of bases its options, as in "
            "bases=[{name:radial,width:3}]."
        )
    if bases is None:
        return _one_kind(problem, basis, degrees, samples)
    entries = listed(bases.values() if isinstance(bases, Mapping) else bases)
    if not entries:
        raise FkreproError("bases is empty. Give at least one, or None for the default.")
    names = [kind_of("basis", entry) for entry in entries]
    if isinstance(bases, Mapping):
        names = [label("bases", key) for key in bases]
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
    name = kind_of("basis", basis)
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
    if any(sizes) and len(set(sizes)) < len(sizes):
        raise FkreproError(f"The degrees give the basis sizes {sizes}. Use degrees of other sizes.")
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


def with_options(name: str, options: Mapping[str, Any]) -> str:
    """As in ``radial(width=3)``."""
    shown = (f"{k}={v:.12g}" if isinstance(v, float) else f"{k}={v}" for k, v in options.items())
    return f"{name}({', '.join(shown)})" if options else name


def settings_of(part: object) -> dict[str, Any]:
    """Those arguments of its class that ``part`` keeps under their own names."""
    if is_regressor(part) and hasattr(part, "get_params"):  # with those of its parts
        return dict(part.get_params())
    arguments = inspect.signature(type(part).__init__).parameters
    return {key: getattr(part, key) for key in arguments if hasattr(part, key)}


def _plain_settings(part: object, but: str) -> dict[str, Any]:
    """Those that a name can show. An estimator within another goes by its label."""
    shown = {
        key: getattr(value, "label", type(value).__name__) if hasattr(value, "targets") else value
        for key, value in settings_of(part).items()
        if key != but or is_regressor(part)
    }
    return {key: value for key, value in shown.items() if isinstance(value, _PLAIN)}


def tell_apart(kinds: Sequence[str], parts: Sequence[object], but: str = "") -> list[str]:
    """Each part's kind, with the options in which it differs from others of that kind."""
    settings, names = [_plain_settings(part, but) for part in parts], []
    for kind, own in zip(kinds, settings, strict=True):
        kin = [other for k, other in zip(kinds, settings, strict=True) if k == kind]
        telling = {k: v for k, v in own.items() if any(repr(o.get(k)) != repr(v) for o in kin)}
        names.append(with_options(kind, telling))
    return names


def name_bases(kinds: Sequence[str], bases: Sequence[Basis], sizes: Sequence[int]) -> list[str]:
    """Bases that differ in their degree alone share a name, but none share a name and a size."""
    pairs = list(zip(tell_apart(kinds, bases, but="degree"), sizes, strict=True))
    repeats = [pairs[: k + 1].count(pair) for k, pair in enumerate(pairs)]
    return [name if k == 1 else f"{name} {k}" for (name, _), k in zip(pairs, repeats, strict=True)]
