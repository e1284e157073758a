"""Fits through the public interface: known parameters, awkward tables, and the same answer in any order."""

import numpy as np
import polars as pl
import pytest

import lurk
from benchmarks.measuring import quietly, rmse
from benchmarks.simulated import OPTIONS, lasting_study, paper_study

PRESETS = ["auto", "lurk", "lur", "local-kriging", "lurk-local", "exact"]


def mu(model, table, **keys):
    return model.predict(table, warn=quietly, **keys)["mu"].to_numpy()


@pytest.fixture(scope="module")
def paper():
    return paper_study(1, 3000, 60, 36, 1000)


@pytest.mark.parametrize("penalty", ["scad", "mcp", "lasso", "elastic_net", "ridge", "none"])
def test_the_published_model_finds_its_own_parameters(paper, fit, penalty):
    model = fit(paper.train, preset="lurk", transform="none", penalty=penalty)
    covariance = model.summary.covariance
    (part,) = covariance.parts
    assert len(set(paper.true_covariates) & set(model.coefficients)) >= 6
    assert covariance.nugget == pytest.approx(0.25, rel=0.15)
    # Only the ratio of variance to range can be estimated well in a bounded region.
    assert part.variance / part.range_km == pytest.approx(0.75 / 1000, rel=0.4)
    assert part.variance / part.range_days == pytest.approx(0.75 / 30, rel=0.4)
    assert model.summary.converged


def test_the_one_se_rule_is_sparser(paper, fit):
    least, one_se = (
        fit(paper.train, preset="lurk", transform="none", lambda_rule=rule).summary
        for rule in ("min", "one_se")
    )
    assert one_se.penalty_strength > 1.1 * least.penalty_strength
    assert 0 < len(one_se.coefficients) < len(least.coefficients) < 36


def test_vecchia_is_close_to_exact_and_ahead_of_the_baselines(fit):
    study = paper_study(2, 900, 30, 32, 1500)
    models = {preset: fit(study.train, preset=preset, transform="none") for preset in PRESETS}
    errors = {
        preset: rmse(mu(model, study.test), study.test["value"].to_numpy())
        for preset, model in models.items()
    }
    assert errors["lurk"] == pytest.approx(errors["exact"], rel=0.03)
    assert errors["lurk"] < min(errors["lur"], errors["local-kriging"], errors["lurk-local"])
    assert models["local-kriging"].coefficients == {}


def test_auto_recovers_the_parts_and_the_effects(fit):
    summary = fit(lasting_study(3, sites=60, days=150).train).summary
    parts = {part.name: part for part in summary.covariance.parts}
    assert set(parts) == {"wide", "middle", "site_alone", "site_field", "site_nugget"}
    # An exponential's variance and range err together, and it is their ratio that the readings pin down.
    assert parts["middle"].variance / parts["middle"].range_km == pytest.approx(0.05 / 40, rel=0.12)
    assert parts["middle"].range_km == pytest.approx(40, rel=0.3)
    assert parts["site_alone"].variance == pytest.approx(0.03, rel=0.4)
    assert summary.covariance.nugget == pytest.approx(0.12**2, rel=0.15)
    effects = {effect.name: effect for effect in summary.effects}
    for name, truth in (("static_0", 0.2), ("weather_0", -0.15)):
        assert abs(effects[name].coefficient - truth) < 3 * effects[name].standard_error
    assert effects["static_0"].standard_error > 3 * effects["weather_0"].standard_error
    assert sum(summary.variance_shares.values()) == pytest.approx(1)
    assert not summary.suspect_readings + summary.suspect_monitors


def test_reported_effects_are_those_of_least_squares(study, fit):
    table = study.train.with_columns(
        static_1=pl.col("static_1") * 1e-9, static_2=pl.col("static_2") + pl.col("static_0") + 1e3
    )
    summary = fit(table, preset="lur", penalty="none").summary
    design = np.column_stack([np.ones(table.height), table.select(study.covariates).to_numpy()])
    scales = np.abs(design).max(axis=0)
    beta, squares, *_ = np.linalg.lstsq(design / scales, np.log(table["value"].to_numpy()))
    np.testing.assert_allclose([summary.intercept, *summary.coefficients.values()], beta / scales, rtol=1e-6)
    errors = (
        np.linalg.norm(np.linalg.pinv(design / scales), axis=1)
        * np.sqrt(squares / (table.height - 9))
        / scales
    )
    np.testing.assert_allclose([effect.standard_error for effect in summary.effects], errors[1:], rtol=1e-6)
    np.testing.assert_allclose(
        [effect.vif for effect in summary.effects],
        np.diag(np.linalg.inv(np.corrcoef(design[:, 1:].T))),
        rtol=1e-6,
    )
    assert summary.effects[0].percent_per_sd == pytest.approx(
        100 * np.expm1(beta[1] / scales[1] * design[:, 1].std())
    )


@pytest.mark.parametrize("preset", ["auto", "lurk"])
def test_row_order_and_units_do_not_matter(study, fit, preset):
    plain = fit(study.train, preset=preset).predict(study.test)
    shuffled = fit(study.train.sample(fraction=1, shuffle=True, seed=1), preset=preset).predict(study.test)
    assert shuffled.equals(plain)
    meters = pl.col("x", "y") * 1000
    model = fit(study.train.with_columns(meters), preset=preset, options=OPTIONS | {"coordinate_unit": "m"})
    assert np.abs((mu(model, study.test.with_columns(meters)) - plain["mu"]) / plain["sigma"]).max() < 0.01


