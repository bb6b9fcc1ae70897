"""The file format: every record of the current version, and the type of each field.

This file is the format's definition. A new option, finding, kind of record
or `Optional` field changes the meaning of no file, and needs no new version. Any other change
does: raise FORMAT_VERSION, add a step to `migrations`, and freeze files in tests/fixtures.

Sizes: N is the rows used, R the rows that have estimates, and K the levels of the grid.
"""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from qotereg.common.findings import Finding
from qotereg.common.linear import Scaling
from qotereg.data.arms import Arm, ArmsStudy
from qotereg.data.assignment import Assignment, Controls
from qotereg.data.attrition import Attrition
from qotereg.data.design import Design
from qotereg.data.dropped import Dropped
from qotereg.data.filling import Filling
from qotereg.data.predictors import Predictors
from qotereg.data.rowless import FactorState, RowlessDesign, TermCoding
from qotereg.data.splits import Feature
from qotereg.data.study import Study
from qotereg.data.terms import ModuleName
from qotereg.fit.arms.fit import ArmFit, ArmsFit
from qotereg.fit.coverage import (
    Coverage,
    InBothArms,
    NotDropped,
    Unobservable,
    Untrimmed,
    UntrimmedAsStated,
)
from qotereg.fit.effects import Estimates
from qotereg.fit.fit import Fit
from qotereg.fit.overlap import LeftOut
from qotereg.fit.population import Population
from qotereg.fit.provenance import Caption, Provenance
from qotereg.marginals.auto.basis import Additive, Basis, Spline, Step
from qotereg.marginals.auto.boosting import Trees
from qotereg.marginals.auto.estimator import Auto
from qotereg.marginals.auto.flexible import Boosted
from qotereg.marginals.auto.index_distreg import IndexDistReg, Outcomes
from qotereg.marginals.auto.kernel_ridge import KernelRidge
from qotereg.marginals.auto.location_scale import LocationScale, Spread
from qotereg.marginals.chosen import Choice, ChosenArm
from qotereg.marginals.distreg import DistReg, LogitCdf
from qotereg.marginals.empirical import CellQuantiles, Empirical
from qotereg.marginals.estimated import (
    ContinuousMarginals,
    DiscreteMarginals,
    EstimatedMarginals,
)
from qotereg.marginals.estimator import UserEstimator
from qotereg.marginals.fitted import Parameters
from qotereg.marginals.forest import Forest, ForestFit
from qotereg.marginals.kernel import Kernel, KernelFit
from qotereg.marginals.protocol import BothArms, Names
from qotereg.marginals.quantreg import (
    ExactQuantReg,
    LinearQuantiles,
    StatsmodelsQuantReg,
)
from qotereg.marginals.regression import Precision
from qotereg.policy.arms import Box
from qotereg.policy.owl import DecisionFunction
from qotereg.policy.tree import Node
from qotereg.rules.budgets import Budget
from qotereg.rules.learned import (
    Certificate,
    Claim,
    HarmIndex,
    Leaf,
    LearnedRule,
    RuleSettings,
    TrainingRows,
    TrainingSummary,
)
from qotereg.rules.origin import Origin
from qotereg.selection.attrition import TrimmedMarginals, WorstCaseMarginals
from qotereg.selection.changes.marginals import ChangeMarginals
from qotereg.selection.compliers import ComplierMarginals
from qotereg.selection.confounded import ConfoundedMarginals
from qotereg.selection.local_copula import LocalCopulaMarginals
from qotereg.selection.mixtures import BoundedMarginals
from qotereg.selection.panel import PanelMarginals
from qotereg.selection.roy import RoyMarginals
from qotereg.selection.roy_semiparametric import AdditiveGains, GainSigns
from qotereg.selection.selected_probit import ProbitCdf
from qotereg.selection.strata import PartFit, PooledFit, Stratum
from qotereg.storage.earlier import QuadraticLogit
from qotereg.storage.settings import CrossFitted
from qotereg.storage.types import (
    COUNT,
    FINITE,
    FLAG,
    NOTHING,
    NUMBER,
    POSITIVE,
    TEXT,
    WHOLE,
    Apart,
    Array,
    DictOf,
    Later,
    ListOf,
    MismatchError,
    Of,
    Optional,
    Pair,
    Scalar,
    Schema,
    Scope,
    Type,
    finite,
    floats,
    one_of,
    positive,
)
from qotereg.weighting.propensity import LogitPropensity

