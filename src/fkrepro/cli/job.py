"""One run of an experiment, and the files that it will leave."""

import hashlib
import json
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fkrepro.cli.configs import CommonConfig
from fkrepro.core.interfaces import GroundTruth
from fkrepro.core.problem import Problem
from fkrepro.errors import FkreproError
from fkrepro.execution.checkpoints import Checkpoints
from fkrepro.execution.engine import Engine
from fkrepro.files import read_bytes
from fkrepro.registry.catalogue import ground_truth
from fkrepro.registry.plugins import Registry
from fkrepro.registry.problem_files import problem_of
from fkrepro.registry.schema import Choice
from fkrepro.registry.settings import with_defaults
from fkrepro.report.console import say
from fkrepro.results import folder, provenance
from fkrepro.results.changes import agreement_with
from fkrepro.results.reader import read_csv
from fkrepro.results.table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fkrepro.solvers import Solution


class Job:
    """Collects results in memory. Only `finish` writes them, so a failed run changes nothing."""

    def __init__(
        self, command: str, common: CommonConfig, settings: dict[str, Any], out: Path
    ) -> None:
        if common.workers == 0:
            raise FkreproError("workers=0 is not valid. Use 1 or more, or null for all cores.")
        folder.require_writable(out)
        self.command, self.out, self.seed = command, out, common.seed
        self.registry = Registry(common.plugins)
        self.engine = Engine(common.workers, common.scheduler)
        self.tables: dict[str, Table] = {}
        self.problems = Problems()
        self.labels: dict[str, str] = {}
        self.drawn_from: str | None = None
        self.interrupted = False
        self.settings = {"seed": common.seed, **settings}
        self._plugins = self.registry.records()
        self._files: dict[str, bytes] = {}
        self._checkpoints: Checkpoints | None = None

    def record(self, key: str, value: object) -> None:
        """Put on record what the run makes of a setting, in place of what was configured."""
        self.settings[key] = value

    def checkpoints(self, *, resume: bool) -> Checkpoints:
        """Where a sweep keeps its finished pieces until `finish`."""
        settings = {key: value for key, value in self.settings.items() if key != "resume"}
        inputs = json.dumps([settings, self._plugins, provenance.environment()], default=repr)
        fingerprint = hashlib.sha256(inputs.encode()).hexdigest()
        self._checkpoints = Checkpoints(self.out / f".{self.command}-pieces", fingerprint, resume)
        return self._checkpoints

    def data(self, name: str, compute: Callable[[], Table], *, redraw: bool = False) -> Table:
        """The table of ``data/NAME.csv``, read back so that figures show what the file holds."""
        if redraw:
            return self.stored(name)
        file = f"data/{name}.csv"
        self._files[file] = compute().to_csv()
        self.tables[name] = read_csv(self._files[file], file)
        return self.tables[name]

    def stored(self, name: str) -> Table:
        """The one that ``out`` holds, for a redraw."""
        self.drawn_from = f"data/{name}.csv"
        path = self.out / self.drawn_from
        self.tables[name] = read_csv(read_bytes(path), str(path), to_draw=True)
        return self.tables[name]

    def figure(self, name: str, draw: Callable[[], "Figure"]) -> None:
        """Add ``NAME.png`` and ``NAME.pdf``."""
        from fkrepro.report.canvas import render  # table1 need not wait for matplotlib

        for suffix, content in render(draw).items():
            self.file(f"{name}.{suffix}", content)

    def file(self, name: str, content: str | bytes) -> None:
        """Add any other file."""
        self._files[name] = content.encode() if isinstance(content, str) else content

    def policy(self, solution: "Solution") -> None:
        """Add ``policy.npz``."""
        with tempfile.TemporaryDirectory() as scratch:
            solution.save(Path(scratch, "policy.npz"))
            self.file("policy.npz", Path(scratch, "policy.npz").read_bytes())

    def text(self, name: str) -> str:
        """A text file that was added earlier."""
        return self._files[name].decode()

    def finish(self) -> None:
        """Write every file and the provenance."""
        record = provenance.record(
            self.command,
            with_defaults(self.settings, self.registry),
            self._plugins,
            labels=self.labels,
            workers=self.engine.environments,
        )
        agreement = agreement_with(self.out, self._files) if self.command == "reproduce" else None
        folder.save(self.out, self._files, record, drawn_from=self.drawn_from)
        if self._checkpoints:
            self._checkpoints.clear()
        say(f"Wrote {len(self._files) + 1} files to {self.out}")
        if agreement:
            say(agreement)


class Problems:
    """Builds each problem and its ground truth once, however many figures choose it."""

    def __init__(self) -> None:
        self._problems: dict[str, Problem] = {}
        self._truths: dict[Problem, GroundTruth] = {}

    def __getitem__(self, choice: Choice) -> Problem:
        if repr(choice) not in self._problems:
            self._problems[repr(choice)] = problem_of(choice)
        return self._problems[repr(choice)]

    def truth(self, problem: Problem) -> GroundTruth:
        """Its ground truth."""
        if problem not in self._truths:
            self._truths[problem] = ground_truth(problem)
        return self._truths[problem]
