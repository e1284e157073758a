"""The preset as users meet it."""

from itertools import groupby
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest
from scipy.stats import binom
from typer.testing import CliRunner

import lurk
from app.errors import InputError
from app.maps.report import report_html
from app.models.file.archive import dump_model, load_model
from app.models.fit.fitting import fit_model
from app.models.presets import dnngp_checkpoint
from app.models.spec import ModelSpec
from app.tables import ReadOptions, from_frame, read_observations
from benchmarks.measuring import quietly
from benchmarks.service_rig import Deployment
from lurk.cli import cli
from tests.engine.gneiting_truth import OPTIONS, Dense, panel, simulated, table

NAME = "<b>$heat$</b>/°C"
POINTS, COLUMNS = simulated(8, 12, 15, parameters=(1.0, 60.0, 0.5, 0.3))
TRAIN = table(POINTS, value=COLUMNS[:, 0], **{NAME: 20 + 5 * COLUMNS[:, 2]})
HOMES = panel([(30, 30), (70, 55)], range(15))
TARGETS = table(HOMES, home=np.tile(["a", "b"], 15), **{NAME: np.full(30, 20.0)})
QUICK = {"chains": 2, "burn_in": 30, "iterations": 40}


def fit(train=TRAIN, options=OPTIONS, **keys):
    spec = {"preset": "dnngp", "transform": "none", "neighbors": 10, "dnngp": QUICK} | keys
    return lurk.fit(train, options=options, spec=spec, warn=quietly)


def observed(train=TRAIN):
    return read_observations(from_frame(train), ReadOptions(**OPTIONS))


def numbers(model, targets=TARGETS, **keys):
    return model.predict(targets, warn=quietly, **keys).select("mu", "sigma").to_numpy()


@pytest.fixture(scope="module")
def model():
    priors = {"nugget": {"shape": 10, "scale": 2}, "range_km": [10, 150], "range_days": [0.2, 2]}
    return fit(dnngp={"chains": 2, "burn_in": 200, "iterations": 1000, "priors": priors})


def test_the_summary_reports_the_posterior(model):
    summary, details = model.summary, model.summary.details
    assert not summary.warnings
    assert summary.converged
    assert details["missing_site_days"] == 12 * 15 - len(POINTS)
    assert details["coefficients"][NAME]["lower"] < 0.2 < details["coefficients"][NAME]["upper"]
    assert details["coefficients"][NAME]["mean"] == pytest.approx(summary.coefficients[NAME], abs=0.002)
    assert details["parameters"]["intercept"]["mean"] == pytest.approx(summary.intercept, abs=0.06)
    assert details["parameters"]["range_km"]["median"] == pytest.approx(summary.covariance.parts[0].range_km)
    assert fit(dnngp=QUICK | {"priors": details["priors"]}).summary.details["priors"] == details["priors"]


def test_short_chains_are_warned_of():
    summary = fit(dnngp=QUICK | {"sampler": "gibbs"}).summary
    assert not summary.converged
    assert "mixed poorly" in summary.warnings[0]


def test_the_same_seed_gives_the_same_answer_in_any_order_unit_and_thread_count(monkeypatch):
    expected = numbers(fit())
    monkeypatch.setenv("LURK_THREADS", "2")
    assert np.array_equal(numbers(fit(TRAIN.reverse())), expected)
    in_meters = (pl.col("x", "y") * 1000,)
    other = fit(TRAIN.with_columns(*in_meters, pl.col("value") / 1000), OPTIONS | {"coordinate_unit": "m"})
    assert 1000 * numbers(other, TARGETS.with_columns(*in_meters)) == pytest.approx(expected, abs=0.002)
    assert not np.array_equal(numbers(fit(seed=1)), expected)


def test_a_row_does_not_depend_on_the_others(model):
    expected = numbers(model, method="pointwise")
    assert np.array_equal(numbers(model, TARGETS.reverse())[::-1], expected)
    assert np.array_equal(numbers(model, TARGETS[7], method="pointwise"), expected[7:8])


