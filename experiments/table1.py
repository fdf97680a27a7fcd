"""Table 1: the formula of each of the paper's estimators, and of each plugin's."""

from functools import partial

from fkrepro.cli.configs import Table1Config
from fkrepro.cli.job import Job
from fkrepro.cli.launch import launch
from fkrepro.registry.active import active_registry
from fkrepro.report.labels import labels_of
from fkrepro.report.text import formulas_as_latex, formulas_as_markdown
from fkrepro.results.columns import PAPER


def run(config: Table1Config, job: Job) -> None:
    """Write the estimators' labels and formulas as tables in Markdown and in LaTeX."""
    names = config.estimators or _default_estimators()
    # `specimen` builds an estimator with its default options. If some have no default, it returns
    # the plugin's class or function instead, which may still have a label and a formula.
    estimators = {name: active_registry().find("estimator", name).specimen() for name in names}
    # The formula of each label. It is None if the estimator has no formula, or an empty one.
    formulas = {
        label: getattr(estimators[name], "formula", None) or None
        for name, label in labels_of(estimators).items()
    }
    job.files["table1_estimators.md"] = formulas_as_markdown(formulas).encode()
    job.files["table1_estimators.tex"] = formulas_as_latex(formulas).encode()


def _default_estimators() -> list[str]:
    """Return the names of the paper's four estimators, and of those in the user's plugins."""
    registry = active_registry()
    added = [entry for entry in registry.of_kind("estimator") if entry not in registry.built_in]
    return list(PAPER) + [entry.name for entry in added]


main = partial(launch, "table1", Table1Config, run)

if __name__ == "__main__":
    main()
