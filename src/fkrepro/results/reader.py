"""Reads a result file as we wrote it, or as a spreadsheet, pandas or Windows saved it again."""

import csv
import io
import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any
from unicodedata import normalize

from fkrepro.errors import FkreproError
from fkrepro.files import UNREADABLE, decode
from fkrepro.results import columns
from fkrepro.results.columns import Layout, layout_of
from fkrepro.results.table import RECOMPUTE, Table, unescaped

_KNOWN = columns.LABELS.union(columns.TEXT, *(each.columns for each in columns.LAYOUTS.values()))
_LINES_ABOVE = 20  # a title or comments may stand above the header
_DELIMITERS = ",;\t|"
_ROW_NUMBERS = re.compile(r"|Unnamed: \d+(\.\d+)?")  # what pandas and R call their index
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,.'’ \xa0\u202f])\d{3}(\1\d{3})*")
_DECIMAL_COMMA = re.compile(r"(0,\d+|\d+,\d{4,})([eE].\d+)?")  # which cannot group thousands
REMEDY = "Correct it, or compute the file again."

_Record = tuple[int, list[str]]
"""A row's number, as a spreadsheet shows it, and its cells."""


def read_csv(data: bytes, name: str, *, to_draw: bool = False) -> Table:
    """The table in ``data``, or an error that gives the file's ``name``, the row and the cell.

    With ``to_draw``, also refuse a table whose picture would mislead, because a row is repeated or
    missing or a number is blank, and undo any sorting of its rows.
    """
    layout = layout_of(name)
    delimiter, records = _records(decode(data), name)
    header, records = _header(records, name)
    if to_draw:
        _require_columns(header, len(records), name)
    _drop_thousands_points(header, [cells for _, cells in records])
    read = partial(_cell, layout=layout, decimal_comma=delimiter == ";", to_draw=to_draw)
    table = Table(tuple(header.values()), [_row(header, record, name, read) for record in records])
    if not to_draw or layout.may_repeat:
        return table
    _require_each_row_once(table, [number for number, _ in records], name)
    return _in_order(table, layout.needed)


def _records(text: str, name: str) -> tuple[str, list[_Record]]:
    text = text.replace("\ufeff", "").rstrip("\x1a\0")  # joined files keep their marks
    lines = text.strip().splitlines()[:_LINES_ABOVE] or [""]
    declared = re.match(r'"?sep=(.)"?\W*$', lines[0], flags=re.IGNORECASE)
    delimiter = declared[1] if declared else _delimiter(lines)
    first: dict[str, str] = {}

    def spelling(cell: str) -> str:
        """macOS may store é as two characters. A name keeps the form that it first had."""
        return cell if cell.isascii() else first.setdefault(normalize("NFC", cell), cell)

    try:
        reader = csv.reader(
            io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True
        )
        stripped = ([spelling(cell.strip()) for cell in cells] for cells in reader)
        records = [record for record in enumerate(stripped, start=1) if any(record[1])]
    except (ValueError, csv.Error):
        records = []
    records = records[1:] if declared else records
    if not records or "\0" in text:
        raise FkreproError(f"{name} is empty or is not CSV. Save it as CSV, or compute it again.")
    return delimiter, records


def _delimiter(lines: list[str]) -> str:
    """The one that sets our columns' names apart. A text below them may hold those words too."""

    def known(line: str, mark: str) -> int:
        return len(_KNOWN & {cell.strip(' \t"').lower() for cell in line.split(mark)})

    heading = max(lines, key=lambda line: max(known(line, mark) for mark in _DELIMITERS))
    return max(_DELIMITERS, key=lambda mark: (known(heading, mark), heading.count(mark)))


def _header(records: list[_Record], name: str) -> tuple[dict[int, str], list[_Record]]:
    """The name of each used position, and the records below the header, less its repeats."""
    known = [len(_KNOWN & {cell.lower() for cell in cells}) for _, cells in records[:_LINES_ABOVE]]
    start = known.index(max(known))
    cells = records[start][1]
    body = [record for record in records[start + 1 :] if record[1] != cells]
    lowered = [cell.lower().replace(" ", "_") for cell in cells]
    header = {
        position: lower if lower in _KNOWN or Layout().is_number(lower) else cell
        for position, (cell, lower) in enumerate(zip(cells, lowered, strict=True))
        if not _ROW_NUMBERS.fullmatch(cell)
    }
    names = list(header.values())
    if repeated := [column for column in names if names.count(column) > 1]:
        raise FkreproError(f"{name} has the column {repeated[0]} twice. Keep one.")
    for number, row in body:
        if len(row) <= max(header, default=0) or any(row[len(cells) :]):
            raise FkreproError(
                f"{name} is damaged: row {number} has {len(row)} fields and the header has "
                f"{len(cells)}. It starts with {row[0][:40]!r}. {REMEDY}"
            )
    return header, body


def _drop_thousands_points(header: dict[int, str], rows: list[list[str]]) -> None:
    """A size of 1.000 is a thousand beside decimal commas, or beside a size that has no point."""
    has_commas = any(_DECIMAL_COMMA.fullmatch(cell) for row in rows for cell in row)
    for k in (k for k, column in header.items() if column in columns.SIZES):
        if has_commas or any(row[k].isdecimal() for row in rows):
            for row in (row for row in rows if _GROUPED.fullmatch(row[k])):
                row[k] = row[k].replace(".", "")


