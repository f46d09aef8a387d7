"""Seeded crossings of all options, on panels that may have an odd group.

This file and `report` also run under earlier releases, so they use the public interface alone.
"""

from dataclasses import dataclass, field, replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
from scipy import sparse, special

import maximin as mm


@dataclass(frozen=True)
class Crossing:
    """Data and options, with what it takes to read a twin's numbers in the original's terms."""

    data: pd.DataFrame
    predictors: tuple
    family: str
    controls: tuple
    effects: tuple
    rule: str
    model: dict
    options: dict
    source: str = "frame"
    after: str = "nothing"
    #: The twin's y is `y_unit * y + y_origin`, and likewise each predictor.
    y_unit: float = 1.0
    y_origin: float = 0.0
    units: dict = field(default_factory=dict)
    origins: dict = field(default_factory=dict)
    #: For each of the twin's group labels, the original's.
    labels: dict = field(default_factory=dict)
    #: What the twin need not reproduce.
    ignored: tuple = ()
    redrawn: bool = False
    #: Whether the offset is a term of the formula, and whether equal rows are counted with cbind().
    offset_term: bool = False
    counted: bool = False
    #: What is odd about the group 0, and the seed of the order in which the results are asked for.
    oddity: str = ""
    order: int | None = None

    def __str__(self):
        return (
            f"{self.family} y ~ {' + '.join(self.predictors)} | {self.effects}, controls {self.controls}, "
            f"{self.rule} groups, {len(self.data)} rows, {self.model}, {self.options}, {self.oddity}"
        )

    @property
    def groups(self):
        return {
            "labels": "g",
            "blocks": mm.Blocks(3, order_by="time"),
            "random": mm.RandomGroups(3),
            "overlapping": mm.RandomGroups(4, size=len(self.data) // 3),
        }[self.rule]

    @property
    def order_matters(self):
        """Whether the rows' positions form groups, blocks of dependent rows, or folds."""
        serial = self.options.get("cov_type") in ("block", "HAC") and self.rule == "labels"
        return self.rule in ("random", "overlapping") or serial or self.random_folds

    @property
    def random_folds(self):
        return self.options.get("cv") == 3

    @property
    def has_intercept(self):
        return self.model.get("center") != "none"


def pick(rng, **chances):
    """One of the keywords, with chances in proportion to their values."""
    return str(rng.choice(list(chances), p=np.array(list(chances.values())) / sum(chances.values())))


def draw_data(rng, family):
    """An unbalanced panel of firms within groups, with heteroscedastic noise and a discrete column."""
    groups, firms = [(3, 8), (4, 6), (2, 30), (12, 4)][rng.choice(4, p=[0.35, 0.3, 0.2, 0.15])]
    firm, year = np.divmod(np.arange(groups * firms * 10), 10)
    count, g = len(firm), firm // firms
    data = pd.DataFrame({"g": g, "firm": firm, "year": year, "time": rng.permutation(count)})
    data["kind"] = rng.integers(3, size=count)
    data["x"] = rng.normal(size=count) * (1 + 0.2 * (g % 3)) + 0.1 * year
    data["z"] = rng.normal(size=count) + 0.3 * data["x"]
    data["d"] = 1.0 * (rng.random(count) < 0.4)
    data["c"] = rng.normal(size=count) + 0.3 * data["z"]
    data["w"], data["o"] = rng.uniform(0.5, 3, count), 0.3 * rng.normal(size=count)
    spread = rng.choice([0, 0.2, 0.8])
    slopes = np.array([0.7, -0.4, 0.6]) + spread * rng.normal(size=(groups, 3))
    eta = (data[["x", "z", "d"]] * slopes[g]).sum(axis=1) + 0.3 * data["c"] + data["o"]
    eta += 0.3 * rng.normal(size=groups * firms)[firm] + 0.3 * rng.normal(size=10)[year] - 0.5
    if family == "binomial":
        data["y"] = 1.0 * (rng.random(count) < special.expit(0.7 * eta))
    elif family == "poisson":
        data["y"] = 1.0 * rng.poisson(np.exp(1 + 0.4 * eta))
    else:
        data["y"] = eta + rng.standard_t(5, count) * (1 + 0.5 * data["d"])
    if family in ("binomial", "poisson") and groups == 12 and spread:
        data.loc[g == 5, "y"] = 0.0  # a group with one outcome
    return data[rng.random(count) < 0.9].reset_index(drop=True)


def with_equal_rows(data, rng):
    """The same size of data, in which rows recur with other outcomes, as trials do."""
    cells = np.sort(rng.choice(len(data), len(data)))
    outcomes = np.abs(data["y"].to_numpy()[cells] - (rng.random(len(data)) < 0.2))
    return (
        data.iloc[cells].assign(cell=cells, y=outcomes, time=data["time"].to_numpy()).reset_index(drop=True)
    )


def draw_options(rng):
    options = {"seed": int(rng.integers(100))}
    method = pick(rng, exact=10, shrunk=3, soft=2, share=1.5, magging=0.5, reweighted=0.5)
    if method == "share":
        options["worst_share"] = 0.6
    elif method != "exact":
        options["method"] = method
    criterion = pick(rng, explained=8, r2=3, mse=0.7, regret=0.7)
    if criterion != "explained":
        options["criterion"] = criterion
    penalty = pick(rng, none=9, lasso=2, ridge=1, lq=0.5)
    if penalty != "none":
        options |= {"penalty": penalty} | ({"q": 1.5} if penalty == "lq" else {})
        options |= [
            {"lam": 0.05},
            {"lam": "max"},
            {"lam": [0.01, 0.1, 0.3], "cv": mm.CV("groups")},
            {"cv": 3},
        ][rng.choice(4, p=[0.55, 0.15, 0.2, 0.1])]
    if method == "soft":
        options["zeta"] = [0.0, 3.0, [0.0, 1.0, 30.0]][rng.integers(3)]
    return (
        options
        | {
            "robust": {},
            "nested": {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}},
            "across": {"cov_type": "cluster", "cov_kwds": {"groups": "year"}},
            "two_ways": {"cov_type": "cluster", "cov_kwds": {"groups": ["firm", "year"]}},
            "block": {"cov_type": "block"},
            "HAC": {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}},
        }[pick(rng, robust=5, nested=1.5, across=1, two_ways=1, block=1, HAC=2)]
    )


