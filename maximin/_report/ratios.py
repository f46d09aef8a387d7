"""Coefficients as odds or rate ratios."""

import numpy as np
import pandas as pd


def as_ratios(table: pd.DataFrame) -> pd.DataFrame:
    """A table with the columns of `tidy`, whose estimates and limits are exponentiated."""
    with np.errstate(over="ignore"):
        return table.assign(
            **{name: np.exp(table[name]) for name in ("estimate", "conf.low", "conf.high") if name in table}
        )
