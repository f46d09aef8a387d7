"""What the tests of equal slopes allow us to say, in plain sentences."""

from typing import NamedTuple

import numpy as np

from .._compatibility import INTERVALS, PENALTY, incompatibility, setting
from .._fitting.notes import names_constant_group
from .._fitting.record import Effects, FitRecord
from .._sources.trials import NOTE_ON_SHARES
from .._standard_errors.group_slopes import GroupSlopes
from .findings import LEVEL, p_text, shows_conflict
from .heterogeneity import SlopeTests

#: Groups are said to agree if none can be further than this share from the pooled fit.
_AGREEING = 1 / 3
#: One slope's test rejects too often under skewed noise, so only at this level is it set against the other.
_CLEAR = 0.001
#: The advice where one slope is shown to have both signs.
ADVICE_ON_CONFLICT = "Report the groups' own slopes, as no one effect holds in all."
_OR_REFIT = "or refit without any group that has nothing to explain"


def _searched_counts(record: FitRecord) -> int:
    """How many numbers of groups were tried. Picking the best of them is a multiple test."""
    if record.selection is None or "n_groups" not in record.selection.table:
        return 1
    return max(len(set(record.selection.table["n_groups"]) - {1}), 1)


def differ(tests: SlopeTests, record: FitRecord) -> bool:
    """Whether the groups' slopes are shown to differ."""
    return tests.pvalue * _searched_counts(record) < LEVEL


class Verdict(NamedTuple):
    """What to report, and what that rests on."""

    advice: str
    evidence: str


def advice_without_tests(record: FitRecord, pooled: Effects | None, otherwise: str) -> str:
    """The advice that follows from the estimates alone, if any does."""
    if names_constant_group(record):
        return f"Report the pooled fit as an average, {_OR_REFIT}."
    return "Report either fit." if pooled is not None and record.effects.equals(pooled) else otherwise


def verdict(
    tests: SlopeTests, record: FitRecord, pooled: Effects | None, slopes: GroupSlopes | None
) -> Verdict:
    """Which case the user has, and what to do next."""
    advice, evidence = _case(tests, record, pooled)
    if shows_conflict(slopes):
        # Opposite signs are a difference, even where the test of equal slopes has missed it.
        advice, evidence = ADVICE_ON_CONFLICT, evidence * differ(tests, record)
    if record.center == "pooled":
        # The pooled fit then also reflects differences between the groups' means.
        advice = advice.replace(" as an average", "")
        evidence = evidence.replace("groups' slopes", "groups' slopes about the overall means")
    return Verdict(
        advice, f"{evidence} {NOTE_ON_SHARES}".strip() if NOTE_ON_SHARES in record.notes else evidence
    )


def _against_noise(record: FitRecord, as_average: str) -> str:
    """The advice where the slopes differ, but noise can explain the exact fit."""
    if record.method == "shrunk":
        return "Report this fit, which takes out the noise of small groups."
    as_shrunk = record.features - {setting("method", record.method), PENALTY} | {setting("method", "shrunk")}
    if incompatibility(as_shrunk) is not None:
        return f"{as_average}, with the groups' own slopes."
    unpenalised = "" if record.penalty is None else " and no penalty"
    return f"{as_average}, or refit with method='shrunk'{unpenalised}."


def _case(tests: SlopeTests, record: FitRecord, pooled: Effects | None) -> tuple[str, str]:
    if np.isnan(tests.pvalue):
        evidence = "The groups' slopes cannot be compared, as no two groups determine the same one."
        return advice_without_tests(record, pooled, "Report the groups' own slopes."), evidence
    equal = p_text(tests.pvalue)
    if (tried := _searched_counts(record)) > 1:
        equal += f", for the best of {tried} numbers of groups"
    differs = differ(tests, record)
    finding = f"The groups' slopes differ ({equal})"
    average = "the pooled fit" if record.penalty is None else "the unpenalised pooled fit"
    if tests.spread_bound <= _AGREEING:
        return f"Report {average}.", (
            f"{f'{finding}, but little' if differs else f'The groups agree ({equal})'}: with 95% confidence "
            f"each one's own fit is within {np.ceil(100 * tests.spread_bound):.0f}% of {average}."
        )
    as_average = f"Report {average} as an average"
    advice = f"{as_average}."
    of_slopes = np.fmin(tests.slope_pvalues, tests.single_slope_pvalue)
    alone = tests.columns[of_slopes * len(tests.columns) * tried <= _CLEAR]
    if disagree := not differs and len(alone) > 0:
        advice = f"{as_average}, with the groups' own slopes."
        finding = (
            "The tests disagree on whether the groups' slopes differ: that of their own slopes of "
            f"{record.design.names.listing(alone)} says so ({p_text(_CLEAR)}), and the overall one does not "
            f"({equal})"
        )
    elif not differs:
        # Without measured errors, as where the rows are fitted exactly, noise need not be the cause.
        opening = "The test cannot" if np.isnan(tests.slope_spreads).all() else "The data are too noisy to"
        finding = f"{opening} tell whether the groups' slopes differ ({equal})"
    if names_constant_group(record):
        return f"{as_average}, {_OR_REFIT}.", f"{finding}."
    if record.penalty and not (record.vanishes or record.effects.beta.any()):
        return f"{as_average}, as the penalty sets every slope here to zero.", f"{finding}."
    if disagree or (pooled is not None and record.effects.equals(pooled)):
        return advice, f"{finding}."
    fit = "the exact fit" if record.method == "shrunk" else "this fit"
    outcome = f"make {fit} {'zero' if record.vanishes else 'lie so far from the pooled one'}"
    outcome += f" ({p_text(tests.noise_pvalue)})"
    if tests.noise_pvalue >= LEVEL:
        advice = _against_noise(record, as_average) if differs else advice
        return advice, f"{finding}, {'yet' if differs else 'and'} noise alone can {outcome}."
    if not differs:
        return advice, f"{finding}, though noise would seldom {outcome}."
    has_intervals = incompatibility({INTERVALS, *record.features}) is None
    advice = f"Report this fit{', with its intervals' * has_intervals}."
    return advice, f"{finding}, and noise alone would seldom {outcome}."
