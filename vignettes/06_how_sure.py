# %% [markdown]
# # How sure are we?
#
# Do the limits keep their word?
#
# A result is uncertain for two reasons. Nobody is seen in both arms, so even unlimited data give
# only *bounds*. And the sample is finite, so the bounds are estimates that need *confidence
# limits*. This page is about the second. Its data are simulated, so the truth is known.
#
# ## A treatment that does nothing
#
# Nobody is harmed in this experiment, and nobody is helped.

# %%
import os
import textwrap
import warnings

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from matplotlib import pyplot as plt

from qotereg import QoteWarning, datasets, qote_policy

pd.set_option("display.width", 100, "display.max_columns", None)
replications = int(os.environ.get("REPLICATIONS", 40))
names = [f"x{j}" for j in range(6)]
formula = "y ~ " + " + ".join(names)


def useless_trial(seed, n=1000):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 6)), columns=names)
    return data.assign(d=rng.integers(0, 2, n), y=data["x0"] + rng.normal(size=n))


def fit(data):
    return qote_policy(formula, "d", data, assume="SI")


fit(useless_trial(0)).harm().round(3)

# %% [markdown]
# The interval, from `ci_lower` to `ci_upper`, includes zero. Is that luck? Repeat the experiment,
# and count the samples in which something is falsely shown.


# %%
def is_shown(res):
    gain = res.mean_gain().loc["all"]
    return {
        "harm": res.harm().loc["all", "ci_lower"] > 0,
        "a mean effect": not gain["ci_lower"] <= 0 <= gain["ci_upper"],
        "a rule with positive welfare": res.welfare().loc["welfare", "ci_lower"] > 0,
    }


with warnings.catch_warnings():
    # In so many samples, the checks give a few false alarms.
    warnings.simplefilter("ignore", QoteWarning)
    shown = [is_shown(fit(useless_trial(seed))) for seed in range(replications)]
pd.DataFrame(shown).agg(["sum", "count"]).T

# %% [markdown]
# Right 95% limits may err in one sample of twenty. The distributions are fitted on part of each
# sample and checked on the rest, where a difference that is only noise does not recur.
#
# ## The allowance for confounding
#
# The treatment still does nothing, but it is no longer random. People who meet three criteria are
# referred for it, and they are the sickest. Every confounder is in the formula, but nobody has told
# us of the criteria.


# %%
def referrals(seed):
    data, rng = useless_trial(seed), np.random.default_rng([1, seed])
    meets = (data["x1"] > -0.3) & (data["x2"] > -0.3) & (data["x3"] < 0.3)
    referred = rng.random(len(data)) < np.where(meets, 0.8, 0.4)
    return data.assign(d=1 * referred, y=data["y"] - 2 * meets)


res = fit(referrals(0))
print(textwrap.fill(res.findings.loc["allowance", "text"], 90))

# %% [markdown]
# The fit found the pattern, but could remove only part of its bias. The limits allow for the rest.
# Here they are in repeated samples, beside those of least squares on the same covariates.

# %%
limits = {"Least squares": [], "qotereg": []}
for seed in range(replications):
    data = referrals(seed)
    limits["Least squares"].append(
        smf.ols(f"{formula} + d", data).fit().conf_int().loc["d"]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QoteWarning)
        limits["qotereg"].append(
            fit(data).mean_gain().loc["all", ["ci_lower", "ci_upper"]]
        )

figure, axes = plt.subplots(
    1, 2, figsize=(8, 3.5), sharex=True, sharey=True, layout="constrained"
)
for axis, (name, found) in zip(axes, limits.items(), strict=True):
    low, high = np.transpose(found)
    misses = (low > 0) | (high < 0)
    axis.hlines(range(len(low)), low, high, np.where(misses, "#D55E00", "#0072B2"))
    axis.axvline(0, color="black", lw=1)
    axis.set(
        title=f"{name}: {misses.sum()} of {len(low)} miss zero", xlabel="Mean gain"
    )
label = axes[0].set_ylabel("Sample")

# %% [markdown]
# The allowance widens each interval on the side where bias may remain. It rests on [an
# assumption](../docs/method/limits.md#the-allowance), and a faint pattern
# [can be missed](../docs/validation/observational.md) altogether.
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
# others treated no one. That caution is the price of the guarantee: it allows for sampling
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
    "her QoTE": res.get_prediction(person, reps=5 * replications).summary_frame(),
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
# Yes, in these simulations. The manual has the measured coverage on
# [many more](../docs/validation/limits.md), and says
# [where it fails](../docs/validation/observational.md).
