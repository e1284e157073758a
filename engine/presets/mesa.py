"""The preset `mesa`: the MESA Air model (Olives et al. 2014).

Each seasonal curve, the constant too, has a regression and a site field of its own. The space-time field is
new at each time. The parameters maximize the profile likelihood, by the panel solver.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
from scipy.spatial.distance import pdist

from engine.compute.dependence import independent
from engine.data import Data
from engine.estimate.fit import Fit
from engine.estimate.likelihood import Estimate, estimate
from engine.estimate.selection.forward import Candidates, add_columns
from engine.model.covariance import Covariance
from engine.model.curves import Seasons
from engine.model.model import Model
from engine.model.observation import Observation
from engine.model.part import Part
from engine.model.site_fields import SiteField, Spline, lasting_part
from engine.model.trend import Products, Trend
from engine.neighbors.knots import MOST_ANCHORS, at_sites, grid_knots, spread_out
from engine.neighbors.monitors import Monitors
from engine.parameters import Limits
from engine.places import Domain, Plane
from engine.posterior import Posterior
from engine.predict.rules import SameTime
from engine.solvers.panel import Panel, check_panel
from engine.types import Bools, EngineError, Ints, Progress, Tick

Spatial = Literal["full", "kriging", "thin_plate", "none"]

FULL_UNKNOWNS = 2500
_AFFORDABLE = 2e10
_ROUNDS = 4


@dataclass(frozen=True, kw_only=True)
class CurveChoices:
    """What is asked of one curve's site field and regression. What is None is chosen from the data."""

    spatial: Spatial | None = None
    rank: int | None = None
    knots: Literal["sites", "grid"] = "sites"
    range_km: float | Literal["max"] | None = None
    nugget: bool | None = None
    required: tuple[int, ...] = ()
    optional: tuple[int, ...] = ()
    """With `required`, columns of the design. An optional one enters if it lowers the BIC."""


@dataclass(frozen=True, kw_only=True)
class MesaChoices:
    seasons: Seasons
    curves: tuple[CurveChoices, ...]
    kinds: tuple[str, ...]
    """The types of site, as `Data.kind` numbers them."""
    static: Bools
    """For each column of the design: whether it barely changes in time."""
    period_days: float | None = None


def fit_mesa(
    data: Data, choices: MesaChoices, known: Posterior | None, progress: Progress
) -> tuple[Fit, list[tuple[int, int]]]:
    """The fit; and the design's columns that were required but redundant, each with its curve."""
    monitors, notes = Monitors(data.points), list[str]()
    scale = float(data.value.var()) or 1.0
    model = _reused(known, choices, monitors) if known else _start(choices, monitors, scale, notes)
    check_panel(model, monitors)
    limits = None if known else _limits(model, choices, monitors.domain, scale)
    products, candidates = _candidates(choices, model, data.width)
    panel = Panel.of(replace(model.trend, products=products), data)
    chosen = independent(panel.data.design, np.flatnonzero(candidates.required))
    redundant = np.setdiff1d(np.flatnonzero(candidates.required), chosen)
    if len(chosen) > len(data) - 2:
        raise EngineError(
            f"The trend has {len(chosen)} coefficients for {len(data)} readings. Use fewer covariates."
        )
    sample = _affordable(panel, monitors, notes)
    for done in range(_ROUNDS):
        tick = partial(progress, 0.1 + 0.8 * (1 - 0.5**done), "Estimating the covariance")
        found = _estimated(sample, chosen, model, limits, tick)
        model = found.model
        if done == _ROUNDS - 1 or candidates.required.all():
            break
        gram, before = sample.whiten(model).gram.matrix, chosen
        chosen = add_columns(gram, chosen, candidates, sites=len(monitors.places), n=len(sample.data))
        if len(chosen) == len(before):
            break
    progress(0.9, "Conditioning on all readings")
    if optional := int((~candidates.required).sum()):
        added = int((~candidates.required[chosen]).sum())
        notes.append(
            f"Forward selection by BIC kept {added} of {optional} products of a covariate and a basis "
            "function."
        )
    whitened, used, p = panel.whiten(model, panel.data.keep(chosen)), products.only(chosen), data.width
    kept = np.unique(used.input_of[used.input_of < p])
    used = replace(used, input_of=np.searchsorted(np.r_[kept, p, p + 1], used.input_of))
    posterior = Posterior(
        model=replace(model, trend=replace(model.trend, products=used)),
        data=data.keep(kept),
        unknowns=whitened.given_trend(whitened.gram.unknowns),
        rule=SameTime(),
    )
    # A variance that ends at zero is only a part that the data do not need.
    at_bounds = model.within(limits).at_bounds(upper_only=True)
    fit = Fit(
        posterior=posterior,
        kept=kept,
        log_likelihood=-whitened.gram.deviance / 2,
        converged=found.converged,
        at_bounds=tuple(name.replace("_nugget.variance", ".nugget") for name in at_bounds),
        notes=tuple(notes),
    )
    left_out = products.only(redundant[products.input_of[redundant] < p])
    return fit, list(zip(left_out.input_of.tolist(), left_out.curve_of.tolist(), strict=True))


