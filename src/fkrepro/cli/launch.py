"""Runs an experiment under Hydra."""

import contextlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from fkrepro.cli.commands import COMMANDS
from fkrepro.cli.composition import PRIMARY, Composition
from fkrepro.cli.configs import CommonConfig
from fkrepro.cli.exits import exit_cleanly
from fkrepro.cli.job import Job
from fkrepro.cli.schema import Config, fill, keys_of
from fkrepro.errors import FkreproError, unknown_name


def launch(
    command: str,
    schema: type[Config],
    run: Callable[[Config, Job], None],
    arguments: list[str] | None = None,
) -> None:
    """Compose the config of ``command`` from the command line, and call ``run`` for each job."""
    arguments = sys.argv[1:] if arguments is None else arguments
    with exit_cleanly():
        composition = Composition(command, keys_of(CommonConfig) + keys_of(schema), arguments)
        # Only the paper's own settings may replace the committed results unasked.
        plain = not arguments and COMMANDS[command].from_paper
        default_out = "figures" if plain else f"results/{command}"

        single: list[Any] = []

        def task(composed: DictConfig) -> None:
            values: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
            values["out"] = _job_folder(values["out"], default_out)
            if HydraConfig.get().mode == RunMode.MULTIRUN:
                with contextlib.chdir(HydraConfig.get().runtime.cwd):  # despite hydra.job.chdir
                    _run_job(command, schema, run, values)
            else:  # it runs once Hydra has returned, which would add a line to any error
                single.append(values)

        try:
            _run_hydra(task, command, default_out, composition.arguments)
            for values in single:
                _run_job(command, schema, run, values)
        except (FkreproError, HydraException, OmegaConfBaseException) as error:
            read = ", ".join(str(path) for path in composition.files if str(path) not in str(error))
            raise FkreproError(_explain(error) + (f" (Read {read}.)" if read else "")) from error


def _run_hydra(
    task: Callable[[DictConfig], None], command: str, default_out: str, arguments: list[str]
) -> None:
    ConfigStore.instance().store(
        "invocation",
        {
            "out": default_out,
            "hydra": {"help": {"app_name": command, "header": COMMANDS[command].summary}},
        },
    )
    main = hydra.main("pkg://fkrepro.conf", PRIMARY, version_base="1.3")(task)
    # Hydra reads both from the process. With the variable set it raises, and does not print.
    with (
        patch.object(sys, "argv", [f"fkrepro {command}", *arguments]),
        patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
    ):
        main()


def _job_folder(out: Any, default_out: str) -> Any:
    """``out`` if the user set it, else Hydra's own folder if they set that. One for each job."""
    settings = HydraConfig.get()
    if settings.mode == RunMode.MULTIRUN:
        base = settings.sweep.dir if out == default_out else out
        return f"{base}/{settings.sweep.subdir}"
    return settings.run.dir if out == default_out and settings.run.dir != "." else out


def _run_job(
    command: str, schema: type[Config], run: Callable[[Config, Job], None], values: Any
) -> None:
    shared = keys_of(CommonConfig)
    for key in values:
        if key not in (known := shared + keys_of(schema)):
            raise unknown_name(f"key of {command}:", key, known)
    common = fill(CommonConfig, {key: values.get(key) for key in shared})
    own = {key: value for key, value in values.items() if key not in shared}
    config = fill(schema, own)
    job = Job(command, common, own, Path(common.out).expanduser())
    run(config, job)
    job.finish()


def _explain(error: Exception) -> str:
    if isinstance(error, FkreproError):
        return str(error)
    lines = f"{error}\n{error.__cause__ or ''}".split("Config search path")[0].splitlines()
    cause = " ".join(line.strip() for line in lines if line.strip() and "http" not in line)
    remedy = "Write key=value, lists as key=[a,b], and a config file after --config-name."
    return f"The settings cannot be read: {cause}. {remedy}"
