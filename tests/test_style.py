"""Rules of style that ruff cannot check."""

import ast

import pytest
from support import ROOT

SOURCE = [
    path
    for folder in ("src", "experiments", "benchmarks", "examples", "docs")
    for path in (ROOT / folder).rglob("*.py")
    if "build" not in path.relative_to(ROOT).parts
]
# The programs of earlier releases are never edited.
TESTS = [path for path in (ROOT / "tests").rglob("*.py") if not path.name.startswith("program")]


def places(paths, is_at_fault):
    return [
        f"{path.relative_to(ROOT).as_posix()}:{node.lineno}"
        for path in paths
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if is_at_fault(node)
    ]


def uses_the_machines_encoding(node):
    if not isinstance(node, ast.Call) or any(word.arg == "encoding" for word in node.keywords):
        return False
    name = getattr(node.func, "attr", None)
    arguments_before_the_encoding = {"read_text": 0, "write_text": 1}
    return len(node.args) == arguments_before_the_encoding.get(name)


def assigns_in_parallel(node):
    return (
        isinstance(node, ast.Assign)
        and isinstance(node.targets[0], ast.Tuple)
        and isinstance(node.value, ast.Tuple)
    )


def unpacks_a_literal(node):
    return isinstance(node, ast.Starred) and isinstance(node.value, ast.Tuple | ast.List)


@pytest.mark.parametrize(
    ("code", "is_at_fault"),
    [
        ("path.read_text()", uses_the_machines_encoding),
        ("path.write_text('é')", uses_the_machines_encoding),
        ("a, b = x, y", assigns_in_parallel),
        ("names = [*('a', 'b'), 'c']", unpacks_a_literal),
    ],
)
def test_each_rule_finds_its_fault(code, is_at_fault):
    assert any(map(is_at_fault, ast.walk(ast.parse(code))))


def test_text_files_are_read_and_written_with_a_named_encoding():
    """The default on Windows is a code page that lacks most letters."""
    assert places(SOURCE + TESTS, uses_the_machines_encoding) == []


def test_one_statement_of_the_source_holds_one_idea():
    assert places(SOURCE, assigns_in_parallel) == []
    assert places(SOURCE, unpacks_a_literal) == []
