"""Recognising text that a file reader should have turned into numbers, dates or missing values."""

import datetime
import decimal
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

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
#: The last class of a count, as in 0, 1, 2, "3+"; a column of classes has few.
_OPEN_ENDED = re.compile(r"[<>≤≥]=?\s*\d+|\d+\s*(\+|(or|and) \w+)")
_FEW_CLASSES = 12
_SENTINELS = frozenset(sign * (10.0**digits - 1) for digits in range(2, 10) for sign in (-1, 1))


def as_text(value: Any) -> Any:
    """Bytes, as readers of SAS and HDF5 files give them, as text; anything else as it is."""
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else value


def _is_marker(value: Any) -> bool:
    text = as_text(value)
    return isinstance(text, str) and text.strip().casefold() in _MARKERS


def _parses(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _notes_on_signs(texts: list[str]) -> list[str]:
    """What to do about the characters around numbers. Those that carry meaning are never just removed."""
    advice = []
    if any("−" in text for text in texts):
        advice.append("use .str.replace('−', '-') for the typographic minus")
    if any(re.fullmatch(r"\(.*\)|.*\d\D*-", text.strip()) for text in texts):
        advice.append("write negative numbers with a leading '-', not with brackets or a trailing one")
    if any(re.search("[<>]", text) for text in texts):
        advice.append("decide which number a limit such as '<5' stands for")
    if symbol := re.search(r"[^\d,.'’\s+eE|()<>−-]+", " | ".join(texts)):
        advice.append(f"remove {symbol[0]!r} (with read_csv's converters= or .str.replace)")
    return advice


def _remedy(numbers: list[str], others: list[str]) -> tuple[str, str]:
    """An offending value, and how to read the column as numbers."""
    odd = [text for text in numbers if not _parses(text)]
    options = []
    advice = []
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
    if markers := [text for text in others if not _OPEN_ENDED.fullmatch(text.strip())]:
        options.append(f"na_values={markers[:3]!r}")
    advice += _notes_on_signs(odd)
    if classes := [text for text in others if text not in markers]:
        advice.append(f"decide which number {classes[0]!r} stands for")
    if options:
        advice.append(f"read it with read_csv(..., {', '.join(options)})")
    return (odd + others + numbers)[0], " and ".join(advice) or "convert it with pandas.to_numeric"


def refuse_mixed(name: str, values: Sequence[Any], labelled: bool, keep: str) -> None:
    """Raise if `values` are mostly numbers, beside value labels or cells of another type."""
    others = [value for value in values if not (is_number(value) or isinstance(value, decimal.Decimal))]
    if not others or 2 * len(others) > len(values):
        return
    if labelled:
        raise ValueError(
            f"Column {name!r} holds numbers, of which some have a label such as {others[0]!r}. Read it with "
            f"read_stata or read_spss(..., convert_categoricals=False).{keep}"
        )
    if odd := [value for value in others if not isinstance(value, str | bytes)]:
        raise ValueError(
            f"Column {name!r} holds numbers and also {odd[0]!r}, as when a spreadsheet has formatted one "
            "cell differently. Correct such cells, or make them missing with "
            f"pandas.to_numeric(..., errors='coerce').{keep}"
        )


def refuse_disguised(name: str, values: Iterable[Any], override: bool = True, labelled: bool = False) -> None:
    """Raise if the distinct `values` are mostly numbers or dates that were read as something else.

    `labelled` values are a categorical's levels, which were declared; only a mixture is doubted there.
    """
    labelled = labelled or (isinstance(values, pd.Categorical) and any(map(is_number, values)))
    values = list(values)
    keep = f" To treat each value as a level, write C({name})." if override else ""
    refuse_mixed(name, values, labelled, keep)
    if labelled:
        return
    first = "decode it with .str.decode('utf-8'), then " if any(isinstance(v, bytes) for v in values) else ""
    values = list(map(as_text, values))
    texts = [value for value in values if isinstance(value, str)]
    votes = sum(not _is_marker(value) for value in values)
    dates = [text for text in texts if _DATE.fullmatch(text.strip())]
    if 2 * (len(dates) + sum(isinstance(value, datetime.date) for value in values)) > votes and texts:
        raise ValueError(
            f"Column {name!r} holds dates as text, such as {(dates or texts)[0]!r}: {first}read it with "
            f"read_csv(..., parse_dates=[{name!r}]) or pandas.to_datetime, and make a numeric trend.{keep}"
        )
    numbers = [text for text in texts if _NUMBER.fullmatch(text.strip())]
    if texts and 2 * (len(numbers) + sum(map(is_number, values))) > votes:
        example, remedy = _remedy(numbers, sorted(set(texts) - set(numbers)))
        open_ended = [text for text in texts if _OPEN_ENDED.fullmatch(text.strip())]
        if override and open_ended and len(values) <= _FEW_CLASSES:
            raise ValueError(
                f"Column {name!r} holds numbers and the open class or limit {open_ended[0]!r}. To treat each "
                f"value as a level, write C({name}). To fit one slope, replace it by a number."
            )
        raise ValueError(
            f"Column {name!r} holds numbers as text, such as {example!r}: {first}{remedy}.{keep}"
        )


def time_trend(code: str, column: pd.Series) -> str | None:
    """A term that turns a column of dates or times into a number; None for any other column."""
    kind = types.infer_dtype(column.dropna().iloc[:100] if column.dtype == object else column)
    if kind in ("datetime64", "datetime", "date"):
        return f"I((pd.to_datetime({code}, utc=True) - pd.Timestamp('2000-01-01', tz='UTC')).dt.days)"
    if kind in ("timedelta64", "timedelta"):
        return f"I(pd.to_timedelta({code}).dt.total_seconds())"
    if kind == "period":
        return f"I({code}.astype(object).map(lambda p: p.ordinal, na_action='ignore'))"
    if kind == "time":
        return f"I({code}.astype(object).map(lambda t: t.hour + t.minute / 60, na_action='ignore'))"
    return None


def _as_read(label: Any) -> str:
    """What a reader sees in a label, apart from its case, its spacing and how its letters are encoded."""
    text = str(as_text(label))
    if not text.isascii():  # the category Cf holds the invisible characters
        text = "".join(c for c in unicodedata.normalize("NFKC", text) if unicodedata.category(c) != "Cf")
    return " ".join(text.split()).casefold()


def warn_of_labels(name: str, labels: Iterable[Any]) -> list[str]:
    """Warn of labels that differ only in how they are written, or that look like missing values."""
    if isinstance(labels, pd.Index) and labels.dtype.kind in "iuf":  # only a negative code can be amiss
        labels = labels[labels < 0].tolist()
    spellings = defaultdict(list)
    notes = []
    labels = list(labels)
    for label in labels:
        spellings[_as_read(label)].append(label)
    if alike := [label for same in spellings.values() if len(same) > 1 for label in same]:
        notes.append(
            f"In {name}, the labels {listing(alike, 8)} differ only in case, spacing or type, and are kept "
            "apart. If they mean the same, clean them, for instance with .str.strip().str.lower()."
        )
        if not all(str(label).isascii() for label in alike):
            notes[0] += (
                " Unicode can also encode one letter in two ways, which .str.normalize('NFKC') unites."
            )
    if markers := [
        label
        for label in labels
        if _is_marker(label) or (is_number(label) and label <= -99 and label in _SENTINELS)
    ]:
        notes.append(
            f"In {name}, {listing(markers)} is treated as a label of its own. If it marks a missing value, "
            f"use .replace({markers[:3]!r}, None), or read the data with na_values=."
        )
    return [warn(note) for note in notes]


def is_sentinel(values: Array) -> Array:
    """Which values are codes such as -999."""
    return np.isin(values, list(_SENTINELS))


def sentinel(values: Array, low: float, high: float) -> float | None:
    """A code such as -999 among the extremes `low` and `high`, if it lies far from all other values."""
    for code in (low, high):
        if code in _SENTINELS:
            rest = values[np.isfinite(values) & (values != code)]
            if len(rest) and (code < 0 <= rest.min() or np.abs(rest - code).min() > np.ptp(rest)):
                return float(code)
    return None
