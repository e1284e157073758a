"""A moving source against fixed reference monitors: its gain and its offset, from where it passes near them.

A vehicle some way off shares only part of a monitor's ups and downs, so all pairs together would flatten the
gain. Here the near pairs count most, the slope may fall with the distance, and the gain is the slope at a
distance of zero. A monitor's own readings a while before and after serve as the instrumental variable, as
they share neither its noise nor its brief peaks.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from engine.compute.networks import summing
from engine.estimate.calibrating import COLLOCATED_KM, FEWEST_PAIRS, partners
from engine.model.calibration import Calibration
from engine.model.transform import Transform
from engine.neighbors.lagged import MINUTE, SLACK
from engine.neighbors.monitors import Monitors
from engine.places import distinct, ranked, source_of, without_source
from engine.types import Floats, Ints

_NEAR_FOR_GAIN, _NEAR_FOR_OFFSET = 0.2, 0.03
"""The share of the pairs that count as near. A slope needs more of them than a mean."""
_PEAKS_FADE = 10 * MINUTE
_FEWEST_BLOCKS, _MOST_BLOCKS, _CONTROLS = 8, 40, 7
_PLACES_PER_DEVICE = 10


def is_moving(points: Floats) -> bool:
    """Whether some readings have far more places than they have devices at any one time."""
    at_once = len(points) / len(np.unique(points[:, -1]))
    return len(distinct(points[:, :-1])[0]) > _PLACES_PER_DEVICE * at_once


@dataclass(frozen=True, kw_only=True)
class Pairs:
    """A source's readings that have a reference reading at their time."""

    rows: Ints
    partner: Ints
    """For each: the nearest of those reference readings."""
    km: Floats

    @classmethod
    def of(cls, monitors: Monitors, points: Floats) -> "Pairs":
        partner, km, paired = partners(monitors, points)
        return cls(rows=np.flatnonzero(paired), partner=partner[paired], km=km[paired])

    def take(self, some: np.ndarray) -> "Pairs":
        return Pairs(rows=self.rows[some], partner=self.partner[some], km=self.km[some])

    def near_km(self, share: float) -> float:
        """The distance within which this share of them lie."""
        share = min(max(share, FEWEST_PAIRS / len(self.km)), 1.0)
        return max(float(np.quantile(self.km, share)), COLLOCATED_KM)

    def weights(self, share: float) -> Floats:
        """They sum to 1, and fall with the sixth power of the distance beyond `near_km`."""
        weights = 1 / (1 + (self.km / self.near_km(share)) ** 6)
        return np.asarray(weights / weights.sum())


def calibrate_passing(
    name: str,
    transform: Transform,
    *,
    points: Floats,
    values: Floats,
    terms: Floats,
    design: Floats,
    reference_points: Floats,
    reference: Floats,
    reference_design: Floats,
) -> Calibration | None:
    """As `engine.estimate.calibrating.calibrate`, for a moving source and distinct reference points.

    What the covariates make a vehicle's place differ by from the monitor's is taken out, by their designs.
    """
    monitors = Monitors(reference_points)
    instrument = _own_record(monitors, reference)
    pairs = Pairs.of(monitors, points)
    pairs = pairs.take(np.isfinite(instrument[pairs.partner]))
    if len(pairs.rows) < FEWEST_PAIRS or len(np.unique(pairs.partner)) < FEWEST_PAIRS:
        return None
    weights, value = pairs.weights(_NEAR_FOR_GAIN), transform.forward(values[pairs.rows])
    known = ~np.isnan(terms[pairs.rows])
    means = weights @ np.nan_to_num(terms[pairs.rows]) / np.maximum(weights @ known, 1e-300)
    terms = np.nan_to_num(terms[pairs.rows] - means)
    site = ranked(monitors.site_of[pairs.partner])[1]

    def within_sites(columns: Floats) -> Floats:
        averaging = summing(site, weights / np.bincount(site, weights)[site])
        return np.asarray(columns - (averaging @ columns)[site])

    near_km = pairs.near_km(_NEAR_FOR_GAIN)
    distance = np.minimum(np.maximum(pairs.km - COLLOCATED_KM, 0) / near_km, 2.0)
    level, proxy = within_sites(np.column_stack([reference, instrument])[pairs.partner]).T
    controls = _leading(within_sites(design[pairs.rows] - reference_design[pairs.partner]), weights)
    slopes, covariance = _instrumented(
        response=within_sites(value),
        regressors=within_sites(np.column_stack([level, terms, level * distance, distance, controls])),
        instruments=within_sites(np.column_stack([proxy, terms, proxy * distance, distance, controls])),
        weights=weights,
        block=_blocks(points[pairs.rows, -1]),
    )
    own = slice(1 + len(means))
    return Calibration(
        name=name,
        transform=transform,
        center=float(weights @ value),
        level=float(weights @ reference[pairs.partner]),
        slopes=slopes[own].copy(),
        covariance=covariance[own, own].copy(),
        means=means,
        pairs=len(value),
        collocated=int((pairs.km <= COLLOCATED_KM).sum()),
    )


