"""Fits a model: readings and a spec in, a model with its summary out."""

from dataclasses import replace

import numpy as np
import polars as pl

from app.errors import InputError
from app.layers.recipe import Recipe
from app.models.encoding import Encoding
from app.models.engine_work import engine_work
from app.models.extent import points_of
from app.models.fit.candidates import MOST_TERMS, Candidates, check_names, choose
from app.models.fit.describing import Fitted, devices_of, monitors_of, summarize
from app.models.fit.limits import below_limit, substituted, unstuck
from app.models.fit.others import Others, SourceRows, described, split_off
from app.models.fit.overlooked import overlooked_sources
from app.models.fit.vehicles import candidates_of_all, require_calibrated, transform_of_most
from app.models.model import FittedModel
from app.models.options.exact import ExactOptions
from app.models.ordering import in_canonical_order
from app.models.presets import preset_of, unused_keys
from app.models.presets.contract import Checkpoint, Problem
from app.models.sources import check_sources, source_columns
from app.models.spec import ModelSpec
from app.tables.names import listed
from app.tables.options import Layout
from app.tables.rows import Observations
from engine.data import Censored, Data, canonical_order
from engine.estimate.adaptive.shift import USUAL_MEDIANS, choose_shift
from engine.estimate.composite.drive_bys import is_moving
from engine.estimate.fit import Settings
from engine.estimate.screening import Suspects, screen
from engine.model.transform import Transform, typical_level
from engine.posterior import Posterior
from engine.presets.scale import choose_transform
from engine.types import Floats, Progress, silent, span

FEWEST_READINGS = 10
_MOST_CENSORED = 0.1


def check_spec(spec: ModelSpec, layout: Layout, recipe: Recipe | None = None) -> None:
    """Refuse what can be seen to be wrong without the rows. Names of layers' covariates need the recipe."""
    spec = as_fitted(spec, layout)
    if spec.calendar and not layout.has_time:
        raise InputError("'calendar' needs a time column, and these readings have none.")
    if recipe and (twice := [name for name in recipe.names if name in layout.covariates]):
        raise InputError(
            f"'{twice[0]}' is both a column and a layer's covariate. Give the layer another 'name'."
        )
    preset_of(spec).check(spec, layout)
    check_sources(spec, layout)
    if spec.sources or layout.options.co_pollutants:
        _check_takes_sources(spec)
    if recipe or not spec.layers:
        check_names(spec, layout.covariates | (recipe.kinds if recipe else {}))


def as_fitted(spec: ModelSpec, layout: Layout) -> ModelSpec:
    """With sources, `exact` fits the model of `auto`, as the published one has none."""
    if spec.preset == "exact" and (spec.sources or layout.options.co_pollutants):
        return spec.model_copy(update={"exact": ExactOptions(model="auto")})
    return spec


def _check_takes_sources(spec: ModelSpec) -> None:
    key = "sources" if spec.sources else "co_pollutants"
    if not preset_of(spec).takes_sources:
        raise InputError(
            f"The preset '{spec.preset}' cannot take '{key}'. Use 'auto', 'exact' or 'mobile', or fit the "
            "reference's readings alone."
        )
    if spec.anisotropy or spec.covariance == "gneiting" or spec.penalty == "hierarchical":
        raise InputError(
            f"'{key}' cannot go with 'anisotropy', Gneiting's covariance or the hierarchical penalty."
        )
    if named := [name for name in source_columns(spec) if name in (*(spec.covariates or ()), *spec.always)]:
        raise InputError(
            f"'{named[0]}' is in 'sources', so it cannot be a covariate too. Use a copy of the column."
        )


def memory_needed(n_rows: int, n_sites: int, n_covariates: int, spec: ModelSpec) -> int:
    """A generous estimate of a fit's peak, in bytes."""
    columns = 2 + (n_covariates if spec.covariates is None else len(spec.covariates))
    if spec.penalty == "hierarchical":
        columns = min(columns**2, MOST_TERMS)
    preset = preset_of(spec)
    per_row = 400 + 64 * columns + (70 * spec.neighbors if preset.has_field else 0)
    return 300_000_000 + n_rows * per_row + 200 * columns**2 + preset.memory(n_rows, n_sites, spec)


def prepared(observations: Observations, spec: ModelSpec) -> Observations:
    """The rows that the preset fits, in canonical order."""
    observations = preset_of(spec).prepare(observations, spec)
    order = in_canonical_order(observations.core, observations.layout)
    return observations if order.is_sorted() else observations.take(order)


