"""provenance.json: what made the files of a result folder. It names no path and no host."""

import hashlib
import inspect
import json
import platform
import subprocess
import sys
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any

from threadpoolctl import threadpool_info

from fkrepro.errors import FkreproError
from fkrepro.files import decode

FILE = "provenance.json"
FORMAT_VERSION = 1
"""Covers the whole result folder: this file and the columns of the CSV files."""

_DEPENDENCIES = ("hydra-core", "joblib", "matplotlib", "numpy", "omegaconf", "pluggy", "scipy")


def record(
    command: str, config: Mapping[str, Any], plugins: Any, files: Mapping[str, bytes]
) -> dict[str, Any]:
    """The record of one run."""
    return {
        "format_version": FORMAT_VERSION,
        "command": command,
        **_commit(),
        **environment(),
        "plugins": plugins,
        "seed": config["seed"],
        "config": _portable(config),
        "files": {name: _digest(files[name]) for name in sorted(files)},
    }


def with_earlier_runs(latest: dict[str, Any], folder: Path) -> str:
    """The file's text. An earlier run stays on record while one of its files is still there."""
    before = read(folder)
    earlier = []
    for run in [before, *before.pop("earlier_runs", [])]:
        files = {
            name: digest
            for name, digest in run.get("files", {}).items()
            if name not in latest["files"] and (folder / name).is_file()
        }
        if files:
            earlier.append({**run, "files": files})
    return json.dumps({**latest, "earlier_runs": earlier}, indent=2, ensure_ascii=False) + "\n"


def read(folder: Path) -> dict[str, Any]:
    """A folder's record: empty if it has none that we wrote, an error if it is too new."""
    try:
        found = json.loads(decode((folder / FILE).read_bytes()))
    except (OSError, ValueError):
        return {}
    if not isinstance(found, dict) or not isinstance(found.get("format_version"), int):
        return {}
    if found["format_version"] > FORMAT_VERSION:
        raise FkreproError(
            f"{folder} holds results of format version {found['format_version']}, and this "
            f"fkrepro knows versions up to {FORMAT_VERSION}. Upgrade fkrepro."
        )
    return found


def environment() -> dict[str, Any]:
    """The versions that results depend on."""
    # SciPy loads a BLAS of its own, which no result uses and which may or may not be there yet.
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    ours = [pool for pool in pools if "scipy" not in Path(pool["filepath"]).parent.name] or pools
    return {
        "package_version": metadata.version("fkrepro"),
        "python": platform.python_version(),
        "platform": f"{platform.system()} {platform.machine()}",
        "dependencies": {name: metadata.version(name) for name in _DEPENDENCIES},
        "blas": [{k: p.get(k) for k in ("internal_api", "version", "architecture")} for p in ours],
    }


def plugin_records(plugins: Mapping[str, object], origins: Mapping[str, str]) -> list[Any]:
    """Each plugin's package and version, and a digest of all the source of that package."""
    digests = {(origins[name], _source_digest(plugin)) for name, plugin in plugins.items()}
    return [{"origin": origin, "source_sha256": digest} for origin, digest in sorted(digests)]


def _source_digest(plugin: object) -> str:
    module = inspect.getmodule(plugin) or inspect.getmodule(type(plugin))
    package = sys.modules.get(getattr(module, "__name__", "").partition(".")[0])
    if folders := getattr(package, "__path__", None):
        return _package_digest(tuple(folders))
    file = getattr(package, "__file__", None)
    sources = [Path(file), *_imported_beside(Path(file))] if file else []
    return _digest(b"\0".join(source.read_bytes() for source in sources))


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
    return _digest(b"\0".join(file.read_bytes() for file in files))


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


def _git(root: Path, *arguments: str) -> str | None:
    command = ["git", "--no-optional-locks", *arguments]
    try:
        return (
            subprocess.run(command, cwd=root, capture_output=True, check=True)
            .stdout.decode()
            .strip()
        )
    except (OSError, subprocess.CalledProcessError):
        return None


def _portable(value: Any) -> Any:
    """A config with each absolute path cut to its last part, and with only what JSON allows."""
    if isinstance(value, Mapping):
        return {key: _portable(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_portable(item) for item in value]
    if isinstance(value, str) and any(p(value).anchor for p in (PurePosixPath, PureWindowsPath)):
        return PureWindowsPath(value).name
    return str(value) if isinstance(value, float) and value - value != 0 else value


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
