"""Table 1: the formula of each of the paper's estimators, and of each plugin's."""

from functools import partial

from fkrepro.cli.configs import Table1Config
from fkrepro.cli.job import Job
from fkrepro.cli.launch import launch
from fkrepro.report.labels import labels_of
from fkrepro.report.text import formulas_as_latex, formulas_as_markdown
from fkrepro.results.columns import PAPER


def run(config: Table1Config, job: Job) -> None:
    theirs = [e for e in job.registry.entries if e not in job.registry.built_in]
    default = [*PAPER, *(e.name for e in theirs if e.kind == "estimator")]
    estimators = {
        name: job.registry.find("estimator", name).specimen()
        for name in config.estimators or default
    }
    formulas = {
        label: getattr(estimators[name], "formula", None) or None
        for name, label in labels_of(estimators).items()
    }
    job.files["table1_estimators.md"] = formulas_as_markdown(formulas).encode()
    job.files["table1_estimators.tex"] = formulas_as_latex(formulas).encode()


main = partial(launch, "table1", Table1Config, run)

if __name__ == "__main__":
    main()
