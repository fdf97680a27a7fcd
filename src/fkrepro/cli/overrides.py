"""Reads ``key=value`` with Hydra's parser, after quoting the paths and accents that it rejects."""

import os
import re
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from fkrepro.registry.yaml_files import SUFFIXES

_FOLDERS = ("hydra.run.dir", "hydra.sweep.dir")
_QUOTED_OR_BARE = re.compile(r"""\s*('[^']*'|"[^"]*"|[^,]+)""")
_ITEM = re.compile(r"[^\[\],]+")


def parse(argument: str) -> Override:
    """One override. Its ``input_line`` is in Hydra's grammar."""
    left, sign, value = argument.partition("=")
    key = left.lstrip("+~")
    if not sign:
        return _parse(argument)
    if key in ("out", "scheduler", "initial", "policy", *_FOLDERS) and value != "null":
        text = _unquote(value)
        return _parse(f"{left}={_quote(home(text) if key in _FOLDERS else text)}")
    if key == "plugins" and not re.search(r"\]\s*,\s*\[", value):  # that is a sweep over lists
        return _parse(f"{left}=[{','.join(map(_quote, split_list(value)))}]")
    if _is_file(value):
        return _parse(f"{left}={_quote(value)}")
    if re.fullmatch(r"0\d+", value):  # a padded number from a job array, which Hydra takes as text
        return _parse(f"{left}={int(value)}")
    try:
        return _parse(argument)
    except HydraException as error:
        try:
            return _parse(f"{left}={_ITEM.sub(_quote_if_needed, value)}")
        except HydraException:
            raise error from None


def names(override: Override) -> list[object]:
    """The value of an override, or each value of its sweep."""
    values = override.sweep_iterator() if override.is_sweep_override() else [override.value()]
    return [value.text if isinstance(value, QuotedString) else value for value in values]


def split_list(value: str) -> list[str]:
    """The paths in ``[a, 'b, c']``, which may hold spaces, brackets and accents."""
    inner = value.strip().removeprefix("[").removesuffix("]")
    if _is_file(inner):
        return [inner]
    return [_unquote(item.strip()) for item in _QUOTED_OR_BARE.findall(inner)]


def home(path: object) -> str:
    """``path`` with ``~`` expanded. Hydra would make a folder of that name."""
    return os.path.expanduser(str(path))  # noqa: PTH111  (Path would also tidy an interpolation)


def _parse(argument: str) -> Override:
    return OverridesParser.create().parse_overrides([argument])[0]


def _is_file(value: str) -> bool:
    return value.lower().endswith((*SUFFIXES, ".py")) and Path(home(value)).is_file()


def _unquote(value: str) -> str:
    return value[1:-1] if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"" else value


def _quote(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _quote_if_needed(item: re.Match[str]) -> str:
    text = item[0].strip()
    plain = text.isascii() and not text.lower().endswith(SUFFIXES)
    return item[0] if plain else _quote(_unquote(text))
