"""Reading text as people save it, and writing files so that a failure loses nothing."""

import contextlib
import errno
import glob
import json
import os
import secrets
import shutil
import stat
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import count
from pathlib import Path

from fkrepro.errors import FkreproError, invalid

PathLike = str | os.PathLike[str]

UNREADABLE = "\N{REPLACEMENT CHARACTER}"
"""Stands for bytes of a legacy code page, which a file does not name and we do not guess."""

_TAG_DIGITS = 8
"""The random hexadecimal digits in a temporary name, which keep two runs' files apart."""

_DEFAULT_MODE = 0o666
"""The permissions that `open` gives a new file, before the umask."""

_WAITS_FOR_A_READER = (0.05, 0.1, 0.25, 0.6) if sys.platform == "win32" else ()
"""Seconds between tries. Windows cannot replace a file while a virus scanner or OneDrive reads it,
which takes a moment."""


def decode(data: bytes) -> str:
    """Return the text of a file in UTF-8, UTF-16 or UTF-32, without any byte-order mark.

    Bytes that are not valid in that encoding become the replacement character.
    """
    encoding = json.detect_encoding(data)  # it looks only at the first bytes, and needs no JSON
    return data.decode(encoding, errors="replace").lstrip("\ufeff")


def require_path(path: object, argument: str = "path") -> Path:
    """Return the path that the user passed as ``argument``, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise invalid(argument, path, "Use a path, as text or a Path.")
    return Path(path).expanduser()


def read_bytes(path: Path) -> bytes:
    """Return the content of a file that the user named, or raise an error that names the file."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise FkreproError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def write_together(contents: Mapping[Path, bytes], keep: Mapping[Path, Path] = {}) -> None:
    """Write every file or none: after any failure, each path holds what it held before.

    Each file is first written under a temporary name, and then all are renamed into place.

    A symbolic link stays, and the file that it points to is written. A file keeps its mode.

    ``keep`` maps some of the paths to unused names, under which their earlier files are kept. If
    such a path is a link, the link itself moves, and the file that it points to is left alone.
    """
    contents = {path if path in keep else _followed(path): data for path, data in contents.items()}
    staged = {path: temporary_name_for(path) for path in contents}
    backups: dict[Path, Path] = {}
    attempted: list[Path] = []
    try:
        for path, data in contents.items():
            _stage(path, staged[path], data)
            if os.path.lexists(path):
                backups[path] = keep.get(path) or temporary_name_for(path)
                _back_up(path, backups[path])
        for path in contents:
            attempted.append(path)
            _replace(path, by=staged[path])
    except BaseException as error:
        # We undo the renames that took place. After one, the temporary file is gone and the path
        # holds our data. Both are tested, since another run may have deleted our temporary file.
        no_longer_staged = [target for target in attempted if not staged[target].exists()]
        replaced = [target for target in no_longer_staged if holds(target, contents[target])]
        unrestored = _restore(replaced, backups)
        _remove(staged.values())
        _remove(backup for backup in backups.values() if backup not in unrestored)
        if not isinstance(error, OSError):
            raise
        # ``path`` is still the loop variable, so it is the file at which the failure arose.
        raise FkreproError(
            f"Cannot write {path}: {error.strerror or error}. Close any program that has it open, "
            "make room there, or choose another place."
            + "".join(f" An earlier file is kept as {backup}." for backup in unrestored)
        ) from error
    _remove(backup for path, backup in backups.items() if path not in keep)


def holds(path: Path, data: bytes) -> bool:
    """Return whether ``path`` is a file that can be read, and whose content is ``data``."""
    try:
        return path.read_bytes() == data
    except OSError:
        return False


