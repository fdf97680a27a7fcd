"""Reads ``key=value`` with Hydra's parser, after quoting the paths and accents that it rejects.

Hydra calls one ``key=value`` an *override*. In a *sweep* it has several values, as in ``seed=1,2``.
"""

import os
import re
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from fkrepro.registry.yaml_files import is_yaml_name

_TEXT_KEYS = ("out", "scheduler", "initial", "policy")
"""The keys whose value is a path or an address, in which no character has a special meaning."""

_HYDRA_FOLDER_KEYS = ("hydra.run.dir", "hydra.sweep.dir")

_QUOTED_OR_BARE_ITEM = re.compile(r"""\s*('[^']*'|"[^"]*"|[^,]+)""")
_ITEM_OF_NESTED_LIST = re.compile(r"[^\[\],]+")
_BETWEEN_LISTS_OF_SWEEP = re.compile(r"\]\s*,\s*\[")
_PADDED_NUMBER = re.compile(r"0\d+")


def parse(argument: str) -> Override:
    """Parse one ``key=value``, after quoting any path or accent that Hydra would reject.

    The ``input_line`` of the result is in Hydra's grammar.
    """
    left, equals_sign, value = argument.partition("=")
    if not equals_sign:
        return _parse_strictly(argument)
    key = left.lstrip("+~")  # without Hydra's prefixes for adding and deleting a key
    rewritten = _in_hydra_grammar(key, value)
    if rewritten is not None:
        return _parse_strictly(f"{left}={rewritten}")
    try:
        return _parse_strictly(argument)
    except HydraException as first_error:
        # Try again with the items of a list quoted. If that fails too, report what the user wrote.
        quoted = _ITEM_OF_NESTED_LIST.sub(_quote_if_needed, value)
        try:
            return _parse_strictly(f"{left}={quoted}")
        except HydraException:
            raise first_error from None


def values(override: Override) -> list[object]:
    """Return the values of an override: one for ``key=a``, and two for the sweep ``key=a,b``.

    A quoted text comes without its quotes.
    """
    swept = override.sweep_iterator() if override.is_sweep_override() else [override.value()]
    return [_plain(value) for value in swept]


def listed_paths(override: Override) -> list[object]:
    """Return the paths in ``key=[a,b]``, or those of all the lists in a sweep ``key=[a],[b]``."""
    lists = [value for value in values(override) if isinstance(value, list)]
    return [_plain(item) for items in lists for item in items]


def split_list(value: str) -> list[str]:
    """Return the paths in a list that is written as text: "a" and "b, c" for ``[a, 'b, c']``.

    A path may hold spaces, brackets and accents.
    """
    inner = value.strip().removeprefix("[").removesuffix("]")
    if _is_existing_file(inner):  # then it is one file, even if its name holds a comma
        return [inner]
    return [_unquote(item.strip()) for item in _QUOTED_OR_BARE_ITEM.findall(inner)]


def expand_home(path: object) -> str:
    """Return ``path`` with a leading ``~`` expanded, which Hydra would take as a folder's name."""
    # We avoid pathlib, which would rewrite the slashes within an interpolation like ${now:%Y/%m}.
    return os.path.expanduser(str(path))  # noqa: PTH111


def _in_hydra_grammar(key: str, value: str) -> str | None:
    """Return ``value`` rewritten so that Hydra reads it rightly, or ``None`` if there is no need.

    Paths are quoted, and a number loses its leading zeros.
    """
    if key in _TEXT_KEYS and value != "null":
        return _quote(_unquote(value))
    if key in _HYDRA_FOLDER_KEYS and value != "null":
        return _quote(expand_home(_unquote(value)))
    is_sweep_over_lists = _BETWEEN_LISTS_OF_SWEEP.search(value) is not None  # as in [a],[b]
    if key == "plugins" and not is_sweep_over_lists:
        paths = [_quote(path) for path in split_list(value)]
        return f"[{','.join(paths)}]"
    if _is_existing_file(value):
        return _quote(value)
    if _PADDED_NUMBER.fullmatch(value):  # a cluster's job number may be 007, which is text to Hydra
        return str(int(value))
    return None


def _parse_strictly(argument: str) -> Override:
    """Return the override for an argument that is in Hydra's grammar."""
    [override] = OverridesParser.create().parse_overrides([argument])
    return override


def _plain(value: object) -> object:
    """Return the text of a quoted string of Hydra's, and any other value as it is."""
    return value.text if isinstance(value, QuotedString) else value


def _is_existing_file(value: str) -> bool:
    """Return whether ``value`` is the path of a YAML or Python file that exists."""
    has_suffix = is_yaml_name(value) or value.lower().endswith(".py")
    return has_suffix and Path(expand_home(value)).is_file()


def _unquote(value: str) -> str:
    """Return ``value`` without the pair of single or double quotes around it, if it has one."""
    is_quoted = len(value) > 1 and value[0] in "'\"" and value[-1] == value[0]
    return value[1:-1] if is_quoted else value


def _quote(text: str) -> str:
    """Return ``text`` in single quotes, escaped as Hydra's grammar needs."""
    return QuotedString(text, Quote.single).with_quotes()


def _quote_if_needed(match: re.Match[str]) -> str:
    """Return the matched item of a list, quoted if it has an accent or names a YAML file."""
    item = match.group()
    text = item.strip()
    if text.isascii() and not is_yaml_name(text):
        return item
    return _quote(_unquote(text))
