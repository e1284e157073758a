"""The shift of the log is estimated, and the numbers that users see stay those of the plain log."""

import math

import numpy as np
import pytest

from tests.app.models.presets.auto.regions import Region, coverage, fit, measure

SHIFT, LEVEL, SLOPE = 15.0, 3.8, 0.1


@pytest.fixture(scope="module")
def shifted():
    """The readings, the other sites, and the model, where log(value + SHIFT) is normal."""
    region = Region(seed=1, days=60)
    road = region.static()
    values = np.exp(LEVEL + SLOPE * road + 0.7 * (region.logs() - 3)) - SHIFT
    readings, unseen = region.tables(values, road=road)
    return readings, unseen, fit(readings)


def test_the_shift_is_found(shifted):
    assert SHIFT / 2 < shifted[2].summary.shift < 2 * SHIFT


@pytest.mark.parametrize("seed", range(3))
def test_lognormal_readings_get_none(seed):
    region = Region(seed=seed)
    assert fit(region.tables(np.exp(region.logs()))[0]).summary.shift == 0


@pytest.mark.parametrize("shift", [0.0, 4.0])
def test_a_shift_in_the_spec_is_obeyed(shifted, shift):
    readings = shifted[0]
    model = fit(readings, shift=shift)
    assert model.summary.shift == shift
    found = measure(model, readings.head(50))
    lower, median, upper = np.log(found.select("lower", "median", "upper").to_numpy().T + shift)
    np.testing.assert_allclose(upper - median, median - lower, rtol=1e-6)


def test_clean_and_dirty_days_are_both_covered(shifted):
    _, unseen, model = shifted
    found = measure(model, unseen).sort("mean")
    for fifth in (found.head(found.height // 5), found.tail(found.height // 5)):
        assert 0.91 < coverage(fifth) < 0.985


def test_mu_and_sigma_are_those_of_the_plain_log(shifted):
    _, unseen, model = shifted
    found = measure(model, unseen, level=math.erf(math.sqrt(0.5)))
    np.testing.assert_allclose(found["mu"].exp(), found["median"], rtol=1e-9)
    np.testing.assert_allclose(found["sigma"], (found["upper"] / found["lower"]).log() / 2, rtol=1e-6)


def test_the_effects_are_those_of_the_plain_log_at_the_median_reading(shifted):
    readings, _, model = shifted
    summary, median = model.summary, readings["value"].median()
    slope = SLOPE * (median + SHIFT) / median
    (effect,) = summary.effects
    assert summary.coefficients["road"] == pytest.approx(slope, rel=0.15)
    assert effect.percent_per_sd == pytest.approx(100 * math.expm1(slope * readings["road"].std()), rel=0.15)
    at_mean = summary.intercept + summary.coefficients["road"] * readings["road"].mean()
    assert at_mean == pytest.approx(math.log(median), abs=0.1)
