"""Finished pieces of a sweep on disk, so that a killed run can go on."""

import contextlib
import hashlib
import io
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

_HEADER = b"fkrepro piece 3\n"

Arrays = Mapping[str, NDArray[Any]]
"""What a piece of work leaves: numbers or text, by name."""


@dataclass(frozen=True)
class Checkpoints:
    """A folder of pieces. ``fingerprint`` covers everything that their numbers depend on.

    A file is a digest and then the numbers. The digest covers the fingerprint, the piece's name
    and the numbers, so one check rejects stale, misplaced, half-written and damaged files.
    """

    folder: Path
    fingerprint: str
    resume: bool

    def load(self, name: str) -> Arrays | None:
        """The piece's arrays, if we may resume and they can be trusted."""
        if not self.resume:
            return None
        try:
            stored = self._path(name).read_bytes()
        except OSError:
            return None
        numbers = stored[len(self._seal(name, b"")) :]
        return dict(np.load(io.BytesIO(numbers))) if stored == self._seal(name, numbers) else None

    def save(self, name: str, arrays: Arrays) -> None:
        """Store a finished piece."""
        self.folder.mkdir(parents=True, exist_ok=True)
        archive = io.BytesIO()
        np.savez(archive, **cast(Any, arrays))
        self._path(name).write_bytes(self._seal(name, archive.getvalue()))

    def clear(self) -> None:
        """Remove the pieces, once the results are safe."""
        for path in self.folder.glob("*.piece"):
            with contextlib.suppress(OSError):  # on Windows, another program may have it open
                path.unlink()
        with contextlib.suppress(OSError):
            self.folder.rmdir()

    def _path(self, name: str) -> Path:
        return self.folder / f"{hashlib.sha256(name.encode()).hexdigest()[:16]}.piece"

    def _seal(self, name: str, numbers: bytes) -> bytes:
        digest = hashlib.sha256(f"{self.fingerprint}\0{name}\0".encode() + numbers).digest()
        return _HEADER + digest + numbers