def _estimated(panel: Panel, columns: Ints, start: Model, limits: Limits | None, tick: Tick) -> Estimate:
    tolerance, data = max(1e-4, 1e-7 * len(panel.data)), panel.data.keep(columns)
    try:
        return estimate(
            panel, start, start.within(limits), data=data, tolerance=tolerance, tick=tick, steps=150
        )
    except np.linalg.LinAlgError:
        raise EngineError("The trend's columns are almost collinear. Use fewer covariates.") from None


def _reused(known: Posterior, choices: MesaChoices, monitors: Monitors) -> Model:
    model, sites = known.model, monitors.places
    usual = model.observation.usual(known.data)
    return replace(
        model,
        trend=replace(model.trend, curves=choices.seasons),
        site_fields=tuple(at_sites(site_field, sites, most=len(sites)) for site_field in model.site_fields),
        observation=Observation({kind: model.observation.nuggets.get(kind, usual) for kind in choices.kinds}),
    )


def _start(choices: MesaChoices, monitors: Monitors, scale: float, notes: list[str]) -> Model:
    n, count, plane = len(monitors.places), len(choices.curves), Plane.through(monitors.places)
    defaults = [CurveChoices(spatial="full", nugget=True)] * count
    if len(monitors.times) == 1:
        defaults = [CurveChoices(spatial="none", nugget=False)] * count
        notes.append("With one time, the residual field is the only field that the readings can show.")
    elif n * count > FULL_UNKNOWNS:
        # Long averages depend most on the constant's field, so it is the last to be reduced.
        first = int(n <= FULL_UNKNOWNS)
        defaults[first:] = [CurveChoices(spatial="kriging", nugget=False)] * (count - first)
        which = "the curves' fields" if first else "all fields"
        notes.append(f"With {n:,} sites, {which} are by default of low rank, with no nugget.")
    site_fields = []
    for curve, (asked, usual, size) in enumerate(
        zip(choices.curves, defaults, _sizes(choices.seasons, scale), strict=True)
    ):
        spatial = asked.spatial or ("kriging" if asked.rank or asked.knots == "grid" else usual.spatial)
        # The rule of thumb of Ruppert, Wand and Carroll (2003).
        rank = min(asked.rank or max(20, min(150, n // 4)), MOST_ANCHORS if asked.knots == "grid" else n)
        if asked.rank and rank < asked.rank:
            notes.append(f"The rank {asked.rank:,} was lowered to the number of sites, {n:,}.")
        settled = replace(
            asked, spatial=spatial, rank=rank, nugget=usual.nugget if asked.nugget is None else asked.nugget
        )
        site_fields += _site_fields(settled, curve, size, monitors, plane)
    return Model(
        trend=Trend(plane=plane, curves=choices.seasons),
        site_fields=tuple(site_fields),
        field=Covariance.of(
            Part(0.3 * scale, 0.5 * monitors.domain.km, 0.0, form="separable", name="residual")
        ),
        observation=Observation(dict.fromkeys(choices.kinds, 0.1 * scale)),
        period_days=choices.period_days,
    )


def _site_fields(
    asked: CurveChoices, curve: int, variance: float, monitors: Monitors, plane: Plane
) -> list[SiteField]:
    """One curve's. Beside a reduced field, a nugget is a field of its own, with an unknown for each site."""
    sites, rank = monitors.places, asked.rank or 0
    anchors = spread_out(sites, MOST_ANCHORS)
    range_km = (
        float(pdist(anchors).max())
        if asked.range_km == "max"
        else asked.range_km or 0.15 * monitors.domain.km
    )
    smooth = lasting_part(f"field_{curve}", variance=variance, range_km=range_km)
    at_each_site = (
        [lasting_part(f"field_{curve}_nugget", variance=variance / 3, range_km=0.0)] if asked.nugget else []
    )
    site_fields = []
    if asked.spatial == "full":
        at_each_site.insert(0, smooth)
    elif asked.spatial == "kriging":
        knots = grid_knots(sites, plane, rank) if asked.knots == "grid" else spread_out(sites, rank)
        site_fields.append(
            SiteField(covariance=Covariance.of(smooth), knots=knots, anchors=anchors, curve=curve)
        )
    elif asked.spatial == "thin_plate":
        spline = Spline.through(anchors, plane, rank)
        if not spline.mixing.size:
            raise EngineError("A thin-plate field needs a rank of 4 or more, and as many sites. Use 'full'.")
        covariance = Covariance.of(replace(smooth, range_km=math.inf))
        site_fields.append(SiteField(covariance=covariance, knots=anchors, spline=spline, curve=curve))
    if at_each_site:
        site_fields.append(SiteField(covariance=Covariance.of(*at_each_site), knots=sites, curve=curve))
    return site_fields


def _sizes(seasons: Seasons, scale: float) -> list[float]:
    """A likely variance for each curve's field. A curve may be on any scale."""
    return [0.15 * scale, *(0.03 * scale / np.mean(seasons.values**2, axis=0)).tolist()]


def _limits(model: Model, choices: MesaChoices, domain: Domain, scale: float) -> Limits:
    limits = {
        "variance": (1e-7 * scale, 1e2 * scale),
        "residual.range_km": (1e-4 * domain.km, 100 * domain.km),
    }
    sizes = _sizes(choices.seasons, scale)
    for site_field in model.site_fields:
        for parameter in site_field.parameters:
            if parameter.quantity == "variance":
                limits[parameter.name] = 1e-6 * sizes[site_field.curve], 1e3 * sizes[site_field.curve]
            elif not choices.curves[site_field.curve].range_km:
                limits[parameter.name] = 1e-3 * domain.km, 10 * domain.km
    return limits


def _candidates(choices: MesaChoices, model: Model, p: int) -> tuple[Products, Candidates]:
    """Every curve has an intercept, and that of a thin plate has the coordinates too. Those come first."""
    columns = [(0, curve, True) for curve in range(len(choices.curves))]
    columns += [(axis, one.curve, True) for one in model.site_fields if one.spline for axis in (p, p + 1)]
    for curve, asked in enumerate(choices.curves):
        columns += [
            (column, curve, column in asked.required) for column in sorted({*asked.required, *asked.optional})
        ]
    input_of, curve_of, required = map(np.array, zip(*columns, strict=True))
    static = np.r_[choices.static, True, True][input_of]
    return Products(input_of, curve_of), Candidates(required, static, curve_of)


def _affordable(panel: Panel, monitors: Monitors, notes: list[str]) -> Panel:
    """All readings, or those of a sample of the times if a pass over all would be slow."""
    cost = sum(2e6 + len(block.sites) ** 2 * (len(block.sites) + 1000.0) for block in panel.blocks)
    count = max(int(len(monitors.times) * _AFFORDABLE / cost), 30)
    if count >= 0.7 * len(monitors.times):
        return panel
    notes.append(
        f"The covariance was estimated from {count:,} of the {len(monitors.times):,} times, drawn at random."
    )
    return panel.at_times(np.random.default_rng(0).permutation(monitors.times)[:count])
