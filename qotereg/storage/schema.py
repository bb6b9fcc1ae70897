"""The file format: every record of the current version, and the type of each field.

This file is the format's definition, and names no class. A new option, finding, kind of record
or `Optional` field changes the meaning of no file, and needs no new version. Any other change
does: raise FORMAT_VERSION, add a step to `migrations`, and freeze files in tests/fixtures.

Sizes: N is the rows used, R the rows that have estimates, and K the levels of the grid.
"""

import re
from dataclasses import replace

import numpy as np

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

# Written into each file. `migrations` has a step from every earlier version.
FORMAT_VERSION = 7

ROOT = Of("fit", "learned_rule", "arms_fit")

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

_TABLES: Schema = {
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
    **{kind: {"name": TEXT} for kind in ("numpy", "function", "module")},
}

_DESIGN = {
    "formula": TEXT,
    "frame": Of("frame"),
    "objects": DictOf(TEXT, _OBJECT),
    "fingerprint": finite("", ""),
    "redundant": Array("i", ("",), lambda places: places >= 0),
}
_TERM_STATE = WHOLE | NOTHING | Array("fi", None) | Pair(Array("f", None))

_DATA: Schema = {
    "study": {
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
    },
    "dropped": {
        "share": _SHARE,
        "by_column": DictOf(TEXT, _SHARE),
        "weights_column": TEXT,
    },
    "attrition": {
        "rows": Array("i", (2,)),
        "if_sampled": Of("finding"),
        "if_counted": Of("finding") | NOTHING,
    },
    "assignment": {
        "clusters": Array("i", ("N",), places="N") | NOTHING,
        "cluster_name": _NAME,
        "controls": Of("controls") | NOTHING,
        "propensity": Array("f", ("N",), lambda e: (e > 0) & (e < 1)) | NOTHING,
        "propensity_name": _NAME,
    },
    "controls": {
        "formula": TEXT,
        "matrix": finite("N", "q"),
        "names": ListOf(TEXT, "q"),
        "terms": ListOf(TEXT, "q"),
    },
    "design": _DESIGN,
    "rowless_design": {
        **_DESIGN,
        "column_names": ListOf(TEXT),
        "factors": DictOf(TEXT, Of("factor_state")),
        "codings": ListOf(Of("term_coding")),
        "matches_spellings": FLAG,
    },
    "factor_state": {
        "levels": ListOf(_LABEL) | NOTHING,
        "width": COUNT | NOTHING,
        "transforms": ListOf(DictOf(TEXT, _TERM_STATE)),
    },
    "term_coding": {
        "factors": ListOf(TEXT),
        "parts": ListOf(DictOf(TEXT, Array("biuf", ("", ""), np.isfinite) | NOTHING)),
    },
}

