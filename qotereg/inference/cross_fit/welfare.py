"""A rule's welfare and maximum regret, with confidence limits, from the scores of the bounds.

Let L(x) and U(x) be the true bounds on the QoTE, δ a rule's probability of treating, and δ0 a
baseline's. With d = δ - δ0, and d⁺ and d⁻ its positive and negative parts,

    welfare, less the baseline's, is from  E[d⁺ L - d⁻ U]  to  E[d⁺ U - d⁻ L],
    the maximum regret is  E[R],  for  R = max{0, (1 - δ) U, -δ L}.

Welfare is linear in the bounds, so their scores (`bound_scores`) take their place. R has kinks. Its
score is that of the linear piece that is active at the fitted bounds. That piece lies below R
wherever the fit has picked the wrong one, so an estimate of the gap, `_jensen_gap`, is added.

Decisions are made without each row's fold, so the estimates are for the rules that the folds learn.
Those can treat quite another share than the rule from all the rows does. Welfare's limits therefore
hold that rule's welfare too; see `_welfare`.

δ has a row for each treatment. With several, the sides are every L and then every U. Welfare
adds up over them, and R has one more piece for each (`policy.arms`).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import expit

from qotereg.common.arrays import Floats, Ints
from qotereg.inference.cross_fit.calibration import SharedError
from qotereg.inference.cross_fit.groups import Group
from qotereg.inference.cross_fit.means import Mean
from qotereg.inference.cross_fit.scores import Score, Scorer
from qotereg.weighting.balance import is_adjusted
from qotereg.weighting.propensity import fitted_log_odds, with_squares


class ScoredBounds(Protocol):
    """What is needed of `BoundScores`, or of several arms' together."""

    @property
    def scorer(self) -> Scorer: ...
    @property
    def scores(self) -> Sequence[Score]: ...
    @property
    def uncorrected(self) -> Floats: ...
    @property
    def errors(self) -> tuple[Ints, Floats]: ...
    @property
    def shared_error(self) -> SharedError | None: ...
    @property
    def jump(self) -> float: ...
    @property
    def has_ties(self) -> bool: ...


@dataclass(frozen=True)
class Decisions:
    """A rule's probabilities, treatments by rows: without a row's fold, and from all rows."""

    held_out: Floats
    in_hand: Floats
    is_lottery: bool = (
        False  # if it is drawn to be of the size of the rule that it is set against
    )


@dataclass(frozen=True)
class Coefficients:
    """The multiples of L and of U in a linear quantity, sides by rows.

    ``actual`` multiplies the fitted bounds, and ``expected`` their corrections. They differ for a
    rule that is the treatment itself, as in `groups`: a correction needs both arms.
    """

    actual: Floats
    expected: Floats

    @classmethod
    def of(
        cls, scorer: Scorer, given: Callable[..., Floats], *rules: Floats
    ) -> "Coefficients":
        """Return ``given(*rules)``, and its mean over the row's treatment if a rule is an arm."""
        treated, actual = scorer.sample.treated, given(*rules)
        is_arm = [
            np.array_equal(r, [treated]) or np.array_equal(r, [~treated]) for r in rules
        ]
        if not any(is_arm):
            return cls(actual, actual)
        other = given(
            *(1 - r if arm else r for r, arm in zip(rules, is_arm, strict=True))
        )
        e = _propensity_given_covariates(scorer)
        own = np.where(treated, e, 1 - e)
        return cls(actual, own * actual + (1 - own) * other)


def _propensity_given_covariates(scorer: Scorer) -> Floats:
    """Return P(D = 1 | x). The bounds are given x alone, so any controls are averaged out."""
    sample = scorer.sample
    if not is_adjusted(sample):
        return scorer.propensity
    return expit(
        fitted_log_odds(with_squares(sample), scorer.propensity, sample.weights)
    )


def _mean(
    bounds: ScoredBounds, coefficients: Coefficients, has_floor: bool = False
) -> Mean:
    """Return the mean of Σ over the sides of (actual fitted + expected correction).

    Its margin of error has `Mean`'s floor for rare events, unless every coefficient is zero.
    """
    multiples = zip(coefficients.actual, coefficients.expected, strict=True)
    terms = [
        score.times(*own) for score, own in zip(bounds.scores, multiples, strict=True)
    ]
    jump = bounds.jump * (has_floor or bool(np.any(coefficients.actual)))
    return Group.everyone(bounds.scorer).mean(sum(terms[1:], terms[0]), jump)


def _welfare(
    bounds: ScoredBounds, rule: Decisions, baseline: Decisions, side: int
) -> list[Mean]:
    """Return two estimates of welfare's lower bound if ``side`` is -1, or its upper if it is 1.

    The first is for the folds' rules. The second is for the rule in hand, whose coefficients
    multiply the fitted bounds. They have seen the outcomes, and so must not multiply the
    corrections. Those keep the folds' coefficients, moved by the mean difference.
    """

    def given(decided: Floats, base: Floats) -> Floats:
        more, fewer = np.maximum(decided - base, 0), np.maximum(base - decided, 0)
        return np.vstack([more, -fewer][::-side])

    scorer = bounds.scorer
    folds = Coefficients.of(scorer, given, rule.held_out, baseline.held_out)
    own = Coefficients.of(scorer, given, rule.in_hand, baseline.in_hand)
    shift = np.average(own.actual - folds.actual, axis=1, weights=scorer.sample.weights)
    return [
        _mean(bounds, folds),
        _mean(bounds, Coefficients(own.actual, folds.expected + shift[:, None])),
    ]