@pytest.mark.parametrize("sampler", ["marginal", "gibbs"])
def test_a_stopped_fit_goes_on_from_its_checkpoint(sampler, monkeypatch):
    class Checkpoint:
        state = None

        def load(self):
            return self.state

        def save(self, state):
            self.state = state

    def stop_late(fraction, stage):
        if stage == "Sampling":
            raise KeyboardInterrupt

    monkeypatch.setattr(dnngp_checkpoint, "SAVE_EVERY_SECONDS", 0)
    options = {"sampler": sampler, "neighbor_sets": "adaptive", "chains": 2, "burn_in": 70, "iterations": 60}
    spec, checkpoint, stages = ModelSpec(preset="dnngp", neighbors=6, dnngp=options), Checkpoint(), []
    with pytest.raises(KeyboardInterrupt):
        fit_model(observed(), spec, stop_late, checkpoint=checkpoint)
    resumed = fit_model(observed(), spec, lambda _, stage: stages.append(stage), checkpoint=checkpoint)
    assert "Burning in" not in stages
    assert dump_model(resumed) == dump_model(fit_model(observed(), spec))
    fit_model(observed(TRAIN[1:]), spec, lambda _, stage: stages.append(stage), checkpoint=checkpoint)
    assert "Burning in" in stages


def test_an_update_is_the_model_conditioned_on_all_rows():
    early, late = (
        TRAIN.filter(side) for side in (POINTS[:, 2] < 3, (POINTS[:, 2] >= 3) & (POINTS[:, 2] < 5))
    )
    first = fit(early, neighbors=60, covariates=[])
    updated, used = first.update(late, warn=quietly), POINTS[:, 2] < 5
    sample, means = first._model.posterior.sample, []
    for values, (intercept,) in zip(sample.parameters, sample.coefficients, strict=True):
        dense = Dense(POINTS[used], COLUMNS[used, :2], intercept, np.zeros(1))
        means.append(dense.predict(values, HOMES, np.ones((30, 1)))[0])
    assert numbers(updated)[:, 0] == pytest.approx(np.mean(means, axis=0), abs=1e-5)


def test_validation_can_reuse_the_draws():
    spec = {"preset": "dnngp", "transform": "none", "neighbors": 10, "dnngp": QUICK, "compare": ["lur"]}
    stages = []
    report = lurk.validate(
        TRAIN,
        options=OPTIONS,
        spec=spec,
        folds=3,
        reuse_covariance=True,
        progress=lambda _, stage: stages.append(stage),
        warn=quietly,
    ).report
    assert [stage for stage, _ in groupby(stages)].count("Burning in") == 1
    own, regression = (scores.daily.concentration for scores in report.models)
    assert own.rmse < regression.rmse
    assert own.coverage > 0.85


def test_the_chance_of_many_days_is_that_of_the_dense_process(model):
    keys = {"threshold": 10.0, "more_than_days": 11, "target": "measurement", "warn": quietly}
    found = model.predict(TARGETS, average_by="home", **keys)["p_more_days"].to_numpy()
    draws = model._model.posterior.sample.parameters
    mean, covariance = Dense(POINTS, COLUMNS, 10.0, np.array([10, 10])).mixture(
        draws, HOMES, np.tile([1.0, 0], (30, 1))
    )
    values = np.random.default_rng(0).multivariate_normal(
        mean, covariance + draws[:, 4].mean() * np.eye(30), 20_000
    )
    assert found == pytest.approx(((values > 10).reshape(-1, 15, 2).sum(axis=1) > 11).mean(axis=0), abs=0.05)
    assert found.max() > 0.1
    reverse = model.predict(TARGETS.reverse(), average_by="home", **keys).sort("home")
    assert np.array_equal(reverse["p_more_days"], found)
    people = TARGETS.head(2).select(
        "x", "y", NAME, id="home", start_date="time", end_date=TARGETS["time"].max()
    )
    exposures = model.exposure(people, draws=20, **keys)
    assert np.array_equal(exposures["p_more_days"], found)
    assert exposures.select("^draw_.*$").to_numpy().mean(axis=1) == pytest.approx(exposures["mean"], abs=0.4)


def test_with_independent_days_the_count_is_binomial():
    regression = fit(preset="lur", covariates=[])
    chance = regression.predict(TARGETS[0], threshold=10.0, warn=quietly)["p_exceed"].item()
    found = regression.predict(TARGETS, average_by="home", threshold=10.0, more_than_days=7, warn=quietly)
    assert found["p_more_days"].to_numpy() == pytest.approx(binom.sf(7, 15, chance), abs=0.05)


@pytest.mark.parametrize("preset", ["auto", "lurk", "exact"])
def test_likelihood_presets_take_gneitings_covariance_through_to_counts(preset):
    fitted = lurk.Model(load_model(dump_model(fit(preset=preset, covariance="gneiting")._model)))
    assert "gneiting" in [part.form for part in fitted.summary.covariance.parts]
    rows = fitted.predict(TARGETS, threshold=10.0, warn=quietly)
    first = fitted.predict(
        TARGETS, average_by=["home", "time"], threshold=10.0, more_than_days=0, warn=quietly
    )
    assert first["p_more_days"].to_numpy() == pytest.approx(rows["p_exceed"].to_numpy(), abs=0.06)


