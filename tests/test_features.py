"""What must hold in every combination of features. A new feature joins the draw in `Case`."""

import os
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import features_plugin as plugin
import numpy as np
import pytest
import users_models
from hypothesis import HealthCheck, Phase, example, given, settings
from hypothesis import strategies as st
from support import rows

import fkrepro as fk

PLUGIN = Path(plugin.__file__)
BASES = {
    "chebyshev": {"name": "chebyshev", "degree": 2},
    "splines": {"name": "additive", "degree": 4, "splines": True, "pairs": "all"},
    "terminal_cost": {"name": "additive", "degree": 2, "pairs": "all", "terminal_cost": True},
    "regressor": {"name": "model"},
    **{name: {"name": name} for name in users_models.MODELS},
}
NEED_DESIGN = ["implicit", "network", "remembering"]
TAYLOR = "taylor_reestimate"
SIZES = {"samples": 40, "region_paths": 40, "seed": 3}


@dataclass(frozen=True)
class Case:
    noise: str
    spread: bool
    drift: str
    basis: str
    penalty: float
    estimator: str
    rollouts: bool
    coarse: bool = False

    @property
    def options(self):
        return {"noise": self.noise, "spread": self.spread}

    @property
    def basis_choice(self):
        return {**BASES[self.basis], "penalty": self.penalty}

    @property
    def spans_quadratics(self):
        return not self.penalty or self.basis in ("splines", "regressor")

    def errors(self, problem, trials=3, workers=1):
        """Taylor's and then the drawn estimator's, as ``(2, trials, measures)``."""
        result = fk.compare(
            problem,
            [TAYLOR, self.estimator],
            basis=self.basis_choice,
            drifts=[self.drift],
            steps=[2] if self.coarse else None,
            trials=trials,
            workers=workers,
            policy=plugin.policy_for(problem) if self.rollouts else None,
            **SIZES,
        )
        measures = [m for m in ("rae", "gradient_rae", "start_error") if m in result.errors]
        return np.stack([result.errors[m].reshape(2, trials) for m in measures], axis=-1)


CASES = st.builds(
    Case,
    noise=st.sampled_from(plugin.NOISES),
    spread=st.booleans(),
    drift=st.sampled_from(["optimal", "kick", "still"]),
    basis=st.sampled_from(["chebyshev", "splines", "terminal_cost", "regressor"]),
    penalty=st.sampled_from([0.0, 1e-4]),
    estimator=st.sampled_from(
        [
            "em_noisy",
            "exact_expectation",
            "weighted_control_variate",
            *NEED_DESIGN[:2],
            *plugin.ESTIMATORS,
        ]
    ),
    rollouts=st.booleans(),
    coarse=st.booleans(),
).filter(lambda case: case.basis != "regressor" or case.estimator not in NEED_DESIGN)
PLAIN = Case("constant", False, "optimal", "chebyshev", 0.0, "em_noisy", False)


def drawn(count):
    """The fixtures may serve all examples. A case is small already, so none is shrunk."""
    quick = settings(
        max_examples=count,
        phases=[Phase.explicit, Phase.generate],
        suppress_health_check=[HealthCheck.function_scoped_fixture],
    )
    return lambda test: quick(given(CASES)(test))


def alike(errors):
    return pytest.approx(errors, rel=1e-5, abs=1e-7)


@pytest.fixture(autouse=True)
def _plugin(_own_plugins):
    fk.load_plugin(PLUGIN)
    fk.load_plugin(users_models.__file__)


@drawn(20)
@example(replace(PLAIN, estimator="remembering"))
@example(replace(PLAIN, spread=True, rollouts=True))
@example(replace(PLAIN, basis="regressor", estimator="drawing", noise="of_control", drift="kick"))
@example(replace(PLAIN, estimator="own", noise="singular", rollouts=True))
@example(replace(PLAIN, estimator="network", penalty=1e-4, spread=True))
def test_errors_depend_on_no_batch_and_no_unit_and_taylor_is_exact(case):
    errors = case.errors(fk.make_problem("drawn", **case.options))
    assert case.errors(fk.make_problem("drawn", **case.options), trials=1) == alike(errors[:, :1])
    assert case.errors(fk.make_problem("drawn", unit=1000.0, **case.options)) == alike(errors)
    if case.spans_quadratics and not case.coarse:
        assert errors[0].max() < 1e-7


