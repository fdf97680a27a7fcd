"""Runs pieces of work on a Dask cluster whose workers may come and go."""

from __future__ import annotations

import math
import os
import pickle
import platform
import queue
import secrets
import sys
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import cloudpickle

from fkrepro.errors import FkreproError, WorkersDiedError, describe

if TYPE_CHECKING:
    from distributed import Client, Future

# The time that the scheduler may take to answer, and a nanny to restart its worker.
_ANSWER_SECONDS = 10.0

# The time that a cluster may have no workers, unless FKREPRO_WORKER_WAIT gives another.
_WAIT_SECONDS = 40.0

# The time between two looks at the workers.
_POLL_SECONDS = 0.5

# A piece may meet a dying worker by chance, but hardly three times.
_MOST_DEATHS = 3

_PYTHON = ".".join(platform.python_version_tuple()[:2])

_Outcome: TypeAlias = tuple[str, Any]
"""What a worker sends back. The status "done" comes with the pickled result. The statuses "failed"
and "unloadable" come with an error's message and its traceback."""


def connect(address: str) -> Client:
    """Return a client of the scheduler at ``address``, which need not have a worker yet."""
    _seconds_to_wait()  # called only to refuse an invalid FKREPRO_WORKER_WAIT before any work
    try:
        from distributed import Client
    except ImportError as error:
        raise FkreproError(
            f"scheduler={address} needs Dask. Install fkrepro with its extra, from a clone: "
            'pip install ".[dask]".'
        ) from error
    try:
        return Client(address, timeout=_ANSWER_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise FkreproError(
            f"scheduler={address} has no scheduler ({describe(error)}). Start one, and give the "
            "address that it prints, such as tcp://127.0.0.1:8786."
        ) from error


def run(
    address: str, work: Callable[[bytes], Any], pieces: Sequence[bytes]
) -> Iterator[tuple[int, Any]]:
    """Compute ``work(piece)`` for all ``pieces`` on the Dask cluster at ``address``.

    Yield the index and the result of each piece as it finishes. Raise if the scheduler is lost.
    """
    with connect(address) as client:
        try:
            yield from _Run(client, work, pieces).results()
        except (OSError, CancelledError) as error:
            raise FkreproError(
                f"The scheduler at {address} has gone, or has dropped the work "
                f"({describe(error)}). See its log, and start it again."
            ) from error


class _Run:
    """One batch of pieces on a cluster, from their submission to their results.

    Dask places the pieces and repeats lost ones. We add only a way to give up, with a cause. Dask
    suspects every task that a dead worker held, started or not, and waits for ever for new
    workers. So each piece reports where it starts, and that it has ended.
    """

    def __init__(
        self, client: Client, work: Callable[[bytes], Any], pieces: Sequence[bytes]
    ) -> None:
        """Prepare to compute ``work(piece)`` for all ``pieces``. Only `results` submits them."""
        self._client = client
        self._pieces = pieces
        self._payload = cloudpickle.dumps(work)
        self._work: Future[bytes] | None = None  # the payload, as the cluster holds it

        # Pieces go by their indices.
        self._pending: dict[int, Future[_Outcome]] = {}
        self._submissions: Counter[int] = Counter()
        self._ready: queue.SimpleQueue[int] = queue.SimpleQueue()
        self._lost: list[int] = []  # finished, but their results went with a worker

        # The workers on which each piece has started and not ended, as its reports say.
        self._running_on: defaultdict[int, set[str]] = defaultdict(set)
        self._topic = f"fkrepro-{secrets.token_hex(8)}"
        self._reports: queue.SimpleQueue[tuple[float, tuple[int, str, bool]]] = queue.SimpleQueue()

        self._checked_workers: set[str] = set()
        self._last_saw_worker = time.monotonic()
        self._has_announced_wait = False

    def results(self) -> Iterator[tuple[int, Any]]:
        """Submit all pieces, and yield the index and the result of each as it finishes."""
        # Each piece reports its start and its end under this topic. `_read_reports` reads them.
        self._client.subscribe_topic(self._topic, self._reports.put)
        # Wait for a first worker, so that its version of Python is checked before it gets work.
        while self._pieces and not self._check_workers():
            time.sleep(_POLL_SECONDS / 10)  # briefly, so that work starts soon after one comes
        for index in range(len(self._pieces)):
            self._submit(index)
        while self._pending:
            try:
                index = self._ready.get(timeout=_POLL_SECONDS)  # a callback of `_submit` fills it
            except queue.Empty:
                self._check_workers()  # raises if the run should be given up
                # Look again at results that were lost with a worker, since Dask recomputes them.
                while self._lost:
                    self._ready.put(self._lost.pop())
                continue
            # There is no outcome if the result was lost, and the piece then stays pending.
            if outcome := self._fetch(index):
                del self._pending[index]
                self._last_saw_worker = time.monotonic()
                yield index, _result_of(outcome)

    def _submit(self, index: int) -> None:
        """Submit the piece ``index`` to the cluster. Its index joins `_ready` when it is done.

        The pickled work that all pieces share is sent first, if the cluster does not hold it.
        """
        if self._work is None or self._work.status == "error":
            # We send the pickle as the task bytes(payload), which just returns it. Dask repeats a
            # task whose worker is lost, while data sent by client.scatter would be gone for good.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                self._work = self._client.submit(bytes, self._payload, pure=False)
        piece = self._pieces[index]
        self._submissions[index] += 1
        # Earlier pieces go first. With pure=False, Dask never reuses an earlier attempt's outcome.
        self._pending[index] = self._client.submit(
            _worker_function(), self._topic, index, self._work, piece, pure=False, priority=-index
        )
        self._pending[index].add_done_callback(lambda _: self._ready.put(index))

    def _fetch(self, index: int) -> _Outcome | None:
        """Return what a worker sent for the finished piece ``index``, or ``None`` if that is lost.

        A result is lost when its worker dies. Dask usually computes it again, and the piece joins
        `_lost` to be fetched later. If Dask has given up on the piece, we submit it again, and
        raise if that has happened too often.
        """
        from distributed import KilledWorker

        future = self._pending[index]
        try:
            if future.status not in ("lost", "pending"):
                # This is future.result() with a time limit on the transfer too. Without one, it
                # would hang if the last worker died and took the result with it.
                gather = partial(self._client.gather, future, asynchronous=True)
                outcome: _Outcome = self._client.sync(gather, callback_timeout=_ANSWER_SECONDS / 2)
                return outcome
        except TimeoutError:
            pass  # the result counts as lost
        except KilledWorker as error:  # Dask has given up on the piece
            self._check_workers()  # may raise with a more exact cause
            if self._submissions[index] >= _MOST_DEATHS:
                raise WorkersDiedError(f"Dask reports: {error}", [index]) from error
            self._submit(index)
            return None
        self._lost.append(index)  # Dask is computing it again
        return None

    def _check_workers(self) -> set[str]:
        """Return the addresses of the live workers, or raise if the run should be given up.

        We give up if one piece keeps killing workers, if there has been no worker for too long, or
        if a new one runs another version of Python. While we wait for a worker, we say so once.
        """
        if self._client.status != "running":
            raise ConnectionError("the connection is lost")
        self._read_reports()
        workers = set(self._client.nthreads())
        self._require_our_python(workers - self._checked_workers)

        # A worker that started a piece, never ended it and is now gone has died on that piece.
        deaths = {index: len(self._running_on[index] - workers) for index in self._pending}
        most_deaths = max(deaths.values(), default=0)
        deadliest_pieces = [
            index for index, count in deaths.items() if count > 0 and count == most_deaths
        ]
        if most_deaths >= _MOST_DEATHS:
            raise WorkersDiedError(f"That has now ended {most_deaths} workers.", deadliest_pieces)
        if workers:
            self._last_saw_worker = time.monotonic()
            return workers

        waited = time.monotonic() - self._last_saw_worker
        if waited > _seconds_to_wait(most_deaths):
            raise WorkersDiedError(
                f"The Dask cluster has had no workers for {waited:.0f} s. Start some or, to wait "
                "longer for a queue, set FKREPRO_WORKER_WAIT to a number of seconds.",
                deadliest_pieces,
            )
        # A brief wait is usual while a worker restarts, and is not worth a message.
        if waited > _ANSWER_SECONDS / 2 and not self._has_announced_wait:
            self._has_announced_wait = True
            print("Waiting for a Dask worker.", file=sys.stderr)
        return workers

    def _read_reports(self) -> None:
        """Update `_running_on` from the reports of starts and ends that the workers have sent."""
        while not self._reports.empty():
            _timestamp, (index, worker, is_running) = self._reports.get()
            if is_running:
                self._running_on[index].add(worker)
            else:
                self._running_on[index].discard(worker)

    def _require_our_python(self, workers: set[str]) -> None:
        """Raise if one of ``workers`` runs another minor version of Python. Note them as checked.

        Work is sent as bytecode, on which such a worker would crash.
        """
        if not workers:
            return
        self._checked_workers |= workers
        versions = self._client.run(
            platform.python_version, workers=list(workers), on_error="ignore"
        )
        for version in versions.values():
            if not version.startswith(f"{_PYTHON}."):
                raise FkreproError(
                    f"A Dask worker runs Python {version}, and this program runs Python {_PYTHON}. "
                    f"Start every worker with Python {_PYTHON}."
                )


def _seconds_to_wait(deaths: int = 0) -> float:
    """Return how many seconds the cluster may have no worker before we give up.

    ``deaths`` is the most workers that have died on one piece. From two on, the wait is short. The
    environment variable FKREPRO_WORKER_WAIT overrides the result, and is refused if it is invalid.
    """
    # Two deaths on one piece suggest a crash, and not new workers that wait in a job queue.
    default = _ANSWER_SECONDS if deaths > 1 else _WAIT_SECONDS
    text = os.environ.get("FKREPRO_WORKER_WAIT")
    if not text:
        return default
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan  # which is refused below, as zero is
    if not seconds > 0:  # unlike seconds <= 0, this holds for NaN
        raise FkreproError(f"FKREPRO_WORKER_WAIT={text} is not valid. Use seconds, or inf.")
    return seconds


def _worker_function() -> Callable[[str, int, bytes, bytes], _Outcome]:
    """Return the function that computes one piece on a worker, and reports its start and its end.

    A nested function is pickled with its code, and not as a name to import from fkrepro. This one
    also takes and returns only built-in types. So the scheduler does not need fkrepro, and a
    worker without fkrepro can still report that it is missing.
    """

    def piece(topic: str, index: int, work: bytes, argument: bytes) -> _Outcome:
        """Apply the pickled ``work`` to ``argument``, and return a status with its content.

        The status "done" comes with the pickled result, and "unloadable" or "failed" with an
        error's message and traceback. The start and the end are reported under Dask's ``topic``.
        """
        import traceback

        import distributed

        # We report through a client, whose `log_event` waits until the scheduler has the report.
        # The worker's `log_event` only queues it, so a crash in the piece could lose it.
        client = distributed.get_client()
        worker = distributed.get_worker().address

        def report(*, is_running: bool) -> None:
            """Tell the submitting process whether this piece is now running on this worker."""
            client.log_event(topic, (index, worker, is_running))

        report(is_running=True)
        status_on_error = "unloadable"
        try:
            function = pickle.loads(work)
            status_on_error = "failed"
            return "done", cloudpickle.dumps(function(argument))
        except Exception as error:
            return status_on_error, (str(error), traceback.format_exc())
        finally:
            report(is_running=False)

    return piece


def _result_of(outcome: _Outcome) -> object:
    """Return the result that a worker sent, or raise the error that it met."""
    status, content = outcome
    if status == "done":
        return pickle.loads(content)
    message, trace = content
    if status == "unloadable":
        message = f"A worker cannot load the work ({message}). Install the same fkrepro there."
    error = FkreproError(message)
    error.add_note(f"On the worker:\n{trace}")
    raise error
