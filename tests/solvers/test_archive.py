import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

import fkrepro as fk
from fkrepro.solvers import archive


@pytest.fixture
def path(tmp_path):
    archive.write(tmp_path / "policy.npz", {"method": "m"}, {"policy.gains": np.arange(1000.0)})
    return tmp_path / "policy.npz"


def test_any_flipped_bit_in_an_arrays_header_is_refused(path):
    whole = path.read_bytes()
    start = whole.rindex(b"\x93NUMPY")
    for position in range(start, start + 128):
        flipped = whole[position] ^ (1 << position % 8)
        path.write_bytes(whole[:position] + bytes([flipped]) + whole[position + 1 :])
        with pytest.raises(fk.FkreproError, match="damaged"):
            archive.read(path)


def test_a_huge_entry_is_never_unpacked(path):
    with np.load(path) as stored:
        entries = dict(stored)
    for name in ("unused", "policy.unused"):
        np.savez_compressed(path.with_stem(name), **entries, **{name: np.zeros(4_000_000)})
    tracemalloc.start()
    assert list(archive.read(path.with_stem("unused"))[1]) == ["policy.gains"]
    with pytest.raises(fk.FkreproError, match="would unpack to 32 MB"):
        archive.read(path.with_stem("policy.unused"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


def test_a_large_policy_that_we_wrote_is_read(path):
    archive.write(path, {}, {"policy.table": np.zeros(4_000_000)}, version=2)
    assert archive.read(path)[1]["policy.table"].size == 4_000_000


def test_a_save_removes_what_a_killed_one_left_and_nothing_else(path):
    kill = "import os; os.replace = lambda *_: os._exit(9)"
    save = "from fkrepro.solvers.archive import write; write('policy.npz', {}, {})"
    killed = subprocess.run([sys.executable, "-c", f"{kill}; {save}"], cwd=path.parent)
    assert killed.returncode == 9
    assert list(path.parent.glob("*.tmp"))
    of_another_file = path.with_name(".other.npz.0123abcd.tmp")
    of_another_file.touch()
    archive.write(path, {}, {})
    assert set(path.parent.iterdir()) == {path, of_another_file}
