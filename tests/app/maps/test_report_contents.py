"""What the report says of the covariates that were tried, of a validation, and of an update."""

import re
from base64 import b64decode
from dataclasses import replace
from xml.etree import ElementTree

import polars as pl
import pytest

from app.errors import InputError
from app.layers.recipe import Recipe
from app.layers.spec import LayerUse
from app.maps.methods import methods_paragraph
from app.maps.pollutants import pollutant_of
from app.maps.references import references_of, with_citations
from app.maps.report import report_html
from app.maps.report_covariates import sources
from app.maps.report_plots import validation_plots
from app.maps.report_scores import own_scores
from app.models.demo import DEMO_LAYERS, DEMO_OPTIONS, demo_readings
from app.models.file.archive import dump_model, load_model, open_model
from app.models.fit.fitting import fit_model
from app.models.fit.updating import update_model
from app.models.options.update import UpdateOptions
from app.models.spec import ModelSpec, ValidationSpec
from app.models.summary import PartSummary
from app.models.validate.report import ValidationReport
from app.models.validate.validation import validate
from app.tables import ReadOptions, read_observations
from tests.app.maps.test_report import HOSTILE, Parsed
from tests.compatibility.storing import STORED

READINGS = demo_readings().head(60 * 12)
EARLIER = READINGS.head(60 * 8)


def read(table):
    return read_observations(table, DEMO_OPTIONS)


def fit(table=READINGS, **keys):
    return fit_model(read(table), ModelSpec(preset="lur", **keys))


def validated(table=READINGS, **keys):
    return validate(read(table), ValidationSpec(preset="lur", folds=2, **keys))


def paragraph(model, report):
    return methods_paragraph(model, own_scores(model, report))


def words_in(address):
    return "".join(ElementTree.fromstring(b64decode(address.partition(",")[2])).itertext())


def test_a_stored_validation_is_enough_for_every_plot():
    table = demo_readings().gather_every(7)
    report = ValidationReport.model_validate_json(validated(table, thresholds=[17.25])[0].model_dump_json())
    drawn = validation_plots(report.models[0], report.level, HOSTILE)
    assert drawn.keys() == {
        "means",
        "coverage",
        "scatter",
        "reliability",
        "by_season",
        "by_level",
        "by_distance",
    }
    assert all(HOSTILE in words_in(address) for name, address in drawn.items() if name != "coverage")
    assert "Mar-May" in words_in(drawn["by_season"])
    assert "17.25" in words_in(drawn["reliability"])
    page = Parsed(report_html(fit(table), "a", report))
    assert set(validation_plots(report.models[0], report.level, "ppb").values()) <= set(page.addresses)
    assert all(f"{one.coverage:.1%}" in page.text for one in report.models[0].by_distance)


def as_first_released(report):
    keys = report.model_dump(exclude={"readings"})
    for scores in keys["models"]:
        for key in ("by_season", "by_level", "by_distance", "reliability", "scatter"):
            del scores[key]
        for one in (*scores["daily"].values(), *scores["site_means"].values()):
            del one["interval_score"], one["interval_width"], one["below"], one["above"]
    return ValidationReport.model_validate(keys)


def test_a_validation_of_the_first_release_is_still_reported():
    text = Parsed(report_html(fit(), "a", as_first_released(validated()[0]))).text
    assert "cross-validation that held out" in text
    assert "By predicted level" not in text
    forecasts = as_first_released(validated(EARLIER, scheme="forecast")[0])
    assert "may differ from the model's" in paragraph(fit(), forecasts)


@pytest.mark.parametrize("by_id", [False, True])
def test_the_covariates_that_were_tried_are_listed_by_layer(layer_folder, by_id):
    uses = [*DEMO_LAYERS, LayerUse(layer="roads", name="near", measure="distance")]
    recipe = Recipe.from_paths(uses, layer_folder)
    table = READINGS.with_columns(hill=pl.col("lat") * 1000 % 7, flat=1, unwanted=pl.col("lon") * 1000 % 3)
    spec = ModelSpec(
        preset="lur", layers=uses, calendar=["weekday", "season"], exclude=["unwanted"], penalty="none"
    )
    model = load_model(dump_model(fit_model(read(table), spec, recipe=recipe)))
    found = {one.title: (one.kept, one.not_kept) for one in sources(model)}
    assert found.pop("The table") == (["hill"], [])
    assert found.pop("The calendar") == (["weekday"], [])
    assert found["Layer weather"] == (["weather_wind", "weather_humidity"], [])
    assert {name for kept, _ in found.values() for name in kept} == set(recipe.names) - set(
        model.summary.dropped
    )

    # A model that kept nothing of a layer holds nothing of it, and a server's spec has only its id.
    if by_id:
        spec = spec.model_copy(update={"layers": [use.model_copy(update={"layer": "lay_1"}) for use in uses]})
    bare = replace(model, spec=spec, recipe=Recipe(), encoding=model.encoding.only([0]))
    found = {one.title: one.not_kept for one in sources(bare)}
    assert list(found) == [
        "The table",
        *(f"Layer {name}" for name in ("roads", "population", "weather", "near")),
        "The calendar",
    ]
    assert found["Layer population"] == ["log_population_mean_1km", "log_population_mean_10km"]


