"""The leaderboard as Markdown, as LaTeX and for a terminal. Each sentence follows from a table."""

import math
import textwrap
from collections.abc import Iterator, Sequence

from fkrepro.numerics.arrays import ROUND_OFF
from fkrepro.report import text
from fkrepro.report.latex import latex_label, latex_text
from fkrepro.report.leaderboard.tables import PROBLEMS, SUITE, Final, Standings
from fkrepro.report.text import aligned, listed, markdown_table, markdown_text, number, tabular
from fkrepro.results.columns import BASIS, BEST_FIT, EULER_TYPE, EXACT, OPEN, TAYLOR, USE_THE_LAW
from fkrepro.results.table import DIVERGED, Row, records

_CURVES = {"samples": "number of samples", "time_step": "time step", "dimension": "dimension"}
_SCORES = (
    *("Rank", "Estimator", "Score", "95% on this suite", "95% over problems", "On-policy"),
    *("Off-policy", "Cost", "Model calls", "Wins", "Diverged", "Exact on LQ"),
)
_IN_LATEX = 9  # of those columns, as many as a page holds
_ABOUT_TRACKS = {
    BASIS: "Basis track: these fit the contest's basis from the samples.",
    OPEN: "Open track: these bring their own function, or call the model.",
}


def readme(standings: Standings) -> str:
    """The README.md of a result folder."""
    margin = f", and by at least {standings.margin:.0%}" if standings.margin else ""
    parts = [
        f"# {standings.title}",
        "The task is to evaluate a given policy. Each estimator fits that policy's value from the "
        "same paths, and we measure its relative absolute error (RAE) on fresh ones. The best fit "
        "is a regression of the true value, so it shows what the basis allows. `fkrepro "
        "leaderboard` wrote this page.",
        "## Scores",
        _about_scores(standings),
        *(
            f"**{about}**\n\n"
            + markdown_table(_SCORES, [list(map(markdown_text, r)) for r in rows])
            for about, rows in _score_rows(standings).items()
        ),
        "A rank is one more than the number of estimators of its track that are ahead, in a paired "
        f"test that is corrected for the number of rivals{margin}. It holds for this suite. We "
        "call a lead general only if it passes the same test over the problems.",
        "## Findings",
        "\n".join(f"- {markdown_text(line)}" for line in findings(standings)),
        "![Score against time, and every error in every contest](leaderboard_overview.png)",
        *_failures(standings),
        *["## Curves"] * bool(standings.curves),
        *(f"![The error against the {_CURVES[c]}](leaderboard_{c}.png)" for c in standings.curves),
        "## Each contest",
        f"The RAE is the geometric mean over trials, of which there are {standings.trials}. A "
        f"trial has diverged if its RAE is above {DIVERGED:g}. The policy gap is what the fit's "
        "Taylor Q-function policy costs above the optimum, with its standard error. Left is the "
        "share of that policy's paths that were outside the samples at some step.",
        *(part for final in standings.finals() for part in _contest(standings, final)),
    ]
    return "\n\n".join(part.rstrip("\n") for part in parts) + "\n"


def summary(standings: Standings) -> str:
    """The scores, and what failed."""
    tracks = [f"{head}\n{aligned([_SCORES, *own])}" for head, own in _score_rows(standings).items()]
    notes = "\n".join([textwrap.fill(_about_scores(standings), 90), *_causes(standings)])
    return "\n\n".join([standings.title, *tracks, notes])


def summary_as_html(standings: Standings) -> str:
    """The scores, for a notebook."""
    tracks = _score_rows(standings)
    rows = [[about.split()[0], *row] for about, own in tracks.items() for row in own]
    notes = [f"{standings.title}.", _about_scores(standings), *_causes(standings)]
    return text.html_table(("Track", *_SCORES), rows, " ".join(notes))


def scores_as_latex(standings: Standings) -> str:
    """One tabular that needs no package."""
    tracks = _score_rows(standings)
    rows = [
        [rank, latex_label(label), *(text.latex_numbers(n.replace(" to ", "--")) for n in numbers)]
        for own in tracks.values()
        for rank, label, *numbers in (row[:_IN_LATEX] for row in own)
    ]
    header = ("Rank", "Estimator", "Score", "Suite", "Problems", "On", "Off", "Cost", "Calls")
    sections = {latex_text(f"{standings.title}. {head}"): len(own) for head, own in tracks.items()}
    note = "Suite and Problems are 95% intervals. On and Off are the on- and off-policy scores."
    lines = textwrap.wrap(f"{_about_scores(standings)} {note}", 98)
    return "".join(f"% {line}\n" for line in lines) + tabular(header, rows, sections, label=1)


