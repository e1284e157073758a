"""The command that judges monitoring networks."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lurk.cli.flags import AsJson, ModelFile, Options, Target, given
from lurk.cli.terminal import json_object, warn

if TYPE_CHECKING:
    from app.models.siting.options import DesignReport

commands = typer.Typer()


@commands.command()
def design(
    model: ModelFile,
    area: Annotated[
        Path | None, typer.Option(help="The places to map. By default, around the readings.")
    ] = None,
    sites: Annotated[Path | None, typer.Option(help="A table of fixed sites to add.")] = None,
    routes: Annotated[Path | None, typer.Option(help="A table of vehicles, places and times.")] = None,
    candidates: Annotated[Path | None, typer.Option(help="Where the next sites may go.")] = None,
    next_sites: Annotated[int | None, typer.Option(help="Choose so many more sites.")] = None,
    fixed: Annotated[str | None, typer.Option(help="Counts of random sites, such as 1,5,15.")] = None,
    fleets: Annotated[str | None, typer.Option(help="Counts of vehicles, drawn from --routes.")] = None,
    repeats: Annotated[int | None, typer.Option(help="How often each is drawn; 30 by default.")] = None,
    existing: Annotated[bool, typer.Option(help="Include the model's fixed monitors.")] = True,
    steps: Annotated[int | None, typer.Option(help="How many readings each monitor takes.")] = None,
    step_minutes: Annotated[float | None, typer.Option(help="The time from one to the next.")] = None,
    ahead_minutes: Annotated[float | None, typer.Option(help="Map so long after the last of them.")] = None,
    target: Target = None,
    seed: Annotated[int | None, typer.Option(help="Seeds the random networks.")] = None,
    options: Options = None,
    as_json: AsJson = False,
) -> None:
    """Give the error to expect from fixed sites and vehicles, and choose where more sites should go."""
    from lurk import api

    keys = given(area=area, sites=sites, routes=routes, candidates=candidates, next_sites=next_sites)
    keys |= given(fixed=fixed and fixed.split(","), fleets=fleets and fleets.split(","), repeats=repeats)
    keys |= given(steps=steps, step_minutes=step_minutes, ahead_minutes=ahead_minutes, existing=existing)
    keys |= given(target=target, seed=seed)
    report = api.load(model).design(options=json_object(options), warn=warn, **keys)
    print(report.model_dump_json(indent=2) if as_json else _described(report))


def _described(report: "DesignReport") -> str:
    from lurk.cli.views import Cell, text_table

    period = (
        f", from {report.steps} readings {report.step_minutes:g} minutes apart" if report.step_minutes else ""
    )
    rows: list[list[Cell]] = [
        [one.network, str(one.count), one.mspe, one.lower, one.upper] for one in report.networks
    ]
    sections = [
        f"Mean squared error over {report.n_places:,} places under the transform {report.transform}{period}.",
        text_table(["Network", "Count", "MSPE", "2.5%", "97.5%"], rows),
    ]
    if report.next_sites:
        rows = [
            [str(rank), f"{site.x:.9g}", f"{site.y:.9g}", str(site.row or "-"), site.mspe]
            for rank, site in enumerate(report.next_sites, 1)
        ]
        sections.append(text_table(["Next site", "x", "y", "Row", "MSPE"], rows))
    return "\n\n".join(sections)
