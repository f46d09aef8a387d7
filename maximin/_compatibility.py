"""The one table of what does not go with what. The errors and the manual's table both come from it.

A feature is a phrase, spelt as a user would write or say it. Each stage collects the features that
it knows of, and asks `require_compatible`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ._common import NotAvailable
from ._criteria import CRITERIA
from ._families import FAMILIES

ABSORBED = "absorbed effects"
CONTROLS = "controls"
DASK = "a Dask frame"
MOMENTS = "a fit from moments"
TRIALS = "cbind()"
BLOCKS = "Blocks"
PENALTY = "a penalty"
RANDOM_GROUPS = "RandomGroups"
OVERLAP = "groups that overlap"
SEARCHED_COUNT = "a cross-validated number of groups"
HELD_OUT_ROWS = "a cross-validation that holds out rows"
INTERVALS = "conf_int()"
POOLED_ERRORS = "pooled.conf_int()"
REPLICABILITY = "replicability()"
TESTS = "heterogeneity()"
LEAVING_OUT = "leave_one_group_out()"
BOUNDS = "bounds()"


def setting(name: str, value: object) -> str:
    """The feature of an argument with a certain value."""
    return f"{name}={value!r}"


def _settings(name: str, *values: object) -> list[str]:
    return [setting(name, value) for value in values]


@dataclass(frozen=True)
class Conflict:
    """None of `features` goes with any of `others`. In the remedy, `{}` stands for the feature."""

    features: Sequence[str]
    others: Sequence[str]
    reason: str
    remedy: str


_FAMILIES = _settings("family", *(name for name in FAMILIES if name != "gaussian"))
_OTHER_CRITERIA = _settings("criterion", *(name for name in CRITERIA if name != "explained"))
_OFFSET_CRITERIA = _settings("criterion", *(name for name, kind in CRITERIA.items() if kind.offset))
_BEST_FIT_CRITERIA = _settings("criterion", *(name for name, kind in CRITERIA.items() if kind.from_best_fit))
_AGGREGATES = _settings("method", "magging", "reweighted")
_OTHER_METHODS = [*_settings("method", "soft", "shrunk"), *_AGGREGATES]
_SHRUNK = _settings("method", "shrunk")
_GAUSSIAN_ONLY = "{} goes with the Gaussian family."

CONFLICTS = (
    Conflict(
        _settings("lam", "max"),
        [*_OTHER_METHODS, *_OFFSET_CRITERIA],
        "it is the limit of a path that starts where all groups have the same loss",
        "Use method='exact', with criterion='explained' or 'r2'.",
    ),
    Conflict(
        ["worst_share"],
        _OTHER_METHODS,
        "each of them replaces the single worst group in its own way",
        "{} goes with method='exact'.",
    ),
    Conflict(
        _OTHER_CRITERIA,
        _AGGREGATES,
        "those methods are defined for the explained variance alone",
        "{} goes with method='exact' or 'soft'.",
    ),
    Conflict(
        _SHRUNK,
        [PENALTY, *_OFFSET_CRITERIA],
        "its prior is for the groups' unpenalised slopes and what those explain",
        "{} goes with no penalty, and with criterion='explained' or 'r2'.",
    ),
    Conflict(
        [*_SHRUNK, *_settings("scheme", "groups"), INTERVALS, REPLICABILITY, TESTS, LEAVING_OUT],
        [OVERLAP],
        "it takes the groups as independent samples",
        "Use groups that do not overlap: labels, Blocks, or RandomGroups without size=.",
    ),
    Conflict(
        _settings("cov_type", "block", "HAC"),
        [RANDOM_GROUPS],
        "it needs consecutive rows, which that rule scatters",
        "Use Blocks.",
    ),
    Conflict(
        _settings("center", "pooled", "none"),
        [ABSORBED, CONTROLS, *_FAMILIES],
        "such a model fits each group's intercept",
        "Leave center out.",
    ),
    Conflict(
        [*_AGGREGATES, *_OFFSET_CRITERIA, "kappa", *_settings("rescale", "pooled")],
        _FAMILIES,
        "it is defined for squared errors",
        _GAUSSIAN_ONLY,
    ),
    Conflict(
        [BOUNDS, *_settings("kind", "cumulative", "histogram")],
        _FAMILIES,
        "the paper derives it for squared errors",
        "{} goes with the Gaussian family; use conf_int() or plot('groups').",
    ),
    Conflict(
        _settings("family", "huber"),
        [ABSORBED],
        "many effects shrink the residuals that set its threshold",
        "Absorbed effects go with the other families; use controls=.",
    ),
    Conflict(
        [RANDOM_GROUPS, SEARCHED_COUNT],
        [ABSORBED],
        "the effects are estimated once, with a slope for each group",
        "Use groups that are fixed beforehand: labels, or Blocks with one count.",
    ),
    Conflict(
        [DASK],
        [ABSORBED],
        "their levels span the partitions",
        "Use controls=, or compute the columns that you need.",
    ),
    Conflict(
        _settings("cov_type", "cluster"),
        [DASK, MOMENTS],
        "it needs the training rows in memory",
        "Compute the columns that you need, or use another cov_type.",
    ),
    Conflict(
        [HELD_OUT_ROWS],
        [ABSORBED, MOMENTS],
        "it needs rows that have had no part in the fit",
        "Use cv=CV(scheme='groups'), or give lam a number.",
    ),
    Conflict(
        [BLOCKS, RANDOM_GROUPS, HELD_OUT_ROWS, *_settings("cov_type", "block", "HAC"), DASK],
        [TRIALS],
        "it goes by the position of each trial, and counts do not hold that",
        "Use labels as groups and clusters, in a frame in memory; or give shares with weights=.",
    ),
    Conflict(
        [BOUNDS],
        [ABSORBED],
        "it needs rows that have had no part in the fit",
        "Use conf_int().",
    ),
    Conflict(
        ["target"],
        [ABSORBED],
        "the target's rows have no effects of their own",
        "Leave it out, or use controls=.",
    ),
    Conflict(
        _settings("scheme", "groups"),
        [SEARCHED_COUNT],
        "it cannot compare group counts, as each would be tested on other groups",
        "Use scheme='halves'.",
    ),
    Conflict(
        [INTERVALS, POOLED_ERRORS],
        [PENALTY],
        "a penalty biases the coefficients, so that no valid standard errors exist",
        "Refit without one.",
    ),
    Conflict(
        [INTERVALS],
        [*_settings("method", "soft"), *_AGGREGATES, "worst_share", *_BEST_FIT_CRITERIA],
        "no valid confidence intervals have been derived for it",
        "Leave that option out. replicability() needs the rows, but does not depend on it.",
    ),
)


def incompatibility(features: Iterable[str]) -> str | None:
    """Why some features do not go together, and the remedy; None if they do."""
    present = set(features)
    for conflict in CONFLICTS:
        feature = next((name for name in conflict.features if name in present), None)
        other = next((name for name in conflict.others if name in present), None)
        if feature is not None and other is not None:
            remedy = conflict.remedy.format(feature)
            subject = feature.replace("a ", "A ", 1) if feature.startswith("a ") else feature
            return f"{subject} does not go with {other}: {conflict.reason}. {remedy}"
    return None


def require_compatible(features: Iterable[str]) -> None:
    """Raise unless the features go together."""
    if (reason := incompatibility(features)) is not None:
        raise NotAvailable(reason)
