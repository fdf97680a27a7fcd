"""The step's basis plus one hidden layer. It uses only what any plugin may.

Ṽ(x) = Σₖ cₖφₖ(x) + Σⱼ aⱼψ(wⱼᵀz + bⱼ), where z is the standardised state and ψ(t) = E max(t + W, 0)
is a ramp that noise has smoothed. More noise only widens it, so its mean has a closed form.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

import fkrepro as fk
from fkrepro.numerics.arrays import Array, dot
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.plugins._shared import Shown

# A Levenberg-Marquardt step costs the square of the weights, so many states get fewer units.
_MOST_UNITS, _MOST_WEIGHTS = 24, 300
# The deviation of a unit's first input, so that it bends within the samples.
_FIRST_SPREAD = 1.5
# Targets that use the curvature amplify any feature that is sharper than the noise. For them, the
# noise of one step, taken at so many samples, may move a unit's input by only this much.
_NOISES, _SHARPEST = 16, 0.5
_CURVATURE = {"m_bar", "trace_m_bar", "m_bar_form", "hessian"}
# One sample in five is held out, and the layer must cut their squared error to this share.
_HELD_OUT, _CLEAR_GAIN = 5, 0.8
# With fewer samples than this beyond the basis functions, a gain could not be told from luck.
_SPARE_SAMPLES = 20
# Beside a squared error that is 1 for the basis alone: a ridge on a, and a pull of w and b toward
# their first values. Pulled toward zero, the units would collapse wherever the value is quadratic.
_RIDGE, _PULL = 1e-6, 1e-4
# Each step goes on from the later one's weights, so few rounds do. The first step and a short pass
# get more.
_FEWEST_ROUNDS, _FIRST_ROUNDS, _ROUNDS_OF_A_PASS = 2, 20, 60
# Tried in turn, as multiples of the loss, until a round gains. With less, training amplifies
# round-off, and two processors give different results.
_DAMPINGS = (0.1, 1.0, 10.0)
# Keeps the basis's Gram matrix definite, as a share of its diagonal.
_JITTER = 1e-12


class Network(Shown):
    """The basis plus one hidden layer, fitted to the targets of another estimator.

    Where held-out samples show no gain from the layer, a step has the basis alone.

    Args:
        targets: That estimator, its name, or ``{"name": NAME, OPTION: VALUE}``.
    """

    needs_design = True

    def __init__(self, targets: Any = "exact_expectation") -> None:
        self._source: Any = targets
        if isinstance(targets, str | dict):
            options = {"name": targets} if isinstance(targets, str) else dict(targets)
            self._source = fk.make_estimator(options.pop("name", ""), **options)
        if isinstance(targets, type) or not callable(getattr(self._source, "targets", None)):
            raise fk.FkreproError(
                f"targets={targets!r} has no targets for the network to fit. Use an estimator "
                "that has, such as 'taylor_reestimate'."
            )
        self.targets = repr(targets) if callable(targets) else targets  # it must be no method
        self.exact_on_lq = getattr(self._source, "exact_on_lq", False)
        self.formula = getattr(self._source, "formula", None)
        own = getattr(self._source, "label", type(self._source).__name__)
        self.label = "Network" if targets == "exact_expectation" else f"Network on {own}"

    def fit(self, step: fk.Step) -> Any:
        if step.index == step.problem.steps - 1:
            self._later_targets = step.later_targets
            self._first = self._weights = _random_weights(step.x.shape[1], step.rng)
        view = _Watched(step, self._later_targets)
        y, roots = self._targets(view)

        def of_basis(values: Array) -> Any:
            rows = step.design * roots[:, None]
            return step.function_of(step.least_squares(rows, values * roots))

        linear, (count, size) = of_basis(y), step.design.shape
        missed = np.std(roots * (y - linear(step.x)))
        center, spread = step.x.mean(axis=0), step.x.std(axis=0)
        slopes = 1 / np.where(spread > ROUND_OFF * np.abs(center), spread, np.inf)
        has_room = slopes.any() and count - count // _HELD_OUT >= size + _SPARE_SAMPLES
        if has_room and missed > ROUND_OFF * np.abs(y).max():
            z = np.column_stack([(step.x - center) * slopes, np.ones(count)])
            sigma = step.diffusion[:: -(-count // _NOISES)] * slopes[:, None]
            noise = (sigma @ sigma.swapaxes(1, 2)).mean(axis=0) * bool(view.read & _CURVATURE)
            samples = _Samples(z, step.design, y / missed, roots, step.penalty_matrix, noise)
            rounds = max(_FEWEST_ROUNDS, _ROUNDS_OF_A_PASS // step.problem.steps)
            if self._gains(samples, _FIRST_ROUNDS if self._weights is self._first else rounds):
                hidden = _ramp(z @ self._weights)[0]
                outer, inner = missed * samples.solve(hidden).outer, self._weights[:-1].T * slopes
                return _Sum(of_basis(y - hidden @ outer), center, inner, self._weights[-1], outer)
        return linear

    def _targets(self, view: _Watched) -> tuple[Array, Array]:
        """Those of the source, and the roots of their weights."""
        y = self._later_targets = np.array(self._source.targets(view), dtype=float)
        weights = self._source.weights(view) if hasattr(self._source, "weights") else None
        weights = np.broadcast_to(1.0 if weights is None else weights, y.shape)
        if (weights < 0).any():
            raise fk.FkreproError("Its targets have a negative weight. Make each zero or more.")
        return y, np.sqrt(weights / weights.mean())

    def _gains(self, samples: _Samples, rounds: int) -> bool:
        """Train the layer, and judge it on paths that no step has trained it on."""
        is_held = np.arange(len(samples.y)) % _HELD_OUT == 0
        train, test = samples.part(~is_held), samples.part(is_held)
        self._weights = _trained(train, self._weights, self._first, rounds)

        def error(weights: Array) -> float:
            found = train.solve(_ramp(train.z @ weights)[0])
            fitted = test.design @ found.coefficients + _ramp(test.z @ weights)[0] @ found.outer
            return float(np.sum((test.roots * (fitted - test.y)) ** 2))

        return error(self._weights) < _CLEAR_GAIN * error(self._weights[:, :0])


@dataclass(frozen=True)
class _Watched:
    """The step as the source would see it, with its own later targets. It notes what is read."""

    step: fk.Step
    later_targets: Array
    read: set[str] = field(default_factory=set)

    def __getattr__(self, name: str) -> Any:
        self.read.add(name)
        return getattr(self.step, name)


class _Linear(NamedTuple):
    """The best c and a for given hidden units, and their penalised squared error."""

    coefficients: Array
    outer: Array
    loss: float


@dataclass(frozen=True)
class _Samples:
    """A weighted, penalised regression of ``y``, from which the basis can be eliminated.

    ``noise`` is the covariance of one step in z, or zero if the units may be sharper than it.
    """

    z: Array
    design: Array
    y: Array
    roots: Array
    penalty: Array
    noise: Array

    def part(self, chosen: Any) -> _Samples:
        z, design, y, roots = (each[chosen] for each in (self.z, self.design, self.y, self.roots))
        return _Samples(z, design, y, roots, self.penalty, self.noise)

    def products(self, *columns: Array) -> tuple[Array, Array]:
        """The Gram matrix of what the basis leaves of the ``columns`` and y, and its fits."""
        rows, inverse = self._factors
        left = np.column_stack([*columns, self.y]) * (self.roots / len(self.y) ** 0.5)[:, None]
        c = inverse @ (rows.T @ left)
        left -= rows @ c
        return left.T @ left + c.T @ (self.penalty @ c), c

    def solve(self, hidden: Array) -> _Linear:
        gram, c = self.products(hidden)
        a: Any = np.linalg.solve(gram[:-1, :-1] + _RIDGE * np.eye(hidden.shape[1]), gram[:-1, -1])
        return _Linear(c[:, -1] - c[:, :-1] @ a, a, gram[-1, -1] - gram[:-1, -1] @ a)

    @cached_property
    def _factors(self) -> tuple[Array, Any]:
        rows = self.design * (self.roots / len(self.y) ** 0.5)[:, None]
        gram = rows.T @ rows + self.penalty
        return rows, np.linalg.inv(gram + np.diag(_JITTER * gram.diagonal() + ~gram.any(axis=0)))


def _trained(samples: _Samples, weights: Array, first: Array, rounds: int) -> Array:
    """Levenberg-Marquardt on w and b, with c and a solved exactly after each round."""
    units, z = weights.shape[1], samples.z

    def judged(weights: Array) -> tuple[float, Array, Array]:
        """The loss, the units, and the fit's slope in the input of each."""
        hidden, slope, _ = _ramp(z @ weights)
        found = samples.solve(hidden)
        return found.loss + _PULL * np.sum((weights - first) ** 2), hidden, slope * found.outer

    def blunted(weights: Array) -> Array:
        sharpness = np.sqrt(np.sum(samples.noise @ weights[:-1] * weights[:-1], axis=0))
        blunt: Array = weights / np.maximum(sharpness / _SHARPEST, 1)
        return blunt

    weights, first = blunted(weights), blunted(first)
    loss, hidden, slope = judged(weights)
    for _ in range(rounds):
        gram = samples.products(hidden, (z[:, :, None] * slope[:, None]).reshape(len(z), -1))[0]
        downhill = gram[:-1, -1] + np.append(np.zeros(units), _PULL * (first - weights))
        for damping in _DAMPINGS:
            diagonal = np.repeat([_RIDGE, _PULL + damping * loss], [units, weights.size])
            move = np.linalg.solve(gram[:-1, :-1] + np.diag(diagonal), downhill)[units:]
            moved = blunted(weights + move.reshape(weights.shape))
            if (tried := judged(moved))[0] < loss:
                weights, (loss, hidden, slope) = moved, tried
                break
        else:
            break
    return weights


