"""Writes a run's files and their provenance into a folder, and destroys nobody else's."""

import errno
import os
import shutil
import warnings
from collections.abc import Mapping
from itertools import count
from pathlib import Path

from fkrepro.errors import FkreproError
from fkrepro.files import (
    PathLike,
    locked,
    remove_leftovers,
    require_path,
    temporary_name_for,
    write_together,
)
from fkrepro.results import provenance
from fkrepro.results.provenance import Json, Record


def save(
    folder: PathLike,
    files: Mapping[str, str | bytes],
    record: Mapping[str, Json],
    *,
    drawn_from: str | None = None,
) -> Path:
    """Write ``files`` and provenance.json, all of them or none.

    A file that is in the way, and is not as an earlier run left it, is kept under a new name.
    ``files`` go by their names within the folder. For a redraw, ``drawn_from`` is the stored data
    file, whose record stays on top.
    """
    out = require_path(folder, "folder")
    contents = {
        name: content.encode() if isinstance(content, str) else content
        for name, content in files.items()
    }
    with locked(out):
        runs = provenance.runs(out)
        foreign = [
            out / name
            for name, content in contents.items()
            if _is_foreign(out, name, new_content=content, runs=runs)
        ]
        if not runs and (out / provenance.FILE).exists():
            foreign.append(out / provenance.FILE)
        backups = {path: _unused_name(path) for path in foreign}
        contents[provenance.FILE] = provenance.updated(out, record, contents, drawn_from)
        write_together({out / name: content for name, content in contents.items()}, keep=backups)
        remove_leftovers(out / name for name in contents)
    for path, backup in backups.items():
        _warn_of_move(path, backup)
    return out


def move_aside(path: Path) -> None:
    """Rename someone else's file to an unused name, and warn the user."""
    backup = path.rename(_unused_name(path))
    _warn_of_move(path, backup)


def require_writable(out: Path) -> None:
    """Raise before the work if results could not be saved in the folder ``out``."""
    try:
        _try_writing_in(out)
        _try_writing_in(out / "data")
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        remedy = "Choose a folder that you may write to."
        if '"' in str(out):  # Windows reads the end of "my dir\" as a quotation mark in the name
            remedy = "Put no backslash before a closing quotation mark."
        raise FkreproError(f"out={out} cannot be written: {cause}. {remedy}") from error
    provenance.runs(out)  # refuses a format that is too new


def _try_writing_in(folder: Path) -> None:
    """Raise the error that making ``folder`` and writing in it would raise, and leave nothing.

    The folders that do not exist yet are made inside a temporary one. That tries their names, and
    does not disturb another run that is making the same folders.
    """
    folder = Path(os.path.realpath(folder))
    existing = [path for path in (folder, *folder.parents) if path.exists()]
    if not existing:
        raise FileNotFoundError(errno.ENOENT, f"there is no drive {folder.drive}")
    nearest = existing[0]
    # On Windows, tempfile takes a lack of permission for a taken name, and tries for ever.
    scratch = temporary_name_for(nearest / "probe")
    try:
        scratch.mkdir()
        (scratch / folder.relative_to(nearest)).mkdir(parents=True, exist_ok=True)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _is_foreign(out: Path, name: str, *, new_content: bytes, runs: list[Record]) -> bool:
    """Return whether writing the file ``name`` in ``out`` would destroy someone else's work.

    It would not if the file is absent, has the new content, or is as one of ``runs`` left it.
    """
    try:
        present = (out / name).read_bytes()
    except OSError:
        return (out / name).exists()
    if present == new_content:
        return False
    # git on Windows changes the line endings of a checkout, which is nobody's edit.
    digests = [provenance.digest(form) for form in (present, present.replace(b"\r\n", b"\n"))]
    return not any(run["files"].get(name) in digests for run in runs)


def _warn_of_move(path: Path, backup: Path) -> None:
    """Warn the user that their file ``path`` now has the name ``backup``."""
    message = f"{path} was not written by fkrepro, or has been edited. It is now {backup}."
    warnings.warn(message, stacklevel=4)


def _unused_name(path: Path) -> Path:
    """Return the first of ``NAME.1.bak``, ``NAME.2.bak``, … beside ``path`` that is free.

    The suffix changes, so that `check` does not take a kept CSV file for a result.
    """
    names = (path.with_name(f"{path.name}.{number}.bak") for number in count(1))
    return next(name for name in names if not os.path.lexists(name))
