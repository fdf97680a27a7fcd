"""What we rely on in cloudpickle and NumPy, and which modules count as the user's own."""

import enum
import ntpath
import pickle
import sys
from types import ModuleType, SimpleNamespace

import cloudpickle
import numpy as np
import pytest

import fkrepro as fk
from fkrepro.runtime import pickling
from fkrepro.runtime.copies import copy_object_and_code


def add_module(monkeypatch, file, source=""):
    module = ModuleType("users_module")
    module.__file__ = str(file)
    exec(source, vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    return module


def test_loading_a_class_leaves_the_original_alone():
    class Model:
        def predict(self):
            return 1

    class Colour(enum.Enum):
        RED = 1

    method = Model.predict
    model, colour = pickle.loads(pickling.dumps((Model(), Colour.RED)))
    assert (model.predict(), colour.value) == (1, 1)
    assert type(model) is not Model
    assert type(colour) is not Colour
    assert Model.predict is method


def test_a_loaded_function_reads_the_globals_of_its_loaded_module(monkeypatch, tmp_path):
    module = add_module(monkeypatch, tmp_path / "m.py", "GAIN = 1\ndef gain(): return GAIN")
    loaded = pickle.loads(pickling.dumps(module))
    loaded.GAIN = 2
    assert (loaded.gain(), module.gain()) == (2, 1)


def test_a_cloudpickle_that_stores_code_in_another_way_is_refused(monkeypatch, tmp_path):
    module = add_module(monkeypatch, tmp_path / "m.py", "def gain(): return 1")

    def reduce(pickler, value):
        return (pickling.dumps, (0,), {}) if value is module.gain else NotImplemented

    monkeypatch.setattr(cloudpickle.Pickler, "reducer_override", reduce)
    with pytest.raises(fk.FkreproError, match="cannot work with cloudpickle"):
        copy_object_and_code(module.gain)


def test_a_generator_is_found_wherever_a_function_holds_it():
    generators = (np.random.Generator, np.random.RandomState)
    rng = np.random.default_rng(0)
    draw = np.random.RandomState(0).normal
    assert pickling.holds_instance(lambda: rng.normal(), generators)
    assert pickling.holds_instance(lambda: draw(), generators)
    assert not pickling.holds_instance(lambda: "numpy.random._pickle", generators)


@pytest.mark.parametrize(
    ("file", "is_own"),
    [
        (r"C:\Python\lib\m.py", False),
        (r"C:\Python\Library\m.py", True),
        (r"D:\env\Site-Packages\m.py", False),
        (r"D:\env\dist-packages\m.py", False),
        (r"D:\my-site-packages-study\m.py", True),
        (r"D:\study\m.pyd", False),
    ],
)
def test_folders_are_compared_as_paths(monkeypatch, file, is_own):
    monkeypatch.setattr(pickling, "os", SimpleNamespace(path=ntpath))
    monkeypatch.setattr(pickling, "_INSTALLATION_FOLDERS", [r"C:\Python\Lib"])
    add_module(monkeypatch, file)
    assert ("users_module" in pickling.own_modules()) == is_own
