"""Results that only unusual data or a failure reach."""

import numpy as np
import pytest

from qotereg import Compliers, QoteWarning, SolverError, load
from qotereg.inference.replicates import Task
from tests.fixtures import cases
from tests.helpers import fit

quiet = pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")


@pytest.mark.parametrize("fails", [{3}, set(range(1, 10))])
def test_failed_replicates_are_counted_and_too_many_give_no_number(
    df, monkeypatch, fails
):
    res, measure, calls = fit(df, "y ~ age"), Task.measure, iter(range(99))

    def flaky(*args):
        if next(calls) in fails:
            raise SolverError("It broke.")
        return measure(*args)

    monkeypatch.setattr(Task, "measure", flaky)
    if len(fails) > 5:
        with pytest.raises(SolverError, match=r"9 of 10 replicates failed.*It broke"):
            res.bootstrap(10)
    else:
        with pytest.warns(QoteWarning, match="1 of 10 replicates failed"):
            assert len(res.bootstrap(10).failures) == 1


@pytest.mark.slow
def test_the_summary_of_turning_correlations_is_their_median(df):
    scan = fit(df, "y ~ age + aps1", rows=range(40)).sensitivity()
    turning = scan.people.filter(like="turning").iloc[:, 0].dropna().to_numpy()
    median = np.quantile(turning, 0.5, method="inverted_cdf")
    assert f"median of {median:.3f}" in " ".join(scan.summary(gaussian=True).notes)


@quiet
def test_bands_under_bounded_marginals_hold_the_estimate(df):
    res = fit(df, "y ~ sex", selection="SD(i)", outcome_range=(0, 99), assume="none")
    boot = res.bootstrap(4, newdata={"sex": ["Male"]})
    (band,) = boot.plot_tau().axes[0].collections
    assert np.isfinite(band.get_paths()[0].vertices).all()
    limits, bounds = boot.conf_int().iloc[0], res.predict({"sex": ["Male"]}).iloc[0]
    assert limits["lower"] <= bounds["lower"] < bounds["upper"] <= limits["upper"]


def test_a_small_arm_that_matters_to_the_compliers_is_named():
    rng, z = np.random.default_rng(0), np.arange(200) % 2
    data = {f"x{j}": rng.normal(size=200) for j in range(5)}
    data |= {
        "z": z,
        "d": np.arange(200) < np.where(z, 140, 40),
        "y": rng.normal(size=200),
    }
    with pytest.warns(QoteWarning):
        res = fit(data, "y ~ x0 + x1 + x2 + x3 + x4", "d", selection=Compliers("z"))
    assert res.findings.loc["pooled_arm", "values"]["rows"] == 20


@quiet
def test_an_old_file_s_trimmed_fit_gives_rules_that_check_new_rows():
    old = load(cases.FOLDER / "release_0.2" / "trimmed.qote")
    rule = old.learn_rule(".", depth=1)
    coverage, table = rule._learned.coverage, old._fit.left_out.whole.frame
    assert np.sum(coverage.check(table) == 1) == old.nobs < len(table)
