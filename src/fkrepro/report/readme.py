"""The report on a full run, as Markdown. Every number and verdict in it comes from the tables."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from fkrepro.report.text import markdown_table, markdown_text
from fkrepro.results.table import DIVERGED, Table

_INTRODUCTION = """\
# Replication report

An independent replication of Hawkins, Pakniyat and Tsiotras, *Value Function Estimators for
Feynman-Kac Forward-Backward SDEs in Stochastic Optimal Control* (arXiv 2103.14246).
`fkrepro reproduce` writes this folder, and [provenance.json](provenance.json) says with what.

RAE is the relative absolute error of a fitted value: 0 is exact, and 1 no better than a constant.
"""
_VERDICTS = """\
Of {total} claims, {counts}. A claim is reproduced if every part of its criterion holds, refuted
if none does, and partly reproduced otherwise. Those that begin with "Ours" are not the paper's.
δ is the error of the fitted value plus its Taylor remainder. [Data](data/claims.csv).
"""


def report(tables: Mapping[str, Table], formulas: str, variants: Mapping[str, str]) -> str:
    """README.md: the verdicts, then each figure and table with its caption."""
    sections = {
        "Verdicts": _verdicts(tables["claims"]),
        "Table 1: the estimators": (
            f"{formulas}\nEach estimator's regression target at step i. "
            "[LaTeX](table1_estimators.tex).\n"
        ),
        **_paper_figures(tables),
        **_our_figures(tables),
        "Do our constants matter?": _sensitivity(tables["sensitivity"], variants),
    }
    return "\n".join(
        [_INTRODUCTION, *(f"## {title}\n\n{text}" for title, text in sections.items())]
    )


def _verdicts(claims: Table) -> str:
    counted = Counter(claims["verdict"].tolist())
    counts = ", ".join(f"{counted[v]} {v}" for v in ("reproduced", "partly", "refuted"))
    rows = [
        (
            markdown_text(statement),
            verdict if verdict == "reproduced" else f"**{verdict}**",
            markdown_text(measured).replace("; ", "<br>"),
            markdown_text(criterion),
        )
        for _, statement, measured, criterion, verdict in claims.rows
    ]
    table = markdown_table(("Claim", "Verdict", "Measured", "Criterion"), rows)
    return f"{_VERDICTS.format(total=len(rows), counts=counts)}\n{table}"


def _figure(name: str, caption: str, *data: str) -> str:
    links = ", ".join(f"[{table}.csv](data/{table}.csv)" for table in data)
    return f"![{name.replace('_', ' ')}]({name}.png)\n\n{caption} [PDF]({name}.pdf), {links}.\n"


def _paper_figures(tables: Mapping[str, Table]) -> dict[str, str]:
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
            f"RAE on the scalar problem, averaged over steps 1 to N and over "
            f"{len(tables['fig2'].levels('trial'))} trials. All estimators see the same paths. "
            f"Grey cells have a mean above {DIVERGED:g}; no trial is left out of a mean.",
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


def _our_figures(tables: Mapping[str, Table]) -> dict[str, str]:
    finals = [
        (markdown_text(problem), markdown_text(method), _cost(cost, error))
        for problem, method, cost, error in tables["policy_study_final"].rows
    ]
    return {
        "Bias and variance off-policy": _figure(
            "bias_variance",
            "One step's targets, by quadrature, for a quintic fit of a value that is not a "
            "polynomial. The bound concerns Taylor noiseless. The fit's error and the Taylor "
            "remainder can cancel, so re-estimate need not have the smaller bias.",
            "bias_variance",
        ),
        "The two policy updates": _figure(
            "policy_gaps",
            "The exact cost on the cart-pole of each update of Section 4, given the exact value. "
            "Gaps below machine precision are drawn at it.",
            "policy_gaps",
        ),
        "Iterating the update": _figure(
            "policy_study",
            "`plain` is the paper's iteration, `two_phase` the proposal in its conclusion, and "
            "`guarded` ours. All start from the same first policy, and stop early if they diverge "
            "or stall. The figure shows costs on the rollouts that choose the policy, which share "
            "one sampling error. The table gives each best policy's cost on fresh rollouts, with "
            "its standard error.",
            "policy_study",
            "policy_study_final",
        )
        + f"\n{markdown_table(('Problem', 'Method', 'Cost'), finals)}",
    }


def _cost(cost: float, error: float) -> str:
    if not np.isfinite(cost):
        return "diverged"
    return f"{cost:.4g} ± {error:.2g}" if error else f"{cost:.4g}"


def _sensitivity(table: Table, variants: Mapping[str, str]) -> str:
    names = table.levels("estimator")
    cube = np.median(table.cube("rae", "variant", "estimator", "drift", "trial"), axis=-1)
    rows = [
        (
            table.where(variant=variant)["problem"][0],
            f"{variant} (`{variants[variant]}`)" if variants[variant] else variant,
            *(" / ".join(f"{rae:.2g}" for rae in by_drift) for by_drift in errors),
        )
        for variant, errors in zip(table.levels("variant"), cube, strict=True)
    ]
    return (
        f"{markdown_table(('Problem', 'Variant', *names), rows)}\n"
        "Median RAE over steps and trials, on-policy / off-policy, when the constants that the "
        "paper leaves open are varied. [Data](data/sensitivity.csv).\n"
    )
