"""The sentences that open the report. Their numbers and outcomes come from the tables."""

import re
from collections.abc import Mapping

import numpy as np

from fkrepro.numerics.statistics import log_errors
from fkrepro.report.numbers import number
from fkrepro.report.paper import verdicts
from fkrepro.report.policies import outcome
from fkrepro.report.text import listed, markdown_text
from fkrepro.results.names import EULER_MARUYAMA
from fkrepro.results.table import Table


def summary(tables: Mapping[str, Table]) -> str:
    """One paragraph of Markdown, with one sentence on each line."""
    paper = verdicts.of_the_paper(tables["claims"])
    sentences = [
        "Hawkins, Pakniyat and Tsiotras ([arXiv 2103.14246](https://arxiv.org/abs/2103.14246)) fit "
        "a value function backward in time, and propose two Taylor estimators to replace two "
        "Euler-Maruyama (EM) ones.",
        f"We examined {len(paper.rows)} of their claims, and found "
        f"[{verdicts.counts(paper)}](#verdicts).",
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
        place, _, text = markdown_text(statement).partition(": ")
        sentences.append(
            f"It is not true that {text.rstrip('.')} ({place.replace('After', 'after')})."
        )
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
        f"[Iterated](#iterating-the-update) on the problem {markdown_text(problem)}, the paper's "
        f"policy update {listed(clauses)}."
    )
