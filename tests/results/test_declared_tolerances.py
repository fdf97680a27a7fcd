"""`check` holds each model to the tolerance that the reference folder has on record for it."""

import csv
import json
import shutil
from pathlib import Path

import pytest
from sklearn.linear_model import LinearRegression
from support import ROOT, SMALL, random_lq, rows

import fkrepro as fk
from fkrepro.testing import check_basis, check_estimator

pytestmark = pytest.mark.usefixtures("no_pictures")
QUICK = {"samples": 40, "trials": 1, "workers": 1, "region_paths": 30, "drifts": ["optimal"]}
PLUGIN = """\
import fkrepro as fk

class Loose:
    check_tolerance = 0.2

    def targets(self, step):
        return 1.1 * step.cost + step.expected_value(step.x + step.policy_drift)

@fk.hookimpl
def fkrepro_estimators():
    return {"loose": Loose}
"""


class Plain:
    tolerance = 0.5  # a user's own setting, which means nothing to check

    def targets(self, step):
        return step.cost + step.y_next


def declaring(tolerance, model=None):
    model = Plain() if model is None else model
    model.check_tolerance = tolerance
    return model


def save(folder, estimators, **options):
    fk.compare(random_lq(0, 2, steps=3), estimators, **QUICK, **options).save(folder)


@pytest.fixture
def passes(cli):
    """Whether `check` passes once the RAE of the rows with these labels has grown by ``share``."""

    def run(share, *flags, file="compare", **labels):
        shutil.copytree("old", "new", dirs_exist_ok=True)
        table = rows(f"old/data/{file}.csv")
        chosen = [row for row in table if labels.items() <= row.items()]
        assert chosen
        for row in chosen:
            row["rae"] = float(row["rae"]) * (1 + share)
        with Path(f"new/data/{file}.csv").open("w", encoding="utf-8", newline="") as out:
            writer = csv.DictWriter(out, list(table[0]))
            writer.writeheader()
            writer.writerows(table)
        status, _, error = cli("check", "new", "old", *flags)
        assert status in (0, 1), error
        return status == 0

    return run


def test_each_estimator_gets_what_it_declares_whatever_its_name(passes):
    network = fk.make_estimator("network", targets="em_noisy")
    save("old", {"a": declaring(0.02), "strict": declaring(0), "network": Plain(), "b": network})
    assert passes(0.012, estimator="a")
    assert not passes(0.03, estimator="a")
    assert not passes(1e-5, estimator="strict")
    assert passes(1e-5, estimator="network")
    assert not passes(0.012, estimator="network")
    assert passes(0.04, estimator="b")
    assert not passes(0.06, estimator="b")


def test_a_regressor_declares_for_its_own_rows_and_the_larger_tolerance_holds(passes):
    bases = {"line": declaring(0.1, LinearRegression()), "polynomial": "chebyshev"}
    save("old", {"a": declaring(0.02), "b": Plain()}, bases=bases)
    assert passes(0.08, basis="line")
    assert not passes(0.08, basis="polynomial", estimator="a")
    assert not passes(0.012, basis="polynomial", estimator="b")


def test_the_new_folder_cannot_widen_its_own_tolerance(cli):
    class Shifted(Plain):
        check_tolerance = 0.9

        def targets(self, step):
            return super().targets(step) * 1.01

    save("plain", {"a": Plain()})
    save("shifted", {"a": Shifted()})
    assert cli("check", "shifted", "plain")[0] == 1
    assert cli("check", "plain", "shifted")[0] == 0


def test_the_flag_takes_the_place_of_every_tolerance(passes, cli):
    save("old", {"a": declaring(0.2), "b": Plain()})
    assert passes(0.04, "--tolerance", "0.05")
    assert not passes(0.1, "--tolerance=0.05", estimator="a")
    status, _, error = cli("check", "new", "old", "--tolerance", "5")
    assert status == 2
    assert "0.05 for 5%" in error


def test_a_command_stores_it_and_neither_a_redraw_nor_another_run_loses_it(passes, cli):
    Path("mine.py").write_text(PLUGIN, encoding="utf-8")
    assert cli("compare", *SMALL, "plugins=[mine.py]", "estimators=[loose]", "out=old")[0] == 0
    assert cli("compare", *SMALL, "redraw=true", "out=old")[0] == 0
    assert cli("table1", "out=old")[0] == 0
    assert passes(0.15, estimator="loose")
    assert not passes(0.3, estimator="loose")


def test_a_leaderboard_stores_it_for_its_own_estimators_and_the_users(cli):
    short = {"short": fk.make_problem("cartpole_lqr", steps=2, horizon=0.04)}
    fk.leaderboard({"mine": declaring(0.2)}, short, trials=1, workers=1).save("old")
    record = json.loads(Path("old/provenance.json").read_text(encoding="utf-8"))
    declared = record["check_tolerances"]["estimator"]
    assert declared["mine"] == 0.2
    assert declared["network"] == 0.05
    assert "em_noisy" not in declared


def test_a_folder_of_an_earlier_release_gives_network_its_tolerance_by_name(passes):
    shutil.copytree(ROOT / "tests/released/0.4.0/leaderboard", "old")
    assert passes(0.04, file="leaderboard", estimator="network")
    assert not passes(0.06, file="leaderboard", estimator="network")
    assert not passes(0.04, file="leaderboard", estimator="em_noisy")


@pytest.mark.parametrize("tolerance", [5, -0.1, float("nan"), "0.05", True])
def test_a_bad_declaration_is_refused_before_any_work(tolerance):
    class Untouched:
        check_tolerance = tolerance

        def targets(self, step):
            pytest.fail("It was called.")

    with pytest.raises(fk.FkreproError, match=r"Untouched.check_tolerance=.* 0.05 for 5%"):
        save("old", [Untouched()])
    with pytest.raises(fk.FkreproError, match="check_tolerance"):
        fk.leaderboard([Untouched()], workers=1)
    with pytest.raises(AssertionError, match="check_tolerance"):
        check_estimator(Untouched())
    with pytest.raises(AssertionError, match="check_tolerance"):
        check_basis(declaring(tolerance, LinearRegression()))


def test_a_method_of_that_name_declares_nothing(passes):
    save("old", {"a": declaring(abs)})
    assert not passes(0.012, estimator="a")


@pytest.mark.parametrize("stored", [0.05, {"estimator": {"a": "wide"}}])
def test_a_spoilt_record_is_refused(cli, stored):
    save("old", {"a": Plain()})
    path = Path("old/provenance.json")
    record = json.loads(path.read_text(encoding="utf-8")) | {"check_tolerances": stored}
    path.write_text(json.dumps(record), encoding="utf-8")
    status, _, error = cli("check", "old", "old")
    assert status == 2
    assert "provenance.json" in error
