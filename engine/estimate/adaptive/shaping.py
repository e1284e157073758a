"""The inputs that `auto` tries for each covariate, in groups that share a ridge's variance."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, get_args

import numpy as np
from scipy.special import ndtr, ndtri

from engine.data import Data
from engine.model.covariates import LOCAL, MOST_KNOTS, OFFSET, WITHIN, Covariates, Levels, Split
from engine.model.trend import VAGUE
from engine.neighbors.monitors import Monitors
from engine.predict.adaptive.offsets import Offsets, with_inputs
from engine.types import Bools, Floats, Ints

Group = Literal["varying", "varying_curved", "local", "offsets", "static", "skewed", "tamed", "static_curved"]
"""Of covariates that change in time: as they are within a site, curved, their local pieces, and their
offsets. Of those that do not: as they are, apart if they are skewed; the normal scores of the skewed; and
curved."""
GROUPS: tuple[Group, ...] = get_args(Group)

BETWEEN_SITES: tuple[Group, ...] = ("offsets", "static", "skewed", "tamed")

MARGIN = 0.1
"""A straight line goes on beyond the readings for this share of their range."""
_SAMPLE = 10_000
_LEAST_OFFSET_SD = 0.02
_SKEWED = 1.0
"""A covariate is skewed if its third moment is over so many cubed SDs."""
_FEWEST_VALUES = 8
_LEVELS = ndtr(np.linspace(-2.4, 2.4, MOST_KNOTS - 2))


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """Candidates for the trend. The intercept is first, and those that never change at a site are last."""

    covariates: Covariates
    group_of: Ints
    """Each one's place in `GROUPS`, or `VAGUE`."""
    fixed: Bools
    """Whether each is the same in all readings of a site."""
    readings: Data
    """With their design."""
    monitors: Monitors
    levels: Levels

    def only(self, wanted: Ints) -> "Inputs":
        covariates = self.covariates.only(wanted)
        return replace(
            self,
            covariates=covariates,
            group_of=self.group_of[wanted],
            fixed=self.fixed[wanted],
            levels=self.levels.only(np.isin(self.covariates.split.columns, covariates.split.columns)),
        )

    def unsplit(self, columns: Ints) -> "Inputs":
        """With some split covariates whole again. Each must have one input left, a straight one."""
        covariates, design = self.covariates, self.readings.canonical_design
        knots, heights = covariates.knots.copy(), covariates.heights.copy()
        for k in np.flatnonzero(np.isin(covariates.column_of, columns)):
            values = design[:, covariates.column_of[k]]
            knots[k] = heights[k] = _padded(_straight(0, None, values.min(), values.max()).knots)
        still = ~np.isin(covariates.split.columns, columns)
        covariates = replace(covariates, split=covariates.split.only(still), knots=knots, heights=heights)
        return replace(self, covariates=covariates, levels=self.levels.only(still))

    def are(self, *groups: Group) -> Bools:
        return np.isin(self.group_of, [GROUPS.index(group) for group in groups])

    @cached_property
    def of_rows(self) -> Data:
        """`data`, with only the inputs that are not fixed."""
        return self.only(np.flatnonzero(~self.fixed)).data

    @property
    def data(self) -> Data:
        """The readings, with these inputs in place of their design."""
        return with_inputs(self.readings, self.covariates, self.levels)

    @cached_property
    def at_sites(self) -> Floats:
        """(sites, inputs): their values at each site's first reading."""
        first = np.unique(self.monitors.site_of, return_index=True)[1]
        return self.covariates.inputs(self.readings.canonical_design[first], self.levels.take(first))[0]


@dataclass(frozen=True)
class _Line:
    column: int
    group: Group | None
    knots: Floats
    heights: Floats
    piece: int = WITHIN


