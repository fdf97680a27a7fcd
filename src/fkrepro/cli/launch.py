"""Runs an experiment: Hydra composes the settings of each job, and the experiment gets a `Job`."""

import argparse
import contextlib
import sys
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Generic

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from fkrepro.cli import hydra_main
from fkrepro.cli.commands import COMMANDS, exit_cleanly
from fkrepro.cli.composition import Composition
from fkrepro.cli.config_store import store
from fkrepro.cli.configs import CommonConfig
from fkrepro.cli.job import Job
from fkrepro.errors import FkreproError, describe, unknown_name
from fkrepro.registry.active import using
from fkrepro.registry.plugins import Registry
from fkrepro.registry.resolver import ROOT_GROUP
from fkrepro.registry.schema import Config, Settings, Value, fill, keys_of
from fkrepro.report.console import say

_JOB_NOTE = "In the job:\n"
"""Starts the note that marks an error as arising in a job, and not in reading the settings."""


@dataclass(frozen=True)
class _Experiment(Generic[Config]):
    """A command, the class of its config, the function that runs it, and its default folder."""

    command: str
    schema: type[Config]
    run: Callable[[Config, Job], None]
    default_out: str

    @property
    def keys(self) -> list[str]:
        """The top-level keys of its config, with those that all commands have."""
        return keys_of(CommonConfig) + keys_of(self.schema)


def launch(
    command: str,
    schema: type[Config],
    run: Callable[[Config, Job], None],
    arguments: list[str] | None = None,
) -> None:
    """Compose the config of ``command`` from the command line, and call ``run`` for each job."""
    if arguments is None:
        arguments = sys.argv[1:]
    # A run with no arguments writes to the results that the repository keeps, such as figures/.
    # Any other run has other settings, and must not replace those results unless the user says so.
    committed_folder = None if arguments else COMMANDS[command].committed
    experiment = _Experiment(
        command=command,
        schema=schema,
        run=run,
        default_out=committed_folder or f"results/{command}",
    )
    with exit_cleanly():
        flags = hydra_main.flag_parser(command).parse_intermixed_args(arguments)
        composition = Composition(command, experiment.keys, flags.config_dir or flags.config_path)
        with _naming_files(composition):
            with _explaining_hydra_errors():
                _store_invocation(experiment)
                _prepare_flags(flags, composition)
                settings = _run_hydra(experiment, flags)
            if settings is not None:  # else Hydra has done it all, as for --multirun or --help
                _run_job(experiment, settings)


def _store_invocation(experiment: _Experiment[Config]) -> None:
    """Give Hydra a config named "invocation", with the default ``out`` and the text of ``--help``.

    It is built here and is no YAML file, since the default folder depends on the command line.
    """
    help_text = {"app_name": experiment.command, "header": COMMANDS[experiment.command].summary}
    store(ROOT_GROUP, "invocation", {"out": experiment.default_out, "hydra": {"help": help_text}})


def _prepare_flags(flags: argparse.Namespace, composition: Composition) -> None:
    """Put the user's config files into Hydra's store, and point ``flags`` at them, in place.

    ``flags`` is the parsed command line. Its overrides are rewritten to name the stored configs.
    """
    if flags.shell_completion:  # the "overrides" are then words such as install=bash, which stay
        composition.prepare(flags.config_name, [])
    else:
        flags.overrides = composition.prepare(flags.config_name, flags.overrides)
    # The files are in Hydra's store now, so Hydra must not look for them on disk.
    flags.config_dir = None
    flags.config_path = None
    flags.config_name = None


def _run_hydra(experiment: _Experiment[Config], flags: argparse.Namespace) -> Settings | None:
    """Run Hydra, and return the composed settings of a single job, for the caller to run.

    Return ``None`` if Hydra leaves nothing to do: it has run all jobs of a ``--multirun`` under its
    launcher, or it has answered a flag such as ``--help``.
    """
    settings: Settings | None = None
    failure: OmegaConfBaseException | None = None

    def task(composed: DictConfig) -> None:
        """Take one job's config from Hydra. In a multirun, run the job. Else note its settings."""
        nonlocal settings, failure
        if HydraConfig.get().mode == RunMode.MULTIRUN:
            _run_job_of_multirun(experiment, composed)
            return
        try:
            settings = _job_settings(composed, experiment.default_out)
        except OmegaConfBaseException as error:
            failure = error  # raised below, since Hydra would add a line of its own to the message

    hydra_main.run(task, flags)
    if failure is not None:
        raise failure
    return settings


def _run_job_of_multirun(experiment: _Experiment[Config], composed: DictConfig) -> None:
    """Run one job of a multirun, and print its error at once if it fails.

    Hydra itself raises only the first job's error, and only after all jobs have run.
    """
    hydra_config = HydraConfig.get()
    # Run in the folder from which the command was called, even if hydra.job.chdir has left it.
    with contextlib.chdir(hydra_config.runtime.cwd):
        settings = _job_settings(composed, experiment.default_out)
        try:
            was_interrupted = _run_job(experiment, settings)
        except Exception as error:
            say(f"Job {hydra_config.job.num} failed: {describe(error)}", sys.stderr)
            # A launcher pickles the error, which keeps its notes but not its cause or traceback.
            error.add_note(_JOB_NOTE + traceback.format_exc())
            raise
    if was_interrupted:  # the job caught Ctrl-C and saved its results
        raise KeyboardInterrupt  # so that no further job starts


