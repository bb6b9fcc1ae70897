"""From each earlier format version to the next, on plain records.

The names and texts here are those of the old files, and never change.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qotereg.storage.values import Record, mapped


def migrate(content: object, version: int) -> object:
    """Return a file's content as the current version has it."""
    for step in _STEPS[version - 1 :]:
        content = _bottom_up(content, step)
    return content


def _bottom_up(value: object, step: Callable[[Record], Record]) -> object:
    """Apply one version's step to every record, the innermost first."""
    if not isinstance(value, Record):
        return mapped(value, lambda part: _bottom_up(part, step))
    return step(
        Record(value.kind, {n: _bottom_up(v, step) for n, v in value.fields.items()})
    )


def _from_version_1(record: Record) -> Record:
    """Return a record of version 1 as version 2 has it.

    Version 1 held a problem as a setup and a question, warnings as bare text, and a rule's rows
    and caption in the rule itself. Fields that it lacked get placeholders.
    """
    old = dict(record.fields)
    match record.kind:
        case "fit":
            old["problem"] = _problem(
                old.pop("setup").fields, old.pop("question").fields
            )
            old["cautions"] = list(map(_caution, old["cautions"]))
        case "marginals" | "bounded_marginals":
            return _marginals(record.kind, old)
        # Version 1 had no means or probabilities. These placeholders are never read.
        case "linear_quantiles":
            old |= {
                "excess": np.empty((0, 0)),
                "values": np.empty(0),
                "shares": np.empty((0, 0)),
            }
        case "cell_quantiles":
            old |= {
                "rows": old.pop("cells"),
                "means": old["grids"],
                "values": np.empty(0),
            }
            old["shares"] = np.empty((len(old["grids"]), 0))
        case "logit_cdf":
            old["value_means"] = old["values"]
        case "estimates":
            old["group_share"] = np.ones(len(old["lower"]))
        case "stratum":
            old["propensity"] = old.pop("chance")
        case "logit_chance":
            return Record("logit_propensity", old)
        case "learned_rule":
            rows = {
                name: old.pop(name) for name in ("index", "lower", "upper", "weights")
            }
            labels = {
                _LABEL_KEYS[title]: text for title, text in old.pop("labels").items()
            }
            rows["group_shares"] = np.ones(len(rows["lower"]))
            old["training"] = Record("training_rows", rows)
            old["source"] = Record(
                "caption", {"lines": old.pop("context"), "labels": labels}
            )
    return Record(record.kind, old)


def _problem(setup: dict[str, Any], question: dict[str, Any]) -> Record:
    """Merge version 1's setup and question into one record of `qote_policy`'s options."""
    options = setup | question
    options["marginals"] = options.pop("estimator")
    options["better"] = {1: "higher", -1: "lower"}[options.pop("sign")]
    if options["outcome_range"] == (-math.inf, math.inf):
        options["outcome_range"] = None
    return Record("problem", options)


def _caution(text: str) -> Record:
    topic = "overlap" if text.startswith("The arms barely overlap") else "other"
    return Record("caution", {"topic": topic, "text": text})


def _marginals(kind: str, old: dict[str, Any]) -> Record:
    """Return version 1's marginals as estimated, bounded or Roy marginals."""
    estimator = old.pop("estimator")
    old["clips"] = estimator is not None and estimator.kind in (
        "quantreg",
        "statsmodels",
    )
    if kind == "bounded_marginals":
        old["strata"] = old.pop("fitted")
        return Record(kind, old | {"keeps_tails": False})
    if old["fitted"].kind != "roy_fit":
        return Record("estimated_marginals", old)
    roy = old.pop("fitted").fields
    estimates = {
        "labels": roy["labels"],
        "values": roy["params"],
        "errors": roy["errors"],
    }
    return Record("roy_marginals", old | {"estimates": Record("parameters", estimates)})


_LABEL_KEYS = {
    "Data": "data",
    "Formula": "formula",
    "Treated": "treated",
    "Better": "better",
    "Cost": "cost",
    "Weights": "weights",
    "Criterion": "welfare",
    "Tau": "tau",
    "Threshold": "threshold",
    "Assumption": "assume",
    "Selection": "selection",
    "Instrument": "instrument",
    "Outcome range": "outcome_range",
    "Tolerance": "tolerance",
    "Marginals": "marginals",
    "Grid": "grid",
    "Method": "method",
    "Ties": "ties",
    "No. observations": "nobs",
    "Rows chosen": "rows",
    "Rows refuted": "refuted",
}


