from pathlib import Path

import peers
import pytest

import maximin as mm
from maximin import _compatibility


def test_the_manual_shows_the_table_of_conflicts():
    page = (Path(__file__).parents[1] / "docs/combinations.md").read_text(encoding="utf-8")

    def cell(features):
        return ", ".join(name if " " in name else f"`{name}`" for name in features)

    rows = [f"| {cell(c.features)} | {cell(c.others)} | {c.reason} |" for c in _compatibility.CONFLICTS]
    assert "\n".join(["| --- | --- | --- |", *rows]) in page


def test_a_refusal_names_both_features_the_reason_and_the_remedy():
    message = "worst_share does not go with method='soft': each of them .*. worst_share goes with method="
    with pytest.raises(ValueError, match=message):
        mm.maximin("y ~ x", peers.frame(), "g", method="soft", worst_share=0.5)