def _row(
    header: dict[int, str], record: _Record, name: str, read: Callable[[str, str], Any]
) -> tuple[Any, ...]:
    number, cells = record
    row = []
    for position, column in header.items():
        try:
            row.append(read(cells[position], column))
        except ValueError as fault:
            where = f"{name}, row {number}, column {column}"
            raise FkreproError(f"{where}: {cells[position]!r} {fault}") from None
    return tuple(row)


def _cell(
    cell: str, column: str, *, layout: Layout, decimal_comma: bool, to_draw: bool
) -> int | float | str:
    if UNREADABLE in cell:
        raise ValueError("is in a legacy code page, and so ambiguous. Save the file as CSV UTF-8.")
    is_number = layout.is_number(column)
    is_needed = (is_number or column in columns.NAMES) and column not in layout.may_be_nan
    if not cell and to_draw and is_needed:
        raise ValueError(f"is an empty cell. {REMEDY}")
    if column in columns.TEXT:
        return unescaped(cell)
    whole = column in columns.LABELS
    number = _number(cell, decimal_comma, whole) if cell else math.nan  # pandas leaves NaN blank
    if number is None and is_number:
        raise ValueError(f"is not a number, or not clearly one. {REMEDY}")
    if number is None:
        return unescaped(cell)
    if whole and isinstance(number, float) and number.is_integer():
        return int(number)
    if whole and isinstance(number, float) and is_number and cell:
        raise ValueError(f"is not a whole number. {REMEDY}")
    if column in columns.ERRORS and number < 0:
        raise ValueError(f"is negative, which no error can be. {REMEDY}")
    if column == "seconds" and is_number and number <= 0:
        raise ValueError(f"is no time that a pass can take. {REMEDY}")
    return number


def _number(cell: str, decimal_comma: bool, whole: bool) -> int | float | None:
    if cell.isdecimal() and len(cell) < 19:
        return int(cell)
    cell = cell.removeprefix("'").replace("\N{MINUS SIGN}", "-").replace("∞", "inf")
    if grouped := _GROUPED.fullmatch(cell):
        if whole and not (grouped[1] in ",." and cell.endswith("000") and len(cell) < 8):
            return int(cell.replace(grouped[1], ""))
        if grouped[1] == "," and not decimal_comma:
            return int(cell.replace(",", "")) if whole else None  # 1,234 could be 1.234
    try:
        return None if "_" in cell else float(cell.replace(",", "."))
    except ValueError:
        return None


def _require_columns(header: dict[int, str], rows: int, name: str) -> None:
    layout = layout_of(name)
    if missing := [column for column in layout.needed if column not in header.values()]:
        raise FkreproError(f"{name} has no column {missing[0]}. {REMEDY}")
    if not rows and not layout.may_be_empty:
        raise FkreproError(f"{name} has a header and no rows. {RECOMPUTE}")


def _require_each_row_once(table: Table, numbers: list[int], name: str) -> None:
    """Each cell of a study, such as an estimator at a sample count, has the same trials."""
    crossed = layout_of(name).crossed
    labels = [column for column in table.columns if column in {*columns.LABELS, "dt"}]
    labels.sort(key=lambda column: column in crossed)
    seen: dict[tuple[Any, ...], int] = {}
    for key, number in zip(table.select(labels), numbers, strict=True):
        if seen.setdefault(key, number) != number:
            raise FkreproError(
                f"{name}, row {number} repeats row {seen[key]}: {describe_row(labels, key)}. "
                "If the file joins two runs, keep one, or give their trials different numbers."
            )
    split = len(labels) - len(crossed)
    for _, study in table.groups("study"):  # each has its own number of trials
        cells = dict.fromkeys(study.select(labels[:split]))
        counts = dict.fromkeys(study.select(labels[split:]))
        for key in (cell + count for cell in cells for count in counts):
            if key not in seen:
                raise FkreproError(f"{name} lacks the row {describe_row(labels, key)}. {REMEDY}")


def _in_order(table: Table, usual: Sequence[str]) -> Table:
    """Lines are drawn from row to row. Names, and sizes in an untouched file, keep their order."""
    labels = [column for column in table.columns if column in columns.LABELS]
    if "basis" not in labels:
        labels.sort(key=lambda column: usual.index(column) if column in usual else -1)
    labels.sort(key=lambda column: column != "steps" or column in usual)  # a block for each grid

    def ordered(ascending: frozenset[str]) -> list[tuple[Any, ...]]:
        first: dict[tuple[Any, ...], int] = {}
        keys = [
            [
                key[k] if column in ascending else first.setdefault(key[: k + 1], len(first))
                for k, column in enumerate(labels)
            ]
            for key in table.select(labels)
        ]
        return [table.rows[k] for k in sorted(range(len(keys)), key=keys.__getitem__)]

    if not usual or ordered(columns.COUNTERS) == table.rows:
        return table
    return Table(table.columns, ordered(columns.COUNTERS | columns.SIZES))


def describe_row(labels: Sequence[str], key: Sequence[Any]) -> str:
    """A row as its labels, such as ``drift=optimal trial=0``."""
    return " ".join(f"{column}={value}" for column, value in zip(labels, key, strict=True))
