"""Sweeps, claims and comparisons. They return tables."""
