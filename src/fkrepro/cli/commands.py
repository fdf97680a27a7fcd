"""The commands. This module loads nothing heavy."""

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType


@dataclass(frozen=True)
class Command:
    """An experiment, and the folder of its committed results if it has any."""

    summary: str
    committed: str | None = "figures"


COMMANDS = {
    "reproduce": Command("Every table, figure and claim of the paper, and a report on them."),
    "table1": Command("Table 1: the estimators' formulas, as Markdown and LaTeX."),
    "fig1": Command("Figure 1: the optimal value of the scalar problem, with paths on it."),
    "fig2": Command("Figure 2: the error by basis size and sample count."),
    "fig3": Command("Figure 3: the cart-pole's paths, and the error over time."),
    "claims": Command("Measure each claim of the paper, and give a verdict."),
    "compare": Command("Rank any estimators on any problem.", None),
    "leaderboard": Command(
        "Every estimator on a suite of contests, from 1 to 100 dimensions.", "figures/leaderboard"
    ),
    "solve": Command("Find a feedback policy for a problem.", None),
}


def experiment(command: str) -> ModuleType:
    """The script of a command. It has ``run(config, job)`` and ``main(arguments)``."""
    return import_module(f"fkrepro.experiments.{command}")
