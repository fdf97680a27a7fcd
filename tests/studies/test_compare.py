import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support import SMALL, random_lq, rows

import fkrepro as fk
from fkrepro.report.labels import labels_of
from fkrepro.results.table import Table
from fkrepro.studies.comparison import Comparison, derived_files, ranked
from fkrepro.studies.ranks import rank

CARTPOLE = fk.make_problem("cartpole_lqr", steps=10, horizon=0.2)
QUICK = {"samples": 32, "trials": 2, "workers": 1, "region_paths": 50}
PLUGIN = """
import fkrepro as fk

class Scaled:
    label = "Scaled"

    def __init__(self, scale=1.0):
        self.scale = scale

    def targets(self, step):
        return step.cost + self.scale * step.y_next

@fk.hookimpl
def fkrepro_estimators():
    return {"scaled": Scaled}
"""


def as_text(columns):
    cells = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, map(str, row), strict=True)) for row in cells]


def table(**errors):
    cells = [(name, k, rae) for name, trials in errors.items() for k, rae in enumerate(trials)]
    columns = ("drift", "estimator", "basis_size", "samples", "trial", "rae")
    return Table(columns, [("optimal", name, 3, 64, k, rae) for name, k, rae in cells])


def test_python_and_the_command_agree_to_the_last_digit(cli):
    assert cli("compare", *SMALL, "seed=3", "out=command")[0] == 0
    result = fk.compare(CARTPOLE, seed=3, **QUICK)
    assert as_text(result.errors) == rows("command/data/compare.csv")
    assert as_text(result.ranking) == rows("command/compare_ranking.csv")
    result.save("python")
    assert cli("check", "python", "command")[0] == 0
    assert Path("python/compare.pdf").exists()


def test_python_and_the_command_choose_the_same_basis_in_many_dimensions(cli, no_pictures):
    problem = ["problem=hjb_log", "problem.dim=12", "problem.steps=2"]
    status, said, _ = cli("compare", *problem, *(f"{k}={v}" for k, v in QUICK.items()), "out=o")
    assert status == 0
    assert "basis=additive basis.degree=2" in said
    result = fk.compare(fk.make_problem("hjb_log", dim=12, steps=2), **QUICK)
    assert set(result.errors["basis_size"]) == {25}
    assert as_text(result.errors) == rows("o/data/compare.csv")
    assert '"additive"' in Path("o/provenance.json").read_text(encoding="utf-8")


def test_settings_and_kinds_of_equal_size_share_one_comparison(cli, no_pictures):
    Path("mine.py").write_text(PLUGIN, encoding="utf-8")
    estimators = "estimators=[{name:scaled,scale:0.5},{name:scaled,scale:0.9}]"
    bases = "bases=[chebyshev,{name:radial,width:3},{name:radial,width:4}]"
    run = ["compare", *SMALL, "plugins=[mine.py]", estimators, bases, "degrees=[1,2]", "out=r"]
    status, printed, error = cli(*run, "region=paths")
    assert status == 0, error
    assert "Scaled (scale=0.5)" in printed
    assert cli(*run, "redraw=true")[0] == 0

    notebook = {"__name__": "__main__"}
    exec(PLUGIN, notebook)
    kinds = [("chebyshev", {}), ("radial", {"width": 3}), ("radial", {"width": 4})]
    built = [fk.make_basis(name, degree=d, **options) for name, options in kinds for d in (1, 2)]
    mine = {f"scaled(scale={s})": notebook["Scaled"](s) for s in (0.5, 0.9)}
    result = fk.compare(CARTPOLE, mine, built, region="paths", **{**QUICK, "workers": 2})
    assert as_text(result.errors) == rows("r/data/compare.csv")
    alone = fk.compare(CARTPOLE, mine, built[3], region="paths", **QUICK).errors["rae"]
    chosen = (result.errors["basis"] == "radial(width=3)") & (result.errors["basis_size"] == 15)
    assert result.errors["rae"][chosen].tolist() == alone.tolist()


