"""Tries a user's functions on a few points, before any work depends on them.

We refuse only what is certainly wrong, and warn where the result could be right.
"""
