"""Runs the manual and the docstrings' examples."""

import doctest
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
import snippets
import yaml
from support import ROOT, rows

import fkrepro as fk
from fkrepro import testing
from fkrepro.registry.entry import Registered
from fkrepro.results.columns import EULER_TYPE

PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("examples/*/README.md")]
README = (ROOT / "README.md").read_text("utf-8")
PUBLIC = {name: getattr(module, name) for module in (fk, testing) for name in module.__all__}
del PUBLIC["hookimpl"]  # pluggy's

QUICK_STEPS = 8
QUICK_COMMANDS = {
    "compare": ["trials=2", "samples=64", "region_paths=100"],
    "solve": ["iterations=1", "gap=false"],
    "leaderboard": ["problems=[{name:cartpole_lqr,steps:2,horizon:0.04}]", "trials=2"],
}
QUICK_CALLS = {
    "compare": {"trials": 2, "samples": 140, "region": "paths", "region_paths": 50},
    "solve": {"iterations": 1, "rollouts": 100},
    "evaluate": {"rollouts": 100},
}
QUICK_LISTS = {"samples": [140, 160], "steps": [QUICK_STEPS // 4, QUICK_STEPS // 2]}
each_page = pytest.mark.parametrize("page", sorted(PAGES), ids=lambda p: str(p.relative_to(ROOT)))
each_name = pytest.mark.parametrize("name", sorted(PUBLIC))


@pytest.fixture
def quick(monkeypatch, few_shared_rollouts):
    """Small sizes in place of a page's own. Its pictures are laid out, but not rendered."""

    def smaller(function, sizes):
        def call(*arguments, **options):
            inspect.signature(function).bind(*arguments, **options)
            lists = {k: QUICK_LISTS[k] for k in QUICK_LISTS if isinstance(options.get(k), list)}
            return function(*arguments, **options | sizes | lists)

        return call

    def shortened(entry, options, build=Registered.build):
        built = build(entry, options)
        if entry.kind == "problem" and built.steps > QUICK_STEPS:
            built.horizon, built.steps = built.dt * QUICK_STEPS, QUICK_STEPS
        return built

    for name, sizes in QUICK_CALLS.items():
        monkeypatch.setattr(fk, name, smaller(PUBLIC[name], sizes))
    monkeypatch.setattr(Registered, "build", shortened)
    monkeypatch.setattr("fkrepro.plugins.truths.grid.verify._POINTS", {1: 301})
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", _touch)
    monkeypatch.setattr("fkrepro.report.canvas.render", lambda name, _: {f"{name}.png": b""})


def _touch(figure, file, **options):
    if isinstance(file, str):
        Path(file).touch()


@each_page
@pytest.mark.usefixtures("quick")
def test_a_page_runs_and_draws_its_pictures(page, cli):
    def command(arguments):
        status, _, error = cli(*arguments, *QUICK_COMMANDS.get(arguments[0], []))
        assert status == 0, error

    snippets.run(page, command)
    assert set(snippets.pictures(page)) <= {path.name for path in Path().rglob("*.png")}


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.is_file(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_readme_shows_what_its_example_prints(capsys):
    code, shown = re.findall(r"```(?:python|text)\n(.*?)```", README, re.DOTALL)
    exec(code, {})
    printed = capsys.readouterr().out.partition("\n\n")[0]  # the table, without its note
    number = r"\d+\.\d+"
    assert re.sub(number, "", printed).split() == re.sub(number, "", shown).split()
    # Another processor may round the last of the three digits the other way.
    np.testing.assert_allclose(
        np.array(re.findall(number, printed), float),
        np.array(re.findall(number, shown), float),
        rtol=0.011,
    )


def mean_log_error(trials, estimator):
    """The leaderboard counts no trial as worse than a constant, whose error is 1."""
    return np.mean([np.log(min(float(t["rae"]), 1)) for t in trials if t["estimator"] == estimator])


def test_the_readme_sums_up_the_committed_leaderboard():
    trials = rows(ROOT / "figures/leaderboard/data/leaderboard.csv")
    scores = {r["estimator"]: r for r in rows(ROOT / "figures/leaderboard/leaderboard_scores.csv")}
    contests = {(trial["problem"], trial["drift"]) for trial in trials}
    assert f"has {len(scores)} estimators and {len(contests)} contests" in README

    few = [trial for trial in trials if int(trial["dim"]) < 10]
    many = [trial for trial in trials if int(trial["dim"]) >= 10]
    table = dict(re.findall(r"^\| `(\w+)` \|[^|]+\| (.*) \|$", README, re.MULTILINE))
    for name, cells in table.items():
        by_size = [
            np.exp(mean_log_error(part, name) - mean_log_error(part, "best_fit"))
            for part in (few, many)
        ]
        expected = [*by_size, float(scores[name]["score"]), float(scores[name]["cost"])]
        assert [float(cell) for cell in cells.split("|")] == [float(f"{x:.2g}") for x in expected]

    rival = next(name for name in scores if name in EULER_TYPE)
    assert rival in table
    problems = {trial["problem"] for trial in trials}

    def ratio(problem, name, other):
        part = [trial for trial in trials if trial["problem"] == problem]
        return np.exp(mean_log_error(part, name) - mean_log_error(part, other))

    won = [problem for problem in problems if ratio(problem, rival, "taylor_reestimate") > 1.1]
    [lost] = [problem for problem in problems if ratio(problem, "taylor_reestimate", rival) > 1.1]
    assert f"beats `{rival}` on {len(won)} of the {len(problems)} problems" in README
    assert f"It loses on `{lost}`" in README
    for problem in ("tracking", "max_call"):
        assert ratio(problem, "additive_model", "exact_expectation") == pytest.approx(1, abs=0.01)


def test_the_manual_says_which_problem_each_entry_of_the_leaderboard_is():
    page = (ROOT / "docs/leaderboard.md").read_text("utf-8")
    rules = ROOT / "src/fkrepro/studies/leaderboard/editions/3/rules.yaml"
    for name, entry in yaml.safe_load(rules.read_text("utf-8"))["suite"].items():
        options = dict(entry["problem"])
        problem = fk.make_problem(options.pop("name"), **options)
        drifts = ", ".join(f"`{drift}`" for drift in entry["drifts"])
        [row] = [line for line in page.splitlines() if line.startswith(f"| `{name}` |")]
        assert row.startswith(f"| `{name}` | `{entry['problem']['name']}`")
        assert row.endswith(f"| {problem.state_dim} | {problem.steps} | {drifts} |")


@each_name
def test_a_public_name_is_documented(name):
    assert re.search(rf":: (\S+\.)?{name}\b", (ROOT / "docs/api.md").read_text("utf-8"))
    text = inspect.getdoc(PUBLIC[name])
    assert "+SKIP" not in text
    if inspect.isfunction(PUBLIC[name]):
        signature = inspect.signature(PUBLIC[name])
        assert [p for p in signature.parameters if not re.search(rf"\n +\**{p}: ", text)] == []
        assert "Returns:" in text or signature.return_annotation in (None, "None")
        assert ">>>" in text


@each_name
def test_its_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = doctest.DocTestFinder().find(PUBLIC[name], name, globs={"fk": fk, "np": np})
    results = [doctest.DocTestRunner(verbose=False).run(example) for example in found]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
