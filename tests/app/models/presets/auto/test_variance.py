"""The variance follows what the monitors show: in rows, groups, exposures, draws and forecasts."""

from datetime import date, timedelta
from functools import cache

import numpy as np
import polars as pl
import pytest

from benchmarks.measuring import quietly
from engine.predict.adaptive import rescaled
from engine.predict.adaptive.recent import Recent
from tests.app.models.presets.auto.regions import Region, coverage, fit, measure

CALM, WILD = 0.7, 2.0
"""What the local errors are multiplied by."""


def day(number):
    return date(2020, 1, 1) + timedelta(number)


@cache
def volatile(seed):
    """The other sites' rows and the model, where days 10 to 19 and 40 to 49 are wild."""
    region = Region(seed=seed, days=60)
    is_wild = region.day // 10 % 3 == 1
    logs = 3 + region.lasting() + 2 * region.wide() + region.local() * np.where(is_wild, WILD, CALM)
    readings, unseen = region.tables(np.exp(logs), is_wild=is_wild)
    return unseen, fit(readings.drop("is_wild"))


def test_calm_and_wild_days_are_both_covered():
    """Over three regions, since the lasting errors of one move its coverage by a point or two."""
    found = pl.concat(measure(model, unseen) for unseen, model in map(volatile, range(3)))
    for days in found.partition_by("is_wild"):
        assert 0.92 < coverage(days) < 0.98


@pytest.mark.parametrize("seed", range(3))
def test_normal_errors_get_no_volatility_and_no_tails(seed):
    region = Region(seed=seed)
    details = fit(region.tables(np.exp(region.logs()))[0]).summary.details
    assert (details["volatility"], details["tails"]) == (None, 1)


def test_heavy_tails_are_found():
    region = Region()
    noise = np.where(region.random.random(len(region.site)) < 0.1, 0.35, 0.1) * region.noise()
    model = fit(region.tables(np.exp(3 + region.lasting() + region.wide() + noise))[0])
    assert model.summary.details["tails"] >= 3


def test_groups_exposures_and_draws_are_wider_on_wild_days():
    unseen, model = volatile(0)
    homes, groups = [], []
    for first, last in ((day(25), day(29)), (day(42), day(46))):
        rows = unseen.filter(pl.col("site_id") < 36, pl.col("time").is_between(first, last))
        groups.append(measure(model, rows, average_by="site_id").sort("site_id"))
        home = rows.group_by(id="site_id").agg(pl.col("x", "y").first(), start_date=first, end_date=last)
        homes.append(model.exposure(home.sort("id"), target="measurement", draws=1000, warn=quietly))
    assert (groups[1]["sigma"] > 1.3 * groups[0]["sigma"]).all()
    for exposures, group in zip(homes, groups, strict=True):
        np.testing.assert_allclose(exposures["sd"], group["sd"], rtol=1e-6)
        np.testing.assert_allclose(
            exposures.select("^draw_.*$").to_numpy().std(axis=1), group["sd"], rtol=0.1
        )


def forecasts(*, episode, seed=0):
    """Of the monitors' next day, after updates: as they are, and with no regard to the last weeks."""
    region = Region(seed=seed, monitors=20, days=120)
    logs = region.logs() + episode * (region.day >= 80) * region.field(range_km=60, range_days=15)
    readings = region.tables(np.exp(logs))[0]
    model = fit(readings.filter(pl.col("time") < day(80)))

    def of_some_days():
        found = []
        for today in range(104, 119, 2):
            updated = model.update(readings.filter(pl.col("time") <= day(today)), warn=quietly)
            found.append(measure(updated, readings.filter(time=day(today + 1))))
        return pl.concat(found)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rescaled, "recent", lambda *_: Recent(last=0.0, step=1.0))
        plain = of_some_days()
    return of_some_days(), plain


def rmse_of(found):
    return ((found["mu"] - found["value"].log()) ** 2).mean() ** 0.5


def test_forecasts_follow_an_episode():
    following, plain = forecasts(episode=0.9)
    assert rmse_of(following) < 0.85 * rmse_of(plain)
    assert coverage(plain) < 0.8
    assert coverage(following) > 0.88


def test_forecasts_of_readings_from_the_model_are_left_alone():
    """On some days, chance or an error in the fitted ranges passes for an episode. That must cost little."""
    pairs = [forecasts(episode=0.0, seed=seed) for seed in range(3)]
    unchanged = pl.concat(following["mean"] == plain["mean"] for following, plain in pairs)
    assert unchanged.mean() > 0.5
    assert all(rmse_of(following) < 1.02 * rmse_of(plain) for following, plain in pairs)