@pytest.mark.parametrize(
    "case",
    [
        replace(PLAIN, basis="pipeline", estimator="weighted", noise="of_control", drift="kick"),
        replace(PLAIN, basis="ensemble", estimator="drawing", rollouts=True),
        replace(PLAIN, basis="stack", estimator="own", spread=True),
        replace(PLAIN, basis="search", estimator="weighted", drift="still", rollouts=True),
        replace(PLAIN, basis="transformed", estimator="weighted_control_variate", drift="kick"),
        replace(PLAIN, basis="warm", estimator="exact_expectation", noise="of_time", coarse=True),
        replace(PLAIN, basis="logging", estimator="weighted", spread=True, rollouts=True),
        replace(PLAIN, basis="compiled", estimator="drawing", noise="of_control", drift="still"),
        replace(PLAIN, basis="closure", estimator="own", drift="kick", coarse=True),
    ],
    ids=lambda case: case.basis,
)
def test_a_users_model_gives_the_numbers_of_a_new_model_for_every_step(case):
    problem = fk.make_problem("drawn", **case.options)
    errors = case.errors(problem, trials=2)
    assert errors == alike(replace(case, basis="regressor").errors(problem, trials=2))

    build = users_models.MODELS[case.basis]
    regressor = build() if case.basis in users_models.COPYABLE else build
    paths = fk.sample_paths(problem, plugin.policy_for(problem), samples=40)
    values = users_models.fitted_values(paths, fk.make_estimator("em_noiseless"), regressor)
    assert values == alike(users_models.plain_values(paths, build))


@drawn(20)
def test_a_later_edit_changes_no_result(case):
    problem = fk.make_problem("drawn", **case.options)
    policy, x = plugin.policy_for(problem), problem.x0 + 0.1
    paths = fk.sample_paths(problem, policy, drift=case.drift, samples=40)
    options = dict(case.basis_choice)
    basis = fk.make_basis(options.pop("name"), **options)
    value = fk.backward_pass(paths, fk.make_estimator(case.estimator), basis)
    truth, better = fk.ground_truth(problem), fk.taylor_q_policy(problem, value)

    def results():
        again = fk.backward_pass(paths, fk.make_estimator(case.estimator), basis)
        found = [
            paths.costs,
            paths.times,
            value(2, x),
            again(2, x),
            truth.value(2, x),
            better(2, x),
        ]
        return np.concatenate([np.ravel(part) for part in found]).tolist()

    before = results()
    problem.steps, problem.weight = 9, 100.0
    problem.units *= 2
    assert results() == before


@pytest.mark.usefixtures("no_pictures")
@drawn(2)
@example(replace(PLAIN, basis="regressor", estimator="own"))
def test_the_command_on_two_workers_gives_the_numbers_of_python_on_one(cli, monkeypatch, case):
    monkeypatch.setattr("fkrepro.studies.sweep._BATCH_STATES", 160)  # so that both have work
    problem = fk.make_problem("drawn", **case.options)
    keys = {
        "plugins": f"[{os.path.relpath(PLUGIN)}]",
        "problem": "drawn",
        **{f"problem.{key}": value for key, value in case.options.items()},
        "estimators": f"[{TAYLOR},{case.estimator}]",
        "bases": "[{%s}]" % ",".join(f"{k}:{v}" for k, v in case.basis_choice.items()),  # noqa: UP031
        "drifts": f"[{case.drift}]",
        "steps": "[2]" if case.coarse else "null",
        **SIZES,
    }
    with tempfile.TemporaryDirectory() as out:
        status, _, error = cli(
            "compare", *(f"{k}={v}" for k, v in keys.items()), "trials=3", "workers=2", f"out={out}"
        )
        assert status == 0, error
        found = [float(row["rae"]) for row in rows(Path(out, "data", "compare.csv"))]
    assert found == alike(replace(case, rollouts=False).errors(problem)[..., 0].ravel())
