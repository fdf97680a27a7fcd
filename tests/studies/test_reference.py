"""Comparisons with no ground truth, the random kick, and the error without its offset."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
from support import ESTIMATORS, SMALL, random_lq, rest, rows, simple_problem

import fkrepro as fk
from fkrepro.execution.engine import Engine
from fkrepro.studies import reference


@pytest.fixture(scope="module")
def wavy():
    """With a spread, the value varies enough at step 1 for the noise to be a small part of it."""
    problem = simple_problem(steps=12, terminal_cost=lambda x: np.cos(3 * x[..., 0]), x0_spread=0.3)
    return problem, fk.ground_truth(problem)


def true_error(region, truth):
    """Each step's signed misses, and the RAE that they make."""
    steps = region.steps
    misses = np.array([step.values - truth.value(i, step.points()) for i, step in steps.items()])
    errors = np.abs(misses).sum(axis=1) / [step.denominator for step in steps.values()]
    return misses, errors @ list(region.weights.values())


def test_the_noise_floor_is_the_references_own_error_and_falls_with_the_root(wavy):
    problem, truth = wavy
    few, many = (
        reference.rollout_region(problem, truth.policy, Engine(), rollouts=r) for r in (5, 80)
    )
    for region in (few, many):
        assert region.noise_floor == pytest.approx(true_error(region, truth)[1], rel=0.15)
    assert few.noise_floor / many.noise_floor == pytest.approx(4, rel=0.2)


def test_a_wrong_fit_adds_noise_to_the_reference_and_no_bias(wavy, monkeypatch):
    problem, truth = wavy
    quiet = reference.rollout_region(problem, truth.policy, Engine())
    other = simple_problem(steps=12, terminal_cost=lambda x: 3 * x[..., 0] ** 2)
    floors = []
    for fits in (None, reference.quietest_fits(other, rest, 0)):
        monkeypatch.setattr(reference, "quietest_fits", lambda *_, fits=fits: fits)
        region = reference.rollout_region(problem, truth.policy, Engine(), rollouts=64)
        misses = true_error(region, truth)[0]
        assert abs(misses.mean()) < 4 * misses.std() / misses.size**0.5
        floors.append(region.noise_floor)
    assert quiet.noise_floor < min(floors) / 2  # with a quarter of the rollouts


def test_rollouts_rank_as_the_truth_does_whoever_else_is_entered(wavy):
    problem, truth = wavy
    settings = {"samples": 300, "trials": 6, "drifts": ["kick"]}
    many = {**settings, "rollouts": 256}
    true = fk.compare(problem, ESTIMATORS[1:], workers=1, **settings)
    found = fk.compare(problem, ESTIMATORS[1:], policy=truth.policy, workers=2, **many)
    assert true.noise_floor == 0 < 3 * found.noise_floor < true.ranking["rae"].min()
    for column in ("estimator", "rank"):
        assert found.ranking[column].tolist() == true.ranking[column].tolist()
    assert found.ranking["rae"] == pytest.approx(true.ranking["rae"], rel=0.2)
    alone = fk.compare(problem, ["em_noisy"], policy=truth, workers=1, **many)
    assert alone.errors["rae"] == pytest.approx(found.errors["rae"][-6:])
    assert "noise floor" in repr(found)
    assert "noise floor" in found.plot().legends[0].get_texts()[-1].get_text()


def test_the_value_of_any_policy_is_measured_in_six_dimensions():
    problem = random_lq(0, 6)
    plain = fk.Problem(
        **{key: getattr(problem, key) for key in ("x0", "horizon", "steps", "control_bounds")},
        drift=problem.drift,
        diffusion=problem.sigma,
        running_cost=problem.running_cost,
        terminal_cost=problem.terminal_cost,
    )
    with pytest.raises(fk.FkreproError, match="pass policy="):
        fk.compare(plain, workers=1)
    found = fk.compare(
        plain, None, ["chebyshev"], 100, 2, workers=1, policy=lambda i, x: -x[..., :2]
    )
    assert found.ranking["rank"].tolist()[:2] == [1, 1]
    assert found.ranking["rae"][1] < 1e-9 < 1e-2 < found.ranking["rae"][2]


class Shifted:
    def __init__(self, shift):
        self.shift = shift

    def targets(self, step):
        return fk.make_estimator("taylor_reestimate").targets(step) + self.shift


def test_an_offset_counts_in_the_rae_alone_and_below_the_floor_it_costs_no_rank(wavy):
    problem, truth = wavy
    estimators = {"a": Shifted(0.01), "b": Shifted(0.01001), "c": Shifted(1.0)}
    true, found = (
        fk.compare(problem, estimators, None, 300, 4, workers=1, policy=policy).ranking
        for policy in (None, truth)
    )
    assert (true["rank"].tolist(), found["rank"].tolist()) == ([1, 2, 3], [1, 1, 3])
    assert true["rae"][2] > 20 * true["rae"][0]
    assert true["centred_rae"] == pytest.approx(true["centred_rae"][0])


