"""Writes a run's files and their provenance into a folder, and destroys nobody else's."""

import errno
import os
import shutil
import warnings
from collections.abc import Iterable, Mapping
from itertools import count
from pathlib import Path

from fkrepro.errors import FkreproError
from fkrepro.files import (
    PathLike,
    backup_name_for,
    first_unused,
    holds,
    locked,
    remove_leftovers,
    require_path,
    temporary_name_for,
    write_together,
)
from fkrepro.results import provenance
from fkrepro.results.provenance import Json, Record

# These commands compute parts of one report, so each supersedes the same file of any other.
_PAPER_COMMANDS = ("reproduce", "table1", "fig1", "fig2", "fig3", "claims")

_NOT_OURS = "was not written by fkrepro, or has been edited"


def save(
    folder: PathLike,
    files: Mapping[str, str | bytes],
    record: Mapping[str, Json],
    *,
    drawn_from: str | None = None,
) -> Path:
    """Write ``files`` and provenance.json, all of them or none. Return the folder of ``files``.

    A file is overwritten only if an earlier run of the same command wrote it, and nobody has edited
    it. Any other file in the way is renamed, with a warning. A run whose ``record`` says that it
    was ``interrupted`` overwrites no result, and writes into a new subfolder if it has to.

    ``files`` go by their names within the folder. For a redraw, ``drawn_from`` names the stored
    data file, and provenance.json goes on describing the run that computed that file.
    """
    out = require_path(folder, "folder")
    with locked(out):
        subfolder = _subfolder_for(out, files, record)
        contents = {
            (subfolder / name).as_posix(): content.encode() if isinstance(content, str) else content
            for name, content in files.items()
        }
        reasons_to_keep = _files_to_keep(out, contents, record.get("command"))
        backups = {path: backup_name_for(path) for path in reasons_to_keep}
        contents[provenance.FILE] = provenance.updated(out, record, contents, drawn_from)
        write_together({out / name: content for name, content in contents.items()}, keep=backups)
        remove_leftovers(out / name for name in contents)
    for path, backup in backups.items():
        # The warning points past a result's save method, to the user's call of it.
        warnings.warn(f"{path} {reasons_to_keep[path]}. It is now {backup}.", stacklevel=3)
    return out / subfolder


def _files_to_keep(
    out: Path, contents: Mapping[str, bytes], command: str | None
) -> dict[Path, str]:
    """Return the files in ``out`` that ``command`` would change but may not, each with the reason.

    ``contents`` is what the command is about to write, by file name. It writes provenance.json too,
    so that file is listed if it is there and is not one of ours.
    """
    runs = provenance.runs(out)
    reasons = {}
    for name, content in contents.items():
        would_change = (out / name).exists() and not holds(out / name, content)
        if would_change and (reason := _reason_to_keep(out, name, runs, command)):
            reasons[out / name] = reason
    has_foreign_provenance = not runs and (out / provenance.FILE).exists()
    if has_foreign_provenance:
        reasons[out / provenance.FILE] = _NOT_OURS
    return reasons


def move_aside(path: Path) -> None:
    """Rename a file that fkrepro may not overwrite to an unused name, and warn the user."""
    backup = path.rename(backup_name_for(path))
    # As in `save`, the warning points past our caller, to the code that called that.
    warnings.warn(f"{path} {_NOT_OURS}. It is now {backup}.", stacklevel=3)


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
    provenance.runs(out)  # called only to raise if the folder is from a later fkrepro


def _try_writing_in(folder: Path) -> None:
    """Raise the error that making ``folder`` and writing in it would raise, and leave no trace.

    Any missing folders of the path are made inside a temporary folder, which is then removed. That
    tests their names, and does not disturb another run that is making the real ones.
    """
    folder = Path(os.path.realpath(folder))
    existing = [path for path in (folder, *folder.parents) if path.exists()]
    if not existing:
        raise FileNotFoundError(errno.ENOENT, f"there is no drive {folder.drive}")
    nearest = existing[0]
    # We avoid tempfile. On Windows it mistakes a lack of permission for a name that is in use, and
    # tries other names for ever.
    scratch = temporary_name_for(nearest / "probe")
    try:
        scratch.mkdir()
        (scratch / folder.relative_to(nearest)).mkdir(parents=True, exist_ok=True)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _subfolder_for(out: Path, names: Iterable[str], record: Mapping[str, Json]) -> Path:
    """Return the folder in which a run writes its files, as a path relative to ``out``.

    That is normally ``out`` itself. But an interrupted run must not replace complete results. So if
    a file of one of these ``names`` exists, it gets a new folder such as ``interrupted-1``.
    """
    if record.get("interrupted") and any(os.path.lexists(out / name) for name in names):
        unused = first_unused(out / f"interrupted-{number}" for number in count(1))
        return unused.relative_to(out)
    return Path()


def _reason_to_keep(out: Path, name: str, runs: list[Record], command: str | None) -> str | None:
    """Return why a run of ``command`` may not replace the file ``name``, or ``None`` if it may.

    It may replace a file that an earlier run of the same command wrote, if nobody has edited the
    file since. ``runs`` are the records of the earlier runs in ``out``. The commands that make the
    paper's report count as one command.
    """
    try:
        present = (out / name).read_bytes()
    except OSError:
        return _NOT_OURS
    # git on Windows changes the line endings of a checkout, which is nobody's edit.
    digests = [provenance.digest(form) for form in (present, present.replace(b"\r\n", b"\n"))]
    author = next((run for run in runs if run["files"].get(name) in digests), None)
    if author is None:
        return _NOT_OURS
    earlier_command = author.get("command")
    are_both_of_paper = command in _PAPER_COMMANDS and earlier_command in _PAPER_COMMANDS
    if earlier_command == command or are_both_of_paper:
        return None
    return f"is a result of {earlier_command}, which {command} does not supersede"
