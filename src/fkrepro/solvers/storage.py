"""The policy file: named arrays and a JSON header in one ``.npz``, as docs/solver.md describes."""

import io
import json
import re
import zipfile
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fkrepro.core.control.probes import Probes
from fkrepro.core.fitting.fit import Fit
from fkrepro.core.fitting.space import Space
from fkrepro.core.problem import Problem
from fkrepro.errors import FkreproError, describe
from fkrepro.files import PathLike, require_path, write_together
from fkrepro.numerics.arrays import Array
from fkrepro.solvers.guarded.greedy import GreedyPolicy, Minimiser
from fkrepro.solvers.guarded.trusted_fit import TrustedFit, frame_of
from fkrepro.solvers.ilqr import Feedback
from fkrepro.solvers.network import NetworkPolicy, Weights
from fkrepro.solvers.paper_methods import Actor, TaylorQRule
from fkrepro.solvers.pinned import Completed, FreePart
from fkrepro.solvers.task import Rule

Arrays = Mapping[str, Array]

_FREE = "free_"
"""Before a kind: its arrays leave out the controls that are pinned."""

_SCALING = ("centers", "scales", "squared", "clock", "sizes")

FORMAT_VERSION = 4
"""The newest version that can be read."""

_FORMAT = "fkrepro solution"
_LABELS = ("format", "format_version", "header")
_ENTRIES = re.compile(r"costs|history|(policy|problem|basis)\..+")
# We store without compression, and fitted numbers hardly compress if someone zips them again.
# So a file that unpacks to far more than its own size is not one of ours.
_MOST_EXPANSION, _ALWAYS_ALLOWED = 50, 2**24


def space_of(rule: Rule) -> Space | None:
    """The basis that ``rule`` is written in, if it needs one."""
    if isinstance(rule, Completed):
        return space_of(rule.rule)
    if isinstance(rule, GreedyPolicy):
        return rule.fits[0].inner.space
    if isinstance(rule, TaylorQRule):
        return rule.fits[0].space
    return rule.corrections[0].space if isinstance(rule, Actor) else None


def encode(rule: Rule) -> tuple[str, Arrays]:
    """The kind of ``rule``, and its arrays."""
    match rule:
        case Completed():
            kind, arrays = encode(rule.rule)
            return _FREE + kind, arrays
        case Feedback():
            return "plan", {"states": rule.states, "controls": rule.controls, "gains": rule.gains}
        case Actor():
            kind = "actor_box" if rule.is_held else "actor"
            return kind, {**encode(rule.plan)[1], **_encode_fits(rule.corrections)}
        case NetworkPolicy():
            scaling = {name: getattr(rule, name) for name in _SCALING}
            weights = {f"weights.{name}": array for name, array in rule.weights._asdict().items()}
            return "network", {**encode(rule.plan)[1], **scaling, **weights}
        case TaylorQRule():
            return "taylor_q", _encode_fits(rule.fits)
        case GreedyPolicy():
            words = {
                "affine": rule.minimiser.is_affine,
                "many": rule.minimiser.has_many_controls,
                "noise": rule.minimiser.averages_noise,
                "fine": rule.minimiser.searches_near_zero,
                "box": rule.fits[0].is_box,
                "cliff": any(fit.log_threshold < np.inf or fit.nodes > 3 for fit in rule.fits),
            }
            return "_".join(["greedy", *(word for word in words if words[word])]), {
                **_encode_fits([fit.inner for fit in rule.fits]),
                "slopes": np.array([fit.slope for fit in rule.fits]),
                "curvatures": np.array([fit.curvature for fit in rule.fits]),
                "walls": np.array([fit.extra_curvature for fit in rule.fits]),
                "reach": rule.minimiser.probes.reach,
                "knees": np.array([fit.log_threshold for fit in rule.fits]),
                "nodes": np.array([fit.nodes for fit in rule.fits]),
            }
    raise FkreproError(
        "The best policy is the one given as initial=, and a file holds no code. Keep that "
        "policy's own source or file, or solve without initial=."
    )


def version_of(kind: str) -> int:
    """The oldest format that has this kind, so that older releases read all that they can."""
    if kind.endswith("_cliff"):
        return 4
    if kind.startswith((_FREE, "network", "greedy_noise", "greedy_fine")):
        return 3
    return 1 if kind in ("plan", "actor", "taylor_q", "greedy", "greedy_affine") else 2


