"""Runs those pieces of work that no checkpoint holds."""

from collections.abc import Callable, Sequence

from fkrepro.execution.checkpoints import Arrays, Checkpoints
from fkrepro.execution.engine import Engine, Piece
from fkrepro.report.console import say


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
