"""Plots of the groups' own slopes: the forest, and the hull."""

import itertools
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator, LogLocator
from matplotlib.transforms import Bbox
from scipy import spatial

from .._common import Array
from .plot_parts import (
    COLOURS,
    GREY,
    MARKERS,
    NAMED_GROUPS,
    OWN,
    axes_for,
    group_axis,
    plain_text,
    rows_height,
    side_legend,
    zero_line,
)

_MOST_PANELS = 6
#: The axis shows intervals that are up to this many times as long as the median one. Others get arrows.
_LONGEST_SHOWN = 3
#: Where a point's label may stand, in points from it, the nearest first.
_LABEL_PLACES = [
    (reach * across, reach * up)
    for reach in (5, 14, 26)
    for across, up in ((1, 1), (-1, 1), (1, -1), (-1, -1), (1.4, 0), (-1.4, 0), (0, 1.4), (0, -1.4))
]


@dataclass(frozen=True)
class ColumnSlopes:
    """One column: each group's own slope and the fits' coefficients, with the intervals that are known."""

    name: Any
    values: Array
    fits: Mapping[str, float]
    #: A row of lower limits and one of upper limits.
    limits: Array | None = None
    fit_limits: Mapping[str, Array] = field(default_factory=dict)


def _window(column: ColumnSlopes, values: Array, limits: Array) -> tuple[float, float]:
    """The range of the axis: zero, the fits, and the groups whose intervals are not far the longest."""
    lengths = limits[1] - limits[0]
    finite = np.isfinite(lengths)
    usual = lengths <= _LONGEST_SHOWN * np.median(lengths[finite]) if finite.any() else finite
    shown = np.concatenate(
        [
            [0, *column.fits.values()],
            values[usual | ~usual.any()],
            *limits[:, usual],
            *column.fit_limits.values(),
        ]
    )
    margin = 0.04 * (np.nanmax(shown) - np.nanmin(shown) or 1.0)
    return np.nanmin(shown) - margin, np.nanmax(shown) + margin


def _fit_rows(count: int) -> dict[str, float]:
    """Where the fits stand, below the groups."""
    step = 1 if count <= NAMED_GROUPS else count / 25
    return {"pooled": count + 1.5 * step, "maximin": count + 2.5 * step, "end": count + 3.3 * step}


def _forest(ax: Axes, column: ColumnSlopes, order: Array, ratios: bool) -> None:
    """With `ratios`, the axis is labelled by the exponentials of the slopes."""
    values = column.values[order]
    limits = np.full((2, len(order)), np.nan) if column.limits is None else column.limits[:, order]
    places = np.arange(1, len(order) + 1)
    few = len(order) <= NAMED_GROUPS
    window = _window(column, values, limits)
    shown = np.exp if ratios else np.asarray
    if column.limits is not None:
        width = 1.2 if few else 0.6
        ax.hlines(places, *shown(limits.clip(*window)), color=OWN, linewidth=width, label="95% interval")
    ax.scatter(shown(values), places, 20 if few else 6, color=OWN, label="own slope", zorder=3)
    for end, beyond, marker in ((window[0], limits[0] < window[0], 4), (window[1], limits[1] > window[1], 5)):
        ends = shown(np.full(beyond.sum(), end))
        if beyond.any():
            ax.plot(ends, places[beyond], linestyle="", marker=marker, color=OWN, markersize=4, clip_on=False)
    ax.axvline(float(shown(0.0)), color=GREY, linewidth=0.7, zorder=0)
    rows = _fit_rows(len(order))
    ax.axhline((len(order) + rows["pooled"]) / 2, color=GREY, linewidth=0.5)
    for name, value in column.fits.items():
        colour = COLOURS[name]
        ax.axvline(float(shown(value)), color=colour, linestyle="--", linewidth=0.8, zorder=1)
        ax.plot(shown(value), rows[name], "D", color=colour, label=name)
        if name in column.fit_limits:
            ax.plot(shown(column.fit_limits[name]), [rows[name]] * 2, color=colour, linewidth=2.5)
    ax.locator_params(axis="x", nbins=5)
    if ratios:
        ax.set_xscale("log")
        steps = (1, 2, 5) if np.ptp(window) < 6 else (1,)
        ax.xaxis.set_major_locator(AutoLocator() if np.ptp(window) < 1.5 else LogLocator(subs=steps))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.minorticks_off()
    ax.set_xlim(*shown(window))
    ax.set_xlabel(textwrap.fill(f"{'Ratio for' if ratios else 'Slope of'} {plain_text(column.name, 60)}", 32))


