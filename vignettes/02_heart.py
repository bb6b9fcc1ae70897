# %% [markdown]
# # Right heart catheterization
#
# Which critically ill patients should be catheterized? This follows Section 7 of Cui and
# Han, on the 5,735 patients of the SUPPORT study (Connors et al., 1996; data from
# hbiostat.org/data and the Vanderbilt University Department of Biostatistics). The outcome
# is days survived, up to 30.
#
# **The data are observational.** Doctors chose whom to catheterize. Everything below
# assumes that their choice was as good as random given seven covariates, which is doubtful.
# This page teaches a method. It is not medical evidence.

# %%
import warnings

import pandas as pd

from qotereg import compare, datasets, qote_policy

df = datasets.load_rhc()
formula = "y ~ age + sex + cat1_coma + cat2_coma + dnr1 + surv2md1 + aps1"
res = qote_policy(
    formula, treat="rhc", data=df, tau=0.25, assume="SI", marginals="kernel"
)
print(res.summary())

# %% [markdown]
# A prudent planner would catheterize almost nobody. For most patients the estimated QoTE is
# at most zero, and for most of the rest the criterion is indifferent. Note 2 matters:
# seven covariates leave many patients with few neighbours. Who are the few marked "treat"?

# %%
neighbours = res.diagnostics().neighbours
neighbours.groupby(res.predict()["status"]).median().round(1)

# %% [markdown]
# They are mostly those isolated patients, so their status is likely to be noise.
#
# ## Six patients
#
# The paper does not give its six patients' covariates, so these are made up to span the
# range. The package warns that two of them rest on fewer than 10 neighbours, so their
# bounds are too narrow. That warning is silenced from here on.

# %%
warnings.filterwarnings("ignore", "For . of 6 new rows.* neighbours")
patients = pd.DataFrame(
    {
        "age": [35, 60, 75, 50, 70, 80],
        "sex": ["Male", "Female", "Male", "Male", "Female", "Male"],
        "cat1_coma": [0, 0, 0, 0, 1, 0],
        "cat2_coma": 0,
        "dnr1": [0, 0, 0, 0, 0, 1],
        "surv2md1": [0.85, 0.65, 0.5, 0.3, 0.25, 0.4],
        "aps1": [40, 54, 60, 85, 50, 65],
    },
    index=list("ABCDEF"),
)
columns = ["lower", "upper", "status"]
pd.concat(
    {
        name: res.update(assume=name).predict(patients)[columns]
        for name in ("none", "SI")
    },
    axis=1,
)

# %%
figure = res.plot_bounds(patients)

# %% [markdown]
# The jump at zero is the share who would reach day 30 either way. Where it spans the dotted
# line, both bounds are zero.
#
# ## Decision maps
#
# As in the paper, the maps are for men who are not in a coma, may be resuscitated, and have
# an APACHE score of 54.

# %%
at = {"sex": "Male", "cat1_coma": 0, "cat2_coma": 0, "dnr1": 0, "aps1": 54}
maps = {"rule": ["qote", "qte", "ate"], "tau": [0.25, 0.5, 0.75], "show_sample": False}
figure = res.plot_policy("age", "surv2md1", at, **maps)

# %% [markdown]
# Two of the paper's findings reproduce. The QoTE treats more patients as tau rises, and the
# QTE shows no such order. A third does not: the paper finds the median map much like the
# ATE's, and ours is indifferent over most of its area. The paper treats when the QoTE is at
# least zero, so it counts those ties as treatment; `ties="treat"` does the same. Its kernel
# also differs in details that it does not give. The ragged edges are noise.
#
# ## Quantile regression in place of the kernel

# %%
linear = res.update(marginals="quantreg")
taus = (0.25, 0.5, 0.75)
compare(
    {
        f"{name} {tau}": fit.update(tau=tau)
        for name, fit in (("kernel", res), ("linear", linear))
        for tau in taus
    }
)

# %%
figure = linear.plot_policy("age", "surv2md1", at, tau=taus, show_sample=False)

# %% [markdown]
# The two agree that almost nobody should be treated at 0.25, and that most patients are
# indifferent at the median. They part at 0.75. A straight line cannot bend at the cap, and
# the diagnostics show it:

# %%
linear.diagnostics()

# %% [markdown]
# ## What the cap does
#
# Two thirds of the patients reach day 30, so many effects are exactly zero. Lowering the cap
# shows how it drives indifference.

# %%
pd.DataFrame(
    {
        f"cap {cap}": qote_policy(
            formula,
            "rhc",
            df.assign(y=df["y"].clip(upper=cap)),
            0.25,
            "SI",
            marginals="kernel",
        )
        .predict()["status"]
        .value_counts(normalize=True)
        for cap in (30, 20, 10, 5)
    }
).fillna(0).round(3)

# %% [markdown]
# The shares harmed and helped can speak where the quantile does not. The fitted marginals'
# own figures take noise for harm and for help, so these are cross-fitted:

# %%
crossed = res.cross_fit()
pd.concat({"harmed": crossed.harm(), "helped": crossed.benefit()}).round(3)

# %% [markdown]
# ## What to conclude
#
# Under these assumptions the data support catheterization for very few patients, in line
# with Connors et al. "Indifferent" is no recommendation: it says that 30 days of follow-up
# cannot tell the two options apart at that quantile.
