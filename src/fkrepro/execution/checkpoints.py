"""Finished pieces of a sweep on disk, so that a killed run can go on."""

import contextlib
import hashlib
import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from fkrepro.execution.engine import Engine, Piece
from fkrepro.report.console import say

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
            path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self.folder.rmdir()

    def _path(self, name: str) -> Path:
        return self.folder / f"{hashlib.sha256(name.encode()).hexdigest()[:16]}.piece"

    def _seal(self, name: str, numbers: bytes) -> bytes:
        digest = hashlib.sha256(f"{self.fingerprint}\0{name}\0".encode() + numbers).digest()
        return _HEADER + digest + numbers


def run_pieces(
    work: Callable[[Piece], Arrays],
    pieces: Sequence[Piece],
    engine: Engine,
    checkpoints: Checkpoints | None,
    title: str,
) -> dict[Piece, Arrays]:
    """The result of each piece, in their order. ``title`` names the work on the progress bar."""
    names = {piece: f"{title}: {piece}" for piece in pieces}
    stored = {piece: checkpoints.load(names[piece]) for piece in pieces} if checkpoints else {}
    done = {piece: arrays for piece, arrays in stored.items() if arrays is not None}
    pending = [piece for piece in pieces if piece not in done]
    if checkpoints and checkpoints.resume:
        say(f"Resuming: {len(done)} of {len(pieces)} pieces are finished ({title}).")
    for piece, arrays in engine.run(work, pending, title):
        done[piece] = arrays
        if checkpoints:
            checkpoints.save(names[piece], arrays)
    return {piece: done[piece] for piece in pieces}
