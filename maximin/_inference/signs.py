"""Groups whose own slope clearly has the opposite sign to the reported coefficient.

The maximin guarantee is about the whole prediction. A strong predictor can carry a coefficient that
is wrong in some group, so the reader is told of one.
"""

import numpy as np
from scipy import special

from .._common import Array, counted, listing
from .._fitting.preparation import PreparedFit
from .._fitting.record import FitRecord
from .._sources.base import MemorySource
from .errors import cautious_errors
from .heterogeneity import LEVEL
from .local_model import LocalModel, too_large

#: Errors from moments assume rows of one variance, so they are enlarged by this factor.
_FROM_MOMENTS = 1.25
#: The check is skipped where the groups times the cubed columns exceed this.
_MOST_WORK = 2e9
_MOST_NOTES = 3


def _errors(model: LocalModel, independent: bool) -> tuple[Array, Array] | None:
    """The groups' standard errors and their degrees of freedom, if they can be had from memory."""
    if model.has_rows and isinstance(model.prepared.source, MemorySource):
        errors = cautious_errors(model)
        return errors.standard_errors(), errors.df
    if not independent:
        return None
    own = model.own
    variances = np.diagonal(own.inverses, axis1=1, axis2=2) * (own.variances / own.mass)[:, None]
    return _FROM_MOMENTS * np.sqrt(variances), own.df


def can_check_signs(record: FitRecord, prepared: PreparedFit) -> bool:
    """Whether there is anything to check, at little cost."""
    groups = len(record.labels)
    size = record.design.names.count
    several = groups > 1 and not record.overlaps and bool(record.effects.beta.any())
    return several and groups * size**3 <= _MOST_WORK and not too_large(prepared)


def opposed_signs(model: LocalModel, record: FitRecord) -> list[str]:
    """A sentence for each such coefficient. The level holds over all groups and columns together."""
    own = model.own
    signs = np.sign(record.effects.beta[model.columns])
    compared = own.determined & (signs != 0)
    if not (compared & (own.slopes * signs < 0)).any() or not (
        found := _errors(model, record.cov_type == "robust")
    ):
        return []
    errors, df = found
    limit = -special.stdtrit(np.maximum(df, 1), LEVEL / compared.sum())[:, None]
    opposed = compared & (own.slopes * signs + limit * errors < 0) & (df > 0)[:, None]
    names = record.design.names
    notes = []
    for place in np.flatnonzero(opposed.any(axis=0))[:_MOST_NOTES]:
        column = model.columns[place]
        groups = np.flatnonzero(opposed[:, place])
        groups = groups[np.argsort(own.slopes[groups, place] * signs[place])]
        notes.append(
            f"The coefficient of {names.of(np.array([column]))[0]} is {record.effects.beta[column]:.4g}, "
            "but the own slope "
            f"clearly has the opposite sign in the group {listing(record.labels[groups], 3)} (as far as "
            f"{own.slopes[groups[0], place]:.4g})."
        )
    if (more := int(opposed.any(axis=0).sum()) - len(notes)) > 0:
        notes.append(f"The same holds for {counted(more, 'other column')}; see group_params.")
    if not notes:
        return []
    advice = (
        "Maximin guards the whole prediction, not each coefficient. To ask whether one effect holds in every "
        "group, keep it in the formula and move the other terms to controls=."
    )
    return [" ".join([*notes, advice])]
