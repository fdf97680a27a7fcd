"""The table of commands, and how a command reports an error. Nothing heavy is imported here."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType

from fkrepro.errors import LESS_MEMORY, FkreproError, describe, is_out_of_memory
from fkrepro.report.console import encoding_of, legible, say

_BAD_INPUT_STATUS = 2
"""argparse exits with this status too, and 1 means that ``check`` has found a change."""

_INTERRUPTED_STATUS = 130
"""A shell gives this status to a program that Ctrl-C has ended."""


@dataclass(frozen=True)
class Command:
    """An experiment's line of help, and where the repository keeps its results, if it does."""

    summary: str
    committed: str | None = "figures"


COMMANDS = {
    "reproduce": Command("Every table, figure and claim of the paper, and a report on them."),
    "table1": Command("Table 1: the estimators' formulas, as Markdown and LaTeX."),
    "fig1": Command("Figure 1: the optimal value of the scalar problem, with paths on it."),
    "fig2": Command("Figure 2: the error by basis size and sample count."),
    "fig3": Command("Figure 3: the cart-pole's paths, and the error over time."),
    "claims": Command("Measure each claim of the paper, and give a verdict."),
    "compare": Command("Rank any estimators on any problem.", committed=None),
    "leaderboard": Command(
        "Every estimator on a suite of contests, from 1 to 100 dimensions.",
        committed="figures/leaderboard",
    ),
    "solve": Command("Find a feedback policy for a problem.", committed=None),
}


def experiment(command: str) -> ModuleType:
    """Import and return the module ``experiments/COMMAND.py``.

    It has the functions ``run(config, job)`` and ``main(arguments)``.
    """
    return import_module(f"fkrepro.experiments.{command}")


@contextmanager
def exit_cleanly() -> Iterator[None]:
    """Within this block, show each warning in one line, and exit with one message on an error.

    That covers bad input, a failure of the system, a lack of memory and Ctrl-C. The variable
    ``FKREPRO_TRACEBACK=1`` brings back the traceback of an error.
    """
    usual_format = warnings.formatwarning
    encoding = encoding_of(sys.stderr)
    warnings.formatwarning = lambda message, *_, **__: legible(f"warning: {message}\n", encoding)
    try:
        yield
    except (FkreproError, OSError, MemoryError) as error:
        if os.environ.get("FKREPRO_TRACEBACK"):
            raise
        message = describe(error) if isinstance(error, MemoryError) else str(error)
        if is_out_of_memory(error) and LESS_MEMORY not in message:
            message = f"{message.rstrip('.')}. {LESS_MEMORY}"
        say(f"error: {message}", sys.stderr)
        raise SystemExit(_BAD_INPUT_STATUS) from None
    except KeyboardInterrupt:
        print("Interrupted. Earlier results are untouched.", file=sys.stderr)
        raise SystemExit(_INTERRUPTED_STATUS) from None
    finally:
        warnings.formatwarning = usual_format
