"""The flexible learner, its kernel, and the steps and curves of the additive model."""

import zipfile

import numpy as np
import pandas as pd
import pytest
from sklearn.gaussian_process.kernels import Matern

from qotereg import load, qote_bounds, qote_policy
from qotereg.marginals.auto.flexible import flexible
from qotereg.marginals.auto.kernel_ridge import _RIDGE, _Round
from qotereg.marginals.auto.splines import SplineLearner, _best_step
from qotereg.marginals.folds import assign_folds
from tests.designs.confounded import normals
from tests.designs.truths import Truth, normal


def trial_of(mean, rows=1000, columns=5, seed=0):
    rng = np.random.default_rng(seed)
    formula, data = normals(rng, rows, columns)
    data = data.assign(d=rng.integers(2, size=rows))
    return formula, data.assign(y=mean(data) + rng.normal(size=rows))


def additive_fit(mean, **sizes):
    formula, data = trial_of(mean, **sizes)
    sample = qote_policy(formula, "d", data, marginals="quantreg", grid=4)._fit.sample
    learner = SplineLearner.for_outcome(sample, assign_folds(sample, 5, 0), sample.y)
    return sample, mean(data).to_numpy(), learner


def band(data):
    return 2.0 * (np.abs(data.x0 + data.x1 - data.x2) < 1)


def test_with_every_row_as_a_centre_the_kernel_is_plain_kernel_ridge():
    rng = np.random.default_rng(0)
    z, y, weights = rng.normal(size=(60, 3)), rng.normal(size=60), 1 + rng.random(60)
    ours = _Round.of(z, y[:, None], weights, np.diag([1.0, 2.0, 0.5]), 60)
    kernel = Matern(np.sqrt(3), nu=1.5)
    points = z @ ours.stretch
    alpha = np.linalg.solve(kernel(points) + np.diag(_RIDGE / weights), y)
    np.testing.assert_allclose(ours.fitted[:, 0], kernel(points) @ alpha, atol=1e-3)

    def fitted(at):
        return kernel(at @ ours.stretch, points) @ alpha

    slopes = np.array([fitted(z + h) - fitted(z - h) for h in 1e-5 * np.eye(3)])
    outer = slopes @ slopes.T
    np.testing.assert_allclose(ours.next_metric, outer / outer.trace(), atol=1e-3)


def test_it_learns_an_oblique_band_and_its_model_is_its_folds():
    sample, truth, learner = additive_fit(band, rows=2500)
    start = learner.learn(sample.y, sample.weights)
    (learned,) = flexible(sample, [(sample.y, start)], np.ones(6), 150, 0)
    before, after = (np.var(one.held_out - truth) for one in (start, learned))
    assert after < 0.7 * before
    own = np.where(sample.treated, learned.arms[1](sample.X), learned.arms[0](sample.X))
    assert np.var(own - learned.by_fold.mean(axis=1)) < 0.02


def test_where_there_is_nothing_to_find_the_start_is_kept():
    sample, _, learner = additive_fit(lambda data: data.x0 + data.x1**2)
    start = learner.learn(sample.y, sample.weights)
    assert flexible(sample, [(sample.y, start)], np.ones(6), 150, 0)[0] is start


def test_a_fit_with_a_kernel_is_saved_and_predicts_a_row_as_it_does_in_a_frame():
    formula, data = trial_of(band)
    res = qote_policy(formula, "d", data, grid=20)
    res.save("fit.qote")
    assert b"kernel_ridge" in zipfile.ZipFile("fit.qote").read("manifest.json")
    pd.testing.assert_frame_equal(load("fit.qote").predict(data[:1]), res.predict()[:1])


def test_the_best_step_is_that_of_a_regression_at_every_cut():
    rng = np.random.default_rng(0)
    z, y, weights = rng.normal(size=50), rng.normal(size=50), 1 + rng.random(50)

    def squares(*columns):
        X = np.column_stack([np.ones(50), z, *columns]) * np.sqrt(weights)[:, None]
        return np.linalg.lstsq(X, y * np.sqrt(weights), rcond=None)[1].item()

    cuts = ((np.sort(z)[1:] + np.sort(z)[:-1]) / 2)[9:-9]
    gains = [squares() - squares(z > cut) for cut in cuts]
    assert _best_step(z, y, weights) == pytest.approx(
        (max(gains), cuts[np.argmax(gains)])
    )


def test_a_jump_gets_a_step_and_a_wave_does_not():
    sample, _, learner = additive_fit(
        lambda x: 1.5 * x.d * (x.x1 > 0.4) + np.sin(2 * x.x2)
    )
    (step,) = learner.basis.steps
    cut = learner.basis.center[2] + step.cut * learner.basis.spread[2]
    assert (sample.names[step.column], cut) == ("x1", pytest.approx(0.4, abs=0.05))


def test_a_curve_in_an_index_of_twenty_columns_is_found():
    def curved(data):
        index = data.loc[:, :"x19"].sum(axis=1) / 20**0.5
        return 2 * index + index**2

    sample, truth, learner = additive_fit(curved, columns=20)
    assert np.var(learner.learn(sample.y, sample.weights).held_out - truth) < 0.25


@pytest.mark.slow
def test_a_persons_interval_covers_on_both_sides_of_a_step():
    truth = Truth(normal(lambda x: 1.0 * (x[1] > 0)), columns=3)
    people = pd.DataFrame({"x0": 0.0, "x1": [-1, -0.2, 0.2, 1], "x2": 0.0})
    lower, upper = qote_bounds(*truth.quantiles(people, 200), 0.5, "SI")
    res = qote_policy(truth.formula, "d", truth.sample(0), 0.5, "SI", rows=[0])
    limits = res.get_prediction(people, reps=40).summary_frame()
    assert np.all((limits.ci_lower <= lower) & (upper <= limits.ci_upper))
