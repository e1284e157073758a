"""The command that checks a model's covariance against its residuals."""

from pathlib import Path
from typing import Annotated

import typer

from app.errors import InputError
from lurk.cli.flags import AsJson, ModelFile, check_out, given
from lurk.cli.terminal import warn, writing

commands = typer.Typer()


@commands.command()
def variogram(
    model: ModelFile,
    plot: Annotated[Path | None, typer.Option(help="Also draw it, in this .svg file.")] = None,
    directions: Annotated[int, typer.Option(help="By so many directions, in place of time lags.")] = 0,
    max_km: Annotated[float | None, typer.Option(help="The greatest distance.")] = None,
    bins: Annotated[int | None, typer.Option(help="How many classes of distance.")] = None,
    step_days: Annotated[float | None, typer.Option(help="Lags are rounded to this.")] = None,
    max_lag_days: Annotated[float | None, typer.Option(help="The greatest lag.")] = None,
    as_json: AsJson = False,
) -> None:
    """Show the variogram of a model's residuals, beside the model's own."""
    from lurk import api
    from lurk.cli.views import Cell, text_table

    check_out(plot, model, table=False)
    if plot is not None and plot.suffix.lower() != ".svg":
        raise InputError(f"The plot is SVG, so end its name in .svg, not as in {plot.name}.")
    keys = given(max_km=max_km, bins=bins, step_days=step_days, max_lag_days=max_lag_days)
    found = api.load(model).variogram(directions=directions, **keys)
    if plot is not None:
        from app.maps.variogram import variogram_svg

        with writing(plot) as path:
            path.write_bytes(variogram_svg(found, directions > 0))
    rows: list[list[Cell]] = [
        [
            one.azimuth if directions else one.lag_days,
            one.mean_km,
            f"{one.pairs:,}",
            one.semivariance,
            one.fitted,
        ]
        for one in (found.directional if directions else found.classes)
    ]
    header = ["Azimuth" if directions else "Lag days", "Mean km", "Pairs", "Semivariance", "Model"]
    print(
        found.model_dump_json(indent=2) if as_json else f"Of {found.residuals}.\n\n{text_table(header, rows)}"
    )
    warn(found.warnings)
