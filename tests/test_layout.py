import ast
import graphlib
import subprocess
import sys
from collections import Counter

import pytest
from support import ROOT


def sources():
    paths = (ROOT / "src").rglob("*.py")
    names = {".".join(p.relative_to(ROOT / "src").with_suffix("").parts): p for p in paths}
    return {name.removesuffix(".__init__"): p.read_text("utf-8") for name, p in names.items()}


def in_order(sources):
    """Even imports for types, or within a function, count."""
    imports = {module: set() for module in sources}
    for module, source in sources.items():
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                imports[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                imports[module] |= {name if name in sources else node.module for name in names}
    return list(graphlib.TopologicalSorter(imports).static_order())


def test_no_files_import_each_other():
    order = in_order(sources())
    assert order.index("fkrepro.core.problem") < order.index("fkrepro.solvers")


def test_a_cycle_through_a_package_is_found():
    with pytest.raises(graphlib.CycleError):
        in_order(sources() | {"fkrepro.solvers.merit": "from fkrepro.solvers import solve"})


def test_no_two_classes_share_a_name():
    trees = map(ast.parse, sources().values())
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_a_comparison_does_not_load_the_solver():
    program = """
import sys, fkrepro as fk, fkrepro.experiments.compare
problem = fk.make_problem("cartpole_lqr", steps=2, horizon=0.04)
fk.compare(problem, samples=20, trials=1, workers=1, policy=lambda i, x: -x[:, :1])
assert not [name for name in sys.modules if name.startswith("fkrepro.solvers")]
"""
    subprocess.run([sys.executable, "-c", program], check=True)
