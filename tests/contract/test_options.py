"""No key of a model spec is silently ignored: it is used, refused, or warned of by name."""

from functools import cache

import numpy as np
import polars as pl
import pytest

import lurk
from app.models.spec import ModelSpec
from tests.contract.cases import CASES, CRS, READINGS, predict, shift_in_sds

CHANGES = {
    "transform": ("auto", ["sqrt"]),
    "shift": ("auto", [30.0]),
    "covariates": ("auto", [["static_1"]]),
    "exclude": ("auto", [["weather_0"]]),
    "always": ("lurk", [["static_2", "weather_2"]]),
    "calendar": ("auto", [["weekday"]]),
    "layers": ("auto", [[{"layer": "stacks.csv", "measure": "distance"}]]),
    "penalty": ("lurk", ["ridge", "none"]),
    "lambda_rule": ("lurk", ["one_se"]),
    "covariance": ("auto", ["matern25"]),
    "anisotropy": ("auto", [True]),
    "neighbors": ("auto", [4]),
    "screen": ("auto", [False]),
    "sources": ("auto", [{"column": "kind"}]),
    "seed": ("dnngp", [1]),
    "exact": ("exact", [{"model": "auto"}, {"model": "lurk"}]),
    "mesa": ("mesa", [{"spatial": "none"}]),
    "variogram": ("variogram", [{"bins": 4}]),
    "dnngp": ("dnngp", [{"chains": 1}]),
    "mobile": ("mobile", [{"model": "X"}]),
}
"""For each key: a case that must use it, and values that are not its default. One of them has to tell."""
NOT_OPTIONS = {"preset", "name", "dataset_id"}
"""The case itself, and the labels that a server goes by."""
BESIDE = {("mobile", "always"): {"mobile": {"components": 2}}}
"""Other keys, without which the data would meet this one anyway."""

WILD = READINGS.with_columns(pl.col("value") * pl.when(pl.int_range(pl.len()) == 100).then(20).otherwise(1))
"""With a reading for `screen` to find."""
WITH_SENSORS = pl.concat(
    [
        WILD.with_columns(kind=pl.lit("reference")),
        READINGS.with_columns(
            pl.col("x") + 2,
            pl.col("site_id") + 100,
            pl.col("value") * np.random.default_rng(0).lognormal(0.5, 0.1, READINGS.height),
            kind=pl.lit("sensor"),
        ),
    ]
)


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    """What a key does to a case: 'used', 'refused', 'warned of' or 'ignored'."""
    stacks = tmp_path_factory.mktemp("layers") / "stacks.csv"
    stacks.write_text("x,y\n20000,30000\n110000,90000\n")
    usual_fit = cache(lambda case_name: CASES[case_name].fit(WILD))

    @cache
    def outcome(case_name, key):
        case, beside = CASES[case_name], BESIDE.get((case_name, key), {})
        usual = case.fit(WILD, **beside) if beside else usual_fit(case_name)
        for value in CHANGES[key][1]:
            if key == "layers":
                value = [use | {"layer": str(stacks), "options": {"crs": CRS}} for use in value]
            try:
                changed = case.fit(WITH_SENSORS if key == "sources" else WILD, **beside, **{key: value})
            except lurk.InputError:
                return "refused"
            if differ(changed, usual):
                return "used"
            if any(f"'{key}'" in new for new in set(changed.summary.warnings) - set(usual.summary.warnings)):
                return "warned of"
        return "ignored"

    return outcome


def differ(first, second):
    """Whether two models had other candidates, chose another lambda, or answer otherwise."""
    return (
        first.summary.n_candidates != second.summary.n_candidates
        or first.summary.penalty_strength != pytest.approx(second.summary.penalty_strength)
        or shift_in_sds(predict(first), predict(second)) > 1e-6
    )


def test_every_key_has_a_change_to_try():
    assert CHANGES.keys() | NOT_OPTIONS == ModelSpec.model_fields.keys()


@pytest.mark.parametrize("key", CHANGES)
@pytest.mark.parametrize("case_name", [name for name, case in CASES.items() if case.readings is READINGS])
def test_an_option_is_not_ignored(outcome, case_name, key):
    assert outcome(case_name, key) != "ignored"


@pytest.mark.parametrize("key", CHANGES)
def test_an_option_is_used_where_it_belongs(outcome, key):
    """Or else a change that every preset refuses would pass."""
    assert outcome(CHANGES[key][0], key) == "used"