def candidates(data: Data, monitors: Monitors, *, unpenalized: Bools, repeats: bool, plain: bool) -> Inputs:
    """With `plain`, and for a covariate that is not penalized, there is only the covariate itself.

    `repeats` says whether sites have enough readings for offsets to mean anything.
    """
    design = data.design
    first = np.unique(monitors.site_of, return_index=True)[1]
    fixed = _never_changing(data, first[monitors.site_of])
    barely_changing = fixed | data.barely_changing(monitors.site_of)
    split, levels = Split.none(), Levels.none(len(data))
    if repeats and not plain and (changing := ~fixed & ~unpenalized).any():
        found = Offsets(data, monitors, np.flatnonzero(changing))
        differ = found.of_sites.std(axis=0) > _LEAST_OFFSET_SD
        split, levels = found.split().only(differ), found.levels.only(differ)
    split_of = {column: k for k, column in enumerate(split.columns.tolist())}
    low, high = design.min(axis=0), design.max(axis=0)
    rows = np.unique(np.linspace(0, len(data) - 1, _SAMPLE).astype(int))
    lines = []
    for column in range(data.width):
        values = design[first if fixed[column] else rows, column]
        ends = low[column], high[column]
        if column in split_of:
            offset, network = levels.offsets[:, split_of[column]], levels.network[:, split_of[column]]
            line = _straight(column, "offsets", offset.min(), offset.max())
            lines.append(replace(line, heights=line.heights / offset.std(), piece=OFFSET))
            within = design[:, column] - offset[monitors.site_of]
            local = within - network[monitors.time_of]
            lines.append(replace(_straight(column, "local", local.min(), local.max()), piece=LOCAL))
            values, ends = within[rows], (within.min(), within.max())
        static = barely_changing[column] and column not in split_of
        line = _straight(column, None if unpenalized[column] else "static" if static else "varying", *ends)
        lines += [line] if plain or unpenalized[column] else _with_bends(line, values)
    is_fixed = np.array([line.piece == OFFSET or (fixed[line.column] and line.column > 0) for line in lines])
    order = np.argsort(is_fixed, kind="stable")
    lines = [lines[k] for k in order]
    return Inputs(
        covariates=Covariates(
            split=split,
            column_of=np.array([line.column for line in lines]),
            piece_of=np.array([line.piece for line in lines]),
            knots=np.array([_padded(line.knots) for line in lines]),
            heights=np.array([_padded(line.heights) for line in lines]),
        ),
        group_of=np.array([VAGUE if line.group is None else GROUPS.index(line.group) for line in lines]),
        fixed=is_fixed[order],
        readings=data,
        monitors=monitors,
        levels=levels,
    )


def _never_changing(data: Data, first_of_site: Ints) -> Bools:
    """For each column of the design: whether every row has the value of its site's first."""
    design, most = data.design, np.abs(data.replicates.deviations[:, 1:]).max(axis=0, initial=0)
    for at in range(0, len(data), 4096):
        rows = slice(at, at + 4096)
        most = np.maximum(most, np.abs(design[rows] - design[first_of_site[rows]]).max(axis=0))
    return np.asarray(most < 1e-9)


def _padded(values: Floats) -> Floats:
    return np.r_[values, np.full(MOST_KNOTS - len(values), values[-1])]


def _straight(column: int, group: Group | None, low: float, high: float) -> _Line:
    ends = np.array([low - MARGIN * (high - low), high + MARGIN * (high - low)])
    return _Line(column, group, knots=ends, heights=ends)


def _with_bends(straight: _Line, values: Floats) -> list[_Line]:
    """A covariate's straight line; its normal score if it is static and skewed; and that score's square."""
    ordered = np.sort(values)
    tie = 1e-9 * (ordered[-1] - ordered[0])
    if np.count_nonzero(np.diff(ordered) > tie) < _FEWEST_VALUES:
        return [straight]
    knots = ordered[np.rint(np.r_[0, _LEVELS, 1] * (len(ordered) - 1)).astype(int)]
    knots = knots[np.r_[True, np.diff(knots) > tie]]
    ranks = (np.searchsorted(ordered, knots - tie) + np.searchsorted(ordered, knots + tie)) / 2
    scores = np.clip(ndtri(ranks / len(ordered)), -3, 3)

    def line(group: Group, heights: Floats) -> _Line:
        at_values = np.interp(ordered, knots, heights)
        return _Line(straight.column, group, knots, (heights - at_values.mean()) / (at_values.std() or 1.0))

    if straight.group == "varying":
        return [straight, line("varying_curved", scores**2)]
    curved = line("static_curved", scores**2)
    if abs(np.mean((ordered - ordered.mean()) ** 3)) > _SKEWED * ordered.std() ** 3:
        return [replace(straight, group="skewed"), line("tamed", scores), curved]
    return [straight, curved]
