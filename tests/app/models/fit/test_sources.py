"""Sensors and related pollutants, as a user meets them, on a simulated city."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import lurk
from benchmarks.measuring import quietly, rmse
from benchmarks.simulated import OPTIONS
from benchmarks.simulated_sensors import HUMIDITY_EFFECT, SOURCES, city

CITY = city(1, sensors=24, days=40, collocated=2)
SENSOR, LATER = pl.col("kind") == "sensor", pl.col("time") >= date(2020, 2, 1)
SOME_HOMES = CITY.homes.gather_every(7)


@pytest.fixture(scope="module")
def fused(fit):
    return fit(CITY.readings, sources=SOURCES)


@pytest.fixture(scope="module")
def alone(fit):
    return fit(CITY.readings.filter(~SENSOR).drop("kind", "rh"))


def numbers(model, homes=SOME_HOMES):
    return model.predict(homes, warn=quietly).select("mean", "sd").to_numpy()


def error(model):
    return rmse(numbers(model, CITY.homes)[:, 0], CITY.homes["truth"].to_numpy())


def test_sensors_sharpen_the_estimates_and_do_not_raise_them(fit, fused, alone):
    found, truth = fused.predict(CITY.homes, warn=quietly), CITY.homes["truth"]
    assert found["mean"].mean() == pytest.approx(truth.mean(), rel=0.06)
    assert numbers(fit(CITY.readings.drop("kind", "rh")), CITY.homes)[:, 0].mean() > 1.35 * truth.mean()
    assert error(fused) < 0.9 * error(alone)
    assert 0.88 < truth.is_between(found["lower"], found["upper"]).mean() < 0.995
    assert (fused.summary.needs, fused.summary.n_sites) == ([], 6)


@pytest.mark.parametrize(("ratio", "gain", "collocated"), [(1.7, 1.0, 2), (1.0, 1.7, 0)])
def test_the_calibration_is_found(fit, ratio, gain, collocated):
    readings = city(2, sensors=24, days=40, ratio=ratio, gain=gain, collocated=collocated).readings
    (source,) = fit(readings, sources=SOURCES, shift=0).summary.sources
    offset = np.log(12 * ratio) - gain * np.log(12) - 50 * HUMIDITY_EFFECT
    for found, truth in (
        (source.gain, gain),
        (source.calibration["rh"], HUMIDITY_EFFECT),
        (source.offset, offset),
    ):
        assert abs(found.value - truth) < 2.5 * found.standard_error
    assert source.gain.standard_error < 0.1 * gain
    assert source.variances["noise"] * source.gain.value**2 == pytest.approx(0.01, rel=0.35)
    assert (source.n_devices, source.n_collocated > 0) == (24 + collocated, collocated > 0)


def test_the_ratio_is_what_sensors_read_over_the_monitors(fused):
    (source,), humidity = fused.summary.sources, CITY.readings.filter(SENSOR)["rh"].mean()
    truth = 1.7 * np.exp(HUMIDITY_EFFECT * (humidity - 50))
    assert abs(source.ratio.value - truth) < 2.5 * source.ratio.standard_error < 0.2 * truth


def test_sensors_of_pure_noise_change_nothing_and_are_named(fit, alone):
    noise = np.random.default_rng(0).lognormal(3, 0.5, CITY.readings.height)
    model = fit(
        CITY.readings.with_columns(value=pl.when(SENSOR).then(noise).otherwise("value")), sources=SOURCES
    )
    assert_allclose(numbers(model), numbers(alone), rtol=1e-6)
    assert any("'sensor' were not used" in warning for warning in model.summary.warnings)


def test_faulty_sensors_are_listed_and_do_little_harm(fit, fused):
    value, day, site = pl.col("value"), pl.col("time").dt.ordinal_day(), pl.col("site_id")
    faults = {
        10: (8 * (value / 20) ** 0.15, "indoors"),
        11: (pl.lit(31.0), "repeats"),
        12: (value * (0.05 * (day - 20)).exp(), "drifts"),
        13: (6000 + value, "indoors"),
        14: (value * 8, "level"),
    }
    readings = CITY.readings
    for number, (change, _) in faults.items():
        readings = readings.with_columns(value=pl.when(site == number).then(change).otherwise(value))
    model = fit(readings, sources=SOURCES)
    reasons = {one.site_id: one.reason for one in reversed(model.summary.sources[0].suspect_devices)}
    assert reasons.keys() == {str(number) for number in faults}
    assert all(word in reasons[str(number)] for number, (_, word) in faults.items()), reasons
    assert error(model) < 1.1 * error(fused)
    assert not fused.summary.sources[0].suspect_devices


def test_a_related_pollutant_is_a_source_in_its_own_unit(fit, fused):
    keys = "site_id", "x", "y", "time"
    wide = CITY.readings.filter(~SENSOR).select(*keys, "value")
    wide = wide.join(
        CITY.readings.filter(SENSOR).select(*keys, coarse="value"), on=keys, how="full", coalesce=True
    )
    models = [
        fit(wide.with_columns(pl.col("coarse") * unit), options=OPTIONS | {"co_pollutants": ["coarse"]})
        for unit in (1, 1000)
    ]
    assert [(one.name, one.used) for one in models[0].summary.sources] == [("coarse", True)]
    assert models[0].summary.needs == []
    assert error(models[0]) < 1.1 * error(fused)
    assert_allclose(numbers(models[1]), numbers(models[0]), rtol=1e-3)

    old = fit(wide.filter(~LATER), options=OPTIONS | {"co_pollutants": ["coarse"]})
    only_coarse = wide.filter(LATER).with_columns(value=pl.lit(None, pl.Float64)).drop_nulls("coarse")
    updated, homes = old.update(only_coarse, warn=quietly), CITY.homes.filter(LATER)
    assert updated.summary.n_observations == old.summary.n_observations
    assert numbers(updated, homes)[:, 1].mean() < 0.7 * numbers(old, homes)[:, 1].mean()


def test_kinds_that_the_reading_averaged_are_refused_with_advice_that_works(fit):
    hours = CITY.readings.with_columns(pl.col("time").cast(pl.Datetime)).join(
        pl.DataFrame({"hour_of_day": range(24)}), how="cross"
    )
    hours = hours.with_columns(pl.col("time") + pl.duration(hours="hour_of_day")).drop("hour_of_day")
    options = OPTIONS | {"aggregate": "day"}
    with pytest.raises(lurk.InputError, match="as the role 'instrument'"):
        fit(hours, options=options, sources=SOURCES)
    options["columns"] = options["columns"] | {"instrument": "kind"}
    assert fit(hours, options=options, sources=SOURCES).summary.sources[0].n_collocated > 0


def test_the_order_of_rows_and_a_saved_file_change_nothing(fit, fused, tmp_path):
    assert_allclose(numbers(fit(CITY.readings.reverse(), sources=SOURCES)), numbers(fused), rtol=1e-9)
    fused.save(tmp_path / "model")
    loaded = lurk.load(tmp_path / "model")
    assert_allclose(numbers(loaded), numbers(fused), rtol=1e-12)
    assert loaded.summary == fused.summary


def test_exposures_and_their_draws_are_those_of_the_predictions(fused):
    days = {"start_date": pl.min("time"), "end_date": pl.max("time")}
    homes = (
        CITY.homes.group_by(id="site_id", maintain_order=True).agg(pl.col("x", "y").first(), **days).head(4)
    )
    found = fused.exposure(homes, draws=600, warn=quietly)
    means = fused.predict(CITY.homes.head(4 * 40), average_by="site_id", warn=quietly)
    assert_allclose(found.select("mean", "sd"), means.select("mean", "sd"), rtol=1e-6)
    assert_allclose(found.select("^draw_.*$").to_numpy().std(axis=1), found["sd"], rtol=0.15)


def test_an_update_takes_in_the_sensors_however_they_arrive(fit, alone):
    old, later = fit(CITY.readings.filter(~LATER), sources=SOURCES), CITY.readings.filter(LATER)
    whole = old.update(CITY.readings, warn=quietly)
    monitors_first = old.update(later.filter(~SENSOR), warn=quietly)
    in_turn = monitors_first.update(later.filter(SENSOR), warn=quietly)
    assert_allclose(numbers(in_turn), numbers(whole), rtol=1e-6)
    homes = CITY.homes.filter(LATER)
    assert numbers(whole, homes)[:, 1].mean() < 0.9 * numbers(monitors_first, homes)[:, 1].mean()
    assert in_turn.summary.sources[0].n_readings == CITY.readings.filter(SENSOR).height
    assert in_turn.summary.sources[0].gain == old.summary.sources[0].gain
    recent = whole.update(later, window_days=9, warn=quietly)
    assert recent.summary.sources[0].n_readings == later.filter(SENSOR).height
    assert error(old.update(CITY.readings, refit=True, warn=quietly)) < 0.9 * error(alone)


def test_an_update_names_a_source_that_it_cannot_use(fused):
    new = CITY.readings.filter(LATER).with_columns(pl.col("kind").replace("sensor", "another"))
    assert any("'another' were not used" in one for one in fused.update(new, warn=quietly).summary.warnings)


def test_exact_takes_sources(fit):
    small = city(3, monitors=5, sensors=8, days=25)
    model = fit(small.readings, sources=SOURCES, preset="exact")
    assert (model.summary.preset, model.summary.sources[0].used) == ("exact", True)
    assert numbers(model, small.homes)[:, 0].mean() == pytest.approx(small.homes["truth"].mean(), rel=0.15)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"preset": "lurk"}, "'lurk' cannot take 'sources'"),
        ({"sources": {"column": "type"}}, "'type' in 'sources' is not a column"),
        ({"sources": {"column": "kind", "reference": "frm"}}, "No reading has 'frm' in 'kind'"),
        ({"sources": {"column": "kind", "calibrate_with": ["kind"]}}, "not a numeric column"),
        ({"always": ["rh"]}, "cannot be a covariate too"),
        ({"anisotropy": True}, "cannot go with"),
    ],
)
def test_what_cannot_work_is_refused_by_name(fit, keys, message):
    with pytest.raises(lurk.InputError, match=message):
        fit(CITY.readings, **{"sources": SOURCES} | keys)
