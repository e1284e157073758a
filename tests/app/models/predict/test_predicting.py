"""The table that prediction returns: its rows, statuses, groups and parts."""

from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import lurk
from app.models.predict import answers, prediction
from benchmarks.measuring import quietly

DATES = {"start_date": "2020-01-25", "end_date": "2020-02-05"}


def limit_parts(monkeypatch, rows):
    for module in (answers, prediction):
        monkeypatch.setattr(module, "PART_ROWS", rows)
    monkeypatch.setattr(prediction, "_JOINED_ROWS", 7)


@pytest.fixture
def places(study):
    return study.test.unique("site_id", maintain_order=True).drop("time", "value", "truth")


def test_columns_are_those_of_a_lognormal(model, study):
    found = model.predict(study.test, level=0.8, threshold=20)
    law = stats.lognorm(found["sigma"].to_numpy(), scale=np.exp(found["mu"].to_numpy()))
    expected = {
        "mean": law.mean(),
        "median": law.median(),
        "sd": law.std(),
        "lower": law.ppf(0.1),
        "upper": law.ppf(0.9),
        "p_exceed": law.sf(20),
    }
    assert found.select(study.test.columns).equals(study.test)
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-9)
    noisy = model.predict(study.test, target="measurement")
    np.testing.assert_allclose(noisy["sigma"] ** 2 - found["sigma"] ** 2, model.summary.covariance.nugget)


def test_statuses(model, study):
    row = study.train.row(100, named=True)
    changes = [
        {},
        {"static_0": None},
        {"static_0": 40.0},
        {"time": date(2020, 3, 9)},
        {"x": 900.0},
        {"x": None},
        {"static_0": 1e200},
    ]
    found = model.predict([row | change for change in changes], warn=quietly)
    assert found["status"].to_list() == [
        "ok",
        "imputed",
        *["extrapolated"] * 3,
        "bad_coordinates",
        "out_of_range",
    ]
    assert found["mean"].is_null().to_list() == [False] * 5 + [True] * 2
    assert (found["sigma"][2:5] > 1.5 * found["sigma"][0]).all()
    filled = model.predict([row | {"static_0": model.summary.fill_values["static_0"]}])
    assert filled["mean"][0] == pytest.approx(found["mean"][1])


def test_only_kept_covariates_are_needed(model, study):
    assert (
        model.predict(study.test.select("x", "y", "time", *model.summary.needs)).height == study.test.height
    )
    with pytest.raises(lurk.InputError, match="static_0"):
        model.predict(study.test.drop("static_0"))


def test_categories_are_frozen_at_the_fit(study, fit):
    kind = pl.Series(
        "kind",
        np.random.default_rng(0).choice(["road", "park", "town"], study.train.height, p=[0.2, 0.3, 0.5]),
    )
    table = study.train.with_columns(kind).with_columns(
        pl.col("value") * pl.when(pl.col("kind") == "road").then(2).otherwise(1)
    )
    model = fit(table, always=["kind"])
    targets = study.test.head(1).join(
        pl.DataFrame({"kind": ["road", "park", "town", "sea", None]}), how="cross"
    )
    found = model.predict(targets, warn=quietly)
    assert found["mu"][0] - found["mu"][2] == pytest.approx(np.log(2), abs=0.06)
    assert model.predict(targets.head(1))["mu"][0] == found["mu"][0]
    shares = model.summary.fill_values["kind"]
    np.testing.assert_allclose(
        found["mu"][3:], sum(shares[level] * mu for level, mu in found.select("kind", "mu").head(3).rows())
    )
    assert found["status"][3:].is_in(["imputed", "extrapolated"]).all()


def test_the_callers_columns_survive_any_name(model, study):
    table = study.test.head(3).with_columns(mean=1, input_mean=2, status=pl.lit("=x"), __row__=4)
    found = model.predict(table)
    assert [
        found[name][0] for name in ("input_input_mean", "input_mean", "input_status", "input___row__")
    ] == [1, 2, "=x", 4]


def test_pandas_in_pandas_out(model, study):
    frame = pd.DataFrame(study.test.head(4).to_dict(as_series=False), index=[9, 3, 5, 1])
    found = model.predict(frame)
    assert found.index.tolist() == [9, 3, 5, 1]
    assert found["mean"].tolist() == model.predict(study.test.head(4))["mean"].to_list()


def test_a_range_of_dates_is_a_row_for_each_place_and_day(model, places):
    found = model.predict(places, **DATES)
    days = pl.DataFrame({"time": pl.date_range(date(2020, 1, 25), date(2020, 2, 5), eager=True)})
    assert_frame_equal(found, model.predict(places.join(days, how="cross", maintain_order="left_right")))
    assert model.predict(places, start_date="2020-01-25", end_date="2020-01-25").height == places.height


