# %% [markdown]
# # Right heart catheterization
#
# Which critically ill patients should be catheterized? This page first repeats Section 7 of
# Cui and Han, and then asks how much of it survives a more careful analysis. The data are the
# 5,735 patients of the SUPPORT study (Connors et al., 1996; from hbiostat.org/data and the
# Vanderbilt University Department of Biostatistics). The outcome is days survived, up to 30.
#
# **The data are observational:** doctors chose whom to catheterize. This page teaches a
# method, and is not medical evidence.
#
# ## The paper's analysis
#
# It takes the choice to be as good as random given seven covariates, and estimates each arm's
# distribution by kernel regression. So this part names that estimator, in place of the default.
# Like the paper, it ignores sampling error.

# %%
import os
import textwrap
import warnings

import numpy as np
import pandas as pd

from qotereg import datasets, qote_policy

pd.set_option("display.width", 100, "display.max_columns", None)
df = datasets.load_rhc(confounders=True, follow_up=True)
df = df.replace(["Colon Cancer", "Lung Cancer"], "Cancer")  # Each alone is too rare.
formula = "y ~ age + sex + cat1_coma + cat2_coma + dnr1 + surv2md1 + aps1"
paper = qote_policy(formula, "rhc", df, tau=0.25, assume="SI", marginals="kernel")
print(paper.summary(inference=False))

# %% [markdown]
# ### The rule for ties decides much
#
# Two thirds of the patients reach day 30, so many gains are exactly zero, and for 44% both
# bounds are zero. The paper's best rule treats when the QoTE is at least zero, so it treats them.
# The package's default treats those of them whose mean gain is positive.

# %%
taus, rows = (0.25, 0.5, 0.75), {}
for ties in ("mean", "withhold", "treat"):
    for tau in taus:
        res = paper.update(tau=tau, ties=ties)
        decisions, is_tie = res.decisions, res.predict()["status"] == "indifferent"
        agrees = decisions["deterministic"] == decisions["ate"]
        rows[ties, tau] = {
            "a tie": is_tie.mean(),
            "QoTE treats": decisions["deterministic"].mean(),
            "QTE treats": decisions["qte"].mean(),
            "QoTE agrees with ATE": agrees.mean(),
            "if no tie": agrees[~is_tie].mean(),
        }
pd.DataFrame(rows).T.rename_axis(["ties", "tau"]).round(2)

# %% [markdown]
# The prudent planner, at tau = 0.25, treats 46% under the paper's rule and 19% under ours.
#
# The paper's maps are for men who are not in a coma, may be resuscitated, and have an APACHE
# score of 54. Slate marks the ties, which its rule treats, and hatching a bound of exactly zero.
#  Pale grey marks
# where an arm has too few patients nearby to say anything.

# %%
at = {"sex": "Male", "cat1_coma": 0, "cat2_coma": 0, "dnr1": 0, "aps1": 54}
maps = {"rule": ["qote", "qte", "ate"], "tau": taus, "show_sample": False}
figure = paper.update(ties="treat").plot_policy("age", "surv2md1", at, **maps)

# %% [markdown]
# ### Where we differ from the paper
#
# The paper's findings are about its maps. Our figures, from the table above, are for all patients.
#
# | The paper finds | Here |
# |---|---|
# | The QoTE treats more patients as tau rises | Yes, under every rule for ties. That is true by construction. |
# | The QTE has no such order | It depends on ties. The share treated falls with tau if they are withheld, and rises under the paper's rule. |
# | The median QoTE decides much as the ATE does | Only where the median is not a tie; there they agree on 95%. But it is a tie for 81%, and most of its map. In all they agree on 39% under the paper's rule. Our default breaks ties by the ATE, and so agrees by construction. |
# | The prudent planner's patients are a compelling group to treat | No. Nearly all are ties, and the other 2% are noise, as the next section shows. |
# | Six patients have very different bounds | It does not give their covariates, so we cannot check. |
#
# So the paper's rule for ties does not reconcile the two: it moves us further from its finding. We
# do not know why it seems to find fewer ties. It estimates P(Y < y) on a grid of outcomes, which
# may treat the cap differently, and it does not give all the details of its kernel.
#
# ### How much of this is noise?
#
# Shuffle the treatment among the patients, so that it can have no effect, and run the same
# analysis.

# %%
count = 1 if os.environ.get("REPLICATIONS") else 3  # The tests ask for a short run.
shuffles = {
    f"shuffle {seed}": df.assign(rhc=np.random.default_rng(seed).permutation(df["rhc"]))
    for seed in range(count)
}


def fitted_figures(data):
    res = qote_policy(formula, "rhc", data, 0.25, "SI", marginals="kernel")
    is_treat = res.predict()["status"] == "treat"
    return {
        "harmed, at least": res.harm_bounds()["lower"].mean(),
        "helped, at least": 1 - res.cdf_bounds(0)["upper"].mean(),
        "status 'treat'": is_treat.mean(),
        "their neighbours": res.diagnostics().neighbours[is_treat].median(),
    }


samples = {"real": df} | shuffles
pd.DataFrame({name: fitted_figures(data) for name, data in samples.items()}).T.round(3)

# %% [markdown]
# The real treatment seems to harm at least 16% and to help at least 10%. But one that does nothing
# seems to harm 11 or 12%, and to help 12%. It also gives 2% of patients the status "treat", as the
# real one does. Their estimates rest on a median of two neighbours. So all of the apparent benefit,
# and most of the apparent harm, is no more than noise would give.
#
# ## A more careful analysis
#
# Three things change. The study's 46 other measures at admission become `controls=`, which
# adjust for the doctors' choice without entering the policy. Cross-validation chooses the
# marginals. And shares of patients are cross-fitted, with confidence intervals.

