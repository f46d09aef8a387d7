# %% [markdown]
# # Quickstart
#
# **What does a year of schooling add to wages in every region, and not only on average?**
#
# The data are the weekly wages of 28,155 American men in 1988. Least squares finds the coefficients
# that explain the most variance over all rows. The maximin fit finds those that explain the most in
# the region where they do worst.

# %%
import matplotlib.pyplot as plt

import maximin as mm

cps = mm.datasets.load("cps1988")
res = mm.maximin("np.log(wage) ~ education + experience + I(experience**2) + parttime", cps, groups="region")
print(res.summary())

# %% [markdown]
# ## Reading the summary
#
# - The first table describes the fit. The duality gap is a proof: no coefficients improve the worst
#   group's explained variance by more than that.
# - The second sets the maximin coefficients beside the pooled ones, which here are the usual
#   fixed-effects estimates. The 95% intervals of both follow.
# - The third lists the groups, worst first. A star marks those that bind, meaning that they
#   determine the fit.
# - The first note says what to report. Read the others before you do.
#
# Everything in the tables is also an attribute.

# %%
binding = res.group_weights.idxmax()
ours, pooled = res.params["education"], res.pooled.params["education"]
print(
    f"The {binding} binds. A year of schooling adds {ours:.3f} to log wages; the pooled fit says "
    f"{pooled:.3f}."
)

# %%
res.plot()
plt.show()

# %% [markdown]
# ## Does it help?
#
# Maximin cannot lose in the worst training group, so that comparison proves little. A fair test
# leaves out each region in turn.

# %%
print(res.leave_one_group_out().verdict)

# %% [markdown]
# These four regions differ little, so the pooled estimate already serves each of them. That is
# worth knowing. The next vignettes have groups that disagree.
#
# ## Predicting
#
# With labels, each row gets its own region's intercept. Without them it gets the overall one.

# %%
new = cps.head(3)
print(new[["region"]].assign(with_region=res.predict(new, "region"), without=res.predict(new)))
