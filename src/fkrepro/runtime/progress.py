"""Whether anyone is watching."""

import sys


def is_watched() -> bool:
    """True in a terminal and in a notebook, and false where the output goes to a file or a log."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    isatty = getattr(sys.stderr, "isatty", None)  # an adapter to `logging` has none
    return hasattr(shell, "kernel") or bool(isatty and isatty())
