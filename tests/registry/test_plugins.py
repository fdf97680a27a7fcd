import pytest
from support import EXAMPLE, SMALL, rows

import fkrepro as fk
from fkrepro.registry.plugins import Registry

SCALED = """
import fkrepro as fk

class Scaled:
    label = {label!r}

    def __init__(self, scale=1.0):
        self.scale = scale

    def targets(self, step):
        return self.scale * step.y_next + step.cost

@fk.hookimpl
def fkrepro_estimators():
    return {{{name!r}: Scaled}}
"""


BUSY = """
import functools
import numpy as np
import sibling
import fkrepro as fk

@functools.cache
def half():
    return sibling.HALF

class Busy:
    def __init__(self):
        self.rng = np.random.default_rng(0)

    def targets(self, step):
        total = step.cost.copy()
        total += step.y_next + half() * self.rng.normal()
        return total

@fk.hookimpl
def fkrepro_estimators():
    return {"busy": Busy}
"""


def scaled(name="scaled", label="Scaled"):
    return SCALED.format(name=name, label=label)


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lays out a module as pip would, with an entry point."""

    def install(module, source):
        site = tmp_path / "site"
        info = site / f"{module}-1.2.dist-info"
        info.mkdir(parents=True)
        (info / "METADATA").write_text(
            f"Metadata-Version: 2.1\nName: {module}\nVersion: 1.2\n", encoding="utf-8"
        )
        (info / "entry_points.txt").write_text(
            f"[fkrepro]\n{module} = {module}\n", encoding="utf-8"
        )
        (site / f"{module}.py").write_text(source, encoding="utf-8")
        monkeypatch.syspath_prepend(site)

    return install


@pytest.mark.usefixtures("no_pictures")
def test_a_loose_file_works_by_name_with_options(cli, tmp_path):
    (tmp_path / "mon fichier é.py").write_text(scaled(), encoding="utf-8")
    run = ["compare", *SMALL, "plugins=[mon fichier é.py]", "estimators=[scaled,em_noiseless]"]
    for scale, same in ((1, True), (0.5, False)):
        status, out, _ = cli(*run, "drifts=optimal", f"estimator.scaled.scale={scale}", "out=r")
        errors = [row["rae"] for row in rows("r/data/compare.csv")]
        assert (status, errors[:2] == errors[2:]) == (0, same)
    assert "95% interval" in out
    assert "time of one backward pass" in out


@pytest.mark.usefixtures("no_pictures")
def test_a_plugin_with_a_sibling_a_cache_and_state_is_the_same_in_workers(cli, tmp_path):
    (tmp_path / "sibling.py").write_text("HALF = 0.5", encoding="utf-8")
    (tmp_path / "busy.py").write_text(BUSY, encoding="utf-8")
    run = ["compare", *SMALL, "plugins=[busy.py]", "estimators=busy", "degrees=[1,2]"]
    assert cli(*run, "out=a")[0] == cli(*run, "workers=2", "out=b")[0] == 0
    assert rows("a/data/compare.csv") == rows("b/data/compare.csv")


def test_an_installed_plugin_is_listed_with_its_options_and_package(cli, install):
    install("listed_plugin", scaled())
    status, out, _ = cli("list", f"plugins=[{EXAMPLE}]")
    assert status == 0
    assert "scaled  (listed_plugin 1.2)\n      options: scale=1.0" in out
    assert "double_well  (fkrepro_sigma_point.py)" in out
    assert "control_limit=100.0" in out


def test_a_third_partys_ground_truth_goes_first(install):
    hook = (
        "import fkrepro as fk\n@fk.hookimpl\ndef fkrepro_ground_truth(problem):\n    return Mine()"
    )
    install("truth_plugin", f"class Mine:\n    value = policy = None\n{hook}")
    assert type(Registry().ground_truth(fk.make_problem("cartpole_lqr"))).__name__ == "Mine"


BROKEN = {
    "import no_such_module": "cannot be imported .*no_such_module",
    scaled().replace(
        "def fkrepro_estimators", "def fkrepro_estimator"
    ): "Did you mean 'fkrepro_estimators'",
    scaled().replace("@fk.hookimpl", ""): "not marked as a hook",
    scaled().replace(": Scaled}", ": Scaled()}"): "not an instance",
    scaled().replace("estimators()", "estimators(extra)"): "wrong arguments",
    "x = 1": "has no hook",
}


@pytest.mark.parametrize(("number", "source"), list(enumerate(BROKEN)), ids=list(BROKEN.values()))
def test_a_broken_plugin_is_named_and_the_others_work(number, source, install, tmp_path):
    install(f"broken{number}", source)
    with pytest.warns(UserWarning, match=f"broken{number} .*{BROKEN[source]}"):
        registry = Registry()
    assert registry.make("estimator", "em_noisy", {}).label == "EM noisy"
    (tmp_path / "mine.py").write_text(source, encoding="utf-8")
    with pytest.warns(UserWarning, match="broken"), pytest.raises(fk.FkreproError, match="mine"):
        Registry([tmp_path / "mine.py"])


def test_two_plugins_with_one_name(cli, tmp_path):
    (tmp_path / "mine.py").write_text(scaled(name="em_noisy"), encoding="utf-8")
    status, _, error = cli("compare", *SMALL, "plugins=[mine.py]")
    assert status == 2
    assert "'em_noisy' is defined by fkrepro" in error
    assert "mine.py" in error


def test_names_and_labels_stay_text(cli, tmp_path):
    (tmp_path / "mine.py").write_text(scaled("=1+1", r"_50% $\bad{$ | <b> & *x*"), encoding="utf-8")
    chosen = ["plugins=[mine.py]", "estimators=['=1+1']", "out=r"]
    assert cli("table1", *chosen)[0] == cli("compare", *SMALL, *chosen)[0] == 0
    assert rows("r/data/compare.csv")[0]["estimator"] == "'=1+1"
    markdown = (tmp_path / "r/table1_estimators.md").read_text(encoding="utf-8")
    assert r"| \_50% \$\\bad{\$ \| &lt;b&gt; &amp; \*x\* | not given |" in markdown
    latex = (tmp_path / "r/table1_estimators.tex").read_text(encoding="utf-8")
    assert r"\_50\% \$\textbackslash{}bad\{\$ \textbar{} \textless{}b\textgreater{} \&" in latex
