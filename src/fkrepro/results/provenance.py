"""Writes and reads provenance.json, which says what made the files of a result folder.

It names no path and no host, so that a folder can be published as it is.
"""

import hashlib
import inspect
import json
import math
import os
import platform
import re
import subprocess
import sys
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path, PurePosixPath, PureWindowsPath
from types import FunctionType
from typing import Any, TypeAlias

import numpy as np
from threadpoolctl import threadpool_info

from fkrepro.errors import FkreproError
from fkrepro.files import decode
from fkrepro.results.libraries import library_versions
from fkrepro.results.models import NamedModel, declared_tolerances
from fkrepro.runtime.pickling import own_modules

FILE = "provenance.json"

FORMAT_VERSION = 1
"""The version of a whole result folder's format: this file and the columns of the CSV files."""


Json: TypeAlias = Any
"""A value that JSON can hold. Which kind it is follows from its key, so a caller knows."""

Record = dict[str, Json]
"""What provenance.json says of one run, or a part of that."""

_DEPENDENCIES = ("hydra-core", "joblib", "matplotlib", "numpy", "omegaconf", "pluggy", "scipy")

# These keys of a record describe the data, which a redraw leaves as they are.
_KEYS_ABOUT_DATA = ("format_version", "seed", "config", "labels", "check_tolerances")

# What threadpoolctl tells of a BLAS, less its path.
_BLAS_KEYS = ("internal_api", "version", "architecture")


def record(
    command: str,
    config: Mapping[str, object],
    plugins: Sequence[Record] = (),
    labels: Mapping[str, str] = {},
    workers: Sequence[Record] = (),
    *,
    models: Sequence[NamedModel] = (),
) -> Record:
    """Return what provenance.json says of a run of ``command``: its settings and its software.

    Args:
        command: The name of the command or function that ran.
        config: Its settings, which must include ``seed``.
        plugins: The `plugin_records` of the plugins that were loaded.
        labels: What figures call each estimator. With these, a redraw needs no plugin.
        workers: Each distinct `environment` among the remote workers.
        models: The run's estimators and regressors. We record the libraries that they use, and the
            tolerances that they declare for `check`.
    """
    run = {"format_version": FORMAT_VERSION, "command": command, **_commit(), **environment()}
    if workers:
        run["workers"] = list(workers)
    run["plugins"] = list(plugins)
    run["libraries"] = library_versions(named.model for named in models)
    # This key is written even if empty, since its absence marks the record of an earlier release.
    run["check_tolerances"] = declared_tolerances(models)
    run["seed"] = portable(config["seed"])
    run["config"] = portable(config)
    if labels:
        run["labels"] = dict(labels)
    return run


def updated(
    folder: Path, latest: Mapping[str, Json], files: Mapping[str, bytes], drawn_from: str | None
) -> bytes:
    """Return the new provenance.json of ``folder``, once the run ``latest`` has written ``files``.

    The file holds one main record, which is normally ``latest``. Under the key ``earlier_runs`` it
    keeps the record of each earlier run that still has a file in the folder.

    If ``latest`` only redrew figures, ``drawn_from`` names the data file that it read. The main
    record is then that of the run which computed this file, and ``latest`` is noted under
    ``redrawn``.
    """
    digests = {name: digest(files[name]) for name in sorted(files)}
    earlier_runs = runs(folder)
    for run in earlier_runs:  # its list of files loses those that are overwritten now, or gone
        run["files"] = {
            name: file_digest
            for name, file_digest in run["files"].items()
            if name not in files and (folder / name).is_file()
        }
    main_record = {**latest, "files": digests}
    data_run = next((run for run in earlier_runs if drawn_from in run["files"]), None)
    if data_run is not None:
        earlier_runs.remove(data_run)
        redraw = {key: value for key, value in latest.items() if key not in _KEYS_ABOUT_DATA}
        main_record = {**data_run, "files": data_run["files"] | digests, "redrawn": redraw}
    elif drawn_from:  # no record lists the data, and this run's settings did not produce them
        main_record |= {"seed": None, "config": {"redraw": True}}
    main_record["earlier_runs"] = [run for run in earlier_runs if run["files"]]
    text = json.dumps(main_record, indent=2, ensure_ascii=False) + "\n"
    return text.encode(errors="replace")  # a file's name may hold bytes that are no valid text


