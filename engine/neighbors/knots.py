"""Where a site field's knots go."""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from engine.model.site_fields import SiteField
from engine.neighbors.maxmin import maxmin_order
from engine.neighbors.monitors import PlaceFinder
from engine.places import SOURCE_AXIS, SOURCE_KM, Domain, Plane, distinct, source_of
from engine.types import Floats, Ints

EXACT_SITES = 2500
"""Up to so many sites, each is a knot."""
KNOTS = 1000
DEVICES = 600
"""The most knots for the sources beyond the reference, together."""
MOST_ANCHORS = 2000


def at_sites(site_field: SiteField, sites: Floats, *, most: int | None = None) -> SiteField:
    """The same field, set up for other sites. If over `most`, each takes the nearest of fewer knots."""
    if site_field.spline:
        return site_field
    if site_field.is_reduced:
        return replace(site_field, anchors=spread_out(sites, MOST_ANCHORS))
    if (source := source_of(sites)).any():
        return replace(site_field, knots=_of_each_source(sites, source), reach_km=0.0)
    if len(sites) <= (most or EXACT_SITES):
        return replace(site_field, knots=sites, reach_km=0.0)
    knots = spread_out(sites, KNOTS)
    farthest_km = float(PlaceFinder(knots).nearest(sites)[1].max())
    return replace(site_field, knots=knots, reach_km=farthest_km * (1 + 1e-9))


def _of_each_source(sites: Floats, source: Ints) -> Floats:
    """The reference's sites and the devices, as long as they are few. If not, some that are spread out."""
    numbers, counts = np.unique(source, return_counts=True)
    each = DEVICES // np.count_nonzero(numbers)
    most = np.where(numbers > 0, each, np.where(counts <= EXACT_SITES, counts, KNOTS))
    knots = np.vstack(
        [
            sites[source == number] if count <= limit else spread_out(sites[source == number], limit)
            for number, count, limit in zip(numbers, counts, most.tolist(), strict=True)
        ]
    )
    return knots[distinct(knots)[0]]


def knot_of(site_field: SiteField, sites: Floats) -> Ints:
    """The knot whose value each site takes: the nearest of its own source."""
    knots = site_field.pinned.knots
    if source_of(knots).any():
        scales = np.ones(knots.shape[1])
        scales[SOURCE_AXIS] = 2 * Domain.around(sites).km / SOURCE_KM + 1
        knots, sites = knots * scales, sites * scales
    return PlaceFinder(knots).nearest(sites)[0]


def spread_out(places: Floats, count: int) -> Floats:
    """So many of the places, each as far as can be from those before it."""
    return places[np.sort(maxmin_order(Domain.around(places).scaled(places), count))]


def grid_knots(sites: Floats, plane: Plane, count: int) -> Floats:
    """Spread over a fine grid within the sites' convex hull; or along it, if they lie on a line."""
    flat = plane.coordinates(sites)
    low, high = flat.min(axis=0), flat.max(axis=0)
    # The plane's axes may point either way, so they are turned toward the first site.
    way = np.where(flat[0] > (low + high) / 2, -1, 1)
    side = math.ceil(math.sqrt(30 * count))
    steps = np.stack(np.meshgrid(*[np.linspace(-0.5, 0.5, side)] * 2), axis=2).reshape(-1, 2)
    grid = (low + high) / 2 + steps * (high - low) * way
    try:
        faces = ConvexHull(flat).equations
        grid = grid[(grid @ faces[:, :2].T + faces[:, 2] <= 1e-9).all(axis=1)]
    except QhullError:
        grid = grid[:0]
    if len(grid) < count:
        grid = np.linspace(flat[flat[:, 0].argmin()], flat[flat[:, 0].argmax()], count)
    return spread_out(plane.places(grid), count)
