# %% [markdown]
# # Job training
#
# Who should be offered job training? This page repeats Appendix B of Cui and Han, on 9,223 adults
# of the National JTPA Study (Bloom et al., 1997; the sample of Kitagawa and Tetenov, 2018). It
# then adds confidence intervals, looks for a rule that an office could apply, and asks what the
# training itself does.
#
# The treatment is the randomized *offer* of training, which not everyone took up. The
# outcome is earnings over 30 months, in dollars.
#
# ## The paper's analysis
#
# The paper estimates each arm's distribution by kernel regression, so this part names that
# estimator, in place of the default.

# %%
import os
import warnings

import pandas as pd

from qotereg import datasets, qote_policy

pd.set_option("display.width", 100, "display.max_columns", None)
df = datasets.load_jtpa()
formula = "earnings ~ male + edu + hsorged + prevearn"
paper = qote_policy(formula, "assigned", df, tau=0.25, assume="SI", marginals="kernel")
pd.DataFrame(
    {
        "workers": paper.predict()["decision"].value_counts(),
        "median neighbours": paper.diagnostics()
        .neighbours.groupby(paper.predict()["decision"])
        .median(),
    }
).round()

# %% [markdown]
# At tau = 0.25 the paper finds workers who should be treated. With its kernel we treat 96 of
# 9,223, and their estimates rest on a median of 4 neighbours, against 138 for the rest.
#
# Here are its six workers. The package warns that three of them have under 10 neighbours.

# %%
warnings.filterwarnings("ignore", "For 3 of 6 new rows.* neighbours")
workers = df.set_index("recid").loc[[317237, 310493, 302861, 302890, 305160, 303890]]
found = {name: paper.update(assume=name).predict(workers) for name in ("none", "SI")}
pd.concat(
    {name: table[["lower", "upper", "decision"]] for name, table in found.items()},
    axis=1,
)

# %% [markdown]
# These do not reproduce the paper's table, and no correct calculation could: for four of
# the six, its SI bounds lie outside its no-assumption bounds, though an assumption can only narrow
# them.
#
# Its maps are for women without a diploma. Grey marks where too few are nearby to say anything.

# %%
at = {"male": 0, "hsorged": 0, "edu": range(7, 13)}
maps = {"rule": ["qote", "qte", "ate"], "tau": [0.25, 0.5, 0.75], "show_sample": False}
figure = paper.plot_policy("edu", "prevearn", at, **maps)

# %% [markdown]
# Where there are data to go on, we treat none of these women at tau = 0.25. The rest is as in the
# paper: the QoTE offers training to more women as tau rises, and the median's map resembles the
# ATE's. But the median's map is pale, so the sign is open, and minimax regret alone decides.
#
# ## What the experiment shows
#
# From here on, cross-validation chooses the marginals, and we use the design's probability of an
# offer, two thirds.

# %%
res = qote_policy(formula, "assigned", df, 0.25, "SI", propensity=2 / 3)
print(res.summary())

# %% [markdown]
# Now we treat nobody at tau = 0.25. That is not because harm is shown: the trial cannot show
# that anyone is harmed. The bounds are wide, because earnings vary far more than the offer moves
# them.

# %%
print(f"Standard deviation of earnings: {df['earnings'].std():,.0f}")
columns = ["lower", "upper", "ci_lower", "ci_upper"]
pd.DataFrame(
    {
        "share harmed": res.harm().loc["all", columns],
        "share helped": res.benefit().loc["all", columns],
        "median gain": res.quantile(0.5).loc["all", columns],
        "mean gain": res.mean_gain().loc["all", columns],
    }
).T.round(2)

# %% [markdown]
# The offer raises mean earnings by about \$1,250, with a 95% interval from \$580 to \$1,920. Under
# SI it helps at least 3%. The sign of the median gain is open.
#
# ## A certified rule
#
# Can any group be shown to be safe?

# %%
print(res.certify_rule(max_harm=0.25))

# %% [markdown]
# No, so the rule is to withhold the offer from all 9,223. Only a cap too high to be of use
# passes. (In your own study, fix the cap before you look.)

