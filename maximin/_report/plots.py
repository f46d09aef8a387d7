"""Every plot, and the only use of matplotlib."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.legend import Legend
from scipy import spatial

from .._common import Array, counted
from .tables import label

_COLOURS = {"maximin": "#D55E00", "pooled": "#0072B2"}
_GREY = "#777777"
_OWN = "#009E73"
#: The pooled fit's marker is hollow and the larger, so that both show where they coincide.
_MARKERS: dict[str, dict[str, Any]] = {
    "pooled": {"marker": "s", "facecolors": "none", "edgecolors": _COLOURS["pooled"]},
    "maximin": {"marker": "o", "color": _COLOURS["maximin"]},
}
_NAMED_GROUPS = 30
_MOST_PANELS = 6


def _text(value: Any, most: int = 30) -> str:
    """A label that matplotlib does not read as mathematics."""
    return label(value, most).replace("$", r"\$")


def _axes(ax: Axes | None, height: float = 4.2) -> Axes:
    return plt.subplots(figsize=(7.5, height), layout="constrained")[1] if ax is None else ax


def _zero(line: Any) -> None:
    line(0, color=_GREY, linewidth=0.7, zorder=0)


def _legend(ax: Axes, *handles_and_labels: Any) -> Legend:
    """A legend beside the axes, where it covers no data."""
    return ax.legend(
        *handles_and_labels, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize=9
    )


def _group_axis(ax: Axes, names: Sequence[str], binds: Array, order: Array, what: str) -> None:
    """A row for each group, from the top. All are named if they fit, and the binding ones always."""
    count = len(order)
    places = np.arange(1, len(order) + 1)
    ax.set_ylim(count * 1.02 + 0.5, 0.5 - 0.02 * count)
    starred = [_text(names[g], 60) + (" *" if binds[g] else "") for g in order]
    mark = " (* binds)" if binds.any() else ""
    if count <= _NAMED_GROUPS:
        ax.set_yticks(places, starred)
        ax.set_ylabel(f"Group, {what}{mark}")
        return
    ax.set_yticks([])
    ax.set_ylabel(f"{count:,} groups, {what}{mark}")
    marked = np.flatnonzero(binds[order])
    # Binding groups are often neighbours, so their names are spread out and joined to their rows.
    step = count / max(len(marked), _NAMED_GROUPS)
    ladder = step * np.arange(len(marked))
    heights = np.minimum(np.maximum.accumulate(places[marked] - ladder), count - step * len(marked)) + ladder
    ax.set_yticks(heights, [starred[place] for place in marked], fontsize=min(8, 240 / max(len(marked), 1)))
    ax.tick_params(axis="y", length=0, pad=16)
    for place, height in zip(places[marked], heights, strict=True):
        ax.plot(
            [-0.035, 0],
            [height, place],
            transform=ax.get_yaxis_transform(),
            color=_GREY,
            linewidth=0.6,
            clip_on=False,
        )


def _rows_height(count: int) -> float:
    return 1.8 + 0.2 * count if count <= _NAMED_GROUPS else 5.2


def groups(
    ax: Axes | None, names: Sequence[str], binds: Array, ours: Array, pooled: Array, measure: str
) -> Axes:
    """Explained variance by group, worst first."""
    order = np.argsort(ours, kind="stable")
    few = len(names) <= _NAMED_GROUPS
    ax = _axes(ax, _rows_height(len(names)))
    places = np.arange(1, len(order) + 1)
    size = 28 if few else 9
    ax.hlines(places, ours[order], pooled[order], color="#CCCCCC", linewidth=1 if few else 0.5, zorder=1)
    ax.scatter(pooled[order], places, 2.4 * size, label="pooled", **_MARKERS["pooled"])
    ax.scatter(ours[order], places, size, label="maximin", **_MARKERS["maximin"])
    values = np.append(ours, pooled)
    values = values[np.isfinite(values)]
    sizes = np.abs(values[values != 0])
    spread = len(sizes) > 0 and sizes.max() > 30 * np.quantile(sizes, 0.25)
    if spread:
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(np.quantile(sizes, 0.1))))
        ax.locator_params(axis="x", numticks=7)
    if spread or values.min() <= 0:
        _zero(ax.axvline)
    ax.autoscale_view()
    _group_axis(ax, names, binds, order, "worst first")
    ax.set_xlabel(f"Explained {measure} (symmetric log scale)" if spread else f"Explained {measure}")
    _legend(ax)
    return ax


@dataclass(frozen=True)
class ColumnSlopes:
    """One column: each group's own slope, half its interval if known, and the fits' coefficients."""

    name: Any
    values: Array
    reach: Array | None
    fits: Mapping[str, float]


def _forest(ax: Axes, column: ColumnSlopes, order: Array) -> None:
    values = column.values[order]
    places = np.arange(1, len(order) + 1)
    few = len(order) <= _NAMED_GROUPS
    if column.reach is not None:
        reach = column.reach[order]
        ax.hlines(
            places,
            values - reach,
            values + reach,
            color=_OWN,
            linewidth=1.2 if few else 0.6,
            label="95% interval",
        )
    ax.scatter(values, places, 20 if few else 6, color=_OWN, label="own slope", zorder=3)
    _zero(ax.axvline)
    ax.axvline(column.fits["pooled"], color=_COLOURS["pooled"], linewidth=3, alpha=0.6, label="pooled")
    ax.axvline(column.fits["maximin"], color=_COLOURS["maximin"], linestyle="--", label="maximin")
    ax.set_xlabel(f"Slope of {_text(column.name, 50)}")


def effects(ax: Any, names: Sequence[str], binds: Array, columns: Sequence[ColumnSlopes]) -> Any:
    """A forest plot for each column, in the order of the first."""
    if not 0 < len(columns) <= _MOST_PANELS:
        raise ValueError(
            f"The effects plot shows from 1 to {_MOST_PANELS} columns with slopes; name them with columns=."
        )
    if ax is None:
        size = (4 + 3 * len(columns), _rows_height(len(names)))
        ax = plt.subplots(1, len(columns), figsize=size, layout="constrained")[1]
    panels = np.atleast_1d(ax).ravel()
    if len(panels) != len(columns):
        raise ValueError(f"ax must hold one Axes for each of the {len(columns)} columns.")
    order = np.argsort(columns[0].values, kind="stable")
    for panel, column in zip(panels, columns, strict=True):
        _forest(panel, column, order)
    _group_axis(panels[0], names, binds, order, "by own slope")
    for panel in panels[1:]:
        panel.set(ylim=panels[0].get_ylim(), yticks=[])
    _legend(panels[-1])
    return panels[0] if len(panels) == 1 else panels


def cumulative(ax: Axes | None, products: Mapping[str, Array], ticks: Mapping[int, Any]) -> Axes:
    """The running sum of response times prediction. `ticks` has the order's value at a few rows."""
    ax = _axes(ax)
    for name, values in products.items():
        style: dict[str, Any] = {"linewidth": 3, "alpha": 0.6} if name == "pooled" else {"linewidth": 1.2}
        ax.plot(np.arange(1, len(values) + 1), np.cumsum(values), color=_COLOURS[name], label=name, **style)
    _zero(ax.axhline)
    if ticks:
        ax.set_xticks(
            list(ticks), [f"{end:.6g}" if isinstance(end, float) else _text(end) for end in ticks.values()]
        )
        plt.setp(ax.get_xticklabels(), rotation=30, ha="right")
    ax.set(xlabel="Rows in order" if ticks else "Row", ylabel="Cumulative cross product")
    _legend(ax)
    return ax