def _random_weights(dim: int, rng: np.random.Generator) -> Array:
    """One column for each unit: w, and then b."""
    units = max(1, min(_MOST_UNITS, _MOST_WEIGHTS // (dim + 2)))
    inner = rng.normal(size=(dim, units)) / dim**0.5
    return _FIRST_SPREAD * np.vstack([inner, rng.normal(size=units)])


def _ramp(t: Array) -> tuple[Array, Array, Array]:
    """ψ and its two derivatives, which are the normal distribution function and density."""
    from scipy.special import ndtr  # slow to import

    slope, curvature = ndtr(t), np.exp(-t * t / 2) / np.sqrt(2 * np.pi)
    return t * slope + curvature, slope, curvature


@dataclass(frozen=True, eq=False)
class _Sum:
    """Ṽ in the units of x. ``inner`` has one row for each unit."""

    linear: Any
    center: Array
    inner: Array
    bias: Array
    outer: Array

    def __call__(self, x: Array) -> Any:
        return self.linear(x) + _ramp(self._inputs(x))[0] @ self.outer

    def gradient(self, x: Array) -> Any:
        return self.linear.gradient(x) + _ramp(self._inputs(x))[1] * self.outer @ self.inner

    def hessian(self, x: Array) -> Any:
        curvature = _ramp(self._inputs(x))[2] * self.outer
        return self.linear.hessian(x) + self.inner.T * curvature[:, None] @ self.inner

    def expectation(self, x: Array, sigma: Array) -> Any:
        spread = self.inner @ sigma
        width = np.sqrt(1 + dot(spread, spread))
        hidden = width * _ramp(self._inputs(x) / width)[0]
        return self.linear.expectation(x, sigma) + hidden @ self.outer

    def _inputs(self, x: Array) -> Any:
        return (x - self.center) @ self.inner.T + self.bias


@fk.hookimpl
def fkrepro_estimators() -> dict[str, Callable[..., Network]]:
    return {"network": Network}