_ESTIMATOR = Of(
    "quantreg", "statsmodels", "empirical", "kernel", "distreg", "forest", "auto"
)
_OPTION = _SIMPLE_LABEL | Pair(NUMBER) | _ESTIMATOR
_CHOSEN = ListOf(one_of("marginals", "grid", "missing"))
_PROBLEMS: Schema = {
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
    "user_estimator": {"name": TEXT},
    "quantreg": {},
    "statsmodels": {},
    "empirical": {},
    "kernel": {"bandwidth": POSITIVE, "mismatch": FINITE | NOTHING},
    "distreg": {"thresholds": POSITIVE},
    "forest": {"trees": POSITIVE, "min_leaf": POSITIVE | NOTHING, "seed": FINITE},
    "auto": {"seed": COUNT},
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

_ROUTES: Schema = {
    "worst_case_marginals": _ATTRITION | {"outcome_range": Pair(NUMBER)},
    "trimmed_marginals": _ATTRITION,
    "complier_marginals": _STRATIFIED,
    "local_copula_marginals": _WRAPPED,
    "panel_marginals": _WRAPPED | {"span": Of("part_fit"), "kept_trend": NUMBER},
    "confounded_marginals": {
        **_WRAPPED,
        "propensity": Of("part_fit"),
        "crossed": Of(*_ESTIMATED) | NOTHING,
        "gamma": POSITIVE,
    },
    "change_marginals": {
        **_WRAPPED,
        "highest": Of(*_ESTIMATED),
        "span": Of("part_fit"),
        "beyond": Pair(Of("logit_propensity") | NOTHING),
        "shares_beyond": Pair(_SHARE),
        "outcome_range": Pair(NUMBER),
    },
    "additive_gains": _GAINS | {"slopes": finite(""), "errors": Pair(floats("K"))},
    "gain_signs": {
        **_GAINS,
        "pairs": Array("i", ("", 2), lambda places: places >= 0),
        "propensity": Of("logit_propensity"),
    },
}

_MARGINALS: Schema = {
    **_ROUTES,
    **dict.fromkeys(_ESTIMATED, _SHARED | {"fitted": Of("both_arms")}),
    "bounded_marginals": {
        **_STRATIFIED,
        "outcome_range": Pair(NUMBER),
        "selected_do_better": FLAG,
        "treatment_helps": FLAG,
        "tolerance": FINITE,
        "sign": one_of(1, -1),
        "sharpened": FLAG,
        "rejected": FLAG,
    },
    "roy_marginals": {**_SHARED, "estimates": Of("parameters")},
    "parameters": {
        "labels": ListOf(Pair(TEXT), "p"),
        "values": finite("p"),
        "errors": floats("p"),
    },
    "both_arms": {"treated": _ARM, "untreated": _ARM},
    "stratum": {
        "label": TEXT | NUMBER | NOTHING,
        "propensity": Of("part_fit"),
        "arms": Pair(Of("part_fit", "pooled_fit") | NOTHING),
        "precision": Pair(Of("precision") | NOTHING),
        "is_exact": FLAG,
    },
    "precision": {"scaling": Of("scaling"), "covariance": finite("p", "p")},
    "pooled_fit": {"fitted": Of("cell_quantiles")},
    "part_fit": {
        "fitted": _ARM | Of("logit_propensity") | NOTHING,
        "dropped": Array("i", ("dropped",)),
        "relation": finite("", "dropped"),
        "slack": finite("dropped"),
    },
    "scaling": {
        "center": finite("p"),
        "spread": Array("f", ("p",), lambda spread: spread > 0),
    },
    "logit_propensity": {"scaling": Of("scaling"), "coefficients": finite("")},
    "linear_quantiles": {
        "scaling": Of("scaling"),
        "coefficients": finite("", "K"),
        "offset": FINITE,
        "excess": finite("", ""),
        "values": finite("values"),
        "shares": finite("", "values"),
    },
    "logit_cdf": _THRESHOLD_FITS,
    "probit_cdf": _THRESHOLD_FITS,
    "cell_quantiles": {
        "rows": finite("cells", ""),
        "grids": finite("cells", "k"),
        "means": finite("cells", "k"),
        "values": finite("values"),
        "shares": finite("cells", "values"),
    },
    "kernel_fit": {
        "X": Array("f", ("n", "p"), lambda X: X.size and np.isfinite(X).all()),
        "y": finite("n"),
        "weights": positive("n"),
        "groups": Array("i", ("p",)),
        "bandwidths": positive("p"),
        "mismatch": Scalar((float,), lambda mismatch: 0 <= mismatch <= 1),
        "levels": _LEVELS,
        "tallies": Optional(positive("n")),
    },
    "forest_fit": {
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

_AUTO: Schema = {
    "chosen_arm": {
        "fitted": Of(
            "location_scale", "index_distreg", "linear_quantiles", "logit_cdf"
        ),
        "choice": Of("choice"),
    },
    "choice": {
        "winner": _CANDIDATE,
        **dict.fromkeys(("scores", "errors"), DictOf(_CANDIDATE, FINITE)),
    },
    "location_scale": {
        "location": _PREDICTOR,
        "spread": Of("spread"),
        "residual_quantiles": finite("k"),
        "residual_means": finite("k"),
    },
    "index_distreg": {
        "indices": ListOf(_PREDICTOR, "indices"),
        "centers": finite("indices"),
        "units": positive("indices"),
        "spread": Of("spread") | NOTHING,
        "coefficients": finite("", ""),
        "outcomes": Of("outcomes"),
        "levels": _LEVELS,
    },
    "outcomes": {
        "values": replace(_OBSERVED, shape=("values",)),
        "shares": positive("values"),
        "cuts": Array("i", ("",), places="values"),
    },
    "spread": {
        "index": _PREDICTOR,
        "slope": FINITE,
        "offset": FINITE,
        "limits": Pair(FINITE),
    },
    "additive": {"basis": Of("basis"), "coefficients": finite("")},
    "basis": {
        "center": finite("p"),
        "spread": Array("f", ("p",), lambda spread: spread > 0),
        "trend": finite("p"),
        "splines": ListOf(Of("spline")),
        "pairs": Array("i", ("", 2), places="p"),
    },
    "spline": {
        "column": COUNT,
        "knots": finite("knots"),
        "values": finite("knots", ""),
    },
    "boosted": {
        "start": Of("additive"),
        "share": FINITE,
        "offset": FINITE,
        "arm": one_of(0, 1),
        "trees": ListOf(Of("trees")),
    },
    "trees": {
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

_FITS: Schema = {
    "fit": {
        "study": Of("study"),
        "problem": Of("problem"),
        "marginals": Of(*_ESTIMATED, *_ROUTES, "bounded_marginals", "roy_marginals"),
        "recorded": _FINDINGS,
        "rows": Array("i", ("R",), len, places="N") | NOTHING,
        "estimates": Of("estimates"),
        "left_out": Of("left_out") | NOTHING,
        "extrapolates": FLAG,
    },
    "finding": {
        "name": TEXT,
        "severity": one_of("info", "note", "warning", "error"),
        "values": DictOf(TEXT, _FINDING_VALUE),
    },
    "left_out": {"whole": Apart(Of("study")), "unmatched": COUNT, "trimmed": COUNT},
    "estimates": dict.fromkeys(
        (*_ESTIMATES, "empty", "group_share", "contradicted", "misfit", "leaning"),
        floats("R"),
    ),
}

_PERFORMANCE = ("share_treated", "welfare_lower", "welfare_upper", "max_regret")

_CONDITION_DESIGNS = ListOf(Of("design", "rowless_design") | NOTHING)
_RULES: Schema = {
    "learned_rule": {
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
        # The rows and the columns of its table from evaluate().
        "estimates": Optional(floats(7, 6)),
        "extrapolates": FLAG,
    },
    "origin": {"rows": TEXT, "bounds": TEXT},
    "coverage": {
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
                "untrimmed_by_logit",
                "untrimmed_as_stated",
                "unobservable",
                "not_dropped",
            )
        ),
    },
    "in_both_arms": {
        "designs": _CONDITION_DESIGNS,
        "scaling": Of("scaling"),
        "dependent": Array("i", ("dependent",), lambda places: places >= 0),
        "coefficients": finite("", "dependent"),
    },
    "untrimmed_by_logit": {
        "designs": _CONDITION_DESIGNS,
        "logit": Of("quadratic_logit"),
        "covariates": Array("i", ("",), lambda places: places >= 0),
        "controls": Array("i", ("",), lambda places: places >= 0),
        "trim": _SHARE,
    },
    "quadratic_logit": {
        "scaling": Of("scaling"),
        "is_squared": Array("b", ("",)),
        "control_scaling": Of("scaling") | NOTHING,
        "coefficients": finite(""),
    },
    "untrimmed_as_stated": {"column": TEXT, "trim": _SHARE},
    "unobservable": {},
    "not_dropped": {"column": TEXT, "is_weight": FLAG},
    "harm_index": {"indices": ListOf(_PREDICTOR), "cutoff": NUMBER},
    "claim": {
        "max_harm": _SHARE,
        "alpha": _SHARE,
        "seed": COUNT,
        "predictors": Optional(TEXT),
    },
    "certificate": {
        "claim": Of("claim"),
        "assume": one_of("none", "PQD", "TM", "SI"),
        **dict.fromkeys(("learning_rows", "testing_rows", "group_rows"), COUNT),
        **dict.fromkeys(("upper", "limit"), _SHARE | NOTHING),
        "findings": _FINDINGS,
    },
    "rule_settings": {
        "kind": one_of("tree", "linear", "rbf", "certified"),
        "seed": COUNT,
        "depth": COUNT,
        "min_leaf": COUNT,
        "bins": COUNT | NOTHING,
        "penalty": POSITIVE | NOTHING,
        "bandwidth": POSITIVE | NOTHING,
        "chosen": ListOf(one_of("depth", "min_leaf"), container=tuple),
    },
    "split_feature": {
        "name": TEXT,
        "start": COUNT,
        "levels": ListOf(_SIMPLE_LABEL, "levels"),
        "codes": Array("biuf", ("levels", ""), np.isfinite) | NOTHING,
    },
    "tree_node": {
        "treat": FLAG | COUNT,
        "feature": WHOLE,
        "cut": FINITE,
        "low": Of("tree_node") | NOTHING,
        "high": Of("tree_node") | NOTHING,
    },
    "decision_function": {
        "scaling": Of("scaling"),
        "intercept": FINITE,
        "coefficients": finite("terms"),
        "penalty": POSITIVE,
        "bandwidth": POSITIVE | NOTHING,
        "centres": finite("terms", "F") | NOTHING,
        "is_exact": FLAG,
    },
    "provenance": {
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
        "frequency": Optional(FLAG),
    },
    "names": {"outcome": TEXT, "arms": Pair(TEXT)},
    "training_rows": {"index": _INDEX, "population": Of("population")},
    "population": {
        "box": Of("box"),
        "weights": positive("R"),
        "group_shares": finite("", "R"),
    },
    "box": dict.fromkeys(("lower", "upper", "leaning"), finite("arms", "R")),
    "training_summary": {
        "nobs": COUNT,
        "rules": DictOf(TEXT, DictOf(TEXT, FINITE, _PERFORMANCE)),
        "input_sizes": finite(""),
        "share_treated_indifferent": FINITE,
        "is_constant": FLAG,
        "is_unconstrained": FLAG,
        "leaves": ListOf(Of("leaf")),
    },
    "leaf": {"rows": COUNT, "weight": FINITE, "lower": FINITE, "upper": FINITE},
    "caption": {"lines": ListOf(Pair(TEXT)), "labels": DictOf(TEXT, TEXT)},
}

_ARMS: Schema = {
    "arms_fit": {
        "arms": Of("arms_study"),
        "problem": Of("problem"),
        "fits": ListOf(Of("arm_fit")),
        "kept": Of("coverage") | NOTHING,
        "coverage": Of("coverage") | NOTHING,
        "recorded": _FINDINGS,
        "gaps": ListOf(_FINDINGS),
        "extrapolates": FLAG,
    },
    "arms_study": {
        "study": Of("study"),
        "arm": Array("i", ("N",), lambda arms: arms >= 0),
        "treatments": ListOf(Of("arm")),
    },
    "arm": {
        "label": _SIMPLE_LABEL,
        "cost": finite("N"),
        "cost_name": _NAME,
        "propensity": _DATA["assignment"]["propensity"],
        "propensity_name": _NAME,
        "attrition": Of("attrition") | NOTHING,
    },
    "arm_fit": {
        "marginals": Of(*_ESTIMATED, "worst_case_marginals"),
        "recorded": _FINDINGS,
        "estimates": Of("estimates"),
    },
}

SCHEMA: Schema = {
    **_ARMS,
    **_TABLES,
    **_DATA,
    **_PROBLEMS,
    **_MARGINALS,
    **_AUTO,
    **_FITS,
    **_RULES,
}


def check(content: object) -> None:
    """Raise unless every field of a file's content has the type that is written here."""
    if not ROOT.holds(content, Scope(SCHEMA)):
        raise MismatchError("it holds neither results nor a rule")
