"""The standard errors, tests and intervals of one fit. Each is computed once, and saved with the fit."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._common import Array, NotAvailable
from .._compatibility import INTERVALS, PENALTY, POOLED_ERRORS, REPLICABILITY, require_compatible
from .._criteria import CRITERIA
from .._fitting.fit import FinishedFit
from .._fitting.notes import warn_unconverged
from .._fitting.preparation import PreparedFit
from .._fitting.record import Effects, FitRecord
from .._groups.rules import Blocks, Grouping
from .._linalg import one_thread
from .._matrices.predictor import LinearPredictor
from .._methods.separation import SeparationError
from .._regressions.posterior import ExtraNoise
from .._solvers.certificate import Solution
from .._sources.absorbed import AbsorbedSource
from .._sources.base import NeedsRows
from .._standard_errors.dependence import RowDependence
from .._standard_errors.deviance import DevianceModel
from .._standard_errors.extra_noise import extra_noise
from .._standard_errors.group_slopes import GroupSlopes, group_slopes
from .._standard_errors.influence import JOINT_SIDE, NOTE_ON_OVERLAP
from .._standard_errors.least_squares import LeastSquaresModel
from .._standard_errors.local_model import LocalModel
from .._standard_errors.own_slopes import OwnSlopes, own_slopes
from .._standard_errors.pooled import pooled_covariance
from .._standard_errors.uncertainty import PerturbedFits, PooledCovariance, Uncertainty
from .equal_slopes import ScoreTest
from .exact_intervals import ExactIntervals
from .findings import LEVEL
from .heterogeneity import SlopeTests, compare_slopes, why_untestable
from .intervals import perturbed_fits, posterior_effects, shrunk_from_moments, shrunk_from_rows
from .replicability import SlopeEvidence
from .summary_scope import SAVING_SIZE, SummaryScope, problem_size, summary_scope
from .verdict import differ


@dataclass
class Answers:
    """The answers that are known. None marks what has not been computed, or could not be."""

    pooled: Effects | None = None
    draws: PerturbedFits | None = None
    own: OwnSlopes | None = None
    tests: SlopeTests | None = None
    #: The first and last value of `order_by` in each block; empty for other groups.
    spans: list[tuple[Any, Any]] | None = None
    #: The groups' own slopes, with errors that hold in small groups.
    group_slopes: GroupSlopes | None = None
    #: Under `center="pooled"`, the same about the overall means, as the fit has them.
    slopes_about_means: GroupSlopes | None = None
    pooled_covariance: PooledCovariance | None = None
    #: What marks the new rows whose prediction is undetermined; see `Source.null_direction`.
    null_direction: LinearPredictor | None = None
    scope: SummaryScope = field(default_factory=SummaryScope)
    #: Why the data give no such answer, by the name of its field. A loaded fit could not find that out.
    refusals: dict[str, str] = field(default_factory=dict)

    def repeat_refusal(self, answer: str) -> None:
        """Raise the error that asking for an answer has raised before, if any."""
        if answer in self.refusals:
            raise NotAvailable(self.refusals[answer])


def local_model(prepared: PreparedFit, dependence: RowDependence | None) -> LocalModel:
    """The local model that a family calls for."""
    return (LeastSquaresModel if prepared.sample.family is None else DevianceModel)(prepared, dependence)


def measure_noise(dependence: RowDependence, prepared: PreparedFit) -> ExtraNoise:
    """What the shrunk method must know beyond the moments: nothing, if the groups' errors are independent."""
    source = prepared.source
    if dependence.kind == "robust" and not (isinstance(source, AbsorbedSource) and source.shared_rank):
        return ExtraNoise()
    return extra_noise(local_model(prepared, dependence))


