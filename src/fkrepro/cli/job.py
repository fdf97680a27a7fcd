"""One run of an experiment, and the files that it will leave."""

import json
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fkrepro.cli.configs import CommonConfig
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
    """Collects results in memory. Only `finish` writes them, so a failed run changes nothing.

    ``settings`` go on record, and a run may replace one by what it makes of it.
    """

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
        self.truth = cache(ground_truth)
        self._problems: dict[str, Problem] = {}
        self.labels: dict[str, str] = {}
        self.drawn_from: str | None = None
        self.interrupted = False
        self.settings = {"seed": common.seed, **settings}
        self._plugins = self.registry.records()
        self.files: dict[str, bytes] = {}

    def problem(self, choice: Choice) -> Problem:
        """It is built once, as its `truth` is, however many figures choose it."""
        if repr(choice) not in self._problems:
            self._problems[repr(choice)] = problem_of(choice)
        return self._problems[repr(choice)]

    def keep_checkpoints(self, *, resume: bool) -> None:
        """Keep each finished piece until `finish`. Call it once all settings are on record."""
        settings = {key: value for key, value in self.settings.items() if key != "resume"}
        inputs = json.dumps([settings, self._plugins, provenance.environment()], default=repr)
        pieces, fingerprint = f".{self.command}-pieces", provenance.digest(inputs.encode())
        self.engine.checkpoints = Checkpoints(self.out / pieces, fingerprint, resume)

    def data(self, name: str, compute: Callable[[], Table], *, redraw: bool = False) -> Table:
        """The table of ``data/NAME.csv``, read back so that figures show what the file holds."""
        if redraw:
            return self.stored(name)
        file = f"data/{name}.csv"
        self.files[file] = compute().to_csv()
        self.tables[name] = read_csv(self.files[file], file)
        return self.tables[name]

    def stored(self, name: str) -> Table:
        """The one that ``out`` holds, for a redraw."""
        self.drawn_from = f"data/{name}.csv"
        self.tables[name] = self.read(self.drawn_from)
        return self.tables[name]

    def read(self, file: str) -> Table:
        """Any table in ``out``, if it is whole enough to be drawn."""
        return read_csv(read_bytes(self.out / file), str(self.out / file), to_draw=True)

    def figure(self, name: str, draw: Callable[[], "Figure"]) -> None:
        """Add ``NAME.png`` and ``NAME.pdf``."""
        from fkrepro.report.canvas import render  # table1 need not wait for matplotlib

        self.files |= render(name, draw)

    def policy(self, solution: "Solution") -> None:
        """Add ``policy.npz``."""
        with tempfile.TemporaryDirectory() as scratch:
            solution.save(Path(scratch, "policy.npz"))
            self.files["policy.npz"] = Path(scratch, "policy.npz").read_bytes()

    def finish(self) -> None:
        """Write every file and the provenance."""
        settings, workers = with_defaults(self.settings, self.registry), self.engine.environments
        record = provenance.record(self.command, settings, self._plugins, self.labels, workers)
        agreement = agreement_with(self.out, self.files) if self.command == "reproduce" else None
        folder.save(self.out, self.files, record, drawn_from=self.drawn_from)
        if self.engine.checkpoints:
            self.engine.checkpoints.clear()
        say(f"Wrote {len(self.files) + 1} files to {self.out}")
        if agreement:
            say(agreement)
