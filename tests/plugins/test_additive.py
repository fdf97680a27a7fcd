import numpy as np
import plain_loop
import pytest
from numpy.polynomial.chebyshev import chebvander
from numpy.testing import assert_allclose
from scipy.interpolate import make_lsq_spline
from support import random_lq, rest, simple_problem

import fkrepro as fk
from fkrepro.core.paths import batch_of
from fkrepro.plugins.bases.additive import Additive
from fkrepro.testing import check_basis

KINDS = [
    {"degree": 1},
    {"degree": 5, "pairs": "all", "pair_degree": 2},
    {"degree": 7, "splines": True},
    {"degree": 6, "splines": True, "pairs": "all", "pair_degree": 4},
    {"degree": 3, "pairs": "all", "terminal_cost": True},
]


@pytest.mark.parametrize("options", KINDS)
def test_it_conforms(options):
    check_basis(fk.make_basis("additive", **options))


def test_the_functions_are_numpys_polynomials_and_span_scipys_splines():
    z = np.linspace(-1, 1, 200)
    assert_allclose(Additive(9).features(z[:, None]), chebvander(z, 9), atol=1e-12)
    design, y = Additive(10, splines=True).features(z[:, None]), np.abs(z - 0.2)
    spline = make_lsq_spline(z, y, np.r_[[-1] * 3, np.linspace(-1, 1, 9), [1] * 3])
    assert_allclose(design @ np.linalg.lstsq(design, y, rcond=None)[0], spline(z), atol=1e-12)
    assert Additive(4).size(50) == 201


def test_with_all_pairs_taylor_is_exact_on_a_linear_quadratic_problem():
    problem = random_lq(0, 4)
    truth = fk.ground_truth(problem)
    paths = fk.sample_paths(problem, truth.policy, drift=lambda t, x, rng: -x, samples=60)
    value = fk.backward_pass(
        paths, fk.make_estimator("taylor_reestimate"), Additive(2, pairs="all")
    )
    assert value(1, problem.x0) == pytest.approx(truth.value(1, problem.x0), rel=1e-9)


MIXING = np.array([[1.0, 0.3, 0], [-0.2, 0.8, 0.1], [0, 0.4, 0.5]])


@pytest.mark.parametrize("options", KINDS[1:])
@pytest.mark.parametrize(
    "diffusion",
    [np.diag([1, 2, 0.5]), MIXING, lambda t, x: MIXING * (2 + np.sin(x[..., None]))],
    ids=["diagonal", "mixed", "varying"],
)
def test_the_structure_gives_the_finite_differences_of_the_value(options, diffusion):
    class Spy:
        def targets(self, step):
            def differences(v):
                move = 1e-4 * (step.diffusion @ v[..., None])[..., 0]
                up, down = step.value(step.x_mean + move), step.value(step.x_mean - move)
                return (up - down) / 2e-4, (up + down - 2 * step.y_bar) / 1e-8

            slopes, curvatures = zip(*map(differences, np.eye(3)), strict=True)
            near = {"rtol": 1e-3, "atol": 1e-3 * np.abs(curvatures).max()}
            assert_allclose(step.z_bar, np.stack(slopes, axis=-1), **near)
            assert_allclose(step.trace_m_bar, sum(curvatures), **near)
            assert_allclose(step.m_bar[..., 1, 1], curvatures[1], **near)
            assert_allclose(step.m_bar_form(step.noise), differences(step.noise)[1], **near)
            return step.y_next

    problem = simple_problem(
        x0=[0, 1, 2], steps=2, diffusion=diffusion, terminal_cost=lambda x: np.cos(x.sum(-1) / 2)
    )
    paths = fk.sample_paths(problem, rest, samples=400)
    value = fk.backward_pass(paths, Spy(), Additive(**options))
    x = paths.states[-1]
    exact = np.allclose(value(2, x), problem.terminal_cost(x))
    assert exact == ("terminal_cost" in options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"couplings": lambda self, dim: []}, "couplings"),
        ({"combination": lambda s, z, c, k: Additive.combination(s, z, 2 * c, k)}, "combination"),
    ],
)
def test_a_wrong_structure_fails_the_check(changes, message):
    whole = Additive(2, pairs="all")
    tables = {name: staticmethod(getattr(whole, name)) for name in ("size", "derivative")}
    with pytest.raises(AssertionError, match=message):
        check_basis(type("Broken", (Additive,), tables | changes)(2, pairs="all"), dims=[2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pairs": [0, 1]}, "pairs of different axes"),
        ({"pairs": [(1, 1)]}, "pairs of different axes"),
        ({"pairs": [(1, 2)]}, "Count from 0"),
        ({"degree": 40}, "splines=true"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(fk.FkreproError, match=message):
        fk.make_basis("additive", **options).size(2)


def test_a_pass_agrees_with_a_plain_loop():
    problem = fk.make_problem("shallow_wells", dim=6, steps=5)
    paths = fk.sample_paths(problem, lambda i, x: np.sin(x), drift="zero_control", samples=80)
    value = fk.backward_pass(paths, fk.make_estimator("taylor_noiseless"), Additive(4))
    expected = plain_loop.additive_value(*plain_loop.plain_steps(batch_of(paths)), degree=4)
    assert value(0, problem.x0) == pytest.approx(expected, rel=1e-10)
