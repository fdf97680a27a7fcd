"""One run of an experiment: its plugins, its workers, and the files that it will leave."""

import hashlib
import json
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import joblib

from fkrepro.cli.configs import CommonConfig
from fkrepro.cli.schema import Choice
from fkrepro.core.interfaces import GroundTruth
from fkrepro.core.problem import Problem, require_problem
from fkrepro.errors import FkreproError
from fkrepro.execution.checkpoints import Checkpoints
from fkrepro.execution.engine import Engine
from fkrepro.files import read_bytes, write_together
from fkrepro.registry.catalogue import Registry
from fkrepro.report.console import say
from fkrepro.results import provenance
from fkrepro.results.table import Table, read_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Job:
    """Collects results in memory. Only `finish` writes them, so a failed run changes nothing."""

    def __init__(
        self, command: str, common: CommonConfig, settings: dict[str, Any], out: Path
    ) -> None:
        if common.workers == 0:
            raise FkreproError("workers=0 is not valid. Use 1 or more, or null for all cores.")
        _require_writable(out)
        self.command, self.out, self.seed = command, out, common.seed
        workers = joblib.cpu_count() if common.workers in (None, -1) else common.workers
        self.registry = Registry(common.plugins)
        self.engine = Engine(cast(int, workers), common.scheduler, self.registry.files)
        self.tables: dict[str, Table] = {}
        self._settings = {"seed": common.seed, **settings}
        self._plugins = provenance.plugin_records(self.registry.modules(), self.registry.origins)
        self._files: dict[str, bytes] = {}
        self._problems: dict[str, Problem] = {}
        self._truths: dict[Problem, GroundTruth] = {}
        self._checkpoints: Checkpoints | None = None

    def problem(self, choice: Choice) -> Problem:
        """The chosen problem. Experiments that choose the same one share it, and its `truth`."""
        if repr(choice) not in self._problems:
            problem = self.registry.make("problem", choice.name, choice.options)
            require_problem(problem)
            self._problems[repr(choice)] = problem
        return self._problems[repr(choice)]

    def truth(self, problem: Problem) -> GroundTruth:
        """The ground truth, computed once."""
        if problem not in self._truths:
            self._truths[problem] = self.registry.ground_truth(problem)
        return self._truths[problem]

    def checkpoints(self, *, resume: bool) -> Checkpoints:
        """Where a sweep keeps its finished pieces until `finish`."""
        settings = {key: value for key, value in self._settings.items() if key != "resume"}
        inputs = json.dumps([settings, self._plugins, provenance.environment()], default=repr)
        fingerprint = hashlib.sha256(inputs.encode()).hexdigest()
        self._checkpoints = Checkpoints(self.out / f".{self.command}-pieces", fingerprint, resume)
        return self._checkpoints

    def data(self, name: str, compute: Callable[[], Table], *, redraw: bool = False) -> Table:
        """The table of ``data/NAME.csv``, read back so that figures show what the file holds."""
        file = f"data/{name}.csv"
        if not redraw:
            self._files[file] = compute().to_csv()
        content = read_bytes(self.out / file) if redraw else self._files[file]
        self.tables[name] = read_csv(content, file)
        return self.tables[name]

    def figure(self, name: str, draw: Callable[[], "Figure"]) -> None:
        """Add ``NAME.png`` and ``NAME.pdf``."""
        from fkrepro.report.style import render  # table1 need not wait for matplotlib

        for suffix, content in render(draw).items():
            self.file(f"{name}.{suffix}", content)

    def file(self, name: str, content: str | bytes) -> None:
        """Add any other file."""
        self._files[name] = content.encode() if isinstance(content, str) else content

    def text(self, name: str) -> str:
        """A text file that was added earlier."""
        return self._files[name].decode()

    def finish(self) -> None:
        """Write every file and the provenance."""
        record = provenance.record(self.command, self._settings, self._plugins, self._files)
        self.file(provenance.FILE, provenance.with_earlier_runs(record, self.out))
        write_together({self.out / name: content for name, content in self._files.items()})
        if self._checkpoints:
            self._checkpoints.clear()
        say(f"Wrote {len(self._files)} files to {self.out}")


def _require_writable(out: Path) -> None:
    """Try it now, not after the work, and without making a folder that may stay empty."""
    try:
        for folder in _nearest_existing([out, out / "data"]):
            tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise FkreproError(
            f"out={out} cannot be written: {error.strerror}. Choose a folder that you may write to."
        ) from error
    provenance.read(out)


def _nearest_existing(paths: Iterable[Path]) -> set[Path]:
    return {next(p for p in (path, *path.absolute().parents) if p.exists()) for path in paths}
