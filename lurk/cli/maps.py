"""The commands for layers, grids, polygons and the report, on local files."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lurk.cli.flags import (
    Level,
    Method,
    ModelFile,
    Options,
    Out,
    Quantiles,
    Target,
    Threshold,
    Thresholds,
    check_out,
    given,
    listed,
    spec_keys,
    write_result,
)
from lurk.cli.terminal import json_object, progress_bar, warn, writing

if TYPE_CHECKING:
    from app.layers.layer import Layer
    from app.models.spec import PredictOptions

commands = typer.Typer()

StartDate = Annotated[str | None, typer.Option(help="The first day, as 2024-01-31.")]
EndDate = Annotated[str | None, typer.Option(help="The last day.")]
Ahead = Annotated[float | None, typer.Option(help="In place of days: so long after the last reading.")]
Average = Annotated[bool, typer.Option("--average", help="One mean over all the days.")]
LayerOptionsFile = Annotated[
    Path | None, typer.Option("--options", help="A JSON file of the layer's options.")
]

_GRID_SUFFIXES = (".tif", ".tiff", ".nc")


def _layer(path: Path, options: Path | None) -> "Layer":
    from app.layers.read.files import read_layer
    from app.layers.spec import LayerOptions
    from app.validated import validated

    return read_layer(path, validated(LayerOptions, json_object(options), "the layer's options"))


def _predict_options(**flags: Any) -> "PredictOptions":
    from app.models.spec import PredictOptions
    from app.validated import validated

    return validated(PredictOptions, given(**flags), "the prediction options")


@commands.command()
def layer(
    file: Annotated[Path, typer.Argument(help="A GIS file.")], options: LayerOptionsFile = None
) -> None:
    """Show, as JSON, how a GIS file is read."""
    from app.layers.read.survey import survey

    found = survey(_layer(file, options))
    print(found.model_dump_json(indent=2, ensure_ascii=True))
    warn(found.warnings)


@commands.command()
def covariates(
    table: Annotated[Path, typer.Argument(help="Places, with times if a layer changes by date.")],
    spec: Annotated[Path, typer.Option(help="A JSON file with `layers`, as in a model spec.")],
    out: Out,
    options: Options = None,
) -> None:
    """Compute covariates from GIS layers for a table, with no model."""
    from app.layers.export import with_covariates
    from app.layers.recipe import Recipe
    from app.models.spec import ModelSpec
    from app.tables import ReadOptions
    from app.validated import validated

    check_out(out, table, spec, options)
    uses = validated(ModelSpec, spec_keys(spec), "the spec").layers
    reading = validated(ReadOptions, json_object(options), "the reading options")
    with progress_bar() as progress:
        rows, warnings = with_covariates(table, Recipe.from_paths(uses), reading, progress=progress)
    warn(warnings)
    write_result(rows, out)


@commands.command()
def grid(
    model: ModelFile,
    out: Annotated[Path, typer.Option(help="The file to write: .tif, .nc, or a table.")],
    resolution: Annotated[float, typer.Option(help="The side of a cell, in the units of the CRS.")],
    bbox: Annotated[str | None, typer.Option(help="West,south,east,north, in the units of the CRS.")] = None,
    polygon: Annotated[Path | None, typer.Option(help="A GeoJSON file: predict only inside it.")] = None,
    crs: Annotated[str | None, typer.Option(help="By default, that of the readings.")] = None,
    start_date: StartDate = None,
    end_date: EndDate = None,
    ahead_minutes: Ahead = None,
    average: Average = False,
    statistic: Annotated[
        str, typer.Option(help="What a GeoTIFF holds: mean, sd, upper, q_0.9, and so on.")
    ] = "mean",
    method: Method = None,
    target: Target = None,
    level: Level = None,
    threshold: Threshold = None,
    thresholds: Thresholds = None,
    quantiles: Quantiles = None,
) -> None:
    """Predict on a grid."""
    import polars as pl

    from app.maps.grid_files import GridResult, write_geotiff, write_netcdf
    from app.maps.grids import grid_targets
    from app.maps.spec import GridSpec
    from app.models.file.archive import open_model
    from app.models.predict import prediction
    from app.validated import validated

    suffix = out.suffix.lower()
    check_out(out, model, polygon, table=suffix not in _GRID_SUFFIXES)
    area = given(bbox=bbox and bbox.split(","), polygon=json_object(polygon) if polygon else None)
    spec = validated(GridSpec, area | given(resolution=resolution, crs=crs, average=average), "the grid")
    dates = {"start_date": start_date, "end_date": end_date, "ahead_minutes": ahead_minutes}
    lists = listed(thresholds=thresholds, quantiles=quantiles)
    said: list[str] = []
    fitted = open_model(model)
    frame, targets, options = grid_targets(
        fitted,
        spec,
        _predict_options(method=method, target=target, level=level, threshold=threshold, **dates, **lists),
    )
    if suffix not in _GRID_SUFFIXES:
        with progress_bar() as progress:
            rows = prediction.predict(fitted, targets, options, progress, said.extend)
        warn(said)
        return write_result(rows, out)
    doubtful: dict[str, int] = {}

    def pages() -> Iterator[pl.DataFrame]:
        done, total = 0, prediction.count_rows(targets, options)
        with progress_bar() as progress:
            for part in prediction.split(fitted, targets, options):
                progress(done / total, "Predicting")
                done += int(part["days"].sum())
                page = prediction.predict_part(fitted, part, options, warn=said.extend)
                for status, count in page["status"].filter(page["status"] != "ok").value_counts().rows():
                    doubtful[status] = doubtful.get(status, 0) + count
                yield page

    result = GridResult(frame, options, fitted.layout.unit, pages())
    with writing(out) as path:
        if suffix == ".nc":
            write_netcdf(result, path)
        else:
            write_geotiff(result, path, statistic)
    warn(dict.fromkeys(said))
    return warn(f"{count:,} values have the status {status}." for status, count in sorted(doubtful.items()))


@commands.command()
def polygons(
    model: ModelFile,
    file: Annotated[Path, typer.Argument(help="A GIS file of polygons.")],
    out: Out,
    id: Annotated[str | None, typer.Option(help="The column that labels each polygon.")] = None,
    population: Annotated[
        Path | None, typer.Option(help="A raster of population density, to weight by.")
    ] = None,
    points: Annotated[
        int | None, typer.Option(help="About how many places stand for each; 100 by default.")
    ] = None,
    start_date: StartDate = None,
    end_date: EndDate = None,
    ahead_minutes: Ahead = None,
    average: Average = False,
    level: Level = None,
    threshold: Threshold = None,
    thresholds: Thresholds = None,
    quantiles: Quantiles = None,
    options: LayerOptionsFile = None,
) -> None:
    """Predict the mean over each polygon."""
    from app.layers.recipe import Recipe
    from app.maps.polygons import polygon_targets
    from app.maps.spec import PolygonSpec
    from app.models.file.archive import open_model
    from app.models.predict.prediction import predict
    from app.validated import validated

    check_out(out, model, file, population, options)
    keys = given(
        layer=str(file), id=id, population=population and str(population), points=points, average=average
    )
    spec = validated(PolygonSpec, keys, "the polygons")
    asked = _predict_options(
        start_date=start_date,
        end_date=end_date,
        ahead_minutes=ahead_minutes,
        level=level,
        threshold=threshold,
        **listed(thresholds=thresholds, quantiles=quantiles),
    )
    fitted, shapes = open_model(model), _layer(file, options)
    weights = Recipe.from_paths([spec.population] if spec.population else [])
    said: list[str] = []
    with progress_bar() as progress:
        targets, asked = polygon_targets(fitted, spec, shapes, weights, asked, progress)
        rows = predict(fitted, targets, asked, progress, said.extend)
    warn([*targets.warnings, *said])
    write_result(rows, out)


@commands.command()
def report(
    model: ModelFile,
    out: Annotated[Path, typer.Option(help="The HTML file to write.")],
    validation: Annotated[Path | None, typer.Option(help="The output of `lurk validate --json`.")] = None,
) -> None:
    """Write a model's covariates, covariance, validation and a methods paragraph as one HTML file."""
    from app.maps.report import report_html
    from app.models.file.archive import open_model
    from app.models.validate.report import ValidationReport
    from app.validated import validated

    check_out(out, model, validation, table=False)
    scores = validated(ValidationReport, json_object(validation), "the validation") if validation else None
    fitted = open_model(model)
    with writing(out) as path:
        path.write_text(report_html(fitted, fitted.spec.name or model.stem, scores), "utf-8")
