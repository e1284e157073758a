"""Covariates from points, lines and polygons. Lengths and distances are in km on the ground."""

import numpy as np
import polars as pl

from app.errors import InputError
from app.layers.contents.features import Features, Selection
from app.layers.geodesy import in_space
from app.layers.measure.covariates import Covariate
from app.layers.measure.queries import Queries, Replies, rounded
from app.layers.spec import LayerUse
from engine.types import Bools, Floats, Ints


def from_features(
    use: LayerUse, covariates: list[Covariate], features: Features, queries: Queries
) -> Replies:
    """The covariates of a vector layer at each place."""
    replies = Replies(values=[], filled=np.zeros(queries.lon.size, bool))
    holders = features.holders(queries.lon, queries.lat)
    if use.measure == "attribute":
        _look_up(features.column(str(use.attribute)), holders, replies)
        return replies
    points = in_space(queries.lon, queries.lat)
    by_name: dict[str, Floats] = {}
    for members in dict.fromkeys(covariate.members for covariate in covariates):
        alike = [covariate for covariate in covariates if covariate.members == members]
        selection = None if members is None else (str(use.by), members)
        columns = _measure(
            use,
            features,
            sizes_km=[covariate.size_km for covariate in alike],
            selection=selection,
            points=points,
            holders=holders,
        )
        by_name |= {covariate.name: rounded(column) for covariate, column in zip(alike, columns, strict=True)}
    replies.values = [by_name[covariate.name] for covariate in covariates]
    for name in filter(None, (use.attribute, use.by)):
        if blanks := features.column(name).null_count():
            replies.warnings.append(f"'{name}' is blank for {blanks:,} features, which are left out.")
    if use.attribute and (negative := (features.weights(use.attribute) < 0).sum()):
        text = (
            f"'{use.attribute}' is negative for {negative:,} features. If that means no data, set `missing`."
        )
        replies.warnings.append(text)
    beyond = _beyond(features, queries, reach_km=max(covariate.size_km for covariate in covariates))
    replies.note("lie far outside the layer's extent, where it may lack features that exist", beyond)
    return replies


def _measure(
    use: LayerUse,
    features: Features,
    *,
    sizes_km: list[float],
    selection: Selection,
    points: Floats,
    holders: Ints,
) -> list[Floats]:
    """A column for each radius or range, from the features of one class."""
    tree = features.tree(selection, use.attribute)
    if tree is None:
        known = ", ".join(map(str, features.classes(str(use.by))[:30]))
        raise InputError(
            f"No feature of layer '{features.name}' is in one of `classes`. '{use.by}' holds: {known}."
        )
    holders = holders[:, features.selected(selection)[holders[1]]]
    if use.measure == "distance":
        distances = tree.distance_km(points)
        distances[holders[0]] = 0
        return [distances]
    if use.measure == "decay":
        return list(tree.decayed(points, np.array(sizes_km, float)).T)
    if use.measure == "length" or features.kind == "points":
        return [tree.within(points, radius_km) for radius_km in sizes_km]
    return [
        tree.touching(points, radius_km, features.weights(use.attribute), holders) for radius_km in sizes_km
    ]


def _look_up(column: pl.Series, holders: Ints, replies: Replies) -> None:
    """Set the replies to the value of the first polygon in the file that holds each place."""
    n = replies.filled.size
    places, first = np.unique(holders[0], return_index=True)
    polygon = np.full(n, -1)
    polygon[places] = holders[1, first]
    values = column.extend_constant(None, 1).gather(polygon)
    replies.values = [values] if values.dtype == pl.String else [values.to_numpy()]
    replies.note("lie in no polygon that has a value, and are blank", values.is_null().to_numpy())
    replies.note("lie in several polygons, and take the first", np.bincount(holders[0], minlength=n) > 1)


def _beyond(features: Features, queries: Queries, reach_km: float) -> Bools:
    """Places whose zero may only mean that the layer stops short of them."""
    x, y = features.native(queries.lon, queries.lat)
    west, south, east, north = features.extent
    margin = max(reach_km / features.km_per_unit, 0.25 * max(east - west, north - south))
    return ~((x > west - margin) & (x < east + margin) & (y > south - margin) & (y < north + margin))
