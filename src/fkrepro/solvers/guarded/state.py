"""What the phases of the default method share."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fkrepro.core.problem import Problem
from fkrepro.numerics.arrays import Array
from fkrepro.solvers.guarded.designs import AnyDesign, Design, coarse_design, fine_design
from fkrepro.solvers.guarded.path_samples import typical_paths
from fkrepro.solvers.guarded.structure import Structure, structure_of
from fkrepro.solvers.merit import Candidate
from fkrepro.solvers.search import Search
from fkrepro.solvers.task import UncheckedPolicy

# This many paths are enough to show where a policy goes.
_PATHS = 1024
# With more states than this, each path costs more, and half as many must do.
_MAX_STATES_FOR_ALL_PATHS = 6


@dataclass(eq=False)
class GuardedRun:
    """One run of the default method: its search, and what one phase builds that another can use.

    Attributes:
        search: The search to which the phases offer their candidates.
        rng: The one stream of random numbers from which all phases draw.
        baseline: The best candidate before value iteration and policy search began.
    """

    search: Search
    rng: np.random.Generator
    baseline: Candidate
    _fine_designs: dict[bool, AnyDesign] = field(default_factory=dict)

    @property
    def problem(self) -> Problem:
        """The problem, wrapped so that its functions give NaN where they would raise an error."""
        return self.search.probes.problem

    @property
    def has_gained(self) -> bool:
        """Whether the best policy so far is noticeably better than the baseline."""
        return self.search.best.gains_on(self.baseline)

    @cached_property
    def structure(self) -> Structure:
        """What value iteration needs to know of the problem, such as the axes for its splines.

        It is measured once, along new paths of the policy that is best when it is first needed.
        """
        search = self.search
        return structure_of(search.probes, self.draw_paths(), self.rng, has_jump=search.has_jump)

    @cached_property
    def coarse_design(self) -> Design:
        """A basis of few splines with its sample points, for a value that they fit roughly."""
        return coarse_design(self.problem, self.structure.axes, self.rng)

    def fine_design(self, *, has_jump: bool) -> AnyDesign:
        """Return a basis of many splines with its sample points, for a value that they fit closely.

        There are more splines if a cost jumps (``has_jump``). Each of the two is built only once.
        """
        if has_jump not in self._fine_designs:
            design = fine_design(self.structure.axes, self.rng, has_jump=has_jump)
            self._fine_designs[has_jump] = design
        return self._fine_designs[has_jump]

    def draw_paths(self, policy: UncheckedPolicy | None = None) -> Array:
        """Return new typical paths ``(N + 1, count, n)`` of ``policy``, or of the best policy."""
        count = _PATHS if self.problem.state_dim <= _MAX_STATES_FOR_ALL_PATHS else _PATHS // 2
        return typical_paths(self.problem, policy or self.search.best.policy, count, self.rng)
