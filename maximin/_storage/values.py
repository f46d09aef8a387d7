"""Python values as JSON, each with its own type. Nothing is pickled."""

import collections
import datetime
import decimal
import json
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    stamp = pd.Timestamp(text)
    try:
        return stamp if zone is None else stamp.tz_convert(zone)
    except (KeyError, ValueError):  # a zone with no name here: the text still has its offset
        return stamp


def _moment(value: datetime.datetime) -> list[Any]:
    return [value.isoformat(), None if value.tzinfo is None else str(value.tzinfo)]


def _items(mapping: Mapping[Any, Any]) -> list[Any]:
    return [list(item) for item in mapping.items()]


def _in_order(items: Iterable[Any]) -> list[Any]:
    return sorted(items, key=repr)


#: A tag for each type that JSON lacks, how to take a value apart, and how to rebuild it.
#: The first type that fits is used, so subclasses come before their bases.
_TYPES: dict[str, tuple[Any, Callable[[Any], list[Any]], Callable[..., Any]]] = {
    "scalar": (np.generic, lambda v: [np.array([v])], lambda array: array[0]),
    "float": (float, lambda v: [repr(v)], float),
    "tuple": (tuple, list, lambda *items: items),
    "frozenset": (frozenset, _in_order, lambda *items: frozenset(items)),
    "set": (set, _in_order, lambda *items: set(items)),
    "range": (range, lambda v: [v.start, v.stop, v.step], range),
    "counter": (collections.Counter, _items, lambda *items: collections.Counter(dict(items))),
    "ordered": (collections.OrderedDict, _items, lambda *items: collections.OrderedDict(items)),
    "mapping": (Mapping, _items, lambda *items: dict(items)),
    "bytes": (bytes, lambda v: [v.hex()], bytes.fromhex),
    "decimal": (decimal.Decimal, lambda v: [str(v)], decimal.Decimal),
    "timestamp": (pd.Timestamp, _moment, _timestamp),
    "datetime": (datetime.datetime, _moment, lambda *parts: _timestamp(*parts).to_pydatetime()),
    "date": (datetime.date, lambda v: [v.isoformat()], datetime.date.fromisoformat),
    "time": (datetime.time, lambda v: [v.isoformat()], datetime.time.fromisoformat),
    "timedelta": (pd.Timedelta, lambda v: [v.isoformat()], pd.Timedelta),
    "duration": (datetime.timedelta, lambda v: [v.days, v.seconds, v.microseconds], datetime.timedelta),
    "period": (pd.Period, lambda v: [v.start_time.isoformat(), v.freqstr], pd.Period),
    "interval": (pd.Interval, lambda v: [v.left, v.right, v.closed], pd.Interval),
}
#: NumPy's scalars that are as good as Python's own.
_AS_PYTHON = (np.float64, np.int64, np.bool_, np.str_)


def encode(value: Any, arrays: list[Array]) -> Any:
    """A value as JSON, with numeric arrays moved to `arrays`. TypeError if there is no such form."""
    value = value.item() if isinstance(value, _AS_PYTHON) else value
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiubUSMm":
        arrays.append(np.asarray(value))
        return {"$": "array", "of": [len(arrays) - 1]}
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if type(value) is dict and all(isinstance(key, str) and key != "$" for key in value):
        return {key: encode(item, arrays) for key, item in value.items()}
    for tag, (kind, parts, _) in _TYPES.items():
        if isinstance(value, kind):
            return {"$": tag, "of": encode(parts(value), arrays)}
    raise TypeError(
        f"{value!r} is of the type {type(value).__name__}, which cannot be saved. Use text or numbers as "
        "labels."
    )


def decode(text: str | bytes, array: Callable[[int], Array]) -> Any:
    """Undo `encode`, given the JSON's text and each array by its number."""

    def rebuild(item: dict[str, Any]) -> Any:
        if "$" not in item:
            return item
        return array(*item["of"]) if item["$"] == "array" else _TYPES[item["$"]][2](*item["of"])

    return json.loads(text, object_hook=rebuild)


def _same_types(value: Any, copied: Any) -> bool:
    if type(value) is not type(copied):
        return isinstance(value, _AS_PYTHON)
    if isinstance(value, Mapping):
        return _same_types(_items(value), _items(copied))
    return not isinstance(value, list | tuple) or all(map(_same_types, value, copied))


def keeps_its_type(value: Any) -> bool:
    """Whether a value, and all that it holds, would come back from a file as what it is."""
    arrays: list[Array] = []
    try:
        return _same_types(value, decode(json.dumps(encode(value, arrays)), arrays.__getitem__))
    except (TypeError, ValueError, RecursionError):
        return False
