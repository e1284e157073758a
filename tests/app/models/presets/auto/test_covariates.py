"""What `auto` makes of covariates, on simulated regions whose true effects are known."""

import numpy as np
import polars as pl
import pytest

from tests.app.models.presets.auto.regions import Region, fit, log_rmse, measure

AS_THEY_ARE = {"penalty": "ridge"}
"""Under a named penalty, each covariate is one straight line."""


@pytest.fixture(scope="module")
def straight():
    """The readings, the other sites, and the model, where both effects are straight."""
    region = Region(seed=1)
    road, wind = region.static(), region.field(range_km=300, range_days=2)
    readings, unseen = region.tables(np.exp(region.logs() + 0.3 * road - 0.2 * wind), road=road, wind=wind)
    return readings, unseen, fit(readings)


@pytest.mark.parametrize("name", ["road", "wind"])
@pytest.mark.parametrize("sds", [265, -265])
def test_a_covariate_far_out_gives_a_sane_mean_and_a_wider_interval(straight, name, sds):
    readings, unseen, model = straight
    values, rows = readings[name], unseen.head(10)
    edge = values.max() if sds > 0 else values.min()
    at_edge, far_out = (
        measure(model, rows.with_columns(pl.lit(value).alias(name))) for value in (edge, sds * values.std())
    )
    assert (far_out["mean"] / at_edge["mean"]).is_between(1 / 1.7, 1.7).all()
    assert (far_out["sigma"] / at_edge["sigma"]).is_between(1.3, 4).all()
    assert far_out["status_reason"].str.contains(name).all()


def test_the_doubt_beyond_the_range_does_not_average_out(straight):
    _, unseen, model = straight
    days = unseen.filter(site_id=30).with_columns(road=265.0)
    assert (
        measure(model, days, average_by="site_id")["sigma"].item() > 0.75 * measure(model, days)["sigma"][0]
    )


def test_straight_effects_are_found_and_nothing_else(straight):
    summary = straight[2].summary
    assert summary.coefficients == pytest.approx({"road": 0.3, "wind": -0.2}, abs=0.03)
    assert [summary.details[key] for key in ("tamed", "curved", "traits")] == [[], [], []]


def test_a_skewed_covariate_is_tamed():
    region = Region(seed=1)
    score = region.static()
    readings, unseen = region.tables(np.exp(region.logs() + 0.3 * score), road=np.exp(1.5 * score))
    model = fit(readings, shift=0)
    assert model.summary.details["tamed"] == ["road"]
    assert log_rmse(model, unseen) < 0.85 * log_rmse(fit(readings, shift=0, **AS_THEY_ARE), unseen)


def test_a_curved_effect_is_found():
    region = Region()
    heat = region.field(range_km=20, range_days=1)
    readings, unseen = region.tables(np.exp(region.logs() + 0.15 * heat**2), heat=heat)
    model = fit(readings)
    assert model.summary.details["curved"] == ["heat"]
    cold, mild, hot = (measure(model, readings.with_columns(heat=at))["mu"].mean() for at in (-1.5, 0.0, 1.5))
    assert [cold - mild, hot - mild] == pytest.approx([0.15 * 1.5**2] * 2, rel=0.2)
    assert log_rmse(model, unseen) < 0.8 * log_rmse(fit(readings, **AS_THEY_ARE), unseen)


def with_site_offsets(*, slope_between, seed=0):
    """A daily covariate with a slope of 0.3 within a site, and a lasting offset at each."""
    region = Region(seed=seed)
    offset, daily = region.static(), region.field(range_km=300, range_days=2) + 0.2 * region.noise()
    return region.tables(np.exp(region.logs() + 0.3 * daily + slope_between * offset), wind=daily + offset)


def test_offsets_that_say_nothing_do_not_hurt_other_sites():
    readings, unseen = with_site_offsets(slope_between=0.0)
    model = fit(readings)
    assert model.summary.details["split"] == ["wind"]
    assert log_rmse(model, unseen) < 1.03 * log_rmse(fit(readings, covariates=[]), unseen)
    assert log_rmse(model, unseen) < 0.7 * log_rmse(fit(readings, **AS_THEY_ARE), unseen)


def test_a_slope_that_holds_between_sites_is_used_whole():
    """Now and then a local slope passes by chance and keeps the covariate split, which must cost nothing."""
    whole = 0
    for seed in range(4):
        readings, unseen = with_site_offsets(slope_between=0.3, seed=seed)
        model = fit(readings)
        whole += not model.summary.details["split"]
        (effect,) = model.summary.effects
        assert abs(effect.coefficient - 0.3) < 2.5 * effect.standard_error < 0.075
        assert log_rmse(model, unseen) < 1.02 * log_rmse(fit(readings, **AS_THEY_ARE), unseen)
    assert whole >= 3


@pytest.mark.parametrize("move_alike", [True, False])
def test_a_trait_is_found_only_where_like_sites_move_alike(move_alike):
    """Otherwise the sites move as much, but by a trait that the table lacks."""
    region = Region()
    altitude, hidden, idle = region.static(), region.static(), region.static()
    inversion = region.random.standard_normal(region.days)[region.day]
    logs = region.logs() + 0.25 * inversion * (altitude if move_alike else hidden)
    readings, unseen = region.tables(np.exp(logs), altitude=altitude, idle=idle)
    model = fit(readings)
    assert model.summary.details["traits"] == (["altitude"] if move_alike else [])
    ratio = log_rmse(model, unseen) / log_rmse(fit(readings, covariates=[]), unseen)
    assert ratio < (0.7 if move_alike else 1.02)
