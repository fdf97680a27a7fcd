"""The report on a full run, as Markdown. Every number and verdict in it comes from the tables."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from html import escape

import numpy as np

from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.numerics.statistics import log_errors
from fkrepro.report import text
from fkrepro.report.policies import outcome
from fkrepro.report.text import listed, markdown_table, markdown_text, number
from fkrepro.results.columns import EULER_MARUYAMA, VARIANT_SAMPLES
from fkrepro.results.table import DIVERGED, Row, Table, records

_KEY_TO_MARKS = """\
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
"""What the column ``section`` holds for a claim that the paper does not make."""

_MARKS = {"reproduced": "✓", "partly": "◐", "refuted": "✗", "inconclusive": "?", "untestable": "○"}
_SECTION_TITLES = {
    "Section 2": "Section 2: continuous time",
    "Section 3": "Section 3: the estimators",
    "Section 4": "Section 4: policy improvement",
    "Section 5": "Section 5: the experiments",
}


def report(tables: Mapping[str, Table], formulas: str, variants: Mapping[str, str]) -> str:
    """Return the report's README.md: a summary, the figures, the verdicts and our own studies.

    ``formulas`` is Table 1, and ``variants`` says what each one of the sensitivity study changes.
    """
    paper_claims = tables["claims"].without(section=OURS)
    our_claims = tables["claims"].where(section=OURS)
    verdicts_by_section = {
        _SECTION_TITLES.get(section, section): _claim_list(paper_claims.where(section=section))
        for section in paper_claims.levels("section")
    }
    table1 = f"{formulas}\n[LaTeX](table1_estimators.tex).\n"
    parts = [
        f"# Replication report\n\n{summary(tables)}",
        "## The paper's figures\n",
        _subsections(_paper_figures(tables)),
        _fold("Table 1: each estimator's regression target", table1),
        "## Verdicts\n",
        f"The paper's {len(paper_claims.rows)} claims: {verdict_counts(paper_claims)}.",
        _KEY_TO_MARKS,
        _subsections(verdicts_by_section),
        "## Our own findings\n",
        f"The paper makes none of these {len(our_claims.rows)} claims: "
        f"{verdict_counts(our_claims)}.\n",
        _claim_list(our_claims),
        _subsections(_our_studies(tables, variants)),
        f"---\n\n{_ORIGIN}",
    ]
    return "\n".join(parts)


def _subsections(bodies: Mapping[str, str]) -> str:
    """Return each of ``bodies`` under a third-level heading, which is its key."""
    return "\n".join(f"### {title}\n\n{body}" for title, body in bodies.items())


def _fold(title: str, body: str) -> str:
    """Return HTML that shows ``title``, and opens to ``body`` when it is clicked."""
    return f"<details><summary>{title}</summary>\n\n{body}\n</details>\n"


def _figure(name: str, caption: str, data: Sequence[str]) -> str:
    """Return the picture ``name`` with its caption, and links to its PDF and its data tables."""
    links = ", ".join(f"[{table}.csv](data/{table}.csv)" for table in data)
    return f"![{name.replace('_', ' ')}]({name}.png)\n\n{caption} [PDF]({name}.pdf), {links}.\n"


def _paper_figures(tables: Mapping[str, Table]) -> dict[str, str]:
    """Return the paper's three figures with their captions, by their headings."""
    trials = len(tables["fig2"].levels("trial"))
    return {
        "Figure 1: the scalar problem": _figure(
            "fig1_value_function",
            "The optimal value, from the Bellman equation on a grid. On it are paths under the "
            "optimal drift (cyan) and under the suboptimal one (orange).",
            data=["fig1_surface", "fig1_paths"],
        ),
        "Figure 2: error by basis size and sample count": _figure(
            "fig2_heatmaps",
            "The relative absolute error (RAE) is 0 for an exact fit, and 1 for one no better than "
            f"a constant. Cells are plain means over steps and {trials} trials on shared paths. "
            "The grid is ours, and reaches into breakdown on purpose. We read the suboptimal drift "
            "as a rate, K = -0.2·X·Δt, while the paper prints it without Δt. "
            f"{_sentence_on_printed_drift(tables['sensitivity'])}",
            data=["fig2"],
        ),
        "Figure 3: the cart-pole": _figure(
            "fig3_cartpole",
            "(a) The four states under both drifts. (b) RAE at each step. The pass runs from right "
            "to left, and starts exact because the terminal cost is quadratic.",
            data=["fig3_paths", "fig3"],
        ),
    }


