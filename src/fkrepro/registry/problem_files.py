"""A problem in a YAML file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any, cast

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from fkrepro.core.problem import Problem
from fkrepro.core.vetting.problem import vetted_problem
from fkrepro.errors import FkreproError, invalid
from fkrepro.files import require_path
from fkrepro.registry.catalogue import default_registry, make_problem
from fkrepro.registry.schema import Choice, is_by_name
from fkrepro.registry.yaml_files import SUFFIXES, read_config


def load_problem(path: str | os.PathLike[str], /, **options: Any) -> Problem:
    """Build the problem that a YAML file describes, as ``problem=path`` does for a command.

    Args:
        path: The file. It has a ``name`` and that problem's options, or only the matrices of a
            linear-quadratic problem. In a command's config file they stand under ``problem``.
        **options: Values to use in place of the file's.

    Returns:
        The `Problem`.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("short.yaml").write_text("{name: cartpole_lqr, horizon: 1.0}")
        >>> fk.load_problem("short.yaml", steps=50)
        <LinearQuadratic: 4 states, 1 controls, 50 steps to T=1>
    """
    file = require_path(path)
    with _naming(file):
        choice = _read(file, options)
        return make_problem(choice.name, **choice.options)


def problem_of(given: Any) -> Problem:
    """A snapshot of what a study was given: a problem, its name, or the path of its YAML file."""
    if isinstance(given, os.PathLike) or is_by_name(given):
        choice = problem_choice(given)
        given = make_problem(choice.name, **choice.options)
    return vetted_problem(given)


def problem_choice(given: Any) -> Choice:
    """A registered name and its options. If the name is that of a YAML file, they come from it."""
    choice = Choice.of("problem", os.fspath(given) if isinstance(given, os.PathLike) else given)
    if not choice.name.lower().endswith(SUFFIXES):
        return choice
    file = require_path(choice.name)
    with _naming(file):
        return _read(file, choice.options)


@contextmanager
def _naming(file: Path) -> Iterator[None]:
    try:
        yield
    except (FkreproError, OmegaConfBaseException) as error:
        cause = str(error).partition("\n    full_key")[0]
        raise FkreproError(cause if str(file) in cause else f"{cause} (Read {file}.)") from error


def named(options: dict[str, Any]) -> dict[str, Any]:
    """A problem's options with its name. Matrices with no name can only be linear-quadratic."""
    return {"name": "linear_quadratic", **options} if "A" in options else options


def _read(file: Path, options: dict[str, Any]) -> Choice:
    content = _with_defaults(file, read_config(file).content, ())
    settings = content.get("problem", content)
    # Interpolations are written as for a command, ${problem.steps}, and see the given options.
    simple = {k: v for k, v in options.items() if type(v) in (int, float, bool)}
    whole = OmegaConf.create({**content, **settings, **simple, "problem": settings | simple})
    resolved = cast(dict[str, Any], OmegaConf.to_container(whole.problem, resolve=True))
    return Choice.of("The problem", named(resolved | options))


def _with_defaults(file: Path, own: dict[str, Any], including: tuple[Path, ...]) -> dict[str, Any]:
    """``own`` and its ``defaults``, merged by Hydra's rule: a later entry wins, and ``_self_``
    is the last unless the list places it."""
    if file.resolve() in including:
        raise FkreproError(f"{file} includes itself. Remove it from its defaults.")
    own = dict(own)
    entries = own.pop("defaults", [])
    if not isinstance(entries, list):
        raise FkreproError(f"defaults={entries!r} is not a list. Start each with '- '.")
    if "problem" in own:
        own["problem"] = _problem(file, own["problem"], including)
    merged: dict[str, Any] = {}
    for entry in entries if "_self_" in entries else [*entries, "_self_"]:
        if entry == "_self_":
            merged = _merged(merged, own)
        elif not isinstance(entry, dict):
            merged = _merged(merged, _base(file, str(entry), including))
        elif choices := [choice for key, choice in entry.items() if key.endswith("problem")]:
            merged = _merged(merged, {"problem": _problem(file, choices[0], including)})
    return merged


def _problem(file: Path, given: object, including: tuple[Path, ...]) -> dict[str, Any]:
    """The value of the key ``problem``: a name, a file, or the options themselves."""
    if isinstance(given, dict):
        return _with_defaults(file, given, including)
    if not isinstance(given, str):
        raise invalid("problem", given, "Give a name, or lines of 'key: value'.")
    base = _base(file, given, including)
    return dict(base.get("problem", base))


def _base(file: Path, name: str, including: tuple[Path, ...]) -> dict[str, Any]:
    """What ``file`` builds on: one of the user's files, a built-in problem, or a plugin's."""
    folders = [file.parent, file.parent / "problem"]
    if not any(entry.name == name for entry in default_registry().shadowed):
        folders.append(Path(str(files("fkrepro.conf") / "problem")))
    places = (folder / f"{name}{end}" for folder in folders for end in ("", *SUFFIXES))
    found = next((place for place in places if place.is_file() and place != file), None)
    if found is None:
        return {"name": name}
    return _with_defaults(found, read_config(found).content, (*including, file.resolve()))


def _merged(earlier: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    both = [k for k in later if isinstance(later[k], dict) and isinstance(earlier.get(k), dict)]
    return earlier | later | {key: _merged(earlier[key], later[key]) for key in both}
