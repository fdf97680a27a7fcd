"""Sends joblib's work to a Dask scheduler, and gives up when the cluster is gone."""

import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from typing import Any

import joblib

from fkrepro.errors import FkreproError, describe

# Seconds to wait for the scheduler to answer, and for a cluster with no workers to get one.
_PATIENCE = 10.0
_FINISHED = object()


def connect(address: str) -> Any:
    """A client of the scheduler, once it has a worker."""
    try:
        from distributed import Client
    except ImportError as error:
        raise FkreproError(
            f"scheduler={address} needs Dask. Install fkrepro with its extra, from a clone: "
            'pip install ".[dask]".'
        ) from error
    client = None
    try:
        client = Client(address, timeout=_PATIENCE)
        client.wait_for_workers(1, timeout=_PATIENCE)
    except (OSError, ValueError) as error:
        if client is not None:
            client.close()
        raise FkreproError(
            f"scheduler={address} has no scheduler with a worker ({describe(error)}). Start them, "
            "and give the address that the scheduler prints, such as tcp://127.0.0.1:8786."
        ) from error
    return client


def run(address: str, launch: Callable[[int], Iterable[Any]]) -> Iterator[Any]:
    """Yield from ``launch(workers)``, which uses joblib.

    Dask waits for ever for new workers. So joblib runs in a thread, while we watch the cluster.
    """
    results: queue.Queue[Any] = queue.Queue()
    with connect(address) as client:
        threading.Thread(target=_collect, args=(client, launch, results), daemon=True).start()
        last_seen = time.monotonic()
        while True:
            try:
                result = results.get(timeout=1)
            except queue.Empty:
                if _has_workers(client):
                    last_seen = time.monotonic()
                elif time.monotonic() - last_seen > _PATIENCE:
                    raise BrokenExecutor("The Dask cluster has no workers left.") from None
                continue
            if result is _FINISHED:
                return
            if isinstance(result, BaseException):
                raise result
            yield result


def _collect(client: Any, launch: Callable[[int], Iterable[Any]], out: queue.Queue[Any]) -> None:
    try:
        with joblib.parallel_config(backend="dask", client=client):
            # With n_jobs=1, joblib would skip the cluster and work here.
            for result in launch(max(2, sum(client.nthreads().values()))):
                out.put(result)
        out.put(_FINISHED)
    except FkreproError as error:
        out.put(error)
    except BaseException as error:  # the work's own errors are all FkreproError
        out.put(BrokenExecutor(f"Dask reports {describe(error)}"))


def _has_workers(client: Any) -> bool:
    try:
        return client.status == "running" and bool(client.nthreads())
    except OSError:
        return False
