"""The report on a full run, as Markdown. Every number and verdict in it comes from the tables."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from html import escape

import numpy as np

from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.numerics.statistics import log_errors
from fkrepro.report import text
from fkrepro.report.policies import outcome
from fkrepro.report.text import listed, markdown_table, markdown_text, number
from fkrepro.results.columns import EULER_MARUYAMA, VARIANT_SAMPLES
from fkrepro.results.table import DIVERGED, Row, Table, records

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

OURS = "Ours"
_MARKS = {"reproduced": "✓", "partly": "◐", "refuted": "✗", "inconclusive": "?", "untestable": "○"}
_TITLES = {
    "Section 2": "Section 2: continuous time",
    "Section 3": "Section 3: the estimators",
    "Section 4": "Section 4: policy improvement",
    "Section 5": "Section 5: the experiments",
}


def report(tables: Mapping[str, Table], formulas: str, variants: Mapping[str, str]) -> str:
    """README.md: a summary, the paper's figures, the verdicts, and then our own studies.

    ``formulas`` is Table 1, and ``variants`` says what each one of the sensitivity study changes.
    """
    paper, ours = tables["claims"].without(section=OURS), tables["claims"].where(section=OURS)
    table1 = f"{formulas}\n[LaTeX](table1_estimators.tex).\n"
    sections = paper.levels("section")
    parts = [
        f"# Replication report\n\n{summary(tables)}",
        "## The paper's figures\n",
        _subsections(_paper_figures(tables)),
        _fold("Table 1: each estimator's regression target", table1),
        f"## Verdicts\n\nThe paper's {len(paper.rows)} claims: {counts(paper)}.\n{_KEY}",
        _subsections({_TITLES.get(s, s): _claims(paper.where(section=s)) for s in sections}),
        f"## Our own findings\n\nThe paper makes none of these {len(ours.rows)} claims: "
        f"{counts(ours)}.\n",
        _claims(ours),
        _subsections(_our_studies(tables, variants)),
        f"---\n\n{_ORIGIN}",
    ]
    return "\n".join(parts)


def _subsections(texts: Mapping[str, str]) -> str:
    return "\n".join(f"### {title}\n\n{body}" for title, body in texts.items())


def _fold(title: str, body: str) -> str:
    return f"<details><summary>{title}</summary>\n\n{body}\n</details>\n"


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
            "The grid is ours, and reaches into breakdown on purpose. We read the suboptimal drift "
            "as a rate, K = -0.2·X·Δt, while the paper prints it without Δt. "
            f"{_as_printed(tables['sensitivity'])}",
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


def _as_printed(sensitivity: Table) -> str:
    rows = sensitivity.where(variant="K per step", drift="suboptimal")
    least = np.median(rows.cube("rae", "estimator", "trial"), axis=-1).min()
    verdict = ", so all are worse than a constant" if least > 1 else ""
    return (
        "[As printed](#do-our-constants-matter), the best estimator's off-policy RAE with 5 "
        f"functions and {VARIANT_SAMPLES} samples is {number(least, 2)}{verdict}."
    )


def _our_studies(tables: Mapping[str, Table], variants: Mapping[str, str]) -> dict[str, str]:
    gaps = _figure(
        "policy_gaps",
        "The exact cost on the cart-pole of each update of Section 4, given the exact value. "
        "Gaps below machine precision are drawn at it.",
        "policy_gaps",
    )
    moments = _fold("Bias and variance off-policy", _bias_variance(tables["bias_variance"]))
    return {
        "Iterating the update": _policy_study(tables["policy_study"], tables["policy_study_final"]),
        "One step at a time": f"{moments}\n{_fold('The two policy updates', gaps)}",
        "Do our constants matter?": _fold(
            "Each estimator's error when the constants that we chose are varied",
            _sensitivity(tables["sensitivity"], variants),
        ),
    }


def _policy_study(history: Table, finals: Table) -> str:
    def cell(problem: str, method: str) -> str:
        final, run = (table.where(problem=problem, method=method) for table in (finals, history))
        cost, error = final["cost"][0], final["standard_error"][0]
        if not (run.rows and np.isfinite(cost)):
            return text.with_error(cost, error) if np.isfinite(cost) else "diverged"
        least = finals.where(problem=problem, method="optimum")["cost"][0]
        gap = f"{(cost - least) / abs(least):+z.2%} ± {error / abs(least):.2%}" if least else ""
        return f"{number(cost, 4)} ({gap}), {outcome(run)}"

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
        "Each method ran once, and another seed can end otherwise. A method stops early if its "
        "paths escape or it no longer gains. A cell has the cost of the policy that it kept, which "
        "is the first plan if none was cheaper, and its distance from the optimum with a standard "
        "error. Every cost here and in the figure is the optimum plus the mean excess over the "
        "optimal policy, on the same fresh rollouts. A method settles if it ran for at least eight "
        "iterations, and its last four candidates no longer fall at every step and are within 1% "
        "of its cheapest. It diverges if all four cost over twice the first plan, or the last is "
        "infinite.\n"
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


def _sensitivity(table: Table, variants: Mapping[str, str]) -> str:
    names = table.levels("estimator")
    cube = np.median(table.cube("rae", "variant", "estimator", "drift", "trial"), axis=-1)
    rows = [
        (
            table.where(variant=variant)["problem"][0],
            f"{variant} (`{variants[variant]}`)" if variants[variant] else variant,
            *(" / ".join(text.error_text(rae, 3) for rae in by_drift) for by_drift in errors),
        )
        for variant, errors in zip(table.levels("variant"), cube, strict=True)
    ]
    return (
        f"{markdown_table(('Problem', 'Variant', *names), rows)}\n"
        "Median RAE over steps and trials, on-policy / off-policy. These fits have "
        f"{VARIANT_SAMPLES} samples. Figure 3 and its verdicts have their own number, by default "
        "1,024, so their EM errors differ from these. Exact is an RAE of at most "
        f"{ROUND_OFF:g}, and diverged one above {DIVERGED:g}. [Data](data/sensitivity.csv).\n"
    )


def summary(tables: Mapping[str, Table]) -> str:
    """One paragraph of Markdown, with one sentence on each line."""
    paper = tables["claims"].without(section=OURS)
    sentences = [
        "Hawkins, Pakniyat and Tsiotras ([arXiv 2103.14246](https://arxiv.org/abs/2103.14246)) fit "
        "a value function backward in time, and propose two Taylor estimators to replace two "
        "Euler-Maruyama (EM) ones.",
        f"We examined {len(paper.rows)} of their claims, and found [{counts(paper)}](#verdicts).",
        _accuracy(tables["fig2"], tables["fig3"]),
        _refuted(paper),
        _iteration(tables["policy_study"]),
    ]
    return "".join(f"{sentence}\n" for sentence in sentences)


def _accuracy(fig2: Table, fig3: Table) -> str:
    axes = ("drift", "basis_size", "samples", "trial")
    taylor, *rivals = (
        log_errors(fig2.where(estimator=name).cube("rae", *axes)).mean(axis=-1)
        for name in ("taylor_noiseless", *EULER_MARUYAMA)
    )
    factor = np.exp(np.median(np.min(rivals, axis=0) - taylor))
    worst = fig3.where(estimator="taylor_noiseless")["rae"].max()
    return (
        f"Taylor noiseless is {number(factor)} times as accurate as the better EM estimator in the "
        f"median cell of Figure 2, and its largest relative error in Figure 3 is "
        f"{number(worst, 2)}."
    )


def _refuted(paper: Table) -> str:
    sentences = []
    for statement, remark in paper.where(verdict="refuted").select(["statement", "remark"]):
        place, _, claim = markdown_text(statement).partition(": ")
        place = place.replace("After", "after")
        sentences.append(f"It is not true that {claim.rstrip('.')} ({place}).")
        sentences += [markdown_text(remark)] if isinstance(remark, str) and remark else []
    return " ".join(sentences) or "None is refuted."


def _iteration(history: Table) -> str:
    """What the paper's update does on the first problem of the policy study."""
    methods = [method for method in history.levels("method") if method.startswith("plain")]
    if not methods:
        return "This run does not iterate the paper's policy update."
    problem = history.levels("problem")[0]
    degrees: dict[str, list[str]] = {}
    for method in methods:
        ending = outcome(history.where(problem=problem, method=method))
        degrees.setdefault(ending, []).extend(re.findall(r"\d+", method))
    clauses = [
        f"{ending} with a basis of degree {' or '.join(found)}" if found else ending
        for ending, found in degrees.items()
    ]
    return (
        f"In [one run](#iterating-the-update) on the problem {markdown_text(problem)}, the paper's "
        f"iterated policy update {listed(clauses)}."
    )