def _from_version_2(record: Record) -> Record:
    """Version 2 knew nothing of a study's design, of rows left out, or of certified rules."""
    unstated = dict.fromkeys(
        ("clusters", "cluster_name", "controls", "propensity", "propensity_name")
    )
    added: dict[str, dict[str, object]] = {
        "study": {"assignment": Record("assignment", unstated)},
        "problem": {"trim": None},
        "described_problem": {"trim": None},
        "fit": {"left_out": None},
        "learned_rule": {"certificate": None},
        "provenance": dict.fromkeys(("cluster_name", "controls", "propensity")),
    }
    return Record(record.kind, record.fields | added.get(record.kind, {}))


def _from_version_3(record: Record) -> Record:
    """Version 3 tested no selection model, and bounded the effects by the marginals alone."""
    options: dict[str, object] = {
        "gamma": None,
        "unit": None,
        "time": None,
        "normal": True,
    }
    added: dict[str, dict[str, object]] = {
        "problem": options,
        "described_problem": options,
        "rule_settings": {"bins": None},
        "fit": {"evidence": []},
        "bounded_marginals": dict.fromkeys(
            ("keeps_support", "sharpened", "rejected"), False
        ),
        "stratum": {"precision": (None, None), "is_exact": False},
    }
    return Record(record.kind, record.fields | added.get(record.kind, {}))


def _from_version_4(record: Record) -> Record:
    """Version 4 kept warnings as sentences, apart from its checks, and gave a rule neither.

    It had a field for every option.
    """
    old = dict(record.fields)
    match record.kind:
        case "fit":
            old["recorded"] = _findings(old.pop("cautions"), old.pop("evidence"))
        case "problem" | "described_problem":
            old = {"options": {k: v for k, v in old.items() if v is not None}}
        case "certificate":
            old["findings"] = _findings(old.pop("cautions"), [])
        case "learned_rule":
            old["inherited"] = []
            if causes := _left_out_by(old["source"]):
                conditions = [Record("unobservable", {})]
                fields = {"causes": causes, "share": None, "conditions": conditions}
                old["coverage"] = Record("coverage", fields)
    return Record(record.kind, old)


def _left_out_by(source: Record) -> list[str]:
    """Return why a rule's fit may have left people out. Version 4 did not record who they were."""
    if source.kind != "provenance":
        return []
    options = source.fields["problem"].fields["options"]
    causes = {
        "trimmed": "trim" in options,
        "compliers": options["selection"] == "compliers",
        "switchers": options["selection"] == "panel",
    }
    return [cause for cause, applies in causes.items() if applies]


# Version 4's checks had a second figure, "about". This is its key in each finding's values.
_ABOUT = {
    "implications": "gap",
    "first_stage": "F",
    "switchers": "units",
    "period_effects": "span",
    "reach": "highest",
}


def _findings(cautions: list[Record], checks: list[Record]) -> list[Record]:
    """Return the checks and the cautions as findings.

    A check and a caution of the same name become one warning. The other cautions come first.
    """
    texts = [(caution.fields["topic"], caution.fields["text"]) for caution in cautions]
    entries = []
    for check in (record.fields for record in checks):
        name, values = check["name"], {"value": check["value"]}
        if name in _ABOUT:
            values[_ABOUT[name]] = check["about"]
        if (text := dict(texts).get(name)) is not None:
            values["text"] = text
            texts.remove((name, text))
        entries.append((name, "warning" if "text" in values else "info", values))
    entries[:0] = [
        ("no_overlap" if topic == "overlap" else topic, "warning", {"text": text})
        for topic, text in texts
    ]
    return [
        Record("finding", {"name": name, "severity": severity, "values": values})
        for name, severity, values in entries
    ]


# Up to version 5, a file left out the options that had these values.
_DEFAULTS_OF_VERSION_5 = {
    "tau": 0.5,
    "assume": "none",
    "method": "auto",
    "welfare": "qote",
    "ties": "withhold",
    "marginals": "quantreg",
    "grid": 100,
    "better": "higher",
    "missing": "drop",
}


def _from_version_5(record: Record) -> Record:
    """Version 5 left out the options that were at their defaults, which have since changed.

    It broke every tie the same way, could leave the meaning of weights to a guess, and answered
    for rows out of its reach.
    """
    old = dict(record.fields)
    if record.kind in ("fit", "arms_fit", "learned_rule", "arms_tree"):
        old["extrapolates"] = True
    if record.kind in ("learned_rule", "arms_tree"):
        old["ranges"] = {}
    match record.kind:
        case "problem" | "described_problem":
            old = {"options": _stated(old["options"]), "chosen": []}
        case "fit":
            old["estimates"] = _leaning(old["estimates"], _treats_ties(old))
        case "arms_fit":
            for fit in old["fits"]:
                estimates = fit.fields["estimates"]
                fit.fields["estimates"] = _leaning(estimates, _treats_ties(old))
        case "rowless_design":
            old["matches_spellings"] = False
        case "panel_marginals":
            old["kept_trend"] = 0.0
        case "finding" if old["name"] == "text_periods":
            old["name"] = "alphabetical_periods"
        case "finding" if "reading" in old["values"]:
            old["values"] = {"text": old["values"]["reading"]}
        case "provenance" if "weight_kind" in old:
            old["frequency"] = old.pop("weight_kind") == "counts"
        case "learned_rule":
            treats = old.pop("treat_ties")
            if old["training"].kind == "training_rows":
                old["training"] = _leaning(old["training"], treats)
    return Record(record.kind, old)


