"""Runs independent pieces of work here, on local cores, or on a Dask cluster."""

import os
import threading
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

import cloudpickle
import joblib
import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from fkrepro.errors import FkreproError, describe
from fkrepro.execution import cluster
from fkrepro.numerics.threads import one_blas_thread
from fkrepro.registry.loose_files import LooseFile

Piece = TypeVar("Piece", bound=Hashable)
Result = TypeVar("Result")


@dataclass(frozen=True)
class Engine:
    """Where work runs: on ``workers`` local processes, or on the Dask ``scheduler``."""

    workers: int = 1
    scheduler: str | None = None
    plugin_files: tuple[LooseFile, ...] = ()
    progress: bool = True
    environments: list[dict[str, Any]] = field(default_factory=list, init=False, compare=False)

    def run(
        self, work: Callable[[Piece], Result], pieces: Sequence[Piece], title: str
    ) -> Iterator[tuple[Piece, Result]]:
        """Yield each piece with its result as it finishes. ``str(piece)`` names it in errors."""
        if self.scheduler is None and min(self.workers, len(pieces)) <= 1:
            finished = ((piece, _attempt(work, piece)) for piece in pieces)
            results: Iterator[tuple[Piece, Result]] = finished
        else:
            results = self._distribute(work, pieces)
        hidden = None if self.progress else True  # None shows the bar in a terminal only
        yield from tqdm(results, title, len(pieces), leave=False, unit="piece", disable=hidden)

    def map(
        self, work: Callable[[Piece], Result], pieces: Sequence[Piece], title: str
    ) -> list[Result]:
        """The results in the order of ``pieces``."""
        results = dict(self.run(work, pieces, title))
        return [results[piece] for piece in pieces]

    @contextmanager
    def starting(self) -> Iterator[None]:
        """Let the workers start while this process prepares their work."""
        if self.scheduler is not None:
            cluster.connect(self.scheduler).close()  # a wrong address fails before the work
        idle = [] if self.scheduler or self.workers == 1 else range(self.workers)
        parallel = joblib.Parallel(max(len(idle), 1), return_as="generator")
        started = parallel(joblib.delayed(_end_with)(os.getpid()) for _ in idle)
        try:
            yield
        finally:
            list(started)

    def _distribute(
        self, work: Callable[[Piece], Result], pieces: Sequence[Piece]
    ) -> Iterator[tuple[Piece, Result]]:
        payload, running, lock = _pack(work), {}, threading.Lock()
        parent = None if self.scheduler else os.getpid()

        def tasks() -> Iterator[Any]:
            for index, piece in enumerate(pieces):
                with lock:
                    running[index] = piece
                yield joblib.delayed(_attempt_packed)(
                    parent, self.plugin_files, payload, index, piece
                )

        def launch(workers: int) -> Any:
            # One piece for each worker at a time, so that `running` can name a crash's cause.
            options = {"batch_size": 1, "pre_dispatch": "n_jobs"}
            return joblib.Parallel(workers, return_as="generator_unordered", **options)(tasks())

        try:
            done = cluster.run(self.scheduler, launch) if self.scheduler else launch(self.workers)
            for index, result in done:
                with lock:
                    del running[index]
                yield pieces[index], result
        except BrokenExecutor as error:
            with lock:
                suspects = " or ".join(map(str, running.values()))
            raise FkreproError(
                f"A worker died while computing {suspects}. A crash in a plugin or a lack of "
                f"memory can cause this: try workers=1, or a smaller run. {_cause(error)}"
            ) from error


@cache
def _end_with(parent: int | None) -> None:
    """In a local worker: do not go on computing for a run that has been killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.getppid() == parent:
        threading.Thread(target=watch, daemon=True).start()


def _pack(work: object) -> NDArray[np.uint8]:
    """As an array, which joblib shares with the workers once instead of with every piece."""
    try:
        return np.frombuffer(cloudpickle.dumps(work), dtype=np.uint8)
    except Exception as error:
        raise FkreproError(
            f"A plugin cannot be sent to worker processes ({describe(error)}). Keep open files "
            "and locks out of its attributes, or use workers=1."
        ) from error


def _attempt_packed(
    parent: int | None,
    files: Sequence[LooseFile],
    payload: NDArray[np.uint8],
    index: int,
    piece: object,
) -> tuple[int, Any]:
    _end_with(parent)
    try:
        for file in files:
            file.load()
        work = cloudpickle.loads(payload.data)
    except Exception as error:
        raise FkreproError(
            f"A worker cannot load the work ({describe(error)}). Install the same fkrepro and "
            "plugins on every worker."
        ) from error
    return index, _attempt(work, piece)


def _attempt(work: Callable[[Piece], Result], piece: Piece) -> Result:
    try:
        with one_blas_thread():
            return work(piece)
    except (Exception, SystemExit) as error:
        raise FkreproError(f"{describe(error)} (In {piece}.)") from error


def _cause(error: BaseException) -> str:
    """The line of the engine's message that has the exit code, if there is one."""
    lines = [line.strip() for line in str(error).splitlines()]
    return next((line for line in lines if "exit code" in line), lines[0] if lines else "")