# %%
controls = " + ".join(df.columns[9:].drop(["days", "died"]))
fits = {
    name: qote_policy(formula, "rhc", data, 0.25, "SI", controls=controls)
    for name, data in samples.items()
}
res = fits["real"]
res.diagnostics().balance.abs().max().round(2)

# %% [markdown]
# That is the largest gap between the arms in any column, in standard deviations. Weighting
# removes most of it.
#
# Every interval below rests on the propensity score. Balance in each column does not show that it
# is right, as the doctors may have weighed combinations of them. So the fit also looks for a
# pattern that the treatment and the outcome share, and adjusts for it:

# %%
for name in ("allowance", "scored_overlap"):
    print(textwrap.fill(res.findings.loc[name, "text"], 90))
warnings.filterwarnings("ignore", "Overlap is poor")

# %% [markdown]
# It found one, and can have learned only part of it. So the limits below allow for the rest. They
# cannot allow for a confounder which was never recorded. A few patients were almost sure not to be
# catheterized, which widens the shares by about a point.

# %%
res.predict()["status"].value_counts(normalize=True).round(3)

# %% [markdown]
# No patient has the status "treat" any longer. Now the real treatment beside the shuffled ones.
# `lower` and `upper` are the bounds, and the last two columns their 95% interval.

# %%
columns = ["lower", "upper", "ci_lower", "ci_upper"]
pd.DataFrame(
    {
        (what, assume, name): getattr(one, what)(assume=assume).loc["all", columns]
        for what, assume in (("harm", "none"), ("harm", "SI"), ("benefit", "SI"))
        for name, one in fits.items()
    }
).T.round(3)

# %%
pd.DataFrame(
    {name: one.mean_gain().loc["all", columns] for name, one in fits.items()}
).T.drop(columns="upper").rename(columns={"lower": "mean gain in days"}).round(2)

# %% [markdown]
# Now the shuffled treatments show nothing: each interval includes zero. The real one costs about
# one day of the 30 on average. So it harms some patients, though the limits on that share all but
# reach zero. That anyone is helped is not shown. The upper bounds say little, as they are nearly as high
# for a treatment that does nothing.
#
# The intervals for subgroups overlap too much to say who is harmed:

# %%
figure = res.plot_forest(["sex", "age", "aps1", "surv2md1"], assume="none")

# %% [markdown]
# ### The confounders as predictors
#
# The bounds so far are among patients who share seven covariates. Patients who also share the
# other 46 are more alike, so bounds given them can be narrower. `predictors="."` uses the controls
# in that way, and leaves the policy as it is.

# %%
widened = res.cross_fit(predictors=".")
pd.DataFrame(
    {
        (what, name): getattr(one, what)(assume="none").loc["all", columns]
        for what in ("harm", "benefit")
        for name, one in (("7 covariates", res), ("all 53", widened))
    }
).T.round(3)

# %% [markdown]
# They hardly narrow. Whether a patient lives is hard to predict even from 53 measures, and the
# study's own estimate of survival was among the seven already.
#
# ### Survival to 180 days
#
# Two thirds of the patients reach day 30, and ties hide much. The study followed them for longer.
# Half had died by day 180, and the few who were lost before then are treated as censored.

# %%
longer = qote_policy(
    formula.replace("y ~", "Surv(days, died) ~"),
    "rhc",
    df,
    0.25,
    "SI",
    controls=controls,
    horizon=180,
)
print(f"Status 'treat': {(longer.predict()['status'] == 'treat').mean():.1%}")
pd.DataFrame(
    {
        "share harmed, none": longer.harm(assume="none").loc["all", columns],
        "share harmed, SI": longer.harm().loc["all", columns],
        "share helped, SI": longer.benefit().loc["all", columns],
        "mean gain in days": longer.mean_gain().loc["all", columns],
    }
).T.round(3)

# %% [markdown]
# With fewer ties, the picture is the same. Catheterization costs about 7 days of the 180, with a
# 95% interval from 2 to 12. Nobody has the status "treat", and nobody is shown to be helped. The
# upper bounds on both shares rise, as fewer patients are sure to end up alike in both arms.
#
# ### Hidden confounding
#
# Doctors saw things that the study did not record. Suppose that those moved a patient's odds of
# catheterization by a factor of at most gamma. The *robustness value* is the largest gamma at which
# a claim is still shown.

# %%
hidden = res.sensitivity(vary="gamma")
print(hidden.robustness.round(2).to_dict())
print(hidden.covariates.head(5).round(2).to_dict())
figure = hidden.plot()

# %% [markdown]
# The loss of days has a robustness value of under 1.04, and no share survives any hidden confounding.
# The second line says how strong each recorded measure would be, had it been left out. All five are
# far stronger than that. The last panel's "withhold" is no sign of robust harm: so many patients
# reach day 30 either way that their upper bound stays at zero.
#
# ## The answer
#
# Little survives. There is no evidence of a group that catheterization helps, and the patterns in
# the maps should not be read as one. If the recorded confounders are all that matter, it does a
# little harm on average, by day 30 and by day 180, as Connors et al. found. A hidden confounder
# far weaker than those that were recorded would leave even that in doubt.