def _stated(options: dict[str, Any]) -> dict[str, Any]:
    """Return version 5's options, with those that it took for granted."""
    options = _DEFAULTS_OF_VERSION_5 | options
    normal = options.pop("normal", True)
    if options.get("selection") in ("RY", "RY2"):
        options["normal"] = normal
    if options.get("selection") == "panel":
        options.setdefault("time", False)
    return options


def _treats_ties(fit: dict[str, Any]) -> bool:
    return bool(fit["problem"].fields["options"]["ties"] == "treat")


def _leaning(bounds: Record, treats: bool) -> Record:
    leaning = np.full(len(bounds.fields["lower"]), 1.0 if treats else -1.0)
    return Record(bounds.kind, bounds.fields | {"leaning": leaning})


def _from_version_6(record: Record) -> Record:
    """Version 6 had a rule of its own for several arms, and the other's parts were for two."""
    old = dict(record.fields)
    match record.kind:
        case "harm_index":
            old["indices"] = [old.pop("index")]
        case "rule_settings":
            old["chosen"] = ()
        case "arm_node":
            return Record("tree_node", old)
        case "leaf":
            old["weight"] = old["rows"]
        case "training_summary":
            old |= {"rules": old.pop("scores").fields["rules"], "leaves": []}
        case "learned_rule" if old["training"].kind == "training_rows":
            rows = old["training"].fields
            box = {
                name: np.array([0 * rows[name], rows[name]])
                for name in ("lower", "upper", "leaning")
            }
            parts = {
                "box": Record("box", box),
                "weights": rows["weights"],
                "group_shares": rows["group_shares"][None],
            }
            old["training"] = Record(
                "training_rows",
                {"index": rows["index"], "population": Record("population", parts)},
            )
            old |= {name: rows[name] for name in ("people", "tallies") if name in rows}
        case "arms_tree":
            return _as_learned_rule(old)
    return Record(record.kind, old)


def _as_learned_rule(tree: dict[str, Any]) -> Record:
    """Return version 6's tree of several arms. Each arm's findings had a source of their own."""
    (whole, *each), labels = [one.fields for one in tree["inherited"]], tree["labels"]
    findings, first = list(whole["findings"]), each[0]["source"].fields
    names = first["names"].fields["arms"][0], "any treatment"
    for label, own in zip(labels[1:], each, strict=True):
        mark = {
            "of_arm": label,
            "arms": list(own["source"].fields["names"].fields["arms"]),
        }
        findings += [
            Record("finding", f.fields | {"values": f.fields["values"] | mark})
            for f in own["findings"]
        ]
    has_cost = any(own["source"].fields["cost"] for own in each)
    source = first | {
        "names": Record("names", first["names"].fields | {"arms": names}),
        "cost_name": "" if has_cost else None,
        "cost": float(has_cost),
        "nobs": whole["source"].fields["nobs"],
        "propensity": None if first["propensity"] is None else "",
    }
    rules, leaves, origins = (
        tree.pop("performance"),
        tree.pop("leaves"),
        tree.pop("origins"),
    )
    training = {
        "nobs": source["nobs"],
        "rules": rules,
        "input_sizes": np.empty(0),
        "share_treated_indifferent": 0.0,
        "is_constant": len(leaves) == 1,
        "is_unconstrained": rules["learned"] == rules["deterministic"],
        "leaves": leaves,
    }
    bounds = "".join(origin.fields["bounds"] for origin in origins)
    added = {
        "source": Record("provenance", source),
        "training": Record("training_summary", training),
        "certificate": None,
        "inherited": findings,
        "origin": Record("origin", origins[0].fields | {"bounds": bounds}),
    }
    given = {name: part for name, part in tree.items() if part is not None}
    return Record("learned_rule", given | added)


# _STEPS[v - 1] leads from version v to version v + 1.
def _from_version_7(record: Record) -> Record:
    """Version 8 trims by any model of the columns side by side."""
    if record.kind != "untrimmed_by_logit":
        return record
    old = dict(record.fields)
    places = np.append(old.pop("covariates"), old.pop("controls"))
    return Record("untrimmed", {"log_odds": old.pop("logit"), "places": places} | old)


_STEPS = (
    _from_version_1,
    _from_version_2,
    _from_version_3,
    _from_version_4,
    _from_version_5,
    _from_version_6,
    _from_version_7,
)