def _sentence_on_printed_drift(sensitivity: Table) -> str:
    """Say how well the best estimator does if the drift K is read as the paper prints it.

    The paper prints the suboptimal drift as K = -0.2·X, without Δt. The variant "K per step" of the
    ``sensitivity`` study takes that literally.
    """
    rows = sensitivity.where(variant="K per step", drift="suboptimal")
    rae = rows.cube("rae", "estimator", "trial")
    least = np.median(rae, axis=1).min()  # of the estimators' medians over the trials
    verdict = ", so all are worse than a constant" if least > 1 else ""
    return (
        "[As printed](#do-our-constants-matter), the best estimator's off-policy RAE with 5 "
        f"functions and {VARIANT_SAMPLES} samples is {number(least, 2)}{verdict}."
    )


def _our_studies(tables: Mapping[str, Table], variants: Mapping[str, str]) -> dict[str, str]:
    """Return the sections on the experiments that the paper does not have, by their headings."""
    gaps_figure = _figure(
        "policy_gaps",
        "The exact cost on the cart-pole of each update of Section 4, given the exact value. "
        "Gaps below machine precision are drawn at it.",
        data=["policy_gaps"],
    )
    one_step_folds = [
        _fold("Bias and variance off-policy", _bias_variance_figure(tables["bias_variance"])),
        _fold("The two policy updates", gaps_figure),
    ]
    return {
        "Iterating the update": _policy_study(tables["policy_study"], tables["policy_study_final"]),
        "One step at a time": "\n".join(one_step_folds),
        "Do our constants matter?": _fold(
            "Each estimator's error when the constants that we chose are varied",
            _sensitivity_table(tables["sensitivity"], variants),
        ),
    }


