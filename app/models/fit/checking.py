"""What is refused before a fit: a spec that does not suit the table, and readings that can say nothing."""

import numpy as np
import polars as pl

from app.errors import InputError
from app.layers.recipe import Recipe
from app.models.fit.candidates import check_names
from app.models.options.exact import ExactOptions
from app.models.presets import preset_of
from app.models.sources import check_sources, source_columns
from app.models.spec import ModelSpec
from app.tables.options import Layout

FEWEST_READINGS = 10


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


def check_readings(core: pl.DataFrame, spec: ModelSpec, *, places: pl.DataFrame) -> None:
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
