"""The options of pluggy's `hookimpl` work as they do there, or are refused with the reason."""

import pytest

import fkrepro as fk

HEADER = """
from types import SimpleNamespace
import fkrepro as fk

def shifted(truth):
    return SimpleNamespace(value=lambda i, x: truth.value(i, x) + 1, policy=truth.policy)
"""
WRAPPER = """
@fk.hookimpl(wrapper=True)
def fkrepro_ground_truth(problem):
    return shifted((yield))
"""
OLD_STYLE_WRAPPER = """
@fk.hookimpl(hookwrapper=True)
def fkrepro_ground_truth():
    outcome = yield
    outcome.force_result(shifted(outcome.get_result()))
"""
FAILING = """
@fk.hookimpl
def fkrepro_ground_truth(problem):
    raise KeyError("no such problem")
"""


@pytest.fixture
def load(tmp_path):
    def load(name, source):
        (tmp_path / name).write_text(HEADER + source, encoding="utf-8")
        fk.load_plugin(tmp_path / name)

    return load


def start_value():
    problem = fk.make_problem("cartpole_lqr", steps=20)
    return float(fk.ground_truth(problem).value(0, problem.x0))


def test_wrappers_get_the_built_in_truth_and_each_others(load):
    built_in = start_value()
    load("inner.py", WRAPPER)
    assert start_value() == pytest.approx(built_in + 1)
    load("outer.py", OLD_STYLE_WRAPPER)
    assert start_value() == pytest.approx(built_in + 2)


def test_a_hook_that_asks_to_be_last_comes_after_the_built_in_ones(load):
    built_in = start_value()
    load("last.py", FAILING.replace("hookimpl", "hookimpl(trylast=True)"))
    assert start_value() == built_in


def test_an_error_within_a_wrapper_names_the_plugin_that_raised_it(load):
    load("failing.py", FAILING)
    load("wrapper.py", WRAPPER)
    with pytest.raises(fk.FkreproError, match=r"failing\.py raised KeyError"):
        start_value()


def test_an_unknown_hook_is_accepted_only_if_it_is_marked_optional(load):
    source = "@fk.hookimpl(optionalhook={})\ndef fkrepro_future(argument): ...\n" + WRAPPER
    built_in = start_value()
    with pytest.raises(fk.FkreproError, match="Unknown hook 'fkrepro_future'"):
        load("mine.py", source.format(False))
    load("mine.py", source.format(True))
    assert start_value() == pytest.approx(built_in + 1)


def test_a_wrapper_of_a_hook_that_gives_names_runs_as_in_0_4_and_is_told_what_it_sees(load):
    source = """
@fk.hookimpl(wrapper=True)
def fkrepro_estimators():
    others = yield
    return [{f"after_{len(others)}": lambda: fk.make_estimator("em_noisy")}]
"""
    with pytest.warns(UserWarning, match="fkrepro_estimators sees no other plugin's names"):
        load("mine.py", source)
    assert fk.make_estimator("after_0").label == "EM noisy"
