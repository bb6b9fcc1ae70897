# %% [markdown]
# # How sure are we?
#
# Which of a fit's figures can be believed, and which does noise alone produce?
#
# A result is uncertain for two reasons. Nobody is seen in both arms, so even unlimited data give
# only *bounds*. And the sample is finite, so the bounds are estimates that need *confidence
# intervals*. This page is about the second. Its data are simulated, so the truth is known.
#
# ## Noise looks like harm
#
# Here is an experiment in which the treatment does nothing at all: nobody is harmed, and nobody
# is helped. It is fitted by the paper's quantile regression, whose noise shows the point most
# plainly. The default outcome model has less of it, but not none.

# %%
import os
import warnings

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from scipy.stats import norm

from qotereg import QoteWarning, datasets, qote_bounds, qote_policy

pd.set_option("display.width", 100, "display.max_columns", None)
names = [f"x{j}" for j in range(10)]


def useless_trial(seed, n=1000):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 10)), columns=names)
    return data.assign(d=rng.integers(0, 2, n), y=data["x0"] + rng.normal(size=n))


def useless_treatment(seed):
    return qote_policy(
        "y ~ " + " + ".join(names),
        "d",
        useless_trial(seed),
        0.25,
        "SI",
        propensity=0.5,
        marginals="quantreg",
    )


res = useless_treatment(seed=0)
print(f"Harmed, at least: {res.harm_bounds()['lower'].mean():.0%}")
print(f"Status 'withhold': {(res.predict()['status'] == 'withhold').mean():.0%}")

# %% [markdown]
# Both are plug-in figures: they take the fitted distributions to be true. But two fitted
# distributions always differ a little, and wherever the treated arm's is lower, someone must have
# been harmed. The errors do not average out, since a share cannot fall below zero.
#
# Cross-fitting fits the distributions on part of the sample, and checks them on the rest. A
# difference that is only noise does not recur there.

# %%
res.harm().round(3)

# %% [markdown]
# The interval, from `ci_lower` to `ci_upper`, includes zero. Is that luck? Repeat the experiment.

# %%
replications = int(os.environ.get("REPLICATIONS", 100))
runs, regrets = [], []
for seed in range(replications):
    with warnings.catch_warnings():
        # In so many samples, the checks of the score and the fit give a few false alarms.
        warnings.filterwarnings(
            "ignore", ".*(propensity score|fits badly)", QoteWarning
        )
        one = useless_treatment(seed).update(tau=0.5)
        harm, regret = one.harm().loc["all"], one.welfare().loc["max_regret"]
    runs.append([one.harm_bounds()["lower"].mean(), harm["lower"], harm["ci_lower"]])
    # On new rows there are no outcomes to check the fitted bounds against.
    fitted = one.evaluate(newdata=useless_trial(seed)[names]).loc["max_regret", "upper"]
    regrets.append([fitted, regret["upper"], regret["ci_upper"]])
runs = 100 * pd.DataFrame(runs, columns=["plug-in", "cross-fitted", "its 95% limit"])


def draw(figures, truth, label):
    axis = plt.subplots(figsize=(6, 3), layout="constrained")[1]
    jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(figures))
    for place, name in enumerate(figures):
        axis.plot(figures[name], place + jitter, ".", alpha=0.5, color="#0072B2")
    axis.axvline(truth, color="black", lw=1)
    axis.set_yticks(range(3), figures.columns)
    axis.set(xlabel=f"{label}; the truth is {truth:.2g}", ylim=(2.5, -0.5))


draw(runs, 0, "Least share harmed (%)")
pd.DataFrame({"mean, %": runs.mean(), "samples above 0": (runs > 0).sum()}).round(1)

# %% [markdown]
# The plug-in figure finds harm in all 100 samples, and 22% on average. The cross-fitted estimate
# averages 3%, and its confidence limit claims harm in none of them.
#
# ## Noise flatters regret
#
# The same experiments gave a rule for the median gain, and its maximum regret. Here we know the
# true one. Everyone's outcomes have the same normal shape in both arms, so everyone's true bounds
# lie evenly about zero. Whatever a rule decides, it may then lose as much as the upper bound.

# %%
errors = norm.ppf((np.arange(500) + 0.5) / 500)
true_regret = qote_bounds(errors, errors, 0.5, "SI")[1]
regrets = pd.DataFrame(regrets, columns=runs.columns)
draw(regrets, true_regret, "Maximum regret")
below = (regrets < true_regret).sum()
pd.DataFrame({"mean": regrets.mean(), "samples below the truth": below}).round(2)

