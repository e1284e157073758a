"""Wild readings and broken monitors are found and do not bend the fit. A shared episode is kept."""

import numpy as np
import polars as pl
import pytest

from benchmarks.measuring import quietly, rmse
from benchmarks.simulated import lasting_study

STUDY = lasting_study(5, sites=30, days=60, unseen=15)
VALUE, BROKEN, DAY = pl.col("value"), pl.col("site_id") == 7, pl.col("time").dt.ordinal_day()


def error(model):
    return rmse(
        model.predict(STUDY.test, warn=quietly)["mu"].to_numpy(), np.log(STUDY.test["truth"].to_numpy())
    )


def test_wild_readings(fit):
    rows = [100, 700, 1300]
    table = STUDY.train.with_columns(
        STUDY.train["value"].clone().scatter(rows, STUDY.train["value"][rows] * 1000)
    )
    # With idle covariates too, one at the edge of being kept would move the error more than the screening
    # does.
    model, clean = (fit(one, covariates=STUDY.true_covariates) for one in (table, STUDY.train))
    assert {one.value for one in model.summary.suspect_readings} == set(table["value"][rows])
    assert error(model) == pytest.approx(error(clean), rel=0.02)
    assert not fit(table, screen=False).summary.suspect_readings


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (VALUE * 1000, "its level"),
        (VALUE * pl.Series(np.random.default_rng(0).lognormal(0, 2, STUDY.train.height)), "strays"),
        (pl.when(DAY > 20).then(25.0).otherwise(VALUE), "repeats one value"),
    ],
)
def test_a_broken_monitor(fit, fault, reason):
    model = fit(STUDY.train.with_columns(value=pl.when(BROKEN).then(fault).otherwise(VALUE)))
    (monitor,) = model.summary.suspect_monitors
    assert monitor.site_id == "7"
    assert reason in monitor.reason
    assert error(model) < 1.05 * max(error(fit(STUDY.train.filter(~BROKEN))), error(fit(STUDY.train)))


def test_an_episode_that_neighbors_share_is_kept(fit):
    plume = (DAY == 30) & (pl.col("x") < 60)
    model = fit(STUDY.train.with_columns(VALUE * pl.when(plume).then(15).otherwise(1)))
    inside = STUDY.test.filter((DAY == 30) & (pl.col("x") < 40))
    assert not model.summary.suspect_readings
    assert (model.predict(inside, warn=quietly)["median"] / inside["truth"]).median() > 6
