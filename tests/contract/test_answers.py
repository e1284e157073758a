"""Rows, groups, exposures and draws all come from one predictor."""

from typing import get_args

import numpy as np
import polars as pl
import pytest

from app.models.spec import ModelSpec
from tests.contract.cases import (
    CASES,
    EXPOSURE_METHODS,
    HOMES,
    METHODS,
    TARGETS,
    assert_same_numbers,
    expose,
    predict,
)


def test_every_preset_has_a_case():
    presets = get_args(ModelSpec.model_fields["preset"].annotation)
    assert {case.preset for case in CASES.values()} == set(presets)


@pytest.mark.parametrize("method", METHODS)
def test_a_group_of_one_row_is_that_row(model, method):
    for target in ("concentration", "measurement"):
        keys = {"method": method, "target": target, "threshold": 20}
        rows = predict(model, **keys)
        groups = predict(model, average_by="row", **keys)
        assert_same_numbers(groups, rows, rtol=1e-5)
        np.testing.assert_allclose(groups["p_exceed"], rows["p_exceed"], atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_groups_mean_is_the_mean_of_its_rows(model, method):
    rows = predict(model, method=method).group_by("site_id", maintain_order=True).agg(pl.mean("mean", "mu"))
    groups = predict(model, method=method, average_by="site_id")
    np.testing.assert_allclose(groups.select("mean", "mu"), rows.select("mean", "mu"), rtol=1e-6)


@pytest.mark.parametrize("method", EXPOSURE_METHODS)
def test_an_exposure_is_the_prediction_of_its_days(model, method):
    exposures, series = expose(model, daily_series=True, **EXPOSURE_METHODS[method])
    assert series["time"].equals(TARGETS["time"])
    assert_same_numbers(series, predict(model, method=method))
    assert_same_numbers(exposures, predict(model, method=method, average_by="site_id"))


def test_a_pointwise_row_ignores_other_rows(model):
    batch = predict(model, method="pointwise")
    for rows in ([0], [17], [39], [3, 12, 13, 30]):
        assert predict(model, TARGETS[rows], method="pointwise").equals(batch[rows])


def test_a_pointwise_group_ignores_other_groups(model):
    keys = {"method": "pointwise", "average_by": "site_id"}
    alone = pl.concat(predict(model, rows, **keys) for rows in TARGETS.partition_by("site_id"))
    assert_same_numbers(alone, predict(model, **keys))
    keys = EXPOSURE_METHODS["pointwise"]
    alone = pl.concat(expose(model, home, **keys) for home in HOMES.partition_by("id"))
    assert_same_numbers(alone, expose(model, **keys))


@pytest.mark.parametrize("method", EXPOSURE_METHODS)
@pytest.mark.parametrize("target", ["concentration", "measurement"])
def test_draws_agree_with_the_mean_and_the_sd(model, method, target):
    """The limits are over four standard errors of 1,000 draws."""
    found = expose(model, draws=1000, target=target, **EXPOSURE_METHODS[method])
    draws = found.select("^draw_.*$").to_numpy()
    np.testing.assert_allclose(draws.std(axis=1), found["sd"], rtol=0.12)
    assert np.abs((draws.mean(axis=1) - found["mean"].to_numpy()) / found["sd"].to_numpy()).max() < 0.14


@pytest.mark.parametrize("case_name", [name for name, case in CASES.items() if not case.has_site_field])
def test_with_no_site_field_long_term_means_get_a_caution(model):
    said = " ".join([*model.summary.notes, *model.summary.warnings])
    assert "long-term means" in said or "long averages" in said
