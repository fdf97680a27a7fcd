"""The results that a folder holds, as tables: its data, and the formulas of Table 1."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path, PurePosixPath

from fkrepro.files import decode, read_bytes
from fkrepro.results.reader import read_csv
from fkrepro.results.table import Table

FORMULAS = {
    "table1_estimators.md": re.compile(r"\| (.*?) \| (.*) \|"),
    "table1_estimators.tex": re.compile(r"(.*?) & (.*) (?:\\\\|\\tabularnewline\S*)"),
}
"""A row of each form of Table 1, in the layout of any release."""

_LAYOUT = re.compile(r"\\raggedright |\\allowbreak\{\}")
# Releases differ in the LaTeX commands that stand for a font. The Markdown has the user's own.
_SPELLING = re.compile(
    r"\\providecommand\{.*?\}\{.*?\}+|\\(math[a-z]+|boldsymbol|operatorname|text|mbox|d?frac)\b"
)


def read_folder(folder: Path, only: Collection[str] | None = None) -> dict[str, Table]:
    """The tables in ``folder`` by their names within it, or ``only`` some of them."""
    paths = [*sorted(folder.glob("data/*.csv")), *(folder / name for name in FORMULAS)]
    names = {path.relative_to(folder).as_posix(): path for path in paths if path.is_file()}
    return {
        name: _table(name, read_bytes(path), str(path))
        for name, path in names.items()
        if _is_result(name) and (only is None or name in only)
    }


def read_files(files: Mapping[str, bytes]) -> dict[str, Table]:
    """The same, for files that have not been written yet."""
    return {name: _table(name, data, name) for name, data in files.items() if _is_result(name)}


def _is_result(name: str) -> bool:
    """Office programs and macOS leave hidden files beside those that they open."""
    path = PurePosixPath(name)
    return name in FORMULAS or (path.match("data/*.csv") and not path.name.startswith((".", "~")))


def _table(name: str, data: bytes, where: str) -> Table:
    if name not in FORMULAS:
        return read_csv(data, where)
    lines = [_LAYOUT.sub("", " ".join(line.split())) for line in decode(data).splitlines()]
    if name.endswith(".tex"):  # release 0.1.0 left Unicode as it was; the Markdown has those rows
        lines = [_SPELLING.sub("", line) for line in lines if line.isascii()]
    rows = [row.groups() for line in lines if (row := FORMULAS[name].fullmatch(line))]
    return Table(("estimator", "formula"), rows)
