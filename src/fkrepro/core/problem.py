"""A stochastic optimal control problem (Section 2), and its steps in time (Section 3.1).

A user gives f, σ, ℓ and g. The rest of the package calls only their discrete forms: F is
`Problem.displacement`, Σ is `noise_matrix`, L is `step_cost` and g is `terminal_value`. The
equation numbers are those of the paper.

Users subclass `Problem`, and any public name that it gained could clash with one of theirs. So
what only fkrepro needs to know of a problem is a function of this module, and no attribute.

A snapshot is the frozen copy of a user's problem on which fkrepro works, and which results keep.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Collection, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core.interfaces import SamplingDrift, plain_signature
from fkrepro.core.vetting import calls, compat, noise
from fkrepro.errors import FkreproError, invalid
from fkrepro.numerics.arrays import Array, broadcast_rows, frozen
from fkrepro.numerics.diagonal import NoiseMatrix, reshaped
from fkrepro.numerics.times import step_time
from fkrepro.runtime.copies import copy_data, is_our_copy
from fkrepro.runtime.rebinding import Memo
from fkrepro.runtime.tables import TableCopies

if TYPE_CHECKING:
    from scipy.optimize import Bounds

ON_POLICY = "optimal"
"""What result tables call the drift of paths that follow the optimal policy."""

# A ground truth that is a formula for one kind of problem must know if any of these is replaced.
_MODEL_ATTRIBUTES = ("drift", "diffusion", "running_cost", "terminal_cost", "control_bounds")

# The shape of a cost at one state.
_SCALAR = ()

Attribute = Any
"""The value of an attribute of a problem, whose type depends on the attribute's name."""


@dataclass(eq=False)
class Bookkeeping:
    """What fkrepro notes about a problem.

    Attributes:
        is_vetted: Whether its functions have passed our checks since it last changed.
        is_single_precision: Whether those checks found results with only about seven digits.
        is_snapshot: Whether it is the frozen copy that a result keeps.
        original: For a snapshot, the user's problem of which it was taken.
        default_region: Where errors are measured unless a study is told: "paths" or "box".
        spent_options: The options of its factory that did not become attributes.
        identity: A token that only a user's problem, its snapshots and our copies of them share.
        tables: The copies of its large arrays that its snapshots share.
    """

    is_vetted: bool = False
    is_single_precision: bool = False
    is_snapshot: bool = False
    original: Problem | None = None
    default_region: str = "paths"
    spent_options: Collection[str] = ()
    identity: object = field(default_factory=object)
    tables: TableCopies = field(default_factory=TableCopies)

    def of_new_problem(self) -> Bookkeeping:
        """Return the notes for a copy of the problem, which is no snapshot and equals no other."""
        return replace(
            self, is_snapshot=False, original=None, identity=object(), tables=TableCopies()
        )

    def __deepcopy__(self, memo: Memo) -> Bookkeeping:
        """Return the notes for a deep copy of the problem, without the link to an ``original``.

        A copy that fkrepro makes, as ``memo`` shows, keeps the ``identity`` by which problems are
        compared. A copy that a user makes counts as a new problem.
        """
        return replace(self, original=None) if is_our_copy(memo) else self.of_new_problem()

    def __getstate__(self) -> dict[str, object]:
        """Return the fields to pickle. A snapshot's link to the user's problem is left out."""
        return vars(self) | {"original": None}


