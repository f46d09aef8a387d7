"""Maximin against the pooled fit, on groups that neither has seen."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from .._common import Array, NotAvailable, listing, the_groups
from .._compatibility import LEAVING_OUT, require_compatible
from .._fitting.leaving_out import LeftOutFits
from .._fitting.preparation import PreparedFit
from .._fitting.progress import progress_bar
from .._fitting.record import FitRecord
from .._inference.findings import LEVEL
from .._linalg import one_thread, whitening
from .._methods.estimator import identified
from .._methods.separation import SeparationError
from .._methods.share import worst_mean
from .._moments.gram import GramQuadratics
from .._regressions.groupwise import GroupError
from .._regressions.stacked import PRIOR_DF
from .._solvers.certificate import Solution

#: A difference below this share of the response's variance is called small.
SMALL = 0.01
#: A variance below this share of the squared score is rounding error.
_NO_NOISE = 1e-10


@dataclass(frozen=True)
class HeldOutScores:
    """Each group's explained variance under the fits without it: maximin in row 0, pooled in row 1."""

    labels: pd.Index
    counts: Array
    explained: Array
    #: The standard error of each, for independent rows of one variance, and its degrees of freedom.
    errors: Array
    df: Array
    #: The share of the groups whose mean the fit maximises, if it is more than one group.
    share: float | None
    #: For each fit, its slopes without each group, by the group's number among all.
    betas: Sequence[dict[int, Array]]

    def worst(self, fit: int) -> float:
        """A fit's worst score, or its mean over the worst share."""
        return worst_mean(self.explained[fit], self.share)

    def clearly_worse(self, fit: int) -> bool:
        """Whether one fit's worst group lies below the other's by more than noise explains.

        The bound holds for all groups at once. The other fit's worst score is taken as it is, since
        noise makes the least of many scores too low.
        """
        quantiles = -special.stdtrit(self.df, LEVEL / len(self.df))
        return worst_mean(self.explained[fit] + quantiles * self.errors[fit], self.share) < self.worst(
            1 - fit
        )


def _errors(explained: Array, row_variances: Array, df: Array) -> Array:
    """The standard errors of one fit's scores.

    Few rows can lie on a line by chance, and two always do. So where a group shows no noise, its variance
    is moderated towards the others' median.
    """
    exact = row_variances < _NO_NOISE * explained**2
    typical = 0.0 if exact.all() else np.median(row_variances[~exact])
    return np.sqrt(np.where(exact, typical * PRIOR_DF / (df + PRIOR_DF), row_variances) / df)


def held_out_scores(prepared: PreparedFit, solution: Solution) -> HeldOutScores:
    """Refit both estimators without each group, and score them on it."""
    require_compatible({LEAVING_OUT, *prepared.features})
    sample = prepared.sample.active
    labels = prepared.active_labels
    explained, variances = np.zeros((2, 2, len(labels)))
    numbers = np.flatnonzero(~prepared.sample.set_aside).tolist()
    betas: list[dict[int, Array]] = [{}, {}]
    with progress_bar(len(labels), "Leaving out groups", None) as bar, one_thread:
        estimators = (prepared.estimator, prepared.estimator.pooled)
        refits = [LeftOutFits(estimator, sample, [estimator.lam], solution) for estimator in estimators]
        for g in range(len(labels)):
            try:
                found = [next(fits.scores(g)) for fits in refits]
            except GroupError as error:
                others = the_groups(labels.delete(g)[error.groups])
                raise NotAvailable(
                    f"Without {listing(labels[[g]])}: {error.message.format(others)}"
                ) from None
            except SeparationError as error:
                raise SeparationError(f"Without {listing(labels[[g]])}: {error}") from None
            for fit, (beta, scores) in enumerate(found):
                betas[fit][numbers[g]] = beta
                explained[fit, g] = scores.explained[0]
                variances[fit, g] = scores.row_variance[0]
            bar.update()
    df = np.maximum(sample.groups.counts - sample.centred_away - 1, 1)
    return HeldOutScores(
        labels,
        sample.groups.counts,
        explained,
        np.array([_errors(explained[fit], variances[fit], df) for fit in (0, 1)]),
        df,
        prepared.estimator.worst_share,
        betas,
    )


def note_on_lone_columns(prepared: PreparedFit) -> str:
    """A sentence on the groups that alone determine some slope of an unpenalised fit, if there are any."""
    quadratics = prepared.sample.active.quadratics
    columns = identified(prepared.estimator.penalty, quadratics)[0].free
    if not isinstance(quadratics, GramQuadratics) or not len(columns):
        return ""
    whitener = whitening(quadratics.gram(quadratics.share, columns))
    parts = quadratics.grams[:, columns[:, None], columns] * quadratics.share[:, None, None]
    # Only a group whose leverages add up to 1 or more can have one of 1.
    heavy = np.flatnonzero(np.einsum("gij,ij->g", parts, whitener @ whitener.T) > 1 - 1e-9)
    lone = [g for g in heavy if np.linalg.eigvalsh(whitener.T @ parts[g] @ whitener)[-1] > 1 - 1e-11]
    if not lone:
        return ""
    return (
        f" Without {the_groups(prepared.active_labels[lone])} some slope is not determined, as for a "
        "level that no other group has. It is then set to 0, so that group's scores depend on the coding."
    )


def holdout_verdict(scores: HeldOutScores, record: FitRecord, groups_differ: Callable[[], bool]) -> str:
    """One sentence on the worst unseen group. A gain is claimed only if the groups are known to differ."""
    worst, worst_pooled = (scores.worst(fit) / (record.variance or 1.0) for fit in (0, 1))
    where = "one" if scores.share is None else f"{100 * scores.share:.3g}%"
    figures = (
        f"in the worst {where} the explained {record.measure} is {scores.worst(0):z.5g} under maximin and "
        f"{scores.worst(1):z.5g} under the pooled fit, or {worst:z.3f} and {worst_pooled:z.3f} as shares of "
        f"the response's {record.measure}"
    )
    if abs(worst - worst_pooled) <= SMALL:
        return f"On these unseen groups maximin does not help: {figures}."
    if worst < worst_pooled and scores.clearly_worse(0):
        return f"On unseen groups maximin hurts: {figures}."
    if worst > worst_pooled and scores.clearly_worse(1) and groups_differ():
        caveat = ", but that is still worse than predicting no effect" if worst < 0 else ""
        return f"On unseen groups maximin helps: {figures}{caveat}."
    return f"On unseen groups the two fits cannot be told apart: {figures}, a gap that noise can explain."
