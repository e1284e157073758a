"""The preset `auto`: a shrunk trend, a site field, up to three space-time parts, and noise.

All parameters maximize one marginal likelihood, first on a sample of the readings and then on all of them.
A part stays if it lowers the deviance by more than twice its count of parameters.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import cho_solve

from engine.covariance import Covariance, Part
from engine.dense import cholesky, log_determinant
from engine.estimation import parameters_at_bounds
from engine.posterior import Fit, Posterior, SiteField
from engine.presets.settings import Settings
from engine.presets.structure import Estimate, Parameters, Structure
from engine.readings import Readings
from engine.screening import robust_sd
from engine.trend.prior import STATIC, UNPENALIZED
from engine.trend.pruning import prune
from engine.trend.selection import Selection, select, with_scatter
from engine.types import Floats, Ints, Progress
from engine.vecchia.marginal import Marginal, integrate

_SAMPLE, _SAMPLE_SHARE = 12_000, 0.1
_CLEARLY_THERE = 4.0
_OFFSET_SDS = 6.0
_PREDICTION_NEIGHBORS = 1.85
_ROLES = {
    "wide": "wide part, which a whole region shares",
    "middle": "middle part, which nearby places share",
    "site_alone": "part for each site alone",
    "lasting": "slowly changing local part",
}


def fit_auto(readings: Readings, settings: Settings, progress: Progress) -> Fit:
    structure, notes = Structure(readings, settings), list[str]()
    n, parameters = len(readings), structure.start()
    everything, tolerance = np.arange(n), max(0.05, 2e-5 * n)
    offset: list[int] = []
    if known := settings.known:
        sites = known.sites.covariance if known.sites and structure.repeated else None
        parameters = Parameters(known.covariance, replace(parameters.prior, sites=sites))
    elif settings.start:
        parameters = _warmed(parameters, settings.start)
    else:
        tick = partial(progress, 0.05, "Estimating the covariance on a sample")
        sample = structure.sample(max(_SAMPLE, int(_SAMPLE_SHARE * n)))
        parameters = structure.estimate(
            structure.marginal(parameters, sample), parameters, 1.0, tick
        ).parameters
    tick = partial(progress, 0.4, "Estimating the covariance")
    marginal = structure.marginal(parameters, everything)
    found = structure.estimate(marginal, parameters, tolerance, tick, fixed=known is not None)
    while (
        settings.screen
        and len(offset) < 0.1 * len(structure.knots)
        and (site := _offset_site(structure, found))
    ):
        offset.append(site[0])
        rows = structure.knot_of == site[0]
        structure.readings.extra[rows] += 100 * rows.sum() * site[1] ** 2
        found = structure.estimate(marginal, found.parameters, tolerance, tick, fixed=known is not None)
    if known is None:
        tick = partial(progress, 0.8, "Choosing the parts")
        found = _drop_parts(structure, marginal, found, tolerance, tick, notes)
        found = _drop_site_field(structure, found, notes)
    progress(0.95, "Choosing covariates")
    fit = _conclude(structure, marginal, found, notes)
    return replace(fit, offset_sites=structure.knots[offset])


def _warmed(cold: Parameters, earlier: Posterior) -> Parameters:
    """A part that the earlier fit dropped keeps its cold start, and so gets another chance."""
    by_name = {part.name: part for part in earlier.covariance.parts}
    parts = tuple(by_name.get(part.name, part) for part in cold.covariance.parts)
    sites = earlier.sites.covariance if earlier.sites and cold.prior.sites else cold.prior.sites
    return Parameters(Covariance(parts, earlier.covariance.nugget), replace(cold.prior, sites=sites))


def _offset_site(structure: Structure, found: Estimate) -> tuple[int, float] | None:
    """A site whose level the covariates and the other sites cannot come near explaining, and by how much."""
    prior = found.parameters.prior
    if not prior.sites or structure.reach_km:
        return None
    residual, precision = prior.site_evidence(found.unknowns.mean, found.unknowns.covariance)
    precision = np.maximum(np.diag(precision), 1e-300)
    scores = residual / np.sqrt(precision)
    worst = int(np.abs(scores).argmax())
    # One such site inflates the fitted variance, and so shrinks every score: they are judged by each other.
    far = abs(scores[worst]) > max(
        _OFFSET_SDS * robust_sd(scores), min(_OFFSET_SDS, 0.75 * len(scores) ** 0.5), 2.5
    )
    return (worst, residual[worst] / precision[worst]) if far else None


def _drop_parts(
    structure: Structure,
    marginal: Marginal,
    found: Estimate,
    tolerance: float,
    tick: Callable[[], None],
    notes: list[str],
) -> Estimate:
    """Only a part whose variance is in doubt is worth a fit without it."""
    tested: dict[str, float] = {}
    while True:
        covariance = found.parameters.covariance
        count, free = len(covariance.log_parameters), structure.covariance_bounds(covariance).free
        information = found.hessian[:count, :count] * np.outer(free, free) / 2 + 0.01 * np.eye(count)
        scores = np.diag(np.linalg.inv(information))[covariance.variances][:-1] ** -0.5
        doubtful = [k for k in np.argsort(scores) if scores[k] < _CLEARLY_THERE]
        doubtful = [k for k in doubtful if covariance.parts[k].name not in tested]
        if not doubtful:
            break
        k = doubtful[0]
        name, rest = covariance.parts[k].name, covariance.parts[:k] + covariance.parts[k + 1 :]
        start = replace(found.parameters, covariance=replace(covariance, parts=rest))
        without = structure.estimate(marginal, start, tolerance, tick)
        tested[name] = gain = without.objective - found.objective
        if gain < 2 * free[3 * k : 3 * k + 3].sum():
            notes.append(
                f"Dropped the {_ROLES[name]}: it raised the log-likelihood by only {max(gain, 0) / 2:.1f}."
            )
            found = without
    for part, score in zip(found.parameters.covariance.parts, scores, strict=True):
        reason = f"its variance is {score:.0f} standard errors from zero"
        if part.name in tested:
            reason = f"it raised the log-likelihood by {tested[part.name] / 2:.1f}"
        notes.append(f"Kept the {_ROLES[part.name]} ({_ranges(part, structure)}): {reason}.")
    return found


def _ranges(part: Part, structure: Structure) -> str:
    ranges = ((part.range_km, "km"), (part.range_days * (structure.domain.days > 0), "days"))
    return ", ".join(f"{float(f'{size:.2g}'):,.10g} {unit}" for size, unit in ranges if 0 < size < math.inf)


def _drop_site_field(structure: Structure, found: Estimate, notes: list[str]) -> Estimate:
    """It goes only when it does nothing at all, since a small one still rules the error of a long mean."""
    prior = found.parameters.prior
    if not prior.sites:
        notes.append("There is no site field, because few sites have readings at more than one time.")
        return found
    bare, width = replace(prior, sites=None), 1 + len(prior.kinds)
    gram = found.gram[:width, :width]
    unknowns = integrate(gram, found.constant, bare.precision, bare.determinant)
    gain = (unknowns.deviance - found.unknowns.deviance) / 2
    if gain < (0.25 if found.parameters.covariance.parts else 3):
        notes.append("Dropped the site field: the sites differ no more than the other parts explain.")
        return replace(found, parameters=replace(found.parameters, prior=bare), gram=gram, unknowns=unknowns)
    notes.append(
        f"Kept a site field for what lasts at a place ({_ranges(prior.sites.parts[0], structure)}): "
        f"without it the log-likelihood falls by {gain:,.1f}."
    )
    if structure.reach_km:
        notes.append(f"It has {len(prior.knots):,} knots, and each site takes the nearest one's value.")
    return found


def _sparse_trend(structure: Structure, marginal: Marginal, found: Estimate) -> Selection:
    """Selection on pseudo-data from which the site field is integrated out."""
    readings, prior, covariance = structure.readings, found.parameters.prior, found.parameters.covariance
    width, columns, blocks = readings.columns.shape[1], readings.columns, []
    if prior.sites:
        factor = cholesky(found.gram[width:, width:] + prior.site_precision)
        at_knots = cho_solve((factor, True), found.gram[width:, :width])
        columns = columns - at_knots[structure.knot_of]
        owners = readings.rows[np.unique(structure.knot_of, return_index=True)[1]]
        blocks.append((cholesky(prior.site_precision).T @ at_knots, owners))
    white = marginal.response.whiten(marginal.response.conditionals(covariance), columns)
    return select(with_scatter(readings, [white], covariance.nugget) + blocks, structure.settings.selector)


def _conclude(structure: Structure, marginal: Marginal, found: Estimate, notes: list[str]) -> Fit:
    settings, prior, covariance = structure.settings, found.parameters.prior, found.parameters.covariance
    p, selection = len(prior.kinds), None
    kept: Ints = np.arange(p)
    if settings.penalty is None:
        mean, uncertainty = found.unknowns.mean[:p], found.unknowns.covariance[:p, :p]
        kept = prune(mean, uncertainty, prior.variances, prior.kinds == UNPENALIZED, structure.scale)
    elif settings.penalty != "ridge":
        selection = _sparse_trend(structure, marginal, found)
        kept = selection.kept
    if p > 1:
        static, how = int((prior.kinds[kept] == STATIC).sum()), settings.penalty or "ridge"
        lasting = f" Only differences between sites inform the {static} that barely change in time." * bool(
            static and structure.repeated
        )
        dropped = " The others added nothing." * (len(kept) < p)
        notes.append(
            f"Kept {len(kept) - 1} of {p - 1} covariate terms, under the penalty '{how}'.{dropped}{lasting}"
        )
    prior = replace(prior, kinds=prior.kinds[kept] * (selection is None))
    wanted = np.r_[0, 1 + kept, 1 + p : len(found.gram)]
    gram, width = found.gram[np.ix_(wanted, wanted)], 1 + len(kept)
    unknowns = integrate(gram, found.constant, prior.precision, prior.determinant)
    coefficients = unknowns.mean[: len(kept)] if selection is None else selection.coefficients[kept]
    values, deviance = _given_trend(gram, coefficients, prior.site_precision)
    readings = structure.readings.keep(kept)
    residual, sites = readings.columns @ np.r_[1.0, -coefficients], None
    if prior.sites:
        residual -= values[structure.knot_of]
        sites = SiteField(prior.sites, prior.knots, structure.reach_km, values, structure.knot_of)
    posterior = Posterior(
        covariance,
        readings.points,
        readings.noise(covariance.nugget),
        residual,
        np.ascontiguousarray(readings.columns[:, 1:width]),
        coefficients + structure.center * (kept == 0),
        unknowns.covariance,
        round(_PREDICTION_NEIGHBORS * settings.neighbors),
        "parts",
        sites,
    )
    log_likelihood = -(found.constant + prior.site_determinant + deviance) / 2
    strength = None if selection is None else selection.strength
    at_bounds = _at_bounds(structure, found.parameters)
    return Fit(posterior, kept, log_likelihood, found.converged, strength, at_bounds, tuple(notes))


def _given_trend(gram: Floats, coefficients: Floats, site_precision: Floats) -> tuple[Floats, float]:
    """The site field's values, and the residuals' terms of the deviance when it is integrated out."""
    contrast, width = np.r_[1.0, -coefficients], 1 + len(coefficients)
    squares, pulled = contrast @ gram[:width, :width] @ contrast, gram[width:, :width] @ contrast
    if not len(pulled):
        return pulled, float(squares)
    factor = cholesky(gram[width:, width:] + site_precision)
    values = cho_solve((factor, True), pulled)
    return values, float(squares - values @ pulled) + log_determinant(factor)


def _at_bounds(structure: Structure, parameters: Parameters) -> tuple[str, ...]:
    covariance: Covariance = parameters.covariance
    names = ("site_field.variance", "site_field.range_km", "site_nugget.variance")
    reached = parameters.prior.bounds.reached(parameters.prior.log_parameters)[2:]
    of_sites = [name for name, hit in zip(names, reached, strict=False) if hit]
    return *parameters_at_bounds(covariance, structure.covariance_bounds(covariance)), *of_sites
