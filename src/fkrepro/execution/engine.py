"""Runs independent pieces of work here, on local cores, or on a Dask cluster."""

import multiprocessing
import pickle
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache, partial
from typing import Any, Self, TypeVar

import joblib
from tqdm import tqdm

from fkrepro import validation
from fkrepro.errors import FkreproError, WorkersDiedError, describe
from fkrepro.execution import cluster
from fkrepro.execution.checkpoints import Arrays, Checkpoints
from fkrepro.execution.pool import Pool
from fkrepro.registry.loose_files import LooseFile, named_in
from fkrepro.report.console import say
from fkrepro.results.provenance import environment
from fkrepro.runtime import pickling
from fkrepro.runtime.process import is_watched, one_blas_thread

Piece = TypeVar("Piece", bound=Hashable)
Result = TypeVar("Result")


class Engine:
    """Where work runs: on ``workers`` local processes, or on the Dask ``scheduler``.

    Use it in a ``with`` block, at whose end the local processes stop. ``environments`` collects
    the versions on each kind of remote worker that has had a part. If it is given ``checkpoints``,
    `run_pieces` keeps its results there.
    """

    def __init__(
        self, workers: int | None = 1, scheduler: str | None = None, *, progress: bool = True
    ) -> None:
        self.workers, self.scheduler, self._progress = _worker_count(workers), scheduler, progress
        self.environments: list[dict[str, Any]] = []
        self.checkpoints: Checkpoints | None = None
        self._pool: Pool | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.close()
        self._pool = None

    def start(self) -> None:
        """Let the workers start while this process prepares their work."""
        if self.scheduler is not None:
            cluster.connect(self.scheduler).close()  # a wrong address fails before the work
        elif self.workers > 1:
            self._local_pool()

    def run(
        self, work: Callable[[Piece], Result], pieces: Sequence[Piece], title: str
    ) -> Iterator[tuple[Piece, Result]]:
        """Yield each piece with its result as it finishes. ``str(piece)`` names it in errors."""
        if self.scheduler is not None or min(self.workers, len(pieces)) > 1:
            results = self._elsewhere(work, pieces)
        else:
            results = ((piece, _attempt(work, piece)) for piece in pieces)
        hidden = not (self._progress and is_watched())
        yield from tqdm(results, title, len(pieces), leave=False, unit="piece", disable=hidden)

    def map(
        self, work: Callable[[Piece], Result], pieces: Sequence[Piece], title: str
    ) -> list[Result]:
        """The results in the order of ``pieces``."""
        results = dict(self.run(work, pieces, title))
        return [results[piece] for piece in pieces]

    def run_pieces(
        self, work: Callable[[Piece], Arrays], pieces: Sequence[Piece], title: str
    ) -> dict[Piece, Arrays]:
        """The arrays of each piece, in their order. Those in the checkpoints need no work."""
        kept = self.checkpoints
        stored = {piece: kept.load(f"{title}: {piece}") for piece in pieces} if kept else {}
        done = {piece: arrays for piece, arrays in stored.items() if arrays is not None}
        if kept and kept.resume:
            say(f"Resuming: {len(done)} of {len(pieces)} pieces are finished ({title}).")
        for piece, arrays in self.run(work, [p for p in pieces if p not in done], title):
            done[piece] = arrays
            if kept:
                kept.save(f"{title}: {piece}", arrays)
        return {piece: done[piece] for piece in pieces}

    def _local_pool(self) -> Pool:
        if self._pool is None:
            self._pool = Pool(self.workers)
            self._pool.start()
        return self._pool

    def _elsewhere(
        self, work: Callable[[Piece], Result], pieces: Sequence[Piece]
    ) -> Iterator[tuple[Piece, Result]]:
        payload = _dumps(work)
        on_worker = partial(_attempt_on_worker, named_in(payload), payload)
        run = partial(cluster.run, self.scheduler) if self.scheduler else self._local_pool().run
        try:
            for index, (result, used) in run(on_worker, [_dumps(piece) for piece in pieces]):
                if self.scheduler and used not in self.environments:
                    self.environments.append(used)
                    self.environments.sort(key=str)
                yield pieces[index], result
        except WorkersDiedError as error:
            if not error.suspects:
                raise FkreproError(str(error)) from error
            suspects = " or ".join(str(pieces[index]) for index in error.suspects)
            raise FkreproError(
                f"A worker died while computing {suspects}. A crash in a plugin or a lack of "
                f"memory can cause this: try workers=1, or a smaller run. {error}"
            ) from error


def _worker_count(workers: int | None) -> int:
    """One for each core, unless a number is given."""
    count = joblib.cpu_count() if workers in (None, -1) else validation.count("workers", workers)
    # A worker of multiprocessing.Pool may not start processes of its own.
    return 1 if multiprocessing.current_process().daemon else int(count)


def _dumps(work: object) -> bytes:
    try:
        return pickling.dumps(work)
    except Exception as error:
        raise FkreproError(
            f"A plugin cannot be sent to worker processes ({describe(error)}). Keep open files "
            "and locks out of its attributes, or use workers=1."
        ) from error


def _attempt_on_worker(files: Sequence[LooseFile], payload: bytes, piece: bytes) -> tuple[Any, Any]:
    """The piece's result, and the versions that computed it."""
    try:
        for file in files:
            file.load()
        work = pickle.loads(payload)
    except Exception as error:
        raise FkreproError(
            f"A worker cannot load the work ({describe(error)}). Install the same fkrepro and "
            "plugins on every worker."
        ) from error
    return _attempt(work, pickle.loads(piece)), _worker_environment()


@cache
def _worker_environment() -> dict[str, Any]:
    return environment("dask", "distributed")


def _attempt(work: Callable[[Piece], Result], piece: Piece) -> Result:
    try:
        with one_blas_thread():
            return work(piece)
    except (Exception, SystemExit) as error:
        kind = type(error) if isinstance(error, FkreproError) else FkreproError
        raise kind(f"{describe(error)} (In {piece}.)") from error
