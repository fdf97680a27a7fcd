"""Figures and text, which are made from tables of results."""

import os
from importlib.util import find_spec

# Jupyter names its backend to every program that it starts. In an environment that lacks that
# backend, matplotlib cannot even be imported. Our figures need none.
if "inline" in os.environ.get("MPLBACKEND", "") and find_spec("matplotlib_inline") is None:
    del os.environ["MPLBACKEND"]
