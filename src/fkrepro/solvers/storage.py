"""Each kind of policy as named arrays, and back again. docs/solver.md describes the kinds.

Every name of a kind or an array here is part of the stored format, and must stay as it is.
"""

import re
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.control.probes import Probes
from fkrepro.core.fitting.fit import Fit
from fkrepro.core.fitting.space import Space
from fkrepro.core.problem import Problem
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array
from fkrepro.solvers.actor_critic import Actor
from fkrepro.solvers.batch_axes import without_batch_axes
from fkrepro.solvers.compat import BoxedActor, with_current_greedy_arrays
from fkrepro.solvers.guarded.greedy import GreedyPolicy, Minimiser
from fkrepro.solvers.guarded.trusted_fit import DEFAULT_NODES, TrustedFit, frame_of
from fkrepro.solvers.ilqr import Feedback
from fkrepro.solvers.network import NetworkPolicy, Weights
from fkrepro.solvers.pinned import FreePart, WholePolicy
from fkrepro.solvers.policy_iteration import TaylorQPolicy
from fkrepro.solvers.task import UncheckedPolicy

Arrays = Mapping[str, Array]

# Before a kind, this says that its arrays leave out the controls that are pinned.
_FREE = "free_"
_GREEDY_KINDS = re.compile("greedy(_affine)?(_many)?(_noise)?(_fine)?(_box)?(_cliff)?")
_KINDS_OF_VERSION_1 = ("plan", "actor", "taylor_q", "greedy", "greedy_affine")


def space_of(policy: UncheckedPolicy) -> Space | None:
    """Return the basis that ``policy`` is written in, or ``None`` if it needs none."""
    match policy:
        case WholePolicy():
            return space_of(policy.policy)
        case GreedyPolicy():
            return policy.fits[0].inner.space
        case TaylorQPolicy():
            return policy.fits[0].space
        case Actor():
            return policy.corrections[0].space
    return None


def version_of(kind: str) -> int:
    """Return the oldest version of the file format that has this ``kind`` of policy.

    A file states that version, so that older releases read all the files that they can.
    """
    if kind.endswith("_cliff"):
        return 4
    if kind.startswith((_FREE, "network", "greedy_noise", "greedy_fine")):
        return 3
    return 1 if kind in _KINDS_OF_VERSION_1 else 2


def encode(policy: UncheckedPolicy) -> tuple[str, Arrays]:
    """Return the name of the policy's kind, such as "network", and the arrays that a file stores.

    A policy that is a user's function is refused, since a file holds no code.
    """
    match policy:
        case WholePolicy():
            kind, arrays = encode(policy.policy)
            return _FREE + kind, arrays
        case Feedback():
            return "plan", _encode_plan(policy)
        case Actor():
            kind = "actor_box" if isinstance(policy, BoxedActor) else "actor"
            return kind, {**_encode_plan(policy.plan), **_encode_fits(policy.corrections)}
        case NetworkPolicy():
            return "network", _encode_network(policy)
        case TaylorQPolicy():
            return "taylor_q", _encode_fits(policy.fits)
        case GreedyPolicy():
            return _greedy_kind(policy), _encode_greedy(policy)
    raise FkreproError(
        "The best policy is the one given as initial=, and a file holds no code. Keep that "
        "policy's own source or file, or solve without initial=."
    )


def decode(kind: str, arrays: Arrays, problem: Problem, space: Space | None) -> UncheckedPolicy:
    """Return the policy that `encode` turned into this kind and these arrays.

    Raises:
        LookupError, ValueError: If the kind is unknown, or its arrays or its basis are missing.
    """
    if kind.startswith(_FREE):
        part = FreePart(problem)
        return WholePolicy(part, decode(kind.removeprefix(_FREE), arrays, part, space))
    if kind == "plan":
        return _decode_plan(arrays, problem)
    if kind == "network":
        return _decode_network(arrays, problem)
    if space is None:
        raise ValueError("it names no basis")
    fits = _decode_fits(arrays, space)
    if kind == "actor":
        return Actor(_decode_plan(arrays, problem), fits)
    if kind == "actor_box":
        return BoxedActor(_decode_plan(arrays, problem), fits)
    if kind == "taylor_q":
        return TaylorQPolicy(problem, fits)
    if _GREEDY_KINDS.fullmatch(kind):
        return _decode_greedy(kind, arrays, problem, fits)
    raise ValueError(f"it has the unknown kind {kind!r}")


def _encode_plan(plan: Feedback) -> Arrays:
    """Return the arrays of a plan with linear feedback, by their names in a file."""
    return {"states": plan.states, "controls": plan.controls, "gains": plan.gains}


def _decode_plan(arrays: Arrays, problem: Problem) -> Feedback:
    """Return the plan with linear feedback that a file's ``arrays`` hold."""
    return Feedback(
        problem, states=arrays["states"], controls=arrays["controls"], gains=arrays["gains"]
    )


