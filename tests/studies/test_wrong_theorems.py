"""Each theorem's check rejects a plausible wrong version of the theorem.

A case edits one formula in the source of the check, and runs the edited check.
"""

import inspect

import pytest
from support import ESTIMATORS

import fkrepro as fk
from fkrepro.studies.claims import continuous, improvement, off_policy, on_policy, verdicts

# Coarser than the report's, to save time. The right versions must pass with them too.
COARSE = (25, 50, 100)
REMAINDER = "(error_under_q - mean(remainder))"
W_Q = "paths.noise - paths.corrections"

WRONG = {
    continuous.feynman_kac_on_policy: {
        "the cost has the other sign": ("y - step.cost", "y + step.cost"),
        "Z is σ∇V": ("2 * sigma.T @", "2 * sigma @"),
    },
    continuous.feynman_kac_drifted: {
        "no correction is needed": ("step.noise - step.correction", "step.noise"),
    },
    continuous.first_order_in_time: {"second order": ("abs(order - 1)", "abs(order - 2)")},
    on_policy.theorem_3_1: {
        "the residual is not centred": ("(error - mean(error))", "error"),
        "δ lacks the remainder": (
            "error = step.total_error(NOISE)",
            "error = step.fit_error(NOISE)",
        ),
    },
    on_policy.proposition_3_1: {
        "even terms vanish too": (" - quintic.fourth_order_mean", ""),
        "it holds off-policy": ("misfit=0)", "misfit=0, distance=1)"),
    },
    on_policy.proposition_3_2: {"a cubic leaves none": ("degree=2", "degree=3")},
    on_policy.remark_3_1: {
        "no trace term": ("axis=-1) + curvature", "axis=-1)"),
        "Z̃ - Z̄": ("(z_bar - z_next)", "(z_next - z_bar)"),
    },
    on_policy.theorem_3_2: {
        "both have one bias": (REMAINDER, "error_under_q"),
        "the variance is δ's": ("variance(remainder)", "variance(step.total_error(NOISE))"),
    },
    off_policy.lemma_3_1: {
        "W + D is Brownian": (W_Q, "paths.noise + paths.corrections"),
        "only the last step is shifted": (
            W_Q,
            "paths.noise - paths.corrections * (np.arange(10) == 9)[:, None, None]",
        ),
        "normal at each step, but repeated": (W_Q, f"({W_Q})[[0, 0, *range(2, 10)]]"),
        "the weights stop a step early": ("girsanov_weights()[-1]", "girsanov_weights()[-2]"),
    },
    off_policy.lemma_3_2: {"the mean is under P": ("NOISE + step.correction", "NOISE")},
    off_policy.theorem_3_3: {
        "the bias is under P": ("NOISE + step.correction", "NOISE"),
        "the remainder's mean is under Q": (
            REMAINDER,
            "(error_under_q - mean(step.remainder(NOISE + step.correction)))",
        ),
    },
    off_policy.proposition_3_3: {
        "exp(0.05‖D‖²)": ("step.distance**2 / 2", "step.distance**2 * 0.05"),
        "exp(0.49‖D‖²)": ("step.distance**2 / 2", "step.distance**2 * 0.49"),
        "the mean size of δ": ("mean(error**2) ** 0.5", "mean(abs(error))"),
    },
    off_policy.em_bias_formula: {"half the trace": ("np.trace(m_bar)", "np.trace(m_bar) / 2")},
    improvement.proposition_4_1: {"δ lacks the remainder": ("step.total_error", "step.fit_error")},
    improvement.taylor_q_recovers_riccati: {
        "the Hamiltonian policy does": (
            "taylor_q_policy(problem, value)",
            "hamiltonian_policy(problem, value)",
        ),
    },
}


def verdict(claim, monkeypatch, right="", wrong=""):
    monkeypatch.setattr(verdicts, "CLAIMS", [])  # running the source again registers again
    home = inspect.getmodule(claim)
    modules = [on_policy, home] if home is off_policy else [home]
    sources = [inspect.getsource(module) for module in modules]
    assert any(right in source for source in sources)
    for module, source in zip(modules, sources, strict=True):
        edited = {"__name__": module.__name__}
        exec(source.replace(right, wrong), edited)
        if module is on_policy:  # the two theorems on bias share their formulas
            monkeypatch.setattr(on_policy, "bias_and_variance", edited["bias_and_variance"])
    if home is continuous:
        edited["_STEPS"] = COARSE
    estimators = {name: fk.make_estimator(name) for name in ESTIMATORS}
    return edited[claim.__name__](verdicts.Evidence(1, estimators, {})).verdict


@pytest.mark.parametrize("claim", WRONG, ids=lambda claim: claim.__name__)
def test_the_right_version_is_reproduced(claim, monkeypatch):
    assert verdict(claim, monkeypatch) == "reproduced"


@pytest.mark.parametrize(
    ("claim", "edit"),
    [
        pytest.param(claim, edit, id=f"{claim.__name__}: {name}")
        for claim, edits in WRONG.items()
        for name, edit in edits.items()
    ],
)
def test_a_wrong_version_is_refuted(claim, edit, monkeypatch):
    assert verdict(claim, monkeypatch, *edit) == "refuted"


def test_every_theorem_has_a_wrong_version():
    kinds = ("Theorem", "Lemma", "Proposition", "Remark")
    theorems = {claim.measure for claim in verdicts.CLAIMS if claim.statement.startswith(kinds)}
    assert theorems - set(WRONG) == {off_policy.lemma_3_1_as_printed}  # which is itself wrong


@pytest.mark.parametrize(
    ("claim", "edit"),
    [
        (off_policy.lemma_3_1_as_printed, ("np.sign(w0 * w1)", "np.sign(w0)")),
        (
            on_policy.all_differences_unbiased,
            (', "em_noiseless", "em_noisy")', ', "em_noiseless")'),
        ),
    ],
)
def test_a_refuted_statement_is_reproduced_once_it_is_mended(claim, edit, monkeypatch):
    assert verdict(claim, monkeypatch) == "refuted"
    assert verdict(claim, monkeypatch, *edit) == "reproduced"
