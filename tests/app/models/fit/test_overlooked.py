"""Warnings of sources that a spec overlooks, and that their advice works."""

import json
import re

import numpy as np
import polars as pl
import pytest

import lurk
from benchmarks.measuring import quietly

PLANE = {"coordinate_unit": "km"}
APART = ~pl.col("site_id").is_in(["s10", "s11", "s12", "s13"])


def fit(table, options=None, **keys):
    return lurk.fit(table, options=PLANE | (options or {}), warn=quietly, **keys)


def warning(table, words="kinds of instrument", **keys):
    return next((one for one in fit(table, preset="lur", **keys).summary.warnings if words in one), None)


def advice(text):
    return json.loads(re.search(r"\{.*\}", text)[0])


def named(table, column, reference, other):
    labels = pl.col("kind").replace({"reference": reference, "sensor": other})
    return table.with_columns(labels).rename({"kind": column})


@pytest.mark.parametrize("column", ["kind", "instrument"])
def test_kinds_that_disagree_and_the_advice_works(sensed, column):
    table = sensed.rename({"kind": column}).drop("rh")
    text = warning(table)
    assert float(re.search(r"reads ([\d.]+) times", text)[1]) == pytest.approx(1.7, abs=0.1)
    assert "with the preset 'auto'" in text
    assert advice(text) == {"sources": {"column": column, "reference": "reference"}}
    model = fit(table, **advice(text))
    assert model.summary.sources[0].ratio.value == pytest.approx(1.7, abs=0.15)
    assert not any("kinds of instrument" in one for one in model.summary.warnings)


def test_names_or_collocation_tell_instruments_from_types_of_site(sensed):
    assert "nearby" in warning(sensed.filter(APART))
    unnamed = named(sensed, "group", "b", "a")
    assert advice(warning(unnamed))["sources"] == {"column": "group", "reference": "b"}
    assert warning(unnamed.filter(APART)) is None
    assert warning(named(sensed, "type", "background", "traffic")) is None


def test_sensors_at_the_very_place_of_a_monitor_are_devices_of_their_own(sensed):
    beside = sensed.filter(kind="reference").with_columns(pl.col("value") * 0.9, kind=pl.lit("sensor"))
    assert "reads 0.90 times" in warning(pl.concat([sensed.filter(kind="reference"), beside]))


def test_a_label_that_changes_at_a_device_names_no_kind(sensed):
    swapped = pl.col("kind").replace({"sensor": "reference", "reference": "sensor"})
    on_one_day = pl.when(pl.col("time") == pl.col("time").min()).then(swapped).otherwise("kind")
    assert warning(sensed.with_columns(kind=on_one_day)) is None


def test_kinds_that_agree(sensed):
    agreeing = sensed.with_columns(pl.col("value") / pl.when(kind="sensor").then(1.7).otherwise(1))
    assert warning(agreeing) is None
    assert warning(agreeing.filter(APART)) is None


def test_a_pollutant_as_a_covariate_and_the_advice_works(sensed):
    noise = np.random.default_rng(0).lognormal(0.5, 0.2, 240)
    table = sensed.filter(kind="reference").select(
        "x", "y", "time", pm25="value", PM10=pl.col("value") * noise
    )
    text = warning(table, "another pollutant", value="pm25")
    assert advice(text) == {"co_pollutants": ["PM10"]}
    model = fit(table, advice(text), value="pm25")
    assert (model.summary.needs, model.summary.sources[0].used) == ([], True)
    assert warning(table, "another pollutant", value="pm25", exclude=["PM10"]) is None
    assert warning(table.rename({"PM10": "cmaq_pm10"}), "another pollutant", value="pm25") is None
