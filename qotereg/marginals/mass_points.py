"""The shares of a sample at which one value of the outcome counts as a mass point.

There are five, because they govern five decisions, and a needless "yes" costs more in some
than in others. The less it costs, the lower the share. Each is a chosen value: none is
derived, and no benchmark compares it with others.
"""

# Share of the rows at the highest or lowest outcome, above which fitted quantiles that are
# clipped there do not count as extrapolation. The lowest of the five: at 100 levels this is
# one level's worth of ranks, so a true cap of this size already has a quantile on it.
CLIPPING_IS_EXPECTED = 0.01

# Share of the weight from which marginals="auto" keeps a repeated value as an atom: it drops
# the location-scale candidates, which would smear it, and puts a threshold on each side of it.
# Low, since a needless atom costs little, and a smeared one turns ties into gains and losses.
KEPT_AS_ATOM = 0.02

# Share of the rows above which the outcome is said to have ties: the summary names the value,
# the Roy models refuse it, and so does a panel whose periods differ. Higher, so that a value which
# rounding repeats a few times does not count.
REPORTED_AS_TIES = 0.05

# Share of the weight from which marginals="auto" learns a separate index for being at the
# commonest value. Higher again, since that regression needs enough events to beat its noise.
GETS_OWN_INDEX = 0.08

# Share of the weight at the highest or lowest outcome, above which the diagnostics flag a cap
# or a floor. The highest, since the flag questions the model, which a small mass hardly harms.
FLAGGED_AS_CAP = 0.2
