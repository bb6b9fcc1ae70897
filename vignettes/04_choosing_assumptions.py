# %% [markdown]
# # Choosing assumptions
#
# How much do the decisions depend on what you assume?
#
# A fit rests on three separate choices: how the two outcomes move together (`assume`), how
# people came to be treated (`selection`), and what counts as welfare (`welfare`). This page
# varies each. The [reference](../docs/reference/models.md) lists all the options.
#
# ## How much does the dependence assumption buy?

# %%
import numpy as np
import pandas as pd

from qotereg import datasets, qote_policy

df = datasets.simulate(n=3000)
res = qote_policy("y ~ age + sex + aps1", "rhc", df, tau=0.25, assume="SI")
varied = res.sensitivity()
print(varied)

# %%
figure = varied.plot()

# %% [markdown]
# From weak to strong, these are positive quadrant dependence (PQD), tail monotonicity (TM),
# stochastic increasingness (SI) and rank invariance (RI). PQD narrows the bounds a little, and TM a
# lot. SI adds almost nothing to TM, so claim only TM if a referee doubts SI. RI removes all
# ambiguity, but it is false here: the true correlation is 0.7. No data can test any of them.
#
# For a single person, ask how weak an assumption settles the sign, and at what correlation the
# decision switches. `decision_at_1` is the decision at a correlation of 1, and `turns` counts its
# changes.

# %%
people = pd.DataFrame(
    {"age": [85, 60, 45, 30], "sex": "Male", "aps1": [20, 55, 75, 95]}
)
res.sensitivity(people).people

# %% [markdown]
# If you can defend a range of correlations, use it. DC says that the effect is independent of the
# untreated outcome. Here are the bounds for the third person:

# %%
choices = {
    "SI": {},
    "Gaussian, 0.5 to 0.9": {"assume": "Gaussian", "rho": (0.5, 0.9)},
    "Gaussian, 0.7 (true)": {"assume": "Gaussian", "rho": 0.7},
    "DC (nearly true)": {"assume": "DC"},
    "independent (false)": {"assume": "independent"},
    "RI (false)": {"assume": "RI"},
}
one = res.update(rows=df["aps1"] == 75)
print(f"True QoTE: {datasets.true_qote(people, 0.25)[2]:.2f}")
pd.DataFrame(
    {
        name: one.update(**c).predict(people[2:3]).iloc[0, :2]
        for name, c in choices.items()
    }
).T.astype(float).round(2)

# %% [markdown]
# ## When treatment was a choice
#
# In the job-training study the offer was random, but taking the training was not. `selection`
# replaces "as good as random" with something weaker, and the offer serves as an instrument.
# "SD(ii)" says that training does not worsen the distribution of earnings in either group.

# %%
jobs = datasets.load_jtpa(instrument=True)
settings = {"tau": 0.5, "assume": "SI", "outcome_range": (0, 160_000)}
worst = qote_policy(
    "earnings ~ male", "trained", jobs, selection="worst-case", **settings
)
instrumented = worst.update(instrument="assigned")


def mean_bounds(fits):
    """Return each fit's bounds, averaged over its people."""
    return pd.DataFrame({name: fit.bounds.mean() for name, fit in fits.items()}).T


mean_bounds(
    {
        "as if random": worst.update(selection=None),
        "worst case": worst,
        "instrument": instrumented,
        "+ SD(ii)": instrumented.update(selection="SD(ii)"),
    }
).round()

# %% [markdown]
# In the worst case the bounds say almost nothing. The instrument cuts their width to a quarter.
# These are bounds for everyone, not only for those whom the offer moved.
#
# Unlike `assume`, an instrument implies something about the data, and the summary prints a test.
# Here it is for "SD(ii)", and for the opposite claim, that training does not improve the
# distribution of earnings.

# %%
for name, better in (("helps", "higher"), ("hurts", "lower")):
    checks = instrumented.update(selection="SD(ii)", better=better).diagnostics()
    print(f"Training {name}: p = {checks.table.loc['implications', 'value']:.2f}")

# %% [markdown]
# Neither is rejected, so passing proves little. The [job-training
# page](03_job_training.md#the-training-itself) uses the same instrument for the compliers.
#
# A Roy model goes the other way. It assumes that people chose the better of two jointly normal
# outcomes, and in return it estimates their correlation. In this simulation that is 0.3.

# %%
rng = np.random.default_rng(0)
skill1, skill0 = rng.normal(size=(2, 5000))
u1, u0 = rng.multivariate_normal([0, 0], [[4, 0.9], [0.9, 2.25]], 5000).T
y1, y0 = 11 + skill1 + u1, 10 + 0.8 * skill0 + u0
chosen = {"y": np.maximum(y1, y0), "d": y1 > y0, "skill1": skill1, "skill0": skill0}
qote_policy("y ~ skill1 + skill0", "d", chosen, selection="RY").summary_params()

# %% [markdown]
# ## Other ideas of welfare
#
# Back on the simulated patients, each row is a different planner.

# %%
mean_bounds(
    {
        "QoTE": res,
        "worst hit": res.update(welfare="cvar"),
        "frail, mean": res.update(welfare="disadvantaged_mean", threshold=38),
        "frail, QoTE": res.update(welfare="disadvantaged_qote", threshold=38),
        "vote": res.update(welfare="vote_margin"),
    }
).round(2)

# %% [markdown]
# The CVaR looks at the mean of the worst-hit quarter, so it is the most prudent. The planners
# who care about the frail, those who would score under 38 untreated, are indifferent about a
# group that has no such people.
#
# Your own criterion is any function of the two outcomes. This one counts losses twice. It needs
# a linear program for each row, so ask for a few rows on a coarse grid.


# %%
def loss_averse(y1, y0):
    return np.where(y1 >= y0, y1 - y0, 2 * (y1 - y0))


res.update(welfare=loss_averse, rows=[0, 1, 2], grid=30).predict().round(2)

# %% [markdown]
# ## The answer
#
# Report several assumptions, and not one. Start from no assumption, and say which decisions each
# further assumption buys.
