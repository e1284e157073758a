"""The command that exports a posterior's draws and trace plots."""

from pathlib import Path
from typing import Annotated

import typer

from lurk.cli.flags import ModelFile, check_out
from lurk.cli.terminal import writing

commands = typer.Typer()


@commands.command()
def draws(
    model: ModelFile,
    out: Annotated[
        Path, typer.Option(help="A .nc file of draws, which ArviZ opens, or a .svg of trace plots.")
    ],
) -> None:
    """Write the posterior draws of a `dnngp` model, or their trace plots."""
    from app.errors import InputError
    from app.maps.traces import trace_svg
    from app.models.file.archive import open_model
    from app.models.file.chains import draws_file

    render = {".nc": draws_file, ".svg": trace_svg}.get(out.suffix.lower())
    if render is None:
        raise InputError("End the name of --out with .nc for the draws, or with .svg for trace plots.")
    check_out(out, model, table=False)
    content = render(open_model(model))
    with writing(out) as path:
        path.write_bytes(content)
