"""Each option of a preset, a validation, a prediction, an exposure or an update has an effect.

These tests fail when an option is lost on its way. What the effect must be is tested with each feature.
"""

import json
from functools import cache

import numpy as np
import polars as pl
import pytest
from pydantic import BaseModel

import lurk
from app.models.options.update import UpdateOptions
from app.models.spec import ExposureOptions, ModelSpec, PredictOptions, ValidationSpec
from benchmarks.measuring import quietly
from benchmarks.mobile_drives import READING, drives
from tests.contract.cases import CASES, HOMES, READINGS, TARGETS, WEATHER, day, predict, shift_in_sds

TYPED = READINGS.with_columns(kind=pl.when(pl.col("site_id") < 7).then(pl.lit("a")).otherwise(pl.lit("b")))
DRIVEN = drives(days=5, vehicles=1, hours=1, step_seconds=60).with_columns(
    parks=(2 * pl.col("y")).sin(), shops=(3 * pl.col("x")).cos()
)


def tried(value, **beside):
    """A value that is not the default, and the options that it needs beside it."""
    return value, beside


def curve(period_days):
    return [{"time": day(k), "values": [np.sin(2 * np.pi * k / period_days)]} for k in range(24)]


GIVEN = {
    "family": "metric",
    "parameters": {"joint_sill": 0.1, "joint_range_km": 50, "km_per_day": 9, "nugget": 0.05},
}
QUICK = {
    "exact": {},
    "mesa": {"basis_functions": 0},
    "variogram": {"families": ["metric"], "shapes": ["exponential"]},
    "dnngp": {"chains": 1, "burn_in": 10, "iterations": 30, "prediction_draws": 2},
    "mobile": {},
}
OF_PRESETS = {
    "exact.model": tried("auto"),
    "mesa.spatial": tried("none"),
    "mesa.rank": tried(4, spatial="kriging"),
    "mesa.knots": tried("grid", spatial="kriging", rank=4),
    "mesa.range_km": tried(500),
    "mesa.nugget": tried(False, spatial="none"),
    "mesa.basis_functions": tried(2, spatial="none"),
    "mesa.basis": tried(curve(9), basis_functions=1, spatial="none"),
    "mesa.fields": tried([{"covariates": ["static_2"]}]),
    "mesa.site_type": tried("kind"),
    "mesa.period_days": tried(2, period_days=None),
    "variogram.max_km": tried(150),
    "variogram.bins": tried(3),
    "variogram.step_days": tried(2),
    "variogram.max_lag_days": tried(2),
    "variogram.kriging": tried("universal"),
    "variogram.families": tried(["separable"]),
    "variogram.shapes": tried(["spherical"]),
    "variogram.neighbors": tried([5]),
    "variogram.choose_by": tried("fit", families=None),
    "variogram.mean": tried(9.0, kriging="simple"),
    "variogram.given": tried(GIVEN, families=None),
    "dnngp.sampler": tried("gibbs"),
    "dnngp.neighbor_sets": tried("simple"),
    "dnngp.chains": tried(2),
    "dnngp.burn_in": tried(15),
    "dnngp.iterations": tried(40),
    "dnngp.kept_draws": tried(20, iterations=60),
    "dnngp.prediction_draws": tried(3),
    "dnngp.priors.variance": tried({"shape": 200, "scale": 100}),
    "dnngp.priors.nugget": tried({"shape": 200, "scale": 20}),
    "dnngp.priors.range_km": tried([5, 10]),
    "dnngp.priors.range_days": tried([20, 30]),
    "dnngp.priors.interaction": tried([0.9, 1]),
    "dnngp.priors.ranges_uniform_in": tried("decay"),
    "dnngp.priors.coefficient_sd": tried(0.01),
    "mobile.model": tried("S"),
    "mobile.block_seconds": tried(180),
    "mobile.components": tried(1),
    "mobile.harmonics": tried([12]),
    "mobile.interactions": tried(False, harmonics=[12]),
    "mobile.lag_minutes": tried(2),
    "mobile.window_minutes": tried(5),
    "mobile.bootstrap": tried(2),
}
OF_SNAPPING = {"segment_m": 2000, "snap_within_m": 3000, "snap_options": {"crs": "EPSG:32631"}}

OF_VALIDATIONS = {
    "scheme": tried("time_block"),
    "folds": tried(3),
    "horizon_minutes": tried([2880], scheme="horizon"),
    "horizon_days": tried(1, scheme="forecast"),
    "window_days": tried(5, scheme="forecast"),
    "compare": tried([{"transform": "none"}]),
    "site_type": tried("kind"),
    "level": tried(0.5),
    "reuse_covariance": tried(True, preset="lurk", folds=2),
    "thresholds": tried([12.5]),
}
OF_ANSWERS = {
    "target": tried("measurement"),
    "level": tried(0.5),
    "threshold": tried(20),
    "thresholds": tried([20, 35]),
    "quantiles": tried([0.1]),
}
OF_PREDICTIONS = OF_ANSWERS | {
    "more_than_days": tried(3, threshold=20, average_by="site_id"),
    "method": tried("pointwise"),
    "average_by": tried("site_id"),
    "weight_by": tried("row", average_by="site_id"),
}
OF_EXPOSURES = OF_ANSWERS | {
    "more_than_days": tried(3, threshold=20),
    "method": tried("pointwise"),
    "min_coverage": tried(0.1),
    "overlap": tried("latest"),
    "periods": tried("months"),
    "daily_series": tried(True),
    "draws": tried(2),
    "seed": tried(1, draws=2),
}
OF_UPDATES = {"refit": tried(True), "window_days": tried(10)}


