"""The model file: a zip of `model.json`, NumPy arrays and any layers.

It holds no code. A file is not trusted.
"""

import io
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from app.errors import InputError
from app.files import read_file
from app.layers.recipe import FindLayer, Recipe, find_on_disk
from app.models.engine_work import engine_work
from app.models.file.arrays import Stored, damaged, require, write_array
from app.models.file.checks import check_posterior
from app.models.file.manifest import Manifest
from app.models.model import FittedModel
from engine.model.transform import Transform
from engine.posterior import Posterior
from engine.state import restored, state_of
from engine.types import EngineError

FORMAT_VERSION = 2
_MANIFEST, _POSTERIOR = "model.json", "posterior"
_MOST_MEMBERS = 1000
_UNPACKED_BYTES, _UNPACKED_RATIO = 2**26, 20


class _Header(BaseModel):
    format_version: int


class _Manifest(Manifest):
    posterior: dict[str, Any]
    """Its state, as `engine.state` writes it."""


def dump_model(model: FittedModel, carry_layers: bool = True) -> bytes:
    arrays: dict[str, np.ndarray] = {}
    manifest = _Manifest(
        format_version=FORMAT_VERSION,
        spec=model.spec,
        layout=model.layout,
        transform=model.transform.name,
        floor=model.transform.floor,
        shift=model.transform.shift,
        encoding=model.encoding,
        posterior=state_of(model.posterior, arrays, _POSTERIOR),
        summary=model.summary,
        monitors=model.monitors,
        devices=model.devices,
    )
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), manifest.model_dump_json())
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                write_array(member, array)
        for name, content in model.recipe.to_members(carry=carry_layers).items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return out.getvalue()


def load_model(content: bytes, find_layer: FindLayer | None = None) -> FittedModel:
    members = _members(content)
    with engine_work():
        try:
            manifest, posterior = _read(members)
            check_posterior(posterior, dimensions=manifest.dimensions, width=1 + len(manifest.encoding.terms))
        except ValidationError as error:
            where = ".".join(str(step) for step in error.errors()[0]["loc"][:1])
            raise damaged(f"its description is not valid{f' at {where!r}' if where else ''}") from None
        except EngineError as error:
            raise damaged(str(error)) from None
        except np.linalg.LinAlgError:
            raise damaged("a covariance is singular") from None
    recipe = Recipe.from_members(members, find_layer)
    require(manifest.encoding.suits(manifest.layout.covariates | recipe.kinds), "a term has no covariate")
    require(manifest.floor is not None or manifest.transform == "none", "its transform has no floor")
    require(
        not manifest.shift or (manifest.transform == "log" and (manifest.floor or 0) > 0),
        "its shift does not fit its transform",
    )
    require(posterior.others is None or bool(manifest.devices), "its sources have no devices")
    terms = len(manifest.spec.sources.calibrate_with) if manifest.spec.sources else 0
    require(
        all(len(one.means) in (0, terms) for one in posterior.model.sources), "a calibration does not fit"
    )
    return FittedModel(
        spec=manifest.spec,
        layout=manifest.layout,
        transform=Transform(manifest.transform, manifest.floor, manifest.shift),
        encoding=manifest.encoding,
        recipe=recipe,
        posterior=posterior,
        summary=manifest.summary,
        monitors=manifest.monitors,
        devices=manifest.devices,
    )


def _read(members: dict[str, bytes]) -> tuple[Manifest, Posterior]:
    version = _Header.model_validate_json(members[_MANIFEST]).format_version
    if version == 1:
        from app.models.file.version_1 import read_version_1

        return read_version_1(members[_MANIFEST], Stored(members))
    if version != FORMAT_VERSION:
        raise InputError(
            f"The model file has format version {version}, which this Lurk does not know. Upgrade Lurk."
        )
    manifest = _Manifest.model_validate_json(members[_MANIFEST])
    return manifest, restored(Posterior, manifest.posterior, Stored(members).read, _POSTERIOR)


def open_model(path: Path) -> FittedModel:
    """A model file on this computer, which may name layers that are here too."""
    return load_model(read_file(path), find_on_disk)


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