def histogram(ax: Axes | None, sums: Mapping[str, Array], size: int) -> Axes:
    """Cross products over random subsets."""
    ax = _axes(ax)
    bins = np.histogram_bin_edges(np.concatenate(list(sums.values())), 40)
    for name, values in sums.items():
        outline = name == "maximin"  # so that both show where they coincide
        ax.hist(
            values,
            bins.tolist(),
            color=_COLOURS[name],
            alpha=0.55,
            hatch="///" if outline else None,
            label=name,
        )
    ax.set(xlabel=f"Standardised cross product in {size:,} random rows", ylabel="Subsets")
    _legend(ax)
    return ax


def hull(ax: Axes | None, names: Sequence[str], binds: Array, columns: Sequence[ColumnSlopes]) -> Axes:
    """The groups' own coefficients in two columns, their convex hull, and the fits."""
    if len(columns) != 2:
        raise ValueError(
            "The hull plot needs two columns with slopes; name them with columns=(first, second)."
        )
    effects = np.column_stack([column.values for column in columns])
    shown = np.flatnonzero(np.isfinite(effects).all(axis=1))
    if not len(shown):
        raise ValueError(
            "No group determines both of these slopes. Name others with columns=(first, second)."
        )
    ax = _axes(ax, 5.2)
    effects = effects[shown]
    try:
        corners = spatial.ConvexHull(
            effects / np.where(np.ptp(effects, axis=0) > 0, np.ptp(effects, axis=0), 1)
        ).vertices
    except spatial.QhullError:  # the points lie on a line
        corners = np.lexsort(effects.T)[[0, -1]]
    ax.fill(*effects[corners].T, facecolor="#EEEEEE", edgecolor=_GREY, linewidth=0.8, zorder=0)
    groups = "groups" if len(shown) == len(names) else f"{len(shown)} of {len(names)} groups"
    ax.scatter(effects[:, 0], effects[:, 1], 18, color=_OWN, label=groups)
    for place in (
        np.arange(len(shown)) if len(shown) <= 8 else np.union1d(corners, np.flatnonzero(binds[shown]))
    ):
        text = _text(names[shown[place]]) + (" *" if binds[shown[place]] else "")
        ax.annotate(text, effects[place], xytext=(4, 4), textcoords="offset points", fontsize=8)
    for name, size in (("pooled", 130), ("maximin", 50)):
        ax.scatter(columns[0].fits[name], columns[1].fits[name], size, label=name, zorder=3, **_MARKERS[name])
    _zero(ax.axhline)
    _zero(ax.axvline)
    ax.margins(0.12)
    ax.set(
        xlabel=f"Coefficient of {_text(columns[0].name, 50)}",
        ylabel=f"Coefficient of {_text(columns[1].name, 40)}",
    )
    _legend(ax)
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
        legend = _legend(ax, lines, ["." for _ in lines])
        for text, name in zip(legend.get_texts(), names, strict=False):  # a leading "_" would hide it
            text.set_text(_text(name))
    return ax


