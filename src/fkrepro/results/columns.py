"""The names in result tables, and what their files and columns hold.

A column that is not named here is a measurement.
"""

import re
from dataclasses import dataclass, replace
from pathlib import PurePath

from fkrepro.core.measures import MEASURES, RAE, START_VALUE

TAYLOR = ("taylor_noiseless", "taylor_reestimate")
EULER_MARUYAMA = ("em_noiseless", "em_noisy")
PAPER = TAYLOR + EULER_MARUYAMA
"""The estimators of Table 1."""

BEST_FIT = "best_fit"
"""The regression of the true value on the same samples. It has the rank 0, and wins nothing."""

VARIANT_SAMPLES = 256
"""The paths of each fit in sensitivity.csv, which has no column for them."""

EULER_TYPE = (
    *EULER_MARUYAMA,
    "multi_step",
    "control_variate",
    "weighted_control_variate",
    "implicit",
    "z_regression",
)
"""The built-in estimators that use no curvature."""

EXACT = 1e-7
"""An RAE below this is round-off. Off-policy samples of the cart-pole amplify that to 1e-9."""

USE_THE_LAW = ("exact_expectation", "network", "additive_model", "weighted_control_variate")
"""The built-in estimators that need normal noise. The others use only its mean and covariance."""

BASIS = "basis"
"""The leaderboard's track for estimators that fit the contest's basis from the samples alone."""

OPEN = "open"
"""The leaderboard's track for estimators that fit a function of their own, or call the model."""

TRACKS = (BASIS, OPEN)

NO_TRACK = "none"
"""What stands for the track of an estimator that failed before it showed which is its own."""

MANY_STATES = 10
"""On the leaderboard, a problem has many states if it has at least this many, and else few."""

YARDSTICK = TAYLOR[0]
"""The leaderboard gives every cost as a multiple of this estimator's."""

NAMES = frozenset(
    {"basis", "drift", "estimator", "id", "method", "policy", "problem", "study", "variant"}
)
"""The columns of text that says which row this is."""

COUNTERS = frozenset({"iteration", "node", "path", "point", "step", "trial"})
"""The columns of whole numbers that count up."""

SIZES = frozenset({"basis_size", "degree", "dim", "samples", "steps"})
"""The columns of whole numbers that the user chose."""

LABELS = NAMES | COUNTERS | SIZES
"""The columns that together tell a row from the others."""

WORDING = frozenset({"cause", "criterion", "remark", "section", "statement"})
"""The columns of text that a release may reword."""

TEXT = NAMES | WORDING | {"measured", "track", "verdict"}
"""The columns whose cells are never read as numbers, even if they look like them."""

MEASURE_NAMES = {name: measure.label for name, measure in MEASURES.items()}
"""What tables and figures call each measure of a comparison."""

LIMITS = {name: f"{name}_limit" for name in MEASURES} | {RAE.name: "basis_limit"}
"""For each measure, the column that holds the basis's limit, which is the best fit's error."""

_ERRORS_OF_REFERENCE = ("noise_floor", "reference_error", "start_noise", "truth_floor")

ERRORS = frozenset({*MEASURES, *LIMITS.values(), *_ERRORS_OF_REFERENCE})
"""The columns of relative errors."""

STATE = re.compile(r"[xu]\d+")
"""The name of a column that holds one coordinate of a state or a control, such as x1 or u2."""

# These columns hold numbers in any file, whatever its layout.
_NUMBERS = (
    COUNTERS
    | ERRORS
    | {"basis_size", "samples", "reference_steps"}
    | {"time", "value", "cost", "best", START_VALUE.name}
)


