"""Every command on our pages can be pasted into bash, zsh, PowerShell and cmd."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from support import ROOT

PATTERNS = ["*.md", "docs/**/*.md", "examples/*/README.md", "figures/**/README.md"]
PAGES = sorted(page for pattern in PATTERNS for page in ROOT.glob(pattern))

BLOCK = re.compile(r"^```(\S*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
SHELL_LANGUAGES = {"sh", "console", "bash", "shell", "zsh", "powershell", "bat", ""}
# In a sentence: a whole command, a way to set a variable, or one quoted argument such as "a=[1,2]".
INLINE = re.compile(
    r"""(fkrepro|nox|pipx?|python3?|git|dask|eval|export|set) |\$env:|["'](\w\S*=|~)"""
)
NAMES_A_SHELL = re.compile(r"\b[Ii]n (bash|zsh|PowerShell|cmd)\b")

# PowerShell splits a word at a comma, and an option such as -a.b at its dot.
BARE_WORD = r"(--?[\w-]*|[\w.][\w./:=+-]*)"
# Within double quotes, at least one shell gives each of these characters a meaning.
QUOTED_WORD = r'"[^"$`\\%!]+"'
WORD = f"({BARE_WORD}|{QUOTED_WORD})"
PORTABLE = re.compile(f"{WORD}( {WORD})*", re.ASCII)

# The flags with which each shell reads commands from its input, and none of the user's settings.
SHELLS = {
    "bash": ["--norc"],
    "zsh": ["-f"],
    "pwsh": ["-NoProfile", "-Command", "-"],
    "powershell": ["-NoProfile", "-Command", "-"],
    "cmd": ["/d", "/q"],
}


def commands(text):
    """The lines of a page's shell blocks, and its inline commands that are for no named shell."""
    blocks = [code for language, code in BLOCK.findall(text) if language in SHELL_LANGUAGES]
    lines = [line for code in blocks for line in code.splitlines() if line]
    for sentence in re.split(r"(?<=\.)\s|\n\n| \| ", BLOCK.sub("", text)):
        if not NAMES_A_SHELL.search(sentence):
            spans = (" ".join(span.split()) for span in re.findall(r"`([^`]+)`", sentence))
            lines += [span.removesuffix(" …") for span in spans if INLINE.match(span)]
    return lines


def unportable(text):
    return [
        command
        for command in commands(text)
        if not PORTABLE.fullmatch(command) or command.startswith(("export ", "set "))
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_commands_use_only_the_syntax_that_all_shells_share(page):
    assert unportable(page.read_text("utf-8")) == []


@pytest.mark.parametrize(
    "text",
    [
        "```console\nnox -s reproduce  # every figure\n```",
        "```console\npip install nox && nox\n```",
        "```sh\nfkrepro fig2 \\\n    trials=2\n```",
        "```sh\ndask scheduler &\n```",
        "Run `fkrepro fig2 samples=[8,16]`.",
        "Run `fkrepro fig2 -m seed=0,1`.",
        "Leave it out with `'~suite.NAME'`.",
        "Run `export NAME=1`. That works in bash.",
        'Run `fkrepro fig2 "out=$HOME"`.',
    ],
)
def test_a_command_that_some_shell_misreads_is_found(text):
    assert unportable(text)


@pytest.mark.parametrize("shell", SHELLS)
def test_a_real_shell_passes_on_the_same_arguments(shell, tmp_path):
    if sys.platform == "win32" and shell == "bash":
        pytest.skip("on Windows, bash may start a Linux system that has another Python")
    if not (program := shutil.which(shell)):
        pytest.skip(f"{shell} is not installed")
    probe = f"echo works{os.linesep}exit{os.linesep}".encode()
    answer = subprocess.run([program, *SHELLS[shell]], input=probe, capture_output=True)
    if b"works" not in answer.stdout:
        pytest.skip(f"{shell} runs no commands here, as is the case with Wine's stand-in")
    lines = sorted({line for page in PAGES for line in commands(page.read_text("utf-8"))})
    words = " ".join(lines)  # one call is enough, since no line has more than plain words
    (tmp_path / "show.py").write_text(
        "import json, sys\nwith open('arguments.json', 'w', encoding='utf-8') as file:\n"
        "    json.dump(sys.argv[1:], file)",
        "utf-8",
    )
    python = Path(sys.executable)
    environment = os.environ | {"PATH": f"{python.parent}{os.pathsep}{os.environ['PATH']}"}
    typed = f"{python.name} show.py {words}{os.linesep}exit{os.linesep}".encode()
    subprocess.run([program, *SHELLS[shell]], input=typed, cwd=tmp_path, env=environment)
    assert json.loads((tmp_path / "arguments.json").read_bytes()) == shlex.split(words)


def test_the_workflow_runs_the_readmes_commands_on_three_systems():
    job = yaml.safe_load((ROOT / ".github/workflows/ci.yml").read_bytes())["jobs"]["readme"]
    steps = [step["run"] for step in job["steps"] if "run" in step]
    assert steps == ["pip install nox", "nox -s reproduce", "nox -s tests"]
    assert set(steps) <= set(commands((ROOT / "README.md").read_text("utf-8")))
    systems = [system.partition("-")[0] for system in job["strategy"]["matrix"]["system"]]
    assert systems == ["ubuntu", "macos", "windows"]
