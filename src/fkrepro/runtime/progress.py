"""Whether anyone is watching."""

import sys


def is_watched() -> bool:
    """True in a terminal and in a notebook, and false where the output goes to a file or a log."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())