@pytest.mark.parametrize(
    "train",
    [
        TRAIN.filter(POINTS[:, 2] == 1).drop("time"),
        pl.concat([TRAIN, TRAIN[:40].with_columns(pl.col("value") + 0.3)]),
        TRAIN.with_columns(pl.col("x") + np.linspace(0, 9, len(TRAIN))),
        TRAIN.filter(pl.col("x").rank("dense") <= 2),
        TRAIN.head(20).with_columns(**{f"c{k}": np.random.default_rng(k).normal(size=20) for k in range(30)}),
    ],
    ids=["no time", "replicates", "no fixed sites", "two sites", "more covariates than rows"],
)
@pytest.mark.parametrize(("sampler", "sets"), [("marginal", "informative"), ("gibbs", "adaptive")])
def test_odd_tables_are_fitted(train, sampler, sets):
    fitted = fit(
        train, transform="log", dnngp=QUICK | {"sampler": sampler, "neighbor_sets": sets, "chains": 1}
    )
    found = fitted.predict(train, target="measurement", warn=quietly)
    assert found.select(pl.col("value").is_between("lower", "upper").mean()).item() > 0.9


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"penalty": "scad"}, "cannot use the penalty"),
        ({"dnngp": {"priors": {"range_km": [9, 1]}}}, "lower limit"),
        ({"dnngp": {"priors": {"nugget": {"scale": 1e9}}}}, "model's scale"),
        ({"dnngp": {"chain": 2}}, "chain"),
    ],
)
def test_bad_settings_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        fit(**keys)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_command_writes_draws_for_arviz_and_trace_plots(model, tmp_path):
    import arviz

    model.save(tmp_path / "model.lurk")
    for name in ("draws.nc", "traces.svg"):
        done = CliRunner().invoke(cli, ["draws", str(tmp_path / "model.lurk"), "--out", str(tmp_path / name)])
        assert done.exit_code == 0, done.exception
    opened, details = arviz.from_netcdf(tmp_path / "draws.nc"), model.summary.details
    assert dict(opened.posterior.sizes) == {"chain": 2, "draw": 1000, "covariate": 1}
    assert float(arviz.rhat(opened)["nugget"]) == pytest.approx(details["parameters"]["nugget"]["r_hat"])
    mean = opened.posterior["coefficient"].sel(covariate=NAME).mean()
    assert float(mean) == pytest.approx(details["coefficients"][NAME]["mean"])
    assert NAME in "".join(ElementTree.parse(tmp_path / "traces.svg").getroot().itertext())
    assert "<h2>Posterior</h2>" in report_html(model._model, "Simulated")
    with pytest.raises(InputError, match="no posterior draws"):
        fit(preset="lur").save_draws(tmp_path / "none.nc")


def test_a_map_has_the_numbers_of_its_cells(tmp_path):
    fitted = fit(options=OPTIONS | {"crs": "EPSG:32632"}, covariates=[])
    fitted.save(tmp_path / "model.lurk")
    flags = "--resolution 25000 --bbox 0,0,100000,100000 --start-date 2020-01-03 --end-date 2020-01-04"
    paths = [str(tmp_path / "model.lurk"), "--out", str(tmp_path / "grid.csv")]
    done = CliRunner().invoke(cli, ["grid", *paths, *flags.split()])
    assert done.exit_code == 0, done.exception
    cells = pl.read_csv(tmp_path / "grid.csv")
    expected = numbers(fitted, cells.select(pl.col("x", "y") / 1000, "time"))
    assert cells.height == 32
    assert cells.select("mu", "sigma").to_numpy() == pytest.approx(expected, rel=1e-5)


def test_the_service_fits_it_and_serves_its_draws(tmp_path):
    with Deployment(tmp_path) as server:
        dataset = server.client.upload(TRAIN, **OPTIONS)
        made = server.client.fit(dataset, preset="dnngp", transform="none", neighbors=10, dnngp=QUICK)
        served = server.client.predict(made, TARGETS).select("mu", "sigma").to_numpy()
        draws, traces = (server.http.get(f"/v1/models/{made['id']}/{name}") for name in ("draws", "traces"))
    local = fit()
    assert served == pytest.approx(numbers(local))
    assert made["summary"]["details"]["dic"] == pytest.approx(local.summary.details["dic"])
    assert draws.content.startswith(b"\x89HDF")
    assert ElementTree.fromstring(traces.content).tag.endswith("svg")
