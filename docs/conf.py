"""Sphinx's settings.

The source folder is the root of the clone, so that the same relative links work on a code host and
in the site. The pages load nothing from another host.
"""

import re
import shutil
from importlib.metadata import version as installed_version
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

project = "fkrepro"
release = installed_version(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["*.md", "docs/**.md", "examples/*/README.md", "figures/**README.md"]
exclude_patterns = [".*", "build"]

myst_heading_anchors = 3
myst_fence_as_directive = ["math"]
smartquotes_action = "D"  # dashes only: the apostrophe in X' is a prime

default_role = "py:obj"
autodoc_typehints = "none"  # the docstrings give shapes, which say more
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_show_copyright = False
html_copy_source = False
html_show_search_summary = False  # a page that is opened as a file may not fetch the others
html_static_path = ["static"]
html_css_files = ["manual.css"]


def _sidebar(readme):
    """The README's list of pages as toctrees, which a code host would show as noise."""
    listing = readme.partition("\n## Documentation\n")[2]
    _, *groups = re.split(r"\| \*\*(\w+)\*\* ", listing)
    for caption, rows in zip(groups[::2], groups[1::2], strict=True):
        pages = re.findall(r"\| \[(.+?)\]\((.+?)\.md\) \|", rows)
        yield _toctree(caption, [f"{title} <{page}>" for title, page in pages])
    yield _toctree(
        "Results", ["figures/README", "figures/leaderboard/README", "examples/sigma_point/README"]
    )


def _toctree(caption, entries):
    return "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", *entries, "```", ""])


def _adapt(app, page, source):
    source[0] = re.sub(r"\$`(.+?)`\$", r"{math}`\1`", source[0])  # a code host's inline formula
    if page == root_doc:
        source[0] += "".join(_sidebar(source[0]))


def _mathml(writer, node):
    """Browsers draw MathML by themselves. Sphinx's default would fetch MathJax."""
    inline = isinstance(node, nodes.math)
    formula = convert(node.astext(), display="inline" if inline else "block")
    formula = formula.replace('"true">&#x000AF;', '"false">&#x2212;')  # a macron shrinks to a dot
    writer.body.append(formula if inline else f'<div class="math">{formula}</div>')
    raise nodes.SkipNode


def _front_page(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    """Have Sphinx write formulas as MathML, adapt each page, and make the front page."""
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
    app.connect("source-read", _adapt)
    app.connect("build-finished", _front_page)