class Analysis:
    """Answers questions about a fit. `prepared` and `dependence` are None if it was loaded without them."""

    def __init__(
        self,
        record: FitRecord,
        prepared: PreparedFit | None,
        dependence: RowDependence | None,
        answers: Answers,
    ) -> None:
        self.record = record
        self.prepared = prepared
        self.dependence = dependence
        self.known = answers
        #: The draws that a shrunk fit averaged.
        self._posterior: Array | None = None

    @classmethod
    def of(cls, fit: FinishedFit, dependence: RowDependence) -> "Analysis":
        """The analysis of a fit that has just been made."""
        record = fit.record
        predictors = record.design.names.count - (record.constant is not None)
        if len(dependence.clusters) == 2 and len(record.labels) * (predictors + 3) > JOINT_SIDE:
            record = replace(record, notes=(*record.notes, NOTE_ON_OVERLAP))
        analysis = cls(record, fit.prepared, dependence, Answers())
        analysis._posterior = fit.solution.draws
        return analysis

    def need(self, what: str) -> PreparedFit:
        """The data and the estimator, or an error that says `what` needs them."""
        if self.prepared is None:
            raise NeedsRows(what)
        return self.prepared

    def need_rows(self, what: str) -> tuple[PreparedFit, RowDependence]:
        """As `need`, where moments are not enough."""
        if self.dependence is None or not self.need(what).source.has_rows:
            raise NeedsRows(what)
        return self.need(what), self.dependence

    @property
    def solution(self) -> Solution:
        """The fit, as a start for refits."""
        return Solution(self.record.effects.beta, self.record.weights, self.record.gap, self.record.variance)

    @cached_property
    def model(self) -> LocalModel:
        """The groups' losses, with the rows' parts in them."""
        return local_model(self.need("Each group's own fit"), self.dependence)

    def pooled(self) -> Effects:
        """The pooled fit with the same centring and penalty."""
        if self.known.pooled is None:
            self.known.repeat_refusal("pooled")
            prepared = self.need("The pooled fit")
            estimator = prepared.estimator.pooled
            try:
                solution = estimator.fit(prepared.sample)
            except SeparationError as error:  # a fit that vanishes is finite even so
                self.known.refusals["pooled"] = f"There is no pooled fit. {error}"
                raise SeparationError(self.known.refusals["pooled"]) from None
            if not solution.converged(estimator.tol):
                warn_unconverged(solution, "The pooled fit")
            self.known.pooled = Effects.for_prediction(prepared, solution.beta, pooled=True)
        return self.known.pooled

    def pooled_covariance(self) -> PooledCovariance:
        """The sampling error of the pooled fit."""
        if self.known.pooled_covariance is None:
            self.known.repeat_refusal("pooled_covariance")
            if self.record.penalty and (self.record.lam or self.record.kappa is not None):
                require_compatible({POOLED_ERRORS, PENALTY})
            prepared, dependence = self.need_rows("Computing the pooled fit's standard errors")
            if prepared.grouping.overlaps:  # its pooled fit takes all rows as one group
                whole = Grouping(Blocks(1), 1)
                prepared = replace(
                    prepared, grouping=whole, sample=prepared.source.gram_sample(whole, self.record.center)
                )
                self.known.pooled_covariance = pooled_covariance(local_model(prepared, dependence))
            else:
                self.known.pooled_covariance = pooled_covariance(self.model)
        return self.known.pooled_covariance

    def null_direction(self) -> LinearPredictor | None:
        """A change of the parameters that moves only undetermined predictions, if there is one."""
        prepared = self.prepared
        # A loaded fit has no effects to work it out from.
        if (
            self.known.null_direction is None
            and prepared is not None
            and (prepared.source.has_rows or not self.record.absorbed_levels)
        ):
            self.known.null_direction = prepared.null_direction()
        return self.known.null_direction

    def _measured_slopes(self, center: str) -> GroupSlopes:
        prepared, dependence = self.need_rows("replicability()")
        require_compatible({REPLICABILITY, *prepared.features})
        model = self.model
        if center != self.record.center:
            model = local_model(replace(prepared, sample=replace(model.sample, center=center)), dependence)
        with one_thread:
            return group_slopes(model)

    def group_slopes(self) -> GroupSlopes:
        """The groups' own slopes, with errors that hold in small groups. Each has its own intercept."""
        if self.known.group_slopes is None:
            self.known.repeat_refusal("group_slopes")
            self.known.group_slopes = self._measured_slopes(
                "none" if self.record.center == "none" else "group"
            )
        return self.known.group_slopes

    def _slopes_as_fitted(self) -> GroupSlopes:
        """The same under the fit's centring."""
        if self.record.center != "pooled":
            return self.group_slopes()
        if self.known.slopes_about_means is None:
            self.known.slopes_about_means = self._measured_slopes("pooled")
        return self.known.slopes_about_means

    @cached_property
    def scope(self) -> SummaryScope:
        """What a summary leaves out."""
        if self.dependence is not None and self.prepared is not None:
            self.known.scope = summary_scope(self.prepared, self.record)
        return self.known.scope

    def available_slopes(self) -> GroupSlopes | None:
        """The groups' own slopes, if the fit can have them. Otherwise replicability() gives the reason."""
        with suppress(NotAvailable):
            return self.group_slopes()
        return None

    def summary_slopes(self) -> GroupSlopes | None:
        """The same, unless the fit is too large for a summary to have them."""
        return (
            self.available_slopes() if len(self.record.labels) > 1 and self.scope.own_slopes is None else None
        )

    def _shrunk_draws(self, posterior: Array) -> PerturbedFits:
        prepared = self.need("Computing intervals")
        beta = self.record.effects.beta
        # Unless the fit has measured the noise already, rows show more of it than moments do.
        needs_rows = prepared.estimator.noise.common is None or prepared.sample.family is not None
        if self.model.has_rows and len(self.model.columns):
            with suppress(NotAvailable):  # but not in groups of a few rows
                if needs_rows:
                    with one_thread:
                        posterior = self.model.widened(posterior_effects(self.model))
                if prepared.constant is not None:
                    return shrunk_from_rows(self.model, beta, posterior)
        return shrunk_from_moments(prepared, beta, posterior)

    def _if_equal(self) -> tuple[Array, PooledCovariance] | None:
        """What the intervals must also cover, if the groups may all have the pooled slopes."""
        with suppress(NotAvailable):  # where that cannot be tested
            if self._score_test.pvalue >= LEVEL:
                ours, pooled = (
                    fit.parameters(self.record.constant) for fit in (self.record.effects, self.pooled())
                )
                return pooled - ours, self.pooled_covariance()
        return None

    def draws(self) -> PerturbedFits:
        """The draws behind the intervals."""
        if self.known.draws is None:
            self.known.repeat_refusal("draws")
            if self._posterior is not None:
                draws = self._shrunk_draws(self._posterior)
            else:
                require_compatible({INTERVALS, *self.need("Computing intervals").features})
                self.need_rows("Computing intervals")
                draws = perturbed_fits(self.model, self.solution)
            self.known.draws = replace(draws, if_equal=self._if_equal())
        return self.known.draws

    def uncertainty(self) -> Uncertainty:
        """The sampling error of the fit."""
        draws = self.draws()
        record = self.record
        if draws.deviations is None:
            return draws
        slopes = None
        with suppress(NeedsRows):  # an older file may lack them
            slopes = self._slopes_as_fitted() if len(self._slopes_as_fitted().columns) else None
        groups = np.count_nonzero(~np.isnan(record.effects.explained))
        single = None
        weak_is_worst = CRITERIA[record.criterion].offset is None
        if slopes is not None and len(slopes.columns) == 1 and weak_is_worst:
            single = SlopeEvidence.of(slopes, 0)
        return ExactIntervals(
            draws, record.effects.parameters(record.constant), int(groups), slopes, single, weak_is_worst
        )

    def own(self, errors: bool) -> OwnSlopes:
        """The groups' own slopes; with `errors`, their standard errors too if there are rows."""
        slopes = self.known.slopes_about_means if self.record.center == "pooled" else self.known.group_slopes
        if self.known.own is None and self.prepared is None and slopes is not None:
            self.known.own = OwnSlopes(
                slopes.columns, np.where(np.isinf(slopes.estimates), np.nan, slopes.estimates)
            )
        errors = errors and self.prepared is not None and self.model.has_rows
        if self.known.own is None or (errors and self.known.own.errors is None):
            self.known.own = own_slopes(self.model, errors)
        return self.known.own

    @cached_property
    def _score_test(self) -> ScoreTest:
        if reason := why_untestable(self.need_rows("heterogeneity()")[0]):
            raise NotAvailable(reason)
        if not len(self.model.columns):
            raise NotAvailable("The groups' slopes cannot be compared: no column varies.")
        try:
            with one_thread:
                return ScoreTest(self.model)
        except SeparationError:
            raise NotAvailable(
                "The groups' slopes cannot be compared: the test needs the unpenalised pooled fit, which is "
                "infinite as the data are separated. replicability() still counts the signs."
            ) from None

    def tests(self) -> SlopeTests:
        """The tests of equal slopes."""
        if self.known.tests is None:
            self.known.repeat_refusal("tests")
            self.known.tests = compare_slopes(self._score_test, self._slopes_as_fitted())
        return self.known.tests

    def spans(self) -> list[tuple[Any, Any]]:
        """Each block's range of `order_by`."""
        if self.known.spans is None and self.prepared is not None:
            stops = np.cumsum(self.record.counts)
            values = self.prepared.source.order_values(
                np.column_stack([stops - self.record.counts, stops - 1]).ravel()
            )
            self.known.spans = [] if values is None else list(zip(values[::2], values[1::2], strict=True))
        return self.known.spans or []

    def groups_differ(self) -> bool:
        """Whether the tests show a difference. Without them, evidence for independent rows must do."""
        try:
            return differ(self.tests(), self.record)
        except NotAvailable:
            return self.record.cov_type == "robust"

    def for_summary(self) -> Answers:
        """The answers that a summary shows, whatever else has been asked."""
        scope = self.scope
        shown = Answers(spans=self.spans(), group_slopes=self.summary_slopes(), scope=scope)
        if scope.has_pooled:
            try:
                with suppress(NeedsRows):  # an older file may lack it
                    shown.pooled = self.pooled()
            except NotAvailable:
                if "pooled" not in self.known.refusals:
                    raise
                shown.refusals["pooled"] = self.known.refusals["pooled"]
        if scope.draws is None:
            with suppress(NotAvailable):  # the summary stays neutral, and heterogeneity() gives the reason
                shown.tests = self.tests()
        return shown

    def for_saving(self) -> Answers:
        """All known answers, after computing those of a summary and some that a file cannot give later."""
        self.null_direction()
        with suppress(NotAvailable):
            self.for_summary()
        questions: dict[str, Callable[[], object]] = {}
        if self.scope.draws is None:
            questions["tests"] = self.tests
        if self._posterior is not None or self.scope.draws is None:
            questions["draws"] = self.uncertainty
        if self.prepared is not None and problem_size(self.prepared) <= SAVING_SIZE:
            questions["group_slopes"] = self.group_slopes
            questions["own"] = partial(self.own, errors=True)
            questions["pooled_covariance"] = self.pooled_covariance
        for answer, question in questions.items():
            try:
                question()
            except NotAvailable as error:
                self.known.refusals[answer] = str(error)
        return self.known
