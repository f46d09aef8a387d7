"""The options of a fit, checked and with their defaults filled in."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, check_choice, check_count, is_number, suggestion
from .._compatibility import HELD_OUT_ROWS, MOMENTS, PENALTY, incompatibility, require_compatible, setting
from .._criteria import CRITERIA
from .._groups.rules import Rule
from .._matrices.observations import ColumnNames

_EXPONENTS = {"lasso": 1.0, "ridge": 2.0}
_COVARIANCES = {"robust": (), "cluster": ("groups",), "block": ("length",), "HAC": ("maxlags",)}
#: The first of these that is searched decides the scheme.
_DEFAULT_SCHEMES = {"n_groups": "halves", "zeta": "groups", "lam": "folds"}
#: Other packages' arguments, and our way to say the same.
_ELSEWHERE = {
    **dict.fromkeys(
        ("cluster", "clusters", "cluster_entity", "cluster_time", "vcov", "vce", "se", "se_type", "robust"),
        "Use cov_type='robust' (the default), cov_type='cluster' with cov_kwds={'groups': 'firm'}, or "
        "cov_type='HAC' with cov_kwds={'maxlags': 4}.",
    ),
    **dict.fromkeys(
        ("absorb", "fe", "fixef", "fixed_effects", "entity_effects", "time_effects"),
        "Put fixed effects after a bar in the formula, as in 'y ~ x | firm + year'.",
    ),
    **dict.fromkeys(("covariates", "control", "exog_controls"), "Use controls='a + b'."),
    **dict.fromkeys(("sample_weight", "freq_weights", "var_weights", "aweights"), "Use weights=."),
    **dict.fromkeys(
        ("group", "by", "re_formula"), "Name the groups with groups=; the fit needs no random effects."
    ),
    **dict.fromkeys(("random_state", "rng"), "Use seed=."),
    **dict.fromkeys(("nfolds", "n_folds"), "Use cv=5."),
    "exposure": "Use offset=, with the exposure's logarithm.",
    "link": "Use family='binomial' or 'poisson', which have their canonical links.",
    "use_t": "Intervals always use the t distribution where they have degrees of freedom.",
    "fit_intercept": "Use center='group' for an intercept in each group, or center='none' for none.",
}
_DEFAULT_ZETA: dict[str, float | str] = {"reweighted": 0.01, "soft": "cv"}


@dataclass(frozen=True)
class CV:
    """How to cross-validate. Every candidate is scored on the same splits.

    Parameters
    ----------
    scheme : {"halves", "folds", "groups", "forward"}, optional
        "halves" fits on a random half of the rows and tests on the other; it is the default when
        the number of groups is searched. "groups" leaves out one group at a time; it is the
        default when `zeta` is searched. "folds" holds out rows within each group; it is the
        default for `lam`. "forward" fits on the past and tests on the rows that follow.
    splits : int, optional
        The number of splits: by default 100 for "halves", and 5 for "folds" and "forward".
    test_groups : int, optional
        Into how many groups the held-out rows are cut, where `Blocks` or `RandomGroups` form the
        groups anew in each split. By default 5, or fewer if they would have under 25 rows.

    Examples
    --------
    >>> import maximin as mm
    >>> grunfeld = mm.datasets.load("grunfeld")
    >>> model = mm.Maximin.from_formula("invest ~ value + capital", grunfeld, "firm")
    >>> len(model.fit(penalty="lasso", lam=[0.1, 1.0], cv=mm.CV("forward", splits=3)).cv.table)
    2
    """

    scheme: str | None = None
    splits: int | None = None
    test_groups: int | None = None

    def __post_init__(self) -> None:
        check_choice("scheme", self.scheme, (None, "halves", "folds", "groups", "forward"))
        for name in ("splits", "test_groups"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))


def _strength(name: str, value: Any, words: Sequence[str], finite: bool = True) -> Any:
    """A non-negative number, one of `words`, or (if "cv" is among them) a tuple of candidates."""
    if value is None or (isinstance(value, str) and value in words):
        return value
    many = "cv" in words and not isinstance(value, str) and np.ndim(value) == 1 and len(value) > 0
    numbers = list(value) if many else [value]
    if not all(is_number(number) and number >= 0 and (number < np.inf or not finite) for number in numbers):
        forms = ["a non-negative number", *(["a list of them"] if "cv" in words else []), *map(repr, words)]
        raise ValueError(f"{name} must be {' or '.join(forms)}; got {value!r}.")
    return tuple(sorted(set(map(float, numbers)))) if many else float(value)


def check_strengths(lams: Any) -> Array:
    """The strengths of a path, from the largest down."""
    if isinstance(lams, str) or np.ndim(lams) != 1:
        raise ValueError(f"lams must be a list of non-negative numbers; got {lams!r}.")
    _strength("lams", lams, ("cv",))
    return -np.sort(-np.asarray(lams, dtype=float))


def is_searched(value: Any) -> bool:
    """Whether an option asks to be cross-validated."""
    return isinstance(value, tuple) or value == "cv"


def _refuse(checks: Sequence[tuple[bool, str]]) -> None:
    for applies, message in checks:
        if applies:
            raise ValueError(message)


@dataclass
class Options:
    """The arguments of `Maximin.fit`, checked, with defaults filled in."""

    rule: Rule | None
    penalty: str | None = None
    lam: Any = None
    kappa: float | None = None
    q: float | None = None
    standardize: bool = True
    rescale: str = "maximin"
    penalty_factor: Any = None
    method: str = "exact"
    zeta: Any = None
    target: Any = None
    criterion: str = "explained"
    cv: Any = None
    cov_type: str = "robust"
    cov_kwds: Mapping[str, Any] | None = None
    seed: Any = 0
    tol: float = 1e-8
    progress: bool | None = None
    worst_share: float | None = None
    #: Whether this is one of many large searches, which are then run as a wide one is.
    one_of_many: bool = False
    #: The model's features, as the table of conflicts knows them.
    model: Set[str] = frozenset()

    def __post_init__(self) -> None:
        self._translate()
        self._check_values()
        _refuse(self._misplaced_options())
        if self.lam is None and self.kappa is None:
            self.lam = 0.0 if self.penalty is None else "cv"
        if self.zeta is None:
            self.zeta = _DEFAULT_ZETA.get(self.method)
        self.q = _EXPONENTS.get(str(self.penalty), self.q)
        require_compatible(self.features)
        _refuse(self._misplaced_search_options())

    @property
    def features(self) -> set[str]:
        """What the table of conflicts knows this fit by."""
        names = ("method", "criterion", "rescale", "cov_type", "lam", "scheme")
        features = {setting(name, getattr(self, name)) for name in names} | set(self.model)
        features |= {name for name in ("kappa", "worst_share", "target") if getattr(self, name) is not None}
        if self.penalty is not None:
            features.add(PENALTY)
        if self.scheme not in (None, "groups"):
            features.add(HELD_OUT_ROWS)
        return features if self.rule is None else features | self.rule._features

    def _translate(self) -> None:
        """Take the spellings that users bring from statsmodels and scikit-learn."""
        if isinstance(self.cv, int | np.integer):
            self.cv = CV("folds", check_count("cv", self.cv, 2))
        if isinstance(self.cov_type, str):
            self.cov_type = {"hc1": "robust", "hac": "HAC"}.get(self.cov_type.lower(), self.cov_type)

    def _check_values(self) -> None:
        check_choice("penalty", self.penalty, (None, *_EXPONENTS, "lq"))
        check_choice("method", self.method, ("exact", "reweighted", "soft", "magging", "shrunk"))
        check_choice("criterion", self.criterion, tuple(CRITERIA))
        check_choice("rescale", self.rescale, ("maximin", "pooled"))
        check_choice("cov_type", self.cov_type, (*_COVARIANCES, "HC1"))
        self.lam = _strength("lam", self.lam, ("max", "cv"))
        self.kappa = _strength("kappa", self.kappa, ())
        self.zeta = _strength("zeta", self.zeta, ("cv",), finite=False)
        if self.seed is None or isinstance(self.seed, np.random.Generator):
            self.seed = np.random.default_rng(self.seed).integers(2**62)
        self.seed = check_count("seed", self.seed, 0)
        if not (self.worst_share is None or (is_number(self.worst_share) and 0 < self.worst_share <= 1)):
            raise ValueError(f"worst_share must be above 0 and at most 1; got {self.worst_share!r}.")
        if not isinstance(self.standardize, bool | np.bool_):
            raise ValueError(f"standardize must be True or False; got {self.standardize!r}.")
        if not (self.progress is None or isinstance(self.progress, bool)):
            raise ValueError(f"progress must be True, False or None; got {self.progress!r}.")
        if not (is_number(self.tol) and 0 < self.tol < 1):
            raise ValueError(f"tol must be a small positive number; got {self.tol!r}.")
        if not (self.cv is None or isinstance(self.cv, CV)):
            raise ValueError(
                f"cv must be a number of folds or a maximin.CV, such as CV(splits=10); got {self.cv!r}."
            )
        if not isinstance(self.cov_kwds, Mapping | None):
            raise ValueError(f"cov_kwds must be a dict; got {type(self.cov_kwds).__name__}.")
        self.cov_kwds = dict(self.cov_kwds or {})
        if "length" in self.cov_kwds:
            check_count("cov_kwds['length']", self.cov_kwds["length"])
        if "maxlags" in self.cov_kwds:
            check_count("cov_kwds['maxlags']", self.cov_kwds["maxlags"], 0)

    def _misplaced_options(self) -> list[tuple[bool, str]]:
        """Options that mean nothing without another one, each with its message."""
        method = self.method
        maximal = self.lam == "max"
        keywords = set(self.cov_kwds or ())
        return [
            *(
                (
                    self.penalty is None and getattr(self, name) is not None,
                    f"{name} has no meaning without a penalty. Add penalty='lasso' or penalty='ridge'.",
                )
                for name in ("lam", "kappa", "penalty_factor")
            ),
            (self.lam is not None and self.kappa is not None, "Give lam or kappa, not both."),
            (self.q is not None and self.penalty != "lq", "q goes with penalty='lq'."),
            (
                self.penalty == "lq" and not (is_number(self.q) and 1 <= (self.q or 0) <= 2),
                f"penalty='lq' needs a q from 1 to 2; got {self.q!r}.",
            ),
            (self.rescale != "maximin" and not maximal, "rescale goes with lam='max'."),
            (
                self.zeta is not None and method not in _DEFAULT_ZETA,
                "zeta goes with method='soft' or 'reweighted'.",
            ),
            (
                method == "reweighted"
                and self.zeta is not None
                and (is_searched(self.zeta) or not 0 < self.zeta <= 1),
                f"With method='reweighted', zeta must be a number above 0 and at most 1; got {self.zeta!r}.",
            ),
            (self.target is not None and method != "magging", "target goes with method='magging'."),
            (
                bool(
                    unknown := [key for key in self.cov_kwds or () if key not in _COVARIANCES[self.cov_type]]
                ),
                f"cov_type={self.cov_type!r} does not take the cov_kwds {unknown}: 'cluster' takes "
                "'groups', 'block' takes 'length', and 'HAC' takes 'maxlags'.",
            ),
            (self.cov_type == "HAC" and not keywords, "cov_type='HAC' needs cov_kwds={'maxlags': ...}."),
            (
                self.cov_type == "cluster" and not keywords,
                "cov_type='cluster' needs cov_kwds={'groups': ...}, with a column name or labels.",
            ),
        ]

    def _misplaced_search_options(self) -> list[tuple[bool, str]]:
        """The same for cross-validation."""
        cv = self.cv or CV()
        scheme = self.scheme
        return [
            (
                self.cv is not None and not self.searched,
                "cv has nothing to choose. Use it with lam='cv', zeta='cv' or a list of group counts.",
            ),
            (
                scheme == "groups" and cv.splits is not None,
                "scheme='groups' has one split a group; leave splits out.",
            ),
            (scheme == "folds" and cv.splits == 1, "scheme='folds' needs splits of at least 2."),
            (
                cv.test_groups is not None and not self.regroups,
                f"test_groups has no meaning here, as scheme={scheme!r} tests on the fit's own groups.",
            ),
        ]

    @property
    def given_count(self) -> int:
        """The number of groups that a rule forms, where it is not searched; 0 for known groups."""
        count = 0 if self.rule is None else self.rule.count
        assert isinstance(count, int)
        return count

    @property
    def searched(self) -> list[str]:
        """What is cross-validated."""
        count = None if self.rule is None else self.rule.count
        return [
            name
            for name, value in (("n_groups", count), ("lam", self.lam), ("zeta", self.zeta))
            if is_searched(value)
        ]

    @property
    def scheme(self) -> str | None:
        """The cross-validation scheme, if anything is searched."""
        if not self.searched:
            return None
        if self.cv is not None and self.cv.scheme is not None:
            return self.cv.scheme
        if incompatibility({HELD_OUT_ROWS, *self.model} - {MOMENTS}):
            return "groups"
        return next(scheme for name, scheme in _DEFAULT_SCHEMES.items() if name in self.searched)

    @property
    def regroups(self) -> bool:
        """Whether the rule forms groups anew in each split."""
        return self.rule is not None and ("n_groups" in self.searched or self.scheme in ("halves", "forward"))

    def factors(self, names: ColumnNames) -> Array | None:
        """Each column's penalty factor, or None if all are one."""
        if self.penalty is None:
            return np.zeros(names.count)
        if self.penalty_factor is None:
            return None
        factors = _factors(self.penalty_factor, names)
        if not (np.isfinite(factors) & (factors >= 0)).all():
            raise ValueError("penalty_factor must hold numbers that are finite and not negative.")
        if (
            self.lam == "max"
            and not np.delete(factors, range(*(names.terms or {}).get("Intercept", (0, 0)))).all()
        ):
            raise ValueError("lam='max' needs every column penalised, so penalty_factor cannot hold a 0.")
        return factors


