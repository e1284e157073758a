"""`lurk inspect`: how a table of readings is read, and what becomes of each row."""

import json
import sys
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lurk.cli.flags import AsJson, CoPollutants, DetectionLimit, Options, Sites, Value, reading_keys
from lurk.cli.terminal import warn

if TYPE_CHECKING:
    from app.tables import TableReport
    from app.tables.report import CoPollutant

commands = typer.Typer()

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", " ": "spaces"}


@commands.command()
def inspect(
    table: Annotated[
        Path, typer.Argument(help="Readings: CSV, Excel, Parquet, JSON or GeoJSON, packed or not.")
    ],
    value: Value = None,
    options: Options = None,
    sites: Sites = None,
    co_pollutants: CoPollutants = None,
    detection_limit: DetectionLimit = None,
    as_json: AsJson = False,
) -> None:
    """Show how a table of readings is read, and account for every row."""
    from app.tables import ReadOptions, read_observations
    from app.validated import validated

    keys = reading_keys(options, co_pollutants, detection_limit)
    reading = validated(ReadOptions, keys, "the reading options")
    if value is not None:
        reading = reading.model_copy(update={"columns": reading.columns | {"value": value}})
    report = read_observations(table, reading, sites).report
    if as_json:
        print(json.dumps(report.model_dump(mode="json"), indent=2))
    else:
        encoding = sys.stdout.encoding or "utf-8"
        print(_describe(report).encode(encoding, "replace").decode(encoding))
        warn(report.warnings)


def _related(name: str, pollutant: "CoPollutant") -> str:
    from app.tables.ledger import plural

    text = f"{name}: {pollutant.n_observations:,} at {plural(pollutant.n_sites, 'site')}"
    if pollutant.unit:
        text += f", in {pollutant.unit}"
    if pollutant.n_censored:
        text += f", {pollutant.n_censored:,} censored"
    return text


def _describe(report: "TableReport") -> str:
    from app.tables.ledger import plural

    file = report.format
    traits = [
        file.kind,
        file.compression and f"in {file.compression}",
        file.n_files > 1 and plural(file.n_files, "file"),
        file.encoding,
        file.separator and _SEPARATORS.get(file.separator, file.separator),
        file.sheet and f"sheet {file.sheet!r}",
        file.header_line and f"names on line {file.header_line}",
    ]
    unused: dict[str, list[str]] = {}
    for name, why in report.unused_columns.items():
        unused.setdefault(why, []).append(name)
    kinds = report.covariate_kinds
    censored = f"{report.n_censored:,} below a detection limit; the values above count each at its limit"
    facts = [
        ("Observations", f"{report.n_observations:,} at {plural(report.n_sites, 'site')}"),
        (
            "Time",
            f"{report.start} to {report.end}; a day is {report.day_definition}" if report.start else "none",
        ),
        ("Values", f"mean {report.value_mean:.4g}, from {report.value_min:.4g} to {report.value_max:.4g}"),
        *([("Censored", censored)] if report.n_censored else []),
        ("Unit", report.unit or "not stated"),
        *(("Related", _related(name, one)) for name, one in report.co_pollutants.items()),
        ("File", ", ".join(str(trait) for trait in traits if trait)),
        *([("Layout", report.agency_layout)] if report.agency_layout else []),
        ("Roles", ", ".join(f"{role} = {name}" for role, name in report.columns.items())),
        (
            "Covariates",
            ", ".join(n if kinds[n] == "numeric" else f"{n} (categorical)" for n in kinds) or "none",
        ),
        *(("Not used", f"{', '.join(names)} ({why})") for why, names in unused.items()),
        *(("Rule", note) for note in report.notes),
    ]
    lines = [
        textwrap.fill(text, 110, initial_indent=f"{label:<14}", subsequent_indent=" " * 14)
        for label, text in facts
    ]
    lines.append(f"\n{report.n_rows:>12,}  rows")
    for count in report.rows:
        detail = "" if count.reason == "kept" else f": {count.explanation} ({', '.join(count.examples[:3])})"
        lines.append(f"{count.count:>12,}  {count.fate}{detail}")
    return "\n".join(lines)
