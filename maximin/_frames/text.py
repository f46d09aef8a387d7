"""Recognising text that a file reader should have turned into numbers, dates or missing values."""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._common import Array, is_number, listing, warn

_MARKERS = frozenset(
    {"", ".", "..", "...", "-", "--", "---", "–", "—", "?", "*", "\\n", "n/a", "n.a.", "n.a", "na", "nan"}
    | {"null", "missing", "#n/a", "#value!", "#div/0!", "#null!", "<na>", "k.a.", "-99", "-999", "-9999"}
)
_UNIT = r"(?:[$€£¥₹%]|USD|EUR|GBP|CHF)"
_NUMBER = re.compile(
    rf"['(=\"<>]*[-+−]?\s*{_UNIT}?\s*[-+−]?(?:\d[\d,.'’\s]*|[.,]\d+)(?:[eE][-+]?\d+)?\s*{_UNIT}?[-)\"]?"
)
_DATE = re.compile(r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/]\d\d?[-/]\d{2,4}|\d\d?\.\d\d?\.\d{4})([ T]\d.*)?")
_SENTINELS = frozenset(sign * (10.0**digits - 1) for digits in range(2, 10) for sign in (-1, 1))


def _is_marker(value: Any) -> bool:
    return isinstance(value, str) and value.strip().casefold() in _MARKERS


def _parses(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _remedy(numbers: list[str], others: list[str]) -> tuple[str, str]:
    """An offending value, and how to read the column as numbers."""
    odd = [text for text in numbers if not _parses(text)]
    options, advice = [], []
    separator = re.search(r"\d([.'’\s])\d{3}[.'’\s]?", " | ".join(odd))
    commas = [text for text in odd if "," in text]
    if commas and all(re.fullmatch(r"\D*\d{1,3}(,\d{3})+(\.\d*)?\D*", text) for text in commas):
        options.append("thousands=','")
    elif commas:
        options.append("decimal=','")
        if any("." in text for text in commas):
            options.append("thousands='.'")
    elif separator and (separator[1] != "." or odd[0].count(".") > 1):
        options.append(f"thousands={separator[1]!r}")
    if others:
        options.append(f"na_values={others[:3]!r}")
    if symbol := re.search(r"[^\d,.'’\s+eE|-]+", " | ".join(odd)):
        advice.append(f"remove {symbol[0]!r} (with read_csv's converters= or .str.replace)")
    if options:
        advice.append(f"read it with read_csv(..., {', '.join(options)})")
    return (odd + others + numbers)[0], " and ".join(advice) or "convert it with pandas.to_numeric"


def refuse_disguised(name: str, values: Iterable[Any], override: bool = True) -> None:
    """Raise if the distinct `values` are mostly numbers or dates that were read as text."""
    values = list(values)
    texts = [value for value in values if isinstance(value, str)]
    votes = sum(not _is_marker(value) for value in values)
    keep = f" To treat each value as a level, write C({name})." if override else ""
    dates = [text for text in texts if _DATE.fullmatch(text.strip())]
    if 2 * len(dates) > votes:
        raise ValueError(
            f"Column {name!r} holds dates as text, such as {dates[0]!r}. Read it with "
            f"read_csv(..., parse_dates=[{name!r}]) and make a numeric trend of it.{keep}"
        )
    numbers = [text for text in texts if _NUMBER.fullmatch(text.strip())]
    if texts and 2 * (len(numbers) + sum(map(is_number, values))) > votes:
        example, remedy = _remedy(numbers, sorted(set(texts) - set(numbers)))
        raise ValueError(f"Column {name!r} holds numbers as text, such as {example!r}: {remedy}.{keep}")


def doubt_labels(name: str, labels: Iterable[Any]) -> list[str]:
    """Warn of labels that differ only in case or spacing, or that look like missing values."""
    spellings, notes = defaultdict(list), []
    labels = list(labels)
    for label in labels:
        spellings[" ".join(str(label).split()).casefold()].append(label)
    if alike := [label for same in spellings.values() if len(same) > 1 for label in same]:
        notes.append(
            f"In {name}, the labels {listing(alike, 8)} differ only in case, spacing or type, and are kept "
            "apart. If they mean the same, clean them, for instance with .str.strip().str.lower()."
        )
    if markers := [
        label
        for label in labels
        if _is_marker(label) or (is_number(label) and label <= -99 and label in _SENTINELS)
    ]:
        notes.append(
            f"In {name}, {listing(markers)} is treated as a label of its own. If it marks a missing value, "
            f"read the data with read_csv(..., na_values={markers[:3]!r})."
        )
    return [warn(note) for note in notes]


def sentinel(values: Array, low: float, high: float) -> float | None:
    """A code such as -999 among the extremes `low` and `high`, if it lies far from all other values."""
    for code in (low, high):
        if code in _SENTINELS:
            rest = values[np.isfinite(values) & (values != code)]
            if len(rest) and (code < 0 <= rest.min() or np.abs(rest - code).min() > np.ptp(rest)):
                return float(code)
    return None