def draw(rng):
    """A crossing, which the package may refuse."""
    family = pick(rng, gaussian=4, binomial=2, poisson=2, huber=1.5)
    model = {name: column for name, column in (("weights", "w"), ("offset", "o")) if rng.random() < 0.35}
    center = pick(rng, group=8, pooled=1, none=0.5)
    effects = [(), ("firm",), ("year",), ("firm", "year"), ("year", "kind"), ("firm", "g^year")]
    data = draw_data(rng, family)
    return Crossing(
        data=with_equal_rows(data, rng) if family == "binomial" and rng.random() < 0.6 else data,
        predictors=[("x",), ("d",), ("x", "d"), ("x", "z", "d")][rng.integers(4)],
        family=family,
        controls=[(), ("c",), ("c", "year")][rng.choice(3, p=[0.6, 0.3, 0.1])],
        effects=effects[rng.choice(6, p=[0.5, 0.1, 0.1, 0.15, 0.1, 0.05])],
        rule=pick(rng, labels=8, blocks=1.5, random=0.7, overlapping=0.5),
        model=model | ({} if center == "group" else {"center": center}),
        options=draw_options(rng),
    )


def _constant(data, odd, case):
    value = {"binomial": 1.0, "poisson": 2.0}.get(case.family, 0.1)
    return data.assign(y=data["y"].mask(odd, value), o=data["o"].mask(odd, 0.0))


