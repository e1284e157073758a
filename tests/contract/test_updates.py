"""An update takes in newer readings, and keeps the parameters."""

from functools import cache

import numpy as np
import polars as pl
import pytest

from benchmarks.measuring import quietly
from tests.contract.cases import CASES, EVERYTHING, MONITORS, READINGS, assert_same_numbers, day, predict

IS_NEW = pl.col("time") >= day(20)
STUCK, ERRATIC, SOUND = 1, 2, 3


def with_replicates(sites):
    """`READINGS`, with a second instrument at these sites."""
    second = READINGS.filter(pl.col("site_id").is_in(sites))
    noise = np.random.default_rng(1).lognormal(0, 0.15, second.height)
    return pl.concat(
        [
            READINGS.with_columns(instrument=pl.lit("first")),
            second.with_columns(pl.col("value") * noise, instrument=pl.lit("second")),
        ]
    )


REPLICATED = with_replicates([SOUND])


@cache
def before_and_after(case_name):
    old = CASES[case_name].fit(REPLICATED.filter(~IS_NEW))
    return old, old.update(REPLICATED.filter(IS_NEW), warn=quietly)


def test_the_parameters_are_kept(case_name):
    old, new = before_and_after(case_name)
    assert new.summary.covariance.parts == old.summary.covariance.parts
    # Under `mesa` the nugget is a mean over the readings, of which there are now more.
    assert new.summary.covariance.nugget == pytest.approx(old.summary.covariance.nugget, rel=1e-12)
    assert new.coefficients == pytest.approx(old.coefficients, rel=1e-12)


@pytest.mark.parametrize("case_name", [name for name, case in CASES.items() if case.has_field])
def test_the_new_days_are_used(case_name):
    days = EVERYTHING.filter(IS_NEW, pl.col("site_id") < MONITORS)
    before, after = (
        ((predict(model, days)["mu"] - days["truth"].log()) ** 2).mean()
        for model in before_and_after(case_name)
    )
    assert after < before / 2


def test_the_new_rows_alone_do_what_all_the_rows_do(case_name):
    old, new = before_and_after(case_name)
    assert_same_numbers(predict(new), predict(old.update(REPLICATED, warn=quietly)), rtol=1e-8)


def test_replicates_are_counted(case_name):
    summary = before_and_after(case_name)[1].summary
    assert (summary.n_observations, summary.n_sites, summary.end) == (REPLICATED.height, MONITORS, day(23))


def test_replicates_of_flagged_monitors_are_counted(case):
    readings = with_replicates([STUCK, ERRATIC, SOUND])
    erratic = pl.col("value") * np.random.default_rng(2).lognormal(0, 2.5, readings.height)
    site = pl.col("site_id")
    readings = readings.with_columns(
        value=pl.when(site == STUCK).then(25.0).when(site == ERRATIC).then(erratic).otherwise("value")
    )
    old = case.fit(readings.filter(~IS_NEW))
    flagged = {monitor.site_id for monitor in old.summary.suspect_monitors}
    assert flagged == ({str(STUCK), str(ERRATIC)} if case.screens else set())
    assert old.update(readings.filter(IS_NEW), warn=quietly).summary.n_observations == readings.height
