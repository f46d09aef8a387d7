"""The saved form of a fit's results. Every key written here is part of the file format."""

import os
from dataclasses import asdict, replace
from functools import partial

import pandas as pd

from .._families import FAMILIES, Family, Huber
from .._fitting.cv_scores import CVScores
from .._fitting.preparation import PreparedFit
from .._fitting.record import Effects, FitRecord
from .._groups.rules import Grouping
from .._groups.status import DroppedGroups
from .._inference.analysis import Analysis, Answers
from .._inference.heterogeneity import SlopeTests
from .._inference.summary_scope import SummaryScope
from .._matrices.predictor import LinearPredictor
from .._methods.estimator import Estimator
from .._moments.gram import GramMoments
from .._regressions.posterior import ExtraNoise
from .._solvers.penalty import Penalty
from .._sources.base import Source
from .._standard_errors.exact_tests import ExactTests
from .._standard_errors.group_slopes import GroupSlopes
from .._standard_errors.own_slopes import OwnSlopes
from .._standard_errors.reliability import OverallMean, Reliability
from .._standard_errors.uncertainty import PerturbedFits, PooledCovariance
from . import archive
from .consistency import check_answers, check_record, require_shapes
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
_TESTS = {
    "pvalue": "pvalue",
    "noise_pvalue": "noise_pvalue",
    "spread_bound": "spread_bound",
    "slope_pvalues": "slope_pvalues",
    "slope_sds": "slope_spreads",
    "columns": "columns",
    "single_slope_pvalue": "single_slope_pvalue",
}
_GROUP_SLOPES = (
    "columns",
    "estimates",
    "errors",
    "df",
    "reasons",
    "dependent",
    "floored_errors",
    "skewness",
    "sandwich_errors",
    "notes",
)
_EXACT_TESTS = ("groups", "signs", "slopes", "log_pvalues")
_SCOPE = ("own_slopes", "draws", "has_pooled")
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
    "offset": "offset",
    "worst_share": "worst_share",
    "absorbed_homes": "absorbed_parents",
    "spoilt": "known_wrong",
}


def _store_effects(effects: Effects) -> Fields:
    return {
        "slopes": effects.beta,
        "means": effects.means,
        "intercepts": effects.intercepts,
        "explained": effects.explained,
        "control_slopes": effects.control_slopes,
        "absorbed": list(effects.absorbed),
    }


def _restore_effects(stored: Fields) -> Effects:
    return Effects(
        stored["slopes"],
        stored["means"],
        stored["intercepts"],
        stored["explained"],
        stored["control_slopes"],
        stored["absorbed"],
    )


def _store_direction(direction: LinearPredictor) -> Fields:
    return {
        "slopes": direction.beta,
        "intercepts": direction.intercepts,
        "control_slopes": direction.control_slopes,
        "absorbed": list(direction.absorbed),
    }


def _restore_direction(stored: Fields) -> LinearPredictor:
    return LinearPredictor(
        stored["slopes"], stored["intercepts"], stored["control_slopes"], stored["absorbed"]
    )


def _store_refitting(prepared: PreparedFit | None) -> Fields | None:
    if prepared is None or prepared.grouping.overlaps or prepared.estimator.target is not None:
        return None
    moments = prepared.sample.groups
    estimator = prepared.estimator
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
        "seed": estimator.seed,
        "nested_levels": prepared.sample.nested_levels,
        "noise": {"factor": estimator.noise.factor, "common": estimator.noise.common},
    }


def _restore_refitting(stored: Fields, record: FitRecord) -> PreparedFit:
    size = record.design.names.count
    moments = restore_moments(stored["moments"], len(record.labels), record.design.names)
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
        seed=stored["seed"],
        worst_share=record.worst_share,
        noise=ExtraNoise(stored["noise"]["factor"], stored["noise"]["common"]),
    )
    sample = replace(source.sample(Grouping(), record.center), nested_levels=stored["nested_levels"])
    return PreparedFit(source, Grouping(), sample, estimator)


def _store_scores(scores: CVScores) -> Fields:
    table = {name: column.to_numpy() for name, column in scores.table.items()}
    return {"table": table, "scheme": scores.scheme, "splits": scores.splits, "rounding": scores.rounding}


def _restore_scores(stored: Fields) -> CVScores:
    return CVScores(pd.DataFrame(stored["table"]), stored["scheme"], stored["splits"], stored["rounding"])


def _store_draws(draws: PerturbedFits) -> Fields:
    equal = (
        None
        if draws.if_equal is None
        else {"shift": draws.if_equal[0], **_store_covariance(draws.if_equal[1])}
    )
    return {
        "deviations": draws.deviations,
        "freedom": draws.df,
        "posterior": draws.posterior,
        "if_equal": equal,
    }


def _restore_draws(stored: Fields) -> PerturbedFits:
    equal = if_present(lambda found: (found["shift"], _restore_covariance(found)), stored["if_equal"])
    return PerturbedFits(stored["deviations"], stored["freedom"], stored["posterior"], equal)


