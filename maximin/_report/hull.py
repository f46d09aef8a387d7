"""The plot of the groups' own slopes in two columns, with their convex hull."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox
from scipy import spatial

from .._common import Array
from .forest import ColumnSlopes
from .plot_parts import (
    GREY,
    MARKERS,
    OWN,
    axes_for,
    plain_text,
    side_legend,
    zero_line,
)

#: Where a point's label may stand, in points from it, the nearest first.
_LABEL_PLACES = [
    (distance * across, distance * up)
    for distance in (5, 14, 26)
    for across, up in ((1, 1), (-1, 1), (1, -1), (-1, -1), (1.4, 0), (-1.4, 0), (0, 1.4), (0, -1.4))
]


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
        xlabel=plain_text(columns[0].subject.replace("slope", "Coefficient", 1), 65),
        ylabel=plain_text(columns[1].subject.replace("slope", "Coefficient", 1), 55),
    )
    side_legend(ax)
    named = [*np.flatnonzero(binds[shown]), *corners, *(range(len(shown)) if len(shown) <= 8 else ())]
    labels = [
        (plain_text(names[shown[j]]) + " *" * int(binds[shown[j]]), slopes[j]) for j in dict.fromkeys(named)
    ]
    _label_points(ax, labels, np.vstack([slopes, *fits.values()]))
    return ax
