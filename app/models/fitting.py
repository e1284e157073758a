"""Fits a model: readings and a spec in, a model with its summary out."""

from dataclasses import replace

import numpy as np
import polars as pl

from app.errors import InputError
from app.layers.recipe import Recipe
from app.models.candidates import MOST_TERMS, Candidates, check_names, choose
from app.models.describing import Fitted, monitors_of, summarize
from app.models.encoding import Encoding
from app.models.engine_work import engine_work
from app.models.extent import points_of
from app.models.model import Model
from app.models.ordering import canonical_order
from app.models.presets import preset_named
from app.models.presets.contract import Checkpoint, Problem
from app.models.spec import ModelSpec
from app.tables.options import Layout
from app.tables.rows import Observations
from engine.covariance import SMOOTHNESS
from engine.posterior import Posterior
from engine.presets.scale import choose_transform
from engine.presets.settings import Settings
from engine.screening import Suspects, screen
from engine.transforms import Transform
from engine.types import Floats, Progress, silent, span

FEWEST_READINGS = 10


def check_spec(spec: ModelSpec, layout: Layout, recipe: Recipe | None = None) -> None:
    """Refuse what can be seen to be wrong without the rows. Names of layers' covariates need the recipe."""
    if spec.calendar and not layout.has_time:
        raise InputError("'calendar' needs a time column, and these readings have none.")
    if recipe and (twice := [name for name in recipe.names if name in layout.covariates]):
        raise InputError(
            f"'{twice[0]}' is both a column and a layer's covariate. Give the layer another 'name'."
        )
    if check := preset_named(spec.preset).check:
        check(spec, layout)
    if recipe or not spec.layers:
        check_names(spec, layout.covariates | (recipe.kinds if recipe else {}))


def memory_needed(n_rows: int, n_sites: int, n_covariates: int, spec: ModelSpec) -> int:
    """A generous estimate of a fit's peak, in bytes."""
    columns = 2 + (n_covariates if spec.covariates is None else len(spec.covariates))
    if spec.penalty == "hierarchical":
        columns = min(columns**2, MOST_TERMS)
    preset = preset_named(spec.preset)
    per_row, more = 400 + 64 * columns + 70 * spec.neighbors * preset.has_field, preset.memory
    return 300_000_000 + n_rows * per_row + 200 * columns**2 + (more(n_rows, n_sites, spec) if more else 0)


def prepared(observations: Observations, spec: ModelSpec) -> Observations:
    """The rows that the preset fits, in canonical order."""
    if prepare := preset_named(spec.preset).prepare:
        observations = prepare(observations, spec)
    order = canonical_order(observations.core)
    return observations if order.is_sorted() else observations.take(order)


def settings_of(spec: ModelSpec, encoding: Encoding) -> Settings:
    return Settings(
        np.array([True, *(term.source in spec.always for term in encoding.terms)]),
        spec.penalty,
        spec.lambda_rule,
        SMOOTHNESS[spec.covariance],
        spec.neighbors,
        spec.seed,
        screen=spec.screen,
        gneiting=spec.covariance == "gneiting",
    )


def fit_model(
    observations: Observations,
    spec: ModelSpec,
    progress: Progress = silent,
    recipe: Recipe | None = None,
    like: Model | None = None,
    checkpoint: Checkpoint | None = None,
    start: Posterior | None = None,
) -> Model:
    """With `like`, that model's transform and covariance are kept, and only the trend is fitted.

    With `start`, the estimation begins at that earlier fit's parameters.
    """
    recipe, layout, preset = recipe or Recipe(), observations.layout, preset_named(spec.preset)
    if spec.layers and not recipe:
        raise InputError("The spec names layers, but they were not loaded.")
    check_spec(spec, layout, recipe)
    observations = prepared(observations, spec)
    core, covariates, layout = observations.core, observations.covariates, observations.layout
    _check_readings(core, spec)
    computed = recipe.compute(core, layout, span(progress, 0.0, 0.03))
    covariates = pl.DataFrame([*covariates, *computed.covariates])
    points, value = points_of(core, layout), core["value"].to_numpy()
    progress(0.03, "Encoding covariates")
    with engine_work():
        candidates = Candidates(Encoding(terms=[], levels={}), {}, {})
        if preset.has_covariates:
            candidates = choose(covariates, layout.covariates | recipe.kinds, points[:, -1], value, spec)
        columns = np.empty((len(value), 2 + len(candidates.encoding.terms)))
        columns[:, 0] = value
        candidates.encoding.design(covariates, points[:, -1], out=columns[:, 1:])
        settings = settings_of(spec, candidates.encoding)
        settings = replace(settings, known=None if like is None else like.posterior, start=start)
        if spec.penalty == "hierarchical":
            settings = replace(settings, groups=candidates.encoding.groups).by_sites(points)
        transform, notes = (
            (like.transform, []) if like else _transform(points, columns, spec, settings, progress)
        )
        columns[:, 0] = transform.forward(value)
        if np.ptp(columns[:, 0]) == 0:
            raise InputError(f"Under the transform '{transform.name}' all readings are equal. Use 'none'.")
        suspects = Suspects.none(len(value))
        if preset.screens and spec.screen:
            progress(0.1, "Looking for wild readings and broken monitors")
            suspects = screen(points, columns)
        rows = core, covariates, candidates.encoding, transform, points, columns, suspects.extra
        fit = preset.fit(Problem(spec, layout, *rows, settings, checkpoint), span(progress, 0.12, 0.98))
        kept = candidates.encoding.only(fit.kept[1:] - 1)
        recipe = recipe.only(kept.sources)
        fitted = Fitted(
            core, layout, spec, transform, candidates, suspects.with_offset(points, fit.offset_sites), fit
        )
        needs = [name for name in kept.sources if name not in recipe.names]
        summary = summarize(fitted, kept, needs, notes, list(computed.warnings))
        if preset.describe:
            summary = preset.describe(summary, fit.posterior, kept)
    return Model(spec, layout, transform, kept, recipe, fit.posterior, summary, monitors_of(core))


def _check_readings(core: pl.DataFrame, spec: ModelSpec) -> None:
    value = core["value"].to_numpy()
    if core.height < FEWEST_READINGS:
        raise InputError(f"A fit needs at least {FEWEST_READINGS} readings, and there are {core.height}.")
    if core.select("x", "y").n_unique() < 2:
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
    points: Floats, columns: Floats, spec: ModelSpec, settings: Settings, progress: Progress
) -> tuple[Transform, list[str]]:
    if spec.transform != "auto":
        return Transform.for_values(spec.transform, columns[:, 0]), []
    progress(0.05, "Choosing the transform")
    transform, note = choose_transform(points, columns, settings)
    return transform, [note]
