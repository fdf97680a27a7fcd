"""Finding a policy. Other folders import only these names, and only from here."""

from fkrepro.solvers.api import METHODS, Attempt, solve
from fkrepro.solvers.solution import Solution, load_solution, saved_as

__all__ = ["METHODS", "Attempt", "Solution", "load_solution", "saved_as", "solve"]
