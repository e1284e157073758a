from datetime import date

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import lurk
from benchmarks import service_data as simulated
from benchmarks.measuring import quietly
from lurk.cli import cli

NINTH = date(2024, 1, 9)


def numbers(model, targets):
    return model.predict(targets, method="pointwise", warn=quietly).select("mu", "sigma").to_numpy()


@pytest.fixture(scope="module")
def parts(panel):
    """The newer part has later days, and a monitor that the older lacks."""
    older = (pl.col("time") < NINTH) & (pl.col("x") != panel["x"][0])
    return panel.filter(older), panel.filter(~older)


@pytest.fixture(scope="module")
def targets(panel):
    return pl.concat([panel.gather_every(17), panel.gather_every(13).with_columns(pl.col("x") + 3)])


@pytest.mark.parametrize("preset", ["auto", "exact", "lurk", "lurk-local", "mobile"])
def test_an_update_is_dense_kriging_of_all_the_rows_with_the_same_parameters(
    preset, fit_mobile, panel, parts, targets, by_formula
):
    plain = {"penalty": "ridge", "shift": 0} if preset == "auto" else {}
    old = fit_mobile(parts[0], preset, neighbors=150, screen=False, **plain)
    new = old.update(parts[1], warn=quietly)
    summary = old.summary
    assert (new.summary.covariance, new.coefficients) == (summary.covariance, old.coefficients)
    assert (new.summary.n_observations, new.summary.n_sites, new.summary.end) == (144, 12, date(2024, 1, 12))
    assert preset != "auto" or "site_field" in summary.variance_shares

    def trend(rows):
        return summary.intercept + summary.coefficients["wind"] * rows["wind"].to_numpy()

    cross = by_formula(summary, targets, panel)
    noisy = by_formula(summary, panel, panel) + summary.covariance.nugget * np.eye(panel.height)
    weights = np.linalg.solve(noisy, cross.T).T
    mean = trend(targets) + weights @ (np.log(panel["value"].to_numpy()) - trend(panel))
    inner = old._model
    designs = [inner.encoding.design(rows, np.zeros(rows.height)).matrix for rows in (targets, panel)]
    loads = designs[0] - weights @ designs[1]
    variance = np.diag(by_formula(summary, targets, targets) - weights @ cross.T)
    variance = variance + np.diag(loads @ inner.posterior.trend.covariance @ loads.T)
    assert_allclose(numbers(new, targets), np.column_stack([mean, np.sqrt(variance)]), atol=1e-6)


@pytest.mark.parametrize("preset", ["auto", "lurk", "lur", "mobile", "variogram"])
def test_it_makes_no_difference_how_the_rows_arrive(preset, fit_mobile, panel, parts, targets, tmp_path):
    twins = parts[0].head(20).with_columns(pl.col("value") * 1.1, pl.col("wind") + 0.2)
    older = pl.concat([parts[0], twins])
    old = fit_mobile(older, preset)
    whole = old.update(pl.concat([parts[1], older]).reverse(), warn=quietly)
    wrong = parts[1].with_columns(pl.col("value") * 3)
    old.update(wrong, warn=quietly).save(tmp_path / "model")
    stepwise = (
        lurk.load(tmp_path / "model").update(parts[1], warn=quietly).update(parts[1].tail(9), warn=quietly)
    )
    for other in (stepwise, old.update(wrong, parts[1], warn=quietly)):
        assert_allclose(numbers(other, targets), numbers(whole, targets), atol=1e-9)
        assert other.summary.n_observations == panel.height + 20
        assert other.summary.details["update"]["fitted_to"]["n_observations"] == older.height
        assert sum("This is an update" in note for note in other.summary.notes) == 1
    assert_allclose(numbers(old.update(older, warn=quietly), targets), numbers(old, targets), atol=2e-3)


def test_new_rows_in_other_units_are_converted(fit_mobile, parts, targets):
    old = fit_mobile(parts[0], "lurk", unit="ppb")
    other = parts[1].with_columns(pl.col("x", "y") * 1000, pl.col("value") / 1000, unit=pl.lit("ppm"))
    converted = old.update(other, options={"coordinate_unit": "m"}, warn=quietly)
    assert converted.summary.n_sites == 12
    assert_allclose(
        numbers(converted, targets), numbers(old.update(parts[1], warn=quietly), targets), atol=1e-7
    )