def decode(kind: str, arrays: Arrays, problem: Problem, space: Space | None) -> Rule:
    """The inverse of `encode`."""

    def plan() -> Feedback:
        return Feedback(problem, arrays["states"], arrays["controls"], arrays["gains"])

    if kind.startswith(_FREE):
        part = FreePart(problem)
        return Completed(part, decode(kind.removeprefix(_FREE), arrays, part, space))
    if kind == "plan":
        return plan()
    if kind == "network":
        weights = Weights(*(arrays[f"weights.{name}"] for name in Weights._fields))
        scaling: dict[str, Any] = {name: arrays[name] for name in _SCALING}
        return NetworkPolicy(plan(), weights=weights, **scaling)
    if space is None:
        raise ValueError("it names no basis")
    fits = [
        Fit(space, frame_of(center, matrix), coefficients[None])
        for center, matrix, coefficients in _rows(arrays, "centers", "frames", "coefficients")
    ]
    if kind in ("actor", "actor_box"):
        return Actor(plan(), fits, is_held="box" in kind)
    if kind == "taylor_q":
        return TaylorQRule(problem, fits)
    if not re.fullmatch("greedy(_affine)?(_many)?(_noise)?(_fine)?(_box)?(_cliff)?", kind):
        raise ValueError(f"it has the unknown kind {kind!r}")
    guards = _rows(arrays, "slopes", "curvatures", "walls", *["knees", "nodes"] * ("cliff" in kind))
    guarded = [
        TrustedFit(fit, "box" in kind, slope, curvature, *(one.tolist() for one in numbers))
        for fit, (slope, curvature, *numbers) in zip(fits, guards, strict=True)
    ]
    words = (word in kind.split("_") for word in ("affine", "many", "noise", "fine"))
    return GreedyPolicy(Minimiser(Probes(problem, arrays["reach"]), *words), guarded)


def _encode_fits(fits: Sequence[Fit]) -> Arrays:
    return {
        "centers": np.array([fit.frame.center[0, 0, 0] for fit in fits]),
        "frames": np.array([fit.frame.matrix[0, 0] for fit in fits]),
        "coefficients": np.array([fit.coefficients[0] for fit in fits]),
    }


def _rows(arrays: Arrays, *names: str) -> list[tuple[Array, ...]]:
    return list(zip(*(arrays[name] for name in names), strict=True))


def write(
    path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, Array], version: int = 1
) -> None:
    """Replace ``path`` in one step, so that a failure leaves an earlier file whole."""
    labels = {"format": _FORMAT, "format_version": version, "header": json.dumps(header)}
    content = io.BytesIO()
    entries: dict[str, Any] = {**labels, **arrays}
    np.savez(content, **entries)
    write_together({require_path(path): content.getvalue()})


def read(path: PathLike) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the arrays, if the file is whole and in a format that this version knows."""
    source = require_path(path)
    if not source.is_file():
        raise FkreproError(f"path={str(path)!r} is not a file. Give the path of a saved solution.")
    try:
        with zipfile.ZipFile(source) as archive:
            allowed = _ALWAYS_ALLOWED + _MOST_EXPANSION * source.stat().st_size
            names = [name.removesuffix(".npy") for name in archive.namelist()]
            kind, version, header = _unpack(archive, _LABELS, allowed).values()
            if str(kind) != _FORMAT:
                raise ValueError("it is another kind of file")
            if int(version) <= FORMAT_VERSION:
                arrays = _unpack(archive, list(filter(_ENTRIES.fullmatch, names)), allowed)
                return dict(json.loads(str(header))), arrays
    except Exception as error:  # zipfile and NumPy's parser raise a dozen kinds for bad bytes
        raise damaged(path, error) from error
    raise FkreproError(
        f"path={str(path)!r} has format version {version}, and this fkrepro reads up to "
        f"{FORMAT_VERSION}. Upgrade fkrepro."
    )


def damaged(path: PathLike, error: Exception) -> FkreproError:
    """The error for a file that cannot be understood."""
    return FkreproError(
        f"path={str(path)!r} is truncated, damaged or not a saved solution ({describe(error)}). "
        "Copy it again, or solve the problem and save it again."
    )


def _unpack(archive: zipfile.ZipFile, names: Sequence[str], allowed: int) -> dict[str, Array]:
    entries = {name: archive.getinfo(f"{name}.npy") for name in names}
    if (size := sum(entry.file_size for entry in entries.values())) > allowed:
        raise ValueError(f"it would unpack to {size / 1e6:.0f} MB, far more than its own size")
    return {name: _array(archive, entry) for name, entry in entries.items()}


def _array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Array:
    """Read to the end first: that checks the CRC, so NumPy never parses a damaged header."""
    with archive.open(entry) as file:
        content = io.BytesIO(file.read(entry.file_size))
    return np.lib.format.read_array(content, allow_pickle=False)
