"""What every preset promises, for `mesa` and `variogram`."""

import json
from datetime import date

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

import lurk
from app.errors import InputError
from app.maps.report import report_html
from app.models.file.archive import dump_model, load_model
from benchmarks.classical_data import OPTIONS, campaigns
from benchmarks.measuring import quietly
from lurk.cli import cli

both = pytest.mark.parametrize("preset", ["mesa", "variogram"])
QUICK = {"variogram": {"families": "product_sum", "shapes": "exponential"}}


@pytest.fixture(scope="module")
def study():
    return campaigns(0)


@pytest.fixture(scope="module")
def fit(study):
    def fit(preset, table=None, **keys):
        table = study.readings if table is None else table
        return lurk.fit(
            table, **{"options": OPTIONS, "transform": "none", "preset": preset} | keys, warn=quietly
        )

    return fit


@pytest.fixture(scope="module")
def models(fit):
    return {preset: fit(preset) for preset in ("mesa", "variogram")}


@pytest.fixture(scope="module")
def targets(study):
    return study.everything[::13].with_columns(pl.col("x") + pl.int_range(pl.len()) % 2)


@both
def test_intervals_hold_the_truth_at_new_sites(fit, preset):
    """New sites share their errors, so one network's coverage is noisy, and three are pooled."""
    new = pl.col("site_id").str.slice(1).cast(int) >= 45
    found = pl.concat(
        fit(preset, study.readings.filter(~new), **QUICK).predict(study.everything.filter(new), level=0.9)
        for study in (campaigns(seed, fixed=25, homes=60, times=40) for seed in (2, 3, 4))
    )
    assert 0.8 < found.select(pl.col("truth").is_between("lower", "upper").mean()).item() < 0.98
    assert (found["mu"] - found["truth"]).std() < (0.35 if preset == "mesa" else 0.6) * found["truth"].std()


@both
def test_a_row_is_answered_alike_alone_in_a_batch_and_after_loading(models, targets, preset, tmp_path):
    model, numbers = models[preset], ["mu", "sigma"]
    batch = model.predict(targets, method="pointwise")[numbers]
    assert model.predict(targets.reverse())[numbers].reverse().equals(batch)
    for row in (0, 7, 100):
        assert model.predict(targets[row], method="pointwise")[numbers].equals(batch[row])
    model.save(tmp_path / "model")
    assert lurk.load(tmp_path / "model").predict(targets)[numbers].equals(batch)


@both
def test_row_order_and_units_do_not_matter(fit, models, study, targets, preset):
    def changed(table):
        return table.with_columns(pl.col("x", "y", "traffic") * 1000, pl.col("value") * 50)

    shuffled = changed(study.readings.sample(fraction=1, shuffle=True, seed=0))
    other = fit(preset, shuffled, options=OPTIONS | {"coordinate_unit": "m"}).predict(changed(targets))
    found = models[preset].predict(targets)
    for name in ("mu", "sigma"):
        assert ((other[name] / 50 - found[name]).abs() / found["sigma"]).max() < 0.01


AWKWARD = {
    "no time": lambda table: table.unique("site_id", keep="first", maintain_order=True).drop("time"),
    "one day": lambda table: table.filter(pl.col("time") == date(2020, 1, 2)),
    "three days": lambda table: table.filter(pl.col("time") < date(2020, 1, 4)),
    "two sites": lambda table: table.filter(pl.col("site_id").is_in(["s0", "s1"])),
    "sites on a line": lambda table: table.with_columns(y=2 * pl.col("x")),
    "no site twice": lambda table: table.head(200).with_columns(x=pl.col("x") + pl.int_range(pl.len()) / 7),
    "no time twice": lambda table: table.head(300).with_columns(
        time=pl.col("time").cast(pl.Datetime) + pl.duration(minutes=pl.int_range(pl.len()))
    ),
}


@both
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_tables_get_sound_numbers(fit, study, preset, case):
    table = AWKWARD[case](study.readings)
    model = fit(preset, table, variogram={"shapes": "exponential", "families": ["metric", "product_sum"]})
    found = model.predict(table[::3].with_columns(pl.col("y") + 1), warn=quietly)
    assert ((found["mu"] - found["value"]).abs() < 3 * table["value"].std()).all()
    assert found["sigma"].is_between(1e-6, 5 * table["value"].std()).all()
    assert load_model(dump_model(model._model)).summary == model.summary


