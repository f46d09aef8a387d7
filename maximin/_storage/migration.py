"""Bringing the contents of older files to the current format."""

from typing import Any

from .._fitting.record import NO_EVIDENCE

#: Format 1 said this of every vanishing estimate, though noise alone can cause one.
_FALSE_FINDING = "This is a finding, not a failure: any effect that the pooled fit shows fails in some group."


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


def migrated(kind: str, contents: dict[str, Any], version: int) -> dict[str, Any]:
    """The contents as the current release would have written them."""
    if version == 1:
        _from_format_1(kind, contents)
    return contents
