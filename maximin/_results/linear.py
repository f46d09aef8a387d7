"""Coefficients that can predict: what the maximin and the pooled fit have in common."""

from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, Labelled, listing, warn
from .._fitting.record import Effects, FitRecord
from .._frames.labels import code_labels
from .._frames.table import Table, is_dask
from .._groups.rules import Rule


class LinearFit:
    """Coefficients, their explained variance in each group, and predictions."""

    def __init__(self, record: FitRecord, effects: Effects) -> None:
        self._record, self._effects = record, effects

    def _by_column(self, values: Array) -> Labelled:
        columns = self._record.design.names.columns
        return values if columns is None else pd.Series(values, pd.Index(columns))

    @property
    def _labels(self) -> pd.Index:
        """The groups' labels, as an index whose name the user may change."""
        return self._record.labels.copy()

    @property
    def params(self) -> Labelled:
        """The coefficients in the data's units: a Series, or an array if the columns have no names."""
        return self._by_column(self._effects.parameters(self._record.constant))

    @property
    def intercept(self) -> float:
        """The mean of y less that of the fitted slopes' part, over all rows; 0 without centring."""
        return self._effects.intercept

    @property
    def explained_variance(self) -> pd.Series:
        """How much the fit lowers each group's mean squared error; negative where it raises it."""
        return pd.Series(self._effects.explained, self._labels, name="explained_variance", copy=True)

    def _intercepts(self, table: Table, groups: Any) -> Array:
        if isinstance(groups, Rule):
            raise ValueError(
                "predict takes labels of the fit's groups, not a rule. Leave groups out for new rows."
            )
        coded = code_labels(table, groups)
        places = coded.into(self._record.labels.tolist())
        if self._record.center == "group" and (places == -2).any():
            unseen = coded.levels[np.unique(coded.codes[places == -2])]
            warn(f"The fit has not seen the group {listing(unseen)}, whose rows get the overall intercept.")
        return np.where(places >= 0, self._effects.intercepts[places.clip(min=0)], self.intercept)

    def predict(self, data: Any, groups: Any = None) -> Labelled:
        """Predict the response in new rows.

        Parameters
        ----------
        data : DataFrame, array_like or sparse matrix
            The predictors, in any form that the model takes. Levels and knots are the training data's.
        groups : str, list of str or array_like, optional
            The rows' groups. Under ``center="group"`` a row of a training group then gets that
            group's own intercept. Other rows, and all rows by default, get the overall `intercept`.

        Returns
        -------
        pandas.Series or numpy.ndarray
            A value for each row, NaN where a predictor is missing. A frame gives a Series under its
            index, an array gives an array, and a Dask frame gives a lazy Dask series.
        """
        if is_dask(data):
            from .._sources.dask_source import predict_lazily

            return predict_lazily(
                LinearFit(self._record, self._effects).predict, self._record.design, data, groups
            )
        new = self._record.design.new_rows(data)
        values = np.full(len(new.complete), np.nan)
        values[new.complete] = new.rows.times(self._effects.beta)
        values += self.intercept if groups is None else self._intercepts(new.table, groups)
        return pd.Series(values, new.table.index.copy()) if new.labelled else values

    def __repr__(self) -> str:
        worst = self._effects.explained.min()
        return (
            f"<{type(self).__name__}: {len(self._record.labels):,} groups, worst expl. variance {worst:.5g}>"
        )
