"""Runs pieces of work on a Dask cluster whose workers may come and go."""

import math
import os
import pickle
import platform
import queue
import secrets
import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

import cloudpickle

from fkrepro.errors import FkreproError, WorkersDiedError, describe

_ANSWER = 10.0  # seconds for the scheduler to answer, and for a nanny to restart its worker
_WAIT = 40.0  # seconds that a cluster may have no workers, unless FKREPRO_WORKER_WAIT says so
_POLL = 0.5  # seconds between looks at the workers
_MOST_DEATHS = 3  # a piece may meet a dying worker by chance, but hardly three times
_PYTHON = platform.python_version().rpartition(".")[0]


def connect(address: str) -> Any:
    """A client of the scheduler, which need not have a worker yet."""
    _patience()
    try:
        from distributed import Client
    except ImportError as error:
        raise FkreproError(
            f"scheduler={address} needs Dask. Install fkrepro with its extra, from a clone: "
            'pip install ".[dask]".'
        ) from error
    try:
        return Client(address, timeout=_ANSWER, set_as_default=False)
    except (OSError, ValueError) as error:
        raise FkreproError(
            f"scheduler={address} has no scheduler ({describe(error)}). Start one, and give the "
            "address that it prints, such as tcp://127.0.0.1:8786."
        ) from error


def run(
    address: str, work: Callable[[bytes], Any], pieces: Sequence[bytes]
) -> Iterator[tuple[int, Any]]:
    """Yield the index of each piece, with ``work(piece)``, as it finishes."""
    with connect(address) as client:
        try:
            yield from _Run(client, work, pieces).results()
        except (OSError, CancelledError) as error:
            raise FkreproError(
                f"The scheduler at {address} has gone, or has dropped the work "
                f"({describe(error)}). See its log, and start it again."
            ) from error


