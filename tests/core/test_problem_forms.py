"""The ordinary ways to write noise, bounds and quadratic costs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are
from scipy.optimize import Bounds
from support import TAYLOR, fit, rest, simple_problem

import fkrepro as fk
from fkrepro.testing import check_problem

pytestmark = pytest.mark.filterwarnings("error")

EYE, COLUMN, WIDE = np.eye(2), np.array([[0], [0.3]]), np.array([[1, 2, 0], [-1, 0.5, 3]]) / 9
SPRING = {"x0": [1, 0], "horizon": 1, "steps": 5, "A": [[0, 1], [-1, 0]], "B": [[0], [1]]}
SPRING |= {"sigma": EYE, "Q": EYE, "R": 1, "Qf": EYE}


def lq(**changes):
    return fk.make_problem("linear_quadratic", **SPRING | changes)


@pytest.mark.parametrize(
    ("diffusion", "matrix"),
    [
        (0.5, lambda x: EYE / 2),
        ([1, 2], lambda x: np.diag([1, 2])),
        (COLUMN, lambda x: COLUMN),
        (WIDE, lambda x: WIDE),
        (lambda t, x: 0.5, lambda x: EYE / 2),
        (lambda t, x: [1, 2], lambda x: np.diag([1, 2])),
        (lambda t, x: WIDE[:, :2], lambda x: WIDE[:, :2]),
        (lambda t, x: WIDE, lambda x: WIDE),
        (lambda t, x: x[..., 0], lambda x: x[0] * EYE),
        (lambda t, x: x[..., :1], lambda x: x[0] * EYE),
        (lambda t, x: x, np.diag),
        (lambda t, x: x[..., None], lambda x: x[:, None]),
        (lambda t, x: WIDE + x[..., None], lambda x: WIDE + x[:, None]),
    ],
)
def test_every_form_of_noise_keeps_its_law_in_batches_of_any_shape(diffusion, matrix):
    problem = simple_problem(x0=[1, 2], diffusion=diffusion)
    check_problem(problem)
    for leading in [(), (1,), (2,), (3,), (1, 2), (2, 1), (2, 2), (2, 3)]:
        x = np.random.default_rng(0).normal(size=(*leading, 2))
        square = np.broadcast_to(problem.noise_matrix(0, x), (*leading, 2, 2))
        for at in np.ndindex(leading):
            expected = matrix(x[at]) @ matrix(x[at]).T * problem.dt
            assert_allclose(square[at] @ square[at].T, expected, atol=1e-14)


@pytest.mark.parametrize("diffusion", [WIDE.T, [1, 2, 3], lambda t, x: WIDE.T])
def test_noise_of_no_known_form_is_refused(diffusion):
    with pytest.raises(fk.FkreproError, match=r"diffusion.*the shape \(2, k\)"):
        fk.sample_paths(simple_problem(x0=[1, 2], diffusion=diffusion), rest)


@pytest.mark.parametrize("sigma", [COLUMN, WIDE])
@pytest.mark.parametrize("drift", ["optimal", "suboptimal"])
def test_estimators_stay_exact_under_noise_that_is_not_square(sigma, drift):
    problem = lq(sigma=sigma, suboptimal_gain=[[-1, -1]])
    truth = fk.ground_truth(problem)
    paths = fk.sample_paths(problem, truth.policy, drift=drift, samples=40)
    for estimator in [*TAYLOR, "exact_expectation"]:
        x = paths.states[3]
        assert_allclose(fit(paths, estimator)(3, x), truth.value(3, x), rtol=1e-8)


def test_a_drift_that_no_noise_can_explain_needs_an_estimator_without_d():
    problem = lq(sigma=COLUMN)
    truth = fk.ground_truth(problem)
    paths = fk.sample_paths(problem, truth.policy, drift=lambda t, x, rng: rng.normal(size=x.shape))
    with pytest.raises(fk.FkreproError, match=r"singular.*along state 0.*exact_expectation"):
        fit(paths)
    assert fit(paths, "exact_expectation")(0, [1, 0]) == pytest.approx(truth.value(0, [1, 0]))


def test_the_drift_optimal_is_on_policy():
    named, plain = (fk.sample_paths(lq(), rest, drift=d, samples=3) for d in ("optimal", None))
    assert np.array_equal(named.states, plain.states)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (Bounds([-1, -2], [1, 2]), ([-1, -2], [1, 2])),
        (Bounds([-1, 0], 1), ([-1, 0], [1, 1])),
        (Bounds(0), ([0], [np.inf])),
        ([(-1, 1)], ([-1], [1])),
        ([(-1, 1), (0, None), (None, 2)], ([-1, 0, -np.inf], [1, np.inf, 2])),
        (([-2, -1], [1, 2]), ([-2, -1], [1, 2])),
        (([0, 0], [0, 1]), ([0, 0], [0, 1])),
        ([(-1, -1), (1, 1)], ([-1, -1], [1, 1])),
    ],
)
def test_bounds_that_leave_no_doubt(given, expected):
    assert np.array_equal(simple_problem(control_bounds=given).control_bounds, expected)


@pytest.mark.parametrize(
    "given", [[(-1, 1), (-1, 1)], [[0, 1], [0, 5]], np.array([[-2, 1], [-1, 3]])]
)
def test_two_pairs_in_scipys_layout_get_a_warning_that_shows_how_they_were_read(given):
    with pytest.warns(UserWarning, match=rf"axis 0 in \[{given[0][0]}, {given[1][0]}\].*SciPy"):
        simple_problem(control_bounds=given)


@pytest.mark.parametrize("given", [[(-1, 1), (-2, 2)], [(0, None), (0, None)]])
def test_two_pairs_that_only_scipy_could_read_get_the_right_spelling(given):
    with pytest.raises(fk.FkreproError, match=r"as in SciPy, write control_bounds=\(\["):
        simple_problem(control_bounds=given)


def test_definiteness_ignores_single_precision_and_units():
    rng, eye = np.random.default_rng(0), np.eye(6)
    for _ in range(20):
        c = np.float32(rng.normal(size=(2, 6)) * 10.0 ** rng.integers(-4, 5, 6))
        q = (c.T @ c).tolist()
        problem = lq(x0=eye[0], A=-eye, B=eye[:, :2], sigma=1, Q=q, Qf=q, R=np.diag([1e-8, 1e7]))
    assert np.isfinite(fk.ground_truth(problem).value(0, eye[0]))
    for unit in (1e-4, 1, 1e4):
        with pytest.raises(fk.FkreproError, match=r"R=.*not positive definite"):
            lq(B=EYE, R=[[unit**2, unit], [unit, 1]])
    with pytest.raises(fk.FkreproError, match=r"Q=.*not positive semidefinite"):
        lq(Q=[[1e8, 1.1e4], [1.1e4, 1]])
    with pytest.warns(UserWarning, match="not positive semidefinite.*round-off"):
        lq(Q=np.diag([1, -1e-17]))


def test_a_cross_term_gives_the_stationary_value_of_scipy():
    cross = np.array([[0.5], [-0.3]])
    a, b = lq().discrete_dynamics()
    stationary = solve_discrete_are(a, b, EYE / 5, [[1 / 5]], s=cross / 5)
    problem = lq(N=cross, Qf=stationary)
    truth = fk.ground_truth(problem)
    assert_allclose(truth.curvatures[0], stationary)
    paths = fk.sample_paths(problem, truth.policy, samples=20)
    assert fit(paths)(0, problem.x0) == pytest.approx(truth.value(0, problem.x0))
    with pytest.raises(fk.FkreproError, match=r"\[\[Q, N\].*not positive semidefinite"):
        lq(N=4 * cross)


@pytest.mark.usefixtures("no_pictures")
def test_a_yaml_problem_takes_a_cross_term_and_a_column_of_noise(cli, tmp_path):
    options = SPRING | {"sigma": COLUMN, "N": [[0.5], [0]], "suboptimal_gain": [[0, -1]]}
    lines = [f"{key}: {np.array(value).tolist()}" for key, value in options.items()]
    (tmp_path / "cross.yaml").write_text(
        "\n".join(["name: linear_quadratic", *lines]), encoding="utf-8"
    )
    status, _, error = cli("compare", "problem=cross.yaml", "trials=2", "samples=32", "workers=1")
    assert status == 0, error
