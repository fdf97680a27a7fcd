"""The former name of `fkrepro.core.probing.fingerprint`."""

from fkrepro.core.probing.fingerprint import agree, problem_difference, problem_fingerprint

__all__ = ["agree", "problem_difference", "problem_fingerprint"]
