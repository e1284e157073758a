"""The rich case has every term that `auto` can choose, and keeps them through all that is done to a model."""

import numpy as np
import polars as pl
import pytest

from app.maps.report import report_html
from benchmarks.measuring import quietly
from tests.contract.cases import CASES, TARGETS, day, predict

RICH = CASES["auto-rich"]
EARLIER = RICH.readings.filter(pl.col("time") < day(20))


@pytest.fixture
def model(model_of):
    return model_of("auto-rich")


def assert_has_every_term(model):
    details = model.summary.details
    assert model.summary.shift > 0
    assert "static_0" in details["traits"]
    assert "static_1" in details["tamed"]
    assert "weather_0" in details["split"]
    assert "weather_1" in details["curved"]
    assert details["volatility"]
    assert details["tails"] > 1


def test_it_has_every_term(model):
    assert_has_every_term(model)


def test_an_update_keeps_every_term(model):
    updated = model.update(RICH.everything.filter(site_id=15).drop("truth"), warn=quietly)
    assert_has_every_term(updated)
    assert updated.summary.details["volatility"] == model.summary.details["volatility"]
    assert (updated.summary.shift, updated.summary.intercept) == (
        model.summary.shift,
        model.summary.intercept,
    )


def test_a_warm_refit_predicts_other_sites_as_well_as_a_cold_fit(model):
    """The likelihood has several optima, so the two need not divide the variance among the parts alike."""
    refitted = RICH.fit(EARLIER).update(RICH.readings, refit=True, warn=quietly)
    assert_has_every_term(refitted)
    unseen = RICH.everything.join(RICH.readings, on="site_id", how="anti")
    warm, cold = (predict(one, unseen, target="measurement") for one in (refitted, model))
    errors = [((found["mean"] - found["value"]) ** 2).mean() ** 0.5 for found in (warm, cold)]
    assert errors[0] == pytest.approx(errors[1], rel=0.05)
    assert warm["sd"].mean() == pytest.approx(cold["sd"].mean(), rel=0.1)


def test_a_reused_covariance_scores_about_as_the_folds_own():
    own, reused = (
        RICH.validate(RICH.readings, folds=3, reuse_covariance=reuse).report.models[0].daily.concentration
        for reuse in (False, True)
    )
    assert reused.rmse == pytest.approx(own.rmse, rel=0.1)


def test_a_forecast_ignores_other_rows(model):
    ahead = TARGETS.with_columns(pl.col("time").dt.offset_by("5d"))
    batch = predict(model, ahead)
    for rows in ([9], [0, 15], [39]):
        assert predict(model, ahead[rows]).equals(batch[rows])


def test_a_design_takes_places_to_be_alike_and_says_so(model):
    report = model.design(next_sites=2, steps=3, warn=quietly)
    errors = [network.mspe for network in report.networks] + [site.mspe for site in report.next_sites]
    assert (np.diff(errors) < 0).all()
    assert errors[-1] > 0
    assert any("traits" in warning for warning in report.warnings)


def test_the_report_says_what_was_chosen(model):
    page = report_html(model._model, "A simulated region")
    for words in ("normal scores", "curved", "within and between sites", "mixture of two normal"):
        assert words in page
    assert f"{model.summary.shift:.3g}" in page
