"""Whatever is changed in a file's posterior, the file is refused or can be used. Nothing else is raised."""

import io
import json
import re
from functools import reduce
from operator import getitem

import numpy as np
import polars as pl
import pytest

import lurk
from app.models.file.archive import dump_model, load_model
from benchmarks.measuring import quietly
from tests.app.models.file.damaging import array, members_of, zipped
from tests.contract.cases import CASES, HOMES, READING, READINGS, TARGETS, day, expose, predict

JSON = "model.json"
SHARES = 5
ONLY_RICH = re.compile("covariates|volatility|tails|trait|under_log")
"""The state that only the rich case has in full. It takes every change to that."""
FEW = READINGS.filter(pl.col("time") >= day(12)).with_columns(kind=(pl.col("site_id") % 2).cast(pl.String))
TWINS = FEW.head(6).with_columns(pl.col("value") * 1.1)
TABLE = pl.concat([FEW.with_columns(instrument=pl.lit("a")), TWINS.with_columns(instrument=pl.lit("b"))])
SOME_TARGETS = TARGETS[::7].with_columns(kind=pl.lit("0"))
TOMORROW = SOME_TARGETS.head(1).with_columns(time=day(24))

LOW_RANK = [{"spatial": "kriging", "rank": 4}, {"spatial": "thin_plate", "rank": 6}]
VARIANTS = {name: (case, {}) for name, case in CASES.items()} | {
    "low rank": (CASES["mesa"], {"mesa": {"fields": LOW_RANK, "site_type": "kind", "period_days": 1}}),
    "universal": (CASES["variogram"], {"variogram": {"kriging": "universal", "neighbors": 40}}),
    "traits": (CASES["mobile"], {"mobile": {"model": "STx"}}),
}
"""Between them they have every kind of term and rule."""

ARRAY_CHANGES = {
    "wrong type": lambda old: old.astype(float if old.dtype.kind == "i" else "<f4"),
    "zero": np.zeros_like,
    "negative": lambda old: -1 - np.abs(old),
    "huge": lambda old: old + (2**40 if old.dtype.kind == "i" else 1e100),
    "a row less": lambda old: old[:-1],
    "a column less": lambda old: old[..., :-1],
    "no rows": lambda old: old[:0],
    "an axis more": lambda old: old[None],
    "an axis less": lambda old: old.sum(axis=0),
}


def nodes(state, path):
    """The path and the value of everything within a state, leaves and branches alike."""
    yield path, state
    if isinstance(state, dict | list):
        for key, inner in state.items() if isinstance(state, dict) else enumerate(state):
            yield from nodes(inner, (*path, key))


def others_for(value):
    if isinstance(value, bool):
        return [not value, 0]
    if isinstance(value, int):
        return ["text", 0, -1, value + 1, 10**9, 10**30]
    if isinstance(value, float) or value == "infinity":
        return ["text", 0, -1.0, 1.0, 1e-200, 1e14, 1e200, "infinity"]
    if isinstance(value, list):
        return [None, [], value[:-1], value + value[-1:]]
    if isinstance(value, dict):
        return [None, {}, {"type": value.get("type")}]
    return [0, "text", *(["metric", "separable", "gneiting"] if value in ("metric", "separable") else [])]


def with_value(text, path, value):
    manifest = json.loads(text)
    reduce(getitem, path[:-1], manifest)[path[-1]] = value
    return json.dumps(manifest)


def in_one_cell(change, random):
    def apply(old):
        new, at = old.copy(), random.integers(old.size)
        new.flat[at] = change(old).flat[at]
        return new

    return apply


def changed_members(members, random):
    """Each change in words, with the members that it replaces. An array's stated shape follows the array."""
    for path, value in nodes(json.loads(members[JSON])["posterior"], ("posterior",)):
        if "shape" not in path[:-1]:
            for other in others_for(value):
                yield f"{path} = {other!r}", {JSON: with_value(members[JSON], path, other)}
        name = "/".join(map(str, path)) + ".npy"
        if name not in members:
            continue
        changes = dict(ARRAY_CHANGES)
        if all(value["shape"]):
            for word in ("zero", "negative", "huge"):
                changes[f"{word} in one cell"] = in_one_cell(changes[word], random)
        for word, change in changes.items():
            member = array(change)(members[name])
            shape = np.load(io.BytesIO(member)).shape
            yield f"{name}: {word}", {name: member, JSON: with_value(members[JSON], (*path, "shape"), shape)}


def outcome_of(content):
    try:
        model = lurk.Model(load_model(content))
        predict(model, pl.concat([SOME_TARGETS, TOMORROW]), method="pointwise")
        expose(model, HOMES.head(2).with_columns(kind=pl.lit("0")), draws=1)
    except lurk.InputError:
        return "refused"
    except Exception as error:
        return repr(error)
    return "used"


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("variant", VARIANTS)
def test_a_changed_posterior_is_refused_or_can_be_used(variant):
    case, keys = VARIANTS[variant]
    is_rich = case.readings is not READINGS
    members = members_of(dump_model(case.fit(case.readings if is_rich else TABLE, **keys)._model))
    assert outcome_of(zipped(members)) == "used"
    changes = list(changed_members(members, np.random.default_rng(0)))
    # The variants share most of their state, so each takes another share of the changes.
    share = changes[list(VARIANTS).index(variant) % SHARES :: SHARES]
    if is_rich:
        changes = [change for change in changes if change in share or ONLY_RICH.search(change[0])]
    else:
        changes = share
    outcomes = {words: outcome_of(zipped(members | changed)) for words, changed in changes}
    escaped = [f"{words}: {found}" for words, found in outcomes.items() if found not in ("refused", "used")]
    assert not escaped, "\n".join(escaped)
    assert set(outcomes.values()) == {"refused", "used"}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_so_are_changed_sources_and_limits():
    sensors = FEW.with_columns(
        pl.col("x") + 2, pl.col("value") * 1.5 + pl.col("weather_2"), kind=pl.lit("sensor")
    )
    table = pl.concat([FEW.with_columns(kind=pl.lit("reference")), sensors]).drop("site_id")
    keys = {"sources": {"column": "kind", "calibrate_with": ["weather_2"]}, "neighbors": 5}
    options = READING | {"detection_limit": table["value"].quantile(0.1)}
    members = members_of(dump_model(lurk.fit(table, options=options, spec=keys, warn=quietly)._model))
    assert outcome_of(zipped(members)) == "used"
    changes = changed_members(members, np.random.default_rng(0))
    own = [change for change in changes if re.search("source|others|censored|nuggets|kind", change[0])]
    outcomes = {words: outcome_of(zipped(members | changed)) for words, changed in own[::2]}
    escaped = [f"{words}: {found}" for words, found in outcomes.items() if found not in ("refused", "used")]
    assert not escaped, "\n".join(escaped)
    assert set(outcomes.values()) == {"refused", "used"}
