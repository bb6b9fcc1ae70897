"""The questions that a tree may ask about a design's rows."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from qotereg.common.arguments import plain_label
from qotereg.common.arrays import Floats
from qotereg.data.design import Design
from qotereg.data.filling import indicator_name
from qotereg.data.formula import Usage, plain_name

# Chosen: L levels can be parted in 2^(L - 1) - 1 ways, which is 31 here and doubles with each
# more. A category with more levels is split one level against the rest.
MOST_LEVELS_TO_GROUP = 6


@dataclass(frozen=True)
class Feature:
    """A numeric column of the design, or whether a category is outside some levels.

    For a category, ``codes`` holds the design's columns from ``start`` on for each of
    the ``levels``. Where the design's column ``indicator`` is 1, the feature is ``if_missing``.
    """

    name: str
    start: int
    levels: list[Any]
    codes: Floats | None = None
    indicator: int | None = None
    if_missing: float | None = None

    def values(self, matrix: Floats) -> Floats:
        if self.indicator is None:
            return self.as_filled(matrix)
        is_missing = matrix[:, self.indicator] > 0
        return np.where(is_missing, self.if_missing or 0.0, self.as_filled(matrix))

    def as_filled(self, matrix: Floats) -> Floats:
        if self.codes is None:
            return matrix[:, self.start]
        columns = matrix[:, self.start : self.start + self.codes.shape[1]]
        inside = [np.all(np.abs(columns - code) < 1e-9, axis=1) for code in self.codes]
        return 1.0 - np.any(inside, axis=0)

    def condition(self, cut: float, is_above: bool = False) -> str:
        """Say in words that the feature is at most the cut, or that it is above it."""
        text = self._condition(cut, is_above)
        if self.if_missing is None:
            return text
        holds = (self.if_missing > cut) == is_above
        return text + (", or missing" if holds else ", and not missing")

    def condition_on_mean(self, cut: float) -> str:
        """Say in words that the feature's mean in a unit is at most the cut."""
        if self.codes is None:
            return f"mean {self._condition(cut, False)}"
        return f"share whose {self._condition(cut, False)} >= {1 - cut:.12g}"

    def _condition(self, cut: float, is_above: bool) -> str:
        if self.codes is None:
            sign = ">" if is_above else "<="
            return f"{self.name} {sign} {plain_label(cut) if abs(cut) < 1e15 else cut}"
        if len(self.levels) == 1:
            return f"{self.name} is {'not ' * is_above}{self.levels[0]}"
        return (
            f"{self.name} {'not ' * is_above}in {{{', '.join(map(str, self.levels))}}}"
        )


def split_features(
    design: Design, sends_gaps: bool = True
) -> tuple[list[Feature], list[str]]:
    """Return the features that a tree may split on, and the categories too large to group.

    If it ``sends_gaps``, a term of one variable that may be missing has each feature twice: with
    the missing rows on its low side, and on its high side (Twala, Jones and Hand, 2008).
    """
    marked = design.filling.marked if design.filling else []
    places = {n: design.all_names.index(indicator_name(n)) for n in marked}
    # These come first, so that a cut which only parts the missing rows is printed as that.
    features = [
        Feature(n, place, ["missing"], np.ones((1, 1))) for n, place in places.items()
    ]
    ungrouped = []
    for term, place in design.info.term_slices.items():
        if place.start in places.values() and place.stop > place.start:
            continue
        own, is_grouped = _features_of(design, term, place)
        ungrouped += [plain_name(term)] * (not is_grouped)
        variables = [name for name in Usage.of([term]).names if name in design.frame]
        if sends_gaps and len(variables) == 1 and variables[0] in places:
            own = [
                replace(one, indicator=places[variables[0]], if_missing=end)
                for one in own
                for end in _beyond(one.values(design.full_matrix))
            ]
        features += own
    return features, ungrouped


def _beyond(values: Floats) -> list[float]:
    """Return a number below all the values and one above, which show no one's own."""
    far = 2.0 ** np.ceil(np.log2(4 * (np.abs(values).max() or 1.0)))
    return [-float(far), float(far)]


def _features_of(
    design: Design, term: patsy.Term, place: slice
) -> tuple[list[Feature], bool]:
    """Return a term's features, and False if it has too many levels to group.

    A numeric column is one feature. An ordered category gives one for each cut between its
    levels, and any other one for each way to part its levels in two.
    """
    factors = [design.info.factor_infos[factor] for factor in term.factors]
    if len(factors) != 1 or factors[0].type != "categorical":
        names = design.all_names[place] if factors else []
        names = [plain_name(term)] if len(names) == len(factors) == 1 else names
        return [Feature(n, place.start + i, []) for i, n in enumerate(names)], True
    name, levels = plain_name(term), list(map(plain_label, factors[0].categories))
    (coding,) = design.info.term_codings[term]
    codes = coding.contrast_matrices[term.factors[0]].matrix
    places, is_grouped = range(len(levels)), True
    if name in design.frame and _is_ordered(design.frame[name]):
        groups: list[Any] = [places[:stop] for stop in places[1:]]
    elif len(levels) > MOST_LEVELS_TO_GROUP:
        groups, is_grouped = [[level] for level in places], False
    else:
        sizes = range(1, len(levels) // 2 + 1)
        groups = [g for size in sizes for g in itertools.combinations(places, size)]
        groups = [g for g in groups if 2 * len(g) < len(levels) or 0 in g]
    features = [
        Feature(name, place.start, [levels[i] for i in group], codes[list(group)])
        for group in groups
    ]
    return features, is_grouped


def feature_matrix(features: list[Feature], matrix: Floats) -> Floats:
    columns = [feature.values(matrix) for feature in features]
    return np.column_stack(columns) if columns else np.empty((len(matrix), 0))


def _is_ordered(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
