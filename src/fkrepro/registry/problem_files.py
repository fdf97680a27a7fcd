"""A problem in a YAML file."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, cast

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from fkrepro.core.problem import Problem
from fkrepro.errors import FkreproError
from fkrepro.files import require_path
from fkrepro.registry.catalogue import make_problem
from fkrepro.registry.yaml_files import read_config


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
    try:
        settings = _settings(file, options, ())
        if "name" not in settings:
            raise FkreproError("The problem has no name. Add the line 'name: NAME'.")
        return make_problem(str(settings.pop("name")), **settings)
    except (FkreproError, OmegaConfBaseException) as error:
        cause = str(error).partition("\n    full_key")[0]
        raise FkreproError(cause if str(file) in cause else f"{cause} (Read {file}.)") from error


def named(options: dict[str, Any]) -> dict[str, Any]:
    """A problem's options with its name. Matrices with no name can only be linear-quadratic."""
    return {"name": "linear_quadratic", **options} if "A" in options else options


def _settings(file: Path, options: dict[str, Any], including: tuple[Path, ...]) -> dict[str, Any]:
    """The options in ``file``, over those of the files or problems that it builds on."""
    if file.resolve() in including:
        raise FkreproError(f"{file} includes itself. Remove it from its defaults.")
    content = read_config(file).content
    own = content.get("problem", content)
    if not isinstance(own, str | dict):
        raise FkreproError(f"problem={own!r} is not valid. Give a name, or lines of 'key: value'.")
    bases = [own] if isinstance(own, str) else own.get("defaults", [])
    settings: dict[str, Any] = {}
    for base in (str(base) for base in bases if base != "_self_"):
        places = [file.parent / f"{base}{suffix}" for suffix in ("", ".yaml", ".yml")]
        found = next((place for place in places if place.is_file() and place != file), None)
        settings |= _settings(found, {}, (*including, file.resolve())) if found else {"name": base}
    if isinstance(own, dict):
        settings |= {key: value for key, value in own.items() if key != "defaults"}
    # Interpolations are written as for a command, ${problem.steps}, and see the given options.
    simple = {k: v for k, v in options.items() if type(v) in (int, float, bool)}
    whole = OmegaConf.create({**content, **settings, **simple, "problem": settings | simple})
    resolved = cast(dict[str, Any], OmegaConf.to_container(whole.problem, resolve=True))
    return named(resolved | options)
