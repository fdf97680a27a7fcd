"""The problems of one command, which its parts share."""

from fkrepro.core.interfaces import GroundTruth
from fkrepro.core.problem import Problem
from fkrepro.registry.catalogue import ground_truth
from fkrepro.registry.problem_files import problem_of
from fkrepro.registry.schema import Choice


class Problems:
    """Builds each problem and its ground truth once, however many figures choose it."""

    def __init__(self) -> None:
        self._problems: dict[str, Problem] = {}
        self._truths: dict[Problem, GroundTruth] = {}

    def __getitem__(self, choice: Choice) -> Problem:
        if repr(choice) not in self._problems:
            self._problems[repr(choice)] = problem_of(choice)
        return self._problems[repr(choice)]

    def truth(self, problem: Problem) -> GroundTruth:
        """Its ground truth."""
        if problem not in self._truths:
            self._truths[problem] = ground_truth(problem)
        return self._truths[problem]
