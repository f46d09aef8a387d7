# %% [markdown]
# # An econometric panel
#
# **Which elasticities of gasoline demand hold in every country?**
#
# The panel has 18 OECD countries from 1960 to 1978. Gasoline per car is explained by income, the
# price and the number of cars, all in logs. Errors are likely to be correlated between countries in
# one year, so we cluster by year.

# %%
import matplotlib.pyplot as plt
import statsmodels.formula.api as smf

import maximin as mm

gasoline = mm.datasets.load("gasoline")
formula = "lgaspcar ~ lincomep + lrpmg + lcarpcap"
model = mm.Maximin.from_formula(formula, gasoline, groups="country")
res = model.fit(cov_type="cluster", cov_kwds={"groups": "year"})
print(res.summary(intervals=True))

# %% [markdown]
# The pooled column is the fixed-effects estimator. In some countries its explained variance is
# negative: there it predicts worse than no effect at all. The maximin elasticities are what is
# left when every country must gain.

# %%
slopes = res.params.index[1:]
print("Maximin over fixed effects:", (res.params / res.pooled.params)[slopes].round(2).to_dict())
limits = res.conf_int().loc[slopes]
print("Intervals that exclude zero:", list(slopes[(limits[0] > 0) | (limits[1] < 0)]) or "none")
print("Income plus cars:", res.conf_int(contrast={"lincomep": 1, "lcarpcap": 1}).round(3).to_numpy())

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 5), layout="constrained")
res.plot(ax=left)
res.plot("hull", ax=right, columns=["lincomep", "lrpmg"])
plt.show()

# %% [markdown]
# With 19 years a country the intervals are rough, and clustering by year does not allow for serial
# dependence; `cov_type="block"` does, given longer series.
#
# ## Unseen countries

# %%
print(res.leave_one_group_out())

# %% [markdown]
# ## Other meanings of "worst"
#
# A country whose consumption hardly moves has little to explain, so it tends to bind.
# `criterion="r2"` judges each country by the share explained, and `"regret"` by how far the common
# fit falls short of the country's own. The soft method lets left-out countries choose a point
# between the pooled and the maximin fit.

# %%
fits = {
    "OLS": smf.ols(formula, gasoline).fit(),
    "Within": res.pooled,
    "Maximin": res,
    "R2": model.fit(criterion="r2"),
    "Regret": model.fit(criterion="regret"),
    "Soft": model.fit(method="soft"),
}
print(mm.compare(fits))

# %% [markdown]
# The same table is ready for a paper that loads `booktabs`.

# %%
print(mm.compare({"OLS": fits["OLS"], "Maximin": res}, standard_errors=True).as_latex())

# %% [markdown]
# ## When the effect vanishes
#
# Without the number of cars, fixed effects still give confident elasticities.

# %%
short = mm.maximin("lgaspcar ~ lincomep + lrpmg", gasoline, groups="country")
print("Fixed effects:", short.pooled.params.round(3).to_dict())
print("Maximin:      ", short.params.round(3).to_dict())
print(short.notes[0])

# %% [markdown]
# In this sample no pair of elasticities helps in all of those countries at once.
#
# ## When maximin does not help
#
# Wages in four American regions follow nearly the same equation. Guarding the worst region then
# only throws away the precision of pooling.

# %%
wages = mm.maximin("log(wage) ~ . + I(experience^2)", mm.datasets.load("cps1988"), groups="region")
print(wages.leave_one_group_out().verdict)
