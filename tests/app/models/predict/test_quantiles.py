"""`quantiles` and `thresholds` describe one distribution, whatever the shift and the tails."""

from dataclasses import replace

import numpy as np
import pytest

import lurk
from app.errors import InputError
from benchmarks.measuring import quietly


@pytest.fixture(scope="module")
def shifted(study, fit):
    model = fit(study.train, preset="lurk", shift=8.0, covariates=[])._model
    posterior = replace(model.posterior, model=replace(model.posterior.model, tails=5.0))
    return lurk.Model(replace(model, posterior=posterior))


@pytest.mark.parametrize("average_by", [None, "site_id"])
def test_a_quantile_is_exceeded_with_the_chance_that_it_leaves(shifted, study, average_by):
    keys = {"average_by": average_by, "warn": quietly}
    found = shifted.predict(study.test, quantiles=[0.05, 0.5, 0.95], level=0.9, **keys)
    np.testing.assert_allclose(
        found.select("q_0.05", "q_0.5", "q_0.95"), found.select("lower", "median", "upper")
    )
    limits = found.select("q_0.05", "q_0.95").row(0)
    chances = shifted.predict(study.test, thresholds=limits, **keys).select("^p_exceed_.*$").row(0)
    assert chances == pytest.approx((0.95, 0.05))


def test_an_exposures_quantiles_are_those_of_its_draws(shifted, study):
    first = study.test.row(0, named=True)
    home = [
        {"id": 1, "x": first["x"], "y": first["y"], "start_date": first["time"], "end_date": first["time"]}
    ]
    found = shifted.exposure(home, quantiles="0.1, 0.9", draws=1000, warn=quietly)
    draws = found.select("^draw_.*$").to_numpy()[0]
    shares = [(draws < found[name][0]).mean() for name in ("q_0.1", "q_0.9")]
    assert shares == pytest.approx([0.1, 0.9], abs=0.035)


def test_columns_are_named_by_their_numbers_once_each(shifted, study):
    keys = {"threshold": 35, "thresholds": "35,35.0,12.5", "quantiles": np.array([0.05]), "warn": quietly}
    found = shifted.predict(study.test.with_columns(p_exceed_35=1), **keys)
    ours = ["p_exceed", "p_exceed_35", "p_exceed_12.5", "q_0.05", "status", "status_reason"]
    assert found.columns[-6:] == ours
    assert "input_p_exceed_35" in found.columns
    assert found["p_exceed"].equals(found["p_exceed_35"])


@pytest.mark.parametrize(
    "keys",
    [
        {"quantiles": [5]},
        {"quantiles": 0},
        {"thresholds": "a,1"},
        {"thresholds": "nan"},
        {"thresholds": [1] * 101},
    ],
)
def test_bad_lists_are_refused_by_name(shifted, study, keys):
    with pytest.raises(InputError, match=next(iter(keys))):
        shifted.predict(study.test, **keys)
