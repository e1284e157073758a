"""The same input gives the same answer: after saving, in any order, on any threads, whatever the rounding."""

import numpy as np
import polars as pl
import pytest

import lurk
from tests.contract.cases import (
    HOMES,
    METHODS,
    TARGETS,
    assert_same_numbers,
    expose,
    predict,
    shift_in_sds,
)


def test_a_saved_model_is_the_same_model(model, tmp_path):
    model.save(tmp_path / "model.lurk")
    loaded = lurk.load(tmp_path / "model.lurk")
    assert loaded.summary == model.summary
    for method in METHODS:
        for average_by in (None, "site_id"):
            keys = {"method": method, "average_by": average_by}
            assert predict(loaded, **keys).equals(predict(model, **keys))
    assert expose(loaded, draws=3).equals(expose(model, draws=3))


def test_the_order_of_readings_changes_nothing(case, model):
    other = case.fit(case.readings.sample(fraction=1, shuffle=True, seed=0))
    assert other.summary == model.summary
    assert predict(other).equals(predict(model))


@pytest.mark.parametrize("method", METHODS)
def test_the_order_of_targets_changes_nothing(model, method):
    shuffled = TARGETS.sample(fraction=1, shuffle=True, seed=0)
    assert predict(model, shuffled, method=method).sort("row").equals(predict(model, method=method))
    keys = {"method": method, "average_by": "site_id"}
    assert_same_numbers(predict(model, shuffled, **keys).sort("site_id"), predict(model, **keys))


def test_the_order_of_people_changes_nothing(model):
    found = expose(model, HOMES.reverse(), draws=3).reverse()
    expected = expose(model, draws=3)
    assert_same_numbers(found, expected)
    np.testing.assert_allclose(found.select("^draw_.*$"), expected.select("^draw_.*$"), rtol=1e-9)


def test_the_count_of_threads_changes_nothing(case, monkeypatch):
    """Each count has a fit of its own, so that nothing which one computed is cached for the other."""
    everything = case.simulate(sites=80, days=case.large_days).drop("truth")
    readings = everything.filter(pl.col("site_id") < 40)
    targets = everything.filter(pl.col("site_id") >= 40)

    def answers(threads):
        monkeypatch.setenv("LURK_THREADS", str(threads))
        model = case.fit(readings, neighbors=8)
        return model.summary, predict(model, targets), predict(model, targets, average_by="site_id")

    summary, rows, groups = answers(1)
    other_summary, other_rows, other_groups = answers(3)
    assert other_summary == summary
    assert other_rows.equals(rows)
    assert other_groups.equals(groups)


def test_the_last_bits_of_the_readings_change_no_answer(case, model):
    factors = 1 + 1e-15 * np.random.default_rng(0).standard_normal(case.readings.height)
    other = case.fit(case.readings.with_columns(pl.col("value") * factors))
    assert other.coefficients.keys() == model.coefficients.keys()
    for average_by in (None, "site_id"):
        assert (
            shift_in_sds(predict(other, average_by=average_by), predict(model, average_by=average_by)) < 0.01
        )
