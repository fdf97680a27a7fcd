"""Local worker processes. Each run starts its own, so none remembers an earlier run's modules."""

import ctypes
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager, suppress
from itertools import islice
from multiprocessing import resource_tracker
from typing import TypeVar

import psutil
from joblib.externals.loky import ProcessPoolExecutor
from tqdm import tqdm

from fkrepro.errors import WorkersDiedError
from fkrepro.runtime.threads import ONE_THREAD

Result = TypeVar("Result")

# Short enough that Ctrl-C, or the death of the parent, seems to take effect at once.
_POLL_SECONDS = 0.5
# A worker gets no new piece while the parent does other work, such as drawing a figure. So such
# work waits for pieces that last this long, which is about the time of one drawing.
_LONG_PIECE_SECONDS = 2


class Pool:
    """A fixed number of local worker processes, each limited to one thread.

    They run on the copy of loky within joblib. Unlike the standard library's pool, it does not run
    the user's script again in each worker, and it can kill a busy one. joblib does not promise to
    keep that copy, so pyproject.toml bounds joblib's version.
    """

    def __init__(self, size: int) -> None:
        """Prepare a pool of ``size`` processes, none of which starts before the first task."""
        # Loky replaces a worker whose memory has grown, between two pieces. Nothing is lost, but it
        # warns of a leak. It does so from its own thread, so the filter must outlast this call.
        warnings.filterwarnings("ignore", "A worker stopped while", module=".*loky")
        self._size = size
        self._executor = ProcessPoolExecutor(
            size, initializer=_prepare_worker, initargs=(os.getpid(),), env=ONE_THREAD
        )

    def start(self) -> None:
        """Start every process, and do not wait for them."""
        with _ctrl_c_held_back():
            self._executor.submit(int)  # int() is a dummy task: the first one starts all processes

    def run(
        self,
        work: Callable[[bytes], Result],
        pieces: Sequence[bytes],
        while_waiting: Callable[[], None] = lambda: None,
    ) -> Iterator[tuple[int, Result]]:
        """Compute ``work(piece)`` for all ``pieces``, and yield each index with its result.

        A worker gets one piece at a time, so that a crash can raise a `WorkersDiedError` with the
        indices of the pieces that were running.

        ``while_waiting`` does other work in this process, during which no piece is handed out. So
        it is called only if there is none left to hand out, or if the pieces take seconds anyway.
        """
        waiting = enumerate(pieces)
        running: dict[Future[Result], int] = {}
        last_result_time = time.monotonic()
        try:
            while True:
                idle_workers = self._size - len(running)
                for index, piece in islice(waiting, idle_workers):
                    future = self._executor.submit(work, piece)
                    running[future] = index
                if not running:
                    return
                # On Windows, Ctrl-C does not end a wait that has no time limit.
                finished, _ = wait(running, timeout=_POLL_SECONDS, return_when=FIRST_COMPLETED)
                has_idle_worker = len(running) < self._size
                if finished:
                    last_result_time = time.monotonic()
                elif has_idle_worker or time.monotonic() - last_result_time >= _LONG_PIECE_SECONDS:
                    while_waiting()
                for future in finished:
                    # This raises after a crash, so the piece must still be listed in ``running``.
                    result = future.result()
                    yield running.pop(future), result
        except BrokenExecutor as error:
            raise WorkersDiedError(_cause_of_crash(error), running.values()) from error

    def close(self) -> None:
        """End the processes, whatever they are doing."""
        self._executor.shutdown(kill_workers=True)


def _cause_of_crash(error: BrokenExecutor) -> str:
    """Return the line of loky's long message that gives the exit codes, or else its first line."""
    lines = [line.strip() for line in str(error).splitlines()]
    for line in lines:
        if "exit code" in line:
            return line
    return lines[0] if lines else ""


@contextmanager
def _ctrl_c_held_back() -> Iterator[None]:
    """Make the processes that start within this block ignore Ctrl-C from their first moment.

    A terminal sends Ctrl-C to the workers too, and one that is still starting would print a
    traceback. A new process inherits the parent's signal mask or, on Windows, its console flag.
    """
    if sys.platform == "win32":
        set_handler = ctypes.windll.kernel32.SetConsoleCtrlHandler
        set_handler(None, 1)  # with no handler, 1 ignores Ctrl-C and 0 heeds it again
        try:
            yield
        finally:
            set_handler(None, 0)
    else:
        # Python starts this helper process with the first worker, and unblocks Ctrl-C as it does.
        # So we start it before we block the signal.
        resource_tracker.ensure_running()
        usual_mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, usual_mask)


def _prepare_worker(parent_id: int) -> None:
    """Set up a new worker process: it ignores Ctrl-C, and exits when its parent process dies."""
    # The usual lock of tqdm is a semaphore of the system, which a killed worker would leave behind.
    tqdm.set_lock(threading.RLock())
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, args=(parent_id,), daemon=True).start()


def _exit_with_parent(parent_id: int) -> None:
    """Wait until the parent process is dead, and then end this process at once."""
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(parent_id)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_POLL_SECONDS)
    os._exit(1)
