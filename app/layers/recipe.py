"""A recipe computes covariates from layers, with the same code for fitting, prediction and export."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl
from pydantic import BaseModel, ConfigDict, ValidationError

from app.errors import InputError
from app.layers.info import LayerInfo
from app.layers.layer import Layer
from app.layers.measure.covariates import Covariate, covariates_of, filling_variable_of, settle, variable_of
from app.layers.spec import LayerOptions, LayerUse
from app.tables.options import CovariateKind, Layout
from engine.types import Bools, Progress, silent

MEMBERS = "layers/"
"""What the names of a recipe's members start with, in a model file."""

_MANIFEST = MEMBERS + "recipe.json"

FindLayer = Callable[[str, LayerInfo], Layer]
"""Gives a layer that a model file does not carry, from its `source` and what the file says of it."""


@dataclass(frozen=True)
class Computed:
    """Covariates for the rows of a table."""

    covariates: pl.DataFrame
    """One Float64 or String column for each name. Null where a layer has nothing to say."""
    filled: Bools
    """The rows where a gap in a layer was filled."""
    warnings: tuple[str, ...]
    filled_by: dict[str, Bools] = field(default_factory=dict)
    """The same rows, for each covariate."""


class _Entry(BaseModel):
    model_config = ConfigDict(extra="forbid")

    source: str
    info: LayerInfo


class _Manifest(BaseModel):
    model_config = ConfigDict(extra="forbid")

    uses: list[LayerUse]
    names: list[str]
    layers: list[_Entry]
    """`uses` refer to these by position."""


