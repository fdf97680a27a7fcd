"""Reads a result file as we wrote it, or as a spreadsheet, pandas or Windows saved it again.

A record is one row of the file, still as text. A layout says which columns a file of that name has.
Labels are the columns that identify a row, such as the estimator and the trial.
"""

import csv
import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from unicodedata import normalize

from fkrepro.errors import FkreproError
from fkrepro.files import UNREADABLE, decode
from fkrepro.results import columns
from fkrepro.results.columns import Layout, layout_of
from fkrepro.results.table import RECOMPUTE, Cell, Table, unescaped

REMEDY = "Correct it, or compute the file again."

_KNOWN_COLUMNS = (
    columns.LABELS
    | columns.TEXT
    | {column for layout in columns.LAYOUTS.values() for column in layout.columns}
)

# A title or comments may stand above the header, so we look for it in so many lines.
_LINES_SEARCHED = 20

_DELIMITERS = ",;\t|"

# Excel takes a first line such as "sep=;" to name the delimiter.
_DECLARED_DELIMITER = re.compile(r'"?sep=(?P<delimiter>.)"?\W*$', flags=re.IGNORECASE)

# What pandas and R call the column of row numbers that they add.
_INDEX_COLUMN = re.compile(r"|Unnamed: \d+(\.\d+)?")

# Digits in groups of three, such as 1,234 or 1 234 567.
_GROUPED_DIGITS = re.compile(r"[-+]?[1-9]\d{0,2}(?P<separator>[,.'’ \xa0\u202f])\d{3}(\1\d{3})*")

# A number whose comma cannot be a separator of thousands.
_DECIMAL_COMMA = re.compile(r"(0,\d+|\d+,\d{4,})([eE].\d+)?")

# A whole number with more digits may not fit into NumPy's integers, and is read as a float.
_MOST_INTEGER_DIGITS = 18


@dataclass(frozen=True)
class _Record:
    """One row of a file as text, with its ``number`` as a spreadsheet shows it."""

    number: int
    cells: list[str]


def read_csv(data: bytes, name: str, *, to_draw: bool = False) -> Table:
    """Parse the CSV file whose content is ``data``, and return its table.

    ``name`` is the file's name, which tells us what columns to expect. An error gives that name,
    with the row and the column at fault.

    With ``to_draw``, we also refuse a table whose picture would mislead, because a row is repeated
    or missing or a number is blank. And if the user has sorted the rows, we restore their order.
    """
    layout = layout_of(name)
    delimiter, records = _split_into_records(decode(data), name)
    header, body = _header_and_body(records, name)
    if to_draw:
        _require_columns_and_rows(header, body, name)
    _drop_thousands_points(header, body)
    decimal_comma = delimiter == ";"  # spreadsheets use a semicolon where the comma is in numbers
    parser = _RowParser(file=name, layout=layout, decimal_comma=decimal_comma, to_draw=to_draw)
    table = Table(tuple(header.values()), [parser.parse(record, header) for record in body])
    if not to_draw or layout.may_repeat:  # both steps below need labels that identify each row
        return table
    _require_each_row_once(table, [record.number for record in body], name)
    return _in_written_order(table, layout.needed)


def describe_row(labels: Sequence[str], key: Sequence[Cell]) -> str:
    """Return the columns ``labels`` with a row's values in them, as ``drift=optimal trial=0``."""
    return " ".join(f"{column}={value}" for column, value in zip(labels, key, strict=True))


def _split_into_records(text: str, name: str) -> tuple[str, list[_Record]]:
    """Return the delimiter of the CSV ``text``, and its rows that are not blank.

    Raise an error with the file's ``name`` if it is empty or is not CSV.
    """
    # Files that were joined keep their byte order marks, and DOS may end one with Ctrl-Z or NULs.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    first_lines = text.strip().splitlines()[:_LINES_SEARCHED] or [""]
    declared = _DECLARED_DELIMITER.match(first_lines[0])
    delimiter = declared["delimiter"] if declared else _likeliest_delimiter(first_lines)
    try:
        records = _filled_records(text, delimiter)
    except (ValueError, csv.Error):
        records = []  # which is refused below
    if declared:  # by a first line such as "sep=;", which is no row
        records = records[1:]
    is_binary = "\0" in text
    if not records or is_binary:
        raise FkreproError(f"{name} is empty or is not CSV. Save it as CSV, or compute it again.")
    return delimiter, records


