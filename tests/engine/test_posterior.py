"""Predictions and updates under every kind of term, against dense algebra on the unmerged rows."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from engine.predict.contract import streams_for
from engine.predict.rf_full import RfFull
from engine.predict.rules import AllReadings, AlongTracks, Nearest, Strongest
from tests.engine import specification as spec
from tests.engine.scenes import FIELDS, NOISE, RIDGE, Scene

SCENE = Scene.small()
EVERY_READING = {
    "dense": AllReadings(),
    "nearest": Nearest(200),
    "strongest": Strongest(200),
    "along tracks": AlongTracks(200),
}
SUMS = sparse.csr_array(
    np.vstack([np.kron(np.eye(3), np.full(9, 1 / 9)), np.random.default_rng(0).normal(size=(2, 27))])
)


def assert_has_moments(joint, mean, covariance):
    np.testing.assert_allclose(joint.mean, mean, atol=1e-6)
    np.testing.assert_allclose(joint.variance, np.diag(covariance), atol=1e-6)
    np.testing.assert_allclose(joint.variance_of_sums(SUMS), np.diag(SUMS @ covariance @ SUMS.T), atol=1e-6)


def assert_draws_follow(joint, mean, covariance):
    """To five standard errors of a mean and of a variance."""
    count, sd = 5000, np.sqrt(np.diag(covariance))
    draws = joint.draws(replace(streams_for(1, 0, 0), count=count))
    assert np.abs((draws.mean(axis=1) - mean) / sd).max() < 5 / np.sqrt(count)
    assert np.abs((np.cov(draws) - covariance) / np.outer(sd, sd)).max() < 5 * np.sqrt(2 / count)


# Tracks are searched in the ranges of a field's only part.
PAIRS = [
    (field, rule)
    for field in FIELDS
    for rule in EVERY_READING
    if rule != "along tracks" or len(FIELDS[field].parts) == 1
]


@pytest.mark.parametrize("site_fields", [False, True])
@pytest.mark.parametrize(("field", "rule"), PAIRS)
def test_with_every_reading_a_prediction_is_the_dense_one(field, site_fields, rule):
    model, targets = SCENE.model(FIELDS[field], site_fields=site_fields, ridge=RIDGE), SCENE.targets()
    joint = SCENE.posterior(model, EVERY_READING[rule]).at(*targets, "pointwise")
    expected = SCENE.predict(model, targets)
    assert_has_moments(joint, *expected)
    assert_draws_follow(joint, *expected)


@pytest.mark.parametrize("field", ["metric", "metric with traits"])
def test_rf_full_with_every_reading_is_the_dense_prediction(field):
    model, targets = SCENE.model(FIELDS[field]), SCENE.targets()
    joint = SCENE.posterior(model, Nearest(80, rf_full=True)).at(*targets, "rf_full")
    assert isinstance(joint.kriged, RfFull)
    expected = SCENE.predict(model, targets)
    assert_has_moments(joint, *expected)
    assert_draws_follow(joint, *expected)


@pytest.mark.parametrize("field", [FIELDS["metric"], FIELDS["metric with traits"], spec.SITE_FIELD])
def test_a_measurement_has_its_monitors_noise_and_elsewhere_a_typical_one(field):
    joint = SCENE.posterior(SCENE.model(field), AllReadings()).at(*SCENE.targets(), "pointwise")
    np.testing.assert_allclose(joint.noise[:18], NOISE.by_kind[SCENE.data.kind].mean())
    np.testing.assert_allclose(joint.noise[18:], NOISE.by_kind[SCENE.kind[0]])


@pytest.mark.parametrize("rule", ["dense", "nearest"])
@pytest.mark.parametrize("site_fields", [False, True])
@pytest.mark.parametrize("field", ["three parts", "parts with traits"])
def test_other_readings_keep_the_trend_and_renew_the_rest(field, site_fields, rule):
    """The first day and one site are gone, and a day and three sites are new."""
    old = SCENE.data.points
    kept = old[(old[:, 2] > 0) & (old[:, 0] != old[-1, 0])]
    next_day = kept[kept[:, 2] == 5] + [0, 0, 1]
    later = Scene(np.vstack([kept, next_day, spec.panel(np.random.default_rng(5), 3, 7)]), seed=1)
    model, targets = SCENE.model(FIELDS[field], site_fields=site_fields, ridge=RIDGE), SCENE.targets()
    joint = SCENE.posterior(model, EVERY_READING[rule]).given(later.data).at(*targets, "pointwise")
    expected = later.predict(model, targets, trend=SCENE.trend(model))
    assert_has_moments(joint, *expected)
    assert_draws_follow(joint, *expected)
