"""What a step of a job can see and do."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import polars as pl

from app.errors import InputError
from app.layers.recipe import Recipe
from app.layers.spec import LayerUse
from app.logs import log
from app.models.fit.snapping import on_roads
from app.models.model import FittedModel
from app.models.spec import ModelSpec
from app.settings import Settings
from app.store import blobs, datasets, resources, results, tasks
from app.store.database import Database
from app.store.errors import UnavailableError
from app.store.model_cache import ModelCache
from app.store.resources import Resource
from app.tables import Observations, Source, parse_json

Result = TypeVar("Result")


@dataclass
class Task:
    """One claimed task. What it saves is seen by nobody until `complete`."""

    claim: tasks.Claim
    settings: Settings
    database: Database
    models: ModelCache
    folder: Path
    """For temporary files. It is emptied after the task."""
    progress: Callable[[float, str], None]
    """Raises when the task has been canceled."""
    job: Resource = field(init=False)
    _saved: set[str] = field(default_factory=set)
    _tally: Counter[str] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        self.job = self.patiently(resources.by_id, self.database, self.claim.kind, self.claim.resource_id)

    @property
    def number(self) -> int:
        return self.claim.number

    @property
    def request(self) -> dict[str, Any]:
        return self.job.request

    def patiently(self, call: Callable[..., Result], *arguments: Any) -> Result:
        """Make a repeatable call, outwaiting a restart of the database rather than losing the work so far."""
        deadline = time.monotonic() + 3 * self.settings.lease_seconds
        while True:
            try:
                return call(*arguments)
            except UnavailableError:
                if time.monotonic() > deadline:
                    raise
                log("waiting for the database", level=logging.DEBUG)
                time.sleep(0.5)

    def model(self) -> FittedModel:
        return self.patiently(self.models.get, self.request["model_id"])

    def recipe(self, uses: Sequence[LayerUse]) -> Recipe:
        return self.patiently(self.models.layers.recipe, uses)

    def observations_to_fit(self, spec: ModelSpec) -> Observations:
        """The job's dataset, unless `spec` does not suit it or this worker has too little memory."""
        dataset = self.patiently(resources.by_id, self.database, "dataset", self.request["dataset_id"])
        datasets.check_fit(dataset, spec, self.settings.memory_limit)
        observations = self.patiently(datasets.load_observations, self.database, dataset.id)
        return on_roads(
            observations, spec.mobile, lambda layer: self.patiently(self.models.layers.get, layer)
        )

    def source(self, table: str) -> Source:
        """A table that came with the request: a file on this host, or the rows of a JSON body."""
        sent = self.request["tables"][table]
        if sent["member"] is not None:
            return parse_json(self.read(sent["blob"]), self.settings.table_limits)[sent["member"]]
        path = self.folder / table / sent["name"]
        path.parent.mkdir(exist_ok=True)
        self.patiently(self._download, sent["blob"], path)
        return path

    def optional_source(self, table: str) -> Source | None:
        return self.source(table) if table in self.request["tables"] else None

    def _download(self, name: str, path: Path) -> None:
        with path.open("wb") as file:
            file.writelines(blobs.stream(self.database, self.job.id, name)[1])

    def read(self, name: str) -> bytes:
        return self.patiently(blobs.read, self.database, self.job.id, name)

    def save(self, contents: Mapping[str, bytes]) -> None:
        self.patiently(blobs.write_all, self.database, self.claim.lease, contents)
        self._saved.update(contents)

    def save_file(self, name: str, path: Path) -> None:
        """Store a file that may not fit in memory."""

        def write() -> None:
            with path.open("rb") as file:
                blobs.write(self.database, self.claim.lease, name, file)

        self.patiently(write)
        self._saved.add(name)

    def save_parts(self, parts: Iterable[bytes]) -> int:
        """Keep the input of each `part` task until the job ends, and count them."""
        count = 0
        for content in parts:
            self.progress(0.0, "Cutting the job into parts")
            self.save({f"{blobs.WORK}parts/{count}": content})
            count += 1
        if not count:
            raise InputError("The table has no rows. Send at least one.")
        return count

    def read_part(self) -> bytes:
        return self.read(f"{blobs.WORK}parts/{self.number}")

    def save_rows(self, table: str, frame: pl.DataFrame, places: pl.Series) -> None:
        """Store this task's rows of a result table, given each one's place in the whole."""
        pieces = results.cut(table, self.number, frame, places)
        self.save(pieces.contents)
        self._tally.update(pieces.tally)

    def complete(self, outcome: tasks.Outcome) -> bool:
        outcome = replace(outcome, tally=dict(self._tally + Counter(outcome.tally)))
        return self.patiently(tasks.complete, self.database, self.claim, outcome, len(self._saved))


@dataclass(frozen=True)
class StoredCheckpoint:
    """A task's state, which outlives its worker and goes when its job ends."""

    task: Task

    def load(self) -> bytes | None:
        return self.task.patiently(tasks.load_checkpoint, self.task.database, self.task.claim)

    def save(self, state: bytes) -> None:
        self.task.patiently(tasks.save_checkpoint, self.task.database, self.task.claim, state)
