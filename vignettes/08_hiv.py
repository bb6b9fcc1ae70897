# %% [markdown]
# # Four treatments for HIV
#
# Which of four treatments should a patient get, and does it depend on the patient? The data are
# from ACTG 175, a randomized trial in 2,139 adults (Hammer et al., 1996; from R's package
# speff2trial). This page teaches a method, and is not medical evidence.
#
# The outcome is the time until the CD4 count halves, AIDS develops or the patient dies. Many
# patients left the trial before any of those, so their time is censored.

# %%
import sqlite3

import pandas as pd

from qotereg import datasets, qote_arms

pd.set_option("display.width", 100, "display.max_columns", None)
df = datasets.load_actg175()
names = ["ZDV", "ZDV+ddI", "ZDV+ddC", "ddI"]
df["drug"] = df["arms"].map(dict(enumerate(names)))

# %% [markdown]
# ZDV is zidovudine, the control. The others are ddI, didanosine, and ddC, zalcitabine.
#
# ## The fit
#
# We count the days without an event, up to day 1,000. Despite its name, `cens` is 1 where the
# event was seen. The covariates are age, the first CD4 count, whether there were symptoms, and
# the days of earlier therapy.
#
# Most patients would reach day 1,000 under any treatment, so they gain exactly nothing. The lower
# quantiles of the gains are then zero, and cannot choose between the arms. So we take
# `tau=0.75`, which asks what the best-served quarter gain. That is no prudent criterion, and we
# will check harm separately.

# %%
arms = qote_arms(
    "Surv(days, cens) ~ age + cd40 + symptom + preanti",
    "drug",
    df,
    tau=0.75,
    assume="SI",
    control="ZDV",
    horizon=1000,
    propensity=dict.fromkeys(names, 0.25),
)
print(arms.summary())

# %% [markdown]
# Over a quarter of each arm is censored before day 1,000. Those patients still count in every
# figure, and each gets a decision. The model of censoring can be checked against Kaplan and
# Meier's curves:

# %%
figure = arms.diagnostics("ZDV+ddI").plot()

# %% [markdown]
# ## Who is helped, and who is harmed?
#
# The limits in each table below hold for the three arms together, so we may pick the best arm
# from it. These make no assumption about how a patient's outcomes depend on each other.

# %%
columns = ["lower", "upper", "ci_lower", "ci_upper"]
pd.concat(
    {
        "share helped": arms.benefit(assume="none")[columns],
        "share harmed": arms.harm(assume="none")[columns],
        "mean gain in days": arms.mean_gain()[columns],
    }
).round(3)

# %% [markdown]
# Each of the three beats zidovudine alone, by two to three months on average. Each is shown to
# help some patients, and none is shown to harm any. The trial cannot rank the three.
#
# ## A tree

# %%
tree = arms.learn_rule("age + cd40 + symptom + preanti", depth=2, min_leaf=200)
figure = tree.plot()

# %% [markdown]
# The tree looks like a finding. To see whether it is one, we learn it again without each fold,
# and score it on the patients whom it has not seen.

# %%
arms.evaluate(tree)[columns].round(3)

# %%
pd.concat(
    {
        "tree, against ZDV": arms.welfare(tree),
        "ZDV+ddI for all, against ZDV": arms.welfare("ZDV+ddI"),
        "tree, against ZDV+ddI for all": arms.welfare(tree, baseline="ZDV+ddI"),
    }
).round()

# %% [markdown]
# The tree is not shown to have a positive welfare. The limits are very wide, as they are for any
# outcome with so many ties. Nor does the tree do better than giving everyone the same combination:
# its mean gain is about the same, and so is its regret.
#
# ## The rule as SQL
#
# A clinic that wanted the tree all the same could run it in its database. The first lines return
# NULL for a patient whose values are missing or are not numbers.

# %%
print(tree.to_sql())

# %%
database = sqlite3.connect(":memory:")
df.to_sql("patients", database)
chosen = pd.read_sql(f"SELECT {tree.to_sql()} AS drug FROM patients", database)["drug"]
database.close()
print(f"SQL and Python agree for {(chosen == tree.predict()).sum():,} patients.")

# %% [markdown]
# ## The answer
#
# Give one of the three other treatments, and not zidovudine alone. That much is clear, with no
# assumption on dependence. But the trial gives no ground for choosing among the three by these
# covariates.
