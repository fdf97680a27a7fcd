"""Reading text as people save it, and writing files so that a failure loses nothing."""

import json
import os
import secrets
from collections.abc import Mapping
from pathlib import Path

from fkrepro.errors import FkreproError

UNREADABLE = "\N{REPLACEMENT CHARACTER}"
"""Stands for bytes of a legacy code page, which a file does not name and we do not guess."""


def decode(data: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    return data.decode(json.detect_encoding(data), errors="replace")


def read_bytes(path: Path) -> bytes:
    """The content of a file that the user named."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise FkreproError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def write_together(contents: Mapping[Path, bytes]) -> None:
    """Write every file beside its place, and only then rename them all into place."""
    staged: dict[Path, Path] = {}
    try:
        for path, data in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.is_dir():
                raise IsADirectoryError(0, "a folder has that name")
            staged[path] = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
            with staged[path].open("xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        for path, temporary in staged.items():
            temporary.replace(path)
    except OSError as error:
        raise FkreproError(
            f"Cannot write {path}: {error.strerror}. Make room there, or choose another place."
        ) from error
    finally:
        for temporary in staged.values():
            temporary.unlink(missing_ok=True)
