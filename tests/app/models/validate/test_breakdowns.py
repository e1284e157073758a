"""Scores by season, level and distance, the interval score, and the reliability of chances."""

import json
import math
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from scipy import stats
from typer.testing import CliRunner

import lurk
from app.errors import InputError
from app.models.spec import ValidationSpec
from app.models.validate.breakdowns import fifths, group_labels
from app.models.validate.reliability import reliability, thresholds_for
from app.models.validate.report import ValidationReport, score
from app.models.validate.scatter import scatter_of
from app.models.validate.validation import run_fold
from app.tables import ReadOptions, read_observations
from benchmarks.measuring import quietly
from lurk.cli.modeling import commands
from lurk.cli.views import describe_validation


def network(sites=14, times=24):
    """Southern monitors, read every 15 days. Some start late."""
    random = np.random.default_rng(0)
    site, step = np.divmod(np.arange(sites * times), times)
    hill = random.normal(size=len(site))
    table = pl.DataFrame(
        {
            "site_id": [f"s{one}" for one in site],
            "lon": random.uniform(115, 150, sites)[site],
            "lat": random.uniform(-38, -15, sites)[site],
            "time": [date(2023, 1, 3) + timedelta(15 * int(one)) for one in step],
            "hill": hill,
            "car": np.array(["a", "b", "c"])[site % 3],
            "pm10": np.exp(3 + 0.4 * hill + 0.3 * random.normal(size=len(site))),
        }
    )
    return table.filter((site > 1) | (step > times / 2))


TABLE = network()
OPTIONS = {"columns": {"value": "pm10", "instrument": "car"}}


def validate(table=TABLE, **keys):
    return lurk.validate(table, options=OPTIONS, warn=quietly, **{"preset": "lur", "folds": 3} | keys)


@pytest.fixture(scope="module")
def found():
    return validate(level=0.8, shift=4, thresholds=[35, 20.5], compare=[{"covariates": [], "name": "flat"}])


def interval_scores(held):
    return np.array(
        [
            upper - lower + 10 * (lower - y) * (y < lower) + 10 * (y - upper) * (y > upper)
            for y, lower, upper in held.select("observed", "lower", "upper").rows()
        ]
    )


def test_the_interval_score_and_its_paired_difference(found):
    own, flat = (interval_scores(found.predictions.filter(model=name)) for name in ("lur", "flat"))
    assert found.report.models[0].daily.concentration.interval_score == pytest.approx(own.mean())
    assert found.predictions["interval_score"].to_numpy() == pytest.approx(np.r_[own, flat])
    changes = {(one.scale, one.score): one.difference for one in found.report.models[1].differences}
    assert changes["concentration", "interval_score"] == pytest.approx(flat.mean() - own.mean())


def test_each_group_has_the_scores_of_its_rows(found):
    held, scores = found.predictions.filter(model="lur"), found.report.models[0]
    months = {"Dec-Feb": [12, 1, 2], "Mar-May": [3, 4, 5], "Jun-Aug": [6, 7, 8], "Sep-Nov": [9, 10, 11]}
    assert [one.group for one in scores.by_season] == list(months)
    assert [one.n for one in scores.by_level] == pytest.approx([held.height / 5] * 5, abs=1)
    km = pl.col("nearest_monitor_km")
    groups = [
        *(("season", one, pl.col("time").dt.month().is_in(months[one.group])) for one in scores.by_season),
        *(("level_fifth", one, pl.col("mean").is_between(one.low, one.high)) for one in scores.by_level),
        *(("distance_fifth", one, km.is_between(one.low, one.high)) for one in scores.by_distance),
    ]
    assert sum(one.n for _, one, _ in groups) == 3 * held.height
    for column, one, within in groups:
        rows = held.filter(within)
        assert rows.equals(held.filter(pl.col(column).cast(pl.String) == one.group))
        y, mean, lower, upper = rows.select("observed", "mean", "lower", "upper").to_numpy().T
        assert (one.n, one.n_sites) == (len(y), rows["site_id"].n_unique())
        assert (one.rmse, one.bias) == pytest.approx((np.mean((mean - y) ** 2) ** 0.5, np.mean(mean - y)))
        assert (one.below, one.above) == pytest.approx((np.mean(y < lower), np.mean(y > upper)))
        assert one.coverage == pytest.approx(1 - one.below - one.above)
        assert one.interval_score == pytest.approx(interval_scores(rows).mean())
        assert (one.crps, one.log_score) == pytest.approx(rows.select("crps", "log_score").mean().row(0))


