"""The problems that a leaderboard runs, which follow from its rules and the user's choice.

An entry is one problem with its setting, which is its basis, sample counts and drifts. The suite is
the entries that an edition lists for the score. Two kinds of study run beside it, and are not
scored. A trend measures the error as a problem's number of steps or dimension varies. The study of
exactness asks whether an estimator is exact on linear-quadratic problems.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from fkrepro import validation
from fkrepro.core.probing.fingerprint import problem_difference, problem_fingerprint
from fkrepro.core.problem import ON_POLICY, Problem
from fkrepro.core.vetting.faults import probe_points
from fkrepro.registry.catalogue import make_problem
from fkrepro.registry.problem_files import problem_of
from fkrepro.registry.schema import Choice
from fkrepro.studies.bases import default_basis
from fkrepro.studies.leaderboard import compat
from fkrepro.studies.leaderboard.edition import Edition, Setting, Trend, rules_of
from fkrepro.studies.study import with_steps

MOST_FUNCTIONS = 250
"""The largest default basis, for a problem that no suite lists."""

# The sample counts of such a problem. Even the smallest gives two samples for each function.
_DEFAULT_SAMPLES = (500, 1000, 2000)

# The states of each step at which two problems are compared. Other formulas differ nearly anywhere.
_PROBES_PER_STEP = 4

EXACTNESS = "exact_on_lq"
"""The study that asks only whether an estimator is exact on a linear-quadratic problem."""


@dataclass(frozen=True)
class Entry:
    """One problem of a run, with its setting.

    Attributes:
        name: What the tables call it.
        problem: The problem, built.
        setting: Its basis, samples and drifts.
        is_from_suite: Whether the rules list it, so that stored rows can hold for it.
        study: ``None`` for an entry that counts towards the score. Otherwise `EXACTNESS`, or the
            option that a trend varies.
    """

    name: str
    problem: Problem
    setting: Setting
    is_from_suite: bool
    study: str | None = None

    def __str__(self) -> str:
        """Name the entry for messages, with its dimension and steps if it is not scored."""
        if self.is_scored:
            return f"problem={self.name}"
        return f"problem={self.name}, dim={self.problem.state_dim}, steps={self.problem.steps}"

    @property
    def is_scored(self) -> bool:
        """Whether the entry counts towards the score. Trends and tests of exactness do not."""
        return self.study is None

    @property
    def drifts(self) -> tuple[str, ...]:
        """The names of the sampling drifts: those of the setting, or else all of the problem's."""
        return self.setting.drifts or (ON_POLICY, *self.problem.sampling_drifts)


def entries_of(rules: Edition, chosen: Mapping[str, Problem | str] | None) -> list[Entry]:
    """Return every problem that a run measures, each with its setting.

    First come the entries that count towards the score. ``chosen`` holds the user's problems, or
    their names, by label, and ``None`` stands for the whole suite. Only the whole suite is followed
    by the linear-quadratic tests of exactness. Last come the variants of the scored problems with
    other numbers of steps or dimensions, which the edition's trends ask for.
    """
    if chosen is None:
        scored = [_listed_entry(name, setting) for name, setting in rules.suite.items()]
        exactness = [
            _listed_entry(name, setting, study=EXACTNESS)
            for name, setting in rules.linear_quadratic.items()
        ]
    else:
        scored = _chosen_entries(rules, chosen)
        exactness = []
    trend_points = []
    for entry in scored:
        for trend in _trends_of(rules, entry):
            trend_points += _points_of(trend, entry)
    return scored + exactness + trend_points


def count_contests(rules: Edition) -> int:
    """Return the number of contests in the whole suite, which is one for each problem and drift."""
    count = 0
    for name, setting in rules.suite.items():
        # If the setting lists no drifts, we must build the problem to see which it offers.
        drifts = setting.drifts or _listed_entry(name, setting).drifts
        count += len(drifts)
    return count


def _listed_entry(name: str, setting: Setting, study: str | None = None) -> Entry:
    """Build the entry that the edition's rules list under ``name``, with this ``setting``.

    Its problem is the one that the setting names, or else the one called ``name``.
    """
    problem = problem_of(setting.problem or name)
    return Entry(name, problem, setting, is_from_suite=True, study=study)