class Problem:
    """Minimise E[∫ ℓ(t, X, u) dt + g(X_T)] subject to dX = f(t, X, u) dt + σ(t, X, u) dW.

    States are ``(..., n)``, controls ``(..., m)`` and costs ``(...)``. With Δt = horizon/steps,
    one step is X' = X + F + ΣW at the cost L, where L = ℓΔt, Σ = σ√Δt and W is standard normal.
    The attributes ``dt``, ``state_dim`` and ``control_dim`` hold Δt, n and m.

    You may assign a new value to an attribute that has the name of an argument. The change takes
    full effect, so ``dt`` follows ``steps``. Only n and m are fixed. A result keeps a snapshot of
    its problem, so no later change reaches it.

    Args:
        x0: The initial state, of length n, or the mean of a random one.
        horizon: The final time T.
        steps: The number of steps N.
        drift: ``f(t, x, u) -> (..., n)``.
        diffusion: σ, as an n × k matrix, or as one or n deviations of independent noise. Or a
            function ``sigma(t, x)`` or ``sigma(t, x, u)`` that gives one of those for each state.
            A third argument that has a default does not get u.
        running_cost: ``l(t, x, u) -> (...)``.
        terminal_cost: ``g(x) -> (...)``.
        control_bounds: ``(low, high)``, each of length m. They may be infinite. A
            ``scipy.optimize.Bounds`` will do too.
        domain: ``(low, high)``, each of length n: the box on which a grid solver works.
        sampling_drifts: Named drifts ``(t, x, rng) -> rate`` for off-policy sampling.
        integrator: ``"euler"`` for the paper's F = fΔt, or ``"rk4"`` for the flow of f over
            the step with the control held.
        substeps: How many steps of the integrator make up F.
        control_affine: Declares that f is affine in u, and that ℓ is a quadratic in u plus
            multiples of ``|uⱼ|``. Any coefficient may depend on t and x. Policy improvement can
            then minimise over u in closed form, unless σ depends on u.
        x0_spread: Makes the start random: X₀ = x0 + spread·W. It has the forms of a constant
            ``diffusion``. Costs are then means over the start too.

    Example:
        >>> fk.Problem(
        ...     x0=[1.0],
        ...     horizon=1.0,
        ...     steps=10,
        ...     drift=lambda t, x, u: u - x,
        ...     diffusion=0.5,
        ...     running_cost=lambda t, x, u: x[..., 0] ** 2 + u[..., 0] ** 2,
        ...     terminal_cost=lambda x: x[..., 0] ** 2,
        ...     control_bounds=([-1.0], [1.0]),
        ... )
        <Problem: 1 states, 1 controls, 10 steps to T=1>
    """

    _is_built = False

    @plain_signature
    def __init__(
        self,
        *,
        x0: ArrayLike,
        horizon: float,
        steps: int,
        drift: Callable[[float, Array, Array], ArrayLike],
        diffusion: ArrayLike | Callable[..., ArrayLike],
        running_cost: Callable[[float, Array, Array], ArrayLike],
        terminal_cost: Callable[[Array], ArrayLike],
        control_bounds: tuple[ArrayLike, ArrayLike] | Bounds,
        domain: tuple[ArrayLike, ArrayLike] | Bounds | None = None,
        sampling_drifts: Mapping[str, SamplingDrift] | None = None,
        integrator: str = "euler",
        substeps: int = 1,
        control_affine: bool = False,
        x0_spread: ArrayLike | None = None,
    ) -> None:
        """Check each part of the control problem and keep it, or raise an error that names it."""
        self.x0 = validation.array("x0", x0, (None,))
        self.state_dim = len(self.x0)
        self.horizon: float = self._checked("horizon", horizon)
        self.steps: int = self._checked("steps", steps)
        self.dt: float = self.horizon / self.steps
        self.drift = self._checked("drift", drift)
        self.diffusion: Array | Callable[..., ArrayLike] = self._checked("diffusion", diffusion)
        self.running_cost = self._checked("running_cost", running_cost)
        self.terminal_cost = self._checked("terminal_cost", terminal_cost)
        self.control_bounds = validation.box("control_bounds", control_bounds, None, finite=False)
        self.control_dim = len(self.control_bounds[0])
        self.domain: tuple[Array, Array] | None = self._checked("domain", domain)
        self.sampling_drifts = _checked_drifts(sampling_drifts or {})
        self.integrator: str = self._checked("integrator", integrator)
        self.substeps: int = self._checked("substeps", substeps)
        self.control_affine: bool = self._checked("control_affine", control_affine)
        self.x0_spread: Array | None = self._checked("x0_spread", x0_spread)
        self._has_controlled_noise = compat.takes_control(diffusion)
        self._as_built: Mapping[str, Attribute] = {}
        self._bookkeeping = Bookkeeping()
        self._is_built = True

    def __setattr__(self, name: str, value: object) -> None:
        """Check a new value for an attribute of a built problem, and update what depends on it.

        The problem will be vetted again on its next use. A snapshot refuses to change. We warn if
        ``name`` is an option of the problem's factory that did not become an attribute.
        """
        if not self._is_built or name.startswith("_"):
            super().__setattr__(name, value)
            return
        if self._bookkeeping.is_snapshot and name in self._arguments():
            raise FkreproError(
                f"This problem belongs to a result, so its {name} cannot change. Change your own "
                "problem, or copy.copy(problem)."
            )
        if name in self._bookkeeping.spent_options:
            warnings.warn(
                f"Setting {name} has no effect, since that option was used up in building the "
                f"problem. Build another with make_problem(NAME, {name}=...).",
                stacklevel=2,
            )
        value = self._checked(name, value)
        # We keep the first value, so that a closed-form truth can tell whether it still applies.
        if name in _MODEL_ATTRIBUTES and name not in self._as_built:
            self._as_built = {**self._as_built, name: getattr(self, name)}
        if not self._bookkeeping.is_snapshot:
            # A new record, since a user's shallow copy of the problem may share the old one.
            self._bookkeeping = replace(self._bookkeeping, is_vetted=False)
        super().__setattr__(name, value)
        if name == "diffusion":
            self._has_controlled_noise = compat.takes_control(value)
        if name in ("horizon", "steps"):
            self.dt = self.horizon / self.steps
            vars(self).pop("times", None)  # it is cached

    def __copy__(self) -> Self:
        """Return a copy that may be changed, and whose methods and lambdas read the copy's data."""
        duplicate = copy_data(self)
        set_bookkeeping(duplicate, self._bookkeeping.of_new_problem())
        return duplicate

    def __eq__(self, other: object) -> bool:
        """Return whether ``other`` is this problem, or one of the two is a snapshot of the other.

        An estimator can thus look up the snapshot ``step.problem`` in a dictionary of the user's
        problems. Two snapshots are never equal, since the problem may have changed between them.
        """
        if self is other:
            return True
        if type(other) is not type(self):
            return NotImplemented
        # While a pickle loads, a problem can be a key before it has its attributes.
        mine = vars(self).get("_bookkeeping")
        theirs = vars(other).get("_bookkeeping")
        if mine is None or theirs is None:
            return False
        exactly_one_is_snapshot = mine.is_snapshot != theirs.is_snapshot
        return mine.identity is theirs.identity and exactly_one_is_snapshot

    def __hash__(self) -> int:
        """Return a hash that depends only on the problem's class.

        It can use no attribute, since unpickling may hash a problem before it has set them.
        """
        return hash(type(self))

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self.state_dim} states, {self.control_dim} controls, "
            f"{self.steps} steps to T={self.horizon:g}>"
        )

    @cached_property
    def times(self) -> Array:
        """The times t₀…t_N of the steps."""
        return frozen(np.array([self._time(i) for i in range(self.steps + 1)]))

    def displacement(self, i: int, x: Array, u: Array) -> Array:
        """Return Fᵢ(x, u), which is how far the state moves in step i without noise.

        With the default integrator it is f(tᵢ, x, u)Δt, by equation (32).
        """
        leading, x, u = _as_rows(x, u)
        t = self._time(i)
        h = self.dt / self.substeps
        moved = self._substep(i, t, h, x, u)
        for k in range(1, self.substeps):
            moved = moved + self._substep(i, t + k * h, h, x + moved, u)
        return moved.reshape(*leading, self.state_dim)

    def euler_displacement(self, i: int, x: Array, u: Array) -> Array:
        """Return f(tᵢ, x, u)Δt under any integrator. Unlike F, it is affine in u whenever f is."""
        leading, x, u = _as_rows(x, u)
        t = self._time(i)
        state_shape = x.shape[1:]
        f = calls.call("drift", i, x, state_shape, self.drift, t, x, u, copy=False)
        return (f * self.dt).reshape(*leading, self.state_dim)

    def noise_matrix(self, i: int, x: Array, u: Array | None = None) -> Array:
        """Return Σᵢ(x, u) = σ(tᵢ, x, u)√Δt, by equation (32).

        It is ``(n, n)`` if it is the same for all states, and ``(..., n, n)`` otherwise. For an
        n × k diffusion it is a square matrix with the same ΣΣᵀ, and so the same law. ``u`` may be
        left out if σ does not depend on it.
        """
        return frozen(np.asarray(self._noise_of_step(i, x, u)))

    def step_cost(self, i: int, x: Array, u: Array) -> Array:
        """Return the cost of step i, Lᵢ(x, u) = ℓ(tᵢ, x, u)Δt, by equation (34)."""
        leading, x, u = _as_rows(x, u)
        t = self._time(i)
        rate = calls.call("running_cost", i, x, _SCALAR, self.running_cost, t, x, u, copy=False)
        return rate.reshape(leading) * self.dt

    def terminal_value(self, x: Array) -> Array:
        """Return the terminal cost g(x), which is the value V_N(x) at the last step."""
        rows = calls.rows(x)
        g = calls.call("terminal_cost", self.steps, rows, _SCALAR, self.terminal_cost, rows)
        return g.reshape(x.shape[:-1])

    final_cost = terminal_value  # its name in release 0.1

    def _time(self, i: int) -> float:
        """Return the time tᵢ = i·T/N that the problem's functions get at step i."""
        return step_time(i, self.horizon, self.steps)

    def _require_consistent(self) -> None:
        """Raise if ``dt``, ``state_dim`` or ``control_dim`` disagrees with the other attributes."""
        expected_values = {
            "dt": (self.horizon / self.steps, "Set horizon or steps, and dt follows."),
            "state_dim": (len(self.x0), "Build a new problem to change it."),
            "control_dim": (len(self.control_bounds[0]), "Build a new problem to change it."),
        }
        for name, (expected, remedy) in expected_values.items():
            if not math.isclose(getattr(self, name), expected):
                raise FkreproError(
                    f"{name} was set to {getattr(self, name)!r}, but the rest of the problem "
                    f"gives {expected:g}. {remedy}"
                )

    @classmethod
    def _arguments(cls) -> set[str]:
        """Return the names of the attributes that define a problem, which a snapshot freezes."""
        arguments_of_init = set(Problem.__init__.__annotations__)  # every argument is annotated
        return arguments_of_init | {"dt", "state_dim", "control_dim"}

    def _checked(self, name: str, value: Attribute) -> Attribute:
        """Return ``value``, checked and converted for the attribute ``name``. Raise if it is wrong.

        The value of an attribute that a subclass has added is returned as it is.
        """
        n = self.state_dim
        checks: dict[str, Callable[[], object]] = {
            "x0": lambda: validation.array(name, value, (n,)),
            "x0_spread": lambda: None if value is None else noise.constant_matrix(name, value, n),
            "horizon": lambda: validation.positive(name, value),
            "steps": lambda: validation.count(name, value),
            "drift": lambda: validation.function(name, value, "f(t, x, u)"),
            "diffusion": lambda: (
                value if callable(value) else noise.constant_matrix(name, value, n)
            ),
            "running_cost": lambda: validation.function(name, value, "l(t, x, u)"),
            "terminal_cost": lambda: validation.function(name, value, "g(x)"),
            "control_bounds": lambda: validation.box(name, value, self.control_dim, finite=False),
            "domain": lambda: (
                None if value is None else validation.box(name, value, n, finite=True)
            ),
            "sampling_drifts": lambda: _checked_drifts(value or {}),
            "integrator": lambda: validation.one_of(name, value, ("euler", "rk4")),
            "substeps": lambda: validation.count(name, value),
            "control_affine": lambda: validation.flag(name, value),
        }
        return checks[name]() if name in checks else value

    def _compact_noise_matrix(self, i: int, x: Array, u: Array | None) -> NoiseMatrix:
        """Return Σᵢ(x, u), as a `Diagonal` if σ gives each state its own deviations.

        If a user has replaced the method `noise_matrix`, return what that gives instead.
        """
        is_overridden = type(self).noise_matrix is not Problem.noise_matrix
        if is_overridden or "noise_matrix" in vars(self):
            return self.noise_matrix(i, x, u)
        return self._noise_of_step(i, x, u)

    def _noise_of_step(self, i: int, x: Array, u: Array | None) -> NoiseMatrix:
        """Return Σ = σ(tᵢ, x, u)√Δt, as one ``(n, n)`` matrix if all states share it.

        Otherwise it has the leading axes of the states, and is a `Diagonal` if σ gives deviations.
        """
        root_dt = self.dt**0.5
        if not callable(self.diffusion):
            return frozen(self.diffusion * root_dt)
        t = self._time(i)
        if not self._has_controlled_noise:
            leading = x.shape[:-1]
            sigma = noise.at_states(self.diffusion, i, t, calls.rows(x)) * root_dt
        elif u is None:
            raise FkreproError("This noise depends on the control. Call noise_matrix(i, x, u).")
        else:
            leading, x, u = _as_rows(x, u)
            sigma = noise.at_states(self.diffusion, i, t, x, u) * root_dt
        is_shared = sigma.ndim == 2
        return frozen(np.asarray(sigma)) if is_shared else reshaped(sigma, leading)

    def _substep(self, i: int, t: float, h: float, x: Array, u: Array) -> Array:
        """Return how far dx/dt = f(t, x, u) moves the rows ``x`` from the time t to t + h.

        It takes one step of Euler's method, or of the classical Runge-Kutta method of order 4.
        Errors name the step i.
        """

        def f(t: float, x: Array, *, copy: bool = True) -> Array:
            """Return the drift. Without ``copy``, its next call may overwrite the result."""
            x = calls.rows(x)
            state_shape = x.shape[1:]
            return calls.call("drift", i, x, state_shape, self.drift, t, x, u, copy=copy)

        if self.integrator == "euler":
            return h * f(t, x, copy=False)
        end = min(t + h, self.horizon)  # round-off must not take the time past T
        k1 = f(t, x)
        k2 = f(t + h / 2, x + h / 2 * k1)
        k3 = f(t + h / 2, x + h / 2 * k2)
        k4 = f(end, x + h * k3, copy=False)
        return h / 6 * (k1 + 2 * (k2 + k3) + k4)


