"""Runs an experiment under Hydra."""

import contextlib
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from hydra.conf import HydraConf
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from fkrepro.cli import hydra_main
from fkrepro.cli.commands import COMMANDS, exit_cleanly
from fkrepro.cli.composition import Composition, store
from fkrepro.cli.configs import CommonConfig
from fkrepro.cli.job import Job
from fkrepro.errors import FkreproError, describe, unknown_name
from fkrepro.registry.catalogue import using
from fkrepro.registry.schema import Config, fill, keys_of
from fkrepro.report.console import say

_IN_A_JOB = "In the job:\n"


def launch(
    command: str,
    schema: type[Config],
    run: Callable[[Config, Job], None],
    arguments: list[str] | None = None,
) -> None:
    """Compose the config of ``command`` from the command line, and call ``run`` for each job."""
    arguments = sys.argv[1:] if arguments is None else arguments
    # Only the default settings may replace the committed results unasked.
    committed = None if arguments else COMMANDS[command].committed
    default_out = committed or f"results/{command}"
    single: list[Any] = []

    def task(composed: DictConfig) -> None:
        settings = HydraConfig.get()
        if settings.mode == RunMode.MULTIRUN:
            with contextlib.chdir(settings.runtime.cwd):  # despite hydra.job.chdir
                values = _resolved(composed, default_out)
                with _reporting_failure(settings):
                    if _run_job(command, schema, run, values):
                        raise KeyboardInterrupt  # its results are saved, but no other job starts
            return
        try:  # it runs once Hydra has returned, which would add a line to any error
            single.append(_resolved(composed, default_out))
        except OmegaConfBaseException as error:
            single.append(error)

    with exit_cleanly():
        parser = hydra_main.flag_parser(command)
        flags = parser.parse_intermixed_args(arguments)
        keys = keys_of(CommonConfig) + keys_of(schema)
        composition = Composition(command, keys, flags.config_dir or flags.config_path)
        with _naming_files(composition):
            with _explaining():
                _store_invocation(command, default_out)
                given = [] if flags.shell_completion else flags.overrides
                flags.overrides = composition.prepare(flags.config_name, given) or flags.overrides
                flags.config_dir = flags.config_path = flags.config_name = None
                hydra_main.run(task, parser, flags)
                if single and isinstance(single[0], Exception):
                    raise single[0]
            for values in single:
                _run_job(command, schema, run, values)


def _store_invocation(command: str, default_out: str) -> None:
    about = {"app_name": command, "header": COMMANDS[command].summary}
    store("", "invocation", {"out": default_out, "hydra": {"help": about}})


def _resolved(composed: DictConfig, default_out: str) -> Any:
    values: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    return {**values, "out": _job_folder(values.get("out"), default_out)}


def _job_folder(out: Any, default_out: str) -> Any:
    """``out`` if the user set it, else Hydra's own folder if they set that. One for each job."""
    settings = HydraConfig.get()
    if settings.mode == RunMode.MULTIRUN:
        base = settings.sweep.dir if out == default_out else out
        return f"{base}/{settings.sweep.subdir}"
    return settings.run.dir if out == default_out and settings.run.dir != "." else out


def _run_job(
    command: str, schema: type[Config], run: Callable[[Config, Job], None], values: Any
) -> bool:
    """Returns whether Ctrl-C cut the job short."""
    shared = keys_of(CommonConfig)
    for key in values:
        if key not in (known := shared + keys_of(schema)):
            raise unknown_name(f"key of {command}:", key, known)
    common = fill(CommonConfig, {key: values.get(key) for key in shared})
    own = {key: value for key, value in values.items() if key not in shared}
    if isinstance(basis := own.get("basis"), dict) and basis.get("name", "") is None:
        own["basis"] = {**basis, "name": "chebyshev"} if len(basis) > 1 else None
    config = fill(schema, own)
    job = Job(command, common, own, Path(common.out).expanduser())
    with using(job.registry), job.engine:
        run(config, job)
    job.finish()
    return job.interrupted


@contextlib.contextmanager
def _reporting_failure(settings: HydraConf) -> Iterator[None]:
    """Hydra raises only the first error of a multirun, at its end. So each job tells its own."""
    try:
        yield
    except Exception as error:
        say(f"Job {settings.job.num} failed: {describe(error)}", sys.stderr)
        # A launcher pickles the error, which keeps its notes but not its cause or traceback.
        error.add_note(_IN_A_JOB + traceback.format_exc())
        raise


@contextlib.contextmanager
def _naming_files(composition: Composition) -> Iterator[None]:
    try:
        yield
    except FkreproError as error:
        if read := [str(path) for path in composition.files if str(path) not in str(error)]:
            raise FkreproError(f"{error} (Read {', '.join(read)}.)") from error
        raise


@contextlib.contextmanager
def _explaining() -> Iterator[None]:
    """Hydra and OmegaConf refuse bad settings with many kinds of error, assertions included."""
    try:
        yield
    except Exception as error:
        from_job = any(note.startswith(_IN_A_JOB) for note in getattr(error, "__notes__", ()))
        if from_job or isinstance(error, FkreproError | OSError | MemoryError):
            raise
        if _is_from_launcher(error):
            raise _launcher_failure(error) from error
        lines = f"{error}\n{error.__cause__ or ''}".split("Config search path")[0].splitlines()
        cause = " ".join(line.strip() for line in lines if line.strip() and "http" not in line)
        if isinstance(error, RecursionError):
            cause = "they are nested too deeply, or a file includes itself"
        raise FkreproError(
            f"The settings cannot be read: {cause or type(error).__name__}. Write key=value, lists "
            "as key=[a,b], and a config file after --config-name."
        ) from error


def _is_from_launcher(error: Exception) -> bool:
    """Return whether ``error`` arose in a launcher plugin, which starts once settings are read."""
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    return any(frame.f_globals["__name__"].startswith("hydra_plugins.") for frame in frames)


def _launcher_failure(error: Exception) -> FkreproError:
    """Return the error for a job that the launcher could not start, or that died."""
    cause = " ".join(describe(error).split())
    remedy = "A crash in a plugin, or a limit on time or memory, can end a job."
    if sys.platform == "win32":
        remedy += " On Windows, submitit cannot run at all, so use hydra/launcher=joblib."
    return FkreproError(f"The launcher could not finish a job ({cause}). {remedy}")
