"""Pairs and small sets in ``controls=``, within which treatment was randomized or matched.

A dummy for each set would be mostly noise. But a row's probability of treatment is known given its
set: it is the share of the set that is treated. And with each set as a cluster, the error of a mean
gain is that of the paired differences (de Chaisemartin and Ramirez-Cuellar, 2024).
"""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
import patsy
from scipy.special import chdtrc, logit

from qotereg.common.arguments import listing
from qotereg.common.arrays import Bools, Floats, Ints, distinct_rows
from qotereg.common.errors import muted, warn_of_reading
from qotereg.data import columns as cols
from qotereg.data.formula import MAX_COLUMNS, Usage, parse, plain_name
from qotereg.data.frames import column_of, per_row
from qotereg.data.labels import as_number
from qotereg.data.named_columns import Reading, clean_labels, read_treatment
from qotereg.data.r_spellings import has_dot, with_factors
from qotereg.data.repeats import covariates_of, mixed_groups
from qotereg.data.study import Study
from qotereg.data.treatment import ArmLevels

# Sets are small if they average at most so many units. Chosen: about the fewest for each
# coefficient that a logit needs (Peduzzi and others, 1996).
_SMALL = 10
# Chosen: fewer sets would make too few clusters.
_FEWEST_SETS = 10
# Plain numbers mark sets if the sets with both arms pass chance by so many s.d. Chosen.
_DEVIATIONS = 4
# Chosen: the level of the test of balance within sets. A needless logit only adds noise.
_BALANCE_LEVEL = 0.01


