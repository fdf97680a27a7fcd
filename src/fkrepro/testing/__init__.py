"""Conformance checks for a plugin's own test suite. The built-ins pass the same ones.

Each check raises an ``AssertionError`` that says what to fix.
"""

from fkrepro.testing._basis import check_basis
from fkrepro.testing._estimator import check_estimator
from fkrepro.testing._problem import check_problem

__all__ = ["check_basis", "check_estimator", "check_problem"]
