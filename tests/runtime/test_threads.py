import os
import subprocess
import sys

LATE = """
from threadpoolctl import threadpool_info, threadpool_limits
from fkrepro.runtime.process import one_blas_thread
import numpy

def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

threadpool_limits(2)
with one_blas_thread():
    import scipy.linalg  # its wheels bring a BLAS of their own
    assert threads() == {1}, threads()
assert threads() == {2}, threads()
with one_blas_thread():
    with one_blas_thread():
        pass
    assert threads() == {1}, threads()
"""


def test_the_limit_holds_for_a_library_that_is_loaded_late_and_is_lifted_after():
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "2"}
    done = subprocess.run([sys.executable, "-c", LATE], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


SECOND_THREAD = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
from fkrepro.runtime.process import one_blas_thread
import numpy

def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

def inside(limit):
    with limit():
        return threads()

threadpool_limits(2)
with ThreadPoolExecutor(1) as other:
    assert other.submit(inside, one_blas_thread).result() == {1}
    assert inside(lambda: threadpool_limits(3)) == {3}
    assert inside(one_blas_thread) == {1}
    assert other.submit(inside, lambda: threadpool_limits(3)).result() == {3}
assert threads() == {2}
"""


def test_the_limit_holds_in_a_second_thread_and_leaves_the_users_own_working():
    done = subprocess.run([sys.executable, "-c", SECOND_THREAD], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
