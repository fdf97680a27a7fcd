"""The container of a saved solution: arrays and a JSON header in one ``.npz`` file."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fkrepro.errors import FkreproError, describe
from fkrepro.files import write_together
from fkrepro.numerics.arrays import Array

FORMAT_VERSION = 1
_FORMAT = "fkrepro solution"

PathLike = str | os.PathLike[str]


def write(path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
    """Replace ``path`` in one step, so that a failure leaves an earlier file whole."""
    labels = {"format": _FORMAT, "format_version": FORMAT_VERSION, "header": json.dumps(header)}
    content = io.BytesIO()
    _write_entries(content, {**labels, **arrays})
    write_together({_path(path): content.getvalue()})


def read(path: PathLike) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the arrays, if the file is whole and in a format that this version knows."""
    source = _path(path)
    if not source.is_file():
        raise FkreproError(f"path={str(path)!r} is not a file. Give the path of a saved solution.")
    try:
        with source.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as stored:
            arrays = {name: stored[name] for name in stored.files}
        if str(arrays.pop("format")) != _FORMAT:
            raise ValueError("it is another kind of file")
        version = int(arrays.pop("format_version"))
        header = json.loads(str(arrays.pop("header"))) if version <= FORMAT_VERSION else {}
    except (
        *(OSError, EOFError, KeyError, TypeError, ValueError, RuntimeError),
        *(zipfile.BadZipFile, zlib.error),
    ) as error:
        raise damaged(path, error) from error
    if version > FORMAT_VERSION:
        raise FkreproError(
            f"path={str(path)!r} has format version {version}, and this fkrepro reads up to "
            f"{FORMAT_VERSION}. Upgrade fkrepro."
        )
    return header, arrays


def damaged(path: PathLike, error: Exception) -> FkreproError:
    """The error for a file that cannot be understood."""
    return FkreproError(
        f"path={str(path)!r} is truncated, damaged or not a saved solution ({describe(error)}). "
        "Copy it again, or solve the problem and save it again."
    )


def _write_entries(file: io.BytesIO, entries: Mapping[str, Any]) -> None:
    """Like ``np.savez``, but with no dates, so that equal solutions give equal bytes."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, value in entries.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as entry:
                np.save(entry, value, allow_pickle=False)


def _path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise FkreproError(f"path={path!r} is not valid. Use a file name, such as 'policy.npz'.")
    return Path(path).expanduser()