def test_group_means(model, places):
    rows = model.predict(places, **DATES)
    found = model.predict(places, average_by="site_id,month", **DATES)
    expected = rows.group_by("site_id", month=pl.col("time").dt.strftime("%Y-%m"), maintain_order=True).agg(
        pl.col("mean", "mu", "sigma").mean(), n_rows=pl.len()
    )
    assert_frame_equal(
        found.select(expected.columns).drop("sigma"), expected.drop("sigma"), check_dtypes=False
    )
    # What lasts at a site does not average out, as it would if days were independent.
    assert (
        (found["sigma"] < expected["sigma"])
        & (found["sigma"] > 1.5 * expected["sigma"] / expected["n_rows"].sqrt())
    ).all()


@pytest.mark.parametrize("transform", ["log", "sqrt", "none"])
def test_a_group_of_one_row_is_that_row(study, fit, transform):
    model, table = fit(study.train, transform=transform), study.test.head(5)
    keys = {"target": "measurement", "threshold": 15}
    rows, groups = model.predict(table, **keys), model.predict(table, average_by=["time"], **keys)
    assert_frame_equal(groups.drop("n_rows"), rows.select(groups.drop("n_rows").columns), rel_tol=1e-5)


def test_weights_count_as_repeats_and_a_bad_row_voids_its_group(model, study):
    table = study.test.filter(pl.col("time") == date(2020, 1, 9)).with_columns(people=pl.Series([1, 3, 0, 2]))
    weighted = model.predict(table, average_by=[], weight_by="people")
    repeated = model.predict(table[[0, 1, 1, 1, 3, 3]], average_by=[])
    assert_frame_equal(weighted.select("mean", "mu", "sigma"), repeated.select("mean", "mu", "sigma"))
    # The small nonlinear part of the variance rests on the group's average correlation, which repeats change.
    assert weighted["sd"][0] == pytest.approx(repeated["sd"][0], rel=0.01)
    broken = study.test.with_columns(study.test["x"].clone().scatter(0, None))
    found = model.predict(broken, average_by="site_id", warn=quietly)
    assert found["mean"].is_null().to_list() == [True, False, False, False]
    assert found["status"][0] == "bad_coordinates"


@pytest.mark.parametrize(
    "keys", [{}, {"average_by": "site_id"}, {"average_by": "time"}, {"average_by": "site_id,month"}]
)
@pytest.mark.parametrize("ranged", [True, False])
def test_parts_change_nothing_for_auto(model, study, places, monkeypatch, keys, ranged):
    table, keys = (
        (places, keys | DATES) if ranged else (study.test.sample(fraction=1, shuffle=True, seed=0), keys)
    )
    whole = model.predict(table, **keys)
    limit_parts(monkeypatch, 10)
    assert_frame_equal(model.predict(table, **keys), whole, rel_tol=1e-9)


def test_parts_depend_only_on_the_set_of_targets(published, study, monkeypatch):
    limit_parts(monkeypatch, 90)
    again = pl.concat([study.test, study.test.head(70)]).reverse()
    assert published.predict(again).reverse().head(study.test.height).equals(published.predict(study.test))


@pytest.mark.parametrize("which", ["model", "published"])
def test_no_jump_at_a_monitor_but_its_own_terms(request, study, which):
    model, row = request.getfixturevalue(which), study.train.row(200, named=True)
    found = model.predict([row, row, row | {"x": row["x"] + 0.0005}, row | {"x": row["x"] + 0.002}])
    assert found["mu"][0] == found["mu"][1] == found["mu"][2]
    own = sum(part.variance for part in model.summary.covariance.parts if part.range_km == 0)
    assert abs(found["mu"][3] - found["mu"][0]) < 3 * own**0.5 + 0.05


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({}, "need a time column"),
        (DATES | {"average_by": "tract"}, "'tract'"),
        ({"start_date": "2020-01-01"}, "end_date"),
    ],
)
def test_refusals(model, places, keys, cause):
    with pytest.raises(lurk.InputError, match=cause):
        model.predict(places, **keys)


def test_an_hourly_model_gives_no_daily_values(study, fit, places):
    hourly = study.train.with_columns(
        time=pl.datetime(2020, 1, 1) + pl.duration(hours=pl.col("time").dt.ordinal_day())
    )
    with pytest.raises(lurk.InputError, match="aggregate"):
        fit(hourly, preset="lur").predict(places, **DATES)
