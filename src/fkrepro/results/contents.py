"""Finds the results among a folder's files, which are data/*.csv and Table 1, and reads them."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path, PurePosixPath

from fkrepro.files import decode, read_bytes
from fkrepro.results import compat
from fkrepro.results.reader import read_csv
from fkrepro.results.table import Table

FORMULA_ROWS = {
    "table1_estimators.md": re.compile(r"\| (.*?) \| (.*) \|"),
    "table1_estimators.tex": re.compile(r"(.*?) & (.*) (?:\\\\|\\tabularnewline\S*)"),
}
"""The files of Table 1, each with the pattern of a row: an estimator, and then its formula."""

_LATEX_LINE_BREAK_HINTS = re.compile(r"\\raggedright |\\allowbreak\{\}")


def read_folder(folder: Path, only: Collection[str] | None = None) -> dict[str, Table]:
    """Read the files in ``folder`` that `check` compares, and return a table for each.

    Those are data/*.csv and the paper's Table 1. The keys are paths within the folder, such as
    ``data/fig2.csv``. If ``only`` is given, just the files that it lists are read.
    """
    data_files = sorted(folder.glob("data/*.csv"))
    formula_files = [folder / name for name in FORMULA_ROWS]
    tables = {}
    for path in data_files + formula_files:
        name = path.relative_to(folder).as_posix()
        is_wanted = only is None or name in only
        if is_wanted and path.is_file() and _is_result(name):
            tables[name] = _read_result(name, read_bytes(path), shown_as=str(path))
    return tables


def read_files(files: Mapping[str, bytes]) -> dict[str, Table]:
    """Return a table for each of the ``files`` that `check` compares, and ignore the others.

    ``files`` holds contents by their paths within a result folder, such as ``data/fig2.csv``.
    """
    return {
        name: _read_result(name, data, shown_as=name)
        for name, data in files.items()
        if _is_result(name)
    }


def _is_result(name: str) -> bool:
    """Return whether the file of this name within a result folder is one that `check` compares."""
    if name in FORMULA_ROWS:
        return True
    path = PurePosixPath(name)
    # Office programs and macOS leave hidden files beside those that they open.
    return path.match("data/*.csv") and not path.name.startswith((".", "~"))


def _read_result(name: str, data: bytes, *, shown_as: str) -> Table:
    """Return the table in the result file ``name``, which errors call ``shown_as``.

    A result is a CSV file, or the paper's Table 1 in Markdown or LaTeX. The latter is read as the
    columns ``estimator`` and ``formula``, without its spacing.
    """
    is_table_1 = name in FORMULA_ROWS
    if not is_table_1:
        return read_csv(data, shown_as)
    lines = [" ".join(line.split()) for line in decode(data).splitlines()]
    lines = [_LATEX_LINE_BREAK_HINTS.sub("", line) for line in lines]
    if name.endswith(".tex"):
        lines = compat.latex_common_to_all_releases(lines)
    row_pattern = FORMULA_ROWS[name]
    matches = [row_pattern.fullmatch(line) for line in lines]
    return Table(("estimator", "formula"), [match.groups() for match in matches if match])
