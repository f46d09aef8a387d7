"""What a fit found, as plain values: all that results show, and all that a saved file holds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._common import Array, warn
from .._compatibility import OVERLAP, PENALTY, setting
from .._families import Family
from .._groups.status import DroppedGroups
from .._matrices.predictor import LinearPredictor
from .._solvers.losses import binding
from .._sources.base import Design
from .cv_scores import CVScores
from .preparation import PreparedFit


@dataclass(frozen=True)
class Effects:
    """One set of coefficients on the training groups."""

    #: Zero in the column that stands for the intercept.
    beta: Array
    #: The training means of the response and of X beta; zero without centring.
    means: tuple[float, float]
    intercepts: Array
    #: NaN in a group that is set aside.
    explained: Array
    #: The controls' coefficients in each group and, last, over all rows.
    control_slopes: Array | None = None
    #: The absorbed effects: a value for each level of each.
    absorbed: Sequence[Array] = ()

    @classmethod
    def of(cls, prepared: PreparedFit, beta: Array) -> "Effects":
        """Score coefficients on a prepared fit's groups."""
        sample = prepared.sample
        scores = sample.scores(beta, sample.groups)
        slopes = None
        if scores.control_slopes is not None:
            slopes = np.vstack(
                [scores.control_slopes, np.asarray(sample.scores(beta, sample.whole).control_slopes)]
            )
        return cls(beta, sample.means(beta), scores.intercepts, scores.explained, slopes)

    @classmethod
    def for_prediction(cls, prepared: PreparedFit, beta: Array, pooled: bool) -> "Effects":
        """As `of`, with the absorbed effects that go with the coefficients, from a pass over the rows."""
        if not prepared.source.absorbed_levels:
            return cls.of(prepared, beta)
        sample = prepared.sample
        scores = sample.scores(beta, sample.groups)
        within = LinearPredictor(beta, scores.intercepts, scores.control_slopes)
        found = prepared.source.predictor(within, sample, pooled)
        return cls(
            beta,
            (found.intercepts[-1], 0.0),
            found.intercepts[:-1],
            scores.explained,
            found.control_slopes,
            found.absorbed,
        )

    @property
    def predictor(self) -> LinearPredictor:
        """What predicts a row."""
        return LinearPredictor(
            self.beta, np.append(self.intercepts, self.intercept), self.control_slopes, self.absorbed
        )

    @property
    def worst(self) -> float:
        """The least explained variance."""
        return float(np.nanmin(self.explained))

    def equals(self, other: "Effects") -> bool:
        """Whether the slopes are another fit's, but for rounding."""
        return bool(np.allclose(self.beta, other.beta, rtol=1e-6, atol=0))

    def parameters(self, constant: tuple[int, float] | None) -> Array:
        """The slopes, with the intercept in the constant column if there is one."""
        parameters = self.beta + 0.0
        if constant is not None:
            parameters[constant[0]] = self.intercept / constant[1]
        return parameters

    @property
    def intercept(self) -> float:
        """The intercept for rows of no known group."""
        return self.means[0] - self.means[1]


@dataclass(frozen=True)
class FitRecord:
    """The data's description, the choices made, and the outcome."""

    design: Design
    nobs: int
    labels: pd.Index
    #: How the groups were formed, in words.
    grouping: str
    overlaps: bool
    center: str
    constant: tuple[int, float] | None
    weight_column: str | None
    counts: Array
    mean_square: Array
    variance: float

    method: str
    criterion: str
    penalty: str | None
    q: float | None
    maximal: bool
    lam: float
    kappa: float | None
    zeta: float | None
    cov_type: str
    selection: CVScores | None

    effects: Effects
    weights: Array
    lam_max: float | None
    vanishes: bool
    converged: bool
    gap: float
    notes: tuple[str, ...]
    #: The levels of each absorbed effect.
    absorbed_levels: Sequence[pd.Index] = ()
    #: For each of those that is nested in the groups, the group of each level.
    absorbed_parents: Sequence[Array | None] = ()
    family: Family | None = None
    #: The offset's column; True if it came as values, and False if there is none.
    offset: str | bool = False
    worst_share: float | None = None
    dropped_groups: DroppedGroups = field(default_factory=DroppedGroups)
    #: For a fit that an earlier release saved: the answers that it got wrong, with a warning for each.
    known_wrong: Mapping[str, str] = field(default_factory=dict)

    def warn_if_known_wrong(self, answer: str) -> None:
        """Warn if a saved answer of this kind is known to be wrong."""
        if answer in self.known_wrong:
            warn(self.known_wrong[answer])

    @property
    def measure(self) -> str:
        """What the coefficients explain."""
        return "variance" if self.family is None else "deviance"

    @property
    def binds(self) -> Array:
        """Which groups determine the fit. None do where the weights are soft, or are averages over draws."""
        sharp = self.zeta in (None, np.inf) and self.method != "shrunk"
        return binding(self.weights, self.mean_square) & sharp

    @property
    def features(self) -> set[str]:
        """What the table of conflicts knows the method and the model by."""
        family = "gaussian" if self.family is None else self.family.name
        used = {
            PENALTY: self.penalty is not None,
            OVERLAP: self.overlaps,
            "worst_share": self.worst_share is not None,
        }
        settings = {"method": self.method, "criterion": self.criterion, "family": family}
        return {name for name, present in used.items() if present} | set(
            map(setting, settings, settings.values())
        )

    @property
    def constant_column(self) -> int | None:
        """The column that stands for the intercept."""
        return None if self.constant is None else self.constant[0]
