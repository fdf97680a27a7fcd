"""Policies as named arrays. docs/solver.md describes them, and stored files depend on them."""

from collections.abc import Mapping, Sequence

import numpy as np

from fkrepro.core.fitting.fit import Fit
from fkrepro.core.fitting.space import Frame, Space
from fkrepro.core.probes import Probes
from fkrepro.core.problem import Problem
from fkrepro.numerics.arrays import Array
from fkrepro.solvers.guarded.greedy import GreedyPolicy, Minimiser
from fkrepro.solvers.guarded.trusted_fit import TrustedFit
from fkrepro.solvers.ilqr.feedback import Feedback
from fkrepro.solvers.plain import TaylorQRule
from fkrepro.solvers.search import Rule
from fkrepro.solvers.two_phase import Actor

Arrays = Mapping[str, Array]


def space_of(rule: Rule) -> Space | None:
    """The basis that ``rule`` is written in, if it needs one."""
    if isinstance(rule, GreedyPolicy | TaylorQRule):
        return rule.fits[0].space
    return rule.corrections[0].space if isinstance(rule, Actor) else None


def encode(rule: Rule) -> tuple[str, Arrays]:
    """The kind of ``rule``, and its arrays."""
    match rule:
        case Feedback():
            return "plan", {"states": rule.states, "controls": rule.controls, "gains": rule.gains}
        case Actor():
            return "actor", {**encode(rule.plan)[1], **_encode_fits(rule.corrections)}
        case TaylorQRule():
            return "taylor_q", _encode_fits(rule.fits)
        case GreedyPolicy():
            return "greedy_affine" if rule.minimiser.affine else "greedy", {
                **_encode_fits(rule.fits),
                "slopes": np.array([fit.slope for fit in rule.fits]),
                "curvatures": np.array([fit.curvature for fit in rule.fits]),
                "walls": np.array([fit.wall for fit in rule.fits]),
                "reach": rule.minimiser.probes.reach,
            }
    raise TypeError(f"{rule!r} has no stored form")


def decode(kind: str, arrays: Arrays, problem: Problem, space: Space | None) -> Rule:
    """The inverse of `encode`."""
    if kind == "plan":
        return _decode_plan(arrays, problem)
    if space is None:
        raise ValueError("it names no basis")
    fits = [
        Fit(space, Frame(center[None, None, None], matrix[None, None]), coefficients[None])
        for center, matrix, coefficients in _rows(arrays, "centers", "frames", "coefficients")
    ]
    if kind == "actor":
        return Actor(_decode_plan(arrays, problem), fits)
    if kind == "taylor_q":
        return TaylorQRule(problem, fits)
    affine = {"greedy": False, "greedy_affine": True}[kind]
    guards = _rows(arrays, "slopes", "curvatures", "walls")
    guarded = [
        TrustedFit(space, fit.frame, fit.coefficients, slope, curvature, float(wall))
        for fit, (slope, curvature, wall) in zip(fits, guards, strict=True)
    ]
    return GreedyPolicy(Minimiser(Probes(problem, arrays["reach"]), affine), guarded)


def _encode_fits(fits: Sequence[Fit]) -> Arrays:
    return {
        "centers": np.array([fit.frame.center[0, 0, 0] for fit in fits]),
        "frames": np.array([fit.frame.matrix[0, 0] for fit in fits]),
        "coefficients": np.array([fit.coefficients[0] for fit in fits]),
    }


def _decode_plan(arrays: Arrays, problem: Problem) -> Feedback:
    return Feedback(problem, arrays["states"], arrays["controls"], arrays["gains"])


def _rows(arrays: Arrays, *names: str) -> list[tuple[Array, ...]]:
    return list(zip(*(arrays[name] for name in names), strict=True))
