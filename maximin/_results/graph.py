"""The result of `graph`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._common import Array, CopyOnRead, counted
from .readable import Readable, table_report

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary


class Graph(Readable):
    """The edges that neighbourhood selection found.

    An edge that is missing is not shown to be absent: noise in small groups removes edges too.

    Attributes
    ----------
    edges : pandas.DataFrame
        A row for each edge, the strongest first: its columns ``a`` and ``b``; its ``weight``, the
        mean of their standardised coefficients on each other; and whether the ``pooled`` graph has it.
    adjacency : pandas.DataFrame
        The weights as a labelled square frame, with 0 where there is no edge.
    pooled : Graph
        The graph of the pooled lasso, with the same centring.
    notes : list of str
        What was dropped from the data, or looks wrong in them.
    """

    edges = CopyOnRead[pd.DataFrame]()
    adjacency = CopyOnRead[pd.DataFrame]()
    notes = CopyOnRead[list[str]]()

    def __init__(
        self, names: Sequence[str], coefficients: Array, rule: str, pooled: "Graph | None", notes: list[str]
    ) -> None:
        selected = coefficients != 0
        joined = selected & selected.T if rule == "and" else selected | selected.T
        self._weights = np.where(joined, (coefficients + coefficients.T) / 2, 0.0)
        self.adjacency = pd.DataFrame(self._weights, names, names)
        self.pooled = pooled or self
        self.notes = notes
        first, second = np.nonzero(np.triu(joined))
        columns = {
            "a": [names[j] for j in first.tolist()],
            "b": [names[j] for j in second.tolist()],
            "weight": self._weights[first, second],
            "pooled": self.pooled._weights[first, second] != 0,
        }
        self.edges = pd.DataFrame(columns).sort_values(
            "weight", key=np.abs, ascending=False, ignore_index=True
        )

    def _report(self) -> "Summary":
        edges = self.edges
        notes = self.notes
        shown = edges.head(25).set_index(["a", "b"])
        if self.pooled is not self:
            notes.insert(
                0,
                f"{counted(len(edges), 'edge')} selected, against {len(self.pooled.edges):,} in the pooled "
                f"graph. A missing edge may be weak or reversed in some group, or lost in noise.",
            )
        if len(shown) < len(edges):
            notes.append("These are the 25 strongest. All are in .edges.")
        return table_report("Pooled graph" if self.pooled is self else "Maximin graph", shown, notes, "Edge")

    def plot(self, ax: Any = None) -> "Axes":
        """Draw the maximin graph beside the pooled one, with the columns in the same places.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from .._report import plots

        graphs = (
            {"pooled": self.pooled._weights}
            if self.pooled is self
            else {"maximin": self._weights, "pooled": self.pooled._weights}
        )
        return plots.graphs(ax, list(self.adjacency), graphs)
