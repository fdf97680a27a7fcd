"""Parses one YAML file of a user's, or says what stands in the way."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import yaml

from fkrepro.errors import FkreproError
from fkrepro.files import UNREADABLE, decode, read_bytes
from fkrepro.registry.schema import Settings, Value

SUFFIXES = (".yaml", ".yml")

REMOVED = "~"
"""As a value in a set of changes, this asks for the key to be removed, as Hydra's ``~key`` does."""

_MAX_DEPTH = 40
"""No real config is nested this deeply, but one with an anchor inside itself is."""

_MAX_VALUES = 500_000
"""No real config has this many values, but anchors that repeat each other soon give more."""

_TAG_PREFIX = "tag:yaml.org,2002:"
_DIGITS = r"\d+(?:_\d+)*"
_INTEGER = re.compile(rf"[-+]?{_DIGITS}$")
_FLOAT = re.compile(
    rf"[-+]?(?:(?:{_DIGITS}\.?\d*|\.\d+)(?:e[-+]?\d+)?|\.inf|\.nan)$", flags=re.IGNORECASE
)
_PACKAGE_HEADER = re.compile(r"(?:\s*#.*\n)*?\s*#\s*@package\s+(?P<package>\S+)")


@dataclass(frozen=True)
class ConfigFile:
    """The keys of a file, and the package that its ``# @package`` header names."""

    content: Settings
    package: str | None

    @property
    def is_global(self) -> bool:
        """Whether the header puts the file's keys at the top level of a command's config."""
        return self.package == "_global_"


def is_yaml_name(name: str) -> bool:
    """Return whether ``name`` ends as the name of a YAML file does."""
    return name.lower().endswith(SUFFIXES)


def read_config(path: Path) -> ConfigFile:
    """Read and check a user's YAML file, and return its keys and any ``# @package`` header.

    That header tells Hydra where in a config the keys belong. The file may be in UTF-8, UTF-16 or
    UTF-32. Bytes that cannot be decoded are refused, except in comments.
    """
    text = decode(read_bytes(path))
    text = text.replace("\N{NO-BREAK SPACE}", " ")  # pasted from a web page
    text = "\n".join(text.splitlines())  # any system's line endings become \n
    content = _parse(path, text)
    if not isinstance(content, dict):
        raise FkreproError(f"{path} holds no settings. Write them as lines of 'key: value'.")
    value_counter = itertools.count()
    content = _checked_copy(content, path, key="", depth=0, counter=value_counter)
    header = _PACKAGE_HEADER.match(text)
    return ConfigFile(content, header["package"] if header else None)


class _Loader(yaml.SafeLoader):
    """A loader that refuses a repeated key, and reads numbers as decimal, as YAML 1.2 does.

    PyYAML itself reads 1e3 and -.5 as text, 010 as 8, and 2024-01-31 as a date.
    """

    def compose_mapping_node(self, anchor: Value) -> yaml.MappingNode:
        """Parse a mapping as PyYAML does, but raise if a key repeats. Only ``<<`` may do so.

        PyYAML calls this for each mapping of a document.
        """
        node = super().compose_mapping_node(anchor)
        earlier_keys = []
        for key, _ in node.value:
            if key.value != "<<" and key.value in earlier_keys:
                problem = f"the key {key.value!r} appears twice; keep one"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            earlier_keys.append(key.value)
        return node


def _implicit_resolvers() -> dict[str, list[tuple[str, re.Pattern[str]]]]:
    """Return the table from which our loader decides the type of an unquoted value.

    It maps a value's first character to the (type tag, pattern) pairs to try. We keep PyYAML's
    rules for truth values, null and ``<<``, use our own for numbers, and have none for dates.
    """
    kept_tags = [_TAG_PREFIX + name for name in ("bool", "null", "merge")]
    resolvers = {
        character: [(tag, pattern) for tag, pattern in pairs if tag in kept_tags]
        for character, pairs in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }
    for character in "+-.0123456789":
        resolvers[character] = [(f"{_TAG_PREFIX}int", _INTEGER), (f"{_TAG_PREFIX}float", _FLOAT)]
    return resolvers


_Loader.yaml_implicit_resolvers = _implicit_resolvers()
_Loader.add_constructor(f"{_TAG_PREFIX}int", lambda _, node: int(node.value))


def _parse(path: Path, text: str) -> object:
    """Return the YAML document in ``text``. An error names ``path``, and the line if it can."""
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        cause = " ".join(part for part in (error.context, error.problem) if part)
        raise FkreproError(
            f"{path}{line} is not valid YAML: {cause}. Write one document, indent it with spaces, "
            "and close every bracket and quote."
        ) from error
    except RecursionError:
        raise _too_deep_error(path) from None
    except (yaml.YAMLError, ValueError, LookupError, AttributeError, TypeError) as error:
        # PyYAML lets Python's own errors through, as for a value that does not suit its !!tag.
        raise FkreproError(f"{path} is not YAML text. Save it as plain text, in UTF-8.") from error


def _checked_copy(
    value: object, path: Path, *, key: str, depth: int, counter: Iterator[int]
) -> Value:
    """Return a deep copy of a parsed value, with a separate object for each use of an anchor.

    It refuses a value that is too large, that would import code, or whose text is ambiguous.

    Args:
        value: The value of the dotted ``key`` in the file ``path``.
        path: The file, for error messages.
        key: The key, for error messages.
        depth: How many lists and mappings enclose the value.
        counter: Counts all values of the file.
    """
    if depth > _MAX_DEPTH or next(counter) > _MAX_VALUES:
        raise _too_deep_error(path)
    if isinstance(value, dict):
        if "_target_" in value:
            raise FkreproError(
                f"{path} has the key _target_, but configs cannot import code. Register the "
                "class as a plugin, and choose it by its name."
            )
        copy = {}
        for name, item in value.items():
            # A key may have undecoded bytes too. We call this only for its checks.
            _checked_copy(name, path, key=key, depth=depth, counter=counter)
            item_key = f"{key}.{name}".lstrip(".")
            copy[name] = _checked_copy(item, path, key=item_key, depth=depth + 1, counter=counter)
        return copy
    if isinstance(value, list):
        return [
            _checked_copy(item, path, key=key, depth=depth + 1, counter=counter) for item in value
        ]
    if isinstance(value, str) and UNREADABLE in value:  # it marks a byte that was not decoded
        raise FkreproError(
            f"{path} is saved in a legacy code page, so {key}={value!r} is ambiguous. "
            "Save the file as UTF-8."
        )
    return value


def _too_deep_error(path: Path) -> FkreproError:
    """Return the error for a file that is nested too deeply, or has too many values."""
    return FkreproError(
        f"{path} is nested too deeply, or its anchors repeat without end. Write the values out, "
        f"at most {_MAX_DEPTH} levels deep."
    )