def findings(standings: Standings) -> Iterator[str]:
    """Which leads hold, how Taylor fares against its rivals, and what each knows of the noise."""
    scores = {row["estimator"]: row for row in records(standings.scores) if row["rank"] > 0}
    groups = [[n for n in scores if scores[n]["track"] == track] for track in (OPEN, BASIS)]
    groups += [[name for name in scores if name in kind] for kind in (TAYLOR, EULER_TYPE)]
    opened, basis, taylor, euler = groups
    # The best of one group meets the best of the next.
    duels = [(opened, basis), (basis, taylor), (taylor, taylor[1:])]
    duels += [(taylor, euler), (taylor[1:], euler)]
    for pair in dict.fromkeys((a[0], b[0]) for a, b in duels if a and b and a[0] != b[0]):
        yield _lead(standings, *sorted(map(scores.__getitem__, pair), key=lambda r: r["score"]))
    finals = [final for final in standings.finals() if final.rows[BEST_FIT]["rae"] >= EXACT]
    contenders: dict[str, Sequence[str]] = {"the better Taylor estimator": TAYLOR}
    contenders |= {standings.labels[name]: [name] for name in taylor}
    for who, names in contenders.items() if finals and euler else ():
        verdicts = {final.title: _verdict(standings, final, names) for final in finals}
        lost = [title for title, verdict in verdicts.items() if verdict < 0]
        won, where = sum(v > 0 for v in verdicts.values()), f": {'; '.join(lost)}" * bool(lost)
        yield (
            f"Against the strongest estimator of Euler type in each contest, {who} wins {won} of "
            f"{len(finals)}, ties {len(finals) - won - len(lost)} and loses {len(lost)}{where}."
        )
    if lawful := [standings.labels[name] for name in USE_THE_LAW if name in standings.labels]:
        yield (
            f"Of the built-in estimators, these use the whole law of the noise: {listed(lawful)}. "
            "The others use at most its mean and covariance."
        )


def _lead(standings: Standings, one: Row, other: Row) -> str:
    """``one`` has the lower score."""
    pair = one["estimator"], other["estimator"]
    first, second = (
        f"{standings.labels[r['estimator']]} ({number(r['score'], 2)})" for r in (one, other)
    )
    if pair not in standings.leads[SUITE]:
        sentence = f"{first} and {second} cannot be told apart."
    elif pair in standings.leads[PROBLEMS]:
        sentence = f"{first} leads {second}, and that lead is general."
    else:
        sentence = f"{first} leads {second} on this suite, but that is not shown to be general."
    for column, words in (("on_policy", "On-policy"), ("off_policy", "Off-policy")):
        if float(number(one[column], 2)) > float(number(other[column], 2)):
            ours, theirs = (number(row[column], 2) for row in (one, other))
            sentence += f" {words} the order is reversed, with {ours} against {theirs}."
    return sentence


def _verdict(standings: Standings, final: Final, names: Sequence[str]) -> int:
    """1 if the best of ``names`` beats the best of Euler type, -1 if it loses, and otherwise 0."""
    ours, theirs = ((final.best_of(group) or {}).get("estimator") for group in (names, EULER_TYPE))
    leads = standings.leads[final.cell["problem"], final.cell["drift"]]
    return ((ours, theirs) in leads) - ((theirs, ours) in leads)


def _about_scores(standings: Standings) -> str:
    return (
        "A score is the estimator's error as a multiple of the best fit's, in the geometric mean "
        "over contests. Lower is better, and below 1 beats the best that the basis allows. Each "
        "error is capped at that of a constant, so no score exceeds a constant's, "
        f"{number(standings.constant, 2)}. A cost is the time of a whole pass, as a multiple of "
        "Taylor noiseless's. Model calls are for each sample and step. Wins and Diverged count "
        f"contests.{standings.about_added}"
    )


def _causes(standings: Standings) -> list[str]:
    return [f"{e} failed on {p}: {cause}" for p, e, cause in standings.failures.rows]


