"""Bringing the contents of older files to the current format."""

from typing import Any

import numpy as np

from .._common import Array
from .._fitting.notes import NO_EVIDENCE
from .._groups.status import Reason

#: Format 1 said this of every vanishing estimate, though noise alone can cause one.
_FALSE_FINDING = "This is a finding, not a failure: any effect that the pooled fit shows fails in some group."
#: Format 2 said that heterogeneity() tests for conflicting effects, though it tests for any difference.
_FALSE_POINTER = (
    "Noise alone can do that, above all with many or small groups, so it does not show that the groups' true "
    "effects conflict; heterogeneity() tests that."
)


def _from_format_1(kind: str, contents: dict[str, Any]) -> None:
    contents["design"] |= {"controls": None, "outcomes": None}
    if contents["design"]["formula"] is not None:
        contents["design"]["formula"] |= {
            "traits": None,
            "control_terms": None,
            "control_products": [],
            "absorbed": [],
        }
    if kind != "results":
        return
    contents |= dict.fromkeys(("own", "tests", "spans", "opposed", "pooled_covariance")) | {
        "absorbed_levels": []
    }
    contents |= {"family": None, "offset": False, "worst_share": None}
    for effects in filter(None, (contents["maximin"], contents["pooled"])):
        effects |= {"control_slopes": None, "absorbed": []}
    contents["notes"] = tuple(note.replace(_FALSE_FINDING, NO_EVIDENCE) for note in contents["notes"])
    if contents["draws"] is not None:
        contents["draws"] |= {"posterior": None, "if_equal": None}
    if contents["refitting"] is not None:
        contents["refitting"] |= {"seed": 0, "nested_levels": None, "noise": {"factor": 1.0, "common": None}}


def _wrong_in_1_1(contents: dict[str, Any]) -> dict[str, str]:
    """The answers that release 1.1.0 got wrong for this kind of fit, with a warning for each."""
    known_wrong = {}
    opening = "This fit was saved by maximin 1.1.0, whose"
    remedy = "Fit it again; the manual's page on upgrading says more."
    absorbed = bool(contents["absorbed_levels"])
    robust_family = contents["family"] is not None and contents["cov_type"] == "robust"
    # The posterior of these fits took a covariance in the wrong units.
    if robust_family or (contents["cov_type"] == "HAC" and not absorbed):
        fault = "depend on the units of the response and of the weights, and can be far too"
        if contents["draws"] is not None and contents["draws"]["posterior"] is not None:
            known_wrong["intervals"] = (
                f"{opening} errors, intervals and p-values for it {fault} wide. {remedy}"
            )
        if contents["method"] == "shrunk":
            known_wrong["estimates"] = (
                f"{opening} shrunk estimates under cov_type='HAC' {fault} near zero. {remedy}"
            )
    # A nested factor's effects held the groups' intercepts, which are then all zero.
    if absorbed and contents["design"]["controls"]["count"] and not contents["maximin"]["intercepts"].any():
        known_wrong["predictions without groups"] = (
            f"{opening} predictions without groups= depend on the origin of the controls. Pass groups=, or "
            "fit it again."
        )
    return known_wrong


def _from_format_2(kind: str, contents: dict[str, Any]) -> None:
    if contents["design"]["formula"] is not None:
        contents["design"]["formula"] |= {"offsets": [], "level_shares": None}
    if kind != "results":
        return
    contents["spoilt"] = _wrong_in_1_1(contents)
    contents["open_direction"] = contents["group_slopes"] = None
    notes = [*(contents.pop("opposed") or ()), *contents["notes"]]
    contents["notes"] = tuple(note.replace(_FALSE_POINTER, NO_EVIDENCE) for note in notes)
    tests = contents["tests"]
    if tests is not None and len(tests["columns"]) == 1:  # one hypothesis has one p-value
        tests["slope_pvalues"] = tests["slope_pvalues"] * 0 + tests["pvalue"]
    contents["absorbed_homes"] = [None] * len(contents["absorbed_levels"])
    if contents["cv"] is not None:
        contents["cv"]["rounding"] = 0.0


def _reasons(slopes: dict[str, Any], contents: dict[str, Any]) -> Array:
    """Each group's `Reason`, as far as the masks of format 3 tell it."""
    if not slopes["determined"].shape == slopes["measured"].shape == slopes["estimates"].shape:
        raise ValueError("the groups' slopes do not fit their masks")
    constant = (contents["group_mean_square"] == 0)[:, None]
    set_aside = np.isnan(contents["maximin"]["explained"])[:, None]
    cases = {
        Reason.ONE_OUTCOME: set_aside & np.isinf(contents["maximin"]["intercepts"])[:, None],
        Reason.NOTHING_VARIES: set_aside,
        Reason.UNDETERMINED: ~slopes["determined"],
        Reason.CONSTANT_RESPONSE: constant,
        Reason.SEPARATED: np.isnan(slopes["estimates"]),
        Reason.UNRECORDED: ~slopes["measured"],
    }
    return np.select(list(cases.values()), list(cases), Reason.MEASURED).astype(np.int8)


def _from_format_3(kind: str, contents: dict[str, Any]) -> None:
    if contents["design"]["formula"] is not None:
        contents["design"]["formula"]["dropped_levels"] = []
    if kind != "results":
        return
    contents["dropped_groups"] = {"labels": {"names": [None], "values": []}, "reasons": np.zeros(0, np.int8)}
    slopes = contents["group_slopes"]
    missing = "the saved file lacks that"
    contents["summary_scope"] = {
        "own_slopes": missing if slopes is None and contents["tests"] is None else None,
        "draws": missing if contents["tests"] is None else None,
        "has_pooled": True,
    }
    contents["slopes_about_means"] = slopes if contents["center"] == "pooled" else None
    if contents["tests"] is not None:
        contents["spoilt"]["tests"] = (
            "This fit was saved by maximin 1.2.0 or earlier, whose tests of equal slopes reject too often "
            "where the noise is skewed. Fit it again."
        )
    if slopes is None:
        return
    slopes |= {"reasons": _reasons(slopes, contents), "notes": (), "exact": None}
    slopes |= dict.fromkeys(("floored_errors", "sandwich_errors"), slopes["errors"])
    slopes["skewness"] = np.zeros(len(slopes["columns"]))
    fault = "are too often false where the noise is skewed"
    if contents["center"] == "pooled":
        fault += ", and under center='pooled' may have the opposite sign of the groups' own regressions"
    contents["spoilt"]["counts"] = (
        f"This fit was saved by maximin 1.2.0, whose counts of groups {fault}. Fit it again."
    )


def migrated(kind: str, contents: dict[str, Any], version: int) -> dict[str, Any]:
    """The contents as the current release would have written them."""
    if version == 1:
        _from_format_1(kind, contents)
    if version <= 2:
        _from_format_2(kind, contents)
    if version <= 3:
        _from_format_3(kind, contents)
    return contents
