"""Calls ``hydra.main`` with arguments that we hold, on any version of Python.

This is the one module that leans on a private part of Hydra: the function that builds its parser
of flags. We read the flags with it before Hydra does, and repair it for Python 3.14. For its sake
pyproject.toml keeps Hydra below 1.4, and tests/cli/test_hydra.py tries both uses.
"""

import argparse
import os
import sys
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import TypeVar

import hydra
from hydra._internal import utils
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from fkrepro.cli.config_store import PRIMARY
from fkrepro.cli.overrides import expand_home
from fkrepro.registry.schema import Value
from fkrepro.results.folder import move_aside

Item = TypeVar("Item")


class KeepForeignFile(Callback):
    """Keeps Hydra from overwriting a multirun.yaml that no run of ours wrote."""

    def on_multirun_start(self, config: DictConfig, **_: object) -> None:
        """Move aside a multirun.yaml that no run of ours wrote, before Hydra overwrites it."""
        path = Path(config.hydra.sweep.dir, "multirun.yaml")
        our_mark = f"config_name: {PRIMARY}".encode()  # Hydra writes this line for our runs
        if path.is_file() and our_mark not in path.read_bytes():
            move_aside(path)


def flag_parser(command: str) -> argparse.ArgumentParser:
    """Return Hydra's parser of flags such as ``--multirun``, under the name of our command."""
    with _repaired_parser():
        parser = utils.get_args_parser()
    parser.prog = f"fkrepro {command}"
    return parser


def run(task: Callable[[DictConfig], None], flags: argparse.Namespace) -> None:
    """Let Hydra compose the primary config with the overrides, and call ``task`` for each job.

    With one of the ``flags`` such as ``--help``, Hydra prints its answer and runs no job. Errors
    are raised, where Hydra by itself would print them and exit.
    """
    # With this, our config files can write ${fkrepro.home:PATH} to expand a ~.
    OmegaConf.register_new_resolver("fkrepro.home", expand_home, replace=True)
    decorate = hydra.main(config_path="pkg://fkrepro.conf", config_name=PRIMARY, version_base="1.3")
    with (
        _replaced(os.environ, "HYDRA_FULL_ERROR", "1"),  # makes Hydra raise its errors
        _replaced(vars(sys), "argv", _command_line(flags)),  # Hydra reads its flags from sys.argv
        _repaired_parser(),
    ):
        hydra_program = decorate(task)
        hydra_program()


def _command_line(flags: argparse.Namespace) -> list[str]:
    """Return the ``sys.argv`` that Hydra's parser would turn into ``flags``."""
    words = ["fkrepro", *flags.overrides]
    # A flag that was not given is None or False, and adds no word. Nor does the list of overrides.
    for name, value in vars(flags).items():
        flag = "--" + name.replace("_", "-")
        if value is True:
            words.append(flag)
        elif isinstance(value, str):
            words.append(f"{flag}={value}")
    return words


class _TextHelpParser(argparse.ArgumentParser):
    """A parser that turns each help into text. Hydra 1.3 has one that Python 3.14 refuses."""

    def add_argument(self, *names: str, **options: Value) -> argparse.Action:
        """Add an argument with its help turned into a string, as Python 3.14 demands."""
        if "help" in options:
            options["help"] = str(options["help"])
        return super().add_argument(*names, **options)


@contextmanager
def _repaired_parser() -> Iterator[None]:
    """Within this block, make Hydra build its parser of flags from `_TextHelpParser`.

    Hydra gives one flag a help that is no string, which the argparse of Python 3.14 refuses.
    """
    our_argparse = SimpleNamespace(ArgumentParser=_TextHelpParser)
    # Only Hydra's module ``utils`` sees the substitute. The real argparse is left as it is.
    with _replaced(vars(utils), "argparse", our_argparse):
        yield


@contextmanager
def _replaced(mapping: MutableMapping[str, Item], key: str, value: Item) -> Iterator[None]:
    """Set ``mapping[key]`` to ``value`` within this block only."""
    before = mapping.get(key)
    mapping[key] = value
    try:
        yield
    finally:
        if before is None:
            del mapping[key]
        else:
            mapping[key] = before
