"""The result of `PooledResults.wald_test`."""

from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from .._common import Array, NotAvailable, as_texts, counted, warn
from .._inference.findings import HIDDEN_BY_INTERCEPTS
from .._linalg import generalised_inverses, inverse_root
from .._matrices.observations import ColumnNames
from .._standard_errors.reliability import WORST_LEVEL
from .._standard_errors.uncertainty import PooledCovariance
from .contrasts import contrast_matrix
from .readable import Readable, table_report

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


def _restrictions(terms: Any, names: ColumnNames, known: Array) -> tuple[Array, Array]:
    """The R and r of R b = r. A term stands for those of its columns that are `known`."""
    if not (texts := as_texts(terms)):
        return contrast_matrix(terms, names, "terms")[:2]
    parts = []
    for text in texts:
        columns = None
        with suppress(ValueError):  # then it is a contrast, whose error names what is unknown
            columns = np.arange(names.count)[names.find(text, "terms")]
        if columns is None:
            parts.append(contrast_matrix(text, names, "terms")[:2])
            continue
        columns = columns[known[columns]] if known[columns].any() else columns
        parts.append((1.0 * (columns[:, None] == np.arange(names.count)), np.zeros(len(columns))))
    return np.vstack([matrix for matrix, _ in parts]), np.concatenate([values for _, values in parts])


def _doubts(errors: PooledCovariance, matrix: Array, restrictions: int) -> Iterator[str]:
    """The reasons why the test would often reject a true hypothesis."""
    if (reliability := errors.reliability) is None:
        return
    if reliability.true_level(np.flatnonzero(matrix.any(axis=0)), restrictions, errors.df) > WORST_LEVEL:
        remedy = "Test fewer at once, such as their sum, or use" if restrictions > 1 else "Use"
        yield (
            f"too few clusters or rows carry {counted(restrictions, 'restriction')}, so the test would often "
            f"reject a true hypothesis. {remedy} more clusters."
        )
    if reliability.hides_error(matrix, restrictions, errors.df):
        yield f"{HIDDEN_BY_INTERCEPTS}. That does not affect a test of the slopes alone."


class WaldTest(Readable):
    """A joint test of the pooled coefficients, under the fit's `cov_type`.

    Attributes
    ----------
    statistic : float
        Wald's statistic, on the scale of a chi-square.
    df : int
        The number of independent restrictions.
    df_denom : float
        The degrees of freedom of the pooled fit's t tests, which may be infinite.
    pvalue : float
        From the F distribution of `statistic` / `df`, with `df` and `df_denom`. For one coefficient
        it is that in ``pvalues``.
    """

    def __init__(self, terms: Any, names: ColumnNames, parameters: Array, errors: PooledCovariance) -> None:
        known = ~np.isnan(errors.matrix.diagonal())
        matrix, constants = _restrictions(terms, names, known)
        if len(unknown := np.flatnonzero(matrix.any(axis=0) & ~known)):
            raise NotAvailable(
                f"The data do not determine {names.listing(unknown)}. Leave it out of the test."
            )
        covariance = np.nan_to_num(errors.matrix)
        scaled = matrix * np.sqrt(np.abs(covariance.diagonal()))
        norms = inverse_root((scaled**2).sum(axis=1))[:, None]
        self.df = int(np.linalg.matrix_rank(scaled * norms, 1e-9))
        if not matrix.any():
            raise ValueError("terms holds no restriction. Name at least one coefficient.")
        if not self.df:
            raise NotAvailable(
                "These coefficients' errors are zero, as with too few clusters: no test exists."
            )
        if np.linalg.matrix_rank(np.column_stack([scaled, constants]) * norms, 1e-9) > self.df:
            raise ValueError("The restrictions in terms contradict each other. Leave one of them out.")
        spread = matrix @ covariance @ matrix.T
        inverse = generalised_inverses(spread[None])
        if inverse.ranks[0] < self.df or np.linalg.eigvalsh(spread * norms * norms.T)[0] < -1e-9:
            raise NotAvailable(
                f"The covariance cannot measure {counted(self.df, 'restriction')} at once, as with too few "
                "clusters. Test fewer."
            )
        self.df_denom = float(errors.df)
        gaps = matrix @ parameters - constants
        self.statistic = float(gaps @ inverse.matrices[0] @ gaps)
        if np.isinf(errors.df):
            self.pvalue = float(special.chdtrc(self.df, self.statistic))
        else:
            self.pvalue = float(special.fdtrc(self.df, errors.df, self.statistic / self.df))
        self._notes = [
            warn(f"This p-value is too small: {doubt}") for doubt in _doubts(errors, matrix, self.df)
        ]

    def _report(self) -> "Summary":
        table = pd.DataFrame(
            {name: getattr(self, name) for name in ("statistic", "df", "df_denom", "pvalue")}, ["Wald"]
        )
        return table_report("Joint test of the pooled coefficients", table, self._notes, "Test")
