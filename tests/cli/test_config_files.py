from pathlib import Path

import pytest
from support import contents

import fkrepro as fk

PROBLEM = """\
# Ressort amorti, à deux états
name: linear_quadratic
x0: [1.0, -0.5]
horizon: 1.0
steps: 10
A: [[0, 1], [-1, -0.1]]
B: [[0], [1]]
sigma: [[0.2, 0], [0.1, 0.3]]
Q: [[1, 0], [0, 1]]
R: [[0.1]]
Qf: [[1, 0], [0, 1]]
"""
NESTED = "problem:\n" + "".join(f"  {line}\n" for line in PROBLEM.splitlines())
QUICK = ["samples=20", "trials=2", "region_paths=50", "workers=1", "estimators=em_noisy"]
pytestmark = pytest.mark.usefixtures("no_pictures")


@pytest.fixture
def result(cli):
    def run(files, *arguments):
        for name, content in files.items():
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
        status, _, error = cli("compare", *arguments, *QUICK, "out=résultats (1)")
        return error if status else contents("résultats (1)")

    return run


@pytest.fixture
def clean(result):
    files = result({"clean.yaml": PROBLEM}, "problem=clean.yaml")
    assert "data/compare.csv" in files
    return files


def test_a_file_saved_any_way_gives_the_same_result(result, clean):
    for content in (
        PROBLEM.encode("utf-8-sig"),
        PROBLEM.encode("utf-16"),
        PROBLEM.encode("utf-16-be"),
        PROBLEM.encode("cp1252"),
        PROBLEM.replace("\n", "\r\n"),
        PROBLEM.replace("-0.5", "-.5").replace("steps: 10", "steps: 1e1"),
        PROBLEM.replace("steps: 10", "steps: 010").replace("name: linear_quadratic", ""),
        f"# @package _global_\n{NESTED}".encode("utf-8-sig"),
    ):
        assert result({"mes données/é 1.yml": content}, "problem=mes données/é 1.yml") == clean


@pytest.mark.parametrize(
    ("files", "arguments"),
    [
        ({"c/problem/mine.yaml": PROBLEM}, ["--config-dir", "c", "problem=mine"]),
        ({"c/problem/cartpole_lqr.yaml": PROBLEM}, ["--config-dir=c", "problem=cartpole_lqr"]),
        ({"run.yaml": NESTED}, ["-cn", "run", "problem=linear_quadratic"]),
        ({"c/compare.yaml": NESTED}, ["--config-dir", "c"]),
        ({"c/run.yaml": NESTED}, ["--config-path", "c", "--config-name", "run"]),
        ({"run.yaml": "problem: p.yaml", "p.yaml": PROBLEM}, ["--config-name", "run.yaml"]),
        ({"run.yaml": "problem: cartpole_lqr"}, ["-cn", "run", "problem=clean.yaml"]),
        ({"c/study/a.yaml": f"# @package _global_\n{NESTED}"}, ["-cd", "c", "+study=a"]),
        (
            {
                "c/run.yaml": "defaults: [compare, {override problem: mine}, _self_]",
                "c/problem/mine.yaml": PROBLEM,
            },
            ["-cd", "c", "-cn", "run"],
        ),
    ],
)
def test_every_way_to_name_a_file_finds_it(result, clean, files, arguments):
    assert result(files, *arguments) == clean


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"{PROBLEM}steps: 20\n", "line 12 is not valid YAML: the key 'steps' appears twice"),
        (f"{PROBLEM}stepz: 20\n", "Did you mean 'steps'"),
        (f"{PROBLEM}_target_: os.getcwd\n", "configs cannot import code"),
        (PROBLEM.replace("linear_", "linéar_").encode("cp1252"), "legacy code page"),
        (PROBLEM.replace("horizon: 1.0", "horizon: 1,5"), "horizon='1,5'"),
        (PROBLEM.replace("horizon", "\thorizon"), "line 4"),
        (PROBLEM.replace("[[0.1]]", "[[.nan]]"), "R=[[nan]]"),
        ("", "holds no settings"),
    ],
)
def test_an_unclear_file_is_named_with_the_cause(result, content, message):
    error = result({"mine.yaml": content}, "problem=mine.yaml")
    assert message in error
    assert "mine.yaml" in error


def test_nothing_is_silently_ignored(result):
    assert "Did you mean 'trials'" in result({"run.yaml": "trails: 3"}, "-cn", "run")
    assert "No file in --config-dir" in result({"c/problem/mine.yaml": PROBLEM}, "-cd", "c")


