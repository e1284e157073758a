"""The command that keeps a model file current."""

from pathlib import Path
from typing import Annotated, Any

import typer

from lurk.cli.flags import (
    CoPollutants,
    DetectionLimit,
    LinkLayers,
    ModelFile,
    Options,
    Sites,
    check_out,
    reading_keys,
)
from lurk.cli.terminal import working

commands = typer.Typer()


@commands.command()
def update(
    model: ModelFile,
    tables: Annotated[
        list[Path], typer.Argument(help="Newer readings, or all of them. A later table corrects an earlier.")
    ],
    out: Annotated[Path, typer.Option(help="The model file to write. It may be the one that is updated.")],
    refit: Annotated[
        bool, typer.Option("--refit", help="Estimate the parameters again, from the given readings.")
    ] = False,
    window_days: Annotated[
        float | None, typer.Option(help="Use only the readings of so many days, up to the latest.")
    ] = None,
    options: Options = None,
    sites: Sites = None,
    co_pollutants: CoPollutants = None,
    detection_limit: DetectionLimit = None,
    link_layers: LinkLayers = False,
) -> None:
    """Give a model newer readings, keeping its parameters or refitting them."""
    from lurk import api
    from lurk.cli.views import describe_model

    check_out(out, *tables, options, sites, table=False)
    keys: dict[str, Any] = {
        "refit": refit,
        "window_days": window_days,
        "options": reading_keys(options, co_pollutants, detection_limit),
        "sites": sites,
    }
    with working() as watch:
        updated = api.load(model).update(tables[0], *tables[1:], **watch | keys)
    updated.save(out, carry_layers=not link_layers)
    print(describe_model(updated.summary))
