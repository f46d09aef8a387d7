# %% [markdown]
# # Outliers and unknown groups
#
# **Can we recover an effect when one row in a hundred follows another law, and we do not know which?**
#
# The clean rows have coefficients b = (1, -0.5), and the outliers have 50 b.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import maximin as mm

b = np.array([1, -0.5])
data, truth = mm.simulate.contamination(b, 50 * b, n=20_000, epsilon=0.01, noise=0.2)

# %% [markdown]
# ## How many groups to draw
#
# A group with such outliers has more to explain than a clean one, so the worst group is a clean
# one, if there is any. Small groups are more often clean but noisier. Cross-validation cannot make
# this choice, as every test group holds outliers too. A formula does.

# %%
sizes = (50, 100, 200, 400)
counts = {size: mm.theory.groups_for_contamination(epsilon=0.01, size=size, gamma=0.01) for size in sizes}
fits = {size: mm.maximin("y ~ x1 + x2", data, mm.RandomGroups(counts[size], size)) for size in sizes}
columns = {f"{counts[size]} groups of {size}": fit.params for size, fit in fits.items()}
print(pd.DataFrame({"truth": truth, "pooled": fits[200].pooled.params} | columns).dropna().round(2).T)

# %%
res = fits[200]
res.plot("hull")
plt.show()

# %% [markdown]
# Least squares is off by about a half. The maximin fit sits at the near end of the groups' own
# estimates, where the clean groups are.
#
# ## Outliers that it does not undo
#
# That worked because the outliers point further the same way. If they point the other way, or are
# wild errors in the response, some group looks worse than the clean ones and the estimate shrinks.

# %%
groups = mm.RandomGroups(counts[200], size=200)
opposed, _ = mm.simulate.contamination(b, -50 * b, n=20_000, epsilon=0.01, noise=0.2)
noisy, _ = mm.simulate.contamination(b, b, n=20_000, epsilon=0.01, noise=0.2)
noisy["y"] += 50 * noisy["outlier"] * np.random.default_rng(1).normal(size=len(noisy))
for name, rows in {"opposite sign": opposed, "in the noise": noisy}.items():
    fit = mm.maximin("y ~ x1 + x2", rows, groups)
    print(
        f"{name:14} maximin {fit.params.to_numpy()[1:].round(2)}  pooled "
        f"{fit.pooled.params.to_numpy()[1:].round(2)}"
    )

# %% [markdown]
# So the estimate errs towards zero.
#
# ## Huber's loss fixes outliers in the noise
#
# With `family="huber"` a residual counts only linearly beyond a threshold, so no single row can
# make its group the worst. It then takes no small groups to avoid the outliers.

# %%
wild = noisy.assign(y=noisy["y"] + 1000 * noisy["outlier"] * np.random.default_rng(2).normal(size=len(noisy)))
for family in ("gaussian", "huber"):
    fit = mm.maximin("y ~ x1 + x2", wild, mm.Blocks(10), family=family)
    print(f"{family:9} maximin {fit.params.to_numpy()[1:].round(2)}  truth {b}")

# %% [markdown]
# It does not guard against outliers in the predictors.
#
# ## What the bounds say

# %%
bounds = res.bounds()
print(bounds)

# %%
print(f"Shortfall allowed by the paper's bounds: at least {bounds.table['shortfall'].min():,.0f}")
print(f"Explained variance that is attainable:   {truth @ truth:.2f}")
fitted = res.params.iloc[1:]
print(f"The fit's true shortfall:                {(fitted - truth) @ (fitted - truth):.4f}")

# %% [markdown]
# The paper's bounds describe a rate of convergence. Here they allow a shortfall far beyond all that
# there is to explain, although the fit is close to the truth: a vacuous bound does not mean a bad
# fit. They also assume that some group is clean, which they cannot check.
#
# `worst_case_lower` is about the groups as drawn, outliers included, and the few huge rows make it
# cautious. It is at its best with known groups of some size.

# %%
effects = np.array([(1, 1), (1, -1), (2, 0.5)])
known, _ = mm.simulate.known_groups(effects, size=1000)
fit = mm.maximin("y ~ x1 + x2", known, "group")
beta = fit.params.to_numpy()[1:]
print(
    f"Lower bound {fit.bounds().worst_case_lower:.2f}; truth {(2 * effects @ beta - beta @ beta).min():.2f}"
)
