"""Rows that are not independent get limits that allow for it, or an error."""

import numpy as np
import pandas as pd
import pytest

from qotereg import QoteWarning, qote_arms, qote_policy

pytestmark = pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")


def people(seed, n=1000, treated=0.5):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"age": rng.integers(20, 60, n), "sex": rng.integers(0, 2, n)})
    return data.assign(d=rng.random(n) < treated, y=data.age / 20 + rng.normal(size=n))


def oversampled(seed):
    data = people(seed, treated=0.95)
    return pd.concat(
        [data[data.d], data[~data.d].sample(950, replace=True, random_state=seed)]
    )


def imputed(seed, gap="age"):
    data, rng = people(seed, 300), np.random.default_rng(seed)
    is_known = rng.random(300) > 0.3
    draws = (
        data[gap].where(
            is_known, rng.permutation(data[gap]) + (gap == "y") * rng.random(300)
        )
        for _ in range(10)
    )
    return pd.concat([data.assign(**{gap: draw}) for draw in draws])


def visits(seed):
    data = people(seed, 200).rename_axis("id").reset_index().iloc[np.arange(1200) // 6]
    return data.assign(y=data.y + np.random.default_rng(seed + 99).normal(0, 0.5, 1200))


def fit(data, formula="y ~ age + sex", **options):
    return qote_policy(formula, "d", data, grid=20, marginals="quantreg", **options)


@pytest.mark.parametrize("design", [oversampled, imputed])
@pytest.mark.slow
def test_copies_show_no_harm_where_there_is_none(design):
    for seed in range(3):
        res = fit(design(seed))
        assert "repeats" in res.findings.index
        assert res.cross_fit().harm().loc["all", "ci_lower"] == 0


def test_copies_have_the_limits_of_their_originals():
    data = people(0, 300)
    limits = [
        fit(rows).cross_fit().evaluate("all").loc["mean_gain", ["ci_lower", "ci_upper"]]
        for rows in (data, pd.concat([data] * 5))
    ]
    np.testing.assert_allclose(*limits, atol=0.03)


def test_an_unused_identifier_is_refused_until_it_is_named_or_denied():
    data = visits(0)
    with pytest.raises(ValueError, match=r"cluster='id'.*cluster=False"):
        fit(data)
    with pytest.raises(ValueError, match="cluster='id'"):
        qote_arms("y ~ age", "d", data)
    assert fit(data, cluster="id").cross_fit().harm().loc["all", "ci_lower"] == 0
    assert fit(data, cluster=False)._fit.sample.clusters is None


def test_covariates_that_mark_a_person_are_clusters():
    data = visits(0).assign(age=lambda rows: rows.age + rows.id / 1000)
    with pytest.warns(QoteWarning, match="200 sets of repeated covariates"):
        fit(data.drop(columns="id"))


@pytest.mark.parametrize(
    "outcome",
    [
        lambda rows: rows.y > 2,
        lambda rows: rows.y > 4.3,
        lambda rows: rows.y.round(),
        lambda rows: rows.y.round(2),
        lambda rows: rows.y.clip(2),
        lambda rows: rows.y.clip(upper=rows.age / 19),
        lambda rows: (3 * rows.y).round() / rows.age,
        lambda rows: rows.y.round(1).where(rows.index % 3 > 0, rows.age / 10),
        lambda rows: (rows.age + rows.y / 3).round(),
        lambda rows: np.log(np.exp(rows.y).round() + 1),
        lambda rows: rows.y.where(rows.index % 2 == 0, rows.y.round()),
    ],
)
@pytest.mark.parametrize("n", [300, 5000])
def test_discrete_data_repeat_without_being_copies(outcome, n):
    data = people(0, n).assign(y=outcome, dose=lambda rows: rows.d * (rows.index % 30))
    res = fit(data.assign(school=data.index % 40))
    assert res._fit.sample.clusters is None


@pytest.mark.parametrize(
    ("formula", "decimals", "has_id"),
    [("y ~ age + sex", 1, False), ("y ~ 1", 9, False), ("y ~ 1", 0, True)],
)
def test_oversampling_is_found_in_rounded_outcomes(formula, decimals, has_id):
    data = oversampled(0).round(decimals).reset_index(drop=not has_id)
    clusters = fit(data, formula)._fit.sample.clusters
    assert len(set(clusters[data.d])) == data.d.sum()
    assert len(set(clusters[~data.d])) <= oversampled(0).query("~d").index.nunique()


def test_matching_with_replacement_joins_the_pairs_that_share_a_control():
    data = oversampled(0)
    count = min(data.d.sum(), 950)
    data = data.assign(pair=data.groupby("d").cumcount()).query(f"pair < {count}")
    res = fit(data, controls="C(pair)")
    assert res._fit.sample.clusters.max() + 1 == data.query("~d").index.nunique()
    assert res.cross_fit().harm().loc["all", "ci_lower"] == 0


def test_an_identifier_in_the_index_is_found():
    data = visits(0).set_index("id")
    with pytest.raises(ValueError, match=r"cluster=data.index.get_level_values\(0\)"):
        fit(data)
    assert fit(data, cluster=data.index.get_level_values(0)).nobs == 1200


def test_a_column_made_from_the_outcome_is_no_identifier():
    data = people(0).assign(y=lambda rows: rows.y.round())
    assert (
        fit(data.assign(profit=10 * data.y - 3 * data.d))._fit.sample.clusters is None
    )