def _filled_records(text: str, delimiter: str) -> list[_Record]:
    """Return the rows of the CSV ``text`` that are not blank, with their cells stripped.

    Unicode can spell é as one character or, as macOS may, as two. Cells that differ only in that
    way all get the spelling of the first of them, so that they compare equal.
    """
    first_spellings: dict[str, str] = {}
    records = []
    rows = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    for number, row in enumerate(rows, start=1):
        cells = [cell.strip() for cell in row]
        for position, cell in enumerate(cells):
            if not cell.isascii():
                cells[position] = first_spellings.setdefault(normalize("NFC", cell), cell)
        if any(cells):
            records.append(_Record(number, cells))
    return records


def _likeliest_delimiter(lines: list[str]) -> str:
    """Return the delimiter that splits the header among ``lines`` into the most known columns.

    The header is the line with the most such names. A tie goes to the more frequent delimiter.
    """
    known_counts = [max(_count_known(line, mark) for mark in _DELIMITERS) for line in lines]
    header = lines[known_counts.index(max(known_counts))]
    return max(_DELIMITERS, key=lambda mark: (_count_known(header, mark), header.count(mark)))


def _count_known(line: str, delimiter: str) -> int:
    """Split ``line`` at ``delimiter``, and count the parts that are names of our columns."""
    names = {cell.strip(' \t"').lower() for cell in line.split(delimiter)}
    return len(names & _KNOWN_COLUMNS)


def _header_and_body(records: list[_Record], name: str) -> tuple[dict[int, str], list[_Record]]:
    """Split a file's ``records`` into its column names, by position, and its rows of data.

    The header is the first record with the most names of our columns. Where files were joined it
    occurs again, and those repeats are dropped. So is the column of row numbers that pandas and R
    add. Raise if a name occurs twice, or if a row has too few or too many cells.
    """
    known_counts = [
        len({cell.lower() for cell in record.cells} & _KNOWN_COLUMNS)
        for record in records[:_LINES_SEARCHED]
    ]
    start = known_counts.index(max(known_counts))
    headings = records[start].cells
    header = {
        position: _column_name(heading)
        for position, heading in enumerate(headings)
        if not _INDEX_COLUMN.fullmatch(heading)
    }
    names = list(header.values())
    for column in names:
        if names.count(column) > 1:
            raise FkreproError(f"{name} has the column {column} twice. Keep one.")

    body = [record for record in records[start + 1 :] if record.cells != headings]
    for record in body:
        last_position = max(header, default=0)
        is_short = len(record.cells) <= last_position
        has_extra_cells = any(record.cells[len(headings) :])
        if is_short or has_extra_cells:
            raise FkreproError(
                f"{name} is damaged: row {record.number} has {len(record.cells)} fields and the "
                f"header has {len(headings)}. It starts with {record.cells[0][:40]!r}. {REMEDY}"
            )
    return header, body


def _column_name(heading: str) -> str:
    """Return our name for a heading such as ``Basis Size``. An unknown heading stays as it is."""
    name = heading.lower().replace(" ", "_")
    # The empty layout knows only the numeric columns that any file may have, such as x1 or cost.
    is_common_column = Layout().is_number(name)
    is_ours = name in _KNOWN_COLUMNS or is_common_column
    return name if is_ours else heading


def _drop_thousands_points(header: dict[int, str], body: list[_Record]) -> None:
    """Rewrite "1.000" as "1000" within ``body``, in columns of whole sizes such as ``samples``.

    "1.000" could also be 1, shown with three decimals. So a column is rewritten only if the file
    writes decimals with a comma, or if another cell of the column has no point.
    """
    rows = [record.cells for record in body]
    has_decimal_commas = any(_DECIMAL_COMMA.fullmatch(cell) for row in rows for cell in row)
    size_positions = [position for position, column in header.items() if column in columns.SIZES]
    for position in size_positions:
        has_size_without_point = any(row[position].isdecimal() for row in rows)
        if has_decimal_commas or has_size_without_point:
            for row in rows:
                if _GROUPED_DIGITS.fullmatch(row[position]):
                    row[position] = row[position].replace(".", "")


