"""Table 1 and other text, in LaTeX and on a console that lacks Unicode."""

import io
import shutil
import subprocess

import pytest

from fkrepro.cli import main
from fkrepro.report.labels import labels_of
from fkrepro.report.text import formulas_as_latex

UNICODE = {
    "Σ-point (α = 1)": "L_i + Σ_i × ξ̄ − ½ σ² 5%",
    "Øksendal’s naïve Ŷ ≤ Z̄ᵀ, x₁², ℝ, 𝛽, µ": None,
    "[1] 估计量 Оценка 🙂\u200b \x07 ~^\\{}$&#_%": "ℓ(x) ≈ é",
    "a_very_long_name_that_has_nowhere_at_all_to_break": " + ".join(["X_{i+1}"] * 30),
}


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_any_label_compiles_and_the_table_fits_an_article(cli, tmp_path):
    cli("table1", "out=.")
    (tmp_path / "any.tex").write_text(formulas_as_latex(UNICODE), encoding="ascii")
    body = r"\input{table1_estimators}\par\input{any}"
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}", encoding="utf-8"
    )
    done = subprocess.run(["pdflatex", "-interaction=batchmode", "a.tex"], capture_output=True)
    log = (tmp_path / "a.log").read_text(errors="replace", encoding="utf-8")
    assert done.returncode == 0, log
    assert "Overfull" not in log
    assert "Missing character" not in log


def test_formulas_can_be_read_on_a_cp1252_console(monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    monkeypatch.setattr("sys.stdout", console)
    main(["list"])
    assert b"Y_hat = L + Y_bar + Z_bar^TD" in console.buffer.getvalue()
    assert b"?" not in console.buffer.getvalue()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_what_matplotlib_draws_compiles_with_no_package(tmp_path):
    class Mine:
        math_label = (
            r"\$5 $\mathbb{E}\,\text{of}\,\boldsymbol{x} \leqslant \dfrac{\$}{2} \hat{y}"
            r"\operatorname{tr}\mathscr{L}\varnothing\left(\log\sum\right)$"
        )

    table = formulas_as_latex({labels_of({"mine": Mine()})["mine"]: r"\mathbb{E} \text{ of } L"})
    assert r"\raggedright \$5 $" in table
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{table}\end{{document}}", encoding="utf-8"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stdout.decode()
