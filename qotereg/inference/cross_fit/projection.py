"""Least squares of a cross-fitted score on some terms: what moves a bound, or the mean gain.

If a score ψ has E[ψ | x] = f(x), its regression on terms z(x) estimates the best linear projection
of f on z (Semenova and Chernozhukov, 2021). The standard errors take the scores as data, which
leaves out the second-order error of the fits that they came from.
"""

from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import ndtri

from qotereg.common.arrays import Bools, Floats
from qotereg.common.findings import Finding, warning
from qotereg.common.linear import redundant_columns
from qotereg.data.design import Design
from qotereg.inference.cross_fit.cross_fitting import CrossFitting
from qotereg.inference.cross_fit.findings import group_findings, is_beyond_formula
from qotereg.inference.cross_fit.groups import Group
from qotereg.inference.cross_fit.scores import HARM, Score
from qotereg.marginals.protocol import is_discrete

SIDES = ("lower", "upper")
TARGETS = (*SIDES, "harm_lower", "harm_upper", "mean")
# The tail at which nearness to zero is judged. Chosen: that of a 95% interval.
_TAIL = 0.025


def _scores(
    crossed: CrossFitting, k: int, of: str, assume: str
) -> tuple[Floats, Floats, float]:
    """Return each person's score of one of the TARGETS, its bias, and a factor for the errors.

    All are averaged over the splits. The factor is 1, but for a least probability near zero.
    There the folds' errors are correlated, and it is the widening of `Mean.least`.
    """
    widening, scorers = 1.0, [split.of_shares[k] for split in crossed.splits]
    if of in SIDES:
        scores = [
            split.bound_scores(assume).scores[SIDES.index(of) * len(split.folds) + k]
            for split in crossed.splits
        ]
    elif of == "mean":
        scores = [cast(Score, scorer.gain_bounds[0]) for scorer in scorers]
    else:
        event = HARM if of == "harm_lower" else HARM.complement
        scores = [scorer.score(event, assume) for scorer in scorers]
        means = map(Group.mean, map(Group.everyone, scorers), scores)
        widening = float(np.mean([mean.widening(_TAIL) for mean in means]))
    mean = np.mean([score.fitted + score.correction for score in scores], axis=0)
    bias = np.mean([score.bias + 0 * mean for score in scores], axis=0)
    return 1 - mean if of == "harm_upper" else mean, bias, widening


def _is_checked(crossed: CrossFitting, k: int) -> Bools:
    return np.all([split.of_shares[k].checked == 1 for split in crossed.splits], axis=0)


def projection(
    crossed: CrossFitting, k: int, design: Design, of: str, assume: str
) -> Any:
    """Return statsmodels' results for the weighted regression of treatment k's score on a design.

    The errors are clustered if the rows are, and otherwise HC3 (MacKinnon and White, 1985). Rows
    that cannot be fully checked are left out: their scores are widened, and would tilt the line.
    Each error is raised so that a 95% interval also has room for its coefficient's share of the
    bias.
    """
    import statsmodels
    from statsmodels.regression.linear_model import OLS, WLS

    if of in SIDES and is_discrete(crossed.subjects.sample):
        raise ValueError(
            "The outcome is discrete, so its bounds jump, and noise near a jump would pass for a "
            "slope. Use of='mean' or of='harm_upper'."
        )
    is_kept = _is_checked(crossed, k)
    sample, rows = (
        crossed.subjects.sample.take(is_kept, False),
        crossed.subjects.source[is_kept],
    )
    scores, bias, widening = _scores(crossed, k, of, assume)
    index = crossed.fit.study.frame.index[rows]
    y = pd.Series(scores[is_kept], index, name=of)
    X = pd.DataFrame(design.matrix[rows], index, design.names)
    if len(X) <= X.shape[1]:
        raise ValueError(
            f"{len(X)} rows are too few for {X.shape[1]} columns. Use fewer terms."
        )
    X = X.drop(columns=X.columns[redundant_columns(X.to_numpy())])
    model = WLS(y, X, sample.weights) if np.ptp(sample.weights) else OLS(y, X)
    if X.shape[1] == len(design.all_names):
        # With these, predict() takes a table and terms can be tested, as after from_formula().
        # statsmodels 0.15 renamed design_info to model_spec.
        model.formula = model.data.formula = f"{of} ~ {design.formula}"
        is_older = statsmodels.__version__.startswith("0.14")
        setattr(model.data, "design_info" if is_older else "model_spec", design.info)
        model.data.frame = design.frame.iloc[rows].assign(**{of: y.to_numpy()})
    if sample.clusters is None:
        results = model.fit(cov_type="HC3", use_t=True)
    else:
        results = model.fit(
            cov_type="cluster", cov_kwds={"groups": sample.clusters}, use_t=True
        )
    if widening > 1:
        results._results.cov_params_default = results.cov_params_default * widening**2
        results.cov_kwds["description"] += (
            f", times {widening:.2f} for correlated folds"
        )
    if bias.any():
        slopes = np.abs(model.pinv_wexog @ model.whiten(bias[is_kept]))
        covariance = results.cov_params_default
        factors = 1 + slopes / (-ndtri(_TAIL) * np.sqrt(np.diag(covariance)))
        results._results.cov_params_default = covariance * np.outer(factors, factors)
        results.cov_kwds["description"] += ", and widened for leftover confounding"
    return results


def projection_findings(
    crossed: CrossFitting, k: int, design: Design, of: str
) -> list[Finding]:
    """Return the `group_findings` of each column's rarer side of its mean, and other doubts.

    A rare level has too few rows for its error. A variable outside the fit's formula may predict
    the treatment, which biases every score, or the outcome, which biases all but the mean's.
    """
    groups: dict[object, Group] = {}
    for name, column in zip(design.names, design.matrix.T, strict=True):
        is_high = (column > column.mean())[crossed.subjects.source]
        if np.ptp(column) > 0:
            rarer = is_high if is_high.mean() <= 0.5 else ~is_high
            groups[name] = Group.of(crossed.splits[0].of_shares[k], rarer)
    findings = group_findings(
        groups, of != "mean", is_beyond_formula(crossed.fit, design)
    )
    findings = [finding.with_values(of_bounds=True) for finding in findings]
    if left_out := np.sum(~_is_checked(crossed, k)):
        findings.append(warning("not_regressed", rows=left_out))
    return crossed.fit.about(k + 1, findings)