@dataclass(frozen=True)
class Layout:
    """What ``check`` and ``redraw`` know of one file. By default it is a file of the user's own.

    Attributes:
        needed: The columns that every release wrote. Those outside `TEXT` hold numbers.
        optional: Those that follow them, and that an older file lacks. A new column belongs here.
        may_be_nan: The columns in which a blank is no mistake, since pandas writes NaN so.
        crossed: The columns, such as ``trial``, whose every combination of values must have a row
            for each case in the file, such as an estimator at one sample count.
        may_be_empty: Whether a run can leave it without rows.
        may_repeat: Whether two rows can have the same labels.
        may_grow: Whether a release can add rows. Those of other files follow from the settings.
        unit: The column that sets the scale of a row's numbers, and so of their round-off.
        solver_cost: In a solver's history, the column of costs, which is all that `check` compares.
        has_solver_paths: Whether its states and controls are those of a solver's policy.
    """

    needed: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    may_be_nan: tuple[str, ...] = ()
    crossed: tuple[str, ...] = ()
    may_be_empty: bool = False
    may_repeat: bool = False
    may_grow: bool = False
    unit: str | None = None
    solver_cost: str | None = None
    has_solver_paths: bool = False

    @property
    def columns(self) -> tuple[str, ...]:
        """All columns that this release writes to the file, in their order."""
        return self.needed + self.optional

    def is_number(self, column: str) -> bool:
        """Return whether ``column`` must hold numbers. An unknown column may hold text."""
        is_our_number = column in self.columns and column not in TEXT
        is_state_or_control = bool(STATE.fullmatch(column))  # such as x1 or u2
        return is_our_number or column in _NUMBERS or is_state_or_control


_SWEEP_COLUMNS = ("drift", "estimator", "basis_size", "samples", "trial", "rae")
_SWEEP = Layout(_SWEEP_COLUMNS, crossed=("trial",))
_PATHS = Layout(("drift", "path", "step", "time", "x1", "value"), crossed=("path", "step"))
_CONTESTS = Layout(
    ("problem", "dim", *_SWEEP_COLUMNS),
    optional=("noise_floor", "reference_error"),
    may_be_nan=("rae",),
    crossed=("estimator", "trial"),
    may_grow=True,
)
LEADERBOARD = {
    "leaderboard": replace(
        _CONTESTS,
        optional=(*_CONTESTS.optional, "model_calls", "track"),
        may_be_nan=("rae", "model_calls"),
    ),
    "leaderboard_trends": replace(
        _CONTESTS,
        needed=("study", "problem", "dim", "steps", "dt", *_SWEEP_COLUMNS),
        may_be_empty=True,
    ),
    "leaderboard_gaps": Layout(
        ("problem", "drift", "estimator", "gap", "standard_error", "optimum"),
        optional=("left",),
        may_be_nan=("gap", "standard_error", "left"),
        may_be_empty=True,
        may_grow=True,
        unit="optimum",
    ),
    "leaderboard_policies": Layout(
        ("problem", "cost", "standard_error", "idle_cost"), may_be_empty=True, may_grow=True
    ),
    "leaderboard_failures": Layout(
        ("problem", "estimator", "cause"), may_be_empty=True, may_repeat=True, may_grow=True
    ),
}
"""The leaderboard's files in data/. It writes their columns in this order."""

LAYOUTS = {
    **LEADERBOARD,
    "leaderboard_seconds": Layout(("problem", "estimator", "seconds")),
    "compare_seconds": Layout(
        ("drift", "estimator", "basis_size", "samples", "seconds"),
        may_be_nan=("seconds",),
        may_be_empty=True,
    ),
    "compare": _SWEEP,
    "fig2": _SWEEP,
    "fig3": Layout(("drift", "estimator", "trial", "step", "rae"), crossed=("trial", "step")),
    "fig1_paths": _PATHS,
    "fig3_paths": _PATHS,
    "fig1_surface": Layout(("step", "node", "time", "x1", "value"), crossed=("step", "node")),
    "solve_paths": Layout(("path", "step", "time", "x1"), has_solver_paths=True),
    "solve_history": Layout(solver_cost="best"),
    "policy_study": Layout(may_grow=True, solver_cost="best"),
    "policy_study_final": Layout(may_grow=True, solver_cost="cost"),
    "claims": Layout(may_grow=True),
    "sensitivity": Layout(may_grow=True),
    "bias_variance": Layout(may_grow=True),
    "policy_gaps": Layout(may_grow=True),
}
"""The layout of each file that a command writes, by the file's stem."""


def layout_of(file: str) -> Layout:
    """Return the layout of the result file at this path, or the default for an unknown name."""
    return LAYOUTS.get(PurePath(file).stem, Layout())
