# %% [markdown]
# # Quick start
#
# **What do schooling and experience add to wages in every kind of job, and not only on average?**
#
# The data are the weekly wages of 28,155 American men in 1988. Nine in ten work full-time, so they decide
# any ordinary regression. We form four groups, by hours and by place, and ask what holds in all of them.

# %%
import matplotlib.pyplot as plt

import maximin as mm

cps = mm.datasets.load("cps1988")
hours = cps["parttime"].map({"yes": "part-time", "no": "full-time"})
cps["job"] = hours + cps["smsa"].map({"yes": ", city", "no": ", rural"})
res = mm.maximin("log(wage) ~ education + experience", cps, groups="job")
print(res.summary())

# %% [markdown]
# ## Read the summary
#
# Start with the first note, which says what to report. Here the groups' slopes differ by more than noise.
#
# The second table sets the maximin coefficients beside the pooled ones, which are the usual fixed-effects
# estimates. The pooled fit explains the most variance over all rows, and the maximin fit explains the most
# in the group where it does worst. Its return to a year of schooling is about half the pooled one.
#
# The third table lists the groups, worst first. A star marks those that bind, meaning that they determine
# the fit. The plot shows the trade: a gain for part-time workers, and a loss for full-time ones.

# %%
res.plot()
plt.show()

# %% [markdown]
# ## Does each effect hold in every group?
#
# The maximin fit protects the prediction as a whole. For one effect, look at the groups' own slopes.

# %%
print(res.replicability())

# %%
res.plot("effects", columns="education")
plt.show()

# %% [markdown]
# Schooling pays in all four groups, but by different amounts.
#
# ## How sure is the estimate?
#
# The intervals are wider than the pooled fit's, since one group of 1,892 men decides the estimate.

# %%
print(res.conf_int().round(3))

# %% [markdown]
# ## Does it help?
#
# Maximin cannot lose in the worst training group, so that comparison proves little. A fair test leaves
# out each group in turn. `bounds()` says what to expect of new rows from the same groups.

# %%
print(res.leave_one_group_out().verdict)
print(res.bounds().notes[0])

# %% [markdown]
# It does not always help. The four regions differ little, so the pooled fit already serves each of them.

# %%
by_region = mm.maximin("log(wage) ~ education + experience", cps, groups="region")
print(by_region.leave_one_group_out().verdict)

# %% [markdown]
# ## Predict
#
# With labels, each row gets its own group's intercept. Without them it gets the overall one.

# %%
new = cps.head(3)
print(new[["job"]].assign(with_job=res.predict(new, "job"), without=res.predict(new)))
