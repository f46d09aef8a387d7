"""The result of `Maximin.fit_path`."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._common import Array, CopyOnRead
from .._fitting.path import SolvedPath

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MaximinPath:
    """Fits along a sequence of penalties, the strongest first.

    Attributes
    ----------
    lams : numpy.ndarray
        The penalties.
    params : pandas.DataFrame or numpy.ndarray
        A row of coefficients for each; an array if the columns have no names.
    intercept : numpy.ndarray
        The intercept for each.
    explained_variance : pandas.DataFrame
        A row for each, and a column for each group.
    duality_gap, converged : numpy.ndarray
        The certificate of each.
    lam_max : float
        The smallest lam at which every penalised coefficient is zero.
    """

    lams = CopyOnRead[Array]()
    params = CopyOnRead[pd.DataFrame | Array]()
    intercept = CopyOnRead[Array]()
    explained_variance = CopyOnRead[pd.DataFrame]()
    duality_gap = CopyOnRead[Array]()
    converged = CopyOnRead[Array]()

    def __init__(self, path: SolvedPath) -> None:
        self._names = path.prepared.source.design.names
        self._constant = path.prepared.constant
        index = pd.Index(path.lams, name="lam")
        columns = self._names.columns
        params = np.array([effects.parameters(self._constant) for effects in path.effects])
        self.lams = path.lams
        self.lam_max = path.lam_max
        self.params = params if columns is None else pd.DataFrame(params, index, columns)
        self.intercept = np.array([effects.intercept for effects in path.effects])
        self.explained_variance = pd.DataFrame(
            [effects.explained for effects in path.effects], index, path.prepared.labels
        )
        self.duality_gap = path.gaps
        self.converged = path.converged

    def __repr__(self) -> str:
        return f"<MaximinPath: {len(self.lams)} fits, lam from {self.lams[0]:.4g} to {self.lams[-1]:.4g}>"

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the coefficients against lam: the 200 largest, with the first ten named.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from .._report import plots

        params = np.asarray(self.params)
        order = np.argsort(-np.abs(params).max(axis=0), kind="stable")[:201]
        shown = order[order != (self._constant or (-1,))[0]][:200]
        return plots.path(ax, self.lams, params[:, shown], self._names.of(shown[:10]))
