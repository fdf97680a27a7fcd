"""The report on a full run, as Markdown. Every number and verdict in it comes from the tables."""

from collections.abc import Mapping

import numpy as np

from fkrepro.numerics.arrays import ROUND_OFF
from fkrepro.report.numbers import error_text, with_error
from fkrepro.report.paper import verdicts
from fkrepro.report.paper.summary import summary
from fkrepro.report.policies import outcome
from fkrepro.report.text import markdown_table, markdown_text
from fkrepro.results.table import DIVERGED, Table

_KEY = """\
Open a line for its criterion and measurements. ✓ is reproduced: every part of the criterion holds.
◐ is partly reproduced, and ✗ is refuted. ○ cannot be tested as stated, and ? lacks data.
Ṽ is the fitted value, δ its error plus its Taylor remainder, and D how far the sampled drift is
from the policy's.
"""
_ORIGIN = """\
`fkrepro reproduce` writes this folder, and [provenance.json](provenance.json) says with what. The
verdicts are also in [claims.csv](data/claims.csv). The paper's authors are not involved.
"""


def report(tables: Mapping[str, Table], formulas: str, variants: Mapping[str, str]) -> str:
    """README.md: a summary, the paper's figures, the verdicts, and then our own studies.

    Args:
        tables: The data of a full run, by file name.
        formulas: Table 1 in Markdown.
        variants: What each variant of the sensitivity study changes.
    """
    paper = verdicts.of_the_paper(tables["claims"])
    ours = tables["claims"].where(section=verdicts.OURS)
    table1 = f"{formulas}\n[LaTeX](table1_estimators.tex).\n"
    parts = [
        f"# Replication report\n\n{summary(tables)}",
        "## The paper's figures\n",
        _subsections(_paper_figures(tables)),
        _fold("Table 1: each estimator's regression target", table1),
        f"## Verdicts\n\nThe paper's {len(paper.rows)} claims: {verdicts.counts(paper)}.\n{_KEY}",
        verdicts.by_section(paper),
        f"## Our own findings\n\nThe paper makes none of these {len(ours.rows)} claims: "
        f"{verdicts.counts(ours)}.\n",
        verdicts.folded(ours),
        _subsections(_our_studies(tables, variants)),
        f"---\n\n{_ORIGIN}",
    ]
    return "\n".join(parts)


def _subsections(texts: Mapping[str, str]) -> str:
    return "\n".join(f"### {title}\n\n{text}" for title, text in texts.items())


def _fold(title: str, text: str) -> str:
    return f"<details><summary>{title}</summary>\n\n{text}\n</details>\n"


def _figure(name: str, caption: str, *data: str) -> str:
    links = ", ".join(f"[{table}.csv](data/{table}.csv)" for table in data)
    return f"![{name.replace('_', ' ')}]({name}.png)\n\n{caption} [PDF]({name}.pdf), {links}.\n"


def _paper_figures(tables: Mapping[str, Table]) -> dict[str, str]:
    trials = len(tables["fig2"].levels("trial"))
    return {
        "Figure 1: the scalar problem": _figure(
            "fig1_value_function",
            "The optimal value, from the Bellman equation on a grid. On it are paths under the "
            "optimal drift (cyan) and under the suboptimal one (orange).",
            "fig1_surface",
            "fig1_paths",
        ),
        "Figure 2: error by basis size and sample count": _figure(
            "fig2_heatmaps",
            "The relative absolute error (RAE) is 0 for an exact fit, and 1 for one no better than "
            f"a constant. Cells are plain means over steps and {trials} trials on shared paths. "
            "The grid is ours, and reaches into breakdown on purpose.",
            "fig2",
        ),
        "Figure 3: the cart-pole": _figure(
            "fig3_cartpole",
            "(a) The four states under both drifts. (b) RAE at each step. The pass runs from right "
            "to left, and starts exact because the terminal cost is quadratic.",
            "fig3_paths",
            "fig3",
        ),
    }


def _our_studies(tables: Mapping[str, Table], variants: Mapping[str, str]) -> dict[str, str]:
    gaps = _figure(
        "policy_gaps",
        "The exact cost on the cart-pole of each update of Section 4, given the exact value. "
        "Gaps below machine precision are drawn at it.",
        "policy_gaps",
    )
    return {
        "Iterating the update": _policy_study(tables["policy_study"], tables["policy_study_final"]),
        "One step at a time": "\n".join(
            [
                _fold("Bias and variance off-policy", _bias_variance(tables["bias_variance"])),
                _fold("The two policy updates", gaps),
            ]
        ),
        "Do our constants matter?": _fold(
            "Each estimator's error when the constants that we chose are varied",
            _sensitivity(tables["sensitivity"], variants),
        ),
    }


def _policy_study(history: Table, finals: Table) -> str:
    def cell(problem: str, method: str) -> str:
        final, run = (table.where(problem=problem, method=method) for table in (finals, history))
        cost = _cost(final["cost"][0], final["standard_error"][0])
        return f"{cost}, {outcome(run)}" if run.rows else cost

    problems = finals.levels("problem")
    rows = [(markdown_text(m), *(cell(p, m) for p in problems)) for m in finals.levels("method")]
    figure = _figure(
        "policy_study",
        "`plain` repeats the paper's backward pass and policy update. The paper reports no such "
        "experiment, and its conclusion warns that the iteration can diverge where the fit "
        "extrapolates. `two_phase` is the remedy that it sketches, here with its default basis. "
        "`guarded` is ours: fitted value iteration on the paper's Q-function, with none of the "
        "four estimators. All start from one iLQR plan.",
        "policy_study",
        "policy_study_final",
    )
    return (
        f"{figure}\n{markdown_table(('Method', *map(markdown_text, problems)), rows)}\n"
        "The best policy's cost on fresh rollouts, with its standard error. A method converges if "
        "its last two candidates are within 1% of its best, and diverges if its last costs over "
        "twice the first plan. The figure's costs share one sampling error.\n"
    )


def _bias_variance(table: Table) -> str:
    noiseless, reestimate = (
        np.abs(table.where(estimator=f"taylor_{name}")["bias"])
        for name in ("noiseless", "reestimate")
    )
    return _figure(
        "bias_variance",
        "One step's targets, by quadrature, for one random quintic fit of a value that is not a "
        "polynomial. The bound concerns Taylor noiseless. Re-estimate has the larger bias at "
        f"{(reestimate > noiseless).sum()} of {len(noiseless)} points. That depends on whether "
        "this fit's error cancels its Taylor remainder, and is no ranking of the two.",
        "bias_variance",
    )


def _cost(cost: float, error: float) -> str:
    return with_error(cost, error) if np.isfinite(cost) else "diverged"


def _sensitivity(table: Table, variants: Mapping[str, str]) -> str:
    names = table.levels("estimator")
    cube = np.median(table.cube("rae", "variant", "estimator", "drift", "trial"), axis=-1)
    rows = [
        (
            table.where(variant=variant)["problem"][0],
            f"{variant} (`{variants[variant]}`)" if variants[variant] else variant,
            *(" / ".join(error_text(rae, 3) for rae in by_drift) for by_drift in errors),
        )
        for variant, errors in zip(table.levels("variant"), cube, strict=True)
    ]
    return (
        f"{markdown_table(('Problem', 'Variant', *names), rows)}\n"
        "Median RAE over steps and trials, on-policy / off-policy. Exact is an RAE of at most "
        f"{ROUND_OFF:g}, and diverged one above {DIVERGED:g}. [Data](data/sensitivity.csv).\n"
    )
