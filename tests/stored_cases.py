"""The fits behind the stored files. Run this file only to add the files of a new format version."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import maximin as mm

FORMULA = (
    "lgaspcar ~ bs(lincomep, df=4) + cr(lrpmg, df=3, constraints='center') + scale(`cars per head`) * "
    "C(era, Sum) + np.log(year - start) + te(cc(year, df=2), center(lrpmg), constraints='center')"
)


def data():
    frame = mm.datasets.load("gasoline").rename(columns={"lcarpcap": "cars per head"})
    return frame.assign(
        era=pd.cut(frame["year"], [1959, 1966, 1973, 1978]), half=np.arange(len(frame)) // 171
    )


def results():
    model = mm.Maximin.from_formula(FORMULA, data(), "half", eval_env={"start": 1950})
    plain = mm.maximin("lgaspcar ~ lincomep + lrpmg", data(), "country")
    plain.conf_int()
    return {"lasso": model.fit(penalty="lasso", lam=[0.001, 0.01, 0.1]), "plain": plain}


def later_results():
    """Fits of the kinds that came with format 2."""
    frame, formula = data(), "lgaspcar ~ lincomep + lrpmg"
    fits = {
        "controls": mm.maximin(
            formula, frame, "half", controls="year + C(era)", cov_type="HAC", cov_kwds={"maxlags": 2}
        ),
        "absorbed": mm.maximin(f"{formula} | country + year", frame, "half"),
        "shrunk": mm.maximin(formula, frame, "country", method="shrunk"),
        "binomial": mm.maximin("I(lgaspcar > 4.1) ~ lincomep + lrpmg", frame, "era", family="binomial"),
        "huber": mm.maximin(formula, frame, "half", family="huber", offset="lincomep"),
    }
    for res in fits.values():
        res.conf_int()
        res.heterogeneity()
    return fits | {"share": mm.maximin(formula, frame, "country", worst_share=0.5)}


def format_3_results():
    """Fits of the kinds that came with format 3."""
    frame = data()
    fits = {
        "counts": mm.maximin(
            "np.round(np.exp(lgaspcar)) ~ lrpmg + era + offset(lincomep / 10) | country",
            frame,
            "half",
            family="poisson",
        ),
        "trials": mm.maximin(
            "cbind(np.round(5 * lgaspcar), 20 + half) ~ lrpmg | year",
            frame,
            "half",
            family="binomial",
            method="shrunk",
        ),
    }
    for res in fits.values():
        res.conf_int()
        res.heterogeneity()
    return fits


def all_results():
    return results() | later_results() | format_3_results()


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    for name, res in all_results().items():
        res.save(folder / f"{name}.maximin")
        res.predict(data()).iloc[::10].to_csv(folder / f"{name}.csv")
    frame = data()
    mm.GroupMoments.from_data(frame["lgaspcar"], frame[["lincomep", "lrpmg"]], frame["country"]).save(
        folder / "moments.maximin"
    )