def names_in(options, prefix):
    for key, field in options.model_fields.items():
        if isinstance(field.default, BaseModel):
            yield from names_in(type(field.default), f"{prefix}{key}.")
        else:
            yield prefix + key


def test_every_option_is_tried():
    snapping = {f"mobile.{key}" for key in (*OF_SNAPPING, "snap_to")}
    assert {*OF_PRESETS, *snapping} == {name for name in names_in(ModelSpec, "") if "." in name}
    assert OF_VALIDATIONS.keys() == ValidationSpec.model_fields.keys() - ModelSpec.model_fields.keys()
    # Targets with no time are refused without these three, so their own tests cannot pass without them.
    assert {*OF_PREDICTIONS, "start_date", "end_date", "ahead_minutes"} == PredictOptions.model_fields.keys()
    assert OF_EXPOSURES.keys() == ExposureOptions.model_fields.keys()
    assert OF_UPDATES.keys() == UpdateOptions.model_fields.keys()


@cache
def fitted(preset, options_json):
    options = {preset: json.loads(options_json)}
    if preset == "mobile":
        return lurk.fit(DRIVEN, preset=preset, warn=quietly, **READING, **options)
    if preset == "mesa":
        every_other_day = TYPED.filter(pl.col("time").dt.day() % 2 == 0)
        table = every_other_day if "period_days" in options[preset] else TYPED
        return CASES[preset].fit(table, covariates=["static_0", "static_2", "weather_0"], **options)
    return CASES[preset].fit(READINGS, **options)


@pytest.mark.parametrize("name", OF_PRESETS)
def test_an_option_of_a_preset_changes_its_fit(name):
    (preset, *group, key), (value, beside) = name.split("."), OF_PRESETS[name]
    change = {group[0]: {key: value}} if group else {key: value}
    usual, changed = (
        fitted(preset, json.dumps(QUICK[preset] | beside | more, default=str)) for more in ({}, change)
    )
    if name == "mobile.bootstrap":
        assert changed.summary.details.keys() - usual.summary.details.keys() == {"intervals"}
        return
    targets = DRIVEN[::20] if preset == "mobile" else TARGETS
    assert shift_in_sds(predict(changed, targets), predict(usual, targets)) > 1e-4


@pytest.mark.parametrize("key", OF_SNAPPING)
def test_an_option_of_snapping_changes_the_places(key, tmp_path):
    road = {"type": "LineString", "coordinates": [[0, 1000], [6000, 1000]]}
    path = tmp_path / "roads.geojson"
    path.write_text(json.dumps({"type": "Feature", "geometry": road}))
    snapping = {
        "model": "X",
        "snap_to": str(path),
        "snap_options": {"crs": "EPSG:32632"},
        "snap_within_m": 1000,
        "segment_m": 500,
    }

    def count_sites(mobile):
        keys = READING | {"crs": "EPSG:32632", "preset": "mobile", "mobile": mobile}
        return lurk.fit(DRIVEN, warn=quietly, **keys).summary.n_sites

    if key == "snap_options":
        with pytest.raises(lurk.InputError, match="No reading is within"):
            count_sites(snapping | {key: OF_SNAPPING[key]})
    else:
        assert count_sites(snapping | {key: OF_SNAPPING[key]}) < count_sites(snapping) < count_sites({})


@pytest.mark.parametrize("key", OF_VALIDATIONS)
def test_an_option_of_a_validation_changes_its_scores(key):
    def scores(**keys):
        found = CASES["lur"].validate(TYPED, covariates=["static_0"], **keys).report
        return [(model.daily, model.by_type, model.reliability) for model in found.models]

    value, beside = OF_VALIDATIONS[key]
    assert scores(**beside, **{key: value}) != scores(**beside)


@pytest.fixture(scope="module")
def joint_model():
    return CASES["lurk"].fit(READINGS)


@pytest.mark.parametrize("key", OF_PREDICTIONS)
def test_an_option_of_a_prediction_changes_its_table(joint_model, key):
    value, beside = OF_PREDICTIONS[key]
    assert not predict(joint_model, **beside, **{key: value}).equals(predict(joint_model, **beside))


@pytest.mark.parametrize("key", OF_EXPOSURES)
def test_an_option_of_an_exposure_changes_its_tables(joint_model, key):
    first, second, third = HOMES["id"][:3]
    moved = HOMES.filter(id=third).with_columns(id=pl.lit(first, pl.Int64), start_date=day(18))
    windows = [
        {"id": first, "window": "covered", "start_date": day(14), "end_date": day(23)},
        {"id": second, "window": "half covered", "start_date": day(14), "end_date": day(33)},
    ]

    def tables(**keys):
        found = joint_model.exposure(pl.concat([HOMES, moved]), windows, WEATHER, warn=quietly, **keys)
        return [table.rows() for table in (found if isinstance(found, tuple) else [found])]

    value, beside = OF_EXPOSURES[key]
    assert tables(**beside, **{key: value}) != tables(**beside)


@pytest.mark.parametrize("key", OF_UPDATES)
def test_an_option_of_an_update_changes_its_answers(key):
    old = CASES["lurk"].fit(READINGS.filter(pl.col("time") < day(16)))
    usual, changed = (old.update(READINGS, warn=quietly, **keys) for keys in ({}, {key: OF_UPDATES[key][0]}))
    assert shift_in_sds(predict(changed), predict(usual)) > 1e-4
