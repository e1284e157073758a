"""Result tables, stored by part and read by page.

Each part of a job answers rows from all over the result. It cuts them by the page that they belong on, and
stores a Parquet piece for each page. Reading a page puts its pieces in order, so no worker ever holds or
merges a whole result, and any range of rows is reached directly.
"""

import io
from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl

from app.store import blobs
from app.store.database import Database
from app.store.errors import NotFoundError
from app.store.resources import Resource

RESULT = "result"
"""The name of a job's main table."""
DAILY = "daily"
"""The name of an exposure's daily series."""

_PLACE = "__place_in_result__"
_PAGE_CELLS = 4_000_000


@dataclass(frozen=True)
class Pieces:
    """One part's share of a table."""

    contents: dict[str, bytes]
    tally: dict[str, int]
    """The number of rows on each page."""


def to_parquet(frame: pl.DataFrame) -> bytes:
    buffer = io.BytesIO()
    frame.write_parquet(buffer, compression="zstd", compression_level=1, statistics=False)
    return buffer.getvalue()


def cut(table: str, part: int, frame: pl.DataFrame, places: pl.Series) -> Pieces:
    """Cut a part's rows into pages. `places` holds each row's place in the whole table."""
    frame = frame.with_columns(places.cast(pl.Int64).alias(_PLACE)).sort(_PLACE, maintain_order=True)
    contents = {f"{table}/columns": to_parquet(frame.clear().drop(_PLACE))} if part == 0 else {}
    tally = {}
    start = 0
    for length, page in (frame[_PLACE] // (_PAGE_CELLS // frame.width)).rle().struct.unnest().iter_rows():
        contents[f"{table}/{page}/{part}"] = to_parquet(frame.slice(start, length))
        tally[f"{table}/{page}"] = length
        start += length
    return Pieces(contents, tally)


def tallied(resource: Resource, group: str) -> dict[str, int]:
    """The counts that a job's tasks kept under `group/`."""
    split = {tuple(key.split("/", 1)): count for key, count in resource.details.get("tally", {}).items()}
    return {key[1]: count for key, count in sorted(split.items()) if key[0] == group}


def count_rows(resource: Resource, table: str = RESULT) -> int:
    return sum(tallied(resource, table).values())


def read_rows(
    database: Database, resource: Resource, table: str, start: int, stop: int
) -> Iterator[pl.DataFrame]:
    """Rows `start` to `stop`, a page at a time. An empty range gives one empty frame, for its columns."""
    if start >= stop:
        yield pl.read_parquet(blobs.read(database, resource.id, f"{table}/columns"))
        return
    first = 0
    for page, length in sorted((int(page), length) for page, length in tallied(resource, table).items()):
        if first < stop and first + length > start:
            pieces = blobs.read_under(database, resource.id, f"{table}/{page}/")
            frames = [pl.read_parquet(piece) for piece in pieces.values()]
            if sum(frame.height for frame in frames) != length:
                raise NotFoundError(f"{resource.id} was deleted while it was being read.")
            # A job that ran across an upgrade has pieces that lack the newer columns.
            rows = pl.concat(frames, how="diagonal").sort(_PLACE, maintain_order=True).drop(_PLACE)
            yield rows[max(start - first, 0) : stop - first]
        first += length
