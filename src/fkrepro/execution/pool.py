"""Local worker processes. Each run starts its own, so none remembers an earlier run's modules."""

import ctypes
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager, suppress
from itertools import islice
from multiprocessing import resource_tracker
from typing import Any

import psutil
from joblib.externals.loky import ProcessPoolExecutor
from tqdm import tqdm

from fkrepro.errors import WorkersDiedError
from fkrepro.runtime.process import ONE_THREAD

_SECONDS_BETWEEN_LOOKS = 0.5


class Pool:
    """``size`` processes."""

    def __init__(self, size: int) -> None:
        self._size = size
        # The workers fill the cores, so a plugin's own OpenMP threads would only get in the way.
        environment = {"OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS", "1"), **ONE_THREAD}
        self._executor = ProcessPoolExecutor(
            size, initializer=_serve, initargs=(os.getpid(),), env=environment
        )

    def start(self) -> None:
        """Start every process, and do not wait for them."""
        with _ctrl_c_held_back():
            self._executor.submit(int)

    def run(
        self, work: Callable[[bytes], Any], pieces: Sequence[bytes]
    ) -> Iterator[tuple[int, Any]]:
        """Yield the index of each piece, with ``work(piece)``, as it finishes.

        A worker gets one piece at a time, so that we can name the pieces that a crash ended.
        """
        waiting = enumerate(pieces)
        running: dict[Future[Any], int] = {}
        try:
            while True:
                for index, piece in islice(waiting, self._size - len(running)):
                    running[self._executor.submit(work, piece)] = index
                if not running:
                    return
                # On Windows, Ctrl-C does not end a wait that has no time limit.
                finished, _ = wait(running, _SECONDS_BETWEEN_LOOKS, return_when=FIRST_COMPLETED)
                for future in finished:
                    result = future.result()
                    yield running.pop(future), result
        except BrokenExecutor as error:
            lines = [line.strip() for line in str(error).splitlines()] or [""]
            cause = next((line for line in lines if "exit code" in line), lines[0])
            raise WorkersDiedError(cause, running.values()) from error

    def close(self) -> None:
        """End the processes, whatever they are doing."""
        self._executor.shutdown(kill_workers=True)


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
        resource_tracker.ensure_running()  # starting it later would undo the mask
        usual = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, usual)


def _serve(parent: int) -> None:
    """In a worker: leave Ctrl-C to the parent, and do not go on computing once it is dead."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_SECONDS_BETWEEN_LOOKS)
        os._exit(1)

    tqdm.set_lock(threading.RLock())  # its usual lock is a semaphore, which a killed worker leaks
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
