"""Monitors that look wrong in any model: far from the rest, stuck at one value, or listed twice.

A table's report and a model's summary give the same warnings. No row is dropped or changed.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from app.tables.names import listed, shown
from app.tables.options import Layout
from app.tables.rows import days_to_date, main_rows
from engine.places import EARTH_RADIUS_KM, on_sphere
from engine.stuck import long_runs
from engine.types import Floats, Ints

_NAMED = 20
_TWIN_KM, _TWIN_NEIGHBORS = 2.0, 3
"""Two lists of one monitor may differ by a datum, or by coordinates rounded to two decimals."""
_TWIN_SHARE, _TWIN_VALUES = 0.9, 5
_TWIN_ROWS, _GOLDEN = 300_000, 0.6180339887
_CLOSE_KM = 0.05
_MOST_MONITORS = 50_000
"""More places than this are those of sensors that move, which no list holds twice."""


@dataclass(frozen=True, kw_only=True)
class _Network:
    """Readings in time order, and their sites."""

    site: Ints
    time: Floats
    value: Floats
    instrument: Ints | None
    ids: list[str]
    x: Floats
    y: Floats
    space: Floats
    """(sites, 2 or 3), in km."""

    @classmethod
    def of(cls, core: pl.DataFrame, layout: Layout) -> "_Network":
        if layout.has_time and not core["time"].is_sorted():
            core = core.sort("time")
        sites = core.group_by("x", "y").agg(pl.col("site_id").first()).sort("site_id", "x", "y")
        numbered = sites.select("x", "y").with_row_index("site")
        site = core.select("x", "y").join(numbered, on=["x", "y"], maintain_order="left")["site"]
        instrument = None
        if "instrument" in core.columns:
            instrument = core["instrument"].rank("dense").fill_null(0).to_numpy().astype(np.int64)
        x, y = sites["x"].to_numpy(), sites["y"].to_numpy()
        return cls(
            site=site.to_numpy().astype(np.int64),
            time=core["time"].to_numpy() if layout.has_time else np.zeros(core.height),
            value=core["value"].to_numpy(),
            instrument=instrument,
            ids=sites["site_id"].to_list(),
            x=x,
            y=y,
            space=on_sphere(x, y) if layout.geographic else np.column_stack([x, y]),
        )


def monitor_warnings(core: pl.DataFrame, layout: Layout) -> list[str]:
    """`core` has `x`, `y`, `site_id`, `value`, and maybe the other columns of `Observations.core`.

    Only the main pollutant is looked at. Censored readings repeat their limit, which is no fault.
    """
    core = main_rows(core)
    if core.is_empty():
        return []
    network = _Network.of(core, layout)
    strays = _strays(network, layout)
    if "below" in core.columns:
        if core["below"].all():
            return strays
        network = _Network.of(core.filter(~pl.col("below")), layout)
    return [*strays, *_stuck(network), *_twins(network)]


def _strays(network: _Network, layout: Layout) -> list[str]:
    from engine.neighbors.spacing import Spacing

    stray = Spacing.of(network.space).stray
    if not stray.any():
        return []
    named = []
    for site in np.flatnonzero(stray)[:_NAMED]:
        km = np.linalg.norm(network.space[~stray] - network.space[site], axis=1).min()
        unit = 1.0
        if layout.geographic:
            km = 2 * EARTH_RADIUS_KM * np.arcsin(min(km / 2 / EARTH_RADIUS_KM, 1))
        else:
            unit = layout.km_per_unit
        place = f"({network.x[site] / unit:.7g}, {network.y[site] / unit:.7g})"
        named.append(f"{shown(network.ids[site])} at {place}, {km:,.0f} km away")
    return [
        f"Far from the other monitors: {_joined(named, int(stray.sum()))}. If the coordinates are wrong, as "
        "by a lost sign or a swap, correct them or remove those rows."
    ]


def _stuck(network: _Network) -> list[str]:
    series, value = network.site, network.value
    if network.instrument is not None:
        series = series * (network.instrument.max() + 1) + network.instrument
        series = np.unique(series, return_inverse=True)[1]
    longest: dict[int, Ints] = {}
    least = value.min()
    at_least = np.count_nonzero(value == least)
    for rows in long_runs(series, network.time, value):
        if value[rows[0]] == least:
            # That may be a detection limit. But if no other reading shares it, and it is zero or all that
            # the monitor ever reads, the sensor is dead.
            whole_record = len(rows) == np.count_nonzero(series == series[rows[0]])
            if at_least > len(rows) or not (least == 0 or whole_record):
                continue
        site = int(network.site[rows[0]])
        if len(rows) > len(longest.get(site, ())):
            longest[site] = rows
    if not longest:
        return []
    named = [
        f"{shown(network.ids[site])} reads {value[rows[0]]:.6g} {len(rows):,} times in a row, from "
        f"{days_to_date(network.time[rows[0]])} to {days_to_date(network.time[rows[-1]])}"
        for site, rows in sorted(longest.items())[:_NAMED]
    ]
    return [
        f"May be stuck: {_joined(named, len(longest))}. A stuck monitor's readings bend the estimates around "
        "it, so remove those rows."
    ]


def _twins(network: _Network) -> list[str]:
    found = []
    advice = "A monitor that is listed twice makes intervals too narrow, so"
    if pairs := _twin_pairs(network):
        named = [f"{shown(network.ids[a])} and {shown(network.ids[b])}" for a, b in pairs[:_NAMED]]
        found.append(
            f"Close together, with identical readings: {_joined(named, len(pairs))}. {advice} remove the "
            "rows of one of each pair."
        )
    if doubled := [network.ids[site] for site in _doubled_sites(network)]:
        found.append(
            f"These sites have each reading twice, with the same value: {listed(doubled, _NAMED)}. {advice} "
            "keep one row for each time."
        )
    return found


def _near_pairs(space: Floats, sites: Ints) -> Ints:
    """(pairs, 2): each of these sites with its nearest few among them, the lower first."""
    from scipy.spatial import cKDTree

    if not 2 <= len(sites) <= _MOST_MONITORS:
        return np.empty((0, 2), np.int64)
    near = cKDTree(space[sites]).query(space[sites], 1 + _TWIN_NEIGHBORS, distance_upper_bound=_TWIN_KM)[1]
    own, slot = np.nonzero((near < len(sites)) & (near != np.arange(len(sites))[:, None]))
    return np.unique(np.sort(sites[np.column_stack([own, near[own, slot]])], axis=1), axis=0)


def _copies(paired: pl.DataFrame) -> list[tuple[int, int]]:
    """The pairs of sites `a` and `b` whose readings `first` and `second` of the same times are copies.

    They must agree on too many values for that to be a limit or coarse rounding. Short records cannot show
    that alone, but do together if most such pairs agree.
    """
    same = pl.col("first") == pl.col("second")
    pairs = paired.group_by("a", "b").agg(
        agree=same.mean() >= _TWIN_SHARE, values=pl.col("first").filter(same).unique()
    )
    found = pairs.filter("agree")
    if found.height < 0.75 * pairs.height or found["values"].explode().n_unique() < _TWIN_VALUES:
        found = found.filter(pl.col("values").list.len() >= _TWIN_VALUES)
    return found.select("a", "b").sort("a", "b").rows()


def _sampled_rows(network: _Network, sites: Ints) -> Ints:
    """The rows of some sites, at times drawn evenly from the record if there are many, to bound the work."""
    wanted = np.zeros(len(network.ids), bool)
    wanted[sites] = True
    rows = np.flatnonzero(wanted[network.site])
    step = np.r_[0, np.cumsum(np.diff(network.time[rows]) > 0)]
    # Multiples of the golden ratio keep in step with no schedule of sampling.
    return rows[step * _GOLDEN % 1 < _TWIN_ROWS / len(rows)]


def _twin_pairs(network: _Network) -> list[tuple[int, int]]:
    """Pairs of sites that agree at nearly all the times that they share."""
    shares_time = np.r_[False, network.time[1:] == network.time[:-1]]
    shares_time[:-1] |= shares_time[1:]
    pairs = _near_pairs(network.space, np.flatnonzero(np.bincount(network.site[shares_time])))
    if not len(pairs):
        return []
    km = np.linalg.norm(network.space[pairs[:, 0]] - network.space[pairs[:, 1]], axis=1)
    rows = _sampled_rows(network, np.unique(pairs))
    readings = pl.DataFrame(
        {"a": network.site[rows], "time": network.time[rows], "first": network.value[rows]}
    )
    readings = readings.unique(["a", "time"], keep="first", maintain_order=True)
    near = pl.DataFrame({"a": pairs[:, 0], "b": pairs[:, 1], "km": km})
    others = readings.rename({"a": "b", "first": "second"})
    paired = near.join(readings, on="a").join(others, on=["b", "time"])
    return sorted({*_copies(paired), *_copies(paired.filter(pl.col("km") <= _CLOSE_KM))})


def _doubled_sites(network: _Network) -> list[int]:
    """Sites whose replicates are copies: two ids, or two instruments, at one place."""
    step = np.r_[0, np.cumsum(network.time[1:] != network.time[:-1])]
    keys = np.sort(network.site * (step[-1] + 1) + step)
    if (keys[1:] != keys[:-1]).all():
        return []
    order = np.lexsort((network.value, step, network.site))
    replicate = np.flatnonzero(keys[1:] == keys[:-1])
    first, second = order[replicate], order[replicate + 1]
    site = network.site[first]
    paired = {"a": site, "b": site, "first": network.value[first], "second": network.value[second]}
    return [site for site, _ in _copies(pl.DataFrame(paired))]


def _joined(named: list[str], count: int) -> str:
    """The first few of `count` cases."""
    rest = [f"and {count - len(named):,} more"] if count > len(named) else []
    return "; ".join([*named, *rest])
