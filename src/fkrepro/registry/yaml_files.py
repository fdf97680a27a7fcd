"""Reads a user's YAML file as the user means it, or says what stands in the way."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from fkrepro.errors import FkreproError
from fkrepro.files import UNREADABLE, decode, read_bytes

REMOVED = "~"  # as a value in a set of changes, what Hydra's ~key asks for
SUFFIXES = (".yaml", ".yml")

# Far beyond any real config. They stop a file whose anchors would expand without end.
_MOST_DEPTH, _MOST_VALUES = 40, 500_000
_TAG = "tag:yaml.org,2002:"
_DIGITS = r"\d+(?:_\d+)*"
_INTEGER = re.compile(rf"[-+]?{_DIGITS}$")
_FLOAT = re.compile(
    rf"[-+]?(?:(?:{_DIGITS}\.?\d*|\.\d+)(?:e[-+]?\d+)?|\.inf|\.nan)$", flags=re.IGNORECASE
)
_PACKAGE = re.compile(r"(?:\s*#.*\n)*?\s*#\s*@package\s+(\S+)")


class _Loader(yaml.SafeLoader):
    """Numbers are decimal, as in YAML 1.2. PyYAML reads 1e3 and -.5 as text, and 010 as 8."""

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        """Keys are counted as they are written, before any ``<<`` has merged others in."""
        node = super().compose_mapping_node(anchor)
        keys = [key.value for key, _ in node.value]
        for position, (key, _) in enumerate(node.value):
            if key.value != "<<" and key.value in keys[:position]:
                problem = f"the key {key.value!r} appears twice; keep one"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
        return node


_Loader.yaml_implicit_resolvers = {
    first: [r for r in resolvers if r[0].removeprefix(_TAG) in ("bool", "null", "merge")]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
for _first in "+-.0123456789":
    _Loader.yaml_implicit_resolvers[_first] = [(f"{_TAG}int", _INTEGER), (f"{_TAG}float", _FLOAT)]
_Loader.add_constructor(f"{_TAG}int", lambda _, node: int(node.value))


@dataclass(frozen=True)
class ConfigFile:
    """The keys of a file, and the package that its ``# @package`` header names."""

    content: dict[str, Any]
    package: str | None


def read_config(path: Path) -> ConfigFile:
    """Parse a config file in any Unicode encoding, or in a code page if only comments need it."""
    text = "\n".join(decode(read_bytes(path)).replace("\N{NO-BREAK SPACE}", " ").splitlines())
    try:
        content = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        cause = " ".join(filter(None, [error.context, error.problem]))
        raise FkreproError(
            f"{path}{line} is not valid YAML: {cause}. Write one document, indent it with spaces, "
            "and close every bracket and quote."
        ) from error
    except RecursionError:
        raise _too_deep(path) from None
    except (yaml.YAMLError, ValueError, LookupError, AttributeError, TypeError) as error:
        raise FkreproError(f"{path} is not YAML text. Save it as plain text, in UTF-8.") from error
    if not isinstance(content, dict):
        raise FkreproError(f"{path} holds no settings. Write them as lines of 'key: value'.")
    content = _checked(path, "", content, 0, itertools.count())
    header = _PACKAGE.match(text)
    return ConfigFile(content, header[1] if header else None)


def _checked(path: Path, key: str, node: Any, depth: int, values: Iterator[int]) -> Any:
    """A copy in which no two places share a value, as those with one YAML anchor do."""
    if depth > _MOST_DEPTH or next(values) > _MOST_VALUES:
        raise _too_deep(path)
    if isinstance(node, dict):
        if "_target_" in node:
            raise FkreproError(
                f"{path} has the key _target_, but configs cannot import code. Register the "
                "class as a plugin, and choose it by its name."
            )
        names = [_checked(path, key, name, depth, values) for name in node]
        inner = {name: f"{key}.{name}".lstrip(".") for name in names}
        return {name: _checked(path, inner[name], node[name], depth + 1, values) for name in names}
    if isinstance(node, list):
        return [_checked(path, key, item, depth + 1, values) for item in node]
    if isinstance(node, str) and UNREADABLE in node:
        raise FkreproError(
            f"{path} is saved in a legacy code page, so {key}={node!r} is ambiguous. "
            "Save the file as UTF-8."
        )
    return node


def _too_deep(path: Path) -> FkreproError:
    return FkreproError(
        f"{path} is nested too deeply, or its anchors repeat without end. Write the values out, "
        f"at most {_MOST_DEPTH} levels deep."
    )
