# %% [markdown]
# # An asthma drug
#
# A drug improves lung function on average. Can we also say that it helps nearly everyone, from
# a trial that shows each patient in one arm only?
#
# These data let us check the answer. They are from a crossover trial, in which 158 patients
# each took up to five of seven treatments (Senn, 2002; from R's package xover). We first ignore
# who is who, as if the trial had parallel arms. Only at the end do we pair each patient's
# outcomes. This page teaches a method, and is not medical evidence.
#
# ## The plan
#
# A guarantee holds only if these choices do not depend on the results, so we state them first.
# These data are public and had been analysed before, so this shows the procedure, and is no
# registered test.
#
# - The arms are the treatment `I24` and the placebo `P`.
# - We will treat if, with 95% confidence, **at most 25% of those treated are harmed.**
# - The policy may use the baseline measurement, and we will report no assumption beside SI.
#
# The design gives both treatments to equally many, so the probability of treatment is a half.
# Some patients appear in both arms, so their rows form a cluster.

# %%
import pandas as pd
from matplotlib import pyplot as plt

from qotereg import datasets, qote_policy

pd.set_option("display.width", 100, "display.max_columns", None)
df = datasets.load_asthma().query("treatment in ['I24', 'P']")
plan = {"treated": "I24", "tau": 0.25, "propensity": 0.5, "cluster": "subject"}
df.groupby("treatment")["log_auc"].agg(["count", "mean", "std"]).round(2)

# %% [markdown]
# The outcome, `log_auc`, is on a log scale, and more is better. The arms differ by less than
# patients do, so their distributions overlap widely.
#
# ## What narrows the bounds

# %%
fits = {
    (covariates, assume): qote_policy(
        f"log_auc ~ {covariates}", "treatment", df, assume=assume, **plan
    )
    for covariates in ("1", "baseline")
    for assume in ("none", "SI")
}
columns = ["lower", "upper", "ci_lower", "ci_upper"]
harm = pd.DataFrame(
    {name: fit.harm().loc["all", columns] for name, fit in fits.items()}
).T.rename_axis(["covariates", "assume"])
harm.round(3)

# %% [markdown]
# Each row bounds the share of patients who are harmed, and gives a 95% interval. With no
# covariates and no assumption, the trial allows that 89% are harmed. Two things bring that down.
#
# - **The baseline** explains most of how patients differ. Among those with the same baseline the
#   arms overlap little, so few pairings of their outcomes can show harm. The limit falls to 43%.
# - **SI** rules out that the patients who do best on placebo do worst on the drug. With the
#   baseline too, the limit is 23%.
#
# ## The result

# %%
res = fits["baseline", "SI"]
print(res.summary())

# %% [markdown]
# The rule treats everyone, and is shown to beat treating no one.
#
# Now the test that we planned. `certify_rule` ranks patients on part of the sample, and tests on
# the rest how many of them it may treat.

# %%
print(res.certify_rule(max_harm=0.25))

# %% [markdown]
# It narrowly fails. Two fifths of the rows went to the ranking, so the limit is wider than the
# whole trial's 23%. With no assumption, it is far from passing:

# %%
print(fits["baseline", "none"].certify_rule(max_harm=0.25))

# %% [markdown]
# ## A limit that is proved
#
# The limits so far are approximate, and this is a small trial. `exact=True` gives
# [limits that hold in any sample](../docs/method/exact.md), with no assumption on dependence. Their
# proof needs one row for each patient, so we keep the earlier period of those who have two.

# %%
earlier = df.sort_values("period").drop_duplicates("subject")
parallel = qote_policy(
    "log_auc ~ baseline", "treatment", earlier, **plan | {"cluster": None}
)
pd.DataFrame(
    {
        name: parallel.harm(exact=name == "proved").loc["all", columns]
        for name in ("usual", "proved")
    }
).T.round(3)

# %% [markdown]
# The proof costs seven points here. Whatever the outcome's distribution, and however wrong its
# model, at most 52% are harmed, with 95% confidence.
#
# ## Is SI believable?
#
# No parallel trial can test SI, but we can look at what it excludes. These are the worst and the
# best joint distributions of the two outcomes for a patient with the median baseline.

# %%
patient = {"baseline": [df["baseline"].median()]}
figure = res.plot_joint(patient, assume=["none", "SI"])

# %% [markdown]
# Patients below the solid line lose by the drug. With no assumption, the worst case needs those
# who would do best on placebo to be the very ones who do worst on the drug. If you find that
# implausible, you believe something like SI.
#
# ## What the same patients really did
#
# Seventy patients took both treatments, so we can now pair their outcomes.

# %%
pairs = df.pivot(index="subject", columns="treatment", values="log_auc").dropna()
gains = pairs["I24"] - pairs["P"]
answers = {
    "share harmed": res.harm(),
    "0.25-quantile of the gains": res.quantile(0.25),
    "median gain": res.quantile(0.5),
}
table = pd.DataFrame({name: one.loc["all", columns] for name, one in answers.items()}).T
table.assign(pairs=[(gains < 0).mean(), gains.quantile(0.25), gains.median()]).round(3)

# %%
figure, axis = plt.subplots(figsize=(4.5, 4.5), layout="constrained")
for rows, color, label in (
    (gains >= 0, "#0072B2", "did better on the drug"),
    (gains < 0, "#D55E00", "did worse"),
):
    axis.plot(pairs["P"][rows], pairs["I24"][rows], "o", ms=4, color=color, label=label)
axis.axline((7, 7), slope=1, color="black", lw=1)
axis.set(xlabel="log_auc on placebo", ylabel="log_auc on I24", aspect="equal")
axis.legend()
print(f"{(gains < 0).sum()} of {len(gains)} did worse on the drug.")

# %% [markdown]
# All three figures from the pairs lie within the bounds, and the two outcomes rise together, as
# SI says. **The pairs are a check, and not the truth.** A patient's two outcomes come from
# different periods, so they differ by noise as well as by the drug. They are also the same
# outcomes that the bounds were estimated from.
#
# ## The answer
#
# Yes, if SI holds. With 95% confidence, the drug then harms at most 23% of patients, which is
# within the cap that we fixed. The trial is too small to certify a rule that is learned from it.
# Without SI, the trial shows only that at most 43% are harmed, or 52% by proof. Of the 70 patients
# who took both treatments, 2 did worse on the drug.
