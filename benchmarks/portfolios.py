"""Measures the default solver on random portfolios, whose optimal policies have a closed form.

python benchmarks/portfolios.py [--first-seed 100] [--count 20]
"""

import argparse
import time
import warnings
from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

import fkrepro as fk
from fkrepro.core.interfaces import Policy
from fkrepro.core.rollout import roll_out
from fkrepro.numerics.arrays import Array
from fkrepro.report.text import markdown_table

UTILITIES = ("power", "exponential")
CONSTRAINTS = ("free", "non-negative", "box")

# A portfolio counts as solved if the policy gets this share of the possible gain.
SOLVED_SHARE = 0.95
# Each path gives its loss against the optimum almost without noise, so few are enough.
PATHS = 1000


@dataclass(frozen=True, eq=False)
class Portfolio:
    """Merton's problem over one year, with mean returns μ(t) and the volatility matrix S.

    The cost is g = -exp(γx)/γ, and the noise is (Su)ᵀdW. Under power utility, x is the logarithm
    of wealth, u holds shares of wealth, and the drift is u·μ - ½‖Su‖². Under exponential utility,
    x is wealth, u holds amounts, and the drift is u·μ.

    Attributes:
        utility: One of `UTILITIES`.
        exponent: γ, which is below 1 for power utility and below 0 for exponential utility.
        returns: μ at each step, as ``(steps, assets)``.
        volatility: S, as ``(assets, assets)``.
        low: The least holding of each asset.
        high: The largest holding of each asset.
    """

    utility: str
    exponent: float
    returns: Array
    volatility: Array
    low: float
    high: float

    @property
    def risk_aversion(self) -> float:
        """The κ for which the best holding maximises u·μ - ½κ‖Su‖²."""
        return 1 - self.exponent if self.utility == "power" else -self.exponent

    def problem(self) -> fk.Problem:
        """Return the control problem, which starts from x₀ = 0."""
        steps, assets = self.returns.shape

        def exposure(u: Array) -> Array:
            """Return Su, the effect of each source of noise on x."""
            return u @ self.volatility.T

        def drift(t: float, x: Array, u: Array) -> Array:
            mean: Array = u @ self.returns[round(t * steps)]
            if self.utility == "power":
                mean = mean - np.square(exposure(u)).sum(axis=-1) / 2  # by Itô's formula
            return mean[..., None] + 0 * x

        return fk.Problem(
            x0=[0],
            horizon=1,
            steps=steps,
            drift=drift,
            diffusion=lambda t, x, u: exposure(u)[..., None, :],
            running_cost=lambda t, x, u: 0 * x[..., 0],
            terminal_cost=lambda x: -np.exp(self.exponent * x[..., 0]) / self.exponent,
            control_bounds=(np.full(assets, self.low), np.full(assets, self.high)),
        )

    def growth(self, i: int, u: Array) -> Array:
        """Return (u·μ - ½κ‖Su‖²)Δt, the sure gain in x that is worth as much as step i under u.

        The step is Gaussian, so it multiplies E exp(γX) by exactly exp(γ·growth).
        """
        variance = np.square(u @ self.volatility.T).sum(axis=-1)
        rate: Array = u @ self.returns[i] - self.risk_aversion * variance / 2
        return rate / len(self.returns)

    def best_holding(self, i: int) -> Array:
        """Return the optimal control of step i, which is the same in every state.

        To maximise the growth is to minimise ‖Su - S⁻ᵀμ/κ‖², a least-squares problem with bounds.
        """
        target = np.linalg.solve(self.volatility.T, self.returns[i]) / self.risk_aversion
        return lsq_linear(self.volatility, target, (self.low, self.high), method="bvls").x

    def share_of_gain(self, policy: Policy) -> float:
        """Return how much of the optimum's gain over holding nothing ``policy`` gets.

        A policy's cost above the optimum is the mean of Σᵢ Qᵢ(Xᵢ, uᵢ) - Vᵢ(Xᵢ) along its paths, for
        the optimal Q and V (Kakade and Langford, 2002). Both are exponentials in x.
        """
        problem = self.problem()
        paths = roll_out(problem, policy, PATHS, seed=0, keep=PATHS)
        best_growths = [self.growth(i, self.best_holding(i)) for i in range(problem.steps)]
        loss = 0.0
        for i, u in enumerate(paths.controls):
            x_ahead = paths.states[i] + sum(best_growths[i + 1 :])
            q = problem.terminal_value(x_ahead + self.growth(i, u)[:, None])
            value = problem.terminal_value(x_ahead + best_growths[i])
            loss += np.mean(q - value)
        optimum = problem.terminal_value(problem.x0 + sum(best_growths))
        possible_gain = problem.terminal_value(problem.x0) - optimum
        return float(1 - loss / possible_gain)


def random_portfolio(seed: int) -> Portfolio:
    """Return a portfolio of 2 to 12 assets and 4 to 8 steps.

    Any six seeds in a row give each pair of a utility and a constraint once.
    """
    rng = np.random.default_rng(seed)
    utility = UTILITIES[seed % len(UTILITIES)]
    constraint = CONSTRAINTS[seed % len(CONSTRAINTS)]
    assets = rng.integers(2, 12, endpoint=True)
    steps = rng.integers(4, 8, endpoint=True)
    # Each asset has a risk of its own, and a share in one that is common to all.
    common_risk = np.outer(np.ones(assets), rng.uniform(0, 0.3, assets)) / assets**0.5
    volatility = np.diag(rng.uniform(0.15, 0.4, assets)) + common_risk
    times = np.arange(steps)[:, None] / steps
    seasons = np.sin(rng.uniform(0, 6, assets) * times + rng.uniform(0, 2 * np.pi, assets))
    returns = rng.uniform(0, 0.06, assets) + rng.uniform(0.03, 0.15) * seasons
    if utility == "power":
        exponent = rng.choice([-4, -2, -1, -0.5, 0.3, 0.5])
    else:
        exponent = -(10 ** rng.uniform(-1, 1))
    low = 0 if constraint == "non-negative" else -np.inf
    high = np.inf
    if constraint == "box":
        low = -rng.uniform(0, 1)
        high = rng.uniform(0.3, 2)
    return Portfolio(utility, float(exponent), returns, volatility, low, high)


def main() -> None:
    """Solve the portfolios of the seeds that the command line names, and print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--count", type=int, default=20)
    options = parser.parse_args()
    rows = []
    solved_count = 0
    for seed in range(options.first_seed, options.first_seed + options.count):
        portfolio = random_portfolio(seed)
        problem = portfolio.problem()
        start = time.process_time()
        with warnings.catch_warnings(record=True, action="always") as caught:
            solution = fk.solve(problem, progress=False)
        seconds = time.process_time() - start
        share = portfolio.share_of_gain(solution.policy)
        if share >= SOLVED_SHARE:
            solved_count += 1
        rows.append(
            [
                str(seed),
                str(problem.control_dim),
                portfolio.utility,
                f"{portfolio.low:.2g} to {portfolio.high:.2g}",
                f"{share:.2%}",
                f"{seconds:.0f} s",
                "yes" if caught else "no",
            ]
        )
    header = ["Seed", "Assets", "Utility", "Holdings", "Share of the gain", "Time", "Warns"]
    print(markdown_table(header, rows))
    print(f"\n{solved_count} of {len(rows)} get {SOLVED_SHARE:.0%} of the possible gain.")


if __name__ == "__main__":
    main()