def counts(claims: Table) -> str:
    """How many claims have each verdict, as in "22 reproduced, 3 partly and 2 refuted"."""
    counted = Counter(claims["verdict"].tolist())
    return listed([f"{counted[verdict]} {verdict}" for verdict in _MARKS if counted[verdict]])


def _measurement(value: float) -> str:
    """Of round-off, and of what has diverged, only the order of magnitude means anything."""
    if not math.isfinite(value):
        return "diverged"
    if value == 0 or ROUND_OFF <= abs(value) < 1 / ROUND_OFF:
        return number(value)
    return f"about 10<sup>{round(math.log10(abs(value)))}</sup>"


def _claims(claims: Table) -> str:
    """One line for each, which opens to its criterion and measurements."""
    return "".join(map(_claim, records(claims)))


def _claim(claim: Row) -> str:
    statement = re.sub(f"^{OURS}: (.)", lambda first: first[1].upper(), claim["statement"])
    verdict = claim["verdict"]
    line = f"{_MARKS[verdict]} {escape(statement, quote=False)}"
    if verdict != "reproduced":
        line += f" <b>{verdict.capitalize()}.</b>"
    if isinstance(claim["remark"], str) and claim["remark"]:  # an empty cell may read as NaN
        line += f" <i>{escape(claim['remark'], quote=False)}</i>"
    measured = claim["measured"] if isinstance(claim["measured"], str) else ""
    pairs = (pair.rpartition(" = ") for pair in measured.split("; ") if pair)
    items = "".join(
        f"<li>{escape(name, quote=False)}: {_measurement(float(value))}</li>\n"
        for name, _, value in pairs
    )
    return (
        f"<details><summary>{line}</summary>\n<blockquote>\n"
        f"<p><code>{claim['id']}</code>: {escape(claim['criterion'], quote=False)}</p>\n"
        f"<ul>\n{items}</ul>\n</blockquote>\n</details>\n"
    )
