import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support import ROOT

from fkrepro.cli.configs import CommonConfig
from fkrepro.cli.job import Job
from fkrepro.results.changes import agreement_with, changes
from fkrepro.results.folder import save
from fkrepro.results.table import Table

ERRORS = """\
drift,estimator,basis_size,samples,trial,rae
optimal,a,5,64,0,0.0078
optimal,a,5,64,1,2e-14
optimal,a,5,64,2,3e+40
optimal,a,5,64,3,inf
"""
CLAIMS = "id,statement,measured,criterion,verdict\nfirst,S,order = 1.007; gap = 3e-14,C,partly\n"
HISTORY = "problem,method,iteration,cost,best\np,m,0,9.0,9.0\np,m,1,5.0,5.0\n"
FILES = {"fig2": ERRORS, "claims": CLAIMS, "policy_study": HISTORY}


@pytest.fixture
def check(cli):
    def run(before="", after="", encoding="utf-8"):
        for folder in ("new", "old"):
            Path(folder, "data").mkdir(parents=True, exist_ok=True)
        for name, text in FILES.items():
            Path(f"old/data/{name}.csv").write_text(text, encoding="utf-8")
            Path(f"new/data/{name}.csv").write_bytes(text.replace(before, after).encode(encoding))
        return cli("check", "new", "old")

    return run


@pytest.mark.parametrize(
    "change",
    [
        ("0.0078", "0.00780001"),
        ("2e-14", "7e-11"),
        ("3e+40", "8e+40"),
        ("inf", "1e+290"),
        ("3e-14", "0"),
        ("1.007", "1.008"),
        ("p,m,1,5.0,5.0", "p,m,1,7.0,7.0\np,m,2,5.1,5.1"),
        ("\n", "\r\n", "utf-8-sig"),
        ("\n", "\r\n", "utf-16"),
    ],
)
def test_round_off_and_resaving_pass(check, change):
    assert check(*change)[0] == 0


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ("0.0078", "0.007878", "trial=0: rae moved from 0.0078 to 0.007878 (+1.00%)"),
        ("2e-14", "1e-6", "trial=1: rae moved"),
        ("3e+40", "3e+43", "trial=2: rae moved"),
        ("inf", "0.5", "trial=3: rae moved"),
        ("0.0078", "nan", "trial=0: rae moved"),
        ("64,3,", "64,4,", "missing row drift=optimal estimator=a basis_size=5 samples=64 trial=3"),
        ("inf\n", "inf\noptimal,a,5,64,3,inf\n", "extra row"),
        ("partly", "refuted", "id=first: verdict moved from 'partly' to 'refuted'"),
        ("1.007", "1.02", "id=first: measured moved"),
        ("5.0,5.0", "6.0,6.0", "method=m: best moved"),
        (",rae", ",error", "missing column rae"),
    ],
)
def test_a_move_fails_and_is_named(check, before, after, message):
    status, out, _ = check(before, after)
    assert status == 1
    assert message in out


def passes(cli, name, new, old):
    for folder, text in (("new", new), ("old", old)):
        Path(folder, "data").mkdir(parents=True, exist_ok=True)
        Path(folder, "data", f"{name}.csv").write_text(text, encoding="utf-8")
    status, _, error = cli("check", "new", "old")
    assert status in (0, 1), error
    return status == 0


def differences(new, old):
    found = changes({"data/compare.csv": new}, {"data/compare.csv": old})
    return [difference.description for difference in found.moved]


@pytest.mark.parametrize("lost", ["start_noise", "start_error", "start_value"])
def test_a_lost_column_hides_no_move_in_the_others(lost):
    names = ("trial", "rae", "start_error", "start_value", "start_noise")
    old = Table(names, [(0, 0.025, 1.0, 400.0, 0.75)])
    new = old.with_column("rae", 0.5).without_column(lost)
    assert differences(new, old) == [
        f"missing column {lost}",
        "trial=0: rae moved from 0.025 to 0.5 (20 times)",
    ]


def test_rows_that_lost_a_label_are_not_paired_by_chance():
    old = Table(("basis", "trial", "rae"), [("radial", 0, 0.1), ("additive", 0, 0.2)])
    new = Table(("trial", "rae"), [(0, 0.2)])
    assert differences(new, old) == ["missing column basis"]


GAPS = "problem,drift,estimator,gap,standard_error,optimum\np,optimal,a,{},0,{}\n"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("solve_history", "method,iteration,cost,best\nm,0,9,9\nm,1,{0},{0}\n"),
        ("policy_study_final", "problem,method,cost,standard_error\np,m,{},0\n"),
        ("fig1_surface", "step,node,time,x1,value\n0,0,0,1,{}\n"),
        ("leaderboard_gaps", GAPS.format("{}", 1e-9)),
    ],
)
def test_a_cost_in_small_units_can_move(cli, name, text):
    assert not passes(cli, name, text.format(1.3e-10), text.format(1.3e-12))
    assert passes(cli, name, text.format(1.3001e-12), text.format(1.3e-12))


def test_only_the_networks_rows_may_move_as_training_moves_them(cli):
    text = "drift,estimator,basis_size,samples,trial,rae\noptimal,{},5,64,0,{}\n".format
    assert passes(cli, "compare", text("network", 0.101), text("network", 0.1))
    assert not passes(cli, "compare", text("network", 0.11), text("network", 0.1))
    assert not passes(cli, "compare", text("em_noisy", 0.101), text("em_noisy", 0.1))


