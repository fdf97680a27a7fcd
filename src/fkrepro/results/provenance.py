"""provenance.json: what made the files of a result folder. It names no path and no host."""

import hashlib
import inspect
import json
import math
import os
import platform
import re
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any

import numpy as np
from threadpoolctl import threadpool_info

from fkrepro.errors import FkreproError
from fkrepro.files import decode
from fkrepro.runtime.pickling import own_modules

FILE = "provenance.json"
FORMAT_VERSION = 1
"""Covers the whole result folder: this file and the columns of the CSV files."""

_DEPENDENCIES = ("hydra-core", "joblib", "matplotlib", "numpy", "omegaconf", "pluggy", "scipy")
_ABOUT_DATA = ("format_version", "seed", "config", "labels")


def record(
    command: str,
    config: Mapping[str, Any],
    plugins: Sequence[Any] = (),
    labels: Mapping[str, str] = {},
    workers: Sequence[Any] = (),
) -> dict[str, Any]:
    """The record of one run, whose ``config`` has the key ``seed``.

    With the estimators' ``labels``, a redraw needs no plugin. ``workers`` has each distinct
    `environment` among the remote ones.
    """
    return {
        "format_version": FORMAT_VERSION,
        "command": command,
        **_commit(),
        **environment(),
        **({"workers": list(workers)} if workers else {}),
        "plugins": list(plugins),
        "seed": portable(config["seed"]),
        "config": portable(config),
        **({"labels": dict(labels)} if labels else {}),
    }


def updated(
    folder: Path, latest: Mapping[str, Any], files: Mapping[str, bytes], drawn_from: str | None
) -> bytes:
    """The file's content once ``latest`` has written ``files``.

    An earlier run stays on record while one of its files is still there. A redraw computes no
    result, so it is noted within the record of the data that it drew.
    """
    written = {name: digest(files[name]) for name in sorted(files)}
    earlier = runs(folder)
    for run in earlier:
        present = (name for name in run["files"] if name not in files and (folder / name).is_file())
        run["files"] = {name: run["files"][name] for name in present}
    top = {**latest, "files": written}
    if source := next((run for run in earlier if drawn_from in run["files"]), None):
        earlier.remove(source)
        redraw = {key: latest[key] for key in latest if key not in _ABOUT_DATA}
        top = {**source, "files": source["files"] | written, "redrawn": redraw}
    elif drawn_from:  # data of unknown origin, on which this run's settings had no effect
        top |= {"seed": None, "config": {"redraw": True}}
    top["earlier_runs"] = [run for run in earlier if run["files"]]
    return (json.dumps(top, indent=2, ensure_ascii=False) + "\n").encode(errors="replace")


def runs(folder: Path) -> list[dict[str, Any]]:
    """A folder's records, latest first: none if we wrote none, an error if they are too new."""
    try:
        found = json.loads(decode((folder / FILE).read_bytes()))
    except (OSError, ValueError, RecursionError):
        return []
    if not isinstance(found, dict) or not isinstance(found.get("format_version"), int):
        return []
    if found["format_version"] > FORMAT_VERSION:
        raise FkreproError(
            f"{folder} holds results of format version {found['format_version']}, and this "
            f"fkrepro knows versions up to {FORMAT_VERSION}. Upgrade fkrepro."
        )
    earlier = found.pop("earlier_runs", [])
    listed = [found, *earlier] if isinstance(earlier, list) else [found]
    return [run for run in listed if isinstance(run, dict) and isinstance(run.get("files"), dict)]


def environment(*packages: str) -> dict[str, Any]:
    """The versions that results depend on, and those of ``packages``."""
    # SciPy loads a BLAS of its own, which only the solver uses and which may not be there yet.
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    ours = [pool for pool in pools if "scipy" not in Path(pool["filepath"]).parent.name] or pools
    return {
        "package_version": _version("fkrepro"),
        "python": platform.python_version(),
        "platform": f"{platform.system()} {platform.machine()}",
        "dependencies": {name: _version(name) for name in (*_DEPENDENCIES, *packages)},
        "blas": [{k: p.get(k) for k in ("internal_api", "version", "architecture")} for p in ours],
    }


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:  # a worker has no use for Hydra or matplotlib
        return None


def plugin_records(plugins: Mapping[str, object], origins: Mapping[str, str]) -> list[Any]:
    """Each plugin's package and version, and a digest of all the source of that package."""
    digests = {(origins[name], _source_digest(plugin)) for name, plugin in plugins.items()}
    return [{"origin": origin, "source_sha256": source} for origin, source in sorted(digests)]