def screened_data(
    core: pl.DataFrame,
    *,
    points: Floats,
    value: Floats,
    design: Floats,
    transform: Transform,
    spec: ModelSpec,
) -> tuple[Data, Suspects]:
    """The reference's rows as readings; and the suspects, if the preset screens and the spec lets it."""
    preset, suspects, censored = preset_of(spec), Suspects.none(len(value)), None
    if preset.screens and spec.screen:
        suspects = unstuck(screen(points, value, design), core)
    if preset.takes_limits and "below" in core.columns:
        censored = Censored.of(below_limit(core), transform.forward(core["value"].to_numpy()))
    data = Data.merged(points, value, design, extra=suspects.extra, flags=suspects.flags, censored=censored)
    return data, suspects


def fit_model(
    observations: Observations,
    spec: ModelSpec,
    progress: Progress = silent,
    recipe: Recipe | None = None,
    like: FittedModel | None = None,
    checkpoint: Checkpoint | None = None,
    start: Posterior | None = None,
) -> FittedModel:
    """The model that a spec asks for, fitted to some readings.

    With `like`, that model's transform and covariance are kept, and only the trend is fitted. With `start`,
    the estimation begins at that earlier fit's parameters.
    """
    spec = as_fitted(spec, observations.layout)
    recipe, preset = recipe or Recipe(), preset_of(spec)
    if spec.layers and not recipe:
        raise InputError("The spec names layers, but they were not loaded.")
    check_spec(spec, observations.layout, recipe)
    all_rows = preset.prepare(observations, spec)
    observations, of_sources = split_off(all_rows, spec)
    with_vehicles = preset.sources_move and bool(of_sources)
    layout = observations.layout
    if spec.sources and not observations.core.height:
        raise InputError(
            f"No reading has '{spec.sources.reference}' in '{spec.sources.column}', which has "
            f"{listed(list(of_sources), 6)}. Give the kind to predict for as 'reference' in 'sources'."
        )
    _check_readings(observations.core, spec, places=all_rows.core if with_vehicles else observations.core)
    computed = recipe.compute(observations.core, layout, span(progress, 0.0, 0.03))
    covariates = pl.DataFrame([*observations.covariates, *computed.covariates])
    given_points, given_value = points_of(observations.core, layout), substituted(observations.core)
    order = canonical_order(given_points, given_value)
    core, points, value = observations.core[order], given_points[order], given_value[order]
    progress(0.03, "Encoding covariates")
    with engine_work():
        candidates = Candidates(Encoding(terms=[], levels={}), {}, {})
        if preset.has_covariates:
            kinds = layout.covariates | recipe.kinds
            kinds = {name: kind for name, kind in kinds.items() if name not in source_columns(spec)}
            if with_vehicles:
                candidates = candidates_of_all(all_rows, kinds, spec, recipe)
            else:
                candidates = choose(
                    covariates, kinds, spec, time=given_points[:, -1], value=given_value, order=order
                )
        design = candidates.encoding.design(covariates, given_points[:, -1], order).matrix
        settings = _settings(spec, candidates.encoding, known=like.posterior if like else None, start=start)
        rows = {
            name: SourceRows.of(own, spec, layout=layout, encoding=candidates.encoding, recipe=recipe)
            for name, own in of_sources.items()
        }
        transform, notes = like.transform if like else None, list[str]()
        if transform is None and with_vehicles and spec.transform == "auto" and not is_moving(points):
            transform, notes = transform_of_most(rows, value, settings)
        if transform is None:
            transform, notes = _transform(points, value, design, spec, settings, progress)
            transform, on_shift = _shifted(transform, core, points, design, spec)
            notes += on_shift
        value = transform.forward(value)
        if np.ptp(value) == 0:
            raise InputError(f"Under the transform '{transform.name}' all readings are equal. Use 'none'.")
        settings = replace(settings, under_log=transform.name == "log")
        progress(0.1, "Preparing the readings")
        data, suspects = screened_data(
            core, points=points, value=value, design=design, transform=transform, spec=spec
        )
        del design
        others = Others.of(rows, data, transform, spec, known=like.posterior.model.sources if like else None)
        if with_vehicles:
            require_calibrated(others)
        settings = replace(settings, sources=others.calibrations)
        if spec.penalty == "hierarchical":
            settings = replace(settings, groups=candidates.encoding.groups).by_sites(data)
        problem = Problem(
            spec=spec,
            layout=layout,
            data=data,
            encoding=candidates.encoding,
            settings=settings,
            points=given_points,
            covariates=covariates,
            checkpoint=checkpoint,
            others=others.data,
        )
        fit = preset.fit(problem, span(progress, 0.12, 0.98))
        unused = [_unused_warning(key, spec) for key in unused_keys(spec, fit.posterior)]
        fit = replace(fit, notes=(*notes, *fit.notes), warnings=(*unused, *computed.warnings, *fit.warnings))
        kept = candidates.encoding.only(fit.kept[1:] - 1)
        fit = replace(
            fit, warnings=(*overlooked_sources(observations, spec, kept=kept.sources), *fit.warnings)
        )
        recipe = recipe.only(kept.sources)
        fitted = Fitted(
            core=core,
            layout=layout,
            spec=spec,
            transform=transform,
            candidates=candidates,
            suspects=suspects,
            fit=fit,
            sources=described(others.summaries, fit.posterior, transform),
        )
        summary = summarize(fitted, kept, needs=[name for name in kept.sources if name not in recipe.names])
    return FittedModel(
        spec=spec,
        layout=layout,
        transform=transform,
        encoding=kept,
        recipe=recipe,
        posterior=fit.posterior,
        summary=summary,
        monitors=monitors_of(core),
        devices=devices_of(of_sources),
    )


