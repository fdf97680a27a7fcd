"""Conformance checks for a plugin's own test suite. The built-ins pass the same ones.

Each check raises an ``AssertionError`` that says what to fix.
"""

from fkrepro.testing.bases import check_basis
from fkrepro.testing.estimators import check_estimator
from fkrepro.testing.problems import check_problem

__all__ = ["check_basis", "check_estimator", "check_problem"]
