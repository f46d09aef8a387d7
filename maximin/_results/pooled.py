"""The results of the pooled fit."""

from typing import TYPE_CHECKING, Any

from .._common import Array, NotAvailable, check_probability
from .._inference.findings import notes_on_unreliable_errors
from .._standard_errors.uncertainty import Uncertainty
from .wald import WaldTest

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary
from .linear import LinearFit


class PooledResults(LinearFit):
    """The pooled fit that goes with a maximin fit, as `MaximinResults.pooled` returns it.

    Its standard errors are those of the regression with a dummy for each group, under the fit's
    `cov_type`. They may be clustered by the groups themselves.
    """

    def _uncertainty(self) -> Uncertainty:
        return self._analysis.pooled_covariance()

    def _reliability_notes(self, contrasts: Array | None = None) -> list[str]:
        return notes_on_unreliable_errors(self._analysis.pooled_covariance(), self._record, contrasts)

    def wald_test(self, terms: Any) -> WaldTest:
        """Test that several coefficients, or combinations of them, are all zero.

        Parameters
        ----------
        terms : str, list of str, array_like, dict, Series or DataFrame
            A term, such as ``"C(kind)"``, which stands for all its columns; a list of names; or
            contrasts, as for `conf_int`.

        Returns
        -------
        WaldTest
            With ``statistic``, ``df`` and ``pvalue``.

        Examples
        --------
        >>> import maximin as mm
        >>> res = mm.maximin("invest ~ value + capital", mm.datasets.load("grunfeld"), "firm")
        >>> test = res.pooled.wald_test(["value", "capital"])
        >>> round(test.statistic, 1), test.df
        (80.5, 2)
        """
        return WaldTest(
            terms, self._record.design.names, self._parameters, self._analysis.pooled_covariance()
        )

    def summary(self, alpha: float = 0.05) -> "Summary":
        """The coefficients with their standard errors, tests and intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            The level: 0.05 gives 95% intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_html()`` or ``as_latex()``.

        Examples
        --------
        >>> import maximin as mm
        >>> grunfeld = mm.datasets.load("grunfeld")
        >>> res = mm.maximin("invest ~ value + capital", grunfeld, "firm")
        >>> "Pooled Regression Results" in str(res.pooled.summary())
        True
        """
        from .._report.summary import summarise_pooled

        check_probability("alpha", alpha)
        try:
            inference, notes = self._inference(alpha), self._reliability_notes()
        except NotAvailable as error:
            inference, notes = {}, [str(error)]
        return summarise_pooled(self._record, self._effects, inference, notes, alpha)

    def _repr_html_(self) -> str:
        return self.summary().as_html()
