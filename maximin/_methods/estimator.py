"""An estimator with every choice made, which can be applied to any sample of groups."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._common import Array
from .._criteria import CRITERIA
from .._linalg import dependent_columns, one_thread
from .._moments.base import Quadratics, Sample
from .._moments.family_cells import FamilyCells
from .._moments.gram import GramQuadratics
from .._regressions.groupwise import GroupError, best_explained
from .._regressions.posterior import ExtraNoise
from .._solvers.certificate import Solution
from .._solvers.coordinate_descent import with_kernel
from .._solvers.losses import Losses, equalising_factors
from .._solvers.penalty import Penalty
from .._solvers.solver import MaximinSolver, Solver
from .family_loop import FamilyLoop
from .magging import Magging
from .reweighted import Reweighted
from .share import ShareLosses, WorstShare
from .shrunk import Shrunk

#: A soft maximum whose zeta, times the size of a loss, exceeds this is the exact one but for rounding.
_SHARPEST = 1e10


def criterion_losses(name: str, sample: Sample, quadratics: Quadratics, columns: Array) -> Losses:
    """The groups' losses under a criterion, for a fit on some columns."""
    criterion = CRITERIA[name]
    losses = Losses(quadratics)
    if criterion.denominator is not None:
        if not sample.mean_square.all():
            raise GroupError(
                f"criterion={name!r} is undefined in {{}}, where the response does not vary. Drop such "
                "groups, or use the default criterion.",
                np.flatnonzero(sample.mean_square == 0),
            )
        losses = replace(losses, mix=1 / criterion.denominator(sample.mean_square))
    if criterion.offset is not None:
        given, errors = (
            best_explained(sample, columns) if criterion.from_best_fit else (sample.mean_square, None)
        )
        losses = replace(losses, offset=criterion.offset(given), offset_error=errors)
    return losses


def _known_quadratics(sample: Sample) -> Quadratics:
    """The groups' quadratics. Under a family those change with each step, and only their scales are known."""
    if sample.family is None:
        return sample.quadratics
    return GramQuadratics(np.zeros((0, 0, 0)), np.zeros((0, 0)), sample.mean_square, sample.quadratics.share)


def scaled_penalty(quadratics: Quadratics, q: float, factors: Array | None, standardize: bool) -> Penalty:
    """The penalty with these `factors` (None for ones), less the columns that centring absorbs."""
    size = quadratics.cross.shape[1]
    if standardize:
        inverse = np.sqrt(np.abs(quadratics.diagonal))
        np.divide(1.0, inverse, out=inverse, where=inverse > 0)
    else:
        inverse = np.ones(size)
    inverse[quadratics.flat_columns] = 0.0
    if factors is None:
        return Penalty(q, inverse, np.zeros(0, int))
    free = np.flatnonzero((factors == 0) & (inverse > 0))
    return Penalty(q, inverse / np.where(factors > 0, factors, np.inf), free)


def identified(penalty: Penalty, quadratics: Quadratics) -> tuple[Penalty, float]:
    """Hold at zero the unpenalised columns that these groups leave undetermined.

    Also returns the smallest share of a kept column's variance that earlier ones leave over.
    """
    free = np.setdiff1d(penalty.free, quadratics.flat_columns) if len(penalty.free) else penalty.free
    least = 1.0
    if len(free):
        weights = quadratics.share * equalising_factors(quadratics.mean_square)
        dependent, least = dependent_columns(quadratics.gram(quadratics.share, free))
        if len(dependent) and (weights < quadratics.share).any():  # perhaps only in the largest groups
            dependent, least = dependent_columns(quadratics.gram(weights, free))
        free = np.delete(free, dependent)
    return penalty if len(free) == len(penalty.free) else replace(penalty, free=free), least


