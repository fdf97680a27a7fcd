"""Runs the code of the manual's pages. The tests do so at small sizes.

As a script, it runs each page that shows a picture from docs/pictures at full size, and puts the
pictures that the page's code drew there.
"""

import contextlib
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

DOCS = Path(__file__).parent.resolve()


def run(page: Path, command: Callable[[list[str]], object]) -> None:
    """Follow a page in the current folder, and pass each ``fkrepro`` line to ``command``.

    A block that starts with a file name in a comment is also saved as that file. Blocks marked
    ``console`` or ``text`` are only shown.
    """
    namespace: dict[str, object] = {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        if name := re.match(r"# (\S+\.(?:py|yaml))\n", code):
            Path(name[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(name[1]).write_text(code, "utf-8")
        if language == "python":
            exec(code, namespace)
        elif language in ("sh", "yaml"):
            for line in re.findall(r"^ *fkrepro (.*)", code, re.MULTILINE):
                command(shlex.split(line))


def pictures(page: Path) -> list[str]:
    """The names of the files that the page shows from docs/pictures."""
    return re.findall(r"\]\((?:\.\./)?pictures/(.+?)\)", page.read_text("utf-8"))


def _fkrepro(arguments: list[str]) -> None:
    subprocess.run([sys.executable, "-m", "fkrepro", *arguments], check=True)


def main() -> None:
    """Draw the pictures of the pages on the command line again, or else those of all pages."""
    pages = [Path(name).resolve() for name in sys.argv[1:]] or sorted(DOCS.rglob("*.md"))
    for page in filter(pictures, pages):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run(page, _fkrepro)
            for name in pictures(page):
                shutil.copy(min(Path().rglob(name)), DOCS / "pictures" / name)


if __name__ == "__main__":
    main()