def haversine(a, b):
    lon1, lat1, lon2, lat2 = map(math.radians, (*a, *b))
    half = (
        math.sin((lat2 - lat1) / 2) ** 2 + math.cos(lat1) * math.cos(lat2) * math.sin((lon2 - lon1) / 2) ** 2
    )
    return 2 * 6371.0088 * math.asin(math.sqrt(half))


@pytest.mark.parametrize("scheme", ["site", "spatial_block", "time_block", "forecast", "vehicle", "random"])
def test_distances_are_to_the_monitors_that_the_fold_was_trained_on(scheme):
    found = validate(scheme=scheme, **({"horizon_days": 60} if scheme == "forecast" else {}))
    for fold in found.predictions.partition_by("fold"):
        trained = TABLE.join(fold, on=["site_id", "time"], how="anti")
        if scheme == "forecast":
            trained = TABLE.filter(pl.col("time") < fold["time"].min())
        places = trained.select("lon", "lat").unique().rows()
        nearest = [min(haversine(here, one) for one in places) for here in fold.select("lon", "lat").rows()]
        assert fold["nearest_monitor_km"].to_list() == pytest.approx(nearest, abs=1e-4)
    at_monitor = [one for one in found.report.models[0].by_distance if one.group == "0"]
    assert sum(one.n for one in at_monitor) == (found.predictions["nearest_monitor_km"] == 0).sum()
    assert bool(at_monitor) == (scheme in ("time_block", "forecast", "random"))


def test_readings_with_no_time_have_no_seasons():
    found = validate(network(sites=30, times=1).drop("time"), covariates=[])
    assert found.report.models[0].by_season == []
    assert "season" not in found.predictions.columns
    assert "By season" not in describe_validation(found.report)
    # A constant for each fold: ties are never split.
    assert len(found.report.models[0].by_level) <= 3


def test_equal_values_share_a_fifth():
    assert fifths(np.array([9, 1, 1, 1, 1, 1, 2, 3, 4, 5.0])).tolist() == [5, 1, 1, 1, 1, 1, 3, 4, 4, 5]


def test_close_ranges_get_labels_that_differ(found):
    ends = [{"low": 400 + k / 100, "high": 400.005 + k / 100} for k in range(5)]
    groups = [
        one.model_copy(update=own) for one, own in zip(found.report.models[0].by_level, ends, strict=True)
    ]
    assert len(set(group_labels(groups))) == 5


def test_the_bins_and_the_brier_score_are_those_of_the_table(found):
    held = found.predictions.filter(model="lur")
    for one, column in zip(found.report.models[0].reliability, ["p_exceed_20.5", "p_exceed_35"], strict=True):
        chance, exceeded = held[column].to_numpy(), held["observed"].to_numpy() > one.threshold
        assert one.brier == pytest.approx(np.mean((chance - exceeded) ** 2))
        assert one.brier_skill == pytest.approx(1 - one.brier / np.mean((exceeded.mean() - exceeded) ** 2))
        assert (one.n_exceeded, sum(own.n for own in one.bins)) == (exceeded.sum(), held.height)
        for own in one.bins:
            inside = (own.low <= chance) & (chance < own.high)
            assert (own.n, own.predicted, own.observed) == pytest.approx(
                (inside.sum(), chance[inside].mean(), exceeded[inside].mean())
            )


