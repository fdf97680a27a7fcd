"""The provenance has the versions of the libraries that a user's code comes from."""

import json
from pathlib import Path

import pytest
import sklearn
from sklearn.linear_model import LinearRegression
from support import SMALL, random_lq

import fkrepro as fk

pytestmark = pytest.mark.usefixtures("no_pictures")
PLUGIN = """\
import fkrepro as fk
import helper_of_mine
from at_the_top import ONE

class Mine:
    def targets(self, step):
        return step.cost + step.y_next

    def never_called(self):
        import within_a_method
        import not_installed

@fk.hookimpl
def fkrepro_estimators():
    return {"mine": Mine}
"""


def record_in(folder):
    return json.loads(Path(folder, "provenance.json").read_text(encoding="utf-8"))


def install(folder, module, version):
    """Put a library in ``folder``, as pip would. Its name on PyPI is not that of its module."""
    info = folder / f"py_{module}-{version}.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text(f"Name: py-{module}\nVersion: {version}\n", encoding="utf-8")
    (info / "top_level.txt").write_text(module, encoding="utf-8")
    (folder / f"{module}.py").write_text("ONE = 1\n", encoding="utf-8")


def libraries_of(folder, estimators, **options):
    sizes = {"samples": 30, "trials": 1, "workers": 1, "region_paths": 30}
    result = fk.compare(random_lq(0, 1, steps=2), estimators, **sizes, **options)
    return record_in(result.save(folder))["libraries"]


def test_a_regressors_library_is_on_record_and_one_that_is_only_loaded_is_not(tmp_path):
    libraries = libraries_of(tmp_path / "a", ["em_noisy"], basis=LinearRegression())
    assert libraries["scikit-learn"] == sklearn.__version__
    assert libraries_of(tmp_path / "b", ["em_noisy"]) == {}


def test_the_library_of_a_part_is_on_record(tmp_path):
    estimator = fk.make_estimator("em_noisy")
    estimator.spares = {"models": [LinearRegression()]}
    assert libraries_of(tmp_path, [estimator])["scikit-learn"] == sklearn.__version__


def test_all_that_a_plugin_file_imports_is_on_record(cli, tmp_path, monkeypatch):
    versions = {"at_the_top": "1.0", "by_the_helper": "2.1", "within_a_method": "3.2"}
    for module, version in {**versions, "unused": "4.3"}.items():
        install(tmp_path / "site", module, version)
    monkeypatch.syspath_prepend(tmp_path / "site")
    Path("mine.py").write_text(PLUGIN, encoding="utf-8")
    Path("helper_of_mine.py").write_text("import by_the_helper\n", encoding="utf-8")
    status, _, error = cli("compare", *SMALL, "plugins=[mine.py]", "estimators=[mine]", "out=out")
    assert status == 0, error
    record = record_in("out")
    [plugin] = [plugin for plugin in record["plugins"] if plugin["origin"] == "mine.py"]
    expected = {f"py-{module}": version for module, version in versions.items()}
    assert plugin["libraries"] == expected
    assert record["libraries"] == expected
