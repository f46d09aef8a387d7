"""Checks of a response and its offset against the family."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._common import Array, warn
from .._families import Binomial, Family, Huber, Poisson
from .._groups.ranges import RowLayout
from .._matrices.observations import Observations
from .base import Source
from .trials import NOTE_ON_SHARES

#: An offset that spans more than this makes the mean overflow.
_WIDEST_OFFSET = 100
#: An offset looks like an exposure without its logarithm if taking that leaves under this share of the
#: deviance.
_FAR_BETTER = 0.5
#: With a wider span it is refused, since exposures do not differ by a factor of 1e10.
_IMPLAUSIBLE_SPAN = 23
#: With fewer rows of shares in the average group, their errors are poorly measured.
_FEW_ROWS_OF_SHARES = 30


@dataclass(frozen=True)
class _Summary:
    """The least and the largest response and offset; and sums for the deviance under two offsets."""

    least: Array
    largest: Array
    #: The weighted sums of y and of y log y. Then for the offset, and for its logarithm: the sums of
    #: y times it, and the logarithms of the sums of its exponential.
    totals: Array
    products: Array
    log_exposures: Array

    @classmethod
    def of(cls, data: Observations, layout: RowLayout | None = None) -> "_Summary":
        y = data.response
        offset = np.zeros(1) if data.offset is None else data.offset
        extremes = [np.array([extreme(y), extreme(offset)]) for extreme in (np.min, np.max)]
        used = np.flatnonzero(offset > 0)  # an exposure may be zero
        if not len(used) or min(offset.min(), y.min()) < 0:
            return cls(extremes[0], extremes[1], np.zeros(2), np.zeros(2), np.full(2, -np.inf))
        y = y[used]
        weights = data.weights_at(used)
        offsets = np.array([offset[used], np.log(offset[used])])
        totals = np.array([y, special.xlogy(y, y)]) @ weights
        exposures = special.logsumexp(offsets, axis=1, b=weights)
        return cls(extremes[0], extremes[1], totals, offsets @ (weights * y), exposures)

    def __add__(self, other: "_Summary") -> "_Summary":
        return _Summary(
            np.minimum(self.least, other.least),
            np.maximum(self.largest, other.largest),
            self.totals + other.totals,
            self.products + other.products,
            np.logaddexp(self.log_exposures, other.log_exposures),
        )

    @property
    def looks_unlogged(self) -> bool:
        """Whether a Poisson model with one intercept fits far better with the offset's logarithm."""
        count, saturated = self.totals
        if self.least[1] < 0 or not count:
            return False
        given, logged = saturated - self.products - count * (np.log(count) - self.log_exposures)
        return bool(logged < _FAR_BETTER * given)


def check_response(data: Source | Observations, name: str, family: Family) -> list[str]:
    """Raise if the response or the offset cannot be right for the family, and give notes if in doubt."""
    summary = (
        _Summary.of(data) if isinstance(data, Observations) else data.gather(_Summary.of, _Summary.__add__)
    )
    if reason := family.range_error(summary.least[0] + 0.0, summary.largest[0]):
        raise ValueError(f"Under family={family.name!r} the response {name!r} {reason}.")
    span = summary.largest[1] - summary.least[1]
    remedy = "It is added to the linear predictor: pass the logarithm of an exposure."
    if not isinstance(family, Huber) and span > _WIDEST_OFFSET:
        raise ValueError(f"offset spans {span:.4g}, so the mean would overflow. {remedy}")
    if not (isinstance(family, Poisson) and summary.looks_unlogged):
        return []
    message = (
        f"offset runs from {summary.least[1]:.4g} to {summary.largest[1]:.4g}, and its logarithm fits the "
        f"counts far better than it does. {remedy}"
    )
    if span > _IMPLAUSIBLE_SPAN:
        raise ValueError(message)
    return [warn(message)]


def notes_on_family(source: Source, weighted: bool) -> list[str]:
    """A note if the response may call for another family, or for counts in place of shares."""
    if source.family is None and source.binary_response:
        return [
            "The response holds only 0 and 1, and is fitted by least squares. family='binomial' fits log "
            "odds instead."
        ]
    few_rows = source.nobs < _FEW_ROWS_OF_SHARES * max(len(source.sizes), 1)
    if isinstance(source.family, Binomial) and weighted and few_rows and not source.binary_response:
        return [NOTE_ON_SHARES]
    return []
