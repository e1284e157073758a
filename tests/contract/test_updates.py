"""An update takes in newer readings, and keeps the parameters."""

from functools import cache

import numpy as np
import polars as pl
import pytest

from benchmarks.measuring import quietly
from tests.contract.cases import CASES, MONITORS, assert_same_numbers, day, predict

IS_NEW = pl.col("time") >= day(20)
STUCK, ERRATIC, SOUND = 1, 2, 3


def with_replicates(readings, sites):
    """The readings, with a second instrument at these sites."""
    second = readings.filter(pl.col("site_id").is_in(sites))
    noise = np.random.default_rng(1).lognormal(0, 0.15, second.height)
    return pl.concat(
        [
            readings.with_columns(instrument=pl.lit("first")),
            second.with_columns(pl.col("value") * noise, instrument=pl.lit("second")),
        ]
    )


def replicated(case_name):
    return with_replicates(CASES[case_name].readings, [SOUND])


@cache
def before_and_after(case_name):
    old = CASES[case_name].fit(replicated(case_name).filter(~IS_NEW))
    return old, old.update(replicated(case_name).filter(IS_NEW), warn=quietly)


def test_the_parameters_are_kept(case_name):
    old, new = before_and_after(case_name)
    assert new.summary.covariance.parts == old.summary.covariance.parts
    # Under `mesa` the nugget is a mean over the readings, of which there are now more.
    assert new.summary.covariance.nugget == pytest.approx(old.summary.covariance.nugget, rel=1e-12)
    assert new.coefficients == pytest.approx(old.coefficients, rel=1e-12)


@pytest.mark.parametrize("case_name", [name for name, case in CASES.items() if case.has_field])
def test_the_new_days_are_used(case_name):
    days = CASES[case_name].everything.filter(IS_NEW, pl.col("site_id") < MONITORS)
    before, after = (
        ((predict(model, days)["mu"] - days["truth"].log()) ** 2).mean()
        for model in before_and_after(case_name)
    )
    assert after < before / 2


def test_the_new_rows_alone_do_what_all_the_rows_do(case_name):
    old, new = before_and_after(case_name)
    assert_same_numbers(predict(new), predict(old.update(replicated(case_name), warn=quietly)), rtol=1e-8)


def test_replicates_are_counted(case_name):
    summary, readings = before_and_after(case_name)[1].summary, replicated(case_name)
    sites = readings["site_id"].n_unique()
    assert (summary.n_observations, summary.n_sites, summary.end) == (readings.height, sites, day(23))


def test_replicates_of_flagged_monitors_are_counted(case):
    readings = with_replicates(case.readings, [STUCK, ERRATIC, SOUND])
    erratic = pl.col("value") * np.random.default_rng(2).lognormal(0, 2.5, readings.height)
    site = pl.col("site_id")
    readings = readings.with_columns(
        value=pl.when(site == STUCK).then(25.0).when(site == ERRATIC).then(erratic).otherwise("value")
    )
    old = case.fit(readings.filter(~IS_NEW))
    flagged = {monitor.site_id for monitor in old.summary.suspect_monitors}
    assert flagged == ({str(STUCK), str(ERRATIC)} if case.screens else set())
    assert old.update(readings.filter(IS_NEW), warn=quietly).summary.n_observations == readings.height
