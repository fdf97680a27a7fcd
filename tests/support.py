"""Problems and settings that several test files use."""

import csv
from pathlib import Path

import numpy as np

import fkrepro as fk

ROOT = Path(__file__).parent.parent
EXAMPLE = ROOT / "examples" / "sigma_point" / "fkrepro_sigma_point.py"
TAYLOR = ["taylor_noiseless", "taylor_reestimate"]
ESTIMATORS = [*TAYLOR, "em_noiseless", "em_noisy"]
SMALL = ["problem=cartpole_lqr", "problem.steps=10", "problem.horizon=0.2", "region_paths=50"]
SMALL += ["samples=32", "trials=2", "workers=1"]


def random_lq(seed, n, m=2, steps=6):
    rng = np.random.default_rng(seed)
    q, r, qf = (rng.normal(size=(k, k)) for k in (n, m, n))
    return fk.LinearQuadratic(
        x0=rng.normal(size=n),
        horizon=0.1 * steps,
        steps=steps,
        A=rng.normal(size=(n, n)),
        B=rng.normal(size=(n, m)),
        sigma=np.eye(n) + rng.uniform(-0.4, 0.4, size=(n, n)) / n**0.5,
        Q=q @ q.T,
        R=r @ r.T + np.eye(m),
        Qf=qf @ qf.T + np.eye(n),
    )


def simple_problem(**changes):
    """A scalar linear-quadratic problem, given as plain functions."""
    arguments = {
        "x0": [1.0],
        "horizon": 1.0,
        "steps": 5,
        "drift": lambda t, x, u: u - x,
        "diffusion": [[0.5]],
        "running_cost": lambda t, x, u: x[..., 0] ** 2 + u[..., 0] ** 2,
        "terminal_cost": lambda x: x[..., 0] ** 2,
        "control_bounds": ([-np.inf], [np.inf]),
    }
    return fk.Problem(**{**arguments, **changes})


def integrator(**changes):
    """f = u, ℓ = x² + u² and g = x² over ten steps. Its optimum is 1.30079."""
    return simple_problem(**{"steps": 10, "drift": lambda t, x, u: u, **changes})


def rest(i, x):
    return np.zeros((*x.shape[:-1], 1))


def fit(paths, estimator="taylor_noiseless", degree=2):
    estimator = fk.make_estimator(estimator) if isinstance(estimator, str) else estimator
    return fk.backward_pass(paths, estimator, fk.make_basis("chebyshev", degree=degree))


def rows(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def contents(folder, but=("provenance.json", "compare_seconds.csv")):
    files = (path for path in Path(folder).rglob("*") if path.is_file() and path.name not in but)
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}
