"""Exposures against the same days predicted and averaged by hand."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from app.models.predict import answers
from benchmarks.measuring import quietly

NUMBERS = ["mean", "median", "sd", "lower", "upper", "mu", "sigma"]


def day(number):
    return date(2020, 1, 1) + timedelta(number)


def home(person, x, first, last):
    return {
        "id": person,
        "x": x,
        "y": 70.0,
        "start_date": day(first),
        "end_date": day(last),
        "static_0": x / 100,
    }


def window(person, name, first, last):
    return {"id": person, "window": name, "start_date": day(first), "end_date": day(last)}


def by_hand(model, *stays, **keys):
    rows = [home("", x, 0, 0) | {"time": day(k), "share": share} for x, days, share in stays for k in days]
    table = pl.DataFrame(rows).drop("start_date", "end_date")
    return model.predict(table, average_by=[], weight_by="share", **keys).select(NUMBERS)


@pytest.fixture(scope="module")
def static(study, fit):
    return fit(study.train, covariates=["static_0"], always=["static_0"])


def test_moves_gaps_and_overlaps(static):
    homes = [
        *(home("001", 40.0, 0, 9), home("001", 90.0, 10, 39)),
        *(home("gap", 40.0, 0, 7), home("gap", 90.0, 12, 39)),
        *(home("both", 40.0, 0, 12), home("both", 90.0, 10, 39)),
        home("late", 40.0, 15, 39),
    ]
    windows = [window(person, "w", 0, 19) for person in ("001", "gap", "both", "late", "nobody")]
    found = static.exposure(homes, windows, warn=quietly)
    assert found["id"].to_list() == ["001", "gap", "both", "late", "nobody"]
    assert found["days_covered"].to_list() == [20, 16, 20, 5, 0]
    assert found["status"].to_list() == ["ok", "ok", "ok", "low_coverage", "no_residence"]
    moved = by_hand(static, (40.0, range(10), 1.0), (90.0, range(10, 20), 1.0))
    gap = by_hand(static, (40.0, range(8), 1.0), (90.0, range(12, 20), 1.0))
    shared = [(x, range(10, 13), 0.5) for x in (40.0, 90.0)]
    both = by_hand(static, (40.0, range(10), 1.0), *shared, (90.0, range(13, 20), 1.0))
    assert_frame_equal(found.head(3).select(NUMBERS), pl.concat([moved, gap, both]))
    assert found["mean"][3:].is_null().all()
    latest = static.exposure(homes, windows, overlap="latest", min_coverage=0.2, warn=quietly)
    assert_frame_equal(latest[2].select(NUMBERS), moved)
    assert latest["status"][3] == "ok"


def test_lags_before_an_index_date(static):
    windows = [{"id": "a", "window": "lag", "index_date": day(20), "from_day": -7, "to_day": -1}]
    found = static.exposure([home("a", 40.0, 0, 39)], windows, target="measurement")
    assert_frame_equal(
        found.select(NUMBERS), by_hand(static, (40.0, range(13, 20), 1.0), target="measurement")
    )


@pytest.mark.parametrize(
    ("periods", "expected"),
    [
        ("trimesters", {"p": 266, "p:trimester_1": 91, "p:trimester_2": 91, "p:trimester_3": 84}),
        ("years", {"p": 266, "p:2019": 100, "p:2020": 166}),
    ],
)
def test_periods(static, periods, expected):
    found = static.exposure([home("a", 40.0, -400, 400)], [window("a", "p", -100, 165)], periods=periods)
    assert dict(found.select("window", "days").rows()) == expected
    assert (found["mean"] * found["days"])[1:].sum() / 266 == pytest.approx(found["mean"][0])
    assert found["days_extrapolated"][0] == 266 - 40


def test_daily_covariates_series_and_days_above(model, study):
    rows = study.test.filter(pl.col("site_id") == 20).rename({"site_id": "id"})
    weather = [name for name in study.covariates if name.startswith("weather")]
    homes = rows.head(1).drop("time", *weather).with_columns(start_date=day(0), end_date=day(39))
    daily = rows.select("id", "time", *weather).slice(1)
    found, series = model.exposure(homes, daily=daily, threshold=20, daily_series=True, warn=quietly)
    expected = model.predict(rows, threshold=20)
    np.testing.assert_allclose(series["mean"][1:], expected["mean"][1:])
    assert series["time"].equals(rows["time"])
    assert (found["window"][0], found["days_imputed"][0]) == ("all", 1)
    assert found["days_above"][0] == pytest.approx(series["p_exceed"].sum())
    assert found["mean"][0] == pytest.approx(series["mean"].mean())


@pytest.mark.parametrize("preset", ["auto", "lurk", "exact", "lur"])
def test_draws_have_the_stated_moments_and_join_neighbors(study, fit, preset):
    model = fit(study.train.filter(pl.col("time") < day(20)), preset=preset, covariates=["static_0"])
    homes = [
        home("a", 40.0, 0, 19),
        home("twin", 40.0, 0, 19),
        home("near", 40.3, 0, 19),
        home("far", 140.0, 0, 19),
    ]
    found = model.exposure(homes, draws=800, seed=3)
    draws = found.select("^draw_.*$").to_numpy()
    assert np.abs((draws.mean(axis=1) - found["mean"]) / found["sd"]).max() < 0.13
    np.testing.assert_allclose(draws.std(axis=1), found["sd"], rtol=0.1)
    assert np.array_equal(draws[0], draws[1])
    assert preset == "lur" or np.corrcoef(draws)[0, 2] > np.corrcoef(draws)[0, 3] + 0.1
    fewer = model.exposure(homes[::-1], draws=5, seed=3).reverse()
    np.testing.assert_allclose(fewer.select("^draw_.*$").to_numpy(), draws[:, :5])


def test_parts_keep_the_numbers_and_the_order(static, monkeypatch):
    homes = [home(f"{k * 7 % 12}", 10.0 * (k * 5 % 12), k, k + 20) for k in range(12)]
    whole = static.exposure(homes, daily_series=True)
    monkeypatch.setattr(answers, "PART_ROWS", 50)
    for found, expected in zip(static.exposure(homes, daily_series=True), whole, strict=True):
        assert_frame_equal(found, expected, rel_tol=1e-9)


def test_a_cohort_with_nothing_usable_still_has_its_rows(static):
    found = static.exposure(
        [home("a", 40.0, 9, 2), home("b", 40.0, 0, 3)],
        [window("a", "w", 0, 5), window("b", "w", 30, 35)],
        draws=2,
        warn=quietly,
    )
    assert found["status"].to_list() == ["bad_dates", "no_residence"]
    assert found["draw_2"].is_null().all()
