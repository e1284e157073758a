"""A site field's spline against scipy's."""

import numpy as np
from scipy.interpolate import RBFInterpolator

from engine.model.covariance import Covariance
from engine.model.part import Part
from engine.model.site_fields import SiteField, Spline
from engine.places import Plane


def test_a_thin_plate_at_full_rank_is_the_thin_plate_spline():
    random = np.random.default_rng(0)
    sites, places = (random.uniform(0, [90, 40, 0], (n, 3)) for n in (14, 9))
    plane, values = Plane.through(sites), random.standard_normal(14)
    spline, covariance = (
        Spline.through(sites, plane, 14),
        Covariance.of(Part(1.0, np.inf, np.inf, "separable")),
    )
    field = SiteField(covariance=covariance, knots=sites, spline=spline)
    at_sites, at_places = (np.c_[np.ones(len(p)), p[:, :2], field.root_at(p)] for p in (sites, places))
    expected = RBFInterpolator(sites[:, :2], values, kernel="thin_plate_spline")(places[:, :2])
    np.testing.assert_allclose(at_places @ np.linalg.solve(at_sites, values), expected, atol=1e-8)
    energy = spline.mixing.T @ spline.radial(sites, sites) @ spline.mixing
    np.testing.assert_allclose(energy / energy[0, 0], np.eye(11), atol=1e-8)
