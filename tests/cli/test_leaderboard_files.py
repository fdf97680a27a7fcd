"""A leaderboard's files redraw alike after a spreadsheet saved them, and a slip in one is named."""

import csv
import re
import shutil
from pathlib import Path

import pytest
from support import ROOT, contents

import fkrepro as fk
from fkrepro.results.reader import read_csv

pytestmark = pytest.mark.usefixtures("no_pictures")

ERRORS, TRENDS, GAPS, FAILURES = (
    f"data/leaderboard{part}.csv" for part in ("", "_trends", "_gaps", "_failures")
)
SECONDS = "leaderboard_seconds.csv"
DERIVED = ("README.md", "leaderboard_scores.csv", "leaderboard_ranking.csv")


class Picky:
    def targets(self, step):
        if step.x.shape[-1] > 1:
            raise ValueError("a problem, at this step, trial and time, with a value of the drift")
        return step.cost + step.y_next


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    problems = ["shallow", {"name": "cartpole_lqr", "steps": 2, "horizon": 0.04}]
    board = fk.leaderboard(
        {"picky": Picky()},
        problems,
        trials=2,
        workers=1,
        region_paths=20,
        rollouts=2,
        suite={"shallow": {"problem": {"dim": 1, "steps": 2}, "samples": [30], "gap_trials": 1}},
        trends=[{"problem": "shallow", "vary": "steps", "values": [2, 3], "samples": 30}],
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("fkrepro.report.canvas.render", lambda *_: {})
        return board.save(tmp_path_factory.mktemp("board"))


@pytest.fixture
def redraw(cli, original):
    """Saves some files again with ``edit(rows)``, whose first row is the header, and redraws."""

    def run(files, edit, delimiter=","):
        shutil.copytree(original, "r", ignore=shutil.ignore_patterns(*DERIVED))
        for path in (Path("r", file) for file in files):
            rows = edit(list(csv.reader(path.read_text("utf-8").splitlines())))
            with path.open("w", encoding="utf-8", newline="") as file:
                csv.writer(file, delimiter=delimiter).writerows(rows)
        return cli("leaderboard", "redraw=true", "out=r")

    return run


def with_cell(column, text):
    def edit(rows):
        rows[3][rows[0].index(column)] = text
        return rows

    return edit


@pytest.mark.parametrize(
    ("edit", "delimiter"),
    [
        (lambda rows: [[re.sub(r"^(-?\d+)\.", r"\1,", c) for c in row] for row in rows], ";"),
        (lambda rows: [["" if cell == "nan" else cell for cell in row] for row in rows], ","),
        (
            lambda rows: [[cell.upper() for cell in rows[0][::-1]], *(r[::-1] for r in rows[1:])],
            "\t",
        ),
    ],
    ids=["semicolons", "pandas", "columns"],
)
def test_files_that_were_saved_again_give_the_same_page(redraw, cli, original, edit, delimiter):
    status, _, error = redraw([ERRORS, TRENDS, GAPS, FAILURES, SECONDS], edit, delimiter)
    assert status == 0, error
    assert "picky" in Path("r", FAILURES).read_text("utf-8")
    assert [contents("r")[name] for name in DERIVED] == [contents(original)[n] for n in DERIVED]
    assert cli("check", "r", original)[0] == 0


def test_sorted_rows_give_the_same_scores(redraw, original):
    assert redraw([ERRORS, TRENDS], lambda r: [r[0], *sorted(r[1:], key=lambda x: x[-2])])[0] == 0
    new, old = (read_csv(Path(f, DERIVED[1]).read_bytes(), "scores") for f in ("r", original))
    for name, *numbers in old.select(["estimator", "score", "low", "rank"]):
        [found] = new.where(estimator=name).select(["score", "low", "rank"])
        assert list(found) == pytest.approx(numbers, nan_ok=True)


@pytest.mark.parametrize("file", [ERRORS, TRENDS, GAPS, SECONDS])
@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda rows: rows + rows[1:], r"row \d+ repeats row 2: .*problem=shallow"),
        (lambda rows: rows[:3] + rows[4:], "lacks the row .*problem=shallow.* estimator="),
        (lambda rows: [*rows, ["Total", *[""] * (len(rows[0]) - 2), "9"]], r"row \d+, .* empty"),
        (lambda rows: rows[:1], "has a header and no rows"),
        (lambda rows: [row[1:] for row in rows], "has no column"),
    ],
    ids=["doubled", "deleted", "totals", "header", "column"],
)
def test_a_slip_in_any_file_is_named(redraw, file, edit, message):
    status, _, error = redraw([file], edit)
    assert status == 2
    assert re.search(f"{Path(file).name}.*{message}", error), error


@pytest.mark.parametrize(
    ("file", "edit", "message"),
    [
        (ERRORS, with_cell("rae", ""), "estimator=taylor_noiseless .*trial=0: rae is blank"),
        (GAPS, with_cell("gap", ""), "estimator=taylor_reestimate: gap is blank"),
        (GAPS, with_cell("gap", "n/a"), "row 4, column gap: 'n/a' is not a number"),
        (GAPS, with_cell("optimum", ""), "row 4, column optimum: '' is an empty cell"),
        (TRENDS, with_cell("dt", "n/a"), "row 4, column dt: 'n/a' is not a number"),
        (SECONDS, with_cell("seconds", "n/a"), "row 4, column seconds: 'n/a' is not a number"),
        (SECONDS, with_cell("seconds", "0.00"), "row 4, column seconds: '0.00' is no time"),
        (ERRORS, lambda rows: [r for r in rows if "best_fit" not in r], "lacks .*=best_fit"),
        (FAILURES, lambda rows: rows[:1], "has a header and no rows"),
        (FAILURES, lambda rows: [*rows, ["shallow", "who", "?"]], "estimator=who: .* no entrant"),
    ],
)
def test_a_number_or_a_name_that_would_mislead_is_refused(redraw, file, edit, message):
    status, _, error = redraw([file], edit)
    assert status == 2
    assert re.search(f"{Path(file).name}.*{message}", error), error


def test_the_edition_is_never_guessed(cli, original):
    shutil.copytree(original, "r", ignore=shutil.ignore_patterns("provenance.json"))
    before = contents("r", but=())
    status, _, error = cli("leaderboard", "redraw=true", "out=r")
    assert status == 2
    assert re.search("provenance.json is missing.*edition is unknown", error)
    assert contents("r", but=()) == before


def test_a_leaderboard_of_release_0_2_is_drawn_as_edition_1(cli):
    shutil.copytree(ROOT / "tests/released/0.2.0/leaderboard", "r")
    assert cli("leaderboard", "redraw=true", "out=r")[0] == 0
    assert "edition 1" in Path("r/README.md").read_text("utf-8").lower()
