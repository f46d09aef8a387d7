"""Maximin against the pooled fit, on groups that neither has seen."""

import numpy as np
import pandas as pd

from .._common import listing
from .._fitting.preparation import PreparedFit
from .._fitting.progress import progress_bar
from .._fitting.splits import leaving_out
from .._linalg import one_thread
from .._solvers.certificate import Solution
from .._solvers.groupwise import GroupError

#: A difference below this share of the response's variance is called small.
SMALL = 0.01


def leave_one_group_out(prepared: PreparedFit, solution: Solution) -> tuple[pd.DataFrame, str]:
    """Each group's explained variance under fits without it, and a verdict on the worst group."""
    if prepared.grouping.overlaps:
        raise ValueError(
            "Overlapping groups share rows, so none can be left out. Use RandomGroups without size."
        )
    sample, labels, scores = prepared.sample, prepared.labels, []
    estimators, starts = (prepared.estimator, prepared.estimator.pooled), [solution, solution]
    with progress_bar(len(labels), "Leaving out groups", None) as bar, one_thread:
        for g, (train, test) in enumerate(leaving_out(sample)):
            try:
                starts = [
                    estimator.fit(train, start) for estimator, start in zip(estimators, starts, strict=True)
                ]
            except GroupError as error:
                others = f"the group {listing(labels.delete(g)[error.groups])}"
                raise ValueError(f"Without {listing(labels[[g]])}: {error.message.format(others)}") from None
            scores.append([train.score(start.beta, test)[0] for start in starts])
            bar.update()
    ours, pooled = np.array(scores).T
    variance = sample.variance or 1.0
    table = pd.DataFrame(
        {"nobs": sample.groups.counts, "explained_variance": ours, "pooled_explained_variance": pooled},
        labels.copy(),
    )
    worst, worst_pooled = ours.min() / variance, pooled.min() / variance
    finding = "does not help"
    if worst > worst_pooled + SMALL:
        finding = "helps"
    elif worst < worst_pooled - SMALL:
        finding = "hurts"
    caveat = ", but that is still worse than predicting no effect" if finding == "helps" and worst < 0 else ""
    return table, (
        f"On unseen groups maximin {finding}: in the worst one it explains {worst:.3f} of the response's "
        f"variance, against {worst_pooled:.3f} for the pooled fit"
        f"{caveat}."
    )