def test_scad_under_auto_is_sparse(paper, fit):
    model = fit(paper.train, transform="none", penalty="scad")
    assert len(model.coefficients) < 20
    assert len(set(paper.true_covariates) & set(model.coefficients)) >= 7


@pytest.mark.parametrize(
    ("name", "back"),
    [("log", lambda y: y.exp()), ("sqrt", lambda y: (y - 1) ** 2), ("none", lambda y: y - 1)],
)
def test_the_transform_is_chosen_by_likelihood(fit, name, back):
    table = lasting_study(4, sites=25, days=60).train.with_columns(value=back(pl.col("value").log()))
    assert fit(table, transform="auto").summary.transform == name


def test_calendar_terms(study, fit):
    table = study.train.with_columns(
        pl.col("value") * pl.when(pl.col("time").dt.weekday() == 7).then(0.4).otherwise(1)
    )
    summary = fit(table, calendar=["weekday", "season"]).summary
    assert summary.coefficients["weekday=Sunday"] == pytest.approx(np.log(0.4), abs=0.25)
    assert "season" in summary.dropped
    assert "weekday" not in summary.needs


def test_tiny_zero_and_negative_readings_take_one_floor(study, fit):
    value = study.train["value"].clone().scatter([3, 50, 90], [0.0, -0.3, 1e-27])
    summary = fit(study.train.with_columns(value), preset="lurk").summary
    assert summary.floor == pytest.approx(0.02 * value.median())
    assert (summary.n_floored, summary.n_observations) == (3, study.train.height)


def test_replicates_and_repeats_leave_the_nugget_alone(study, fit, model):
    random = np.random.default_rng(0)
    twins = study.train.head(60).with_columns(
        pl.col("value") * np.exp(random.normal(0, 0.17, 60)), pl.col("x") + 1e-5
    )
    again = fit(
        pl.concat([study.train, twins, *[study.train.head(1)] * 100]), always=["static_0", "weather_0"]
    )
    assert again.summary.n_sites == 20
    assert again.summary.covariance.nugget == pytest.approx(model.summary.covariance.nugget, rel=0.4)


@pytest.mark.parametrize("preset", ["auto", "lurk"])
def test_useless_covariates_are_dropped_by_name(study, fit, preset):
    random = np.random.default_rng(0)
    table = study.train.filter(pl.col("time").dt.ordinal_day() < 4)
    table = table.with_columns(
        *(pl.Series(f"noise_{k}", random.normal(size=table.height)) for k in range(80)),
        flat=1.5,
        twin=pl.col("static_0"),
        index=pl.col("value") * 4.2,
    )
    model = fit(table, preset=preset)
    assert {"flat", "twin", "index"} <= set(model.summary.dropped)
    assert all(
        any(f"'{name}'" in warning for warning in model.summary.warnings)
        for name in ("flat", "twin", "index")
    )
    assert np.isfinite(mu(model, table)).all()


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("shape", ["one day", "no time", "scattered", "white noise", "two sites"])
def test_thin_data_fit_with_a_diagnosis(study, fit, preset, shape):
    random, train = np.random.default_rng(0), study.train.filter(pl.col("time").dt.ordinal_day() < 15)
    first = train.filter(pl.col("time") == pl.col("time").min())
    table, said = {
        "one day": (first, "one time"),
        "no time": (first.drop("time"), None),
        "scattered": (
            train.drop("site_id").with_columns(pl.col("x") + random.normal(0, 3, train.height)),
            None,
        ),
        "white noise": (train.with_columns(value=random.lognormal(size=train.height)), None),
        "two sites": (train.filter(pl.col("site_id") < 2), "only 2 monitors"),
    }[shape]
    model = fit(table, preset=preset)
    found = model.predict(study.test.head(20), warn=quietly)
    assert (found["sigma"] > 0).all()
    assert ((found["lower"] < found["upper"]) & found["upper"].is_finite()).all()
    assert said is None or said in " ".join(model.summary.warnings)


@pytest.mark.parametrize("preset", ["auto", "lurk"])
def test_white_noise_is_named(study, fit, preset):
    table = study.train.with_columns(value=np.random.default_rng(1).lognormal(size=study.train.height))
    assert "white noise" in " ".join(fit(table, preset=preset).summary.warnings)


@pytest.mark.parametrize(
    ("change", "keys", "cause"),
    [
        (lambda table: table.with_columns(value=7.0), {}, "constant"),
        (lambda table: table.filter(pl.col("site_id") == 0), {}, "one site"),
        (lambda table: table.head(5), {}, "at least 10"),
        (lambda table: table.with_columns(-pl.col("value")), {}, "transform 'none'"),
        (lambda table: table, {"exclude": ["statc_0"]}, "Did you mean 'static_0'"),
        (lambda table: table, {"neighbours": 5}, "unknown key 'neighbours'"),
        (lambda table: table.drop("time"), {"calendar": ["weekday"]}, "time column"),
    ],
)
def test_refusals_name_the_cause(study, fit, change, keys, cause):
    with pytest.raises(lurk.InputError, match=cause):
        fit(change(study.train), **keys)