def furthest_limit(means: list[Mean], tail: float, side: int) -> float:
    """Return the lowest of the lower limits if ``side`` is -1, or the highest upper one if 1."""
    return side * max(
        side * mean.value + mean.margin_of_error(tail, side) for mean in means
    )


def _pieces(decided: Floats, bounds: Floats) -> Floats:
    """Return -δ L and (1 - δ) U, along the axis of the sides, which is the last but one.

    Those are the regrets if withholding is best, and if treating is. With several treatments they
    are -Σ δ_j L_j, and for each k, (1 - δ_k) U_k - Σ_{j ≠ k} δ_j L_j.
    """
    lower, upper = np.split(bounds, 2, axis=-2)
    gained = decided * lower
    total = gained.sum(axis=-2, keepdims=True)
    return np.concatenate([-total, (1 - decided) * upper + (gained - total)], axis=-2)


def _regret(decided: Floats, bounds: Floats) -> Floats:
    return np.maximum(_pieces(decided, bounds).max(axis=-2), 0.0)


def _active_piece(decided: Floats, centres: Floats, noise: float) -> Floats:
    """Return the coefficients of a linear function of the bounds that is nowhere above R.

    It is the greatest piece, if that is positive. Any other that is positive, and within ``noise``
    of it, is mixed in: evenly at a tie, which is where the stochastic rule sits.
    """
    pieces = _pieces(decided, centres)
    gaps = np.minimum(
        (pieces.max(axis=0) - pieces) / max(noise, np.finfo(float).tiny ** 0.5), 1
    )
    shares = (pieces > 0) * (1 - gaps) / (1 + gaps)
    shares /= np.maximum(shares.sum(axis=0), 1.0)
    return np.vstack(
        [-decided * (shares.sum(axis=0) - shares[1:]), (1 - decided) * shares[1:]]
    )


def _jensen_gap(
    bounds: ScoredBounds, decided: Floats, centres: Floats, coefficients: Floats
) -> Floats:
    """Return, for each fold's draw of the errors, the mean of R less its linear piece.

    The true bounds are taken to be ``centres`` plus or minus `BoundScores.errors`. Any
    `SharedError` adds its bias, plus or minus its standard deviation.
    """
    rows, errors = bounds.errors
    drawn = centres[:, rows] + np.array([errors, -errors])
    if shared := bounds.shared_error:
        bias, spread = shared.bias[..., rows], np.sqrt(shared.variance[..., rows])
        drawn = np.concatenate([drawn + bias - spread, drawn + bias + spread])
    gaps = _regret(decided[..., rows], drawn) - np.sum(
        coefficients[:, rows] * drawn, axis=-2
    )
    return np.average(
        gaps.mean(axis=0), axis=1, weights=bounds.scorer.sample.weights[rows]
    )


def regret_row(bounds: ScoredBounds, decided: Floats, tail: float) -> list[float]:
    """Return `shares.COLUMNS` of the maximum regret. Its two estimates are the same.

    The active piece is chosen at the fitted bounds, each moved by its mean correction. The gap's
    own error enters as one more independent term for each fold.

    The scores err outward, so the lower limit starts from the regret at the uncorrected bounds,
    where that is less. With ties, or an error that the folds share, even that can be too high, and
    the limit is zero.
    """
    weights = bounds.scorer.sample.weights
    total = weights @ bounds.scorer.described
    centres = np.array(
        [s.fitted + weights @ s.correction / total for s in bounds.scores]
    )
    rows, errors = bounds.errors
    greatest = np.argsort(_pieces(decided, centres)[:, rows], axis=0)[None, -2:]
    of_greatest = np.take_along_axis(_pieces(decided[..., rows], errors), greatest, 1)
    noise = float(np.sqrt(np.mean(np.diff(of_greatest, axis=1) ** 2)))
    coefficients = Coefficients.of(
        bounds.scorer, lambda rule: _active_piece(rule, centres, noise), decided
    )
    linear = _mean(bounds, coefficients, has_floor=True)
    gaps = _jensen_gap(bounds, decided, centres, coefficients.actual)
    influence = linear.influence
    if len(influence):  # Otherwise an arm is all but absent, and the error is infinite.
        influence = np.append(influence, (gaps - gaps.mean()) / (len(gaps) - 1))
    mean = Mean(
        max(linear.value + gaps.mean(), 0.0), influence, linear.step, linear.bias
    )
    uncorrected = np.average(_regret(decided, bounds.uncorrected), weights=weights)
    is_rough = bounds.has_ties or bounds.shared_error is not None
    least = 0.0 if is_rough else min(mean.value, uncorrected)
    return [
        mean.value,
        mean.value,
        mean.std_error,
        mean.std_error,
        max(least - mean.margin_of_error(tail, -1), 0.0),
        mean.value + mean.margin_of_error(tail, 1),
    ]


def welfare_row(
    bounds: ScoredBounds, rule: Decisions, baseline: Decisions, tail: float
) -> list[float]:
    """Return `shares.COLUMNS` of a rule's welfare less a baseline's, in one split.

    Each limit errs with a probability of about ``tail``. Estimates that noise has crossed meet
    halfway, and the limits then hold both.
    """
    least, most = (_welfare(bounds, rule, baseline, side) for side in (-1, 1))
    lower, ci_lower = least[0].value, furthest_limit(least, tail, -1)
    upper, ci_upper = most[0].value, furthest_limit(most, tail, 1)
    middle = (lower + upper) / 2
    return [
        min(lower, middle),
        max(upper, middle),
        least[0].std_error,
        most[0].std_error,
        min(ci_lower, upper),
        max(ci_upper, lower),
    ]
