"""Times, which are days since 1970 within Lurk, as users see them."""

from datetime import datetime, timedelta

import polars as pl


def moment(days: float) -> datetime:
    return datetime(1970, 1, 1) + timedelta(seconds=round(days * 86400))


def stamp(days: float) -> str:
    """The time in ISO form; at midnight, only the date."""
    return moment(days).isoformat().removesuffix("T00:00:00")


def as_dates(days: pl.Expr) -> pl.Expr:
    return days.floor().cast(pl.Int32).cast(pl.Date)


def milliseconds(days: pl.Expr) -> pl.Expr:
    return (days * 86_400_000).round().cast(pl.Int64)


def as_instants(days: pl.Expr) -> pl.Expr:
    return milliseconds(days).cast(pl.Datetime("ms"))
