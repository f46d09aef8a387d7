"""How often each sentence that the package prints about a population is false, on real populations.

Run ``python3 run.py claims``; it prints the tables in docs/validation.md.
"""

import argparse
import re
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress

import numpy as np
import pandas as pd
from populations import DESIGNS, LISTS, Study, population, roles
from threadpoolctl import threadpool_limits

#: What a sample may rightly be refused for.
REFUSALS = "separated|too few|fitted exactly|one outcome|varying|varies|only one group|overflow|digits"


def said(res):
    return " ".join(res.notes)


def first_row(res):
    return res.replicability().table.loc["x0"]


def misses(limits, truth):
    lower, upper = np.asarray(limits)[-len(truth) :].T
    return np.mean((truth < lower - 1e-9) | (truth > upper + 1e-9))


def counts(study, rng):
    """The claims that come from the groups' own slopes."""
    real = study.slopes
    placebo = first_row(study.fit(study.sample(rng, placebo=True), real))
    yield "A count, though the response is independent", placebo["positive"] + placebo["negative"] > 0
    row = first_row(study.fit(study.sample(rng), 0 * real))
    yield "A count, though all slopes are zero", row["positive"] + row["negative"] > 0
    yield "Opposite signs, though all slopes are zero", row["conflict_pvalue"] < 0.05

    # The hardest case for the other claims on signs: half of the groups, or one, have no effect.
    strong = np.full(real.shape, np.abs(real).mean() + 0.3)
    has_effect = np.arange(len(real)) % 2 == 0
    res = study.fit(study.sample(rng), strong * has_effect[:, None])
    row = first_row(res)
    yield (
        "Too high a count, with half the slopes zero",
        row["positive"] > has_effect.sum() or row["negative"] > 0,
    )
    yield "Opposite signs, with half the slopes zero", row["conflict_pvalue"] < 0.05
    slopes = strong * (np.arange(len(real)) != rng.integers(len(real)))[:, None]
    res = study.fit(study.sample(rng), slopes)
    yield (
        "One sign in all groups, with one slope zero",
        first_row(res)["pvalue"] < 0.05 and first_row(res)["groups"] == len(real),
    )
    if len(study.predictors) > 1:
        wrong = re.findall(
            r"The coefficient of \w+ is [^-]\S*, but the slope clearly has the opposite", said(res)
        )
        yield "A group clearly has the opposite sign", bool(wrong)
    else:
        bound = re.search(
            r"weakest group's slope, which is at most (\S+) with", said(study.fit(study.sample(rng), strong))
        )
        yield "The weakest slope is below the coefficient", bool(bound) and float(bound[1]) < strong[0, 0]

    res = study.fit(study.sample(rng), real)
    row, own = (
        first_row(res),
        real[res.replicability().status.loc["x0", "status"].sort_index().isin(["measured", "no error"]), 0],
    )
    yield (
        "The limits `lower` and `upper` miss",
        len(own) and (row["lower"] > own.min() or row["upper"] < own.max()),
    )
    yield "Power: share of the groups with a sign shown", (row["positive"] + row["negative"]) / len(real)
    yield "Power: one sign is shown in all groups", row["pvalue"] < 0.05


def differences(study, rng):
    """The claims that come from the tests of equal slopes."""
    equal = np.broadcast_to(study.slopes.mean(axis=0), study.slopes.shape).copy()
    tests = study.fit(study.sample(rng), equal).heterogeneity()
    yield "The slopes differ, though equal", tests.pvalue < 0.05
    yield "One slope differs, though equal", (tests.table["pvalue"] < 0.05).mean()
    yield "Noise would seldom do that, though equal", tests.noise_pvalue < 0.05
    yield (
        "Power: a real difference is found",
        study.fit(study.sample(rng), study.slopes).heterogeneity().pvalue < 0.05,
    )


def verdicts(study, rng):
    """The verdicts that the groups agree, and that maximin helps."""
    equal = np.broadcast_to(study.slopes.mean(axis=0), study.slopes.shape).copy()
    yield (
        "Maximin helps, though the slopes are equal",
        "maximin helps" in study.fit(study.sample(rng), equal).leave_one_group_out().verdict,
    )
    # Strong slopes, one of which lies just too far from the others for the groups to agree.
    slopes = np.full(equal.shape, 3.0 if study.family in ("gaussian", "huber") else 0.5)
    slopes[rng.integers(len(slopes))] *= 0.62
    res = study.fit(study.sample(rng), slopes)
    bound = re.search(r"is within (\d+)% of", res.heterogeneity().verdict)
    pooled = res.pooled.params[study.predictors].to_numpy()
    grams = [np.atleast_2d(np.cov(rows[:, 1 : 1 + len(pooled)].T)) for rows in study.population.groups]
    apart = max(
        (b - pooled) @ gram @ (b - pooled) / (pooled @ gram @ pooled)
        for b, gram in zip(slopes, grams, strict=True)
    )
    yield "The groups agree to within a bound", bool(bound) and int(bound[1]) < 100 * np.sqrt(apart)


