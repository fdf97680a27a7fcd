"""Runs independent pieces of work here, on local cores, or on a Dask cluster."""

import multiprocessing
import pickle
import time
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache, partial
from typing import Any, Self, TypeVar

import joblib
from tqdm import tqdm

from fkrepro import validation
from fkrepro.core import size
from fkrepro.errors import FkreproError, WorkersDiedError, describe
from fkrepro.execution import cluster
from fkrepro.execution.checkpoints import Arrays, Checkpoints
from fkrepro.execution.pool import Pool
from fkrepro.registry import active
from fkrepro.registry.loose_files import LooseFile, named_in
from fkrepro.report.console import say
from fkrepro.results.provenance import Record, environment
from fkrepro.runtime import pickling
from fkrepro.runtime.process import is_watched, one_blas_thread

Piece = TypeVar("Piece", bound=Hashable)
Result = TypeVar("Result")

# A log gets a line of progress at most this often, so that a short run adds none.
_SECONDS_BETWEEN_LINES = 10

# We cannot know how many workers will join a cluster, so a job's time is judged as if this many do.
_MOST_CLUSTER_WORKERS = 10_000


class Engine:
    """Runs pieces of work on ``workers`` local processes, or through a Dask ``scheduler``.

    Use it in a ``with`` block, at whose end the local processes stop.

    Attributes:
        workers: The number of local processes. With one, the work runs in this process.
        scheduler: The address of the Dask scheduler, if there is one.
        environments: The versions on each kind of remote worker that has had a part.
        checkpoints: If it is set, `run_pieces` keeps its results there.
        logs_progress: Whether a long run prints plain lines of progress where it can show no bar.
    """

    def __init__(
        self, workers: int | None = 1, scheduler: str | None = None, *, progress: bool = True
    ) -> None:
        """Note where the work will run, and start nothing yet.

        Args:
            workers: The number of local processes. ``None`` and -1 mean one for each core. More
                than there are cores are refused if memory cannot hold them.
            scheduler: The address of a Dask cluster, to use in place of local processes.
            progress: Whether a run may show a progress bar.
        """
        self.workers = _worker_count(workers)
        # More local workers than cores may be a mistake, so we check that memory can hold them.
        if scheduler is None and self.workers > joblib.cpu_count():
            size.require_workers(self.workers)
        self.scheduler = scheduler
        self.environments: list[Record] = []
        self.checkpoints: Checkpoints | None = None
        self.logs_progress = False
        self._progress = progress
        self._deferred: deque[Callable[[], None]] = deque()  # tasks to do while workers are busy
        self._pool: Pool | None = None

    def __enter__(self) -> Self:
        """Return the engine. Its workers start only when they are needed."""
        return self

    def __exit__(self, *_: object) -> None:
        """End the local worker processes, if any have been started."""
        if self._pool:
            self._pool.close()
        self._pool = None

    @property
    def most_processes(self) -> int:
        """The number of local workers, or a generous bound on the number in a cluster."""
        return self.workers if self.scheduler is None else _MOST_CLUSTER_WORKERS

    def start(self) -> None:
        """Start the local workers without waiting for them, or check that the scheduler answers."""
        if self.scheduler is not None:
            cluster.connect(self.scheduler).close()  # a wrong address fails before the work
        elif self.workers > 1:
            self._local_pool()  # the first call starts the processes

    def run(
        self, work: Callable[[Piece], Result], pieces: Sequence[Piece], title: str
    ) -> Iterator[tuple[Piece, Result]]:
        """Compute ``work(piece)`` for all ``pieces``, and yield each pair (piece, result).

        They come in the order in which they finish. ``title`` labels the progress bar. An error
        ends the run, and its message names the piece by ``str(piece)``.
        """
        can_share_locally = self.workers > 1 and len(pieces) > 1
        if self.scheduler is not None or can_share_locally:
            results = self._run_on_workers(work, pieces)
        else:
            results = ((piece, _attempt(work, piece)) for piece in pieces)
        shows_bar = self._progress and is_watched()
        if self.logs_progress and not shows_bar:
            results = _with_progress_lines(results, title, total=len(pieces))
        yield from tqdm(
            results, desc=title, total=len(pieces), leave=False, unit="piece", disable=not shows_bar
        )

    def map(
        self, work: Callable[[Piece], Result], pieces: Sequence[Piece], title: str
    ) -> list[Result]:
        """Return ``work(piece)`` for each of the ``pieces``, in their order."""
        results = dict(self.run(work, pieces, title))
        return [results[piece] for piece in pieces]

    def run_pieces(
        self, work: Callable[[Piece], Arrays], pieces: Sequence[Piece], title: str
    ) -> dict[Piece, Arrays]:
        """Return a dictionary from each of the ``pieces`` to ``work(piece)``, in their order.

        If `checkpoints` is set, a piece that is stored there is not computed again, and any other
        is saved there as it finishes.
        """
        if self.checkpoints is None:
            return dict(zip(pieces, self.map(work, pieces, title), strict=True))
        names = {piece: f"{title}: {piece}" for piece in pieces}
        finished = {}
        for piece, name in names.items():
            if (stored := self.checkpoints.load(name)) is not None:
                finished[piece] = stored
        if self.checkpoints.resume:
            say(f"Resuming: {len(finished)} of {len(pieces)} pieces are finished ({title}).")
        unfinished = [piece for piece in pieces if piece not in finished]
        for piece, arrays in self.run(work, unfinished, title):
            finished[piece] = arrays
            self.checkpoints.save(names[piece], arrays)
        return {piece: finished[piece] for piece in pieces}

    def defer(self, task: Callable[[], None]) -> None:
        """Queue a ``task``, such as drawing a figure, for when this process would be idle.

        It runs while this process waits for its local workers, or at the latest in
        `finish_deferred`.
        """
        self._deferred.append(task)

    def finish_deferred(self) -> None:
        """Run all tasks that `defer` has queued and that have not run yet, oldest first."""
        while self._deferred:
            self._do_next_deferred()

    def _do_next_deferred(self) -> None:
        """Do the oldest of the deferred tasks, if there is any."""
        if self._deferred:
            task = self._deferred.popleft()
            task()

    def _local_pool(self) -> Pool:
        """Return the local worker processes, which the first call starts."""
        if self._pool is None:
            self._pool = Pool(self.workers)
            self._pool.start()
        return self._pool

    def _run_on_workers(
        self, work: Callable[[Piece], Result], pieces: Sequence[Piece]
    ) -> Iterator[tuple[Piece, Result]]:
        """Send ``work`` to the cluster or the local pool, and yield each piece with its result.

        The versions of a cluster's workers are added to `environments`. If workers die, raise an
        error that names the pieces they were computing.
        """
        payload = _dumps(work)
        plugin_files = active.active_files()
        referenced_files = named_in(payload)  # plugin files that define a class or function in it
        on_worker = partial(_attempt_on_worker, plugin_files, referenced_files, payload)
        pickled_pieces = [_dumps(piece) for piece in pieces]
        if self.scheduler:
            results = cluster.run(self.scheduler, on_worker, pickled_pieces)
        else:
            results = self._local_pool().run(on_worker, pickled_pieces, self._do_next_deferred)
        try:
            for index, (result, versions) in results:
                if self.scheduler and versions not in self.environments:
                    self.environments.append(versions)
                    self.environments.sort(key=str)  # so the order of answers does not matter
                yield pieces[index], result
        except WorkersDiedError as error:
            if not error.suspects:
                raise FkreproError(str(error)) from error
            suspects = " or ".join(str(pieces[index]) for index in error.suspects)
            raise FkreproError(
                f"A worker died while computing {suspects}. A crash in a plugin or a lack of "
                f"memory can cause this: try workers=1, or a smaller run. {error}"
            ) from error


