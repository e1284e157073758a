from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import lurk
from benchmarks.measuring import quietly
from benchmarks.mobile_drives import READING, drives


def validate(table, **keys):
    return lurk.validate(table, warn=quietly, **{"preset": "mobile", "scheme": "horizon"} | READING | keys)


@pytest.fixture(scope="module")
def checked(driven):
    return validate(driven, folds=2, horizon_minutes=[10, 30], window_days=2.5, compare=["lurk"])


def test_a_validated_forecast_is_the_one_that_could_have_been_made_at_the_time(checked, driven, fit_mobile):
    refit = checked.report.refits[0]
    start, end = datetime.fromisoformat(refit.start), datetime.fromisoformat(refit.end)
    rows = checked.predictions.filter(model="mobile", fold=1)
    assert rows["time"].min() - end == timedelta(minutes=30)
    assert timedelta(days=2) <= end - start <= timedelta(days=2.5)
    model = fit_mobile(driven.filter(pl.col("time").is_between(start, end)))
    assert model.summary.details["parameters"] == pytest.approx(refit.parameters)
    for row in rows.gather_every(70).iter_rows(named=True):
        known = driven.filter(pl.col("time").is_between(start, row["time"] - timedelta(minutes=10)))
        target = driven.filter(time=row["time"], value=row["observed"])
        found = model.update(known, warn=quietly).predict(target, target="measurement")
        assert_allclose(found.select("mu", "sigma").row(0), (row["mu"], row["sigma"]), atol=1e-6)


def test_persistence_is_the_same_vehicles_last_reading(checked, driven):
    rows = driven.filter(pl.col("time") >= checked.predictions["time"].min())
    rows = rows.with_columns(pl.col("time") - timedelta(minutes=30))
    paired = rows.join_asof(driven, on="time", by="vehicle", check_sortedness=False)
    (found,) = [one for one in checked.report.horizons if (one.model, one.minutes) == ("persistence", 30)]
    assert found.n == rows.height
    assert found.rmse == pytest.approx(np.sqrt(((paired["value"] - paired["value_right"]) ** 2).mean()))


def test_a_lag_forecasts_better_than_none_when_a_fast_component_hides_the_slow_one():
    rivals = [{"name": "no lag", "mobile": {"lag_minutes": 0}}, {"name": "X", "mobile": {"model": "X"}}]
    table = drives(days=8, hours=2, step_seconds=40)
    scores = validate(table, folds=2, horizon_minutes=[15], compare=rivals).report.horizons
    lagged, unlagged, trend, persistence = (one.model_scale_rmse for one in scores)
    assert lagged < 0.97 * unlagged
    assert lagged < 0.95 * min(trend, persistence)
    assert 0.92 < scores[0].coverage < 0.98


def test_each_vehicle_is_predicted_from_the_others(driven, fit_mobile):
    rows = validate(driven, scheme="vehicle").predictions.filter(fold=1).sort("observed")
    held = driven.filter(pl.col("value").is_in(rows["observed"].implode())).sort("value")
    assert (held["vehicle"].n_unique(), held.height) == (1, driven.height // 2)
    model = fit_mobile(driven.filter(pl.col("vehicle") != held["vehicle"][0]))
    assert_allclose(rows["mu"], model.predict(held)["mu"], atol=0.02)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"preset": "auto"}, "use 'forecast'"),
        ({"horizon_minutes": [1e5]}, "twice as long"),
        ({"scheme": "site", "horizon_minutes": [5]}, "for the scheme 'horizon'"),
        ({"scheme": "vehicle", "ignore": ["vehicle"]}, "two or more vehicles"),
    ],
)
def test_a_validation_that_cannot_be_made_is_refused(keys, message, driven):
    with pytest.raises(lurk.InputError, match=message):
        validate(driven, **keys)
