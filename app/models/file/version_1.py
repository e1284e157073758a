"""Reads version 1 of the model file into today's posterior. That format is frozen, and so is this reader.

It held a posterior of one form, and beside it an `extension` of another for each of four presets.
"""

import math
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
import polars as pl
from pydantic import Field
from scipy.linalg import block_diag

from app.errors import InputError
from app.models.extent import points_of
from app.models.file.arrays import Stored, damaged, require
from app.models.file.manifest import Manifest, Strict
from app.models.options.variogram import GivenVariogram
from app.models.presets.variogram import given_variogram
from engine.data import Data, Flag, Replicates
from engine.estimate.mcmc.priors import IN_MODEL
from engine.model.covariance import Covariance
from engine.model.curves import Harmonics, Seasons
from engine.model.model import Model
from engine.model.observation import Observation
from engine.model.part import Form, Part, Shape
from engine.model.site_fields import SiteField, Spline, lasting_part
from engine.model.trend import Products, Trend
from engine.neighbors.knots import MOST_ANCHORS, spread_out
from engine.neighbors.monitors import PlaceFinder
from engine.places import Plane
from engine.posterior import Posterior
from engine.predict.mixture import Sample
from engine.predict.rules import AllReadings, AlongTracks, Informative, Nearest, SameTime, Strongest
from engine.solvers.panel import MOST_UNKNOWNS
from engine.solvers.solver import Unknowns
from engine.types import Floats

_SHAPES: dict[float, Shape] = {0.5: "exponential", 1.5: "matern15", 2.5: "matern25"}
_MOST_ROWS = 50_000_000
_Size = Annotated[float, Field(ge=0, lt=1e120)]
_Positive = Annotated[float, Field(gt=0, lt=1e120)]


class _Part(Strict):
    variance: _Positive
    range_km: _Size
    range_days: _Positive | None
    form: Form
    smoothness: float
    name: str
    interaction: float = 0.0

    def as_part(self) -> Part:
        require(self.smoothness in _SHAPES, "a smoothness is unknown")
        days = self.range_days or math.inf
        return Part(
            self.variance,
            self.range_km,
            days,
            self.form,
            _SHAPES[self.smoothness],
            self.name,
            self.interaction,
        )


class _Manifest(Manifest):
    parts: list[_Part]
    nugget: _Positive
    site_parts: list[_Part]
    reach_km: float
    n_points: int = Field(ge=1)
    n_knots: int = Field(ge=0)
    neighbors: int
    kriging: Literal["vecchia", "local", "parts", "dense"]
    extension: dict[str, Any] | None = None


def read_version_1(text: bytes, stored: Stored) -> tuple[Manifest, Posterior]:
    manifest = _Manifest.model_validate_json(text)
    n, q, p, d = manifest.n_points, manifest.n_knots, 1 + len(manifest.encoding.terms), manifest.dimensions
    points, design, mean = (
        stored.floats("points", n, d, limit=1e12),
        stored.floats("design", n, p),
        stored.floats("coefficients", p),
    )
    value, site_fields = stored.floats("residual", n) + design @ mean, []
    if q:
        covariance = Covariance.of(*(part.as_part() for part in manifest.site_parts))
        site_fields.append(
            SiteField(covariance=covariance, knots=stored.floats("knots", q, d), reach_km=manifest.reach_km)
        )
        mean = np.r_[mean, stored.floats("knot_values", q)]
        value += mean[p + stored.indices("knot_of", n, below=q)]
    zeros = np.zeros(n, np.int64)
    posterior = Posterior(
        model=Model(
            site_fields=tuple(site_fields),
            field=Covariance.of(*(part.as_part() for part in manifest.parts)),
            observation=Observation.of(manifest.nugget),
        ),
        data=Data(
            points=points,
            value=value,
            canonical_design=design,
            position=np.arange(n),
            count=zeros + 1,
            kind=zeros,
            extra=np.zeros(n),
            flags=zeros,
            replicates=Replicates.none(1 + p),
        ),
        unknowns=Unknowns(mean, stored.floats("uncertainty", p + q, p + q)),
        rule=AllReadings()
        if manifest.kriging == "dense"
        else Nearest(manifest.neighbors, manifest.kriging == "vecchia"),
    )
    if manifest.extension is not None:
        readers = {"mesa": _mesa, "variogram": _variogram, "dnngp": _dnngp, "mobile": _mobile}
        require(manifest.spec.preset in readers and not q, "it has members that its preset does not use")
        posterior = readers[manifest.spec.preset](posterior, manifest, stored)
    return manifest, replace(posterior, data=_with_counts(posterior, manifest, stored.floats("noise", n)))


