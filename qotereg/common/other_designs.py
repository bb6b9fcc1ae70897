"""Study designs that the package lacks, or spells otherwise, and the nearest that it offers."""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class OtherDesign:
    """``spellings`` are keywords or values that ask for it, as `letters_of` gives them."""

    name: str
    spellings: str
    nearest: str


# Only a name that is not offered is looked up here. An added design keeps its other spellings.
OTHER_DESIGNS = (
    OtherDesign(
        "a censored or survival outcome",
        "censor censored censoring censors cens event events surv survival duration hazard "
        "cox coxph kaplanmeier km tobit ipcw rmst",
        "Write it in the formula, as in 'Surv(days, died) ~ age', and give horizon=.",
    ),
    OtherDesign(
        "an allowance for missing outcomes",
        "attrition lee leebounds trimming manski horowitzmanski mar impute imputation dropout",
        "Give missing='weight' if they are missing at random, 'monotone' for Lee's bounds, or "
        "'worst-case'.",
    ),
    OtherDesign(
        "difference in differences",
        "did dd diffindiff diffindiffs differenceindifferences differenceindifference "
        "differencesindifferences twfe eventstudy paralleltrends cic "
        "qdid post period periods group",
        "Use selection=ChangesInChanges(group='state', time='year'), with treat= the treatment "
        "received. For units that are each seen in both arms, there is selection='panel'.",
    ),
    OtherDesign(
        "staggered adoption",
        "staggered staggeredadoption staggereddid cohort cohorts csdid callawaysantanna",
        "Fit each cohort in turn against the groups not yet treated, with "
        "selection=ChangesInChanges(group=, time=).",
    ),
    OtherDesign(
        "a synthetic control",
        "synth synthetic syntheticcontrol sdid",
        "There is none. The nearest is selection='panel' with unit= and time=, which needs "
        "many treated units.",
    ),
    OtherDesign(
        "regression discontinuity",
        "rd rdd rdrobust discontinuity regressiondiscontinuity running runningvariable "
        "forcing cutoff fuzzy fuzzyrd sharprd",
        "There is none. The nearest is to keep the rows so close to the cutoff that their "
        "side of it is as good as random; if it only shifts treatment, give that side as "
        "instrument=, with selection='compliers'.",
    ),
    OtherDesign(
        "matching or propensity weighting",
        "match matched matching matchit psm nnmatch caliper cem ipw iptw aipw doublyrobust "
        "pscore propensityscore propensityscorematching confounders",
        "There is no matching. The nearest is controls='a + b', which weights the rows by a "
        "propensity score; give a known score as propensity=, and trim= for overlap. For "
        "missing outcomes, there is missing='weight'.",
    ),
    OtherDesign(
        "instrumental variables",
        "iv ivs 2sls tsls iv2sls ivreg ivqr late cace instruments instrumental "
        "instrumentalvariable instrumentalvariables noncompliance",
        "Give one column as instrument=, with selection='compliers' for those whom it moves, "
        "or selection='worst-case' for bounds on everyone.",
    ),
    OtherDesign(
        "Heckman's selection model",
        "heckman heckit switching controlfunction",
        "The nearest is a Roy model, selection='RY' or 'RY2'.",
    ),
    OtherDesign(
        "fixed effects",
        "fe fixef fixedeffect fixedeffects absorb entityeffects timeeffects within",
        "Add C(group) to the formula or to controls=. For units that are seen both treated "
        "and untreated, use selection='panel' with unit= and time=.",
    ),
    OtherDesign(
        "random effects",
        "re randomeffect randomeffects mixed multilevel reformula",
        "There are none. The nearest is cluster=, for rows that share a group.",
    ),
    OtherDesign(
        "strata",
        "strata stratum stratify stratified block blocks blocking",
        "If treatment was assigned within strata, give controls='C(stratum)', or each row's "
        "known probability as propensity=. For a survey's strata, give its weights=.",
    ),
    OtherDesign(
        "an offset",
        "offset exposure",
        "Put it in the outcome, as in 'I(y - offset) ~ x' or 'I(y / exposure) ~ x'.",
    ),
    OtherDesign(
        "weights",
        "sampleweight sampleweights freqweights varweights pweight pweights fweight "
        "fweights aweight aweights surveyweights",
        "Give them to qote_policy as weights=.",
    ),
    OtherDesign(
        "robust or clustered standard errors",
        "covtype covkwds vcov vce robust clustered clustervar psu",
        "Standard errors are always robust. For clusters, give qote_policy cluster=.",
    ),
    OtherDesign(
        "a treatment with several arms or doses",
        "arms multiarm multiarmed multivalued severalarms treatments dose doses doseresponse",
        "Use qote_arms, with control= the arm that the others are compared with. A continuous "
        "dose must first be cut into levels.",
    ),
    OtherDesign(
        "mediation",
        "mediator mediators mediation",
        "There is none. Leave the mediator out of the formula, which gives the total effect.",
    ),
)


def letters_of(name: object) -> str:
    """Return a name's letters and digits, in lower case."""
    return re.sub(r"[\W_]", "", str(name).casefold())


def design_advice(name: object) -> str:
    """Return sentences on the design that a keyword or value asks for, or "" if none."""
    for design in OTHER_DESIGNS:
        if letters_of(name) in design.spellings.split():
            return f" That asks for {design.name}. {design.nearest}"
    return ""