def test_a_gap_is_round_off_beside_its_optimum_and_may_not_be_repeated(cli):
    old = GAPS.format(1e-7, 1e9)
    assert passes(cli, "leaderboard_gaps", GAPS.format(3e-7, 1e9), old)
    assert not passes(cli, "leaderboard_gaps", old + old.splitlines()[1], old)


def test_a_solvers_paths_may_move_as_under_another_blas_but_not_as_under_another_policy(cli):
    def text(x, u):
        cells = [(k // 10, k % 10, k % 10 / 10, x[k], u[k]) for k in range(len(x))]
        return Table(("path", "step", "time", "x1", "u1"), cells).to_csv().decode()

    x, nudge = np.random.default_rng(0).normal(size=(2, 100))
    u = np.sign(x)
    flipped = np.append(-u[0], u[1:])
    # Another kernel moves the quadcopter's states by up to 3e-4 of their range.
    assert passes(cli, "solve_paths", text(x + 3e-4 * np.ptp(x) * nudge, flipped), text(x, u))
    assert not passes(cli, "solve_paths", text(x, u / 2), text(x, u))
    assert not passes(cli, "solve_paths", text(x + nudge, u), text(x, u))
    assert not passes(cli, "solve_paths", text(x[:-1], u), text(x, u))


def test_all_extra_rows_share_one_note(check, cli):
    added = "".join(f"claim_{number},S,gap = 1,C,holds\n" for number in range(50))
    status, out, _ = check("C,partly\n", f"C,partly\n{added}")
    assert status == 0
    assert out.splitlines()[:-1] == ["note: 50 extra rows in data/claims.csv"]
    assert cli("check", "new", "old", "--all")[1].count("extra row id=claim_") == 50


def test_missing_files_and_unusable_folders(check, cli):
    check()
    Path("new/data/claims.csv").unlink()
    assert "data/claims.csv: missing" in cli("check", "new", "old")[1]
    assert "data/claims.csv: extra" in cli("check", "old", "new")[1]
    Path("empty").mkdir()
    assert cli("check", "empty", "empty")[0] == cli("check", "gone", "old")[0] == 2
    Path("new/provenance.json").write_text('{"format_version": 99}', encoding="utf-8")
    assert "Upgrade fkrepro" in cli("check", "new", "old")[2]


def test_the_committed_results_can_be_read(cli):
    shutil.copytree(ROOT / "figures" / "data", "new/data")
    status, out, _ = cli("check", "new", ROOT / "figures")
    assert status == 1
    assert out.splitlines()[:-1] == [
        "table1_estimators.md: missing",
        "table1_estimators.tex: missing",
    ]


@pytest.mark.parametrize(
    ("name", "later"),
    [
        ("fig2", "basis," + ERRORS.replace("\noptimal", "\nchebyshev,optimal")),
        ("leaderboard", "problem,dim,cause,rae\np,2,,0.5\n"),
        ("claims", CLAIMS.replace(",S,", ",Said anew,") + "second,S,x = 1,C,inconclusive\n"),
        ("claims", CLAIMS.replace("gap = 3e-14,C", "margin = 2,Stricter")),
        ("policy_study", HISTORY.replace(",m,", ",m (degree 4),") + "p,m (degree 2),0,1,1\n"),
    ],
)
def test_what_a_later_release_adds_passes_but_its_loss_does_not(check, cli, name, later):
    check()
    Path(f"new/data/{name}.csv").write_text(later, encoding="utf-8")
    assert cli("check", "new", "old")[0] == 0
    assert cli("check", "old", "new")[0] == ("Stricter" not in later)


def test_a_changed_formula_fails_in_either_form_of_table_1(cli):
    for suffix in ("md", "tex"):
        shutil.copytree(ROOT / "tests/released/table1", suffix)
        path = Path(suffix, f"table1_estimators.{suffix}")
        path.write_text(
            path.read_text(encoding="utf-8").replace("I + D_i", "I - D_i"), encoding="utf-8"
        )
        status, out, _ = cli("check", suffix, ROOT / "tests/released/table1")
        assert status == 1
        assert f"{suffix}: estimator=Taylor noiseless: formula moved" in out


def test_reproduce_says_whether_it_agrees_with_the_results_that_it_replaces(tmp_path, capsys):
    def printed(rae):
        job = Job("reproduce", CommonConfig("", 0, 1, None, ()), {}, tmp_path)
        job.add_data("fig2", Table(("trial", "rae"), [(0, rae)]))
        job.finish()
        return capsys.readouterr().out

    assert "The new results" not in printed(0.5)
    assert "The new results agree" in printed(0.50001)
    assert "The new results do not agree" in printed(0.6)


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_a_rerun_calls_only_round_off_by_that_name_and_says_how_to_restore(tmp_path, monkeypatch):
    def verdict(rae):
        return agreement_with(Path("my figures"), {"data/fig2.csv": f"rae\n{rae}\n".encode()})

    monkeypatch.chdir(tmp_path)
    subprocess.run(["git", "init", "--quiet"], check=True)
    save("my figures", {"data/fig2.csv": "rae\n0.5\n"}, {"format_version": 1})
    assert verdict(0.5).splitlines()[1:] == []
    assert "round-off" in verdict(0.5000001)
    assert "round-off" not in verdict(0.6)
    assert "git" not in verdict(0.5000001)

    subprocess.run(["git", "add", "."], check=True)
    Path("my figures/data/fig2.csv").write_bytes(b"rae\n0.5000001\n")
    command = verdict(0.5).splitlines()[-1].partition("run: ")[2]
    subprocess.run(shlex.split(command), check=True)
    assert Path("my figures/data/fig2.csv").read_text("utf-8") == "rae\n0.5\n"
