"""Readings to Parquet and back, for the service to keep."""

import io
from collections.abc import Iterable

import polars as pl

from app.tables.cells.text import columns_of
from app.tables.options import Layout
from app.tables.report import TableReport
from app.tables.rows import Observations

SEGMENT_CELLS = 4_000_000
_COVARIATE = "covariate:"


def _parquet(frame: pl.DataFrame, metadata: dict[str, str]) -> bytes:
    buffer = io.BytesIO()
    frame.write_parquet(buffer, metadata=metadata)
    return buffer.getvalue()


def to_segments(observations: Observations) -> list[bytes]:
    """Parquet files of a bounded size. Each carries the layout and the report, and so can be read alone."""
    covariates = (column.alias(_COVARIATE + column.name) for column in observations.covariates)
    frame = observations.core.with_columns(covariates)
    metadata = {
        "layout": observations.layout.model_dump_json(),
        "report": observations.report.model_dump_json(),
    }
    return [_parquet(piece, metadata) for piece in frame.iter_slices(max(SEGMENT_CELLS // frame.width, 1))]


def from_segments(segments: Iterable[bytes]) -> Observations:
    pieces = []
    for segment in segments:
        pieces.append(pl.read_parquet(io.BytesIO(segment)))
        metadata = pl.read_parquet_metadata(io.BytesIO(segment))
    frame = pl.concat(pieces, rechunk=True)
    stored = [name for name in frame.columns if name.startswith(_COVARIATE)]
    covariates = columns_of(frame, stored)
    return Observations(
        frame.drop(stored),
        covariates.rename(lambda name: name.removeprefix(_COVARIATE)) if stored else covariates,
        Layout.model_validate_json(metadata["layout"]),
        TableReport.model_validate_json(metadata["report"]),
    )