def _job_settings(composed: DictConfig, default_out: str) -> Settings:
    """Return Hydra's ``composed`` config as a plain dictionary, with interpolations filled in.

    The key ``out`` is set to the result folder of the job that Hydra is running.
    """
    settings: Value = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    return {**settings, "out": _job_folder(settings.get("out"), default_out)}


def _job_folder(out: object, default_out: str) -> object:
    """Return the current job's result folder: ``out``, unless the user set only Hydra's folder.

    Hydra's folder is ``hydra.run.dir``, or ``hydra.sweep.dir`` in a multirun. Each job of a
    multirun gets a subfolder of its own.
    """
    hydra_config = HydraConfig.get()
    user_set_out = out != default_out
    if hydra_config.mode == RunMode.MULTIRUN:
        parent = out if user_set_out else hydra_config.sweep.dir
        return f"{parent}/{hydra_config.sweep.subdir}"
    user_set_run_dir = hydra_config.run.dir != "."  # our default, in conf/common.yaml, is "."
    if user_set_out or not user_set_run_dir:
        return out
    return hydra_config.run.dir


def _run_job(experiment: _Experiment[Config], settings: Settings) -> bool:
    """Check the settings, run the job and save it. Return whether Ctrl-C cut it short."""
    for key in settings:
        if key not in experiment.keys:
            raise unknown_name(f"key of {experiment.command}:", key, experiment.keys)
    common_keys = keys_of(CommonConfig)
    common = fill(CommonConfig, {key: settings.get(key) for key in common_keys})
    command_settings = {key: value for key, value in settings.items() if key not in common_keys}
    _replace_nameless_basis(command_settings)
    config = fill(experiment.schema, command_settings)

    with using(Registry(common.plugins)):
        job = Job(experiment.command, common, command_settings, Path(common.out).expanduser())
        with job.engine:
            experiment.run(config, job)
        job.finish()
    return job.interrupted


def _replace_nameless_basis(settings: Settings) -> None:
    """Replace a basis whose name is null in ``settings``, as it is by default for ``solve``.

    If the user gave options, the name becomes chebyshev. Otherwise the whole basis becomes
    ``None``, which lets the solver choose one. ``settings`` is changed in place.
    """
    basis = settings.get("basis")
    if isinstance(basis, dict) and "name" in basis and basis["name"] is None:
        has_options = basis.keys() != {"name"}
        settings["basis"] = {**basis, "name": "chebyshev"} if has_options else None


@contextlib.contextmanager
def _naming_files(composition: Composition) -> Iterator[None]:
    """Add the names of the user's config files to an error that arises within this block."""
    try:
        yield
    except FkreproError as error:
        unnamed = [str(path) for path in composition.files if str(path) not in str(error)]
        if unnamed:
            raise FkreproError(f"{error} (Read {', '.join(unnamed)}.)") from error
        raise


@contextlib.contextmanager
def _explaining_hydra_errors() -> Iterator[None]:
    """Turn an error of Hydra, OmegaConf or a launcher within this block into one of ours.

    They refuse bad settings with many kinds of error, assertions included.
    """
    try:
        yield
    except (FkreproError, OSError, MemoryError):
        raise
    except Exception as error:
        notes = getattr(error, "__notes__", ())
        # `_run_job_of_multirun` adds this note to an error of the job itself, which we leave alone.
        arose_in_job = any(note.startswith(_JOB_NOTE) for note in notes)
        if arose_in_job:
            raise
        if _is_from_launcher(error):
            raise _launcher_failure(error) from error
        raise FkreproError(
            f"The settings cannot be read: {_cause_in_one_line(error)}. Write key=value, lists "
            "as key=[a,b], and a config file after --config-name."
        ) from error


def _cause_in_one_line(error: Exception) -> str:
    """Return Hydra's message in one line, without its search path and its links."""
    if isinstance(error, RecursionError):
        return "they are nested too deeply, or a file includes itself"
    with_cause = f"{error}\n{error.__cause__ or ''}"
    message, _, _ = with_cause.partition("Config search path")
    lines = [line.strip() for line in message.splitlines() if "http" not in line]
    one_line = " ".join(line for line in lines if line)
    return one_line or type(error).__name__  # a failed assertion may have no message


def _is_from_launcher(error: Exception) -> bool:
    """Return whether the traceback of ``error`` passes through one of Hydra's launcher plugins.

    A launcher starts only after the settings are read, so such an error is not about them.
    """
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    return any(frame.f_globals["__name__"].startswith("hydra_plugins.") for frame in frames)


def _launcher_failure(error: Exception) -> FkreproError:
    """Return the error for a job that the launcher could not start, or that died."""
    cause = " ".join(describe(error).split())
    remedy = "A crash in a plugin, or a limit on time or memory, can end a job."
    if sys.platform == "win32":
        remedy += " On Windows, submitit cannot run at all, so use hydra/launcher=joblib."
    return FkreproError(f"The launcher could not finish a job ({cause}). {remedy}")