ODDITIES = {
    "never treated": lambda data, odd, case: data.assign(d=data["d"].mask(odd, 0.0)),
    "always treated": lambda data, odd, case: data.assign(d=data["d"].mask(odd, 1.0)),
    "treated at once": lambda data, odd, case: data.assign(d=data["d"].mask(odd, 1.0 * (data["year"] > 4))),
    "nothing varies": lambda data, odd, case: data.assign(**{k: data[k].mask(odd, 0.3) for k in "xzd"}),
    "constant response": _constant,
    "one outcome": lambda data, odd, case: data.assign(y=data["y"].mask(odd, 0.0)),
    "a firm of zeros": lambda data, odd, case: data.assign(y=data["y"].mask(data["firm"] == 0, 0.0)),
    "two rows": lambda data, odd, case: data[~odd | (odd.cumsum() <= 2)].reset_index(drop=True),
    "a level of its own": lambda data, odd, case: data.assign(
        kind=data["kind"].mask(odd & (data["d"] == 1), 3),
        year=data["year"].mask(odd & (data["year"] == 9), 10),
    ),
}
THREE_FACTORS = [("firm", "g^year", "g^kind"), ("firm", "g^year", "kind^year"), ("firm", "year", "kind")]


def with_odd_group(case, rng):
    """The crossing with something odd about its first group, and perhaps with more effects."""
    oddity = str(rng.choice(list(ODDITIES)))
    data = ODDITIES[oddity](case.data, case.data["g"] == 0, case)
    effects = case.effects
    if effects and rng.random() < 0.5:
        effects = [*THREE_FACTORS, ("firm", "g^year")][rng.integers(4)]
    predictors = ("d",) if "treated" in oddity and rng.random() < 0.5 else case.predictors
    return replace(case, data=data, effects=effects, predictors=predictors, oddity=oddity)


def attempts(seed, odd):
    """A seed's crossings, of which the first that the package accepts is used."""
    rng, odd_rng = np.random.default_rng(seed), np.random.default_rng((seed, 2))
    while True:
        case = draw(rng)
        yield with_odd_group(case, odd_rng) if odd else case


def fit(case):
    data, model, options = case.data, case.model | {"family": case.family}, dict(case.options)
    if case.source in ("arrays", "sparse"):
        x = data[list(case.predictors)].to_numpy()
        if not case.controls and case.has_intercept:
            x = np.column_stack([np.ones(len(x)), x])
        model |= {name: data[model[name]].to_numpy() for name in ("weights", "offset") if name in model}
        model["controls"] = data[list(case.controls)].to_numpy() if case.controls else None
        if options.get("cov_type") == "cluster":
            options["cov_kwds"] = {"groups": data[options["cov_kwds"]["groups"]].to_numpy()}
        groups = {"labels": data["g"].to_numpy(), "blocks": mm.Blocks(3, data["time"].to_numpy())}
        x = sparse.csr_array(x) if case.source == "sparse" else x
        return mm.Maximin(data["y"].to_numpy(), x, groups.get(case.rule, case.groups), **model).fit(**options)
    formula = f"y ~ {'' if case.has_intercept else '0 + '}{' + '.join(case.predictors)}"
    if case.offset_term:
        formula += f" + offset(2 * {model.pop('offset')} / 2)"
    if case.counted:
        formula = formula.replace("y ~", "cbind(yes, no) ~")
        data = data.assign(yes=data["y"], no=1 - data["y"])
        rules = dict.fromkeys(data, "first") | {"yes": "sum", "no": "sum"}
        data = data.groupby(data["cell"].to_numpy()).agg(rules)
    formula += f" | {' + '.join(case.effects)}" if case.effects else ""
    data = dd.from_pandas(data, 3) if case.source == "dask" else data
    return mm.maximin(formula, data, case.groups, controls=list(case.controls) or None, **model, **options)