@pytest.mark.parametrize(
    ("preset", "keys", "message"),
    [
        ("mesa", {"penalty": "hierarchical"}, "no penalty 'hierarchical'"),
        ("mesa", {"mesa": {"site_type": "kind"}}, "'site_type' names 'kind'"),
        ("mesa", {"mesa": {"site_type": "idle"}}, "42 types of site"),
        ("mesa", {"mesa": {"fields": [{"covariates": ["trafic"]}]}}, "'trafic' in 'mesa.fields'"),
        ("mesa", {"mesa": {"fields": [{}], "basis_functions": 2}}, "one entry more"),
        ("mesa", {"mesa": {"spatial": "full", "rank": 4}}, "has no 'rank'"),
        ("mesa", {"mesa": {"spatial": "thin_plate", "rank": 3}}, "rank of 4 or more"),
        ("mesa", {"mesa": {"period_days": 14}}, "whole number of 'period_days'"),
        (
            "mesa",
            {"mesa": {"basis": [{"time": f"2020-01-0{d}", "values": [d]} for d in (1, 2)]}},
            "near 2020-01-03",
        ),
        ("variogram", {"variogram": {"neighbors": 1001}}, "1000"),
        ("variogram", {"variogram": {"kriging": "ordinary"}, "covariates": ["idle"]}, "use no covariates"),
        ("variogram", {"variogram": {"kriging": "universal", "neighbors": 3}}, "too few of them"),
        (
            "variogram",
            {"variogram": {"given": {"family": "metric", "parameters": {}}}},
            "takes these parameters",
        ),
        ("variogram", {"variogram": {"max_km": 0.001, "max_lag_days": 0}}, "Too few pairs"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(fit, preset, keys, message):
    with pytest.raises(InputError, match=message):
        fit(preset, **keys)


@both
def test_validation_scores_each_type_of_site_as_the_paper_does(study, preset):
    keys = {"preset": preset, "transform": "none", "folds": 3, "site_type": "type", "reuse_covariance": True}
    found = lurk.validate(study.readings, options=OPTIONS, warn=quietly, **keys, **QUICK)
    central = study.readings.filter(type="fixed").group_by("time").agg(central=pl.mean("value"))
    homes = found.predictions.join(study.readings.filter(type="home"), on=["site_id", "time"]).join(
        central, on="time"
    )
    means = homes.group_by("site_id").agg(pl.mean("mean", "value"))

    def r2(rows, spread):
        return max(0, 1 - ((rows["mean"] - rows["value"]) ** 2).mean() / spread.var(ddof=0))

    fixed, home = found.report.models[0].by_type
    assert (fixed.type, fixed.long_term.n, home.type, home.readings.n) == ("fixed", 12, "home", 90)
    assert home.readings.r2 == pytest.approx(r2(homes, homes["value"]))
    assert home.long_term.r2 == pytest.approx(r2(means, means["value"]))
    assert home.detrended.r2 == pytest.approx(r2(homes, homes["value"] - homes["central"]))
    assert 0 < home.detrended.r2 < home.readings.r2


@pytest.mark.parametrize("preset", ["mesa", "variogram", "auto"])
def test_a_models_variogram_follows_its_residuals(fit, models, preset):
    found = (models.get(preset) or fit(preset)).variogram()
    ratios = [one.semivariance / one.fitted for one in found.classes]
    assert np.average(ratios, weights=[one.pairs for one in found.classes]) == pytest.approx(1, abs=0.3)
    assert {one.azimuth for one in found.directional} == {0, 45, 90, 135}
    same_day = sum(one.pairs for one in found.classes if one.lag_days == 0)
    assert sum(one.pairs for one in found.directional) == same_day


@both
def test_the_command_and_the_report_show_the_variogram(models, preset, tmp_path):
    model, plot = tmp_path / "model", tmp_path / "plot.svg"
    models[preset].save(model)
    result = CliRunner().invoke(cli, ["variogram", str(model), "--bins", "4", "--plot", str(plot), "--json"])
    assert json.loads(result.stdout) == models[preset].variogram(bins=4, directions=0).model_dump()
    assert "Semivariance" in plot.read_text()
    assert "Azimuth" in CliRunner().invoke(cli, ["variogram", str(model), "--directions", "2"]).stdout
    page = report_html(models[preset]._model, "A model")
    assert "variogram of the residuals" in page
    assert {"mesa": "Olives", "variogram": "weighted least squares"}[preset] in page


def test_a_reduced_field_with_no_nugget_is_warned_of(fit, study):
    model = fit("mesa", study.readings, mesa={"spatial": "thin_plate", "rank": 5, "nugget": False})
    assert any("no nugget" in warning for warning in model.summary.warnings)
