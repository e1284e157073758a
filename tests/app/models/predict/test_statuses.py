"""A status says when a number cannot be taken as it is, and `status_reason` says why."""

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest

import lurk
from app.models.extent import Extent
from app.models.predict.answers import Answers
from app.models.spec import Reporting
from app.tables import date_to_days
from benchmarks.measuring import quietly
from engine.full_weight import differs
from engine.neighbors.monitors import Monitors
from engine.places import at_time_zero

SMOKY, START = date(2024, 1, 10), date(2024, 1, 1)
AT_SMOKE = (pl.col("site_id") == "M7") & (pl.col("time") == SMOKY)
KEYS = {"options": {"coordinate_unit": "km"}, "warn": quietly}
LISTS = {"quantiles": [0.025, 0.25, 0.5, 0.75, 0.975], "thresholds": [5, 35, 500], "warn": quietly}


@pytest.fixture(scope="module")
def readings():
    """Thirty monitors on a lattice, 10 km apart. One of them reads 200 on one day."""
    random, days = np.random.default_rng(0), 24
    day, site = np.divmod(np.arange(30 * days), 30)
    place = 10.0 * np.array(np.divmod(np.arange(30), 6))
    covariance = 0.04 * np.exp(-np.linalg.norm(place[:, None] - place[:, :, None], axis=0) / 30)
    field = random.multivariate_normal(np.zeros(30), covariance, days).ravel()
    wind = random.uniform(0, 1, len(day))
    table = pl.DataFrame(
        {
            "site_id": [f"M{k}" for k in site],
            "x": place[0, site],
            "y": place[1, site],
            "time": np.datetime64(START) + day,
            "wind": wind,
            "value": np.exp(2.4 + field - 0.3 * wind + random.normal(0, 0.03, len(day))),
        }
    )
    return table.with_columns(value=pl.when(AT_SMOKE).then(200.0).otherwise("value"))


@pytest.fixture(scope="module")
def smoky(readings):
    return lurk.fit(readings, always=["wind"], **KEYS)


@pytest.fixture(scope="module")
def plain(readings):
    return lurk.fit(readings.filter(~AT_SMOKE), preset="lurk", always=["wind"], **KEYS)


def targets(*rows):
    return pl.DataFrame(rows, ["x", "y", "time", "wind"], orient="row")


def test_each_cause_is_named(plain):
    late, heard = date(2025, 1, 1), []
    rows = targets(
        (5.0, 5.0, START, 0.5),
        (5.0, 5.0, late, 0.5),
        (200.0, 5.0, START, 0.5),
        (5.0, 5.0, START, 9.0),
        (5.0, 5.0, START, None),
        (200.0, 5.0, late, 9.0),
        (5.0, 5.0, START, 1e20),
        (None, 5.0, START, 0.5),
    )
    found = plain.predict(rows, warn=heard.extend)
    assert found.select("status", "status_reason").rows() == [
        ("ok", None),
        ("extrapolated", "dates"),
        ("extrapolated", "area"),
        ("extrapolated", "wind"),
        ("imputed", "wind"),
        ("extrapolated", "dates; area; wind"),
        ("out_of_range", "wind"),
        (found["status"][-1], found["status"][-1]),
    ]
    assert sum("'wind' is far outside" in one for one in heard) == 1
    groups = plain.predict(rows[:4].with_columns(g=pl.Series([0, 1, 1, 2])), average_by="g", warn=quietly)
    assert groups["status_reason"].to_list() == [None, "dates; area", "wind"]


def test_python_warns_of_a_covariate_in_predictions_and_exposures(plain, recwarn):
    plain.predict(targets((5.0, 5.0, START, 0.5), (5.0, 5.0, START, None)))
    assert not [one for one in recwarn if "far outside" in str(one.message)]
    with pytest.warns(UserWarning, match="'wind' is far outside"):
        plain.predict(targets((5.0, 5.0, START, 50.0)))
    home = [{"id": 1, "x": 5, "y": 5, "start_date": "2024-01-01", "end_date": "2024-01-05", "wind": 50}]
    with pytest.warns(UserWarning, match="'wind' is far outside"):
        found = plain.exposure(home)
    assert found.select("status_reason", "days_extrapolated").row(0) == ("wind", 5)


def test_the_area_is_what_lies_near_monitors():
    town = np.random.default_rng(0).uniform(0, 30, (10, 2))

    def outside(sites, *places):
        return Extent(Monitors(at_time_zero(sites))).off_area(at_time_zero(np.array(places, float))).tolist()

    assert outside(np.vstack([town, town + 400]), (15, 15), (215, 215), (415, 415)) == [False, True, False]
    with_stray = np.vstack([town, [5000, 15]])
    assert outside(with_stray, (15, 15), (60, 15), (2500, 15), (5000, 15)) == [False, True, True, False]


