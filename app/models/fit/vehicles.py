"""The choices of a fit in which vehicles hold nearly all rows, and the reference is a monitor or two."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from app.errors import InputError
from app.layers.recipe import Recipe
from app.models.extent import points_of
from app.models.fit.candidates import Candidates, choose
from app.models.fit.limits import substituted
from app.models.fit.others import Others, SourceRows, source_warnings
from app.models.spec import ModelSpec
from app.tables.options import CovariateKind
from app.tables.rows import Observations
from engine.data import canonical_order
from engine.estimate.fit import Settings
from engine.model.transform import Transform
from engine.presets.scale import choose_transform
from engine.types import Floats


def candidates_of_all(
    rows: Observations, kinds: Mapping[str, CovariateKind], spec: ModelSpec, recipe: Recipe
) -> Candidates:
    """The terms that may enter the trend, by the rows of every source."""
    covariates = pl.DataFrame([*rows.covariates, *recipe.compute(rows.core, rows.layout).covariates])
    points, value = points_of(rows.core, rows.layout), substituted(rows.core)
    order = canonical_order(points, value)
    return choose(covariates, kinds, spec, time=points[:, -1], value=value, order=order)


def transform_of_most(
    sources: dict[str, SourceRows], reference: Floats, settings: Settings
) -> tuple[Transform, list[str]]:
    """The kind of transform that suits the largest source, for the reference's values; and a note."""
    name, rows = max(sources.items(), key=lambda pair: len(pair[1].points))
    chosen, note = choose_transform(rows.points, substituted(rows.core), rows.design, settings)
    if chosen.name != "none" and np.median(reference) > 0:
        return Transform.for_values(chosen.name, reference), [f"{note} Those readings are of '{name}'."]
    untransformed = Transform("none", floor=0.0 if reference.min() >= 0 else None)
    if chosen.name == "none":
        return untransformed, [f"{note} Those readings are of '{name}'."]
    return untransformed, ["Chose no transform, because half of the reference's readings are not above zero."]


def require_calibrated(others: Others) -> None:
    """Refuse to make a map from the fixed monitors alone, which the vehicles' area would make look sound."""
    if not others.calibrations:
        raise InputError(
            f"{' '.join(source_warnings(list(others.summaries)))} A calibration needs the vehicles to pass "
            "or park near a reference monitor, on days of differing concentrations. Give more such days, or "
            "leave out 'sources' and the monitors' rows to map on the vehicles' own scale."
        )