class Recipe:
    """The covariates that a model takes from layers, and how. A recipe with no uses is false.

    `layers` holds a layer for each of the `references` of `uses`. With `names`, only those are kept.
    """

    def __init__(
        self,
        uses: Sequence[LayerUse] = (),
        layers: Mapping[str, Layer] | None = None,
        names: Iterable[str] | None = None,
    ) -> None:
        layers = layers or {}
        wanted = None if names is None else set(names)
        self._by_use: list[tuple[LayerUse, list[Covariate]]] = []
        for asked in uses:
            if absent := [reference for reference in asked.references if reference not in layers]:
                raise InputError(f"There is no layer '{absent[0]}'.")
            use = settle(asked, layers[asked.layer])
            if use.fill_from is not None:
                filling_variable_of(use, layers[use.fill_from].info)  # refuses a layer that cannot fill
            covariates = covariates_of(use, layers[use.layer].info)
            if wanted is not None:
                covariates = [covariate for covariate in covariates if covariate.name in wanted]
            if covariates:
                self._by_use.append((use, covariates))
        self.uses = [use for use, _ in self._by_use]
        self.layers = {reference: layers[reference] for use in self.uses for reference in use.references}
        kept = [covariate for _, covariates in self._by_use for covariate in covariates]
        self.names = [covariate.name for covariate in kept]
        self.kinds: dict[str, CovariateKind] = {covariate.name: covariate.kind for covariate in kept}
        if twice := [name for name, count in Counter(self.names).items() if count > 1]:
            raise InputError(
                f"Two entries of `layers` both make '{twice[0]}'. Give one of them another `name`."
            )

    @classmethod
    def from_paths(cls, uses: Sequence[LayerUse], folder: Path = Path()) -> "Recipe":
        """The recipe of uses that name local files. A relative path starts at `folder`, or else here."""
        options: dict[str, LayerOptions] = {}
        for use in uses:
            if use.options is not None and options.setdefault(use.layer, use.options) != use.options:
                raise InputError(
                    f"{use.layer} has two different `options`. Give them once, or copy the file."
                )
        layers = {}
        for reference in dict.fromkeys(reference for use in uses for reference in use.references):
            path = folder / reference if (folder / reference).exists() else Path(reference)
            layers[reference] = _read(path, options.get(reference, LayerOptions()))
        return cls(uses, layers)

    def __bool__(self) -> bool:
        return bool(self.names)

    def only(self, names: Iterable[str]) -> "Recipe":
        """The recipe of those of `names` that are its own, with only the layers that they need."""
        return Recipe(self.uses, self.layers, names=set(names) & set(self.names))

    @property
    def names_by_use(self) -> list[tuple[LayerUse, list[str]]]:
        """Each use, with the names of its covariates."""
        return [(use, [covariate.name for covariate in covariates]) for use, covariates in self._by_use]

    @property
    def dated(self) -> list[str]:
        """The covariates that change from day to day."""
        return [name for use, names in self.names_by_use if self._is_dated(use) for name in names]

    def _is_dated(self, use: LayerUse) -> bool:
        layer = self.layers[use.layer]
        if layer.info.kind == "series" and layer.variable(variable_of(use, layer.info)).timeline is not None:
            return True
        if not use.fill_from:
            return False
        second = self.layers[use.fill_from]
        return second.variable(filling_variable_of(use, second.info)).timeline is not None

    def compute(self, core: pl.DataFrame, layout: Layout, progress: Progress = silent) -> Computed:
        """The covariates at each row of `core`: `x`, `y` and maybe `time`. A row that lacks them gets nulls.

        A row's values do not depend on the other rows.
        """
        if not self:
            return Computed(covariates=pl.DataFrame(), filled=np.zeros(core.height, bool), warnings=())
        from app.layers.measure.columns import measure
        from app.layers.measure.queries import Rows

        rows = Rows.of(core, layout)
        columns: list[pl.Series] = []
        filled = np.zeros(core.height, bool)
        filled_by: dict[str, Bools] = {}
        warnings: list[str] = []
        for number, (use, covariates) in enumerate(self._by_use):
            progress(number / len(self._by_use), f"Computing covariates from {use.name}")
            measured = measure(use, covariates, self.layers, rows, dated=self._is_dated(use))
            columns += measured.columns
            filled |= measured.filled
            filled_by |= {column.name: measured.filled for column in measured.columns}
            warnings += measured.warnings
        return Computed(
            covariates=pl.DataFrame(columns),
            filled=filled,
            warnings=tuple(dict.fromkeys(warnings)),
            filled_by=filled_by,
        )

    def to_members(self, *, carry: bool = True) -> dict[str, bytes]:
        """The recipe as members of a model file. Without `carry`, the layers are named but left out."""
        if not self:
            return {}
        position = {reference: str(number) for number, reference in enumerate(self.layers)}
        manifest = _Manifest(
            uses=[
                use.model_copy(
                    update={"layer": position[use.layer], "fill_from": position.get(use.fill_from or "")}
                )
                for use in self.uses
            ],
            names=self.names,
            layers=[
                _Entry(source="" if carry else one.source, info=one.info) for one in self.layers.values()
            ],
        )
        members = {_MANIFEST: manifest.model_dump_json().encode()}
        if carry:
            members |= {
                MEMBERS + position[key]: layer.path.read_bytes() for key, layer in self.layers.items()
            }
        return members

    @classmethod
    def from_members(cls, members: Mapping[str, bytes], find: FindLayer | None = None) -> "Recipe":
        """The recipe in a model file's members, which are not trusted. Other members are ignored."""
        if _MANIFEST not in members:
            return cls()
        try:
            manifest = _Manifest.model_validate_json(members[_MANIFEST])
        except ValidationError:
            raise InputError("The model file's recipe of covariates is damaged. Export it again.") from None
        layers = {}
        for number, entry in enumerate(manifest.layers):
            if f"{MEMBERS}{number}" in members:
                layers[str(number)] = Layer.from_chunks(entry.info, [members[f"{MEMBERS}{number}"]])
            elif find is None:
                raise InputError(
                    f"The model file does not carry its layer '{entry.info.name}'. Save it with it."
                )
            else:
                layers[str(number)] = find(entry.source, entry.info)
        return cls(manifest.uses, layers, names=manifest.names)


def find_on_disk(source: str, info: LayerInfo) -> Layer:
    """The `FindLayer` of the command line: the file where it was at the fit, if it has not changed."""
    if not Path(source).is_file():
        raise InputError(
            f"The model needs its layer '{info.name}', which was at {source}. Put it back there."
        )
    layer = _read(Path(source), info.options)
    if layer.info.digest != info.digest:
        raise InputError(f"{source} has changed since the model was fitted. Restore it, or fit again.")
    return layer


def _read(path: Path, options: LayerOptions) -> Layer:
    from app.layers.read.files import read_layer

    return read_layer(path, options)
