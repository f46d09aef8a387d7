"""What a fit found, as plain values: all that results show, and all that a saved file holds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import optimize

from .._common import Array, counted, listing, warn
from .._compatibility import OVERLAP, PENALTY, setting
from .._families import Family
from .._groups.status import DroppedGroups, Reason
from .._linalg import inverse_root
from .._matrices.predictor import LinearPredictor
from .._moments.gram import GramQuadratics
from .._solvers.certificate import Solution
from .._solvers.losses import binding
from .._sources.base import Design
from .options import Options
from .preparation import PreparedFit
from .selection import CVScores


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
    absorbed_homes: Sequence[Array | None] = ()
    family: Family | None = None
    #: The offset's column; True if it came as values, and False if there is none.
    offset: str | bool = False
    worst_share: float | None = None
    dropped_groups: DroppedGroups = field(default_factory=DroppedGroups)
    #: For a fit that an earlier release saved: the answers that it got wrong, with a warning for each.
    spoilt: Mapping[str, str] = field(default_factory=dict)

    def warn_if_spoilt(self, answer: str) -> None:
        """Warn if a saved answer of this kind is known to be wrong."""
        if answer in self.spoilt:
            warn(self.spoilt[answer])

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


#: The chance of a vanishing effect from which a shrunk fit mentions it.
_WORTH_TELLING = 0.05
#: With so many columns, no note could name enough groups for a choice among them to matter.
_MOST_OPPOSED = 50
#: A smaller z statistic is rounding error.
_ZERO_STATISTIC = 1e-8
#: How every note on a vanishing estimate begins.
VANISHES = "The maximin effect vanishes"
#: What a vanishing estimate does not show.
NO_EVIDENCE = (
    "Noise alone can do that, so it does not show that the true effects conflict; replicability() tests that."
)


def _most_opposed(prepared: PreparedFit, deciding: Array) -> Array:
    """Groups that suffice to make the effect vanish. Of many such sets, the one with the strongest evidence.

    Any mixture of the groups whose c_g average zero will do, also one of groups without an effect. So a
    linear program finds the mixture of their directions that has the largest mean z statistic.
    """
    sample = prepared.sample.active
    quadratics = sample.quadratics
    columns = prepared.estimator.penalty.live
    if not isinstance(quadratics, GramQuadratics) or not 0 < len(columns) < min(
        len(quadratics.share) - 1, _MOST_OPPOSED
    ):
        return deciding
    cross = quadratics.cross[:, columns]
    variances = np.diagonal(quadratics.grams, axis1=1, axis2=2)[:, columns]
    z = np.sqrt(
        sample.groups.counts
        * ((cross * inverse_root(variances * quadratics.mean_square[:, None])) ** 2).sum(axis=1)
    )
    cross = cross * inverse_root(quadratics.diagonal[columns])
    directions = cross * inverse_root((cross**2).sum(axis=1))[:, None] * (z > _ZERO_STATISTIC)[:, None]
    if len(columns) == 1:
        signed = z * directions[:, 0]
        return (
            np.unique([signed.argmin(), signed.argmax()]) if signed.min() < 0 < signed.max() else deciding[:0]
        )
    mixture = optimize.linprog(
        -z, A_eq=np.vstack([directions.T, np.ones(len(z))]), b_eq=np.eye(len(columns) + 1)[-1]
    ).x
    # Under a family with offsets or controls, these c_g are not quite those of the fit.
    return deciding[:0] if mixture is None else np.argsort(-mixture * z)[: np.count_nonzero(mixture > 1e-9)]


def _on_vanishing(prepared: PreparedFit, deciding: Array) -> str:
    labels = prepared.active_labels
    estimator = prepared.estimator
    opening = f"{VANISHES} (is zero): no coefficients help all groups in this sample."
    if estimator.worst_share is not None:
        return (
            f"{VANISHES}: in this sample no coefficients do better than zero on average in "
            f"their worst {100 * estimator.worst_share:.3g}% of the groups. {NO_EVIDENCE}"
        )
    reasons = prepared.sample.reasons[~prepared.sample.set_aside]
    if estimator.method == "shrunk":
        opening = f"{VANISHES} in every draw from the posterior of the groups' slopes."
    if not reasons.any():
        if estimator.method != "shrunk" and len(opposed := _most_opposed(prepared, deciding)) > 1:
            opening += f" The estimates of the groups {listing(labels[opposed])} pull against each other."
        return opening if estimator.method == "shrunk" else f"{opening} {NO_EVIDENCE}"
    if len(groups := labels[reasons == Reason.CONSTANT_RESPONSE]):
        opening += (
            f" In the group {listing(groups)} the predictors have nothing to explain, as the response does "
            "not vary there. Drop such a group."
        )
    if len(groups := labels[reasons == Reason.UNDETERMINED]):
        opening += (
            f" In the group {listing(groups, 3)} the predictors have nothing to explain, as they do not "
            "vary. To set such groups aside, pass controls='1'."
        )
    return opening


def _findings(prepared: PreparedFit, solution: Solution, effects: Effects) -> list[str]:
    """Sentences on a vanishing effect, a tie, or a worst group that only has little variance."""
    labels = prepared.active_labels
    quadratics = prepared.sample.active.quadratics
    estimator = prepared.estimator
    deciding = np.argsort(-solution.weights)
    if len(deciding) == len(labels):
        deciding = deciding[binding(solution.weights, quadratics.mean_square)[deciding]]
    if solution.vanishes:
        return [_on_vanishing(prepared, deciding)]
    notes = []
    if solution.draws is not None and (share := 1 - solution.draws.any(axis=1).mean()) >= _WORTH_TELLING:
        notes.append(f"{VANISHES} in {share:.0%} of the posterior's draws; the estimate averages over them.")
    if not effects.beta.any():
        notes.append(
            "Every coefficient is zero because the penalty is so strong; a smaller lam or a larger kappa "
            "gives an effect."
        )
    if solution.ties:
        notes.append(
            f"There is a tie: the binding groups ({listing(labels[deciding])}) leave "
            f"{counted(solution.ties, 'direction')} of the coefficients open, as when a factor level is "
            "absent from them. Of the equally good solutions, this one has the best pooled fit."
        )
    least = int(prepared.sample.active.mean_square.argmin())
    ratio = prepared.sample.active.mean_square[least] / (prepared.sample.variance or 1.0)
    worst = effects.explained[~prepared.sample.set_aside][least] <= effects.worst + 1e-7 * abs(effects.worst)
    if (
        worst
        and ratio < 0.5
        and effects.beta.any()
        and estimator.criterion == "explained"
        and estimator.method not in ("pooled", "shrunk")
        and estimator.worst_share is None
    ):
        what, remedy = (
            ("variance", " or a log response") if prepared.sample.family is None else ("null deviance", "")
        )
        notes.append(
            f"The worst group, {listing(labels[[least]])}, has the least {what} ({ratio:.2g} of the "
            f"average), and so little to explain. If groups differ in scale, try criterion='r2'{remedy}."
        )
    return notes


def _on_set_aside(prepared: PreparedFit) -> list[str]:
    notes = []
    for reason in (Reason.ONE_OUTCOME, Reason.NOTHING_VARIES):
        groups = [*prepared.source.dropped_groups.because(reason)]
        if prepared.sample.set_aside.any():
            groups += [*prepared.labels[prepared.sample.reasons == reason]]
        if groups:
            notes.append(
                f"Set aside from the worst case, as {reason.text} there: {counted(len(groups), 'group')} "
                f"({listing(groups)})."
            )
    return notes


def warn_unconverged(solution: Solution, what: str) -> str:
    """Warn that a certificate failed."""
    from statsmodels.tools.sm_exceptions import ConvergenceWarning

    return warn(
        f"{what} did not converge: the duality gap is {solution.gap / (solution.loss_scale or 1.0):.2g} in "
        "relative terms, above tol. The usual causes are nearly collinear columns (centre a variable "
        "before you take its powers), groups on vastly different scales, a tiny lam, and an effect that "
        "all but vanishes.",
        ConvergenceWarning,
    )


def record(
    prepared: PreparedFit,
    options: Options,
    solution: Solution,
    lam_max: float,
    selection: CVScores | None,
    notes: list[str],
    weight_column: str | None,
) -> FitRecord:
    """Collect the outcome of a fit."""
    sample = prepared.sample
    estimator = prepared.estimator
    grouping = prepared.grouping
    effects = Effects.for_prediction(prepared, solution.beta, estimator.method == "pooled")
    converged = solution.converged(options.tol)
    notes = [*_findings(prepared, solution, effects), *notes]
    if not converged:
        notes.insert(0, warn_unconverged(solution, "The fit"))
    if options.method == "reweighted":
        notes.append(
            "Reweighting is the paper's approximation, not the maximin estimator: its objective is "
            f"{solution.gap:.4g} short of the optimum that method='exact' reaches."
        )
    names = [str(name) for name in prepared.labels.names if name is not None]
    described = (" x ".join(names) or "labels") if grouping.rule is None else type(grouping.rule).__name__
    weights = sample.quadratics.share
    if len(solution.weights) == len(prepared.active_labels):
        weights = np.zeros(len(weights))
        weights[~sample.set_aside] = solution.weights
    notes += _on_set_aside(prepared)
    return FitRecord(
        design=prepared.source.design,
        nobs=prepared.source.observations,
        labels=prepared.labels,
        grouping=described,
        overlaps=grouping.overlaps,
        center=sample.center,
        constant=prepared.constant,
        weight_column=weight_column,
        counts=sample.groups.counts,
        mean_square=sample.mean_square,
        family=sample.family,
        offset=prepared.source.offset,
        worst_share=estimator.worst_share,
        variance=sample.variance,
        method=options.method,
        criterion=options.criterion,
        penalty=options.penalty,
        q=options.q,
        maximal=estimator.lam == "max",
        lam=float(
            solution.lam if isinstance(estimator.lam, str) or estimator.kappa is not None else estimator.lam
        ),
        kappa=estimator.kappa,
        zeta=estimator.zeta,
        cov_type=options.cov_type,
        selection=selection,
        effects=effects,
        weights=weights,
        lam_max=lam_max if options.penalty or solution.vanishes else None,
        vanishes=solution.vanishes,
        converged=converged,
        gap=float(solution.gap),
        notes=tuple(notes),
        absorbed_levels=prepared.source.absorbed_levels,
        absorbed_homes=prepared.source.absorbed_homes,
        dropped_groups=prepared.source.dropped_groups,
    )
