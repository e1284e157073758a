"""Folds, scores and comparisons."""

import numpy as np
import polars as pl
import pytest
from scipy import integrate, stats

import lurk
from app.models.validate.scores import difference, judge
from benchmarks.measuring import quietly
from benchmarks.simulated import OPTIONS
from engine.model.law import Law
from engine.model.transform import Transform


def validate(table, **keys):
    return lurk.validate(table, options=OPTIONS, warn=quietly, **keys)


@pytest.fixture(scope="module")
def compared(study):
    return validate(
        study.train, folds=4, compare=["lur", {"preset": "lur", "transform": "none", "name": "raw"}]
    )


def test_scores_are_those_of_the_held_out_table(study, compared):
    auto, lur, raw = compared.report.models
    held = compared.predictions.filter(pl.col("model") == "auto")
    error, scores = held["mean"] - held["observed"], auto.daily.concentration
    assert (scores.n, len(auto.sites), auto.site_means.model_scale.n) == (study.train.height, 20, 20)
    assert scores.rmse == pytest.approx((error**2).mean() ** 0.5)
    assert scores.bias == pytest.approx(error.mean())
    assert scores.coverage == held.select(pl.col("observed").is_between("lower", "upper").mean()).item()
    sites = held.group_by("site_id").agg(pl.col("mean", "observed").mean())
    assert scores.r2_between == pytest.approx(
        1 - ((sites["mean"] - sites["observed"]) ** 2).mean() / sites["observed"].var(ddof=0)
    )
    assert auto.site_means.concentration.r2 == pytest.approx(scores.r2_between)
    assert auto.site_means.concentration.coverage >= 0.8 > lur.site_means.concentration.coverage
    assert lur.differences[0].difference == pytest.approx(lur.daily.concentration.rmse - scores.rmse)
    assert {one.scale for one in raw.differences} == {"concentration"}


def test_schemes(study):
    def held(scheme):
        found = validate(study.train, preset="lur", scheme=scheme, folds=4, horizon_days=3)
        return found.report, found.predictions

    _, blocks = held("spatial_block")
    assert blocks.group_by("site_id").agg(pl.col("fold").n_unique())["fold"].max() == 1
    areas = blocks.group_by("fold").agg(area=pl.col("x_km").std() * pl.col("y_km").std())["area"]
    assert areas.mean() < 0.5 * blocks["x_km"].std() * blocks["y_km"].std()
    assert held("time_block")[1].sort("time")["fold"].is_sorted()
    assert held("forecast")[1].group_by("fold").agg(pl.col("time").n_unique())["time"].to_list() == [3] * 4
    assert "flatters" in held("random")[0].warnings[0]


def test_a_forecast_never_sees_the_future(study):
    keys = {"preset": "lurk", "scheme": "forecast", "folds": 2, "covariates": []}
    plain = validate(study.train, **keys).predictions.filter(pl.col("fold") == 1)
    later = pl.col("time") >= plain["time"].min()
    changed = validate(
        study.train.with_columns(pl.col("value") * pl.when(later).then(9).otherwise(1)), **keys
    )
    assert changed.predictions.filter(pl.col("fold") == 1)["mu"].equals(plain["mu"])


@pytest.mark.parametrize("preset", ["auto", "lurk", "lurk-local"])
def test_a_reused_covariance_is_from_all_readings_and_is_labeled(study, compared, preset):
    keys = {"folds": 4, "preset": preset, "reuse_covariance": True}
    reused = validate(study.train, **keys)
    report = reused.report
    assert report.covariance_reused
    assert "estimated once" in report.warnings[0]
    assert report.models[0].daily.model_scale.rmse == pytest.approx(
        compared.report.models[0].daily.model_scale.rmse, rel=0.3
    )
    # Noise at a fold's own sites can reach its intervals only through the covariance.
    held = reused.predictions.filter(fold=1)
    is_held = pl.col("site_id").cast(pl.String).is_in(held["site_id"].implode())
    noise = pl.Series(np.random.default_rng(0).lognormal(0, 0.5, study.train.height))
    noisy = study.train.with_columns(pl.col("value") * pl.when(is_held).then(noise).otherwise(1))
    widened = validate(noisy, **keys).predictions.filter(fold=1)
    assert widened["sigma"].mean() > 1.03 * held["sigma"].mean()


@pytest.mark.parametrize("name", ["log", "sqrt", "none"])
def test_crps_and_log_score_against_their_definitions(name):
    transform, mu, sigma, observed = Transform(name, None if name == "none" else 1e-9), 1.5, 0.6, 3.2

    def cdf(x):
        return stats.norm.cdf(transform.forward(np.array(x)), mu, sigma)

    judged = judge(np.array([observed]), Law(transform, np.array([mu]), np.array([sigma])), 0.95)
    below = integrate.quad(lambda x: cdf(x) ** 2, -20 if name == "none" else 0, observed)[0]
    assert judged.crps[0] == pytest.approx(
        below + integrate.quad(lambda x: (1 - cdf(x)) ** 2, observed, 300)[0], rel=1e-3
    )
    assert judged.log_score[0] == pytest.approx(-np.log((cdf(observed + 1e-6) - cdf(observed - 1e-6)) / 2e-6))


def test_a_difference_has_the_standard_error_of_its_clusters():
    by_site = np.random.default_rng(0).normal(size=12)
    change, error = difference(np.zeros(600), np.repeat(by_site, 50), np.repeat(np.arange(12), 50))
    assert (change, error) == pytest.approx((by_site.mean(), stats.sem(by_site)))