# Written into each file. `migrations` has a step from every earlier version.
FORMAT_VERSION = 8

# Each record's fields, under its class, or under its kind if it has no class of its own.
Records = dict[type | str, Mapping[str, Type]]
# The kinds that are not their class's name in snake case. A class that is renamed goes here.
_KINDS: dict[type, str] = {
    ModuleName: "module",
    ExactQuantReg: "quantreg",
    StatsmodelsQuantReg: "statsmodels",
    DistReg: "distreg",
    IndexDistReg: "index_distreg",
    Feature: "split_feature",
    Node: "tree_node",
}


def kind_of(key: type | str) -> str:
    """Return the name that files give a kind of record."""
    if isinstance(key, str):
        return key
    return _KINDS.get(key) or re.sub(r"(?<!^)(?=[A-Z])", "_", key.__name__).lower()


ROOT = Of("fit", "learned_rule", "arms_fit", "cross_fitted")

_NAME = TEXT | NOTHING
# A float in [0, 1].
_SHARE = Scalar((float,), lambda share: 0 <= share <= 1)
_SIMPLE_LABEL = TEXT | NUMBER | FLAG
_LABEL: Type = (
    _SIMPLE_LABEL
    | NOTHING
    | Of("interval", "period", "timestamp", "timedelta", "date", "decimal", "uuid")
    | ListOf(Later(lambda: _LABEL), container=tuple)
)
_INDEX = Of("index", "range_index", "multi_index")
_COLUMN = Array("biufcmMSU", ("",)) | Of("labels", "categorical")
# What a formula may refer to besides columns.
_OBJECT: Type = (
    _LABEL
    | _INDEX
    | Array("biufcmMSU", None)
    | Of("series", "frame", "labels", "categorical", "numpy", "function", "module")
    | ListOf(Later(lambda: _OBJECT))
    | ListOf(Later(lambda: _OBJECT), container=tuple)
    | DictOf(_LABEL, Later(lambda: _OBJECT))
)
# A time zone's name, such as "Europe/Paris". Not "dateutil/...", which can name a file.
_ZONE = Scalar((str,), re.compile(r"(?!dateutil/)[\w+-]+(/[\w+-]+)*").fullmatch)

_TABLES: Records = {
    "frame": {"index": _INDEX, "names": _INDEX, "columns": ListOf(_COLUMN)},
    "series": {"index": _INDEX, "name": _LABEL, "values": _COLUMN},
    "index": {"values": _COLUMN, "name": _LABEL},
    "range_index": {"start": WHOLE, "stop": WHOLE, "step": WHOLE, "name": _LABEL},
    "multi_index": {"arrays": ListOf(_INDEX)},
    "categorical": {"codes": Array("i", ("",)), "categories": _INDEX, "ordered": FLAG},
    "labels": {"codes": Array("i", ("",)), "labels": ListOf(_LABEL), "dtype": TEXT},
    "interval": {"left": _LABEL, "right": _LABEL, "closed": TEXT},
    "period": {"ordinal": WHOLE, "freq": TEXT},
    "timestamp": {"text": TEXT, "zone": _ZONE | NOTHING},
    **{kind: {"text": TEXT} for kind in ("timedelta", "date", "decimal", "uuid")},
    # Code is never held, only named.
    **{kind: {"name": TEXT} for kind in ("numpy", "function", ModuleName)},
}

