"""The paper's bounds on how far a fit falls short of the best worst case, with plug-in unknowns."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from .._common import Array, listing
from .._fitting.preparation import PreparedFit
from .._groups.ranges import RowLayout
from .._groups.rules import Grouping
from .._linalg import DENSE_SIDE, one_thread
from .._matrices.observations import Observations
from .._methods.estimator import Estimator, identified
from .._moments.gram import Centring, centring_of
from .._regressions.groupwise import own_fits
from .._solvers.penalty import Penalty
from .._standard_errors.dependence import grouped_rows, row_blocks
from .._standard_errors.local_model import too_large

_COLUMNS = ["shortfall", "level", "vacuous", "coefficient_error", "D", "kappa", "sigma", "noise"]


@dataclass(frozen=True)
class _PlugIns:
    """The plug-in estimates, for columns rescaled to lie in [-1, 1]."""

    columns: int
    groups: int
    rows: int
    deviation: float
    kappa: float
    sigmas: Array
    #: Each group's largest standard deviation of X'e / n over the columns.
    noise_spreads: Array
    attainable: float
    given_up: float
    least_eigenvalue: float

    def lemma(self, alpha: float) -> float:
        """Lemma 1's bound on D."""
        return float(np.sqrt(2 * np.log(2 * self.columns**2 * self.groups / alpha) / self.rows))

    def estimated_noise(self, alpha: float) -> float:
        """max |X_g'e_g| / n_g at level alpha, by the normal approximation."""
        return float(-special.ndtri(alpha / (2 * self.columns * self.groups)) * self.noise_spreads.max())

    def gaussian_noise(self, alpha: float) -> float:
        """The corollaries' bound on the same."""
        logarithm = np.log(2 * self.columns * self.groups / (np.sqrt(2 * np.pi) * alpha))
        return float(self.sigmas.max() * np.sqrt(2 * max(logarithm, 0.0) / self.rows))

    def row(self, deviation: float, noise: float, level: float) -> list[float | bool]:
        """A row of the table."""
        shortfall = 6 * deviation * self.kappa**2 + 4 * noise * self.kappa + self.given_up
        error = np.sqrt(shortfall / self.least_eigenvalue) if self.least_eigenvalue > 0 else np.inf
        return [
            shortfall,
            level,
            shortfall >= self.attainable,
            error,
            deviation,
            self.kappa,
            self.sigmas.max(),
            noise,
        ]


def _largest_values(grouping: Grouping, centring: Centring, data: Observations, layout: RowLayout) -> Array:
    """The largest size of each centred column."""
    largest = np.zeros(data.rows.shape[1])
    for block in row_blocks(grouped_rows(grouping, data, layout)):
        largest = np.maximum(
            largest, np.abs(centring.applied(data, block.rows, block.group)[:, :-1]).max(axis=0)
        )
    return largest


def _larger(first: Array, second: Array) -> Array:
    return np.maximum(first, second)


def _contradictions(prepared: PreparedFit, grams: Array, pooled: Array, sigmas: Array) -> list[str]:
    """Sentences on the assumptions that the data speak against."""
    notes = []
    rows = prepared.sample.active.groups.counts
    spread = np.sqrt(np.outer(pooled.diagonal(), pooled.diagonal()))
    differences = np.abs(grams - pooled) / spread
    # Twice the normal-theory limit leaves room for heavy tails.
    limit = (
        -2
        * special.ndtri(0.005 / differences.size)
        * np.sqrt((1 + (pooled / spread) ** 2) / rows[:, None, None])
    )
    if (differing := (differences > np.maximum(limit, 0.1)).any(axis=(1, 2))).any():
        notes.append(
            "The data contradict the assumption of one Gram matrix for all groups: those of "
            f"{listing(prepared.active_labels[differing])} differ from the pooled one by more than chance, "
            f"by up to {differences[differing].max():.0%} of an entry's scale."
        )
    ratio = sigmas.max() / max(sigmas.min(), 1e-300)
    if sigmas.max() > 0 and np.log(ratio) > max(
        np.log(1.25), -4 * special.ndtri(0.005 / len(rows)) / np.sqrt(2 * rows.min())
    ):
        notes.append(
            "The data contradict the corollary's assumption of one noise level: the residual standard "
            f"deviation runs from {sigmas.min():.3g} to {sigmas.max():.3g}. The largest is used."
        )
    return notes