def _chosen_entries(rules: Edition, chosen: Mapping[str, Problem | str]) -> list[Entry]:
    """Return the entries for the problems that the user has ``chosen``, with none twice.

    A string picks each entry of the suite that has this name, or that runs the problem of this
    name. A built problem, or a string that picks nothing, makes one entry from outside the suite.
    """
    entries = {}
    for label, problem in chosen.items():
        picked = []
        if isinstance(problem, str):
            picked = [
                name for name, setting in rules.suite.items() if problem in _names(name, setting)
            ]
        for name in picked:
            entries[name] = _listed_entry(name, rules.suite[name])
        if not picked:
            entries[label] = _outside_entry(rules, label, problem_of(problem))
    return list(entries.values())


def _names(name: str, setting: Setting) -> list[str]:
    """Return the names by which a user can choose an entry: its ``name``, and its problem's.

    The two differ for an entry that runs a registered problem under a name of its own.
    """
    if setting.problem is None:
        return [name]
    return [name, setting.problem.name]


def _outside_entry(rules: Edition, name: str, problem: Problem) -> Entry:
    """Return an entry for a user's ``problem``, by finding a basis and sample counts for it.

    We take those of the suite's entry of the same ``name``, if there is one. Failing that, we take
    those that release 0.2.0 had for the name, and otherwise the defaults.
    """
    setting = rules.suite.get(name)
    # A setting that names its own problem was chosen for that one, and may not suit the user's.
    if setting is None or setting.problem is not None:
        setting = compat.fallback_setting(rules.edition, name)
    if setting is None:
        setting = Setting(basis=default_basis(problem, MOST_FUNCTIONS), samples=_DEFAULT_SAMPLES)
    return Entry(name, problem, setting, is_from_suite=False)


def _trends_of(rules: Edition, entry: Entry) -> list[Trend]:
    """Return the studies of the error against the steps or the dimension to run on ``entry``.

    They are the trends in ``rules`` that name the entry or its problem. But the trends that ship
    with an edition are meant for its suite. So unless the user has changed them, an entry from
    outside the suite looks among the trends of release 0.2.0 instead.
    """
    trends = rules.trends or ()
    if not entry.is_from_suite:
        has_shipped_trends = rules.trends == rules_of(rules.edition).trends
        if has_shipped_trends:
            trends = compat.fallback_trends(rules.edition)
    return [trend for trend in trends if trend.problem in _names(entry.name, entry.setting)]


def _points_of(trend: Trend, entry: Entry) -> list[Entry]:
    """Return a copy of ``entry`` for each number of steps, or each dimension, in ``trend``.

    A built-in problem is built again with that option, since the drifts that it offers can depend
    on its steps. A user's own problem has no options that we know. We can still give it another
    number of steps, as `compare` does, but for a trend in the dimension the result is empty.
    """
    validation.one_of("trends.vary", trend.vary, ("steps", "dim"))  # called only to raise
    # An entry that names no problem runs the problem of its own name, with the default options.
    choice = entry.setting.problem or Choice(entry.name, {})
    # A user may also have passed a built-in problem as an object, under its usual name.
    is_built_in = entry.is_from_suite or _are_alike(entry.problem, make_problem(choice.name))
    if is_built_in:
        fixed_options = choice.options | trend.options
        problems = [
            problem_of(Choice(choice.name, fixed_options | {trend.vary: value}))
            for value in trend.values
        ]
    elif trend.vary == "steps":
        problems = [with_steps(entry.problem, steps) for steps in trend.values]
    else:
        problems = []
    setting = replace(entry.setting, samples=(trend.samples,))
    return [
        replace(entry, problem=problem, setting=setting, study=trend.vary) for problem in problems
    ]


def _are_alike(problem: Problem, other: Problem) -> bool:
    """Return whether two problems seem to be the same.

    They must offer sampling drifts of the same names, and their functions must give the same
    results at a few states and controls of each step.
    """
    if problem.sampling_drifts.keys() != other.sampling_drifts.keys():
        return False
    batch_shape = (other.steps + 1, _PROBES_PER_STEP)
    states, controls = probe_points(other, batch_shape, wide=True)  # ``wide`` goes far from x₀
    controls = controls[1:]  # N + 1 times have states, but only N have controls
    results_of_other = problem_fingerprint(other, states, controls)
    return not problem_difference(problem, states, controls, results_of_other)
