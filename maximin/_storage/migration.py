"""Bringing the contents of older files to the current format."""

from typing import Any


def _from_format_1(kind: str, contents: dict[str, Any]) -> None:
    if contents["design"]["formula"] is not None:
        contents["design"]["formula"]["traits"] = None


def migrated(kind: str, contents: dict[str, Any], version: int) -> dict[str, Any]:
    """The contents as the current release would have written them."""
    if version == 1:
        _from_format_1(kind, contents)
    return contents
