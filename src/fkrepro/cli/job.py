"""One run of an experiment: its plugins, its workers, and the files that it will leave."""

import hashlib
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fkrepro.cli.configs import CommonConfig
from fkrepro.cli.schema import Choice
from fkrepro.core.interfaces import GroundTruth
from fkrepro.core.problem import Problem
from fkrepro.core.vetting.problem import require_problem
from fkrepro.errors import FkreproError
from fkrepro.execution.checkpoints import Checkpoints
from fkrepro.execution.engine import Engine
from fkrepro.files import read_bytes
from fkrepro.registry.catalogue import Registry
from fkrepro.registry.settings import with_defaults
from fkrepro.report.console import say
from fkrepro.results import folder, provenance, stored
from fkrepro.results.changes import changes
from fkrepro.results.reader import read_csv
from fkrepro.results.table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        self.interrupted = False
        self._settings = {"seed": common.seed, **settings}
        self._plugins = self.registry.records()
        self._files: dict[str, bytes] = {}
        self._labels: dict[str, str] = {}
        self._drawn_from: str | None = None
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

    def record_choice(self, key: str, choice: Choice) -> None:
        """Put on record a plugin that the run uses in place of the configured one."""
        self._settings[key] = {"name": choice.name, **choice.options}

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
        if redraw:
            self._drawn_from, path = file, self.out / file
            self.tables[name] = read_csv(read_bytes(path), str(path), to_draw=True)
        else:
            self._files[file] = compute().to_csv()
            self.tables[name] = read_csv(self._files[file], file)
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

    def labels(self, configured: Mapping[str, str]) -> dict[str, str]:
        """Put the estimators' labels on record. In a redraw, add those of the stored data.

        Call it after `data`. A label on record wins, and needs no plugin to be loaded.
        """
        labels = dict(configured)
        if self._drawn_from:
            drawn = set(self.tables[Path(self._drawn_from).stem].levels("estimator")) - set(labels)
            for entry in self.registry.entries:
                if entry.kind == "estimator" and entry.name in drawn:
                    labels[entry.name] = str(getattr(entry.specimen(), "label", None) or entry.name)
            recorded = self._source().get("labels", {})
            labels |= {name: text for name, text in recorded.items() if labels.get(name) != text}
        self._labels |= labels
        return labels

    def problem_name(self, choice: Choice) -> str:
        """The problem that the data is of, which in a redraw is the stored data's own."""
        settings = self._source().get("config", {})
        recorded = settings.get(self.command, settings).get("problem", {})
        return str(recorded.get("name", choice.name))

    def finish(self) -> None:
        """Write every file and the provenance."""
        record = provenance.record(
            self.command,
            with_defaults(self._settings, self.registry),
            self._plugins,
            labels=self._labels,
            workers=self.engine.environments,
        )
        agreement = self._agreement() if self.command == "reproduce" else None
        folder.save(self.out, self._files, record, drawn_from=self._drawn_from)
        if self._checkpoints:
            self._checkpoints.clear()
        say(f"Wrote {len(self._files) + 1} files to {self.out}")
        if agreement:
            say(agreement)

    def _agreement(self) -> str | None:
        """Whether the results match those that they replace. Another CPU changes their bytes."""
        try:
            present = {name for name in self._files if (self.out / name).is_file()}
            old = stored.read_folder(self.out, only=present)
            return changes(stored.read_files(self._files), old).as_verdict() if old else None
        except FkreproError as error:
            return f"The earlier results could not be compared with the new ones: {error}"

    def _source(self) -> dict[str, Any]:
        """The record of the data that is being redrawn, if there is one."""
        runs = provenance.runs(self.out)
        return next((run for run in runs if self._drawn_from in run["files"]), {})