_DESIGN = {
    "formula": TEXT,
    "frame": Of("frame"),
    "objects": DictOf(TEXT, _OBJECT),
    "fingerprint": finite("", ""),
    "redundant": Array("i", ("",), lambda places: places >= 0),
    "filling": Optional(Of("filling")),
}
_TERM_STATE = WHOLE | NOTHING | Array("fi", None) | Pair(Array("f", None))

_DATA: Records = {
    Study: {
        "design": Of("design"),
        "frame": Of("frame"),
        "used": Array("b", ("",)),
        "outcome": TEXT,
        "y": finite("N"),
        "treat": TEXT,
        "labels": Pair(_SIMPLE_LABEL),
        "treated": Array("b", ("N",), lambda treated: 0 < treated.sum() < len(treated)),
        "weights": positive("N"),
        "weights_name": _NAME,
        "cost": finite("N"),
        "cost_name": _NAME,
        "needed": ListOf(TEXT),
        "missing": DictOf(TEXT, COUNT),
        "zero_weight": COUNT,
        "unused_levels": DictOf(TEXT, ListOf(_SIMPLE_LABEL)),
        "is_simulated": FLAG,
        "assignment": Of("assignment"),
        "frequency": Optional(FLAG),
        "attrition": Optional(Of("attrition")),
        "dropped": Optional(Of("dropped")),
        "warned": Optional(ListOf(Of("finding"))),
        "seen": Optional(Array("b", ("N",))),
        "filled": Optional(DictOf(TEXT, COUNT)),
    },
    Filling: {"values": DictOf(TEXT, _LABEL), "marked": ListOf(TEXT)},
    Dropped: {
        "share": _SHARE,
        "by_column": DictOf(TEXT, _SHARE),
        "weights_column": TEXT,
    },
    Attrition: {
        "rows": Array("i", (2,)),
        "if_sampled": Of("finding"),
        "if_counted": Of("finding") | NOTHING,
    },
    Assignment: {
        "clusters": Array("i", ("N",), places="N") | NOTHING,
        "cluster_name": _NAME,
        "controls": Of("controls") | NOTHING,
        "propensity": Array("f", ("N",), lambda e: (e > 0) & (e < 1)) | NOTHING,
        "propensity_name": _NAME,
        "classifier": Optional(TEXT),
        "classified": Optional(positive("N", "")),
    },
    Controls: {
        "formula": TEXT,
        "matrix": finite("N", "q"),
        "names": ListOf(TEXT, "q"),
        "terms": ListOf(TEXT, "q"),
        "filling": Optional(Of("filling")),
    },
    Design: _DESIGN,
    RowlessDesign: {
        **_DESIGN,
        "column_names": ListOf(TEXT),
        "factors": DictOf(TEXT, Of("factor_state")),
        "codings": ListOf(Of("term_coding")),
        "matches_spellings": FLAG,
    },
    FactorState: {
        "levels": ListOf(_LABEL) | NOTHING,
        "width": COUNT | NOTHING,
        "transforms": ListOf(DictOf(TEXT, _TERM_STATE)),
    },
    TermCoding: {
        "factors": ListOf(TEXT),
        "parts": ListOf(DictOf(TEXT, Array("biuf", ("", ""), np.isfinite) | NOTHING)),
    },
}

_ESTIMATOR = Of(
    "quantreg", "statsmodels", "empirical", "kernel", "distreg", "forest", "auto"
)
_OPTION = _SIMPLE_LABEL | Pair(NUMBER) | _ESTIMATOR
_CHOSEN = ListOf(one_of("marginals", "grid", "missing"))
_PROBLEMS: Records = {
    # The fields of `Options` that have a value, so that no later default can change a file.
    # Loading checks them as a call does. ``chosen`` names those that the user left to the package.
    "problem": {
        "options": DictOf(TEXT, _OPTION | Of("numpy", "function")),
        "chosen": _CHOSEN,
    },
    # A rule only tells of its problem, so the user's code need not be passed back in.
    "described_problem": {
        "options": DictOf(TEXT, _OPTION | Of("user_function", "user_estimator")),
        "chosen": _CHOSEN,
    },
    "user_function": {"name": TEXT},
    UserEstimator: {"name": TEXT},
    ExactQuantReg: {},
    StatsmodelsQuantReg: {},
    Empirical: {},
    Kernel: {"bandwidth": POSITIVE, "mismatch": FINITE | NOTHING},
    DistReg: {"thresholds": POSITIVE},
    Forest: {"trees": POSITIVE, "min_leaf": POSITIVE | NOTHING, "seed": FINITE},
    Auto: {"seed": COUNT},
}

