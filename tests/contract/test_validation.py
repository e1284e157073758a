"""Validation scores the predictor that users get."""

from functools import cache

import polars as pl
import pytest

from tests.contract.cases import CASES, assert_same_numbers, predict, shift_in_sds


@cache
def validated(case_name):
    return CASES[case_name].validate(CASES[case_name].readings, folds=2)


def test_a_fold_is_a_fit_without_its_sites(case, case_name):
    found = validated(case_name)
    held = found.predictions.filter(fold=2).sort("time", "x_km")
    is_held = pl.col("site_id").cast(pl.String).is_in(held["site_id"].implode())
    assert held["site_id"].n_unique() == case.readings["site_id"].n_unique() // 2
    by_hand = case.fit(case.readings.filter(~is_held))
    assert_same_numbers(
        held, predict(by_hand, case.readings.filter(is_held).sort("time", "x"), target="measurement")
    )
    errors = found.predictions["mean"] - found.predictions["observed"]
    scores = found.report.models[0].daily.concentration
    assert scores.n == case.readings.height
    assert scores.rmse == pytest.approx((errors**2).mean() ** 0.5)


@pytest.mark.parametrize("case_name", [name for name, case in CASES.items() if case.has_field])
def test_a_reused_covariance_is_not_the_folds_own(case, case_name):
    reused = case.validate(case.readings, folds=2, reuse_covariance=True)
    assert shift_in_sds(reused.predictions, validated(case_name).predictions) > 0.01