# %% [markdown]
# The true maximum regret is 0.64. The plug-in figure is half of that, and too low in every sample,
# because noise makes the signs look settled. The cross-fitted estimate errs on the high side, and
# its limit is above the truth in all 100.
#
# ## A certified rule
#
# Now a treatment that helps some patients and harms others. We want to treat as many as we can,
# and be 95% sure that at most a quarter of those treated are harmed.


# %%
def trial(seed):
    data = datasets.simulate(n=8000, seed=seed)
    return qote_policy("y ~ age + sex + aps1", "rhc", data, 0.25, "SI", propensity=0.5)


res = trial(seed=0)
rule = res.certify_rule(max_harm=0.25)
print(rule)

# %% [markdown]
# The simulator knows each patient's `effect`, so we can try the rule on new patients. Here are the
# rules from 20 such trials.

# %%
new = datasets.simulate(n=100_000, seed=1000)
is_harmed, tried = new["effect"] < 0, []
for seed in range(min(replications, 20)):
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", ".*(propensity score|no decision)", QoteWarning
        )
        treated = trial(seed).certify_rule(max_harm=0.25).predict(new) == 1
    tried.append(
        {"treated": treated.mean(), "harmed, of those": is_harmed[treated].mean()}
    )
print(f"Treating everyone harms {is_harmed.mean():.0%}.")
pd.DataFrame(tried).agg(["count", "min", "median", "max"]).round(3)

# %% [markdown]
# A rule was certified in 18 of the 20, and none harmed more than about 9% of those it treats. The
# other two treated no one. That caution is the price of the guarantee: it allows for sampling
# error, and for the worst pairing of outcomes that SI permits.
#
# ## Which interval answers which question?
#
# | Question | Call | Its interval covers |
# |---|---|---|
# | What is the QoTE of people like this one? | `res.get_prediction(person)` | that person's bounds, by the bootstrap, if the outcome model is right |
# | What share of the population is harmed? | `res.harm()` | the bounds on that share; under `assume="none"`, even if the outcome model is wrong |
# | What gain do three in four of the population reach? | `res.quantile(0.25)` | the bounds on that quantile, on the same terms |
# | What does this rule do? | `res.evaluate(rule)` | its harm and its mean gain, out of sample |
# | What does this rule guarantee? | `res.welfare(rule)` | its welfare and maximum regret, if the outcome model is about right |
# | Does this covariate shift an arm's outcomes? | `res.conf_int()` | a coefficient, which is not anyone's gain |
#
# None of them allows for a wrong `assume=`, or for hidden confounding. `res.sensitivity()` varies
# those. Here are the first three, beside the truth:

# %%
person = pd.DataFrame({"age": [40], "sex": ["Female"], "aps1": [80]})
columns = ["ci_lower", "lower", "upper", "ci_upper"]
answers = {
    "her QoTE": res.get_prediction(person, reps=2 * replications).summary_frame(),
    "share harmed": res.harm(),
    "population's quantile": res.quantile(0.25),
}
truth = [
    datasets.true_qote(person, 0.25)[0],
    is_harmed.mean(),
    new["effect"].quantile(0.25),
]
table = pd.DataFrame(
    {name: found[columns].iloc[0] for name, found in answers.items()}
).T
table.astype(float).assign(truth=truth).round(2)

# %% [markdown]
# Most of each interval is the bounds themselves, which more data will not narrow.
#
# ## A mean of quantiles is not a quantile
#
# The summary's "welfare" averages each person's QoTE, which is a quantile among
# people with the same covariates. That mean depends on which covariates you choose. Here are its
# true values, with no estimation:


# %%
def mean_qote(*groups):
    return new["effect"].groupby(list(groups)).transform("quantile", 0.25).mean()


pd.Series(
    {
        "no covariates: the population's quantile": new["effect"].quantile(0.25),
        "age, in tenths": mean_qote(pd.qcut(new["age"], 10, labels=False)),
        "age, sex and severity": datasets.true_qote(new, 0.25).mean(),
        "everything about a person: the mean gain": new["effect"].mean(),
    }
).round(2)

# %% [markdown]
# The treatment is the same in every row, yet the figure rises as the covariates explain more of the
# gains. So do not compare welfare between formulas, and do not report it as the population's
# quantile. That is `res.quantile(tau)`.
#
# ## The answer
#
# The fitted bounds choose a policy. The summary and the methods above report what it does. The
# manual has the measured coverage of the limits on [shares](../docs/validation/shares.md), on
# [welfare and regret](../docs/validation/welfare.md), and on
# [a person's bounds](../docs/validation/bootstrap.md).
