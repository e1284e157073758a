from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from app.models.demo import DEMO_EFFECTS, DEMO_QUERY, demo_points, demo_readings
from app.models.file.archive import dump_model, load_model
from app.models.predict.prediction import predict
from app.models.spec import PredictOptions
from app.tables import read_targets


def test_the_fit_finds_the_simulated_effects_among_the_layers(model):
    effects = {effect.name: effect for effect in model.summary.effects}
    for name, truth in DEMO_EFFECTS.items():
        assert effects[name].coefficient == pytest.approx(truth, rel=0.2)
        assert abs(effects[name].coefficient - truth) < 3.5 * effects[name].standard_error
    assert all(abs(effects[name].percent_per_sd) < 2 for name in effects.keys() - DEMO_EFFECTS.keys())


def test_the_model_computes_only_what_it_kept_and_needs_nothing_else(model):
    assert set(model.recipe.names) == set(model.summary.coefficients)
    assert len(model.recipe.names) < model.summary.n_candidates
    assert model.covariates == []


def test_its_file_carries_the_layers(model):
    targets = read_targets(demo_points(), model.layout)
    before, after = (
        predict(one, targets, PredictOptions()) for one in (model, load_model(dump_model(model)))
    )
    assert_frame_equal(before, after, check_exact=True)
    assert np.isfinite(before["mean"].to_numpy()).all()


def test_what_a_model_is_asked_first_changes_no_bit(model):
    targets, asked, fresh = read_targets(demo_points(), model.layout), replace(model), replace(model)
    assert not asked.is_subdaily
    assert_frame_equal(*(predict(one, targets, PredictOptions()) for one in (asked, fresh)), check_exact=True)


def test_most_of_its_map_is_not_extrapolated(model):
    readings = demo_readings()
    lon, lat = (np.linspace(readings[name].min(), readings[name].max(), 20) for name in ("lon", "lat"))
    grid = pl.DataFrame({"lon": lon}).join(pl.DataFrame({"lat": lat}), how="cross")
    targets = read_targets(grid.with_columns(time=pl.lit(DEMO_QUERY["start_date"])), model.layout)
    assert (predict(model, targets, PredictOptions())["status"] == "ok").mean() > 0.6
    home = read_targets(demo_points(), model.layout)
    assert set(predict(model, home, PredictOptions())["status"]) == {"ok"}
