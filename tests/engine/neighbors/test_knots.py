"""Where a site field's knots go."""

import numpy as np
from scipy.spatial.distance import pdist

from engine.neighbors.knots import grid_knots
from engine.places import Plane


def test_grid_knots_fill_the_sites_hull():
    sites = np.array([[0, 0, 0], [100, 0, 0], [0, 60, 0], [10, 10, 0.0]])
    knots = grid_knots(sites, Plane.through(sites), 20)
    assert len(knots) == 20
    assert (knots.min() > -1e-6) & (knots[:, 0] / 100 + knots[:, 1] / 60 < 1 + 1e-6).all()
    assert pdist(knots[:, :2]).min() > 8