@pytest.mark.parametrize(
    "content",
    [
        "defaults: [_self_, base.yaml]\nsteps: 3",
        "defaults: [base.yaml, _self_]\nsteps: 3",
        "defaults: [base.yaml]\nsteps: 3",
        "defaults: [_self_, cartpole_lqr]\nsteps: 3",
        "defaults: [base.yaml]\n<<: &b {<<: &a {steps: 2}, steps: 4}\n<<: {<<: *b, horizon: 2}",
    ],
)
def test_python_and_the_command_read_a_file_alike(cli, monkeypatch, content):
    Path("base.yaml").write_text(PROBLEM, encoding="utf-8")
    Path("mine.yaml").write_text(content, encoding="utf-8")
    seen = []
    monkeypatch.setattr("fkrepro.cli.launch._run_job", lambda *given: seen.append(given[-1]))
    assert cli("solve", "problem=mine.yaml")[0] == 0
    options, loaded = seen[0]["problem"], fk.load_problem("mine.yaml")
    assert (loaded.steps, loaded.horizon) == (options["steps"], options["horizon"])


SHORT_CARTPOLE = "problem: {name: cartpole_lqr, steps: 3}"


@pytest.mark.parametrize(
    ("content", "steps", "horizon"),
    [
        (f"defaults: [{{problem: cartpole_lqr}}, _self_]\n{SHORT_CARTPOLE}", 3, 4.0),
        (f"defaults: [_self_, {{override problem: cartpole_lqr}}]\n{SHORT_CARTPOLE}", 3, 4.0),
        (f"defaults: [{{problem: spring.yaml}}]\n{SHORT_CARTPOLE}", 3, 4.0),
        ("defaults: [_self_, {problem: spring}]\nproblem: {steps: 3}", 3, 1.0),
        (f"defaults: [long]\n{SHORT_CARTPOLE}", 3, 9.0),
        (f"defaults: [_self_, long]\n{SHORT_CARTPOLE}", 7, 9.0),
        (f"defaults: [changes]\n{SHORT_CARTPOLE}", 3, 2.0),
        (f"defaults: [solve]\n{SHORT_CARTPOLE}", 3, 4.0),
        ("defaults: [long]\nproblem: spring.yaml", 10, 1.0),
        ("problem: {defaults: [spring], steps: 3}", 3, 1.0),
    ],
)
def test_python_and_the_command_find_the_same_problem_in_a_config(
    cli, monkeypatch, content, steps, horizon
):
    files = {
        "run.yaml": content,
        "spring.yaml": PROBLEM,
        "long.yaml": "problem: {name: cartpole_lqr, steps: 7, horizon: 9.0}",
        "solve.yaml": "problem: {name: cartpole_lqr, horizon: 5.0}",
        "changes.yaml": "problem: {steps: 5, horizon: 2.0}",
    }
    Path("study").mkdir()
    for name, text in files.items():
        Path("study", name).write_text(text, encoding="utf-8")
    jobs = []
    monkeypatch.setattr("fkrepro.cli.launch._run_job", lambda _, settings: jobs.append(settings))
    assert cli("solve", "--config-name", "study/run.yaml")[0] == 0
    options = jobs[0]["problem"]
    from_command = fk.make_problem(options.pop("name"), **options)
    for problem in (from_command, fk.load_problem("study/run.yaml")):
        assert (problem.steps, problem.horizon) == (steps, horizon)


@pytest.mark.parametrize(
    "content", ["defaults: [other.yaml]", "problem: other.yaml", "name: funnel\nsteps: ${nothing}"]
)
def test_a_file_that_cannot_be_resolved_gets_one_line_that_names_it(tmp_path, content):
    (tmp_path / "mine.yaml").write_text(content, encoding="utf-8")
    (tmp_path / "other.yaml").write_text(content.replace("other", "mine"), encoding="utf-8")
    with pytest.raises(fk.FkreproError, match=r"\A.*mine\.yaml.*\Z"):
        fk.load_problem(tmp_path / "mine.yaml")


@pytest.mark.parametrize(
    "files",
    [
        {"mine.yaml": "{defaults: [base], steps: 10}"},
        {"mine.yaml": "{defaults: [_self_, base], steps: 10}"},
        {"mine.yaml": "defaults: [middle]", "middle.yaml": "{defaults: [base], steps: 10}"},
    ],
)
def test_a_problem_file_keeps_its_keys_over_a_global_file_that_it_includes(result, clean, files):
    base = f"# @package _global_\ntrials: 3\n{NESTED}".replace("steps: 10", "steps: 7")
    assert result({"base.yaml": base, **files}, "problem=mine.yaml") == clean
    assert fk.load_problem("mine.yaml").steps == 10
    assert fk.load_problem("base.yaml").steps == 7


def test_a_commands_keys_are_no_options_of_an_included_problem_but_a_typo_is_refused(result):
    files = {
        "base.yaml": f"# @package _global_\n{NESTED}",
        "run.yaml": "{defaults: [base], trials: 3, steps: [20, 40]}",
        "study.yaml": "{defaults: [base], steps: [2, 5]}",
        "typo.yaml": "{defaults: [base], stpes: 20}",
    }
    assert "has the key trials, as a command's" in result(files, "problem=run.yaml")
    assert fk.load_problem("run.yaml").steps == 10
    assert fk.load_problem("study.yaml").steps == 10
    assert "Did you mean 'steps'" in result({}, "problem=typo.yaml")
    with pytest.raises(fk.FkreproError, match="Did you mean 'steps'"):
        fk.load_problem("typo.yaml")
