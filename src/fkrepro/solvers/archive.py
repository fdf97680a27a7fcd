"""The policy file as a container: named arrays and a JSON header in one ``.npz``.

Reading one runs no code, and refuses a file that is damaged or from a newer release.
"""

import io
import json
import re
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fkrepro.errors import FkreproError, describe
from fkrepro.files import (
    PathLike,
    backup_name_for,
    holds,
    locked,
    remove_leftovers,
    require_path,
    write_together,
)
from fkrepro.numerics.arrays import Array

Header = dict[str, Any]
"""The file's JSON object. docs/solver.md lists its keys."""

FORMAT_VERSION = 4
"""The newest version that can be read."""

_FORMAT = "fkrepro solution"
_LABEL_NAMES = ("format", "format_version", "header")
_ARRAY_NAMES = re.compile(r"costs|history|(policy|problem|basis)\..+")
# We store without compression, and fitted numbers hardly compress if someone zips them again.
# So a file that unpacks to more than this many times its own size is not one of ours.
_MAX_EXPANSION = 50
# This many bytes are harmless, and a small file full of zeros may well expand further.
_HARMLESS_BYTES = 2**24


def write(path: PathLike, header: Header, arrays: Mapping[str, Array], version: int = 1) -> None:
    """Write a policy file in one step, so that a failure leaves an earlier file whole.

    If the ``header`` says that the search was ``interrupted``, an earlier file may well be the
    better policy. It is then kept under a new name, with a warning.
    """
    target = require_path(path)
    labels = {"format": _FORMAT, "format_version": version, "header": json.dumps(header)}
    entries: dict[str, Any] = {**labels, **arrays}
    content = io.BytesIO()
    np.savez(content, **entries)
    data = content.getvalue()
    with locked(target.parent):
        backups = {}
        if header.get("interrupted") and target.is_file() and not holds(target, data):
            backups[target] = backup_name_for(target)
        write_together({target: data}, keep=backups)
        remove_leftovers([target])
    if backups:
        message = (
            f"This search was interrupted, so the earlier {path} is kept as {backups[target]}."
        )
        warnings.warn(message, stacklevel=3)  # at the line that called `Solution.save`


def read(path: PathLike) -> tuple[Header, dict[str, Array]]:
    """Return the header and the arrays of a policy file, if it is whole and of a known version."""
    source = require_path(path)
    if not source.is_file():
        raise FkreproError(f"path={str(path)!r} is not a file. Give the path of a saved solution.")
    try:
        with zipfile.ZipFile(source) as archive:
            max_bytes = _HARMLESS_BYTES + _MAX_EXPANSION * source.stat().st_size
            labels = _unpack(archive, _LABEL_NAMES, max_bytes)
            if str(labels["format"]) != _FORMAT:
                raise ValueError("it is another kind of file")
            version = int(labels["format_version"])
            if version <= FORMAT_VERSION:
                names = [name.removesuffix(".npy") for name in archive.namelist()]
                known_names = [name for name in names if _ARRAY_NAMES.fullmatch(name)]
                arrays = _unpack(archive, known_names, max_bytes)
                return dict(json.loads(str(labels["header"]))), arrays
    except Exception as error:  # zipfile and NumPy's parser raise a dozen kinds for bad bytes
        raise damaged(path, error) from error
    # Only a newer version gets here. Within the `try`, this error would be reported as damage.
    raise FkreproError(
        f"path={str(path)!r} has format version {version}, and this fkrepro reads up to "
        f"{FORMAT_VERSION}. Upgrade fkrepro."
    )


def damaged(path: PathLike, error: Exception) -> FkreproError:
    """Return the error to raise for a file that cannot be understood."""
    return FkreproError(
        f"path={str(path)!r} is truncated, damaged or not a saved solution ({describe(error)}). "
        "Copy it again, or solve the problem and save it again."
    )


def _unpack(archive: zipfile.ZipFile, names: Sequence[str], max_bytes: int) -> dict[str, Array]:
    """Return the arrays with these ``names``, unless together they exceed ``max_bytes``."""
    entries = {name: archive.getinfo(f"{name}.npy") for name in names}
    size = sum(entry.file_size for entry in entries.values())
    if size > max_bytes:
        raise ValueError(f"it would unpack to {size / 1e6:.0f} MB, far more than its own size")
    return {name: _read_array(archive, entry) for name, entry in entries.items()}


def _read_array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Array:
    """Return the array that one entry of the archive holds."""
    # Reading to the end checks the CRC, so NumPy never parses a damaged header.
    with archive.open(entry) as file:
        content = io.BytesIO(file.read(entry.file_size))
    return np.lib.format.read_array(content, allow_pickle=False)