def test_nested_bases_of_different_kinds_do_not_share_their_fits():
    class Sines:
        nested = True

        def __init__(self, degree, rate):
            self.rates = rate * np.arange(1, degree + 1)

        def size(self, dim):
            return len(self.rates)

        def features(self, z):
            return np.sin(z * self.rates + 1)

        def derivative(self, z, axes):
            return self.rates ** len(axes) * np.sin(z * self.rates + 1 + len(axes) * np.pi / 2)

    bases = [Sines(2, 1.0), fk.make_basis("chebyshev", degree=3), Sines(3, 0.5), Sines(5, 1.0)]

    def errors(bases):
        return fk.compare(random_lq(0, 1), "em_noiseless", bases, **QUICK).errors["rae"]

    assert errors(bases) == pytest.approx(np.concatenate([errors([b]) for b in bases]), rel=1e-6)


def test_the_error_on_paths_is_measured_where_optimal_paths_go():
    from fkrepro.core.accuracy import path_region

    problem = random_lq(1, 6)
    truth = fk.ground_truth(problem)
    region = fk.ConfidenceRegion(path_region(problem, truth, paths=4000))
    states = fk.sample_paths(problem, truth.policy, samples=4000, seed=5).states[3]
    assert np.cov(region.points(3).T) == pytest.approx(np.cov(states.T), abs=0.05)
    values = truth.value(3, states)
    shifted = region.rae(lambda i, x: truth.value(i, x) + 1)[2]
    assert shifted == pytest.approx(1 / np.abs(values - values.mean()).mean(), rel=0.07)


def test_an_estimator_that_mixes_trials_is_reported_before_the_sweep():
    class Mixing:
        def targets(self, step):
            return step.cost + step.y_next.mean()

    with pytest.warns(UserWarning, match="Mixing gives a trial another result"):
        fk.compare(CARTPOLE, [Mixing()], **QUICK)


def test_an_estimator_that_exits_does_not_end_the_program():
    class Quitting:
        def targets(self, step):
            raise SystemExit(3)

    with pytest.raises(fk.FkreproError, match="SystemExit: 3"):
        fk.compare(CARTPOLE, [Quitting()], **QUICK)


def test_pandas_takes_the_tables():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(Comparison(table(a=[0.1, 0.2], b=[0.3, 0.4]), {}).errors)
    assert frame.groupby("estimator")["rae"].max().to_dict() == {"a": 0.2, "b": 0.4}


def test_errors_that_agree_to_round_off_share_a_rank():
    base = np.array([0.009, 0.0091, 0.0087])
    ranking = rank(table(a=base * (1 + 3e-14), b=base, c=base * (1 + 1e-5)))
    assert ranking.select(["estimator", "rank"]) == [("a", 1), ("b", 1), ("c", 3)]


def test_a_noisy_estimator_does_not_chain_good_and_bad_ones_into_one_rank():
    errors = table(good=[1, 1.1, 1], noisy=[0.1, 3, 100], bad=[9, 10, 9], wild=[1, 1e9, 1e30])
    assert rank(errors)["rank"].tolist() == [1, 1, 3, 4]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_ranking_compiles_and_fits_an_article(tmp_path):
    class Mathematical:
        math_label = r"Taylor & $\lambda_1 = 0.7$"

    errors = table(a=[1e-15, 3e-13], b=[np.inf, np.inf], c=[0.1, 0.2])
    labels = labels_of({"a": Mathematical(), "b": None, "c": None}, {"b": "Σ_$5 % [x] " * 6})
    latex = derived_files(ranked(errors, labels, None, "rae"))["compare_ranking.tex"].decode()
    assert r"Taylor \& $\lambda_1 = 0.7$" in latex
    (tmp_path / "a.tex").write_text(
        f"\\documentclass{{article}}\\begin{{document}}\n{latex}\\end{{document}}", encoding="utf-8"
    )
    command = ["pdflatex", "-halt-on-error", "-draftmode", "a.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout
    assert b"Overfull" not in log


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"estimators": ["em_nosy"]}, "Did you mean 'em_noisy'"),
        ({"estimators": ["em_noisy", "em_noisy"]}, "repeats 'em_noisy'"),
        ({"estimators": []}, "estimators is empty"),
        ({"estimators": [np.sin]}, "is not an estimator"),
        ({"bases": [3]}, "is not a basis"),
        ({"samples": [8]}, "fewer than the 15 basis functions"),
        ({"drifts": "best"}, "Unknown sampling drift 'best'"),
        ({"region": "ball"}, "Unknown region 'ball'"),
        ({"workers": 0}, "workers=0"),
        ({"truth": 1.0}, "truth=1.0"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(fk.FkreproError, match=message):
        fk.compare(CARTPOLE, **{**QUICK, **arguments})