def bookkeeping_of(problem: Problem) -> Bookkeeping:
    """Return fkrepro's notes on ``problem``, such as whether it is vetted. They may be changed."""
    return problem._bookkeeping  # noqa: SLF001


def set_bookkeeping(problem: Problem, bookkeeping: Bookkeeping) -> None:
    """Replace fkrepro's notes on ``problem``, such as whether it is vetted or is a snapshot."""
    problem._bookkeeping = bookkeeping  # noqa: SLF001


def resting_control(problem: Problem) -> Array:
    """Return the control within the problem's bounds that is nearest to zero."""
    return np.zeros(problem.control_dim).clip(*problem.control_bounds)


def has_controlled_noise(problem: Problem) -> bool:
    """Return whether the problem's σ depends on the control."""
    return problem._has_controlled_noise  # noqa: SLF001


def has_euler_steps(problem: Problem) -> bool:
    """Return whether the problem's F is fΔt, as in the paper."""
    return problem.integrator == "euler" and problem.substeps == 1


def parts_as_built(problem: Problem) -> Mapping[str, Attribute]:
    """Return, by name, the first value of each function or control bound that a user replaced."""
    return problem._as_built  # noqa: SLF001


def compact_noise_matrix(problem: Problem, i: int, x: Array, u: Array | None = None) -> NoiseMatrix:
    """Return Σᵢ(x, u), as a `Diagonal` if σ gives each state its own deviations."""
    return problem._compact_noise_matrix(i, x, u)  # noqa: SLF001


