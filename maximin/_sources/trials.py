"""A binomial response that is given as counts of successes and failures.

Each row becomes one for its successes and one for its failures, which stand for so many observations.
"""

from dataclasses import replace

import numpy as np

from .._common import Array, counted
from .._matrices.observations import Observations

#: The note on shares in few rows, which a verdict repeats.
NOTE_ON_SHARES = (
    "Each row of shares counts as one observation, whatever its weight. If the weights are numbers of "
    "independent trials, write the response as cbind(yes, no), which counts each trial."
)


def notes_on_rows_without_trials(count: int) -> list[str]:
    """The note on so many of them, if there are any."""
    return [f"Dropped {counted(count, 'row')} without trials."] if count else []


def by_outcome(data: Observations, keep: Array, name: str) -> tuple[Observations, Array, list[str]]:
    """Rows with one outcome each, their positions in the table, and notes. One column is left as it is."""
    counts = data.response
    if counts.ndim == 1:
        return data, keep, []
    if (odd := (counts < 0) | (np.abs(counts - counts.round()) > 1e-6)).any():
        raise ValueError(
            f"The response {name!r} must hold counts of successes and of failures, but it has the value "
            f"{counts[odd][0]:g}. If its second column is the number of trials, subtract the first from it; "
            "give shares with weights= instead."
        )
    counts = counts.round()
    if not counts.any():
        raise ValueError(f"The response {name!r} has no trials. Check its two columns.")
    rows, failed = np.nonzero(counts)
    frequency = counts[rows, failed]
    expanded = data.subset(rows)
    weights = frequency * expanded.weights_at(np.arange(len(rows)))
    used = len(np.unique(rows))
    notes = [f"The observations are the {int(frequency.sum()):,} trials in {counted(used, 'row')}."]
    notes += notes_on_rows_without_trials(len(counts) - used)
    expanded = replace(expanded, response=1.0 - failed, weights=weights, frequency=frequency)
    return expanded, np.flatnonzero(keep)[rows], notes
