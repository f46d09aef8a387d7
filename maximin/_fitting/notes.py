"""The notes that follow from a fit's solution alone."""

import numpy as np
from scipy import optimize

from .._common import Array, counted, listing, the_groups, warn
from .._formula.formula import FormulaDesign
from .._groups.status import Reason
from .._linalg import inverse_root
from .._moments.family_cells import FamilyCells
from .._moments.gram import GramQuadratics
from .._regressions.stacked import GroupRegressions
from .._regressions.working import WorkingRegressions
from .._solvers.certificate import Solution
from .._solvers.losses import binding
from .._sources.absorbed import AbsorbedSource
from .preparation import PreparedFit
from .record import Effects, FitRecord

#: The chance of a vanishing effect from which a shrunk fit mentions it.
_WORTH_TELLING = 0.05
#: With so many columns, no note could name enough groups for a choice among them to matter.
_MOST_OPPOSED = 50
#: A smaller z statistic is rounding error.
_ZERO_STATISTIC = 1e-8
#: With fewer observations for each group or level, a binomial fit's bias is worth a note.
_FEW_FOR_A_LEVEL = 30
#: How that note ends.
BIASED = (
    "Estimating so many effects biases binomial coefficients away from zero, and no interval or test here "
    "allows for that."
)
#: How every note on a vanishing estimate begins.
VANISHES = "The maximin effect vanishes"
#: How that note names a group that makes the estimate zero whatever the other groups' data.
_NOTHING_TO_EXPLAIN = "the predictors have nothing to explain"
#: What a vanishing estimate does not show.
_MAY_BE_NOISE = "Noise alone can do that, so it does not show that the true effects conflict"
NO_EVIDENCE = f"{_MAY_BE_NOISE}; replicability() tests that."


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
    if isinstance(sample.groups, FamilyCells):  # the deviance's gradient allows for offsets and controls
        groups = WorkingRegressions(sample, sample.groups.null.point, columns).groups
    else:
        groups = GroupRegressions.of(sample, columns)
    cross = groups.cross
    variances = np.diagonal(groups.grams, axis1=1, axis2=2) * groups.mean_square[:, None]
    z = np.sqrt(sample.groups.counts * ((cross * inverse_root(variances)) ** 2).sum(axis=1))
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
    return deciding[:0] if mixture is None else np.argsort(-mixture * z)[: np.count_nonzero(mixture > 1e-9)]


def _note_on_vanishing(prepared: PreparedFit, deciding: Array) -> str:
    labels = prepared.active_labels
    estimator = prepared.estimator
    opening = f"{VANISHES} (is zero): no coefficients help all groups in this sample."
    caveat = NO_EVIDENCE if prepared.source.has_rows else f"{_MAY_BE_NOISE}."
    if estimator.worst_share is not None:
        return (
            f"{VANISHES}: in this sample no coefficients do better than zero on average in "
            f"their worst {100 * estimator.worst_share:.3g}% of the groups. {caveat}"
        )
    if estimator.method == "shrunk":
        opening = f"{VANISHES} in every draw from the posterior of the groups' slopes."
    if (constant := _notes_on_constant_groups(prepared)) or estimator.method == "shrunk":
        return " ".join([opening, *constant])
    if len(opposed := _most_opposed(prepared, deciding)) > 1:
        opening += f" The estimates of {the_groups(labels[opposed])} pull against each other."
    return f"{opening} {caveat}"


def _notes_on_constant_groups(prepared: PreparedFit) -> list[str]:
    labels = prepared.active_labels
    reasons = prepared.sample.reasons[~prepared.sample.set_aside]
    notes = []
    if len(groups := labels[reasons == Reason.CONSTANT_RESPONSE]):
        notes.append(
            f"In {the_groups(groups)} {_NOTHING_TO_EXPLAIN}, as the response does "
            f"not vary there{', apart from the other terms' * prepared.source.partialled}. Drop such a group."
        )
    if len(groups := labels[reasons == Reason.UNDETERMINED]):
        ones = "controls='1'" if isinstance(prepared.source.design, FormulaDesign) else "a control of ones"
        notes.append(
            f"In {the_groups(groups, 3)} {_NOTHING_TO_EXPLAIN}, as they do not "
            f"vary. To set such groups aside, pass {ones}."
        )
    return notes


def names_constant_group(record: FitRecord) -> bool:
    """Whether a group whose response or predictors are constant holds the estimate at zero, or near it."""
    return any(_NOTHING_TO_EXPLAIN in note for note in record.notes)


def notes_on_solution(prepared: PreparedFit, solution: Solution, effects: Effects) -> list[str]:
    """Sentences on a vanishing effect, a tie, separation, or a worst group that only has little variance."""
    labels = prepared.active_labels
    quadratics = prepared.sample.active.quadratics
    estimator = prepared.estimator
    deciding = np.argsort(-solution.weights)
    if len(deciding) == len(labels):
        deciding = deciding[binding(solution.weights, quadratics.mean_square)[deciding]]
    if solution.vanishes:
        return [_note_on_vanishing(prepared, deciding)]
    notes = _notes_on_constant_groups(prepared) if estimator.method == "shrunk" else []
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
    if solution.separating is not None and len(solution.separating):
        notes.append(
            f"The worst groups say little about {prepared.source.design.names.listing(solution.separating)}: "
            "the rows that could tell are predicted almost perfectly there (separation). Do not read much "
            "into the size of such a coefficient. Merge rare levels, or use penalty='ridge'."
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
        if prepared.sample.reasons[~prepared.sample.set_aside][least] == Reason.CONSTANT_RESPONSE:
            return notes + _notes_on_constant_groups(prepared)
        what, remedy = (
            ("variance", " or a log response") if prepared.sample.family is None else ("null deviance", "")
        )
        notes.append(
            f"The worst group, {listing(labels[[least]])}, has the least {what} ({ratio:.2g} of the "
            f"average), and so little to explain. If groups differ in scale, try criterion='r2'{remedy}."
        )
    return notes


def notes_on_bias(prepared: PreparedFit) -> list[str]:
    """A sentence if a binomial fit has so many intercepts or absorbed effects that its slopes are biased."""
    source, family = prepared.source, prepared.sample.family
    if family is None or family.name != "binomial":
        return []
    groups = prepared.sample.active.groups
    # A row that holds a share stands for as many trials as its weight.
    trials = 1.0 if source.binary_response else max(groups.weight_sum.sum() / groups.counts.sum(), 1.0)
    each = trials * groups.counts.mean() if len(groups.counts) > 1 else np.inf
    subject = f"The groups average only {each:.3g} observations"
    if isinstance(source, AbsorbedSource) and source.factors.adds_to_groups:
        for_a_level = trials * source.observations / max(map(len, source.absorbed_levels))
        if for_a_level <= each:
            each = for_a_level
            subject = f"An absorbed factor has only {each:.3g} observations for each level"
    if each >= _FEW_FOR_A_LEVEL:
        return []
    if source.binary_response and round(groups.weight_sum.sum()) > groups.counts.sum():
        subject += ", unless the weights are counts, which cbind() takes"
    return [f"{subject}. {BIASED}"]


def notes_on_set_aside(prepared: PreparedFit) -> list[str]:
    """A sentence on the groups that are set aside, for each reason."""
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