def _score_rows(standings: Standings) -> dict[str, list[list[str]]]:
    """For each track that has an entrant, a sentence about it and a row for each."""
    finals, failed = standings.finals(), standings.failures.levels("estimator")

    def cells(row: Row) -> list[str]:
        name = row["estimator"]
        diverged = sum(name in f.rows and f.rows[name]["rae"] > DIVERGED for f in finals)
        return [
            "failed" if name in failed else _rank(row) or "diverged",
            standings.labels[name],
            number(row["score"]),
            _between(row["low"], row["high"], 3),
            _between(row["problems_low"], row["problems_high"], 2),
            *(_known(row[column]) for column in ("on_policy", "off_policy", "cost", "model_calls")),
            str(sum(final.winner == name for final in finals)) * (row["track"] == BASIS),
            str(diverged),
            row["exact_on_lq"],
        ]

    tracks = {head: records(standings.scores.where(track=t)) for t, head in _ABOUT_TRACKS.items()}
    return {about: list(map(cells, rows)) for about, rows in tracks.items() if rows}


def _failures(standings: Standings) -> list[str]:
    rows = [
        list(map(markdown_text, (standings.labels[name], problem, cause)))
        for problem, name, cause in standings.failures.rows
    ]
    return ["## Failures", markdown_table(("Estimator", "Failed on", "Cause"), rows)] * bool(rows)


def _contest(standings: Standings, final: Final) -> Iterator[str]:
    cell, lines = final.cell, []
    own_gaps = standings.gaps.where(problem=cell["problem"], drift=cell["drift"])
    gaps = {row["estimator"]: row for row in records(own_gaps)}
    for name in {**final.rows, **standings.labels}:
        label, row = markdown_text(standings.labels[name]), final.rows.get(name)
        if row is None:
            lines.append(["", label, "failed", "", "", "", ""])
            continue
        # The best fit of rollouts is one regression, and the same in every trial.
        is_single = name == BEST_FIT and row.get("noise_floor")
        has_interval = ROUND_OFF <= row["rae"] <= DIVERGED and not is_single
        interval = _between(row["low"], row["high"], 2) if has_interval else ""
        own = gaps.get(name, {"gap": math.nan})
        gap, left = own["gap"], own.get("left", math.nan)
        shown = "" if math.isnan(gap) else _gap(gap, own["optimum"], own["standard_error"])
        numbers = [text.error_text(row["rae"]), interval, f"{row['diverged']}/{standings.trials}"]
        rank = "open " * (name in standings.in_open_track) + _rank(row)
        lines.append([rank, label, *numbers, shown, "" if math.isnan(left) else f"{left:.0%}"])
    yield f"### {markdown_text(final.title)}"
    yield " ".join(_about_contest(standings, final))
    header = ["Rank", "Estimator", "RAE", "95% interval", "Diverged", "Policy gap", "Left"]
    kept = len(header) - (2 if not gaps else "left" not in own_gaps.columns)
    yield markdown_table(header[:kept], [line[:kept] for line in lines])


def _about_contest(standings: Standings, final: Final) -> Iterator[str]:
    cell, floor = final.cell, final.rows[BEST_FIT].get("noise_floor")
    yield f"{cell['dim']}-D, {cell['basis_size']} basis functions, {cell['samples']} samples."
    if difficulty := standings.difficulties.get(cell["problem"]):
        yield f"It tests {markdown_text(difficulty)}."
    if floor:
        yield f"The reference comes from rollouts, with a noise floor of {number(floor, 2)}."
        yield "The best fit is one regression of their means, on their own states."
    for _, cost, error, idle in standings.policies.where(problem=cell["problem"]).rows:
        if floor:
            own = text.with_error(cost, error, 3)
            yield f"The stored policy costs {own}, and doing nothing costs {number(idle)}."
            if cost > idle:
                yield "So it is a poor policy, but as fair a one to evaluate as any."
        else:
            yield f"The gap of doing nothing is {_gap(idle - cost, cost)}."


def _rank(row: Row) -> str:
    return str(int(row["rank"])) if row["rank"] > 0 else ""


def _known(value: float) -> str:
    return "" if math.isnan(value) else number(value, 2)


def _between(low: float, high: float, digits: int) -> str:
    return f"{number(low, digits)} to {number(high, digits)}" if math.isfinite(high) else ""


def _gap(gap: float, optimum: float, error: float | None = None) -> str:
    """As a share of the optimum."""
    if math.isinf(gap) or not optimum:
        return "over 100%"
    if abs(share := 100 * gap / abs(optimum)) < 100 * ROUND_OFF:
        return "none"
    decimals = max(0, 1 - math.floor(math.log10(abs(share))))
    if error is None:
        return f"{share:.{decimals}f}%"
    return f"{share:.{decimals}f} ± {max(100 * error / abs(optimum), 10**-decimals):.{decimals}f}%"