# %%
print(res.certify_rule(max_harm=0.8))

# %% [markdown]
# ## A simple rule, and a budget
#
# Suppose that the planner follows the median, and that an offer costs \$800, a figure made up
# for this page. Sex helps to estimate the distributions, but the rule may not use it.

# %%
median = res.update(tau=0.5, cost=800)
tree = median.learn_rule("edu + hsorged + prevearn", depth=2, min_leaf=300)
figure = median.plot_tree(tree)

# %% [markdown]
# `hsorged` marks a diploma, and is a fraction where it was imputed.
# The tree withholds the offer from those without one who earned nothing before. But it is unstable:
# learned again without each fold, it has other leaves. (Harm is now net of the cost, so it includes
# everyone whose earnings would not change.)
#
# Below, each rule is learned again without the rows that score it. The mean gain is for
# each person, net of cost.

# %%
rules = {
    "tree": tree,
    "best 30%": median.allocate(budget=0.3),
    "offer to all": "all",
    "offer to none": "none",
    "stochastic": "stochastic",
}
scores = {}
for name, rule in rules.items():
    table = median.evaluate(rule)
    gain, regret = table.loc["mean_gain"], table.loc["max_regret"]
    scores[name] = {
        "treated, %": 100 * table.loc["share_treated", "lower"],
        "regret": regret["upper"],
        "its limit": regret["ci_upper"],
        "mean gain": gain["lower"],
        "95% from": gain["ci_lower"],
        "to": gain["ci_upper"],
    }
pd.DataFrame(scores).T.round()

# %% [markdown]
# The tree's regret and mean gain are about those of offering to all. No rule is shown to repay its
# cost: every interval includes zero.
#
# The stochastic rule, in the last row, about halves the maximum regret. That is arithmetic, and
# no finding about training: when bounds lie evenly about zero, tossing a coin halves the worst
# case, whatever the data.
#
# ## The training itself
#
# Whether to take the training was a choice, so trainees cannot be compared with the others. But
# the offer is an instrument. It identifies the distributions of the *compliers*, who train just
# when they are offered it. This uses the 11,204 adults of Abadie, Angrist and Imbens (2002).

# %%
everyone = datasets.load_jtpa(instrument=True)
offer = {"tau": 0.5, "assume": "SI", "instrument": "assigned"}
compliers = qote_policy(
    "earnings ~ male", "trained", everyone, selection="compliers", **offer
)
print(compliers.summary())

# %%
people = pd.DataFrame({"male": [0, 1]}, index=["women", "men"])
reps = int(os.environ.get("REPLICATIONS", 200))
shown = ["lower", "upper", "ci_lower", "ci_upper", "qte", "ate"]
compliers.get_prediction(people, reps=reps).summary_frame()[shown].round()

# %% [markdown]
# The offer raises the share who train by 63 points, so the instrument is strong. The bounds on the
# compliers' median gain lean to the positive side, but include zero. The intervals are for those
# bounds. The last two columns are point estimates only: the mean gain is \$1,926 for women and
# \$1,914 for men.
#
# Cross-fitting gives intervals for all the compliers together:

# %%
pd.DataFrame(
    {
        "share harmed": compliers.harm().loc["all", columns],
        "share helped": compliers.benefit().loc["all", columns],
        "mean gain": compliers.mean_gain().loc["all", columns],
    }
).T.round(2)

# %% [markdown]
# Training raises the compliers' mean earnings by about \$1,900, with a 95% interval from \$870 to
# \$2,910. Under SI it helps at least 3% of them, and is not shown to harm any.
#
# The local copula would carry these results from the compliers to everyone. It needs people who
# trained without an offer, and there are too few:

# %%
with warnings.catch_warnings(record=True) as seen:
    copula = compliers.update(selection="local-copula")
print(seen[0].message)
copula.get_prediction(people, reps=reps).summary_frame()[shown].round()

# %% [markdown]
# It puts the men's mean gain at three times the compliers'. That rests on 54 people, and we
# would not report it.
#
# ## The answer
#
# The offer raises earnings on average. The experiment does not show that most workers gain, or
# that any lose, and it gives no ground for targeting by these covariates.
