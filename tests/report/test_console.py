"""What we print gets through a pipe in a legacy code page, as Windows has."""

import ast
import io

import pytest
from support import ROOT

import fkrepro as fk
from fkrepro.report.console import Printable


@pytest.fixture(scope="module")
def results():
    problem = fk.make_problem("cartpole_lqr", steps=2, horizon=0.04)
    estimators = {"λ = 0.7": "taylor_lambda"}
    sizes = {"trials": 2, "workers": 1, "region_paths": 30}
    comparison = fk.compare(problem, estimators, samples=40, **sizes)
    solution = fk.solve(problem, rollouts=10)
    return [
        comparison,
        comparison.errors,
        fk.leaderboard(estimators, {"mine": problem}, **sizes),
        solution,
        solution.value,
        fk.evaluate(problem, solution, rollouts=10),
        fk.ground_truth(fk.make_problem("hjb_log", dim=2, steps=2)),
    ]


def printed(result, encoding, monkeypatch):
    pipe = io.TextIOWrapper(io.BytesIO(), encoding, newline="\n", write_through=True)
    with monkeypatch.context() as patch:
        patch.setattr("sys.stdout", pipe)
        print(result, end="")
    return pipe.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize("encoding", ["cp1252", "cp932", "ascii"])
def test_a_result_prints_whole_in_any_encoding(results, encoding, monkeypatch):
    for result in results:
        assert printed(result, "utf-8", monkeypatch) == repr(result)
        assert printed(result, encoding, monkeypatch).count("\n") == repr(result).count("\n")
    assert "lambda = 0.7" in printed(results[0], "ascii", monkeypatch)


def test_a_class_that_is_not_printable_describes_itself_in_ascii():
    trees = (ast.parse(path.read_bytes()) for path in (ROOT / "src").rglob("*.py"))
    classes = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    for node in classes:
        if Printable.__name__ in map(ast.unparse, node.bases):
            continue
        for method in node.body:
            if getattr(method, "name", None) in ("__repr__", "__str__"):
                code = method.body[1:] if ast.get_docstring(method) else method.body
                assert ast.unparse(code).isascii(), node.name
