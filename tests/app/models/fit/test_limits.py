"""Readings below a detection limit, as a user meets them, on a simulated network."""

from datetime import date

import polars as pl
import pytest
from numpy.testing import assert_allclose

import lurk
from benchmarks.measuring import quietly
from benchmarks.simulated_sensors import SOURCES, city

CITY = city(4, monitors=14, sensors=0, days=50)
MEASURED = CITY.readings.drop("kind", "rh")
LIMIT = round(MEASURED["value"].quantile(0.6), 1)
BELOW = pl.col("value") < LIMIT
AS_WRITTEN = pl.when(BELOW).then(pl.lit(f"<{LIMIT}")).otherwise(pl.col("value").cast(pl.String))
WRITTEN = MEASURED.with_columns(value=AS_WRITTEN)


@pytest.fixture(scope="module")
def censored(fit):
    return fit(WRITTEN, shift=0)


def predicted(model):
    return model.predict(CITY.homes, warn=quietly)


def test_intervals_hold_on_clean_days_where_those_of_a_substitute_do_not(fit, censored):
    def coverage(model):
        clean = predicted(model).filter(pl.col("truth") < LIMIT)
        return clean.select(pl.col("truth").is_between("lower", "upper").mean()).item()

    substituted = fit(
        MEASURED.with_columns(value=pl.when(BELOW).then(LIMIT / 2**0.5).otherwise("value")), screen=False
    )
    assert coverage(censored) > 0.92 > coverage(substituted) + 0.04
    assert predicted(censored)["mean"].mean() == pytest.approx(
        predicted(fit(MEASURED))["mean"].mean(), rel=0.04
    )
    assert censored.summary.n_censored == MEASURED.filter(BELOW).height
    assert not censored.summary.suspect_monitors + censored.summary.monitor_warnings


def test_other_presets_say_what_substitute_they_take(fit):
    model = fit(WRITTEN, preset="lurk")
    by_hand = fit(
        MEASURED.with_columns(value=pl.when(BELOW).then(LIMIT / 2**0.5).otherwise("value")), preset="lurk"
    )
    assert_allclose(predicted(model)["mean"], predicted(by_hand)["mean"], rtol=1e-3)
    assert any("0.71 times that limit" in warning for warning in model.summary.warnings)


def test_they_stay_censored_through_a_file_and_an_update(fit, tmp_path):
    later = pl.col("time") >= date(2020, 2, 10)
    old = fit(WRITTEN.filter(~later), shift=0)
    old.save(tmp_path / "model")
    loaded = lurk.load(tmp_path / "model")
    assert predicted(loaded).equals(predicted(old))
    carried, whole = loaded.update(WRITTEN.filter(later), warn=quietly), old.update(WRITTEN, warn=quietly)
    assert carried.summary.n_censored == whole.summary.n_censored == MEASURED.filter(BELOW).height
    assert_allclose(predicted(carried).select("mean", "sd"), predicted(whole).select("mean", "sd"), rtol=1e-6)
    clean = predicted(carried).filter(later, pl.col("truth") < 0.7 * LIMIT)
    assert clean.select(pl.col("truth").is_between("lower", "upper").mean()).item() > 0.85


def test_sensors_can_be_censored_too(fit):
    made = city(5, sensors=15, days=30)
    limit = round(made.readings["value"].quantile(0.3), 1)
    written = (
        pl.when(pl.col("value") < limit).then(pl.lit(f"<{limit}")).otherwise(pl.col("value").cast(pl.String))
    )
    whole, censored = (
        fit(rows, sources=SOURCES, shift=0)
        for rows in (made.readings, made.readings.with_columns(value=written))
    )
    means = [model.predict(made.homes, warn=quietly)["mean"].mean() for model in (whole, censored)]
    assert means[1] == pytest.approx(means[0], rel=0.05)
    updated = censored.update(made.readings.with_columns(value=written).tail(100), warn=quietly)
    assert updated.predict(made.homes, warn=quietly)["mean"].mean() == pytest.approx(means[1], rel=0.02)


def test_a_pile_of_zeros_is_named_in_the_summary(fit):
    zeros = MEASURED.with_columns(value=pl.when(pl.col("value") < 8).then(0).otherwise("value"))
    assert any("detection_limit" in warning for warning in fit(zeros, preset="lur").summary.warnings)
