"""The forest plot: each group's own slope with its interval, and any fits below."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator

from .._common import Array
from .plot_parts import COLOURS, GREY, NAMED_GROUPS, OWN, group_axis, plain_text, rows_height, side_legend

MOST_PANELS = 6
#: The axis shows intervals that are up to this many times as long as the median one. Others get arrows.
_LONGEST_SHOWN = 3
#: Up to this many groups have their estimates and intervals printed beside their lines.
_PRINTED_GROUPS = 40
#: Among more, up to this many estimates may lie off the axis, and are listed under it.
_MOST_OFF_AXIS = 10
#: The axis of ratios ends at the exponential of this, about 1e100.
_LARGEST_LOG_RATIO = 230.0


@dataclass(frozen=True)
class ColumnSlopes:
    """One column: each group's own slope and the fits' coefficients, with the intervals that are known."""

    #: What the values are, as "slope of x" or "effect".
    subject: str
    values: Array
    fits: Mapping[str, float]
    #: A row of lower limits and one of upper limits.
    limits: Array | None = None
    fit_limits: Mapping[str, Array] = field(default_factory=dict)


def _window(column: ColumnSlopes, values: Array, limits: Array, ratios: bool) -> tuple[float, float]:
    """The range of the axis: zero, the fits, and the groups whose intervals are not far the longest.

    Where the estimates are not all printed, it holds them all, but for a few that lie far away.
    """
    lengths = limits[1] - limits[0]
    finite = np.isfinite(lengths)
    usual = lengths <= _LONGEST_SHOWN * np.median(lengths[finite]) if finite.any() else finite
    parts = [[0, *column.fits.values()], values[usual | ~usual.any()], *limits[:, usual | np.isinf(values)]]
    shown = np.concatenate([*parts, *column.fit_limits.values()])
    shown = shown[np.isfinite(shown)]
    if len(values) > _PRINTED_GROUPS:
        values = values[np.isfinite(values)]
        near = np.abs(values - np.median(shown)) <= _LONGEST_SHOWN * np.ptp(shown)
        shown = np.append(shown, values[near | (np.count_nonzero(~near) > _MOST_OFF_AXIS)])
    if ratios and np.abs(shown).max() > _LARGEST_LOG_RATIO:
        raise ValueError(
            f"The ratios are too extreme to draw, as the {column.subject} reaches "
            f"{np.abs(shown).max():.3g}. Give the predictor larger units, or leave out exponentiate=."
        )
    margin = 0.04 * (np.ptp(shown) or 1.0)
    return shown.min() - margin, shown.max() + margin


def _fit_rows(count: int) -> dict[str, float]:
    """Where the fits stand, below the groups."""
    step = 1 if count <= NAMED_GROUPS else count / 25
    return {"pooled": count + 1.5 * step, "maximin": count + 2.5 * step, "end": count + 3.3 * step}


def _decimals(values: Array) -> int:
    """As many as give a typical value three digits."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return int(np.clip(2 - np.floor(np.log10(np.median(sizes))), 0, 99)) if len(sizes) else 2


def _printed(value: float, decimals: int) -> str:
    plain = decimals <= 6 and abs(value) < 1e7
    return (f"{value:.{decimals}f}" if plain else f"{value:.3g}").replace("inf", "∞").replace("-", "−")


def _print_beside(ax: Axes, rows: Sequence[tuple[float, Array, str]], decimals: int) -> None:
    """For each row: its place; its estimate, and its limits if they are known; and its colour."""
    for place, numbers, colour in rows:
        estimate, *limits = (_printed(value, decimals) for value in numbers[~np.isnan(numbers)])
        ax.annotate(
            f"{estimate} [{', '.join(limits)}]" if limits else estimate,
            (1, place),
            (8, 0),
            xycoords=ax.get_yaxis_transform(),
            textcoords="offset points",
            va="center",
            color=colour,
            fontsize=8,
        )


def _list_below(ax: Axes, names: Sequence[str], values: Array, decimals: int) -> None:
    listed = [
        f"{plain_text(name)}: {_printed(value, decimals)}" for name, value in zip(names, values, strict=True)
    ]
    more = f"; and {len(listed) - _MOST_OFF_AXIS:,} more" if len(listed) > _MOST_OFF_AXIS else ""
    text = textwrap.fill(f"Off the axis: {'; '.join(listed[:_MOST_OFF_AXIS])}{more}", 70)
    ax.annotate(
        text, (0, 0), (0, -42), xycoords="axes fraction", textcoords="offset points", va="top", fontsize=8
    )


def _ratio_axis(ax: Axes, window: tuple[float, float]) -> None:
    ax.set_xscale("log")
    span = np.ptp(window)
    ax.xaxis.set_major_locator(
        MaxNLocator(5) if span < 2 else LogLocator(subs=(1, 2, 5) if span < 6 else (1,), numticks=9)
    )
    ax.xaxis.set_major_formatter("{x:g}")
    ax.minorticks_off()