def _factors(given: Any, names: ColumnNames) -> Array:
    factors = np.ones(names.count)
    if isinstance(given, Mapping | pd.Series):
        for name, factor in given.items():
            factors[names.find(name, "penalty_factor")] = factor if is_number(factor) else np.nan
        return factors
    skip = (names.terms or {}).get("Intercept") == (0, 1) and np.shape(given) == (names.count - 1,)
    if np.shape(given) != (names.count - skip,):
        raise ValueError(
            f"penalty_factor must have one number for each of the {names.count:,} columns, or be a dict by "
            "column or term name."
        )
    factors[int(skip) :] = pd.to_numeric(np.asarray(given), errors="coerce")
    return factors


def refuse_unknown(options: Mapping[str, Any], path: bool = False) -> None:
    """Raise for keyword arguments that no fit takes."""
    for name in options:
        if name in ("alpha", "L1_wt", "l1_ratio"):
            raise ValueError(
                f"There is no {name}=. Use penalty='lasso' or 'ridge' with lam= for the strength (for the "
                "lasso, twice the alpha of statsmodels and glmnet), or penalty='lq' with q= for a norm "
                "between them."
            )
        if name in _ELSEWHERE:
            raise TypeError(f"There is no {name}=. {_ELSEWHERE[name]}")
        known = [
            field.name for field in fields(Options) if field.name not in ("rule", "one_of_many", "model")
        ]
        if path and name in known:
            raise TypeError(f"fit_path does not take {name}=. Give the strengths as lams=, or use fit.")
        if name in ("center", "weights", "subset", "missing", "groups", "controls", "family", "offset"):
            raise TypeError(f"{name}= belongs to the model: pass it to Maximin or Maximin.from_formula.")
        raise TypeError(f"Unexpected option {name!r}.{suggestion(name, [*known, 'center', 'weights'])}")
