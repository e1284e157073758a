"""The arguments and flags that several commands take, and what is done with them."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lurk.cli.terminal import json_object

if TYPE_CHECKING:
    import polars as pl

Readings = Annotated[Path, typer.Argument(help="A table of monitor readings.")]
ModelFile = Annotated[Path, typer.Argument(help="A model file.")]
Out = Annotated[Path, typer.Option(help="The table to write: .csv, .csv.gz, .parquet or .json.")]
Value = Annotated[str | None, typer.Option(help="The column of readings.")]
Options = Annotated[Path | None, typer.Option(help="A JSON file of reading options.")]
CoPollutants = Annotated[
    list[str] | None,
    typer.Option(help="Related pollutants to read too, with commas between: columns, or parameters."),
]
DetectionLimit = Annotated[
    float | None, typer.Option(help="Readings below this, in the unit of the answers, are censored.")
]
Sources = Annotated[
    str | None,
    typer.Option(
        help="The column that names each reading's kind of instrument; or JSON, as in "
        '{"column": "kind", "reference": "FRM"}.'
    ),
]
Sites = Annotated[Path | None, typer.Option(help="A table of sites, with their coordinates.")]
Spec = Annotated[Path | None, typer.Option(help="A JSON file with a model spec.")]
Preset = Annotated[
    str | None,
    typer.Option(
        help="auto (default), lurk, mesa, variogram, dnngp, mobile; or the baselines lur, local-kriging, "
        "lurk-local and exact."
    ),
]
Transform = Annotated[str | None, typer.Option(help="log (default), sqrt, none or auto.")]
Target = Annotated[
    str | None, typer.Option(help="concentration (default) or measurement, with a monitor's noise.")
]
Level = Annotated[float | None, typer.Option(help="The probability of the interval; 0.95 by default.")]
Threshold = Annotated[
    float | None, typer.Option(help="Also give the chance of exceeding this concentration.")
]
Thresholds = Annotated[
    list[str] | None,
    typer.Option(help="Concentrations, with commas between: the chance of exceeding each, as p_exceed_35."),
]
Quantiles = Annotated[
    list[str] | None, typer.Option(help="Probabilities, with commas between: each quantile, as q_0.05.")
]
MoreDays = Annotated[
    int | None, typer.Option(help="Also give the chance of exceeding it on more than so many days.")
]
LinkLayers = Annotated[
    bool, typer.Option("--link-layers", help="Name the layers' files rather than carry them.")
]
Method = Annotated[str | None, typer.Option(help="rf_full (default), or pointwise: each row on its own.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def given(**flags: Any) -> dict[str, Any]:
    return {name: flag for name, flag in flags.items() if flag is not None}


def listed(**flags: list[str] | None) -> dict[str, str]:
    """Flags that take lists, each as one text. Such a flag may be given several times."""
    return {name: ",".join(texts) for name, texts in flags.items() if texts}


def reading_keys(
    path: Path | None, co_pollutants: list[str] | None, detection_limit: float | None
) -> dict[str, Any]:
    """The reading options of the file, then those of the flags."""
    return json_object(path) | listed(co_pollutants=co_pollutants) | given(detection_limit=detection_limit)


def _sources(flag: str, in_file: Any) -> Any:
    """The spec's `sources`, from JSON or from a column's name. A name keeps the file's other keys."""
    from app.errors import InputError

    if not flag.lstrip().startswith("{"):
        return (in_file if isinstance(in_file, dict) else {}) | {"column": flag}
    try:
        return json.loads(flag)
    except (ValueError, RecursionError):
        raise InputError(
            "--sources is not valid JSON. Give a column's name, or put the JSON in single quotes, as in "
            """'{"column": "kind", "reference": "FRM"}'."""
        ) from None


def spec_keys(path: Path | None, sources: str | None = None, **flags: Any) -> dict[str, Any]:
    """The file's keys, then the flags. A layer's relative path is looked for beside the file first."""
    spec = json_object(path) | given(**flags)
    if sources is not None:
        spec["sources"] = _sources(sources, spec.get("sources"))
    for use in spec["layers"] if path and isinstance(spec.get("layers"), list) else ():
        for key in ("layer", "fill_from"):
            if (
                path
                and isinstance(use, dict)
                and isinstance(use.get(key), str)
                and (path.parent / use[key]).exists()
            ):
                use[key] = str(path.parent / use[key])
    return spec


def check_out(out: Path | None, *inputs: Path | None, table: bool = True) -> None:
    """Refuse before the work, rather than after it."""
    from app.errors import InputError
    from app.tables import format_of

    if out is None:
        return
    if not out.parent.is_dir() or out.is_dir():
        raise InputError(f"Cannot write {out}: name a file in a folder that exists.")
    if any(path is not None and path.resolve() == out.resolve() for path in inputs):
        raise InputError(f"{out} is also an input, and would be lost. Choose another name for the output.")
    if table:
        format_of(out)


def write_result(table: "pl.DataFrame", out: Path) -> None:
    from app.tables import write_table

    write_table(table, out)
    counts = ", ".join(
        f"{count:,} {status}" for status, count in table["status"].value_counts().sort("status").rows()
    )
    typer.echo(f"Wrote {table.height:,} rows to {out}" + (f": {counts}." if counts else "."), err=True)
