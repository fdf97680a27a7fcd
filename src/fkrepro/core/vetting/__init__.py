"""Tries a user's functions on a few points, before any work depends on them.

Each check returns the faults that it finds. On first use we refuse what is certainly wrong, and
warn where the result could be right. `fkrepro.testing` runs the same checks, and fails on both.
"""
