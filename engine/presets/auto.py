"""The preset `auto`: a bounded and shrunk trend, a site field, up to four space-time parts, and noise.

The covariance is first estimated on a sample of the readings. Given that, the traits and the trend's inputs
are chosen. Then all parameters maximize one marginal likelihood on all readings. Last, the errors at held-out
sites show where the variance is larger, and how heavy the tails are.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from engine.censoring import settled
from engine.data import Data
from engine.estimate.adaptive.marginal import Marginal
from engine.estimate.adaptive.shaping import GROUPS, Inputs, candidates
from engine.estimate.adaptive.shrinking import shrink, with_only
from engine.estimate.adaptive.simplify import drop_parts, drop_site_fields
from engine.estimate.adaptive.sources import with_sources
from engine.estimate.adaptive.traits import Traits, find_traits, trait_directions
from engine.estimate.adaptive.volatility import Residuals, learn_volatility
from engine.estimate.fit import Fit, Settings
from engine.estimate.likelihood import Estimate
from engine.estimate.selection.select import Selection
from engine.model.covariance import Covariance
from engine.model.model import Model
from engine.model.observation import Observation
from engine.model.part import Part
from engine.model.site_fields import SiteField
from engine.model.trend import VAGUE, Ridge, Trend
from engine.neighbors.knots import at_sites
from engine.neighbors.monitors import Monitors
from engine.posterior import Posterior
from engine.predict.rules import MOST_NEIGHBORS, PREDICTION_NEIGHBORS, AllReadings, Nearest, Rule
from engine.solvers.exact import Exact
from engine.solvers.response import Response
from engine.solvers.solver import Gram
from engine.types import Progress, Tick, span

_SAMPLE, _SAMPLE_SHARE = 12_000, 0.1
_CENSORED_TURNS = 4
_VAGUE = 1e4
_ROLES = {
    "wide": "wide part, which a whole region shares",
    "middle": "middle part, which nearby places share",
    "site_alone": "part for each site alone",
    "lasting": "slowly changing local part",
    "alike": "part that sites with like traits share",
}


def has_repeats(monitors: Monitors) -> bool:
    """Whether enough sites have several readings to tell what lasts at a place from what does not."""
    counts = np.bincount(monitors.site_of)
    return bool(counts[counts > 1].sum() >= len(monitors.points) / 2 and len(counts) > 2)


def inputs_for(data: Data, marginal: Marginal, settings: Settings, *, plain: bool) -> Inputs:
    repeats = has_repeats(marginal.monitors)
    return candidates(data, marginal.monitors, unpenalized=settings.unpenalized, repeats=repeats, plain=plain)


def starting_terms(inputs: Inputs, marginal: Marginal, settings: Settings) -> Model:
    """Its parts start far apart from each other, since the likelihood has several optima."""
    monitors, domain, scale = marginal.monitors, marginal.domain, marginal.scale
    gaps = np.diff(monitors.times)
    step = max(float(np.median(gaps)), 10 * domain.days / len(marginal.data)) if len(gaps) else 1.0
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
    variance = 0.3 * scale / (1 + len(inputs.group_of))
    ridge = Ridge(dict.fromkeys(GROUPS, variance), inputs.group_of, vague_variance=_VAGUE * scale)
    model = Model(
        trend=Trend(ridge=ridge),
        site_fields=tuple(site_fields),
        field=Covariance.of(*parts),
        observation=Observation.of(0.05 * scale),
        under_log=settings.under_log,
    )
    return with_sources(model, settings.sources, marginal, step) if settings.sources else model


def _known(cold: Model, earlier: Model) -> Model:
    """An earlier fit's covariance, on these readings' sites and covariates, with no traits yet."""
    pairs = zip(cold.site_fields, earlier.site_fields, strict=False)
    site_fields = tuple(replace(new, covariance=old.covariance) for new, old in pairs)
    field = Covariance(earlier.field.parts)
    return replace(cold, site_fields=site_fields, field=field, observation=earlier.observation)


def _warmed(cold: Model, earlier: Model) -> Model:
    """A part that the earlier fit dropped keeps its cold start, and so gets another chance."""
    field = Covariance((*cold.field.parts, *(part for part in earlier.field.parts if part.km_per_trait)))
    return replace(cold, field=field).with_values(replace(earlier, trend=Trend()).values)


def fit_auto(data: Data, settings: Settings, progress: Progress, *, exact: bool = False) -> Fit:
    """With censored readings, the fit and their working values take turns."""
    if data.censored is None:
        return _fit(data, settings, progress, exact=exact)
    for turn in range(_CENSORED_TURNS):
        share = span(progress, turn / _CENSORED_TURNS, (turn + 1) / _CENSORED_TURNS)
        fit = _fit(data, settings, share, exact=exact)
        posterior = settled(fit.posterior)
        data = replace(data, value=posterior.data.value, censored=posterior.data.censored)
        settings = replace(settings, start=posterior)
    return replace(fit, posterior=posterior)


def _fit(data: Data, settings: Settings, progress: Progress, *, exact: bool) -> Fit:
    marginal = Marginal(data, neighbors=settings.neighbors, exact=exact)
    model, inputs, notes = _chosen_terms(data, marginal, settings, progress)
    selects, known = settings.penalty not in (None, "ridge"), settings.known is not None
    solver = marginal.solver(model, inputs, whole=selects)
    refit = partial(
        marginal.estimate,
        solver,
        tolerance=_tolerance(model, len(data), least=0.05),
        tick=partial(progress, 0.4, "Estimating the covariance"),
        ridge_only=known,
    )
    found = refit(model)
    for _ in range(math.ceil(0.1 * len(marginal.monitors.places)) if settings.screen else 0):
        if not marginal.discount_off_level(found, solver):
            break
        found = refit(found.model)
    if data.censored is not None:
        # Working values come from the model as it stands, so they could never bring a dropped part back.
        notes.insert(0, "Kept every part, since censored readings cannot show that one is not needed.")
    elif not known:
        choosing = partial(refit, tick=partial(progress, 0.8, "Choosing the parts"))
        found, on_parts = drop_parts(found, choosing, marginal, _ROLES)
        found, on_sites = drop_site_fields(found, marginal.domain)
        notes = on_parts + on_sites + notes
    selection = None
    if selects:
        progress(0.85, "Choosing covariates")
        assert isinstance(solver, Response | Exact)
        selection = marginal.sparse_trend(solver, found, settings.selector)
    progress(0.9, "Learning where the errors are larger")
    learned = learn_volatility(Residuals.of(found.gram, inputs, marginal), under_log=settings.under_log)
    model = replace(found.model, volatility=learned.volatility, tails=learned.tails)
    found = replace(found, model=model, gram=replace(found.gram, model=model))
    size = round(PREDICTION_NEIGHBORS * settings.neighbors)
    # With sources, half of a target's neighbors are the reference's and those beside them.
    rule = AllReadings() if exact else Nearest(min(2 * size, MOST_NEIGHBORS) if settings.sources else size)
    return replace(_concluded(inputs, marginal, found, rule, selection), notes=(*notes, learned.note))


def _chosen_terms(
    data: Data, marginal: Marginal, settings: Settings, progress: Progress
) -> tuple[Model, Inputs, list[str]]:
    """The model with its traits and with only the inputs that stay, near its estimate; and notes."""
    inputs = inputs_for(data, marginal, settings, plain=settings.penalty is not None)
    model, known = starting_terms(inputs, marginal, settings), settings.known is not None
    tick = partial(progress, 0.05, "Estimating the covariance on a sample")
    if settings.known:
        model = _known(model, settings.known.model)
    elif settings.start:
        model = _warmed(model, settings.start.model)
    else:
        model = _on_sample(model, inputs, marginal, tick)
    if len(inputs.group_of) == 1 + len(settings.sources):
        return model, inputs, []
    progress(0.25, "Choosing covariates")
    found = marginal.estimate_prior(marginal.solver(model, inputs).whiten(model).gram, ridge_only=known)
    had_alike = any(part.km_per_trait for part in model.field.parts)
    traits = None
    # Draws under Gneiting's form know places only by their distance on the ground.
    if model.site_fields and not model.field.has_long_memory and (had_alike or not known):
        traits = _traits(found.gram, inputs, marginal)
    if traits:
        with_traits = replace(found.model, traits=traits.matrix)
        found = replace(found, model=with_traits, gram=replace(found.gram, model=with_traits))
    model = found.model
    if settings.penalty is None:
        model, inputs = shrink(marginal, found, inputs, ridge_only=known)
    if traits is None:
        return model if known else _without_alike(model), inputs, []
    parts = model.field.parts
    if not had_alike:
        parts = (*parts, replace(traits.part, name="alike", range_days=2 * parts[0].range_days))
    model = replace(model, field=Covariance(parts, traits=traits.matrix.shape[1]))
    if not had_alike:
        model = _on_sample(model, inputs, marginal, partial(progress, 0.3, "Estimating the covariance"))
    note = (
        "Sites with like traits move alike: allowing for that cut the squared error within a site that is "
        f"left out by {traits.gain:.0%}."
    )
    return model, inputs, [note]


def _on_sample(model: Model, inputs: Inputs, marginal: Marginal, tick: Tick) -> Model:
    """Its parameters estimated on a sample of the readings, with only the inputs that matter most there."""
    ridge, main = model.trend.ridge, np.flatnonzero(~inputs.are("varying_curved", "local"))
    assert ridge is not None
    start = replace(
        model,
        trend=Trend(ridge=replace(ridge, group_of=ridge.group_of[main])),
        traits=None if model.traits is None else model.traits[main],
    )
    rows = marginal.sample(max(_SAMPLE, int(_SAMPLE_SHARE * len(marginal.data))))
    solver = marginal.solver(start, inputs.only(main), rows)
    tolerance = _tolerance(model, 2 * len(rows), least=1.0)
    return model.with_values(marginal.estimate(solver, start, tolerance=tolerance, tick=tick).model.values)


def _tolerance(model: Model, readings: int, *, least: float) -> float:
    """Of the deviance. With traits the parts trade places along flat valleys, which changes no prediction."""
    return max(least, (2e-5 if model.traits is None else 4e-4) * readings)


def _traits(gram: Gram, inputs: Inputs, marginal: Marginal) -> Traits | None:
    return find_traits(
        marginal.monitors,
        residual=marginal.residual(gram, inputs),
        sound=(inputs.readings.extra == 0) & (inputs.readings.kind == 0),
        at_sites=inputs.at_sites,
        directions=trait_directions(inputs, gram.unknowns.mean, sources=len(gram.model.sources)),
    )


def _without_alike(model: Model) -> Model:
    parts = tuple(part for part in model.field.parts if not part.km_per_trait)
    return replace(model, traits=None, field=Covariance(parts))


def _concluded(
    inputs: Inputs, marginal: Marginal, found: Estimate, rule: Rule, selection: Selection | None
) -> Fit:
    """The posterior, with only the covariates that it uses."""
    model, gram = found.model, found.gram
    if model.traits is not None and not any(part.km_per_trait for part in model.field.parts):
        model = _without_alike(model)
    trend = gram.unknowns.first(len(inputs.group_of))
    if selection is not None:
        assert model.trend.ridge is not None
        kept = selection.kept
        if model.traits is not None:
            kept = np.union1d(kept, np.flatnonzero(model.traits.any(axis=1)))
        unshrunk = Trend(ridge=replace(model.trend.ridge, group_of=np.full(len(inputs.group_of), VAGUE)))
        gram = with_only(replace(gram, model=replace(model, trend=unshrunk)), kept)
        model, inputs = gram.model, inputs.only(kept)
        trend = replace(gram.unknowns.first(len(kept)), mean=selection.coefficients[kept])
    unknowns = gram.given_trend(trend)
    unknowns.mean[0] += marginal.center
    columns = inputs.covariates.columns
    return Fit(
        posterior=Posterior(
            model=replace(model, covariates=inputs.covariates.on_own_columns()),
            data=marginal.in_canonical_order(inputs.readings.keep(columns)),
            unknowns=unknowns,
            rule=rule,
        ),
        kept=columns,
        log_likelihood=-gram.deviance_at(trend.mean) / 2,
        converged=found.converged,
        strength=None if selection is None else selection.strength,
        at_bounds=marginal.at_bounds(model),
    )