def _policy_study(history: Table, final_costs: Table) -> str:
    """Return the policy study's figure, and a table of how each method ends on each problem."""
    problems = final_costs.levels("problem")
    rows = []
    for method in final_costs.levels("method"):
        cells = [_policy_study_cell(history, final_costs, problem, method) for problem in problems]
        rows.append((markdown_text(method), *cells))
    figure = _figure(
        "policy_study",
        "`plain` repeats the paper's backward pass and policy update. The paper reports no such "
        "experiment, and its conclusion warns that the iteration can diverge where the fit "
        "extrapolates. `two_phase` is the remedy that it sketches, here with its default basis. "
        "`guarded` is ours: fitted value iteration on the paper's Q-function, with none of the "
        "four estimators. All start from one iLQR plan.",
        data=["policy_study", "policy_study_final"],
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


def _policy_study_cell(history: Table, final_costs: Table, problem: str, method: str) -> str:
    """Describe one method's result on one problem, as in "2.345 (+0.12% ± 0.01%), settles".

    The brackets hold the cost's gap to the optimum with its standard error, and are left out if the
    optimum is 0.
    """
    final = final_costs.where(problem=problem, method=method)
    cost = final["cost"][0]
    error = final["standard_error"][0]
    if not np.isfinite(cost):
        return "diverged"
    iterations = history.where(problem=problem, method=method)
    if not iterations.rows:  # the optimum is listed among the methods, but does not iterate
        return text.with_error(cost, error)
    optimum = final_costs.where(problem=problem, method="optimum")["cost"][0]
    gap = ""
    if optimum != 0:  # a gap has no percentage of an optimum of 0
        gap = f" ({(cost - optimum) / abs(optimum):+z.2%} ± {error / abs(optimum):.2%})"
    return f"{number(cost, 4)}{gap}, {outcome(iterations)}"


def _bias_variance_figure(table: Table) -> str:
    """Return the figure of bias and variance, with a caption that compares the Taylor biases."""
    noiseless = np.abs(table.where(estimator="taylor_noiseless")["bias"])
    reestimate = np.abs(table.where(estimator="taylor_reestimate")["bias"])
    return _figure(
        "bias_variance",
        "One step's targets, by quadrature, for one random quintic fit of a value that is not a "
        "polynomial. The bound concerns Taylor noiseless. Re-estimate has the larger bias at "
        f"{(reestimate > noiseless).sum()} of {len(noiseless)} points. That depends on whether "
        "this fit's error cancels its Taylor remainder, and is no ranking of the two.",
        data=["bias_variance"],
    )


def _sensitivity_table(table: Table, variants: Mapping[str, str]) -> str:
    """Return a Markdown table of each estimator's median error in each variant, with its caption.

    A variant changes constants that we chose. ``variants`` has the text of its options by its name.
    """
    names = table.levels("estimator")
    errors = table.cube("rae", "variant", "estimator", "drift", "trial")
    medians = np.median(errors, axis=-1)  # (variants, estimators, drifts)
    rows = []
    for variant, by_estimator in zip(table.levels("variant"), medians, strict=True):
        problem = table.where(variant=variant)["problem"][0]
        options = variants[variant]
        description = f"{variant} (`{options}`)" if options else variant
        cells = [
            " / ".join(text.error_text(rae, 3) for rae in by_drift) for by_drift in by_estimator
        ]
        rows.append((problem, description, *cells))
    return (
        f"{markdown_table(('Problem', 'Variant', *names), rows)}\n"
        "Median RAE over steps and trials, on-policy / off-policy. These fits have "
        f"{VARIANT_SAMPLES} samples. Figure 3 and its verdicts have their own number, by default "
        "1,024, so their EM errors differ from these. Exact is an RAE of at most "
        f"{ROUND_OFF:g}, and diverged one above {DIVERGED:g}. [Data](data/sensitivity.csv).\n"
    )


def summary(tables: Mapping[str, Table]) -> str:
    """Return the paragraph that opens the report, with one sentence on each line."""
    paper_claims = tables["claims"].without(section=OURS)
    sentences = [
        "Hawkins, Pakniyat and Tsiotras ([arXiv 2103.14246](https://arxiv.org/abs/2103.14246)) fit "
        "a value function backward in time, and propose two Taylor estimators to replace two "
        "Euler-Maruyama (EM) ones.",
        f"We examined {len(paper_claims.rows)} of their claims, and found "
        f"[{verdict_counts(paper_claims)}](#verdicts).",
        _sentence_on_accuracy(tables["fig2"], tables["fig3"]),
        _sentences_on_refuted(paper_claims),
        _sentence_on_iteration(tables["policy_study"]),
    ]
    return "".join(f"{sentence}\n" for sentence in sentences)


def _sentence_on_accuracy(fig2: Table, fig3: Table) -> str:
    """Say how far Taylor noiseless beats EM in Figure 2, and how exact it is in Figure 3.

    EM is Euler-Maruyama. A cell of Figure 2 is one drift, basis size and sample count.
    """

    def mean_log_errors(estimator: str) -> Array:
        """Return the estimator's mean log RAE over the trials, in each cell of Figure 2."""
        rae = fig2.where(estimator=estimator).cube("rae", "drift", "basis_size", "samples", "trial")
        means: Array = log_errors(rae).mean(axis=-1)
        return means

    log_error_of_better_em = np.min([mean_log_errors(name) for name in EULER_MARUYAMA], axis=0)
    log_ratios = log_error_of_better_em - mean_log_errors("taylor_noiseless")
    factor = np.exp(np.median(log_ratios))
    worst = fig3.where(estimator="taylor_noiseless")["rae"].max()
    return (
        f"Taylor noiseless is {number(factor)} times as accurate as the better EM estimator in the "
        f"median cell of Figure 2, and its largest relative error in Figure 3 is "
        f"{number(worst, 2)}."
    )


def _sentences_on_refuted(claims: Table) -> str:
    """Say of each refuted claim that it is not true, and add its remark."""
    sentences = []
    for claim in records(claims.where(verdict="refuted")):
        # A statement starts with its place in the paper, which moves to the sentence's end.
        place, _, assertion = markdown_text(claim["statement"]).partition(": ")
        place = place.replace("After", "after")  # the place no longer starts a sentence
        sentences.append(f"It is not true that {assertion.rstrip('.')} ({place}).")
        if remark := _text_in(claim, "remark"):
            sentences.append(markdown_text(remark))
    return " ".join(sentences) or "None is refuted."


def _sentence_on_iteration(history: Table) -> str:
    """Say how the paper's iterated update ends on the first problem of the policy study."""
    methods = [method for method in history.levels("method") if method.startswith("plain")]
    if not methods:
        return "This run does not iterate the paper's policy update."
    problem = history.levels("problem")[0]
    degrees_by_ending: dict[str, list[str]] = {}
    for method in methods:
        ending = outcome(history.where(problem=problem, method=method))
        # A method is named "plain", or with the degree of its basis, as in "plain (degree 2)".
        degrees_by_ending.setdefault(ending, []).extend(re.findall(r"\d+", method))
    clauses = [
        f"{ending} with a basis of degree {' or '.join(degrees)}" if degrees else ending
        for ending, degrees in degrees_by_ending.items()
    ]
    return (
        f"In [one run](#iterating-the-update) on the problem {markdown_text(problem)}, the paper's "
        f"iterated policy update {listed(clauses)}."
    )


def verdict_counts(claims: Table) -> str:
    """Say how many claims have each verdict, as in "22 reproduced, 3 partly and 2 refuted"."""
    counts = Counter(claims["verdict"].tolist())
    return listed([f"{counts[verdict]} {verdict}" for verdict in _MARKS if counts[verdict]])


def _claim_list(claims: Table) -> str:
    """Return HTML with one line for each claim, which opens to its criterion and measurements."""
    return "".join(
        f"<details><summary>{_claim_headline(claim)}</summary>\n{_claim_details(claim)}</details>\n"
        for claim in records(claims)
    )


def _claim_headline(claim: Row) -> str:
    """Return HTML with a claim's mark, its statement, any remark, and its verdict unless passed."""
    # Our own claims stand under a heading that says so, and lose their prefix "Ours: ".
    statement = re.sub(f"^{OURS}: (.)", lambda match: match[1].upper(), claim["statement"])
    verdict = claim["verdict"]
    headline = f"{_MARKS[verdict]} {escape(statement, quote=False)}"
    if verdict != "reproduced":
        headline += f" <b>{verdict.capitalize()}.</b>"
    if remark := _text_in(claim, "remark"):
        headline += f" <i>{escape(remark, quote=False)}</i>"
    return headline


def _claim_details(claim: Row) -> str:
    """Return HTML with a claim's id and criterion, and a list of its measurements."""
    items = ""
    # The cell reads "name = value; name = value", and may be empty.
    for measurement in _text_in(claim, "measured").split("; "):
        if measurement:
            name, _, value = measurement.rpartition(" = ")
            items += f"<li>{escape(name, quote=False)}: {_measurement_html(float(value))}</li>\n"
    return (
        "<blockquote>\n"
        f"<p><code>{claim['id']}</code>: {escape(claim['criterion'], quote=False)}</p>\n"
        f"<ul>\n{items}</ul>\n</blockquote>\n"
    )


def _measurement_html(value: float) -> str:
    """Write a measurement, but only the order of magnitude of round-off or of a divergence."""
    if not math.isfinite(value):
        return "diverged"
    has_meaningful_digits = ROUND_OFF <= abs(value) < 1 / ROUND_OFF
    if value == 0 or has_meaningful_digits:
        return number(value)
    return f"about 10<sup>{round(math.log10(abs(value)))}</sup>"


def _text_in(row: Row, column: str) -> str:
    """Return the text in a cell, or "" for an empty one, which may have been read as NaN."""
    cell = row[column]
    return cell if isinstance(cell, str) else ""
