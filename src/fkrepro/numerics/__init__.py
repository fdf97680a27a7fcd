"""Numerical methods on batches of arrays, which know nothing of control problems."""
