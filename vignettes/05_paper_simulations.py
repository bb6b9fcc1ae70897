# %% [markdown]
# # The paper's simulations
#
# Do we get the numbers in Appendix C of Cui and Han? Its eight subgroups have jointly normal
# outcomes, in logs for the last, and no covariates. `published.csv` holds the printed figures.
# Each cell below shows **ours (published)**.

# %%
import os

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from scipy.stats import norm

from qotereg import qote_bounds

pd.set_option("display.width", 120, "display.max_columns", None)
published = pd.read_csv("published.csv", index_col="subgroup")
levels = (np.arange(100) + 0.5) / 100
published.iloc[:, :5]


# %%
def outcomes(subgroup, z1, z0):
    """Turn normal scores into Y1 and Y0."""
    mean1, mean0, var1, var0 = published.loc[subgroup].iloc[:4]
    pair = mean1 + var1**0.5 * z1, mean0 + var0**0.5 * z0
    return np.exp(pair) if subgroup == 8 else pair


def true_qote(subgroup, tau):
    fine = norm.ppf((np.arange(2000) + 0.5) / 2000)
    rho = published.loc[subgroup, "rho"]
    return qote_bounds(*outcomes(subgroup, fine, fine), tau, "Gaussian", rho=rho)[0]


def beside(ours, suffix, digits):
    theirs = published[[f"{name} {suffix}" for name in ours]].set_axis(
        ours.columns, axis=1
    )
    return ours.map(f"{{:.{digits}f}}".format) + theirs.map(" ({:g})".format).replace(
        " (nan)", ""
    )


def population(tau):
    rows = {}
    for subgroup in published.index:
        grids = outcomes(subgroup, norm.ppf(levels), norm.ppf(levels))
        rows[subgroup] = [
            true_qote(subgroup, tau),
            *qote_bounds(*grids, tau, "SI"),
            *qote_bounds(*grids, tau, "none"),
        ]
    return pd.DataFrame(
        rows, ["qote", "SI lower", "SI upper", "none lower", "none upper"]
    ).T


# %% [markdown]
# ## Population values
#
# At tau = 0.25, and then at 0.75:

# %%
beside(population(0.25), 0.25, 2)

# %%
beside(population(0.75), 0.75, 2)

# %% [markdown]
# For subgroups 1 to 7, the SI bounds agree within 0.07 and the no-assumption bounds within 0.25.
# Both calculations are on grids, and the paper does not give its own. The largest gap is subgroup
# 2's lower bound under no assumption. A finer grid does not move ours, while it does move the
# upper bound, which a grid of 100 atoms narrows by one step:

# %%
for k in (100, 400, 2000):
    z = norm.ppf((np.arange(k) + 0.5) / k)
    print(k, np.round(qote_bounds(*outcomes(2, z, z), 0.25), 2))

# %% [markdown]
# In subgroups 5 and 6 the correlation is negative, so SI is false. The true QoTE then sits at the
# very edge of the SI bounds.
#
# The paper's Section 5 also proposes Bernstein copulas in place of the grid's. Here they are for
# subgroup 4 under SI. They approach the grid's bounds slowly, and from inside.

# %%
grids = outcomes(4, norm.ppf(levels), norm.ppf(levels))
for degree in (2, 5, 10, 20, 30):
    found = qote_bounds(*grids, 0.25, "SI", method="bernstein", degree=degree)
    print(f"degree {degree}:", np.round(found, 2))
print("the grid:", np.round(qote_bounds(*grids, 0.25, "SI"), 2))

# %% [markdown]
# ## Classification rates
#
# How often does each estimated rule agree with the best rule for the true QoTE? A stochastic rule
# is scored by its probability of the right decision. The paper also scores each rule against the
# true QTE and ATE. Those rows are the same figures or their complements, so we leave them out.

# %%
replications = int(os.environ.get("REPLICATIONS", 200))


def classification(n, tau):
    rng, rows = np.random.default_rng(n), {}
    for subgroup in published.index:
        grids, ate = [], []
        for treated in rng.binomial(n, 0.5, replications):
            y1, y0 = outcomes(subgroup, *rng.normal(size=(2, n)))
            arms = y1[:treated], y0[treated:]
            grids.append(
                [np.quantile(y, [*levels, tau], method="inverted_cdf") for y in arms]
            )
            ate.append(arms[0].mean() - arms[1].mean())
        q1, q0 = np.swapaxes(grids, 0, 1)
        chances = {}
        for assume in ("SI", "none"):
            lower, upper = qote_bounds(q1[:, :-1], q0[:, :-1], tau, assume)
            gain, loss = upper.clip(0), (-lower).clip(0)
            chances[f"stoch {assume}"], chances[f"determ {assume}"] = (
                gain / (gain + loss),
                gain > loss,
            )
        chances |= {"QTE": q1[:, -1] > q0[:, -1], "ATE": np.array(ate) > 0}
        share = 100 * pd.DataFrame(chances).mean()
        rows[subgroup] = share if true_qote(subgroup, tau) > 0 else 100 - share
    return pd.DataFrame(rows).T


