"""Errors for designs that the package lacks or spells otherwise."""

import inspect
import re

import pytest

from qotereg import qote_policy
from qotereg.common.arguments import did_you_mean
from qotereg.common.other_designs import OTHER_DESIGNS, letters_of
from qotereg.selection.models import SELECTION_NAMES
from tests.helpers import fit


@pytest.mark.parametrize(
    ("options", "design", "nearest"),
    [
        ({"censor": "died"}, "censored", "horizon="),
        ({"marginals": "cox"}, "survival", "Surv(days, died)"),
        ({"selection": "did"}, "difference in differences", "selection='panel'"),
        (
            {"selection": "Diff-in-Diff"},
            "difference in differences",
            "ChangesInChanges(",
        ),
        ({"selection": "RD"}, "regression discontinuity", "cutoff"),
        ({"method": "matching"}, "matching", "controls="),
        ({"selection": "2SLS"}, "instrumental variables", "'compliers'"),
        ({"iv": "z"}, "instrumental variables", "instrument="),
        ({"fixed_effects": "sex"}, "fixed effects", "C(group)"),
        ({"strata": "sex"}, "strata", "controls="),
        ({"offset": "age"}, "an offset", "I(y - offset)"),
        ({"sample_weight": "age"}, "weights", "weights="),
        ({"arms": 3}, "several arms", "qote_arms"),
    ],
)
def test_the_design_and_the_nearest_offer_are_named(df, res, options, design, nearest):
    for call in (lambda: fit(df, **options), lambda: res.update(**options)):
        with pytest.raises(
            ValueError, match=f"{design}.*{re.escape(nearest)}"
        ) as caught:
            call()
        assert "Did you mean" not in str(caught.value)


def test_the_table_advises_only_what_exists_and_lists_only_what_does_not():
    keywords = set(inspect.signature(qote_policy).parameters)
    offered = set(map(letters_of, [*keywords, *SELECTION_NAMES]))
    spellings = [name for design in OTHER_DESIGNS for name in design.spellings.split()]
    assert len(set(spellings)) == len(spellings)
    assert not offered & set(spellings)
    for design in OTHER_DESIGNS:
        assert set(re.findall(r"(\w+)=", design.nearest)) <= keywords | {
            "group",
            "control",
        }
        assert set(re.findall(r"selection='(.+?)'", design.nearest)) <= set(
            SELECTION_NAMES
        )


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("worstcase", "worst-case"),
        ("sdi", "SD(i)"),
        ("nromal", "normal"),
        ("worst", "worst-case"),
    ]
    + [(far, None) for far in ("censor", "did", "formal_test", "seed", "n", "?")],
)
def test_only_a_near_spelling_is_offered(given, meant):
    offer = did_you_mean(given, ["normal", "SD(i)", "worst-case", "treated"])
    assert offer == (f" Did you mean {meant!r}?" if meant else "")


def test_two_cluster_columns(df):
    both = df[["sex", "aps1"]]
    for cluster in (
        list(both),
        tuple(both),
        both,
        both.to_numpy(),
        "sex + aps1",
        [df.sex, df.aps1],
    ):
        with pytest.raises(ValueError, match=r"takes one column.*Two-way.*coarser"):
            fit(df, cluster=cluster)
    with pytest.raises(ValueError, match="its name alone"):
        fit(df, cluster=["aps1"])


def test_a_table_of_coefficients_has_a_limit(res):
    with pytest.raises(ValueError, match="100,000 values, and the limit is 2,000"):
        res.summary_params([0.5] * 100_000)
