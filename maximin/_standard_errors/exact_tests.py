"""Exact conditional tests for groups that one predictor separates, as a zero cell does.

Given a group's number of events, the sum of the predictor over them has a distribution that depends on the
slope alone. Under separation that sum is at its extreme, so the p-value is the chance of that one value.
For a two-by-two table it is Fisher's.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import interpolate, special

from .._common import Array
from .._groups.ranges import RowLayout
from .._groups.rules import Grouping
from .._groups.status import Reason
from .._linalg import varies
from .._matrices.observations import Observations
from .local_model import LocalModel

#: The p-value is tabulated at zero, and at this many negative slopes
_SLOPES_BELOW = 16
#: and this many positive ones.
_SLOPES_ABOVE = 48
#: The nodes of the Fourier integral, whose error is then below 1e-12.
_NODES = 32
#: Its range, in standard deviations.
_RANGE = 12.0
_BISECTIONS = 60


@dataclass(frozen=True)
class ExactTests:
    """A row for each separated group. Its slope times its `signs` is shown to exceed some values."""

    groups: Array
    signs: Array
    #: Those values in rising order, and the logarithm of the p-value for each.
    slopes: Array
    log_pvalues: Array

    @property
    def log_pvalues_at_zero(self) -> Array:
        """The tests of the sign."""
        return self.log_pvalues[:, _SLOPES_BELOW]

    def limits(self, level: float) -> Array:
        """The one-sided confidence limit of each slope times its sign."""
        limits = []
        for slopes, log_pvalues in zip(self.slopes, self.log_pvalues, strict=True):
            usable = log_pvalues < -1e-6
            logits = log_pvalues[usable] - np.log(-np.expm1(log_pvalues[usable]))
            logits, first = np.unique(logits, return_index=True)
            curve = interpolate.PchipInterpolator(logits, slopes[usable][first])
            wanted = special.logit(level)
            nearest = np.clip(wanted, logits[0], logits[-1])
            limits.append(curve(nearest) + (wanted - nearest) * curve(nearest, 1))
        return np.array(limits)


def _log_binomial(total: float, chosen: float) -> float:
    return -float(np.log1p(total) + special.betaln(total - chosen + 1, chosen + 1))


def _binomial_log_pvalue(x: Array, trials: Array, events: Array, slopes: Array) -> Array:
    """The chance that these events fall on the largest values of x, given their number.

    Any intercept gives the same ratio of two unconditional chances. Under the one that makes that number
    the expected one, its chance is a short Fourier integral.
    """
    total = events.sum()
    eta = slopes[:, None] * x
    low, high = (special.logit(total / trials.sum()) - extreme(eta, axis=1) for extreme in (np.max, np.min))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        too_many = special.expit(eta + middle[:, None]) @ trials > total
        low, high = np.where(too_many, low, middle), np.where(too_many, middle, high)
    eta += low[:, None]
    chances = special.expit(eta)
    widest = np.minimum(np.pi, _RANGE / np.sqrt((chances * (1 - chances)) @ trials + 1e-300))
    of_total = np.zeros(len(slopes))
    for node in (np.arange(_NODES) + 0.5) / _NODES:
        angle = node * widest
        logarithm = np.log1p(chances * np.expm1(1j * angle)[:, None]) @ trials - 1j * angle * total
        of_total += np.exp(logarithm).real * widest / (np.pi * _NODES)
    ways = sum(_log_binomial(n, k) for n, k in zip(trials, events, strict=True) if 0 < k < n)
    return (
        ways
        + special.log_expit(eta) @ events
        + special.log_expit(-eta) @ (trials - events)
        - np.log(of_total)
    )


def _poisson_log_pvalue(x: Array, rows: Array, events: Array, slopes: Array) -> Array:
    """The same for counts. A row's count is one event however large, so overdispersion does no harm."""
    eta = slopes[:, None] * x + np.log(rows)
    return events.sum() * (eta[:, -1] - special.logsumexp(eta, axis=1))


def _rows_of(
    grouping: Grouping, groups: Array, column: int, data: Observations, layout: RowLayout
) -> list[list[Array]]:
    """For some groups: each row's predictor, response, frequency, weight for one observation, and offset."""
    ranges = grouping.ranges(layout)
    found = []
    for rows in (ranges[group].rows for group in groups):
        frequency = np.ones(len(rows)) if data.frequency is None else data.frequency[rows]
        offset = np.zeros(len(rows)) if data.offset is None else data.offset[rows]
        columns = (data.rows.block(rows)[:, column], data.response[rows], frequency)
        found.append(np.column_stack([*columns, data.weights_at(rows) / frequency, offset]))
    return [found]


def _tested(rows: Array, is_binomial: bool) -> tuple[int, Array, Array] | None:
    """The sign, the slopes and their log p-values; None unless the rows allow an exact test."""
    x, y, frequency = rows[:, :3].T
    if varies(np.ptp(rows[:, 3:], axis=0) ** 2, rows[0, 3:]).any() or (
        is_binomial and not np.isin(y, (0, 1)).all()
    ):
        return None
    for sign in (1, -1):
        values, codes = np.unique(sign * x, return_inverse=True)
        trials, events = np.bincount(codes, frequency), np.bincount(codes, frequency * (y > 0))
        first = int(np.argmax(events > 0))
        if first < len(values) - 1 and not (is_binomial and (events == trials)[first + 1 :].all()):
            continue
        # The p-value changes with the slope on the scale of the range, and at last on that of the gap.
        span = values[-1] - values[0]
        gap = np.diff(values[max(first - 1, 0) : first + 2]).min()
        below = np.linspace(-4, 0, _SLOPES_BELOW, endpoint=False)
        above = np.linspace(0, np.arcsinh((5 + 2 * np.log(trials.sum())) * span / gap), _SLOPES_ABOVE + 1)
        slopes = np.sinh(np.append(below, above)) / span
        log_pvalue = _binomial_log_pvalue if is_binomial else _poisson_log_pvalue
        return sign, slopes, log_pvalue(values - values[first], trials, events, slopes).clip(max=0)
    return None


def exact_tests(model: LocalModel) -> ExactTests | None:
    """Those of the separated groups that have one predictor, independent rows, and nothing else."""
    family = model.sample.family
    if family is None or len(model.columns) != 1 or model.has_effects or model.dependence.kind != "robust":
        return None
    groups = np.flatnonzero(
        (model.reasons[:, 0] == Reason.SEPARATED) & (model.sample.groups.control_ranks() == 0)
    )
    if not len(groups):
        return None
    prepared = model.prepared
    parts = prepared.source.gather(
        partial(_rows_of, prepared.grouping, groups, model.columns[0]), list.__add__
    )
    tests = [_tested(np.vstack(rows), family.name == "binomial") for rows in zip(*parts, strict=True)]
    found = [(group, *test) for group, test in zip(groups, tests, strict=True) if test is not None]
    return ExactTests(*map(np.array, zip(*found, strict=True))) if found else None
