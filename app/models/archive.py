"""The model file: a zip of `model.json`, NumPy arrays and any layers.

It holds no code. A file is not trusted.
"""

import io
import math
import zipfile
import zlib
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from app.errors import InputError
from app.files import read_file
from app.layers.recipe import FindLayer, Recipe, find_on_disk
from app.models.encoding import Encoding
from app.models.engine_work import engine_work
from app.models.model import Model
from app.models.presets import preset_named
from app.models.spec import ModelSpec
from app.models.stored import Stored, damaged, require, write_array
from app.models.summary import ModelSummary, Monitor
from app.tables.options import Layout
from engine.covariance import SMOOTHNESS, Covariance, Form, Part
from engine.posterior import KrigingName, Posterior, SiteField
from engine.presets.lurk import EXACT_LIMIT
from engine.presets.structure import EXACT_SITES
from engine.transforms import Transform, TransformName

FORMAT_VERSION = 1
_MANIFEST, _EXTENSION = "model.json", "preset/"
_MOST_MEMBERS = 1000
_UNPACKED_BYTES, _UNPACKED_RATIO = 2**26, 20


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class _Part(_Strict):
    variance: float = Field(gt=0, lt=1e120)
    range_km: float = Field(ge=0, lt=1e15)
    range_days: float | None = Field(gt=1e-20, lt=1e15)
    """Null for infinity."""
    form: Form
    smoothness: float
    name: str
    interaction: float = Field(0.0, ge=0, le=1)


class _Header(BaseModel):
    format_version: int


class _Manifest(_Strict):
    format_version: int
    spec: ModelSpec
    layout: Layout
    transform: TransformName
    floor: float | None
    encoding: Encoding
    parts: list[_Part] = Field(max_length=8)
    nugget: float = Field(gt=0, lt=1e120)
    site_parts: list[_Part] = Field(max_length=4)
    reach_km: float = Field(ge=0)
    n_points: int = Field(ge=1)
    n_knots: int = Field(ge=0, le=EXACT_SITES)
    neighbors: int = Field(ge=1, le=400)
    kriging: KrigingName
    extension: dict[str, Any] | None = None
    summary: ModelSummary
    monitors: list[Monitor] = Field(min_length=1)


def dump_model(model: Model, carry_layers: bool = True) -> bytes:
    posterior, sites = model.posterior, model.posterior.sites
    manifest = _Manifest(
        format_version=FORMAT_VERSION,
        spec=model.spec,
        layout=model.layout,
        transform=model.transform.name,
        floor=model.transform.floor,
        encoding=model.encoding,
        parts=_stored(posterior.covariance),
        nugget=posterior.covariance.nugget,
        site_parts=_stored(sites.covariance) if sites else [],
        reach_km=sites.reach_km if sites else 0.0,
        n_points=len(posterior.points),
        n_knots=len(sites.knots) if sites else 0,
        neighbors=posterior.neighbors,
        kriging=posterior.kriging,
        extension=posterior.extension.description() if posterior.extension else None,
        summary=model.summary,
        monitors=model.monitors,
    )
    names = ("points", "noise", "residual", "design", "coefficients", "uncertainty")
    arrays = {name: getattr(posterior, name) for name in names}
    if sites:
        arrays |= {"knots": sites.knots, "knot_values": sites.values, "knot_of": sites.knot_of}
    if posterior.extension:
        arrays |= {_EXTENSION + name: array for name, array in posterior.extension.arrays().items()}
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), manifest.model_dump_json())
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                write_array(member, array)
        for name, content in model.recipe.to_members(carry=carry_layers).items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return out.getvalue()


