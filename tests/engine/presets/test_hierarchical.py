"""Interactions, as the presets select them under the hierarchical lasso."""

import numpy as np
import polars as pl
import pytest

import lurk
from app.errors import InputError


@pytest.fixture(scope="module")
def planted(study):
    random, table = np.random.default_rng(0), study.everything.sort("time").head(42 * 14)
    wind, heat, idle, other = random.standard_normal((4, table.height))
    sky = random.choice(["clear", "cloud", "rain"], table.height)
    value = 0.5 * wind + 0.4 * heat + 0.8 * wind * heat + 0.9 * (sky == "rain") * (1 + wind)
    columns = {"wind": 5 + 2 * wind, "heat": 280 + heat, "idle": idle, "other": other, "sky": sky}
    level = table["value"] - 0.4 * table["traffic"]
    return table.select(
        "x", "y", "time", value=level + value, **{k: pl.Series(v) for k, v in columns.items()}
    )


@pytest.mark.parametrize("preset", ["variogram", "lurk", "auto"])
def test_planted_interactions_are_found_with_their_main_effects(fit, planted, preset, tmp_path):
    held = pl.col("x") < 15
    keys = {"penalty": "hierarchical", "lambda_rule": "one_se", "neighbors": 10}
    model = fit(preset, planted.filter(~held), **keys, variogram={"families": "metric"})
    found = model.coefficients
    assert found["wind * heat"] == pytest.approx(0.4, abs=0.12)
    assert any(name.startswith("wind * sky=") for name in found)
    assert "idle * other" not in found
    assert all(factor in found for name in found for factor in name.split(" * "))
    model.save(tmp_path / "model")
    predicted = lurk.load(tmp_path / "model").predict(planted.filter(held))
    assert predicted.equals(model.predict(planted.filter(held)))
    assert (predicted["mu"] - predicted["value"]).std() < 0.5 * predicted["value"].std()


def test_a_blank_factor_is_filled_and_flagged(fit, planted):
    model = fit("lur", planted, penalty="hierarchical")
    row = planted[100:101]
    blank, filled = (
        model.predict(row.with_columns(heat=pl.lit(heat, pl.Float64)))
        for heat in (None, planted["heat"].median())
    )
    assert blank["status"][0] == "imputed"
    assert blank["mu"][0] == pytest.approx(filled["mu"][0])


def test_too_many_interactions_are_refused(fit, planted):
    noise = np.random.default_rng(0).standard_normal((70, planted.height))
    wide = planted.with_columns(pl.Series(f"c{k}", column) for k, column in enumerate(noise))
    with pytest.raises(InputError, match="interactions make"):
        fit("variogram", wide, penalty="hierarchical")