def runs(folder: Path) -> list[Record]:
    """Return the records of the runs that wrote into ``folder``, latest first.

    There are none if it has no provenance.json of ours. Raise if that file's format is too new.
    """
    try:
        latest = json.loads(decode((folder / FILE).read_bytes()))
    except (OSError, ValueError, RecursionError):
        return []
    if not isinstance(latest, dict) or not isinstance(latest.get("format_version"), int):
        return []
    if latest["format_version"] > FORMAT_VERSION:
        raise FkreproError(
            f"{folder} holds results of format version {latest['format_version']}, and this "
            f"fkrepro knows versions up to {FORMAT_VERSION}. Upgrade fkrepro."
        )
    earlier = latest.pop("earlier_runs", [])
    listed = [latest, *earlier] if isinstance(earlier, list) else [latest]
    return [run for run in listed if isinstance(run, dict) and isinstance(run.get("files"), dict)]


def environment(*packages: str) -> Record:
    """Return the versions that results depend on in this process, and those of ``packages``."""
    return {
        "package_version": _version("fkrepro"),
        "python": platform.python_version(),
        "platform": f"{platform.system()} {platform.machine()}",
        "dependencies": {name: _version(name) for name in _DEPENDENCIES + packages},
        "blas": [{key: blas.get(key) for key in _BLAS_KEYS} for blas in _blas_libraries()],
    }


def _blas_libraries() -> list[Record]:
    """Return threadpoolctl's description of each loaded BLAS, without the one that SciPy bundles.

    SciPy's is loaded only once SciPy's linear algebra is imported. With it, two processes on one
    machine could report different environments.
    """
    loaded = [library for library in threadpool_info() if library["user_api"] == "blas"]
    outside_scipy = [blas for blas in loaded if "scipy" not in Path(blas["filepath"]).parent.name]
    return outside_scipy or loaded  # if threadpoolctl sees no other, SciPy's is better than none


def _version(package: str) -> str | None:
    """Return the installed version of ``package``, or ``None`` if it is not installed."""
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:  # a worker has no use for Hydra or matplotlib
        return None


def plugin_records(plugins: Mapping[str, object], origins: Mapping[str, str]) -> list[Record]:
    """Return a record of each package or file that the ``plugins`` come from.

    ``origins`` gives that package with its version, or that file, by each plugin's name. A record
    has the origin, a digest of its source code, and the versions of any further libraries that it
    imports.
    """
    by_source = defaultdict(list)
    for name, plugin in plugins.items():
        by_source[origins[name], source_digest(plugin)].append(plugin)
    records = []
    for origin, source in sorted(by_source):
        plugin_record: Record = {"origin": origin, "source_sha256": source}
        if libraries := library_versions(by_source[origin, source]):
            plugin_record["libraries"] = libraries
        records.append(plugin_record)
    return records


def source_of(model_class: type) -> dict[str, str]:
    """Return ``{"source_sha256": digest}`` for the source of a user's class and its base classes.

    Classes from installed libraries are left out, since a version identifies them. If no class is
    the user's own, return ``{}``.
    """
    users_modules = {"__main__", *own_modules()}
    # A module that is no longer loaded, such as a plugin file before an edit, is the user's too.
    users_classes = [
        cls
        for cls in model_class.__mro__
        if cls.__module__ in users_modules or cls.__module__ not in sys.modules
    ]
    if not users_classes:
        return {}
    sources = [source.encode() for cls in users_classes for source in _sources(cls)]
    return {"source_sha256": digest(b"\0".join(sources))}


def _sources(definition: type | FunctionType) -> list[str]:
    """Return the source code of a class or function, as a list of texts for a digest.

    In a notebook, Python keeps no source of a class, so we take that of each method. At the
    interactive prompt it keeps none at all, so we take a function's bytecode, names and constants.
    """
    with suppress(OSError, TypeError):
        return [inspect.getsource(definition)]
    if isinstance(definition, type):
        methods = filter(inspect.isfunction, vars(definition).values())
        return [source for method in methods for source in _sources(method)]
    code = definition.__code__
    return [code.co_code.hex(), str(portable(code.co_names + code.co_consts))]


