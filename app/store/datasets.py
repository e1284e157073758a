"""A dataset's rows, as immutable Parquet segments beside its original upload, and what is known of them."""

from typing import Any

from app.models.fit.checking import as_fitted, check_spec
from app.models.fit.fitting import memory_needed
from app.models.spec import ModelSpec, ValidationSpec
from app.models.validate.contenders import Contender, contenders_of
from app.store import blobs, workers
from app.store.database import Database
from app.store.errors import NotFoundError
from app.store.increments import stacked
from app.store.resources import Resource, by_id
from app.tables import Layout, Observations, from_segments, to_segments

_SEGMENTS = "segments/"
_SMALL_ROWS = 10_000
_SMALL_BYTES = 10**6


def segments_of(observations: Observations) -> dict[str, bytes]:
    return {f"{_SEGMENTS}{number:06}": data for number, data in enumerate(to_segments(observations))}


def details_of(observations: Observations) -> dict[str, Any]:
    return {
        "report": observations.report.model_dump(mode="json"),
        "layout": observations.layout.model_dump(mode="json"),
    }


def load_observations(database: Database, dataset_id: str) -> Observations:
    chain = [dataset_id]
    while base := by_id(database, "dataset", chain[-1]).details.get("base"):
        chain.append(base)
    return stacked([_own_rows(database, link) for link in reversed(chain)])


def _own_rows(database: Database, dataset_id: str) -> Observations:
    segments = blobs.read_under(database, dataset_id, _SEGMENTS)
    if not segments:
        raise NotFoundError(f"{dataset_id} was deleted while it was being read.")
    return from_segments(list(segments.values()))


def _rows_and_sites(report: dict[str, Any]) -> tuple[int, int]:
    """The readings of all pollutants, and the sites of the one that has most. Older reports have one."""
    pollutants = [report, *report.get("co_pollutants", {}).values()]
    return sum(one["n_observations"] for one in pollutants), max(one["n_sites"] for one in pollutants)


def is_small(dataset: Resource) -> bool:
    """Whether a fit to it is a short task. Until it has been read, the size of its upload decides."""
    if report := dataset.details.get("report"):
        return _rows_and_sites(report)[0] <= _SMALL_ROWS
    return (
        "extends" not in dataset.request and dataset.request["tables"]["observations"]["size"] <= _SMALL_BYTES
    )


def check_fit(dataset: Resource, spec: ModelSpec, memory: int | None) -> None:
    """Refuse a spec that does not suit a ready dataset, or a fit that needs more than `memory` bytes."""
    layout, report = Layout.model_validate(dataset.details["layout"]), dataset.details["report"]
    contenders = [Contender(name=spec.preset, spec=as_fitted(spec, layout), layout=layout)]
    if isinstance(spec, ValidationSpec):
        contenders = contenders_of(spec, layout)
    for each in contenders:
        check_spec(each.spec, each.layout)
        rows, sites = (report["n_observations"], report["n_sites"]) if each.alone else _rows_and_sites(report)
        if memory is not None:
            workers.check_memory(memory_needed(rows, sites, len(layout.covariates), each.spec), memory)