def load_model(content: bytes, find_layer: FindLayer | None = None) -> Model:
    members = _members(content)
    try:
        version = _Header.model_validate_json(members[_MANIFEST]).format_version
        if version != FORMAT_VERSION:
            raise InputError(
                f"The model file has format version {version}, which this Lurk does not know. Upgrade Lurk."
            )
        manifest = _Manifest.model_validate_json(members[_MANIFEST])
    except ValidationError as error:
        where = ".".join(str(step) for step in error.errors()[0]["loc"][:1])
        raise damaged(f"its description is not valid{f' at {where!r}' if where else ''}") from None
    recipe = Recipe.from_members(members, find_layer)
    require(manifest.encoding.suits(manifest.layout.covariates | recipe.kinds), "a term has no covariate")
    require(
        (manifest.floor is None) == (manifest.transform == "none"), "its floor does not fit its transform"
    )
    transform = Transform(manifest.transform, manifest.floor)
    posterior = _posterior(manifest, Stored(members))
    if manifest.extension is not None:
        restore = preset_named(manifest.spec.preset).restore
        if restore is None:
            raise damaged("it has members that its preset does not use")
        try:
            extension = restore(Stored(members, _EXTENSION, manifest.extension), posterior)
        except ValidationError:
            raise damaged("the description of its preset is not valid") from None
        posterior = replace(posterior, extension=extension)
    fields = manifest.encoding, recipe, posterior, manifest.summary, manifest.monitors
    model = Model(manifest.spec, manifest.layout, transform, *fields)
    try:
        with engine_work():
            require(model.predictor.monitors.has_no_repeats, "it has two readings at one place and time")
    except np.linalg.LinAlgError:
        raise damaged("a covariance is singular") from None
    return model


def open_model(path: Path) -> Model:
    """A model file on this computer, which may name layers that are here too."""
    return load_model(read_file(path), find_on_disk)


def _stored(covariance: Covariance) -> list[_Part]:
    return [
        _Part(**asdict(part) | ({"range_days": None} if math.isinf(part.range_days) else {}))
        for part in covariance.parts
    ]


def _restored(parts: list[_Part]) -> tuple[Part, ...]:
    require(all(part.smoothness in SMOOTHNESS.values() for part in parts), "a smoothness is unknown")
    require(all(part.range_km == 0 or part.range_km > 1e-20 for part in parts), "a range is too small")
    return tuple(
        Part(
            part.variance,
            part.range_km,
            part.range_days or math.inf,
            part.form,
            part.smoothness,
            part.name,
            part.interaction,
        )
        for part in parts
    )


def _members(content: bytes) -> dict[str, bytes]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            entries = archive.infolist()
            require(len(entries) <= _MOST_MEMBERS, "it has too many members")
            unpacked = sum(entry.file_size for entry in entries)
            require(unpacked <= _UNPACKED_BYTES + _UNPACKED_RATIO * len(content), "it unpacks to too much")
            plain = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
            require(all(entry.compress_type in plain for entry in entries), "its compression is not deflate")
            members = {entry.filename: archive.open(entry).read(entry.file_size) for entry in entries}
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError, OverflowError):
        raise damaged("it is not a whole zip archive") from None
    require(_MANIFEST in members, f"it has no {_MANIFEST}")
    return members


def _posterior(manifest: _Manifest, stored: Stored) -> Posterior:
    n, q, p = manifest.n_points, manifest.n_knots, 1 + len(manifest.encoding.terms)
    d = 4 if manifest.layout.geographic else 3
    parts = _restored(manifest.parts)
    if manifest.kriging == "parts":
        require(all(part.form != "metric" for part in parts), "its parts do not fit its predictor")
    else:
        require(not q and all(part.range_km > 0 for part in parts), "its parts do not fit its predictor")
    require(manifest.kriging != "dense" or n <= EXACT_LIMIT, "it is too large for dense algebra")
    sites = None
    if q:
        knot_of = stored.indices("knot_of", n, below=q)
        require(manifest.site_parts, "its site field has no covariance")
        knots, values = stored.floats("knots", q, d, limit=1e12), stored.floats("knot_values", q)
        sites = SiteField(
            Covariance(_restored(manifest.site_parts), 0.0), knots, manifest.reach_km, values, knot_of
        )
    noise, points = stored.floats("noise", n), stored.floats("points", n, d, limit=1e12)
    require(noise.min() > 0, "a noise variance is not positive")
    require(np.abs(points[:, -1]).max() < 3e6, "its times are out of range")
    return Posterior(
        Covariance(parts, manifest.nugget),
        points,
        noise,
        stored.floats("residual", n),
        stored.floats("design", n, p),
        stored.floats("coefficients", p),
        stored.floats("uncertainty", p + q, p + q),
        manifest.neighbors,
        manifest.kriging,
        sites,
    )
