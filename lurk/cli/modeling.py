"""The commands that fit, predict and validate on local files."""

from pathlib import Path
from typing import Annotated

import typer

from lurk.cli.flags import (
    AsJson,
    CoPollutants,
    DetectionLimit,
    Level,
    LinkLayers,
    Method,
    ModelFile,
    MoreDays,
    Options,
    Out,
    Preset,
    Quantiles,
    Readings,
    Sites,
    Sources,
    Spec,
    Target,
    Threshold,
    Thresholds,
    Transform,
    Value,
    check_out,
    given,
    listed,
    reading_keys,
    spec_keys,
    write_result,
)
from lurk.cli.terminal import json_object, warn, working

commands = typer.Typer()


@commands.command()
def fit(
    table: Readings,
    out: Annotated[Path, typer.Option(help="The model file to write.")],
    value: Value = None,
    options: Options = None,
    sites: Sites = None,
    co_pollutants: CoPollutants = None,
    detection_limit: DetectionLimit = None,
    spec: Spec = None,
    sources: Sources = None,
    preset: Preset = None,
    transform: Transform = None,
    link_layers: LinkLayers = False,
) -> None:
    """Fit a model to monitor readings."""
    from lurk import api
    from lurk.cli.views import describe_model

    check_out(out, table, options, sites, spec, table=False)
    reading = reading_keys(options, co_pollutants, detection_limit)
    keys = spec_keys(spec, sources=sources, preset=preset, transform=transform)
    with working() as watch:
        model = api.fit(table, value=value, options=reading, sites=sites, spec=keys, **watch)
    model.save(out, carry_layers=not link_layers)
    print(describe_model(model.summary))


@commands.command()
def show(model: ModelFile, as_json: AsJson = False) -> None:
    """Show a model's covariates, covariance and warnings."""
    from lurk import api
    from lurk.cli.views import describe_model

    summary = api.load(model).summary
    print(summary.model_dump_json(indent=2, ensure_ascii=True) if as_json else describe_model(summary))
    warn(() if as_json else summary.warnings)


@commands.command()
def predict(
    model: ModelFile,
    table: Annotated[Path, typer.Argument(help="Places and times, with the model's covariates.")],
    out: Out,
    method: Method = None,
    target: Target = None,
    level: Level = None,
    threshold: Threshold = None,
    thresholds: Thresholds = None,
    quantiles: Quantiles = None,
    more_than_days: MoreDays = None,
    average_by: Annotated[
        str | None, typer.Option(help="Columns, with commas between: a mean for each group.")
    ] = None,
    weight_by: Annotated[str | None, typer.Option(help="A column of weights for those means.")] = None,
    start_date: Annotated[
        str | None, typer.Option(help="For places with no time: the first day, as 2024-01-31.")
    ] = None,
    end_date: Annotated[str | None, typer.Option(help="The last day.")] = None,
    ahead_minutes: Annotated[
        float | None, typer.Option(help="For places with no time: so long after the last reading.")
    ] = None,
    options: Options = None,
) -> None:
    """Predict at new places and times."""
    from lurk import api

    check_out(out, model, table, options)
    keys = given(method=method, target=target, level=level, threshold=threshold, average_by=average_by)
    keys |= given(
        more_than_days=more_than_days, weight_by=weight_by, start_date=start_date, end_date=end_date
    )
    keys |= given(ahead_minutes=ahead_minutes) | listed(thresholds=thresholds, quantiles=quantiles)
    with working() as watch:
        result = api.load(model).predict(table, options=json_object(options), **watch, **keys)
    write_result(result, out)


