"""Reading text as people save it, and writing files so that a failure loses nothing."""

import contextlib
import json
import os
import secrets
import shutil
import stat
import sys
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

from fkrepro.errors import FkreproError, invalid

PathLike = str | os.PathLike[str]

UNREADABLE = "\N{REPLACEMENT CHARACTER}"
"""Stands for bytes of a legacy code page, which a file does not name and we do not guess."""


def decode(data: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    return data.decode(json.detect_encoding(data), errors="replace").lstrip("\ufeff")


def require_path(path: object, argument: str = "path") -> Path:
    """A path that the user passed, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise invalid(argument, path, "Use a path, as text or a Path.")
    return Path(path).expanduser()


def read_bytes(path: Path) -> bytes:
    """The content of a file that the user named."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise FkreproError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def write_together(contents: Mapping[Path, bytes], keep: Mapping[Path, Path] = {}) -> None:
    """Write every file or none: after any failure, each path holds what it held before.

    A symbolic link stays, and the file that it points to is written. A file keeps its mode.

    For some of the paths, ``keep`` gives an unused name under which their earlier file stays. If
    that is a link, the link itself moves there, and the file that it points to is left alone.
    """
    contents = {p if p in keep else _target_of(p): data for p, data in contents.items()}
    staged = {path: _hidden_beside(path) for path in contents}
    earlier: dict[Path, Path] = {}
    touched: list[Path] = []
    try:
        for path, data in contents.items():
            _stage(path, staged[path], data)
            if os.path.lexists(path):
                earlier[path] = keep.get(path) or _hidden_beside(path)
                _duplicate(path, earlier[path])
        for path in contents:
            touched.append(path)
            staged[path].replace(path)
    except BaseException as error:
        stranded = _restore([p for p in touched if not staged[p].exists()], earlier)
        _remove([*staged.values(), *(copy for copy in earlier.values() if copy not in stranded)])
        if not isinstance(error, OSError):
            raise
        raise FkreproError(
            f"Cannot write {path}: {error.strerror or error}. Close any program that has it open, "
            "make room there, or choose another place."
            + "".join(f" An earlier file is kept as {copy}." for copy in stranded)
        ) from error
    _remove([copy for path, copy in earlier.items() if path not in keep])


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Wait until no other run is writing into ``folder``, where the system can lock a folder."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # a folder that cannot be made fails later, by name
            folder.mkdir(parents=True, exist_ok=True)
            if sys.platform != "win32":
                import fcntl

                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def _target_of(path: Path) -> Path:
    return Path(os.path.realpath(path)) if os.path.islink(path) else path  # noqa: PTH114


def _hidden_beside(path: Path) -> Path:
    return path.parent / f".{path.name}.{secrets.token_hex(4)}.tmp"


def _stage(path: Path, temporary: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_dir():
        raise IsADirectoryError(0, "a folder has that name")
    mode = stat.S_IMODE(path.stat().st_mode) if path.is_file() else None
    # A private file's content must not be readable by others even for a moment.
    with open(temporary, "xb", opener=partial(os.open, mode=mode or 0o666)) as file:
        if mode is not None:
            with contextlib.suppress(OSError):  # some file systems have no modes
                temporary.chmod(mode)
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def _duplicate(path: Path, copy: Path) -> None:
    """A second name and not a move, so that even a killed run leaves no path empty."""
    try:
        os.link(path, copy, follow_symlinks=False)
    except (OSError, NotImplementedError):  # some file systems have no hard links
        shutil.copy2(path, copy, follow_symlinks=False)


def _restore(replaced: list[Path], earlier: Mapping[Path, Path]) -> list[Path]:
    """Put the earlier files back, and return the copies of those that cannot be."""
    _remove([path for path in replaced if path not in earlier])
    stranded = []
    for path in (path for path in replaced if path in earlier):
        try:
            earlier[path].replace(path)
        except OSError:
            stranded.append(earlier[path])
    return stranded


def _remove(paths: list[Path]) -> None:
    for path in paths:
        with contextlib.suppress(OSError):
            path.unlink()
