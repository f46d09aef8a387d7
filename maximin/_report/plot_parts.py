"""What all plots share: colours, axes, legends and labels."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.legend import Legend

from .._common import Array
from .tables import label

COLOURS = {"maximin": "#D55E00", "pooled": "#0072B2"}
GREY = "#777777"
OWN = "#009E73"
#: The pooled fit's marker is hollow and the larger, so that both show where they coincide.
MARKERS: dict[str, dict[str, Any]] = {
    "pooled": {"marker": "s", "facecolors": "none", "edgecolors": COLOURS["pooled"]},
    "maximin": {"marker": "o", "color": COLOURS["maximin"]},
}
#: Up to this many groups are all named; the names of more would be too small to read.
NAMED_GROUPS = 70
_SPACED_NAMES = 30


def plain_text(value: Any, most: int = 30) -> str:
    """A label that matplotlib does not read as mathematics."""
    return label(value, most).replace("$", r"\$")


def axes_for(ax: Axes | None, height: float = 4.2, width: float = 7.5) -> Axes:
    """The axes that the user gave, or those of a new figure."""
    if not isinstance(ax, Axes | None):
        raise ValueError(f"ax must be one matplotlib Axes; got {type(ax).__name__}.")
    return plt.subplots(figsize=(width, height), layout="constrained")[1] if ax is None else ax


def zero_line(line: Any) -> None:
    """Mark zero, by `axhline` or `axvline`."""
    line(0, color=GREY, linewidth=0.7, zorder=0)


def side_legend(ax: Axes, *handles_and_labels: Any) -> Legend:
    """A legend beside the axes, where it covers no data."""
    return ax.legend(
        *handles_and_labels, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize=9
    )


def group_axis(ax: Axes, names: Sequence[str], binds: Array, order: Array, what: str) -> None:
    """A row for each group, from the top. All are named if they fit, or else the binding ones."""
    count = len(order)
    places = np.arange(1, len(order) + 1)
    ax.set_ylim(count * 1.02 + 0.5, 0.5 - 0.02 * count)
    starred = [plain_text(names[g], 60) + (" *" if binds[g] else "") for g in order]
    mark = " (* binds)" if binds.any() else ""
    if count <= NAMED_GROUPS:
        ax.set_yticks(places, starred, fontsize=10 if count <= _SPACED_NAMES else 8)
        ax.set_ylabel(f"Group, {what}{mark}")
        return
    ax.set_yticks([])
    ax.set_ylabel(f"{count:,} groups, {what}{mark}")
    marked = np.flatnonzero(binds[order])
    if len(marked) > NAMED_GROUPS:
        ax.set_ylabel(f"{count:,} groups, {what}; {len(marked):,} bind")
        return
    # Binding groups are often neighbours, so their names are spread out and joined to their rows.
    step = count / max(len(marked), _SPACED_NAMES)
    ladder = step * np.arange(len(marked))
    heights = np.minimum(np.maximum.accumulate(places[marked] - ladder), count - step * len(marked)) + ladder
    ax.set_yticks(heights, [starred[place] for place in marked], fontsize=min(8, 240 / max(len(marked), 1)))
    ax.tick_params(axis="y", length=0, pad=16)
    for place, height in zip(places[marked], heights, strict=True):
        ax.plot(
            [-0.035, 0],
            [height, place],
            transform=ax.get_yaxis_transform(),
            color=GREY,
            linewidth=0.6,
            clip_on=False,
        )


def rows_height(count: int) -> float:
    """The height of a figure with a row for each group."""
    return 1.8 + max(0.2 * min(count, _SPACED_NAMES), 0.135 * count) if count <= NAMED_GROUPS else 5.2
