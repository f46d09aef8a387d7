"""The saved form of a fit's results. Every key written here is part of the file format."""

import os
from dataclasses import dataclass
from functools import partial

import pandas as pd

from .._fitting.preparation import PreparedFit
from .._fitting.record import Effects, FitRecord
from .._fitting.selection import CVScores
from .._groups.rules import Grouping
from .._inference.intervals import PerturbedFits
from .._moments.gram import GramMoments
from .._solvers.estimator import Estimator
from .._solvers.penalty import Penalty
from .._sources.base import Source
from . import archive
from .consistency import check_effects, check_record, require, require_shapes
from .parts import (
    Fields,
    if_present,
    restore_design,
    restore_labels,
    restore_moments,
    store_design,
    store_labels,
    store_moments,
)

_MOST_MOMENTS = 10**6
#: The keys of plain values, and the fields of `FitRecord` that they fill.
_PLAIN = {
    "nobs": "nobs",
    "grouping": "grouping",
    "overlaps": "overlaps",
    "center": "center",
    "constant": "constant",
    "weight_column": "weight_column",
    "group_nobs": "counts",
    "group_mean_square": "mean_square",
    "response_variance": "variance",
    "method": "method",
    "criterion": "criterion",
    "penalty": "penalty",
    "q": "q",
    "maximal_penalty": "maximal",
    "lam": "lam",
    "kappa": "kappa",
    "zeta": "zeta",
    "cov_type": "cov_type",
    "group_weights": "weights",
    "lam_max": "lam_max",
    "vanishes": "vanishes",
    "converged": "converged",
    "duality_gap": "gap",
    "notes": "notes",
}


@dataclass(frozen=True)
class SavedFit:
    """What a file holds. Of the `prepared` fit, only small moments and the estimator are kept."""

    record: FitRecord
    pooled: Effects | None
    draws: PerturbedFits | None
    prepared: PreparedFit | None


def _store_effects(effects: Effects) -> Fields:
    return {
        "slopes": effects.beta,
        "means": effects.means,
        "intercepts": effects.intercepts,
        "explained": effects.explained,
    }


def _restore_effects(stored: Fields) -> Effects:
    return Effects(stored["slopes"], stored["means"], stored["intercepts"], stored["explained"])


def _store_refitting(prepared: PreparedFit | None) -> Fields | None:
    if prepared is None or prepared.grouping.overlaps or prepared.estimator.target is not None:
        return None
    moments, estimator = prepared.sample.groups, prepared.estimator
    # The moments of two rows would give those rows away.
    if (
        not isinstance(moments, GramMoments)
        or moments.scatter.size > _MOST_MOMENTS
        or moments.counts.min() < 5
    ):
        return None
    return {
        "moments": store_moments(moments),
        "inverse_scale": estimator.penalty.inverse_scale,
        "unpenalised": estimator.penalty.free,
        "rescale": estimator.rescale,
        "tol": estimator.tol,
    }


def _restore_refitting(stored: Fields, record: FitRecord) -> PreparedFit:
    size = record.design.names.count
    moments = restore_moments(stored["moments"], len(record.labels), size)
    require_shapes("the penalty's scales", (size,), stored["inverse_scale"])
    source = Source.of_moments(record.design, record.labels, moments, [])
    estimator = Estimator(
        Penalty(record.q or 2.0, stored["inverse_scale"], stored["unpenalised"]),
        lam="max" if record.maximal else record.lam,
        kappa=record.kappa,
        method=record.method,
        criterion=record.criterion,
        zeta=record.zeta,
        rescale=stored["rescale"],
        tol=stored["tol"],
    )
    return PreparedFit(source, Grouping(), source.sample(Grouping(), record.center), estimator)


def _store_scores(scores: CVScores) -> Fields:
    table = {name: column.to_numpy() for name, column in scores.table.items()}
    return {"table": table, "scheme": scores.scheme, "splits": scores.splits}


def _restore_scores(stored: Fields) -> CVScores:
    return CVScores(pd.DataFrame(stored["table"]), stored["scheme"], stored["splits"])


def _store_draws(draws: PerturbedFits) -> Fields:
    return {"deviations": draws.deviations, "freedom": draws.freedom}


def _restore_draws(stored: Fields) -> PerturbedFits:
    return PerturbedFits(stored["deviations"], stored["freedom"])


def save(path: str | os.PathLike[str], saved: SavedFit) -> None:
    """Write results."""
    record = saved.record
    contents = {key: getattr(record, field) for key, field in _PLAIN.items()} | {
        "design": store_design(record.design),
        "labels": store_labels(record.labels),
        "maximin": _store_effects(record.effects),
        "pooled": if_present(_store_effects, saved.pooled),
        "cv": if_present(_store_scores, record.selection),
        "draws": if_present(_store_draws, saved.draws),
        "refitting": _store_refitting(saved.prepared),
    }
    archive.write(path, "results", contents)


def restore(contents: Fields, variables: Fields) -> SavedFit:
    """Rebuild results from a file's contents."""
    record = FitRecord(
        design=restore_design(contents["design"], variables),
        labels=restore_labels(contents["labels"]),
        effects=_restore_effects(contents["maximin"]),
        selection=if_present(_restore_scores, contents["cv"]),
        **{field: contents[key] for key, field in _PLAIN.items()},
    )
    check_record(record)
    saved = SavedFit(
        record,
        if_present(_restore_effects, contents["pooled"]),
        if_present(_restore_draws, contents["draws"]),
        if_present(partial(_restore_refitting, record=record), contents["refitting"]),
    )
    if saved.pooled is not None:
        check_effects(saved.pooled, record)
    if saved.draws is not None:
        require(saved.draws.deviations.shape[1:] == record.effects.beta.shape, "the intervals' draws")
    return saved
