"""A posterior given other readings, with its covariance and its coefficients kept.

The site field is not a parameter, so it is worked out again. With b the kept coefficients and Z the site
indicators, its mean is a = S Z'W (z - X b), where W is the precision of field and noise, and S that of the
site field given the readings and a known trend. An error e in b moves a by -G e, with G = S Z'W X, and the
rest of a's error is independent of all readings. So the joint uncertainty stays exact although b is older
than some of them.
"""

from dataclasses import replace

import numpy as np

from engine.dense import cholesky, inverse_from
from engine.posterior import Posterior, SiteField
from engine.presets.settings import Settings
from engine.presets.structure import EXACT_SITES, Parameters, Structure
from engine.readings import Readings
from engine.types import EngineError, Floats


def readings_of(posterior: Posterior) -> Floats:
    """The transformed values that a posterior was given."""
    lasting = posterior.sites.values[posterior.sites.knot_of] if posterior.sites else 0.0
    return posterior.residual + posterior.design @ posterior.coefficients + lasting


def conditioned(posterior: Posterior, readings: Readings, settings: Settings) -> Posterior:
    """`readings` have the posterior's columns, and take the place of its own."""
    if posterior.sites is not None:
        return _with_site_field(posterior, posterior.sites, readings, settings)
    return posterior.given(readings)


def _with_site_field(
    posterior: Posterior, sites: SiteField, readings: Readings, settings: Settings
) -> Posterior:
    structure, p = Structure(readings, settings), len(posterior.coefficients)
    if len(structure.knots) > EXACT_SITES:
        raise EngineError("Most sites now have a single reading, which suits no site field. Refit the model.")
    prior = replace(structure.start().prior, sites=sites.covariance)
    ordered, covariance = structure.readings, posterior.covariance
    marginal = structure.marginal(Parameters(covariance, prior), np.arange(len(ordered)))
    gram = marginal.whiten(covariance).gram
    given_trend = inverse_from(cholesky(gram[1 + p :, 1 + p :] + prior.site_precision))
    # The structure has centered the values.
    contrast = np.r_[1.0, -posterior.coefficients]
    contrast[1] += structure.center
    pulled = given_trend @ gram[1 + p :, : 1 + p]
    values, loads = pulled @ contrast, np.vstack([np.eye(p), -pulled[:, 1:]])
    uncertainty = loads @ posterior.uncertainty[:p, :p] @ loads.T
    uncertainty[p:, p:] += given_trend
    return replace(
        posterior,
        points=ordered.points,
        noise=ordered.noise(covariance.nugget),
        residual=ordered.columns @ contrast - values[structure.knot_of],
        design=np.ascontiguousarray(ordered.columns[:, 1:]),
        uncertainty=uncertainty,
        sites=SiteField(sites.covariance, structure.knots, structure.reach_km, values, structure.knot_of),
    )