def source_of(kind: type) -> dict[str, str]:
    """A digest of a class and its parents, unless it is ours or installed and so has a version."""
    loose = {"__main__", *own_modules()}
    classes = [c for c in kind.__mro__ if c.__module__ in loose or c.__module__ not in sys.modules]
    parts = [source.encode() for each in classes for source in _sources(each)]
    return {"source_sha256": digest(b"\0".join(parts))} if classes else {}


def _sources(thing: Any) -> list[str]:
    """A notebook keeps the source of methods but not of classes, and a prompt keeps neither."""
    with suppress(OSError, TypeError):
        return [inspect.getsource(thing)]
    if isinstance(thing, type):
        methods = filter(inspect.isfunction, vars(thing).values())
        return [source for method in methods for source in _sources(method)]
    code = thing.__code__
    return [code.co_code.hex(), str(portable(code.co_names + code.co_consts))]


def _source_digest(plugin: object) -> str:
    module = inspect.getmodule(plugin) or inspect.getmodule(type(plugin))
    package = sys.modules.get(getattr(module, "__name__", "").partition(".")[0])
    if folders := getattr(package, "__path__", None):
        return _package_digest(tuple(folders))
    file = getattr(package, "__file__", None)
    if not file:
        return digest(b"")
    # A loose file counts as it was when it was loaded, even if it has been edited since.
    own = getattr(package, "__source__", None) or Path(file).read_bytes()
    return digest(b"\0".join([own, *(path.read_bytes() for path in _imported_beside(Path(file)))]))


def _imported_beside(plugin: Path) -> list[Path]:
    """The modules that a loose file has imported from its own folder."""
    if plugin.stem in sys.modules:  # it is installed, and its neighbours are other packages
        return []
    files = {name: vars(m).get("__file__") for name, m in list(sys.modules.items()) if m}
    return [
        Path(file)
        for name, file in sorted(files.items())
        if file and file.startswith(str(plugin.parent / name.partition(".")[0]))
    ]


@cache
def _package_digest(folders: tuple[str, ...]) -> str:
    files = [file for folder in folders for file in sorted(Path(folder).rglob("*.py"))]
    return digest(b"\0".join(file.read_bytes() for file in files))


def _commit() -> dict[str, Any]:
    """From git in a checkout, and from pip's record after an install from a git URL."""
    root = Path(__file__).parents[3]
    if (root / ".git").exists() and (root / "src" / "fkrepro").is_dir():
        commit = _git(root, "rev-parse", "HEAD")
        changes = _git(root, "status", "--porcelain", "--", ".", ":!figures")
        return {"commit": commit, "dirty": None if commit is None else bool(changes)}
    origin = json.loads(metadata.distribution("fkrepro").read_text("direct_url.json") or "{}")
    commit = origin.get("vcs_info", {}).get("commit_id")
    return {"commit": commit, "dirty": None if commit is None else False}


def restoring_command(folder: Path) -> str | None:
    """Return the command that brings back the committed ``folder``, if Git tracks its results."""
    if not _git(folder, "ls-files", FILE):
        return None
    path = folder.as_posix()
    is_plain_word = re.fullmatch(r"[\w./-]+", path)
    return f"git restore {path}" if is_plain_word else f'git restore "{path}"'


def _git(root: Path, *arguments: str) -> str | None:
    command = ["git", "--no-optional-locks", *arguments]
    try:
        return subprocess.check_output(command, cwd=root, stderr=subprocess.PIPE).decode().strip()
    except (OSError, subprocess.CalledProcessError):
        return None


def portable(value: Any) -> Any:
    """Settings with only what JSON allows, and each absolute path cut to its last part."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(k): str(item) if k == "label" else portable(item) for k, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [portable(item) for item in value]
    if isinstance(value, str | os.PathLike):
        text = str(value)
        absolute = any(flavour(text).is_absolute() for flavour in (PurePosixPath, PureWindowsPath))
        return PureWindowsPath(text).name if absolute else text
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if value is None or isinstance(value, int):
        return value
    return getattr(value, "__qualname__", None) or re.sub(r" at 0x\w+", "", repr(value))


def digest(content: bytes) -> str:
    """SHA-256, in hexadecimal."""
    return hashlib.sha256(content).hexdigest()
