"""Covariates as a design matrix. The encoding is frozen at the fit, so a batch's content never changes it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl
from pydantic import BaseModel, ConfigDict, Field

from app.tables.options import CovariateKind
from engine.compute.threads import in_chunks
from engine.types import Bools, Floats, Ints

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
WAVES = ("sin_1", "cos_1", "sin_2", "cos_2")
_YEAR = 365.2425
_MARGIN = 0.1
_ABSURD = 1e8
_BLOCK_CELLS = 2**17


class Term(BaseModel):
    """One column of the design: a numeric covariate, a level, a calendar term, or a product of two such."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    source: str
    kind: Literal["numeric", "level", "weekday", "season", "product"]
    level: str | None = None
    fill: float = 0.0
    """What a blank takes: the median, or a level's share of the training rows."""
    center: float = 0.0
    scale: float = Field(1.0, gt=0)
    low: float = 0.0
    high: float = 1.0
    factors: tuple["Term", ...] = Field((), max_length=2, exclude_if=lambda factors: not factors)
    """Of a product. Each is filled, and measured from its training mean, before they are multiplied."""

    @property
    def name(self) -> str:
        return self.source if self.level is None else f"{self.source}={self.level}"

    def raw(self, covariates: pl.DataFrame, time: Floats, levels: dict[str, list[str]]) -> Floats:
        """NaN for a blank, and for a level that training did not have."""
        if self.kind == "product":
            first, second = (factor.centered(covariates, time, levels) for factor in self.factors)
            with np.errstate(over="ignore", invalid="ignore"):
                return first * second
        if self.kind == "weekday":
            return ((np.floor(time) + 3) % 7 == WEEKDAYS.index(str(self.level))).astype(float)
        if self.kind == "season":
            harmonic, cosine = divmod(WAVES.index(str(self.level)), 2)
            return np.sin(2 * np.pi * ((harmonic + 1) * time / _YEAR + cosine / 4))
        column = covariates[self.source]
        if self.kind == "numeric":
            return column.cast(pl.Float64).to_numpy()
        column = column.cast(pl.String)
        known = column.is_in(levels[self.source]).fill_null(False).to_numpy()
        return np.where(known, (column == self.level).fill_null(False).to_numpy(), np.nan)

    def centered(self, covariates: pl.DataFrame, time: Floats, levels: dict[str, list[str]]) -> Floats:
        values = self.raw(covariates, time, levels)
        return np.where(np.isnan(values), self.fill, values) - self.center


@dataclass(frozen=True)
class Design:
    matrix: Floats
    """The intercept, then each term, standardized."""
    imputed: Bools
    beyond: Bools
    """A covariate is outside its training range by more than a tenth of that range."""
    absurd: Bools
    """A covariate is so far out that no number would mean anything.

    Such a row of the matrix is not to be used.
    """


class Encoding(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    terms: list[Term]
    levels: dict[str, list[str]]
    """Of each categorical covariate, the reference first."""

    @property
    def _plain(self) -> list[Term]:
        """The terms, with each product as its factors."""
        return [plain for term in self.terms for plain in term.factors or (term,)]

    @property
    def groups(self) -> tuple[Ints, ...]:
        """The design's columns of each covariate; then those of each pair that has products, with them."""
        columns: dict[tuple[str, ...], list[int]] = {}
        for column, term in enumerate(self.terms, 1):
            columns.setdefault(tuple(plain.source for plain in term.factors or (term,)), []).append(column)
        return tuple(
            np.array(own if len(key) == 1 else [*columns[key[:1]], *columns[key[1:]], *own])
            for key, own in columns.items()
        )

    @property
    def needs(self) -> list[str]:
        """The covariates that must be given or computed."""
        return list(dict.fromkeys(term.source for term in self._plain if term.kind in ("numeric", "level")))

    def suits(self, kinds: Mapping[str, CovariateKind]) -> bool:
        """Whether every term can be computed from covariates of these kinds."""
        return all(len(term.factors) == 2 * (term.kind == "product") for term in self.terms) and all(
            {
                "numeric": kinds.get(term.source) == "numeric",
                "level": kinds.get(term.source) == "categorical"
                and term.level in self.levels.get(term.source, ()),
                "weekday": term.level in WEEKDAYS,
                "season": term.level in WAVES,
                "product": False,
            }[term.kind]
            for term in self._plain
        )

    def only(self, positions: Iterable[int]) -> "Encoding":
        terms = [self.terms[position] for position in positions]
        used = {term.source for term in Encoding(terms=terms, levels={})._plain if term.kind == "level"}
        return Encoding(
            terms=terms, levels={name: known for name, known in self.levels.items() if name in used}
        )

    def beyond(self, covariates: pl.DataFrame, rows: Ints) -> dict[str, Ints]:
        """Each covariate that makes some of these rows `Design.beyond`, with those rows."""
        found = {}
        for term in self.terms if len(rows) else ():
            if term.kind == "numeric":
                values = covariates[term.source].cast(pl.Float64).to_numpy()[rows]
                margin = _MARGIN * (term.high - term.low)
                found[term.source] = rows[(values < term.low - margin) | (values > term.high + margin)]
        return {name: some for name, some in found.items() if len(some)}

    def blank(self, covariates: pl.DataFrame, rows: Ints) -> dict[str, Ints]:
        """Each covariate that makes some of these rows `Design.imputed`, with those rows."""
        if not len(rows):
            return {}
        terms = {term.source: term for term in self.terms if term.kind in ("numeric", "level")}
        picked, no_time = covariates[rows], np.zeros(len(rows))
        found = {name: rows[np.isnan(term.raw(picked, no_time, self.levels))] for name, term in terms.items()}
        return {name: some for name, some in found.items() if len(some)}

    def design(self, covariates: pl.DataFrame, time: Floats, order: Ints | None = None) -> Design:
        """For the rows as they are, or in another `order`, which spares a sorted copy of a wide table."""
        raw = [term.raw(covariates, time, self.levels) for term in self.terms]
        fill, center, scale, low, high = (
            np.array([getattr(term, key) for term in self.terms])[:, None]
            for key in ("fill", "center", "scale", "low", "high")
        )
        numeric = np.array([term.kind == "numeric" for term in self.terms], bool)[:, None]
        margin = np.where(numeric, _MARGIN * (high - low), np.inf)
        matrix = np.empty((len(time), 1 + len(raw)))
        imputed, beyond, absurd = np.zeros((3, len(time)), bool)

        def work(rows: slice) -> None:
            """A block of rows stays in the cache while it is turned from columns into rows."""
            picked = rows if order is None else order[rows]
            values = np.array([column[picked] for column in raw]).reshape(len(raw), rows.stop - rows.start)
            blank = np.isnan(values)
            imputed[rows] = blank.any(axis=0)
            beyond[rows] = ((values < low - margin) | (values > high + margin)).any(axis=0)
            np.copyto(values, fill, where=blank)
            with np.errstate(over="ignore"):
                values -= center
                values /= scale
            absurd[rows] = ((np.abs(values) > _ABSURD) & numeric).any(axis=0)
            matrix[rows, 0], matrix[rows, 1:] = 1.0, values.T

        in_chunks(work, len(time), max(_BLOCK_CELLS // (1 + len(raw)), 256))
        return Design(matrix, imputed, beyond, absurd)
