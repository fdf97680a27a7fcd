"""What the main process does while its pieces run: it reports progress, and does deferred tasks."""

import time
from itertools import count
from types import SimpleNamespace

import pytest

from fkrepro.execution.engine import Engine


@pytest.fixture
def slow_clock(monkeypatch):
    """Four seconds pass each time that the engine reads the clock."""
    clock = SimpleNamespace(monotonic=count(step=4).__next__)
    monkeypatch.setattr("fkrepro.execution.engine.time", clock)


def test_a_log_gets_a_few_plain_lines_if_it_asks_for_them(slow_clock, capsys):
    engine = Engine()
    engine.map(abs, range(9), "sweep")
    assert capsys.readouterr() == ("", "")

    engine.logs_progress = True
    assert engine.map(abs, range(9), "sweep") == list(range(9))
    lines = "  sweep: 3 of 9 pieces are finished\n  sweep: 6 of 9 pieces are finished\n"
    assert capsys.readouterr() == (lines, "")


def test_a_terminal_gets_a_bar_in_place_of_the_lines(slow_clock, capsys, monkeypatch):
    monkeypatch.setattr("fkrepro.execution.engine.is_watched", lambda: True)
    engine = Engine()
    engine.logs_progress = True
    engine.map(abs, range(9), "sweep")
    printed, bar = capsys.readouterr()
    assert printed == ""
    assert "sweep" in bar
    assert "0/9" in bar


def test_a_deferred_task_runs_while_the_workers_are_busy(tmp_path):
    signal = tmp_path / "done"

    def sees_signal(_piece):
        deadline = time.monotonic() + 30
        while not signal.exists() and time.monotonic() < deadline:
            time.sleep(0.05)
        return signal.exists()

    with Engine(2) as engine:
        engine.defer(signal.touch)
        assert engine.map(sees_signal, [0, 1], "") == [True, True]


def test_a_deferred_task_does_not_hold_up_short_pieces(monkeypatch):
    monkeypatch.setattr("fkrepro.execution.pool._POLL_SECONDS", 0.01)
    monkeypatch.setattr("fkrepro.execution.pool._LONG_PIECE_SECONDS", 600)
    finished = []
    finished_before_task = []
    with Engine(2) as engine:
        engine.defer(lambda: finished_before_task.append(len(finished)))
        for piece, _ in engine.run(time.sleep, [0.05] * 6, ""):
            finished.append(piece)
        engine.finish_deferred()
    assert finished_before_task[0] >= 5


def test_deferred_tasks_that_are_left_run_once_and_in_order():
    done = []
    engine = Engine()
    engine.defer(lambda: done.append("first"))
    engine.defer(lambda: done.append("second"))
    engine.finish_deferred()
    engine.finish_deferred()
    assert done == ["first", "second"]