rates = {(n, tau): classification(n, tau) for n in (1000, 50) for tau in (0.25, 0.75)}

# %% [markdown]
# At tau = 0.25, with n = 1,000 and then n = 50:

# %%
beside(rates[1000, 0.25], 1000, 0)

# %%
beside(rates[50, 0.25], 50, 0)

# %% [markdown]
# These agree qualitatively. With 200 replications, two independent runs can differ by 10 points
# through chance alone. The gaps are largest, up to 13 points, for the deterministic rule under no
# assumption in subgroups 3, 4 and 6. There the two bounds nearly cancel, so a small difference in
# the grid may tip many decisions.
#
# At tau = 0.75, with n = 1,000 and then n = 50:

# %%
beside(rates[1000, 0.75], 1000, 0)

# %%
beside(rates[50, 0.75], 50, 0)

# %%
figure, axes = plt.subplots(1, 2, figsize=(8, 4), sharey=True, layout="constrained")
for (n, tau), ours in rates.items():
    axis, theirs = axes[int(tau > 0.5)], published[[f"{name} {n}" for name in ours]]
    style = (
        {"marker": "o", "color": "#0072B2"}
        if n == 1000
        else {"marker": "x", "color": "#D55E00"}
    )
    axis.scatter(theirs, ours, s=18, label=f"n = {n}", **style)
    axis.axline((0, 0), slope=1, color="black", lw=0.5)
    axis.set(title=f"tau = {tau}", xlabel="Published rate (%)")
axes[0].set_ylabel("Our rate (%)")
legend = axes[0].legend()

# %% [markdown]
# The rates at 0.75 do not reproduce. The printed tables for 0.75 match those for 0.25 in every
# cell, so they seem to have been copied by accident. At 0.75 every subgroup's true QoTE is
# positive, and the minimax-regret rules nearly always find that.
#
# ## Misprints that we can confirm
#
# None of these touches the paper's method or its theorems' conclusions. They refer to the version
# that we worked from, and may be corrected in others.
#
# | Where | Printed | We use | Evidence |
# |---|---|---|---|
# | PD(i) | joint ≤ product | joint ≥ product | PD(iii) implies the latter |
# | Makarov's bounds | `q`, and two edge cases swapped | `q` is tau | brute force over all permutations |
# | SI for Bernstein copulas | coefficients increasing | concave in each index | every copula's are increasing |
# | Lemma 4.1 | three equal forms of regret | the first form | for bounds (-1, 1) and a probability of 1/2, they give 1/2, 1 and 1 |
# | Hinge loss | signs 0 and 1 | -1 and 1 | a sign of 0 makes the loss constant |
# | Section 8's minimax rule | no regret term | as in Section 2.2 | as printed, it minimizes welfare |
# | QoTE at 0.25, subgroups 1 and 4 | -2.97 and -0.23 | -2.78 and -0.02 | the first table above |
# | Subgroup 8 at 0.25 | variances (2, 8) | (2, 11), as at 0.75 | its bounds fit these |
# | Subgroup 8 at 0.75 | SI upper bound above Makarov's | 44.5 and 51.0 | the bounds must nest |
# | Stochastic rule in the population tables | reads as the chance of treatment | the chance of the right decision | subgroup 1 has 100% with both bounds negative |
# | Classification tables at 0.75 | the same as at 0.25 | the tables above | the figure above |
# | Six job-training workers | SI bounds outside Makarov's | [our own](03_job_training.md) | the bounds must nest |
#
# ## The answer
#
# The paper's population bounds reproduce for subgroups 1 to 7, and so does its main lesson: rules
# built on the QTE or the ATE can be reliably wrong about the QoTE, as in subgroups 1, 2 and 5.
# Minimax regret is reliably wrong too where the truth lies on the side of zero that has the
# nearer bound. The loss can be small, as in subgroup 4, or large, as in subgroups 6 and 8. The
# maximum regret bounds it.
