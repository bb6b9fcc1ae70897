# %% [markdown]
# # Running a programme
#
# A ministry can offer job training to 30% of its applicants. Should it choose them by a rule, or by
# lot? The evidence is the National JTPA Study, in which the offer was random (Bloom et al., 1997;
# the sample of Kitagawa and Tetenov, 2018). The outcome is earnings over 30 months, in dollars.
#
# We set a third of the trial aside before we look, as a holdout.

# %%
import pandas as pd

from qotereg import compare, datasets, qote_policy

pd.set_option("display.width", 100, "display.max_columns", None)
df = datasets.load_jtpa().assign(chance=2 / 3)
holdout = df.sample(frac=1 / 3, random_state=0)
trial = df.drop(holdout.index)
formula = "earnings ~ male + edu + hsorged + prevearn"
res = qote_policy(formula, "assigned", trial, tau=0.5, assume="SI", propensity="chance")

# %% [markdown]
# ## A rule within the budget
#
# The office may ask about years of schooling and previous earnings. We learn one rule by the median
# gain, and one by average effects, as is usual. Here the two agree.

# %%
rule = res.learn_rule("edu + prevearn", budget=0.3)
by_mean = res.update(welfare="mean").learn_rule("edu + prevearn", budget=0.3)
print(rule, by_mean, sep="\n\n")

# %% [markdown]
# ## Does it beat a lottery?
#
# Each row is a rule's mean gain less that of a lottery which makes as many offers, per applicant.
# In the trial, the rule is learned again without the people who score it. In the holdout, it is
# scored as it stands.


# %%
def over_a_lottery(res, rules, holdout):
    return pd.DataFrame(
        {
            (name, where): res.evaluate(rule, baseline="lottery", holdout=rows).loc[
                "mean_gain", ["lower", "ci_lower", "ci_upper"]
            ]
            for name, rule in rules.items()
            for where, rows in (("trial", None), ("holdout", holdout))
        }
    ).T.rename(columns={"lower": "estimate"})


rules = {"By the median": rule, "By average effects": by_mean}
over_a_lottery(res, rules, holdout).round()

# %% [markdown]
# Every interval includes zero. **Targeting is not shown to help.**
#
# ## The table and the figure for the ministry

# %%
table = compare(rules)
latex = table.as_latex(caption="Two rules for a budget of 30%")
print(table)

# %%
figure = res.plot_budget()

# %% [markdown]
# The figure ranks applicants by the whole model, at every budget. At none does that do better than
# the lottery's dashed line, beyond noise. Earnings vary far more than the offer moves them, so the
# bounds on harm and welfare say little.
#
# ## Next year's applicants
#
# A cohort has covariates, and no outcomes yet. Ours stands in for one: the holdout's people with at
# most twelve years of schooling.

# %%
cohort = holdout.query("edu <= 12")[["male", "edu", "hsorged", "prevearn"]]
shown = ["share_treated", "mean_gain"], ["lower", "ci_lower", "ci_upper"]
print(res.evaluate(rule, cohort).loc[shown].round(2))
decisions = cohort.assign(rule=rule.predict(cohort))
decisions.head()

# %% [markdown]
# A rule keeps its budget in the trial, and may spend more or less in a cohort.
# `res.allocate(0.3, cohort)` keeps it exactly.
#
# ## When targeting does help
#
# Here are the same steps on simulated patients, whose gains do differ by age and severity. The
# simulator knows each one's true `effect`, so we can check the answer.

# %%
patients, later = (datasets.simulate(3000, seed=seed) for seed in (0, 1))
res = qote_policy("y ~ age + sex + aps1", "rhc", patients, 0.5, "SI", propensity=0.5)
rules = {
    "By the median": res.learn_rule("age + aps1", budget=0.3),
    "By average effects": res.update(welfare="mean").learn_rule(
        "age + aps1", budget=0.3
    ),
}
print(rules["By the median"])
everyone = datasets.simulate(100_000, seed=2)
treated = rules["By the median"].predict(everyone).fillna(0)
truth = ((treated - treated.mean()) * everyone["effect"]).mean()
print(f"\nIts true gain over a lottery is {truth:.2f}.")
over_a_lottery(res, rules, later).round(2)

# %%
figure = res.plot_budget()

# %% [markdown]
# Both rules are shown to beat the lottery, in the trial and in the holdout. The trial's limits hold
# the truth. The holdout's upper limit falls just short of it, as one in forty does by chance.
#
# ## The answer
#
# The ministry should draw lots, or choose on grounds of need: this trial gives it no reason to
# target by schooling or previous earnings. Where gains do differ, the same steps show it.
