"""``hydra.main`` for arguments that we hold, on any Python. All use of Hydra's insides is here."""

import argparse
import os
import sys
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from hydra import version
from hydra._internal import utils
from hydra.experimental.callback import Callback
from hydra.main import _get_rerun_conf
from omegaconf import DictConfig, OmegaConf

from fkrepro.cli.composition import PRIMARY
from fkrepro.cli.overrides import home
from fkrepro.results.folder import move_aside


class _Parser(argparse.ArgumentParser):
    """Hydra 1.3 gives one flag a help that is not a string, which Python 3.14 refuses."""

    def add_argument(self, *names: Any, **options: Any) -> argparse.Action:
        if "help" in options:
            options["help"] = str(options["help"])
        return super().add_argument(*names, **options)


class KeepForeignFile(Callback):
    """Hydra is about to write multirun.yaml. One that is not from our own run is kept."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        path = Path(config.hydra.sweep.dir, "multirun.yaml")
        if path.is_file() and f"config_name: {PRIMARY}".encode() not in path.read_bytes():
            move_aside(path)


def flag_parser(command: str) -> argparse.ArgumentParser:
    """Hydra's own parser of flags."""
    with _as_fkrepro():
        parser = utils.get_args_parser()
    parser.prog = f"fkrepro {command}"
    return parser


def run(
    task: Callable[[DictConfig], None], parser: argparse.ArgumentParser, flags: argparse.Namespace
) -> None:
    """Do what ``flags`` ask with the config `PRIMARY`. Errors are raised, and not printed."""
    version.setbase("1.3")
    OmegaConf.register_new_resolver("fkrepro.home", home, replace=True)
    if flags.experimental_rerun is not None:
        task(_get_rerun_conf(flags.experimental_rerun, flags.overrides))
        return
    with _replaced(os.environ, "HYDRA_FULL_ERROR", "1"), _as_fkrepro():
        utils._run_hydra(flags, parser, task, "pkg://fkrepro.conf", PRIMARY)


@contextmanager
def _as_fkrepro() -> Iterator[None]:
    """Give Hydra our name and our kind of parser. Shell completion builds a second parser."""
    with (
        _replaced(vars(utils), "argparse", SimpleNamespace(ArgumentParser=_Parser)),
        _replaced(vars(sys), "argv", ["fkrepro"]),
    ):
        yield


@contextmanager
def _replaced(mapping: MutableMapping[str, Any], key: str, value: object) -> Iterator[None]:
    before = mapping.get(key)
    mapping[key] = value
    try:
        yield
    finally:
        if before is None:
            del mapping[key]
        else:
            mapping[key] = before