def effects(
    ax: Any, names: Sequence[str], binds: Array, columns: Sequence[ColumnSlopes], ratios: bool = False
) -> Any:
    """A forest plot for each column, in the order of the first. Groups without any slope are left out."""
    if not 0 < len(columns) <= _MOST_PANELS:
        raise ValueError(
            f"The effects plot shows from 1 to {_MOST_PANELS} columns with slopes; name them with columns=."
        )
    order = np.argsort(columns[0].values, kind="stable")
    order = order[np.any([~np.isnan(column.values[order]) for column in columns], axis=0)]
    if not len(order):
        raise ValueError("No group determines these slopes. Name others with columns=.")
    if ax is None:
        longest = max(len(plain_text(names[g], 60)) for g in order)
        size = (2.8 + 0.08 * longest + 3.2 * len(columns), rows_height(len(order)) + 0.5)
        ax = plt.subplots(1, len(columns), figsize=size, layout="constrained")[1]
    panels = np.atleast_1d(ax).ravel()
    if len(panels) != len(columns):
        raise ValueError(f"ax must hold one Axes for each of the {len(columns)} columns.")
    for panel, column in zip(panels, columns, strict=True):
        _forest(panel, column, order, ratios)
    first = panels[0]
    some = (
        "" if len(order) == len(names) else f"; {len(names) - len(order):,} without a finite one are left out"
    )
    group_axis(first, names, binds, order, "by own slope")
    first.set_ylabel(textwrap.fill(first.get_ylabel() + some, 36))
    rows = _fit_rows(len(order))
    first.set_ylim(rows["end"], first.get_ylim()[1])
    for name in columns[0].fits:
        first.annotate(
            name,
            (0, rows[name]),
            (-7, 0),
            xycoords=first.get_yaxis_transform(),
            textcoords="offset points",
            ha="right",
            va="center",
            color=COLOURS[name],
            fontsize=9,
            fontweight="bold",
        )
    for panel in panels[1:]:
        panel.set(ylim=first.get_ylim(), yticks=[])
    side_legend(panels[-1])
    return first if len(panels) == 1 else panels


def _label_points(ax: Axes, labels: Sequence[tuple[str, Array]], points: Array) -> None:
    """Put each label in turn where it covers no other label or point and stays inside; else leave it out."""
    figure: Any = ax.figure
    figure.draw_without_rendering()
    frame = ax.get_window_extent()
    taken = [Bbox([centre - 3, centre + 3]) for centre in ax.transData.transform(points)]
    for (text, point), (across, up) in itertools.product(labels, _LABEL_PLACES):
        if any(placed.get_text() == text for placed in ax.texts):
            continue
        label = ax.annotate(
            text,
            (point[0], point[1]),
            (across, up),
            textcoords="offset points",
            fontsize=8,
            ha=("center", "left", "right")[int(np.sign(across))],
            va=("center", "bottom", "top")[int(np.sign(up))],
        )
        box = label.get_window_extent().padded(1)
        if box.count_overlaps(taken) or not (frame.contains(*box.p0) and frame.contains(*box.p1)):
            label.remove()
            continue
        taken.append(box)
        if max(abs(across), abs(up)) > 10:
            end = ax.transData.inverted().transform(np.clip(ax.transData.transform(point), box.p0, box.p1))
            ax.plot(*np.column_stack([point, end]), color=GREY, linewidth=0.5, scalex=False, scaley=False)


def hull(ax: Axes | None, names: Sequence[str], binds: Array, columns: Sequence[ColumnSlopes]) -> Axes:
    """The groups' own coefficients in two columns, their convex hull, and the fits."""
    if len(columns) != 2:
        raise ValueError(
            "The hull plot needs two columns with slopes; name them with columns=(first, second)."
        )
    slopes = np.column_stack([column.values for column in columns])
    shown = np.flatnonzero(np.isfinite(slopes).all(axis=1))
    if not len(shown):
        raise ValueError(
            "No group determines both of these slopes. Name others with columns=(first, second)."
        )
    ax = axes_for(ax, 5.2)
    slopes = slopes[shown]
    spans = np.ptp(slopes, axis=0)
    try:
        corners = spatial.ConvexHull(slopes / np.where(spans > 0, spans, 1)).vertices
    except spatial.QhullError:  # the points lie on a line
        corners = np.lexsort(slopes.T)[[0, -1]]
    ax.fill(*slopes[corners].T, facecolor="#EEEEEE", edgecolor=GREY, linewidth=0.8, zorder=0)
    groups = "groups" if len(shown) == len(names) else f"{len(shown)} of {len(names)} groups"
    ax.scatter(slopes[:, 0], slopes[:, 1], 18, color=OWN, label=groups)
    fits = {name: [column.fits[name] for column in columns] for name in ("pooled", "maximin")}
    for name, size in (("pooled", 130), ("maximin", 50)):
        ax.scatter(fits[name][0], fits[name][1], size, label=name, zorder=3, **MARKERS[name])
    zero_line(ax.axhline)
    zero_line(ax.axvline)
    ax.margins(0.12)
    ax.set(
        xlabel=f"Coefficient of {plain_text(columns[0].name, 50)}",
        ylabel=f"Coefficient of {plain_text(columns[1].name, 40)}",
    )
    side_legend(ax)
    named = [*np.flatnonzero(binds[shown]), *corners, *(range(len(shown)) if len(shown) <= 8 else ())]
    labels = [
        (plain_text(names[shown[j]]) + " *" * int(binds[shown[j]]), slopes[j]) for j in dict.fromkeys(named)
    ]
    _label_points(ax, labels, np.vstack([slopes, *fits.values()]))
    return ax