@dataclass(frozen=True)
class _RowParser:
    """Turns the records of one file into rows of text and numbers.

    Attributes:
        file: The file's name, for errors.
        layout: What the file's columns hold.
        decimal_comma: Whether a comma in a number is always its decimal mark.
        to_draw: Whether to refuse a blank cell, or an error of NaN, that a picture would need.
    """

    file: str
    layout: Layout
    decimal_comma: bool
    to_draw: bool

    def parse(self, record: _Record, header: dict[int, str]) -> tuple[Cell, ...]:
        """Return the values in ``record``, or raise an error that names the cell at fault."""
        row = []
        for position, column in header.items():
            cell = record.cells[position]
            try:
                row.append(self._value(cell, column))
            except ValueError as fault:
                place = f"{self.file}, row {record.number}, column {column}"
                raise FkreproError(f"{place}: {cell!r} {fault}") from None
        return tuple(row)

    def _value(self, cell: str, column: str) -> int | float | str:
        """Return the number or text in a ``cell`` of ``column``, or raise a `ValueError`.

        The error's message says what is wrong, and `parse` puts the cell's place before it. A blank
        number is NaN. But if the table is read ``to_draw`` a picture, a blank number or name is
        refused, except in a column that may hold NaN.
        """
        if UNREADABLE in cell:  # `decode` puts this mark in place of bytes that it cannot read
            raise ValueError(
                "is in a legacy code page, and so ambiguous. Save the file as CSV UTF-8."
            )
        is_needed = self.layout.is_number(column) or column in columns.NAMES
        must_be_filled = self.to_draw and is_needed and column not in self.layout.may_be_nan
        if must_be_filled and not cell:
            raise ValueError(f"is an empty cell. {REMEDY}")
        if column in columns.TEXT:
            return unescaped(cell)
        if not cell:
            return math.nan  # which pandas writes as a blank
        return self._number_or_text(cell, column)

    def _number_or_text(self, cell: str, column: str) -> int | float | str:
        """Return the number in ``cell``, or its text if it has none and ``column`` may hold text.

        Raise a `ValueError` for a value that cannot be right in that column.
        """
        must_be_number = self.layout.is_number(column)
        # A number that identifies a row, such as that of the samples or the trial, is whole.
        is_count = column in columns.LABELS
        number = _number(cell, decimal_comma=self.decimal_comma, is_count=is_count)
        if number is None:
            if must_be_number:
                raise ValueError(f"is not a number, or not clearly one. {REMEDY}")
            return unescaped(cell)
        if is_count and isinstance(number, float):
            if number.is_integer():
                return int(number)
            if must_be_number:
                raise ValueError(f"is not a whole number. {REMEDY}")
        is_error_measure = column in columns.MEASURE_NAMES
        must_be_drawn = self.to_draw and is_error_measure and column not in self.layout.may_be_nan
        if must_be_drawn and math.isnan(number):
            raise ValueError(f"is as good as an empty cell. {REMEDY}")
        if column in columns.ERRORS and number < 0:
            raise ValueError(f"is negative, which no error can be. {REMEDY}")
        if column == "seconds" and must_be_number and number <= 0:
            raise ValueError(f"is no time that a pass can take. {REMEDY}")
        return number


def _number(cell: str, *, decimal_comma: bool, is_count: bool) -> int | float | None:
    """Return the number that a spreadsheet wrote in ``cell``, or ``None`` if it is not clear.

    The decimal mark may be a point or a comma. With ``decimal_comma``, a comma is known to be that
    mark. With ``is_count``, the number is known to be whole, and only then may it have separators
    between its thousands.
    """
    if cell.isdecimal() and len(cell) <= _MOST_INTEGER_DIGITS:
        return int(cell)
    cell = cell.removeprefix("'")  # with which a spreadsheet marks a cell as text
    cell = cell.replace("\N{MINUS SIGN}", "-").replace("∞", "inf")
    if grouped := _GROUPED_DIGITS.fullmatch(cell):  # such as 1,234 or 1 234 567
        separator = grouped["separator"]
        # We write a decimal point ourselves, so a point can always be the decimal mark.
        may_be_decimal_mark = separator == "." or (separator == "," and decimal_comma)
        # The count 64.000 is then 64 with three decimals. But 64.001 is whole only as 64001.
        has_zero_decimals = (
            may_be_decimal_mark and cell.count(separator) == 1 and cell.endswith("000")
        )
        if is_count and not has_zero_decimals:
            return int(cell.replace(separator, ""))
        if not may_be_decimal_mark:
            return None  # 1,234 may mean 1234 or 1.234
    if "_" in cell:  # Python would read 1_000 as a number
        return None
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None


def _require_columns_and_rows(header: dict[int, str], body: list[_Record], name: str) -> None:
    """Raise if the file ``name`` lacks a column that it needs, or is empty and may not be."""
    layout = layout_of(name)
    for column in layout.needed:
        if column not in header.values():
            raise FkreproError(f"{name} has no column {column}. {REMEDY}")
    if not body and not layout.may_be_empty:
        raise FkreproError(f"{name} has a header and no rows. {RECOMPUTE}")


