"""The report on a full run, as Markdown. Every number and verdict in it comes from the tables."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.numerics.statistics import log_errors
from fkrepro.report import text
from fkrepro.report.names import method_title, problem_title
from fkrepro.report.paper.claims import OURS, claim_list, refuted_list, verdict_counts
from fkrepro.report.policies import outcome
from fkrepro.report.text import folded, listed, markdown_table, markdown_text, number
from fkrepro.results.columns import EULER_MARUYAMA, VARIANT_SAMPLES
from fkrepro.results.table import DIVERGED, Table

_ABOUT_PAPER = """\
Hawkins, Pakniyat and Tsiotras ([arXiv 2103.14246](https://arxiv.org/abs/2103.14246)) fit a value
function by regression on sampled paths, backward in time. They propose two Taylor estimators of the
regression target, to replace two Euler-Maruyama (EM) ones. We rebuilt their experiments from the
paper's text alone, so every figure and number on this page is ours.

We measure a fitted value by the paper's relative absolute error (RAE). It is 0 for an exact fit,
and 1 for a fit that is no better than a constant.
"""
_KEY_TO_CLAIMS = """\
Click on a claim to see how we tested it, and what we measured. The marks mean:

- ✓ The claim passes every test.
- ◐ It passes some tests and fails others, for example for one estimator of two.
- ✗ It fails.
- ○ It cannot be tested as it is stated.
- ? The data are too few to tell.

The symbols are the paper's. V is the true value function, and Ṽ is the fitted one. W is the noise
of one step, and Σ is the matrix that scales it. The drift correction D = Σ⁻¹(F - K) is how far the
policy's drift F lies from the drift K of the sampled paths. M̄ = Σᵀ∇²ṼΣ is the curvature of the fit.
δ is the error of Ṽ plus the remainder of its second-order Taylor expansion.
"""
_ABOUT_ITERATION = """\
The paper reports no experiment that applies its policy update again and again. Its conclusion warns
that the iteration can diverge where the fit extrapolates, and sketches a remedy in two phases. We
iterate the update with polynomials of a fixed degree (the method `plain`), and with that remedy
(`two_phase`). For comparison we run our own solver (`guarded`), which uses the paper's Q-function
but none of its four estimators. All start from the same policy, found by iterative LQR.
"""
_ABOUT_ENDINGS = """\
The table gives the cost of the policy that each method returns. A method replaces its best policy
only by one that costs clearly less, so it may return the one that it started from. In brackets is
the excess over the optimal cost, with its standard error. We measure that excess on fresh paths,
with the same noise for all policies. The last words say how the iteration ends:

- It *diverges* if the last cost is infinite, or the last four are all over twice the first.
- It *stops* if it ends before the eighth iteration, because it gains no more or its paths blow up.
- It *still improves* if each of the last four costs is lower than the one before.
- Otherwise it *settles* if the last four costs are within 1% of the lowest.
- In any other case it *does not settle*.
"""
_ORIGIN = """\
`fkrepro reproduce` wrote this folder, with the settings and versions in
[provenance.json](provenance.json). The verdicts are also in [claims.csv](data/claims.csv). The
paper's authors are not involved.
"""

_SECTION_TITLES = {
    "Section 2": "Section 2: continuous time",
    "Section 3": "Section 3: the estimators",
    "Section 4": "Section 4: policy improvement",
    "Section 5": "Section 5: the experiments",
}


def report(
    tables: Mapping[str, Table],
    formulas: str,
    variants: Mapping[str, str],
    labels: Mapping[str, str],
) -> str:
    """Return the report's README.md: a summary, the figures, the verdicts and our own studies.

    ``tables`` holds the run's results by name, and ``formulas`` is the paper's Table 1 in Markdown.
    ``variants`` has, for each variant in the sensitivity study, the options that it changes.
    ``labels`` says what to call each estimator.
    """
    paper_claims = tables["claims"].without(section=OURS)
    our_claims = tables["claims"].where(section=OURS)
    verdicts_by_section = {
        _SECTION_TITLES.get(section, section): claim_list(
            paper_claims.where(section=section), labels
        )
        for section in paper_claims.levels("section")
    }
    table1 = f"{formulas}\nThe table is also [in LaTeX](table1_estimators.tex).\n"
    parts = [
        f"# Replication report\n\n{_ABOUT_PAPER}",
        "## Summary\n",
        _headline_figure(tables["fig2"]),
        summary(tables),
        "## The paper's figures\n",
        _subsections(_paper_figures(tables)),
        folded("Table 1: each estimator's regression target", table1),
        "## Verdicts\n",
        _KEY_TO_CLAIMS,
        _subsections(verdicts_by_section),
        "## Our own findings\n",
        f"These {len(our_claims.rows)} statements are ours, and not the paper's. We test and mark "
        "them in the same way.\n",
        claim_list(our_claims, labels),
        _subsections(_our_studies(tables, variants, labels)),
        f"---\n\n{_ORIGIN}",
    ]
    return "\n".join(parts)


def _subsections(bodies: Mapping[str, str]) -> str:
    """Return each of ``bodies`` under a third-level heading, which is its key."""
    return "\n".join(f"### {title}\n\n{body}" for title, body in bodies.items())


def _figure(name: str, title: str, caption: str, data: Sequence[str]) -> str:
    """Return Markdown for the picture ``name`` and its caption, with links to its PDF and ``data``.

    The caption starts with the ``title``, which also stands in for a picture that cannot be shown.
    """
    links = ", ".join(f"[{table}.csv](data/{table}.csv)" for table in data)
    return f"![{title}]({name}.png)\n\n**{title}.** {caption} ([PDF]({name}.pdf), {links})\n"


def _headline_figure(fig2: Table) -> str:
    """Return Markdown that shows the picture of the main result, with its caption.

    The caption takes its counts of trials and basis sizes from ``fig2``, the data of Figure 2.
    """
    return _figure(
        "headline",
        "The error of each estimator on the paper's scalar problem",
        f"A point is the median RAE over {len(fig2.levels('trial'))} trials and all "
        f"{len(fig2.levels('basis_size'))} basis sizes of our Figure 2. A line that leaves the top "
        "has diverged.",
        data=["fig2"],
    )


def _paper_figures(tables: Mapping[str, Table]) -> dict[str, str]:
    """Return the Markdown of the paper's three figures with their captions, by their headings."""
    trials = len(tables["fig2"].levels("trial"))
    return {
        "Figure 1: the scalar problem": _figure(
            "fig1_value_function",
            "The optimal value function, with sampled paths",
            "We compute the value by solving Bellman's equation on a grid. The cyan paths follow "
            "the optimal policy, and the orange ones follow the suboptimal drift.",
            data=["fig1_surface", "fig1_paths"],
        ),
        "Figure 2: error by basis size and sample count": _figure(
            "fig2_heatmaps",
            "The RAE on the scalar problem, in every setting",
            "A setting is one drift, basis size and sample count, and has one cell for each "
            f"estimator. A cell shows the mean over all steps and {trials} trials, in which the "
            "estimators share their paths. Blue is better than a constant, and grey has diverged, "
            f"with an RAE above {DIVERGED:,.0f}. The paper's text does not list its settings, so "
            "we chose these. They include some with too few samples for their basis, to show where "
            "each estimator fails. Column (b) uses the drift multiplied by Δt, as the "
            "[summary](#summary) explains.",
            data=["fig2"],
        ),
        "Figure 3: the cart-pole": _figure(
            "fig3_cartpole",
            "Paths and errors on the linearised cart-pole",
            "(a) The four coordinates of the state, under both drifts. (b) The RAE at each time. "
            "The backward pass runs from right to left. Every estimator starts with an exact fit, "
            "because the terminal cost is quadratic.",
            data=["fig3_paths", "fig3"],
        ),
    }


def _our_studies(
    tables: Mapping[str, Table], variants: Mapping[str, str], labels: Mapping[str, str]
) -> dict[str, str]:
    """Return the sections on the experiments that the paper does not have, by their headings."""
    bias_variance_figure = _figure(
        "bias_variance",
        "The bias and variance of each target in one step",
        "At ‖D‖ = 0 the paths are on-policy. The value at the next step is one random quintic in "
        "two dimensions, and is known exactly. An error in its fit would shift all four "
        "biases by the same amount. The curves come from quadrature, and so have no "
        "sampling error.",
        data=["bias_variance"],
    )
    gaps_figure = _figure(
        "policy_gaps",
        "The cost of the two policy updates of Section 4",
        "Each policy is derived from the cart-pole's exact value function, and its cost is "
        "computed exactly. An excess near 10⁻¹⁵ is round-off.",
        data=["policy_gaps"],
    )
    one_step_folds = [
        folded("Bias and variance off-policy", bias_variance_figure),
        folded("The two policy updates", gaps_figure),
    ]
    return {
        "Iterating the update": _policy_study(tables["policy_study"], tables["policy_study_final"]),
        "One step at a time": "\n".join(one_step_folds),
        "Do our constants matter?": _sensitivity_table(tables["sensitivity"], variants, labels),
    }


def _policy_study(history: Table, final_costs: Table) -> str:
    """Return the Markdown section on iterating the policy update, with a figure and a table.

    The table gives each method's final cost on each problem, and says how its iterations end.
    """
    problems = final_costs.levels("problem")
    header = ["Method", *(markdown_text(problem_title(problem)) for problem in problems)]
    rows = []
    for method in final_costs.levels("method"):
        cells = [_policy_study_cell(history, final_costs, problem, method) for problem in problems]
        rows.append((markdown_text(method_title(method)), *cells))
    figure = _figure(
        "policy_study",
        "The cost of the policy that each iteration produces",
        "The vertical axis is linear up to 1, and logarithmic above. Each method ran once, so "
        "another seed can give another outcome.",
        data=["policy_study", "policy_study_final"],
    )
    return "\n".join([_ABOUT_ITERATION, figure, markdown_table(header, rows), _ABOUT_ENDINGS])


def _policy_study_cell(history: Table, final_costs: Table, problem: str, method: str) -> str:
    """Describe one method's result on one problem, as in "2.345 (+0.12% ± 0.01%), settles".

    The brackets hold the cost's gap to the optimum with its standard error, and are left out if the
    optimum is 0. A cost that is not finite gives "diverged", and the optimal policy gets only its
    cost.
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


def _sensitivity_table(table: Table, variants: Mapping[str, str], labels: Mapping[str, str]) -> str:
    """Return a Markdown table of each estimator's median error in each variant, with its caption.

    A variant changes constants that we chose. ``variants`` has the text of its options by its name.
    """
    names = table.levels("estimator")
    header = ["Problem", "Variant", *(markdown_text(labels.get(name, name)) for name in names)]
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
        rows.append((problem_title(problem), description, *cells))
    return (
        "The paper leaves some constants open, so we varied those that we chose. On the scalar "
        'problem, "K per step" is the sampling drift as the paper prints it, and "K as a rate" is '
        "that drift multiplied by Δt.\n\n"
        f"{markdown_table(header, rows)}\n"
        "Each cell gives the median RAE over steps and trials, first on-policy and then "
        f'off-policy. "Exact" means at most {ROUND_OFF:g}, and "diverged" means above '
        f"{DIVERGED:,.0f}. These fits use {VARIANT_SAMPLES} samples, while Figure 3 uses 1,024 by "
        "default, so its EM errors differ. ([sensitivity.csv](data/sensitivity.csv))\n"
    )


def summary(tables: Mapping[str, Table]) -> str:
    """Return the paragraphs that sum up the accuracy, the verdicts and the policy study."""
    paper_claims = tables["claims"].without(section=OURS)
    paragraphs = [
        _sentences_on_accuracy(tables["fig2"], tables["fig3"]),
        _sentences_on_printed_drift(tables["sensitivity"]),
        f"We examined {len(paper_claims.rows)} of the paper's claims, and our "
        f"[verdicts](#verdicts) are {verdict_counts(paper_claims)}. {refuted_list(paper_claims)}",
        _sentence_on_iteration(tables["policy_study"]),
    ]
    return "\n\n".join(paragraphs) + "\n"


def _sentences_on_accuracy(fig2: Table, fig3: Table) -> str:
    """Return sentences on the accuracy of Taylor noiseless in the paper's two experiments.

    From ``fig2`` they give the median factor by which it beats the better Euler-Maruyama (EM)
    estimator, over all drifts, basis sizes and sample counts. From ``fig3`` they give its largest
    error.
    """

    def mean_log_errors(estimator: str) -> Array:
        """Return the estimator's mean log RAE over the trials, as ``(drifts, sizes, samples)``."""
        rae = fig2.where(estimator=estimator).cube("rae", "drift", "basis_size", "samples", "trial")
        means: Array = log_errors(rae).mean(axis=-1)
        return means

    log_error_of_better_em = np.min([mean_log_errors(name) for name in EULER_MARUYAMA], axis=0)
    log_ratios = log_error_of_better_em - mean_log_errors("taylor_noiseless")
    factor = np.exp(np.median(log_ratios))
    sample_counts = fig2.levels("samples")
    most_samples = max(sample_counts)
    factor_at_most_samples = np.exp(np.median(log_ratios[..., sample_counts.index(most_samples)]))
    worst = fig3.where(estimator="taylor_noiseless")["rae"].max()
    return (
        "On the scalar problem, the error of the better EM estimator is typically "
        f"{number(factor, 2)} times that of Taylor noiseless. This is the median over both drifts "
        f"and all basis sizes and sample counts. With {most_samples:,} samples alone, the factor "
        f"is {number(factor_at_most_samples, 2)}. On the cart-pole, the RAE of Taylor noiseless "
        f"never exceeds {number(worst, 2)}."
    )


def _sentences_on_printed_drift(sensitivity: Table) -> str:
    """Say that we multiply the sampling drift K by Δt, and how the estimators do if we do not.

    The paper prints the suboptimal drift as K = -0.2·X, without Δt. The variant "K per step" of the
    ``sensitivity`` study takes that literally.
    """
    rows = sensitivity.where(variant="K per step", drift="suboptimal")
    rae = rows.cube("rae", "estimator", "trial")
    least = np.median(rae, axis=1).min()  # of the estimators' medians over the trials
    if least > 1:
        lead = "Off-policy on the scalar problem, the paper's result holds only after one change."
        finding = "every estimator is worse than a constant: the best"
    else:
        lead = "Off-policy on the scalar problem, we made one change."
        finding = "the best estimator"
    return (
        f"**{lead}** The paper prints the sampling drift of one step as K = -0.2·X. We take that "
        "for a rate, and multiply it by Δt. With the drift "
        f"[as printed](#do-our-constants-matter), {finding} has an RAE of {number(least, 2)}, with "
        f"5 basis functions and {VARIANT_SAMPLES} samples."
    )


def _sentence_on_iteration(history: Table) -> str:
    """Return sentences on how the paper's policy update ends when it is repeated, as in "settles".

    They cover the first problem in ``history``, where that update is the method "plain". If it ran
    with bases of several degrees, they say which degree ends in which way.
    """
    methods = [method for method in history.levels("method") if method.startswith("plain")]
    if not methods:
        return "This run does not iterate the paper's policy update."
    problem = history.levels("problem")[0]
    degrees_by_ending: dict[str, list[str]] = {}
    for method in methods:
        ending = outcome(history.where(problem=problem, method=method))
        degrees = re.findall(r"\d+", method)  # ["2"] for "plain (degree 2)", and [] for "plain"
        degrees_by_ending.setdefault(ending, []).extend(degrees)
    clauses = [
        f"{ending} with a basis of degree {' or '.join(degrees)}" if degrees else ending
        for ending, degrees in degrees_by_ending.items()
    ]
    return (
        "We also repeated the policy update, which the paper does not do. In "
        f"[one run](#iterating-the-update) on the {markdown_text(problem_title(problem).lower())}, "
        f"the iterated policy update {listed(clauses)}."
    )
