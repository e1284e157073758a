"""Monitors that are far from the rest, stuck, or listed twice are named, and sound ones are not."""

import numpy as np
import polars as pl
import pytest

import lurk
from app.tables import append_observations, from_frame, read_observations
from benchmarks.measuring import quietly

SITE, DAY, VALUE = pl.col("site_id"), pl.col("time").dt.ordinal_day(), pl.col("value")


def network(sites=12, days=30, seed=0):
    random = np.random.default_rng(seed)
    day, site = np.divmod(np.arange(sites * days), sites)
    lon, lat = random.uniform(0, 0.6, (2, sites))[:, site]
    logarithm = 2.4 + random.normal(0, 0.3, days)[day] + random.normal(0, 0.15, len(day))
    columns = {"lon": lon - 90, "lat": lat + 40, "time": np.datetime64("2024-01-01") + day}
    return pl.DataFrame({"site_id": [f"M{k}" for k in site], **columns, "value": np.exp(logarithm).round(1)})


def changed(table, where, **columns):
    return table.with_columns(
        pl.when(where).then(new).otherwise(pl.col(name)).alias(name) for name, new in columns.items()
    )


def said(table):
    return " ".join(read_observations(from_frame(table)).warnings)


def twice(table, sites, degrees):
    copies = table.filter(SITE.is_in(sites)).with_columns(SITE + "b", pl.col("lat") + degrees)
    return pl.concat([table, copies])


@pytest.mark.parametrize("moved", [{"lon": 9.0, "lat": 4.0}, {"lon": -pl.col("lon")}, {"lat": 43.0}])
def test_a_far_monitor_is_named(moved):
    assert "Far from the other monitors: 'M3' at" in said(changed(network(), SITE == "M3", **moved))


def test_far_monitors_do_not_hide_each_other():
    table = changed(changed(network(), SITE == "M3", lon=0.0), SITE == "M5", lat=45.0)
    assert all(f"'M{k}' at" in said(table) for k in (3, 5))


def test_two_towns_and_sound_networks_get_no_warning():
    assert not said(changed(network(), SITE < "M4", lon=pl.col("lon") + 5))
    assert not any(said(network(sites, seed=seed)) for sites in (4, 7, 25) for seed in range(4))


@pytest.mark.parametrize(
    ("sites", "days", "run", "value"), [(3, 14, 14, 30), (25, 30, 10, 11.3), (9, 30, 12, 0), (9, 15, 15, 0.5)]
)
def test_a_stuck_monitor_is_named_and_removing_its_rows_helps(sites, days, run, value):
    stuck = (SITE == "M1") & (run >= DAY)
    table = changed(network(sites, days), stuck, value=value)
    assert f"'M1' reads {value} {run} times in a row, from 2024-01-01 to 2024-01-{run}" in said(table)
    assert not said(table.filter(~stuck))


def test_a_high_value_that_keeps_coming_back_is_no_detection_limit():
    table = changed(network(days=60), SITE == "M1", value=pl.when(DAY % 15 == 0).then(41.0).otherwise(40.0))
    assert "'M1' reads 40 14 times" in said(table)


def test_a_run_shows_once_rows_are_appended():
    table = changed(network(), (SITE == "M1") & (DAY > 18), value=30.0)
    old, new = (read_observations(from_frame(table.filter(rows))) for rows in (DAY <= 24, DAY > 24))
    assert not old.warnings + new.warnings
    assert "'M1' reads 30 12 times" in " ".join(append_observations(old, new).warnings)


def test_coarse_readings_and_detection_limits_are_not_stuck():
    table = network(days=200)
    for step in (1, 5, 10):
        assert not said(table.with_columns((VALUE / step).round() + 1))
    assert not said(changed(table, (SITE == "M1") & (DAY <= 20), value=2.0))
    own_limit = changed(table, (SITE == "M1") & ((DAY <= 20) | (VALUE < 7)), value=7.0)
    assert not said(own_limit)


@pytest.mark.parametrize(
    ("days", "sites"), [(30, ["M2"]), (3, ["M2", "M4", "M6"]), (1, [f"M{k}" for k in range(8)])]
)
def test_monitors_listed_twice_are_named(days, sites):
    assert "'M2' and 'M2b'" in said(twice(network(days=days), sites, 5e-5))
    assert "each reading twice, with the same value: " in said(twice(network(days=days), sites, 0))


def test_monitors_side_by_side_are_not_copies():
    table = twice(network(), ["M2", "M4"], 5e-5)
    noise = pl.Series(np.random.default_rng(1).normal(0, 0.5, table.height))
    assert not said(table.with_columns((VALUE + noise).round()))


@pytest.mark.parametrize("preset", ["auto", "lurk", "lur", "variogram"])
def test_a_fit_names_each_once_and_its_model_remembers(preset):
    table = changed(twice(network(days=14), ["M2"], 5e-5), SITE == "M1", value=30.0)
    heard = []
    model = lurk.fit(changed(table, SITE == "M3", lon=-80.0), preset=preset, warn=heard.extend)
    for words in ("'M3' at", "'M1' reads 30", "'M2' and 'M2b'"):
        assert sum(words in one for one in heard) == sum(words in one for one in model.summary.warnings) == 1


def test_an_update_forgets_a_run_that_was_corrected():
    sound = network(days=14)
    model = lurk.fit(changed(sound, SITE == "M1", value=30.0), warn=quietly)
    assert "'M1'" not in " ".join(model.update(sound, warn=quietly).summary.warnings)


def test_auto_gives_a_stuck_monitor_less_weight_on_a_tiny_network():
    table = changed(network(3, 12), SITE == "M1", value=40.0)
    model = lurk.fit(table, warn=quietly)
    assert [one.site_id for one in model.summary.suspect_monitors] == ["M1"]
    assert model.predict(table.filter(SITE == "M1"), warn=quietly)["median"].mean() < 16