_ARM = Of(
    "linear_quantiles",
    "logit_cdf",
    "probit_cdf",
    "cell_quantiles",
    "kernel_fit",
    "forest_fit",
    "chosen_arm",
)
# The grid's levels: exactly (i - 1/2) / k for i = 1, ..., k.
_LEVELS = Array(
    "f", ("k",), lambda u: np.array_equal(u, (np.arange(len(u)) + 0.5) / len(u))
)
# The outcome's distinct values: at least one, and strictly increasing.
_OBSERVED = Array(
    "f", ("",), lambda y: len(y) and np.all(np.diff(y, append=np.inf) > 0)
)
# The fields that every kind of marginals has.
_SHARED = {
    "levels": replace(_LEVELS, shape=("K",)),
    "observed": _OBSERVED,
    "clips": FLAG,
}

_STRATIFIED = _SHARED | {
    "strata": ListOf(Of("stratum")),
    "keeps_tails": FLAG,
    "keeps_support": FLAG,
}
_ESTIMATED = ("estimated_marginals", "continuous_marginals", "discrete_marginals")
_WRAPPED = _SHARED | {"inner": Of(*_ESTIMATED)}
# The sign is 1 if higher outcomes are better, and -1 if lower ones are.
_GAINS = _SHARED | {"scaling": Of("scaling"), "sign": one_of(1, -1)}
_THRESHOLD_FITS = {
    "scaling": Of("scaling"),
    "coefficients": finite("", ""),
    "values": _OBSERVED,
    "value_means": finite(""),
    "levels": _LEVELS,
}

_ATTRITION = _WRAPPED | {"seen": Pair(Of("part_fit") | NOTHING)}

_ROUTES: Records = {
    WorstCaseMarginals: _ATTRITION | {"outcome_range": Pair(NUMBER)},
    TrimmedMarginals: _ATTRITION,
    ComplierMarginals: _STRATIFIED,
    LocalCopulaMarginals: _WRAPPED,
    PanelMarginals: _WRAPPED | {"span": Of("part_fit"), "kept_trend": NUMBER},
    ConfoundedMarginals: {
        **_WRAPPED,
        "propensity": Of("part_fit"),
        "crossed": Of(*_ESTIMATED) | NOTHING,
        "gamma": POSITIVE,
    },
    ChangeMarginals: {
        **_WRAPPED,
        "highest": Of(*_ESTIMATED),
        "span": Of("part_fit"),
        "beyond": Pair(Of("logit_propensity") | NOTHING),
        "shares_beyond": Pair(_SHARE),
        "outcome_range": Pair(NUMBER),
    },
    AdditiveGains: _GAINS | {"slopes": finite(""), "errors": Pair(floats("K"))},
    GainSigns: {
        **_GAINS,
        "pairs": Array("i", ("", 2), lambda places: places >= 0),
        "propensity": Of("logit_propensity"),
    },
}

