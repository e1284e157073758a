"""The `lurk` command. Each command imports what it needs when it runs, so that `--help` is quick."""

import gc
import sys

import typer

from lurk.cli import chains, design, inspect, maps, modeling, service, updating, variogram

cli = typer.Typer(
    help="Daily air-pollution estimates at any place, with uncertainty, from monitor readings.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for module in (service, inspect, modeling, updating, variogram, chains, design, maps):
    cli.add_typer(module.commands)


def main() -> None:
    """Run a command. A refusal is one message on standard error, and exit code 2."""
    from app.errors import LurkError

    # Full garbage collections, during the imports and again at exit, would be a third of a short command.
    gc.set_threshold(2000, 10, 200)
    try:
        cli(prog_name="lurk")
    except LurkError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    finally:
        gc.freeze()
