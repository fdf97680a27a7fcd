"""What pictures and reports call the built-in problems and methods. Other names stay as given."""

import re

_PROBLEM_TITLES = {
    "scalar_nonlinear": "Scalar problem",
    "cartpole_lqr": "Cart-pole",
    "pendulum_l1": "Pendulum",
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


def method_title(name: str) -> str:
    """Return the readable name of a method of `solve`, and keep a suffix such as "(degree 2)"."""
    return re.sub(r"^\w+", lambda method: _METHOD_TITLES.get(method[0], method[0]), name)