@dataclass(frozen=True)
class Estimator:
    """`lam` is a number or "max", and is ignored if `kappa` is set.

    `method` is one that users can name, or "pooled", which users reach as the soft method at zeta = 0.
    """

    penalty: Penalty
    lam: float | str = 0.0
    kappa: float | None = None
    method: str = "exact"
    criterion: str = "explained"
    zeta: float | None = None
    rescale: str = "maximin"
    target: Quadratics | None = None
    tol: float = 1e-8
    #: The share of the groups whose mean is maximised, if that is more than one group.
    worst_share: float | None = None
    #: For the shrunk method.
    seed: int = 0
    noise: ExtraNoise = field(default_factory=ExtraNoise)

    def __post_init__(self) -> None:
        if self.method in ("soft", "pooled") and self.zeta is not None:
            object.__setattr__(self, "method", "soft" if self.zeta else "pooled")

    @property
    def pooled(self) -> "Estimator":
        """The pooled fit under the same penalty."""
        return replace(self, method="pooled", zeta=None, criterion="explained", target=None, worst_share=None)

    @property
    def is_plain(self) -> bool:
        """Whether this is the exact method without a penalty, or one that solves that problem for draws."""
        return (
            self.method in ("exact", "shrunk")
            and not len(self.penalty.penalised)
            and self.worst_share is None
        )

    def on_columns(self, columns: Array) -> "Estimator":
        """The same estimator for moments of only some columns."""
        penalty = self.penalty
        target = self.target
        if target is not None:
            gram = target.gram(target.share, columns)[None]
            target = GramQuadratics(gram, np.zeros((1, len(columns))), np.ones(1), np.ones(1))
        return replace(self, penalty=penalty.on_columns(columns), target=target)

    def _losses(self, sample: Sample, quadratics: Quadratics, penalty: Penalty) -> Losses:
        """The groups' losses under the criterion, with the way in which the method joins them."""
        if self.method == "pooled":
            return Losses.blend(quadratics, quadratics.share)
        losses = criterion_losses(self.criterion, sample, quadratics, penalty.live)
        if self.worst_share is not None:
            return ShareLosses(quadratics, losses.mix, losses.offset, share=self.worst_share)
        if (
            self.zeta is not None
            and self.zeta < np.inf
            and self.zeta * losses.loss_scale(losses.balanced) < _SHARPEST
        ):
            return replace(losses, zeta=self.zeta)
        return losses

    def _quadratic_solver(self, losses: Losses, penalty: Penalty, tol: float, warm: bool) -> Solver:
        solver = WorstShare if isinstance(losses, ShareLosses) else MaximinSolver
        return solver(losses, penalty, tol, warm)

    def solver(self, sample: Sample, warm: bool = False) -> Solver:
        """Set up the method on a sample. `warm` marks one of many similar fits."""
        sample = sample.for_pooled_fit if self.method == "pooled" else sample.active
        penalty = identified(self.penalty, sample.quadratics)[0]
        if self.method == "magging":
            return Magging(sample, penalty, self.target, self.tol, warm)
        if self.method == "reweighted":
            assert self.zeta is not None
            return Reweighted(sample.quadratics, penalty, self.zeta, self.tol, warm)
        losses = self._losses(sample, _known_quadratics(sample), penalty)
        if self.method == "shrunk":
            pooled = None if sample.family is None else self.pooled.fit(sample.with_shared_held).beta
            return Shrunk(sample, penalty, self.criterion, self.noise, self.seed, warm, pooled)
        if isinstance(sample.groups, FamilyCells):
            newton: Solver = FamilyLoop(
                sample.groups, losses, self._quadratic_solver, penalty, self.tol, warm
            )
        else:
            newton = self._quadratic_solver(losses, penalty, self.tol, warm)
        return with_kernel(newton, sample, losses, penalty, self.tol, warm)

    def run(self, solver: Solver, sample: Sample, start: Solution | None = None) -> Solution:
        """Solve at this estimator's `lam` or `kappa`."""
        if self.kappa is not None:
            return solver.constrain(self.kappa)
        if not isinstance(self.lam, str):
            return solver.solve(self.lam, start)
        pooled = self.rescale == "pooled"
        return solver.maximal(Losses.blend(sample.pooled, sample.pooled.share) if pooled else None)

    def fit(self, sample: Sample, start: Solution | None = None, warm: bool = False) -> Solution:
        """Set up and solve, for a sample like the one that gave `start`, if any."""
        with one_thread:
            return self.run(self.solver(sample, warm or start is not None), sample, start)
