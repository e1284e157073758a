"""A damaged model file of either version is refused before any kernel sees it."""

from functools import cache

import numpy as np
import pytest

import lurk
from app.models.file.archive import dump_model, load_model
from tests.app.models.file.damaging import altered, array, keys
from tests.compatibility.storing import STORED
from tests.contract.cases import CASES, READINGS

JSON, UNUSABLE = "model.json", "not a usable Lurk model file"
NO_VARIANCE = {"spatial": "full", "variance": 0, "range_km": 1, "nugget": 0, "knots": 0, "splines": 0}

OF_VERSION_1 = [
    ("auto", "knot_of.npy", array(lambda old: old + 1), "out of range"),
    ("auto", "knot_of.npy", array(lambda old: old - 1), "out of range"),
    ("auto", "design.npy", array(lambda old: old[:-1]), "wrong shape"),
    ("auto", "points.npy", array(lambda old: old.astype(object)), "wrong shape"),
    ("auto", "points.npy", array(lambda old: old * 0), "one place and time"),
    ("auto", "residual.npy", array(lambda old: old * np.nan), "out of range"),
    ("auto", "noise.npy", array(np.negative), "not positive"),
    ("auto", "noise.npy", lambda old: bytes(10**8), "unpacks to too much"),
    ("auto", JSON, keys(neighbors=10**9), "neighbors"),
    ("auto", JSON, keys(kriging="vecchia"), "predictor"),
    ("auto", JSON, keys(format_version=99), "Upgrade"),
    ("mesa", JSON, keys("extension", columns=1), UNUSABLE),
    ("mesa", JSON, keys("extension", noise={}), UNUSABLE),
    ("mesa", JSON, keys("extension", range_km=0), UNUSABLE),
    ("mesa", JSON, keys("extension", fields=[NO_VARIANCE]), UNUSABLE),
    ("variogram", JSON, keys("extension", neighbors=0), UNUSABLE),
    ("variogram", JSON, keys("extension", drift=99), UNUSABLE),
    ("variogram", JSON, keys("extension", coordinates=True), UNUSABLE),
    ("variogram", JSON, keys("extension", parameters={"sill": 1}), UNUSABLE),
    ("dnngp", "preset/parameters.npy", array(np.negative), UNUSABLE),
    ("dnngp", "preset/parameters.npy", array(lambda old: 100 * old), UNUSABLE),
    ("dnngp", "preset/trace.npy", array(lambda old: old[:1]), UNUSABLE),
    ("dnngp", "preset/uncertainty.npy", array(np.transpose), UNUSABLE),
    ("mobile", JSON, keys("extension", kind="X"), UNUSABLE),
    ("mobile", JSON, keys("extension", kind="STx", stretch=0), UNUSABLE),
    ("mobile", JSON, keys("extension", levels=99), UNUSABLE),
    ("mobile", JSON, keys("extension", scores=1), UNUSABLE),
    ("mobile", JSON, keys("extension", periods=[12]), UNUSABLE),
]

MODEL, RULE = ("posterior", "model"), ("posterior", "rule")
PART = (*MODEL, "field", "parts", 0)
OF_VERSION_2 = [
    ("auto", "posterior/data/kind.npy", array(lambda old: old + 1), "out of range"),
    ("auto", "posterior/data/kind.npy", array(lambda old: old - 1), "out of range"),
    ("auto", "posterior/data/canonical_design.npy", array(lambda old: old[:-1]), "wrong shape"),
    ("auto", "posterior/data/points.npy", array(lambda old: old.astype(object)), "wrong shape"),
    ("auto", "posterior/data/points.npy", array(lambda old: old * 0), "one place and time"),
    ("auto", "posterior/data/value.npy", array(lambda old: old * np.nan), "out of range"),
    ("auto", "posterior/data/extra.npy", array(lambda old: old - 1), "not positive"),
    ("auto", "posterior/data/extra.npy", lambda old: bytes(10**8), "unpacks to too much"),
    ("auto", JSON, keys(*RULE, size=10**9), "neighbors"),
    ("auto", JSON, keys(*RULE, rf_full=True), "predictor"),
    ("auto", JSON, keys(*RULE, type="Path"), "'posterior/rule' is not valid"),
    ("auto", JSON, keys(format_version=99), "Upgrade"),
    ("mesa", JSON, keys(*MODEL, "trend", products=None), UNUSABLE),
    ("mesa", JSON, keys(*MODEL, "observation", nuggets={}), UNUSABLE),
    ("mesa", JSON, keys(*PART, range_km=0), UNUSABLE),
    ("mesa", JSON, keys(*MODEL, "site_fields", 0, "covariance", "parts", 0, variance=0), UNUSABLE),
    ("variogram", JSON, keys(*RULE, size=0), UNUSABLE),
    ("variogram", JSON, keys(*RULE, drift=99), UNUSABLE),
    ("variogram", JSON, keys(*MODEL, "field", parts=[]), UNUSABLE),
    ("dnngp", "posterior/sample/parameters.npy", array(np.negative), UNUSABLE),
    ("dnngp", "posterior/sample/parameters.npy", array(lambda old: 100 * old), UNUSABLE),
    ("dnngp", "posterior/sample/trace.npy", array(lambda old: old[:1]), UNUSABLE),
    ("dnngp", "posterior/sample/uncertainty.npy", array(np.transpose), UNUSABLE),
    ("mobile", JSON, keys(*RULE, levels=99), UNUSABLE),
    ("mobile", JSON, keys(*MODEL, "field", traits=1), UNUSABLE),
    ("mobile", JSON, keys(*MODEL, "trend", "curves", periods=[12]), UNUSABLE),
]


@cache
def fresh(preset):
    return dump_model(CASES[preset].fit(READINGS)._model)


def check_refusal(content, name, change, cause):
    load_model(altered(content, name, lambda same: same))
    with pytest.raises(lurk.InputError, match=cause):
        load_model(altered(content, name, change))


@pytest.mark.parametrize(("preset", "name", "change", "cause"), OF_VERSION_1)
def test_damage_to_version_1_is_refused(preset, name, change, cause):
    check_refusal((STORED / "0.1.0" / f"{preset}.zip").read_bytes(), name, change, cause)


@pytest.mark.parametrize(("preset", "name", "change", "cause"), OF_VERSION_2)
def test_damage_to_version_2_is_refused(preset, name, change, cause):
    check_refusal(fresh(preset), name, change, cause)
