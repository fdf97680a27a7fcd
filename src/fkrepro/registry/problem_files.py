"""Builds a problem from its name, or from the YAML file that describes it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from fkrepro.core.problem import Problem
from fkrepro.core.vetting.problem import require_problem, vetted_problem
from fkrepro.errors import FkreproError, invalid
from fkrepro.files import require_path
from fkrepro.registry.catalogue import make_problem
from fkrepro.registry.resolver import Resolver, with_implied_name
from fkrepro.registry.schema import Choice, Settings, Value, is_by_name
from fkrepro.registry.yaml_files import is_yaml_name


def load_problem(path: str | os.PathLike[str], /, **options: Value) -> Problem:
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
    with _naming_file(file):
        choice = _choice_in(file, options)
        return make_problem(choice.name, **choice.options)


def problem_of(problem: Value) -> Problem:
    """Return a checked, frozen copy of a problem, given as a `Problem`, a name or a YAML path."""
    return vetted_problem(unvetted_problem_of(problem))


def unvetted_problem_of(problem: Value) -> Problem:
    """Return a `Problem` as it is, or build the one that a name or a YAML file's path describes."""
    if isinstance(problem, os.PathLike) or is_by_name(problem):
        choice = problem_choice(problem)
        problem = make_problem(choice.name, **choice.options)
    return require_problem(problem)


def problem_choice(problem: object) -> Choice:
    """Return the registered name and the options of a problem that is given by name or by file."""
    if isinstance(problem, os.PathLike):
        problem = os.fspath(problem)
    choice = Choice.of("problem", problem)
    if not is_yaml_name(choice.name):
        return choice
    file = require_path(choice.name)
    with _naming_file(file):
        return _choice_in(file, choice.options)


def _choice_in(file: Path, options: Settings) -> Choice:
    """Return the problem that ``file`` describes, with ``options`` in place of its own values."""
    resolver = Resolver()
    content = resolver.content(file, "problem")
    # A command's config file describes the problem under the key "problem". A file with the key
    # "name" is a problem's own file, in which "problem" would be an option and may have any value.
    has_problem_key = "problem" in content and "name" not in content
    if has_problem_key and not isinstance(content["problem"], str | dict):
        raise invalid("problem", content["problem"], "Give a name, or lines of 'key: value'.")
    settings = resolver.file_settings("problem", file)

    # OmegaConf now fills in references such as ${steps}, which must see the caller's options. It
    # cannot hold an array, so it gets only those that are numbers. The rest are added afterwards.
    numbers = {key: value for key, value in options.items() if type(value) in (int, float, bool)}
    settings = settings | numbers
    # The settings stand in two places, so that both ${steps} and ${problem.steps} find them.
    config = OmegaConf.create({**content, **settings, "problem": settings})
    interpolated: Value = OmegaConf.to_container(config.problem, resolve=True)
    name_and_options = with_implied_name("problem", interpolated | options)
    return Choice.of("The problem", name_and_options)  # error messages start with "The problem"


@contextmanager
def _naming_file(file: Path) -> Iterator[None]:
    """Add the name of ``file`` to an error about its settings that arises within this block."""
    try:
        yield
    except (FkreproError, OmegaConfBaseException) as error:
        cause = str(error).partition("\n    full_key")[0]  # OmegaConf appends lines of details
        message = cause if str(file) in cause else f"{cause} (Read {file}.)"
        raise FkreproError(message) from error