def test_certainty_has_a_bin_and_a_reading_at_the_threshold_does_not_exceed_it():
    one = reliability(np.array([5.0, 5.0]), np.array([0.0, 1.0]), 5)
    assert (one.n_exceeded, one.brier, one.brier_skill) == (0, 0.5, None)
    assert [(own.low, own.high) for own in one.bins] == [(0, 0.01), (0.9, 1)]


def test_the_usual_thresholds_are_high_quantiles_in_any_unit():
    values = np.random.default_rng(0).lognormal(3, 0.5, 5000)
    for readings in (values, values / 1e4, values / 10 + 410):
        shares = [np.mean(readings > threshold) for threshold in thresholds_for(readings, None)]
        assert shares == pytest.approx([0.25, 0.1, 0.02], abs=0.015)
    assert thresholds_for(np.r_[np.ones(99), 7], None) == [1]
    assert thresholds_for(np.ones(9), None) == thresholds_for(values, []) == []
    with pytest.raises(InputError, match="thresholds"):
        validate(thresholds=[math.nan])


@pytest.fixture(scope="module")
def stored():
    observations = read_observations(TABLE, ReadOptions(**OPTIONS))
    spec = ValidationSpec(preset="lur", folds=3, thresholds=[30])
    return observations, spec, [run_fold(observations, spec, k) for k in range(3)]


def test_chances_follow_each_folds_own_shift_and_tails(stored):
    observations, spec, frames = stored
    frames = [frame.with_columns(shift=2.0 * k, tails=1.0 + 3 * k) for k, frame in enumerate(frames)]
    held = score(observations, spec, frames)[1]
    for k, frame in enumerate(frames):
        mu, sigma = frame.sort("row").select("law_mu", "law_sigma").to_numpy().T
        narrow = sigma / math.sqrt(1 + 0.3 * k)
        limit = math.log(30 + 2 * k)
        truth = 0.9 * stats.norm.sf(limit, mu, narrow) + 0.1 * stats.norm.sf(
            limit, mu, narrow * (1 + 3 * k) ** 0.5
        )
        assert held.filter(fold=k + 1)["p_exceed_30"].to_numpy() == pytest.approx(truth)


def test_the_folds_and_reports_of_the_first_release_still_serve(stored):
    observations, spec, frames = stored
    report = score(observations, spec, frames)[0]
    old = [frame.drop("law_mu", "law_sigma", "shift", "tails") for frame in frames]
    assert score(observations, spec, old)[0] == report
    new = {"by_season", "by_level", "by_distance", "reliability", "scatter"}
    new |= {"interval_score", "interval_width", "below", "above"}
    keys = json.loads(report.model_dump_json(), object_hook=lambda one: {k: one[k] for k in one.keys() - new})
    del keys["readings"]
    assert "Single readings" in describe_validation(ValidationReport.model_validate(keys))


@pytest.mark.parametrize("wild", [30.0, 152_000.0])
def test_the_scatter_counts_every_reading_in_its_cell(wild):
    observed = np.r_[np.random.default_rng(0).uniform(-2, 60, 500), 28]
    predicted = np.r_[observed[:-1] / 2 + 9, wild]
    scatter = scatter_of(observed, predicted)
    truth = np.zeros((36, 36), int)
    for pair in zip(observed, predicted, strict=True):
        truth[tuple(sum(value >= edge for edge in scatter.edges[1:-1]) for value in pair)] += 1
    assert scatter.counts == truth.tolist()
    # One wild prediction does not squeeze the others into a corner.
    assert np.count_nonzero(truth.sum(axis=1)) >= 6


def test_the_command_takes_thresholds_and_prints_the_breakdowns(tmp_path):
    TABLE.write_csv(tmp_path / "readings.csv")
    flags = ["--value", "pm10", "--preset", "lur", "--folds", "2", "--thresholds", "25,50"]
    printed = CliRunner().invoke(commands, ["validate", str(tmp_path / "readings.csv"), *flags]).stdout
    for words in ("Interval score", "lur, Jun-Aug", "By predicted level", "nearest monitor", "lur, above 50"):
        assert words in printed
