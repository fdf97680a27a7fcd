import csv

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import fkrepro as fk
from fkrepro.results.reader import read_csv
from fkrepro.results.table import Table

HEADER = "drift,estimator,basis_size,samples,trial,rae\n"
FIRST, SECOND = "optimal,été,6,1024,0,0.0078\n", "optimal,été,6,1024,1,inf\n"
CLEAN = HEADER + FIRST + SECOND


def read(content):
    data = content if isinstance(content, bytes) else content.encode()
    return read_csv(data, "r/data/compare.csv", to_draw=True)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace(",6,", ",6.0,"),
        CLEAN.replace("1024", '"1,024"'),
        f"sep=,\r\n{CLEAN}".encode("utf-8-sig"),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ",").encode("utf-16"),
        f",{HEADER}0,{FIRST}1,{SECOND}",
        CLEAN.replace("\n", ",,\r\n") + ",,,,,,,\r\n",
        f"My results\n\n{HEADER.upper()}{SECOND}{FIRST}",
        HEADER.replace("basis_size", "Basis Size") + FIRST + SECOND.replace("é", "e\u0301"),
    ],
)
def test_a_file_that_was_saved_again_reads_the_same(content):
    table = read(content)
    assert table.columns == tuple(HEADER.strip().split(","))
    assert repr(table.rows) == repr([("optimal", "été", 6, 1024, 0, 0.0078), read(CLEAN).rows[1]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.0078", ""), "row 2, column rae: '' is an empty cell"),
        (CLEAN.replace("0.0078", "NaN"), "row 2, column rae: 'NaN' is as good as an empty cell"),
        (CLEAN.replace("inf", "n/a"), "row 3, column rae: 'n/a' is not a number"),
        (CLEAN.replace("inf", "#DIV/0!"), "row 3, column rae: '#DIV/0!'"),
        (CLEAN.replace("inf", '"1,234"'), "row 3, column rae: '1,234'"),
        (f"{HEADER}-,-,count,count,-,ratio\n{FIRST}", "row 2, column basis_size: 'count'"),
        (CLEAN.encode("cp1252"), "row 2, column estimator: .* legacy code page"),
        (CLEAN + CLEAN, "row 5 repeats row 2: drift=optimal estimator=été .* trial=0"),
        (CLEAN + FIRST.replace("été", "b"), "lacks the row drift=optimal estimator=b .* trial=1"),
        (CLEAN[:-8], "row 3 has 4 fields"),
        (CLEAN.replace("rae", "error"), "has no column rae"),
        (HEADER, "no rows"),
        ("", "is empty"),
    ],
)
def test_what_cannot_be_drawn_is_named(content, message):
    with pytest.raises(fk.FkreproError, match=f"r/data/compare.csv.*{message}"):
        read(content)


def test_a_point_groups_thousands_only_where_the_file_shows_it():
    semicolons = CLEAN.replace(",", ";")
    assert read(semicolons.replace(".", ",").replace("1024", "1.000")).levels("samples") == [1000]
    assert read(semicolons.replace("1024", "64.000")).levels("samples") == [64]
    mixed = HEADER + FIRST.replace("1024", "500") + FIRST.replace("1024", "1.000")
    assert read(mixed).levels("samples") == [500, 1000]


@given(st.text(";,\t'\"=+a", min_size=1).map(lambda text: f"a{text}a"))
@example("a;=1+1;")
def test_no_separator_turns_text_into_a_formula(text):
    data = Table(("estimator", "rae"), [(text, 0.5)]).to_csv()
    for separator in ",;\t":
        cells = [
            c for row in csv.reader(data.decode().splitlines(), delimiter=separator) for c in row
        ]
        assert not any(cell.startswith(("=", "+")) for cell in cells)
    assert read_csv(data, "x.csv").rows == [(text, 0.5)]
