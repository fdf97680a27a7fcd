"""One run of an experiment, and the files that it will leave."""

import json
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from fkrepro.cli.configs import CommonConfig
from fkrepro.core.interfaces import Policy
from fkrepro.core.probing.fingerprint import digest_of_results
from fkrepro.core.problem import Problem
from fkrepro.core.vetting.problem import vetted_problem
from fkrepro.errors import FkreproError
from fkrepro.execution.checkpoints import Checkpoints
from fkrepro.execution.engine import Engine
from fkrepro.files import read_bytes
from fkrepro.registry.active import active_registry
from fkrepro.registry.catalogue import ground_truth
from fkrepro.registry.default_options import with_default_options
from fkrepro.registry.problem_files import unvetted_problem_of
from fkrepro.registry.schema import Choice, Settings
from fkrepro.report.console import say
from fkrepro.results import folder, provenance
from fkrepro.results.changes import agreement_with
from fkrepro.results.models import NamedModel
from fkrepro.results.reader import read_csv
from fkrepro.results.table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fkrepro.solvers import Solution


class Job:
    """Collects results in memory. Only `finish` writes them, so a failed run changes nothing.

    Attributes:
        command: The name of the command.
        out: The result folder.
        seed: The seed from which all of the run's random numbers follow.
        engine: Runs pieces of work, here or on workers.
        truth: Returns a problem's ground truth, which it computes only once.
        settings: What goes on record. A run may replace a setting by what it has made of it.
        labels: What figures call each estimator. They go on record too.
        models: The estimators and regressors, whose libraries and tolerances go on record.
        tables: The data so far, by name.
        files: The content of each file to write, by its path within ``out``.
        drawn_from: In a redraw, the stored file that is drawn.
        interrupted: Whether Ctrl-C cut the run short, though it has results to save.
    """

    def __init__(self, command: str, common: CommonConfig, settings: Settings, out: Path) -> None:
        """Set up a run with no results yet, and refuse a folder ``out`` that is not writable."""
        if common.workers == 0:
            raise FkreproError("workers=0 is not valid. Use 1 or more, or null for all cores.")
        folder.require_writable(out)
        self.command = command
        self.out = out
        self.seed = common.seed
        self.engine = Engine(common.workers, common.scheduler)
        self.truth = cache(ground_truth)  # job.truth(problem) solves each problem only once
        self.settings = {"seed": common.seed, **settings}
        self.labels: dict[str, str] = {}
        self.models: list[NamedModel] = []
        self.tables: dict[str, Table] = {}
        self.files: dict[str, bytes] = {}
        self.drawn_from: str | None = None  # in a redraw, the stored file that is drawn
        self.interrupted = False
        self._problems: dict[str, Problem] = {}
        self._vetted_problems: dict[str, Problem] = {}
        # These records hold digests of the plugins' code. They are taken now, since the user may
        # edit a plugin while the job runs.
        self._plugins = active_registry().records()

    def problem(self, choice: Choice) -> Problem:
        """Return a checked, frozen copy of the chosen problem. Each choice is copied once."""
        key = repr(choice)
        if key not in self._vetted_problems:
            self._vetted_problems[key] = vetted_problem(self.unvetted_problem(choice))
        return self._vetted_problems[key]

    def unvetted_problem(self, choice: Choice) -> Problem:
        """Return the chosen problem without checking its functions. Each choice is built once."""
        key = repr(choice)
        if key not in self._problems:
            self._problems[key] = unvetted_problem_of(choice)
        return self._problems[key]

    def keep_checkpoints(self, *, resume: bool, policy: Policy | None = None) -> None:
        """Make the engine save each piece of work on disk as it finishes. `finish` deletes them.

        With ``resume``, the pieces of an earlier run are reused if it had the same fingerprint.
        The fingerprint is a digest of the settings, the plugins, the versions, and what the job's
        problems and the reference ``policy`` compute. So call this only once `settings` is final.
        """
        settings = {key: value for key, value in self.settings.items() if key != "resume"}
        behaviour = [digest_of_results(problem, policy) for problem in self._problems.values()]
        inputs = json.dumps(
            [settings, self._plugins, behaviour, provenance.environment()], default=repr
        )
        fingerprint = provenance.digest(inputs.encode())
        pieces_folder = self.out / f".{self.command}-pieces"
        self.engine.checkpoints = Checkpoints(pieces_folder, fingerprint, resume)

    def add_data(self, name: str, table: Table) -> Table:
        """Add ``data/NAME.csv``, and return the table as it reads back from that file.

        Figures are drawn from the returned table, so they show just what the file holds.
        """
        file = f"data/{name}.csv"
        self.files[file] = table.to_csv()
        self.tables[name] = read_csv(self.files[file], file)
        return self.tables[name]

    def stored_data(self, name: str) -> Table:
        """Return the ``data/NAME.csv`` that ``out`` holds, and note that this run redraws it."""
        self.drawn_from = f"data/{name}.csv"
        self.tables[name] = self.read(self.drawn_from)
        return self.tables[name]

    def read(self, file: str) -> Table:
        """Return the table in a CSV file of ``out``, and refuse one that is too damaged to draw."""
        path = self.out / file
        return read_csv(read_bytes(path), str(path), to_draw=True)

    def add_figure(self, name: str, draw: Callable[[], "Figure"]) -> None:
        """Add ``NAME.png`` and ``NAME.pdf``, with the figure that ``draw`` returns.

        It is drawn while this process waits for its workers, or at the latest in `finish`.
        """
        from fkrepro.report.canvas import render  # table1 need not wait for matplotlib

        self.engine.defer(lambda: self.files.update(render(name, draw)))

    def add_policy(self, solution: "Solution") -> None:
        """Add ``policy.npz``, with the policy of ``solution``."""
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, "policy.npz")
            solution.save(path)
            self.files["policy.npz"] = path.read_bytes()

    def finish(self) -> None:
        """Write every file and the provenance, say where, and remove this run's checkpoints.

        ``reproduce`` also says whether its results agree with those that the folder held.
        """
        self.engine.finish_deferred()  # draws the figures that are still to be drawn
        record = provenance.record(
            self.command,
            with_default_options(self.settings),
            plugins=self._plugins,
            labels=self.labels,
            workers=self.engine.environments,
            models=self.models,
        )
        if self.interrupted:
            record["interrupted"] = True
        agreement = agreement_with(self.out, self.files) if self.command == "reproduce" else None
        # `folder.save` picks another folder if an interrupted run would replace earlier results.
        try:
            saved_folder = folder.save(self.out, self.files, record, drawn_from=self.drawn_from)
        except FkreproError as error:
            if self.engine.checkpoints is None:
                raise
            raise FkreproError(
                f"{error} With the same out, resume=true reuses the work that is finished."
            ) from error
        if saved_folder == self.out:
            file_count = len(self.files) + 1  # with provenance.json
            say(f"Wrote {file_count} files to {self.out}")
        else:
            say(
                f"The earlier results stay in {self.out}. "
                f"The interrupted run's are in {saved_folder}"
            )
        if checkpoints := self.engine.checkpoints:
            checkpoints.clear()
            if checkpoints.has_pieces_of_other_runs():
                say(
                    f"{checkpoints.folder} holds the pieces of an unfinished run. Repeat its "
                    "command with resume=true, or delete that folder."
                )
        if agreement:
            say(agreement)