def cross_validation(ax: Axes | None, table: pd.DataFrame, best: pd.Series, measure: str) -> Axes:
    """Scores with standard errors along one choice, with a line for each value of another."""
    ax = _axes(ax)
    searched = [name for name in ("lam", "zeta", "n_groups") if name in table]
    along = searched[0]
    across = searched[1:2]
    for name in searched[2:]:
        table = table[table[name] == best[name]]
    values = np.unique(table[along])
    # zeta runs from 0 to infinity, so it goes by rank.
    place = (lambda x: np.searchsorted(values, x)) if along == "zeta" else np.asarray
    lines = list(table.groupby(across[0])) if across else [(None, table)]
    colours = plt.get_cmap("viridis")(np.linspace(0, 0.9, len(lines))) if across else [_COLOURS["pooled"]]
    for (key, rows), colour in zip(lines, colours, strict=True):
        x = place(rows[along])
        name = f"{across[0]} = {key:.3g}" if across else "score ± standard error"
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
    ax.set_ylabel(f"Worst held-out explained {measure}")
    _legend(ax)
    return ax


def graphs(ax: Axes | None, names: Sequence[Any], weights: Mapping[str, Array]) -> Axes:
    """Graphs side by side, each with the columns on a circle. Stronger edges are thicker."""
    ax = plt.subplots(figsize=(5.5 * len(weights), 5), layout="constrained")[1] if ax is None else ax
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
            colors=_COLOURS[title],
        )
        ax.add_collection(lines)
        ax.scatter(points[:, 0], points[:, 1], 30, color="#333333", zorder=3)
        ax.text(3.8 * place, 1.3, f"{title}: {counted(len(first), 'edge')}", ha="center", fontweight="bold")
        for name, point, outward in zip(names, points, circle, strict=True) if len(names) <= 60 else ():
            side = "left" if outward[0] >= 0 else "right"
            ax.annotate(
                _text(name, 24),
                point,
                7 * outward,
                textcoords="offset points",
                ha=side,
                va="center",
                fontsize=8,
            )
    ax.text(
        1.9 * (len(weights) - 1), -1.35, "Dashed edges are negative.", ha="center", color=_GREY, fontsize=8
    )
    ax.set(xlim=(-1.9, 3.8 * len(weights) - 1.9), ylim=(-1.45, 1.5), aspect="equal")
    ax.set_axis_off()
    return ax
