"""What ``make demo`` runs: the main call, on simulated patients."""

from qotereg import datasets, qote_policy

df = datasets.simulate()
res = qote_policy("y ~ age + sex + aps1", treat="rhc", data=df, tau=0.25, assume="SI")
print(res.summary())
res.plot_policy("age", "aps1").savefig("demo.png", dpi=150)
print("\nThe map of decisions is in demo.png.")