@dataclass(frozen=True, eq=False)
class SmallSets:
    """The columns whose combinations are sets, and the other ``controls``.

    The arrays are of the ``known`` rows, which lack neither their set nor their arm. ``is_unit``
    marks one row of each unit of assignment. ``are_clusters`` is False if ``cluster=`` is coarser.
    """

    names: list[str]
    controls: str | None
    known: Bools
    arms: pd.Series
    sets: Ints
    is_unit: Bools
    are_clusters: bool

    @classmethod
    def of(
        cls, frame: pd.DataFrame, treat: str, reading: Reading
    ) -> "SmallSets | None":
        """Return the first control that is a column of small sets, if any is."""
        controls = reading.controls
        if not isinstance(controls, str) or has_dot(controls) or reading.frequency:
            return None
        parsed = parse(with_factors(controls.strip() or "1", {}), frame.columns)
        terms = [term for term in parsed.rhs_termlist if term.factors]
        for term in terms:
            names = [plain_name(patsy.Term([factor])) for factor in term.factors]
            if not set(names) <= set(frame.columns) or parsed.lhs_termlist:
                continue
            is_factor = set(names) <= Usage.of([term]).as_labels
            with muted():  # The labels are read again, with their warnings.
                found = cls._of_column(frame, treat, reading.cluster, names, is_factor)
            if found:
                others = " + ".join(other.name() for other in terms if other != term)
                return replace(found, controls=others or None)
        return None

    @classmethod
    def _of_column(
        cls,
        frame: pd.DataFrame,
        treat: str,
        cluster: Any,
        names: list[str],
        is_factor: bool,
    ) -> "SmallSets | None":
        """Return the sets that these columns make, or None unless they are small and meant as sets.

        A unit is a row, or a cluster if clusters lie within sets and arms. Sets are small if they
        average at most _SMALL units, or are too many for dummies. They are meant if they are
        categories, or if far more of them have both arms than chance would give.
        """
        labels = [clean_labels(column_of(frame, n, "controls="), n) for n in names]
        arms = read_treatment(frame, treat)
        known = np.all([column.notna() for column in (*labels, arms)], axis=0)
        if not known.any():
            return None
        sets = pd.MultiIndex.from_arrays(labels)[known].factorize()[0]
        arm = pd.factorize(arms[known])[0]
        if (count := sets.max() + 1) < _FEWEST_SETS:
            return None
        is_unit, are_clusters = np.ones(len(sets), dtype=bool), True
        if cluster is not None and cluster is not False:
            given = clean_labels(per_row(cluster, frame, "cluster"), "cluster=")
            clusters = pd.factorize(given[known])[0]
            are_clusters = _lie_within(clusters, sets)
            if are_clusters and _lie_within(clusters, arm):
                is_unit = ~pd.Index(clusters).duplicated()
        is_small = is_unit.sum() <= _SMALL * count or count > MAX_COLUMNS
        mixed, expected, spread = mixed_groups(sets[is_unit], arm[is_unit] == 0)
        is_meant = (
            is_factor
            or all(map(_is_category, labels))
            or mixed > expected + _DEVIATIONS * spread
        )
        if not (is_small and is_meant and mixed >= _FEWEST_SETS):
            return None
        return cls(names, None, known, arms[known], sets, is_unit, are_clusters)

    def shares(self, arms: ArmLevels) -> Floats:
        """Return each arm's share of each row's set, as arms by rows.

        They are NaN, so that the row is dropped, if its set lacks an arm.
        """
        is_in = (self.is_unit & self.arms.isin(levels).to_numpy() for levels in arms)
        counts = np.array([np.bincount(self.sets, units) for units in is_in])
        counts = counts[:, self.sets]
        counts[:, ~counts.all(axis=0)] = np.nan
        if lost := np.isnan(counts[0]).sum():
            warn_of_reading(
                "unmatched",
                f"{lost:,} rows are left out, as their set in {listing(self.names)} lacks an arm. "
                "They are counted as missing their propensity.",
            )
        shares = np.full((len(arms), len(self.known)), np.nan)
        shares[:, self.known] = counts / counts.sum(axis=0)
        return shares

    def balancing(self, study: Study) -> Study:
        """Return the study, with scores that allow for any covariate that differs within sets.

        Matching on some variables can leave others unbalanced. Let z be the columns less their
        set's means. If a score test finds that z predicts the treatment, the score is a logit on z
        and the log odds of the set's share. For pairs, that is the conditional logit.
        """
        sets = pd.factorize(self.sets[study.used[self.known]])[0]
        shares = cast(Floats, study.assignment.propensity)
        X = pd.DataFrame(covariates_of(study))
        Z = (X - X.groupby(sets).transform("mean")) / X.std()
        Z = Z.loc[:, (X.nunique() > 1) & (Z.std() > 1e-9)]
        terms = Z.mul(study.treated - shares, axis=0).groupby(sets).sum().to_numpy()
        # The explained sum of squares of a regression of 1 on the sets' terms is the statistic.
        slopes, _, rank, _ = np.linalg.lstsq(terms, np.ones(len(terms)), rcond=None)
        if not rank or chdtrc(rank, np.sum(terms @ slopes)) > _BALANCE_LEVEL:
            return study
        from sklearn.linear_model import LogisticRegression

        columns = np.column_stack([logit(shares), Z])
        model = LogisticRegression(C=100, max_iter=1000).fit(columns, study.treated)
        scores = model.predict_proba(columns)[:, 1].clip(1e-6, 1 - 1e-6)
        return replace(study, assignment=replace(study.assignment, propensity=scores))

    def reading(self, given: Reading) -> Reading:
        """Return the options that stand for the sets."""
        numbers = np.full(len(self.known), np.nan)
        numbers[self.known] = self.sets
        cluster = self.names[0] if len(self.names) == 1 else numbers
        return replace(
            given,
            controls=self.controls,
            cluster=cluster if self.are_clusters else given.cluster,
            are_sets_clusters=given.cluster is None,
        )


def _lie_within(groups: Ints, others: Ints) -> bool:
    return len(distinct_rows(1.0 * groups, 1.0 * others)[0]) == len(np.unique(groups))


def _is_category(labels: pd.Series) -> bool:
    """Tell whether a column is a category without C(), as one of words or a Categorical is."""
    if isinstance(labels.dtype, pd.CategoricalDtype):
        return True
    return cols.is_labels(labels) and bool(np.isnan(as_number(labels.dropna().iloc[0])))
