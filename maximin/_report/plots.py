"""Plots of scores, paths and graphs."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from .._common import Array, counted
from .plot_parts import (
    COLOURS,
    GREY,
    MARKERS,
    NAMED_GROUPS,
    axes_for,
    group_axis,
    plain_text,
    rows_height,
    side_legend,
    zero_line,
)


def groups(
    ax: Axes | None, names: Sequence[str], binds: Array, ours: Array, pooled: Array, measure: str
) -> Axes:
    """Explained variance by group, worst first."""
    order = np.argsort(ours, kind="stable")
    few = len(names) <= NAMED_GROUPS
    ax = axes_for(ax, rows_height(len(names)))
    places = np.arange(1, len(order) + 1)
    size = 28 if few else 9
    ax.hlines(places, ours[order], pooled[order], color="#CCCCCC", linewidth=1 if few else 0.5, zorder=1)
    ax.scatter(pooled[order], places, 2.4 * size, label="pooled", **MARKERS["pooled"])
    ax.scatter(ours[order], places, size, label="maximin", **MARKERS["maximin"])
    values = np.append(ours, pooled)
    values = values[np.isfinite(values)]
    sizes = np.abs(values[values != 0])
    spread = len(sizes) > 0 and sizes.max() > 30 * np.quantile(sizes, 0.25)
    if spread:
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(np.quantile(sizes, 0.1))))
        ax.locator_params(axis="x", numticks=7)
    if spread or values.min() <= 0:
        zero_line(ax.axvline)
    ax.autoscale_view()
    group_axis(ax, names, binds, order, "worst first")
    ax.set_xlabel(f"Explained {measure} (symmetric log scale)" if spread else f"Explained {measure}")
    side_legend(ax)
    return ax


def cumulative(ax: Axes | None, products: Mapping[str, Array], ticks: Mapping[int, Any]) -> Axes:
    """The running sum of response times prediction. `ticks` has the order's value at a few rows."""
    ax = axes_for(ax)
    for name, values in products.items():
        style: dict[str, Any] = {"linewidth": 3, "alpha": 0.6} if name == "pooled" else {"linewidth": 1.2}
        ax.plot(np.arange(1, len(values) + 1), np.cumsum(values), color=COLOURS[name], label=name, **style)
    zero_line(ax.axhline)
    if ticks:
        ax.set_xticks(
            list(ticks),
            [f"{end:.6g}" if isinstance(end, float) else plain_text(end) for end in ticks.values()],
        )
        plt.setp(ax.get_xticklabels(), rotation=30, ha="right")
    ax.set(xlabel="Rows in order" if ticks else "Row", ylabel="Cumulative cross product")
    side_legend(ax)
    return ax


def histogram(ax: Axes | None, sums: Mapping[str, Array], size: int) -> Axes:
    """Cross products over random subsets."""
    ax = axes_for(ax)
    bins = np.histogram_bin_edges(np.concatenate(list(sums.values())), 40)
    for name, values in sums.items():
        outline = name == "maximin"  # so that both show where they coincide
        ax.hist(
            values,
            bins.tolist(),
            color=COLOURS[name],
            alpha=0.55,
            hatch="///" if outline else None,
            label=name,
        )
    ax.set(xlabel=f"Standardised cross product in {size:,} random rows", ylabel="Subsets")
    side_legend(ax)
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
    ax = axes_for(ax)
    if coefficients.shape[1] > 10:
        ax.plot(lams, coefficients[:, 10:], color="#CCCCCC", linewidth=0.7)
    lines = ax.plot(lams, coefficients[:, :10])
    zero_line(ax.axhline)
    _strength_axis(ax, "lam", lams)
    ax.set_ylabel("Coefficient")
    if lines:
        legend = side_legend(ax, lines, ["." for _ in lines])
        for text, name in zip(legend.get_texts(), names, strict=False):  # a leading "_" would hide it
            text.set_text(plain_text(name))
    return ax


def cross_validation(ax: Axes | None, table: pd.DataFrame, best: pd.Series, measure: str) -> Axes:
    """Scores with standard errors along one choice, with a line for each value of another."""
    ax = axes_for(ax)
    searched = [name for name in ("lam", "zeta", "n_groups") if name in table]
    along = searched[0]
    across = searched[1:2]
    for name in searched[2:]:
        table = table[table[name] == best[name]]
    values = np.unique(table[along])
    # zeta runs from 0 to infinity, so it goes by rank.
    place = (lambda x: np.searchsorted(values, x)) if along == "zeta" else np.asarray
    lines = list(table.groupby(across[0])) if across else [(None, table)]
    colours = plt.get_cmap("viridis")(np.linspace(0, 0.9, len(lines))) if across else [COLOURS["pooled"]]
    for (key, rows), colour in zip(lines, colours, strict=True):
        x = place(rows[along])
        name = f"{across[0]} = {key:.3g}" if across else "score ± standard error"
        ax.plot(x, rows["score"], marker=".", color=colour, label=name)
        ax.fill_between(
            x, rows["score"] - rows["se"], rows["score"] + rows["se"], color=colour, alpha=0.15, linewidth=0
        )
    ax.scatter(
        place(best[along]), best["score"], 80, marker="X", color=COLOURS["maximin"], label="chosen", zorder=3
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
    ax.set_ylabel(f"Worst held-out explained {measure}")
    side_legend(ax)
    return ax


def graphs(ax: Axes | None, names: Sequence[Any], weights: Mapping[str, Array]) -> Axes:
    """Graphs side by side, each with the columns on a circle. Stronger edges are thicker."""
    ax = axes_for(ax, 5, 5.5 * len(weights))
    angles = np.pi / 2 - 2 * np.pi * (np.arange(len(names)) + 0.5) / len(names)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    strongest = max(np.abs(matrix).max() for matrix in weights.values()) or 1.0
    for place, (title, matrix) in enumerate(weights.items()):
        points = circle + np.array([3.8 * place, 0])
        (first, second) = np.nonzero(np.triu(matrix))
        lines = LineCollection(
            list(np.stack([points[first], points[second]], axis=1)),
            linewidths=0.4 + 3.5 * np.abs(matrix[first, second]) / strongest,
            linestyles=["solid" if weight > 0 else "dashed" for weight in matrix[first, second]] or "solid",
            colors=COLOURS[title],
        )
        ax.add_collection(lines)
        ax.scatter(points[:, 0], points[:, 1], 30, color="#333333", zorder=3)
        ax.text(3.8 * place, 1.3, f"{title}: {counted(len(first), 'edge')}", ha="center", fontweight="bold")
        for name, point, outward in zip(names, points, circle, strict=True) if len(names) <= 60 else ():
            side = "left" if outward[0] >= 0 else "right"
            ax.annotate(
                plain_text(name, 24),
                point,
                7 * outward,
                textcoords="offset points",
                ha=side,
                va="center",
                fontsize=8,
            )
    ax.text(
        1.9 * (len(weights) - 1), -1.35, "Dashed edges are negative.", ha="center", color=GREY, fontsize=8
    )
    ax.set(xlim=(-1.9, 3.8 * len(weights) - 1.9), ylim=(-1.45, 1.5), aspect="equal")
    ax.set_axis_off()
    return ax