def test_erased_smoke_is_flagged_and_covered(smoky, readings):
    assert any("'screen'" in one and "'M7'" in one for one in smoky.summary.warnings)
    found = smoky.predict(readings.filter(AT_SMOKE), target="measurement", **LISTS).row(0, named=True)
    assert (found["status"], found["status_reason"]) == ("suspect", "reading at M7")
    assert found["lower"] < found["median"] < found["mean"] < 30
    assert 200 < found["upper"] < 300
    assert (found["q_0.025"], found["q_0.5"], found["q_0.975"]) == pytest.approx(
        (found["lower"], found["median"], found["upper"])
    )
    assert (found["p_exceed_35"], found["p_exceed_500"]) == pytest.approx((0.5, 0), abs=1e-4)


def test_only_rows_that_would_change_are_suspect_and_none_is_missed(smoky):
    model, random = smoky._model, np.random.default_rng(1)
    x, y = random.uniform(0, 45, (2, 4000))
    core = pl.DataFrame({"x": x, "y": y, "time": date_to_days(START) + random.integers(0, 24, 4000) * 1.0})
    answers = Answers(model, core, pl.DataFrame({"wind": np.full(4000, 0.5)}), Reporting())
    full = model.full_weight.posterior.at(answers.points, answers.design, "pointwise")
    changed = differs(answers.law, replace(answers.law, mu=full.mean, sigma=np.sqrt(full.variance)))
    table = answers.for_rows()
    assert 10 < changed.sum() < 200
    np.testing.assert_array_equal(table["status"] == "suspect", changed & ~answers.having("extrapolated"))
    np.testing.assert_array_equal(table["mean"], answers.law.mean)
    np.testing.assert_array_equal(table["upper"].filter(~changed), answers.law.quantile(0.975)[~changed])


def test_a_suspect_row_is_the_same_alone_and_as_a_group(smoky):
    rows = targets(
        *((x, 10.0, day, 0.5) for x in (10.0, 13.0, 39.0) for day in (SMOKY, START))
    ).with_row_index()
    together = smoky.predict(rows, **LISTS)
    assert together["status"][:4].to_list() == ["suspect", "ok"] * 2
    assert pl.concat(smoky.predict(rows[k], **LISTS) for k in range(rows.height)).equals(together)
    groups = smoky.predict(rows, average_by="index", **LISTS)
    assert groups["status_reason"].equals(together["status_reason"])
    numbers = pl.col("lower", "upper", "^q_.*$", "^p_exceed.*$")
    np.testing.assert_allclose(groups.select(numbers), together.select(numbers), rtol=1e-4, atol=1e-5)


def test_an_exposure_is_suspect_only_if_its_own_mean_would_change(smoky, readings):
    span = {"start_date": "2024-01-01", "end_date": "2024-01-24", "wind": 0.5}
    homes = [{"id": k, "x": x, "y": 10, **span} for k, x in enumerate((10, 19.3, 39))]
    found = smoky.exposure(homes, thresholds=[35], warn=quietly)
    assert found["status_reason"].to_list() == ["reading at M7", None, None]
    assert found["days_suspect"].to_list() == [1, 1, 0]
    assert found["days_above_35"][0] == pytest.approx(0.5, abs=0.01)
    measured = readings.filter(pl.col("site_id") == "M7")["value"].mean()
    assert found["mean"][0] < 0.7 * measured
    assert found["upper"][0] == pytest.approx(measured, rel=0.2)


def test_bounds_below_zero_get_a_warning_whose_advice_works(readings):
    table, point = readings.filter(~AT_SMOKE), targets((5.0, 5.0, date(2024, 3, 1), 0.5))
    table = table.filter(pl.col("time") < SMOKY).with_columns((pl.col("value") - 9).clip(0.1))

    def outcome(table, transform):
        heard = []
        model = lurk.fit(table, preset="lurk", transform=transform, **KEYS)
        lower = model.predict(point, warn=heard.extend)["lower"][0]
        return lower < 0, any("below zero" in one for one in heard)

    assert outcome(table, "none") == (True, True)
    assert outcome(table.with_columns(pl.col("value") - 1), "none") == (True, False)
    assert {outcome(table, transform) for transform in ("log", "sqrt", "auto")} == {(False, False)}
