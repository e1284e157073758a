"""Loaded models, kept within a budget of bytes. A model never changes, so an entry is never stale."""

import threading

from cachetools import TTLCache, cached

from app.models.file.archive import load_model
from app.models.model import FittedModel
from app.store import blobs
from app.store.database import Database
from app.store.layers import LayerCache

MODEL_FILE = "model"

_SECONDS_KEPT = 3600


class ModelCache:
    """Drops the least recently used model first. Callers who want the same model share one load."""

    def __init__(self, database: Database, max_bytes: int) -> None:
        # A model larger than the whole budget is kept alone, rather than loaded for every request.
        self._models: TTLCache[str, FittedModel] = TTLCache(
            max_bytes, _SECONDS_KEPT, getsizeof=lambda model: min(model.nbytes, max_bytes)
        )
        self._loading = threading.Condition()
        self.layers = LayerCache(database)

        @cached(self._models, key=lambda model_id: model_id, condition=self._loading)
        def load(model_id: str) -> FittedModel:
            return load_model(blobs.read(database, model_id, MODEL_FILE), self.layers.find)

        self.get = load

    def forget(self, model_id: str) -> None:
        with self._loading:
            self._models.pop(model_id, None)

    @property
    def nbytes(self) -> int:
        with self._loading:
            return int(self._models.currsize)
