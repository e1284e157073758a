"""The preset `auto`: a shrunk trend, a site field, up to three space-time parts, and noise.

All parameters maximize one marginal likelihood, first on a sample of the readings and then on all of them.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from engine.data import Data
from engine.estimate.fit import Fit, Settings
from engine.estimate.likelihood import Estimate
from engine.estimate.marginal import Marginal
from engine.estimate.selection.penalties import Penalty
from engine.estimate.selection.pruning import prune
from engine.estimate.selection.select import Selection
from engine.estimate.simplify import drop_parts, drop_site_fields
from engine.model.covariance import Covariance
from engine.model.model import Model
from engine.model.observation import Observation
from engine.model.part import Part
from engine.model.site_fields import SiteField
from engine.model.trend import VAGUE, Ridge, Trend
from engine.neighbors.knots import at_sites
from engine.neighbors.monitors import Monitors
from engine.posterior import Posterior
from engine.predict.rules import PREDICTION_NEIGHBORS, AllReadings, Nearest, Rule
from engine.types import Ints, Progress

_SAMPLE, _SAMPLE_SHARE = 12_000, 0.1
_VAGUE = 1e4
_STATIC, _VARYING = 0, 1
_ROLES = {
    "wide": "wide part, which a whole region shares",
    "middle": "middle part, which nearby places share",
    "site_alone": "part for each site alone",
    "lasting": "slowly changing local part",
}


def has_repeats(monitors: Monitors) -> bool:
    """Whether enough sites have several readings to tell what lasts at a place from what does not."""
    counts = np.bincount(monitors.site_of)
    return bool(counts[counts > 1].sum() >= len(monitors.points) / 2 and len(counts) > 2)


def starting_terms(data: Data, marginal: Marginal, settings: Settings) -> Model:
    """Its parts start far apart from each other, since the likelihood has several optima."""
    monitors, domain, scale = marginal.monitors, marginal.domain, marginal.scale
    gaps = np.diff(monitors.times)
    step = max(float(np.median(gaps)), 10 * domain.days / len(data)) if len(gaps) else 1.0
    separable = replace(settings.part, form="separable", interaction=0.0)

    def shared(name: str, share: float, km: float, days: float, kind: Part = separable) -> Part:
        return replace(kind, name=name).started(
            domain, variance=share * scale, range_km=km * domain.km, range_days=days
        )

    def alone(name: str, share: float, days: float) -> Part:
        return Part(share * scale, 0.0, days, form="separable", shape=separable.shape, name=name)

    middle = settings.part if settings.part.form == "gneiting" else separable
    parts = [
        shared("wide", 0.4, km=2.0, days=3 * step),
        shared("middle", 0.1, km=0.1, days=step, kind=middle),
    ]
    site_fields = []
    if has_repeats(monitors):
        parts.append(alone("site_alone", 0.05, days=30 * step))
        lasting = Covariance.of(
            shared("site_field", 0.08, km=0.1, days=math.inf), alone("site_nugget", 0.08, math.inf)
        )
        site_fields.append(at_sites(SiteField(covariance=lasting, knots=monitors.places), monitors.places))
    elif domain.days > 0:
        parts.append(shared("lasting", 0.1, km=0.03, days=domain.days))
    # Covariates that barely change in time have only as many values as there are sites, and must compete
    # with the site field. So they have a ridge of their own.
    groups = np.where(data.barely_changing(monitors.site_of), _STATIC, _VARYING)
    variance = 0.3 * scale / (1 + data.width)
    ridge = Ridge(
        variances={"static": variance, "varying": variance},
        group_of=np.where(settings.unpenalized, VAGUE, groups),
        vague_variance=_VAGUE * scale,
    )
    return Model(
        trend=Trend(ridge=ridge),
        site_fields=tuple(site_fields),
        field=Covariance.of(*parts),
        observation=Observation.of(0.05 * scale),
    )


def _known(cold: Model, earlier: Model) -> Model:
    """An earlier fit's covariance, on these readings' sites and covariates."""
    pairs = zip(cold.site_fields, earlier.site_fields, strict=False)
    site_fields = tuple(replace(new, covariance=old.covariance) for new, old in pairs)
    return replace(cold, site_fields=site_fields, field=earlier.field, observation=earlier.observation)


def _warmed(cold: Model, earlier: Model) -> Model:
    """A part that the earlier fit dropped keeps its cold start, and so gets another chance."""
    return cold.with_values(replace(earlier, trend=Trend()).values)


def fit_auto(data: Data, settings: Settings, progress: Progress, *, exact: bool = False) -> Fit:
    marginal, n = Marginal(data, neighbors=settings.neighbors, exact=exact), len(data)
    model = starting_terms(data, marginal, settings)
    if settings.known:
        model = _known(model, settings.known.model)
    elif settings.start:
        model = _warmed(model, settings.start.model)
    else:
        sample = marginal.solver(model, marginal.sample(max(_SAMPLE, int(_SAMPLE_SHARE * n))))
        tick = partial(progress, 0.05, "Estimating the covariance on a sample")
        model = marginal.estimate(sample, model, tolerance=1.0, tick=tick).model
        del sample
    solver = marginal.solver(model)
    refit = partial(
        marginal.estimate,
        solver,
        tolerance=max(0.05, 2e-5 * n),
        tick=partial(progress, 0.4, "Estimating the covariance"),
        ridge_only=settings.known is not None,
    )
    found, notes = refit(model), list[str]()
    for _ in range(math.ceil(0.1 * len(marginal.monitors.places)) if settings.screen else 0):
        if not marginal.discount_off_level(found, solver):
            break
        found = refit(found.model)
    if settings.known is None:
        choosing = partial(refit, tick=partial(progress, 0.8, "Choosing the parts"))
        found, on_parts = drop_parts(found, choosing, marginal, _ROLES)
        found, on_sites = drop_site_fields(found, marginal.domain)
        notes = on_parts + on_sites
    progress(0.95, "Choosing covariates")
    selection = None
    if settings.penalty not in (None, "ridge"):
        selection = marginal.sparse_trend(solver, found, settings.selector)
    rule = AllReadings() if exact else Nearest(round(PREDICTION_NEIGHBORS * settings.neighbors))
    fit = _concluded(data, marginal, found, rule, selection, prunes=settings.penalty is None)
    return replace(
        fit, notes=(*notes, *_on_covariates(found.model, fit.kept, settings.penalty, marginal.monitors))
    )


def _concluded(
    data: Data, marginal: Marginal, found: Estimate, rule: Rule, selection: Selection | None, *, prunes: bool
) -> Fit:
    """The posterior with only the covariates that stay."""
    ridge, p = found.model.trend.ridge, data.width
    assert ridge is not None
    kept = np.arange(p) if selection is None else selection.kept
    if prunes:
        trend = found.gram.unknowns.first(p)
        kept = prune(
            trend.mean, trend.covariance, ridge.of_coefficients, ridge.group_of == VAGUE, marginal.scale
        )
    groups = ridge.group_of[kept] if selection is None else np.full(len(kept), VAGUE)
    model = replace(found.model, trend=Trend(ridge=replace(ridge, group_of=groups)))
    gram = found.gram.only(model, np.r_[kept, p : len(found.gram.matrix) - 1])
    trend = gram.unknowns.first(len(kept))
    if selection is not None:
        trend = replace(trend, mean=selection.coefficients[kept])
    unknowns = gram.given_trend(trend)
    unknowns.mean[0] += marginal.center
    return Fit(
        posterior=Posterior(
            model=model, data=marginal.in_canonical_order(data.keep(kept)), unknowns=unknowns, rule=rule
        ),
        kept=kept,
        log_likelihood=-gram.deviance_at(trend.mean) / 2,
        converged=found.converged,
        strength=None if selection is None else selection.strength,
        at_bounds=marginal.at_bounds(model),
    )


def _on_covariates(model: Model, kept: Ints, penalty: Penalty | None, monitors: Monitors) -> list[str]:
    assert model.trend.ridge is not None
    groups = model.trend.ridge.group_of
    if len(groups) == 1:
        return []
    used = penalty or "ridge"
    note = f"Kept {len(kept) - 1} of {len(groups) - 1} covariate terms, under the penalty '{used}'."
    if len(kept) < len(groups):
        note += " The others added nothing."
    if (static := int((groups[kept] == _STATIC).sum())) and has_repeats(monitors):
        note += f" Only differences between sites inform the {static} that barely change in time."
    return [note]
