"""The models of a validation, and whether each learns from all sources or from the reference alone."""

from dataclasses import dataclass, replace

from app.errors import InputError
from app.models.fit.checking import as_fitted
from app.models.presets import preset_of
from app.models.sources import source_columns
from app.models.spec import REFERENCE_ALONE, ModelSpec, ValidationSpec
from app.tables.options import Layout
from app.tables.rows import Observations


@dataclass(frozen=True, kw_only=True)
class Contender:
    name: str
    spec: ModelSpec
    layout: Layout
    """That of the readings, but with no related pollutants if the preset refuses them."""
    alone: bool = False
    """Whether it learns from only the reference's rows, though there are others."""
    refuses_sources: bool = False

    def conformed(self, rows: Observations) -> Observations:
        """Rows that it may learn from, in the form that its preset takes."""
        if not self.refuses_sources:
            return rows
        return replace(rows, core=rows.core.drop("pollutant", strict=False), layout=self.layout)


def contenders_of(spec: ValidationSpec, layout: Layout) -> list[Contender]:
    """The spec, then each model in `compare`. Names are numbered where two are the same."""
    if REFERENCE_ALONE in spec.compare and not _has_sources(spec, layout):
        raise InputError(
            f"'{REFERENCE_ALONE}' in 'compare' shows what other sources add, and there are none. Set "
            "'sources' or 'co_pollutants', or leave it out."
        )
    names = [candidate.name or candidate.preset for candidate in spec.candidates]
    contenders = []
    for k, candidate in enumerate(spec.candidates):
        contender = Contender(
            name=f"{names[k]} ({k + 1})" if names.count(names[k]) > 1 else names[k],
            spec=as_fitted(candidate, layout),
            layout=layout,
            alone=k > 0 and spec.compare[k - 1] == REFERENCE_ALONE,
        )
        if k > 0 and _has_sources(candidate, layout) and not preset_of(contender.spec).takes_sources:
            contender = _without_sources(contender)
        contenders.append(contender)
    return contenders


def _has_sources(spec: ModelSpec, layout: Layout) -> bool:
    return bool(spec.sources or layout.options.co_pollutants)


def _without_sources(contender: Contender) -> Contender:
    """For a preset that refuses sources. The columns that describe instruments stay out of its covariates."""
    spec, layout = contender.spec, contender.layout
    named = {*(spec.covariates or ()), *spec.always, *spec.exclude}
    hidden = [name for name in source_columns(spec) if name in layout.covariates and name not in named]
    options = layout.options.model_copy(update={"co_pollutants": []})
    return replace(
        contender,
        spec=spec.model_copy(update={"sources": None, "exclude": [*spec.exclude, *hidden]}),
        layout=layout.model_copy(update={"options": options, "co_pollutants": {}}),
        alone=True,
        refuses_sources=True,
    )
