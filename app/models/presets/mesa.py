"""The preset `mesa`: its options as a plan, and its updates."""

from dataclasses import replace

import numpy as np

from app.errors import InputError
from app.models.options.mesa import FieldOptions, FieldShape, MesaOptions
from app.models.presets.contract import Preset, Problem
from app.models.presets.mesa_file import restore
from app.models.presets.mesa_summary import describe, method
from app.models.site_types import check_type_column, types_of_sites
from app.models.spec import ModelSpec
from app.models.times import moment
from app.tables import date_to_days
from app.tables.options import Layout
from engine.geometry.monitors import SAME_SITE_KM, Monitors
from engine.geometry.places import distinct
from engine.mesa.basis import Basis, continued, estimate_basis
from engine.mesa.estimation import FULL_UNKNOWNS, FieldPlan, Plan, check_size, conditioned, fit_mesa
from engine.mesa.likelihood import Likelihood
from engine.mesa.model import MOST_UNKNOWNS, Seasonal
from engine.posterior import Fit, Posterior
from engine.readings import Readings
from engine.trend.dependence import independent
from engine.types import Bools, Progress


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


def _given_basis(options: MesaOptions, monitors: Monitors) -> Basis:
    points = sorted(options.basis or (), key=lambda point: point.time)
    times = np.array([date_to_days(point.time) for point in points])
    basis = Basis(times, np.array([point.values for point in points]))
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


def _basis(
    options: MesaOptions, monitors: Monitors, readings: Readings, known: Seasonal | None
) -> tuple[Basis, list[float]]:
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
        return continued(known.trend.basis, monitors, readings.columns[:, 0]), []
    return estimate_basis(monitors, readings.columns[:, 0], options.count)


def _field_plan(problem: Problem, own: FieldOptions, static: Bools, constant: bool) -> FieldPlan:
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
    return FieldPlan(**shape, required=tuple(required), optional=tuple(optional))


def _fit(problem: Problem, progress: Progress) -> Fit:
    options, readings, earlier = problem.spec.mesa, problem.readings(), problem.settings.known
    known = earlier.extension if earlier and isinstance(earlier.extension, Seasonal) else None
    monitors = Monitors(readings.points)
    progress(0.0, "Finding the temporal basis")
    basis, scores = _basis(options, monitors, readings, known)
    types: tuple[str, ...] = ("all",)
    type_of = np.zeros(len(monitors.places), int)
    if options.site_type:
        types, type_of = types_of_sites(
            problem.covariates[options.site_type], distinct(problem.points[:, :-1])[1]
        )
    static, asked = (
        readings.barely_changing(monitors.site_of),
        options.fields or [FieldOptions()] * (1 + basis.count),
    )
    fields = tuple(_field_plan(problem, own, static, j == 0) for j, own in enumerate(asked))
    plan = Plan(basis, fields, types, type_of, static, options.period_days)
    fit, redundant = fit_mesa(readings, plan, known, progress)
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
    notes = [
        f"Left-out sites chose {basis.count} temporal basis functions, of up to {len(scores) - 1}."
    ] * bool(scores)
    return replace(fit, notes=(*notes, *fit.notes), warnings=tuple(warnings), details={"basis_bic": scores})


def _update(problem: Problem, old: Posterior) -> Posterior:
    model, readings = old.extension, problem.readings()
    assert isinstance(model, Seasonal)
    monitors = Monitors(readings.points)
    check_size(model.parameters, monitors)
    site, km = Monitors(old.points).finder.nearest(monitors.places)
    if len(model.types) > 1 and (km > SAME_SITE_KM).any():
        raise InputError("This model's noise depends on the type of site, so a new site needs a new fit.")
    trend = replace(model.trend, basis=_basis(problem.spec.mesa, monitors, readings, model)[0])
    panel = trend.panel(readings, monitors, model.type_of[site])
    p = len(trend.sources)
    estimates, root = Likelihood(panel, model.parameters).estimates((model.estimates[:p], model.root[:p, :p]))
    return conditioned(
        readings, panel, replace(model, trend=trend, type_of=panel.type_of, estimates=estimates, root=root)
    )


def _memory(rows: int, sites: int, spec: ModelSpec) -> int:
    curves = 1 + (3 if spec.mesa.count is None else spec.mesa.count)
    unknowns, options = min(curves * sites, MOST_UNKNOWNS), spec.mesa
    if unknowns > FULL_UNKNOWNS and not (options.fields or options.spatial or options.nugget or options.rank):
        unknowns = min(sites, FULL_UNKNOWNS) + 150 * curves
    return 100 * unknowns**2 + 40 * curves * sites * unknowns + 2000 * rows


PRESET = Preset(_fit, method, restore, _check, memory=_memory, describe=describe, update=_update, plain=False)