_MARGINALS: Records = {
    **_ROUTES,
    **dict.fromkeys(
        (EstimatedMarginals, ContinuousMarginals, DiscreteMarginals),
        _SHARED | {"fitted": Of("both_arms")},
    ),
    BoundedMarginals: {
        **_STRATIFIED,
        "outcome_range": Pair(NUMBER),
        "selected_do_better": FLAG,
        "treatment_helps": FLAG,
        "tolerance": FINITE,
        "sign": one_of(1, -1),
        "sharpened": FLAG,
        "rejected": FLAG,
    },
    RoyMarginals: {**_SHARED, "estimates": Of("parameters")},
    Parameters: {
        "labels": ListOf(Pair(TEXT), "p"),
        "values": finite("p"),
        "errors": floats("p"),
    },
    BothArms: {"treated": _ARM, "untreated": _ARM},
    Stratum: {
        "label": TEXT | NUMBER | NOTHING,
        "propensity": Of("part_fit"),
        "arms": Pair(Of("part_fit", "pooled_fit") | NOTHING),
        "precision": Pair(Of("precision") | NOTHING),
        "is_exact": FLAG,
    },
    Precision: {"scaling": Of("scaling"), "covariance": finite("p", "p")},
    PooledFit: {"fitted": Of("cell_quantiles")},
    PartFit: {
        "fitted": _ARM | Of("logit_propensity") | NOTHING,
        "dropped": Array("i", ("dropped",)),
        "relation": finite("", "dropped"),
        "slack": finite("dropped"),
    },
    Scaling: {
        "center": finite("p"),
        "spread": Array("f", ("p",), lambda spread: spread > 0),
    },
    LogitPropensity: {"scaling": Of("scaling"), "coefficients": finite("")},
    LinearQuantiles: {
        "scaling": Of("scaling"),
        "coefficients": finite("", "K"),
        "offset": FINITE,
        "excess": finite("", ""),
        "values": finite("values"),
        "shares": finite("", "values"),
    },
    LogitCdf: _THRESHOLD_FITS,
    ProbitCdf: _THRESHOLD_FITS,
    CellQuantiles: {
        "rows": finite("cells", ""),
        "grids": finite("cells", "k"),
        "means": finite("cells", "k"),
        "values": finite("values"),
        "shares": finite("cells", "values"),
    },
    KernelFit: {
        "X": Array("f", ("n", "p"), lambda X: X.size and np.isfinite(X).all()),
        "y": finite("n"),
        "weights": positive("n"),
        "groups": Array("i", ("p",)),
        "bandwidths": positive("p"),
        "mismatch": Scalar((float,), lambda mismatch: 0 <= mismatch <= 1),
        "levels": _LEVELS,
        "tallies": Optional(positive("n")),
    },
    ForestFit: {
        "scaling": Of("scaling"),
        "X": finite("n", "p"),
        "y": finite("n"),
        "weights": positive("n"),
        "cuts": floats("nodes"),
        "roots": Array("i", ("",), places="nodes"),
        "children": Array("i", ("nodes", 2), places="nodes"),
        "columns": Array("i", ("nodes",), places="p"),
        "levels": _LEVELS,
    },
}

_CANDIDATE = one_of(
    "splines", "splines_distreg", "boosting", "boosting_distreg", "quantreg", "distreg"
)
_PREDICTOR = Of("additive", "boosted")

