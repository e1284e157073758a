"""The preset `mesa`: its options as the engine's choices, its updates, and its words."""

from dataclasses import replace
from typing import Any

import numpy as np

from app.errors import InputError
from app.models.encoding import Encoding
from app.models.fit.effects import intercept_of
from app.models.options.mesa import FieldOptions, FieldShape, MesaOptions
from app.models.presets.contract import Preset, Problem
from app.models.presets.site_types import check_type_column, types_of_sites
from app.models.spec import FIELD_KEYS, ModelSpec
from app.models.summary import ModelSummary
from app.models.times import moment, stamp
from app.tables import date_to_days
from app.tables.options import Layout
from engine.compute.dependence import independent
from engine.data import Data
from engine.estimate.fit import Fit
from engine.estimate.seasons import continued, estimate_seasons
from engine.model.curves import Seasons
from engine.model.observation import EVERY_KIND
from engine.model.site_fields import SiteField
from engine.neighbors.monitors import SAME_SITE_KM, Monitors
from engine.places import distinct
from engine.posterior import Posterior
from engine.presets.mesa import FULL_UNKNOWNS, CurveChoices, MesaChoices, fit_mesa
from engine.solvers.panel import MOST_UNKNOWNS
from engine.types import Bools, Progress

_WORDS = {
    "full": "an exponential spatial field",
    "kriging": "a low-rank kriging field of rank {rank}",
    "thin_plate": "a thin-plate regression spline of rank {rank}",
    "none": "no spatial field",
}


def _check(spec: ModelSpec, layout: Layout) -> None:
    options = spec.mesa
    if spec.penalty not in (None, "none"):
        raise InputError(
            f"The preset 'mesa' has no penalty '{spec.penalty}'. Leave it out to select covariates, use "
            "'none' to keep them all, or name them in 'mesa.fields'."
        )
    if spec.covariance != "exponential":
        raise InputError("The preset 'mesa' has exponential covariances. Leave 'covariance' out.")
    if not layout.has_time and (options.count or options.period_days):
        raise InputError(
            "A temporal basis and 'period_days' need a time column, and these readings have none."
        )
    check_type_column(options.site_type, layout)
    for name in (name for field in options.fields or () for name in field.covariates or ()):
        absent = not spec.layers and name not in (*layout.covariates, *spec.calendar)
        barred = name in spec.exclude or name not in (*(spec.covariates or ()), *spec.always, *spec.calendar)
        if absent or (barred and (spec.covariates is not None or name in spec.exclude)):
            raise _not_a_candidate(name)


def _not_a_candidate(name: str) -> InputError:
    return InputError(
        f"'{name}' in 'mesa.fields' is not a candidate covariate. Check its spelling, 'covariates' and "
        "'exclude'.",
        column=name,
    )


def _given_basis(options: MesaOptions, monitors: Monitors) -> Seasons:
    points = sorted(options.basis or (), key=lambda point: point.time)
    times = np.array([date_to_days(point.time) for point in points])
    basis = Seasons(times, np.array([point.values for point in points]))
    days = np.floor(monitors.times)
    if (unknown := basis.unknown(days)).any():
        raise InputError(
            f"'mesa.basis' has no values near {moment(days[unknown][0]).date()}, which has readings. Add "
            "some."
        )
    if len(independent(basis.at(monitors.times), np.arange(1 + basis.count))) <= basis.count:
        raise InputError(
            "At the readings' times, a curve of 'mesa.basis' is constant or a mix of the others. Leave it "
            "out."
        )
    return basis


def _basis(options: MesaOptions, data: Data, known: Posterior | None) -> tuple[Seasons, list[float]]:
    """The curves; and if their count was chosen, each count's score."""
    monitors = Monitors(data.points)
    if options.period_days:
        periods = (monitors.times - monitors.times[0]) / options.period_days
        if (off := np.abs(periods - np.rint(periods)) > 1e-6).any():
            raise InputError(
                f"A reading of {moment(monitors.times[off][0]).date()} is not a whole number of "
                "'period_days' after the first. Date each reading by the middle of its period."
            )
    if options.basis:
        return _given_basis(options, monitors), []
    if known:
        return continued(_seasons_of(known), monitors, data.value), []
    return estimate_seasons(monitors, data.value, options.count)


def _seasons_of(posterior: Posterior) -> Seasons:
    seasons = posterior.model.trend.curves
    if not isinstance(seasons, Seasons):
        raise InputError("This model lacks the temporal basis that its preset needs. Fit it again.")
    return seasons


def _curve_choices(problem: Problem, own: FieldOptions, static: Bools, constant: bool) -> CurveChoices:
    """By default, a covariate that changes in time is not multiplied by a curve as well."""
    spec, terms = problem.spec, list(enumerate(problem.encoding.terms, 1))
    inherited = ("nugget",) if own.spatial else tuple(FieldShape.model_fields)
    shape = spec.mesa.model_dump(include=set(inherited), exclude_none=True)
    shape |= own.model_dump(exclude={"covariates"}, exclude_none=True)
    if own.spatial is None and (own.rank or own.knots) and spec.mesa.spatial in ("full", "none"):
        shape["spatial"] = "kriging"
    required = [column for column, term in terms if constant and term.source in spec.always]
    optional = [
        column
        for column, term in terms
        if (constant or static[column]) and term.source != spec.mesa.site_type
    ]
    if own.covariates is not None:
        if absent := [
            name for name in own.covariates if name not in (*problem.covariates.columns, *spec.calendar)
        ]:
            raise _not_a_candidate(absent[0])
        required, optional = (
            required + [column for column, term in terms if term.source in own.covariates],
            [],
        )
    elif spec.penalty == "none":
        required, optional = required + optional, []
    return CurveChoices(**shape, required=tuple(required), optional=tuple(optional))


