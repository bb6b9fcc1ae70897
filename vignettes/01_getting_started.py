# %% [markdown]
# # Getting started
#
# A treatment helps on average. Should everyone get it? Not if it harms many of them.
# This page finds the people among whom at least three in four gain. It uses simulated
# patients, so it runs offline and every answer can be checked against the truth.

# %%
import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

from qotereg import compare, datasets, qote_policy

df = datasets.simulate(n=4000, seed=0)
df.head(3).round(1)

# %% [markdown]
# `rhc` is the treatment, a heart catheter, and `aps1` a score of severity.
# Real data show only `y`, the outcome under the treatment received. The simulator also
# shows both potential outcomes and their difference, `effect`.
#
# ## Three numbers that are not the same
#
# Take the patients who are aged 50 to 70 and moderately ill.

# %%
group = df[df["age"].between(50, 70) & df["aps1"].between(40, 70)]
pd.Series(
    {
        "ATE: mean of the effects": group["effect"].mean(),
        "QTE: difference of 0.25-quantiles": group["y1"].quantile(0.25)
        - group["y0"].quantile(0.25),
        "QoTE: 0.25-quantile of the effects": group["effect"].quantile(0.25),
        "share harmed": (group["effect"] < 0).mean(),
    }
).round(2)

# %% [markdown]
# The ATE and the QTE are both clearly positive, yet over a fifth of the group is
# harmed. The QTE compares whoever is at the 25th percentile when treated with whoever is
# there when untreated, and those are different people. Only the QoTE is about individual
# effects: it is positive just when at least 75% gain.
#
# ## The QoTE can only be bounded
#
# Nobody is seen both treated and untreated, so data cannot say how the two outcomes pair
# up. `assume` states what you believe about that. "SI" says that people who would do
# better untreated tend to do better treated too.

# %%
res = qote_policy("y ~ age + sex + aps1", treat="rhc", data=df, tau=0.25, assume="SI")
print(res.summary())

# %% [markdown]
# Read it from the top.
#
# - **If everyone is treated,** the mean gain is clearly positive. The shares helped and harmed can
#   only be bounded. Every figure has 95% limits, and is fit to report.
# - **The rule** is the minimax-regret rule. It treats if neither bound on the QoTE is negative,
#   and withholds if neither is positive. Otherwise the sign is open, and it treats if the upper
#   bound is further from zero than the lower.
# - **The rule against** three plain alternatives. It is shown to beat a lottery in mean gain, so it
#   finds people who gain more than others. But it also treats people whose QoTE may be negative, so
#   its welfare, the mean QoTE, is not shown to beat that of treating no one.
#
# Each person has a pair of bounds, a status and a decision:

# %%
people = pd.DataFrame({"age": [85, 60, 30], "sex": "Male", "aps1": [20, 55, 90]})
res.predict(people).round(2)

# %%
figure = res.plot_bounds(people)

# %% [markdown]
# Each band holds the distribution function of the gains. The QoTE's bounds are where the
# band meets the dotted line. SI removes about half of its width.
#
# ## Do the bounds hold the truth?

# %%
truth, bounds = datasets.true_qote(df, 0.25), res.bounds
figure, axis = plt.subplots(layout="constrained")
axis.plot(truth, bounds["upper"], ".", ms=2, color="#0072B2", label="upper bound")
axis.plot(truth, bounds["lower"], ".", ms=2, color="#D55E00", label="lower bound")
axis.axline((0, 0), slope=1, color="black", label="the truth")
axis.set(xlabel="True QoTE", ylabel="Estimated bound")
axis.legend(markerscale=5)
print(f"Covered: {truth.between(bounds['lower'], bounds['upper']).mean():.1%}")
regret = np.mean(((truth > 0) - res.predict()["decision"]) * truth)
limit = res.welfare().loc["max_regret", "ci_upper"]
print(
    f"Realised regret {regret:.3f}, against a 95% limit of {limit:.3f} on its maximum"
)

# %% [markdown]
# They do here. The width is not sampling error, and more data will not remove it.
# [How sure are we?](06_how_sure.md) is about sampling error.
#
# ## Choosing tau
#
# Tau is a value judgement, not a tuning parameter: it is the share of a group whose loss the
# criterion overlooks. 0.25 is prudent, 0.5 is a majority vote, and 0.75 treats a group for the sake of
# its luckiest quarter. The minimax-regret rule also treats groups whose sign is open, so it may
# harm more than tau. `update` reuses the fitted distributions.

# %%
compare([res.update(tau=tau) for tau in (0.1, 0.25, 0.5, 0.75)])

# %%
figure = res.plot_policy("age", "aps1", at={"sex": "Male"}, tau=[0.1, 0.25, 0.5])

# %% [markdown]
# ## The answer
#
# A prudent planner treats patients who are younger and more severely ill, and the region grows with
# tau. In the pale bands the decision rests on minimax regret and not on the evidence alone, so say
# how large they are. [Choosing assumptions](04_choosing_assumptions.md) shows what narrows them.
#
# For your own data, start from [Which options do I need?](../docs/guide/which-options.md)