def _settings(
    spec: ModelSpec, encoding: Encoding, *, known: Posterior | None, start: Posterior | None
) -> Settings:
    return Settings(
        unpenalized=np.array([True, *(term.source in spec.always for term in encoding.terms)]),
        penalty=spec.penalty,
        lambda_rule=spec.lambda_rule,
        part=spec.part,
        neighbors=spec.neighbors,
        seed=spec.seed,
        screen=spec.screen,
        known=known,
        start=start,
    )


def _unused_warning(key: str, spec: ModelSpec) -> str:
    return f"The option '{key}' has no effect on this fit of the preset '{spec.preset}'. Leave it out."


def _check_readings(core: pl.DataFrame, spec: ModelSpec, *, places: pl.DataFrame) -> None:
    """`places` are the rows that are to show how places differ."""
    value = core["value"].to_numpy()
    if core.height < FEWEST_READINGS:
        raise InputError(f"A fit needs at least {FEWEST_READINGS} readings, and there are {core.height}.")
    if places.select("x", "y").n_unique() < 2:
        raise InputError(
            "All readings are from one site, which says nothing of other places. Add more monitors."
        )
    if np.abs(value).max() > 1e50:
        raise InputError("Some readings are beyond 1e50. Declare such codes in the reading option 'missing'.")
    if np.ptp(value) <= max(1e-12 * np.abs(value).max(), 1e-50):
        raise InputError(
            f"The readings are constant, all {value[0]:g}. Check that the right column is the value."
        )
    if spec.transform in ("log", "sqrt") and np.median(value) <= 0:
        raise InputError(
            f"Half or more of the readings are zero or negative, which the transform '{spec.transform}' "
            "cannot model. Use the transform 'none'."
        )


def _transform(
    points: Floats, value: Floats, design: Floats, spec: ModelSpec, settings: Settings, progress: Progress
) -> tuple[Transform, list[str]]:
    if spec.transform != "auto":
        return Transform.for_values(spec.transform, value, spec.shift or 0.0), []
    progress(0.05, "Choosing the transform")
    transform, note = choose_transform(points, value, design, settings)
    return transform, [note]


def _shifted(
    transform: Transform, core: pl.DataFrame, points: Floats, design: Floats, spec: ModelSpec
) -> tuple[Transform, list[str]]:
    """With an estimated shift, if it is a log and the preset is to find one."""
    if transform.name != "log" or spec.shift is not None or not preset_of(spec).estimates_shift:
        return transform, []
    if below_limit(core).mean() > _MOST_CENSORED:
        shift = USUAL_MEDIANS * typical_level(core["value"].to_numpy())
        note = (
            f"Took the usual scale, log(value + {shift:.3g}): too many low readings are censored to choose "
            "one."
        )
        return replace(transform, shift=shift), [note]
    shift, gain = choose_shift(points, substituted(core), design)
    if not shift:
        return transform, [
            "Chose the plain log: a shift did not help to predict a reading from its neighbors."
        ]
    note = (
        f"Chose the scale log(value + {shift:.3g}): beside the plain log, it raised the log score of a "
        f"reading given its neighbors by {gain:.3f}."
    )
    return replace(transform, shift=shift), [note]
