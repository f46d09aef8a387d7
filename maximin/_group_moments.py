"""Mergeable summaries of data, for streams and for sites that cannot share rows."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ._common import Array, CopyOnRead, listing
from ._frames.labels import CodedLabels, merge_levels
from ._groups.rules import Grouping, Rule
from ._linalg import MAX_SIDE
from ._matrices.observations import ColumnNames
from ._moments.accumulation import accumulate
from ._moments.gram import GramMoments
from ._sources.arguments import ModelArguments
from ._sources.arrays import ArrayDesign
from ._sources.memory import MemorySource
from ._sources.reading import from_arrays
from ._storage import archive, parts


def _matched(what: str, ours: ColumnNames, theirs: ColumnNames) -> Array:
    """Where our columns stand among theirs."""
    if ours.columns is not None and theirs.columns is not None:
        if odd := set(ours.columns) ^ set(theirs.columns):
            raise ValueError(
                f"These moments have different {what}: only one has {listing(sorted(odd, key=str))}."
            )
        return pd.Index(theirs.columns).get_indexer(ours.columns)
    if ours.count != theirs.count or ours.columns != theirs.columns:
        raise ValueError(
            f"These moments have different {what}: {ours.count} and {theirs.count}, and both or neither "
            "must be named."
        )
    return np.arange(ours.count)


class GroupMoments:
    """Each group's size, means and sums of products: all that a fit needs of the rows.

    Build them with `from_data`, merge them with ``a + b`` or ``sum(...)``, and fit with
    `Maximin.from_moments`. Merging is exact, and matches groups by label and columns by name.

    Attributes
    ----------
    nobs : int
        The rows summarised.
    groups : pandas.Index
        The groups' labels.
    """

    groups = CopyOnRead[pd.Index]()

    def __init__(self, design: ArrayDesign, groups: pd.Index, moments: GramMoments, dropped: int) -> None:
        self._design = design
        self._moments = moments
        self._dropped = dropped
        self.groups = groups
        self.nobs = int(moments.counts.sum())

    @classmethod
    def from_data(
        cls,
        endog: Any,
        exog: Any,
        groups: Any,
        *,
        weights: Any = None,
        missing: str = "drop",
        controls: Any = None,
    ) -> "GroupMoments":
        """Summarise some rows.

        Parameters
        ----------
        endog : array_like
            The response.
        exog : array_like, DataFrame or sparse matrix
            The predictors. No constant is added.
        groups : str, list of str, array_like or pandas.Grouper
            Each row's group. A group may have any number of rows here, and more in other summaries.
        weights : str or array_like, optional
            Row weights, as in weighted least squares.
        missing : {"drop", "raise"}
            What to do with rows that have missing values.
        controls : array_like, DataFrame or list of str, optional
            As for `Maximin`.

        Returns
        -------
        GroupMoments

        Examples
        --------
        >>> import maximin as mm
        >>> grunfeld = mm.datasets.load("grunfeld")
        >>> parts = [grunfeld[:100], grunfeld[100:]]
        >>> first, second = (mm.GroupMoments.from_data(d["invest"], d[["value"]], d["firm"]) for d in parts)
        >>> (first + second).nobs
        220
        """
        if isinstance(groups, Rule):
            raise ValueError("Moments are merged by label, so groups must be labels, not a rule.")
        source = from_arrays(endog, exog, ModelArguments(groups, weights, missing, controls))
        assert (
            isinstance(source, MemorySource)
            and isinstance(source.design, ArrayDesign)
            and source.labels is not None
        )
        if source.width > MAX_SIDE + 1:
            raise ValueError(
                f"Moments hold a square matrix for each group, so exog may have at most {MAX_SIDE:,} columns."
            )
        moments = accumulate(source.data, Grouping()(source.layout))
        return cls(source.design, source.labels, moments, len(source.keep) - source.nobs)

    def _columns_in(self, other: "GroupMoments") -> Array:
        """Where our columns, our controls and then the response stand in `other`."""
        ours = self._design.names
        theirs = other._design.names
        places = _matched("columns", ours, theirs)
        if (ours.controls is None) != (theirs.controls is None):
            raise ValueError("Only one of these moments has controls. Give both the same.")
        if ours.controls is not None and theirs.controls is not None:
            places = np.append(places, ours.count + _matched("controls", ours.controls, theirs.controls))
        return np.append(places, len(places))

    def _spread(self, groups: pd.Index, columns: Array) -> GramMoments:
        """Our moments among more groups, with the columns in another order."""
        places = CodedLabels(np.arange(len(self.groups)), self.groups).into(groups.tolist())
        out = GramMoments.zeros(len(groups), len(columns) - 1)
        ours = self._moments
        out.counts[places] = ours.counts
        out.weight_sum[places] = ours.weight_sum
        out.means[places] = ours.means[:, columns]
        out.scatter[places] = ours.scatter[:, columns[:, None], columns]
        return ours.like(out)

    def __add__(self, other: "GroupMoments") -> "GroupMoments":
        if not isinstance(other, GroupMoments):
            return NotImplemented
        columns = self._columns_in(other)
        responses = {m._design.names.response for m in (self, other)} - {"y"}
        if len(responses) > 1:
            raise ValueError(f"These moments have different responses: {listing(sorted(responses))}.")
        if self.groups.nlevels != other.groups.nlevels:
            raise ValueError("These moments cross different numbers of grouping columns.")
        groups = merge_levels([(self.groups, self.groups), (other.groups, other.groups)])
        moments = self._spread(groups, np.arange(len(columns))) + other._spread(groups, columns)
        return GroupMoments(self._design, groups, moments, self._dropped + other._dropped)

    def __radd__(self, other: int) -> "GroupMoments":
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __repr__(self) -> str:
        columns = self._design.names.count
        return f"<GroupMoments: {self.nobs:,} rows, {columns:,} columns, {len(self.groups):,} groups>"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the moments to a file that `load` opens in this and every later release.

        Parameters
        ----------
        path : str or path-like
            Where to write.
        """
        contents = {
            "design": parts.store_design(self._design),
            "labels": parts.store_labels(self.groups),
            "moments": parts.store_moments(self._moments),
            "dropped": self._dropped,
        }
        archive.write(path, "moments", contents)

    @classmethod
    def _restore(cls, contents: Mapping[str, Any]) -> "GroupMoments":
        design = ArrayDesign(parts.restore_design(contents["design"], {}).names)
        labels = parts.restore_labels(contents["labels"])
        moments = parts.restore_moments(contents["moments"], len(labels), design.names)
        return cls(design, labels, moments, contents["dropped"])