def source_digest(plugin: object) -> str:
    """Return a digest of the source code that defines ``plugin``.

    That is its whole package or, if it is a single file, that file and the modules that were
    imported from beside it. A plugin that has no file gets the digest of no bytes.
    """
    # A plugin may be a module, a class or an instance.
    module = inspect.getmodule(plugin) or inspect.getmodule(type(plugin))
    top_name, _, _ = getattr(module, "__name__", "").partition(".")
    top_module = sys.modules.get(top_name)
    if package_folders := getattr(top_module, "__path__", None):
        return _package_digest(tuple(package_folders))
    file = getattr(top_module, "__file__", None)
    if not file:
        return digest(b"")
    # A file from plugins=[...] has the text that ran as __source__. It may have been edited since.
    source = getattr(top_module, "__source__", None) or Path(file).read_bytes()
    helpers = [path.read_bytes() for path in _imported_beside(Path(file))]
    return digest(b"\0".join([source, *helpers]))


def _imported_beside(plugin: Path) -> list[Path]:
    """Return the files of the loaded modules that lie in the same folder as the ``plugin`` file.

    These are the user's helper modules and packages. An installed plugin has none.
    """
    # Only an installed plugin is imported under its file's name. We load a file that the user
    # lists in plugins=[...] under a name that we make up.
    is_installed = plugin.stem in sys.modules
    if is_installed:  # its neighbours are then other packages, and not its helpers
        return []
    files = []
    for name, module in sorted(sys.modules.copy().items()):
        file = vars(module).get("__file__") if module else None
        top_name, _, _ = name.partition(".")
        prefix_if_beside = str(plugin.parent / top_name)  # of both NAME.py and NAME/...
        if file and file.startswith(prefix_if_beside):
            files.append(Path(file))
    return files


@cache
def _package_digest(folders: tuple[str, ...]) -> str:
    """Return a digest of all Python files in a package's ``folders``."""
    files = [file for folder in folders for file in sorted(Path(folder).rglob("*.py"))]
    return digest(b"\0".join(file.read_bytes() for file in files))


def _commit() -> Record:
    """Return fkrepro's own ``commit``, and whether it is ``dirty``. Both are ``None`` if unknown.

    They come from Git in a checkout, and from pip's record after an install from a Git URL.
    """
    root = Path(__file__).parents[3]  # in a checkout, the folder that holds src/
    if (root / ".git").exists() and (root / "src" / "fkrepro").is_dir():
        commit = _git(root, "rev-parse", "HEAD")
        # A run rewrites figures/, so changes there do not count.
        is_dirty = bool(_git(root, "status", "--porcelain", "--", ".", ":!figures"))
    else:
        origin = json.loads(metadata.distribution("fkrepro").read_text("direct_url.json") or "{}")
        commit = origin.get("vcs_info", {}).get("commit_id")
        is_dirty = False
    return {"commit": commit, "dirty": None if commit is None else is_dirty}


def restoring_command(folder: Path) -> str | None:
    """Return the command that brings back the committed ``folder``, if Git tracks its results."""
    if not _git(folder, "ls-files", FILE):
        return None
    path = folder.as_posix()
    is_plain_word = re.fullmatch(r"[\w./-]+", path)
    return f"git restore {path}" if is_plain_word else f'git restore "{path}"'


def _git(folder: Path, *arguments: str) -> str | None:
    """Run Git in ``folder`` and return what it prints, or ``None`` if it is missing or fails."""
    command = ["git", "--no-optional-locks", *arguments]
    try:
        output = subprocess.check_output(command, cwd=folder, stderr=subprocess.PIPE)
    except (OSError, subprocess.CalledProcessError):
        return None
    return output.decode().strip()


def portable(value: object) -> Json:
    """Return a setting in a form that JSON can hold, and that is the same on any machine.

    An absolute path is cut to its last part. A function or class gives its name, and any other
    object its ``repr`` without memory addresses.
    """
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        # A label is never a path, even if it starts with a slash.
        return {
            str(key): str(item) if key == "label" and item is not None else portable(item)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple | range):
        return [portable(item) for item in value]
    if isinstance(value, str | os.PathLike):
        text = str(value)
        is_absolute = PurePosixPath(text).is_absolute() or PureWindowsPath(text).is_absolute()
        return PureWindowsPath(text).name if is_absolute else text  # it splits at either slash
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if value is None or isinstance(value, int):
        return value
    return getattr(value, "__qualname__", None) or re.sub(r" at 0x\w+", "", repr(value))


def digest(content: bytes) -> str:
    """Return the SHA-256 digest of ``content``, in hexadecimal."""
    return hashlib.sha256(content).hexdigest()
