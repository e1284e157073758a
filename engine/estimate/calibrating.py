"""A source's gain and calibration terms, from each of its readings beside the nearest reference reading.

That reading has noise, and may be some way off, so a plain regression would flatten the gain. The mean of the
other reference monitors nearby shares only the concentration with both, and serves as an instrumental
variable. Each device is compared with its own mean, and weighs by how closely it follows, so collocated pairs
count most.
"""

import numpy as np
from scipy.special import ndtri, stdtrit

from engine.compute.networks import summing
from engine.model.calibration import Calibration
from engine.model.transform import Transform
from engine.neighbors.monitors import Monitors
from engine.neighbors.nearest import nearest
from engine.neighbors.other_sites import other_sites
from engine.neighbors.tree import build_tree
from engine.places import Domain, distinct, ranked
from engine.types import Bools, Floats, Ints

COLLOCATED_KM = 0.1
FEWEST_PAIRS, _RECORD = 20, 5
_INSTRUMENTS, _TIME_BLOCKS = 4, 10
_SURE, _SHARED = 4.0, 0.3


def calibrate(
    name: str,
    transform: Transform,
    *,
    points: Floats,
    values: Floats,
    terms: Floats,
    reference_points: Floats,
    reference: Floats,
) -> Calibration | None:
    """None if too few of the readings have a reference reading at their time.

    `values` are in the source's own unit, `reference` is on the model's scale, and both are only the sound
    ones.
    """
    first, reading_of = distinct(reference_points)
    monitors = Monitors(reference_points[first])
    reference = np.bincount(reading_of, reference) / np.bincount(reading_of)
    instrument, has_instrument = _instrument(monitors, reference)
    partner, km, paired = partners(monitors, points)
    paired &= has_instrument[partner]
    if paired.sum() < FEWEST_PAIRS:
        return None
    partner, km, points, value = (
        partner[paired],
        km[paired],
        points[paired],
        transform.forward(values[paired]),
    )
    known = ~np.isnan(terms[paired])
    means = np.nansum(terms[paired], axis=0) / np.maximum(known.sum(axis=0), 1)
    terms = np.nan_to_num(terms[paired] - means)
    pair = distinct(np.column_stack([points[:, :-1], monitors.site_of[partner]]))[1]
    # With no records to speak of, as from vehicles or with no time, all readings are compared with one mean.
    group = pair if np.mean(np.bincount(pair)[pair] >= _RECORD) > 0.5 else np.zeros(len(pair), np.int64)
    columns = np.column_stack([value, instrument[partner], reference[partner], terms])
    columns -= (summing(group, 1 / np.bincount(group)[group]) @ columns)[group]
    steps = ranked(points[:, -1])[1]
    slopes, covariance = _two_stage(
        response=columns[:, 0],
        regressors=columns[:, 2:],
        instruments=np.column_stack([columns[:, 1], _shared(columns[:, 3:], steps)]),
        group=group,
        clusters=[steps * _TIME_BLOCKS // (steps.max() + 1), monitors.site_of[partner]],
    )
    return Calibration(
        name=name,
        transform=transform,
        center=float(value.mean()),
        level=float(reference[partner].mean()),
        slopes=slopes,
        covariance=covariance,
        means=means,
        pairs=len(value),
        collocated=int((km <= COLLOCATED_KM).sum()),
    )


def follows(calibration: Calibration) -> bool:
    """Whether the source clearly rises and falls with the reference."""
    return bool(calibration.gain > _SURE * np.sqrt(calibration.covariance[0, 0]))


def partners(monitors: Monitors, points: Floats) -> tuple[Ints, Floats, Bools]:
    """Each point's nearest reading at the nearest time, its distance, and whether that time is its own."""
    step = monitors.step
    moved = points.copy()
    moved[:, -1] = monitors.times[
        np.searchsorted((monitors.times[1:] + monitors.times[:-1]) / 2, points[:, -1])
    ]
    domain = Domain.around(np.vstack([monitors.points, moved]))
    aspect = 4 * domain.days / step
    partner = nearest(build_tree(domain.scaled(monitors.points, aspect)), domain.scaled(moved, aspect), 1)[
        :, 0
    ]
    apart = monitors.points[partner] - points
    return partner, np.linalg.norm(apart[:, :-1], axis=1), np.abs(apart[:, -1]) <= min(step, 1.0) / 2


def _instrument(monitors: Monitors, reference: Floats) -> tuple[Floats, Bools]:
    """For each reading, the mean of the nearest other sites; or if most have none, its site's one before."""
    counts = np.bincount(monitors.site_of)
    site_means = np.where(
        counts >= _RECORD, np.bincount(monitors.site_of, reference) / counts, reference.mean()
    )
    anomaly = reference - site_means[monitors.site_of]
    others = other_sites(monitors.points, monitors.site_of, _INSTRUMENTS)
    if (others[:, 0] >= 0).mean() < 0.5:
        others = monitors.along_record(monitors.site_of, monitors.points[:, -1], (-1,))
    found = (others >= 0).sum(axis=1)
    return (anomaly[others] * (others >= 0)).sum(axis=1) / np.maximum(found, 1), found > 0


def _shared(terms: Floats, steps: Ints) -> Floats:
    """The terms' own instruments: their means over all devices at each time, where those say enough.

    Humidity may go with the concentration from place to place, and so with what sets a sensor's place apart
    from its monitor's. Its mean over the network does not.
    """
    means = (summing(steps, 1 / np.bincount(steps)[steps]) @ terms)[steps]
    return np.where(means.var(axis=0) > _SHARED * terms.var(axis=0), means, terms)


def _two_stage(
    *, response: Floats, regressors: Floats, instruments: Floats, group: Ints, clusters: list[Ints]
) -> tuple[Floats, Floats]:
    """The slopes, with each group weighted by its precision; and their covariance under each clustering,
    summed.
    """
    scales = np.where(regressors.std(axis=0) > 0, regressors.std(axis=0), 1.0)
    regressors, instruments, weights = regressors / scales, instruments / scales, np.ones(len(response))
    for _ in range(3):
        weighted = instruments * weights[:, None]
        inverse = np.linalg.pinv(weighted.T @ regressors, rcond=1e-10)
        slopes = inverse @ (weighted.T @ response)
        errors = response - regressors @ slopes
        usual = np.mean(errors**2) + 1e-300
        weights = ((np.bincount(group) + 2) / (np.bincount(group, errors**2) / usual + 2))[group]
    moves = (weighted * errors[:, None]) @ inverse.T
    covariance = moves.T @ moves
    for cluster in clusters:
        if (count := len(np.unique(cluster))) > 2:
            sums = summing(cluster, np.ones(len(cluster))) @ moves
            # Widened as by Student's t, so that two standard errors hold the truth with few clusters too.
            widening = (stdtrit(count - 1, 0.975) / ndtri(0.975)) ** 2 * count / (count - 1)
            covariance += widening * sums.T @ sums
    return slopes / scales, covariance / np.outer(scales, scales)