@pytest.mark.parametrize("preset", ["auto", "lurk", "mobile"])
def test_a_warm_refit_on_a_window_agrees_with_a_fit_to_that_window(preset):
    readings, points = simulated.readings(20, 40), simulated.points(40, n_days=40)
    recent = pl.col("time") >= simulated.day(15)
    old = lurk.fit(readings.filter(pl.col("time") < simulated.day(30)), preset=preset, warn=quietly)
    warm = old.update(readings, refit=True, window_days=25, warn=quietly)
    cold = lurk.fit(readings.filter(recent), preset=preset, warn=quietly)
    assert (warm.summary.start, warm.summary.n_observations) == (simulated.day(15), 500)
    assert warm.summary.covariance != old.summary.covariance
    found, wanted = (numbers(model, points.filter(recent)) for model in (warm, cold))
    assert np.sqrt(np.mean(((found - wanted) / wanted[:, 1:]) ** 2, axis=0)).max() < 0.15
    assert warm.summary.log_likelihood > cold.summary.log_likelihood - 3
    # A search from elsewhere stops elsewhere within its tolerance. One that began cold would repeat `cold`.
    assert np.abs((found - wanted) / wanted[:, 1:]).max() > 1e-7


def test_a_window_also_drops_the_models_own_older_readings(fit_mobile, parts):
    new = fit_mobile(parts[0], "lurk").update(parts[1], window_days=6, warn=quietly)
    assert (new.summary.start, new.summary.n_observations) == (date(2024, 1, 7), 72)


def test_suspects_keep_their_low_weight_and_a_new_wild_reading_gets_one():
    readings = simulated.readings(40, 30)
    off, last = pl.col("site_id") == "007", pl.col("time") == simulated.day(29)
    readings = readings.with_columns(value=pl.col("value") * pl.when(off).then(60).otherwise(1))
    old = lurk.fit(readings.filter(~last), warn=quietly)
    wild = pl.when(pl.col("site_id") == "011").then(500).otherwise(1)
    new = old.update(readings.filter(last).with_columns(pl.col("value") * wild), warn=quietly)
    assert [one.site_id for one in new.summary.suspect_monitors] == ["007"]
    assert "011" in [one.site_id for one in new.summary.suspect_readings]
    there = simulated.readings(40, 30).filter(last, pl.col("site_id").is_in(["007", "011"]))
    assert_allclose(numbers(new, there)[:, 0], np.log(there["value"]), atol=0.5)


def test_a_growing_block_of_a_vehicle_counts_once(fit_mobile, driven):
    blocks, cut = {"block_seconds": 600}, driven["time"].unique().sort()[-8]
    old = fit_mobile(driven.filter(pl.col("time") < cut), mobile=blocks)
    new = old.update(driven, warn=quietly)
    assert new.summary.n_observations == old.summary.n_observations == driven.height // 10
    assert new.summary.details["update"]["n_carried"] == 0


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        (lambda rows: rows.drop("wind"), {}, "wind"),
        (lambda rows: rows.drop("time"), {}, "no times"),
        (lambda rows: rows.with_columns(wind=pl.lit("calm")), {}, "holds text"),
        (lambda rows: rows.with_columns(pl.col("wind") * 1e12), {}, "absurdly far"),
        (lambda rows: rows, {"refit": True}, "Give the earlier ones too"),
        (lambda rows: rows.head(2), {"window_days": 1}, "older than the window"),
        (lambda rows: rows, {"window": 3}, "window"),
    ],
)
def test_what_cannot_update_a_model_is_refused(change, keys, message, fit_mobile, parts):
    with pytest.raises(lurk.InputError, match=message):
        fit_mobile(parts[0], "lur").update(change(parts[1]), warn=quietly, **keys)


def test_the_command_updates_a_file_in_place(fit_mobile, parts, targets, tmp_path):
    model, table = tmp_path / "model.lurk", tmp_path / "new.csv"
    old = fit_mobile(parts[0], "lurk")
    old.save(model)
    parts[1].write_csv(table)
    command = ["update", model, table, "--out", model]
    done = CliRunner().invoke(cli, list(map(str, command)))
    assert "144 readings" in done.stdout
    assert_allclose(numbers(lurk.load(model), targets), numbers(old.update(parts[1], warn=quietly), targets))
