from pathlib import Path

import pytest
from support import SMALL, rows


@pytest.mark.usefixtures("no_pictures")
def test_an_empty_label_leaves_the_default_name(cli):
    Path("mine.yaml").write_text("estimators:\n  - name: em_noisy\n    label:\n", encoding="utf-8")
    status, out, _ = cli("compare", "--config-name", "mine.yaml", *SMALL, "out=r")
    assert status == 0
    assert {row["estimator"] for row in rows("r/data/compare.csv")} == {"em_noisy"}
    assert "None" not in out + Path("r/provenance.json").read_text(encoding="utf-8")