def _panel(
    ax: Axes, names: Sequence[str], column: ColumnSlopes, order: Array, ratios: bool, alpha: float
) -> None:
    """With `ratios`, the axis is labelled by the exponentials of the slopes."""
    values = column.values[order]
    limits = np.full((2, len(order)), np.nan) if column.limits is None else column.limits[:, order]
    places = np.arange(1, len(order) + 1)
    few = len(order) <= NAMED_GROUPS
    window = _window(column, values, limits, ratios)
    shown = np.exp if ratios else np.asarray
    if column.limits is not None:
        ax.hlines(
            places,
            *shown(limits.clip(*window)),
            color=OWN,
            linewidth=1.2 if few else 0.6,
            alpha=1 if few else 0.4,
            label=f"{100 * (1 - alpha):g}% interval",
        )
    outside = (values < window[0]) | (values > window[1])
    ax.scatter(
        shown(values[~outside]),
        places[~outside],
        20 if few else 6,
        color=OWN if few else "black",
        label="own slope",
        zorder=3,
    )
    lowest, highest = np.fmin(limits[0], values), np.fmax(limits[1], values)
    for end, beyond, marker in ((window[0], lowest < window[0], 4), (window[1], highest > window[1], 5)):
        if beyond.any():
            ends = shown(np.full(beyond.sum(), end))
            ax.plot(ends, places[beyond], linestyle="", marker=marker, color=OWN, markersize=4, clip_on=False)
    ax.axvline(float(shown(0.0)), color=GREY, linewidth=0.7, zorder=0)
    with np.errstate(over="ignore"):
        numbers = shown(np.vstack([values, limits]))
    beside = [(places[g], numbers[:, g], "black") for g in np.flatnonzero(~np.isnan(values))]
    rows = _fit_rows(len(order))
    if column.fits:
        ax.axhline((len(order) + rows["pooled"]) / 2, color=GREY, linewidth=0.5)
    for name, value in column.fits.items():
        colour = COLOURS[name]
        fit_limits = column.fit_limits.get(name, np.full(2, np.nan))
        ax.axvline(float(shown(value)), color=colour, linestyle="--", linewidth=0.8, zorder=1)
        ax.plot(shown(value), rows[name], "D", color=colour, label=name)
        ax.plot(shown(fit_limits.clip(*window)), [rows[name]] * 2, color=colour, linewidth=2.5)
        beside.append((rows[name], shown(np.append(value, fit_limits)), colour))
    decimals = _decimals(numbers[0])
    if len(order) <= _PRINTED_GROUPS:
        _print_beside(ax, beside, decimals)
        if column.limits is not None:
            ax.set_title(f"Estimates with {100 * (1 - alpha):g}% intervals", fontsize=9)
    elif outside.any():
        listed = np.flatnonzero(outside)[np.argsort(np.isinf(values[outside]), kind="stable")]
        _list_below(ax, [names[g] for g in order[listed]], numbers[0, listed], decimals)
    ax.locator_params(axis="x", nbins=5)
    if ratios:
        _ratio_axis(ax, window)
    ax.set_xlim(*shown(window))
    noun, _, name = column.subject.partition(" of ")
    heading = f"Ratio{' for' * bool(name)}" if ratios else f"{noun.capitalize()}{' of' * bool(name)}"
    ax.set_xlabel(textwrap.fill(f"{heading} {plain_text(name, 60)}", 32))


def forest(
    ax: Any,
    names: Sequence[str],
    binds: Array,
    columns: Sequence[ColumnSlopes],
    ratios: bool,
    alpha: float = 0.05,
) -> Any:
    """A panel for each column, in the order of the first. Groups without any slope are left out."""
    if not 0 < len(columns) <= MOST_PANELS:
        raise ValueError(
            f"The effects plot shows from 1 to {MOST_PANELS} columns with slopes; name them with columns=."
        )
    order = np.argsort(columns[0].values, kind="stable")
    order = order[np.any([~np.isnan(column.values[order]) for column in columns], axis=0)]
    if not len(order):
        raise ValueError("No group determines these slopes. Name others with columns=.")
    longest = max(len(plain_text(names[g], 60)) for g in order)
    if ax is None:
        size = (2.2 + 0.08 * longest + 4.6 * len(columns), rows_height(len(order)) + 0.5)
        ax = plt.subplots(1, len(columns), figsize=size, layout="constrained")[1]
    panels = np.atleast_1d(ax).ravel()
    if len(panels) != len(columns) or not all(isinstance(panel, Axes) for panel in panels):
        raise ValueError(f"ax must hold one Axes for each of the {len(columns)} columns.")
    for panel, column in zip(panels, columns, strict=True):
        _panel(panel, names, column, order, ratios, alpha)
    first = panels[0]
    some = "" if len(order) == len(names) else f"; {len(names) - len(order):,} left out for want of one"
    group_axis(first, names, binds, order, "by own slope" if columns[0].fits else "by estimate")
    # The label must clear the fits' names, which stand where the groups' do.
    clearance = 6 * max(8 - longest, 0) * bool(columns[0].fits)
    first.set_ylabel(
        textwrap.fill(first.get_ylabel() + some, 36 if len(order) < 20 else 60), labelpad=4 + clearance
    )
    rows = _fit_rows(len(order))
    for name in columns[0].fits:
        first.set_ylim(rows["end"], first.get_ylim()[1])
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
    if len(order) > _PRINTED_GROUPS:
        side_legend(panels[-1])
    return first if len(panels) == 1 else panels