def intervals(study, rng):
    """The intervals and the bound, in the population as it is."""
    if not hasattr(study, "truth"):
        study.truth = study.whole_fit(0 * study.slopes)
    effect = study.truth.params[study.predictors].to_numpy()
    data = study.sample(rng)
    res = study.fit(data, study.slopes)
    limits = res.conf_int().loc[study.predictors]
    yield "The exact fit's interval misses", misses(limits, effect)
    yield "Power: that interval excludes zero", (limits.prod(axis=1) > 0).mean()
    if study.design != "few clusters":  # whose groups have other shares
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            limits = res.pooled.conf_int()
        yield "The pooled interval gets a warning", bool(warned)
        yield (
            "The pooled interval misses, unwarned",
            not warned and misses(limits, study.truth.pooled.params[study.predictors].to_numpy()),
        )
    if study.family == "gaussian" and study.design != "absorbed":
        with suppress(ValueError):  # a group has too few clusters
            attained = res.evaluate(study.everyone, "g")["explained_variance"].min()
            yield "`worst_case_lower` is too high", res.bounds().worst_case_lower > attained + 1e-9
    shrunk = study.fit(data, study.slopes, method="shrunk")
    for name, fit in (("exact", res), ("pooled", res.pooled), ("shrunk", shrunk)):
        apart = np.linalg.norm(fit.params[study.predictors] - effect)
        yield f"Error of the {name} fit", apart / np.sqrt((study.slopes**2).sum(axis=1).mean())
    yield "The shrunk fit's interval misses", misses(shrunk.conf_int(), effect)


#: Each kind of claim, with its repeats for the plain design and for the others.
KINDS = {counts: (16, 4), differences: (16, 4), verdicts: (4, 2), intervals: (4, 2)}


def trials(list_name, number, design, kinds, share):
    """All repeats for one population and design, as rows of a table."""
    warnings.simplefilter("ignore")
    source, rows = population(list_name, number), []
    if not Study.suits(source, design):
        return rows
    with threadpool_limits(1):
        study = None
        for place, (kind, repeats) in enumerate(KINDS.items()):
            # Designs that suit a third of the populations get three times the repeats.
            count = repeats[design != "plain"] * (3 if design in ("controls", "huber") else 1)
            for repeat in range(max(round(share * count), 1) if kind.__name__ in kinds else 0):
                try:
                    study = study or Study(source, design)
                    for claim, value in kind(study, np.random.default_rng([number, place, repeat])):
                        rows.append(
                            (design, source.family, len(source.groups) > 20, number, claim, float(value))
                        )
                except ValueError as error:
                    if not re.search(REFUSALS, str(error)):
                        print(
                            f"Population {number}, {design}, {kind.__name__} {repeat}: {error}",
                            file=sys.stderr,
                        )
    return rows


def print_table(rates, corner):
    print(f"| {' | '.join([corner, *rates.columns])} |\n|{' --- |' * (rates.shape[1] + 1)}")
    for claim, values in rates.iterrows():
        print(f"| {claim} | {' | '.join('' if np.isnan(rate) else f'{100 * rate:.1f}' for rate in values)} |")
    print(flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    names = [kind.__name__ for kind in KINDS]
    parser.add_argument("--kinds", nargs="+", choices=names, default=names)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=DESIGNS)
    parser.add_argument("--list", choices=LISTS, default="first", help="the list of populations")
    parser.add_argument("--share", type=float, default=1.0, help="the share of the usual repeats to make")
    parser.add_argument("--csv", help="a file for every single outcome")
    given = parser.parse_args()
    with ProcessPoolExecutor(2) as pool:
        tasks = [
            pool.submit(trials, given.list, number, design, given.kinds, given.share)
            for number in range(len(roles(given.list)))
            for design in given.designs
        ]
        rows = [row for task in tasks for row in task.result()]
    found = pd.DataFrame(rows, columns=["design", "family", "many", "population", "claim", "value"])
    if given.csv:
        found.to_csv(given.csv, index=False)

    def rates(rows):
        return rows.groupby("claim")["value"].mean().reindex(found["claim"].unique())

    if len(plain := found[found["design"] == "plain"]):
        parts = {"All": plain, "Over 20 groups": plain[plain["many"]], **dict(list(plain.groupby("family")))}
        print_table(pd.DataFrame({name.capitalize(): rates(rows) for name, rows in parts.items()}), "Percent")
    others = {
        design.capitalize(): rates(found[found["design"] == design])
        for design in given.designs
        if design != "plain"
    }
    if others:
        print_table(pd.DataFrame(others), "Percent")


if __name__ == "__main__":
    main()
