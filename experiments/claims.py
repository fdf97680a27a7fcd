"""Measure each claim of the paper, and give a verdict."""

from functools import partial

from fkrepro.cli import planning
from fkrepro.cli.configs import ClaimsConfig
from fkrepro.cli.job import Job
from fkrepro.cli.launch import launch
from fkrepro.registry.catalogue import make_estimator
from fkrepro.report.console import say
from fkrepro.report.labels import labels_of
from fkrepro.report.paper.figures import draw_bias_variance, draw_policy_gaps
from fkrepro.report.text import aligned
from fkrepro.results.columns import PAPER
from fkrepro.studies.claims import claims_table
from fkrepro.studies.claims.choices import sensitivity_table
from fkrepro.studies.claims.improvement import policy_gaps_table
from fkrepro.studies.claims.off_policy import bias_variance_table
from fkrepro.studies.claims.verdicts import Evidence


def run(config: ClaimsConfig, job: Job) -> None:
    """Compute the data that the paper's claims rest on, judge every claim, and print the verdicts.

    The data are those of Figures 2 and 3, and three further tables. Two of the tables are also
    drawn.
    """
    for figure, study in planning.plan_evidence(config, job).items():
        if figure not in job.tables:  # within reproduce, an earlier stage has added it
            job.add_data(figure, study.errors(job.truth, job.engine))
    estimators = {name: make_estimator(name) for name in PAPER}
    # The evidence shares the dictionary job.tables, so it also gets the tables added below.
    evidence = Evidence(job.seed, estimators, job.tables)

    moments = job.add_data("bias_variance", bias_variance_table(estimators, job.seed))
    job.add_figure("bias_variance", partial(draw_bias_variance, moments, labels_of(estimators)))

    gaps = job.add_data("policy_gaps", policy_gaps_table(job.engine))
    job.add_figure("policy_gaps", partial(draw_policy_gaps, gaps))

    job.add_data("sensitivity", sensitivity_table(evidence, job.engine))
    claims = job.add_data("claims", claims_table(evidence, job.engine))
    say(aligned(claims.select(["section", "verdict", "id"])))


main = partial(launch, "claims", ClaimsConfig, run)

if __name__ == "__main__":
    main()
