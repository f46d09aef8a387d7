"""Every plot, and the only use of matplotlib."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import spatial

from .._common import Array
from .tables import label

_COLOURS = {"maximin": "#D55E00", "pooled": "#0072B2"}
_GREY = "#777777"


def _text(value: Any, most: int = 30) -> str:
    """A label that matplotlib does not read as mathematics."""
    return label(value, most).replace("$", r"\$")


def _axes(ax: Axes | None, height: float = 4.2) -> Axes:
    return plt.subplots(figsize=(7, height), layout="constrained")[1] if ax is None else ax


def _zero(line: Any) -> None:
    line(0, color=_GREY, linewidth=0.7, zorder=0)


def groups(ax: Axes | None, labels: pd.Index, ours: Array, pooled: Array) -> Axes:
    """Explained variance by group, worst first."""
    order, named = np.argsort(ours, kind="stable"), len(labels) <= 30
    ax = _axes(ax, 1.8 + 0.2 * len(labels) if named else 4.8)
    places, size = np.arange(1, len(order) + 1), 36 if named else 12
    ax.hlines(places, ours[order], pooled[order], color="#CCCCCC", linewidth=1 if named else 0.5, zorder=1)
    ax.scatter(pooled[order], places, size, marker="s", color=_COLOURS["pooled"], label="pooled")
    ax.scatter(ours[order], places, size, color=_COLOURS["maximin"], label="maximin")
    if named:
        ax.set_yticks(places, [_text(name, 40) for name in labels[order]])
    values = np.append(ours, pooled)
    sizes = np.abs(values[values != 0])
    spread = len(sizes) > 0 and sizes.max() > 30 * np.quantile(sizes, 0.25)
    if spread:
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(np.quantile(sizes, 0.1))))
        ax.locator_params(axis="x", numticks=7)
    if spread or values.min() <= 0:
        _zero(ax.axvline)
    ax.autoscale_view()
    ax.set_ylim(len(order) + 0.5 + 0.02 * len(order), 0.5 - 0.02 * len(order))
    ax.set_xlabel("Explained variance (symmetric log scale)" if spread else "Explained variance")
    ax.set_ylabel("Group, worst first" if named else "Rank of group, worst first")
    ax.legend()
    return ax


def cumulative(ax: Axes | None, products: Mapping[str, Array]) -> Axes:
    """The running sum of response times prediction."""
    ax = _axes(ax)
    for name, values in products.items():
        ax.plot(np.arange(1, len(values) + 1), np.cumsum(values), color=_COLOURS[name], label=name)
    _zero(ax.axhline)
    ax.set(xlabel="Row", ylabel="Cumulative cross product")
    ax.legend()
    return ax


def histogram(ax: Axes | None, sums: Mapping[str, Array], size: int) -> Axes:
    """Cross products over random subsets."""
    ax = _axes(ax)
    bins = np.histogram_bin_edges(np.concatenate(list(sums.values())), 40)
    for name, values in sums.items():
        ax.hist(values, bins.tolist(), color=_COLOURS[name], alpha=0.55, label=name)
    ax.set(xlabel=f"Standardised cross product in {size:,} random rows", ylabel="Subsets")
    ax.legend()
    return ax


def hull(
    ax: Axes | None, labels: pd.Index, effects: Array, points: Mapping[str, Array], names: Sequence[Any]
) -> Axes:
    """The groups' own coefficients in two columns, their convex hull, and the fits."""
    ax = _axes(ax, 5.2)
    try:
        corners = spatial.ConvexHull(
            effects / np.where(np.ptp(effects, axis=0) > 0, np.ptp(effects, axis=0), 1)
        ).vertices
    except spatial.QhullError:  # the points lie on a line
        corners = np.lexsort(effects.T)[[0, -1]]
    ax.fill(*effects[corners].T, facecolor="#EEEEEE", edgecolor=_GREY, linewidth=0.8, zorder=0)
    ax.scatter(effects[:, 0], effects[:, 1], 18, color="#009E73", label="groups")
    for g in range(len(labels)) if len(labels) <= 8 else corners:
        ax.annotate(_text(labels[g]), effects[g], xytext=(4, 4), textcoords="offset points", fontsize=8)
    for (name, point), marker in zip(points.items(), "sX", strict=True):
        ax.scatter(point[0], point[1], 70, marker=marker, color=_COLOURS[name], label=name, zorder=3)
    _zero(ax.axhline)
    _zero(ax.axvline)
    ax.margins(0.12)
    ax.set(xlabel=f"Coefficient of {_text(names[0], 50)}", ylabel=f"Coefficient of {_text(names[1], 40)}")
    ax.legend()
    return ax


def _strength_axis(ax: Axes, name: str, values: Array) -> None:
    ax.set_xlabel(name)
    if (values > 0).any():
        if values.min() > 0:
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=values[values > 0].min())


def path(ax: Axes | None, lams: Array, coefficients: Array, names: Sequence[Any]) -> Axes:
    """Coefficients against lam; the columns come largest first, and the first few are named."""
    ax = _axes(ax)
    if coefficients.shape[1] > 10:
        ax.plot(lams, coefficients[:, 10:], color="#CCCCCC", linewidth=0.7)
    lines = ax.plot(lams, coefficients[:, :10])
    _zero(ax.axhline)
    _strength_axis(ax, "lam", lams)
    ax.set_ylabel("Coefficient")
    if lines:
        legend = ax.legend(lines, ["." for _ in lines], fontsize=8)
        for text, name in zip(legend.get_texts(), names, strict=False):  # a leading "_" would hide it
            text.set_text(_text(name))
    return ax


def cross_validation(ax: Axes | None, table: pd.DataFrame, best: pd.Series) -> Axes:
    """Scores with standard errors along one choice, with a line for each value of another."""
    ax = _axes(ax)
    searched = [name for name in ("lam", "zeta", "n_groups") if name in table]
    along, across = searched[0], searched[1:2]
    for name in searched[2:]:
        table = table[table[name] == best[name]]
    values = np.unique(table[along])
    # zeta runs from 0 to infinity, so it goes by rank.
    place = (lambda x: np.searchsorted(values, x)) if along == "zeta" else np.asarray
    lines = list(table.groupby(across[0])) if across else [(None, table)]
    colours = plt.get_cmap("viridis")(np.linspace(0, 0.9, len(lines))) if across else [_COLOURS["pooled"]]
    for (key, rows), colour in zip(lines, colours, strict=True):
        x, name = place(rows[along]), f"{across[0]} = {key:.3g}" if across else "score ± standard error"
        ax.plot(x, rows["score"], marker=".", color=colour, label=name)
        ax.fill_between(
            x, rows["score"] - rows["se"], rows["score"] + rows["se"], color=colour, alpha=0.15, linewidth=0
        )
    ax.scatter(
        place(best[along]), best["score"], 80, marker="X", color=_COLOURS["maximin"], label="chosen", zorder=3
    )
    if along == "zeta":
        ticks = [{0: "pooled", np.inf: "exact"}.get(value, f"{float(f'{value:.2g}'):g}") for value in values]
        ax.set_xticks(range(len(values)), ticks, rotation=45, ha="right")
        ax.set_xlabel("zeta")
    else:
        _strength_axis(ax, "lam" if along == "lam" else "Number of groups", values)
    if along == "n_groups" and len(values) <= 15:
        ax.set_xticks(values, map(str, values))
        ax.minorticks_off()
    ax.set_ylabel("Worst held-out explained variance")
    ax.legend(fontsize=8, ncols=1 + len(lines) // 7)
    return ax
