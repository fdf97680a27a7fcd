"""The container of a saved solution: arrays and a JSON header in one ``.npz`` file."""

import io
import json
import re
import zipfile
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fkrepro.errors import FkreproError, describe
from fkrepro.files import PathLike, require_path, write_together
from fkrepro.numerics.arrays import Array

FORMAT_VERSION = 3
"""The newest version that can be read."""

_FORMAT = "fkrepro solution"
_LABELS = ("format", "format_version", "header")
_ENTRIES = re.compile(r"costs|history|(policy|problem|basis)\..+")
# We store without compression, and fitted numbers hardly compress if someone zips them again.
# So a file that unpacks to far more than its own size is not one of ours.
_MOST_EXPANSION, _ALWAYS_ALLOWED = 50, 2**24


def write(
    path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, Array], version: int = 1
) -> None:
    """Replace ``path`` in one step, so that a failure leaves an earlier file whole.

    ``version`` is the oldest that can hold the policy, so that older releases read what they can.
    """
    labels = {"format": _FORMAT, "format_version": version, "header": json.dumps(header)}
    content = io.BytesIO()
    entries: dict[str, Any] = {**labels, **arrays}
    np.savez(content, **entries)
    write_together({require_path(path): content.getvalue()})


def read(path: PathLike) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the arrays, if the file is whole and in a format that this version knows."""
    source = require_path(path)
    if not source.is_file():
        raise FkreproError(f"path={str(path)!r} is not a file. Give the path of a saved solution.")
    try:
        with zipfile.ZipFile(source) as archive:
            allowed = _ALWAYS_ALLOWED + _MOST_EXPANSION * source.stat().st_size
            names = [name.removesuffix(".npy") for name in archive.namelist()]
            kind, version, header = _unpack(archive, _LABELS, allowed).values()
            if str(kind) != _FORMAT:
                raise ValueError("it is another kind of file")
            if int(version) <= FORMAT_VERSION:
                arrays = _unpack(archive, list(filter(_ENTRIES.fullmatch, names)), allowed)
                return dict(json.loads(str(header))), arrays
    except Exception as error:  # zipfile and NumPy's parser raise a dozen kinds for bad bytes
        raise damaged(path, error) from error
    raise FkreproError(
        f"path={str(path)!r} has format version {version}, and this fkrepro reads up to "
        f"{FORMAT_VERSION}. Upgrade fkrepro."
    )


def damaged(path: PathLike, error: Exception) -> FkreproError:
    """The error for a file that cannot be understood."""
    return FkreproError(
        f"path={str(path)!r} is truncated, damaged or not a saved solution ({describe(error)}). "
        "Copy it again, or solve the problem and save it again."
    )


def _unpack(archive: zipfile.ZipFile, names: Sequence[str], allowed: int) -> dict[str, Array]:
    entries = {name: archive.getinfo(f"{name}.npy") for name in names}
    if (size := sum(entry.file_size for entry in entries.values())) > allowed:
        raise ValueError(f"it would unpack to {size / 1e6:.0f} MB, far more than its own size")
    return {name: _array(archive, entry) for name, entry in entries.items()}


def _array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Array:
    """Read to the end first: that checks the CRC, so NumPy never parses a damaged header."""
    with archive.open(entry) as file:
        content = io.BytesIO(file.read(entry.file_size))
    return np.lib.format.read_array(content, allow_pickle=False)