def _store_covariance(covariance: PooledCovariance) -> Fields:
    reliability = if_present(lambda found: [found.bias, found.df], covariance.reliability)
    mean = if_present(asdict, covariance.reliability and covariance.reliability.mean)
    return {"matrix": covariance.matrix, "freedom": covariance.df, "reliability": reliability, "mean": mean}


def _restore_covariance(stored: Fields) -> PooledCovariance:
    mean = if_present(lambda found: OverallMean(**found), stored.get("mean"))
    reliability = if_present(lambda found: Reliability(found[0], found[1], mean), stored.get("reliability"))
    return PooledCovariance(stored["matrix"], stored["freedom"], reliability)


def _store_family(family: Family) -> Fields:
    return {"name": family.name, "threshold": getattr(family, "threshold", None)}


def _restore_family(stored: Fields) -> Family | None:
    return Huber(stored["threshold"]) if stored["name"] == "huber" else FAMILIES[stored["name"]]()


def _store_own(own: OwnSlopes) -> Fields:
    return {"columns": own.columns, "slopes": own.values, "errors": own.errors, "freedom": own.df}


def _restore_own(stored: Fields) -> OwnSlopes:
    return OwnSlopes(stored["columns"], stored["slopes"], stored["errors"], stored["freedom"])


def _store_group_slopes(slopes: GroupSlopes) -> Fields:
    exact = if_present(lambda tests: {key: getattr(tests, key) for key in _EXACT_TESTS}, slopes.exact)
    return {key: getattr(slopes, key) for key in _GROUP_SLOPES} | {"exact": exact}


def _restore_group_slopes(stored: Fields) -> GroupSlopes:
    exact = if_present(lambda tests: ExactTests(*(tests[key] for key in _EXACT_TESTS)), stored["exact"])
    return GroupSlopes(**{key: stored[key] for key in _GROUP_SLOPES}, exact=exact)


def _store_tests(tests: SlopeTests) -> Fields:
    return {key: getattr(tests, field) for key, field in _TESTS.items()}


def _restore_tests(stored: Fields) -> SlopeTests:
    return SlopeTests(**{field: stored[key] for key, field in _TESTS.items() if key in stored})


def save(
    path: str | os.PathLike[str], record: FitRecord, answers: Answers, prepared: PreparedFit | None
) -> None:
    """Write results. Of the `prepared` fit, only small moments and the estimator are kept."""
    contents = {key: getattr(record, field) for key, field in _PLAIN.items()} | {
        "design": store_design(record.design),
        "labels": store_labels(record.labels),
        "maximin": _store_effects(record.effects),
        "pooled": if_present(_store_effects, answers.pooled),
        "cv": if_present(_store_scores, record.selection),
        "draws": if_present(_store_draws, answers.draws),
        "own": if_present(_store_own, answers.own),
        "tests": if_present(_store_tests, answers.tests),
        "spans": answers.spans,
        "family": if_present(_store_family, record.family),
        "group_slopes": if_present(_store_group_slopes, answers.group_slopes),
        "slopes_about_means": if_present(_store_group_slopes, answers.slopes_about_means),
        "summary_scope": {key: getattr(answers.scope, key) for key in _SCOPE},
        "refusals": answers.refusals,
        "dropped_groups": {
            "labels": store_labels(record.dropped_groups.labels),
            "reasons": record.dropped_groups.reasons,
        },
        "pooled_covariance": if_present(_store_covariance, answers.pooled_covariance),
        "absorbed_levels": list(map(store_labels, record.absorbed_levels)),
        "open_direction": if_present(_store_direction, answers.null_direction),
        "refitting": _store_refitting(prepared),
    }
    archive.write(path, "results", contents)


def restore(contents: Fields, variables: Fields) -> Analysis:
    """Rebuild results from a file's contents."""
    record = FitRecord(
        design=restore_design(contents["design"], variables),
        labels=restore_labels(contents["labels"]),
        effects=_restore_effects(contents["maximin"]),
        family=if_present(_restore_family, contents["family"]),
        absorbed_levels=list(map(restore_labels, contents["absorbed_levels"])),
        dropped_groups=DroppedGroups(
            restore_labels(contents["dropped_groups"]["labels"]), contents["dropped_groups"]["reasons"]
        ),
        selection=if_present(_restore_scores, contents["cv"]),
        **{field: contents[key] for key, field in _PLAIN.items()},
    )
    check_record(record)
    answers = Answers(
        pooled=if_present(_restore_effects, contents["pooled"]),
        draws=if_present(_restore_draws, contents["draws"]),
        own=if_present(_restore_own, contents["own"]),
        tests=if_present(_restore_tests, contents["tests"]),
        null_direction=if_present(_restore_direction, contents["open_direction"]),
        spans=contents["spans"],
        group_slopes=if_present(_restore_group_slopes, contents["group_slopes"]),
        slopes_about_means=if_present(_restore_group_slopes, contents["slopes_about_means"]),
        scope=SummaryScope(**{key: contents["summary_scope"][key] for key in _SCOPE}),
        pooled_covariance=if_present(_restore_covariance, contents["pooled_covariance"]),
        refusals=dict(contents.get("refusals", {})),
    )
    check_answers(answers, record)
    return Analysis(
        record, if_present(partial(_restore_refitting, record=record), contents["refitting"]), None, answers
    )
