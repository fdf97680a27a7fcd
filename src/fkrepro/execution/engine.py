"""Runs independent pieces of work here, on local cores, or on a Dask cluster."""

import os
import threading
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, TypeVar

import cloudpickle
import joblib
import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from fkrepro.errors import FkreproError, describe
from fkrepro.execution import cluster
from fkrepro.numerics.threads import one_blas_thread
from fkrepro.registry.loose_files import LooseFile, named_in
from fkrepro.results.provenance import environment

Piece = TypeVar("Piece", bound=Hashable)
Result = TypeVar("Result")


@dataclass(frozen=True)
class Engine:
    """Where work runs: on ``workers`` local processes, or on the Dask ``scheduler``.

    ``environments`` collects the versions on each kind of remote worker that has had a part.
    """

    workers: int = 1
    scheduler: str | None = None
    plugin_files: tuple[LooseFile, ...] = ()
    progress: bool = True
    environments: list[dict[str, Any]] = field(default_factory=list, init=False, compare=False)

    def run(
        self, work: Callable[[Piece], Result], pieces: Sequence[Piece], title: str
    ) -> Iterator[tuple[Piece, Result]]:
        """Yield each piece with its result as it finishes. ``str(piece)`` names it in errors."""
        if self.scheduler is not None:
            results = self._on_cluster(self.scheduler, work, pieces)
        elif min(self.workers, len(pieces)) > 1:
            results = self._on_cores(work, pieces)
        else:
            results = ((piece, _attempt(work, piece)) for piece in pieces)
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

    def _on_cores(
        self, work: Callable[[Piece], Result], pieces: Sequence[Piece]
    ) -> Iterator[tuple[Piece, Result]]:
        files, payload = self._pack(work)
        # joblib shares an array with the workers once, and would send bytes with every piece.
        shared, running, lock = np.frombuffer(payload, dtype=np.uint8), {}, threading.Lock()

        def tasks() -> Iterator[Any]:
            for index, piece in enumerate(pieces):
                with lock:
                    running[index] = piece
                yield joblib.delayed(_attempt_locally)(os.getpid(), files, shared, index, piece)

        # One piece for each worker at a time, so that `running` can name a crash's cause.
        options = {"batch_size": 1, "pre_dispatch": "n_jobs", "return_as": "generator_unordered"}
        try:
            for index, result in joblib.Parallel(self.workers, **options)(tasks()):
                with lock:
                    del running[index]
                yield pieces[index], result
        except BrokenExecutor as error:
            with lock:
                raise _died(list(running.values()), _cause(error)) from error

    def _on_cluster(
        self, address: str, work: Callable[[Piece], Result], pieces: Sequence[Piece]
    ) -> Iterator[tuple[Piece, Result]]:
        remote = partial(_attempt_remotely, *self._pack(work))
        try:
            for index, (result, used) in cluster.run(address, remote, [*map(_dumps, pieces)]):
                if used not in self.environments:
                    self.environments.append(used)
                    self.environments.sort(key=str)
                yield pieces[index], result
        except cluster.WorkersDiedError as error:
            if not error.suspects:
                raise FkreproError(str(error)) from error
            raise _died([pieces[index] for index in error.suspects], str(error)) from error

    def _pack(self, work: object) -> tuple[list[LooseFile], bytes]:
        payload = _dumps(work)
        return [*self.plugin_files, *named_in(payload)], payload


@cache
def _end_with(parent: int) -> None:
    """In a local worker: do not go on computing for a run that has been killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.getppid() == parent:
        threading.Thread(target=watch, daemon=True).start()


def _dumps(work: object) -> bytes:
    try:
        return bytes(cloudpickle.dumps(work))
    except Exception as error:
        raise FkreproError(
            f"A plugin cannot be sent to worker processes ({describe(error)}). Keep open files "
            "and locks out of its attributes, or use workers=1."
        ) from error


def _loads(files: Sequence[LooseFile], payload: bytes | memoryview) -> Any:
    try:
        for file in files:
            file.load()
        return cloudpickle.loads(payload)
    except Exception as error:
        raise FkreproError(
            f"A worker cannot load the work ({describe(error)}). Install the same fkrepro and "
            "plugins on every worker."
        ) from error


def _attempt_locally(
    parent: int, files: Sequence[LooseFile], payload: NDArray[np.uint8], index: int, piece: object
) -> tuple[int, Any]:
    _end_with(parent)
    return index, _attempt(_loads(files, payload.data), piece)


def _attempt_remotely(files: Sequence[LooseFile], payload: bytes, piece: bytes) -> tuple[Any, Any]:
    return _attempt(_loads(files, payload), _loads((), piece)), _remote_environment()


@cache
def _remote_environment() -> dict[str, Any]:
    return environment("dask", "distributed")


def _died(suspects: Sequence[object], cause: str) -> FkreproError:
    return FkreproError(
        f"A worker died while computing {' or '.join(map(str, suspects))}. A crash in a plugin "
        f"or a lack of memory can cause this: try workers=1, or a smaller run. {cause}"
    )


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
