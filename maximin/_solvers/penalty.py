"""The penalty ||s * beta||_q, with its dual norm and derivatives."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._common import Array

# For 1 < q < 2 the curvature is infinite at zero. Derivatives treat a coefficient as at least
# this share of the norm, which moves the objective by no more than that.
_FLOOR = 1e-14


def lq_norm(values: Array, q: float) -> float:
    """The q-norm, without overflow for large q."""
    sizes = np.abs(values)
    if q == 1:
        return float(sizes.sum())
    top = float(sizes.max(initial=0.0))
    return top if q == np.inf or top == 0 else top * float(((sizes / top) ** q).sum()) ** (1 / q)


class Curvature(NamedTuple):
    """A norm's Hessian: a diagonal matrix less the outer product of a vector."""

    diagonal: Array
    vector: Array


@dataclass(frozen=True, eq=False)
class Penalty:
    """A scaled q-norm, and with it the role of each column.

    A column is penalised where `inverse_scale` (1 / s) is positive, unpenalised if it is listed
    in `free`, and otherwise held at zero.
    """

    q: float
    inverse_scale: Array
    free: Array

    @classmethod
    def none(cls, size: int, free: Array | None = None) -> "Penalty":
        """No penalty on the columns `free` (by default all), and zero for the others."""
        return cls(2.0, np.zeros(size), np.arange(size) if free is None else free)

    @cached_property
    def penalised(self) -> Array:
        """The penalised columns."""
        return np.flatnonzero(self.inverse_scale)

    @cached_property
    def live(self) -> Array:
        """The columns that may be non-zero."""
        return np.union1d(self.free, self.penalised) if len(self.free) else self.penalised

    @cached_property
    def scale(self) -> Array:
        """s, with 0 for columns that are not penalised."""
        inverse = self.inverse_scale
        return np.divide(1.0, inverse, out=np.zeros(len(inverse)), where=inverse > 0)

    @property
    def dual_q(self) -> float:
        """The exponent of the dual norm."""
        return np.inf if self.q == 1 else self.q / (self.q - 1)

    @property
    def sparse(self) -> bool:
        """Whether solutions have few non-zeros, so that a working set finds them."""
        return self.q == 1

    @property
    def entry_slope(self) -> float:
        """The scaled slope that a zero coefficient must overcome; 0 if the norm is smooth at zero."""
        return 0.0 if self.q == 2 else _FLOOR ** (self.q - 1)

    def on_columns(self, columns: Array) -> "Penalty":
        """The same penalty on only some columns."""
        return Penalty(self.q, self.inverse_scale[columns], np.flatnonzero(np.isin(columns, self.free)))

    def norm(self, values: Array, columns: Array | slice = slice(None)) -> float:
        """The norm of coefficients that are `values` on `columns` and zero elsewhere."""
        return lq_norm(values * self.scale[columns], self.q)

    def dual_norm(self, gradient: Array) -> float:
        """The largest slope along a direction of unit norm."""
        return lq_norm(gradient * self.inverse_scale, self.dual_q)

    def derivatives(self, values: Array, signs: Array, columns: Array) -> tuple[Array, Curvature | None]:
        """The gradient and Hessian (None if zero) on `columns`, within the orthant `signs`."""
        scale = self.scale[columns]
        if self.sparse:
            return scale * signs, None
        norm = self.norm(values, columns) or 1.0
        shares = np.maximum(np.abs(values) * scale / norm, _FLOOR)
        gradient = scale * signs * shares ** (self.q - 1)
        bend = (self.q - 1) / norm
        return gradient, Curvature(scale**2 * shares ** (self.q - 2) * bend, gradient * np.sqrt(bend))

    def majorant(self, beta: Array) -> Array:
        """The inverse scale of a ridge norm that lies above this norm and touches it near `beta`."""
        if self.q == 2:
            return self.inverse_scale
        shares = np.maximum(np.abs(beta) * self.scale / (self.norm(beta) or 1.0), 1e-10)
        return self.inverse_scale * (shares / lq_norm(shares[self.penalised], self.q)) ** (1 - self.q / 2)
