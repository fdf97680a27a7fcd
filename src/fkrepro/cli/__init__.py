"""The ``fkrepro`` command, which leads from a command line to a script in ``experiments/``.

That script calls `launch.launch`, which has Hydra compose its config and then runs it with a
`job.Job`. This module imports each part only when it is needed, so that help is instant.
"""

import os
import sys

import fkrepro
from fkrepro.cli.commands import COMMANDS, exit_cleanly, experiment
from fkrepro.errors import unknown_name

_TOOLS = {
    "list": "Show every estimator, basis and problem, with its options and package.",
    "check": "Compare two result folders, as in: fkrepro check NEW OLD",
}
_USAGE = """\
usage: fkrepro COMMAND [key=value ...]

An independent replication of "Value Function Estimators for Feynman-Kac
Forward-Backward SDEs in Stochastic Optimal Control" (arXiv 2103.14246).

commands:
{commands}

examples:
  fkrepro reproduce
  fkrepro fig2 trials=5 out=quick
  fkrepro compare problem=cartpole_lqr "estimators=[taylor_noiseless,em_noisy]"
  fkrepro solve problem=pendulum_l1

'fkrepro COMMAND --help' shows a command's keys, and 'fkrepro --version' the version."""


def main(arguments: list[str] | None = None) -> None:
    """Run the command that ``arguments`` name. By default, they are those of the process."""
    if arguments is None:
        arguments = sys.argv[1:]
    command, *rest = arguments or ["--help"]
    # We compute on one BLAS thread anyway. Saying so before NumPy loads saves starting the others.
    for variable in ("OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(variable, "1")

    with exit_cleanly():
        if command in ("--help", "-h", "help"):
            print(_usage())
        elif command in ("--version", "-V"):
            print(f"fkrepro {fkrepro.__version__}")
        elif command in ("--shell-completion", "-sc"):
            _complete_in_shell(arguments)
        elif command == "list":
            from fkrepro.cli.tools import list_plugins

            list_plugins(rest)
        elif command == "check":
            from fkrepro.cli.tools import check_folders

            check_folders(rest)
        elif command in COMMANDS:
            experiment(command).main(rest)
        else:
            raise unknown_name("command", command, [*COMMANDS, *_TOOLS])


def _usage() -> str:
    """Return the text of ``fkrepro --help``."""
    summaries = {name: command.summary for name, command in COMMANDS.items()} | _TOOLS
    lines = [f"  {name:<10} {summary}" for name, summary in summaries.items()]
    return _USAGE.format(commands="\n".join(lines))


def _complete_in_shell(arguments: list[str]) -> None:
    """Print the ways to complete a line, or the script that sets up completion in a shell.

    That script calls ``fkrepro -sc query=SHELL``, with the line so far in ``COMP_LINE``.
    """
    wants_setup_script = not any(argument.startswith("query=") for argument in arguments)
    if wants_setup_script:
        experiment("compare").main(arguments)  # Hydra prints it, the same for every command
        return
    program, _, line = os.environ.get("COMP_LINE", "").partition(" ")
    command, space, rest = line.lstrip().partition(" ")
    is_typing_command = not space
    if is_typing_command:
        print(" ".join(name for name in [*COMMANDS, *_TOOLS] if name.startswith(command)))
    elif command in COMMANDS:
        os.environ["COMP_LINE"] = f"{program} {rest}"  # Hydra expects no command in the line
        experiment(command).main(arguments)  # Hydra prints the completions of the keys
