import ast
import graphlib

from support import ROOT


def test_no_files_import_each_other():
    """Not even for types, within a function, or by way of others."""
    paths = {
        ".".join(path.relative_to(ROOT / "src").with_suffix("").parts): path
        for path in (ROOT / "src").rglob("*.py")
    }
    imports = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                names = {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
                imports[module] |= names & paths.keys()
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(paths) > 100
