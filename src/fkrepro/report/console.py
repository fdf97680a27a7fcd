"""Printing. This module loads nothing heavy."""

import os
import sys


def say(text: str) -> None:
    """Print in a way that cannot cost a run its results: through a closed pipe, in any encoding."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
