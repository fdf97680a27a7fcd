import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from support import contents

import fkrepro as fk
from fkrepro import files
from fkrepro.results import folder, provenance

on_windows = pytest.mark.skipif(sys.platform != "win32", reason="only Windows refuses this")
RECORD = {"format_version": 1, "command": "test"}
FIRST = {"README.md": "first\n", "data/compare.csv": "rae\n1\n"}
SECOND = {"new.txt": "new", "README.md": "second\n", "data/compare.csv": "rae\n2\n"}


def test_a_users_files_are_kept_under_unused_names(tmp_path):
    theirs = ["README.md", "README.md.1.bak", "data/compare.csv", "provenance.json"]
    (tmp_path / "data").mkdir()
    for name in theirs:
        (tmp_path / name).write_text(f"my {name}", encoding="utf-8")
    with pytest.warns(UserWarning, match="was not written by fkrepro") as warned:
        folder.save(tmp_path, FIRST, RECORD)
    found = contents(tmp_path)
    assert len(warned) == 3
    assert found["README.md"] == b"first\n"
    assert {f"my {name}".encode() for name in theirs} < set(found.values())
    assert [path.name for path in tmp_path.glob("data/*.csv")] == ["compare.csv"]


def test_our_own_files_are_replaced_unless_they_were_edited(tmp_path):
    folder.save(tmp_path, FIRST, RECORD)
    folder.save(tmp_path, {"other.txt": "from another command"}, RECORD)
    (tmp_path / "data/compare.csv").write_bytes(b"rae\r\n1\r\n")
    (tmp_path / "README.md").write_text("first, with my notes", encoding="utf-8")
    with pytest.warns(UserWarning, match="README.md.1.bak"):
        folder.save(tmp_path, SECOND, RECORD)
    assert set(contents(tmp_path)) == {*SECOND, "other.txt", "README.md.1.bak"}


@pytest.mark.parametrize(
    ("earlier", "later"), [("solve", "compare"), ("reproduce", "leaderboard"), ("compare", "fig2")]
)
def test_the_file_of_another_command_is_kept(tmp_path, earlier, later):
    folder.save(tmp_path, {"result": "earlier"}, {**RECORD, "command": earlier})
    with pytest.warns(UserWarning, match=f"is a result of {earlier}, which {later} does not"):
        folder.save(tmp_path, {"result": "later"}, {**RECORD, "command": later})
    assert contents(tmp_path) == {"result": b"later", "result.1.bak": b"earlier"}


def test_the_commands_of_the_paper_supersede_each_other(tmp_path):
    folder.save(tmp_path, {"result": "earlier"}, {**RECORD, "command": "reproduce"})
    folder.save(tmp_path, {"result": "later"}, {**RECORD, "command": "fig2"})
    assert contents(tmp_path) == {"result": b"later"}


def test_an_interrupted_run_replaces_nothing_not_even_another_interrupted_one(tmp_path):
    for text in ("first", "second", "third"):
        folder.save(tmp_path, {"data/result": text}, {**RECORD, "interrupted": True})
    assert contents(tmp_path) == {
        "data/result": b"first",
        "interrupted-1/data/result": b"second",
        "interrupted-2/data/result": b"third",
    }


def test_a_failed_write_does_not_undo_that_of_another_run(tmp_path, monkeypatch):
    """Where a folder cannot be locked, the other run takes our temporary file for a leftover."""
    replace = Path.replace

    def after_another_run(temporary, target):
        target.write_bytes(b"theirs")
        files.remove_leftovers([target])
        replace(temporary, target)

    monkeypatch.setattr(Path, "replace", after_another_run)
    with pytest.raises(fk.FkreproError, match="Cannot write"):
        files.write_together({tmp_path / "result": b"ours"})
    assert contents(tmp_path) == {"result": b"theirs"}


@pytest.mark.parametrize("locked", ["README.md", "compare.csv", "provenance.json"])
@pytest.mark.parametrize("links", [True, False])
def test_a_file_that_cannot_be_replaced_leaves_the_earlier_run(
    tmp_path, monkeypatch, locked, links
):
    def refuse(*_, **__):
        raise PermissionError(13, "in use")

    folder.save(tmp_path, FIRST, RECORD)
    (tmp_path / "new.txt").write_text("mine", encoding="utf-8")
    before, replace = contents(tmp_path, but=()), Path.replace
    monkeypatch.setattr(
        Path, "replace", lambda a, b: refuse() if b.name == locked else replace(a, b)
    )
    if not links:
        monkeypatch.setattr("os.link", refuse)
    with pytest.raises(fk.FkreproError, match=f"{locked}: in use"):
        folder.save(tmp_path, {"added.txt": "", **SECOND}, RECORD)
    assert contents(tmp_path, but=()) == before


def test_a_redraw_keeps_the_record_of_the_data_on_top(tmp_path):
    folder.save(tmp_path, FIRST, {**RECORD, "config": {"problem": "mine"}})
    folder.save(tmp_path, {"other.txt": ""}, RECORD)
    redraw = {**RECORD, "config": {"problem": "default"}}
    folder.save(tmp_path, {"a.png": ""}, redraw, drawn_from="data/compare.csv")
    record = json.loads((tmp_path / "provenance.json").read_text(encoding="utf-8"))
    assert record["config"] == {"problem": "mine"}
    assert set(record["files"]) == {*FIRST, "a.png"}
    assert [list(run["files"]) for run in record["earlier_runs"]] == [["other.txt"]]
    assert record["redrawn"] == {"command": "test"}