def _with_progress_lines(results: Iterator[Result], title: str, total: int) -> Iterator[Result]:
    """Yield the ``results``, and print now and then how many of the ``total`` have come."""
    last_line_time = time.monotonic()
    for count, result in enumerate(results, start=1):
        if count < total and time.monotonic() - last_line_time >= _SECONDS_BETWEEN_LINES:
            say(f"  {title}: {count} of {total} pieces are finished")
            last_line_time = time.monotonic()
        yield result


def _worker_count(workers: int | None) -> int:
    """Return the number of local processes to use. ``None`` and -1 mean one for each core."""
    count = joblib.cpu_count() if workers in (None, -1) else validation.count("workers", workers)
    if multiprocessing.current_process().daemon:
        return 1  # a worker of multiprocessing.Pool may not start processes of its own
    return int(count)


def _dumps(work: object) -> bytes:
    """Return ``work`` pickled for a worker, or raise an error with a remedy if it cannot be."""
    try:
        return pickling.dumps(work)
    except Exception as error:
        raise FkreproError(
            f"A plugin cannot be sent to worker processes ({describe(error)}). Keep open files "
            "and locks out of its attributes, or use workers=1."
        ) from error


def _attempt_on_worker(
    plugin_files: Sequence[LooseFile],
    referenced_files: Sequence[LooseFile],
    payload: bytes,
    piece: bytes,
) -> tuple[Any, Record]:
    """Apply pickled work to a pickled piece, and return the result with this worker's versions.

    Args:
        plugin_files: The user's plugin files that the sender has loaded. They are loaded here too,
            so that a plugin's name means the same.
        referenced_files: The user's files that define classes or functions within ``payload``.
        payload: The pickled work.
        piece: The pickled piece.
    """
    with active.using(plugin_files):
        try:
            for file in referenced_files:
                active.load_file(file)
            work = pickle.loads(payload)
        except Exception as error:
            raise FkreproError(
                f"A worker cannot load the work ({describe(error)}). Install the same fkrepro and "
                "plugins on every worker."
            ) from error
        return _attempt(work, pickle.loads(piece)), _worker_environment()


@cache
def _worker_environment() -> Record:
    """Return this process's versions of Python, our libraries and Dask, for provenance.json."""
    return environment("dask", "distributed")


def _attempt(work: Callable[[Piece], Result], piece: Piece) -> Result:
    """Return ``work(piece)``, computed with one BLAS thread.

    Any failure is raised as a `FkreproError` whose message names the piece.
    """
    try:
        with one_blas_thread():
            return work(piece)
    except (Exception, SystemExit) as error:
        # Our own errors keep their class, so that callers can still tell them apart.
        kind = type(error) if isinstance(error, FkreproError) else FkreproError
        raise kind(f"{describe(error)} (In {piece}.)") from error
