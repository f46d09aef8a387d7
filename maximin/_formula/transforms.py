"""patsy's stateful transforms, with a state of plain numbers that can be merged and saved.

Each partition is reduced to a `TransformSummary`, the summaries `finish` into a state, and `apply` uses it.
Rows with a missing argument give a missing result and have no part in the state.
"""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, check_count
from .patsy_bridge import BUILTINS

State = dict[str, Any]


def _signature(kind: str) -> inspect.Signature:
    return inspect.signature(BUILTINS[kind].__patsy_stateful_transform__().transform)


def _numbers(value: Any) -> Array:
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.to_numpy(dtype=float, na_value=np.nan)
    return np.asarray(value, dtype=float)


def _kept(argument: Any, keep: Array) -> Any:
    """The kept rows of an argument that has a value for each row."""
    return argument[keep] if getattr(argument, "shape", ())[:1] == keep.shape else argument


@dataclass(frozen=True)
class TransformSummary:
    """What one partition contributes to a transform's state."""

    kind: str | type
    options: dict[str, Any]
    parts: tuple[Any, ...]


class TransformCall:
    """One call of a stateful transform: its data arguments, and its options by name."""

    def __init__(self, kind: str | type, args: Sequence[Any], options: dict[str, Any]) -> None:
        self.kind = kind
        self.args = list(args)
        self.options = dict(options)
        if isinstance(kind, str) and kind != "te":
            self.options = dict(_signature(kind).bind(*args, **options).arguments)
            self.args = [self.options.pop("x")]
        self.data = [_numbers(arg) for arg in (self.args if isinstance(kind, str) else [])]
        #: The rows that the transform can take, or True for a user's transform.
        self.finite: Any = np.logical_and.reduce(
            [np.isfinite(x).all(axis=tuple(range(1, x.ndim))) for x in self.data]
        )

    def summarise(self, keep: Array) -> TransformSummary:
        """Reduce the kept rows."""
        keep = keep & self.finite
        if not isinstance(self.kind, str):
            options = {name: _kept(value, keep) for name, value in self.options.items()}
            return TransformSummary(self.kind, options, tuple(_kept(arg, keep) for arg in self.args))
        if self.kind in ("bs", "cr", "cc", "poly"):  # knots and recurrences need the values
            parts: tuple[Any, ...] = (self.data[0][keep].ravel(),)
        elif not keep.any():
            parts = (0,)
        else:
            x = BUILTINS["te"](*(x[keep] for x in self.data)) if self.kind == "te" else self.data[0][keep]
            parts = (len(x), x.mean(axis=0), x.var(axis=0))
        return TransformSummary(self.kind, self.options, parts)

    def outside(self, state: State) -> Array:
        """The rows beyond the outer knots of a B-spline, where it is not defined."""
        if self.kind != "bs":
            return np.zeros(1, bool)
        x = self.data[0].ravel()
        return (x < state["lower_bound"]) | (x > state["upper_bound"])

    def apply(self, state: State) -> Any:
        """The transform's value for every row."""
        if not isinstance(self.kind, str):
            return state["object"].transform(*self.args, **self.options)
        if self.kind in ("center", "standardize"):
            result = (self.data[0] - state["shift"]) / state["scale"]
        elif self.kind == "poly":
            result = _polynomials(self.data[0].ravel(), state)
        else:
            valid = self.finite & ~self.outside(state)
            spare = state.get("lower_bound", 0.0)  # one more row, as patsy cannot take none
            rows = [np.concatenate([x[valid], np.full((1, *x.shape[1:]), spare)]) for x in self.data]
            basis = BUILTINS[self.kind](*rows, **state)
            result = np.full((len(valid), basis.shape[1]), np.nan)
            result[valid] = basis[:-1]
        if isinstance(self.args[0], pd.Series | pd.DataFrame):
            return (pd.Series if result.ndim == 1 else pd.DataFrame)(result, self.args[0].index)
        return result


def _polynomials(x: Array, state: State) -> Array:
    """Polynomials of degree 1 and up, by the three-term recurrence whose coefficients are the state."""
    columns = [np.zeros(len(x)), np.ones(len(x)) / state["first"]]
    for shift, below, norm in state["recurrence"]:
        columns.append(((x - shift) * columns[-1] - below * columns[-2]) / norm)
    return np.column_stack(columns[2:])


def _polynomial_state(x: Array, degree: int = 1, raw: bool = False) -> State:
    """The recurrence of R's poly(): polynomials that are orthonormal on `x`, or its plain powers."""
    degree = check_count("The degree", degree)
    if raw:
        return {"first": 1.0, "recurrence": np.tile([0.0, 0.0, 1.0], (degree, 1))}
    if len(np.unique(x)) <= degree:
        raise ValueError(f"degree {degree} needs more than {degree} distinct values. Lower it.")
    earlier = np.zeros(len(x))
    last = np.full(len(x), len(x) ** -0.5)
    below = 0.0
    recurrence = []
    for _ in range(degree):
        shift = x @ last**2
        following = (x - shift) * last - below * earlier
        norm = float(np.linalg.norm(following))
        recurrence.append([shift, below, norm])
        earlier = last
        last = following / norm
        below = norm
    return {"first": len(x) ** 0.5, "recurrence": np.array(recurrence)}


def _spline_state(kind: str, x: Array, options: dict[str, Any]) -> State:
    width = BUILTINS[kind](x, **options).shape[1]
    state = {name: value for name, value in options.items() if value is not None and name != "df"}
    constraints = state.get("constraints")
    if kind == "bs":
        count = width - state.get("degree", 3) - bool(state.get("include_intercept"))
    else:
        count = width - 2 + (kind == "cc") + (0 if constraints is None else len(np.atleast_2d(constraints)))
    lower = state.setdefault("lower_bound", x.min())
    upper = state.setdefault("upper_bound", x.max())
    if "knots" not in state:
        inside = x if kind == "bs" else np.unique(x[(x >= lower) & (x <= upper)])
        state["knots"] = np.percentile(inside, np.linspace(0, 100, count + 2)[1:-1])
    state["knots"] = np.asarray(state["knots"], dtype=float)
    if isinstance(constraints, str):
        state["constraints"] = BUILTINS[kind](x, **state | {"constraints": None}).mean(axis=0)[None, :]
    return state


def finish(summaries: Sequence[TransformSummary]) -> State:
    """The state that the rows of all partitions give."""
    kind = summaries[0].kind
    options = summaries[0].options
    if not isinstance(kind, str):
        transform = kind()
        for summary in summaries:
            transform.memorize_chunk(*summary.parts, **summary.options)
        transform.memorize_finish()
        return {"object": transform}
    if kind == "poly":
        return _polynomial_state(np.concatenate([summary.parts[0] for summary in summaries]), **options)
    if kind in ("bs", "cr", "cc"):
        return _spline_state(kind, np.concatenate([summary.parts[0] for summary in summaries]), options)
    counts, means, variances = map(np.array, zip(*(s.parts for s in summaries if s.parts[0]), strict=True))
    total = counts.sum()
    mean = means[0] + counts @ (means - means[0]) / total
    if kind == "te":
        constraints = options.get("constraints")
        return {"constraints": mean[None, :] if isinstance(constraints, str) else constraints}
    spread = np.sqrt(counts @ (variances + (means - mean) ** 2) / (total - options.get("ddof", 0)))
    rescale = kind == "standardize" and options.get("rescale", True)
    return {
        "shift": mean if options.get("center", True) else 0.0,
        "scale": np.where(spread > 0, spread, 1.0) if rescale else 1.0,
    }
