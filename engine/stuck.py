"""Finds runs of one value that are too long for chance, given how often the network repeats itself.

If a reading repeats the one before with chance p, about n p^(k - 1) of n readings start a run of k. Coarse
readings repeat more at some values and at some sites, so p is the largest of the rates of the network, of the
run's value and of its site. The rates come from short runs alone, so that stuck monitors hide nothing.
"""

import numpy as np

from engine.types import Floats, Ints

SHORTEST_RUN = 8
_FALSE_ALARMS = 1e-3
_PERSISTENCE = 1.5
"""Calm spells make long runs likelier than independent repeats would, so a run must be this much longer."""
_COARSE = 0.4
"""Where readings repeat so often, no run says anything."""
_RETURNS, _BELOW_LIMIT = 2, 0.05
"""An instrument may have a detection limit of its own, and may have had a lower one for a while."""


def stuck_runs(site: Ints, time: Floats, value: Floats) -> list[Ints]:
    """The rows of each such run. A site's rows must be in time order.

    A run at the least value of all is left alone, as that is where a detection limit lies.
    """
    return [rows for rows in long_runs(site, time, value) if value[rows[0]] > value.min()]


def long_runs(site: Ints, time: Floats, value: Floats) -> list[Ints]:
    """As `stuck_runs`, with those at the least value of all."""
    # Sixteen bits are sorted by radix.
    order = np.argsort(site.astype(np.uint16) if site.max() < 2**16 else site, kind="stable")
    site, time, value = site[order], time[order], value[order]
    starts = np.flatnonzero(np.r_[True, (site[1:] != site[:-1]) | (value[1:] != value[:-1])])
    ends = np.r_[starts[1:], len(site)]
    if (ends - starts).max() < SHORTEST_RUN:
        return []
    new_time = np.r_[True, time[1:] != time[:-1]]
    new_time[starts] = True
    length, site, value = np.add.reduceat(new_time.astype(np.int64), starts), site[starts], value[starts]
    readings = np.bincount(site, length)
    enough = readings >= SHORTEST_RUN
    if not enough.any():
        return []
    repeated = np.bincount(site, length - 1)[enough] / readings[enough]
    if np.quantile(repeated, 0.5, method="lower") >= _COARSE:
        return []
    short = length < SHORTEST_RUN
    usual = ((length[short] - 1).sum() + 0.5) / (length[short].sum() + 1)
    chance = np.full((~short).sum(), usual)
    for group in (site, np.unique(value, return_inverse=True)[1]):
        repeats, count = np.bincount(group, (length - 1) * short), np.bincount(group, length * short)
        chance = np.maximum(chance, ((repeats + 3 * usual) / (count + 3))[group[~short]])
    needed = _PERSISTENCE * np.log(_FALSE_ALARMS / len(order)) / np.log(chance)
    stuck = np.flatnonzero(~short)[(length[~short] >= needed) & (chance < _COARSE)]
    found = []
    middle = np.median(value)
    for run in stuck:
        own = slice(*np.searchsorted(site, [site[run], site[run] + 1]))
        if value[run] > middle or not _is_own_limit(value[run], values=value[own], lengths=length[own]):
            found.append(order[starts[run] : ends[run]])
    return found


def _is_own_limit(value: float, *, values: Floats, lengths: Ints) -> bool:
    """Whether a site with these runs keeps coming back to a value, and next to never goes below it."""
    returns = np.count_nonzero(values == value) - 1
    return bool(returns >= _RETURNS and lengths[values < value].sum() <= _BELOW_LIMIT * lengths.sum())
