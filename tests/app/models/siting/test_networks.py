import json
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

import lurk
from lurk.cli import cli

RANDOM = np.random.default_rng(0)
AREA, CANDIDATES = (
    pl.DataFrame(RANDOM.uniform(0, 50, (n, 2)), schema=["x", "y"], orient="row") for n in (40, 9)
)


@pytest.fixture(scope="module")
def mobile(fit_mobile, driven):
    return fit_mobile(driven)


@pytest.fixture(scope="module")
def expected_error(by_formula):
    def error(summary, readings, targets):
        cross = by_formula(summary, targets, readings)
        noisy = by_formula(summary, readings, readings) + summary.covariance.nugget * np.eye(readings.height)
        return np.diag(by_formula(summary, targets, targets) - cross @ np.linalg.solve(noisy, cross.T)).mean()

    return error


@pytest.mark.parametrize("preset", ["auto", "lurk", "mobile"])
def test_each_next_site_is_the_best_by_brute_force(preset, fit_mobile, panel, expected_error):
    model, days = fit_mobile(panel, preset), panel.select("time").unique().sort("time").tail(3)
    report = model.design(area=AREA, candidates=CANDIDATES, next_sites=4, steps=3)

    def error(sites):
        return expected_error(
            model.summary, sites.join(days, how="cross"), AREA.with_columns(time=days["time"][1])
        )

    sites, left = panel.select("x", "y").unique(), list(range(9))
    assert (report.networks[1].count, report.networks[1].mspe) == (12, pytest.approx(error(sites)))
    for found in report.next_sites:
        least, best = min((error(pl.concat([sites, CANDIDATES[row]])), row) for row in left)
        assert (found.row, (found.x, found.y), found.mspe) == (
            best + 1,
            CANDIDATES.row(best),
            pytest.approx(least),
        )
        sites = pl.concat([sites, CANDIDATES[best]])
        left.remove(best)


def test_under_mesa_a_design_starts_from_the_models_own_variances(fit_mobile, panel):
    model = fit_mobile(panel, "mesa", mesa={"basis_functions": 0})
    none, existing = model.design(area=AREA, steps=3).networks
    assert none.mspe == pytest.approx(sum(part.variance for part in model.summary.covariance.parts))
    assert 0 < existing.mspe < none.mspe


def test_a_given_fleet_forecasts_with_the_nugget_added_once(mobile, driven, expected_error):
    routes, area = driven.filter(pl.col("time") < driven["time"][20]), AREA / 8
    report = mobile.design(
        area=area, routes=routes, steps=20, step_minutes=1, ahead_minutes=30, target="measurement"
    )
    later = area.with_columns(time=routes["time"].max() + timedelta(minutes=30))
    wanted = expected_error(mobile.summary, routes, later) + mobile.summary.covariance.nugget
    assert [(one.network, one.count) for one in report.networks] == [("none", 0), ("given", 2)]
    assert report.networks[1].mspe == pytest.approx(wanted, rel=1e-6)


def test_more_monitors_lower_the_error_and_vehicles_more_than_fixed_sites(mobile, driven):
    report = mobile.design(routes=driven, fleets=[1, 4], fixed=[1, 4], repeats=12)
    none, one_site, four_sites, one_car, four_cars = report.networks
    assert none.mspe > one_site.mspe > four_sites.mspe > four_cars.mspe
    assert one_site.mspe > one_car.mspe > four_cars.mspe
    assert one_car.lower < one_car.mspe < one_car.upper


def test_under_stx_a_site_with_other_covariates_tells_less(fit_mobile, driven):
    model, area = fit_mobile(driven, mobile={"model": "STx"}), (AREA / 8).with_columns(traffic=1.0)
    alike, unlike = (
        model.design(area=area, sites=area.head(3).with_columns(traffic=traffic)).networks[1].mspe
        for traffic in (1.0, -2.0)
    )
    assert alike < unlike
    assert len(model.design(next_sites=1, steps=3).next_sites) == 1


def test_the_default_area_spans_the_date_line(panel):
    table = panel.select(
        "time", "value", lon=(179.8 + pl.col("x") / 100 + 180) % 360 - 180, lat=pl.col("y") / 100
    )
    report = lurk.fit(table, preset="lurk", warn=lambda _: None).design(next_sites=3)
    assert report.n_places == 1000
    assert all(abs(site.x) > 179.6 for site in report.next_sites)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"fleets": [2]}, "drawn from 'routes'"),
        ({"fixed": [500]}, "Lower 'steps'"),
        ({"sites": [{"x": 1, "y": 2}, {"x": None, "y": 2}]}, "Row 2 of 'sites'"),
        ({"routes": AREA}, "need a time column"),
        ({"candidates": CANDIDATES, "next_sites": 10}, "only 9 candidates"),
    ],
)
def test_a_design_that_cannot_be_made_is_refused(keys, message, mobile):
    with pytest.raises(lurk.InputError, match=message):
        mobile.design(**keys)


def test_the_command_gives_the_same_report(mobile, tmp_path):
    mobile.save(tmp_path / "model")
    command = ["design", tmp_path / "model"]
    flags = ["--fixed", "1,2", "--repeats", "2", "--steps", "4", "--next-sites", "1", "--json"]
    done = CliRunner().invoke(cli, list(map(str, [*command, *flags])))
    assert (
        json.loads(done.stdout) == mobile.design(fixed=[1, 2], repeats=2, steps=4, next_sites=1).model_dump()
    )
