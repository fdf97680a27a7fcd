"""Finding a policy. Other folders import only these names, and only from here."""

from fkrepro.solvers.api import METHODS, candidates, solve
from fkrepro.solvers.solution import Solution, load_solution, saved_as

__all__ = ["METHODS", "Solution", "candidates", "load_solution", "saved_as", "solve"]