_AUTO: Records = {
    ChosenArm: {
        "fitted": Of(
            "location_scale", "index_distreg", "linear_quantiles", "logit_cdf"
        ),
        "choice": Of("choice"),
    },
    Choice: {
        "winner": _CANDIDATE,
        **dict.fromkeys(("scores", "errors"), DictOf(_CANDIDATE, FINITE)),
    },
    LocationScale: {
        "location": _PREDICTOR,
        "spread": Of("spread"),
        "residual_quantiles": finite("k"),
        "residual_means": finite("k"),
    },
    IndexDistReg: {
        "indices": ListOf(_PREDICTOR, "indices"),
        "centers": finite("indices"),
        "units": positive("indices"),
        "spread": Of("spread") | NOTHING,
        "coefficients": finite("", ""),
        "outcomes": Of("outcomes"),
        "levels": _LEVELS,
    },
    Outcomes: {
        "values": replace(_OBSERVED, shape=("values",)),
        "shares": positive("values"),
        "cuts": Array("i", ("",), places="values"),
    },
    Spread: {
        "index": _PREDICTOR,
        "slope": FINITE,
        "offset": FINITE,
        "limits": Pair(FINITE),
    },
    Additive: {"basis": Of("basis"), "coefficients": finite("")},
    Basis: {
        "center": finite("p"),
        "spread": Array("f", ("p",), lambda spread: spread > 0),
        "trend": finite("p"),
        "splines": ListOf(Of("spline")),
        "pairs": Array("i", ("", 2), places="p"),
        "steps": Optional(ListOf(Of("step"))),
        "direction": Optional(finite("p")),
    },
    Step: {"column": COUNT, "cut": FINITE},
    Spline: {
        "column": COUNT,
        "knots": finite("knots"),
        "values": finite("knots", ""),
    },
    Boosted: {
        "start": Of("additive"),
        "share": FINITE,
        "offset": FINITE,
        "arm": one_of(0, 1),
        "trees": ListOf(Of("trees")),
        "kernel": Optional(Of("kernel_ridge")),
    },
    KernelRidge: {
        "scaling": Of("scaling"),
        "stretch": finite("inputs", "inputs"),
        "centres": finite("centres", "inputs"),
        "coefficients": finite("centres"),
    },
    Trees: {
        "cuts": floats("nodes"),
        "values": finite("nodes"),
        "roots": Array("i", ("",), places="nodes"),
        "children": Array("i", ("nodes", 2), places="nodes"),
        "columns": Array("i", ("nodes",), lambda places: places >= 0),
    },
}

_FINDING_VALUE: Type = (
    _SIMPLE_LABEL
    | NOTHING
    | ListOf(Later(lambda: _FINDING_VALUE))
    | DictOf(TEXT, Later(lambda: _FINDING_VALUE))
)
_FINDINGS = ListOf(Of("finding"))
_ESTIMATES = ("lower", "upper", "qte_lower", "qte_upper", "ate_lower", "ate_upper")

_FITS: Records = {
    Fit: {
        "study": Of("study"),
        "problem": Of("problem"),
        "marginals": Of(
            *_ESTIMATED, *map(kind_of, _ROUTES), "bounded_marginals", "roy_marginals"
        ),
        "recorded": _FINDINGS,
        "rows": Array("i", ("R",), len, places="N") | NOTHING,
        "estimates": Of("estimates"),
        "left_out": Of("left_out") | NOTHING,
        "extrapolates": FLAG,
    },
    Finding: {
        "name": TEXT,
        "severity": one_of("info", "note", "warning", "error"),
        "values": DictOf(TEXT, _FINDING_VALUE),
    },
    LeftOut: {
        "log_odds": Optional(Of("additive", "quadratic_logit")),
        "whole": Apart(Of("study")),
        "unmatched": COUNT,
        "trimmed": COUNT,
    },
    Estimates: dict.fromkeys(
        (*_ESTIMATES, "empty", "group_share", "contradicted", "misfit", "leaning"),
        floats("R"),
    ),
}

_PERFORMANCE = ("share_treated", "welfare_lower", "welfare_upper", "max_regret")

