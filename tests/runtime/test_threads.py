"""The limit of one thread, on the machine's own libraries and on stand-ins for other builds."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from fkrepro.runtime import threads

CANNOT_TEST = 77
PREAMBLE = f"""
import sys
from concurrent.futures import ThreadPoolExecutor
import numpy
from threadpoolctl import threadpool_info, threadpool_limits
from fkrepro.runtime.process import one_blas_thread

def counts(api="blas"):
    return {{pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == api}}

def use_two_threads(api="blas"):
    threadpool_limits(2, api)
    if counts(api) != {{2}}:
        sys.exit({CANNOT_TEST})
"""


def run(program, folder):
    """Run a script in a new Python, free of the limit that holds for the tests."""
    script = folder / "script.py"
    script.write_text(PREAMBLE + program, encoding="utf-8")
    limits = {*threads.ONE_THREAD, "LOKY_MAX_CPU_COUNT"}
    environment = {key: value for key, value in os.environ.items() if key not in limits}
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True)
    if done.returncode == CANNOT_TEST:
        pytest.skip("threadpoolctl finds no such library here that it can set to two threads")
    assert done.returncode == 0, done.stderr.decode()


LOADED_LATE = """
use_two_threads()
with one_blas_thread():
    import scipy.linalg  # its wheels bring a BLAS of their own
    assert counts() == {1}, counts()
assert counts() == {2}, counts()
with one_blas_thread():
    with one_blas_thread():
        pass
    assert counts() == {1}, counts()
"""


def test_the_limit_holds_for_a_library_that_is_loaded_late_and_is_lifted_after(tmp_path):
    run(LOADED_LATE, tmp_path)


SECOND_THREAD = """
def counts_within(limit):
    with limit():
        return counts()

def users_limit():
    return threadpool_limits(1)

use_two_threads()
with ThreadPoolExecutor(1) as other:
    assert other.submit(counts_within, one_blas_thread).result() == {1}
    assert counts_within(users_limit) == {1}
    assert counts_within(one_blas_thread) == {1}
    assert other.submit(counts_within, users_limit).result() == {1}
assert counts() == {2}
"""


def test_the_limit_holds_in_a_second_thread_and_leaves_the_users_own_working(tmp_path):
    run(SECOND_THREAD, tmp_path)


KMEANS = """
import os
os.environ["OMP_NUM_THREADS"] = "2"  # or scikit-learn uses no more threads than there are cores
from sklearn.cluster import KMeans
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
import fkrepro as fk

def errors(workers):
    problem = fk.make_problem("cartpole_lqr", steps=2, horizon=0.04)
    model = make_pipeline(KMeans(8, n_init=1), Ridge())
    sizes = {"samples": [600, 700], "trials": 1, "region_paths": 20}
    result = fk.compare(problem, ["em_noiseless"], basis=model, workers=workers, **sizes)
    return result.errors["rae"].tolist()

use_two_threads("openmp")
assert errors(workers=1) == errors(workers=2)
assert counts("openmp") == {2}
"""


def test_a_model_on_openmp_gives_the_same_bytes_with_one_worker_and_two(tmp_path):
    run(KMEANS, tmp_path)


class FakeLibrary:
    """A library that starts with four threads, for each Python thread or for the process."""

    filepath = "library"

    def __init__(self, internal_api, prefix, threading_layer, is_per_thread):
        self.internal_api = internal_api
        self.prefix = prefix
        self.threading_layer = threading_layer
        self.state = threading.local() if is_per_thread else SimpleNamespace()

    @property
    def num_threads(self):
        return getattr(self.state, "count", 4)

    def set_num_threads(self, num_threads):
        self.state.count = num_threads


@pytest.mark.parametrize(
    ("internal_api", "prefix", "threading_layer", "is_per_thread"),
    [
        ("openblas", "libopenblas", "pthreads", False),
        ("openblas", "libopenblas", "openmp", sys.platform != "win32"),
        ("mkl", "libmkl_rt", "intel", True),
        ("openmp", "libgomp", None, True),
        ("openmp", "vcomp", None, False),
    ],
)
def test_overlapping_threads_are_each_limited_and_each_get_their_count_back(
    monkeypatch, internal_api, prefix, threading_layer, is_per_thread
):
    library = FakeLibrary(internal_api, prefix, threading_layer, is_per_thread)
    monkeypatch.setattr(threads, "loaded_libraries", lambda: [library])
    limit = threads.ThreadLimit()
    with ThreadPoolExecutor(1) as other:
        with limit:
            other.submit(limit.__enter__).result()
            assert library.num_threads == 1
        assert other.submit(lambda: library.num_threads).result() == 1
        other.submit(limit.__exit__).result()
        assert other.submit(lambda: library.num_threads).result() == 4
    assert library.num_threads == 4


def test_where_no_library_is_seen_the_environment_is_limited_and_then_restored(monkeypatch):
    """So it is with Apple's Accelerate."""
    monkeypatch.setattr(threads, "loaded_libraries", list)
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", "3")
    monkeypatch.delenv("OMP_NUM_THREADS")
    with threads.ThreadLimit():
        assert os.environ["VECLIB_MAXIMUM_THREADS"] == os.environ["OMP_NUM_THREADS"] == "1"
    assert os.environ["VECLIB_MAXIMUM_THREADS"] == "3"
    assert "OMP_NUM_THREADS" not in os.environ