def _fit(problem: Problem, progress: Progress) -> Fit:
    options, data, known = problem.spec.mesa, problem.data, problem.settings.known
    monitors = Monitors(data.points)
    progress(0.0, "Finding the temporal basis")
    basis, scores = _basis(options, data, known)
    kinds: tuple[str, ...] = (EVERY_KIND,)
    if options.site_type:
        kinds, kind_of = types_of_sites(
            problem.covariates[options.site_type], distinct(problem.points[:, :-1])[1]
        )
        data = replace(data, kind=kind_of[monitors.site_of])
    static = data.barely_changing(monitors.site_of)
    asked = options.fields or [FieldOptions()] * (1 + basis.count)
    fields = tuple(_curve_choices(problem, own, static, constant=j == 0) for j, own in enumerate(asked))
    choices = MesaChoices(
        seasons=basis, curves=fields, kinds=kinds, static=static, period_days=options.period_days
    )
    fit, redundant = fit_mesa(data, choices, known, progress)
    warnings = [
        f"'{problem.encoding.terms[column - 1].name}' was left out of field {j}: other terms determine it."
        if column
        else f"Basis function {j} has no intercept: other terms determine it."
        for column, j in redundant
    ]
    spacing = np.diff(monitors.times).min(initial=np.inf)
    if options.period_days is None and 1 < spacing < np.inf:
        warnings.append(
            f"Readings are {spacing:g} or more days apart, and inform only their own dates. If each is the "
            "mean of a period, set 'mesa.period_days', or else intervals for long averages are too narrow."
        )
    if any(own.nugget is False and (own.rank or own.spatial in ("kriging", "thin_plate")) for own in fields):
        warnings.append(
            "A field of reduced rank with no nugget can leave differences between sites out of its "
            "intervals. Keep the nugget, or validate by site."
        )
    notes = fit.notes
    if scores:
        notes = (
            f"Left-out sites chose {basis.count} temporal basis functions, of up to {len(scores) - 1}: the "
            "fewest whose BIC is within one standard error of the least.",
            *notes,
        )
    return replace(fit, notes=notes, warnings=tuple(warnings), details={"basis_bic": scores})


def _update(old: Posterior, data: Data, spec: ModelSpec) -> Posterior:
    """The curves are carried on to the new times, and each site keeps its type."""
    monitors, model = Monitors(data.points), old.model
    site, km = old.monitors.finder.nearest(monitors.places)
    if len(model.observation.nuggets) > 1 and (km > SAME_SITE_KM).any():
        raise InputError("This model's noise depends on the type of site, so a new site needs a new fit.")
    kind_of = np.zeros(len(old.monitors.places), np.int64)
    kind_of[old.monitors.site_of] = old.data.kind
    trend = replace(model.trend, curves=_basis(spec.mesa, data, old)[0])
    return old.given(replace(data, kind=kind_of[site][monitors.site_of]), replace(model, trend=trend))


def _details(posterior: Posterior, encoding: Encoding) -> dict[str, Any]:
    model, seasons = posterior.model, _seasons_of(posterior)
    table = zip(seasons.times.tolist(), seasons.values.tolist(), strict=True)
    curves = range(1 + seasons.count)
    return {
        "basis_functions": seasons.count,
        "intercepts": [intercept_of(posterior, encoding, curve) for curve in curves],
        "fields": [_shape([one for one in model.site_fields if one.curve == curve]) for curve in curves],
        "noise": model.observation.nuggets,
        "basis": [{"time": stamp(time), "values": values} for time, values in table if values],
    }


def _shape(site_fields: list[SiteField]) -> dict[str, Any]:
    """One curve's site fields, in the options' terms."""
    spatial, rank = "none", 0
    for one in site_fields:
        if one.spline:
            spatial, rank = "thin_plate", one.width + 3
        elif one.covariance.parts[0].range_km:
            spatial, rank = "kriging" if one.is_reduced else "full", one.width
    nugget = any(part.range_km == 0 for one in site_fields for part in one.covariance.parts)
    return {"spatial": spatial, "rank": rank, "nugget": nugget}


def _method(summary: ModelSummary, spec: ModelSpec) -> str:
    fields = [
        _WORDS[field["spatial"]].format(rank=field["rank"])
        + (" and a site nugget" if field["nugget"] else "")
        for field in summary.details["fields"]
    ]
    count, kinds = len(fields) - 1, "; ".join(fields if len(set(fields)) > 1 else fields[:1])
    return (
        f"The model was that of MESA Air (Olives et al., 2014), with a constant and {count} temporal basis "
        f"function{'' if count == 1 else 's'}, each with a regression of its own ({kinds}), and an "
        "exponential residual field that is independent between times. Parameters were estimated by profile "
        "likelihood."
    )


def _memory(rows: int, sites: int, spec: ModelSpec) -> int:
    curves = 1 + (3 if spec.mesa.count is None else spec.mesa.count)
    unknowns, options = min(curves * sites, MOST_UNKNOWNS), spec.mesa
    if unknowns > FULL_UNKNOWNS and not (options.fields or options.spatial or options.nugget or options.rank):
        unknowns = min(sites, FULL_UNKNOWNS) + 150 * curves
    return 100 * unknowns**2 + 40 * curves * sites * unknowns + 2000 * rows


PRESET = Preset(
    fit=_fit,
    method=_method,
    unused=lambda spec, posterior: {"lambda_rule", "neighbors", "seed", *FIELD_KEYS},
    check=_check,
    memory=_memory,
    details=_details,
    update=_update,
    tries_site_field=True,
    plain=False,
)
