# %% [markdown]
# # Job training
#
# Who should be offered job training? This follows Appendix B of Cui and Han, on 9,223 adults
# of the National JTPA Study (Bloom et al., 1997; the sample of Kitagawa and Tetenov, 2018).
# It then turns the answer into a rule that an office could apply.
#
# The treatment is the randomized *offer* of training, which not everyone took up. The
# outcome is earnings over 30 months, in dollars.

# %%
import os
import warnings

import pandas as pd

from qotereg import compare, datasets, qote_policy

df = datasets.load_jtpa()
formula = "earnings ~ male + edu + hsorged + prevearn"
res = qote_policy(formula, "assigned", df, tau=0.25, assume="SI", marginals="kernel")
print(res.summary())

# %% [markdown]
# Earnings vary far more than training moves them, so the bounds are wide. For almost nobody
# can we say that three in four gain.
#
# ## The paper's six workers
#
# The package warns that three of them rest on fewer than 10 neighbours, so their bounds
# are too narrow. That warning is silenced from here on.

# %%
warnings.filterwarnings("ignore", "For . of . new rows.* neighbours")
workers = df.set_index("recid").loc[[317237, 310493, 302861, 302890, 305160, 303890]]
workers = workers.set_axis([f"worker {place}" for place in range(1, 7)])
found = {name: res.update(assume=name).predict(workers) for name in ("none", "SI")}
pd.concat(
    {name: table[["lower", "upper", "decision"]] for name, table in found.items()},
    axis=1,
)

# %% [markdown]
# These do not reproduce the paper's table, and no correct calculation could: four of its six
# SI intervals reach outside its no-assumption intervals, though SI only removes couplings.
#
# ## Decision maps
#
# The maps are for women without a diploma.

# %%
at = {"male": 0, "hsorged": 0, "edu": range(7, 13)}
maps = {"rule": ["qote", "qte", "ate"], "tau": [0.25, 0.5, 0.75], "show_sample": False}
figure = res.plot_policy("edu", "prevearn", at, **maps)

# %% [markdown]
# As in the paper, the QoTE offers training to more women as tau rises, the QTE shows no such
# order, and the median's map resembles the ATE's. Most of the median's map is pale: the sign
# is open, and minimax regret decides. Few of these women earned over \$10,000 before, so the
# top of each map is noise.
#
# ## A budget
#
# From here on the planner follows the median, and charges \$800 for each offer. That figure is
# an illustration. Linear quantile regression replaces the kernel, since a budget goes first to
# the most extreme estimates, and the kernel's are those with few neighbours.

# %%
median = res.update(tau=0.5, cost=800, marginals="quantreg")
figure = median.plot_budget()

# %%
offers = median.allocate(budget=0.3)
options = {
    "best 30%": offers,
    "random 30%": 0.3,
    "stochastic 30%": median.allocate(budget=0.3, stochastic=True),
    "as in the trial": "assigned",
    "no budget": "deterministic",
}
pd.DataFrame({name: median.evaluate(rule) for name, rule in options.items()}).T.round(2)

# %% [markdown]
# Choosing the best 30% lowers the worst case only a little, since the bounds are wide for
# everyone. Giving each person a 30% chance does much better, because it hedges between the
# two ends of each interval. The stochastic allocation does better still.
#
# ## A rule that fits on a card
#
# Sex helps to estimate the distributions, but the rule may not use it.

# %%
tree = median.learn_rule("edu + hsorged + prevearn", kind="tree", depth=2, min_leaf=300)
print(tree)
figure = tree.plot()

# %%
compare(
    {
        "any rule": median,
        "tree": tree,
        "linear": median.learn_rule("edu + hsorged + prevearn", "linear"),
    }
)

# %% [markdown]
# ## An honest score
#
# Those scores come from the data that chose the rules. Cross-fitting learns each rule on one
# half, and scores it on bounds from the other.

# %%
rules = {
    "any rule": "deterministic",
    "tree": tree,
    "offer to all": "all",
    "offer to none": "none",
}
pd.DataFrame(
    {
        "in sample": {
            name: median.evaluate(rule)["max_regret"] for name, rule in rules.items()
        },
        **{
            f"split {seed}": {
                name: median.evaluate(rule, cross_fit=True, seed=seed)["max_regret"]
                for name, rule in rules.items()
            }
            for seed in range(3)
        },
    }
).round()

# %% [markdown]
# The ranking reverses. In the sample the tree beats offering training to all, and on held-out
# data it loses in every split. Its splits fit noise.
#
# ## Confidence intervals

# %%
people = pd.DataFrame(
    {"male": [0, 1], "edu": [12, 9], "hsorged": [1, 0], "prevearn": [2000, 8000]}
)
warnings.filterwarnings("ignore", "Bootstrap: .* may take")  # It takes some minutes.
reps = int(os.environ.get("REPLICATIONS", 200))
boot = median.bootstrap(
    reps, seed=0, newdata=people, n_jobs=-1, rules={"tree": tree, "all": "all"}
)
print(boot.summary())

# %%
figure = boot.plot_bounds()

# %% [markdown]
# ## What to conclude
#
# The experiment does not fix the sign of anyone's median gain net of this cost, and it gives
# no reliable ground for targeting by these covariates. The tree's interval for regret overlaps
# that of offering to all almost entirely. What does cut the maximum regret, by about half, is
# to randomize the offer.