def _with_counts(posterior: Posterior, manifest: _Manifest, noise: Floats) -> Data:
    """The format held each reading's noise variance, but neither its count of replicates nor its flags.

    A sound reading's count is its nugget over its noise. A site's suspect ones share the rest of its rows.
    """
    require(noise.min() > 0, "a noise variance is not positive")
    data, site_of = posterior.data, posterior.monitors.site_of
    listed = pl.DataFrame([one.model_dump(include={"x", "y"}) for one in manifest.monitors]).with_columns(
        time=0.0
    )
    monitor_of = PlaceFinder(points_of(listed, manifest.layout)).nearest(posterior.monitors.places)[0]
    monitors, nugget = (
        [manifest.monitors[k] for k in monitor_of],
        posterior.model.observation.by_kind[data.kind],
    )
    ratio = nugget / noise
    sound = np.abs(ratio - np.rint(ratio)) < 1e-9 * ratio
    count = np.ceil(ratio * (1 - 1e-9))
    spare = np.maximum(np.array([float(one.n) for one in monitors]) - np.bincount(site_of, count), 0)
    require(count.sum() + spare.sum() <= len(data) + _MOST_ROWS, "its counts of readings are out of range")
    for site in np.intersect1d(np.flatnonzero(spare), site_of[~sound]):
        rows = np.flatnonzero(~sound & (site_of == site))
        count[rows] += (spare[site] + np.arange(len(rows))) // len(rows)
    off = {one.site_id for one in manifest.summary.suspect_monitors if one.reason.startswith("its level")}
    is_off = np.array([one.site_id in off for one in monitors])[site_of]
    reading = np.repeat(np.flatnonzero(count > 1), count[count > 1].astype(np.int64))
    return replace(
        data,
        count=count.astype(np.int64),
        extra=np.where(sound, 0.0, noise - nugget / count),
        flags=np.where(is_off, Flag.OFF_LEVEL, 0),
        replicates=Replicates(np.broadcast_to(0.0, (len(reading), 1 + data.width)), reading, sound[reading]),
    )


def _trend(stored: Stored, width: int) -> Unknowns:
    return Unknowns(
        stored.floats("preset/coefficients", width), stored.floats("preset/uncertainty", width, width)
    )


class _Variogram(GivenVariogram):
    neighbors: int | None = Field(ge=1)
    drift: int
    coordinates: bool


def _variogram(posterior: Posterior, manifest: _Manifest, stored: Stored) -> Posterior:
    about = _Variogram.model_validate(manifest.extension)
    try:
        variogram = given_variogram(about)
    except InputError:
        raise damaged("its variogram is not valid") from None
    trend = Trend(
        plane=Plane(stored.floats("preset/plane", 3, manifest.dimensions - 1)) if about.coordinates else None
    )
    return replace(
        posterior,
        model=replace(posterior.model, trend=trend, field=variogram.covariance),
        unknowns=_trend(stored, trend.count_inputs(posterior.data.width)),
        rule=Strongest(
            about.neighbors or max(manifest.neighbors, 2 * about.drift), about.drift, about.neighbors is None
        ),
    )


class _Dnngp(Strict):
    components: int
    trace: tuple[int, int, int]


def _dnngp(posterior: Posterior, manifest: _Manifest, stored: Stored) -> Posterior:
    about, p = _Dnngp.model_validate(manifest.extension), posterior.data.width
    sample = Sample(
        names=IN_MODEL,
        parameters=stored.floats("preset/parameters", about.components, len(IN_MODEL)),
        coefficients=stored.floats("preset/coefficients", about.components, p),
        uncertainty=stored.floats("preset/uncertainty", about.components, p, p),
        trace=stored.floats("preset/trace", *about.trace),
    )
    return replace(posterior, rule=Informative(manifest.neighbors), sample=sample)


class _Mobile(Strict):
    kind: Literal["X", "S", "ST", "STx"]
    scores: int = Field(ge=1)
    periods: list[Literal[12, 24]] = Field(max_length=2)
    interactions: bool
    stretch: _Size
    levels: int
    dense: int = 0
    lagged: bool = False