@pytest.mark.skipif(sys.platform == "win32", reason="needs links and modes")
def test_a_link_stays_a_link_and_a_private_file_private(tmp_path):
    out, elsewhere = tmp_path / "out", tmp_path / "paper.md"
    folder.save(out, FIRST, RECORD)
    (out / "README.md").rename(elsewhere)
    (out / "README.md").symlink_to(elsewhere)
    (out / "data/compare.csv").chmod(0o600)
    folder.save(out, SECOND, RECORD)
    assert ((out / "README.md").is_symlink(), elsewhere.read_text(encoding="utf-8")) == (
        True,
        "second\n",
    )
    assert (out / "data/compare.csv").stat().st_mode & 0o777 == 0o600
    elsewhere.write_text("my own words", encoding="utf-8")
    with pytest.warns(UserWarning, match="README.md.1.bak"):
        folder.save(out, FIRST, RECORD)
    assert elsewhere.read_text(encoding="utf-8") == "my own words"


@pytest.mark.skipif(sys.platform == "win32", reason="cannot lock a folder")
def test_runs_that_write_at_once_all_stay_on_record(tmp_path):
    names = [f"{k}.txt" for k in range(8)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda name: folder.save(tmp_path, {name: name}, RECORD), names))
    assert sorted(name for run in provenance.runs(tmp_path) for name in run["files"]) == names


def test_provenance_cuts_paths_and_nothing_else():
    settings = {"a": "B: with 1/2 step", "label": "/2 step", "b": r"C:\me\x.py", "c": "/me/y.py"}
    assert provenance.portable(settings) == {**settings, "b": "x.py", "c": "y.py"}


def test_a_rerun_removes_the_temporary_files_of_a_killed_run_and_no_others(tmp_path):
    folder.save(tmp_path, FIRST, RECORD)
    kill = "import os; os.replace = lambda *_: os._exit(9)"
    save = f"from fkrepro.results.folder import save; save('.', {SECOND}, {RECORD})"
    assert subprocess.run([sys.executable, "-c", f"{kill}; {save}"], cwd=tmp_path).returncode == 9
    assert len(list(tmp_path.rglob("*.tmp"))) == 7  # four new files, and three backups
    theirs = {".README.md.mine.tmp", ".notes.md.0123abcd.tmp"}
    for name in theirs:
        (tmp_path / name).touch()
    folder.save(tmp_path, SECOND, RECORD)
    assert set(contents(tmp_path)) == {*SECOND, *theirs}


@on_windows
def test_a_file_that_is_held_open_leaves_the_earlier_run_and_nothing_else(tmp_path):
    folder.save(tmp_path, FIRST, RECORD)
    before = contents(tmp_path, but=())
    table = tmp_path / "data/compare.csv"
    with table.open("rb"), pytest.raises(fk.FkreproError, match="Close any program"):
        folder.save(tmp_path, SECOND, RECORD)
    assert contents(tmp_path, but=()) == before


def can_append_to(path):
    try:
        path.open("ab").close()
    except PermissionError:
        return False
    return True


@on_windows
def test_a_read_only_file_leaves_the_earlier_run_and_nothing_else(tmp_path):
    folder.save(tmp_path, FIRST, RECORD)
    before = contents(tmp_path, but=())
    table = tmp_path / "data/compare.csv"
    table.chmod(0o444)
    if can_append_to(table):
        pytest.skip("this user may write to a read-only file")
    with pytest.raises(fk.FkreproError, match=r"compare\.csv"):
        folder.save(tmp_path, SECOND, RECORD)
    assert contents(tmp_path, but=()) == before


@on_windows
def test_a_file_that_is_read_for_a_moment_is_waited_for(tmp_path, monkeypatch):
    folder.save(tmp_path, FIRST, RECORD)
    with (tmp_path / "README.md").open("rb") as reader:
        monkeypatch.setattr("time.sleep", lambda seconds: reader.close())
        folder.save(tmp_path, SECOND, RECORD)
    assert contents(tmp_path)["README.md"] == b"second\n"


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("x" * 300, ""),
        ("a\0b", ""),
        ("file/results", ""),
        pytest.param('my dir"', "no backslash", marks=on_windows),
        pytest.param("what?", "", marks=on_windows),
    ],
    ids=["long", "null", "file", "quotation mark", "question mark"],
)
def test_a_folder_that_cannot_be_made_is_refused_before_the_work(tmp_path, name, cause):
    (tmp_path / "file").touch()
    folder.require_writable(tmp_path / "new" / "José M")
    with pytest.raises(fk.FkreproError, match=f"cannot be written.*{cause}"):
        folder.require_writable(tmp_path / "new" / ".." / name)
    with pytest.raises(fk.FkreproError, match=f"cannot be written.*{cause}"):
        folder.require_writable(tmp_path / name / "inner")
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


@on_windows
def test_a_missing_drive_is_refused_before_the_work():
    drive = next(f"{letter}:" for letter in "QRSTUVW" if not Path(f"{letter}:/").exists())
    with pytest.raises(fk.FkreproError, match=f"no drive {drive}"):
        folder.require_writable(Path(f"{drive}/results"))