def _encode_fits(fits: Sequence[Fit]) -> Arrays:
    """Return the frames and coefficients of ``fits``, with one row for each fit."""
    return {
        "centers": np.array([fit.frame.center.ravel() for fit in fits]),
        "frames": np.array([without_batch_axes(fit.frame.matrix) for fit in fits]),
        "coefficients": np.array([fit.coefficients[0] for fit in fits]),  # of the only trial
    }


def _decode_fits(arrays: Arrays, space: Space) -> list[Fit]:
    """Return one fit on ``space`` for each row of the stored frames and coefficients."""
    rows = zip(arrays["centers"], arrays["frames"], arrays["coefficients"], strict=True)
    return [
        Fit(space, frame_of(center, matrix), coefficients[None])  # a batch of one trial
        for center, matrix, coefficients in rows
    ]


def _encode_network(network: NetworkPolicy) -> Arrays:
    """Return the arrays of a network policy and of its plan, by their names in a file."""
    return {
        **_encode_plan(network.plan),
        "centers": network.centers,
        "scales": network.scales,
        "squared": cast(Array, network.squared),  # these are indices, the one array of integers
        "clock": network.clock,
        "sizes": network.sizes,
        **{f"weights.{name}": array for name, array in network.weights._asdict().items()},
    }


def _decode_network(arrays: Arrays, problem: Problem) -> NetworkPolicy:
    """Return the network policy that a file's ``arrays`` hold."""
    return NetworkPolicy(
        plan=_decode_plan(arrays, problem),
        centers=arrays["centers"],
        scales=arrays["scales"],
        squared=cast(NDArray[np.intp], arrays["squared"]),
        clock=arrays["clock"],
        sizes=arrays["sizes"],
        weights=Weights(**{name: arrays[f"weights.{name}"] for name in Weights._fields}),
    )


def _greedy_kind(policy: GreedyPolicy) -> str:
    """Return the policy's kind in a file: "greedy", with a suffix for each option that it uses."""
    minimiser = policy.minimiser
    has_suffix = {
        "_affine": minimiser.is_affine,
        "_many": minimiser.has_many_controls,
        "_noise": minimiser.averages_noise,
        "_fine": minimiser.searches_near_zero,
        "_box": policy.fits[0].is_box,
        "_cliff": any(fit.is_logarithmic or fit.nodes > DEFAULT_NODES for fit in policy.fits),
    }
    return "greedy" + "".join(suffix for suffix, applies in has_suffix.items() if applies)


def _encode_greedy(policy: GreedyPolicy) -> Arrays:
    """Return the arrays of a greedy policy, by their names in a file.

    All but the controls' ``reach`` have one row for the fit of each step.

    The names are fixed by the file format: ``walls`` is the extra curvature outside a fit's region,
    and ``knees`` the value above which a fit is logarithmic.
    """
    fits = policy.fits
    return {
        **_encode_fits([fit.inner for fit in fits]),
        "slopes": np.array([fit.slope for fit in fits]),
        "curvatures": np.array([fit.curvature for fit in fits]),
        "walls": np.array([fit.extra_curvature for fit in fits]),
        "reach": policy.minimiser.probes.reach,
        "knees": np.array([fit.log_threshold for fit in fits]),
        "nodes": np.array([fit.nodes for fit in fits]),
    }


def _decode_greedy(
    kind: str, arrays: Arrays, problem: Problem, inner_fits: Sequence[Fit]
) -> GreedyPolicy:
    """Return the greedy policy that a file's ``arrays`` hold, around the decoded ``inner_fits``.

    The suffixes of ``kind``, as in "greedy_affine_box", give its options. See `_greedy_kind`.
    """
    # The array "knees" holds each fit's log threshold, and "nodes" the size of its quadrature. Old
    # files lack both. A kind with "_cliff" needs them, and for any other the defaults are right.
    if "_cliff" not in kind:
        arrays = with_current_greedy_arrays(arrays)
    for name in ("slopes", "curvatures", "walls", "knees", "nodes"):
        if len(arrays[name]) != len(inner_fits):
            raise ValueError(f"it has {len(arrays[name])} {name} for {len(inner_fits)} fits")
    fits = [
        TrustedFit(
            inner,
            is_box="_box" in kind,
            slope=arrays["slopes"][i],
            curvature=arrays["curvatures"][i],
            extra_curvature=arrays["walls"][i].item(),
            log_threshold=arrays["knees"][i].item(),
            nodes=arrays["nodes"][i].item(),
        )
        for i, inner in enumerate(inner_fits)
    ]
    minimiser = Minimiser(
        Probes(problem, arrays["reach"]),
        is_affine="_affine" in kind,
        has_many_controls="_many" in kind,
        averages_noise="_noise" in kind,
        searches_near_zero="_fine" in kind,
    )
    return GreedyPolicy(minimiser, fits)
