"""What pictures and reports call the built-in problems, drifts and methods.

A name that is not listed here stays as it is.
"""

import re

from fkrepro.core.paths import KICK, kick_size
from fkrepro.core.problem import ON_POLICY

_PROBLEM_TITLES = {
    "scalar_nonlinear": "Scalar problem",
    "cartpole_lqr": "Cart-pole",
    "pendulum_l1": "Pendulum",
    "obstacle": "Obstacle",
    "mass_chain": "Chain of masses",
    "metastable_wells": "Metastable wells",
    "symmetric_wells": "Symmetric wells",
    "shallow_wells": "Shallow wells",
    "hjb_log": "HJB benchmark",
    # The later editions of the leaderboard have names of their own.
    "scalar": "Scalar problem",
    "scalar_coarse": "Scalar problem with coarse steps",
    "volatility": "Uncertain volatility",
    "obstacle_few": "Obstacle with few samples",
    "metastable": "Metastable wells",
    "symmetric": "Symmetric wells",
    "shallow": "Shallow wells",
    "hjb_coarse": "HJB benchmark with coarse steps",
    "hjb_100": "HJB benchmark",
    "merton": "Merton's portfolio",
    "coupled": "Coupled wells",
    "funnel": "Funnel",
    "rotated": "Rotated wells",
    "tracking": "Tracking",
    "max_call": "Max-call option",
}

_DRIFT_WORDS = {
    ON_POLICY: "on-policy",
    "suboptimal": "suboptimal drift",
    "zero_control": "no control",
}

_METHOD_TITLES = {
    "guarded": "Our solver",
    "plain": "The paper's update",
    "two_phase": "The paper's two-phase remedy",
    "optimum": "Optimal policy",
}


def problem_title(name: str) -> str:
    """Return the readable name of a problem, such as "Cart-pole" for ``cartpole_lqr``."""
    return _PROBLEM_TITLES.get(name, name)


def drift_words(drift: str) -> str:
    """Return a few words for a sampling drift, such as "no control" or "kicks of 0.25"."""
    if re.fullmatch(rf"{KICK}(_[\d.]+)?", drift):  # "kick", or with its size as in "kick_0.25"
        return f"kicks of {kick_size(drift):g}"
    return _DRIFT_WORDS.get(drift, drift)


def method_title(name: str) -> str:
    """Return the readable name of a method of `solve`, and keep a suffix such as "(degree 2)"."""
    return re.sub(r"^\w+", lambda method: _METHOD_TITLES.get(method[0], method[0]), name)