_CONDITION_DESIGNS = ListOf(Of("design", "rowless_design") | NOTHING)
_RULES: Records = {
    LearnedRule: {
        "design": Of("design", "rowless_design"),
        "settings": Of("rule_settings"),
        "features": ListOf(Of("split_feature"), "F"),
        "ungrouped": ListOf(TEXT),
        "model": Of("tree_node", "decision_function", "harm_index"),
        "source": Of("provenance", "caption"),
        "training": Of("training_rows", "training_summary"),
        "certificate": Of("certificate") | NOTHING,
        "inherited": _FINDINGS,
        "coverage": Optional(Of("coverage")),
        "origin": Optional(Of("origin")),
        "ranges": DictOf(TEXT, Pair(NUMBER)),
        "labels": Optional(ListOf(_SIMPLE_LABEL)),
        "people": Optional(Array("i", ("R",))),
        "tallies": Optional(positive("R")),
        "units": Optional(Array("i", ("R",), lambda units: units >= 0)),
        # The rows and the columns of its table from evaluate().
        "estimates": Optional(floats(7, 6)),
        "extrapolates": FLAG,
    },
    Origin: {"rows": TEXT, "bounds": TEXT},
    Coverage: {
        "causes": ListOf(
            one_of(
                *("trimmed", "one_arm_only", "compliers", "switchers", "refuted"),
                *(
                    "missing",
                    "zero_weight",
                    "chosen_rows",
                    "always-observed",
                    "treated",
                ),
            )
        ),
        "share": _SHARE | NOTHING,
        "conditions": ListOf(
            Of(
                "in_both_arms",
                "untrimmed",
                "untrimmed_as_stated",
                "unobservable",
                "not_dropped",
            )
        ),
    },
    InBothArms: {
        "designs": _CONDITION_DESIGNS,
        "scaling": Of("scaling"),
        "dependent": Array("i", ("dependent",), lambda places: places >= 0),
        "coefficients": finite("", "dependent"),
    },
    Untrimmed: {
        "designs": _CONDITION_DESIGNS,
        "log_odds": Of("additive", "quadratic_logit"),
        "places": Array("i", ("",), lambda places: places >= 0),
        "trim": _SHARE,
    },
    QuadraticLogit: {
        "scaling": Of("scaling"),
        "is_squared": Array("b", ("",)),
        "control_scaling": Of("scaling") | NOTHING,
        "coefficients": finite(""),
    },
    UntrimmedAsStated: {"column": TEXT, "trim": _SHARE},
    Unobservable: {},
    NotDropped: {"column": TEXT, "is_weight": FLAG},
    HarmIndex: {"indices": ListOf(_PREDICTOR), "cutoff": NUMBER},
    Claim: {
        "max_harm": _SHARE,
        "alpha": _SHARE,
        "seed": COUNT,
        "predictors": Optional(TEXT),
        "exact": Optional(FLAG),
    },
    Certificate: {
        "claim": Of("claim"),
        "assume": one_of("none", "PQD", "TM", "SI"),
        **dict.fromkeys(("learning_rows", "testing_rows", "group_rows"), COUNT),
        **dict.fromkeys(("upper", "limit"), _SHARE | NOTHING),
        "findings": _FINDINGS,
    },
    RuleSettings: {
        "kind": one_of("tree", "linear", "rbf", "certified"),
        "seed": COUNT,
        "depth": COUNT,
        "min_leaf": COUNT,
        "bins": COUNT | NOTHING,
        "penalty": POSITIVE | NOTHING,
        "bandwidth": POSITIVE | NOTHING,
        "chosen": ListOf(one_of("depth", "min_leaf"), container=tuple),
        "budget": Optional(Of("budget")),
        "unit": Optional(TEXT),
        "is_arbitrary": Optional(FLAG),
    },
    Budget: {
        "amount": FINITE,
        "prices": ListOf(TEXT | FINITE | ListOf(FINITE, container=tuple)) | NOTHING,
        "rate": FINITE,
    },
    Feature: {
        "name": TEXT,
        "start": COUNT,
        "levels": ListOf(_SIMPLE_LABEL, "levels"),
        "codes": Array("biuf", ("levels", ""), np.isfinite) | NOTHING,
        "indicator": Optional(COUNT),
        "if_missing": Optional(FINITE),
    },
    Node: {
        "treat": FLAG | COUNT,
        "feature": WHOLE,
        "cut": FINITE,
        "low": Of("tree_node") | NOTHING,
        "high": Of("tree_node") | NOTHING,
    },
    DecisionFunction: {
        "scaling": Of("scaling"),
        "intercept": FINITE,
        "coefficients": finite("terms"),
        "penalty": POSITIVE,
        "bandwidth": POSITIVE | NOTHING,
        "centres": finite("terms", "F") | NOTHING,
        "is_exact": FLAG,
    },
    Provenance: {
        "problem": Of("described_problem"),
        "formula": TEXT,
        "names": Of("names"),
        "weights_name": _NAME,
        "cost_name": _NAME,
        "cost": FINITE,
        "nobs": COUNT,
        "chosen_rows": COUNT | NOTHING,
        "refuted_rows": COUNT,
        "correlation": FINITE | NOTHING,
        "is_simulated": FLAG,
        "cluster_name": _NAME,
        "controls": _NAME,
        "propensity": _NAME | FINITE,
        "classifier": Optional(TEXT),
        "frequency": Optional(FLAG),
    },
    Names: {"outcome": TEXT, "arms": Pair(TEXT)},
    TrainingRows: {"index": _INDEX, "population": Of("population")},
    Population: {
        "box": Of("box"),
        "weights": positive("R"),
        "group_shares": finite("", "R"),
    },
    Box: dict.fromkeys(("lower", "upper", "leaning"), finite("arms", "R")),
    TrainingSummary: {
        "nobs": COUNT,
        "rules": DictOf(TEXT, DictOf(TEXT, FINITE, _PERFORMANCE)),
        "input_sizes": finite(""),
        "share_treated_indifferent": FINITE,
        "is_constant": FLAG,
        "is_unconstrained": FLAG,
        "leaves": ListOf(Of("leaf")),
    },
    Leaf: {"rows": COUNT, "weight": FINITE, "lower": FINITE, "upper": FINITE},
    Caption: {"lines": ListOf(Pair(TEXT)), "labels": DictOf(TEXT, TEXT)},
}