def remove_leftovers(paths: Iterable[Path]) -> None:
    """Delete the temporary files that a killed `write_together` left for ``paths``.

    Call it only within `locked`, since it would also delete those of a run that is writing now.
    """
    any_tag = "[0-9a-f]" * _TAG_DIGITS
    for path in map(_followed, paths):
        _remove(list(path.parent.glob(f".{glob.escape(path.name)}.{any_tag}.tmp")))


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create ``folder``, wait until no other run has locked it, and lock it within this block.

    Where the system cannot lock a folder, as on Windows, the block runs at once.
    """
    with contextlib.ExitStack() as stack:
        # If the folder cannot be made, the first write into it fails, with a clearer message.
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if sys.platform != "win32":
                import fcntl

                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def temporary_name_for(path: Path) -> Path:
    """Return an unused, hidden name beside ``path``, of the form ``.NAME.1a2b3c4d.tmp``."""
    tag = secrets.token_hex(nbytes=_TAG_DIGITS // 2)  # a byte has two hexadecimal digits
    return path.parent / f".{path.name}.{tag}.tmp"


def backup_name_for(path: Path) -> Path:
    """Return the first of ``NAME.1.bak``, ``NAME.2.bak``, … beside ``path`` that is free.

    The name ends in .bak, so that ``fkrepro check`` does not read an old CSV file as a result.
    """
    return first_unused(path.with_name(f"{path.name}.{number}.bak") for number in count(1))


def first_unused(paths: Iterable[Path]) -> Path:
    """Return the first of ``paths`` at which there is no file, folder or link."""
    return next(path for path in paths if not os.path.lexists(path))


def _followed(path: Path) -> Path:
    """Return the file that ``path`` points to if it is a symbolic link, and otherwise ``path``."""
    # Unlike Path's methods, these never raise for a loop of links or a folder that we cannot read.
    return Path(os.path.realpath(path)) if os.path.islink(path) else path  # noqa: PTH114


def _stage(path: Path, temporary: Path, data: bytes) -> None:
    """Write ``data`` to disk as the file ``temporary``, with the permissions of ``path``.

    ``path`` is the file that ``temporary`` will replace. Its folder is created if need be, and the
    default permissions apply if it does not exist yet.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, "a folder has that name")
    existing_mode = stat.S_IMODE(path.stat().st_mode) if path.is_file() else None
    # The mode is set at creation, so that others cannot read a private file even for a moment.
    opener = partial(os.open, mode=existing_mode or _DEFAULT_MODE)
    with open(temporary, "xb", opener=opener) as file:
        if existing_mode is not None:  # the umask may have removed some of those permissions
            with contextlib.suppress(OSError):  # some file systems have no modes
                temporary.chmod(existing_mode)
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def _back_up(path: Path, backup: Path) -> None:
    """Make ``backup`` a hard link to the file ``path``, or else a copy of it.

    The file is not moved, so that ``path`` still exists if the run is killed.
    """
    # Windows could not delete a hard link to a file that another program, such as Excel, has open.
    if sys.platform != "win32":
        with contextlib.suppress(OSError, NotImplementedError):  # some file systems have no links
            os.link(path, backup, follow_symlinks=False)
            return
    shutil.copy2(path, backup, follow_symlinks=False)


def _replace(path: Path, *, by: Path) -> None:
    """Rename the file ``by`` to ``path``. On Windows, retry for a second while either is in use."""
    for seconds in _WAITS_FOR_A_READER:  # there are none on other systems
        with contextlib.suppress(PermissionError):
            by.replace(path)
            return
        time.sleep(seconds)
    by.replace(path)  # the last try, whose error is raised


def _restore(replaced: list[Path], backups: Mapping[Path, Path]) -> list[Path]:
    """Undo the writing of the ``replaced`` paths. Return the backups that cannot be put back."""
    unrestored = []
    for path in replaced:
        if path not in backups:
            _remove([path])
            continue
        try:
            _replace(path, by=backups[path])
        except OSError:
            unrestored.append(backups[path])
    return unrestored


def _remove(paths: Iterable[Path]) -> None:
    """Delete those of the files that exist and can be deleted."""
    for path in paths:
        with contextlib.suppress(OSError):
            if sys.platform == "win32" and not path.is_symlink():
                path.chmod(stat.S_IWRITE)  # Windows does not delete a read-only file
            path.unlink()