@commands.command()
def exposure(
    model: ModelFile,
    residences: Annotated[
        Path, typer.Argument(help="id, lon, lat, start_date, end_date, and static covariates.")
    ],
    out: Out,
    windows: Annotated[
        Path | None, typer.Option(help="The periods to average over. By default, each history.")
    ] = None,
    daily: Annotated[Path | None, typer.Option(help="Covariates that change by day, by id and date.")] = None,
    periods: Annotated[
        str | None, typer.Option(help="Also split windows: trimesters, years or months.")
    ] = None,
    min_coverage: Annotated[
        float | None, typer.Option(help="The least share of days at a known home; 0.75 by default.")
    ] = None,
    overlap: Annotated[
        str | None, typer.Option(help="For a day with two homes: share (default) or latest.")
    ] = None,
    method: Method = None,
    target: Target = None,
    level: Level = None,
    threshold: Threshold = None,
    thresholds: Thresholds = None,
    quantiles: Quantiles = None,
    more_than_days: MoreDays = None,
    draws: Annotated[int | None, typer.Option(help="Add so many joint draws of each exposure.")] = None,
    seed: Annotated[int | None, typer.Option(help="Seeds the draws.")] = None,
    daily_out: Annotated[
        Path | None, typer.Option(help="Also write each person's daily series here.")
    ] = None,
    options: Options = None,
) -> None:
    """Average over residential histories: an exposure for each person and window."""
    from lurk import api

    check_out(out, model, residences, windows, daily, options)
    check_out(daily_out, model, residences, windows, daily, options, out)
    keys = given(periods=periods, min_coverage=min_coverage, overlap=overlap, target=target, level=level)
    keys |= given(
        method=method,
        threshold=threshold,
        more_than_days=more_than_days,
        draws=draws,
        seed=seed,
        daily_series=daily_out is not None,
    )
    keys |= listed(thresholds=thresholds, quantiles=quantiles)
    keys["options"] = json_object(options)
    with working() as watch:
        result = api.load(model).exposure(residences, windows, daily, **watch, **keys)
    if daily_out is not None:
        result, series = result
        write_result(series, daily_out)
    write_result(result, out)


@commands.command()
def validate(
    table: Readings,
    value: Value = None,
    options: Options = None,
    sites: Sites = None,
    co_pollutants: CoPollutants = None,
    detection_limit: DetectionLimit = None,
    spec: Spec = None,
    sources: Sources = None,
    preset: Preset = None,
    transform: Transform = None,
    scheme: Annotated[
        str | None,
        typer.Option(help="site (default), spatial_block, time_block, forecast, horizon, vehicle or random."),
    ] = None,
    horizon_minutes: Annotated[
        str | None, typer.Option(help="For the scheme horizon, with commas between; 5,15,60 by default.")
    ] = None,
    window_days: Annotated[
        float | None, typer.Option(help="For forecast and horizon: fit each fold to only so many days.")
    ] = None,
    folds: Annotated[int | None, typer.Option(help="5 by default.")] = None,
    compare: Annotated[
        str | None,
        typer.Option(help="Presets, or reference_alone, to score on the same folds, with commas between."),
    ] = None,
    reuse_covariance: Annotated[
        bool, typer.Option("--reuse-covariance", help="Estimate it once: quicker, and flatters a little.")
    ] = False,
    thresholds: Annotated[
        str | None,
        typer.Option(
            help="Score the chances of exceeding these, with commas between; by default, high quantiles."
        ),
    ] = None,
    out: Annotated[Path | None, typer.Option(help="Also write the held-out predictions here.")] = None,
    as_json: AsJson = False,
) -> None:
    """Score a model on readings that it did not see."""
    from lurk import api
    from lurk.cli.views import describe_validation

    check_out(out, table, options, sites, spec)
    rivals = None if compare is None else [name.strip() for name in compare.split(",")]
    reading = reading_keys(options, co_pollutants, detection_limit)
    keys = spec_keys(
        spec, sources=sources, preset=preset, transform=transform, scheme=scheme, folds=folds, compare=rivals
    )
    keys |= given(reuse_covariance=reuse_covariance or None, window_days=window_days)
    keys |= given(horizon_minutes=horizon_minutes and horizon_minutes.split(","))
    keys |= given(thresholds=None if thresholds is None else thresholds.split(","))
    with working() as watch:
        found = api.validate(table, value=value, options=reading, sites=sites, spec=keys, **watch)
    report = found.report
    print(report.model_dump_json(indent=2, ensure_ascii=True) if as_json else describe_validation(report))
    if out is not None:
        write_result(found.predictions, out)
