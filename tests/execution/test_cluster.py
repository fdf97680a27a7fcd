"""A real Dask cluster on 127.0.0.1. Its scheduler cannot import fkrepro."""

import json
import os
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from support import EXAMPLE, SMALL, contents

import fkrepro as fk
from fkrepro.execution.engine import Engine

distributed = pytest.importorskip("distributed")
LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def dask_clock_would_hang():
    """On Windows before Python 3.13, Dask waits until five of ten readings of the time agree."""
    readings = Counter([time.time() for _ in range(10)])
    return sys.platform == "win32" and sys.version_info < (3, 13) and max(readings.values()) < 5


pytestmark = pytest.mark.skipif(
    dask_clock_would_hang(), reason="Dask needs the coarse clock of Windows, which Wine lacks"
)


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


class Cluster:
    def __init__(self, folder):
        self.folder = folder
        self.workers = []
        self.scheduler = self._start("scheduler", "--port", "0", has_fkrepro=False)

    def connect(self):
        file = self.folder / "scheduler.json"
        wait_for(lambda: file.exists() and file.read_text(encoding="utf-8").rstrip().endswith("}"))
        self.address = json.loads(file.read_text(encoding="utf-8"))["address"]
        assert self.address.startswith("tcp://127.0.0.1:")
        self.engine = Engine(scheduler=self.address, progress=False)

    def _start(self, role, *arguments, has_fkrepro):
        hide = "" if has_fkrepro else "import sys; sys.modules['fkrepro'] = None; "
        code = f"{hide}from distributed.cli.dask_{role} import main; main()"
        command = [sys.executable, "-c", code, *LOCAL, "--scheduler-file", "scheduler.json"]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        return subprocess.Popen([*command, *arguments], cwd=self.folder, **quiet)

    def add_worker(self, has_fkrepro=True):
        worker = self._start("worker", "--nthreads", "1", "--no-nanny", has_fkrepro=has_fkrepro)
        self.workers.append(worker)
        return worker

    def resize(self, count):
        """Tests hand their workers on, since each takes a second to start."""
        alive = [worker for worker in self.workers if worker.poll() is None]
        for worker in alive[count:]:
            worker.kill()
            worker.wait()
        alive = alive[:count] + [self.add_worker() for _ in range(count - len(alive))]
        with distributed.Client(self.address, set_as_default=False) as client:
            wait_for(lambda: len(client.nthreads()) == count)
        return alive


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("dask"))
    try:
        cluster.connect()
        yield cluster
    finally:
        for process in [*cluster.workers, cluster.scheduler]:
            process.kill()
            process.wait()


def test_a_worker_that_lacks_fkrepro_says_so(cluster):
    cluster.resize(0)
    worker = cluster.add_worker(has_fkrepro=False)  # the run starts before there is any worker
    with pytest.raises(fk.FkreproError, match=r"A worker cannot load.*Install the same fkrepro"):
        cluster.engine.map(abs, [1], "")
    worker.kill()
    worker.wait()


def test_one_worker_with_one_thread_does_every_piece(cluster):
    [worker] = cluster.resize(1)
    assert cluster.engine.map(lambda _: os.getpid(), range(3), "") == [worker.pid] * 3
    with pytest.raises(fk.FkreproError, match=r"ZeroDivisionError.*In 0") as caught:
        cluster.engine.map(lambda piece: 1 / piece, [0], "")
    assert "in <lambda>" in caught.value.__notes__[0]


def test_a_worker_on_another_python_is_named_before_it_gets_work(cluster, monkeypatch):
    [worker] = cluster.resize(1)
    monkeypatch.setattr("fkrepro.execution.cluster._PYTHON", "3.99")
    with pytest.raises(fk.FkreproError, match=r"worker runs Python 3\.\d+.*with Python 3\.99"):
        cluster.engine.map(lambda _: os._exit(9), [1], "")
    assert worker.poll() is None


@pytest.mark.usefixtures("no_pictures")
def test_a_cluster_gives_the_local_bytes_and_its_versions_go_on_record(cluster, cli):
    cluster.resize(1)
    run = ["compare", *SMALL, f"plugins=[{EXAMPLE}]", "estimators=[sigma_point,em_noisy]"]
    assert cli(*run, "out=local")[0] == cli(*run, f"scheduler={cluster.address}", "out=r")[0] == 0
    assert contents("r") == contents("local")
    text = Path("r/provenance.json").read_text(encoding="utf-8")
    [worker] = json.loads(text)["workers"]
    assert worker["dependencies"]["distributed"] == distributed.__version__
    assert worker["package_version"] == fk.__version__
    assert "127.0.0.1" not in text


def test_a_worker_that_joins_late_is_used(cluster, tmp_path):
    [first] = cluster.resize(1)
    first_pid = first.pid

    def work(_):
        (tmp_path / str(os.getpid())).touch()
        while os.getpid() == first_pid and len(list(tmp_path.iterdir())) < 2:
            time.sleep(0.02)
        return os.getpid()

    with ThreadPoolExecutor() as pool:
        running = pool.submit(cluster.engine.map, work, range(12), "")
        wait_for((tmp_path / str(first_pid)).exists)
        late = cluster.add_worker()
        try:
            assert set(running.result(60)) == {first_pid, late.pid}
        finally:
            (tmp_path / "release").touch()


def test_the_loss_of_one_of_two_workers_changes_no_result(cluster, tmp_path):
    victim = cluster.resize(2)[0].pid

    def work(piece):
        if os.getpid() == victim:
            (tmp_path / "died").touch()
            os._exit(9)
        while not (tmp_path / "died").exists():
            time.sleep(0.02)
        return piece**2

    assert cluster.engine.map(work, range(12), "") == [piece**2 for piece in range(12)]


def test_a_piece_that_kills_each_worker_is_named(cluster, monkeypatch):
    cluster.resize(2)
    monkeypatch.setenv("FKREPRO_WORKER_WAIT", "0.5")
    monkeypatch.setattr("fkrepro.execution.cluster._ANSWER_SECONDS", 3.0)  # for a lost result
    pieces = ["calm", "still", "deadly", "quiet", "mild"]
    with pytest.raises(fk.FkreproError, match=r"A worker died while computing deadly\. "):
        cluster.engine.map(lambda piece: piece == "deadly" and os._exit(9), pieces, "")


def test_a_cluster_with_no_workers_ends_the_run(cluster, monkeypatch):
    cluster.resize(0)
    monkeypatch.setenv("FKREPRO_WORKER_WAIT", "0.1")
    with pytest.raises(fk.FkreproError, match=r"^The Dask cluster has had no workers"):
        cluster.engine.map(abs, [1], "")