def _mobile(posterior: Posterior, manifest: _Manifest, stored: Stored) -> Posterior:
    about, parts = _Mobile.model_validate(manifest.extension), posterior.model.field.parts
    require(
        len(parts) == (about.kind != "X") and (about.kind == "STx") == (about.stretch > 0),
        "its parts do not fit its model",
    )
    components = stored.floats("preset/loadings", posterior.data.width, about.scores)
    harmonics = Harmonics(tuple(about.periods), stored.floats("preset/centers", 2 * len(about.periods)))
    products = Products.with_waves(
        about.scores, harmonics.count, varied=about.scores if about.interactions else 1
    )
    traits = np.ascontiguousarray(components[:, 1:]) if about.stretch else None
    model = Model(
        trend=Trend(components=components, curves=harmonics, products=products),
        field=Covariance.of(
            *(replace(one, km_per_trait=about.stretch) for one in parts),
            traits=0 if traits is None else about.scores - 1,
        ),
        observation=replace(posterior.model.observation, holds_peaks=about.lagged),
        traits=traits,
    )
    rule = AlongTracks(manifest.neighbors, about.levels, about.dense)
    return replace(posterior, model=model, unknowns=_trend(stored, len(products.input_of)), rule=rule)


class _MesaField(Strict):
    spatial: Literal["full", "kriging", "thin_plate", "none"]
    variance: _Size
    range_km: _Size
    nugget: _Size
    knots: int = Field(ge=0, le=MOST_ANCHORS)
    splines: int = Field(ge=0, le=MOST_ANCHORS)


class _Mesa(Strict):
    fields: list[_MesaField] = Field(min_length=1, max_length=7)
    variance: _Positive
    range_km: _Positive
    noise: dict[str, _Positive] = Field(min_length=1)
    period_days: float | None
    times: int
    columns: int = Field(ge=1)


def _mesa(posterior: Posterior, manifest: _Manifest, stored: Stored) -> Posterior:
    about, sites = _Mesa.model_validate(manifest.extension), posterior.monitors.places
    p, curves = about.columns, len(about.fields)
    plane = Plane(stored.floats("preset/plane", 3, manifest.dimensions - 1))
    site_fields = [
        one for j, field in enumerate(about.fields) for one in _mesa_fields(field, j, sites, plane, stored)
    ]
    size = p + sum(one.width for one in site_fields)
    require(size - p <= MOST_UNKNOWNS, "its fields are too large")
    estimates, root = stored.floats("preset/estimates", size), stored.floats("preset/root", size, size)
    # The format held the fields as independent standard normals.
    scales = block_diag(np.eye(p), *(one.factor for one in site_fields))
    root = scales @ root
    model = Model(
        trend=Trend(
            plane=plane,
            curves=Seasons(
                stored.floats("preset/times", about.times),
                stored.floats("preset/basis", about.times, curves - 1),
            ),
            products=Products(
                stored.read("preset/sources", False, (p,)), stored.read("preset/curve_of", False, (p,))
            ),
        ),
        site_fields=tuple(site_fields),
        field=Covariance.of(Part(about.variance, about.range_km, 0.0, form="separable", name="residual")),
        observation=Observation(about.noise),
        period_days=about.period_days,
    )
    kind = stored.indices("preset/type_of", len(sites), below=len(about.noise))[posterior.monitors.site_of]
    unknowns = Unknowns(scales @ estimates, root @ root.T)
    return Posterior(model=model, data=replace(posterior.data, kind=kind), unknowns=unknowns, rule=SameTime())


def _mesa_fields(
    field: _MesaField, curve: int, sites: Floats, plane: Plane, stored: Stored
) -> list[SiteField]:
    has = (field.variance > 0, field.range_km > 1e-20, field.knots > 0, field.splines > 0)
    needs = {"full": (1, 1, 0, 0), "kriging": (1, 1, 1, 0), "thin_plate": (1, 0, 1, 1), "none": (0, 0, 0, 0)}
    require(has == needs[field.spatial], "a field's parameters do not fit its kind")
    smooth = lasting_part(f"field_{curve}", variance=field.variance, range_km=field.range_km or math.inf)
    at_each_site = [smooth] if field.spatial == "full" else []
    if field.nugget:
        at_each_site.append(lasting_part(f"field_{curve}_nugget", variance=field.nugget, range_km=0.0))
    found = []
    if field.knots:
        knots = stored.floats(f"preset/knots_{curve}", field.knots, sites.shape[1])
        spline = (
            Spline(plane, stored.floats(f"preset/spline_{curve}", field.knots, field.splines))
            if field.splines
            else None
        )
        anchors = None if spline else spread_out(sites, MOST_ANCHORS)
        found.append(
            SiteField(
                covariance=Covariance.of(smooth), knots=knots, anchors=anchors, spline=spline, curve=curve
            )
        )
    if at_each_site:
        found.append(SiteField(covariance=Covariance.of(*at_each_site), knots=sites, curve=curve))
    return found
