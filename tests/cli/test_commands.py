import errno
import hashlib
import inspect
import io
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from support import EXAMPLE, SMALL, contents, rows

import fkrepro as fk
from fkrepro.report.console import say


def test_help_and_version_load_nothing_heavy(cli):
    assert "reproduce" in cli()[1] == cli("--help")[1]
    assert cli("--version")[1] == f"fkrepro {fk.__version__}\n"
    assert "basis_sizes" in cli("fig2", "--help")[1]
    code = "import sys, fkrepro.cli; fkrepro.cli.main([]); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_a_closed_pipe_does_not_cost_the_results(tmp_path):
    run = [sys.executable, "-m", "fkrepro", "table1", f"out={tmp_path}"]
    with subprocess.Popen(run, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert process.returncode == 0
    assert (tmp_path / "table1_estimators.md").exists()


def test_every_public_name_loads():
    assert all(callable(getattr(fk, name)) for name in fk.__all__)


def test_only_a_run_without_overrides_writes_to_figures(cli, tmp_path):
    cli("table1", "estimators=[em_noisy]")
    assert [path.name for path in tmp_path.iterdir()] == ["results"]
    cli("table1")
    assert (tmp_path / "figures/table1_estimators.md").read_text(encoding="utf-8").count(
        "tilde{V}"
    ) == 3


def test_reruns_and_redraws_give_the_same_bytes_with_any_number_of_workers(cli):
    five = "estimators=[sigma_point,taylor_noiseless,taylor_reestimate,em_noiseless,em_noisy]"
    run = ["fig2", f"plugins=[{EXAMPLE}]", "problem=double_well", "problem.steps=5", five]
    run += ["samples=[16,32]", "basis_sizes=[3,4]", "trials=2", "region_paths=50"]
    assert cli(*run, "workers=1", "out=a")[0] == cli(*run, "workers=2", "out=b")[0] == 0
    first = contents("a")
    pictures = {"fig2_heatmaps.png", "fig2_heatmaps.pdf", "headline.png", "headline.pdf"}
    assert set(first) == {"data/fig2.csv", *pictures}
    assert first == contents("b")
    Path("b/fig2_heatmaps.png").unlink()
    assert cli(*run, "redraw=true", "seed=9", "out=b")[0] == 0
    assert first == contents("b")


@pytest.mark.usefixtures("no_pictures")
def test_a_cell_does_not_depend_on_the_rest_of_the_sweep(cli):
    cli("compare", *SMALL, "samples=[64,48]", "degrees=[1,2]", "trials=3", "out=all")
    cli(
        "compare",
        *SMALL,
        "samples=48",
        "degrees=1",
        "estimators=em_noisy",
        "drifts=suboptimal",
        "out=one",
    )
    everything = {tuple(row.values())[:5]: row["rae"] for row in rows("all/data/compare.csv")}
    some = rows("one/data/compare.csv")
    assert list(some[0]) == [
        "drift",
        "estimator",
        "basis_size",
        "samples",
        "trial",
        "rae",
        "centred_rae",
        "gradient_rae",
        "start_error",
        "start_value",
    ]
    for row in some:
        assert float(row["rae"]) == pytest.approx(float(everything[tuple(row.values())[:5]]), 1e-9)


def test_figures_1_and_3(cli):
    assert cli("fig1", "problem.steps=10", "problem.horizon=1", "paths=2", "out=r")[0] == 0
    assert cli("fig3", *SMALL, "paths=2", "out=r")[0] == 0
    errors = rows("r/data/fig3.csv")
    assert list(errors[0]) == ["drift", "estimator", "trial", "step", "rae"]
    assert {int(row["step"]) for row in errors} == set(range(1, 11))
    assert {"fig1_value_function.pdf", "fig3_cartpole.png"} < set(contents("r"))


@pytest.mark.usefixtures("no_pictures")
def test_provenance_covers_every_file_and_names_no_path_or_host(cli, tmp_path):
    cli("table1", f"out={tmp_path / 'r'}")
    cli("compare", *SMALL, f"plugins=[{EXAMPLE}]", "seed=4", f"out={tmp_path / 'r'}")
    text = Path("r/provenance.json").read_text(encoding="utf-8")
    record = json.loads(text)
    assert (record["format_version"], record["seed"], record["config"]["trials"]) == (1, 4, 2)
    assert EXAMPLE.name in [plugin["origin"] for plugin in record["plugins"]]
    files = contents("r") | {"compare_seconds.csv": Path("r/compare_seconds.csv").read_bytes()}
    digests = {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
    assert record["files"] | record["earlier_runs"][0]["files"] == digests
    assert str(tmp_path) not in text
    assert str(EXAMPLE.parent) not in text
    assert f'"{socket.gethostname()}"' not in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fig22"], "Did you mean 'fig2'"),
        (["compare", "sampels=5"], "'sampels'. Did you mean 'samples'"),
        (["compare", "+extra=5"], "Unknown key of compare: 'extra'"),
        (["compare", "problem=cartpole"], "Did you mean 'cartpole_lqr'"),
        (["compare", "problem.step=5"], "Did you mean 'steps'"),
        (["compare", "estimators=[em_nosy]"], "Did you mean 'em_noisy'"),
        (["compare", "estimator=em_noisy"], "use estimators=[a,b]"),
        (["compare", "estimator.other.scale=2"], "add it to estimators"),
        (["compare", "estimators=[em_noisy,em_noisy]"], "repeats"),
        (["compare", "samples=[]"], "samples=[] is empty"),
        (["compare", "samples=[1,"], "cannot be read"),
        (["compare", "trials=many"], "trials='many' is not valid. Use a whole number"),
        (["compare", "trials=0"], "trials=0"),
        (["compare", "samples=-4"], "samples=-4"),
        (["compare", "workers=0"], "workers=0"),
        (["compare", "problem.sigma=nan"], "sigma=nan"),
        (["compare", "samples=3"], "samples=3 is fewer than the 5 basis functions"),
        (["compare", "samples=1e12"], "GiB of memory"),
        (["compare", "trials=1e12"], "GiB of memory"),
        (["compare", "drifts=[best]"], "Unknown sampling drift 'best'"),
        (["compare", "plugins=[gone.py]"], "gone.py] is not a Python file"),
        (["compare", "basis.degree=3", "degrees=[2]"], "has no effect"),
        (["compare", "out=r/provenance.json/x"], "cannot be written"),
        (["fig2", "problem=cartpole_lqr"], "basis_sizes=3 is not a size"),
        (["fig1", "problem=cartpole_lqr"], "Choose a scalar problem"),
        (["reproduce", "fig3.samples=3"], "samples=3 is fewer"),
        (["reproduce", "fig2.resume=true"], "always computes from scratch"),
        (["claims", "fig2.estimators=[em_noisy]"], "The claims need em_noiseless"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_results_alone(cli, arguments, message):
    Path("r").mkdir()
    Path("r/provenance.json").write_text("{}", encoding="utf-8")
    status, _, error = cli(arguments[0], "out=r", *arguments[1:])
    assert (status, error.count("\n")) == (2, 1)
    assert message in error
    assert contents(".", but=()) == {"r/provenance.json": b"{}"}


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failure_while_writing_leaves_earlier_results_whole(cli, monkeypatch, failure):
    cli("table1", "out=r")
    before, calls = contents("r", but=()), []

    def fail_on_second_file(descriptor):
        calls.append(descriptor)
        if len(calls) == 2:
            raise failure

    monkeypatch.setattr("os.fsync", fail_on_second_file)
    assert cli("table1", "estimators=[em_noisy]", "out=r")[0] != 0
    assert contents("r", but=()) == before


def test_a_command_draws_under_the_backend_that_jupyter_exports(tmp_path):
    code = "import sys; sys.modules['matplotlib_inline'] = None; import fkrepro.cli as c; c.main()"
    run = [sys.executable, "-c", code, "compare", *SMALL, f"out={tmp_path}"]
    backend = {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    done = subprocess.run(run, env=os.environ | backend, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert (tmp_path / "compare.png").exists()


def test_a_pipe_that_windows_has_closed_is_no_error(tmp_path):
    class Closed(io.TextIOWrapper):
        def write(self, text):
            raise OSError(errno.EINVAL, "Invalid argument")

    with Closed((tmp_path / "pipe").open("wb")) as stream:
        say("lost", stream)
        os.write(stream.fileno(), b"lost too")
    assert (tmp_path / "pipe").read_bytes() == b""


def test_a_multirun_reports_every_failure_and_a_plugins_log(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import logging, fkrepro as fk\nlog = logging.getLogger(__name__)\n"
        "def failing():\n    log.error('look here')\n    1 / 0\n"
        "@fk.hookimpl\ndef fkrepro_problems():\n    return {'mine': failing}",
        encoding="utf-8",
    )
    run = [sys.executable, "-m", "fkrepro", "fig1", "-m", "plugins=[mine.py]", "problem=mien,mine"]
    done = subprocess.run(run, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2
    for line in ("Job 0 failed: Unknown problem", "Job 1 failed: The problem 'mine'", "look here"):
        assert line in done.stderr


@pytest.mark.parametrize("name", ["compare", "leaderboard", "solve"])
def test_a_command_and_its_function_have_the_same_keys_and_defaults(cli, name):
    config = yaml.safe_load(cli(name, "--cfg", "job")[1])
    parameters = inspect.signature(getattr(fk, name)).parameters
    about_the_folder = {"out", "plugins", "redraw", "resume", "paths", "gap"}
    unused = {"workers", "scheduler"} if name == "solve" else set()
    assert set(config) - about_the_folder - unused == set(parameters) - {"truth"}
    for key, parameter in parameters.items():
        if parameter.default not in (None, parameter.empty):
            assert np.array_equal(config[key], parameter.default), key