def _require_each_row_once(table: Table, row_numbers: list[int], name: str) -> None:
    """Raise if the table of the file ``name`` has a row twice, or lacks one.

    A row is identified by its labels, such as its estimator, sample count and trial. The file's
    layout says which labels are ``crossed``, such as the trial. Each case in the file, which is a
    combination of the other labels, needs a row for every combination of the crossed ones.
    ``row_numbers`` are the rows' places in the file, for the message.
    """
    present = [column for column in table.columns if column in columns.LABELS or column == "dt"]
    crossed = layout_of(name).crossed
    has_several_time_grids = "reference_steps" in table.columns
    if has_several_time_grids:  # an order of convergence is fitted to a curve with no point missing
        crossed += ("drift", "estimator", "samples", "steps")
    case_labels = [column for column in present if column not in crossed]
    crossed_labels = [column for column in present if column in crossed]
    labels = case_labels + crossed_labels

    first_rows: dict[tuple[Cell, ...], int] = {}
    for key, number in zip(table.select(labels), row_numbers, strict=True):
        if key in first_rows:
            raise FkreproError(
                f"{name}, row {number} repeats row {first_rows[key]}: {describe_row(labels, key)}. "
                "If the file joins two runs, keep one, or give their trials different numbers."
            )
        first_rows[key] = number

    # The leaderboard keeps several studies in one file, and each has its own number of trials.
    for _, study in table.groups("study"):
        cases = dict.fromkeys(study.select(case_labels))
        combinations = list(product(*map(study.levels, crossed_labels)))
        for case in cases:
            for combination in combinations:
                key = case + combination
                if key not in first_rows:
                    row = describe_row(labels, key)
                    raise FkreproError(f"{name} lacks the row {row}. {REMEDY}")


def _in_written_order(table: Table, usual_columns: Sequence[str]) -> Table:
    """Return ``table`` in the order in which we write rows, in case the user has sorted them.

    The order matters because a picture draws lines from row to row. We write rows in nested loops
    over the columns that identify them. ``usual_columns`` are those that such a file always has,
    from the outermost loop to the innermost.

    A table that is still in such an order is returned as it is. In any other, counters (trial,
    step) and sizes (samples, degree) are put in rising order, and names in their order of
    appearance.
    """
    if not usual_columns:  # we do not know the loops of such a file
        return table
    labels = [column for column in table.columns if column in columns.LABELS]
    # We put ``labels`` in the order of the loops. A file that compares several bases has its
    # columns in that order already. In any other, labels beyond the usual ones are outermost.
    if "basis" not in labels:
        added_labels = [column for column in labels if column not in usual_columns]
        labels = added_labels + [column for column in usual_columns if column in labels]
    # Where a study adds the column of steps, each time grid has its own block of rows.
    if "steps" in labels and "steps" not in usual_columns:
        labels.remove("steps")
        labels.insert(0, "steps")
    # A run may list its sizes in any order, so only the counters must rise in this test.
    is_as_written = _nested_rows(table, labels, ascending=columns.COUNTERS) == table.rows
    if is_as_written:
        return table
    rows = _nested_rows(table, labels, ascending=columns.COUNTERS | columns.SIZES)
    return Table(table.columns, rows)


def _nested_rows(
    table: Table, labels: list[str], *, ascending: frozenset[str]
) -> list[tuple[Cell, ...]]:
    """Return the rows in the order of nested loops over ``labels``, the first of them outermost.

    A label in ``ascending`` runs through its values in rising order, and any other in their order
    of appearance within the enclosing loops.
    """
    # A key is a label's value together with those of the outer labels. The first seen gets 0.
    rank_of_appearance: dict[tuple[Cell, ...], int] = {}
    sort_keys = []
    for values in table.select(labels):
        sort_key = []
        for depth, column in enumerate(labels):
            if column in ascending:
                sort_key.append(values[depth])
            else:
                with_outer_values = values[: depth + 1]
                if with_outer_values not in rank_of_appearance:
                    rank_of_appearance[with_outer_values] = len(rank_of_appearance)
                sort_key.append(rank_of_appearance[with_outer_values])
        sort_keys.append(sort_key)
    order = sorted(range(len(table.rows)), key=lambda index: sort_keys[index])
    return [table.rows[index] for index in order]
