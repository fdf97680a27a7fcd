"""Learns what a problem is like by calling its functions: its scales, and its identity."""
