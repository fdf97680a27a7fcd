"""The default method: iLQR, then fitted value iteration, then direct policy search.

`method.py` gives the order of the phases, and is the place to start reading.
"""
