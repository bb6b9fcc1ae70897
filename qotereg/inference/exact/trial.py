"""A trial, dealt into blocks that are each scored by a fit to the rows before them.

The score is that of `cross_fit.scores` under no assumption. Here nothing in it depends on the row's
own block, or on a later one: not the choice of model, nor the columns that it uses.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from qotereg.bounds.staircase.region import UNRESTRICTED
from qotereg.common.arguments import listing
from qotereg.common.arrays import Bools, Floats, Ints, two_valued
from qotereg.common.linear import redundant_columns
from qotereg.common.progress import progress
from qotereg.data.sides import outcome_columns
from qotereg.data.study import Study
from qotereg.fit.arms.fit import AnyFit
from qotereg.fit.fit import Fit
from qotereg.fit.problem import Problem
from qotereg.fit.samples import sample_of
from qotereg.inference.cross_fit.predictions import in_blocks, smoothed
from qotereg.inference.cross_fit.refit import Refit
from qotereg.inference.cross_fit.scores import GainEvent
from qotereg.inference.cross_fit.subjects import require_few_people
from qotereg.inference.cross_fit.subsample import generator_for
from qotereg.marginals.auto.estimator import Auto
from qotereg.marginals.estimator import ArmByArm
from qotereg.marginals.folds import split_tallies
from qotereg.marginals.protocol import Sample
from qotereg.selection.unconfounded import Unconfounded

# Chosen, for time: the model is fitted again once these shares of the rows have been seen.
_REFITS = np.array([0.2, 0.35, 0.6])
# Chosen: with fewer rows in an arm, the fit ignores the covariates.
_FEWEST_ROWS = 10
# Chosen: rows that share a propensity are a stratum if its smaller arm should have so many.
_FEWEST_IN_STRATUM = 5
# Chosen: strata are refused if over this share of the people are in one that lacks an arm.
_MOST_UNPAIRED = 0.2


def require_provable(fit: AnyFit) -> Fit:
    """Return the fit, or refuse it if the proof does not cover its design."""
    one = fit.treatments[0]
    study, sample, selection = one.study, one.sample, fit.problem.selection
    strata, names = strata_of(study)
    is_unpaired = np.bincount(strata, study.treated) % np.bincount(strata) == 0
    is_dropped = study.seen is None and outcome_columns(study.design.formula) & {
        *study.missing
    }
    obstacles = {
        "several arms. Fit one treatment and the control with qote_policy": fit.labels,
        f"{selection.option}. Leave that out": selection.describes_only
        or selection.takes("gamma")
        or not selection.adjusts_for_covariates,
        "an estimated propensity score. If this is a trial, state its own as propensity=": (
            sample.propensity is None
        ),
        "cluster=, or for pairs and small sets in controls=. Fit one row for each cluster that "
        "was assigned whole": sample.clusters is not None,
        "sampling weights. If they count people, give frequency=True": (
            not study.frequency and np.ptp(study.weights)
        ),
        "trim=. Leave it out": fit.problem.options.trim,
        "rows dropped for a missing outcome. Keep them with missing='weight'": is_dropped
        and "missing" not in fit.problem.options.chosen,
        f"strata that lack an arm, as those of {listing(names)} do. Keep in controls= only the "
        "categories that assignment was balanced within": (
            np.average(is_unpaired[strata], weights=sample.people) > _MOST_UNPAIRED
        ),
    }
    causes = [cause for cause, applies in obstacles.items() if applies]
    if not causes and one.treatment_model.overrules:
        causes = ["a propensity score that the data contradict. State the design's own"]
    if causes:
        raise ValueError(
            f"exact=True is not proved for {causes[0]}, or use the usual limits."
        )
    return one


def strata_of(study: Study) -> tuple[Ints, list[str]]:
    """Return each row's combination of the controls, and the controls' terms."""
    if (controls := study.assignment.controls) is None:
        return np.zeros(len(study.y), dtype=int), []
    # In reverse, dummies sort as the levels' codes do.
    return _cells(0 * study.y, *controls.matrix.T[::-1]), [
        *dict.fromkeys(controls.terms)
    ]


def _cells(*columns: np.ndarray) -> Ints:
    return np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()


@dataclass(frozen=True, eq=False)
class Trial:
    """A row for each person, whose row of the study is ``source``. Block 0 is not scored.

    ``propensity`` is the e of the score: the share treated in the row's stratum and block, or the
    stated one if few others have that. It is 0 or 1 where an arm is lacking.
    """

    problem: Problem
    sample: Sample
    cost: Floats
    source: Ints
    block: Ints
    propensity: Floats

    @classmethod
    def of(
        cls,
        problem: Problem,
        study: Study,
        learning: float,
        seed: int,
        groups: Ints | None = None,
        among: Ints | None = None,
    ) -> "Trial":
        """Shuffle the people, put the share ``learning`` in block 0, and deal the others.

        The ``groups`` of the study's rows divide its strata. Only the people ``among`` are used.
        """
        sample = replace(sample_of(study, problem), data=None)
        source: Ints = np.arange(len(study.y))
        if study.frequency:
            require_few_people(study.weights)
            sample, source = split_tallies(
                sample, study.weights, int(study.weights.sum())
            )
        if among is not None:
            sample, source = sample.take(np.searchsorted(source, among)), among
        named, stated = strata_of(study)[0][source], np.asarray(sample.propensity)
        stratum = _cells(named, stated, 0 * named if groups is None else groups[source])
        rng = generator_for(sample.y, sample.treated, seed)
        keys = (
            *sample.X.T,
            study.cost[source],
            stratum,
            sample.is_seen,
            sample.treated,
            sample.y,
        )
        rows = rng.permutation(np.lexsort(keys))[round(learning * len(source)) :]
        cells, table = (
            _cells(named, stated),
            pd.DataFrame({"stratum": stratum, "e": stated}),
        )
        expected = np.bincount(cells)[cells] * np.minimum(stated, 1 - stated)
        is_shared = table.e.groupby(named).transform("nunique") == 1
        table = table.assign(
            arm=1 * sample.treated,
            is_counted=is_shared | (expected >= _FEWEST_IN_STRATUM),
        ).iloc[rows]
        block, e = np.zeros(len(source), dtype=int), stated.copy()
        block[rows], e[rows] = _dealt(table, learning, rng)
        # A user's own model may have seen every outcome.
        estimator = (
            problem.estimator if isinstance(problem.estimator, ArmByArm) else Auto()
        )
        problem = replace(problem, selection=Unconfounded(), estimator=estimator)
        return cls(problem, sample, study.cost[source], source, block, e)

    def scores(self, X: Floats, events: list[GainEvent]) -> Floats:
        """Return the scores of each least probability, events by rows. Block 0 has zeros."""
        scores, blocks = (
            np.zeros((len(events), len(X))),
            np.unique(self.block[self.block > 0]),
        )
        e = self.propensity
        of_arm = np.where(e % 1 == 0, np.inf, np.where(self.sample.treated, e, 1 - e))
        with progress(len(blocks), "Scoring in turn", "block") as advance:
            for block in blocks:
                rows = np.flatnonzero(self.block == block)
                mass, residuals = self.parts(X, self.block < block, rows, events)
                scores[:, rows] = (e[rows] % 1 > 0) * mass + residuals / of_arm[rows]
                advance(1)
        return scores

    def parts(
        self, X: Floats, earlier: Bools, rows: Ints, events: list[GainEvent]
    ) -> Floats:
        """Return M and the residual, by events by ``rows``, from a fit to the ``earlier`` ones.

        An outcome that is not seen is taken to be whatever makes the event least likely.
        """
        from qotereg.bounds.staircase.scores import score_rows

        sample, parts = self.sample, np.zeros((2, len(events), len(X)))
        training = earlier & sample.is_seen
        sizes = np.bincount(sample.treated[training], minlength=2)[::-1]
        if sizes.min() < 2:
            return parts[..., rows]
        sample = self._for_fit(X, training, sizes.min())
        refit = Refit.of(self.problem, sample, training)
        rounding = refit.effects.marginals.rounding
        outcomes = self.problem.sign * sample.y - self.cost * sample.treated
        for some in in_blocks(rows[refit.reached[rows]]):
            y1, y0 = map(smoothed, refit.grids(sample.X, self.cost, some).worst, sizes)
            for k, event in enumerate(events):
                in_first = sample.treated[some] == (event.side > 0)
                worst = np.where(in_first, -np.inf, np.inf)
                parts[:, k, some] = score_rows(
                    UNRESTRICTED,
                    *((y1, y0) if event.side > 0 else (y0, y1)),
                    -rounding if event.is_closed else rounding,
                    np.where(self.sample.is_seen[some], outcomes[some], worst),
                    in_first,
                    1 / np.sqrt(sizes.sum()),
                )
        return parts[..., rows]

    def _for_fit(self, X: Floats, training: Bools, smaller_arm: int) -> Sample:
        """Return the sample with the columns that the training rows tell apart, if they are enough.

        Its weights undo the stated propensity.
        """
        X = np.column_stack([np.ones(len(X)), X])
        X = np.delete(X, redundant_columns(X[training]), axis=1)
        if smaller_arm < max(
            _FEWEST_ROWS, 2 * X.shape[1] * self.problem.estimator.is_linear
        ):
            X = X[:, :1]
        sample, places = self.sample, np.arange(X.shape[1])
        stated, arm = np.asarray(sample.propensity), 1 * sample.treated
        weights = 1 / np.where(sample.treated, stated, 1 - stated)
        weights /= np.array([weights[training & (arm == d)].mean() for d in (0, 1)])[
            arm
        ]
        groups = np.where(two_valued(X[training]), places, -1)
        names = [f"x{j}" for j in places]
        return Sample(
            sample.y,
            sample.treated,
            X,
            weights,
            names,
            groups,
            None,
            weights,
            sample.instrument,
        )


def _dealt(
    table: pd.DataFrame, learning: float, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """Return the block and the e of shuffled rows, from their strata and arms alone.

    A stratum is cut into as many slices as its smaller arm has rows, so that each has both arms.
    The slices are spread evenly over the blocks. A row without a stratum draws its own block.
    """
    of_stratum, of_arm = (
        table.groupby("stratum").arm,
        table.groupby(["stratum", "arm"]).arm,
    )
    size, treated = of_stratum.transform("size"), of_stratum.transform("sum")
    is_counted = table.is_counted
    slices = np.minimum(treated, size - treated).clip(lower=1)
    own = of_arm.cumcount() * slices // of_arm.transform("size")
    draws = pd.Series(rng.random(len(table)), table.index)
    place = ((own + draws.groupby(table.stratum).transform("first")) / slices).where(
        is_counted, draws
    )
    block = 1 + np.searchsorted(
        _REFITS[learning < _REFITS], learning + (1 - learning) * place
    )
    share = table.groupby([table.stratum, block]).arm.transform("mean")
    return block, share.where(is_counted, table.e).to_numpy()
