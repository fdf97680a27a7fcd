"""Measure each claim of the paper, and give a verdict."""

from functools import partial

from fkrepro.cli import planning
from fkrepro.cli.configs import ClaimsConfig
from fkrepro.cli.job import Job
from fkrepro.cli.launch import launch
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
    for name, (plan, settings) in planning.plan_evidence(config, job).items():
        if name not in job.tables:
            job.data(name, partial(planning.errors, plan, settings, job))
    estimators = {n: job.registry.make("estimator", n, {}) for n in PAPER}
    evidence = Evidence(job.seed, estimators, job.tables)
    moments = job.data("bias_variance", partial(bias_variance_table, estimators, job.seed))
    job.figure("bias_variance", partial(draw_bias_variance, moments, labels_of(estimators)))
    gaps = job.data("policy_gaps", policy_gaps_table)
    job.figure("policy_gaps", partial(draw_policy_gaps, gaps))
    job.data("sensitivity", partial(sensitivity_table, evidence, job.engine))
    claims = job.data("claims", partial(claims_table, evidence, job.engine))
    say(aligned(list(zip(claims["section"], claims["verdict"], claims["id"], strict=True))))


main = partial(launch, "claims", ClaimsConfig, run)

if __name__ == "__main__":
    main()
