"""The example of wrapped targets agrees with published values."""

import runpy

import pytest
from support import ROOT


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(ROOT / "examples" / "wrapped_targets.py"))


def start(case):
    return case.reference.value(0, case.problem.x0)


def test_the_references_give_the_published_values(example):
    """Allen-Cahn's is that of continuous time, so we extrapolate in Δt."""
    coarse, fine = (start(example["allen_cahn"](steps=steps)) for steps in (10, 20))
    assert 2 * fine - coarse == pytest.approx(0.052802, rel=1e-3)
    assert start(example["bermudan_put"]()) == pytest.approx(4.478, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "options"), [("allen_cahn", {"steps": 4}), ("bermudan_put", {"dates": 10})]
)
def test_a_wrapped_estimator_finds_the_value_at_the_start(example, name, options):
    errors = example[name](**options).compare(samples=1000, trials=1).errors
    assert errors["start_error"][errors["estimator"] == "exact_expectation"] < 0.01