class _Run:
    """Dask places the pieces and repeats lost ones. We add only a way to give up, with a cause.

    Dask suspects every task that a dead worker held, started or not, and waits for ever for new
    workers. So each piece reports where it starts, and that it has ended.
    """

    def __init__(self, client: Any, work: Callable[[bytes], Any], pieces: Sequence[bytes]) -> None:
        self._client, self._pieces = client, pieces
        self._topic = f"fkrepro-{secrets.token_hex(8)}"
        self._payload = cloudpickle.dumps(work)
        self._work: Any = None
        self._pending: dict[int, Any] = {}
        self._ready: queue.SimpleQueue[int] = queue.SimpleQueue()
        self._lost: list[int] = []
        self._running_on: defaultdict[int, set[str]] = defaultdict(set)
        self._reports: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._submissions: defaultdict[int, int] = defaultdict(int)
        self._last_worker = time.monotonic()
        self._told = False
        self._known_workers: set[str] = set()

    def results(self) -> Iterator[tuple[int, Any]]:
        self._client.subscribe_topic(self._topic, self._reports.put)
        # A worker's Python is checked before it gets work.
        while self._pieces and not self._watch():
            time.sleep(_POLL / 10)
        for index in range(len(self._pieces)):
            self._submit(index)
        while self._pending:
            try:
                index = self._ready.get(timeout=_POLL)
            except queue.Empty:
                self._watch()
                while self._lost:
                    self._ready.put(self._lost.pop())
                continue
            if outcome := self._fetch(index):
                del self._pending[index]
                self._last_worker = time.monotonic()
                yield index, _opened(*outcome)

    def _submit(self, index: int) -> None:
        if self._work is None or self._work.status == "error":
            # A task and not scattered data, so that Dask can make it again when a worker is lost.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                self._work = self._client.submit(bytes, self._payload, pure=False)
        piece = self._pieces[index]
        self._submissions[index] += 1
        self._pending[index] = self._client.submit(
            _task(), self._topic, index, self._work, piece, pure=False, priority=-index
        )
        self._pending[index].add_done_callback(lambda _: self._ready.put(index))

    def _fetch(self, index: int) -> Any:
        """The piece's outcome, or ``None`` if it has to be computed again."""
        from distributed import KilledWorker

        future, client = self._pending[index], self._client
        try:  # future.result() would hang if the last worker took the result with it
            if future.status not in ("lost", "pending"):
                gather = partial(client.gather, future, asynchronous=True)
                return client.sync(gather, callback_timeout=_ANSWER / 2)
        except TimeoutError:
            pass
        except KilledWorker as error:
            self._watch()
            if self._submissions[index] >= _MOST_DEATHS:
                raise WorkersDiedError(f"Dask reports: {error}", [index]) from error
            self._submit(index)
            return None
        self._lost.append(index)  # Dask is computing it again
        return None

    def _watch(self) -> set[str]:
        """The workers. Give up if one piece keeps killing them, or if there are none for long."""
        if self._client.status != "running":
            raise ConnectionError("the connection is lost")
        while not self._reports.empty():
            _, (index, worker, running) = self._reports.get()
            self._running_on[index].discard(worker)
            self._running_on[index].update([worker] if running else [])
        workers = set(self._client.nthreads())
        self._require_our_python(workers - self._known_workers)
        deaths = {index: len(self._running_on[index] - workers) for index in self._pending}
        most = max(deaths.values(), default=0)
        suspects = [index for index, count in deaths.items() if count == most > 0]
        if most >= _MOST_DEATHS:
            raise WorkersDiedError(f"That has now ended {most} workers.", suspects)
        if workers:
            self._last_worker = time.monotonic()
        elif (waited := time.monotonic() - self._last_worker) > _patience(most):
            raise WorkersDiedError(
                f"The Dask cluster has had no workers for {waited:.0f} s. Start some or, to wait "
                "longer for a queue, set FKREPRO_WORKER_WAIT to a number of seconds.",
                suspects,
            )
        elif waited > _ANSWER / 2 and not self._told:
            self._told = True
            print("Waiting for a Dask worker.", file=sys.stderr)
        return workers

    def _require_our_python(self, workers: set[str]) -> None:
        """The work travels as bytecode, on which another minor version crashes."""
        self._known_workers |= workers
        ask = partial(self._client.run, platform.python_version, on_error="ignore")
        for theirs in ask(workers=list(workers)).values() if workers else ():
            if theirs.rpartition(".")[0] != _PYTHON:
                raise FkreproError(
                    f"A Dask worker runs Python {theirs}, and this program runs Python {_PYTHON}. "
                    f"Start every worker with Python {_PYTHON}."
                )


def _patience(deaths: int = 0) -> float:
    """A piece that was running on two lost workers is more likely a crash than a queue."""
    text = os.environ.get("FKREPRO_WORKER_WAIT") or str(_ANSWER if deaths > 1 else _WAIT)
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not seconds > 0:
        raise FkreproError(f"FKREPRO_WORKER_WAIT={text} is not valid. Use seconds, or inf.")
    return seconds


def _task() -> Callable[[str, int, bytes, bytes], tuple[str, Any]]:
    """A local function is sent by value. It takes and gives only built-in types, so the scheduler
    needs no fkrepro, and a worker that lacks it can still say so."""

    def piece(topic: str, index: int, work: bytes, argument: bytes) -> tuple[str, Any]:
        import traceback

        import distributed

        # A client's event has arrived when this returns; a worker's own could die with it.
        report, here = distributed.get_client().log_event, distributed.get_worker().address
        report(topic, (index, here, True))
        status = "unloadable"
        try:
            function = pickle.loads(work)
            status = "failed"
            return "done", cloudpickle.dumps(function(argument))
        except Exception as error:
            return status, (str(error), traceback.format_exc())
        finally:
            report(topic, (index, here, False))

    return piece


def _opened(status: str, content: Any) -> Any:
    if status == "done":
        return pickle.loads(content)
    message, trace = content
    if status == "unloadable":
        message = f"A worker cannot load the work ({message}). Install the same fkrepro there."
    error = FkreproError(message)
    error.add_note(f"On the worker:\n{trace}")
    raise error
