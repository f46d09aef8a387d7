"""No number depends on the memory at hand or on earlier calls, and a summary says what it leaves out."""

import numpy as np
import pandas as pd
import peers
import pytest

import maximin as mm
from maximin import _memory
from maximin._inference import summary_scope


def text(res):
    return " ".join(str(res.summary()).split())


def harmed_site(rows, columns):
    """The treatment harms the first site, whose strong covariate keeps it from being the worst."""
    rng = np.random.default_rng(0)
    site, x, t = np.arange(rows) % 4, rng.normal(size=(rows, columns)), rng.integers(2, size=rows)
    y = np.where(site, 3 * x[:, 0] + t, 5 * x[:, 0] - t / 2) + rng.normal(size=rows) / 2
    return pd.DataFrame(x).add_prefix("x").assign(t=t, y=y, site=site)


@pytest.mark.parametrize("beyond", [0, 1])
def test_the_size_decides_whether_signs_are_checked(beyond, monkeypatch, tmp_path):
    monkeypatch.setattr(summary_scope, "SUMMARY_SIZE", 800 * (3 + 5) ** 2 - beyond)
    res = mm.maximin("y ~ .", harmed_site(800, 2), "site")
    before = text(res)
    assert ("clearly has the opposite sign" in before) != beyond
    assert ("beyond the size" in before and "checked for opposite signs" in before) == beyond
    res.replicability(), res.heterogeneity(), res.conf_int()
    res.save(tmp_path / "fit")
    assert text(res) == text(mm.load(tmp_path / "fit")) == before


def test_many_predictors_leave_out_only_the_draws():
    said = text(mm.maximin("y ~ .", harmed_site(2000, 60), "site"))
    assert "clearly has the opposite sign" in said and "has not been tested, as the fit is beyond" in said


def test_want_of_memory_is_an_error_and_changes_no_method(monkeypatch):
    res = mm.maximin("y ~ x", peers.frame(), "g", cov_type="cluster", cov_kwds={"groups": "k"})
    monkeypatch.setattr(_memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(_memory, "usable_bytes", lambda: 1)
    for question in (res.summary, res.conf_int, res.tidy):
        with pytest.raises(ValueError, match="GB of memory"):
            question()