@pytest.mark.parametrize(("name", "size"), [("kick", 0.5), ("kick_0.1", 0.1)])
def test_a_kick_makes_the_correction_normal_where_there_is_noise(name, size):
    problem = simple_problem(x0=[1.0, 2.0, 0.0], diffusion=[[0.1, 0], [5, 7], [0, 0]])
    paths = fk.sample_paths(problem, rest, drift=name, samples=2000)
    assert paths.corrections.std(axis=(0, 1)) == pytest.approx([size, size, 0], rel=0.03)
    assert abs((paths.corrections * paths.noise).mean()) < 0.03 * size


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"drifts": ["kick_much"]}, "size above zero"),
        ({"rollouts": 8}, "no effect against a ground truth"),
        ({"policy": rest, "region": "box"}, "needs a ground truth"),
        ({"policy": rest, "rollouts": 1}, "rollouts=1"),
        ({"policy": "gone.npz"}, "policy='gone.npz' cannot be used"),
        ({"policy": 3}, "policy=3"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(fk.FkreproError, match=message):
        fk.compare(simple_problem(), workers=1, **arguments)


@pytest.mark.usefixtures("no_pictures")
def test_the_command_solves_first_or_reads_a_policy_and_a_redraw_keeps_the_floor(cli):
    small = [*SMALL, "drifts=[kick_0.2]", "basis.penalty=1e-9"]
    assert cli("compare", *small, "policy=solve", "out=a")[0] == 0
    assert cli("compare", *small, "policy=a/policy.npz", "out=b")[0] == 0
    assert cli("check", "a", "b")[0] == 0
    assert "noise_floor" in rows("b/data/compare.csv")[0]
    before = Path("b/compare_ranking.txt").read_text(encoding="utf-8")
    assert cli("compare", "redraw=true", "out=b")[0] == 0
    assert Path("b/compare_ranking.txt").read_text(encoding="utf-8") == before


def test_a_policy_gets_rows_and_may_be_a_regressor():
    problem, sizes = random_lq(0, 2), {"samples": 64, "trials": 2, "workers": 1, "region_paths": 20}

    def errors(problem, policy):
        return fk.compare(problem, "em_noisy", policy=policy, **sizes).errors["rae"].tolist()

    def saturated(axis):
        return lambda i, x: -2 * x / np.sqrt(1 + (x**2).sum(axis=axis, keepdims=True))

    assert errors(problem, saturated(1)) == errors(problem, saturated(-1))
    model = LinearRegression().fit([[0.0], [1.0]], [0.0, -1.0])
    found = errors(simple_problem(), lambda i, x: model.predict(x))
    assert found == pytest.approx(errors(simple_problem(), lambda i, x: -x))


def test_a_random_policy_gets_a_warning():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="policy is random.*noise floor"):
        fk.sample_paths(simple_problem(), lambda i, x: rng.normal(-x), samples=4)


def test_a_random_start_leaves_an_exact_reference_exact():
    problem = fk.make_problem("cartpole_lqr", steps=20, horizon=0.4, x0_spread=0.3)
    entered = ["taylor_noiseless", "control_variate"]
    policy = fk.ground_truth(problem).policy
    found = fk.compare(problem, entered, None, 64, 3, "optimal", workers=1, policy=policy)
    assert found.noise_floor < 1e-9
    assert found.ranking["rank"].tolist() == [1, 2]
    shown = [repr(found), found._repr_html_(), found.plot().axes[0].get_title()]
    assert all("On-policy" in text and "optimal" not in text for text in shown)


def test_intervals_cover_although_all_trials_share_the_reference():
    """Exact intervals miss more than 4 times in 20 with a probability of 0.3%."""
    problem = fk.make_problem("hjb_log", dim=2, steps=4, x0_spread=0.35)
    truth, entered = fk.ground_truth(problem), ["exact_expectation", "taylor_noiseless"]
    sizes = {"samples": 256, "drifts": "optimal", "workers": 1}
    true = fk.compare(problem, entered, trials=100, region_paths=4000, **sizes).ranking
    runs = [fk.compare(problem, entered, seed=s, policy=truth, **sizes).ranking for s in range(20)]
    for name, rae in zip(true["estimator"], true["rae"], strict=True):
        ends = np.array(
            [[r[end][r["estimator"] == name][0] for r in runs] for end in ("low", "high")]
        )
        assert ((ends[0] <= rae) & (rae <= ends[1])).sum() >= 16
        assert np.median(ends[1]) < 2.5 * rae


def test_the_memory_of_the_reference_is_counted_before_any_work(monkeypatch):
    with pytest.raises(fk.FkreproError, match=r"rollouts=1000000000 .* needs about"):
        fk.compare(simple_problem(), policy="solve", rollouts=1e9)
    with pytest.raises(fk.FkreproError, match="rollouts=100000000000 needs about"):
        fk.leaderboard(problems=["hjb_coarse"], rollouts=1e11, workers=1)

    def full_matrix(t, x):
        return np.eye(20) + 0.01 * np.sin(x)[..., None]

    wide = simple_problem(x0=np.ones(20), steps=100, diffusion=full_matrix)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=7e8, total=7e8))
    with pytest.raises(fk.FkreproError, match=r"A reference of .* needs about 0\.9 GiB"):
        fk.compare(wide, None, ["additive"], 100, 1, workers=1, policy=rest)


def test_the_floor_at_the_start_is_two_standard_errors_of_its_own_rollouts(monkeypatch):
    """Without control variates, a rollout from x₀ costs X_N, which is normal as 2 ± 0.5."""
    monkeypatch.setattr(reference, "quietest_fits", lambda *_: None)
    problem = simple_problem(
        x0=[2.0],
        drift=lambda t, x, u: u,
        running_cost=lambda t, x, u: u[..., 0] ** 2,
        terminal_cost=lambda x: x[..., 0],
    )
    sizes = {"samples": 32, "trials": 2, "workers": 1, "region_paths": 100, "rollouts": 25}
    result = fk.compare(problem, "em_noisy", policy=rest, measure="start_error", **sizes)
    standard_error = 0.5 / (100 * 25) ** 0.5
    assert result.noise_floor == pytest.approx(2 * standard_error / 2.0, rel=0.1)
