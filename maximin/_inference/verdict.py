"""What the tests of equal slopes allow us to say, in plain sentences."""

import numpy as np

from .._compatibility import INTERVALS, PENALTY, objection, setting
from .._fitting.record import Effects, FitRecord
from .._sources.trials import ON_SHARES
from .findings import LEVEL, p_text
from .heterogeneity import SlopeTests

#: Groups are said to agree if none can be further than this share from the pooled fit.
_AGREEING = 1 / 3


def _searched_counts(record: FitRecord) -> int:
    """How many numbers of groups were tried. Picking the best of them is a multiple test."""
    if record.selection is None or "n_groups" not in record.selection.table:
        return 1
    return max(len(set(record.selection.table["n_groups"]) - {1}), 1)


def differ(tests: SlopeTests, record: FitRecord) -> bool:
    """Whether the groups' slopes are shown to differ."""
    return tests.pvalue * _searched_counts(record) < LEVEL


def verdict(tests: SlopeTests, record: FitRecord, pooled: Effects | None) -> str:
    """Which case the user has, and what to do next."""
    case = _case(tests, record, pooled)
    if record.center == "pooled":
        case = case.replace("groups' own slopes", "groups' slopes").replace(
            "groups' slopes", "groups' slopes about the overall means"
        )
    return f"{case} {ON_SHARES}" if ON_SHARES in record.notes else case


def _case(tests: SlopeTests, record: FitRecord, pooled: Effects | None) -> str:
    equal = p_text(tests.pvalue)
    noise = p_text(tests.noise_pvalue)
    shrunk = record.method == "shrunk"
    if (tried := _searched_counts(record)) > 1:
        equal += f", for the best of {tried} numbers of groups"
    fit = "the exact fit" if shrunk else "this fit"
    outcome = "vanish" if record.vanishes else "lie so far from the pooled one"
    average = "the pooled fit" if record.penalty is None else "the unpenalised pooled fit"
    bound = (
        f"with 95% confidence every group's own fit is within {np.ceil(100 * tests.spread_bound):.0f}% of "
        f"{average}"
    )
    if pooled is not None and record.effects.equals(pooled) and tests.spread_bound > _AGREEING:
        if differ(tests, record):
            return f"The groups' slopes differ ({equal}); see group_params."
        return f"The data are too noisy to tell whether the groups' slopes differ ({equal})."
    has_intervals = objection({INTERVALS, *record.features}) is None
    as_shrunk = record.features - {setting("method", record.method), PENALTY} | {setting("method", "shrunk")}
    if shrunk:
        correct = "the shrunk fit takes that noise out"
    elif objection(as_shrunk) is not None:
        correct = "larger groups would have less noise"
    else:
        correct = (
            f"method='shrunk'{'' if record.penalty is None else ', with no penalty,'} takes that noise out"
        )
    if not differ(tests, record):
        if tests.spread_bound <= _AGREEING:
            return (
                f"The groups agree: their slopes show no difference ({equal}), and {bound}. Report {average}."
            )
        advice = "Report the pooled fit as an average"
        advice += "; conf_int() shows what the data leave open for this one." if has_intervals else "."
        if tests.noise_pvalue < LEVEL:
            return (
                f"The data are too noisy to tell whether the groups' slopes differ ({equal}), though noise "
                f"seldom makes {fit} {outcome} ({noise}). {advice}"
            )
        return (
            f"The data are too noisy to tell whether the groups' slopes differ ({equal}), and noise alone "
            f"can make {fit} {outcome} ({noise}). {advice}"
        )
    opening = f"The groups' slopes differ ({equal})"
    if tests.spread_bound <= _AGREEING:
        return f"{opening}, but little: {bound}. {average.capitalize()} serves them all."
    if tests.noise_pvalue >= LEVEL:
        return f"{opening}, yet noise alone can make {fit} {outcome} ({noise}). See group_params; {correct}."
    report = "Report this fit with conf_int(), and see" if has_intervals else "See"
    return (
        f"{opening}, and noise alone would seldom make {fit} {outcome} ({noise}). {report} group_params for "
        "the groups' own slopes."
    )
