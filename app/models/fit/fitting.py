"""Fits a model: readings and a spec in, a model with its summary out."""

from dataclasses import replace

import numpy as np
import polars as pl

from app.errors import InputError
from app.layers.recipe import Recipe
from app.models.encoding import Encoding
from app.models.engine_work import engine_work
from app.models.extent import points_of
from app.models.fit.candidates import MOST_TERMS, Candidates, choose
from app.models.fit.checking import as_fitted, check_readings, check_spec
from app.models.fit.describing import Fitted, devices_of, monitors_of, summarize
from app.models.fit.limits import below_limit, substituted, unstuck
from app.models.fit.others import Others, SourceRows, described, split_off
from app.models.fit.overlooked import overlooked_sources
from app.models.fit.scale import scale_for
from app.models.fit.vehicles import candidates_of_all, require_calibrated, transform_of_most
from app.models.model import FittedModel
from app.models.ordering import in_canonical_order
from app.models.presets import preset_of, unused_keys
from app.models.presets.contract import Checkpoint, Problem
from app.models.sources import source_columns
from app.models.spec import ModelSpec
from app.tables.names import listed
from app.tables.rows import Observations
from engine.data import Censored, Data, canonical_order
from engine.estimate.composite.drive_bys import is_moving
from engine.estimate.fit import Settings
from engine.estimate.screening import Suspects, screen
from engine.model.transform import Transform
from engine.posterior import Posterior
from engine.types import Floats, Progress, silent, span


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
    check_readings(observations.core, spec, places=all_rows.core if with_vehicles else observations.core)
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
        if like:
            transform, notes = like.transform, list[str]()
        elif with_vehicles and spec.transform == "auto" and not is_moving(points):
            transform, notes = transform_of_most(rows, value, settings)
        else:
            transform, notes = scale_for(
                core, points=points, design=design, spec=spec, settings=settings, progress=progress
            )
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
        fit = replace(fit, warnings=(*overlooked_sources(observations, spec, kept=kept.needs), *fit.warnings))
        recipe = recipe.only(kept.needs)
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
        summary = summarize(fitted, kept, needs=[name for name in kept.needs if name not in recipe.names])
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
