"""Does what ``hydra.main`` does, for arguments that we hold and on any version of Python.

``hydra.main`` reads ``sys.argv`` itself and gives no access to its parser, so this module calls
three private functions of Hydra 1.3: ``get_args_parser``, ``_run_hydra`` and ``_get_rerun_conf``.
No other module uses a private part of it. pyproject.toml keeps Hydra below 1.4 for their sake, and
tests/cli/test_hydra.py runs each of them.
"""

import argparse
import os
import sys
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import TypeVar

from hydra import version
from hydra._internal import utils
from hydra.experimental.callback import Callback
from hydra.main import _get_rerun_conf
from omegaconf import DictConfig, OmegaConf

from fkrepro.cli.config_store import PRIMARY
from fkrepro.cli.overrides import expand_home
from fkrepro.registry.schema import Value
from fkrepro.results.folder import move_aside

Item = TypeVar("Item")


class KeepForeignFile(Callback):
    """Keeps Hydra from overwriting a multirun.yaml that no run of ours wrote."""

    def on_multirun_start(self, config: DictConfig, **_: object) -> None:
        """Move such a file aside, just before Hydra writes its own."""
        path = Path(config.hydra.sweep.dir, "multirun.yaml")
        if path.is_file() and f"config_name: {PRIMARY}".encode() not in path.read_bytes():
            move_aside(path)


def flag_parser(command: str) -> argparse.ArgumentParser:
    """Return Hydra's parser of flags such as ``--multirun``, under the name of our command."""
    with _adapted_hydra():
        parser = utils.get_args_parser()
    parser.prog = f"fkrepro {command}"
    return parser


def run(
    task: Callable[[DictConfig], None], parser: argparse.ArgumentParser, flags: argparse.Namespace
) -> None:
    """Compose the config `PRIMARY` and call ``task`` for each job, or do what else ``flags`` ask.

    Errors are raised, where Hydra would print them.
    """
    version.setbase("1.3")
    OmegaConf.register_new_resolver("fkrepro.home", expand_home, replace=True)
    if flags.experimental_rerun is not None:
        task(_get_rerun_conf(flags.experimental_rerun, flags.overrides))
        return
    with _replaced(os.environ, "HYDRA_FULL_ERROR", "1"), _adapted_hydra():
        utils._run_hydra(
            args=flags,
            args_parser=parser,
            task_function=task,
            config_path="pkg://fkrepro.conf",
            config_name=PRIMARY,
        )


class _TextHelpParser(argparse.ArgumentParser):
    """A parser that turns each help into text. Hydra 1.3 has one that Python 3.14 refuses."""

    def add_argument(self, *names: str, **options: Value) -> argparse.Action:
        if "help" in options:
            options["help"] = str(options["help"])
        return super().add_argument(*names, **options)


@contextmanager
def _adapted_hydra() -> Iterator[None]:
    """Within this block, Hydra takes the program to be ``fkrepro``, and builds `_TextHelpParser`s.

    It is needed for a run too, since completion in a shell builds a second parser.
    """
    our_argparse = SimpleNamespace(ArgumentParser=_TextHelpParser)
    with (
        _replaced(vars(utils), "argparse", our_argparse),
        _replaced(vars(sys), "argv", ["fkrepro"]),
    ):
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
