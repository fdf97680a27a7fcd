"""What we rely on in the copy of loky within joblib."""

import os
import time
from contextlib import closing

import psutil
import pytest

from fkrepro.errors import WorkersDiedError
from fkrepro.execution.pool import Pool


@pytest.fixture
def pool():
    pool = Pool(1)
    yield pool
    pool.close()


def test_a_worker_starts_with_one_thread_and_its_crash_names_the_piece(pool, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert list(pool.run(os.getenv, ["OMP_NUM_THREADS"])) == [(0, "1")]
    with pytest.raises(WorkersDiedError) as crash:
        list(pool.run(lambda status: status and os._exit(status), [0, 3, 0]))
    assert crash.value.suspects == [1]


def test_closing_the_pool_ends_its_worker(pool):
    [(_, process_id)] = pool.run(lambda _: os.getpid(), [b""])
    worker = psutil.Process(process_id)
    pool.close()
    assert not worker.is_running()


def test_a_worker_that_has_grown_is_replaced_in_silence(recwarn):
    """Loky looks at a worker's memory once a second, and replaces one that has grown by 300 MB."""

    def grow_by(megabytes):
        if megabytes:
            os.environ.kept = b"x" * (megabytes << 20)  # on an object that outlives the piece
            time.sleep(1.1)
        return os.getpid()

    with closing(Pool(1)) as pool:
        first, grown, last = (process_id for _, process_id in pool.run(grow_by, [0, 400, 0]))
    assert first == grown != last
    assert [str(warning.message) for warning in recwarn] == []
