"""``fkrepro list``."""

import argparse
import inspect
import sys
import textwrap

from fkrepro.cli.overrides import split_list
from fkrepro.errors import FkreproError
from fkrepro.registry.entry import Registered
from fkrepro.registry.plugins import KINDS, Registry
from fkrepro.report.console import encoding_of, legible, say


def list_plugins(arguments: list[str]) -> None:
    """Print each plugin with its options and origin. A name that is taken twice is an error."""
    parser = argparse.ArgumentParser("fkrepro list", description="Show every plugin.")
    parser.add_argument("plugins", nargs="?", metavar="plugins=[FILE,...]", help="loose plugins")
    key, _, files = (parser.parse_args(arguments).plugins or "plugins=").partition("=")
    if key != "plugins":
        raise FkreproError(f"fkrepro list does not take {key!r}. Its one key is plugins=[FILE].")
    registry = Registry(split_list(files))
    for kind, hook in KINDS.items():
        say(hook.removeprefix("fkrepro_").capitalize())
        for entry in registry.entries:
            if entry.kind == kind:
                say(_describe(entry))
        say("")
    say("Ground truths, in the order of asking")
    for name in registry.ground_truth_plugins():
        say(f"  {name}  ({registry.origins[name]})")
    for entry in registry.entries:
        registry.find(entry.kind, entry.name)


def _describe(entry: Registered) -> str:
    options = [
        f"{key}=<required>" if default is inspect.Parameter.empty else f"{key}={default!r}"
        for key, default in entry.options.items()
    ]
    summary = (entry.factory.__doc__ or "").strip().partition("\n")[0]
    details = [summary, f"options: {' '.join(o.replace(' ', '') for o in options) or 'none'}"]
    details = [legible(text, encoding_of(sys.stdout)) for text in details]
    lines = [line for text in details for line in textwrap.wrap(text, 94, break_on_hyphens=False)]
    return "\n      ".join([f"  {entry.name}  ({entry.origin})", *lines])
