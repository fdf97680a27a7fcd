"""Keeps the finished pieces of a sweep on disk, so that a killed run can go on."""

import contextlib
import hashlib
import io
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

# The number rises whenever the arrays of a piece change, so that no older piece is trusted.
_HEADER = b"fkrepro piece 4\n"

# This many hexadecimal digits of a digest keep apart the runs, and the pieces, in one folder.
_NAME_DIGITS = 16

Arrays = Mapping[str, NDArray[Any]]
"""What a piece of work leaves: numbers or text, by name."""


@dataclass(frozen=True)
class Checkpoints:
    """A folder with one file for each finished piece of work.

    A file is a header, a digest and then the arrays. The digest covers the fingerprint, the piece's
    name and the arrays, so one check rejects stale, misplaced, half-written and damaged files.
    A file's name starts with the fingerprint, so runs that share a folder leave each other alone.

    Attributes:
        folder: Where the files are. It is made when the first piece is saved.
        fingerprint: A digest of everything that the pieces' numbers depend on.
        resume: Whether the pieces of an earlier run may be used.
    """

    folder: Path
    fingerprint: str
    resume: bool

    def load(self, name: str) -> Arrays | None:
        """Return the stored arrays of the piece ``name``, or ``None`` if it must be computed.

        That is so if ``resume`` is off, or if the file is missing, damaged or from another run.
        """
        if not self.resume:
            return None
        try:
            stored = self._path(name).read_bytes()
        except OSError:
            return None
        # A file is a header, a digest and an npz archive. The first two have fixed lengths, so the
        # content for an empty archive shows where the archive starts.
        prefix_length = len(self._file_content(name, archive=b""))
        archive = stored[prefix_length:]
        is_intact = stored == self._file_content(name, archive)  # so header and digest are right
        if not is_intact:
            return None
        return dict(np.load(io.BytesIO(archive)))

    def save(self, name: str, arrays: Arrays) -> None:
        """Store the ``arrays`` of the finished piece ``name``."""
        self.folder.mkdir(parents=True, exist_ok=True)
        archive = io.BytesIO()
        np.savez(archive, **cast(Any, arrays))  # mypy fears that a key could be savez's own option
        self._path(name).write_bytes(self._file_content(name, archive.getvalue()))

    def clear(self) -> None:
        """Delete this run's pieces, and their folder if that leaves it empty."""
        for path in self.folder.glob(f"{self._prefix}*.piece"):
            with contextlib.suppress(OSError):  # on Windows, another program may have it open
                path.unlink()
        with contextlib.suppress(OSError):
            self.folder.rmdir()

    def has_pieces_of_other_runs(self) -> bool:
        """Return whether the folder also holds checkpoints of a run with other settings or code."""
        return any(not path.name.startswith(self._prefix) for path in self.folder.glob("*.piece"))

    @property
    def _prefix(self) -> str:
        """The start of the name of each of this run's files, which comes from its fingerprint."""
        return f"{_short_digest(self.fingerprint)}-"

    def _path(self, name: str) -> Path:
        """Return the path of the file for the piece ``name``.

        It holds a digest of the name, since the name may have characters that no path can.
        """
        return self.folder / f"{self._prefix}{_short_digest(name)}.piece"

    def _file_content(self, name: str, archive: bytes) -> bytes:
        """Return what the file of the piece ``name`` holds: a header, a digest, and ``archive``.

        ``archive`` is the piece's arrays in NumPy's npz format.
        """
        digest = hashlib.sha256(f"{self.fingerprint}\0{name}\0".encode() + archive).digest()
        return _HEADER + digest + archive


def _short_digest(text: str) -> str:
    """Return a few hexadecimal digits that stand for ``text`` in a file's name."""
    return hashlib.sha256(text.encode()).hexdigest()[:_NAME_DIGITS]