def _own_record(monitors: Monitors, reference: Floats) -> Floats:
    """For each reading, the mean of its site's readings a while before and after. NaN if it lacks one."""
    site, time = monitors.site_of, monitors.points[:, -1]
    before = monitors.along_record(site, time - _PEAKS_FADE + SLACK, (-1,))[:, 0]
    after = monitors.along_record(site, time + _PEAKS_FADE - SLACK, (0,))[:, 0]
    return np.where((before >= 0) & (after >= 0), (reference[before] + reference[after]) / 2, np.nan)


def _blocks(time: Floats) -> Ints:
    """Each time's block: whole days, as a day's weather is one piece of evidence; with few days, runs."""
    days, step = ranked(np.floor(time))
    count = min(len(days), _MOST_BLOCKS)
    if count < _FEWEST_BLOCKS:
        count, step = _FEWEST_BLOCKS, ranked(time)[1]
    return ranked(step * count // (step.max() + 1))[1]


def _leading(columns: Floats, weights: Floats) -> Floats:
    """The first few principal components of centered columns."""
    values, vectors = np.linalg.eigh(columns.T @ (columns * weights[:, None]))
    return np.asarray(columns @ vectors[:, values > 1e-8][:, -_CONTROLS:])


def _instrumented(
    *, response: Floats, regressors: Floats, instruments: Floats, weights: Floats, block: Ints
) -> tuple[Floats, Floats]:
    """The slopes, and their covariance by a jackknife that leaves out one block of time after another.

    It is widened so that 1.96 standard errors make a 95% interval under Student's t.
    """
    scales = np.sqrt(weights @ regressors**2)
    scales[scales < 1e-12 * scales.max(initial=0) + 1e-150] = 1.0
    columns = np.column_stack([response, regressors / scales])
    weighted = instruments / scales * weights[:, None]
    grams = np.array([weighted[block == one].T @ columns[block == one] for one in range(block.max() + 1)])

    def solved(gram: Floats) -> Floats:
        return np.asarray(np.linalg.pinv(gram[:, 1:], rcond=1e-10) @ gram[:, 0] / scales)

    whole = grams.sum(axis=0)
    slopes = solved(whole)
    moves = np.array([solved(whole - gram) for gram in grams]) - slopes
    freedom = len(grams) - 1
    widening = float(special.stdtrit(freedom, 0.975) / special.ndtri(0.975)) ** 2
    return slopes, widening * moves.T @ moves * freedom / len(grams)


def offset_contrasts(points: Floats, count: int) -> tuple[Floats, list[float | None]]:
    """(rows, count): for each source, weights on pooled rows that take its readings near the reference's,
    less those. Also the mean distance in km of each source's pairs, under these weights.

    A source with no pair gets its own indicator, as in least squares, and no distance.
    """
    source, plain = source_of(points), without_source(points, 4)
    of_reference = np.flatnonzero(source == 0)
    first = of_reference[distinct(plain[of_reference])[0]]
    monitors = Monitors(plain[first])
    contrasts, distances = np.zeros((len(points), count)), list[float | None]()
    for column in range(count):
        own = np.flatnonzero(source == 1 + column)
        pairs = Pairs.of(monitors, plain[own])
        if not len(pairs.rows):
            contrasts[own, column] = 1.0
            distances.append(None)
            continue
        weights = pairs.weights(_NEAR_FOR_OFFSET)
        contrasts[own[pairs.rows], column] = len(own) * weights
        contrasts[first, column] = -len(own) * np.bincount(pairs.partner, weights, len(first))
        distances.append(float(weights @ pairs.km))
    return contrasts, distances
