"""Runs the manual. A block that starts with a file name in a comment is also saved as that file."""

import re
import shlex
from pathlib import Path

import pytest
from support import ROOT

PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("examples/*/README.md")]
QUICK = {
    "compare": ["trials=2", "samples=64", "region_paths=100", "workers=1"],
    "solve": ["iterations=1", "gap=false", "problem.steps=8", "problem.horizon=0.4"],
}
each_page = pytest.mark.parametrize("page", sorted(PAGES), ids=lambda p: str(p.relative_to(ROOT)))


@each_page
@pytest.mark.usefixtures("no_pictures")
def test_snippets_run(page, cli, monkeypatch):
    monkeypatch.setattr("fkrepro.plugins.truths.grid.verify._POINTS", {1: 301})
    namespace = {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        if name := re.match(r"# (\S+\.(?:py|yaml))\n", code):
            Path(name[1]).write_text(code, "utf-8")
        if language == "python":
            exec(code, namespace)
        for line in code.splitlines() if language == "sh" else []:
            _, command, *arguments = shlex.split(line, comments=True)
            status, _, error = cli(command, *arguments, *QUICK.get(command, []))
            assert status == 0, error


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
