"""Table 1: the formula of each registered estimator."""

from functools import partial

from fkrepro.cli.configs import Table1Config
from fkrepro.cli.job import Job
from fkrepro.cli.launch import launch
from fkrepro.cli.planning import labels_of
from fkrepro.report.text import formulas_as_latex, formulas_as_markdown


def run(config: Table1Config, job: Job) -> None:
    names = config.estimators or [e.name for e in job.registry.entries if e.kind == "estimator"]
    entries = [job.registry.find("estimator", name) for name in names]
    # An estimator that has required options cannot be built here, so its class must do.
    estimators = {e.name: e.factory if e.required else e.build({}) for e in entries}
    formulas = {
        label: getattr(estimators[name], "formula", None) or None
        for name, label in labels_of(estimators).items()
    }
    job.file("table1_estimators.md", formulas_as_markdown(formulas))
    job.file("table1_estimators.tex", formulas_as_latex(formulas))


main = partial(launch, "table1", Table1Config, run)

if __name__ == "__main__":
    main()