def require_consistent(problem: Problem) -> None:
    """Raise if the problem's attributes contradict each other, as they may after assignments."""
    problem._require_consistent()  # noqa: SLF001


def copy_for_snapshot(problem: Problem) -> Problem:
    """Return a copy of ``problem``, with fresh bookkeeping, for the caller to make a snapshot of.

    To save memory, it shares any unchanged large array with the earlier snapshots. A subclass that
    has its own ``__copy__`` is copied by that method instead.
    """
    bookkeeping = bookkeeping_of(problem)
    if type(problem).__copy__ is Problem.__copy__:
        duplicate = copy_data(problem, bookkeeping.tables)
    else:
        duplicate = copy(problem)
    set_bookkeeping(duplicate, bookkeeping.of_new_problem())
    return duplicate


def _checked_drifts(drifts: Mapping[str, SamplingDrift]) -> dict[str, SamplingDrift]:
    """Return a problem's named sampling drifts as a new dictionary, or raise if one is wrong."""
    if not isinstance(drifts, Mapping):
        raise invalid("sampling_drifts", drifts, "Give each a name: {'suboptimal': drift}.")
    if ON_POLICY in drifts:
        raise FkreproError(
            f"sampling_drifts has the name {ON_POLICY!r}, which stands for on-policy sampling. "
            "Choose another name."
        )
    return {
        name: validation.function(f"sampling_drifts[{name!r}]", drift, "(t, x, rng) -> rate")
        for name, drift in drifts.items()
    }


def _as_rows(x: Array, u: Array) -> tuple[tuple[int, ...], Array, Array]:
    """Broadcast states against controls, and flatten both into rows for a user's function.

    Returns:
        The shape of their common leading axes, x as ``(rows, n)``, and u as ``(rows, m)``.
    """
    leading = x.shape[:-1]
    if leading == u.shape[:-1]:
        return leading, calls.rows(x), calls.rows(u)
    leading = np.broadcast_shapes(leading, u.shape[:-1])
    return leading, broadcast_rows(x, leading), broadcast_rows(u, leading)
