# %% [markdown]
# # Many small groups
#
# **In how many schools do small classes help, and do they harm in any?**
#
# In Project STAR, 5,748 kindergarten pupils in 79 schools were put into small or regular classes
# at random. A school has about 70 pupils, so its own estimate is rough.

# %%
import matplotlib.pyplot as plt
import numpy as np

import maximin as mm

star = mm.datasets.load("star")
star["small"] = (star["classk"] == "small.class").astype(int)
res = mm.maximin("tmathssk ~ small", star, groups="schidkn")
print(res.replicability())

# %% [markdown]
# Small classes did better in at least 13 schools. There is no evidence that they did worse in any, but
# that is not ruled out.

# %%
print(f"Pooled {res.pooled.params['small']:.1f} points; maximin {res.params['small']:.1f}")
res.plot("effects")
plt.show()

# %% [markdown]
# The maximin effect is zero, since some schools' estimates are negative. That alone proves
# nothing: among 79 rough estimates, some would be negative anyway.
#
# ## Noise, or real differences?

# %%
print(res.heterogeneity())

# %% [markdown]
# The two tests disagree, and both are right. The schools' effects differ, with a spread of about
# twice the average effect. Yet the fit would have vanished without that. To see it, give every
# school the same effect and keep the noise.

# %%
effect = res.pooled.params["small"]
noise = star["tmathssk"] - res.pooled.predict(star, "schidkn")
signs = np.random.default_rng(0).choice([-1, 1], len(star))
alike = star.assign(tmathssk=effect * star["small"] + signs * noise)
planted = mm.maximin("tmathssk ~ small", alike, groups="schidkn")
print(f"True effect {effect:.1f} in every school; maximin {planted.params['small']:.1f}")
print(planted.replicability().verdict)
print(planted.heterogeneity().verdict)

# %% [markdown]
# ## Taking the noise out
#
# The shrunk method estimates the maximin effect of the schools' true slopes, so it tells the two
# data sets apart.

# %%
for name, data in {"equal effects": alike, "as observed": star}.items():
    shrunk = mm.maximin("tmathssk ~ small", data, groups="schidkn", method="shrunk")
    lower, upper = shrunk.conf_int().loc["small"]
    print(f"{name:14} {shrunk.params['small']:4.1f}  [{lower:.1f}, {upper:.1f}]")

# %% [markdown]
# For the observed data the interval is the single point 0: nearly every draw from the posterior has a
# school with a negative slope. So the small classes did better on average, but the data show no gain
# that holds in every school.
#
# One limit remains. A school had only a few classes, and these data do not say which pupils shared
# one. A school's slope therefore holds the luck of its teachers as well as the effect of class size.
# The finding is about the classes that were taught, and need not hold for next year's.