def _ingredients(prepared: PreparedFit, beta: Array, columns: Array) -> tuple[_PlugIns, list[str]]:
    source = prepared.source
    grouping = prepared.grouping
    centring = centring_of(source.gram_sample(grouping, prepared.sample.center))
    largest = source.gather(partial(_largest_values, grouping, centring), _larger)[columns]
    sample = prepared.sample.active
    quadratics = sample.quadratics
    rows = sample.groups.counts
    count = len(sample.groups.counts)

    effects, ranks = own_fits(sample, columns)
    unexplained = quadratics.mean_square - (effects * quadratics.cross[:, columns]).sum(axis=1)
    sigmas = np.sqrt(unexplained.clip(min=0) * rows / np.maximum(rows - ranks - sample.centred_away, 1))
    grams = np.array([sample.group(g).gram(np.ones(1), columns) for g in range(count)]) / np.outer(
        largest, largest
    )
    pooled = quadratics.gram(quadratics.share, columns)
    scaled = pooled / np.outer(largest, largest)
    best = Estimator(Penalty.none(len(beta), columns)).fit(sample).beta
    attainable, attained = (float(sample.score(b, sample.groups).min()) for b in (best, beta))
    ingredients = _PlugIns(
        columns=len(columns),
        groups=count,
        rows=int(rows.min()),
        deviation=float(np.abs(grams - scaled).max()),
        kappa=float((np.abs(np.vstack([effects, best[columns]])) @ largest).max()),
        sigmas=sigmas,
        noise_spreads=sigmas * np.sqrt(np.diagonal(grams, axis1=1, axis2=2).max(axis=1) / rows),
        attainable=attainable,
        given_up=max(attainable - attained, 0.0),
        least_eigenvalue=float(np.linalg.eigvalsh(pooled)[0]),
    )
    return ingredients, _contradictions(prepared, grams, scaled, sigmas)


def paper_bounds(prepared: PreparedFit, beta: Array, alpha: float) -> tuple[pd.DataFrame, list[str]]:
    """The table of the bounds that apply, and sentences on what they are worth."""
    known = prepared.grouping.rule is None
    sample = prepared.sample
    names = pd.Index(["Theorem 2", "Corollary 1"] if known else ["Theorem 3", "Corollary 2"], name="bound")
    columns = prepared.estimator.penalty.live
    if 0 < len(columns) <= sample.active.groups.counts.min() - 2 and not too_large(prepared):
        columns = identified(Penalty.none(len(beta), columns), sample.quadratics)[0].free
    else:
        row = [np.inf, 1 - alpha, True, np.inf, *[np.nan] * 4]
        return pd.DataFrame([row, row], names, _COLUMNS), [
            "The paper's bounds are vacuous here: their unknowns come from each group's own least-squares "
            f"fit, which needs more rows in every group than columns, and from 1 to {DENSE_SIDE:,} columns."
        ]
    with one_thread:
        parts, contradictions = _ingredients(prepared, beta, columns)
    if known:
        first = parts.row(parts.deviation, parts.estimated_noise(alpha), 1 - alpha)
        share = alpha / 2
    else:
        first = parts.row(parts.lemma(alpha / 3), parts.estimated_noise(alpha / 3), 1 - alpha)
        share = alpha / 3
    table = pd.DataFrame(
        [first, parts.row(parts.lemma(share), parts.gaussian_noise(share), 1 - alpha)], names, _COLUMNS
    )
    notes = [
        "The shortfall bounds how far the fit's worst-case explained variance lies below the best "
        f"attainable, about {parts.attainable:.4g}. It is a plug-in estimate: kappa, sigma, D and the noise "
        "term are estimated, for columns rescaled to [-1, 1]."
    ]
    if not known:
        notes.append(
            "These bounds assume that each regime that determines the maximin effect has a group to itself "
            "(the paper's Pareto condition). The shortfall is as stated in the paper, whose proof "
            "establishes only the coefficient error."
        )
    if parts.given_up > 1e-9 * parts.attainable:
        notes.append(
            f"It includes {parts.given_up:.4g} that this fit gives up against the unpenalised exact one."
        )
    if table["vacuous"].any():
        notes.append(
            f"Vacuous: {' and '.join(names[table['vacuous']])}. A shortfall beyond the attainable value "
            "promises no more than predicting zero does."
        )
    return table, notes + contradictions
