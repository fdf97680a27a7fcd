"""Random problems of one state, with caps, kinks, jumps and barriers, and their brute force."""

import warnings

import numpy as np
from scipy.special import ndtr

import fkrepro as fk

# The brute force has cells of this width. Every jump lies on the edge of one, and so is exact.
WIDTH = 0.005
EDGES = WIDTH * np.arange(-1400, 1401)
CENTRES = (EDGES[1:] + EDGES[:-1]) / 2
KINDS = ("cap", "speed_limit", "fuel", "fixed_cost", "barrier", "option", "regime", "volatility")


def random_payoff(rng):
    level = round(rng.uniform(0.5, 1.6), 2)
    height = rng.uniform(0.5, 3)
    payoffs = [
        lambda x: height * np.abs(x - level),
        lambda x: height * (x < level),
        lambda x: -height * ((x > level) & (x < level + 0.3)),
        lambda x: height * (x < level) + 0.3 * (x - 1) ** 2,
        lambda x: height * np.minimum((x - level) ** 2, 0.3),
        lambda x: height * np.maximum(level - x, 0),
    ]
    return payoffs[rng.integers(len(payoffs))]


def rough_problem(seed):
    """Return a problem of the kind ``KINDS[seed % 8]``, and the controls for its brute force."""
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    steps = int(rng.integers(2, 7))
    sigma = rng.uniform(0.1, 0.5)
    bound = rng.choice([3, 20, 1e3, 1e6, np.inf])
    price = rng.uniform(0.05, 0.5)
    level = round(rng.uniform(1.15, 1.6), 2)
    toll = rng.choice([0, 1.0])
    limit = rng.uniform(0.3, 1.5)
    power = rng.uniform(0.3, 0.8)
    strike = rng.uniform(0.8, 1.1)

    def spent(x, u):
        return np.minimum(u, steps * np.maximum(x, 0))

    plain = {
        "f": lambda t, x, u: u,
        "sigma": sigma,
        "l": lambda x, u: price * u**2 + toll * (x > level),
        "g": random_payoff(rng),
        "bounds": (-bound, bound),
        "controls": np.linspace(-1, 1, 601) ** 3 * min(bound, 3 * steps),
    }
    changes = {
        "cap": {
            "f": lambda t, x, u: -spent(x, u),
            "l": lambda x, u: -(spent(x, u) ** power),
            "bounds": (0, bound),
            "controls": np.linspace(0, 1, 601) ** 2 * min(bound, 4 * steps),
        },
        "speed_limit": {
            "f": lambda t, x, u: u.clip(-limit, limit),
            "l": lambda x, u: price * u.clip(-limit, limit) ** 2,
            "controls": np.linspace(-limit, limit, 301),
        },
        "fuel": {"l": lambda x, u: 2 * price * np.abs(u) + 0.02 * u**2},
        "fixed_cost": {"l": lambda x, u: price * (u != 0) + 0.1 * u**2},
        "barrier": {
            "f": lambda t, x, u: u * (x < level),
            "sigma": lambda t, x: sigma * (x < level),
        },
        "option": {
            "sigma": lambda t, x: 0.6 * sigma * np.abs(x) * (x < level),
            "g": lambda x: np.maximum(x - strike, 0) * (x < level),
            "bounds": (0, 0),
            "controls": [0.0],
        },
        "regime": {"sigma": lambda t, x: np.where(x < level, sigma, 0.3 * sigma)},
        "volatility": {
            "f": lambda t, x, u: 0 * u,
            "sigma": lambda t, x, u: sigma * u,
            "l": lambda x, u: 0.1 * price * u**2,
            "bounds": (0.3, 1),
            "controls": np.linspace(0.3, 1, 71),
        },
    }
    parts = plain | changes[kind]
    low, high = parts["bounds"]
    problem = fk.Problem(
        x0=[rng.uniform(0.7, 1.1)],
        horizon=1.0,
        steps=steps,
        drift=parts["f"],
        diffusion=parts["sigma"],
        running_cost=lambda t, x, u: parts["l"](x[..., 0], u[..., 0]),
        terminal_cost=lambda x: parts["g"](x[..., 0]),
        control_bounds=([low], [high]),
    )
    return problem, parts["controls"]


def mean_after_noise(values, means, deviations, convolved):
    """Return the mean of the cells' values under each normal law, by the cells' probabilities."""
    result = np.interp(means, CENTRES, values)  # which is right where there is no noise
    levels = np.unique(deviations[deviations > 0])
    if len(levels) > 2:
        noisy = deviations > 0
        below_edges = ndtr((EDGES - means[noisy, None]) / deviations[noisy, None])
        result[noisy] = np.diff(below_edges) @ values
        return result
    for level in levels:
        if level not in convolved:
            reach = int(6 * level / WIDTH) + 1
            probabilities = np.diff(ndtr(WIDTH * (np.arange(-reach, reach + 2) - 0.5) / level))
            convolved[level] = np.convolve(np.pad(values, reach, "edge"), probabilities, "valid")
        has_level = deviations == level
        result[has_level] = np.interp(means[has_level], CENTRES, convolved[level])
    return result


def brute_force(problem, controls):
    """Return V₀…V_N at the `CENTRES`, by trying every one of the ``controls`` in every cell."""
    x = CENTRES[:, None]
    dt = problem.dt
    values = [problem.terminal_cost(x) * 1.0]
    for _ in range(problem.steps):
        best = np.full(len(x), np.inf)
        convolved = {}
        for control in controls:
            u = np.full_like(x, control)
            means = (x + dt * problem.drift(0, x, u))[:, 0]
            deviations = np.abs(problem.noise_matrix(0, x, u)).ravel() + 0 * means
            mean = mean_after_noise(values[0], means, deviations, convolved)
            best = np.minimum(best, dt * problem.running_cost(0, x, u) + mean)
        values.insert(0, best)
    return values


def error_of_truth(seed):
    """Return the truth's largest mean error at any step over the value's size, and any warnings."""
    problem, controls = rough_problem(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        truth = fk.ground_truth(problem)
    states = fk.sample_paths(problem, truth.policy, samples=500, seed=seed).states
    expected = brute_force(problem, controls)
    errors = []
    sizes = []
    for i in range(problem.steps):
        # Beyond the start we compare in the middle of the cells, since a jump lies between them.
        x = states[i] if i == 0 else (np.floor(states[i] / WIDTH) + 0.5) * WIDTH
        value = np.interp(x[:, 0], CENTRES, expected[i])
        errors.append(np.abs(truth.value(i, x) - value).mean())
        sizes.append(np.abs(value).mean())
    return max(errors) / max(sizes), [str(warning.message) for warning in caught]