_ARMS: Records = {
    CrossFitted: {
        "fit": Of("fit", "arms_fit"),
        "folds": COUNT,
        "seed": COUNT,
        "repeats": COUNT,
        "predictors": Of("predictors") | NOTHING,
    },
    Predictors: {
        "formula": TEXT,
        "matrix": finite("N", "q"),
        "names": ListOf(TEXT, "q"),
        "groups": Array("i", ("q",)),
        "study": Of("study"),
    },
    ArmsFit: {
        "arms": Of("arms_study"),
        "problem": Of("problem"),
        "fits": ListOf(Of("arm_fit")),
        "kept": Of("coverage") | NOTHING,
        "coverage": Of("coverage") | NOTHING,
        "recorded": _FINDINGS,
        "gaps": ListOf(_FINDINGS),
        "extrapolates": FLAG,
    },
    ArmsStudy: {
        "study": Of("study"),
        "arm": Array("i", ("N",), lambda arms: arms >= 0),
        "treatments": ListOf(Of("arm")),
    },
    Arm: {
        "label": _SIMPLE_LABEL,
        "cost": finite("N"),
        "cost_name": _NAME,
        "propensity": _DATA[Assignment]["propensity"],
        "propensity_name": _NAME,
        "attrition": Of("attrition") | NOTHING,
    },
    ArmFit: {
        "marginals": Of(*_ESTIMATED, "worst_case_marginals"),
        "recorded": _FINDINGS,
        "estimates": Of("estimates"),
    },
}

_RECORDS: Records = {
    **_ARMS,
    **_TABLES,
    **_DATA,
    **_PROBLEMS,
    **_MARGINALS,
    **_AUTO,
    **_FITS,
    **_RULES,
}


SCHEMA: Schema = {kind_of(key): fields for key, fields in _RECORDS.items()}
CLASSES = {kind_of(key): key for key in _RECORDS if isinstance(key, type)}


def check(content: object) -> None:
    """Raise unless every field of a file's content has the type that is written here."""
    if not ROOT.holds(content, Scope(SCHEMA)):
        raise MismatchError("it holds neither results nor a rule")
