"""The example of deep backward dynamic programming finds a known value and its Z."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from support import ROOT, SMALL, rest, simple_problem

import fkrepro as fk
from fkrepro.testing import check_estimator

EXAMPLE = ROOT / "examples" / "dbdp.py"
SIGMA = np.array([[0.8, 0.5], [-0.1, 0.4]])
SLOPE = np.array([1.0, 0.5])
WAVE_NUMBERS = SIGMA.T @ SLOPE


@pytest.fixture(autouse=True)
def _example():
    fk.load_plugin(EXAMPLE)


class Wave:
    """With no drift, ℓ = 1 and g = sin(aᵀx), V = 1 - t + exp(-|σᵀa|²(1 - t)/2)·sin(aᵀx)."""

    problem = simple_problem(
        x0=[0.5, 0.0],
        steps=3,
        drift=lambda t, x, u: np.zeros_like(x),
        diffusion=SIGMA,
        running_cost=lambda t, x, u: 1.0,
        terminal_cost=lambda x: np.sin(x @ SLOPE),
        control_bounds=([0.0], [0.0]),
        sampling_drifts={"pushed": lambda t, x, rng: np.full_like(x, 0.2)},
    )

    def value(self, i, x):
        time_left = 1 - i * self.problem.dt
        return time_left + np.exp(-WAVE_NUMBERS @ WAVE_NUMBERS * time_left / 2) * np.sin(x @ SLOPE)

    def policy(self, i, x):
        return rest(i, x)


def test_it_finds_the_value_and_its_z_on_policy_and_off():
    """Without D, the push would move V₀ by about a tenth."""
    scheme = fk.make_estimator("dbdp", width=16, iterations=100, learning_rate=0.02)
    result = fk.compare(Wave.problem, [scheme], truth=Wave(), samples=2000, trials=1, workers=1)
    errors = result.errors
    assert list(errors["drift"]) == ["optimal", "pushed"]
    assert errors["rae"].max() < 0.1
    assert errors["gradient_rae"].max() < 0.2
    assert errors["start_error"].max() < 0.04


def test_it_passes_the_conformance_check():
    check_estimator(fk.make_estimator("dbdp", width=4, iterations=2))


@pytest.mark.usefixtures("no_pictures")
def test_a_run_repeats_itself_on_two_workers_and_records_pytorch(cli):
    keys = [*SMALL, f"plugins=[{EXAMPLE}]", "estimators=[dbdp]", "estimator.dbdp.iterations=2"]
    for workers in (1, 2):
        status, _, error = cli("compare", *keys, f"workers={workers}", f"out=on{workers}")
        assert status == 0, error
    assert Path("on1/data/compare.csv").read_bytes() == Path("on2/data/compare.csv").read_bytes()
    record = json.loads(Path("on1/provenance.json").read_text(encoding="utf-8"))
    assert record["libraries"]["torch"] == torch.__version__
    assert record["check_tolerances"] == {"estimator": {"dbdp": 0.1}}
