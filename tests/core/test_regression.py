"""Penalties, and estimators that run their own regression."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge
from support import random_lq, rest, simple_problem

import fkrepro as fk
from fkrepro.testing import check_basis, check_estimator

TAYLOR = fk.make_estimator("taylor_reestimate")
BASES = [
    {"name": "chebyshev", "degree": 3},
    {"name": "radial", "degree": 2},
    {"name": "additive", "degree": 3, "pairs": "all", "terminal_cost": True},
    {"name": "additive", "degree": 7, "splines": True, "pairs": "all", "pair_degree": 4},
]


def basis_of(choice, **more):
    options = {**choice, **more}
    return fk.make_basis(options.pop("name"), **options)


def wavy_paths(drift="kick", samples=150):
    problem = simple_problem(
        x0=[1.0, -0.5],
        steps=3,
        diffusion=[[0.5, 0.1], [0.0, 3.0]],
        terminal_cost=lambda x: np.sin(x).sum(axis=-1),
    )
    return fk.sample_paths(problem, lambda i, x: -x[..., :1], drift=drift, samples=samples)


def values(paths, estimator, basis, i=1):
    return fk.backward_pass(paths, estimator, basis)(i, paths.states[i])


class Own:
    """Runs `rule(step)` as its regression."""

    def __init__(self, rule):
        self.rule = rule

    def coefficients(self, step):
        return self.rule(step)


def plain(step):
    return np.linalg.lstsq(step.design, TAYLOR.targets(step), rcond=None)[0]


@pytest.mark.parametrize("choice", BASES)
@pytest.mark.parametrize("weighted", [False, True])
def test_a_penalised_fit_solves_its_normal_equations(choice, weighted):
    basis, paths, seen = basis_of(choice, penalty=0.01), wavy_paths(), {}

    class Recorded:
        def targets(self, step):
            seen[step.index] = step.design[0, 0], np.cos(3 * step.x[0, 0]).sum(axis=-1)
            return np.cos(3 * step.x).sum(axis=-1)

        def weights(self, step):
            return np.exp(step.x[..., 0]) if weighted else None

    found, (design, y) = values(paths, Recorded(), basis, 2), seen[2]
    w = np.exp(paths.states[2, :, 0] * weighted)
    penalty = np.pad(basis.penalty_matrix(2), (0, design.shape[1] - basis.size(2)))
    gram = design.T * w @ design / w.sum() + penalty
    assert found == pytest.approx(design @ np.linalg.solve(gram, design.T * w @ y / w.sum()))
    assert not np.allclose(found, values(paths, Recorded(), basis_of(choice), 2), atol=1e-3)
    check_basis(basis, dims=[2])


def test_no_penalty_touches_the_constant_nor_the_quadratics_of_splines():
    problem = random_lq(0, 2)
    truth = fk.ground_truth(problem)
    paths = fk.sample_paths(problem, truth.policy, samples=300)
    for pair_degree in (1, 5):
        stiff = basis_of(BASES[3], pair_degree=pair_degree, penalty=100)
        assert values(paths, TAYLOR, stiff) == pytest.approx(truth.value(1, paths.states[1]))
    for choice in BASES[:2]:
        flat = values(paths, TAYLOR, basis_of(choice, penalty=1e12), problem.steps)
        assert flat == pytest.approx(paths.costs[-1].mean())


def test_a_penalty_is_ridge_regression_and_scikit_learn_fits_the_interface():
    def ridge(step):
        model = Ridge(0.003 * len(step.x)).fit(step.design[:, 1:], TAYLOR.targets(step))
        return np.append(model.intercept_, model.coef_)

    problem, cubic = random_lq(1, 2), fk.make_basis("chebyshev", degree=3)
    paths = fk.sample_paths(problem, fk.ground_truth(problem).policy, samples=80)
    penalised = fk.make_basis("chebyshev", degree=3, penalty=0.003)
    last = problem.steps - 1  # the fit of g is the basis's own, so only this step is the same
    seen = []
    fk.backward_pass(paths, Own(lambda step: seen.append(step) or ridge(step)), penalised)
    assert seen[0].design @ ridge(seen[0]) == pytest.approx(values(paths, TAYLOR, penalised, last))
    assert np.isfinite(values(paths, Own(ridge), cubic)).all()


def test_bases_that_differ_in_their_penalty_share_no_fit():
    problem = random_lq(2, 1)
    bases = [
        fk.make_basis("chebyshev", degree=d, penalty=p) for d, p in ((2, 0.1), (3, 0), (4, 0.1))
    ]

    def errors(bases):
        return fk.compare(problem, [TAYLOR], bases, 40, 2, workers=1).errors["rae"]

    alone = np.concatenate([errors([basis]) for basis in bases])
    assert errors(bases) == pytest.approx(alone, abs=1e-9)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [(np.eye(2), r"penalty_matrix\(1\)"), (-np.eye(3), "reward"), (np.eye(3), "the constant")],
)
def test_a_wrong_penalty_is_named(matrix, message):
    basis = fk.make_basis("chebyshev")
    basis.penalty_matrix = lambda dim: matrix
    with pytest.raises(AssertionError, match=message):
        check_basis(basis, dims=[1])
    with pytest.raises(fk.FkreproError, match="penalty=-1"):
        fk.make_basis("radial", penalty=-1)


@pytest.mark.parametrize("choice", BASES)
def test_the_design_and_its_slope_give_the_fit_and_its_gradient(choice):
    paths, steps = wavy_paths(), {}
    value = fk.backward_pass(
        paths, Own(lambda step: plain(steps.setdefault(step.index, step))), basis_of(choice)
    )
    step, x = steps[2], paths.states[2]
    assert (step.x.shape, step.cost.shape, step.m_bar.shape) == ((150, 2), (150,), (150, 2, 2))
    assert step.design @ plain(step) == pytest.approx(value(2, x))
    v = 1e-5 * step.noise
    slope = (value(2, x + v) - value(2, x - v)) / 2e-5
    assert step.design_slope(step.noise) @ plain(step) == pytest.approx(slope, abs=1e-5)
    assert step.value(np.stack([step.x_next] * 3)) == pytest.approx(np.stack([step.y_next] * 3))
    projected = step.design @ np.linalg.lstsq(step.design, step.noise, rcond=None)[0]
    assert step.project(step.noise) == pytest.approx(projected, abs=1e-8)


@pytest.mark.parametrize("name", ["taylor_lambda", "exact_expectation", "z_regression"])
def test_targets_give_the_same_errors_one_fit_at_a_time_on_workers(name):
    inner = fk.make_estimator(name, **({"lam": 0} if name == "taylor_lambda" else {}))
    own = Own(lambda step: np.linalg.lstsq(step.design, inner.targets(step), rcond=None)[0])
    problem = simple_problem(terminal_cost=lambda x: np.cos(x[..., 0]), domain=([-6], [6]))
    workers = 2 if name == "z_regression" else 1
    found = fk.compare(
        problem, [inner, own], None, 60, 3, ["optimal", "kick"], 0, workers, degrees=[2, 3]
    ).errors
    theirs = found["estimator"] == "Own"
    assert found["rae"][theirs] == pytest.approx(found["rae"][~theirs])
    check_estimator(own)


def test_the_two_schemes_are_what_a_plain_loop_makes_of_them():
    paths, basis, seen = wavy_paths(), fk.make_basis("chebyshev", degree=1), {}
    x, w, d = paths.states[2], paths.noise[2], paths.corrections[2]
    y, cost, ones = values(paths, TAYLOR, basis, 3), paths.costs[2], np.ones((len(x), 1))

    def regress(rows, targets):
        return np.hstack([ones, x]) @ np.linalg.lstsq(np.hstack([ones, rows]), targets, None)[0]

    sigma = np.array([[0.5, 0.1], [0.0, 3.0]]) / 3**0.5
    seen["implicit"] = regress(x + (w - d) @ sigma.T, y + cost)
    z = regress(x, (y - regress(x, y))[:, None] * w)
    seen["z_regression"] = regress(x, y + cost + (z * d).sum(axis=1))
    for name, expected in seen.items():
        assert values(paths, fk.make_estimator(name), basis, 2) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda step: step.cost, r"Own.coefficients returned the shape \(150,\).*\(6,\)"),
        (lambda step: plain(step) * np.nan, "Own.coefficients returned NaN"),
        (lambda step: None, "Own.coefficients returned None"),
        (lambda step: step.project(step.cost[1:]), "Own.coefficients failed.*step.project"),
    ],
)
def test_a_wrong_result_names_the_estimator(rule, message):
    with pytest.raises(fk.FkreproError, match=message):
        values(wavy_paths(), Own(rule), fk.make_basis("chebyshev"))
    with pytest.raises(AssertionError, match=r"Own\.coefficients"):
        check_estimator(Own(rule))


def test_a_regression_that_overflows_has_diverged_and_not_failed():
    def exploding(step):
        return 1e100 * Ridge(fit_intercept=False).fit(step.design, step.y_next).coef_

    found = fk.compare(random_lq(0, 1), [Own(exploding)], samples=30, trials=2, workers=1)
    assert found.ranking["diverged"].tolist() == [2]


def test_check_estimator_finds_a_random_regression():
    rng = np.random.default_rng(0)
    with pytest.raises(AssertionError, match="not deterministic"):
        check_estimator(Own(lambda step: plain(step) + rng.normal()))


def test_an_older_helper_named_coefficients_is_not_taken_for_a_regression():
    class Both(Own):
        targets = TAYLOR.targets

    paths, basis = wavy_paths(), fk.make_basis("chebyshev")
    with pytest.warns(UserWarning, match="only targets is used"):
        assert (values(paths, Both(None), basis) == values(paths, TAYLOR, basis)).all()


@pytest.mark.parametrize("method", ["plain", "two_phase"])
def test_the_papers_iterations_take_an_own_regression(method):
    problem = simple_problem(terminal_cost=lambda x: x[..., 0] ** 4)
    options = {
        "method": method,
        "iterations": 2,
        "rollouts": 100,
        "basis": {"name": "chebyshev", "degree": 2},
    }
    own, usual = (fk.solve(problem, estimator=e, **options) for e in (Own(plain), TAYLOR))
    assert np.array(own.history) == pytest.approx(np.array(usual.history))


@pytest.mark.parametrize("chosen", [slice(0, 20), slice(0, 2), [*range(30), *range(30)]])
def test_least_squares_takes_any_number_of_rows(chosen):
    class Some:
        def coefficients(self, step):
            rows, values = step.design[chosen], step.y_next[chosen]
            found = step.least_squares(rows, values)
            plain = np.linalg.lstsq(rows, values, rcond=None)[0]
            assert rows @ found == pytest.approx(rows @ plain)
            return found

    paths = fk.sample_paths(simple_problem(x0_spread=1), rest, samples=30)
    assert np.isfinite(fk.backward_pass(paths, Some(), fk.make_basis("chebyshev"))(0, [1.0]))


def test_a_penalty_allows_fewer_samples_than_functions():
    problem = simple_problem(x0_spread=1)
    splines = fk.make_basis("additive", degree=20, splines=True, penalty=1e-3)
    taylor, x = fk.make_estimator("taylor_noiseless"), [[0.3], [0.8]]
    paths = fk.sample_paths(problem, rest, samples=8)
    exact = fk.backward_pass(paths, taylor, fk.make_basis("chebyshev"))(0, x)
    assert fk.backward_pass(paths, taylor, splines)(0, x) == pytest.approx(exact)
    with pytest.raises(fk.FkreproError, match="the 3 basis functions that the penalty leaves"):
        fk.backward_pass(fk.sample_paths(problem, rest, samples=2), taylor, splines)


def test_round_off_is_no_spread_and_a_missing_slope_gets_a_warning():
    problem = random_lq(0, 2)
    problem.sigma, problem.A, problem.B = [0.5, 0], np.zeros((2, 2)), np.eye(2)
    paths = fk.sample_paths(problem, lambda i, x: -x + 1e-13 * x[:, ::-1], samples=64)
    value = fk.backward_pass(paths, fk.make_estimator("em_noisy"), fk.make_basis("chebyshev"))
    x = paths.states[3, 0]
    assert value(3, x + np.array([0, 1e-3])) == value(3, x)
    with pytest.warns(UserWarning, match=r"step 0 coincide in the states \[0 1\].*x0_spread"):
        value.gradient(0, problem.x0)