def test_the_report_names_a_candidate_that_was_not_kept(model):
    unkept = set(model.summary.fill_values) - set(model.encoding.needs)
    text = Parsed(report_html(model, "a")).text
    assert unkept
    assert all(name in text for name in unkept)


@pytest.mark.parametrize("path", sorted(STORED.glob("0.1.0/*.zip")), ids=lambda path: path.stem)
def test_a_stored_model_has_its_paragraph_and_its_references(path):
    model = open_model(path)
    text = methods_paragraph(model)
    assert len(references_of(text)) == len(re.findall(r"[a-z.],? \(?(?:19|20)\d\d[);,]", text))
    assert sum(len(one.kept) for one in sources(model)) >= len(model.encoding.needs)


@pytest.mark.parametrize(
    ("column", "words"),
    [
        ("NO2 (ppb)", "nitrogen dioxide (NO₂)"),
        ("Daily Mean PM2.5 Concentration", "fine particulate matter (PM2.5)"),
        ("ozone_8h_max", "ozone (O₃)"),
        ("no3", '"no3"'),
        ("pm25_nitrate", '"pm25_nitrate"'),
        ("value", None),
    ],
)
def test_a_pollutant_is_named_only_when_it_is_certain(column, words):
    table = READINGS.head(20).rename({"no2": column})
    assert pollutant_of(read_observations(table, ReadOptions(columns={"value": column})).layout) == words


def test_the_paragraph_has_the_pollutant_the_shift_and_the_r2_of_site_means():
    report, held = validated(shift=2.5)
    means = held.group_by("site_id").agg(pl.col("mean", "observed").mean())
    r2 = 1 - ((means["mean"] - means["observed"]) ** 2).mean() / means["observed"].var(ddof=0)
    model = fit(shift=2.5)
    text = paragraph(model, report)
    assert "concentrations of nitrogen dioxide" in text
    assert f"For the means of the 60 sites, R² was {r2:.2f}." in text
    assert "log(value + 2.5 ppb) (the shift was set beforehand)" in text
    assert "the shift was estimated" in methods_paragraph(replace(model, spec=ModelSpec(preset="lur")))
    assert "does not hold sites out" in paragraph(fit(), validated(scheme="time_block")[0])
    assert "shift" not in methods_paragraph(fit())


def test_a_method_is_cited_once():
    assert with_citations("by a Vecchia approximation.") == "by a Vecchia approximation (Vecchia, 1988)."
    assert with_citations(cited := "a SCAD penalty, after Fan and Li (2001)") == cited


def test_an_unknown_part_is_described_and_no_form_is_claimed(model):
    part = PartSummary(
        name="new_kind",
        form="separable",
        smoothness=0.5,
        variance=1,
        range_km=9,
        range_days=2,
        parameters={"km_per_trait": 3},
    )
    covariance = model.summary.covariance.model_copy(update={"parts": [part]})
    changed = replace(model, summary=model.summary.model_copy(update={"covariance": covariance}))
    structure = methods_paragraph(changed).partition("candidate")[0]
    assert "ranges 9.0 km and 2.0 days; with the sites' traits as further coordinates" in structure
    assert not re.search("linear|normal|Gaussian", structure)
    assert "new kind, by distance and traits" in Parsed(report_html(changed, "a")).text


@pytest.mark.parametrize("lowest", [None, -1.0])
def test_the_paragraph_is_true_after_an_update(lowest):
    table = (
        READINGS
        if lowest is None
        else READINGS.clone().with_columns(READINGS["no2"].clone().scatter(5, lowest))
    )
    earlier = table.head(480)
    updated = update_model(fit(earlier), read(table.slice(480, 120)), UpdateOptions())
    updated = update_model(updated, read(table.tail(120)), UpdateOptions())
    assert "estimated on an earlier set of 480 readings, up to 2024-01-08" in methods_paragraph(updated)
    assert "of the 480 readings from before the update" in paragraph(updated, validated(earlier)[0])
    assert "did not use those that the update kept" in paragraph(updated, validated(table)[0])
    for scheme in ("site", "forecast"):
        for other in (table.head(600), *(one.with_columns(pl.col("no2") * 2) for one in (earlier, table))):
            with pytest.raises(InputError, match="The model was updated"):
                own_scores(updated, validated(other, scheme=scheme)[0])

    refitted = update_model(updated, read(table), UpdateOptions(refit=True))
    text = paragraph(refitted, validated(table)[0])
    assert "is a refit" in text
    assert "update" not in text
    with pytest.raises(InputError, match="other readings"):
        own_scores(refitted, validated(earlier)[0])


def test_a_validation_of_some_of_the_readings_is_refused():
    some_sites = READINGS.filter(pl.col("site_id") < "simulated-30")
    for report in (validated(some_sites)[0], validated(EARLIER, scheme="forecast")[0]):
        with pytest.raises(InputError, match="other readings"):
            own_scores(fit(), report)
