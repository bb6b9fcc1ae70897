"""Scoring a Dask data frame, one partition at a time, as the manual shows."""

import numpy as np
import pandas as pd
import pytest

import qotereg
from tests.helpers import fit

dd = pytest.importorskip("dask.dataframe")
pytestmark = pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
# Its transforms have a state, which must be the fit's and never a partition's.
FORMULA = "y ~ standardize(age) + cr(aps1, df=3, constraints='center') + ward"


def patients(rows, seed):
    data = qotereg.datasets.simulate(rows, seed=seed)
    return data.assign(ward=np.resize(["east", "west", "north"], rows))


def new_partitions():
    """Return a table on disk. A partition has one level, and one has no complete row."""
    new = patients(600, 1)[["age", "aps1", "ward"]].sort_values(
        "ward", ignore_index=True
    )
    new.loc[:99, "age"] = np.nan
    dd.from_pandas(new, npartitions=6).to_parquet("people")
    return new, dd.read_parquet("people")


@pytest.mark.parametrize("marginals", ["quantreg", "auto", "kernel", "forest"])
@pytest.mark.slow
@pytest.mark.sweep
def test_a_saved_fit_gives_the_numbers_of_one_piece(marginals):
    fit(patients(400, 0), FORMULA, marginals=marginals).save("fit.qote")
    res, (new, people) = qotereg.load("fit.qote"), new_partitions()
    people = people.query("ward != 'north'")  # Two are now empty.
    scored = people.map_partitions(res.predict, meta=res.predict(people.head()).head(0))
    scored.to_parquet("scored")
    expected = res.predict(new.query("ward != 'north'"))
    for found in (scored.compute(), pd.read_parquet("scored")):
        pd.testing.assert_frame_equal(
            found, expected, check_exact=True, check_index_type=False, check_names=False
        )


def test_arms_with_text_labels():
    data = qotereg.datasets.simulate_arms(600)
    arms = qotereg.qote_arms("y ~ age", "arm", data, control="placebo", grid=20)
    new, people = new_partitions()
    scored = people.map_partitions(
        arms.predict, meta=arms.predict(people.head()).head(0)
    )
    assert scored.compute().equals(arms.predict(new))


@pytest.mark.parametrize("kind", ["tree", "linear"])
@pytest.mark.slow
def test_a_saved_rule_does_in_other_processes(kind):
    rule = fit(patients(400, 0), FORMULA).learn_rule("age + ward", kind=kind)
    rule.save("rule.qote", rows=False)
    rule, (new, people) = qotereg.load("rule.qote"), new_partitions()
    scored = people.map_partitions(rule.predict, meta=rule.predict(new[-2:]).head(0))
    found = scored.compute(scheduler="processes", num_workers=1)
    assert found.equals(rule.predict(new))


def test_a_whole_dask_frame_is_refused_with_the_remedy():
    with pytest.raises(ValueError, match="map_partitions"):
        fit(patients(400, 0), FORMULA).predict(new_partitions()[1])
